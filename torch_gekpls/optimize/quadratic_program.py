"""The multipliers of a convex quadratic program, by an augmented Lagrangian and Newton's method.

For `min gᵀp + ½ pᵀH⁻¹p` with `lower ≤ c + Ap ≤ upper`, the step is `p = -H (g + Aᵀy)`, so the
constraints take the values `free - gram y`, with `free = c - AHg` and `gram = AHAᵀ`.
Rows may depend on each other or contradict each other, and a good guess costs one solve.
"""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from ..solvers.linalg import add_diagonal
from .constants import (
    AUGMENTED_PENALTIES,
    KINKS_AT_ONCE,
    MOST_NEWTON_STEPS,
    MOST_WORKING_SETS,
    STEPS_FROM_GUESS,
    WORKING_ROWS,
)


def multipliers(
    gram: Tensor, free: Tensor, lower: Tensor, upper: Tensor, cap: Tensor, guess: Tensor
) -> Tensor:
    """`y`, positive at an upper limit. A row is given up where its `|y|` would pass `cap`."""
    if ((lower <= free) & (free <= upper)).all():
        return torch.zeros_like(free)
    length = gram.diagonal().clamp_min(0).sqrt()
    movable = length > 0
    length = torch.where(movable, length, 1.0)
    gram, cap = gram / length / length[:, None], torch.where(movable, cap * length, 0.0)
    free, lower, upper = free / length, lower / length, upper / length
    y = (guess * length).clamp(-cap, cap)
    if y.any():
        found = _Penalised(gram, lower, upper, cap, AUGMENTED_PENALTIES[-1]).from_guess(free, y)
        if found is not None:
            return found / length
    for penalty in AUGMENTED_PENALTIES:
        y = _Penalised(gram, lower, upper, cap, penalty).solve(free + y / penalty, y)
    return y / length


def least_multipliers(rows: Tensor, free: Tensor, lower: Tensor, upper: Tensor) -> Tensor:
    """The same for the nearest point, where `H` is the identity, in a time linear in the rows."""

    def solve(held: Tensor) -> Tensor:
        own, y = rows[held], torch.zeros_like(free)
        y[held] = multipliers(
            own @ own.T, free[held], lower[held], upper[held], y[held] + torch.inf, y[held]
        )
        return y

    def slacks(y: Tensor | None) -> Tensor:
        return distances_inside(free if y is None else free - rows @ (y @ rows), rows, lower, upper)

    return in_working_set(len(rows), rows.shape[1], solve, slacks, rows.device)


def distances_inside(values: Tensor, slopes: Tensor, lower: Tensor, upper: Tensor) -> Tensor:
    """To each row's nearer limit, along its slope; negative beyond it."""
    return ((values - lower).minimum(upper - values) / slopes.norm(dim=1)).nan_to_num(torch.inf)


def in_working_set(
    count: int,
    d: int,
    solve: Callable[[Tensor], Tensor],
    slacks: Callable[[Tensor | None], Tensor],
    device: torch.device,
) -> Tensor:
    """Solves with the tightest of `count` rows, and adds any that the solution breaks worse.

    `slacks` are those of all the rows at a solution, or at the start.
    """
    size = WORKING_ROWS[0] * d + WORKING_ROWS[1]
    if count <= size:
        return solve(torch.arange(count, device=device))
    held = slacks(None).topk(size, largest=False).indices
    for _ in range(MOST_WORKING_SETS):
        left = slacks(solution := solve(held.sort().values))
        worst = left.topk(size // 2, largest=False)
        if not (broken := worst.values < left[held].min().clamp_max(0)).any():
            break
        held = torch.cat([held, worst.indices[broken]])
    return solution


@dataclass(frozen=True)
class _Penalised:
    """`½ yᵀ gram y` plus a Huber penalty on each row's violation; least where `y = pull`."""

    gram: Tensor
    lower: Tensor
    upper: Tensor
    cap: Tensor
    penalty: float

    def from_guess(self, free: Tensor, y: Tensor) -> Tensor | None:
        """The solution, if it holds nearly the rows that `y` holds."""
        free, pull = free + y / self.penalty, y
        for _ in range(1 + STEPS_FROM_GUESS):
            pieces = self._pieces(pull)
            y = self._newton(free, pull, pieces)
            # A held row's pull is its multiplier, which is known to more digits than its value.
            pull = torch.where(pieces.abs() == 1, y, self._pull(free - self.gram @ y))
            if torch.equal(self._pieces(pull), pieces):
                return y
        return None

    def solve(self, free: Tensor, y: Tensor) -> Tensor:
        values = free - self.gram @ y
        for _ in range(MOST_NEWTON_STEPS):
            pull = self._pull(values)
            pieces = self._pieces(pull)
            change = self._newton(free, pull, pieces) - y
            moved = self.gram @ change
            if torch.equal(self._pieces(self._pull(values - moved)), pieces):
                return y + change
            if not (share := self._line_minimum(y, change, values, moved)):
                break
            y, values = y + share * change, values - share * moved
        return y

    def _pull(self, values: Tensor) -> Tensor:
        beyond = values - values.clamp(self.lower, self.upper)
        return beyond.mul_(self.penalty).clamp_(-self.cap, self.cap)

    def _pieces(self, pull: Tensor) -> Tensor:
        """0 for a slack row, ±1 for one held at a limit, and ±2 for one that is given up."""
        held = torch.where(self.lower == self.upper, 1.0, pull.sign())
        return torch.where(pull.abs() < self.cap, held, 2 * pull.sign())

    def _newton(self, free: Tensor, pull: Tensor, pieces: Tensor) -> Tensor:
        y = torch.where(pieces.abs() == 2, pieces / 2 * self.cap, 0.0)
        held = (pieces.abs() == 1).nonzero()[:, 0]
        rows = self.gram[held]
        excess = (free - torch.where(pull > 0, self.upper, self.lower))[held] - rows @ y
        matrix = add_diagonal(rows[:, held], excess.new_tensor(1 / self.penalty))
        y[held] = torch.linalg.solve_ex(matrix, excess).result
        return y

    def _line_minimum(self, y: Tensor, change: Tensor, values: Tensor, moved: Tensor) -> float:
        """The slope along the line rises, and is linear between the kinks of the penalties."""
        slack = self.cap / self.penalty
        limits = torch.stack([self.lower, self.upper, self.lower - slack, self.upper + slack])
        kinks = ((values - limits) / moved).flatten()
        kinks = torch.cat([kinks[(kinks > 0) & (kinks < 1)], kinks.new_tensor([0, 1])]).sort()[0]
        while True:
            stride = -(-len(kinks) // KINKS_AT_ONCE)
            shares = torch.cat([kinks[:-1:stride], kinks[-1:]])[:, None]
            slopes = (y + shares * change - self._pull(values - shares * moved)) @ moved
            falling = int((slopes < 0).cumprod(0).sum())
            if falling in (0, len(shares)):
                return float(shares[max(falling - 1, 0)])
            if stride == 1:
                before, after = slopes[falling - 1 : falling + 1]
                return float(kinks[falling - 1].lerp(kinks[falling], before / (before - after)))
            kinks = kinks[(falling - 1) * stride : falling * stride + 1]
