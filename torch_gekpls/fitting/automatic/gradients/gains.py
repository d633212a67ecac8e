"""Finds the inputs whose derivatives are wrong, by regressing the values on each input's integral.

Between neighbours `y' - y = Σ_k (g_k + g'_k)(x'_k - x_k) / 2` holds exactly for a quadratic.
Fitted over all neighbours, it splits the values into a part for each input, and each part should
enter with a coefficient of one. The result is only a candidate, which must win on held-out values.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ....data.consistency import neighbours_votes
from ....data.folds import shuffled_runs
from ....data.neighbours import nearest
from ....data.observations import Observations
from ....data.runs import Runs
from ....data.scaling import Scaling
from ....state.state import State
from ....support.tensors import TINY
from ...diagnosis.trust import is_off
from ...likelihood.blocks import Blocks
from ..transforms.search import guessed_transform
from ..transforms.transform import Transform
from .conditional import WEIGHED_VALUES

FAULT_EVIDENCE = 6.0  # for a fault in the derivatives, beyond its choice among d inputs
_GROSS_GAIN = 1.3  # the trapezoid rule itself misjudges a gain by up to this factor
_UNLIKE_SHARE = 0.1  # of an input's effect that no gain explains, for its derivative to be dropped
_MOST_FAULTS = 8  # more are no single faults
_SPARE_VALUES = 3  # that a fault must leave over, to be judged by

_REFUTING_DEVIATIONS = 3.0  # of a sign test, which chance passes once in 700 times


class _Explanation(NamedTuple):
    gains: Tensor  # (d,)
    score: float  # like BIC: the less, the better


class _Fault(NamedTuple):
    worth: float  # the fall in the score
    axis: int
    columns: Tensor  # (n, 1) for a gain of its own; (n, 3) if its effect is a quadratic instead
    cost: float


def mended_gains(state: State, found: Tensor) -> dict[str, Tensor]:
    """Readings of the derivatives that are worth a try, by name, as factors (B, 1, d).

    `found` are those of a model that was searched with the derivatives as given.
    """
    runs = state.runs
    assert runs.dy is not None
    is_projected = Blocks.of(state.observations, 0).is_projected
    gains = proposed_gains(runs, guessed_transform(runs, Transform.identity(runs), is_projected))
    gains = gains.masked_fill(runs.dy.isnan().all(1, keepdim=True), 1.0)
    # Zeros for no derivative are the usual fault, and may make sound derivatives look wrong too.
    are_blank = (gains == 0) & ~runs.dy.nan_to_num(0.0).any(1, keepdim=True)
    without_blanks = (~are_blank).to(gains.dtype)
    readings = {"dy without its columns of zeros": without_blanks} if are_blank.any() else {}
    if not gains.equal(without_blanks):
        readings["dy with some inputs' derivatives mended"] = gains
    # The settings that suit wrong derivatives do not suit them once they are mended.
    if is_off(found).any() and not _rounded(gains / found).eq(1).all():
        readings["dy with one factor on all"] = _rounded(found)
    return readings


def proposed_gains(runs: Runs, transform: Transform) -> Tensor:
    """Factors (B, 1, d) that would mend gross faults in the derivatives; zero to drop one."""
    _, observations = transform.observed(runs)
    if observations.sites.slots == 1:
        return transform.gains
    sample = observations.take(shuffled_runs(observations, 0)[:, None, :WEIGHED_VALUES])
    return transform.gains * _corrections(sample, Scaling.of(runs).width[0, 0])


def input_integrals(points: Tensor, slopes: Tensor) -> Tensor:
    """Each input's part of the values, (n, d), up to a constant."""
    n, d = points.shape
    neighbours = nearest(points[None], points[None], 2 * d + 3)[1][0]
    linked = points.new_zeros(n, n).scatter_(1, neighbours, 1.0)
    linked = (linked + linked.T).fill_diagonal_(0)
    degree = linked.sum(1, keepdim=True)
    own = slopes * points
    rises = degree * own + points * (linked @ slopes) - slopes * (linked @ points) - linked @ own
    # The ridge ties down the constant of each connected part.
    return torch.linalg.solve((degree[:, 0] + 1e-8).diag() - linked, rises / 2)


def _corrections(observations: Observations, widths: Tensor) -> Tensor:
    """Most derivatives are right, or all are off by one factor, or by that over their ranges."""
    seen, targets = observations.sites.mask()[0], observations.targets[0]
    points = observations.sites.points[0][seen[0]]
    values = targets[0][seen[0]]
    slopes = targets[1:].T.where(seen[1:].T, torch.nan)[seen[0]]
    slopes = torch.where(slopes.isnan(), slopes.nanmean(0), slopes).nan_to_num(0.0)
    parts = input_integrals(points, slopes)

    best = _explained(values - parts.sum(1), parts[:, :0], parts, points)
    for faults, unit in enumerate(_common_units(widths), 1):
        rival = _explained(values, (parts @ unit)[:, None], parts * unit, points)
        score = rival.score + 2 * FAULT_EVIDENCE * faults
        if score < best.score:
            best = _Explanation(rival.gains * unit, score)
    is_usable = best.gains.isfinite().all() and best.gains.any()
    if not is_usable:
        return torch.ones_like(widths)
    return best.gains.where(~_are_refuted(best.gains, points, values, slopes), 1.0)


