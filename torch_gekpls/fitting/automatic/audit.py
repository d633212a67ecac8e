"""Finds the inputs whose derivatives are wrong, by regressing the values on each input's integral.

Between neighbours `y' - y = Σ_k (g_k + g'_k)(x'_k - x_k) / 2` holds exactly for a quadratic.
Fitted over all neighbours, it splits the values into a part for each input, and each part should
enter with a coefficient of one. All here is of a single trial, without the leading axis.
"""

import math

import torch
from torch import Tensor

from ...data.observations import Observations
from ...support.tensors import TINY

# An explanation must take this share of what is left: many small ones are a discrepancy's job.
_LEAST_SHARE = 0.3
# Twice the gain in log-likelihood that one more coefficient must bring, beyond its choice among d.
_EVIDENCE = 12.0
# A gain for every input is believed only if it leaves this share of the residual.
_LEFT_BY_FREE_GAINS = 0.1
# An input's derivatives are dropped if no gain on them leaves less than this share of its effect.
_UNLIKE = 0.1
# The trapezoid rule itself misjudges a gain by up to this factor, where the runs resolve at all.
_GROSS = 1.3
_MOST_WRONG_INPUTS = 8


def input_integrals(points: Tensor, slopes: Tensor) -> Tensor:
    """Each input's part of the values, (n, d), up to a constant."""
    n, d = points.shape
    near = torch.cdist(points, points).topk(min(n, 2 * d + 3), largest=False).indices
    linked = points.new_zeros(n, n).scatter_(1, near, 1.0)
    linked = (linked + linked.T).fill_diagonal_(0)
    degree = linked.sum(1, keepdim=True)
    own = slopes * points
    rises = degree * own + points * (linked @ slopes) - slopes * (linked @ points) - linked @ own
    # The ridge ties down the constant of each connected part.
    return torch.linalg.solve((degree[:, 0] + 1e-8).diag() - linked, rises / 2)


def corrections(warped: Observations, mean: Tensor | None, widths: Tensor | None) -> Tensor | None:
    """Factors (d,) on the derivatives that would reconcile them with the values; zero to drop one.

    `mean` is the values as the gradients give them, if a better rule than the trapezoid's has it.
    With `widths`, gradients taken with respect to normalised inputs are considered too.
    """
    valued, known = warped.sites.mask()[0, 0], warped.sites.mask()[0, 1:].T
    points, values = warped.sites.points[0][valued], warped.targets[0, 0][valued]
    slopes = warped.targets[0, 1:].T.where(known, torch.nan)[valued]
    slopes = torch.where(slopes.isnan(), slopes.nanmean(0), slopes).nan_to_num(0.0)
    parts, (n, d) = input_integrals(points, slopes), points.shape
    whole = parts.sum(1) if mean is None else mean[valued]
    # Most derivatives are right, or all are off by one factor, or by that over their ranges.
    gains, score = _single_inputs(values - whole, parts[:, :0], parts, points)
    for unit in [None] + ([] if widths is None else [1 / widths]):
        total, own = (whole, parts) if unit is None else (parts @ unit, parts * unit)
        rival, loss = _single_inputs(values, total[:, None], own, points)
        loss += _EVIDENCE * (1 if unit is None else 2)
        if loss < score:
            gains, score = rival if unit is None else rounded(rival) * unit, loss
    if n > 2 * d + 2:
        coefficients, left = _regress(parts, values - (whole - parts.sum(1)))
        if n * math.log(left / _LEFT_BY_FREE_GAINS) + d * math.log(n) < score:
            gains = coefficients
    return gains if gains.isfinite().all() and gains.any() else None


def rounded(gains: Tensor) -> Tensor:
    """With those near 1 or -1 set to that; what is left is the rule's error, or a job for δ."""
    near = (gains.abs() < _GROSS) & (gains.abs() > 1 / _GROSS)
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
    for _ in range(min(d, _MOST_WRONG_INPUTS)):
        spare, rivals = n - 1 - columns.shape[1], []
        for count in (1, 3):
            if spare - count >= 3:
                wider = torch.cat([columns.expand(d, -1, -1), options[..., :count]], -1)
                lefts = _regress(wider, values)[1]
                cost = _EVIDENCE + 2 * math.log(d) + (count - 1) * math.log(n)
                worth = (spare - count) * math.log(left / lefts.min()) - cost
                if worth > 0 and lefts.min() < (1 - _LEAST_SHARE) * left:
                    rivals.append((worth, int(lefts.argmin()), count, cost))
        if not rivals:
            break
        _, axis, count, cost = max(rivals)
        owners.append((axis, slice(columns.shape[1], columns.shape[1] + count)))
        columns, charge = torch.cat([columns, options[axis, :, :count]], 1), charge + cost
        coefficients, left = _regress(columns, values)
    gains = coefficients[0].repeat(d) if common.shape[1] else torch.ones_like(x[0])
    for axis, own in owners:
        given = gains[axis] * parts[:, axis]
        effect = given + columns[:, own] @ coefficients[own]
        if own.stop - own.start == 1:
            gains[axis] += coefficients[own.start]
        elif _regress(given[:, None], effect)[1] > _UNLIKE * (n - 1) * effect.var():
            gains[axis] = 0.0
        else:  # the quadratic only made up for the rule's own error
            gains[axis] *= _regress(given[:, None], effect)[0][0]
    return gains, n * math.log(left) + charge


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
