"""Preconditioned conjugate gradients for `R α + F β = y`, `Fᵀ α = 0`, for each trial by itself."""

from collections.abc import Callable

import torch
from torch import Tensor

from ...support.reporting import advance
from ...support.tensors import TINY
from .projection import TrendProjection

Map = Callable[[Tensor], Tensor]
# The host looks at the residuals only this often, since a GPU waits for it. The result is the same.
CHECK_EVERY = {"cpu": 1, "cuda": 10}
_MOST_STEPS = 1500
# Once its residual is enough, a trial goes on only if, at the rate of the last `_WINDOW` steps,
# it would reach the aim in `_STEPS_TO_AIM` more.
_WINDOW, _STEPS_TO_AIM = 50, 200


def conjugate_gradients(
    product: Map,
    projection: TrendProjection,
    targets: Tensor,
    start: Tensor,
    aim: float,
    enough: float,
) -> tuple[Tensor, Tensor, Tensor]:
    """Weights, coefficients (B, 1, p), and the true residual (B,) relative to the targets.

    Vectors are (B, 1, 1 + d, n). A trial stops at the residual `aim`, or at `enough` if the rest
    would be slow. None is given up early: round-off moves the rate of progress too much to decide.
    """
    size = _dot(targets, targets).sqrt().clamp_min(TINY)
    weights = start.clone()
    residual, _, coefficients = projection(targets - product(weights))
    direction, last = torch.zeros_like(weights), torch.ones_like(size)
    least = earlier = torch.full_like(size, torch.inf)
    running = torch.ones_like(size, dtype=torch.bool)
    for step in range(_MOST_STEPS):
        residual, preconditioned, correction = projection(residual)
        coefficients += correction * running[..., 0]
        relative = _dot(residual, residual).sqrt_().div_(size)
        least = least.minimum(relative)
        running &= relative > aim
        if step % _WINDOW == 0:
            hoped = least * (least / earlier) ** (_STEPS_TO_AIM / _WINDOW)
            running &= (relative > enough / 2) | (hoped < aim)
            earlier = least
        if step % CHECK_EVERY["cpu" if targets.is_cpu else "cuda"] == 0:
            advance("solving")
            if not running.any():
                break
        energy = _dot(residual, preconditioned)
        direction = torch.where(running, preconditioned.addcmul_(direction, energy / last), 0.0)
        image, last = product(direction), energy.clamp_min(TINY)
        curvature = _dot(direction, image)
        running &= (curvature > TINY) & (energy > TINY)
        length = torch.where(running, energy / curvature, 0.0)
        weights.addcmul_(direction, length)
        residual.addcmul_(image, length, value=-1)
    residual = targets - product(weights) - projection.rows.apply(coefficients)
    return weights, coefficients, (_dot(residual, residual).sqrt() / size).flatten()


def _dot(first: Tensor, second: Tensor) -> Tensor:
    return (first * second).sum((-2, -1), keepdim=True)
