"""Fits a candidate to the blocks, and gives it the error by which it is judged."""

from __future__ import annotations

from dataclasses import dataclass, replace

from torch import Tensor

from ...data.observations import Observations, observe
from ...data.warping import Warp
from ...kernels.trends import LINEAR, QUADRATIC, SQUARES, term_count
from ...state.fit import Fit
from ...support.tensors import known_mean, take_rows
from ..likelihood.block_likelihood import BlockLikelihood
from ..likelihood.estimate import estimate_at
from ..likelihood.posterior_mode import Named
from ..likelihood.priors import RANGES
from ..likelihood.pruning import pruned
from ..likelihood.search import Search
from ..likelihood.shear import likeliest_shear
from .contest import Contest
from .expected_error import expected_error, forecast_from_blocks, forecast_from_sample
from .transforms.transform import Transform
from .trends import plausible_trends

# A squared error's logarithm falls by this times the share of the freedom that a search spends.
_OPTIMISM = 4.0
_SMOOTH_ERROR = 0.1  # of the values' spread; with more, the function is not resolved
_WARP_REACH = 0.1  # over the held-out error in the logarithm: how far a warp may extrapolate


@dataclass(frozen=True)
class Candidate:
    fit: Fit
    transform: Transform
    optimism: Tensor  # (B,): the factor by which its search has flattered squared errors
    expected_error: Tensor  # (B,), over the values' spread
    credit: float  # by which a far likelier transform may exceed that and still win
    is_smooth: Tensor  # (B,): whether a block by itself resolves the function


@dataclass(frozen=True)
class Searched:
    """A candidate, with what the search for its rivals starts from."""

    candidate: Candidate
    parameters: Named  # at the mode of its search
    loss: Tensor  # (B,), there


def searched(
    contest: Contest,
    transform: Transform,
    most_level: int = LINEAR,
    start: Named | None = None,
    shears: bool = False,
) -> Searched:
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
    errors, variances = at.held_out()  # (B, r), in warped units

    values = replace(scaling, warp=None).values(contest.runs.y).nan_to_num(0.0)
    warp = Warp.tilted(values, transform.tilt, warp_reach(scaling.warp, errors))
    scaling = replace(scaling, warp=warp.parameters, rotation=contest.blank.scaling.rotation)
    fit = replace(contest.blank, scaling=scaling, input_transform=transform.of_inputs())
    fit = estimate_at(search, parameters).applied(replace(fit, levels=levels))
    if shear is not None:
        assert fit.scaling.rotation is not None
        fit = replace(fit, scaling=replace(fit.scaling, rotation=shear @ fit.scaling.rotation))

    targets = take_rows(observations.targets[:, 0], contest.blocks.runs.flatten(1))
    in_blocks = forecast_from_blocks(fit, targets, errors, variances)
    spent = mode.spent_freedom.clamp_min(_spent_on_scales(contest)) + _spent_on(transform)
    optimism = optimism_of(spent + spent_on_shear, at)
    in_blocks_optimism = optimism / _left_by_trend(levels, observations) ** 2
    is_smooth = known_mean(in_blocks.errors.square(), 1) * in_blocks_optimism < _SMOOTH_ERROR**2
    if contest.sample is None:
        error = expected_error(in_blocks, in_blocks_optimism)
    else:
        error = expected_on_sample(contest, fit, optimism)
    candidate = Candidate(fit, transform, optimism, error, 1.0, is_smooth)
    return Searched(candidate, mode.parameters, mode.loss)


def expected_on_sample(contest: Contest, fit: Fit, optimism: Tensor) -> Tensor:
    assert contest.sample is not None and contest.probes is not None
    return expected_error(forecast_from_sample(fit, contest.sample, contest.probes), optimism)


def warp_reach(warp: Tensor, errors: Tensor) -> Tensor:
    """A warp magnifies a poor fit's ringing, so it may go only as far as the fit is good."""
    relative_error = (known_mean(errors.square(), 1).sqrt() * warp[:, 0]).abs()
    return 1 + _WARP_REACH / relative_error.clamp_min(1e-6)


def optimism_of(spent: Tensor, at: BlockLikelihood) -> Tensor:
    """The held-out runs helped to choose the parameters, which `spent` this much freedom."""
    freedom = at.data.blocks.total(at.freedom)
    return (_OPTIMISM * spent / freedom).clamp_max(5).exp()


def _spent_on_scales(contest: Contest) -> int:
    """Free scales pick a few of the inputs, which spends as much as to fit all (wing)."""
    are_free = contest.spec.scales_spread > RANGES["scales"].spread
    return (contest.runs.X.shape[-1] + 2) * are_free


def _spent_on(transform: Transform) -> Tensor:
    """A power that ends at the logarithm is no free parameter (P4 with a drift)."""
    return transform.count - (transform.powers == 0).sum((1, 2))


def _left_by_trend(levels: Tensor, observations: Observations) -> Tensor:
    """The share of the rows that a curved trend leaves, since it has seen the held-out ones too."""
    n, d = observations.sites.points.shape[1:]
    terms = levels.new_tensor([0, 0, term_count(SQUARES, d), term_count(QUADRATIC, d)])[levels]
    rows = observations.sites.mask().sum((1, 2))
    return (1 - terms / rows).clamp_min(1 / n)
