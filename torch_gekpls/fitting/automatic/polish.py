"""Blocks hide how smooth a function is, so a smooth fit gets a few exact steps."""

from dataclasses import replace

import torch

from ...data.observations import Observations, observe
from ...kernels.trends import LINEAR
from ...state.fit import Fit
from ...support.tensors import known_mean
from ..likelihood.blocks import Blocks, along
from ..likelihood.estimate import best_estimate
from ..likelihood.priors import RUNS_PER_AXIS
from ..likelihood.search import FEW_STEPS, MOST_SCALED_INPUTS, Search
from .contest import QUICK_ROWS, Contest
from .judging import Candidate, on_sample

_NEGLIGIBLE_AXIS = 1e-7  # the share of the largest precision that only round-off has (ridge)


def polished(contest: Contest, best: Candidate) -> Candidate:
    axes = _axes_that_matter(best.fit)
    is_worth_it = best.is_smooth and _has_more_to_learn(contest, best.fit, axes)
    if not is_worth_it or not _is_quick(contest, axes):
        return best
    fit = stepped(contest, best.fit, axes, FEW_STEPS)
    if contest.sample is None:
        return replace(best, fit=fit)
    score = on_sample(contest, best.score.name, fit, best.score.charges)
    return replace(best, fit=fit, score=score)


def _axes_that_matter(fit: Fit) -> int:
    """How many. Along the other rotated axes, which come first, the function is linear."""
    precision = fit.process().precision[0]
    if not fit.scaling.rotates or fit.levels > LINEAR:
        return len(precision)
    matters = precision > _NEGLIGIBLE_AXIS * precision.max()
    return int((matters.cumsum(0) > 0).sum())


def _has_more_to_learn(contest: Contest, fit: Fit, axes: int) -> bool:
    """Rotated axes get their own length scales. Otherwise a single block was exact already."""
    if fit.scaling.rotates:
        return contest.runs.X.shape[1] >= RUNS_PER_AXIS * axes
    return contest.blocks.count > 1


def _is_quick(contest: Contest, axes: int) -> bool:
    slopes = axes * (contest.slots > 1)
    return contest.runs.X.shape[1] * (1 + slopes) <= QUICK_ROWS and slopes <= MOST_SCALED_INPUTS


def stepped(contest: Contest, fit: Fit, axes: int, steps: int) -> Fit:
    """On the exact likelihood, in the fit's last `axes`."""
    observations = observe(fit.input_transform.runs(contest.runs), fit.scaling)
    B, n, d = observations.sites.points.shape
    if axes < d:
        observations = _in_last_axes(observations, axes)
    everyone = Blocks(torch.arange(n, device=fit.levels.device).expand(B, 1, -1))
    spec = replace(contest.spec, levels=fit.levels)
    search = Search.in_shape(observations, everyone, spec, fit.process().precision[:, -axes:])
    found = best_estimate(search, search.resumed(fit), steps)
    theta = torch.cat([fit.parameters.theta[:, : d - axes], found.parameters.theta], 1)
    return replace(found, parameters=replace(found.parameters, theta=theta)).applied(fit)


def _in_last_axes(observations: Observations, axes: int) -> Observations:
    """With the constant slope along the others taken off the values."""
    seen, points = observations.sites.mask(), observations.sites.points
    targets = observations.targets.clone()
    slopes = known_mean(targets.where(seen, torch.nan)[:, 1:-axes], 2)
    targets[:, 0] -= (points[..., :-axes] * slopes[:, None]).sum(-1) * seen[:, 0]
    last = torch.ones_like(points[:, 0]).diag_embed()[..., -axes:]
    return along(replace(observations, targets=targets), last)
