"""Finds the few wild gradients and values that would spoil a fit."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from ..support.reporting import listed, warn
from ..support.tensors import take_rows
from .known_noise import without_vague
from .neighbours import nearest
from .runs import MOST_SEPARATE_OUTPUTS, Runs

_STEEP = 4.0
_TAIL_IN_QUARTILES = 5.0  # 3.4 deviations of a lognormal law, which one run in 2,500 passes
_OUTSTANDING = 2.25  # interquartile ranges, which are three deviations of a normal law
_NEIGHBOURS = 6
_LEAST_RUNS = 12
_WILD_MEDIANS, _WILD_TAILS, _LEAST_WILD_RESIDUAL = 40.0, 2.5, 0.25
# Between sparse runs a true gradient may well overshoot the values, so more is tolerated there.
DENSE_RUNS, _OVERSHOOT_IF_DENSE, _OVERSHOOT_IF_SPARSE = 500, 4.0, 10.0
# Gaps, over the span of the upper three quarters of the values below them, and in the logarithm
# over that of the upper half. With these limits, a lognormal sample of 40 has one in under 1%.
_LEAST_GAP, _GAP_PER_HEAVINESS, _LEAST_LOG_GAP, _CERTAIN_GAP = 10.0, 4.0, 3.0, 1e6
_LEAST_RUNS_FOR_GAPS = 6


def _wild_gradients(runs: Runs, reference: Runs) -> Tensor:
    """(B, n): far steeper than is usual, and than the nearest values bear out.

    They are judged against `reference`: the runs themselves, or a sample of them.
    """
    wild = torch.zeros_like(runs.y, dtype=torch.bool)
    if runs.dy is None or reference.dy is None or reference.y.shape[1] < _LEAST_RUNS:
        return wild
    lower, upper = reference.X.amin(1, keepdim=True), reference.X.amax(1, keepdim=True)
    width = upper - lower

    def steepness(dy: Tensor) -> Tensor:
        return (dy * width).square().nanmean(-1).sqrt()

    usual = steepness(reference.dy).nanquantile(0.5, 1, keepdim=True, interpolation="lower")
    steep = (steepness(runs.dy) / usual).nan_to_num(0.0, 0.0)
    # Where the function's own slopes span decades, a wild one must lie beyond their tail.
    quartile = steepness(reference.dy).nanquantile(0.75, 1, keepdim=True, interpolation="lower")
    least = ((quartile / usual).nan_to_num(1.0, 1.0) ** _TAIL_IN_QUARTILES).clamp_min(_STEEP)
    count = int((steep > least).sum(1).max())
    if not count:
        return wild
    unit = torch.where(width > 0, 1 / width, 0.0)
    limit = _OVERSHOOT_IF_DENSE if reference.y.shape[1] >= DENSE_RUNS else _OVERSHOOT_IF_SPARSE
    for rows in steep.topk(count).indices.split(256, 1):
        suspects = runs.take(rows)
        assert suspects.dy is not None
        own, others = ((X - lower) * unit for X in (suspects.X, reference.X))
        near = nearest(own, others, 1 + _NEIGHBOURS)[1]  # the run itself may be one
        rises = take_rows(reference.y, near) - suspects.y[..., None]
        moves = take_rows(reference.X, near) - suspects.X[:, :, None]
        claimed = (moves * suspects.dy[:, :, None]).nansum(-1)
        wild.scatter_(1, rows, claimed.square().sum(-1) > limit**2 * rises.square().nansum(-1))
    return wild & (steep > least)


def without_wild_gradients(runs: Runs, reference: Runs) -> tuple[Runs, Tensor]:
    """The runs with those gradients unknown, or the same runs; and how many are to blame, (B,)."""
    wild = _wild_gradients(runs, reference)
    count = (wild & ~stands_out(runs.y, reference.y)).sum(1)
    if runs.dy is None or not wild.any():
        return runs, count
    return replace(runs, dy=runs.dy.masked_fill(wild[..., None], torch.nan)), count


def stands_out(y: Tensor, reference: Tensor) -> Tensor:
    """(B, n): values far from the usual. A steep gradient there may well be true, as on a spike."""
    low, middle, high = reference.nanquantile(y.new_tensor([0.25, 0.5, 0.75]), 1, keepdim=True)
    return (y - middle).abs() > _OUTSTANDING * (high - low)


def without_failed_adjoints(runs: Runs) -> Runs:
    """A field without the gradients of the runs in which most of its outputs have wild ones."""
    if runs.dy is None:
        return runs
    failed = _in_most_outputs(lambda some: _wild_gradients(some, some), runs)[..., None]
    return replace(runs, dy=runs.dy.masked_fill(failed, torch.nan)) if failed.any() else runs


def _in_most_outputs(flags: Callable[[Runs], Tensor], runs: Runs) -> Tensor:
    """(B, n). A failure shows in most outputs of a field, and a feature that moves in a few."""
    k = runs.layout.outputs or 1
    fits = torch.arange(len(runs.X), device=runs.X.device).view(-1, k)
    found = [flags(runs.of_fits(row[:: -(-k // MOST_SEPARATE_OUTPUTS)])) for row in fits]
    return torch.stack([2 * part.sum(0) > len(part) for part in found]).repeat_interleave(k, 0)


def absurd_values(runs: Runs) -> Tensor:
    """(B, n): values beyond a gap that the tail of the others cannot explain, as a failure's 99."""
    absurd = torch.zeros_like(runs.y, dtype=torch.bool)
    width = runs.X.amax(1, keepdim=True) - runs.X.amin(1, keepdim=True)
    for trial, values in enumerate(runs.y):
        for side in (values, -values):
            if (edge := _edge_of_gap(side[side.isfinite()].sort().values)) is None:
                continue
            beyond, gap = side > edge[0], side - edge[0]
            if runs.dy is not None and not edge[1]:
                # A true peak has a slope to match; a failure has none, or its code in each column.
                slopes = runs.dy[trial].nan_to_num(0.0)
                steep = (slopes * width[trial]).norm(dim=1) > gap / 3
                beyond &= ~steep | (slopes == values[:, None]).all(1)
            absurd[trial] |= beyond
    return absurd


