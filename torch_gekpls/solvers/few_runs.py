"""The restricted likelihood of n runs with full gradients, at O(d n⁴ + n⁶) in place of (n d)³.

The derivatives in input a have the covariance `D_a = λ_a K1 + noise` among themselves. All that
ties them to other inputs and to the values passes through n² numbers ξ: a run's gradient gets
`Σ_m ξ[run, m] λ x_m` (de Roos, Gessner and Hennig, 2021). A linear or square term of the trend
is seen by one input's derivatives, which estimate it; Woodbury's formula does the rest.
"""

from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from ..data.observations import Observations, Sites
from ..kernels.profiles import half_squared_distances
from ..kernels.trends import SQUARES, Trend
from .linalg import whiten, with_least_nugget
from .process import BASE_NUGGET, Process
from .trend_system import are_separated


class Reduced(NamedTuple):
    misfits: Tensor  # (B, T): the whitened residuals' sum of squares, for each set of targets
    half_log_determinant: Tensor  # (B,): of the covariance, and of the trend's information


def is_wide(n: int, d: int) -> bool:
    """Whether this form is the quicker."""
    return d >= 3 * n


def suits(sites: Sites, trend: Trend) -> bool:
    """Whether this form applies, and pays."""
    _, n, d = sites.points.shape
    if sites.slots != 1 + d or sites.step is not None or trend.top > SQUARES or not is_wide(n, d):
        return False
    _, slopes, idle = _own_terms(sites, trend)
    return are_separated(slopes.mT @ slopes + idle) and bool(sites.mask()[:, 0].any(-1).all())


def reduce(observations: Observations, process: Process, targets: Tensor) -> Reduced:
    """For `targets` (B, 1 + d, n, T), with the least nugget that works; differentiable."""
    nugget = torch.full_like(process.variance, BASE_NUGGET)
    return with_least_nugget(partial(_attempt, observations, process, targets), nugget)[0]


def _own_terms(sites: Sites, trend: Trend) -> tuple[Tensor, Tensor, Tensor]:
    """Each input's x and x² in the values and in its derivatives, (B, d, n, 2) each, and a
    diagonal (B, 1, 2, 2) of the terms that a trial lacks."""
    x, seen = sites.points.mT, sites.mask()[..., None]
    active = (trend.levels[:, None] > torch.arange(2, device=x.device))[:, None, None]
    values = torch.stack([x, x.square()], -1) * seen[:, :1] * active
    slopes = torch.stack([torch.ones_like(x), 2 * x], -1) * seen[:, 1:] * active
    return values, slopes, (~active[:, :, 0]).to(x.dtype).diag_embed()


def _attempt(
    observations: Observations, process: Process, y: Tensor, nugget: Tensor
) -> tuple[Reduced, Tensor]:
    """The result, and the trials in which round-off made the covariance indefinite."""
    sites, precision = observations.sites, process.precision
    (B, n, d), seen = sites.points.shape, sites.mask().to(y.dtype)
    x, identity = sites.points - sites.points.mean(1, keepdim=True), seen.new_ones(n).diag()
    k0, k1, k2 = process.profile.terms(half_squared_distances(x, x, precision), 3)
    k0 = process.plus_value_terms(k0, x, x)
    blocks = torch.cat([k0[:, None], k1[:, None] * precision[..., None, None]], 1)
    blocks = blocks * (seen[..., None] * seen[:, :, None])
    blocks = blocks + process.diagonal(observations, nugget).diag_embed()

    # Each input by itself: whiten its rows, and split them into its trend and the rest.
    own, failures = torch.linalg.cholesky_ex(blocks[:, 1:])
    in_values, in_slopes, idle = _own_terms(sites, process.trend)
    rows = whiten(own, seen[:, 1:].diag_embed())
    basis = rows @ in_slopes
    information, more = torch.linalg.cholesky_ex(basis.mT @ basis + idle)
    basis, in_values = (whiten(information, part.mT) for part in (basis, in_values))
    estimated = basis @ rows
    rest = rows - basis.mT @ estimated
    slopes, pulls = y[:, 1:], x.mT * precision[..., None]
    left, spread = rest @ slopes, in_values.mT @ estimated

    # ξ, indexed by (run, m): its prior covariances with the values and itself, and what it moves.
    steps = identity[None] - identity[:, None]  # [i, j, m] = [m = j] - [m = i]
    with_values = (k1[..., None] * steps * seen[:, :1, :, None]).mT.flatten(1, 2)
    prior = -torch.einsum("bij,ijm,ijl->bimjl", k2, steps, steps).reshape(B, n * n, n * n)
    squares = pulls[..., None] * pulls[:, :, None]
    gram = torch.einsum("baij,baml->bimjl", rest.mT @ rest, squares).reshape(B, n * n, n * n)
    moments = torch.einsum("bait,bam->bimt", rest.mT @ left, pulls).flatten(1, 2)
    leak = torch.einsum("bari,bam->brim", spread, pulls).flatten(2)

    # The values less the trend as the derivatives estimate it, given the rest of those.
    system = torch.baddbmm(seen.new_ones(n * n).diag(), gram, prior)
    coupling = with_values.mT - leak @ prior
    solved = torch.linalg.solve_ex(system, torch.cat([moments, gram @ coupling.mT], -1)).result
    fitted, explained = solved.split([y.shape[-1], n], -1)
    sign, log_determinant = torch.linalg.slogdet(system)
    of_slopes = left.square().sum((1, 2)) - (moments * (prior @ fitted)).sum(1)
    in_values = in_values.reshape(B, 2 * d, n)
    covariance = blocks[:, 0] + in_values.mT @ in_values - leak @ with_values
    covariance = covariance - coupling @ (leak.mT + explained)
    factor, last = torch.linalg.cholesky_ex((covariance + covariance.mT) / 2)
    residuals = y[:, 0] - (spread @ slopes).sum(1) - coupling @ fitted
    ones, residuals = (whiten(factor, part) for part in (seen[:, 0, :, None], residuals))
    weight = ones.square().sum(1, keepdim=True)
    residuals = residuals - ones * (ones.mT @ residuals / weight)

    logs = sum(
        part.diagonal(0, -2, -1).log().flatten(1).sum(1) for part in (own, information, factor)
    )
    failed = (failures + more).any(1) | (last > 0) | ~(sign > 0) | (of_slopes < 0).any(-1)
    misfits = of_slopes + residuals.square().sum(1)
    return Reduced(misfits, logs + (log_determinant + weight.log().flatten()) / 2), failed
