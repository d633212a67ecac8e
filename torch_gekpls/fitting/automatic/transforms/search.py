"""Searches the transforms together with the process, and simplifies what it can."""

from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from ....data.runs import Runs
from ....support.tensors import TINY
from ...likelihood.posterior_mode import Mode, Named, posterior_mode
from ...likelihood.priors import EVIDENCE, EVIDENCE_PER_ROW
from ...likelihood.search import Search, best_start
from ..contest import Contest
from ..region import declared_logarithms
from ..trends import ROWS_PER_TERM
from .likelihood import TransformLikelihood
from .logarithms import evident_logarithms, likely_logarithms, logarithms_tilt
from .transform import Transform, may_warp

_RESOLUTION = 0.02  # a power, tilt or gain this near its plain value has only met round-off
# In rising order of preference: a parameter, and a value at which it is simpler.
_SIMPLE_VALUES = (("tilt", 0), ("gain", 0), ("powers", 0), ("powers", 1))


def guessed_transform(runs: Runs, given: Transform, is_projected: bool) -> Transform:
    """Projected blocks cannot move a power, since that would move their span."""
    found = (evident_logarithms if is_projected else likely_logarithms)(runs, given)
    is_declared = declared_logarithms(runs) & (found.floors != 0)
    return replace(found, powers=found.powers.masked_fill(is_declared, 0.0))


def likeliest_transform(contest: Contest, untransformed: Mode) -> tuple[Transform, Named]:
    """With the parameters of the process under it."""
    start = _starting_transform(contest)
    search = contest.search(start)
    free = free_parameters(contest.runs, start, search)
    likelihood = TransformLikelihood(contest.runs, start, search, free)
    first = _first_parameters(likelihood, search, start, untransformed)
    mode = posterior_mode(likelihood, first, search.free | free, search.rows, search.ranges)

    needed = EVIDENCE + EVIDENCE_PER_ROW * search.rows
    # A gain that was fitted before is no simpler than one beside it.
    has_simple_gain = bool((start.gains == start.gains.sign()).all())
    simple = [pair for pair in _SIMPLE_VALUES if has_simple_gain or pair[0] != "gain"]
    best = _simplified(mode, simple, needed[:, None])
    gains = start.gains * best["gain"][:, None].exp()
    found = Transform(start.floors, best["powers"].clamp(0, 1)[:, None], gains, best["tilt"][:, 0])
    parameters = {name: mode.parameters[name] for name in untransformed.parameters}

    evidence = float(untransformed.loss - mode.loss - needed)
    is_credible = _is_credible(contest.runs, found, int(search.rows), evidence)
    return (found if is_credible else contest.as_given()), parameters


def _is_credible(runs: Runs, found: Transform, rows: int, evidence: float) -> bool:
    """A few rows may meet some transform by chance, held-out ones too. Then it needs evidence."""
    changes = int(found.count)
    is_logarithm = found.tilt != 0 and (found.tilt - logarithms_tilt(runs)).abs() < _RESOLUTION
    tuned = found.free_count - int(is_logarithm)
    spare = rows - (runs.X.shape[-1] + 1) - tuned  # with none, it can make the rows meet a plane
    if spare >= ROWS_PER_TERM or rows >= ROWS_PER_TERM * (changes + 2):
        return True
    return spare > 0 and evidence > EVIDENCE * changes


def _starting_transform(contest: Contest) -> Transform:
    """A warp by itself has one mode, which the search finds from the untransformed fit."""
    guess = guessed_transform(contest.runs, contest.as_given(), contest.blocks.is_projected)
    return guess if (guess.powers != 1).any() else contest.as_given()


def free_parameters(runs: Runs, start: Transform, search: Search) -> dict[str, Tensor]:
    """Which entries of the transform may move."""
    y = runs.y
    varies = y.nan_to_num(-torch.inf).amax(1) > y.nan_to_num(torch.inf).amin(1)
    seen = search.data.observations.sites.mask()
    has_slopes = search.data.blocks.total(seen[:, 1:].sum((1, 2))) > 0
    free = {"tilt": (may_warp(runs) & varies)[:, None], "gain": (has_slopes & varies)[:, None]}
    if "scales" in search.free:  # or else the blocks say too little of single inputs
        has_rows = search.rows[:, None] >= ROWS_PER_TERM * runs.X.shape[-1]
        free["powers"] = (start.floors[:, 0] != 0) & has_rows
    return {name: moves for name, moves in free.items() if moves.any()}


def _first_parameters(
    likelihood: TransformLikelihood, search: Search, start: Transform, untransformed: Mode
) -> Named:
    """The untransformed fit's, but a new start where logarithms make it another function."""
    own = {"powers": start.powers[:, 0], "tilt": start.tilt[:, None]}
    own["gain"] = torch.zeros_like(own["tilt"])
    if not start.count.any():
        return untransformed.parameters | own
    smooth = search.starts()[0] | own
    smooth, _ = best_start([(smooth, likelihood.transformed(smooth).at)])
    return smooth


def _simplified(mode: Mode, simple: Sequence[tuple[str, int]], evidence: Tensor) -> Named:
    """With no tilt or gain, and a power of one or else zero, wherever the posterior allows.

    The others then move to their mean given those, under Laplace's approximation.
    """
    own = mode.parameters
    variances = mode.split(mode.covariance.diagonal(0, 1, 2))
    targets = {name: torch.full_like(own[name], torch.nan) for name in mode.widths}
    for name, value in simple:
        if name in targets:
            is_plausible = (own[name] - value).square() <= 2 * evidence * variances[name]
            is_close = (own[name] - value).abs() < _RESOLUTION
            targets[name] = targets[name].masked_fill(is_plausible | is_close, value)

    target = torch.cat([targets[name] for name in mode.widths], 1)  # (B, P), NaN where free
    vector = torch.cat([own[name] for name in mode.widths], 1)
    pinned = ~target.isnan()
    shift = (target - vector).nan_to_num(0.0)
    among = mode.covariance * (pinned[:, None] & pinned[..., None])
    among = among + (~pinned + 1e-12 * among.diagonal(0, 1, 2) + TINY**0.5).diag_embed()
    pull = mode.covariance @ torch.linalg.solve_ex(among, shift[..., None]).result
    return own | mode.split(torch.where(pinned, target, vector + pull[..., 0].nan_to_num(0.0)))
