"""Finds designs that the model expects to be good, from many starts at once.

Each start lowers the largest of its costs above an anchor of its own, which leads it to its own
part of the front, be that convex or concave (Pascoletti and Serafini, 1984). Limits and linear
rules enter by an augmented Lagrangian. Between rounds, counts and levels hop to better ones.
"""

from collections.abc import Callable
from functools import partial

import numpy as np
import torch
from torch import Tensor

from ..data.space.space import Space, are_valid
from ..fitting.named.minimisers.quasi_newton import BatchedBFGS
from ..models.posterior import Posterior
from ..state.state import State
from ..support.reporting import advance
from .goal import LEAST_EXTENT, Goal, ends_of_front, shifted
from .valid import jittered, pulled_back

_BOX = 8.0  # each range's length for the minimiser, whose longest move is then a quarter of it
_TOLERANCE = 1e-9  # of an output's spread
_PENALTIES = (10.0, 30.0, 100.0, 300.0)  # one for each round; the multipliers do the rest
# Of a limited output's spread. The multipliers leave an error of up to the largest of these.
_LEAST_MARGINS = (1e-6, 1e-5, 1e-4, 3e-4, 1e-3, 3e-5, 3e-3)
_SHARPNESS = 30.0  # of the smooth maximum, which follows a front that bends over a tenth of it
_SUM_SHARE = 0.01  # of all the costs, so that an end of the front is not beaten in the others
_BEYOND = 0.15  # of the front's known extent: how far past its ends the anchors lie
_RIVALS = (1, 1, 16, 10**9)  # a start is the best of so many designs: random, good, or the best
_MOST_LEVELS = 8  # of a category, that are tried in one hop
# The edge of a rule that is a function has no slope to follow, so random steps do that.
_SLIDES, _SLIDE_TRIES, _SLIDE_STEPS = 8, 8, (1e-3, 0.3)


