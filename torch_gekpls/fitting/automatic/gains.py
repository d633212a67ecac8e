"""Finds the inputs whose derivatives are wrong, by regressing the values on each input's integral.

Between neighbours `y' - y = Σ_k (g_k + g'_k)(x'_k - x_k) / 2` holds exactly for a quadratic.
Fitted over all neighbours, it splits the values into a part for each input, and each part should
enter with a coefficient of one. The result is only a candidate, which must win on held-out values.
"""

import math

import torch
from torch import Tensor

from ...data.folds import shuffled_runs
from ...data.neighbours import nearest
from ...data.observations import Observations
from ...data.runs import Runs
from ...data.scaling import Scaling
from ...support.tensors import TINY, one_trial
from ..constants import (
    FAULT_EVIDENCE,
    FAULT_SHARE,
    GROSS_GAIN,
    MOST_FAULTS,
    SEARCHED_GAIN,
    UNLIKE_SHARE,
    WEIGHED_VALUES,
)
from .transforms import Transform


def proposed_gains(runs: Runs, transform: Transform) -> Tensor:
    """Factors (B, 1, d) that would mend gross faults in the derivatives; zero to drop one."""
    observations = transform.observed(runs)[1]
    if observations.sites.slots == 1:
        return transform.gains
    sample = observations.take(shuffled_runs(observations, 0)[:, None, :WEIGHED_VALUES])
    widths = Scaling.of(runs).width[:, 0]
    found = [_corrections(one_trial(sample, trial), own) for trial, own in enumerate(widths)]
    return transform.gains * torch.stack(found)[:, None]


def input_integrals(points: Tensor, slopes: Tensor) -> Tensor:
    """Each input's part of the values, (n, d), up to a constant."""
    n, d = points.shape
    linked = points.new_zeros(n, n).scatter_(
        1, nearest(points[None], points[None], 2 * d + 3)[1][0], 1.0
    )
    linked = (linked + linked.T).fill_diagonal_(0)
    degree = linked.sum(1, keepdim=True)
    own = slopes * points
    rises = degree * own + points * (linked @ slopes) - slopes * (linked @ points) - linked @ own
    # The ridge ties down the constant of each connected part.
    return torch.linalg.solve((degree[:, 0] + 1e-8).diag() - linked, rises / 2)


def _corrections(observations: Observations, widths: Tensor) -> Tensor:
    """Most derivatives are right, or all are off by one factor, or by that over their ranges."""
    valued, known = observations.sites.mask()[0, 0], observations.sites.mask()[0, 1:].T
    points, values = observations.sites.points[0][valued], observations.targets[0, 0][valued]
    slopes = observations.targets[0, 1:].T.where(known, torch.nan)[valued]
    slopes = torch.where(slopes.isnan(), slopes.nanmean(0), slopes).nan_to_num(0.0)
    parts, ones = input_integrals(points, slopes), torch.ones_like(widths)
    gains, score = _single_inputs(values - parts.sum(1), parts[:, :0], parts, points)
    for faults, unit in enumerate((ones, 1 / widths), 1):
        rival, loss = _single_inputs(values, (parts @ unit)[:, None], parts * unit, points)
        if (loss := loss + 2 * FAULT_EVIDENCE * faults) < score:
            gains, score = rival * unit, loss
    mild = (_rounded(gains / gains[0]) == 1).all() and 1 / SEARCHED_GAIN < gains[0] < SEARCHED_GAIN
    return gains if gains.isfinite().all() and gains.any() and not mild else ones


def _rounded(gains: Tensor) -> Tensor:
    """With those near 1 or -1 set to that; what is left is the rule's error, or a job for δ."""
    near = (gains.abs() < GROSS_GAIN) & (gains.abs() > 1 / GROSS_GAIN)
    return torch.where(near, gains.sign(), gains)


def _single_inputs(
    values: Tensor, common: Tensor, parts: Tensor, x: Tensor
) -> tuple[Tensor, float]:
    """Beside a `common` gain, if any, inputs get their own or are dropped; and a score like BIC."""
    n, d = parts.shape
    # A dropped input's effect is a quadratic, beside whatever its derivatives put in the total.
    options = torch.stack([parts, x, x.square()], -1).transpose(0, 1)
    columns, owners, charge = common, [], 0.0
    coefficients, left = _regress(columns, values)
    for _ in range(min(d, MOST_FAULTS)):
        spare, rivals = n - 1 - columns.shape[1], []
        for count in (1, 3):
            if spare - count >= 3:
                wider = torch.cat([columns.expand(d, -1, -1), options[..., :count]], -1)
                lefts = _regress(wider, values)[1]
                cost = 2 * FAULT_EVIDENCE + 2 * math.log(d) + (count - 1) * math.log(n)
                worth = (spare - count) * math.log(left / lefts.min()) - cost
                if worth > 0 and lefts.min() < (1 - FAULT_SHARE) * left:
                    rivals.append((worth, int(lefts.argmin()), count, cost))
        if not rivals:
            break
        _, axis, count, cost = max(rivals)
        owners.append((axis, slice(columns.shape[1], columns.shape[1] + count)))
        columns, charge = torch.cat([columns, options[axis, :, :count]], 1), charge + cost
        coefficients, left = _regress(columns, values)
    gains = coefficients[0].repeat(d) if common.shape[1] else torch.ones_like(x[0])
    usual = gains.clone()
    for axis, own in owners:
        given = gains[axis] * parts[:, axis]
        effect = given + columns[:, own] @ coefficients[own]
        if own.stop - own.start == 1:
            gains[axis] += coefficients[own.start]
        elif _regress(given[:, None], effect)[1] > UNLIKE_SHARE * (n - 1) * effect.var():
            gains[axis] = 0.0
        else:  # the quadratic only made up for the rule's own error
            gains[axis] *= _regress(given[:, None], effect)[0][0]
    return _rounded(usual) * _rounded(gains / usual), n * math.log(left) + charge


def _regress(columns: Tensor, values: Tensor) -> tuple[Tensor, Tensor]:
    """Least squares with a constant: the other coefficients, and the sum of squares left."""
    columns, values = columns - columns.mean(-2, keepdim=True), values - values.mean()
    size = columns.norm(dim=-2, keepdim=True).clamp_min(TINY)
    unit = columns / size
    gram = unit.mT @ unit + 1e-12 * torch.ones_like(size[..., 0, :]).diag_embed()
    coefficients = torch.linalg.solve(gram, unit.mT @ values[:, None])
    left = (values - (unit @ coefficients)[..., 0]).square().sum(-1)
    # Less than this is round-off, as the values are standardised.
    return coefficients[..., 0] / size[..., 0, :], left + 1e-16 * len(values)
