"""The order in which `gk.fit` makes its choices.

The likelihood of small blocks is cheap and steady, so it settles the length scales, the noises,
the kernel and the axes. It favours warps and trends that extrapolate badly, so those must also
win in cross-validation.
"""

import math
from copy import copy
from dataclasses import replace
from operator import itemgetter

import torch
from torch import Tensor

from ...data.observations import Observations
from ...data.warping import Warp
from ...kernels.profiles import GAUSSIAN, Profile
from ...kernels.trends import CONSTANT
from ...solvers.few_runs import is_wide
from ...solvers.process import ON_SLOPES
from ...support.tensors import joined_trials, map_tensors, take_rows, where_trials
from ..blocks import block_objective, block_targets, choose_blocks, without_trend
from ..composite import (
    best_of,
    descend,
    metric_shapes,
    mixed_optimum,
    noise_alone,
    refined,
    resumed,
)
from ..discrepancy import Discrepancy
from ..objective import Objective
from ..parameters import Parameters
from .axes import can_rotate
from .design import Design
from .trend_choice import plausible_trends
from .validation import Folds, Trial, Validation, overshoot

_STEPS, _REFINING_STEPS, _RESUMED_STEPS = 14, 25, 8
# Gains in log-likelihood for one observation.
_WORTH_A_TRY, _GAUSSIAN_MARGIN, _ROTATION_MARGIN, _WARP_MARGIN = 0.03, 0.002, 0.01, 0.02
_CLEAR_ROTATION = 1.0  # a factor of e in the error, which no other kernel makes up for
# Gains in the log of the cross-validated mean squared error.
_TREND_GAIN, _AXES_GAIN, _WARP_GAIN = 0.1, 0.2, 0.3
# How far beyond the data the warp's pole lies, in standard deviations; negative is above it.
_POLE_GAPS = (3.0, 1.0, 0.3, 0.1, 0.03, 0.01, -3.0, -1.0, -0.3, -0.1)
_GAUSSIAN_GAIN, _FEW_INPUTS = 0.1, 8
_POLISHED_ROWS = 1500  # where the exact likelihood's steps take about a second in all
# Held-out errors between which the Gaussian model is tried, and the most inputs for it: it
# has a length scale for each.
_ROUND_OFF, _SMOOTH_ERROR, _MOST_SMOOTH_INPUTS = 1e-7, 0.03, 20
# In more inputs, the corners of the box lie far from any query that is likely.
_MOST_PROBED_INPUTS = 20
# With this many runs, a new one lies outside their range one time in ten.
_RUNS_TO_SHOW_THE_RANGE = 20
# From this many times the data's range, values alone have not earned an exponential extrapolation.
_MOST_OVERSHOOT = 2.0
_MILD_SHAPES = 2
# In more, the work of an evaluation outweighs its dispatch.
_MOST_BATCHED_INPUTS = 200
LEAST_RUNS = 4
_RUNS_PER_INPUT_TO_TRUST_AXES = 4


