"""The few choices that are not continuous: each is fitted, and the least held-out error wins."""

import math
from dataclasses import dataclass, replace
from functools import cache

import torch
from torch import Tensor

from ...data.observations import Observations, observe
from ...data.runs import Runs
from ...data.scaling import Scaling
from ...data.warping import Warp
from ...kernels.trends import LINEAR, QUADRATIC, Trend, supported_level, term_count
from ...state.fit import Fit
from ...support.tensors import known_mean, take_rows, where_trials
from ..constants import (
    CURVED_SHARE,
    EXACT_ROWS,
    EXACT_STEPS,
    LEAST_F,
    LEAST_RUNS,
    MARGIN,
    MARGIN_GROWTH,
    MOST_MARGIN,
    MOST_SCALED_INPUTS,
    NEGLIGIBLE_AXIS,
    OPTIMISM,
    ROWS_PER_TERM,
    RUNS_PER_AXIS,
    SMOOTH_ERROR,
    STANDARD_ERRORS,
    WARP_REACH,
    WARPED_ERROR,
)
from ..likelihood.blocks import Blocks, along, without_trend
from ..likelihood.posterior_mode import Mode, Named, chosen
from ..likelihood.search import ModelSpec, Search
from .gains import proposed_gains
from .transforms import Transform, TransformSearch


@dataclass(frozen=True)
class Candidate:
    fit: Fit
    transform: Transform
    optimism: Tensor  # (B,): the factor by which its search has flattered squared errors
    squares: Tensor  # (B, 1 or 2, r): of the held-out values and gradients, without that flattery


def best_candidate(runs: Runs, blank: Fit, spec: ModelSpec, seed: int) -> Candidate:
    """Of the runs as given, with gains mended, with transforms, or with a curved trend."""
    given = Transform.identity(runs, blank.input_transform.gains)
    blocks = Blocks.of(given.observed(runs)[1], seed)
    start = given.towards_logarithms(runs, blocks.is_projected)

    @cache
    def prepared(transform: Transform) -> tuple[Observations, tuple[Tensor, Tensor]]:
        return (observations := transform.observed(runs)[1]), plausible_trends(observations)

    def search(transform: Transform, curved: bool = False) -> Search:
        observations, levels = prepared(transform)
        return Search(observations, blocks, replace(spec, levels=levels[curved]))

    def fitted(transform: Transform, own: Search, start: Named | None) -> tuple[Candidate, Mode]:
        mode = own.mode(start)
        return _candidate(runs, blank, transform, own, mode), mode

    margin = min(
        MARGIN + MARGIN_GROWTH * math.log(runs.X.shape[1] / blocks.runs.shape[2]), MOST_MARGIN
    )

    def better(rival: Candidate, eligible: Tensor) -> Tensor:
        return eligible & is_better(rival.squares, best.squares, margin)

    best, mode = fitted(given, search(given), None)
    if runs.X.shape[1] < LEAST_RUNS:
        return best
    # Among many runs a wrong derivative shows as noise; among few it may pass for roughness.
    suspect = best.fit.learned.any(1) | (blocks.count == 1)
    mended = replace(given, gains=proposed_gains(runs, start)) if suspect.any() else given
    if (differs := suspect & (mended.gains != given.gains).any(-1)[:, 0]).any():
        rival, found = fitted(mended, search(mended), None)
        wins = better(rival, differs)
        best = where_trials(wins, rival, best)
        parameters = chosen(wins, found.parameters, mode.parameters)
        mode = replace(mode, parameters=parameters, loss=found.loss.where(wins, mode.loss))

    plain = best.transform
    start, gains = replace(start, gains=plain.gains), plain.gains[:, 0]
    start = replace(start, tilt=start.tilt * (start.powers != 1).any(-1)[:, 0])
    doubted = (gains.abs() != 1) & (gains != 0) & (gains != gains[:, :1]).any(1, keepdim=True)
    bent, moved, evident = TransformSearch(runs, start, search(start), doubted).likeliest(mode)
    simple, rich = prepared(plain)[1]
    for transform, curved, first, eligible in (
        # Values alone leave the posterior so flat that a search would end near its start.
        (bent, False, moved if mode.parameters["shapes"].shape[1] > 1 else None, evident),
        (plain, True, None, rich > simple),
    ):
        if (eligible := eligible & ((best.transform.count == 0) | ~_is_smooth(best))).any():
            rival = fitted(transform, search(transform, curved), first)[0]
            best = where_trials(better(rival, eligible), rival, best)
    return replace(best, fit=_polished(runs, best, spec, blocks))


def is_better(squares: Tensor, others: Tensor, margin: float = MARGIN) -> Tensor:
    """The one criterion: whether squared errors (B, kinds, r) are clearly less than others.

    It is the logarithm of their ratio, averaged over the kinds, with the delta method's error.
    """
    both = (squares + others).isfinite()
    ours, theirs = ((part + 1e-26).where(both, 0.0) for part in (squares, others))
    sums = ours.sum(-1, keepdim=True), theirs.sum(-1, keepdim=True)
    error = (ours / sums[0] - theirs / sums[1]).mean(1).norm(dim=1)
    return (sums[1] / sums[0]).log().mean((1, 2)) > margin + STANDARD_ERRORS * error


