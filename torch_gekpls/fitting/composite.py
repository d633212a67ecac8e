"""Length scales and noise from the restricted likelihood of blocks, in a few dozen evaluations."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ..data.observations import Observations
from ..kernels.pls import value_weights
from ..solvers.process import ON_SLOPES, ON_VALUES, RELATIVE
from ..support.tensors import TINY, known_mean, take_rows, where_trials
from .objective import Objective
from .optimisers.active import values_at
from .optimisers.quasi_newton import minimise
from .parameters import Parameters

_SCALES = (-3.5, -1.0, 1.5)
_NOISES = (math.log(1e-3), math.log(1e-9))
# Above this many inputs the blocks say too little about each to refine them one by one.
_MOST_REFINED_INPUTS = 20
# How far, in log η, an input is expected to lie from what the mixed shapes gave it.
_PRIOR_SPREAD = 1.0
# The gain in log-likelihood for which a noise is believed.
_NOISE_EVIDENCE = 2.0
_NOISE_STEPS = 15
_LEAST_SHARE = 1e-10


def gradient_deviations(observations: Observations) -> Tensor:
    """Gradients about their mean, (B, n, d), NaN where unknown."""
    seen = observations.sites.mask()[:, 1:]
    slopes = observations.targets[:, 1:].masked_fill(~seen, torch.nan).mT
    return slopes - slopes.nanmean(1, keepdim=True)


def _slope_variances(observations: Observations) -> Tensor:
    """(B, d), with the average for an input that has no derivative. Below 1e-20 is round-off."""
    variances = gradient_deviations(observations).square().nanmean(1)
    return torch.where(variances.isnan(), known_mean(variances, 1)[:, None], variances) + 1e-20


def metric_shapes(observations: Observations, residuals: Observations) -> Tensor:
    """A few guesses (B, d, h) at how η varies over the inputs, for the likelihood to mix."""
    points = observations.sites.points
    shapes = [torch.ones_like(points[:, 0])]
    if observations.sites.slots == 1:
        shapes.append(value_weights(points, observations.values_or_nan(), 1)[..., 0].square())
    else:
        whole, left = map(_slope_variances, (observations, residuals))
        shapes += [left.sqrt(), left, whole]
    mixing = torch.stack(shapes, -1).clamp_min(TINY)
    return (mixing / mixing.sum(1, keepdim=True)).clamp_min(_LEAST_SHARE)


@dataclass(frozen=True)
class Estimate:
    """Parameters with a θ for each input, the noises that they use, and their loss."""

    parameters: Parameters
    learned: Tensor  # (B, 3)
    loss: Tensor  # (B,)


@dataclass(frozen=True)
class _Anchored:
    """An objective with a normal prior on how far each log θ moves from their common move."""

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
        moved = Parameters.of(vector).theta - self.anchor
        moved = moved - moved.mean(1, keepdim=True)
        pull = moved / (_PRIOR_SPREAD**2 * self.objective.totals[:, None])
        Parameters.of(gradient).theta.add_(pull)
        return value + (pull * moved).sum(1) / 2, gradient


def best_of(objective: Objective, rivals: list[Parameters]) -> tuple[Parameters, Tensor]:
    """Each trial's best, and its loss."""
    vectors = torch.stack([rival.vector() for rival in rivals], 1)
    least = values_at(objective, vectors).min(1)
    return Parameters.of(take_rows(vectors, least.indices)), least.values


def descend(
    objective: Objective, start: Parameters, steps: int, anchored: bool = False
) -> Parameters:
    """Minimise until a step gains less than a twentieth of a unit of log-likelihood."""
    vector, (lower, upper) = start.vector(), objective.box(start)
    loss = _Anchored(objective, start.theta) if anchored else objective
    tolerance = (0.05 / objective.totals).clamp(5e-5, 1e-3)
    return Parameters.of(minimise(loss, vector, lower.minimum(vector), upper, steps, tolerance)[0])


def mixed_optimum(objective: Objective, steps: int) -> Parameters:
    """The best mix of the family's shapes."""
    mixing = objective.family.mixing
    assert mixing is not None
    even = torch.full_like(mixing[:: objective.blocks, 0], 1 / mixing.shape[-1])
    noisy = [start := Parameters.starting_at(even)]
    if objective.family.learned is not None:
        noisy = [replace(start, noise=torch.full_like(start.noise, noise)) for noise in _NOISES]
    starts = [one.shifted(scale) for scale in _SCALES for one in noisy]
    return descend(objective, best_of(objective, starts)[0], steps)


def resumed(
    objective: Objective, last: Parameters, steps: int, learned: Tensor, kept: Tensor | None = None
) -> Parameters:
    """The parameters moved on from the last ones, with the same noises."""
    start = best_of(objective, [last.shifted(scale) for scale in (0.0, -0.5, 0.5)])[0]
    return refined(objective, start, steps, learned, kept).parameters


def refined(
    objective: Objective,
    parameters: Parameters,
    steps: int,
    required: Tensor,
    kept: Tensor | None = None,
) -> Estimate:
    """Refine each input's θ where that pays; drop a noise without evidence unless `required`.

    The trials `kept` keep their θ.
    """
    sites = objective.observations.sites
    refines = sites.points.shape[-1] <= _MOST_REFINED_INPUTS or sites.slots == 1
    if refines and (kept is None or not kept.all()):
        moved = descend(objective, parameters, steps, anchored=True)
        parameters = moved if kept is None else where_trials(kept, parameters, moved)
    return _with_evident_noise(objective, parameters, required)


def noise_alone(objective: Objective, parameters: Parameters, required: Tensor) -> Estimate:
    """The noises that suit these length scales and this process variance."""
    objective = replace(objective, concentrated=False)
    starts = [replace(parameters, noise=torch.full_like(parameters.noise, x)) for x in _NOISES]
    start = best_of(objective, [parameters, *starts])[0]
    lower, upper = (
        start.limit(end, {"theta": False, "variance": False}) for end in ("least", "most")
    )
    found = minimise(objective, start.vector(), lower, upper, _NOISE_STEPS, 1e-4)[0]
    return _with_evident_noise(objective, Parameters.of(found), required)


def _with_evident_noise(objective: Objective, parameters: Parameters, required: Tensor) -> Estimate:
    evaluation, learned = objective.evaluate(parameters), objective.family.learned
    loss, variance = evaluation.value, evaluation.variance
    if learned is None:
        learned = torch.zeros_like(required)
    else:
        learned = learned[:: objective.blocks].clone()
        for kinds in (slice(ON_VALUES, ON_SLOPES), slice(ON_SLOPES, RELATIVE + 1)):
            fewer = learned.clone()
            fewer[:, kinds] &= required[:, kinds]
            family = replace(objective.family, learned=fewer.repeat_interleave(objective.blocks, 0))
            without = replace(objective, family=family).evaluate(parameters)
            drop = (without.value - loss) * objective.totals < _NOISE_EVIDENCE
            learned = torch.where(drop[:, None], fewer, learned)
            loss = torch.where(drop, without.value, loss)
            variance = torch.where(drop, without.variance, variance)
    return Estimate(replace(parameters, variance=variance.log()), learned, loss)
