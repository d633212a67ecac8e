"""The solver for many runs: an exact model of as many as one can take, and two corrections.

The exact model's residuals at all the runs are fitted by inducing points, which average noise over
the whole space. What those leave is interpolated in small overlapping patches, whose number grows
with n, so the error goes on falling at a cost that is linear in n. Where many inputs matter, the
patches are the blocks of `sweeps.py` instead, and there are no inducing points.
"""

from __future__ import annotations

from bisect import bisect_left
from copy import copy
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self

import torch
from torch import Tensor

from ...data.observations import Observations, Sites, all_axes, joined
from ...kernels.patchwork import Cells, Patchwork
from ...kernels.profiles import Profile
from ...support.memory import MemoryLimitError, Wording, gigabytes, require_memory
from ...support.reporting import advance
from ...support.tensors import EPS, TINY, entries, known_mean, map_tensors, take_rows, with_entries
from ..dense import Dense, DenseSolver
from ..matrix_free.accuracy import Accuracy
from ..matrix_free.backend import MatrixFree
from ..matrix_free.solver import MatrixFreeSolver
from ..process import PosteriorMean, Process
from ..protocols import Backend, Job, Size, Summary, System
from .misfit import Misfit
from .nearby_variance import NearbyRuns

# Patches of twice the rows cost four times as much a run, and lower the error by under a tenth.
_PATCH_ROWS = 1200
# In many inputs so few rows would hold too few runs. Those patches are solved iteratively.
_LEAST_DENSE_RUNS, _ITERATED_RUNS = 30, 400
_ITERATED_ACCURACY = Accuracy(1e-3, 1e-2, rank=200)
# How many patches a run is in. With more the error falls by a few per cent.
OVERLAP = 2
# Smooth functions converge faster than the Matérn kernel expects, by up to this power.
_MOST_POWER = 3.0  # saved files depend on this
# Work arrays of the size of the data, and the memory of the inducing points' sums.
_COPIES, _SUMS_ELEMENTS = 16, 2e7
_LEAST_EXACT_RUNS = 10
# Errors scatter far more than variances do, and cost far less.
_PROBED_RUNS, _PROBED_VARIANCES = 400, 16  # saved files depend on this
# The misfit is at most two thirds of the variance, so that the rest still tells places apart.
_MOST_ODDS = 2.0  # saved files depend on this

# The keys of a saved model. Rename what is on their right as the code changes, never a key.
_KEYS = {
    "exact_runs": "exact_runs",
    "is_dense": "is_dense",
    "is_swept": "is_swept",
    "overall.precision": "overall.precision",
    "overall.points": "overall.points",
    "overall.weights": "overall.weights",
    "overall.coefficients": "overall.coefficients",
    "overall.on_discrepancy": "overall.on_value_terms",
    "residual.precision": "residual.precision",
    "residual.matern": "residual.matern_share",
    "residual.gaussian_rate": "residual.gaussian_rate",
    "residual.noise": "residual.noise",
    "residual.variance": "residual.variance",
    "cells.centres": "cells.centres",
    "cells.spreads": "cells.spreads",
    "cells.metric": "cells.metric",
    "members": "members",
    "weights": "weights",
    "constants": "constants",
    "held_runs": "held_runs",
    "held_errors": "held_errors",
}


