"""The best step by the local model, found by sequential quadratic programming within a ball."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from ..support.tensors import TINY
from .constants import (
    BFGS_DAMPING,
    CORRECTION_SHARE,
    ELASTIC_WEIGHT,
    FIRST_SHARE,
    LONGEST_SHARE,
    MOST_BACKTRACKS,
    MOST_SQP_ITERATIONS,
    PENALTY_MARGIN,
    SECOND_ORDER_CORRECTIONS,
    SQP_TOLERANCE,
    SUFFICIENT_DECREASE,
)
from .curvature import Spectral, inverse_update
from .local_model import LocalModel
from .quadratic_program import distances_inside, in_working_set, multipliers
from .region import Limits


@dataclass(frozen=True)
class Subproblem:
    """Steps z from the centre, with the nonlinear constraints' `limits` and `room` for `rows z`."""

    limits: Limits
    rows: Tensor
    room: Limits

    @cached_property
    def gram(self) -> Tensor:
        return self.rows @ self.rows.T

    def solve(self, model: LocalModel, radius: float) -> Tensor:
        return self._with_working_set(model, lambda part, own: part._path(own, radius))[0]

    def first_order_multipliers(self, model: LocalModel) -> Tensor:
        """Of the quadratic model's step, if it need not mend any violation.

        Those that pay for mending would feed on the curvature that they themselves scale.
        """
        responses = torch.cat([model.responses[:1], self.limits.nearest(model.responses[1:])])
        model, found = replace(model, responses=responses), list[Tensor]()

        def step(part: Subproblem, own: LocalModel) -> Tensor:
            program = _Program(
                part, own.hessian.mapped(torch.reciprocal), own.responses, own.slopes
            )
            z = program.step(torch.zeros_like(own.slopes[0]), own.responses, own.slopes)
            found.append(program.y[: len(own.responses) - 1])
            return z

        # The model's constraints are straight, so their slacks at that step are the program's.
        held = self._with_working_set(model, step)[1]
        return torch.zeros_like(self.limits.lower).index_copy_(0, held, found[-1])

    def _with_working_set(
        self, model: LocalModel, step: Callable[["Subproblem", LocalModel], Tensor]
    ) -> tuple[Tensor, Tensor]:
        """A step that idle constraints took no part in; and the nonlinear ones that did."""
        m, limits, last = len(self.limits.lower), self.limits.joined(self.room), list[Tensor]()

        def solve(held: Tensor) -> Tensor:
            own, linear = held[held < m], held[held >= m] - m
            last.append(own)
            if len(held) == len(limits.lower):
                return step(self, model)
            part = Subproblem(
                self.limits.of_rows(own), self.rows[linear], self.room.of_rows(linear)
            )
            return step(part, model.of_constraints(own))

        def slacks(z: Tensor | None) -> Tensor:
            z = torch.zeros_like(model.slopes[0]) if z is None else z
            values, slopes = model(z)
            values, slopes = (
                torch.cat([values[1:], self.rows @ z]),
                torch.cat([slopes[1:], self.rows]),
            )
            return distances_inside(values, slopes, limits.lower, limits.upper)

        size = len(limits.lower), self.rows.shape[1]
        return in_working_set(*size, solve, slacks, self.rows.device), last[-1]

    def _path(self, model: LocalModel, radius: float) -> Tensor:
        z = torch.zeros_like(model.slopes[0])
        values, slopes = model(z)
        program = _Program(self, model.hessian.mapped(torch.reciprocal), values, slopes)
        first = step = program.step(z, values, slopes)
        if shift := _shift(model.hessian, first, FIRST_SHARE * radius):
            inverse = model.hessian.mapped(lambda value: 1 / (value + shift))
            program = _Program(self, inverse, values, slopes, program.y)
            step = program.step(z, values, slopes)
        m, penalties = len(values) - 1, torch.zeros_like(values[1:])
        for _ in range(MOST_SQP_ITERATIONS):
            pulls = program.y[:m].abs()
            penalties = (PENALTY_MARGIN * pulls).maximum((penalties + pulls) / 2)
            merit = self.merit(values, penalties)
            slope = self.merit(values + slopes @ step, penalties) - merit
            if not slope < 0 or step.norm() < SQP_TOLERANCE * z.norm():
                break
            to_ball = _share_to_ball(z, step, radius)
            share = min(1.0, to_ball, LONGEST_SHARE * radius / float(step.norm()))
            for _ in range(MOST_BACKTRACKS):
                new_values, new_slopes = model(z + share * step)
                change = self.merit(new_values, penalties) - merit
                if change <= SUFFICIENT_DECREASE * share * slope:
                    break
                share *= min(0.5, max(0.1, -slope * share / 2 / (change - slope * share)))
            else:
                break
            z = z + share * step
            if share == to_ball:
                return self._mended(model, program, z, CORRECTION_SHARE * radius)
            program.learn(share, step, slopes, new_slopes)
            values, slopes = new_values, new_slopes
            step = program.step(z, values, slopes)
        return z if z.any() else first * (radius / first.norm()).clamp_max(1)

    def _mended(self, model: LocalModel, program: "_Program", z: Tensor, longest: float) -> Tensor:
        """Back towards the curved constraints, which the last straight piece of a path has left."""
        values, slopes = model(z)
        for _ in range(SECOND_ORDER_CORRECTIONS):
            lengths = slopes[1:].norm(dim=1).clamp_min(TINY)
            if not (before := (self.limits.violation(values[1:]) / lengths).sum()) > 0:
                break
            slopes[0] = 0
            step = program.step(z, values, slopes)
            moved = z + step * (longest / step.norm()).clamp_max(1)
            values, slopes = model(moved)
            if not (self.limits.violation(values[1:]) / lengths).sum() < before:
                break
            z = moved
        return z

    def merit(self, values: Tensor, penalties: Tensor) -> float:
        return float(values[0] + penalties @ self.limits.violation(values[1:]))

    def within(self, normals: Tensor, distances: Tensor) -> "Subproblem":
        """With `normals z ≤ distances` too."""
        room = self.room.joined(Limits(torch.full_like(distances, -torch.inf), distances))
        return replace(self, rows=torch.cat([self.rows, normals]), room=room)


