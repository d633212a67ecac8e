"""The forms of model that are tried. Each is fitted to blocks of the runs, and gets a score."""

from dataclasses import replace

import torch

from ...kernels.trends import QUADRATIC
from .. import LEAST_RUNS
from .contest import Contest
from .gaps import gaps_under
from .judging import Candidate, best, searched
from .plain import plain_candidates
from .polish import polished
from .transforms.logarithms import over_decades
from .transforms.search import likeliest_transform
from .transforms.transform import Transform
from .trends import plausible_trends

# Errors over the values' spread. Only round-off is left of the first, and no user would wait for a
# slow search to lower the second.
_EXACT, _NEGLIGIBLE = 1e-11, 1e-5


def candidates(contest: Contest) -> list[Candidate]:
    given = searched(contest, "the runs as given", contest.as_given())
    if contest.runs.X.shape[1] < LEAST_RUNS or given.score.error < _EXACT:
        return [given]
    tried = [given, *_transformed(contest, given)]

    for transform in _simple_readings(contest, tried):
        if _may_curve(contest, transform):
            name = "a curved trend" + f", with {transform.label()}" * bool(transform.count)
            tried.append(searched(contest, name, transform, QUADRATIC))
    if _may_shear(contest, transform := best(tried).transform):
        name = "inputs without derivatives as shifts of the others"
        tried.append(searched(contest, name, transform, shears=True))
    tried = [polished(contest, one) if one is best(tried) else one for one in tried]
    if best(tried).score.error > _NEGLIGIBLE:
        tried += plain_candidates(contest, best(tried))
    return tried


def _transformed(contest: Contest, given: Candidate) -> list[Candidate]:
    """With powers of the inputs, a warp of the output, or a gain on all the derivatives."""
    assert given.mode is not None
    transform, parameters = likeliest_transform(contest, given.mode)
    if not transform.differs_from(given.transform):
        return []
    # Values alone leave the posterior so flat that a search would end near its start.
    start = parameters if contest.slots > 1 else None
    whole = searched(contest, transform.label(), transform, start=start)

    if transform.tilt == 0 or transform.count == 1:
        return [whole]
    # Powers that leave a hole in the design would take a good warp with them.
    warp = replace(transform, powers=torch.ones_like(transform.powers))
    return [whole, searched(contest, warp.label(), warp)]


def _simple_readings(contest: Contest, tried: list[Candidate]) -> list[Transform]:
    """With only the logarithms that a user would take by hand: the best one's, and any others."""
    of_best = over_decades(contest.runs, best(tried).transform)
    found = (over_decades(contest.runs, candidate.transform) for candidate in tried)
    return [of_best, *(one for one in found if one.count > of_best.count)]


def _may_curve(contest: Contest, transform: Transform) -> bool:
    """Whether least squares finds a quadratic."""
    trends = plausible_trends(transform.observed(contest.runs)[1])
    return bool(trends.richest > trends.plain)


def _may_shear(contest: Contest, transform: Transform) -> bool:
    """It takes inputs that lack derivatives, and others that have them."""
    has_gaps = gaps_under(contest.runs, transform.gains).any(1)
    return bool(has_gaps.any() and not has_gaps.all())
