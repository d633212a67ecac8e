"""Ordinary kriging as a candidate: in the inputs' own axes, with no trend and no noise.

The other candidates hold their length scales near a guess, and learn them from blocks. That loses
badly where a few inputs do everything, or where only all the runs show how smooth a function is.
"""

from dataclasses import replace

import torch

from ...kernels.trends import CONSTANT
from ...solvers.process import ON_SLOPES
from ...state.calibration import MOST_TUNED_SHARE
from ...support.tensors import map_tensors
from ..likelihood.blocks import ONE_BLOCK_ROWS
from ..likelihood.posterior_mode import MOST_STEPS
from ..likelihood.search import MOST_SCALED_INPUTS
from ..named.maximising import STEPS, maximise_likelihood
from ..named.metrics import PerInput
from ..named.objective import Objective
from .charges import CHANGE, for_tuning
from .contest import SAMPLE_ROWS, Contest
from .judging import Candidate, on_sample, searched
from .polish import stepped
from .transforms.logarithms import over_decades
from .transforms.transform import Transform

_CLEAR_NOISE = 1e-3  # a variance of standardised values; less may stand in for smoothness
_SCALES_SPREAD = 8.0  # of the prior on their logarithms; so wide that an idle input drops out


def plain_candidates(contest: Contest, best: Candidate) -> list[Candidate]:
    """So that `gk.fit` is never far behind the named models."""
    if not _may_be_plain(contest, best):
        return []
    simple = replace(over_decades(contest.runs, best.transform), gains=contest.as_given().gains)
    tried = [_with_wide_prior(contest, simple)]
    if _is_small(contest):
        tried += [_as_named(contest, simple, matern_share) for matern_share in (0.0, 1.0)]
        if contest.slots == 1 and best.transform.count > simple.count:
            tried.append(_as_named(contest, best.transform, 1.0, best))
    return tried


def _is_small(contest: Contest) -> bool:
    """Whether one block holds all the rows, so that the exact likelihood is quick."""
    return contest.runs.X.shape[1] * contest.slots <= ONE_BLOCK_ROWS


def _may_be_plain(contest: Contest, best: Candidate) -> bool:
    _, n, d = contest.runs.X.shape
    # Noise that shows in several blocks is real, and a plain model has none.
    shows_noise = best.fit.learned[0, ON_SLOPES] or best.fit.process().value_noise() > _CLEAR_NOISE
    is_noisy = bool(shows_noise) and contest.blocks.count > 1
    is_too_slow = not _is_small(contest) and contest.slots > 2 + MOST_SCALED_INPUTS
    if contest.sample is None or is_noisy or is_too_slow:
        return False
    return d + 2 < MOST_TUNED_SHARE * n * contest.slots


def _with_wide_prior(contest: Contest, transform: Transform) -> Candidate:
    """A Gaussian kernel, searched on the blocks and then on the exact likelihood."""
    spec = replace(contest.spec, noises=contest.spec.required, rotates=False)
    gaussian = torch.zeros_like(transform.tilt)
    contest = replace(
        contest, spec=replace(spec, matern_share=gaussian, scales_spread=_SCALES_SPREAD)
    )
    name = "plain kriging, Gaussian kernel, with a prior"
    if _is_small(contest):
        return searched(contest, name, transform, CONSTANT)
    start = searched(replace(contest, sample=None), name, transform, CONSTANT)
    assert contest.sample is not None
    runs = contest.sample.sliced(slice(SAMPLE_ROWS // contest.slots))
    fit = stepped(replace(contest, runs=runs), start.fit, runs.X.shape[-1], MOST_STEPS)
    return replace(start, fit=fit, score=on_sample(contest, name, fit, start.score.charges))


def _as_named(
    contest: Contest, transform: Transform, matern_share: float, like: Candidate | None = None
) -> Candidate:
    """As `Kriging` or `DirectGEK` would fit it. Its warp reaches as far as that of `like`."""
    scaling, observations = transform.observed(contest.runs)
    blank, runs = contest.blank, transform.of_inputs().runs(contest.runs)
    warp = scaling.warp if like is None else like.fit.scaling.warp
    fit = replace(
        blank,
        scaling=replace(scaling, rotation=blank.scaling.rotation, warp=warp),
        input_transform=transform.of_inputs(),
        matern_share=torch.full_like(blank.matern_share, matern_share),
        learned=contest.spec.required,
        levels=torch.full_like(blank.levels, CONSTANT),
    )
    objective = Objective.of(observations, fit.family())
    objective = replace(objective, most_variance=contest.spec.most_variance)
    starts = PerInput().starts(runs, fit, objective.rows)
    with torch.inference_mode():  # which spares its many small operations some bookkeeping
        optimum = maximise_likelihood(objective, starts, STEPS, starts.shape[1], race=True)
    optimum = map_tensors(optimum, torch.clone)
    variance = objective.concluded(optimum).variance.log()
    fit = replace(fit, parameters=replace(optimum, variance=variance))

    name = f"plain kriging, {'Matérn' if matern_share else 'Gaussian'} kernel"
    spent = runs.X.shape[-1] + 1 + transform.free_count
    share = spent / max(float(objective.totals) - 1, 1)
    name = name if like is None else f"{name}, with {transform.label()}"
    return Candidate(
        fit, transform, on_sample(contest, name, fit, for_tuning(share) | CHANGE), share
    )
