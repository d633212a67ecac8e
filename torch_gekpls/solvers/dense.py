"""The exact solver: one Cholesky factor of all N rows."""

from __future__ import annotations

from collections.abc import Sequence

import torch
from torch import Tensor

from ..data.observations import Observations, Sites
from ..kernels.pairs import Pairs
from ..support.memory import gigabytes, require_memory
from ..support.tensors import take_rows
from .linalg import (
    LeastSquares,
    add_diagonal,
    least_nugget_cholesky,
    leave_one_out,
    unwhiten,
    whiten,
)
from .process import BASE_NUGGET, PosteriorMean, Process, feature_covariance, feature_variance
from .protocols import Backend, Job, Size, Summary, System
from .slope_factor import SlopeFactor, in_order

_MOST_ROWS = 6000  # saved files depend on this
# Many points in few dimensions condition the matrix badly, which Cholesky bears best.
_FEW_INPUTS, _MOST_ROWS_WITH_FEW_INPUTS = 20, 9000  # saved files depend on this


def dense_elements(trials: int, points: int, slots: int) -> int:
    """The peak size of a fit: the factor, its inverse, and work arrays of one slot's width."""
    rows = points * slots
    return trials * rows * (2 * rows + 10 * points)


def factorise(
    pairs: Pairs, observations: Observations, process: Process, distances: Tensor | None = None
) -> tuple[Tensor, Tensor]:
    """The Cholesky factor of correlation plus noise, and the nugget that it took."""

    def build(nugget: Tensor) -> Tensor:
        matrix = process.matrix(pairs, distances)
        return add_diagonal(matrix, process.diagonal(observations, nugget).flatten(1))

    return least_nugget_cholesky(build, torch.full_like(process.variance, BASE_NUGGET))


def basis_and_targets(observations: Observations, trend_basis: Tensor) -> Tensor:
    """`[F, y]`, (B, N, p + 1)."""
    return torch.cat([trend_basis, observations.targets.flatten(1)[..., None]], -1)


