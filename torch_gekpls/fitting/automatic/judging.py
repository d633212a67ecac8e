"""Fits a candidate to the blocks, and judges it by the errors of runs held out from them."""

from __future__ import annotations

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ...data.observations import Observations
from ...data.runs import Runs
from ...data.scaling import Scaling
from ...data.warping import Warp
from ...kernels.trends import QUADRATIC, SQUARES, term_count
from ...state.fit import Fit
from ...support.tensors import known_mean, take_rows
from ..likelihood.block_likelihood import BlockLikelihood
from ..likelihood.blocks import Blocks
from ..likelihood.estimate import estimate_at
from ..likelihood.posterior_mode import Named
from ..likelihood.pruning import pruned
from ..likelihood.search import ModelSpec, Search
from .transforms.transform import Transform
from .trends import plausible_trends

MARGIN = 0.1  # by which the logarithm of the held-out squared error must fall: 5% of the error
STANDARD_ERRORS = 1.5  # and by this many of its own, so that chance seldom decides
_OPTIMISM = 4.0  # that logarithm falls by this times the share of the freedom that a search spends
_SMOOTH_ERROR = 0.1  # of the values' spread; with more, the function is not resolved
_WARP_REACH = 0.1  # over the held-out error in the logarithm: how far a warp may extrapolate
_SKEWED_ERROR, _MOST_SKEW = 0.2, 2.0  # chosen on Bayesian optimisation of Rosenbrock-20


@dataclass(frozen=True)
class Contest:
    """What all the candidates share."""

    runs: Runs
    blank: Fit
    spec: ModelSpec
    blocks: Blocks
    is_refit: bool

    @staticmethod
    def of(runs: Runs, blank: Fit, spec: ModelSpec, seed: int, is_refit: bool) -> Contest:
        _, observations = Transform.identity(runs, blank.input_transform.gains).observed(runs)
        return Contest(runs, blank, spec, Blocks.of(observations, seed), is_refit)

    def as_given(self) -> Transform:
        return Transform.identity(self.runs, self.blank.input_transform.gains)

    def search(self, transform: Transform) -> Search:
        """With a plain trend."""
        _, observations = transform.observed(self.runs)
        spec = replace(self.spec, levels=plausible_trends(observations).plain)
        return Search.afresh(observations, self.blocks, spec)


@dataclass(frozen=True)
class Candidate:
    fit: Fit
    transform: Transform
    parameters: Named  # at the mode of its search
    loss: Tensor  # (B,), there
    may_curve: Tensor  # (B,): whether least squares finds a curved trend under its transform
    optimism: Tensor  # (B,): the factor by which its search has flattered squared errors
    squares: Tensor  # (B, 1 or 2, r): of the held-out values and gradients, without that flattery


def fitted_candidate(
    contest: Contest, transform: Transform, curved: bool = False, start: Named | None = None
) -> Candidate:
    runs = contest.runs
    scaling, observations = transform.observed(runs)
    trends = plausible_trends(observations)
    levels = trends.richest if curved else trends.plain
    search = Search.afresh(observations, contest.blocks, replace(contest.spec, levels=levels))
    mode = search.mode(start)
    parameters, at = pruned(search, mode.parameters)

    missed = at.held_out_errors()  # (B, r, slots), in warped units
    rows = contest.blocks.runs.flatten(1)  # (B, r)
    values = replace(scaling, warp=None).values(runs.y)
    relative_error = (known_mean(missed[..., 0].square(), 1).sqrt() * scaling.warp[:, 0]).abs()
    warp = Warp.tilted(values.nan_to_num(0.0), transform.tilt, _warp_reach(relative_error))
    predicted, _ = warp.inverse(take_rows(observations.targets[:, 0], rows) - missed[..., 0])
    squares = (take_rows(values, rows) - predicted).square()[:, None]
    if at.slopes:
        squares = _with_slope_errors(squares, missed, rows, runs, observations)

    optimism = optimism_of(mode.spent_freedom + _spent_on(transform), at)
    handicap = optimism * _skew(relative_error, contest) / _left_by_trend(levels, observations) ** 2

    scaling = replace(scaling, warp=warp.parameters, rotation=contest.blank.scaling.rotation)
    fit = replace(contest.blank, scaling=scaling, input_transform=transform.of_inputs())
    return Candidate(
        fit=estimate_at(search, parameters).applied(replace(fit, levels=levels)),
        transform=transform,
        parameters=mode.parameters,
        loss=mode.loss,
        may_curve=trends.richest > trends.plain,
        optimism=optimism,
        squares=squares * handicap[:, None, None],
    )


