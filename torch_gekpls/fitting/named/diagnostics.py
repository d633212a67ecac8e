"""Doubts about a finished fit."""

import torch
from torch import Tensor

from ...data.neighbours import spacing
from ...data.observations import Observations
from ...kernels.trends import CONSTANT
from ...solvers.protocols import Solver

# Misses at the training points, as a share of the data's spread, that a user would notice.
_NOTICEABLE_MISS = 1e-2
_PROBES = 64
# A surrogate is flat if at nine probes in ten it is this close to its constant.
_FLAT = 0.02


def nugget_warning(solver: Solver, observations: Observations) -> str | None:
    """Say so if the nugget, and not the stated noise, keeps the model off its data."""
    sites, process = observations.sites, solver.process
    weights = solver.mean.expansion.weights
    added = process.nugget_pattern(sites) * solver.nugget[:, None, None]
    misses = (added * weights * (added > process.row_noise(observations))).abs()
    if sites.slots > 1:
        misses[:, 1:] /= observations.targets[:, 1:].abs().amax((1, 2), keepdim=True).clamp_min(1.0)
    worst, trial = misses.amax((1, 2)).max(0)
    if worst <= _NOTICEABLE_MISS:
        return None
    return (
        f"a nugget of {solver.nugget[trial]:.1e} was needed, and the model misses its training "
        "data "
        f"by up to {worst:.2g} of their spread{_which(trial, len(misses))}. Close runs "
        "disagree, or the "
        "data is noisy: try noise='learn', gradient_noise='learn' or kernel='matern52'"
    )


def collapse_warning(solver: Solver, observations: Observations) -> str | None:
    """Say so if the surrogate is a constant nearly everywhere, although the data is not."""
    points = observations.sites.points
    B, _, d = points.shape
    lower, upper = points.amin(1, keepdim=True), points.amax(1, keepdim=True)
    counter = torch.arange(_PROBES * d, dtype=points.dtype, device=points.device)
    shares = (counter.square() * 0.7548776662466927).frac().view(_PROBES, d)
    probes = torch.lerp(lower, upper, shares)
    departure = solver.mean.departure(probes).abs().topk(_PROBES // 10).values[:, -1]
    varied = observations.targets[:, 0].abs().amax(-1) > 0.5
    flat = (departure < _FLAT) | _uncorrelated(solver, points)
    collapsed = varied & flat & (solver.process.trend.levels == CONSTANT)
    if not collapsed.any():
        return None
    return (
        "the fit collapsed to a constant away from the training "
        f"points{_which(collapsed.nonzero()[0, 0], B)}: "
        "it found no correlation between runs. They are too few for this function, or mostly noise"
    )


def _uncorrelated(solver: Solver, points: Tensor) -> Tensor:
    """Whether even nearest neighbours are uncorrelated, so that the fit is a spike at each run."""
    if points.shape[1] < 3:
        return torch.zeros_like(solver.nugget, dtype=torch.bool)
    gaps = spacing(points, _PROBES, solver.process.precision)
    alone = solver.process.profile.terms(gaps, 1)[0].mean(1) < _FLAT
    return alone & (alone.new_ones(1, 1) * solver.process.prior_variance() == 1)[:, 0]


def _which(trial: Tensor, count: int) -> str:
    return f" (fit {int(trial)} of the batch)" if count > 1 else ""
