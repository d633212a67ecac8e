"""Guesses at the metric Λ, each with a trace of one, of which the likelihood takes a mix."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ...data.observations import Observations
from ...support.tensors import TINY, known_mean
from .blocks import Blocks, has_whole_gradients
from .priors import RUNS_PER_AXIS


@dataclass(frozen=True)
class RotatedShape:
    """A guess with axes of its own."""

    source: Observations  # whose gradients make it
    in_blocks: Tensor  # (B G, d, k): its root, as each block gets it
    allowed: Tensor  # (B,): the trials that may rotate


def diagonal_shapes(observations: Observations) -> Tensor:
    """(B, H, d): even, and then the derivatives' deviations and variances."""
    shapes = [torch.ones_like(observations.sites.points[:, 0])]
    if observations.sites.slots > 1:
        shapes += _shapes_of_derivatives(observations)
    stacked = torch.stack(shapes, 1).clamp_min(TINY)
    return (stacked / stacked.sum(-1, keepdim=True)).clamp_min(1e-10)


def _shapes_of_derivatives(observations: Observations) -> list[Tensor]:
    variances = _deviations(observations).square().nanmean(1)
    usual = known_mean(variances, 1)[:, None]
    variances = variances.where(~variances.isnan(), usual) + 1e-20  # less is round-off
    return [variances.sqrt(), variances]


def own_rotation(observations: Observations, blocks: Blocks) -> RotatedShape | None:
    """From the runs' own gradients, if there are runs enough to judge it."""
    _, n, d = observations.sites.points.shape
    if not _can_rotate(observations):
        return None
    allowed = has_whole_gradients(observations)
    if blocks.count > 1:
        return RotatedShape(observations, _unseen_roots(observations, blocks), allowed)
    if n < RUNS_PER_AXIS * d:
        return None
    return RotatedShape(observations, rotated_root(observations), allowed)


def guided_rotation(
    observations: Observations, blocks: Blocks, guide: Observations
) -> RotatedShape | None:
    """From the gradients of a `guide`, which are no part of the observations."""
    if not _can_rotate(observations):
        return None
    roots = blocks.each(rotated_root(guide))
    return RotatedShape(guide, roots, has_whole_gradients(observations))


def _can_rotate(observations: Observations) -> bool:
    """It takes derivatives in two inputs."""
    return observations.sites.slots > 2


def rotated_root(observations: Observations) -> Tensor:
    """R (B, d, k), where `R Rᵀ` is the square root of the gradients' covariance."""
    return _root(_deviations(observations).nan_to_num(0.0))


def _unseen_roots(observations: Observations, blocks: Blocks) -> Tensor:
    """Each block's from all the other runs, since a shape fits a gradient that it saw too well."""
    deviations = _deviations(observations).nan_to_num(0.0)  # (B, n, d)
    is_other = torch.ones_like(deviations[:, None, :, 0]).repeat(1, blocks.count, 1)
    is_other.scatter_(2, blocks.runs, 0)  # (B, G, n)
    return _root((deviations[:, None] * is_other[..., None]).flatten(0, 1))


def _root(deviations: Tensor) -> Tensor:
    n, d = deviations.shape[1:]
    gram = deviations.mT @ deviations if d <= n else deviations @ deviations.mT
    spectrum, modes = torch.linalg.eigh(gram)
    real = spectrum > 1e-13 * spectrum[:, -1:] + 1e-20  # the rest is round-off
    sizes = spectrum.where(real, 1.0).sqrt()
    axes = modes if d <= n else deviations.mT @ modes / sizes[:, None]
    sizes = sizes * real
    return axes * (sizes / sizes.sum(1, keepdim=True).clamp_min(TINY)).sqrt()[:, None]


def _deviations(observations: Observations) -> Tensor:
    """Gradients about their mean, (B, n, d), NaN where unknown."""
    seen = observations.sites.mask()[:, 1:]
    slopes = observations.targets[:, 1:].masked_fill(~seen, torch.nan).mT
    return slopes - slopes.nanmean(1, keepdim=True)
