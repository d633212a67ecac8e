"""Fits patches to residuals: local ones where the runs span few directions, or else a sweep."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from operator import itemgetter
from typing import Any

import torch
from torch import Tensor

from ...data.neighbours import spacing
from ...data.observations import Observations
from ...data.sources import results
from ...kernels.patchwork import Cells
from ...kernels.profiles import MATERN, Profile
from ...solvers.matrix_free.backend import MatrixFree
from ...solvers.patches.solver import OVERLAP, Residual, is_iterated, patch_runs, solve_patches
from ...solvers.patches.sweeps import MOST_SWEPT_RUNS, blocks, even_cells, sweep
from ...solvers.patches.tiling import tile
from ...solvers.process import MOST_VARIANCE, Process
from ...support.tensors import TINY, known_mean, map_tensors, permutation
from ...support.trials import where_trials
from ..likelihood.estimate import estimated
from ..likelihood.search import ModelSpec

# Summed over the inputs. With longer length scales, round-off and the iteration's tolerance lose
# what varies as quickly as a residual does.
_LEAST_PRECISION = 2.0
_PATCHES_IN_A_TASK = 4
# Among n runs, the squared distance to the nearest is n to this power times that to any, where
# about ten inputs matter. Local patches were the better with eight, and the sweep with sixteen.
_LOCAL_POWER, _PROBED_RUNS = -0.3, 1000


@dataclass(frozen=True)
class PatchFit:
    """The patches' part of `Corrections`, before the held runs have judged it."""

    residual: Residual
    cells: Cells
    members: Tensor
    whole: list[Tensor]  # the weights and the constants
    blind: list[Tensor]  # and those without the held runs
    expected_gain: Tensor | float


def spans_few_directions(points: Tensor, precision: Tensor) -> bool:
    """Whether a patch of a few runs can be small, in every trial."""
    points = points[:, :: -(-points.shape[1] // _PROBED_RUNS)]
    usual = (points.var(1, correction=0) * precision).sum(1)  # the mean s between two of them
    gaps = spacing(points, _PROBED_RUNS, precision).mean(1)
    return bool((gaps <= points.shape[1] ** _LOCAL_POWER * usual).all())


def as_matern(process: Process) -> Tensor:
    """The precision at which Matérn's kernel has slopes of the same variance."""
    return process.profile.slope_variance(process.precision) * (3 / 5)


def shortened(precision: Tensor) -> Tensor:
    return precision * (_LEAST_PRECISION / precision.sum(1, keepdim=True)).clamp_min(1)


def swept(left: Observations, exact: Process, held: Tensor, seed: int, client: Any) -> PatchFit:
    """The held runs are in the last blocks, on which no other block depends."""
    (B, slots, n), points = left.targets.shape, left.sites.points
    residual = _inherited(exact.with_first(precision=shortened(as_matern(exact))), MATERN)
    order = permutation(n, seed, held.device)
    rows, before = blocks(torch.cat([order[~torch.isin(order, held)], held]), len(held), slots)
    tasks = (
        (left.take(own.flatten().expand(B, 1, -1)), residual.process(exact), own.shape[1])
        for own in rows.tensor_split(-(-n // MOST_SWEPT_RUNS))
    )
    whole = [torch.cat(parts, 1) for parts in zip(*results(sweep, tasks, client), strict=True)]
    last = torch.arange(before, len(rows), device=rows.device)
    blind = [part.index_fill(1, last, 0).flatten(0, 1) for part in whole]
    whole = [part.flatten(0, 1) for part in whole]
    cells = even_cells(points, residual.precision, len(rows))
    return PatchFit(residual, cells, rows.repeat(B, 1, 1), whole, blind, 1.0)


def tiled(
    left: Observations, exact: Process, held: Tensor, seed: int, client: Any, is_small: bool
) -> PatchFit:
    residual, (_, slots, n) = _residual_process(left, exact, seed), left.targets.shape
    size, process = patch_runs(n, slots, is_small), residual.process(exact)
    count = 1 if size == n else -(-OVERLAP * n // size)
    cells, members = tile(left.sites.points, residual.precision, size, count)
    solved = results(solve_patches, _tasks(left, process, cells, members, held), client)
    parts = [torch.cat(part) for part in zip(*solved, strict=True)]
    # Of a residual that is mostly noise, patches would mostly copy the noise.
    noise = process.row_noise(left)[:, 0].mean(1) * process.variance
    signal = 1 - noise / (known_mean(left.values_or_nan().square(), 1) + TINY)
    return PatchFit(residual, cells, members, parts[:2], parts[2:], signal.clamp_min(0)[:, None])


def _inherited(exact: Process, profile: Profile) -> Residual:
    share, rate = profile.per_trial(exact.variance)
    noise = exact.variance.new_zeros(len(share), 3) if exact.noise is None else exact.noise
    return Residual(exact.precision, share, rate, noise, exact.variance)


def _residual_process(left: Observations, exact: Process, seed: int) -> Residual:
    """By the likelihood of a few neighbourhoods, with the Matérn kernel, which blends best."""
    sites = left.sites
    unit = (known_mean(left.values_or_nan().square(), 1) + 1e-30).sqrt()
    scaled = Observations(sites, left.targets / unit[:, None, None])
    one, noises = torch.ones_like(unit), unit.new_ones(len(unit), 3, dtype=torch.bool)
    iterated = is_iterated(sites.points.shape[1], sites.slots)
    most = MatrixFree.most_variance if iterated else MOST_VARIANCE
    spec = ModelSpec(exact.trend.constant().levels, noises, ~noises, one, most_variance=most)
    found = estimated(scaled, spec, seed)
    own = map_tensors(found.parameters, Tensor.exp)
    noise, variance = own.noise * found.learned, own.variance * unit.square()
    residual = Residual(2 * own.theta, one, one.clone(), noise, variance)
    if not exact.value_terms:
        return residual
    # Only the exact model's own process can tell a discrepancy from the rest.
    same = _inherited(exact, exact.profile)
    return where_trials(exact.prior_variance()[:, 0] > 1, same, residual)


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