def _warp_reach(relative_error: Tensor) -> Tensor:
    """A warp magnifies a poor fit's ringing, so it may go only as far as the fit is good."""
    return 1 + _WARP_REACH / relative_error.clamp_min(1e-6)


def _with_slope_errors(
    squares: Tensor, missed: Tensor, rows: Tensor, runs: Runs, observations: Observations
) -> Tensor:
    """Gradients are most of the data. Each error is taken as a share of the user's gradient."""
    assert runs.dy is not None
    given = (runs.dy * Scaling.of(runs).slope_unit()).square().nansum(-1)
    transformed = observations.targets[:, 1:].square().sum(1)
    units = take_rows(given / transformed, rows).nan_to_num(0.0, 0.0)
    of_slopes = missed[..., 1:].square().nansum(-1) * units
    return torch.cat([squares, of_slopes[:, None]], 1)


def optimism_of(spent: Tensor, at: BlockLikelihood) -> Tensor:
    """The held-out runs helped to choose the parameters, which `spent` this much freedom."""
    freedom = at.data.blocks.total(at.freedom)
    return (_OPTIMISM * spent / freedom).clamp_max(5).exp()


def _spent_on(transform: Transform) -> Tensor:
    """A power that ends at the logarithm is no free parameter (P4 with a drift)."""
    return transform.count - (transform.powers == 0).sum((1, 2))


def _left_by_trend(levels: Tensor, observations: Observations) -> Tensor:
    """The share of the rows that a curved trend leaves, since it has seen the held-out ones too."""
    n, d = observations.sites.points.shape[1:]
    terms = levels.new_tensor([0, 0, term_count(SQUARES, d), term_count(QUADRATIC, d)])[levels]
    rows = observations.sites.mask().sum((1, 2))
    return (1 - terms / rows).clamp_min(1 / n)


def _skew(relative_error: Tensor, contest: Contest) -> Tensor:
    """A handicap on a poorly fitting warp, as runs are added.

    Its posterior is far from the normal one that an acquisition function sees, which then seeks
    out the worst values.
    """
    most = _MOST_SKEW if contest.is_refit else 1.0
    return (relative_error / _SKEWED_ERROR).square().exp().clamp_max(most)


def is_smooth(candidate: Candidate) -> Tensor:
    return known_mean(candidate.squares[:, 0], 1) < _SMOOTH_ERROR**2


def is_better(squares: Tensor, others: Tensor, margin: float = MARGIN) -> Tensor:
    """The one criterion: whether squared errors (B, kinds, r) are clearly less than others.

    It is the logarithm of their ratio, averaged over the kinds, with the delta method's error.
    """
    both = (squares + others).isfinite()
    ours = (squares + 1e-26).where(both, 0.0)  # less is round-off
    theirs = (others + 1e-26).where(both, 0.0)
    our_sum = ours.sum(-1, keepdim=True)
    their_sum = theirs.sum(-1, keepdim=True)
    gain = (their_sum / our_sum).log().mean((1, 2))
    standard_error = (ours / our_sum - theirs / their_sum).mean(1).norm(dim=1)
    return gain > margin + STANDARD_ERRORS * standard_error
