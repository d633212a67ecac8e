"""The GPyTorch likelihood and mean that hold a model's noise and trend parameters."""

from collections.abc import Callable
from typing import Any, Self

import torch
from gpytorch.distributions import MultivariateNormal
from gpytorch.kernels import ScaleKernel
from gpytorch.likelihoods import _GaussianLikelihoodBase
from gpytorch.means import Mean
from linear_operator.operators import DiagLinearOperator
from torch import Tensor, nn

from ..support.tensors import TINY, only_moving
from .distributions import ExactNormal, IndependentOutputs


class NoiseLikelihood(_GaussianLikelihoodBase):
    """Gaussian noise that can be exactly zero, and differs between values and derivatives.

    `raw_noise` (..., 3) holds the logarithms of `Process.noise`. It is a parameter only if some
    noise is learned. Which row has which noise is the model's knowledge, so the model attaches
    the variances to the distributions that it returns.
    """

    learned: Tensor
    raw_noise: Tensor
    _model: Any

    def __init__(self, model: Any) -> None:
        super().__init__(noise_covar=None)
        object.__setattr__(self, "_model", model)  # it knows the units, and is no submodule

    @property
    def noise(self) -> Tensor:
        """The model's `noise`, (..., 1), which can also be set here."""
        return self._model.noise[..., None]

    @noise.setter
    def noise(self, value: Tensor | float) -> None:
        self._model._set_noise(value)

    def _shaped_noise_covar(self, base_shape: torch.Size, *_: Any, **__: Any) -> DiagLinearOperator:
        """For values, as `forward` and `expected_log_prob` ask."""
        noise = self.noise.clamp_min(TINY)
        return DiagLinearOperator(noise.expand(torch.broadcast_shapes(noise.shape, base_shape)))

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        return super()._apply(only_moving(fn), recurse)  # a model list reaches it directly

    def expose_noise(self) -> None:
        """Make `raw_noise` a parameter, once any noise is learned."""
        if "raw_noise" in self._buffers and self.learned.any():
            self.register_parameter("raw_noise", nn.Parameter(self._buffers.pop("raw_noise")))

    def marginal(
        self, function_dist: MultivariateNormal, *_: Any, noise: Tensor | None = None, **__: Any
    ) -> MultivariateNormal:
        if isinstance(function_dist, IndependentOutputs) and function_dist.by_output is not None:
            noise = None if noise is None else noise.expand_as(function_dist.mean).mT
            return IndependentOutputs.of(self.marginal(function_dist.by_output, noise=noise))
        if noise is None:
            noise = getattr(function_dist, "observation_noise", None)
        if noise is None or not isinstance(function_dist, ExactNormal):
            raise ValueError("this likelihood applies only to what its model returns, model(X)")
        return function_dist.plus_noise(noise)

    def _load_from_state_dict(self, *args: Any, **kwargs: Any) -> None:
        super()._load_from_state_dict(*args, **kwargs)
        self.expose_noise()


class ProcessVariance(ScaleKernel):
    """A ScaleKernel that knows its batch shape. The stock one asks torch to broadcast it, and
    torch's first answer imports sympy, which takes ten times as long as a fit."""

    @property
    def batch_shape(self) -> torch.Size:
        return self._batch_shape

    @batch_shape.setter
    def batch_shape(self, shape: torch.Size) -> None:
        self._batch_shape = shape


class TrendMean(Mean):
    """The trend's coefficients, in scaled units, and each trial's level of trend."""

    levels: Tensor

    def __init__(self, coefficients: Tensor) -> None:
        super().__init__()
        self.register_parameter("coefficients", nn.Parameter(coefficients))

    def forward(self, basis: Tensor) -> Tensor:
        """The trend at rows whose terms are `basis` (B, N, p)."""
        coefficients = self.coefficients.reshape(len(basis), -1, 1)
        return (basis @ coefficients[:, : basis.shape[-1]])[..., 0]
