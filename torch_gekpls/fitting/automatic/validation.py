"""Scores a design on runs that neither its solve nor its axes have seen."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import torch
from torch import Tensor

from ...data.observations import Observations
from ...data.warping import Warp
from ...solvers.dense import DenseSolver
from ...solvers.folds import fold_indices, order_by_position
from ...solvers.matrix_free import PRECISE, ROUGH, MatrixFreeSolver
from ...solvers.process import Process
from ...solvers.protocols import Solver
from ...support.tensors import TINY, known_mean, map_tensors, take_rows
from ..calibration import Misses
from .axes import principal_axes
from .design import Design

DENSE_ROWS = 2600
_LEAST_RUNS = 100
_FEW_ROWS, _FOLDS_IF_FEW_ROWS, _FOLDS = 700, 10, 5
# Folds beyond the dense size are solved iteratively, and only this many of them.
_ITERATED_FOLDS = 2
_PROBES = 500


@dataclass(frozen=True)
class Folds:
    """Of all the runs, or of as many as can be cross-validated quickly."""

    held: Tensor  # (B, K, b)
    kept: Tensor  # (B, K, r - b)

    @classmethod
    def of(cls, plain: Observations, seed: int) -> Self:
        (B, n, _), slots = plain.sites.points.shape, plain.sites.slots
        most, sample = (
            max(_LEAST_RUNS, DENSE_ROWS // slots),
            torch.arange(n, device=plain.targets.device),
        )
        sample = sample.expand(B, -1) if n <= most else order_by_position(plain, seed)[:, :most]
        rows = sample.shape[1] * slots
        count = _FOLDS_IF_FEW_ROWS if rows <= _FEW_ROWS else _FOLDS
        used = count if rows <= DENSE_ROWS else _ITERATED_FOLDS
        folds = fold_indices(plain.take(sample[:, None]), count, seed)
        return cls(*(take_rows(sample, part[:, :used]) for part in folds))

    @property
    def runs(self) -> int:
        return self.held.shape[2] + self.kept.shape[2]


@dataclass(frozen=True)
class Validation:
    misses: Misses
    score: Tensor  # (B,): the log of the mean squared error, of values and of gradients together

    @property
    def mean_square(self) -> Tensor:
        """Of the standardised values."""
        return known_mean(self.misses.errors.square(), 1)

    @property
    def validation(self) -> Self:
        """So that it can stand for a `Trial`."""
        return self


def solve(observations: Observations, process: Process, precise: bool = False) -> Solver:
    if observations.sites.rows <= DENSE_ROWS:
        return DenseSolver.solve(observations, process)
    _, n, d = observations.sites.points.shape
    if precise or d < n:
        return MatrixFreeSolver(observations, process, PRECISE if precise else ROUGH)
    # So few steps do not repay a larger preconditioner.
    return MatrixFreeSolver(observations, process, ROUGH, most_rank=n)


def _outer_probes(points: Tensor) -> Tensor:
    """Seeded points that crowd towards the faces and corners of the box."""
    generator = torch.Generator().manual_seed(0)
    draws = torch.rand(
        _PROBES, points.shape[-1], generator=generator, dtype=points.dtype, device="cpu"
    )
    margin = 1 / (points.shape[1] + 1)  # by which a random design falls short of its own bounds
    shares = (2 * draws - 0.5).clamp(-margin, 1 + margin).to(points.device)
    return torch.lerp(points.amin(1, keepdim=True), points.amax(1, keepdim=True), shares)


def overshoot(plain: Observations, design: Design, folds: Folds) -> Tensor:
    """How many times the values' range the mean leaves it by, at worst in the runs' box, (B,)."""
    transformed = design.transform(plain)
    rotate, values = design.rotation(transformed), plain.targets[:, 0]
    rows = torch.cat([folds.kept[:, :1], folds.held[:, :1]], -1)
    train, x = rotate(transformed.take(rows)), _outer_probes(plain.sites.points)
    if design.rotates.any():
        x = x @ principal_axes(transformed, design.rotates)
    solver = solve(train, design.process())
    predicted = Warp(design.warp).inverse(solver.mean.values(x))[0]
    low, high = values.amin(1, keepdim=True), values.amax(1, keepdim=True)
    return ((predicted - predicted.clamp(low, high)).abs() / (high - low + TINY)).amax(1)


class Trial:
    """A design's held-out predictions. The folds are solved as one batch.

    An iterative solver's variances take as long as its solve, so only `validation` finds them.
    """

    def __init__(
        self, plain: Observations, design: Design, folds: Folds, slopes: bool = True
    ) -> None:
        B, K, _ = folds.held.shape
        if folds.runs < 2:
            self.errors = nothing = torch.full_like(plain.targets[:, 0], torch.nan)
            self.score = nothing[:, 0]
            self.validation = Validation(Misses(nothing, nothing, nothing), self.score)
            return
        transformed = design.transform(plain)
        rotate = design.rotation(transformed, folds.held)
        repeated = map_tensors(design, lambda tensor: tensor.repeat_interleave(K, 0))
        test, warp = rotate(plain.take(folds.held)), Warp(repeated.warp)
        train = rotate(transformed.take(folds.kept))
        self._solver = solver = solve(train if slopes else train.values(), repeated.process())
        self._x = x = test.sites.points
        values, self._slope = warp.inverse(solver.mean.values(x))
        predicted = values[:, None]
        if plain.sites.slots > 1:
            gradients = solver.mean.gradients(x).mT * self._slope[:, None]
            predicted = torch.cat([predicted, gradients], 1)
        errors = (test.targets - predicted).masked_fill(~test.sites.mask(), torch.nan)
        errors = errors.unflatten(0, (B, K))
        parts = [errors[:, :, :1], errors[:, :, 1:]][: min(2, plain.sites.slots)]
        squares = torch.stack([known_mean(part.square().flatten(1), 1) for part in parts])
        self.errors, self.score = errors[:, :, 0].flatten(1), squares.clamp_min(TINY).log().mean(0)
        if isinstance(solver, DenseSolver):  # whose factors are too large to keep beside a rival's
            self.validation = self._validated()
            del self._solver

    @property
    def mean_square(self) -> Tensor:
        return known_mean(self.errors.square(), 1)

    @cached_property
    def validation(self) -> Validation:
        return self._validated()

    def _validated(self) -> Validation:
        process = self._solver.process
        parts = self._solver.variance(self._x) * process.variance[:, None], process.value_noise()
        latent, noise = (
            (part.view(len(part), -1) * self._slope.square()).view_as(self.errors) for part in parts
        )
        return Validation(Misses(self.errors, latent, noise), self.score)


def cross_validate(plain: Observations, design: Design, folds: Folds) -> Validation:
    return Trial(plain, design, folds).validation
