"""Finds the few wild gradients and values that would spoil a fit."""

from dataclasses import replace

import torch
from torch import Tensor

from ..support.tensors import take_rows
from .runs import Runs

_STEEP = 4.0
_NEIGHBOURS = 6
_LEAST_RUNS = 12
_WILD_MEDIANS, _WILD_TAILS, _LEAST_WILD_RESIDUAL = 40.0, 2.5, 0.25
# Between sparse runs a true gradient may well overshoot the values, so more is tolerated there.
_DENSE_RUNS, _OVERSHOOT_IF_DENSE, _OVERSHOOT_IF_SPARSE = 500, 4.0, 10.0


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

    usual = steepness(reference.dy).nanmedian(1, keepdim=True).values
    steep = (steepness(runs.dy) / usual).nan_to_num(0.0, 0.0)
    count = int((steep > _STEEP).sum(1).max())
    if not count:
        return wild
    unit = torch.where(width > 0, 1 / width, 0.0)
    limit = _OVERSHOOT_IF_DENSE if reference.y.shape[1] >= _DENSE_RUNS else _OVERSHOOT_IF_SPARSE
    for rows in steep.topk(count).indices.split(256, 1):
        suspects = runs.take(rows)
        assert suspects.dy is not None
        distances = torch.cdist((suspects.X - lower) * unit, (reference.X - lower) * unit)
        near = distances.topk(1 + _NEIGHBOURS, largest=False).indices  # the run itself may be one
        rises = take_rows(reference.y, near) - suspects.y[..., None]
        moves = take_rows(reference.X, near) - suspects.X[:, :, None]
        claimed = (moves * suspects.dy[:, :, None]).nansum(-1)
        wild.scatter_(1, rows, claimed.square().sum(-1) > limit**2 * rises.square().nansum(-1))
    return wild & (steep > _STEEP)


def without_wild_gradients(runs: Runs, reference: Runs) -> tuple[Runs, Tensor]:
    """The runs with those gradients unknown, and how many there were, (B,)."""
    wild = _wild_gradients(runs, reference)
    dy = None if runs.dy is None else runs.dy.masked_fill(wild[..., None], torch.nan)
    return replace(runs, dy=dy), wild.sum(1)


def residual_limit(residuals: Tensor) -> Tensor:
    """The size (B, 1) beyond which a smooth fit's standardised residual marks a wild run.

    A real feature that the fit misses gives a tail of residuals without a gap, and so stays.
    """
    median, tail = residuals.abs().nanquantile(residuals.new_tensor([0.5, 0.99]), 1, keepdim=True)
    return (_WILD_MEDIANS * median).maximum(_WILD_TAILS * tail).clamp_min(_LEAST_WILD_RESIDUAL)
