"""Ordinary kriging as a candidate: in the inputs' own axes, with no transform, trend or noise.

The other candidates hold their length scales near a guess, and learn them from blocks. That loses
badly where a few inputs do everything, or where only all the runs show how smooth a function is.
"""

from collections.abc import Iterator
from dataclasses import replace

import torch

from ...kernels.trends import CONSTANT
from ...solvers.process import ON_SLOPES
from ..likelihood.posterior_mode import MOST_STEPS
from .contest import Contest
from .judging import Candidate, expected_on_sample, searched
from .polish import stepped
from .transforms.transform import Transform

_SCALES_SPREAD = 8.0  # of the prior on their logarithms; so wide that an idle input drops out
_NEGLIGIBLE_ERROR = 1e-5  # of the values' spread, which no user would wait to have lowered
_NEARLY_AS_GOOD = 1.1  # from further behind, the exact likelihood never made it the winner


def may_be_plain(contest: Contest, best: Candidate) -> bool:
    """Noise that shows on the gradients of several blocks is real; a plain model has none."""
    if contest.sample is None or (best.fit.learned[0, ON_SLOPES] and contest.blocks.count > 1):
        return False
    return credibility(contest) > 0 and bool(best.expected_error > _NEGLIGIBLE_ERROR)


def credibility(contest: Contest) -> float:
    """From 0 to 1. A free scale for each input fits as many values by chance, or nearly (wing)."""
    _, n, d = contest.runs.X.shape
    if _has_gradients(contest):
        return 1.0
    return min(max(n / d - 1, 0.0), 1.0)


def _has_gradients(contest: Contest) -> bool:
    return contest.runs.dy is not None and not contest.blank.input_transform.ignores_gradients


def plain_candidates(
    contest: Contest, best: Candidate, transform: Transform
) -> Iterator[Candidate]:
    """With the Gaussian kernel; and for a few values, with a rough part too.

    Beside gradients, a tiny rough part would hide that they disagree with the values.
    """
    spec = contest.spec
    spec = replace(spec, noises=spec.required, rotates=False, scales_spread=_SCALES_SPREAD)
    mixed = replace(contest, spec=spec)
    smooth = replace(contest, spec=replace(spec, matern_share=torch.zeros_like(best.optimism)))

    gaussian = searched(smooth, transform, CONSTANT).candidate
    if contest.blocks.count == 1:
        yield gaussian
        if not _has_gradients(contest):
            yield searched(mixed, transform, CONSTANT).candidate
    elif gaussian.expected_error < _NEARLY_AS_GOOD * best.expected_error:
        yield _on_exact_likelihood(smooth, gaussian)


def _on_exact_likelihood(contest: Contest, candidate: Candidate) -> Candidate:
    assert contest.sample is not None
    d = contest.runs.X.shape[-1]
    fit = stepped(replace(contest, runs=contest.sample), candidate.fit, d, MOST_STEPS)
    error = expected_on_sample(contest, fit, candidate.optimism)
    return replace(candidate, fit=fit, expected_error=error)