def _candidate(
    runs: Runs, blank: Fit, transform: Transform, search: Search, mode: Mode
) -> Candidate:
    parameters, at = search.pruned(mode.parameters)
    estimate, rotation = search.estimate(parameters)
    scaling, observations = transform.observed(runs)
    missed, rows = at.held_out_errors(), search.data.blocks.runs.flatten(1)
    errors = missed[..., 0]
    # A warp magnifies a poor fit's ringing, so it may go as far as the fit is good.
    values = replace(scaling, warp=None).values(runs.y)
    in_logarithm = (known_mean(errors.square(), 1).sqrt() * scaling.warp[:, 0]).abs()
    reach = 1 + WARP_REACH / in_logarithm.clamp_min(1e-6)
    warp = Warp.tilted(values.nan_to_num(0.0), transform.tilt, reach)
    predicted = warp.inverse(take_rows(observations.targets[:, 0], rows) - errors)[0]
    squares = (take_rows(values, rows) - predicted).square()[:, None]
    if runs.dy is not None and at.slopes:  # as a share of the gradient, which has the user's size
        given = (runs.dy * Scaling.of(runs).slope_unit()).square().nansum(-1)
        units = take_rows(given / observations.targets[:, 1:].square().sum(1), rows)
        of_slopes = missed[..., 1:].square().nansum(-1) * units.nan_to_num(0.0, 0.0)
        squares = torch.cat([squares, of_slopes[:, None]], 1)

    # The held-out runs helped to choose the parameters, and any curved trend.
    levels, (n, d) = search.spec.levels, runs.X.shape[1:]
    # A power that ends at the logarithm is no free parameter (P4 with a drift).
    spent = mode.spent_freedom + transform.count - (transform.powers == 0).sum((1, 2))
    optimism = (OPTIMISM * spent / search.data.blocks.total(at.freedom)).clamp_max(5).exp()
    terms = levels.new_tensor([0, 0, term_count(2, d), term_count(3, d)])[levels]
    left = (1 - terms / observations.sites.mask().sum((1, 2))).clamp_min(1 / n)
    skew = (in_logarithm / WARPED_ERROR).square().exp().clamp_max(search.spec.most_skew)
    squares = squares * (optimism * skew / left.square())[:, None, None]

    rotation = blank.scaling.rotation if rotation is None else rotation
    scaling = replace(scaling, warp=warp.parameters, rotation=rotation)
    fit = replace(blank, scaling=scaling, levels=levels, input_transform=transform.of_inputs())
    return Candidate(estimate.applied(fit), transform, optimism, squares)


def _is_smooth(candidate: Candidate) -> Tensor:
    return known_mean(candidate.squares[:, 0], 1) < SMOOTH_ERROR**2


def _polished(runs: Runs, best: Candidate, spec: ModelSpec, blocks: Blocks) -> Fit:
    """With a few steps on the exact likelihood, in the fit's own axes, where that is quick."""
    fit, smooth = best.fit, _is_smooth(best)
    observations = observe(fit.input_transform.runs(runs), fit.scaling)
    (_, n, d), sloped = observations.sites.points.shape, observations.sites.slots > 1
    precision, rotates, r = fit.process().precision, fit.scaling.rotates, d
    if (rotates & (fit.levels <= LINEAR)).all():  # the axes are in rising order
        r = int((precision > NEGLIGIBLE_AXIS * precision[:, -1:]).sum(1).max())
    eligible = smooth & ((rotates & (n >= RUNS_PER_AXIS * r)) | (~rotates & (blocks.count > 1)))
    if n * (1 + r * sloped) > EXACT_ROWS or r * sloped > MOST_SCALED_INPUTS or not eligible.any():
        return fit
    if r < d:  # the function is linear along the others
        sites, targets = observations.sites, observations.targets.clone()
        slopes = known_mean(targets.where(sites.mask(), torch.nan)[:, 1:-r], 2)
        targets[:, 0] -= (sites.points[..., :-r] * slopes[:, None]).sum(-1) * sites.mask()[:, 0]
        observations = replace(observations, targets=targets)
        observations = along(observations, torch.ones_like(precision).diag_embed()[..., -r:])
    everyone = Blocks(torch.arange(n, device=precision.device).expand(len(precision), 1, -1))
    spec = replace(spec, levels=fit.levels)
    search = Search(observations, everyone, spec, precision[:, -r:])
    mode = search.mode(search.resumed(fit), EXACT_STEPS)
    found = search.estimate(search.pruned(mode.parameters)[0])[0]
    theta = torch.cat([fit.parameters.theta[:, : d - r], found.parameters.theta], 1)
    found = replace(found, parameters=replace(found.parameters, theta=theta))
    return where_trials(eligible, found.applied(fit), fit)


def plausible_trends(observations: Observations) -> tuple[Tensor, Tensor]:
    """Each trial's plain trend (constant or linear) and its richest, by least squares; (B,)."""
    sites = observations.sites
    d, rows, supported = sites.points.shape[-1], sites.mask().sum((1, 2)), supported_level(sites)
    best, terms = torch.zeros_like(supported), torch.ones_like(supported)
    plain, by_slot = best, observations.targets.square().sum(-1) + 1e-24
    for level in range(LINEAR, int(supported.max()) + 1):
        count = term_count(level, d)
        residuals = without_trend(observations, Trend.at(torch.full_like(best, level)))
        left = residuals.targets.square().sum(-1) + 1e-24
        gain = by_slot.sum(-1) / left.sum(-1) - 1
        better = (gain * (rows - count) > LEAST_F * (count - terms)) & (level <= supported)
        exact = (gain > 1e6) & (rows > count + 1)
        better &= ((ROWS_PER_TERM * count <= rows) & (level < QUADRATIC)) | exact
        if level > LINEAR:
            varies = by_slot > 1e-20
            typical = ((left / by_slot).log() * varies).sum(-1) / varies.sum(-1).clamp_min(1)
            better &= typical.exp() < 1 - CURVED_SHARE
        best, terms = torch.where(better, level, best), torch.where(better, count, terms)
        by_slot = torch.where(better[:, None], left, by_slot)
        plain = best if level == LINEAR else plain
    return plain, best
