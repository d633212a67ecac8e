"""Fits the corrections of `solvers/patches.py` to an exact model's residuals."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial, reduce
from operator import itemgetter
from typing import Any

import torch
from torch import Tensor

from ...data.observations import Observations
from ...data.sources import results
from ...kernels.patchwork import Cells
from ...kernels.profiles import Profile
from ...solvers.dense import DenseSolver
from ...solvers.inducing import InducingSolver
from ...solvers.matrix_free import MatrixFree
from ...solvers.normal_equations import discrepancy_points
from ...solvers.patches import (
    OVERLAP,
    Corrections,
    Overall,
    Residual,
    is_iterated,
    patch_runs,
    solve_patches,
)
from ...solvers.process import MOST_VARIANCE, ON_SLOPES, PosteriorMean, Process
from ...solvers.protocols import Solver
from ...solvers.tiling import tile
from ...support.reporting import advance
from ...support.tensors import TINY, known_mean, map_tensors, where_trials
from ..blocks import block_objective, choose_blocks
from ..composite import metric_shapes, mixed_optimum, refined
from ..objective import Family
from .inducing_search import Sums, best_noise

# Runs that are left out of the corrections at first, to judge them and to calibrate the variance.
# Fewer than the least would judge by chance.
_MOST_HELD, _LEAST_HELD, _HELD_SHARE = 400, 100, 4
# Noise leaves an exact model a few hundred degrees of freedom, for which these are enough.
_OVERALL_POINTS = 1200
# Summed over the inputs. With longer length scales, their normal equations lose what varies as
# quickly as a residual does.
_LEAST_PRECISION = 2.0
_STEPS = 20
# How far from one a correction's best factor is expected to lie. Blending shrinks it a little, and
# noise makes it needless.
_GAIN_SPREAD = 0.5
_TASK_RUNS = 4096
_PATCHES_IN_A_TASK = 4


def corrections(
    observations: Observations, exact: Solver, order: Tensor, seed: int, client: Any
) -> Corrections:
    """`exact` is the model of the first runs of `order`, a permutation."""
    n, count = len(order), exact.mean.expansion.sites.points.shape[1]
    held = min(_MOST_HELD, (n - count) // _HELD_SHARE)
    held_runs = order[n - (held if held >= _LEAST_HELD else 0) :]
    left = _less(observations, exact.mean, client)
    overall = _overall(left, exact.process, order, len(held_runs), client)
    if overall.weights.any():
        left = _less(left, overall.mean(exact.process), client)
    residual = _residual_process(left, exact.process, seed)
    size = patch_runs(n, left.sites.slots)
    cells, members = tile(left.sites.points, residual.precision, size, _patch_count(n, size))
    process = residual.process(exact.process)
    tasks = _tasks(left, process, cells, members, held_runs)
    solved = zip(*results(solve_patches, tasks, client), strict=True)
    weights, constants, *blind = map(torch.cat, solved)
    kept = Corrections(
        order[:count],
        order.new_tensor(isinstance(exact, DenseSolver)),
        overall,
        residual,
        cells,
        members,
        weights,
        constants,
        held_runs,
        left.targets[:, 0, :0],
    )
    return _judged(kept, left, exact.process, *blind) if len(held_runs) else kept


def _patch_count(n: int, size: int) -> int:
    return 1 if size == n else -(-OVERLAP * n // size)


def _pieces(observations: Observations, rows: Tensor, size: int) -> Any:
    B = len(observations.targets)
    return (observations.take(part.expand(B, 1, -1)) for part in rows.split(size))


def _unexplained(mean: PosteriorMean, observations: Observations) -> Tensor:
    advance("residuals")
    return observations.targets - mean.at_rows(observations.sites)


def _less(observations: Observations, mean: PosteriorMean, client: Any) -> Observations:
    rows = torch.arange(observations.targets.shape[-1], device=observations.targets.device)
    parts = results(partial(_unexplained, mean), _pieces(observations, rows, _TASK_RUNS), client)
    return replace(observations, targets=torch.cat(list(parts), -1))


def _sums(inducing: Tensor, process: Process, observations: Observations) -> Sums:
    return Sums.zeros(inducing, process).add(observations, inducing, process)


def _overall(
    left: Observations, process: Process, order: Tensor, held: int, client: Any
) -> Overall:
    """The inducing points' correction, which is none unless the last `held` runs show its worth."""
    process = replace(process, trend=process.trend.constant())
    shorter = (_LEAST_PRECISION / process.precision.sum(1, keepdim=True)).clamp_min(1)
    process = replace(process, precision=process.precision * shorter)
    points = left.sites.points[:, order[: _OVERALL_POINTS if held else 1]]
    sums, noise = Sums.zeros(points, process), points.new_ones(len(points), 3)
    if held:
        pieces = _pieces(left, order[:-held], 2 * _TASK_RUNS)
        sums = reduce(Sums.plus, results(partial(_sums, points, process), pieces, client))
        test = next(_pieces(left, order[-held:], held))
        noise = best_noise(sums, points, process, test)[0]
    solver, gain = InducingSolver(left, process, points, sums.weighted(noise)), noise[:, :1]
    if held:
        gain = _gain(_values(test), solver.mean.values(test.sites.points), expected=0.0)
    M, own = points.shape[1], discrepancy_points(points, process).shape[1]
    parts = (part.contiguous() for part in (solver.solution * gain).split([M, 1, own], 1))
    return Overall(process.precision, points, *parts)


