"""Lets an input without derivatives act as a shift of the others.

A rotation cannot mix it with them, since the new axes would lack their derivatives too. A shear
can: with `u = x + s z` in place of x, and z as before, the derivatives in u are those in x.
Where f depends on u, its gradient is about `H (x + s z)`, so a regression of that finds s.
"""

import torch
from torch import Tensor

from ...data.observations import Observations
from ...support.tensors import TINY
from .blocks import inputs_with_gaps
from .shapes import turned_deviations

_RUNS_PER_DIRECTION = 4  # so that the regression keeps most of its freedom
_MOST_DIRECTIONS = 12  # on the wing, six do as well and three do not
_PRIOR_VARIANCE = 4.0  # times 1/d, which is one input's usual share of a direction


def direction_count(n: int, d: int, gaps: int) -> int:
    """Along how many directions the inputs with gaps may shift the others."""
    return min(d - gaps, (n - gaps) // _RUNS_PER_DIRECTION, _MOST_DIRECTIONS) if gaps else 0


def likeliest_shear(observations: Observations) -> tuple[Tensor, int]:
    """The matrix (B, d, d) that multiplies the points, and how many numbers were fitted for it.

    All the trials must have their gaps in the same inputs.
    """
    _, n, d = observations.sites.points.shape
    has_gaps = inputs_with_gaps(observations)
    gaps = has_gaps[0].nonzero()[:, 0]
    shear = torch.ones_like(observations.sites.points[:, 0]).diag_embed()
    count = direction_count(n, d, len(gaps))
    if count < 1:
        return shear, 0

    deviations = turned_deviations(observations, ~has_gaps)  # (B, n, d)
    leading = torch.linalg.svd(deviations, full_matrices=False).Vh[:, :count]  # (B, k, d)
    directions = leading * ~has_gaps[:, None]
    has_gradient = observations.sites.mask()[:, 1:].any(1)[..., None].to(shear.dtype)
    known = has_gradient.sum(1, keepdim=True).clamp_min(1)
    points = observations.sites.points
    points = (points - (points * has_gradient).sum(1, keepdim=True) / known) * has_gradient

    regressors = torch.cat([points @ directions.mT, points[..., gaps]], -1)  # (B, n, k + g)
    slopes = deviations @ directions.mT  # (B, n, k)
    shifts = _shifts(regressors, slopes, known, _PRIOR_VARIANCE / d)  # (B, g, k)
    shear[:, gaps] += shifts @ directions
    return shear, count * len(gaps)


def _shifts(regressors: Tensor, slopes: Tensor, runs: Tensor, prior_variance: float) -> Tensor:
    """The posterior mean of s in `slopes ≈ (x + z s) H`, where the regressors are `[x, z]`."""
    k = slopes.shape[-1]
    inverse_gram = torch.linalg.pinv(regressors.mT @ regressors, rtol=1e-10, hermitian=True)
    coefficients = inverse_gram @ regressors.mT @ slopes  # (B, k + g, k)
    hessian, effects = coefficients[:, :k], coefficients[:, k:]  # H and s H

    freedom = (runs - regressors.shape[-1] - 1).clamp_min(1)
    scatter = (slopes - regressors @ coefficients).square().sum(1, keepdim=True) / freedom
    scatter = scatter + 1e-6 * slopes.square().mean((1, 2), keepdim=True)  # never quite exact
    variances = inverse_gram.diagonal(0, 1, 2)[:, k:, None] * scatter + TINY**0.5  # of the effects

    weighted = hessian[:, None] / variances[:, :, None]  # (B, g, k, k)
    prior = torch.ones_like(effects).diag_embed() / prior_variance
    precision = weighted @ hessian[:, None].mT + prior
    shifts = torch.linalg.solve_ex(precision, weighted @ effects[..., None]).result
    return shifts[..., 0].nan_to_num(0.0, 0.0, 0.0)
