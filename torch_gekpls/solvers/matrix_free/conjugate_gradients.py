"""Preconditioned conjugate gradients for `R α + F β = y`, `Fᵀ α = 0`, for each trial by itself."""

from typing import NamedTuple

import torch
from torch import Tensor

from ...support.reporting import advance
from ...support.tensors import TINY
from ...support.trials import where_trials
from .accuracy import Accuracy
from .equations import Equations, Solution
from .settling import Settling

# The host looks at the residuals only this often, since a GPU waits for it. The result is the same.
CHECK_EVERY = {"cpu": 1, "cuda": 10}
_MOST_STEPS = 1500
# Once its residual is enough, a trial goes on only if, at the rate of the last `_WINDOW` steps,
# it would reach the aim in `_STEPS_TO_AIM` more.
_WINDOW, _STEPS_TO_AIM = 50, 200


class Outcome(NamedTuple):
    solution: Solution
    residual: Tensor  # (B,): the iteration's true one
    succeeded: Tensor  # (B,)


def conjugate_gradients(
    equations: Equations, targets: Tensor, start: Tensor, accuracy: Accuracy
) -> Outcome:
    """Vectors are (B, 1, 1 + d, n).

    No trial is given up early: round-off moves the rate of progress too much to decide.
    """
    product, projection = equations.operator.product, equations.projection
    settling = accuracy.probes and Settling(equations, accuracy.probes)
    size = _dot(targets, targets).sqrt().clamp_min(TINY)
    weights = start.clone()
    residual, _, coefficients = projection(targets - product(weights))
    direction, last = torch.zeros_like(weights), torch.ones_like(size)
    least = earlier = torch.full_like(size, torch.inf)
    running = torch.ones_like(size, dtype=torch.bool)
    settled = ~running
    for step in range(_MOST_STEPS):
        residual, preconditioned, correction = projection(residual)
        coefficients += correction * running[..., 0]
        relative = _dot(residual, residual).sqrt_().div_(size)
        least = least.minimum(relative)
        energy = _dot(residual, preconditioned)
        if settling:
            settling.take(Solution(weights, coefficients), residual, energy, running)
        running &= relative > accuracy.aim
        if step % _WINDOW == 0:
            hoped = least * (least / earlier) ** (_STEPS_TO_AIM / _WINDOW)
            running &= (relative > accuracy.enough / 2) | (hoped < accuracy.aim)
            earlier = least
        if settling and step == settling.next_look:
            settled |= running & settling.look().view_as(running)
            running &= ~settled
        if step % CHECK_EVERY["cpu" if targets.is_cpu else "cuda"] == 0:
            advance("solving")
            if not running.any():
                break
        direction = torch.where(running, preconditioned.addcmul_(direction, energy / last), 0.0)
        image, last = product(direction), energy.clamp_min(TINY)
        curvature = _dot(direction, image)
        running &= (curvature > TINY) & (energy > TINY)
        length = torch.where(running, energy / curvature, 0.0)
        weights.addcmul_(direction, length)
        residual.addcmul_(image, length, value=-1)

    solution = Solution(weights, coefficients)
    if settling:
        solution = where_trials(settled.flatten(), settling.solution(), solution)
    residual = equations.residual(targets, solution)
    relative = (_dot(residual, residual).sqrt() / size).flatten()
    if settling:
        solution = equations.through_values(solution, residual)
    return Outcome(solution, relative, (relative <= accuracy.enough) | settled.flatten())


def _dot(first: Tensor, second: Tensor) -> Tensor:
    return (first * second).sum((-2, -1), keepdim=True)
