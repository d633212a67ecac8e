"""The few choices that are not continuous. Each rival must expect a clearly smaller error."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from ...kernels.trends import LINEAR, QUADRATIC
from ...solvers.process import ON_SLOPES, ON_VALUES
from .. import LEAST_RUNS
from ..likelihood.posterior_mode import Named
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
    if not _may_have_wrong_derivatives(contest, given.candidate):
        return given
    gains = proposed_gains(contest.runs, guessed_transform(contest))
    # Zeros for no derivative are the usual fault, and may make sound derivatives look wrong too.
    are_blank = (gains == 0) & ~_says_something(contest)[:, None]
    without_blanks = given.candidate.transform.gains.masked_fill(are_blank, 0.0)
    best = _or_with_gains(contest, given, without_blanks)
    return best if gains.equal(without_blanks) else _or_with_gains(contest, best, gains)


def _or_with_gains(contest: Contest, given: Searched, gains: Tensor) -> Searched:
    if gains.equal(given.candidate.transform.gains):
        return given
    rival = searched(contest, replace(given.candidate.transform, gains=gains))
    doubted = replace(rival.candidate, credit=1 / _doubt_of_gains(contest, rival.candidate))
    if wins(doubted, given.candidate) and not _spoils_gradients(doubted, given.candidate):
        return rival
    return given


def _says_something(contest: Contest) -> Tensor:
    """(B, d): the inputs that have a derivative, since zeros throughout stand for none."""
    dy = contest.runs.dy
    return (
        torch.zeros_like(contest.runs.X[:, 0]).bool() if dy is None else dy.nan_to_num(0.0).any(1)
    )


def _doubt_of_gains(contest: Contest, mended: Candidate) -> float:
    """To shrink or drop derivatives makes any model surer of itself, so that must gain more."""
    by_chance = 1 + LEAST_RUNS / contest.runs.X.shape[1]
    drops_some = ((mended.transform.gains[:, 0] == 0) & _says_something(contest)).any()
    still_disagree = mended.fit.learned[0, ON_VALUES]  # which is then a job for the discrepancy
    return 2 * by_chance if drops_some and still_disagree else by_chance


def _spoils_gradients(mended: Candidate, given: Candidate) -> bool:
    """They agreed with each other and now do not, so one gain after the solve will do better."""
    now, before = mended.fit.learned[0], given.fit.learned[0]
    return bool(now[ON_SLOPES] and not before[ON_SLOPES] and now[ON_VALUES] and before[ON_VALUES])


def _may_have_wrong_derivatives(contest: Contest, given: Candidate) -> bool:
    """Among many runs a wrong derivative shows as noise; among few it may pass for roughness."""
    return contest.blocks.count == 1 or bool(given.fit.learned.any())


def _or_transformed(contest: Contest, untransformed: Searched) -> Candidate:
    """Powers of the inputs, a warp of the output, and gains near the present ones."""
    found = likeliest_transform(contest, untransformed)
    if not found.is_evident:
        return untransformed.candidate
    first = found.parameters if _resumes_its_search(untransformed) else None
    credit = _credit(float(found.evidence_per_row))
    best = _or_under(contest, untransformed.candidate, found.transform, first, credit)
    if best.transform.count > 0 or not _may_hide_a_warp(found.transform):
        return best
    warp = replace(found.transform, powers=torch.ones_like(found.transform.powers))
    return _or_under(contest, best, warp, credit=credit)


def _credit(evidence_per_row: float) -> float:
    """Beside a far likelier model, the other is too sure of itself, or noise rules both."""
    return math.exp(min(max(evidence_per_row - _USUAL_EVIDENCE, 0), math.log(_MOST_CREDIT)))


def _may_hide_a_warp(transform: Transform) -> bool:
    """Powers that leave a hole in the design lose, and would take a good warp with them."""
    return bool(transform.tilt != 0 and transform.count > 1)


def _or_under(
    contest: Contest,
    best: Candidate,
    transform: Transform,
    start: Named | None = None,
    credit: float = 1.0,
    most_level: int = LINEAR,
) -> Candidate:
    rival = searched(contest, transform, most_level, start).candidate
    if not _invents_noise(rival, best):
        rival = replace(rival, credit=credit)
    return rival if wins(rival, best) else best


def _invents_noise(rival: Candidate, best: Candidate) -> bool:
    """Runs that were exact before a transform still are, so its likelihood flatters it (engine)."""
    return bool(rival.fit.learned[0, ON_SLOPES] and not best.fit.learned.any())


def _resumes_its_search(untransformed: Searched) -> bool:
    """Values alone leave the posterior so flat that a search would end near its start."""
    has_guesses_from_gradients = untransformed.parameters["shapes"].shape[1] > 1
    return has_guesses_from_gradients


def _or_with_curved_trend(contest: Contest, best: Candidate, simple: Transform) -> Candidate:
    """Where least squares finds one."""
    trends = plausible_trends(simple.observed(contest.runs)[1])
    if trends.richest <= trends.plain:
        return best
    credit = _shared_credit(best, simple)
    return _or_under(contest, best, simple, credit=credit, most_level=QUADRATIC)


def _or_sheared(contest: Contest, best: Candidate) -> Candidate:
    """Inputs that lack derivatives may act as a shift of those that have them."""
    has_gaps = gaps_under(contest.runs, best.transform.gains).any(1)  # (B, d)
    if contest.runs.dy is None or not has_gaps.any() or has_gaps.all():
        return best
    rival = replace(searched(contest, best.transform, shears=True).candidate, credit=best.credit)
    # Its prior holds it near none, and blocks show only part of its gain: so no margin.
    return rival if rival.expected_error < best.expected_error else best


def _shared_credit(best: Candidate, simple: Transform) -> float:
    """A rival that keeps the logarithms of inputs over decades keeps what those earned."""
    return best.credit if simple.count > 0 else 1.0


def _or_plain(contest: Contest, best: Candidate, simple: Transform) -> Candidate:
    """Ordinary kriging, so that `gk.fit` is never far behind it."""
    if not may_be_plain(contest, best):
        return best
    for rival in plain_candidates(contest, best, simple):
        rival = replace(rival, credit=credibility(contest) * _shared_credit(best, simple))
        if wins(rival, best):
            best = rival
    return best


def wins(rival: Candidate, best: Candidate) -> bool:
    return bool(_MARGIN * rival.expected_error / rival.credit < best.expected_error / best.credit)
