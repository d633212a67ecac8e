"""Scores a design on runs that neither its solve nor its axes have seen."""

from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor

from ...data.observations import Observations
from ...data.warping import Warp
from ...solvers.dense import DenseSolver
from ...solvers.folds import fold_indices, order_by_position
from ...solvers.matrix_free import ROUGH, MatrixFreeSolver
from ...support.tensors import TINY, known_mean, map_tensors
from .design import Design

_DENSE_ROWS = 2600
_LEAST_RUNS = 100
_FEW_ROWS, _FOLDS_IF_FEW_ROWS, _FOLDS = 700, 10, 5
# Folds beyond this size are solved iteratively, and only this many of them.
_ITERATED_FOLDS = 2


@dataclass(frozen=True)
class Validation:
    errors: Tensor  # (B, K b): of the standardised values, NaN where not seen
    variances: Tensor  # (B, K b): predicted for them, over the process variance
    score: Tensor  # (B,): the log of the mean squared error, of values and of gradients together


def validation_sample(plain: Observations, seed: int) -> Observations:
    """All the runs, or as many as can be cross-validated quickly."""
    most = max(_LEAST_RUNS, _DENSE_ROWS // plain.sites.slots)
    if plain.sites.points.shape[1] <= most:
        return plain
    return plain.take(order_by_position(plain, seed)[:, None, :most])


def cross_validate(plain: Observations, design: Design, seed: int) -> Validation:
    """The folds are solved as one batch."""
    rows = plain.sites.rows
    held, kept = fold_indices(plain, _FOLDS_IF_FEW_ROWS if rows <= _FEW_ROWS else _FOLDS, seed)
    dense = rows <= _DENSE_ROWS
    if not dense:
        held, kept = held[:, :_ITERATED_FOLDS], kept[:, :_ITERATED_FOLDS]
    B, K, _ = held.shape
    transformed = design.transform(plain)
    rotate = design.rotation(transformed, held)
    repeated = map_tensors(design, lambda tensor: tensor.repeat_interleave(K, 0))
    train, test = rotate(transformed.take(kept)), rotate(plain.take(held))
    solve = DenseSolver.solve if dense else partial(MatrixFreeSolver, tolerances=ROUGH)
    solver = solve(train, repeated.process())
    x = test.sites.points
    values, slope = Warp(repeated.warp).inverse(solver.mean.values(x))
    predicted = values[:, None]
    if plain.sites.slots > 1:
        gradients = solver.mean.gradients(x).mT * slope[:, None]
        predicted = torch.cat([predicted, gradients], 1)
    errors = (test.targets - predicted).masked_fill(~test.sites.mask(), torch.nan)
    errors = errors.unflatten(0, (B, K))
    parts = [errors[:, :, :1], errors[:, :, 1:]][: min(2, plain.sites.slots)]
    squares = torch.stack([known_mean(part.square().flatten(1), 1) for part in parts])
    score = squares.clamp_min(TINY).log().mean(0)
    variances = solver.variance(x) * slope.square()
    return Validation(errors[:, :, 0].flatten(1), variances.view(B, -1), score)
