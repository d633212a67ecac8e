"""Searches the transforms together with the process, and keeps those that have evidence."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ....data.runs import Runs
from ....support.tensors import TINY
from ...likelihood.posterior_mode import Mode, Named, posterior_mode
from ...likelihood.priors import EVIDENCE, EVIDENCE_PER_ROW
from ...likelihood.search import Search, best_start
from ..contest import Contest
from ..judging import Searched
from ..region import declared_logarithms
from ..trends import ROWS_PER_TERM
from .likelihood import TransformLikelihood
from .logarithms import evident_logarithms, likely_logarithms
from .transform import Transform, may_warp

_RESOLUTION = 0.02  # a power, tilt or gain this near its plain value has only met round-off
# In rising order of preference: a parameter, and a value at which it is simpler.
_SIMPLE_VALUES = (("tilt", 0), ("gain", 0), ("powers", 0), ("powers", 1))


@dataclass(frozen=True)
class Proposal:
    transform: Transform
    parameters: Named  # of the process under it
    is_evident: Tensor  # (B,): whether it is worth a candidate of its own
    evidence_per_row: Tensor  # (B,); zero where the likelihoods do not compare


def guessed_transform(contest: Contest) -> Transform:
    """Projected blocks cannot move a power, since that would move their span."""
    guess = evident_logarithms if contest.blocks.is_projected else likely_logarithms
    found = guess(contest.runs, contest.as_given())
    is_declared = declared_logarithms(contest.runs) & (found.floors != 0)
    return replace(found, powers=found.powers.masked_fill(is_declared, 0.0))


def likeliest_transform(contest: Contest, untransformed: Searched) -> Proposal:
    start = _starting_transform(contest, untransformed)
    search = contest.search(start)
    free = free_parameters(contest.runs, start, search)
    likelihood = TransformLikelihood(contest.runs, start, search, free)
    first = _first_parameters(likelihood, search, start, untransformed)
    mode = posterior_mode(likelihood, first, search.free | free, search.rows, search.ranges)

    needed = EVIDENCE + EVIDENCE_PER_ROW * search.rows
    best = _simplified(mode, needed[:, None])
    log_gains = best["gain"][:, None]
    powers = best["powers"].clamp(0, 1)[:, None]
    found = Transform(start.floors, powers, start.gains * log_gains.exp(), best["tilt"][:, 0])

    changes = found.count + (log_gains != 0).any(-1)[:, 0]
    evidence = untransformed.loss - mode.loss
    is_evident = _is_likelier(evidence, needed, changes)
    if search.span is not None:  # other powers have another span, so the losses do not compare
        has_powers = (powers != 1).any(-1)[:, 0]
        is_evident |= has_powers
        evidence = evidence.masked_fill(has_powers, 0.0)
    parameters = {name: mode.parameters[name] for name in untransformed.parameters}
    return Proposal(found, parameters, is_evident & (changes > 0), evidence / search.rows)


def _is_likelier(evidence: Tensor, needed: Tensor, changes: Tensor) -> Tensor:
    """A transform may extrapolate badly, so it needs more than any other parameter."""
    return evidence > needed + EVIDENCE * changes


def _starting_transform(contest: Contest, untransformed: Searched) -> Transform:
    """A warp by itself has one mode, which the search finds from the untransformed fit."""
    guess = guessed_transform(contest)
    has_logarithms = (guess.powers != 1).any(-1)[:, 0]
    return replace(
        guess, gains=untransformed.candidate.transform.gains, tilt=guess.tilt * has_logarithms
    )


def free_parameters(runs: Runs, start: Transform, search: Search) -> dict[str, Tensor]:
    """Which entries of the transform may move."""
    y = runs.y
    varies = y.nan_to_num(-torch.inf).amax(1) > y.nan_to_num(torch.inf).amin(1)
    seen = search.data.observations.sites.mask()
    has_slopes = search.data.blocks.total(seen[:, 1:].sum((1, 2))) > 0
    free = {"tilt": (may_warp(runs) & varies)[:, None], "gain": has_slopes[:, None]}
    if "scales" in search.free:  # or else the blocks say too little of single inputs
        has_rows = search.rows[:, None] >= ROWS_PER_TERM * runs.X.shape[-1]
        free["powers"] = (start.floors[:, 0] != 0) & has_rows
    return {name: moves for name, moves in free.items() if moves.any()}


def _first_parameters(
    likelihood: TransformLikelihood, search: Search, start: Transform, untransformed: Searched
) -> Named:
    """The untransformed fit's, but a new start where logarithms make it another function."""
    own = {"powers": start.powers[:, 0], "tilt": start.tilt[:, None]}
    own["gain"] = torch.zeros_like(own["tilt"])
    if not start.count.any():
        return untransformed.parameters | own
    smooth = search.starts()[0] | own
    smooth, _ = best_start([(smooth, likelihood.transformed(smooth).at)])
    return smooth


def _simplified(mode: Mode, evidence: Tensor) -> Named:
    """With no tilt or gain, and a power of one or else zero, wherever the posterior allows.

    The others then move to their mean given those, under Laplace's approximation.
    """
    own = mode.parameters
    variances = mode.split(mode.covariance.diagonal(0, 1, 2))
    targets = {name: torch.full_like(own[name], torch.nan) for name in mode.widths}
    for name, value in _SIMPLE_VALUES:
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