def _are_refuted(gains: Tensor, points: Tensor, values: Tensor, slopes: Tensor) -> Tensor:
    """(d,): the gains that fit clearly fewer of the neighbours than the derivative as given does.

    A true fault is in every run. But a few runs on a shock can set a least-squares gain (airfoil).
    """
    each_as_given = gains + (1 - gains).diag()
    votes = neighbours_votes(points, values, slopes, each_as_given, gains)
    return votes > _REFUTING_DEVIATIONS


def _common_units(widths: Tensor) -> list[Tensor]:
    """The user's own, and those of derivatives with respect to normalised inputs."""
    return [torch.ones_like(widths), 1 / widths]


def _rounded(gains: Tensor) -> Tensor:
    """With those near 1 or -1 set to that; what is left is the rule's error, or a job for δ."""
    near = (gains.abs() < _GROSS_GAIN) & (gains.abs() > 1 / _GROSS_GAIN)
    return torch.where(near, gains.sign(), gains)


def _explained(values: Tensor, common: Tensor, parts: Tensor, x: Tensor) -> _Explanation:
    """Beside a `common` gain, if that has a column, by one faulty input after another."""
    n, d = parts.shape
    options = torch.stack([parts, x, x.square()], -1).transpose(0, 1)  # (d, n, 3)
    columns, faults = common, list[_Fault]()
    while len(faults) < min(d, _MOST_FAULTS) and (fault := _next_fault(values, columns, options)):
        faults.append(fault)
        columns = torch.cat([columns, fault.columns], 1)

    coefficients, left = _regress(columns, values)
    shared, *own = coefficients.split([common.shape[1], *(x.columns.shape[1] for x in faults)])
    usual = shared.repeat(d) if len(shared) else torch.ones_like(x[0])
    gains = usual.clone()
    for fault, weights in zip(faults, own, strict=True):
        gains[fault.axis] = _own_gain(gains[fault.axis], fault, weights)
    score = n * math.log(left) + sum(fault.cost for fault in faults)
    return _Explanation(_rounded(usual) * _rounded(gains / usual), score)


def _next_fault(values: Tensor, columns: Tensor, options: Tensor) -> _Fault | None:
    """The one that is worth most beside the `columns`, if any is worth its cost."""
    d, n, _ = options.shape
    _, left = _regress(columns, values)
    faults = []
    for count in (1, 3):
        spare = n - 1 - columns.shape[1] - count
        if spare < _SPARE_VALUES:
            continue
        wider = torch.cat([columns.expand(d, -1, -1), options[..., :count]], -1)
        least, axis = _regress(wider, values)[1].min(0)
        cost = 2 * FAULT_EVIDENCE + 2 * math.log(d) + (count - 1) * math.log(n)
        worth = spare * math.log(left / least) - cost
        if worth > 0:
            faults.append(_Fault(worth, int(axis), options[axis, :, :count], cost))
    return max(faults, key=lambda fault: fault.worth, default=None)


def _own_gain(gain: Tensor, fault: _Fault, weights: Tensor) -> Tensor:
    """From the `gain` that its input had, and the weights of its columns."""
    if len(weights) == 1:
        return gain + weights[0]
    given = gain * fault.columns[:, 0]
    effect = given + fault.columns @ weights
    factor, left = _regress(given[:, None], effect)
    is_unlike = left > _UNLIKE_SHARE * (len(effect) - 1) * effect.var()
    # If it is alike, the quadratic only made up for the rule's own error.
    return torch.zeros_like(gain) if is_unlike else gain * factor[0]


def _regress(columns: Tensor, values: Tensor) -> tuple[Tensor, Tensor]:
    """Least squares with a constant: the other coefficients, and the sum of squares left."""
    columns = columns - columns.mean(-2, keepdim=True)
    values = values - values.mean()
    size = columns.norm(dim=-2, keepdim=True).clamp_min(TINY)
    unit = columns / size
    gram = unit.mT @ unit + 1e-12 * torch.ones_like(size[..., 0, :]).diag_embed()
    coefficients = torch.linalg.solve(gram, unit.mT @ values[:, None])
    left = (values - (unit @ coefficients)[..., 0]).square().sum(-1)
    # Less than this is round-off, as the values are standardised.
    return coefficients[..., 0] / size[..., 0, :], left + 1e-16 * len(values)
