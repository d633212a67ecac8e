"""What makes a design better: outputs to lower or raise, and limits on others."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..models.posterior import Posterior
from ..solvers.process import ON_VALUES
from ..state.state import State
from ..support.reporting import listed

Outputs = str | int | Sequence[str | int] | None  # by name, or by position from 0
Limits = Mapping[Any, tuple[float | None, float | None]] | None
MOST_OBJECTIVES = 4  # with more, nearly every design is on the front
_WORST_TRADE = 0.03  # of gain for loss, in spreads; a model's error at an edge looks like less
_ON_A_LIMIT = 1e-9  # of an output's spread: a run this far beyond a limit is on it
_NEARLY = 0.02  # likewise: a prediction this much worse than the best still counts
LEAST_EXTENT = 0.02  # likewise, for a front that is still one point


@dataclass(frozen=True)
class Terms:
    """Some outputs, each as `(y - offset) * factor`."""

    outputs: list[int]
    offsets: Tensor
    factors: Tensor

    def of(self, y: Tensor) -> Tensor:
        """(..., k) to (..., terms)."""
        return (y[..., self.outputs] - self.offsets) * self.factors

    def signs(self, y: Tensor) -> Tensor:
        """(k,): the way in which each output raises its term; zero for the others."""
        signs = y.new_zeros(y.shape[-1])
        signs[self.outputs] = self.factors.sign()
        return signs

    def deviations(self, deviations: Tensor) -> Tensor:
        return deviations[..., self.outputs] * self.factors.abs()


@dataclass(frozen=True)
class Goal:
    """Both are in units of each output's spread."""

    costs: Terms  # to be lowered
    excesses: Terms  # to be at most zero

    @staticmethod
    def of(state: State, minimize: Outputs, maximize: Outputs, limits: Limits) -> Goal:
        labels, scaling = state.runs.layout.output_labels(), state.fit.scaling
        lowered = _positions("minimize", minimize, labels)
        raised = _positions("maximize", maximize, labels)
        objectives = lowered + raised
        if not 1 <= len(objectives) <= MOST_OBJECTIVES:
            raise ValueError(
                f"minimize and maximize must name from 1 to {MOST_OBJECTIVES} outputs between "
                f"them; got {len(objectives)}"
            )
        if twice := [labels[output] for output in objectives if objectives.count(output) > 1]:
            raise ValueError(f"minimize and maximize name {twice[0]} more than once")

        def terms(rows: list[tuple[int, float, float]]) -> Terms:
            outputs = [output for output, _, _ in rows]
            offsets, signs = scaling.shift.new_tensor([row[1:] for row in rows]).view(-1, 2).T
            return Terms(outputs, offsets, signs / scaling.spread[outputs, 0])

        costs = [(i, float(scaling.shift[i]), 1.0 if i in lowered else -1.0) for i in objectives]
        return Goal(terms(costs), terms(_sides(limits, labels)))

    @property
    def outputs(self) -> list[int]:
        return sorted({*self.costs.outputs, *self.excesses.outputs})

    def violation(self, y: Tensor) -> Tensor:
        return self.excesses.of(y).clamp_min(0).sum(-1)

    def is_met(self, y: Tensor) -> Tensor:
        return self.violation(y) <= _ON_A_LIMIT

    def is_nearest_to_met(self, y: Tensor) -> Tensor:
        """Of predictions (n, k), those that keep the limits about as well as any does."""
        violation = self.violation(y)
        return violation <= violation.min() + _NEARLY

    def front(self, y: Tensor) -> Tensor:
        """Of results (n, k), the rows that keep the limits and that no other such row beats."""
        costs = self.costs.of(y)
        rows = (self.is_met(y) & costs.isfinite().all(1)).nonzero()[:, 0]
        return rows[unbeaten(costs[rows])]


