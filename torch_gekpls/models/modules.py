"""The GPyTorch likelihood and mean that hold a model's noise and trend parameters."""

from typing import Any

import torch
from gpytorch.distributions import MultivariateNormal
from gpytorch.kernels import ScaleKernel
from gpytorch.likelihoods import _GaussianLikelihoodBase
from gpytorch.means import Mean
from torch import Tensor, nn

from .distributions import ExactNormal, IndependentOutputs


class NoiseLikelihood(_GaussianLikelihoodBase):
    """Gaussian noise that can be exactly zero, and differs between values and derivatives.

    `raw_noise` (..., 3) holds the logarithms of `Process.noise`. It is a parameter only if some
    noise is learned. Which row has which noise is the model's knowledge, so the model attaches
    the variances to the distributions that it returns.
    """

    learned: Tensor
    raw_noise: Tensor

    def __init__(self) -> None:
        super().__init__(noise_covar=None)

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
