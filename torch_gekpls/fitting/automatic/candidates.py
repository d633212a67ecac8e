"""The few choices that are not continuous. Each rival must predict clearly better."""

from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from ...data.runs import Runs
from ...support.trials import Trials, alike_trials, where_trials
from . import LEAST_RUNS
from .gradients.gains import proposed_gains
from .judging import Candidate, Contest, fitted_candidate, is_better
from .transforms.search import guessed_transform, likeliest_transform


def best_candidate(contest: Contest) -> Candidate:
    """Of the runs as given, with gains mended, with transforms, or with a curved trend."""
    as_given = fitted_candidate(contest, contest.as_given())
    if contest.runs.X.shape[1] < LEAST_RUNS:
        return as_given
    plain = _or_with_mended_gains(contest, as_given)
    best = _or_transformed(contest, plain)
    return _or_with_curved_trend(contest, plain, best)


def _or_with_mended_gains(contest: Contest, given: Candidate) -> Candidate:
    """A wrong sign or unit, or an input whose derivative is no derivative."""
    suspect = _may_have_wrong_derivatives(contest, given)
    if not suspect.any():
        return given
    gains = proposed_gains(contest.runs, guessed_transform(contest))
    mended = replace(given.transform, gains=gains)
    differs = (gains != given.transform.gains).any(-1)[:, 0]

    def rival(trials: Trials) -> Candidate:
        return fitted_candidate(trials.of(contest), trials.of(mended))

    return _challenged(contest, given, rival, suspect & differs, gains)


def _may_have_wrong_derivatives(contest: Contest, given: Candidate) -> Tensor:
    """Among many runs a wrong derivative shows as noise; among few it may pass for roughness."""
    shows_noise = given.fit.learned.any(1)
    return shows_noise | (contest.blocks.count == 1)


def _or_transformed(contest: Contest, plain: Candidate) -> Candidate:
    """Powers of the inputs, a warp of the output, and gains near the present ones."""
    everyone = torch.ones_like(plain.loss, dtype=torch.bool)
    best = plain
    for trials in alike_trials(everyone, [gaps_under(contest.runs, plain.transform.gains)]):
        best = trials.put(_transformed_if_better(trials.of(contest), trials.of(plain)), best)
    return best


def _transformed_if_better(contest: Contest, plain: Candidate) -> Candidate:
    found = likeliest_transform(contest, plain)
    first = found.parameters if _resumes_its_search(plain) else None

    def rival(trials: Trials) -> Candidate:
        transform = trials.of(found.transform)
        return fitted_candidate(trials.of(contest), transform, start=trials.of(first))

    return _challenged(contest, plain, rival, found.is_evident, plain.transform.gains)


def _resumes_its_search(plain: Candidate) -> bool:
    """Values alone leave the posterior so flat that a search would end near its start."""
    has_guesses_from_gradients = plain.parameters["shapes"].shape[1] > 1
    return has_guesses_from_gradients


def _or_with_curved_trend(contest: Contest, plain: Candidate, best: Candidate) -> Candidate:
    """Of the untransformed runs, where least squares finds one."""

    def rival(trials: Trials) -> Candidate:
        return fitted_candidate(trials.of(contest), trials.of(plain.transform), curved=True)

    return _challenged(contest, best, rival, plain.may_curve, plain.transform.gains)


def _challenged(
    contest: Contest,
    best: Candidate,
    rival: Callable[[Trials], Candidate],
    eligible: Tensor,
    gains: Tensor,
) -> Candidate:
    """With the rival, which has these `gains`, in the `eligible` trials where it wins."""
    for trials in alike_trials(eligible, [gaps_under(contest.runs, gains)]):
        new, old = rival(trials), trials.of(best)
        best = trials.put(where_trials(is_better(new.squares, old.squares), new, old), best)
    return best


def gaps_under(runs: Runs, gains: Tensor) -> Tensor:
    """The derivatives that are ignored, or missing from a run that has others.

    They decide the directions of a block, so only trials with the same gaps share a search.
    """
    if runs.dy is None:
        return gains == 0
    missing = runs.dy.isnan()
    return (gains == 0) | (missing & ~missing.all(-1, keepdim=True))
