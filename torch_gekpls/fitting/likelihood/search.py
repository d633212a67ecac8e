"""The search for a process's hyperparameters: the mode of the restricted posterior of blocks.

    Λ = exp(size) [diag(exp(scales) Σ_h w_h D_h) + w_H R Rᵀ],    w = softmax(shapes)

for the guesses D and R of `shapes.py`. The axes of the model are those of Λ.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

from ...data.observations import Observations
from ...kernels.trends import LINEAR, Trend
from ...solvers.process import MOST_VARIANCE, ON_SLOPES, ON_VALUES
from ...state.fit import Fit
from ...support.trials import where_trials
from .block_derivatives import BlockDerivatives
from .block_likelihood import BlockData, BlockLikelihood
from .blocks import Blocks, along, without_trend
from .posterior_mode import MOST_STEPS, Mode, Named, posterior_mode
from .priors import EVIDENCE_PER_ROW, OFF, RANGES, Range
from .scoring import Evaluation
from .shapes import RotatedShape, diagonal_shapes, guided_rotation, own_rotation

MOST_SCALED_INPUTS = 20  # with more, blocks say too little of each input's own length scale
FEW_STEPS = 8  # of a search that starts near its end
# Roughness soon calls for Matérn's part, but nothing calls back a Gaussian part that is smaller
# and smoother than that. So it starts as the larger and the quicker.
_STARTING_ODDS = -6.0
_STARTING_RATE = 1.0
_STARTING_SIZES = (-1.5, 1.0, 3.5)  # logarithms; the likeliest of them is taken
_NOISY_SIZE = 1.0  # of a smooth function beneath a noise as large as itself
_DENSE_RUNS, _DENSE_RUNS_PER_INPUT = 50, 10  # the usual size of a design that resolves a function
# Logarithms. A noise that starts too small is not found, since the loss is flat there.
_STARTING_NOISES = (-9.0, -9.0, -7.0)


@dataclass(frozen=True)
class ModelSpec:
    """What a search may vary."""

    levels: Tensor  # (B,) of the trend
    noises: Tensor  # (B, 3): those that may be learned
    required: Tensor  # (B, 3): and those that must
    matern_share: Tensor | None = None  # (B,), zero or one; None to learn the mix
    rotates: bool = False
    most_variance: float = MOST_VARIANCE
    scales_spread: float = RANGES["scales"].spread  # of the prior on each input's own scale


@dataclass(frozen=True)
class Search:
    """Made by `afresh`, `in_shape` or `with_term`."""

    spec: ModelSpec
    data: BlockData
    span: Tensor | None  # as in `Blocks.span`
    diagonals: Tensor  # (B, H, d): the guesses D
    rotated: RotatedShape | None
    rows: Tensor  # (B,): how many the blocks have in all
    free: dict[str, Tensor | bool]  # the groups of parameters, and which of their entries move

    @staticmethod
    def afresh(observations: Observations, blocks: Blocks, spec: ModelSpec) -> Search:
        """Among the guesses that the runs suggest."""
        observations = _without_curved_trend(observations, spec)
        rotated = own_rotation(observations, blocks) if spec.rotates else None
        return _search(observations, blocks, spec, diagonal_shapes(observations), rotated)

    @staticmethod
    def in_shape(
        observations: Observations, blocks: Blocks, spec: ModelSpec, precision: Tensor
    ) -> Search:
        """With `precision` (B, d) as the only guess, so that the axes stay as they are."""
        observations = _without_curved_trend(observations, spec)
        return _search(observations, blocks, spec, precision[:, None], None)

    @staticmethod
    def with_term(
        observations: Observations,
        blocks: Blocks,
        spec: ModelSpec,
        term: Observations,
        guide: Observations | None,
    ) -> Search:
        """With one more term in a plain trend, and any `guide`'s gradients for the axes."""
        if guide is None:
            rotated = own_rotation(observations, blocks)
        else:
            rotated = guided_rotation(observations, blocks, guide)
        return _search(observations, blocks, spec, diagonal_shapes(observations), rotated, term)

    @property
    def ranges(self) -> dict[str, Range]:
        most = math.log(self.spec.most_variance)
        return RANGES | {
            "variance": RANGES["variance"]._replace(most=most),
            "scales": RANGES["scales"]._replace(spread=self.spec.scales_spread),
        }

    def mode(self, start: Named | None = None, steps: int = MOST_STEPS) -> Mode:
        """What is off at the start stays off."""
        is_afresh, starts = not start, [start] if start else self.starts()
        start = starts[0]
        if "variance" in self.free:
            start, loss = best_start([(one, BlockLikelihood(self.data, one)) for one in starts])
            if is_afresh and self.has_dense_values and self.spec.noises[:, ON_VALUES].any():
                start = self._or_noisy_start(start, loss)
        is_on = {name: start[name] > OFF for name in ("noise", "shapes") if name in self.free}
        free = self.free | is_on
        return posterior_mode(self._likelihood, start, free, self.rows, self.ranges, steps)

    def starts(self) -> list[Named]:
        return [self.start_at(size) for size in _STARTING_SIZES]

    @property
    def has_dense_values(self) -> bool:
        """Among those, what differs from one run to the next is more likely noise than function."""
        sites = self.data.observations.sites
        _, n, d = sites.points.shape
        return sites.slots == 1 and n >= max(_DENSE_RUNS, _DENSE_RUNS_PER_INPUT * d)

    def _or_noisy_start(self, start: Named, loss: Tensor) -> Named:
        """From a small noise, a search lets short length scales stand in for a large one."""
        noisy = self.start_at(_NOISY_SIZE)
        noisy["noise"] = noisy["noise"].masked_fill(noisy["noise"] > OFF, 0.0)
        noisy, noisy_loss = best_start([(noisy, BlockLikelihood(self.data, noisy))])
        return where_trials(noisy_loss < loss + EVIDENCE_PER_ROW * self.rows, noisy, start)

    def start_at(self, size: float) -> Named:
        zero = torch.zeros_like(self.diagonals[:, 0, :1])
        start = {"variance": zero, "size": zero + size}
        if (share := self.spec.matern_share) is None:
            start["gaussian_rate"] = zero + _STARTING_RATE
            start["matern_odds"] = zero + _STARTING_ODDS
        else:
            start["gaussian_rate"] = zero
            start["matern_odds"] = OFF * (1 - 2 * share[:, None])
        start["noise"] = zero + zero.new_tensor(_STARTING_NOISES)
        start["noise"][:, ON_SLOPES] += size - 1  # the slopes' variance goes with the size
        start["shapes"] = zero.expand(-1, self.data.shapes.shape[1])
        for name in ("noise", "shapes"):
            moves = torch.as_tensor(self.free[name], device=zero.device)
            start[name] = start[name].where(moves, OFF)
        if "scales" in self.free:
            start["scales"] = torch.zeros_like(self.diagonals[:, 0])
        return start

    def resumed(self, fit: Fit) -> Named:
        """A start at the fit in whose shape this search is."""
        start = self.start_at(0.0)
        start["variance"] = fit.parameters.variance[:, None]
        noise = fit.parameters.noise.where(fit.learned, RANGES["noise"].least)
        start["noise"] = noise.where(start["noise"] > OFF, OFF)
        if self.spec.matern_share is None:
            odds = RANGES["matern_odds"]
            start["matern_odds"] = fit.matern_share[:, None].logit().clamp(odds.least, odds.most)
            start["gaussian_rate"] = fit.gaussian_rate[:, None].log()
        return start

    def _likelihood(self, parameters: Named) -> Evaluation:
        at = BlockLikelihood(self.data, parameters)

        def derivatives() -> tuple[Tensor, Tensor]:
            own = BlockDerivatives(at)
            return own.total(own.effects(self.free))

        return at.loss, derivatives