class Descent:
    """`caution` (S,) is the margin on limits, and `daring` the bonus on costs, in deviations."""

    def __init__(
        self,
        state: State,
        space: Space,
        goal: Goal,
        front: Tensor,
        caution: Tensor,
        daring: Tensor | None,
        random: np.random.Generator,
    ) -> None:
        self._state, self._posterior, self._like = state, Posterior(state), state.runs.X
        self._space, self._goal, self._known_front, self._random = space, goal, front, random
        self._caution, self._daring = caution[:, None], daring
        self._anchors = self._tensor(_anchors(len(caution), len(goal.costs.outputs), random))
        self._rules = tuple(map(self._tensor, _one_sided_rules(space)))
        limits = len(goal.excesses.outputs)
        self._margins = caution.new_zeros(len(caution), limits + len(self._rules[1]))
        self._multipliers, self._penalty = torch.zeros_like(self._margins), _PENALTIES[0]
        self._ideal, self._extent = front.new_zeros(()), front.new_ones(())

    def ends(self, pool: np.ndarray, rounds: int, steps: int) -> np.ndarray:
        """Values (S, m), from starts among the valid designs `pool`."""
        self._scale_to_front(pool)
        values = self._starts(pool)
        for number, self._penalty in enumerate(_PENALTIES[:rounds]):
            advance("choosing runs")
            if number:
                self._scale_to_front(values)
                self._set_margins(values)
                values = self._best_of(values, self._hops(values))
            lowest = self._minimised(values, steps)
            excesses = self._terms(self._tensor(lowest))[1] + self._margins
            self._multipliers = (self._multipliers + self._penalty * excesses).clamp_min(0)
            values = pulled_back(self._space, lowest, values)
            for _ in range(_SLIDES if self._space.functions else 0):
                values = self._best_of(values, self._slides(values))
        return values

    # The merit, of designs whose last leading axis is the starts' or is broadcast over them.

    def _terms(self, values: Tensor) -> tuple[Tensor, Tensor]:
        """The costs, and the excesses over the limits and then over the rules."""
        y = self._predicted(self._posterior.mean, values)
        costs, (matrix, offsets) = self._goal.costs.of(y), self._rules
        if self._daring is not None:
            luck = -self._daring[:, None] * self._deviations(values) * self._goal.costs.signs(y)
            costs = self._goal.costs.of(shifted(self._state, y, luck))
        return costs, torch.cat([self._goal.excesses.of(y), values @ matrix.T - offsets], -1)

    def _merit(self, values: Tensor) -> Tensor:
        costs, excesses = self._terms(values)
        scaled = (costs - self._ideal) / self._extent
        largest = (_SHARPNESS * (scaled - self._anchors)).logsumexp(-1) / _SHARPNESS
        pressed = (self._multipliers + self._penalty * (excesses + self._margins)).clamp_min(0)
        penalty = pressed.square().sum(-1) / (2 * self._penalty)
        return largest + _SUM_SHARE * scaled.sum(-1) + penalty

    def _predicted(self, quantity: Callable[[Tensor], Tensor], values: Tensor) -> Tensor:
        coded = self._space.coding.coded(values).flatten(0, -2)
        found = quantity(coded.expand(len(self._like), -1, -1))
        return found.T.unflatten(0, values.shape[:-1])

    def _deviations(self, values: Tensor) -> Tensor:
        return self._predicted(self._posterior.variance, values).sqrt()

    def _scale_to_front(self, values: np.ndarray) -> None:
        """Several costs are measured from the best to the worst on the front so far."""
        if self._anchors.shape[1] == 1:
            return
        y = self._predicted(self._posterior.mean, self._tensor(values))
        is_near = self._goal.is_nearest_to_met(y)
        costs = torch.cat([self._known_front, self._goal.costs.of(y[is_near])])
        self._ideal, nadir = ends_of_front(costs)
        self._extent = (nadir - self._ideal).clamp_min(LEAST_EXTENT)

    def _set_margins(self, values: np.ndarray) -> None:
        """They are held for a round, which spares the gradient of the variance."""
        if limits := len(self._goal.excesses.outputs):
            deviations = self._goal.excesses.deviations(self._deviations(self._tensor(values)))
            least = self._tensor(np.resize(_LEAST_MARGINS, (len(values), 1)))
            self._margins[:, :limits] = self._caution * deviations + least

    # The moves.

    def _starts(self, pool: np.ndarray) -> np.ndarray:
        merits = self._merit(self._tensor(pool)[:, None]).nan_to_num(torch.inf).cpu().numpy()
        turns = self._random.random(merits.shape).argsort(0).argsort(0)
        competes = turns < np.resize(_RIVALS, merits.shape[1])
        return pool[np.where(competes, merits, np.inf).argmin(0)]

    def _minimised(self, values: np.ndarray, steps: int) -> np.ndarray:
        """In the real inputs."""
        coding = self._space.coding
        moves = coding.is_real & (coding.low < coding.high)
        if not moves.any():
            return values
        start = self._tensor(coding.shares(values)[:, moves].clip(0, 1) * _BOX)
        placed = partial(_placed, self._space, self._tensor(values), moves)

        def merit_and_gradient() -> tuple[Tensor, Tensor]:
            with torch.enable_grad():
                free = start.clone().requires_grad_()
                merit = self._merit(placed(free))
                return merit.detach(), torch.autograd.grad(merit.sum(), free)[0]

        ends = torch.zeros_like(start), torch.full_like(start, _BOX)
        optimizer = BatchedBFGS(start, *ends, _TOLERANCE)
        for _ in range(steps):
            optimizer.step(merit_and_gradient)
            if not optimizer.running.any():
                break
        return placed(optimizer.best).cpu().numpy().clip(coding.low, coding.high)

    def _hops(self, values: np.ndarray) -> list[np.ndarray]:
        """Each with one count a step away, or with one category at another level."""
        coding, hops = self._space.coding, []
        for axis in np.flatnonzero(~coding.is_real & (coding.low < coding.high)).tolist():
            if coding.is_count[axis]:
                others = [values[:, axis] - 1, values[:, axis] + 1]
            else:
                others = [*self._random.permutation(len(coding.levels[axis]))[:_MOST_LEVELS]]
            for other in others:
                hops.append(values.copy())
                hops[-1][:, axis] = other
        return hops

    def _slides(self, values: np.ndarray) -> list[np.ndarray]:
        return [
            jittered(self._space, values, *_SLIDE_STEPS, self._random) for _ in range(_SLIDE_TRIES)
        ]

    def _best_of(self, values: np.ndarray, rivals: list[np.ndarray]) -> np.ndarray:
        """For each start, its own design or the best of its valid rivals."""
        if not rivals:
            return values
        tried = np.stack([values, *rivals])  # (T, S, m)
        is_valid = are_valid(self._space, tried.reshape(-1, values.shape[1]))
        tried = np.where(is_valid.reshape(len(tried), -1, 1), tried, values)
        best = self._merit(self._tensor(tried)).nan_to_num(torch.inf).argmin(0)
        return tried[best.cpu().numpy(), np.arange(len(values))]

    def _tensor(self, array: np.ndarray) -> Tensor:
        return torch.from_numpy(np.ascontiguousarray(array)).to(self._like)


def _placed(space: Space, values: Tensor, moves: np.ndarray, free: Tensor) -> Tensor:
    """The values, with the inputs that `moves` marks at the places `free`, from 0 to `_BOX`."""
    coding = space.coding
    low, high = values.new_tensor(np.stack([coding.low, coding.high])[:, moves])
    is_log = values.new_tensor(coding.is_log[moves]).bool()
    by_ratio = low * (high / low).where(is_log, 1.0) ** (free / _BOX)
    placed = torch.where(is_log, by_ratio, low.lerp(high, free / _BOX))
    return values.index_copy(1, values.new_tensor(np.flatnonzero(moves)).long(), placed)


def _one_sided_rules(space: Space) -> tuple[np.ndarray, np.ndarray]:
    """As `matrix @ values - offsets <= 0`, which changes by about one across the space."""
    rules, coding = space.linear, space.coding
    matrix, offsets = np.vstack([rules.matrix, -rules.matrix]), np.r_[rules.upper, -rules.lower]
    sizes = np.linalg.norm(matrix * (coding.high - coding.low), axis=1)
    counts = np.isfinite(offsets) & (sizes > 0)
    return matrix[counts] / sizes[counts, None], offsets[counts] / sizes[counts]


def _anchors(count: int, objectives: int, random: np.random.Generator) -> np.ndarray:
    """(count, objectives): spread over the simplex and a little beyond, after one for each end."""
    shares = random.dirichlet(np.ones(objectives), count)
    anchors = shares + objectives * _BEYOND * (shares - 1 / objectives)
    ends = 2 * (1 - np.eye(objectives))  # all the other costs are forgiven
    return np.vstack([np.repeat(ends, len(_RIVALS), 0)[: count // 4], anchors])[:count]
