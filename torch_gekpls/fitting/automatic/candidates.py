"""The few choices that are not continuous. Each rival must expect a clearly smaller error."""

from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from ...kernels.trends import LINEAR, QUADRATIC
from ...solvers.process import ON_SLOPES, ON_VALUES
from ...support.trials import Record, Trials, alike_trials, where_trials
from ..likelihood.posterior_mode import Named
from . import LEAST_RUNS
from .contest import Contest
from .gaps import gaps_under
from .gradients.gains import proposed_gains
from .judging import Candidate, Searched, searched
from .plain import credibility, may_be_plain, plain_candidates
from .polish import polished
from .transforms.logarithms import over_decades
from .transforms.search import guessed_transform, likeliest_transform
from .transforms.transform import Transform
from .trends import plausible_trends

_MARGIN = 1.1  # the factor by which a rival must lower the expected error; chance gives as much
_USUAL_EVIDENCE = 0.25  # for each row; up to this, the expected errors alone decide
_MOST_CREDIT = 30.0  # a warp that overshoots expects hundreds of times the error (Franke5)


def best_candidate(contest: Contest) -> Candidate:
    """Of the runs as given, with gains mended, transforms, a curved trend or a shear, or plain."""
    as_given = searched(contest, contest.as_given())
    if contest.runs.X.shape[1] < LEAST_RUNS:
        return as_given.candidate
    untransformed = _or_with_mended_gains(contest, as_given)
    best = _or_transformed(contest, untransformed)
    simple = over_decades(contest.runs, best.transform)
    best = _or_with_curved_trend(contest, best, simple)
    best = _or_sheared(contest, best)
    return _or_plain(contest, polished(contest, best), simple)


def _or_with_mended_gains(contest: Contest, given: Searched) -> Searched:
    """A wrong sign or unit, or an input whose derivative is no derivative."""
    suspect = _may_have_wrong_derivatives(contest, given.candidate)
    if not suspect.any():
        return given
    gains = proposed_gains(contest.runs, guessed_transform(contest))
    # Zeros for no derivative are the usual fault, and may make sound derivatives look wrong too.
    are_blank = (gains == 0) & ~_says_something(contest)[:, None]
    without_blanks = given.candidate.transform.gains.masked_fill(are_blank, 0.0)
    best = _or_with_gains(contest, given, without_blanks, suspect)
    return _or_with_gains(contest, best, gains, suspect & (gains != without_blanks).any(-1)[:, 0])


def _or_with_gains(contest: Contest, given: Searched, gains: Tensor, eligible: Tensor) -> Searched:
    transform = given.candidate.transform

    def better(contest: Contest, given: Searched, trials: Trials) -> Searched:
        rival = searched(contest, trials.of(replace(transform, gains=gains)))
        doubted = replace(rival.candidate, credit=1 / _doubt_of_gains(contest, rival.candidate))
        is_better = wins(doubted, given.candidate) & ~_spoils_gradients(doubted, given.candidate)
        return where_trials(is_better, rival, given)

    differs = (gains != transform.gains).any(-1)[:, 0]
    return _challenged(contest, given, better, eligible & differs, gains)


def _says_something(contest: Contest) -> Tensor:
    """(B, d): the inputs that have a derivative, since zeros throughout stand for none."""
    dy = contest.runs.dy
    return (
        torch.zeros_like(contest.runs.X[:, 0]).bool() if dy is None else dy.nan_to_num(0.0).any(1)
    )


def _doubt_of_gains(contest: Contest, mended: Candidate) -> Tensor:
    """To shrink or drop derivatives makes any model surer of itself, so that must gain more."""
    by_chance = 1 + LEAST_RUNS / contest.runs.X.shape[1]
    drops_some = ((mended.transform.gains[:, 0] == 0) & _says_something(contest)).any(-1)
    still_disagree = mended.fit.learned[:, ON_VALUES]  # which is then a job for the discrepancy
    return by_chance * (1 + (drops_some & still_disagree).to(mended.credit.dtype))


def _spoils_gradients(mended: Candidate, given: Candidate) -> Tensor:
    """They agreed with each other and now do not, so one gain after the solve will do better."""
    become_noisy = mended.fit.learned[:, ON_SLOPES] & ~given.fit.learned[:, ON_SLOPES]
    return become_noisy & mended.fit.learned[:, ON_VALUES] & given.fit.learned[:, ON_VALUES]


def _may_have_wrong_derivatives(contest: Contest, given: Candidate) -> Tensor:
    """Among many runs a wrong derivative shows as noise; among few it may pass for roughness."""
    shows_noise = given.fit.learned.any(1)
    return shows_noise | (contest.blocks.count == 1)


def _or_transformed(contest: Contest, untransformed: Searched) -> Candidate:
    """Powers of the inputs, a warp of the output, and gains near the present ones."""

    def better(contest: Contest, _: Candidate, trials: Trials) -> Candidate:
        return _transformed_if_better(contest, trials.of(untransformed))

    best = untransformed.candidate
    everyone = torch.ones_like(best.is_smooth)
    return _challenged(contest, best, better, everyone, best.transform.gains)


