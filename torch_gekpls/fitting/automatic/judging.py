"""Fits a candidate to the blocks, and scores it."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace

from ...data.known_noise import value_weights
from ...data.observations import Observations, observe
from ...kernels.trends import LINEAR, term_count
from ...state.extrapolation import with_reach
from ...state.fit import Fit
from ...support.tensors import take_rows
from ..likelihood.estimate import estimate_at
from ..likelihood.posterior_mode import Mode, Named
from ..likelihood.priors import RANGES
from ..likelihood.pruning import pruned
from ..likelihood.search import Search
from ..likelihood.shear import likeliest_shear
from .charges import CHANGE, for_tuning
from .contest import Contest
from .forecast import forecast_from_blocks, forecast_from_sample
from .score import Score
from .transforms.transform import Transform
from .trends import plausible_trends

_SMOOTH_ERROR = 0.1  # of the values' spread; with more, the function is not resolved


@dataclass(frozen=True)
class Candidate:
    fit: Fit
    transform: Transform
    score: Score
    tuned_share: float  # of the observations, that its search has spent on the settings
    is_smooth: bool = False  # whether a block by itself resolves the function
    mode: Mode | None = field(default=None, repr=False)  # of its search, where others may start


def best(candidates: Iterable[Candidate]) -> Candidate:
    return min(candidates, key=lambda candidate: candidate.score.total)


def searched(
    contest: Contest,
    name: str,
    transform: Transform,
    most_level: int = LINEAR,
    start: Named | None = None,
    shears: bool = False,
) -> Candidate:
    """With the richest trend that is plausible, up to that level."""
    scaling, observations = transform.observed(contest.runs)
    shear, spent_on_shear = likeliest_shear(observations) if shears else (None, 0)
    if shear is not None:
        runs = transform.of_inputs().runs(contest.runs)
        observations = observe(runs, replace(scaling, rotation=shear))
    trends = plausible_trends(observations)
    levels = trends.richest if most_level > LINEAR else trends.plain.clamp_max(most_level)
    search = Search.afresh(observations, contest.blocks, replace(contest.spec, levels=levels))
    mode = search.mode(start)
    parameters, at = pruned(search, mode.parameters)

    rows = contest.blocks.runs.flatten(1)
    errors, variances = at.held_out()  # of those rows, in warped units
    targets = take_rows(observations.targets[:, 0], rows)
    scaling = with_reach(scaling, contest.runs.y, targets, errors)
    scaling = replace(scaling, rotation=contest.blank.scaling.rotation)
    fit = replace(contest.blank, scaling=scaling, input_transform=transform.of_inputs())
    fit = estimate_at(search, parameters).applied(replace(fit, levels=levels))
    if shear is not None:
        assert fit.scaling.rotation is not None
        fit = replace(fit, scaling=replace(fit.scaling, rotation=shear @ fit.scaling.rotation))

    spent = max(float(mode.spent_freedom), _spent_on_scales(contest))
    spent += transform.free_count + spent_on_shear
    share = spent / float(contest.blocks.total(at.freedom))
    is_changed = transform.differs_from(contest.as_given()) or levels > LINEAR
    charges = for_tuning(share) | (CHANGE if is_changed or _spent_on_scales(contest) else {})
    weights = take_rows(value_weights(contest.runs, scaling.spread), rows)
    forecast = forecast_from_blocks(fit, targets, errors, variances, weights)
    in_blocks = Score.of(name, forecast, charges | _for_curved_trend(int(levels), observations))
    score = in_blocks if contest.sample is None else on_sample(contest, name, fit, charges)
    return Candidate(fit, transform, score, share, in_blocks.error < _SMOOTH_ERROR, mode)


def on_sample(contest: Contest, name: str, fit: Fit, charges: Mapping[str, float]) -> Score:
    assert contest.sample is not None and contest.probes is not None
    return Score.of(name, forecast_from_sample(fit, contest.sample, contest.probes), charges)


def _spent_on_scales(contest: Contest) -> int:
    """Free scales pick a few of the inputs, which spends as much as to fit all."""
    are_free = contest.spec.scales_spread > RANGES["scales"].spread
    return (contest.runs.X.shape[-1] + 2) * are_free


def _for_curved_trend(level: int, observations: Observations) -> dict[str, float]:
    """It is fitted before the blocks are, so it has seen the runs that they hold out."""
    if level <= LINEAR:
        return {}
    n, d = observations.sites.points.shape[1:]
    share = term_count(level, d) / int(observations.sites.mask().sum())
    return {"trend": -math.log(max(1 - share, 1 / n))}
