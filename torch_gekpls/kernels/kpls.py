"""The KPLS-weighted kernel."""

from typing import Any

import torch
from gpytorch.constraints import Interval, Positive
from gpytorch.kernels import Kernel
from gpytorch.priors import Prior
from torch import Tensor

from ..data.observations import Sites
from ..support.checks import ArrayLike, as_tensor, one_of, require_finite
from ..support.names import KERNELS
from .pairs import Pairs
from .profiles import Profile


def log_scale() -> Positive:
    """A positivity constraint whose raw parameter is the logarithm."""
    return Positive(transform=torch.exp, inv_transform=torch.log)


class KPLSKernel(Kernel):
    """A stationary kernel whose d inverse length scales come from h parameters.

        η_i = Σ_l θ_l w_il²        r² = 2 Σ_i η_i (x_i - x'_i)²
        gaussian: exp(-r² / 2)     matern52: (1 + √5 r + 5 r² / 3) exp(-√5 r)

    Args:
        weights: PLS weights `(..., d, h)`. Without them there is one θ, or one for each input
            if `ard_num_dims` is given.
        kernel: `"gaussian"` or `"matern52"`.
        theta_prior, theta_constraint: on `theta`, which is `(..., h)`. By default it is positive
            and optimised as its logarithm.
        **kwargs: `batch_shape`, `active_dims` and `ard_num_dims`, as for any GPyTorch kernel.

    Inputs are `(..., n, d)` and `(..., n', d)`; the result is `(..., n, n')`.
    """

    weights: Tensor | None
    matern: Tensor  # its share of the kernel
    gaussian_rate: Tensor | None  # only `gk.fit` mixes the two

    def __init__(
        self,
        weights: ArrayLike = None,
        kernel: str = "gaussian",
        theta_prior: Prior | None = None,
        theta_constraint: Interval | None = None,
        ard_num_dims: int | None = None,
        **kwargs: Any,
    ) -> None:
        factory: dict[str, Any] = {}
        if weights is not None:
            floating = isinstance(weights, Tensor) and weights.is_floating_point()
            dtype = weights.dtype if floating else None
            weights = as_tensor("weights", weights).detach().to(dtype)
            if weights.ndim < 2:
                raise ValueError(f"weights has shape {tuple(weights.shape)}; expected (..., d, h)")
            require_finite("weights", weights, weights.ndim - 2)
            kwargs.setdefault("batch_shape", weights.shape[:-2])
            weights = weights.expand(*kwargs["batch_shape"], *weights.shape[-2:]).clone()
            factory = {"dtype": weights.dtype, "device": weights.device}
        super().__init__(**kwargs)
        count = (ard_num_dims or 1) if weights is None else weights.shape[-1]
        raw = torch.zeros(*self.batch_shape, count, **factory)
        matern = one_of("kernel", kernel, KERNELS) == "matern52"
        self.register_buffer("weights", weights)
        self.register_buffer("matern", raw.new_full(self.batch_shape, float(matern)))
        self.register_buffer("gaussian_rate", None)
        self.register_parameter("raw_theta", torch.nn.Parameter(raw))
        self.register_constraint("raw_theta", theta_constraint or log_scale())
        if theta_prior is not None:
            self.register_prior("theta_prior", theta_prior, _get_theta, _set_theta)

    @property
    def is_stationary(self) -> bool:
        return True

    @property
    def theta(self) -> Tensor:
        return self.raw_theta_constraint.transform(self.raw_theta)

    @theta.setter
    def theta(self, value: Tensor | float) -> None:
        _set_theta(self, value)

    @property
    def eta(self) -> Tensor:
        """The inverse squared length scales, `(..., d)`; `(..., 1)` for an isotropic kernel."""
        if self.weights is None:
            return self.theta
        return (self.weights.square() @ self.theta[..., None])[..., 0]

    def forward(
        self, x1: Tensor, x2: Tensor, diag: bool = False, last_dim_is_batch: bool = False, **_: Any
    ) -> Tensor:
        if last_dim_is_batch:
            raise ValueError("last_dim_is_batch is not supported: the weights tie the inputs")
        rate = torch.ones_like(self.matern) if self.gaussian_rate is None else self.gaussian_rate
        eta, mix = self.eta[..., None, :], torch.stack([self.matern, rate], -1)[..., None, :]
        if diag:  # each pair of rows is a trial of its own
            x1, x2, eta, mix = (tensor.unsqueeze(-2) for tensor in (x1, x2, eta, mix))
        batch = torch.broadcast_shapes(x1.shape[:-2], x2.shape[:-2], eta.shape[:-2])
        x1, x2, eta, mix = (
            tensor.expand(*batch, -1, -1).reshape(-1, *tensor.shape[-2:]).to(x1.dtype)
            for tensor in (x1, x2, eta, mix)
        )
        matrix = self._matrix(x1, x2, 2 * eta[:, 0], Profile.of(*mix[:, 0].unbind(-1)))
        return matrix.reshape(batch if diag else (*batch, *matrix.shape[1:]))

    def _matrix(self, x1: Tensor, x2: Tensor, precision: Tensor, profile: Profile) -> Tensor:
        left, right = map(Sites.of_values, centred(x1, x2))
        return Pairs.between(left, right).matrix(for_inputs(precision, x1.shape[-1]), profile)


def centred(x1: Tensor, x2: Tensor) -> tuple[Tensor, Tensor]:
    """Move both sets to the origin, where the matrix product for distances is accurate."""
    centre = x1.detach().mean(1, keepdim=True)
    return x1 - centre, x2 - centre


def for_inputs(precision: Tensor, d: int) -> Tensor:
    """Spread an isotropic precision over d inputs, and check any other."""
    if precision.shape[-1] not in (1, d):
        raise ValueError(f"the kernel has {precision.shape[-1]} inputs, but the data has {d}")
    return precision.expand(-1, d)


def _get_theta(kernel: KPLSKernel) -> Tensor:
    return kernel.theta


def _set_theta(kernel: KPLSKernel, value: Tensor | float) -> None:
    raw = kernel.raw_theta
    value = torch.as_tensor(value, dtype=raw.dtype, device=raw.device)
    kernel.initialize(raw_theta=kernel.raw_theta_constraint.inverse_transform(value))