def unbeaten(costs: Tensor) -> Tensor:
    """The rows of (n, m) that no other is as good as throughout, in the order of the first cost."""
    left, front = costs.sum(1).argsort(stable=True), []
    while len(left):  # the least sum among those that are left is never beaten
        front.append(left[:1])
        left = left[(costs[left] < costs[left[0]]).any(1)]
    rows = torch.cat([left, *front])
    return rows[costs[rows, 0].argsort(stable=True)]


def ends_of_front(costs: Tensor) -> tuple[Tensor, Tensor]:
    """The best and the worst of each cost (n, m) on their front.

    A design that gains next to nothing in one cost, at a great loss in another, does not count.
    """
    traded = costs + _WORST_TRADE * costs.sum(1, keepdim=True)
    best, worst = costs[unbeaten(traded)].aminmax(dim=0)
    return best, worst


def results(state: State) -> Tensor:
    """(n, k): each run's outputs, or the model's mean if they are noisy; NaN if it has none."""
    runs = state.runs
    is_noisy = state.fit.learned[:, ON_VALUES, None] | (runs.noise is not None)
    is_unsure = (is_noisy | runs.y.isnan()) & ~runs.y.isnan().all(0)
    if not is_unsure.any():
        return runs.y.T
    return Posterior(state).mean(runs.X).where(is_unsure, runs.y).T


def shifted(state: State, mean: Tensor, change: Tensor) -> Tensor:
    """Outputs (..., k) moved from their mean, by a `change` that is measured along its tangent.

    It is made beneath any warp, where the posterior is normal. A large and uncertain mass then
    cannot come out as negative.
    """
    scaling = state.fit.scaling
    if not scaling.bends:
        return mean + change
    mean, change = torch.broadcast_tensors(mean, change)
    warped = scaling.values(mean.flatten(0, -2).T)
    steps = change.flatten(0, -2).T / (scaling.spread * scaling.unwarp(warped)[1])
    return scaling.user_values(warped + steps).T.unflatten(0, mean.shape[:-1])


def _positions(name: str, given: Any, labels: Sequence[str]) -> list[int]:
    if given is None or given is False:
        return []
    if given is True and len(labels) == 1:
        return [0]
    several = given if np.iterable(given) and not isinstance(given, str) else [given]
    return [_position(name, one, labels) for one in several]


def _position(name: str, given: Any, labels: Sequence[str]) -> int:
    if isinstance(given, str) and given in labels:
        return labels.index(given)
    is_position = isinstance(given, Integral) and not isinstance(given, bool)
    if is_position and 0 <= int(given) < len(labels):
        return int(given)
    raise ValueError(
        f"{name} has {given!r}, but the outputs are {listed(labels, 12)}; give a name, or a "
        f"position from 0 to {len(labels) - 1}"
    )


def _sides(limits: Limits, labels: Sequence[str]) -> list[tuple[int, float, float]]:
    """For each side of a limit: the output, the limit, and 1 for an upper one or else -1."""
    if limits is not None and not isinstance(limits, Mapping):
        raise ValueError(f"limits must be like {{'stress': (None, 250)}}; got {limits!r}")
    sides = []
    for key, pair in (limits or {}).items():
        output = _position("limits", key, labels)
        low, high = _ends(labels[output], pair)
        sides += [(output, end, sign) for end, sign in ((low, -1.0), (high, 1.0))]
    return [side for side in sides if math.isfinite(side[1])]


def _ends(label: str, pair: Any) -> tuple[float, float]:
    ends = np.array(pair, dtype=object).tolist() if np.iterable(pair) else []
    if len(ends) != 2 or not all(end is None or isinstance(end, Real) for end in ends):
        raise ValueError(f"limits has {pair!r} for {label}; expected (low, high), either one None")
    low = -math.inf if ends[0] is None else float(ends[0])
    high = math.inf if ends[1] is None else float(ends[1])
    if not low < high:
        raise ValueError(f"limits has {pair!r} for {label}; the low one must be below the high")
    return low, high
