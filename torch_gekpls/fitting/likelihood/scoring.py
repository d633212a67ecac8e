"""A torch optimizer for many independent bounded problems whose curvature is roughly known."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ...support.plain_optimizer import PlainOptimizer
from ...support.tensors import TINY
from ...support.trials import where_trials

# Rounds in which the damping is fitted to the trust region. More change no step by a tenth.
_DAMPING_ROUNDS = 3
# How far the curvature along the last step may be corrected, either way.
_MOST_CORRECTION = 4.0
# A trust region this small has met the round-off of the loss.
_LEAST_RADIUS = 0.02


@dataclass(frozen=True)
class Quadratic:
    """Each trial's loss near a point."""

    value: Tensor  # (B,)
    gradient: Tensor  # (B, P)
    curvature: Tensor  # (B, P, P), positive semi-definite


# The loss (B,), and what gives its gradient and curvature, which a rejected step does not need.
Evaluation = tuple[Tensor, Callable[[], tuple[Tensor, Tensor]]]


class FisherScoring(PlainOptimizer):
    """Newton steps on the rows of one (B, P) tensor, each row within a box that it trusts.

    The box starts with the half-widths `reach`. A step is one evaluation, and a row stops when it
    expects to gain less than its `tolerance`. Entries with `lower == upper` stay where they are.
    """

    def __init__(
        self, vector: Tensor, lower: Tensor, upper: Tensor, reach: Tensor, tolerance: Tensor
    ) -> None:
        super().__init__([vector], {})
        self.vector, self.lower, self.upper = vector, lower, upper
        self.reach, self.tolerance = reach, tolerance
        self.running = torch.ones_like(tolerance, dtype=torch.bool)
        self.best, self.model = vector.clone(), Quadratic(tolerance, tolerance, tolerance)
        self._radius, self._promise, self._is_new = torch.ones_like(tolerance), tolerance, True

    def step(self, closure: Callable[[], Evaluation]) -> Tensor:  # type: ignore[override]
        """`closure` gives the loss about `vector`, which then moves on."""
        value, derivatives = closure()
        if self._is_new:
            self.model, self._is_new = Quadratic(value, *derivatives()), False
        else:
            move, gain = self.vector - self.best, self.model.value - value
            if (accept := self.running & (gain > 0)).any():
                accept = self._accept(accept, Quadratic(value, *derivatives()), move)
            kept = gain / self._promise
            growth = torch.where(kept > 0.5, 2.0, torch.where(kept > 0.2, 1.0, 0.5))
            shrunk = (move / self.reach).abs().amax(1) / 3
            self._radius = torch.where(accept, (self._radius * growth).clamp_max(1), shrunk)
        move = (self.best + self._move()).clamp(self.lower, self.upper) - self.best
        gradient, curvature = self.model.gradient, self.model.curvature
        self._promise = -(move * (gradient + _times(curvature, move) / 2)).sum(1)
        worthwhile = self._promise.abs() > self.tolerance * self._radius.sqrt()
        self.running &= worthwhile & (self._radius > _LEAST_RADIUS)
        self.vector.copy_(torch.where(self.running[:, None], self.best + move, self.best))
        return self.model.value

    def _accept(self, accept: Tensor, found: Quadratic, move: Tensor) -> Tensor:
        accept = accept & found.curvature.sum((1, 2)).isfinite()
        # The change in the gradient shows the true curvature along the move.
        pull = _times(found.curvature, move)
        expected = (pull * move).sum(1).clamp_min(TINY**0.5)
        ratio = ((found.gradient - self.model.gradient) * move).sum(1) / expected
        excess = (ratio.clamp(1 / _MOST_CORRECTION, _MOST_CORRECTION) - 1) / expected
        curvature = found.curvature + (excess[:, None] * pull)[..., None] * pull[:, None]
        self.best = torch.where(accept[:, None], self.vector, self.best)
        self.model = where_trials(accept, replace(found, curvature=curvature), self.model)
        return accept

    def _move(self) -> Tensor:
        """Only the entries that would leave the box are damped, so the others follow a valley."""
        gradient, curvature = self.model.gradient, self.model.curvature
        blocked = torch.where(gradient > 0, self.best <= self.lower, self.best >= self.upper)
        free, box = (~blocked).to(gradient.dtype), self.reach * self._radius[:, None]
        curvature, gradient = curvature * free[:, None] * free[..., None], gradient * free
        downhill = -gradient
        damping = 1e-10 * curvature.diagonal(0, 1, 2) + 1e-3
        for rounds_left in range(_DAMPING_ROUNDS, -1, -1):
            inverse = torch.linalg.inv_ex(curvature + damping.diag_embed()).inverse
            move = _times(inverse, downhill)
            excess = move.abs() / box
            if rounds_left:
                damping = damping.addcdiv((excess - 1).clamp_min(0), inverse.diagonal(0, 1, 2))
        return (move / excess.amax(1, keepdim=True).clamp_min(1)).nan_to_num(0.0)


def _times(matrix: Tensor, vector: Tensor) -> Tensor:
    return (matrix * vector[:, None]).sum(-1)
