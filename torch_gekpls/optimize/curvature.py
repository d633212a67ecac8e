"""A quasi-Newton matrix from all the steps so far: the local model's prior mean and its metric.

It is built anew at each step, from the present multipliers, scale and diagonal.
"""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from ..support.tensors import TINY
from .constants import (
    DIAGONAL_ITERATIONS,
    DIAGONAL_MEMORY,
    DIAGONAL_PRIOR,
    LEAST_CURVATURE_SHARE,
    LEAST_SLOPE,
    UNITS_PRIOR,
    UNSEEN_CURVATURE,
    WIDEST_SPECTRUM,
)


@dataclass(frozen=True)
class Spectral:
    """A symmetric matrix: `values[:-1]` along the orthonormal `basis`, `values[-1]` across it."""

    basis: Tensor  # (d, r)
    values: Tensor  # (r + 1,)

    def __call__(self, rows: Tensor) -> Tensor:
        along = (rows @ self.basis).mul_(self.excess)
        return (along @ self.basis.T).addcmul_(rows, self.values[-1])

    @property
    def excess(self) -> Tensor:
        return self.values[:-1] - self.values[-1]

    def mapped(self, function: Callable[[Tensor], Tensor]) -> "Spectral":
        return Spectral(self.basis, function(self.values))


@dataclass(frozen=True)
class Curvature:
    """`B = D C D`, and coordinates `z = C^¼ D s` for a step s, in which the Hessian is `C^½`.

    Lengths by B itself would be invariant, but they follow its errors and took more runs.
    """

    diagonal: Tensor
    hessian: Spectral

    @staticmethod
    def of(
        steps: Tensor, changes: Tensor, default: float, indefinite: bool, units: Tensor
    ) -> "Curvature":
        """From steps and the gradient's changes (k, d), oldest first."""
        if not len(steps):
            flat = Spectral(steps.T, steps.new_tensor([default]).sqrt())
            return Curvature(steps.new_ones(steps.shape[1]), flat)
        diagonal = _diagonal(steps, changes, units)
        steps, changes = steps * diagonal, changes / diagonal
        lengths, turns = steps.norm(dim=1), changes.norm(dim=1)
        bends = (steps * changes).sum(1)
        if (bends > 0).any():  # Barzilai and Borwein's scale, from the latest convex step
            scale = float((turns.square() / bends)[bends > 0][-1])
        else:
            scale = max(float(turns[-1] / lengths[-1]), UNSEEN_CURVATURE * default)
        steps, changes = steps / lengths[:, None], changes / (lengths[:, None] * scale)
        basis = torch.linalg.qr(torch.cat([steps, changes]).T).Q
        values, vectors = torch.linalg.eigh(_bfgs(steps @ basis, changes @ basis, indefinite))
        values = torch.cat([values, values.new_ones(1)]).clamp_min(values[-1] / WIDEST_SPECTRUM)
        return Curvature(diagonal, Spectral(basis @ vectors, (values * scale).sqrt()))

    @property
    def noise_gain(self) -> float:
        """The length of a gradient whose slopes in z are white noise of variance 1."""
        squares = self.hessian.basis.square() @ self.hessian.excess + self.hessian.values[-1]
        return float((squares.clamp_min(0) @ self.diagonal.square()).sqrt())

    def coordinates(self, steps: Tensor) -> Tensor:
        return self.hessian.mapped(torch.sqrt)(steps * self.diagonal)

    def slopes(self, gradients: Tensor) -> Tensor:
        return self.hessian.mapped(torch.rsqrt)(gradients / self.diagonal)

    def step(self, coordinates: Tensor) -> Tensor:
        return self.hessian.mapped(torch.rsqrt)(coordinates) / self.diagonal


def _diagonal(steps: Tensor, changes: Tensor, units: Tensor) -> Tensor:
    """The scaling that best aligns each step with its change of gradient.

    It minimises `Σ weight (log |Ds|² + log |y / D|²)` with a Gaussian prior on `log D²`. The
    prior's mean may undo any share of the `units` that the inputs were given, which were a guess.
    """
    count, d = steps.shape
    weights = d * DIAGONAL_MEMORY ** torch.arange(count - 1, -1, -1).to(steps)
    squares, logs = torch.stack([changes, steps]).square(), steps.new_zeros(d)
    undone = 2 * (units.log() - units.log().mean())
    for _ in range(DIAGONAL_ITERATIONS):
        scaled = squares * torch.stack([-logs, logs]).exp()[:, None]
        up, down = ((weights / scaled.sum(2).clamp_min(TINY**0.5))[:, None] @ scaled)[:, 0]
        share = (undone @ logs / (undone @ undone + UNITS_PRIOR)).clamp(0, 1)
        pull = DIAGONAL_PRIOR * (logs - share * undone)
        logs += ((up - down - pull) / (up + down + DIAGONAL_PRIOR)).clamp(-1, 1)
    return (logs / 2).exp()


def _bfgs(steps: Tensor, changes: Tensor, indefinite: bool) -> Tensor:
    """From the identity. A Lagrangian is `indefinite` even at its solution, so all its pairs are
    bent where needed; an objective's pairs only if they are concave."""
    matrix = torch.eye(steps.shape[1], dtype=steps.dtype, device=steps.device)
    inverse = matrix.clone()
    for step, change in zip(steps, changes, strict=True):
        expected = matrix @ step
        old, new = float(step @ expected), float(step @ change)
        if not old > 0:
            continue
        if indefinite or new <= 0:
            aside = max(float(change @ inverse @ change) / old - (new / old) ** 2, 0) ** 0.5
            share = max(LEAST_SLOPE * aside, abs(new) / old, LEAST_CURVATURE_SHARE)
            change, new = change + (share - new / old) * expected, share * old
        matrix.addr_(change, change, alpha=1 / new).addr_(expected, expected, alpha=-1 / old)
        half = inverse_update(step, change, inverse @ change)
        inverse.addr_(step, half).addr_(half, step)
    return matrix


def inverse_update(step: Tensor, change: Tensor, guess: Tensor) -> Tensor:
    """The v of BFGS's update `H + s vᵀ + v sᵀ`, where `guess` is `H y`."""
    bend = step @ change
    return (step * ((1 + change @ guess / bend) / 2) - guess) / bend
