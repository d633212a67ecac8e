"""Estimates a fit with a coarse model in its trend. The likelihood finds ρ beside the polynomial.

Few fine runs say little of the function's shape, so the coarse model also lends its inputs' powers
and, through its gradients, the guesses at the metric.
"""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ...data.observations import Observations, observe
from ...data.runs import Runs
from ...data.scaling import Scaling
from ...data.warping import Warp
from ...kernels.trends import LINEAR
from ...state.coupling import CoarseModel, Coupling
from ...state.fit import Fit
from ...support.tensors import TINY, known_mean, take_rows, where_trials
from ..constants import (
    COARSE_EVIDENCE,
    COARSE_POWERS,
    EVIDENCE,
    GUIDING_RUNS,
    OPTIMISM,
    RANGES,
    RUNS_PER_AXIS,
)
from ..likelihood.blocks import Blocks
from ..likelihood.search import ModelSpec, Search
from .candidates import plausible_trends


@dataclass(frozen=True)
class Coupled:
    fit: Fit
    loss: Tensor  # (B,), of the warped runs
    jacobian: Tensor  # of the warp, as a logarithm
    significance: Tensor  # ρ over its standard error
    optimism: Tensor  # as in `Candidate`


def coupled(runs: Runs, coarse: CoarseModel, blank: Fit, spec: ModelSpec, seed: int) -> Coupled:
    """`blank` has the gains that the runs showed by themselves."""
    X, transform = coarse.design()
    blank = replace(blank, input_transform=replace(transform, gains=blank.input_transform.gains))
    X = X[:, :: -(-X.shape[1] // GUIDING_RUNS)]
    levels = _Levels(
        runs, coarse.at(runs), Runs(runs.layout, X, coarse.mean(X), coarse.gradient(X))
    )
    best = levels.estimated(0.0, blank, spec, seed)
    for power in COARSE_POWERS if levels.keep_their_sign.any() else ():
        rival = levels.estimated(power, blank, spec, seed)
        better = rival.loss - rival.jacobian + EVIDENCE < best.loss - best.jacobian
        if not better.any() and power >= 1:
            break
        best = where_trials(better, rival, best)
    return best


def is_evident(runs: Runs, found: Coupled, spec: ModelSpec, seed: int) -> Tensor:
    """(B,): whether the runs, transformed alike, are clearly less likely without it."""
    fit = found.fit
    whole = observe(fit.input_transform.runs(runs), replace(fit.scaling, rotation=None))
    search = Search(whole, Blocks.of(whole, seed), replace(spec, levels=fit.levels))
    needed = COARSE_EVIDENCE * search.rows + EVIDENCE * (fit.coupling.weight < 0)
    is_likelier = search.mode().loss - found.loss > needed
    # Its shapes alone can fit few runs by chance, so its values must count too.
    return is_likelier & (found.significance.square() > 2 * EVIDENCE + needed)


@dataclass(frozen=True)
class _Levels:
    fine: Runs
    coarse: Runs  # as predicted at the fine runs
    guide: Runs  # and at its own

    @property
    def keep_their_sign(self) -> Tensor:
        both = self.fine.y, torch.cat([self.coarse.y, self.guide.y], 1)
        first, second = (~(y <= 0).any(1) | ~(y >= 0).any(1) for y in both)
        return first & second

    def estimated(self, power: float, blank: Fit, spec: ModelSpec, seed: int) -> Coupled:
        """With both levels warped so that their slopes fall as `|y|` to this power."""
        transform, (B, n, d) = blank.input_transform, self.fine.X.shape
        seen, ones = transform.runs(self.fine), torch.ones_like(blank.calibration)
        scaling = self._warped(Scaling.of(seen), self._expected_range(), power)
        own = self._warped(Scaling.of(self.guide), self.guide.y, power)
        coupling = Coupling(ones, own.shift, own.spread, own.warp)
        whole = observe(seen, scaling)
        term = coupling.observed(self.coarse, transform, scaling).targets * whole.sites.mask()
        # The term is scaled to the targets, so that a flat prior on ρ is about a standard normal.
        targets, centred = (_centred(replace(whole, targets=x)) for x in (whole.targets, term))
        unit = (targets.norm(dim=1) / centred.norm(dim=1)).nan_to_num(0.0, 0.0)
        unit = unit * (centred.norm(dim=1) > 1e-10)  # or else the coarse model is a plane
        term, centred = term * unit[:, None, None], centred * unit[:, None]
        rough = (targets * centred).sum(1) / (centred.square().sum(1) + TINY)
        left = whole.less(rough[:, None, None] * term)

        rows, blocks = whole.sites.mask().sum((1, 2)), Blocks.of(whole, seed)
        levels = plausible_trends(left)[0].maximum(LINEAR * (rows >= 2 * (1 + d)))
        spec, guide = replace(spec, levels=levels), None
        if n < RUNS_PER_AXIS * d:
            sloped = replace(transform, gains=torch.ones_like(transform.gains))
            guide = coupling.observed(self.guide, sloped, scaling)
        search = Search(left, blocks, spec, given=replace(whole, targets=term), guide=guide)
        mode = search.mode()
        parameters, at = search.pruned(mode.parameters)
        estimate, rotation = search.estimate(parameters)

        precision = at.regression.factor[:, -1, -1].square() / at.variance[:, 0]
        change = blocks.total(precision * at.regression.coefficients[:, -1, 0])
        precision = blocks.total(precision)
        weight = rough + change / precision
        rotation = blank.scaling.rotation if rotation is None else rotation
        coupling = replace(coupling, weight=weight * unit)
        fit = replace(blank, scaling=replace(scaling, rotation=rotation), coupling=coupling)
        freedom = blocks.total(at.freedom)
        slopes = Warp(scaling.warp).slope(replace(scaling, warp=None).values(seen.y)).log()
        counts = search.data.observations.sites.mask().sum(1).view(B, -1)
        jacobian = (take_rows(slopes, blocks.runs).flatten(1) * counts).sum(1) / counts.sum(1)
        optimism = (OPTIMISM * (mode.spent_freedom + 1) / freedom).clamp_max(5).exp()
        fit = estimate.applied(replace(fit, levels=levels))
        return Coupled(fit, mode.loss, freedom * jacobian, weight * precision.sqrt(), optimism)

    def _expected_range(self) -> Tensor:
        """Fine values (B, ·) that span what the coarse model expects over all its runs."""
        fine, coarse, guide = (part.y.abs().log() for part in (self.fine, self.coarse, self.guide))
        middle, centre = (part.nanmean(1, keepdim=True) for part in (fine, coarse))
        spreads = (known_mean(x.square(), 1).sqrt() for x in (fine - middle, coarse - centre))
        ratio = torch.div(*spreads).nan_to_num(0.0).clamp_max(4)[:, None]
        logs = torch.cat(
            [fine.where(fine.isfinite(), middle), middle + ratio * (guide - centre)], 1
        )
        return logs.exp() * self.fine.y.nanmean(1, keepdim=True).sign()

    def _warped(self, scaling: Scaling, values: Tensor, power: float) -> Scaling:
        span = values.abs().amax(1).log() - values.abs().amin(1).log()
        tilt = (power * span * values[:, 0].sign()).clamp(*RANGES["tilt"][:2])
        tilt = tilt.where(self.keep_their_sign, 0.0)
        warp = Warp.tilted(scaling.values(values), tilt, torch.full_like(tilt, 2.0))
        return replace(scaling, warp=warp.parameters)


def _centred(observations: Observations) -> Tensor:
    """Each slot about its mean, (B, N)."""
    known = observations.targets.where(observations.sites.mask(), torch.nan)
    return (known - known.nanmean(2, keepdim=True)).nan_to_num(0.0).flatten(1)
