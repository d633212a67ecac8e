"""Estimates a fit with a coarse model in its trend. The likelihood finds ρ beside the polynomial.

Few fine runs say little of the function's shape, so the coarse model also lends its inputs' powers
and, through its gradients, the guesses at the metric.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ....data.observations import Observations, observe
from ....data.runs import Runs
from ....data.scaling import Scaling
from ....data.warping import Warp
from ....kernels.trends import LINEAR
from ....state.coupling import CoarseModel, Coupling
from ....state.fit import Fit
from ....support.tensors import TINY, known_mean, take_rows
from ...likelihood.block_likelihood import BlockLikelihood
from ...likelihood.blocks import Blocks
from ...likelihood.estimate import estimate_at
from ...likelihood.priors import EVIDENCE, RANGES, RUNS_PER_AXIS
from ...likelihood.pruning import pruned
from ...likelihood.search import ModelSpec, Search
from ..charges import for_tuning
from ..trends import plausible_trends
from .prior import CORRECTION_SIZE, believed_weight, weight_of_one, with_usual_correction

_POWERS = (0.5, 1.0, 1.5, 2.0)  # one is the logarithm, and two nears a reciprocal (fuel burn)
_ALWAYS_FITTED = ("variance", "noise", "shapes")  # the last two only if there is a choice
_TUNED_PART = 0.75  # of the error; the search cannot flatter what the coarse model itself misses
_GUIDING_RUNS = 300  # of the coarse model's own, which are enough to shape the metric


@dataclass(frozen=True)
class Coupled:
    fit: Fit
    loss: Tensor  # (B,), of the warped runs
    jacobian: Tensor  # of the warp, as a logarithm
    tuned_share: Tensor  # as in `Validated`


@dataclass(frozen=True)
class Levels:
    fine: Runs
    coarse: Runs  # as predicted at the fine runs
    guide: Runs  # and at its own

    @staticmethod
    def of(runs: Runs, coarse: CoarseModel) -> Levels:
        X, _ = coarse.design()
        X = X[:, :: -(-X.shape[1] // _GUIDING_RUNS)]
        guide = Runs(runs.layout, X, coarse.mean(X), coarse.gradient(X))
        return Levels(runs, coarse.at(runs), guide)

    @property
    def keep_their_sign(self) -> Tensor:
        coarse = torch.cat([self.coarse.y, self.guide.y], 1)
        return _keeps_its_sign(self.fine.y) & _keeps_its_sign(coarse)


def _keeps_its_sign(y: Tensor) -> Tensor:
    return ~(y <= 0).any(1) | ~(y >= 0).any(1)


def coupled(levels: Levels, blank: Fit, spec: ModelSpec, seed: int) -> Coupled:
    """Under the likeliest warp of both levels, which goes beyond the logarithm while that gains."""
    best = _estimated(levels, 0.0, blank, spec, seed)
    for power in _POWERS if levels.keep_their_sign else ():
        rival = _estimated(levels, power, blank, spec, seed)
        if rival.loss - rival.jacobian + EVIDENCE < best.loss - best.jacobian:
            best = rival
        elif power >= 1:
            break
    return best


def on_a_line(levels: Levels, blank: Fit, spec: ModelSpec, seed: int) -> Coupled:
    """A constant and ρ, and a correction of the usual shape. So next to nothing is tuned."""
    spec = replace(spec, noises=spec.required, matern_share=torch.ones_like(blank.matern_share))
    return _estimated(levels, 0.0, blank, spec, seed, is_tuned=False)


def _estimated(
    levels: Levels, power: float, blank: Fit, spec: ModelSpec, seed: int, is_tuned: bool = True
) -> Coupled:
    """With both levels warped so that their slopes fall as `|y|` to this power."""
    transform = blank.input_transform
    fine = transform.runs(levels.fine)
    powers = power * levels.keep_their_sign.to(fine.y.dtype)
    scaling = _warped(Scaling.of(fine), _expected_range(levels), powers)
    own = _warped(Scaling.of(levels.guide), levels.guide.y, powers)
    coupling = Coupling(torch.ones_like(powers), own.shift, own.spread, own.warp)

    whole = observe(fine, scaling)
    term = coupling.observed(levels.coarse, transform, scaling).targets * whole.sites.mask()
    unit, rough_weight = _unit_and_weight(replace(whole, targets=term), whole)
    term = term * unit[:, None, None]
    left = whole.less(rough_weight[:, None, None] * term)

    spec = replace(spec, levels=_trend_levels(left) * is_tuned)
    guide = None
    if _needs_a_guide(fine):
        sloped = replace(transform, gains=torch.ones_like(transform.gains))
        guide = coupling.observed(levels.guide, sloped, scaling)
    blocks = Blocks.of(whole, seed)
    search = Search.with_term(left, blocks, spec, replace(whole, targets=term), guide)
    if is_tuned:
        mode = search.mode()
    else:
        search = replace(search, free={name: search.free[name] for name in _ALWAYS_FITTED})
        mode = search.mode(search.start_at(CORRECTION_SIZE))
    parameters, at = pruned(search, mode.parameters)
    tuned_share = (_TUNED_PART * is_tuned * mode.spent_freedom + 1) / blocks.total(at.freedom)

    if (is_unseen := _leaves_no_freedom(at)).any():
        parameters = with_usual_correction(parameters, rough_weight * unit, is_unseen)
        at = BlockLikelihood(search.data, parameters)
    change, precision = _last_coefficient(at)
    weight = rough_weight + change
    one = weight_of_one(coupling, scaling, levels.coarse.y, fine.y)
    variance = unit.square() / precision * math.exp(2 * for_tuning(float(tuned_share))["tuning"])
    believed = believed_weight(weight * unit, variance, one)
    fit = replace(
        blank,
        scaling=replace(scaling, rotation=blank.scaling.rotation),
        coupling=replace(coupling, weight=believed),
        levels=spec.levels,
    )
    return Coupled(
        fit=estimate_at(search, parameters).applied(fit),
        loss=mode.loss,
        jacobian=_jacobian(at, scaling, fine.y),
        tuned_share=tuned_share,
    )


def _unit_and_weight(term: Observations, whole: Observations) -> tuple[Tensor, Tensor]:
    """The factor that gives the term the targets' size, and then its weight by least squares.

    At that size, a flat prior on ρ is about a standard normal.
    """
    targets, centred = _centred(whole), _centred(term)
    unit = (targets.norm(dim=1) / centred.norm(dim=1)).nan_to_num(0.0, 0.0)
    unit = unit * (centred.norm(dim=1) > 1e-10)  # or else the coarse model is a plane
    centred = centred * unit[:, None]
    return unit, (targets * centred).sum(1) / (centred.square().sum(1) + TINY)


def _centred(observations: Observations) -> Tensor:
    """Each slot about its mean, (B, N)."""
    known = observations.targets.where(observations.sites.mask(), torch.nan)
    return (known - known.nanmean(2, keepdim=True)).nan_to_num(0.0).flatten(1)


def _trend_levels(left: Observations) -> Tensor:
    """Two levels seldom differ by a constant, so it is linear wherever the rows allow."""
    d = left.sites.points.shape[-1]
    has_rows = left.sites.mask().sum((1, 2)) >= 2 * (1 + d)
    return plausible_trends(left).plain.maximum(LINEAR * has_rows)


def _needs_a_guide(fine: Runs) -> bool:
    """Too few fine runs to find axes of their own."""
    _, n, d = fine.X.shape
    return n < RUNS_PER_AXIS * d


def _leaves_no_freedom(at: BlockLikelihood) -> Tensor:
    """(B,): a constant and ρ meet any two values."""
    return at.data.blocks.total(at.data.observations.sites.mask().sum((1, 2))) <= 2


def _last_coefficient(at: BlockLikelihood) -> tuple[Tensor, Tensor]:
    """Of the trend, pooled over the blocks; and its precision."""
    total = at.data.blocks.total
    precisions = at.regression.factor[:, -1, -1].square() / at.variance[:, 0]
    precision = total(precisions)
    return total(precisions * at.regression.coefficients[:, -1, 0]) / precision, precision


def _jacobian(at: BlockLikelihood, scaling: Scaling, y: Tensor) -> Tensor:
    """The mean over the rows, for each degree of freedom that the likelihood has."""
    blocks = at.data.blocks
    log_slopes = Warp(scaling.warp).slope(replace(scaling, warp=None).values(y)).log()
    rows = at.data.observations.sites.mask().sum(1).view(len(y), -1)  # of each run
    mean = (take_rows(log_slopes, blocks.runs).flatten(1) * rows).sum(1) / rows.sum(1)
    return blocks.total(at.freedom) * mean


def _expected_range(levels: Levels) -> Tensor:
    """Fine values (B, ·) that span what the coarse model expects over all its runs."""
    fine, coarse, guide = (x.y.abs().log() for x in (levels.fine, levels.coarse, levels.guide))
    fine_centre = fine.nanmean(1, keepdim=True)
    coarse_centre = coarse.nanmean(1, keepdim=True)
    fine_spread = known_mean((fine - fine_centre).square(), 1).sqrt()
    coarse_spread = known_mean((coarse - coarse_centre).square(), 1).sqrt()
    ratio = (fine_spread / coarse_spread).nan_to_num(0.0).clamp_max(4)[:, None]
    expected = fine_centre + ratio * (guide - coarse_centre)
    logs = torch.cat([fine.where(fine.isfinite(), fine_centre), expected], 1)
    return logs.exp() * levels.fine.y.nanmean(1, keepdim=True).sign()


def _warped(scaling: Scaling, values: Tensor, powers: Tensor) -> Scaling:
    span = values.abs().amax(1).log() - values.abs().amin(1).log()
    tilt = (powers * span * values[:, 0].sign()).clamp(RANGES["tilt"].least, RANGES["tilt"].most)
    tilt = tilt.where(powers != 0, 0.0)
    warp = Warp.tilted(scaling.values(values), tilt, torch.full_like(tilt, 2.0))
    return replace(scaling, warp=warp.parameters)