def patch_runs(n: int, slots: int, is_small: bool = False) -> int:
    if (runs := _PATCH_ROWS // slots) < _LEAST_DENSE_RUNS:
        return min(n, _ITERATED_RUNS)
    return min(n, max(runs // (1 + is_small), _LEAST_DENSE_RUNS))


def is_iterated(n: int, slots: int) -> bool:
    return patch_runs(n, slots) * slots > _PATCH_ROWS


def exact_backend(size: Size, limit_gb: float) -> Backend | None:
    """The first that suits the size and fits in the memory."""
    for backend in (Dense(), MatrixFree())[: size.slots]:
        try:
            backend.require_memory(size, limit_gb, Job(""))
        except MemoryLimitError:
            continue
        if backend.suits(size, limit_gb):
            return backend
    return None


def exact_runs(size: Size, limit_gb: float) -> int:
    """The most runs that an exact solver takes."""
    counts = range(1, size.n + 1)
    return bisect_left(counts, True, key=lambda n: not exact_backend(size._replace(n=n), limit_gb))


@dataclass(frozen=True)
class Overall:
    """The inducing points' correction: its metric, and the arguments of `PosteriorMean.of`."""

    precision: Any = None
    points: Any = None
    weights: Any = None
    coefficients: Any = None
    on_value_terms: Any = None

    def mean(self, process: Process) -> PosteriorMean:
        process = process.with_first(precision=self.precision).with_constant_trend()
        parts = self.weights, self.coefficients, self.on_value_terms
        return PosteriorMean.of(process, Sites.of_values(self.points), *parts)


@dataclass(frozen=True)
class Residual:
    """The process of the patches, where it differs from the exact model's."""

    precision: Any = None
    matern_share: Any = None
    gaussian_rate: Any = None
    noise: Any = None
    variance: Any = None

    def process(self, exact: Process) -> Process:
        own = exact.with_first(
            precision=self.precision, profile=Profile.of(self.matern_share, self.gaussian_rate)
        )
        return replace(own.with_constant_trend(), variance=self.variance, noise=self.noise)


@dataclass(frozen=True)
class Corrections:
    """All that the solver keeps."""

    exact_runs: Tensor  # (r,)
    is_dense: Tensor  # (): how those are solved
    is_swept: Tensor  # (): whether the patches are the blocks of a sweep
    overall: Overall
    residual: Residual
    cells: Cells
    members: Tensor  # (B, K, m)
    weights: Tensor  # (B K, slots, m)
    constants: Tensor  # (B K, 1)
    # Runs (h,), and the errors (B, h) there of the model without them.
    held_runs: Tensor
    held_errors: Tensor

    @classmethod
    def of(cls, summary: Summary) -> Self:
        none: Any = None
        blank = cls(none, none, none, Overall(), Residual(), Cells(none, none, none), *[none] * 5)
        return with_entries(blank, {name: summary[key] for key, name in _KEYS.items()})

    def summary(self) -> Summary:
        own = entries(self)
        return {key: own[name] for key, name in _KEYS.items()}

    @property
    def exact_backend(self) -> Backend:
        return Dense() if self.is_dense else MatrixFree()

    def patchwork(self, observations: Observations, exact: Process) -> Patchwork:
        count = self.members.shape[1]
        process = map_tensors(self.residual.process(exact), lambda x: x.repeat_interleave(count, 0))
        points = take_rows(observations.sites.points, self.members) - self.cells.centres[:, :, None]
        points = points.flatten(0, 1)
        sites = Sites(points, all_axes(points)[:, : self.weights.shape[1] - 1])
        mean = PosteriorMean.of(process, sites, self.weights, self.constants)
        return Patchwork(self.cells, self.constants, mean.expansions)


def solve_patches(task: tuple[Observations, Process, Tensor]) -> list[Tensor]:
    """The weights and the constants of patches, which are trials; and both without `held` runs."""
    observations, process, held = task
    advance("patches")
    sites = observations.sites
    rows = sites.mask() & held[:, None]
    if sites.rows <= _PATCH_ROWS:
        solver = DenseSolver.solve(observations, process)
        whole, without = solver.mean, solver.mean_without(rows.flatten(1))
    else:
        seen = sites.mask() & ~rows
        blind = Observations(
            replace(sites, seen=seen), observations.targets * seen, observations.noise
        )
        solve = partial(MatrixFreeSolver.solve, process=process, accuracy=_ITERATED_ACCURACY)
        without = solve(blind).mean
        start = without.expansion.weights[:, None]
        whole = solve(observations, start=start).mean if held.any() else without
    return [
        part for mean in (whole, without) for part in (mean.expansion.weights, mean.coefficients)
    ]


class PatchSolver:
    """Its variance is the exact model's, times the share of it that the other runs leave.

    A sweep lowers the error everywhere alike, which is left to the calibration, and adds a misfit.
    """

    def __init__(self, observations: Observations, exact: Any, corrections: Corrections) -> None:
        self.observations, self.exact, self.corrections = observations, exact, corrections
        self.process, self.nugget = exact.process, exact.nugget
        self._patchwork = corrections.patchwork(observations, self.process)
        self.mean = self._corrected(exact)
        self._nearby = NearbyRuns(
            observations, corrections.exact_runs, corrections.cells, self.process
        )
        self._misfit = self._measured_misfit() if corrections.is_swept else None
        if not self._misfit:
            self._power = self._measured_power()

    def variance(self, x: Tensor, left_out: Tensor | None = None) -> Tensor:
        if self._misfit:
            return self.exact.variance(x) + self._misfit.variance(x)
        return self.exact.variance(x) * self._share(x, left_out)

    def covariance(self, x: Tensor) -> Tensor:
        if self._misfit:
            return self.exact.covariance(x) + self._misfit.covariance(x)
        root = self._share(x.flatten(1, 2)).sqrt().view(x.shape[:-1])
        return self.exact.covariance(x) * root[..., None] * root[..., None, :]

    def held_out(self, seed: int, enough: int | None = None) -> tuple[Tensor, Tensor]:
        """The runs that judged the corrections, or if there were none, the exact model's own."""
        values, kept = self.observations.targets[:, 0], self.corrections
        blank = torch.full_like(values, torch.nan)
        if not len(kept.held_runs):
            errors, variance = self.exact.held_out(seed, enough)
            rows = kept.exact_runs
            errors, variance = errors[:, : len(rows)], variance[:, : len(rows)]
        else:
            count = None if kept.is_dense else enough  # an iterated variance is slow
            rows, errors = kept.held_runs[:count], kept.held_errors[:, :count]
            x = self.observations.sites.points[:, rows]
            variance = self.variance(x, rows).where(~errors.isnan(), errors)
        return blank.index_copy(1, rows, errors), blank.index_copy(1, rows, variance)

    def with_added(self, added: Observations) -> PatchSolver:
        """The exact model takes them in, less what the corrections say there."""
        own = self.mean.at_rows(added.sites) - self.exact.mean.at_rows(added.sites)
        more = joined(self.exact.observations, replace(added, targets=added.targets - own))
        exact = self.corrections.exact_backend.extend(self.exact, more)
        solver = copy(self)
        solver.exact, solver.mean = exact, self._corrected(exact)
        solver._misfit = self._misfit and self._misfit.meeting(added.sites.points)
        return solver

    def _corrected(self, exact: Any) -> PosteriorMean:
        mean = exact.mean.plus(self.corrections.overall.mean(self.process))
        return replace(mean, patchwork=self._patchwork)

    def _share(self, x: Tensor, left_out: Tensor | None = None) -> Tensor:
        return self._nearby.share(x, left_out) ** self._power

    def _measured_power(self) -> Tensor:
        """The power (B, 1) of the share that matches the fall of the error at the held-out runs.

        A plain factor would match it too, but would shrink the variance beyond the runs as well.
        """
        kept = self.corrections
        if not len(rows := kept.held_runs):
            return torch.ones_like(self.nugget[:, None])
        x, values = self.observations.sites.points[:, rows], self.observations.targets[:, 0, rows]
        before = (values - self.exact.mean.values(x)).abs() + EPS
        fall = 2 * known_mean(((kept.held_errors.abs() + EPS) / before).log(), 1)
        expected = self._nearby.share(x, rows).log().mean(1).clamp_max(-EPS)
        return (fall / expected).clamp(1, _MOST_POWER)[:, None]

    def _measured_misfit(self) -> Misfit:
        """So large that the variance at exact runs is to that at others as their errors are."""
        kept, points = self.corrections, self.observations.sites.points
        rows, errors = kept.held_runs, kept.held_errors
        if not len(rows):  # then the sweep has changed little, and the exact model's errors serve
            rows = torch.arange(points.shape[1], device=points.device)
            rows = rows[~torch.isin(rows, kept.exact_runs)]
            errors = self.observations.values_or_nan()[:, rows]
            errors = errors - self.exact.mean.values(points[:, rows])
        moved = self._patchwork.values(points[:, kept.exact_runs[:_PROBED_RUNS]])
        misfit, missed = (known_mean(part.square(), 1)[:, None] for part in (moved, errors))
        usual = known_mean(self.exact.variance(points[:, rows[:_PROBED_VARIANCES]]), 1)[:, None]
        odds = misfit / (missed - misfit).maximum(misfit / _MOST_ODDS + TINY)
        return Misfit.of(usual * odds, kept.cells)


class Patches(Backend):
    """Its summary is the `Corrections`, which the fitter makes."""

    name = "patches"
    exact = False

    def suits(self, size: Size, limit_gb: float) -> bool:
        roomy = gigabytes(self._elements(size)) <= limit_gb
        return roomy and exact_runs(size, limit_gb) >= min(size.n, _LEAST_EXACT_RUNS)

    def require_memory(self, size: Size, limit_gb: float, job: Job) -> None:
        instead = Wording("solver='inducing'", "fewer runs")
        name = job.name + f" on {size.trials * size.n:,} runs in patches"
        require_memory(self._elements(size) + size.besides, limit_gb, name, instead)

    def solve(self, system: System, summary: Summary) -> PatchSolver:
        kept, observations = Corrections.of(summary), system.observations
        some = observations.take(kept.exact_runs.expand(len(observations.targets), 1, -1))
        exact = kept.exact_backend.solve(
            system._replace(observations=some, values_last=True), summary
        )
        return PatchSolver(observations, exact, kept)

    def with_added(
        self, solver: PatchSolver, added: Observations, noise_share: Tensor
    ) -> PatchSolver:
        return solver.with_added(added)

    def iterates(self, summary: Summary) -> bool:
        return not summary["is_dense"]

    def outcome(self, solver: PatchSolver) -> Summary:
        return solver.corrections.exact_backend.outcome(solver.exact)

    def unpacked(self, saved: Summary) -> Summary:
        if "is_swept" in saved:
            return saved
        # Format 3 shows a sweep by cells that all lie in one place, and has no mixed kernels.
        centres, share = saved["cells.centres"], saved["residual.matern"].double()
        swept = (centres == centres[:, :1]).all() & (centres.shape[1] > 1)
        kernel = {"residual.matern": share, "residual.gaussian_rate": torch.ones_like(share)}
        return saved | kernel | {"is_swept": swept}

    def _elements(self, size: Size) -> float:
        return size.trials * (_COPIES * size.n * (1 + size.d) + min(_SUMS_ELEMENTS, 9 * size.n**2))
