"""An upper bound on the kriging variance that needs no solve with the whole matrix.

Any unbiased linear predictor has an error variance at least that of the best one. Universal
kriging is simple kriging, plus an estimate `Gᵀ y` of the trend for what its weights w miss of the
terms: `m = f - Fᵀ w`. This takes nearly optimal w and G, and gives their exact error variance.
"""

from functools import cached_property

import torch
from torch import Tensor

from ...support.tensors import in_chunks, is_differentiated, plain_tensors
from ..process import Process, prior_correlation
from .directional import DirectionalKriging, Weights
from .near_quadratic import NearQuadratic
from .operator import GradientKernelOperator
from .projection import TrendProjection

# The most that G and its image may hold, half a gigabyte each.
_MOST_STORED_ELEMENTS = 1 << 26
# With fewer at a time, the solves for the weights wait on the memory.
_LEAST_QUERIES = 48


class VarianceBound:
    def __init__(
        self,
        operator: GradientKernelOperator,
        projection: TrendProjection | NearQuadratic,
        process: Process,
    ) -> None:
        self._operator, self._projection, self._process = operator, projection, process
        self._kriging = DirectionalKriging(operator, process)
        B, n, d = operator.points.shape
        self._terms, self._product_cost = projection.rows.values.shape[1], B * n * max(n, d)

    def variance(self, x: Tensor) -> Tensor:
        # Storing costs as much as the direct way does for one query a term.
        elements = self._terms * self._operator.seen.numel()
        stores = x.shape[1] > self._terms or "_stored" in vars(self)
        if stores and elements <= _MOST_STORED_ELEMENTS:
            return in_chunks(self._from_stored, x, self._kriging.cost // 4, _LEAST_QUERIES)
        return in_chunks(self._direct, x, self._cost, _LEAST_QUERIES)

    def covariance(self, x: Tensor) -> Tensor:
        """The joint covariance of the predictors' errors, which exceeds the exact matrix."""
        B, G, q, d = x.shape
        if q == 1:
            return self.variance(x.flatten(1, 2)).view(B, G, 1, 1)
        if is_differentiated(x) or B > 1 or G == 1:
            return in_chunks(
                lambda sets: self._joint(sets, self._parts(sets.flatten(1, 2))), x, q * self._cost
            )

        def sharing(sets: Tensor) -> Tensor:
            """Acquisition functions repeat their baseline in every set."""
            distinct, index = sets.reshape(-1, d).unique(dim=0, return_inverse=True)
            return self._joint(sets, self._parts(distinct[None])[:, index])

        return in_chunks(sharing, x, q * self._operator.shape[-1] // 32)

    @property
    def _cost(self) -> int:
        return self._kriging.cost + self._product_cost

    @cached_property
    @plain_tensors()
    def _stored(self) -> tuple[Tensor, Tensor, Tensor]:
        """G and `R G`, (B, p, N) each, and `Gᵀ R G`."""
        identity = torch.ones_like(self._projection.rows.values[..., 0]).diag_embed()
        estimator = in_chunks(self._projection.estimator, identity, self._product_cost, least=4)
        image = in_chunks(self._operator.product, estimator, self._product_cost).flatten(2)
        return estimator.flatten(2), image, estimator.flatten(2) @ image.mT

    def _simple(self, x: Tensor) -> tuple[Weights, Tensor]:
        """With m."""
        weights = self._kriging.weights(x)
        return weights, self._process.trend.values(x) - self._projection.rows.adjoint(weights.rows)

    def _from_stored(self, x: Tensor) -> Tensor:
        (estimator, image, spread), (weights, missed) = self._stored, self._simple(x)
        shared = weights.rows.flatten(2) @ image.mT - weights.correlations.flatten(2) @ estimator.mT
        return weights.variance + (missed * (2 * shared + missed @ spread)).sum(-1)

    def _direct(self, x: Tensor) -> Tensor:
        weights, missed = self._simple(x)
        added = self._projection.estimator(missed)
        image = in_chunks(self._operator.product, added + 2 * weights.rows, self._product_cost)
        image = image - 2 * weights.correlations
        return weights.variance + (added * image).sum((2, 3))

    def _joint(self, sets: Tensor, parts: Tensor) -> Tensor:
        weights, images = parts.unflatten(1, sets.shape[1:3]).unbind(3)
        half = weights @ images.mT
        return prior_correlation(self._process, sets) + (half + half.mT) / 2

    def _parts(self, x: Tensor) -> Tensor:
        """Each query's whole weights w, and `R w - 2 r`, as (B, q, 2, N)."""

        def chunk(points: Tensor) -> Tensor:
            weights, missed = self._simple(points)
            whole = weights.rows + self._projection.estimator(missed)
            images = self._operator.product(whole) - 2 * weights.correlations
            return torch.stack([whole.flatten(2), images.flatten(2)], 2)

        return in_chunks(chunk, x, self._cost, least=2)