def _transformed_if_better(contest: Contest, untransformed: Searched) -> Candidate:
    found = likeliest_transform(contest, untransformed)
    first = found.parameters if _resumes_its_search(untransformed) else None
    credit, best = _credit(found.evidence_per_row), untransformed.candidate
    best = _or_under(contest, best, found.transform, found.is_evident, first, credit)

    has_lost = found.is_evident & (best.transform.count == 0)
    warp = replace(found.transform, powers=torch.ones_like(found.transform.powers))
    return _or_under(
        contest, best, warp, has_lost & _may_hide_a_warp(found.transform), credit=credit
    )


def _credit(evidence_per_row: Tensor) -> Tensor:
    """Beside a far likelier model, the other is too sure of itself, or noise rules both."""
    return (evidence_per_row - _USUAL_EVIDENCE).exp().clamp(1, _MOST_CREDIT)


def _may_hide_a_warp(transform: Transform) -> Tensor:
    """Powers that leave a hole in the design lose, and would take a good warp with them."""
    return (transform.tilt != 0) & (transform.count > 1)


def _or_under(
    contest: Contest,
    best: Candidate,
    transform: Transform,
    eligible: Tensor,
    start: Named | None = None,
    credit: Tensor | float = 1.0,
    most_level: int = LINEAR,
) -> Candidate:
    def better(contest: Contest, best: Candidate, trials: Trials) -> Candidate:
        rival = searched(contest, trials.of(transform), most_level, trials.of(start)).candidate
        earned = torch.where(_invents_noise(rival, best), 1.0, rival.credit * trials.of(credit))
        rival = replace(rival, credit=earned)
        return where_trials(wins(rival, best), rival, best)

    return _challenged(contest, best, better, eligible, transform.gains)


def _invents_noise(rival: Candidate, best: Candidate) -> Tensor:
    """Runs that were exact before a transform still are, so its likelihood flatters it (engine)."""
    return rival.fit.learned[:, ON_SLOPES] & ~best.fit.learned.any(1)


def _resumes_its_search(untransformed: Searched) -> bool:
    """Values alone leave the posterior so flat that a search would end near its start."""
    has_guesses_from_gradients = untransformed.parameters["shapes"].shape[1] > 1
    return has_guesses_from_gradients


def _or_with_curved_trend(contest: Contest, best: Candidate, simple: Transform) -> Candidate:
    """Where least squares finds one."""
    trends = plausible_trends(simple.observed(contest.runs)[1])
    may_curve, credit = trends.richest > trends.plain, _shared_credit(best, simple)
    return _or_under(contest, best, simple, may_curve, credit=credit, most_level=QUADRATIC)


def _or_sheared(contest: Contest, best: Candidate) -> Candidate:
    """Inputs that lack derivatives may act as a shift of those that have them."""
    if contest.runs.dy is None:
        return best

    def better(contest: Contest, best: Candidate, _: Trials) -> Candidate:
        rival = searched(contest, best.transform, shears=True).candidate
        rival = replace(rival, credit=best.credit)
        # Its prior holds it near none, and blocks show only part of its gain: so no margin.
        return where_trials(rival.expected_error < best.expected_error, rival, best)

    has_gaps = gaps_under(contest.runs, best.transform.gains).any(1)  # (B, d)
    has_both_kinds = has_gaps.any(1) & ~has_gaps.all(1)
    return _challenged(contest, best, better, has_both_kinds, best.transform.gains)


def _shared_credit(best: Candidate, simple: Transform) -> Tensor:
    """A rival that keeps the logarithms of inputs over decades keeps what those earned."""
    return best.credit.where(simple.count > 0, 1.0)


def _or_plain(contest: Contest, best: Candidate, simple: Transform) -> Candidate:
    """Ordinary kriging, so that `gk.fit` is never far behind it."""

    def better(contest: Contest, best: Candidate, trials: Trials) -> Candidate:
        for rival in plain_candidates(contest, best, trials.of(simple)):
            credit = credibility(contest) * _shared_credit(best, trials.of(simple))
            rival = replace(rival, credit=credit)
            best = where_trials(wins(rival, best), rival, best)
        return best

    return _challenged(contest, best, better, may_be_plain(contest, best), simple.gains)


def wins(rival: Candidate, best: Candidate) -> Tensor:
    return _MARGIN * rival.expected_error / rival.credit < best.expected_error / best.credit


def _challenged(
    contest: Contest,
    best: Record,
    better: Callable[[Contest, Record, Trials], Record],
    eligible: Tensor,
    gains: Tensor,
) -> Record:
    """With what is `better` in the `eligible` trials, for each group that has the same gaps."""
    for trials in alike_trials(eligible, [gaps_under(contest.runs, gains)]):
        best = trials.put(better(trials.of(contest), trials.of(best), trials), best)
    return best