def _values(observations: Observations) -> Tensor:
    return observations.targets[:, 0].where(observations.sites.mask()[:, 0], torch.nan)


def _gain(errors: Tensor, correction: Tensor, expected: float) -> Tensor:
    """The factor (B, 1) on a correction of held-out errors, by regression with a normal prior.

    Its variance is the sandwich estimate, since a few large errors are most of the sum.
    """
    correction = correction.where(errors.isfinite(), 0.0)
    errors, size = errors.nan_to_num(0.0), correction.square().sum(1, keepdim=True) + TINY
    best = (errors * correction).sum(1, keepdim=True) / size
    doubt = ((errors - best * correction) * correction / size).square().sum(1, keepdim=True)
    return (expected + (best - expected) / (1 + doubt / _GAIN_SPREAD**2)).clamp(0, 1.5)


def _residual_process(left: Observations, exact: Process, seed: int) -> Residual:
    """By the likelihood of a few neighbourhoods, with the Matérn kernel, which blends best."""
    sites = left.sites
    unit = (known_mean(_values(left).square(), 1) + 1e-30).sqrt()
    scaled = Observations(sites, left.targets / unit[:, None, None])
    inherited = exact.precision / exact.precision.sum(1, keepdim=True)
    mixing = torch.cat([metric_shapes(scaled, scaled)[..., :3], inherited[..., None]], -1)
    learned = torch.ones_like(unit, dtype=torch.bool)[:, None].repeat(1, 3)
    learned[:, ON_SLOPES:] = sites.slots > 1
    trend = exact.trend.constant()
    family = Family(mixing, Profile(True), trend, learned, None)
    objective = block_objective(scaled, family, choose_blocks(scaled, seed))
    iterated = is_iterated(sites.points.shape[1], sites.slots)
    most = MatrixFree.most_variance if iterated else MOST_VARIANCE
    objective = replace(objective, most_variance=most)
    objective, found = objective.per_input(mixed_optimum(objective, _STEPS))
    estimate = refined(objective, found, _STEPS, torch.zeros_like(learned))
    own = replace(family, mixing=None, learned=estimate.learned).process(estimate.parameters)
    residual = Residual(own.precision, learned[:, 0], own.noise, own.variance * unit.square())
    if exact.discrepancy is None:
        return residual
    # Only the exact model's own process can tell a discrepancy from the rest.
    noise = torch.zeros_like(residual.noise) if exact.noise is None else exact.noise
    matern = ~learned[:, 0] | exact.profile.matern
    same = Residual(exact.precision, matern, noise, exact.variance)
    return where_trials(exact.discrepancy.variance > 0, same, residual)


def _tasks(
    left: Observations, process: Process, cells: Cells, members: Tensor, held: Tensor
) -> Iterator[tuple[Observations, Process, Tensor]]:
    """A few of the B K patches at a time, each about its own centre."""
    everyone = torch.arange(members.shape[:2].numel(), device=members.device)
    for numbers in everyone.split(_PATCHES_IN_A_TASK):
        trials, rows = numbers // members.shape[1], members.flatten(0, 1)[numbers]
        taken = left.take(rows[:, None], trials)
        points = taken.sites.points - cells.centres.flatten(0, 1)[numbers, None]
        taken = replace(taken, sites=replace(taken.sites, points=points))
        yield taken, map_tensors(process, itemgetter(trials)), torch.isin(rows, held)


def _judged(
    kept: Corrections, left: Observations, exact: Process, weights: Tensor, constants: Tensor
) -> Corrections:
    """With the patches' factor and the errors, from their solutions without the held runs."""
    rows, without = kept.held_runs, replace(kept, weights=weights, constants=constants)
    errors = _values(left)[:, rows]
    correction = without.patchwork(left, exact).values(left.sites.points[:, rows])
    gain = _gain(errors, correction, expected=1.0)
    each = gain.repeat_interleave(kept.members.shape[1], 0)
    return replace(
        kept,
        weights=kept.weights * each[..., None],
        constants=kept.constants * each,
        held_errors=errors - gain * correction,
    )
