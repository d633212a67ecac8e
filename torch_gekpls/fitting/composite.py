"""Length scales and noise from the restricted likelihood of blocks, in a few dozen evaluations."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ..data.observations import Observations
from ..kernels.pls import value_weights
from ..support.tensors import TINY, known_mean, take_rows
from .objective import NOISE, THETA, VARIANCE, Objective
from .optimisers.quasi_newton import minimise
from .search import search_box, start_vector

_SCALES = (-3.5, -1.0, 1.5)
_NOISES = (math.log(1e-3), math.log(1e-9))
# Above this many inputs the blocks say too little about each to refine them one by one.
_MOST_REFINED_INPUTS = 20
# How far, in log η, an input is expected to lie from what the mixed shapes gave it.
_PRIOR_SPREAD = 1.0
# The gain in log-likelihood for which a noise is believed.
_NOISE_EVIDENCE = 2.0
_LEAST_SHARE = 1e-10


def gradient_deviations(observations: Observations) -> Tensor:
    """Gradients about their mean, (B, n, d), NaN where unknown."""
    seen = observations.sites.mask()[:, 1:]
    slopes = observations.targets[:, 1:].masked_fill(~seen, torch.nan).mT
    return slopes - slopes.nanmean(1, keepdim=True)


def metric_shapes(observations: Observations, residuals: Observations) -> Tensor:
    """A few guesses (B, d, h) at how η varies over the inputs, for the likelihood to mix."""
    points = observations.sites.points
    shapes = [torch.ones_like(points[:, 0])]
    if observations.sites.slots == 1:
        values = observations.targets[:, 0].masked_fill(~observations.sites.mask()[:, 0], torch.nan)
        shapes.append(value_weights(points, values, 1)[..., 0].square())
    else:
        whole, left = (
            gradient_deviations(data).square().nanmean(1) for data in (observations, residuals)
        )
        whole, left = (
            torch.where(part.isnan(), known_mean(part, 1)[:, None], part) for part in (whole, left)
        )
        whole, left = (part + 1e-20 for part in (whole, left))  # less is round-off
        shapes += [left.sqrt(), left, whole]
    mixing = torch.stack(shapes, -1).clamp_min(TINY)
    return (mixing / mixing.sum(1, keepdim=True)).clamp_min(_LEAST_SHARE)


@dataclass(frozen=True)
class Estimate:
    """A vector with a θ for each input, the noises that it uses, and its loss."""

    vector: Tensor  # (B, d + 4)
    learned: Tensor  # (B, 3)
    loss: Tensor  # (B,)


@dataclass(frozen=True)
class _Anchored:
    """An objective with a normal prior on how far each log θ moves, apart from their common
    move.
    """

    objective: Objective
    anchor: Tensor

    @property
    def rows(self) -> int:
        return self.objective.rows

    def select(self, trials: Tensor) -> _Anchored:
        return _Anchored(self.objective.select(trials), self.anchor[trials])

    def value(self, vector: Tensor) -> Tensor:
        return self.value_and_gradient(vector)[0]

    def value_and_gradient(self, vector: Tensor) -> tuple[Tensor, Tensor]:
        value, gradient = self.objective.value_and_gradient(vector)
        moved = vector[:, THETA] - self.anchor
        moved = moved - moved.mean(1, keepdim=True)
        pull = moved / (_PRIOR_SPREAD**2 * self.objective.totals[:, None])
        gradient[:, THETA] += pull
        return value + (pull * moved).sum(1) / 2, gradient


def best_of(objective: Objective, vectors: list[Tensor]) -> tuple[Tensor, Tensor]:
    """Each trial's best vector, and its loss."""
    least = torch.stack([objective.value(vector) for vector in vectors], 1).min(1)
    return take_rows(torch.stack(vectors, 1), least.indices), least.values


def shifted(vector: Tensor, scale: float, noise: float | None = None) -> Tensor:
    """With `scale` added to every log θ, and perhaps with every log noise set."""
    vector = vector.clone()
    vector[:, THETA] += scale
    if noise is not None:
        vector[:, NOISE] = noise
    return vector


def descend(
    objective: Objective, start: Tensor, steps: int, anchor: Tensor | None = None
) -> Tensor:
    """Minimise until a step gains less than a twentieth of a unit of log-likelihood."""
    lower, upper = search_box(objective, start)
    loss = objective if anchor is None else _Anchored(objective, anchor)
    tolerance = (0.05 / objective.totals).clamp(5e-5, 1e-3)
    return minimise(loss, start, lower.minimum(start), upper, steps, tolerance)[0]


def mixed_optimum(objective: Objective, steps: int) -> Tensor:
    """The best mix of the family's shapes."""
    mixing = objective.family.mixing
    assert mixing is not None
    start = start_vector(torch.full_like(mixing[:: objective.blocks, 0], 1 / mixing.shape[-1]))
    noises = _NOISES if objective.family.learned is not None else (None,)
    starts = [shifted(start, scale, noise) for scale in _SCALES for noise in noises]
    return descend(objective, best_of(objective, starts)[0], steps)


def per_input(objective: Objective, vector: Tensor) -> tuple[Objective, Tensor]:
    """The same objective and vector, with a θ for each input."""
    family = objective.family
    eta = (
        family.process(vector.repeat_interleave(objective.blocks, 0)).precision[:: objective.blocks]
        / 2
    )
    return replace(objective, family=replace(family, mixing=None)), torch.cat(
        [eta.log(), vector[:, THETA.stop :]], 1
    )


def refined(
    objective: Objective, vector: Tensor, steps: int, required: Tensor, kept: Tensor | None = None
) -> Estimate:
    """Refine each input's θ where that pays; drop a noise without evidence unless `required`.

    The trials `kept` keep their θ.
    """
    refines = vector.shape[1] - 4 <= _MOST_REFINED_INPUTS or objective.observations.sites.slots == 1
    if refines and (kept is None or not kept.all()):
        moved = descend(objective, vector, steps, anchor=vector[:, THETA])
        vector = moved if kept is None else torch.where(kept[:, None], vector, moved)
    evaluation, learned = objective.evaluate(vector), objective.family.learned
    loss, variance = evaluation.value, evaluation.variance
    if learned is None:
        learned = torch.zeros_like(required)
    else:
        learned = learned[:: objective.blocks].clone()
        for kinds in (slice(0, 1), slice(1, 3)):
            fewer = learned.clone()
            fewer[:, kinds] &= required[:, kinds]
            family = replace(objective.family, learned=fewer.repeat_interleave(objective.blocks, 0))
            without = replace(objective, family=family).evaluate(vector)
            drop = (without.value - loss) * objective.totals < _NOISE_EVIDENCE
            learned = torch.where(drop[:, None], fewer, learned)
            loss, variance = (
                torch.where(drop, without.value, loss),
                torch.where(drop, without.variance, variance),
            )
    vector = vector.clone()
    vector[:, VARIANCE] = variance.log()
    return Estimate(vector, learned, loss)
