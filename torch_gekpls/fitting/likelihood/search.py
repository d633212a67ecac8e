"""A process's hyperparameters, as the mode of the restricted posterior of a few blocks.

    Λ = exp(size) [diag(exp(scales) Σ_h w_h D_h) + w_H R Rᵀ],    w = softmax(shapes)

for the guesses D and R of `shapes.py`. The axes of the model are those of Λ.
"""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from ...data.observations import Observations
from ...kernels.trends import LINEAR, Trend
from ...solvers.process import MOST_VARIANCE, ON_SLOPES, ON_VALUES
from ...state.fit import Fit
from ...state.parameters import Parameters
from ..constants import (
    EVIDENCE,
    EVIDENCE_PER_ROW,
    EXACT_STEPS,
    MOST_SCALED_INPUTS,
    MOST_STEPS,
    OFF,
    RANGES,
    ROUND_OFF,
    RUNS_PER_AXIS,
    STARTING_NOISES,
    STARTING_ODDS,
    STARTING_RATE,
    STARTING_SIZES,
)
from .block_derivatives import BlockDerivatives
from .block_likelihood import BlockData, BlockLikelihood
from .blocks import Blocks, along, has_whole_gradients, without_trend
from .posterior_mode import Mode, Named, chosen, posterior_mode
from .scoring import Evaluation
from .shapes import diagonal_shapes, rotated_shape


@dataclass(frozen=True)
class ModelSpec:
    """What a search may vary."""

    levels: Tensor  # (B,) of the trend
    noises: Tensor  # (B, 3): those that may be learned
    required: Tensor  # (B, 3): and those that must
    matern_share: Tensor | None = None  # (B,), zero or one; None to learn the mix
    rotates: bool = False
    most_variance: float = MOST_VARIANCE
    most_skew: float = 1.0  # the greatest handicap on a warp


@dataclass(frozen=True)
class Estimate:
    """The entries of a `Fit` that a search finds."""

    parameters: Parameters
    learned: Tensor
    matern_share: Tensor
    gaussian_rate: Tensor

    def applied(self, fit: Fit) -> Fit:
        fit = replace(fit, parameters=self.parameters, learned=self.learned)
        if fit.gaussian_rate is None:
            return fit
        # What passed for round-off in the search must be no surprise to the model.
        nugget = ROUND_OFF / self.parameters.variance.exp() * fit.scaling.rotates
        fit = replace(fit, matern_share=self.matern_share, gaussian_rate=self.gaussian_rate)
        return replace(fit, slope_nugget=nugget)