class Tuner:
    def __init__(
        self, plain: Observations, required_noise: Tensor, seed: int, most_variance: float
    ) -> None:
        self._plain, self._required = plain, required_noise
        self._most_variance = most_variance
        self._blocks = choose_blocks(plain, seed)

    def choose(self, folds: Folds) -> tuple[Design, Validation]:
        """The best design, and its cross-validation."""
        plain = self._plain
        B, n, d = plain.sites.points.shape
        simple, rich = plausible_trends(plain)
        no = torch.zeros_like(simple, dtype=torch.bool)
        first = Parameters.starting_at(plain.targets.new_ones(B, d))
        straight, loss = Warp.identity(plain.targets).parameters, plain.targets.new_zeros(B)
        blank = Design(
            simple,
            no,
            ~no,
            straight,
            self._required,
            first,
            loss,
            Discrepancy.zero(plain.sites.points),
        )
        starts = {"plain": blank}
        if (rotates := self._may_rotate()).any():
            starts["turned"] = replace(blank, rotates=rotates)
        if (rich > simple).any() and n >= LEAST_RUNS:
            starts["curved"] = replace(blank, levels=rich)
        fits = dict(zip(starts, self._fit_each(list(starts.values())), strict=True))
        design, other_axes = self._with_best_axes(fits["plain"], fits.get("turned"))
        best: Trial | Validation = Trial(plain, design, folds)
        turns = design.rotates
        turns_clearly = turns & ((other_axes or design).loss > design.loss + _CLEAR_ROTATION)
        if n < LEAST_RUNS:
            return design, best.validation

        def challenge(eligible: Tensor, rival: Design, margin: Tensor | float) -> None:
            nonlocal design, best
            trial = Trial(plain, rival, folds)
            better = eligible & (trial.score < best.score - margin)
            if better.all():
                design, best = rival, trial
            elif better.any():
                design = where_trials(better, rival, design)
                best = where_trials(better, trial.validation, best.validation)

        # One odd run can sway a block, so the axes get a second opinion where that is steady.
        if (
            other_axes is not None
            and self._blocks.shape[1] > 1
            and n >= _RUNS_PER_INPUT_TO_TRUST_AXES * d
        ):
            challenge(can_rotate(plain), other_axes, _AXES_GAIN)
        unwarped = design
        if "curved" in fits:
            challenge(rich > simple, fits["curved"], _TREND_GAIN)
        warp, promising = self._best_warp(unwarped)
        if promising.any():
            warped = self._fit(replace(unwarped, warp=warp))
            challenge(promising, *self._restrained(warped, folds))
        # Small blocks hide how well the Gaussian kernel does on a smooth function at full density.
        smooth = best.mean_square < _SMOOTH_ERROR**2
        smooth &= (best.mean_square > _ROUND_OFF**2) & ~design.learned[:, ON_SLOPES]
        smooth &= self._blocks.shape[1] > 1 and d <= _MOST_SMOOTH_INPUTS
        # Its error falls faster than Matérn's, by about √n in few inputs, which a sample hides.
        growth = math.log(n / folds.runs) * min(1, _FEW_INPUTS / d)
        turns = turns | design.rotates
        for eligible, start in (
            (smooth & ~turns_clearly, replace(blank, levels=torch.full_like(simple, CONSTANT))),
            (smooth & turns, replace(blank, rotates=turns)),
        ):
            if not eligible.any():
                continue
            before, gaussian = best.score, self._gaussian(start)
            challenge(eligible, gaussian, _GAUSSIAN_GAIN - growth * design.matern)
            won = (best.score != before) & ~gaussian.rotates
            if won.any() and plain.sites.rows <= _POLISHED_ROWS:
                challenge(won, self._polished(gaussian), 0.0)
        return design, best.validation

    def on_gradients(self, design: Design) -> Design:
        """The same trend, axes and warp, with the rest from the gradients alone."""
        return self._fit(design, values=False)

    def with_noise_refitted(self, design: Design) -> Design:
        """The noises from this tuner's runs, which are more than the design was made on."""
        learned = torch.ones_like(design.learned)
        learned[:, ON_SLOPES:] = self._plain.sites.slots > 1
        objective = self._objective(replace(design, learned=learned))
        estimate = noise_alone(objective, design.parameters, self._required | design.learned)
        return replace(design, learned=estimate.learned, parameters=estimate.parameters)

    def _polished(self, design: Design) -> Design:
        """A plain design moved on to the optimum of the exact likelihood."""
        objective = Objective.of(self._plain, design.family(), restricted=True)
        objective = replace(objective, most_variance=self._most_variance)
        return replace(
            design, **vars(refined(objective, design.parameters, _STEPS, design.learned))
        )

    def _restrained(self, warped: Design, folds: Folds) -> tuple[Design, Tensor | float]:
        """A warped design, and what it must gain.

        A warp magnifies a poor fit's ringing where no held-out run lies. So the farther it goes
        beyond the data, and the more runs have failed to go there, the more it must gain.
        """
        plain, (_, n, d) = self._plain, self._plain.sites.points.shape
        if d > _MOST_PROBED_INPUTS:
            return warped, _WARP_GAIN
        excess = overshoot(plain, warped, folds)
        risk = excess.log1p() * n / (n + _RUNS_TO_SHOW_THE_RANGE)
        if plain.sites.slots > 1:  # gradients show how the function leaves the outermost runs
            return warped, (risk / 2).clamp_min(_WARP_GAIN)
        wild = (excess[:, None] > _MOST_OVERSHOOT) & (n >= _RUNS_TO_SHOW_THE_RANGE)
        tamed = torch.where(
            wild, Warp(warped.warp).within(plain.targets[:, 0]).parameters, warped.warp
        )
        return replace(warped, warp=tamed), risk.clamp_min(_WARP_GAIN)

    def _gaussian(self, blank: Design) -> Design:
        """The Gaussian kernel, with a length scale fitted for each axis."""
        design = replace(blank, matern=~blank.matern)
        objective = self._objective(design, shapes=True)
        objective, found = objective.per_input(mixed_optimum(objective, _STEPS))
        return replace(design, **vars(refined(objective, found, _REFINING_STEPS, self._required)))

    def resume(self, design: Design) -> Design:
        """The same choices, with the hyperparameters moved on from where they were."""
        objective, last = self._objective(design), design.parameters
        moved = resumed(objective, last, _RESUMED_STEPS, design.learned, design.rotates)
        return replace(design, parameters=moved)

    def _objective(self, design: Design, shapes: bool = False, values: bool = True) -> Objective:
        transformed = design.transform(self._plain)
        mixing = None
        if shapes:
            turned = design.rotation(transformed)(transformed)
            mixing = metric_shapes(turned, without_trend(turned, design.family().trend))
            # The small eigenvalues of a sample are too small, so along its axes only the mild
            # shapes are mixed, and no length scale is refined by itself.
            mixing[design.rotates, :, _MILD_SHAPES:] = 0
        left_out = self._blocks if self._blocks.shape[1] > 1 else None
        rotate = design.rotation(transformed, left_out)

        def prepare(blocks: Observations) -> Observations:
            return rotate(blocks if values else blocks.without_values())

        objective = block_objective(transformed, design.family(mixing), self._blocks, prepare)
        return replace(objective, most_variance=self._most_variance)

    def _fit(self, design: Design, values: bool = True) -> Design:
        """Length scales, noises and the kernel, for the design's trend, axes and warp."""
        learned = torch.ones_like(design.learned)
        learned[:, ON_SLOPES:] = self._plain.sites.slots > 1
        design = replace(design, learned=learned, matern=torch.ones_like(design.matern))
        objective = self._objective(design, shapes=True, values=values)
        found = mixed_optimum(objective, _STEPS)
        loss = objective.evaluate(found).value
        smooth = replace(objective, family=replace(objective.family, profile=GAUSSIAN))
        other, other_loss = best_of(smooth, [found.shifted(scale) for scale in (0.5, 1.5, 3.0)])
        tried = other_loss < loss + _WORTH_A_TRY + 3 / objective.totals
        matern = design.matern
        if tried.any():
            other = descend(smooth, other, _STEPS // 2)
            to_beat = loss - _GAUSSIAN_MARGIN - 1 / objective.totals
            matern = ~(tried & (smooth.evaluate(other).value < to_beat))
            found = where_trials(matern, found, other)
        profile = Profile.of(matern.repeat_interleave(objective.blocks))
        objective = replace(objective, family=replace(objective.family, profile=profile))
        objective, found = objective.per_input(found)
        estimate = refined(objective, found, _REFINING_STEPS, self._required, design.rotates)
        return replace(design, matern=matern, **vars(estimate))

    def _fit_each(self, designs: list[Design]) -> list[Design]:
        """As one batch where an evaluation costs little but its dispatch."""
        (B, _, d), count = self._plain.sites.points.shape, len(designs)
        wide = is_wide(self._blocks.shape[2], d) and self._plain.sites.slots > 1
        if not wide or d > _MOST_BATCHED_INPUTS:
            return [self._fit(design) for design in designs]
        joint, again = copy(self), torch.arange(B, device=self._blocks.device).repeat(count)
        joint._plain = map_tensors(self._plain, itemgetter(again))
        joint._required, joint._blocks = self._required[again], self._blocks[again]
        fitted = joint._fit(joined_trials(designs))
        return [map_tensors(fitted, itemgetter(slice(k * B, k * B + B))) for k in range(count)]

    def _may_rotate(self) -> Tensor:
        _, n, d = self._plain.sites.points.shape
        judged = self._blocks.shape[1] > 1 or n >= _RUNS_PER_INPUT_TO_TRUST_AXES * d
        return can_rotate(self._plain) & (judged and d > 1)

    def _with_best_axes(self, design: Design, rival: Design | None) -> tuple[Design, Design | None]:
        """The design with the likelier axes, and the one with the others."""
        if rival is None:
            return design, None
        d, cross_fitted = self._plain.sites.points.shape[-1], self._blocks.shape[1] > 1
        # In a single block the axes have seen the data, so their d (d - 1) / 2 angles are charged
        # for.
        charge = 0 if cross_fitted else d * (d - 1) / self._plain.sites.rows
        better = rival.rotates & (rival.loss < design.loss - _ROTATION_MARGIN - charge)
        return where_trials(better, rival, design), where_trials(better, design, rival)

    def _misfits(self, design: Design, rivals: list[Design]) -> Tensor:
        """How much each rival's targets lower the design's loss, before their Jacobian."""
        objective = self._objective(design)
        transformed = design.transform(self._plain)
        rotate = design.rotation(transformed, self._blocks if objective.blocks > 1 else None)
        trend = design.family().trend
        warped = (one.transform(self._plain) for one in (design, *rivals))
        blocks = (block_targets(one, trend, self._blocks)[0] for one in warped)
        targets = torch.stack([rotate(block).targets for block in blocks], -1)
        loss = objective.misfits(design.parameters, targets).clamp_min(1e-20).log() / 2
        return loss[:, :1] - loss[:, 1:]

    def _best_warp(self, design: Design) -> tuple[Tensor, Tensor]:
        values, seen = self._plain.targets[:, 0], self._plain.sites.mask()
        warps = [Warp.with_pole(values, gap) for gap in _POLE_GAPS]
        gains = self._misfits(design, [replace(design, warp=warp.parameters) for warp in warps])
        rows = self._blocks.flatten(1)
        counts = seen.sum(1).gather(1, rows)
        slopes = torch.stack([warp.slope(values).gather(1, rows).log() for warp in warps], 1)
        shares = counts / counts.sum(-1, keepdim=True).clamp_min(1)
        best = (gains + (slopes * shares[:, None]).sum(-1)).max(1)
        # A gradient is warped by its own value, so it needs one.
        valued = (seen[:, 0] | ~seen.any(1)).all(-1)
        return take_rows(
            torch.stack([warp.parameters for warp in warps], 1), best.indices
        ), valued & (best.values > _WARP_MARGIN)