class DenseSolver:
    """Universal kriging. `order` (B, N) lists the rows as the factor has them, if otherwise."""

    def __init__(
        self,
        observations: Observations,
        process: Process,
        factor: Tensor,
        nugget: Tensor,
        order: Tensor | None = None,
    ) -> None:
        self.observations, self.process = observations, process
        self.factor, self.nugget, self.order = factor, nugget, order
        sites = observations.sites
        columns = basis_and_targets(observations, process.trend.basis(sites))
        self.regression = LeastSquares.of(self._whiten(columns))
        weights = self._in_own_order(unwhiten(factor, self.regression.residuals)[..., 0])
        self.mean = PosteriorMean.of(process, sites, weights, self.regression.coefficients[..., 0])

    @staticmethod
    def solve(observations: Observations, process: Process) -> DenseSolver:
        pairs = Pairs.between(observations.sites, observations.sites)
        return DenseSolver(observations, process, *factorise(pairs, observations, process))

    @staticmethod
    def after(slopes: SlopeFactor, observations: Observations, process: Process) -> DenseSolver:
        factor, nugget = slopes.completed(observations, process)
        return DenseSolver(observations, process, factor, nugget, slopes.order)

    def variance(self, x: Tensor) -> Tensor:
        return feature_variance(self._features, self.process, x, self.factor.shape[-1])

    def covariance(self, x: Tensor) -> Tensor:
        return feature_covariance(self._features, self.process, x, self.factor.shape[-1])

    def retargeted(self, observations: Observations) -> DenseSolver:
        return DenseSolver(observations, self.process, self.factor, self.nugget, self.order)

    def solutions(self, targets: Tensor) -> tuple[Tensor, Tensor]:
        """Of a single fit, the weights (c, N) and the trend (c, p) for other targets (N, c)."""
        fit = self.regression.for_targets(self._whiten(targets[None]))
        return self._in_own_order(unwhiten(self.factor, fit.residuals))[0].T, fit.coefficients[0].T

    def held_out(self, seed: int = 0, enough: int | None = None) -> tuple[Tensor, Tensor]:
        errors, variance = self.held_out_of([self.observations], seed, enough)
        return errors[0], variance

    def held_out_of(
        self, sets: Sequence[Observations], seed: int, enough: int | None
    ) -> tuple[Tensor, Tensor]:
        return self.held_out_targets(torch.stack([x.targets.flatten(1) for x in sets], -1), enough)

    def held_out_targets(self, targets: Tensor, enough: int | None) -> tuple[Tensor, Tensor]:
        """The errors (c, B, n) of the sets of targets (B, N, c), and the variance.

        In closed form: a point leaves with its derivatives, and the trend is refitted.
        """
        seen, basis = self.observations.sites.mask(), self.regression.orthonormal_basis()
        numbers = torch.arange(seen[0].numel(), device=seen.device).expand(len(seen), -1)
        places = self._in_own_order(numbers).view(seen.shape).flip(1).mT
        count = seen.shape[-1] if enough is None or self.order is None else enough
        runs = places.amin(-1).topk(min(count, seen.shape[-1])).indices
        residuals = self.regression.for_targets(self._whiten(targets)).residuals
        errors, variance = leave_one_out(self.factor, basis, residuals, take_rows(places, runs))
        blank = torch.full_like(self.observations.targets[:, 0], torch.nan)
        errors = errors[:, :, -1].permute(2, 0, 1)
        errors = blank.expand(len(errors), -1, -1).scatter(2, runs.expand_as(errors), errors)
        variance = blank.scatter(1, runs, variance)
        variance = variance - self.process.diagonal(self.observations, self.nugget)[:, 0]
        unseen = ~seen[:, 0] | (seen[:, 0].sum(-1, keepdim=True) < 2)
        return errors.masked_fill(unseen, torch.nan), variance.masked_fill(unseen, torch.nan)

    def mean_without(self, rows: Tensor) -> PosteriorMean:
        """Without the `rows` (B, N) that are true, each of which becomes a term of the trend."""
        fit, flags = self.regression, rows.to(self.factor.dtype)
        taken = flags.topk(int(rows.sum(1).max()))
        own = flags.new_zeros(*rows.shape, taken.indices.shape[1])
        own = self._whiten(own.scatter_(1, taken.indices[:, None], taken.values[:, None]))
        wider = LeastSquares.of(torch.cat([fit.basis, own, fit.residuals], -1))
        coefficients = (fit.coefficients + wider.coefficients[:, : fit.basis.shape[-1]])[..., 0]
        weights = self._in_own_order(unwhiten(self.factor, wider.residuals)[..., 0])
        return PosteriorMean.of(self.process, self.observations.sites, weights, coefficients)

    def extend(self, observations: Observations) -> DenseSolver:
        """Append the new rows to the factor, at O(N²) a row."""
        old, sites = self.observations.sites, observations.sites
        if old.slots != sites.slots:
            return DenseSolver.solve(observations, self.process)
        (B, n, _), kept = sites.points.shape, old.points.shape[1]
        device = sites.points.device
        new = observations.take(torch.arange(kept, n, device=device).expand(B, 1, -1))
        cross = self._whiten(self.process.correlation(old, new.sites))
        diagonal = self.process.diagonal(new, self.nugget).flatten(1)
        own = add_diagonal(self.process.correlation(new.sites, new.sites), diagonal)
        schur = own - cross.mT @ cross
        corner, info = torch.linalg.cholesky_ex(schur)
        if info.any():  # the nugget must grow, on the old rows too
            return DenseSolver.solve(observations, self.process)
        factor = self.factor.new_zeros(B, sites.rows, sites.rows).mT
        factor[:, : old.rows, : old.rows] = self.factor
        factor[:, old.rows :] = torch.cat([cross.mT, corner], -1)
        rows = torch.arange(sites.rows, device=device).view(sites.slots, n)
        earlier, later = (part.flatten().expand(B, -1) for part in rows.tensor_split([kept], 1))
        order = torch.cat([in_order(earlier, self.order), later], 1)
        return DenseSolver(observations, self.process, factor, self.nugget, order)

    def _whiten(self, columns: Tensor) -> Tensor:
        return whiten(self.factor, in_order(columns, self.order))

    def _in_own_order(self, rows: Tensor) -> Tensor:
        return rows if self.order is None else take_rows(rows, self.order.argsort())

    def _features(self, x: Tensor) -> tuple[Tensor, Tensor]:
        return self.features(Sites.of_values(x))

    def features(self, sites: Sites) -> tuple[Tensor, Tensor]:
        """Roots of the variance that the data explains, and that the trend's estimate adds."""
        explained = self._whiten(self.process.correlation(self.observations.sites, sites))
        trend = self.process.trend
        basis = trend.basis(sites) if sites.slots > 1 else trend.values(sites.points)
        mismatch = basis.mT - self.regression.basis.mT @ explained
        return explained, whiten(self.regression.factor, mismatch)


class Dense(Backend):
    name = "dense"

    def suits(self, size: Size, limit_gb: float) -> bool:
        if size.slots == 1:
            return size.rows <= _MOST_ROWS
        most = _MOST_ROWS_WITH_FEW_INPUTS if size.slots <= 1 + _FEW_INPUTS else _MOST_ROWS
        return size.rows <= most and gigabytes(2 * size.rows**2) <= limit_gb

    def require_memory(self, size: Size, limit_gb: float, job: Job) -> None:
        batch = f" in each of {size.trials} fits" if size.trials > 1 else ""
        elements = size.copies * dense_elements(size.trials, size.n, size.slots) + size.besides
        name = job.name + f" on {size.rows:,} observations{batch}"
        require_memory(elements, limit_gb, name, job.instead)

    def solve(self, system: System, summary: Summary) -> DenseSolver:
        observations, process = system.observations, system.process
        if system.values_last:
            return DenseSolver.after(SlopeFactor.of(observations, process), observations, process)
        return DenseSolver.solve(observations, process)

    def from_factor(self, system: System, factor: Tensor, nugget: Tensor) -> DenseSolver:
        return DenseSolver(system.observations, system.process, factor, nugget)

    def retarget(self, solver: DenseSolver, system: System) -> DenseSolver:
        return solver.retargeted(system.observations)

    def extend(self, solver: DenseSolver, observations: Observations) -> DenseSolver:
        return solver.extend(observations)
