"""A local search: what it remembers of the runs, and how each new one changes that."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ..support.tensors import TINY
from .constants import (
    FASTEST_GROWTH,
    GRADIENT_TURN,
    LONGEST_STEP,
    NOISY_SHRINK,
    PERSISTENT_STEPS,
    RADIUS_GROWTH,
    RADIUS_SHRINK,
    VALUE_ROUND_OFF,
    WILD_RISE,
    WILD_SHRINK,
)
from .history import History


@dataclass(frozen=True)
class TrustRegion:
    centre: int  # the best run, by the penalties of its time
    radius: Tensor  # a step as long as the trust region's radius, in whatever metric
    multipliers: Tensor  # (m,)
    penalties: Tensor  # (m,)
    pairs: tuple[tuple[int, int], ...] = ()  # each run, after the centre that it stepped from
    wild: tuple[int, ...] = ()  # runs that would mislead a smooth model
    improved: bool = True
    noisy_steps: int = 0  # for how many steps in a row the model has found errors in the runs
    noise: float = 0.0  # the length of a gradient's error

    @staticmethod
    def from_run(history: History, run: int) -> "TrustRegion":
        zeros, slope = torch.zeros_like(history.limits.lower), history.slopes[run, 0]
        radius = slope / slope.norm() if slope.norm() > 0 else torch.ones_like(slope)
        return TrustRegion(run, radius / radius.norm(), zeros, zeros)

    @property
    def errors_persist(self) -> bool:
        return self.noisy_steps >= PERSISTENT_STEPS

    @property
    def mix(self) -> Tensor:
        """The weights of the responses in the Lagrangian."""
        return torch.cat([self.radius.new_ones(1), self.multipliers])

    def after(self, history: History, run: int, origin: int, company: int) -> "TrustRegion":
        """Take in a run that stepped from `origin`, one of `company` that were under way."""
        step = history.points[run] - history.points[origin]
        if history.is_foreign[run]:
            return self
        if not step.norm() > 0:  # it was rounded away, which a longer step may not be
            return replace(self, radius=self.radius * RADIUS_GROWTH) if self.improved else self
        taken = replace(self, pairs=(*self.pairs, (origin, run)))
        if history.failed[run]:
            return self._shrunk(step, RADIUS_SHRINK, origin, company)
        if not history.region.holds(history.designs[run]):
            # One that is rounded out of the region again would be so for ever.
            is_stuck = history.is_repeat(run)
            return self._shrunk(step, RADIUS_SHRINK, origin, company) if is_stuck else taken
        merits = history.merits(self.penalties)
        if merits[run] < merits[self.centre]:
            radius = step * self._growth(history, run, origin)
            return replace(taken, centre=run, radius=radius, improved=True)
        if self._is_wild(history, run, origin):
            return replace(self._shrunk(step, WILD_SHRINK, origin, company), wild=(*self.wild, run))
        if merits[run] < merits[origin]:
            return taken
        return taken._shrunk(
            step, NOISY_SHRINK if self.errors_persist else RADIUS_SHRINK, origin, company
        )

    def _shrunk(self, step: Tensor, factor: float, origin: int, company: int) -> "TrustRegion":
        ratio = float(step.norm() / self.radius.norm())
        if origin != self.centre or ratio > 2 * LONGEST_STEP:  # it is no test of this region
            return self
        shorter = company == 1 or factor * ratio < 1
        return replace(self, radius=step * factor if shorter else self.radius, improved=False)

    def _growth(self, history: History, run: int, origin: int) -> float:
        before = history.slopes[origin]
        turn = (
            (history.slopes[run] - before).norm(dim=1) / before.norm(dim=1).clamp_min(TINY)
        ).max()
        return float((GRADIENT_TURN / turn).clamp(RADIUS_GROWTH, FASTEST_GROWTH))

    def _is_wild(self, history: History, run: int, origin: int) -> bool:
        step = history.points[run] - history.points[origin]
        ends, weights = [origin, run], torch.cat([step.new_ones(1), self.penalties])
        rise = history.merits(self.penalties)[ends].diff()[0]
        responses, tangents = history.responses[ends], history.slopes[ends] @ step
        promised = (tangents[0].abs() + VALUE_ROUND_OFF * responses[0].abs()) @ weights
        beyond_parabola = (responses[1] - responses[0] - tangents.mean(0)).abs() @ weights
        return bool(rise > WILD_RISE * promised and beyond_parabola > rise / 2)
