"""Checks gradients against values, without a model.

Between neighbours, `y' - y = (g + g') · (x' - x) / 2` holds exactly for a quadratic. Regressing the
left side on the right gives the factor by which the gradients are off.
"""

import torch
from torch import Tensor

from ..support.tensors import TINY, take_rows
from .neighbours import nearest
from .runs import Runs
from .scaling import Scaling

_MOST_RUNS = 256
_LEAST_PAIRS, _MANY_PAIRS = 4, 40
# Adjoints that are off by less than this factor, either way, are ordinary.
TOLERATED_FACTOR = 1.6
_LEAST_EXPLAINED = 0.5
_LEAST_T_SQUARED = 25.0
_VOTES_PER_RUN = 3  # its nearest neighbours, between which the rule is most nearly exact


def gradient_warning(runs: Runs, scaling: Scaling) -> str | None:
    """Say how the gradients contradict the values, if they clearly do."""
    if runs.dy is None or runs.X.shape[1] < _LEAST_PAIRS:
        return None
    stride = -(-runs.X.shape[1] // _MOST_RUNS)
    X, y, dy = runs.X[:, ::stride], runs.y[:, ::stride], runs.dy[:, ::stride]
    usable = (y + dy.sum(-1)).isfinite()
    points = (X - scaling.centre) / scaling.width
    y, dy = scaling.values(y).nan_to_num(0.0), dy.nan_to_num(0.0)
    first, second = nearest(points, points, 2, among=usable)[1].unbind(-1)
    itself = first == torch.arange(first.shape[1], device=first.device)
    neighbour = torch.where(itself, second, first)
    usable = usable & usable.gather(1, neighbour)
    rise = (y.gather(1, neighbour) - y) * usable
    move = (take_rows(points, neighbour) - points) * usable[..., None]

    def regress(slopes: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The factor, the share of the rises that it explains, and whether that is evidence."""
        theirs = take_rows(slopes, neighbour)
        predicted = ((slopes + theirs) * move).sum(-1) / 2
        # Every pair has about the same say, so that a few steep ones cannot decide.
        parts = predicted.abs(), rise.abs()
        size = sum(part / part.mean(-1, keepdim=True).clamp_min(TINY) for part in parts)
        predicted, observed = predicted / (1 + size), rise / (1 + size)
        product = (predicted * observed).sum(-1)
        factor = product / predicted.square().sum(-1).clamp_min(TINY)
        explained = factor * product / observed.square().sum(-1).clamp_min(TINY)
        # Where slopes reverse between neighbours, the runs are too far apart for the rule to hold.
        resolved = (slopes * theirs * usable[..., None]).sum((1, 2)) > 0
        pairs = usable.sum(-1) / 2  # neighbours are often mutual
        significant = explained * (pairs - 1) > _LEAST_T_SQUARED * (1 - explained)
        enough = 2 * pairs >= torch.where(explained > 0.995, _LEAST_PAIRS, 2 * _LEAST_PAIRS)
        return factor, explained, resolved & significant & (explained > _LEAST_EXPLAINED) & enough

    factor, explained, clear = regress(dy * scaling.slope_unit())
    # The rule's own error shrinks the regression, so the true factor may be up to factor /
    # explained.
    off = clear & ((factor > TOLERATED_FACTOR) | (factor < explained / TOLERATED_FACTOR))
    # On a steep function a few pairs can agree on a false factor. With true gradients, though,
    # the rise lies between what the two ends' slopes give.
    slopes = dy * scaling.slope_unit()
    own, theirs = ((ends * move).sum(-1) - rise for ends in (slopes, take_rows(slopes, neighbour)))
    bracketed = 2 * ((own * theirs < 0) & usable).sum(-1) > usable.sum(-1)
    off &= ~bracketed | (explained > 0.995) | (usable.sum(-1) >= _MANY_PAIRS)
    if not (off | (explained < 0.9)).any():
        return None
    # Gradients in normalised inputs are off by each input's own range, which no one factor mends.
    rescaled, rescaled_explained, rescaled_clear = regress(dy / scaling.spread[..., None])
    normalised = rescaled_clear & (1 - rescaled_explained < (1 - explained) / 3)
    if not (off | normalised).any():
        return None
    trial = int((off | normalised).nonzero()[0])
    ratio, width = float(factor[trial]), scaling.width[trial]
    opening = (
        f"dy contradicts y{f' in fit {trial} of the batch' if len(X) > 1 else ''}: the values "
        f"change {ratio:.3g} times as fast as the gradients say. "
    )
    if normalised[trial]:
        return opening + (
            f"They agree, to a factor of {rescaled[trial]:.3g}, once each derivative is "
            "divided by its input's "
            f"range ({width.min():.3g} to {width.max():.3g}), so dy seems taken with respect "
            "to normalised inputs"
        )
    if ratio < 0:
        return opening + "The gradients seem to have the wrong sign"
    return opening + (
        f"They are off by a factor of {1 / ratio:.3g}: check their units, and whether they are "
        "taken with respect to normalised inputs"
    )


def neighbours_votes(
    points: Tensor, values: Tensor, slopes: Tensor, gains: Tensor, rival: Tensor
) -> Tensor:
    """(k,): how clearly each of the `gains` (k, d) fits more neighbours than the `rival` (d,) does.

    It is a sign test of the trapezoid rule on one trial's runs, in standard deviations.
    """
    others = nearest(points[None], points[None], _VOTES_PER_RUN + 1)[1][0, :, 1:]
    rises = (slopes[others] + slopes[:, None]) * (points[others] - points[:, None]) / 2
    misses = (values[others] - values[:, None])[..., None] - rises @ torch.cat(
        [gains, rival[None]]
    ).T
    votes = (misses[..., -1:].abs() - misses[..., :-1].abs()).nan_to_num(0.0).sign().sum(1)
    return votes.sum(0) / votes.norm(dim=0).clamp_min(1)
