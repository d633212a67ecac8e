"""GPyTorch's normal distributions, without the defaults that suit only noisy, unit-scale data.

The stock classes floor variances at 1e-10, add absolute jitter, and solve approximately above 800
rows. Each would spoil an interpolator in the user's units.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cached_property
from typing import Any

import torch
from gpytorch.distributions import MultitaskMultivariateNormal, MultivariateNormal
from linear_operator import settings
from linear_operator.operators import (
    BlockInterleavedLinearOperator,
    DenseLinearOperator,
    LinearOperator,
    TriangularLinearOperator,
)
from torch import Tensor

from ..solvers.linalg import inverse_of, relative_cholesky, unwhiten, whiten

# Below round-off, so the first attempt is the matrix as it is.
_FIRST_JITTER = 1e-17


class ExactCovariance(DenseLinearOperator):
    """A dense covariance that is always factorised by Cholesky, with relative jitter."""

    def _cholesky(self, upper: bool | None = False) -> LinearOperator:
        factor = relative_cholesky(self.tensor, _FIRST_JITTER)
        return TriangularLinearOperator(factor.mT if upper else factor, upper=bool(upper))

    def _choose_root_method(self) -> str:
        return "cholesky"

    def _root_decomposition(self) -> LinearOperator:
        return self._cholesky()

    def inv_quad_logdet(self, *args: Any, **kwargs: Any) -> Any:
        with settings.max_cholesky_size(self.shape[-1]):
            return super().inv_quad_logdet(*args, **kwargs)


class _LogDensity(torch.autograd.Function):
    """The centred normal log-density, whose gradient is one inverse, not Cholesky's own."""

    @staticmethod
    def forward(ctx: Any, covariance: Tensor, residual: Tensor) -> Tensor:
        factor = relative_cholesky(covariance.detach(), _FIRST_JITTER)
        whitened = whiten(factor, residual[..., None])
        ctx.save_for_backward(factor, whitened)
        constant = residual.shape[-1] * math.log(2 * math.pi)
        half_log_det = factor.diagonal(0, -2, -1).log().sum(-1)
        return -(whitened.square().sum((-2, -1)) + constant) / 2 - half_log_det

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, upstream: Tensor) -> tuple[Tensor, Tensor]:
        factor, whitened = ctx.saved_tensors
        alpha, upstream = unwhiten(factor, whitened), upstream[..., None, None]
        inverse = inverse_of(factor)
        if alpha.shape[:-2] != inverse.shape[:-2]:  # several values share the covariance
            inverse = inverse.expand(*alpha.shape[:-2], -1, -1).clone()
        by_covariance = inverse.addcmul_(alpha, alpha.mT, value=-1).mul_(-upstream / 2)
        return by_covariance.sum_to_size(factor.shape), -(alpha * upstream)[..., 0]


class ExactNormal(MultivariateNormal):
    """A MultivariateNormal that is exact at any size and in any units."""

    # What the model's likelihood adds to each entry.
    observation_noise: Tensor | None = None
    _variances: Callable[[], Tensor] | None = None

    def __init__(
        self, mean: Tensor, covariance_matrix: Tensor | LinearOperator, validate_args: bool = False
    ) -> None:
        super().__init__(mean, ExactCovariance(covariance_matrix.to_dense()), validate_args)

    @staticmethod
    def deferred(
        mean: Tensor, variances: Callable[[], Tensor], covariance: Callable[[], Tensor]
    ) -> ExactNormal:
        """A distribution that forms its q by q covariance only if something asks for it."""
        normal = ExactNormal(mean, mean.new_zeros(()).expand(*mean.shape, mean.shape[-1]))
        del normal._covar
        mode = torch.is_grad_enabled()

        def in_callers_mode(compute: Callable[[], Tensor]) -> Tensor:
            with torch.set_grad_enabled(mode):
                return compute()

        normal._variances = lambda: in_callers_mode(variances)
        normal._covariance = lambda: in_callers_mode(covariance)
        return normal

    @cached_property
    def _covar(self) -> LinearOperator:
        return ExactCovariance(self._covariance())

    @cached_property
    def variance(self) -> Tensor:
        if self._variances is not None and "_covar" not in self.__dict__:
            return self._variances()
        return self._covar.diagonal().expand(self.batch_shape + self.event_shape)

    def log_prob(self, value: Tensor) -> Tensor:
        return _LogDensity.apply(self._covar.to_dense(), value - self.loc)

    def plus_noise(self, noise: Tensor) -> ExactNormal:
        """With independent noise of these variances added."""
        noise = noise.clone().expand_as(self.loc)

        def covariance() -> Tensor:
            matrix = self._covar.to_dense()
            return matrix.diagonal_scatter(matrix.diagonal(0, -2, -1) + noise, 0, -2, -1)

        return ExactNormal.deferred(self.loc, lambda: self.variance + noise, covariance)


class IndependentOutputs(MultitaskMultivariateNormal):
    """A batch (..., k) of normals over q points, seen as one over (q, k)."""

    by_output: ExactNormal | None = None

    @staticmethod
    def of(by_output: ExactNormal) -> IndependentOutputs:
        mean = by_output.mean
        blank = DenseLinearOperator(mean.new_zeros(()).expand(*mean.shape, mean.shape[-1]))
        joint = IndependentOutputs(mean.mT.contiguous(), BlockInterleavedLinearOperator(blank))
        del joint._covar
        joint.by_output = by_output
        return joint

    @cached_property
    def _covar(self) -> LinearOperator:
        assert self.by_output is not None
        return BlockInterleavedLinearOperator(self.by_output.lazy_covariance_matrix)

    @property
    def variance(self) -> Tensor:
        if self.by_output is not None:
            return self.by_output.variance.mT
        diagonal = self._covar.diagonal()
        q, k = self.event_shape
        if self._interleaved:
            return diagonal.unflatten(-1, (q, k))
        return diagonal.unflatten(-1, (k, q)).mT
