"""What the gradients alone say of the values."""

from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

from ....data.folds import shuffled_runs
from ....data.observations import Observations
from ....solvers.dense import basis_and_targets
from ....solvers.linalg import LeastSquares, add_diagonal, whiten
from ....solvers.matrix_free.accuracy import Accuracy
from ....solvers.matrix_free.solver import MatrixFreeSolver
from ....solvers.process import Process
from ....solvers.slope_factor import SlopeFactor, in_order
from ....support.tensors import TINY, known_mean

WEIGHED_VALUES = 200  # enough to fix a discrepancy's few parameters
_ACCURACY = Accuracy(1e-4, 1e-3)  # well within any δ that matters
_WHITE_SHARE = 0.25  # of the values' misfit, that stands for a covariance which is out of reach


@dataclass(frozen=True)
class GradientConditional:
    """The law of some values given the gradients. What was not seen is zero."""

    points: Tensor  # (B, n, d)
    seen: Tensor  # (B, n)
    values: Tensor  # (B, n)
    mean: Tensor  # (B, n)
    covariance: Tensor  # (B, n, n), called C
    shapes: Tensor  # (B, 3, d): guesses at δ's precision
    known_noise: Tensor  # (B, n), of the values

    @classmethod
    def exact(cls, observations: Observations, process: Process, slopes: SlopeFactor) -> Self:
        """C is the factor's Schur complement, plus what the trend's estimate leaves open."""
        n = slopes.runs.shape[1]
        last = slice(-min(n, WEIGHED_VALUES), None)
        basis = process.trend.basis(observations.sites)
        columns = in_order(basis_and_targets(observations, basis), slopes.order)
        # With an identity in their corner, the values' rows come out less what slopes explain.
        slopes.factor[:, -n:, -n:] = torch.ones_like(slopes.schur[:, 0]).diag_embed()
        whitened = whiten(slopes.factor, columns)
        trend = LeastSquares.of(whitened[:, :-n])
        missed_terms, missed_values = whitened[:, last, :-1], whitened[:, last, -1:]
        left = (missed_values - missed_terms @ trend.coefficients)[..., 0]

        open_terms = whiten(trend.factor[:, 1:, 1:], missed_terms[..., 1:].mT)
        covariance = slopes.schur[:, last, last].baddbmm(open_terms.mT, open_terms)
        add_diagonal(covariance, slopes.nugget[:, None])
        covariance = covariance * process.variance[:, None, None]
        sample = observations.take(slopes.runs[:, None, last])
        return cls._of(sample, process, sample.targets[:, 0] - left, covariance)

    @classmethod
    def iterated(cls, observations: Observations, process: Process) -> Self:
        """Of a sample of the runs. C would take a solve for each, so it is taken as white."""
        sample = observations.take(shuffled_runs(observations, 0)[:, None, -WEIGHED_VALUES:])
        solver = MatrixFreeSolver.solve(sample.without_values(), process.gradient_part(), _ACCURACY)
        mean = solver.mean.values(sample.sites.points)
        left = sample.values_or_nan() - mean
        misfit = known_mean((left - left.nanmean(1, keepdim=True)).square(), 1)[:, None]
        return cls._of(sample, process, mean, (_WHITE_SHARE * misfit).expand_as(mean).diag_embed())

    @classmethod
    def _of(cls, sample: Observations, process: Process, mean: Tensor, covariance: Tensor) -> Self:
        points, seen = sample.sites.points, sample.sites.mask()[:, 0]
        energy = sample.targets[:, 1:].square().mean(-1) + TINY
        shapes = torch.stack([process.precision, energy, torch.ones_like(energy)], 1)
        extent = (shapes * points.var(1, correction=0)[:, None]).sum(-1, keepdim=True)
        shapes = (shapes / extent).where(extent > TINY, 1.0)
        noise = torch.zeros_like(mean) if sample.noise is None else sample.noise[:, 0] * seen
        return cls(points, seen, sample.targets[:, 0], mean * seen, covariance, shapes, noise)

    def centred(self, values: Tensor) -> Tensor:
        return (values - known_mean(values.where(self.seen, torch.nan), 1)[:, None]) * self.seen

    def mean_square(self, values: Tensor) -> Tensor:
        return values.square().sum(1) / self.seen.sum(1).clamp_min(1)