class _Program:
    """The quadratic programs along one path, with the inverse Hessian `scale I + left rightᵀ`."""

    def __init__(
        self,
        problem: Subproblem,
        inverse: Spectral,
        values: Tensor,
        slopes: Tensor,
        guess: Tensor | None = None,
    ) -> None:
        self.rows, self.limits = problem.rows, problem.limits.joined(problem.room)
        self.scale, self.left, self.right = inverse.values[-1], inverse.basis.T, inverse.basis.T
        self.left = self.left * inverse.excess[:, None]
        along = self.rows @ inverse.basis
        self.gram = (problem.gram * self.scale).addmm_(along * inverse.excess, along.T)
        self.y = torch.zeros_like(self.limits.lower) if guess is None else guess
        lengths = (slopes * self._inverse(slopes)).sum(1).clamp_min(0).sqrt()
        distances = (problem.limits.violation(values[1:]) / lengths[1:]).nan_to_num(0.0, 0.0)
        natural = lengths[0] + distances.sum()
        cap = (ELASTIC_WEIGHT * natural / lengths[1:]).nan_to_num(0.0, 0.0)
        self.cap = torch.cat([cap, torch.full_like(problem.room.lower, torch.inf)])

    def step(self, z: Tensor, values: Tensor, slopes: Tensor) -> Tensor:
        m, moves = len(values) - 1, self._inverse(slopes)
        if not len(self.y):
            self.residual = slopes[0]
            return -moves[0]
        coupling = torch.cat([slopes[1:] @ moves.T, self.rows @ moves.T])
        gram = self.gram
        if m:
            gram = torch.cat([coupling[:, 1:], torch.cat([coupling[m:, 1:].T, gram])], 1)
        free = torch.cat([values[1:], self.rows @ z]) - coupling[:, 0]
        self.y = multipliers(gram, free, self.limits.lower, self.limits.upper, self.cap, self.y)
        self.residual = slopes[0] + self.y[:m] @ slopes[1:] + self.y[m:] @ self.rows
        return -self._inverse(self.residual)

    def learn(self, share: float, step: Tensor, slopes: Tensor, new_slopes: Tensor) -> None:
        """A damped BFGS update, after `share` of the last step."""
        turned = new_slopes - slopes
        change = turned[0] + self.y[: len(turned) - 1] @ turned[1:]
        step, expected = share * step, -share * self.residual
        old, new = float(step @ expected), float(step @ change)
        if not old > 0:
            return
        if new < BFGS_DAMPING * old:
            change = expected.lerp(change, (1 - BFGS_DAMPING) * old / (old - new))
        pair = torch.stack([step, inverse_update(step, change, self._inverse(change))])
        self.left, self.right = torch.cat([self.left, pair]), torch.cat([self.right, pair.flip(0)])
        seen = self.rows @ pair.T
        self.gram.addmm_(seen, seen.flip(1).T)

    def _inverse(self, rows: Tensor) -> Tensor:
        return ((rows @ self.left.T) @ self.right).addcmul_(rows, self.scale)


def _shift(hessian: Spectral, step: Tensor, length: float) -> float:
    """What added to the Hessian shortens its step to about `length` (Moré and Sorensen)."""
    along = step @ hessian.basis
    parts = torch.cat([along, (step - hessian.basis @ along).norm()[None]])
    shift = 0.0
    for _ in range(MOST_SQP_ITERATIONS):
        squares = (parts * hessian.values / (hessian.values + shift)).square()
        if not (found := float(squares.sum().sqrt())) > 1.1 * length:
            break
        shift += found**2 / float((squares / (hessian.values + shift)).sum()) * (found / length - 1)
    return shift


def _share_to_ball(z: Tensor, step: Tensor, radius: float) -> float:
    z, step = z / radius, step / radius
    along, square = float(z @ step), float(step @ step)
    return (max(along**2 + square * (1 - float(z @ z)), 0) ** 0.5 - along) / square
