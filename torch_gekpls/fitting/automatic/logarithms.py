"""Which inputs might be better read by their logarithm."""

import torch
from torch import Tensor

from ...data.runs import Runs
from ...solvers.linalg import LeastSquares
from ...support.tensors import TINY, known_mean

# The ratio of an input's largest size to its least from which it spans decades.
_LEAST_RATIO = 30.0
# Any design on (0, 1) spans decades, so a refit is spent only on this much log-likelihood, and
# this much more for each run. A design that is even in the logarithm of two decades has 0.7 a run.
_EVIDENCE, _EVIDENCE_PER_RUN = 3.0, 0.15
# How far below the least size the logarithm goes on, and how far if the input is also zero.
_FLOOR, _FLOOR_ABOVE_ZERO = 0.01, 0.5


def candidate_floors(runs: Runs) -> Tensor:
    """`Lens.log_floors` (B, 1, d) for the inputs that span decades and show a sign of a logarithm.

    The sign is that the design is more even in it, the derivative more steady, or the values more
    nearly quadratic.
    """
    X, box = runs.X, runs.X if runs.bounds is None else torch.cat([runs.X, runs.bounds], 1)
    sign = (box >= 0).all(1, keepdim=True).double() - (box <= 0).all(1, keepdim=True).double()
    least = X.abs().where(X != 0, torch.inf).amin(1, keepdim=True)
    most = X.abs().amax(1, keepdim=True)
    spans = (sign != 0) & (most >= _LEAST_RATIO * least)
    if not spans.any():
        return torch.zeros_like(least)
    floor = least * torch.where((X == 0).any(1, keepdim=True), _FLOOR_ABOVE_ZERO, _FLOOR)
    size = torch.where(spans, X.abs().maximum(floor), 1.0)
    logs, n = size.log(), X.shape[1]
    widths = [(x.amax(1) - x.amin(1)).clamp_min(TINY).log() for x in (size, logs)]
    evidence = n * (widths[0] - widths[1]) - logs.sum(1)
    if runs.dy is not None:
        known = ~runs.dy.isnan()
        plain, logged = (_variance(slopes).log() for slopes in (runs.dy, runs.dy * size))
        steadier = known.sum(1) * (plain - logged) / 2 + (logs * known).sum(1)
        evidence = evidence.maximum(steadier * runs.dy.nan_to_num(0.0).any(1))
    shapes = (size / most.clamp_min(TINY), 3), (logs - logs.mean(1, keepdim=True), 2)
    plain, logged = (_misfit(x, degree, runs.y).log() for x, degree in shapes)
    evidence = evidence.maximum((n - 4) * (plain - logged) / 2)
    return torch.where(
        spans & (evidence[:, None] > _EVIDENCE + _EVIDENCE_PER_RUN * n), sign * floor, 0.0
    )


def _variance(values: Tensor) -> Tensor:
    return known_mean((values - values.nanmean(1, keepdim=True)).square(), 1) + TINY


def _misfit(x: Tensor, degree: int, y: Tensor) -> Tensor:
    """What a polynomial in each input by itself leaves of the values, (B, d)."""
    values = (y - y.nanmean(1, keepdim=True))[..., None].expand_as(x)
    columns = torch.stack([*(x**power for power in range(degree + 1)), values], -1)
    columns = columns.masked_fill(values.isnan()[..., None], 0.0).transpose(1, 2).flatten(0, 1)
    return LeastSquares.of(columns).residuals.square().sum((1, 2)).view(len(x), -1) + TINY