def best_start(starts: list[tuple[Named, BlockLikelihood]]) -> tuple[Named, Tensor]:
    """Each trial's, with the σ² that suits it; and its loss."""
    steps, losses = map(torch.stack, zip(*(at.rescaled() for _, at in starts), strict=True))
    least, best = losses.nan_to_num(torch.inf).min(0)
    stacked = {name: torch.stack([start[name] for start, _ in starts]) for name in starts[0][0]}
    stacked["variance"] = stacked["variance"] + steps[..., None]
    best = best[None, :, None]
    return {name: values.take_along_dim(best, 0)[0] for name, values in stacked.items()}, least


def _without_curved_trend(observations: Observations, spec: ModelSpec) -> Observations:
    """A block is too small for a curved trend.

    It keeps a linear one, since to remove that would remove the sign of a long length scale.
    """
    return without_trend(observations, Trend.at(spec.levels * (spec.levels > LINEAR)))


def _search(
    observations: Observations,
    blocks: Blocks,
    spec: ModelSpec,
    diagonals: Tensor,
    rotated: RotatedShape | None,
    term: Observations | None = None,
) -> Search:
    taken = observations.take(blocks.runs)
    span = blocks.span(taken)
    shapes = _within(span, blocks.each(diagonals), rotated)
    linear = blocks.each(spec.levels >= LINEAR) if spec.levels.any() else None
    given = None if term is None else along(term.take(blocks.runs), span).targets
    data = BlockData(blocks, along(taken, span), shapes, diagonals.shape[1], linear, given)
    rows = blocks.total(data.observations.sites.mask().sum((1, 2)))

    has_slopes = observations.sites.slots > 1
    applies = torch.arange(3, device=rows.device) < (3 if has_slopes else ON_SLOPES)
    free: dict[str, Tensor | bool] = {"variance": True, "size": True}
    free["noise"] = spec.noises & applies
    free["shapes"] = True
    if rotated is not None:
        free["shapes"] = pad(rotated.allowed[:, None], (diagonals.shape[1], 0), value=True)
    if spec.matern_share is None:
        free |= {"matern_odds": True, "gaussian_rate": True}
    if _scales_each_input(observations, blocks):
        free["scales"] = True
    return Search(spec, data, span, diagonals, rotated, rows, free)


def _scales_each_input(observations: Observations, blocks: Blocks) -> bool:
    """In many inputs, the gradients' guesses are better than what a few blocks can say."""
    sites = observations.sites
    has_guesses = sites.slots > 1 and sites.points.shape[-1] > MOST_SCALED_INPUTS
    return not blocks.is_projected and not has_guesses


def _within(span: Tensor | None, diagonals: Tensor, rotated: RotatedShape | None) -> Tensor:
    """The guesses as matrices (B G, H, D, D) in each block's own directions."""
    if span is None:
        shapes = diagonals.diag_embed()
    else:
        shapes = (span.mT[:, None] * diagonals[:, :, None]) @ span[:, None]
    if rotated is None:
        return shapes
    root = rotated.in_blocks if span is None else span.mT @ rotated.in_blocks
    return torch.cat([shapes, (root @ root.mT)[:, None]], 1)
