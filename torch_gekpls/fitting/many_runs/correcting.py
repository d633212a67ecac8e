"""Fits the corrections of `solvers/patches` to an exact model's residuals."""

from dataclasses import replace
from functools import partial, reduce
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from ...data.folds import hold_out
from ...data.observations import Observations
from ...data.sources import results
from ...solvers.dense import DenseSolver
from ...solvers.inducing.normal_equations import value_term_points
from ...solvers.inducing.solver import InducingSolver
from ...solvers.patches.solver import Corrections, Overall
from ...solvers.process import BASE_NUGGET, PosteriorMean, Process
from ...solvers.protocols import Solver
from ...support.reporting import advance
from ...support.tensors import TINY, known_mean
from .inducing_search import Sums
from .patch_fits import PatchFit, shortened, spans_few_directions, swept, tiled

# Runs that are left out of the corrections at first, to judge them and to calibrate the variance.
# Fewer than the least would judge by chance.
_MOST_HELD, _LEAST_HELD, _HELD_SHARE = 400, 100, 4
# Noise leaves an exact model a few hundred degrees of freedom, for which these are enough.
_OVERALL_POINTS = 1200
# How far from the expected a correction's best factor may lie. Blending shrinks it a little, and
# noise can make it needless.
_GAIN_SPREAD = 0.5
_TASK_RUNS = 4096


def corrections(
    observations: Observations,
    exact: Solver,
    order: Tensor,
    seed: int,
    client: Any,
    after_network: bool,
) -> Corrections:
    """`exact` is the model of the first runs of `order`, a permutation.

    `after_network`, the noise is averaged already, and small patches serve.
    """
    n, count = len(order), exact.mean.expansion.sites.points.shape[1]
    held = min(_MOST_HELD, (n - count) // _HELD_SHARE)
    held_runs = hold_out(order, held if held >= _LEAST_HELD else 0)[1]
    left = _less(observations, exact.mean, client)
    # By the exact runs alone, so that more runs cannot change the method.
    is_local = spans_few_directions(exact.mean.expansion.sites.points, exact.process.precision)
    judges = len(held_runs) * (is_local and not after_network)  # a sweep averages noise by itself
    overall = _overall(left, exact.process, order, count, judges, client)
    if overall.weights.any():
        left = _less(left, overall.mean(exact.process), client)
    method = partial(tiled, is_small=after_network) if is_local else swept
    fit = method(left, exact.process, held_runs, seed, client)
    kept = Corrections(
        order[:count],
        order.new_tensor(isinstance(exact, DenseSolver)),
        order.new_tensor(not is_local, dtype=torch.bool),
        overall,
        fit.residual,
        fit.cells,
        fit.members,
        fit.whole[0],
        fit.whole[1],
        held_runs,
        left.targets[:, 0, :0],
    )
    return _judged(kept, left, exact.process, fit) if len(held_runs) else kept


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
    left: Observations, process: Process, order: Tensor, count: int, held: int, client: Any
) -> Overall:
    """The inducing points' correction, which is none without `held` runs to judge it."""
    precision = shortened(process.precision)
    process = process.with_first(precision=precision).with_constant_trend()
    points = left.sites.points[:, order[: _OVERALL_POINTS if held else 1]]
    sums, noise = Sums.zeros(points, process), points.new_ones(len(points), 3)
    if held:
        pieces = _pieces(left, order[:-held], 2 * _TASK_RUNS)
        sums = reduce(Sums.plus, results(partial(_sums, points, process), pieces, client))
        noise = _as_noise(next(_pieces(left, order[count:], _TASK_RUNS)), process)
    solver, gain = InducingSolver(left, process, points, sums.weighted(noise)), noise[:, :1]
    if held:
        test = next(_pieces(left, order[-held:], held))
        # Where noise hides the answer, the correction is as good as the share of new runs in it.
        expected = 1 - count / len(order)
        gain = _gain(test.values_or_nan(), solver.mean.values(test.sites.points), expected)
    M, own = points.shape[1], value_term_points(points, process).shape[1]
    parts = (part.contiguous() for part in (solver.solution * gain).split([M, 1, own], 1))
    return Overall(process.precision, points, *parts)


def _as_noise(left: Observations, process: Process) -> Tensor:
    """`Process.noise` as large as the residuals, of which so few functions explain little.

    A search on held-out values would choose by chance, and could let f and δ cancel in the values.
    """
    squares = left.targets.square().where(left.sites.mask(), torch.nan)
    sizes = [known_mean(rows.flatten(1), 1) for rows in (squares[:, :1], squares[:, 1:])]
    noise = (torch.stack(sizes, 1) / process.variance[:, None]).nan_to_num(1.0)
    return pad(noise.clamp_min(BASE_NUGGET), (0, 1))


def _gain(errors: Tensor, correction: Tensor, expected: Tensor | float) -> Tensor:
    """The factor (B, 1) on a correction of held-out errors, by regression with a normal prior.

    Its variance is the sandwich estimate, since a few large errors are most of the sum.
    """
    correction = correction.where(errors.isfinite(), 0.0)
    errors, size = errors.nan_to_num(0.0), correction.square().sum(1, keepdim=True) + TINY
    best = (errors * correction).sum(1, keepdim=True) / size
    doubt = ((errors - best * correction) * correction / size).square().sum(1, keepdim=True)
    return (expected + (best - expected) / (1 + doubt / _GAIN_SPREAD**2)).clamp(0, 1.5)


def _judged(kept: Corrections, left: Observations, exact: Process, fit: PatchFit) -> Corrections:
    """With the patches' factor and the errors, from their solutions without the held runs."""
    rows, without = kept.held_runs, replace(kept, weights=fit.blind[0], constants=fit.blind[1])
    errors = left.values_or_nan()[:, rows]
    correction = without.patchwork(left, exact).values(left.sites.points[:, rows])
    gain = _gain(errors, correction, fit.expected_gain)
    each = gain.repeat_interleave(kept.members.shape[1], 0)
    return replace(
        kept,
        weights=kept.weights * each[..., None],
        constants=kept.constants * each,
        held_errors=errors - gain * correction,
    )