class Search:
    """With `precision` (B, d), that is the only shape, and the axes stay as they are.

    `given` is a further term of the trend, at the same sites. The gradients of a `guide`, which
    are no part of the observations, then make the rotated shape.
    """

    def __init__(
        self,
        observations: Observations,
        blocks: Blocks,
        spec: ModelSpec,
        precision: Tensor | None = None,
        given: Observations | None = None,
        guide: Observations | None = None,
    ) -> None:
        # A block is too small for a curved trend. It keeps a linear one for itself, since to
        # remove that beforehand would remove the sign of a long length scale.
        curved = Trend.at(spec.levels * (spec.levels > LINEAR))
        observations = without_trend(observations, curved)
        self._shaping, self._is_guided = guide or observations, guide is not None
        (_, n, d), slots = observations.sites.points.shape, observations.sites.slots
        self.spec, taken = spec, observations.take(blocks.runs)
        self.span = span = blocks.span(taken)
        self._diagonals = diagonal_shapes(observations) if precision is None else precision[:, None]
        each = blocks.each(self._diagonals)
        shapes = each.diag_embed() if span is None else span.mT[:, None] * each[:, :, None]
        shapes = shapes if span is None else shapes @ span[:, None]
        self._rotates = None
        judged = self._is_guided or blocks.count > 1 or n >= RUNS_PER_AXIS * d
        if spec.rotates and judged and precision is None and slots > 2:
            if guide is not None:
                root = blocks.each(rotated_shape(guide))
            else:
                root = rotated_shape(observations, blocks.runs if blocks.count > 1 else None)
            root, self._rotates = (
                root if span is None else span.mT @ root,
                has_whole_gradients(observations),
            )
            shapes = torch.cat([shapes, (root @ root.mT)[:, None]], 1)
        linear = blocks.each(spec.levels >= LINEAR) if spec.levels.any() else None
        term = None if given is None else along(given.take(blocks.runs), span).targets
        self.data = BlockData(blocks, along(taken, span), shapes, each.shape[1], linear, term)
        self.rows = blocks.total(self.data.observations.sites.mask().sum((1, 2)))

        variance = RANGES["variance"]._replace(most=math.log(spec.most_variance))
        self.ranges = RANGES | {"variance": variance}
        sloped = torch.arange(3, device=self.rows.device) < (3 if slots > 1 else ON_SLOPES)
        self._noises = spec.noises & sloped
        self.free: dict[str, Tensor | bool] = {
            "variance": True,
            "size": True,
            "noise": self._noises,
        }
        self.free["shapes"] = self._rotates is None or pad(
            self._rotates[:, None], (each.shape[1], 0), value=True
        )
        if spec.matern_share is None:
            self.free |= {"matern_odds": True, "gaussian_rate": True}
        if span is None and (d <= MOST_SCALED_INPUTS or slots == 1):
            self.free["scales"] = True

    def mode(self, start: Named | None = None, steps: int = MOST_STEPS) -> Mode:
        """What is off at the start stays off."""

        def likelihood(parameters: Named) -> Evaluation:
            at = BlockLikelihood(self.data, parameters)
            return at.loss, lambda: (own := BlockDerivatives(at)).total(own.effects(self.free))

        starts = [start] if start else self.starts()
        start = starts[0]
        if "variance" in self.free:
            start = best_start([(one, BlockLikelihood(self.data, one)) for one in starts])
        free = self.free | {
            name: start[name] > OFF for name in ("noise", "shapes") if name in self.free
        }
        return posterior_mode(likelihood, start, free, self.rows, self.ranges, steps)

    def starts(self) -> list[Named]:
        return [self._start(size) for size in STARTING_SIZES]

    def resumed(self, fit: Fit) -> Named:
        """A start at a fit whose precision this search has."""
        share, rate = fit.matern_share[:, None], fit.gaussian_rate
        start = self._start(0.0) | {"variance": fit.parameters.variance[:, None]}
        noise = fit.parameters.noise.where(fit.learned, RANGES["noise"].least)
        start["noise"] = noise.where(self._noises, OFF)
        if self.spec.matern_share is None:
            start["matern_odds"] = share.logit().clamp(*RANGES["matern_odds"][:2])
            start["gaussian_rate"] = rate[:, None].log()
        return start

    def pruned(self, parameters: Named) -> tuple[Named, BlockLikelihood]:
        """Without each noise, or the rotation, unless there is evidence for it."""
        at, required = BlockLikelihood(self.data, parameters), self.spec.required
        kinds, is_exact = torch.arange(3, device=required.device), self.data.blocks.count == 1
        # Each has the evidence that it needs, and the most that a second search could make up.
        values, slopes = self.data.blocks.runs.shape[2], self.rows - self.data.blocks.runs.shape[2]
        options: list[tuple[str, Tensor, Tensor | float, Tensor | int]] = []
        if at.slopes:  # among few runs, what is merely unresolved looks like noise (P5, n=8)
            extra = EVIDENCE_PER_ROW * slopes * is_exact
            options.append(("noise", (kinds != ON_VALUES) & ~required, EVIDENCE + extra, slopes))
        if self._rotates is not None:
            # In a single block the axes have seen the data, so their angles are charged for.
            d, H = self._diagonals.shape[-1], self.data.shapes.shape[1]
            last = torch.arange(H, device=kinds.device) == H - 1
            angles = d * (d - 1) / 2 * (is_exact and not self._is_guided)
            options.append(("shapes", last, EVIDENCE + angles, 0))
        options.append(("noise", (kinds == ON_VALUES) & ~required, EVIDENCE, values))
        for name, entries, needed, reparable in options:
            without = parameters | {name: parameters[name].masked_fill(entries, OFF)}
            rival = BlockLikelihood(self.data, without)
            lost = rival.loss - at.loss
            # A rough kernel can do the work of a small noise, once it is let.
            if is_exact and (close := (lost > needed) & (lost < reparable)).any():
                without = chosen(close, self.mode(without, EXACT_STEPS).parameters, without)
                rival = BlockLikelihood(self.data, without)
            if (drop := rival.loss - at.loss <= needed).any():
                parameters = chosen(drop, without, parameters)
                at = rival if drop.all() else BlockLikelihood(self.data, parameters)
        return parameters, at

    def estimate(self, parameters: Named) -> tuple[Estimate, Tensor | None]:
        """With the rotation (B, d, d) in whose axes its θ are, if any trial has one."""
        weights, H = (
            parameters["shapes"].softmax(1) * parameters["size"].exp(),
            self._diagonals.shape[1],
        )
        precision, axes = (weights[:, :H, None] * self._diagonals).sum(1), None
        if "scales" in parameters:
            precision = precision * parameters["scales"].exp()
        if self._rotates is not None and (turns := parameters["shapes"][:, H:] > OFF).any():
            root = rotated_shape(self._shaping)
            metric = torch.baddbmm(precision.diag_embed(), root * weights[:, H:, None], root.mT)
            spectrum, axes = torch.linalg.eigh(metric)
            axes = axes.where(
                turns[..., None], torch.ones_like(precision).diag_embed()
            ).contiguous()
            precision = spectrum.maximum(1e-14 * spectrum[:, -1:]).where(turns, precision)
        least = 10 * ROUND_OFF / parameters["variance"].exp()
        precision = precision.maximum(least.minimum(precision.amax(1, keepdim=True)))
        noise, learned = parameters["noise"], parameters["noise"] > OFF
        logs = Parameters.starting_at(precision / 2)
        logs = Parameters(
            logs.theta, noise.where(learned, logs.noise), parameters["variance"][:, 0]
        )
        mix = parameters["matern_odds"][:, 0].sigmoid(), parameters["gaussian_rate"][:, 0].exp()
        return Estimate(logs, learned, *mix), axes

    def _start(self, size: float) -> Named:
        zero, share = torch.zeros_like(self._diagonals[:, 0, :1]), self.spec.matern_share
        start = {"variance": zero, "size": zero + size, "gaussian_rate": zero}
        if share is None:
            start["gaussian_rate"] = zero + STARTING_RATE
        start["matern_odds"] = (
            zero + STARTING_ODDS if share is None else OFF * (1 - 2 * share[:, None])
        )
        start["noise"] = zero + zero.new_tensor(STARTING_NOISES)
        start["noise"][:, ON_SLOPES] += size - 1
        start["shapes"] = zero.expand(-1, self.data.shapes.shape[1])
        for name in ("noise", "shapes"):
            start[name] = start[name].where(
                torch.as_tensor(self.free[name], device=zero.device), OFF
            )
        if "scales" in self.free:
            start["scales"] = torch.zeros_like(self._diagonals[:, 0])
        return start


