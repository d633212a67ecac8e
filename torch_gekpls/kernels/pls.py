"""Partial least squares weights, from values or from gradients, for each of B trials."""

import torch
from torch import Tensor

from ..support.tensors import TINY, known_mean

# No input is switched off altogether: its derivative would have no variance.
_LEAST_WEIGHT = 1e-6
_ROUND_OFF = 1e-9


def value_weights(points: Tensor, values: Tensor, components: int) -> Tensor:
    """The PLS rotations of standardised points on values, as weights (B, d, h) of the points."""
    seen = ~values.isnan()[..., None]
    count = seen.sum(1, keepdim=True)
    X = (points - (points * seen).sum(1, keepdim=True) / count) * seen
    deviation = (X.square().sum(1, keepdim=True) / count).sqrt()
    inverse = torch.where(deviation > _ROUND_OFF, 1 / deviation, 0.0)
    X = X * inverse
    y = (values - values.nanmean(1, keepdim=True)).nan_to_num(0.0)[..., None]
    negligible = _ROUND_OFF * y.norm(dim=1, keepdim=True) * count.to(y.dtype).sqrt()
    rotations = loadings = X.new_zeros(len(X), X.shape[-1], 0)
    for _ in range(components):
        direction = X.mT @ y
        length = direction.norm(dim=1, keepdim=True)
        direction = torch.where(length > negligible, direction / length, 0.0)
        scores = X @ direction
        energy = (scores.mT @ scores).clamp_min(TINY)
        loading = X.mT @ scores / energy
        rotation = direction - rotations @ (loadings.mT @ direction)
        rotations = torch.cat([rotations, rotation], -1)
        loadings = torch.cat([loadings, loading], -1)
        X = X - scores * loading.mT
        y = y - scores * (scores.mT @ y / energy)
    return _normalised(rotations.abs() * inverse.mT)


def local_coefficients(slopes: Tensor) -> Tensor:
    """The first PLS direction of the Taylor stencil round each point, (B, n, d).

    The stencil is orthogonal and its values are linear, so this is the unit scaled gradient.
    """
    return slopes.abs() / slopes.nan_to_num(0.0).norm(dim=-1, keepdim=True).clamp_min(TINY)


def gradient_weights(slopes: Tensor, components: int) -> Tensor:
    """GE-KPLS weights (B, d, h).

    The first is the paper's mean local direction. Its later ones are round-off, so here the second
    is each slope's spread over the points, and the rest are that spread's principal directions.
    """
    columns = local_coefficients(slopes).nanmean(1)[..., None]
    if components > 1:
        deviations = slopes - slopes.nanmean(1, keepdim=True)
        spread = deviations.square().nanmean(1).sqrt()
        size = known_mean(slopes.square(), 1).sum(-1, keepdim=True).sqrt()
        spread = spread * (spread > _ROUND_OFF * size)
        columns = torch.cat([columns, spread[..., None]], -1)
    if components > 2:
        deviations = deviations.nan_to_num(0.0)
        energy, directions = torch.linalg.eigh(deviations.mT @ deviations)
        real = energy > _ROUND_OFF * size.square() * slopes.shape[1]
        principal = (directions.abs() * real[:, None]).flip(-1)[..., : components - 2]
        unknown = columns[..., :1].isnan()
        columns = torch.cat([columns, principal.masked_fill(unknown, torch.nan)], -1)
    # An input whose derivative is never known gets the average weight.
    return _normalised(torch.where(columns.isnan(), known_mean(columns, 1)[:, None], columns))


def _normalised(weights: Tensor) -> Tensor:
    """Unit columns; one that carries no information weighs all inputs alike."""
    length = weights.norm(dim=1, keepdim=True)
    uniform = weights.shape[1] ** -0.5
    return torch.where(length > 0, weights / length, uniform).clamp_min(_LEAST_WEIGHT)
