"""The direct GEK equations at some sites, with all that solving them needs but the targets."""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from ...data.observations import Observations
from ...kernels.trend_rows import TrendRows
from ...support.tensors import EPS, plain_tensors
from ..linalg import add_diagonal, relative_cholesky
from ..process import PosteriorMean, Process
from .accuracy import PRECISE, Accuracy
from .near_quadratic import NearQuadratic, share_beyond_quadratic
from .operator import GradientKernelOperator
from .preconditioner import NystromPreconditioner, share_beyond_low_rank
from .projection import TrendProjection

# How much less the quadratic must leave unexplained than the low rank does. The peak has 30 to 300
# from 50 inputs on, and is solved 3 to 12 times as fast by it. Other functions have under 2.
_DECISIVE_RATIO = 10.0


class Solution(NamedTuple):
    """Of `R α + F β = y`."""

    weights: Tensor  # α, (B, 1, 1 + d, n)
    coefficients: Tensor  # β, (B, 1, p)


class Equations:
    """Each part is made when it is first used, so a saved solution needs none."""

    def __init__(
        self, observations: Observations, process: Process, nugget: Tensor, accuracy: Accuracy
    ) -> None:
        self._observations, self._rank = observations, accuracy.rank
        self.process, self.nugget = process, nugget
        # Saved files depend on this: before format 5 they are solved again, and precisely.
        self._is_precise = accuracy == PRECISE

    @cached_property
    @plain_tensors()
    def operator(self) -> GradientKernelOperator:
        return GradientKernelOperator.of(self._observations, self.process, self.nugget)

    @cached_property
    @plain_tensors()
    def projection(self) -> TrendProjection | NearQuadratic:
        """By the preconditioner whose exact part holds most of the process."""
        if not self._is_precise and self._is_nearly_quadratic():
            return NearQuadratic(self.operator, self.process, self._rows)
        observations, process = self._observations, self.process
        preconditioner = NystromPreconditioner(observations, process, self.operator, self._rank)
        return TrendProjection(self._rows, preconditioner)

    def _is_nearly_quadratic(self) -> bool:
        needed = _DECISIVE_RATIO * share_beyond_quadratic(self.operator, self.process)
        sites = self._observations.sites
        return needed < 1 and needed < share_beyond_low_rank(sites, self.process, self._rank)

    @cached_property
    @plain_tensors()
    def _rows(self) -> TrendRows:
        return TrendRows.of(self.process.trend, self._observations.sites)

    def residual(self, targets: Tensor, solution: Solution) -> Tensor:
        trend = self._rows.apply(solution.coefficients)
        return targets - self.operator.product(solution.weights) - trend

    def mean(self, solution: Solution) -> PosteriorMean:
        weights, coefficients = solution.weights[:, 0], solution.coefficients[:, 0]
        return PosteriorMean.of(self.process, self._observations.sites, weights, coefficients)

    def through_values(self, solution: Solution, residual: Tensor) -> Solution:
        """With what it misses of the values interpolated too, by their weights alone.

        That is one step of block Gauss-Seidel, so it can only come nearer to the exact solution.
        Most of an early iterate's error is smooth, and this takes it out.
        """
        misses = residual[:, 0, 0, :, None] * self.operator.seen[:, 0, :, None]
        weights = solution.weights.clone()
        weights[:, 0, 0] += torch.cholesky_solve(misses, self._value_factor)[..., 0]
        return Solution(weights, solution.coefficients)

    @cached_property
    def _value_factor(self) -> Tensor:
        seen = self.operator.seen[:, :1]
        among_values = self.operator.terms[0] * seen * seen.mT
        return relative_cholesky(add_diagonal(among_values, self.operator.added[:, 0]), EPS)