def _edge_of_gap(ordered: Tensor) -> tuple[Tensor, bool] | None:
    """The greatest sound value, if any above it is absurd, and whether the gap leaves no doubt."""
    n = len(ordered)
    if n < _LEAST_RUNS_FOR_GAPS:
        return None
    sound = torch.arange(max(n // 2 + 1, _LEAST_RUNS_FOR_GAPS - 1), n, device=ordered.device)
    top, median, quartile = ordered[sound - 1], ordered[sound // 2], ordered[(3 * sound) // 4]
    # The heavier the tail, the wider a gap that it makes by chance.
    heaviness = ((top - median) / (quartile - median)).nan_to_num(torch.inf, torch.inf)
    gaps = (ordered[sound] - top) / (top - ordered[sound // 4])
    certain = gaps > _CERTAIN_GAP
    # Many different values beyond a gap are a jump of the function itself.
    coded = (ordered[sound] == ordered[-1]) | (n - sound <= max(2, n // 50))
    wide = (gaps > (_GAP_PER_HEAVINESS * heaviness).clamp_min(_LEAST_GAP)) & coded
    if ordered[0] > 0:  # a quantity that spans decades has such gaps, but not in its logarithm
        wide &= (ordered[sound] / top).log() > _LEAST_LOG_GAP * (top / median).log()
    found = ((wide | (certain & (heaviness < 1e3))) & gaps.isfinite()).nonzero()
    return (top[found[0, 0]], bool(certain[found[0, 0]])) if len(found) else None


def absurd_warning(runs: Runs, absurd: Tensor, index: Any = None) -> str | None:
    """Name those runs, by the `index` of a data frame if that has a name."""
    if not absurd.any():
        return None
    kind, places = getattr(index, "name", None), []
    for trial, row in absurd.nonzero()[:6].tolist():
        place = f"{kind} {index[row]}" if kind else f"row {row}"
        places.append(f"{runs.y[trial, row]:.6g} in {place}{runs.layout.which(trial)}")
    return (
        f"y is absurd beside its other values, as if a run had failed: {listed(places)} "
        f"({int(absurd.sum())} in all)"
    )


def without_absurd_runs(runs: Runs, index: Any = None, in_most_outputs: bool = False) -> Runs:
    """The runs with those values and their gradients unknown, after a warning.

    `in_most_outputs` is for a shared fit of a field, whose leaders each screen their own too.
    """
    runs = without_vague(runs)  # which are no failures, since the user has said so
    absurd = _in_most_outputs(absurd_values, runs) if in_most_outputs else absurd_values(runs)
    if not (doubt := absurd_warning(runs, absurd, index)):
        return runs
    warn(f"{doubt}. Such runs are left out; a named model, such as DirectGEK, would keep them")
    dy = None if runs.dy is None else runs.dy.masked_fill(absurd[..., None], torch.nan)
    return replace(runs, y=runs.y.masked_fill(absurd, torch.nan), dy=dy)


def residual_limit(residuals: Tensor) -> Tensor:
    """The size (B, 1) beyond which a smooth fit's standardised residual marks a wild run.

    A real feature that the fit misses gives a tail of residuals without a gap, and so stays.
    """
    median, tail = residuals.abs().nanquantile(residuals.new_tensor([0.5, 0.99]), 1, keepdim=True)
    return (_WILD_MEDIANS * median).maximum(_WILD_TAILS * tail).clamp_min(_LEAST_WILD_RESIDUAL)