def best_start(starts: list[tuple[Named, BlockLikelihood]]) -> Named:
    """Each trial's, with the σ² that suits it."""
    steps, losses = map(torch.stack, zip(*(at.rescaled() for _, at in starts), strict=True))
    best = losses.nan_to_num(torch.inf).argmin(0)[None, :, None]
    stacked = {name: torch.stack([start[name] for start, _ in starts]) for name in starts[0][0]}
    stacked["variance"] = stacked["variance"] + steps[..., None]
    return {name: values.take_along_dim(best, 0)[0] for name, values in stacked.items()}


def estimated(
    observations: Observations,
    spec: ModelSpec,
    seed: int,
    steps: int = MOST_STEPS,
    last: Fit | None = None,
) -> Estimate:
    """In the axes that the observations have, afresh or from the `last` fit's."""
    precision = None if last is None else last.process().precision
    search = Search(observations, Blocks.of(observations, seed), spec, precision)
    mode = search.mode(None if last is None else search.resumed(last), steps)
    return search.estimate(search.pruned(mode.parameters)[0])[0]


def noise_estimated(observations: Observations, spec: ModelSpec, seed: int, last: Fit) -> Estimate:
    """The `last` fit's, with only its noises moved."""
    spec = replace(spec, levels=last.levels, required=spec.required | last.learned)
    search = Search(observations, Blocks.of(observations, seed), spec, last.process().precision)
    start = search.resumed(last)
    start["noise"] = start["noise"].maximum(search.starts()[1]["noise"])
    search.free = {"noise": True}
    return search.estimate(search.pruned(search.mode(start).parameters)[0])[0]
