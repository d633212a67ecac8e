"""Guesses at the metric Λ, each with a trace of one, of which the likelihood takes a mix."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ...data.observations import Observations
from ...support.tensors import TINY, known_mean
from .blocks import Blocks, inputs_with_gaps
from .priors import RUNS_PER_AXIS


@dataclass(frozen=True)
class RotatedShape:
    """A guess with axes of its own."""

    source: Observations  # whose gradients make it
    in_blocks: Tensor  # (B G, d, k): its root, as each block gets it
    turned: Tensor  # (B, d): the inputs that it mixes, which are those without gaps

    @property
    def allowed(self) -> Tensor:
        """(B,): the trials that may rotate."""
        return self.turned.sum(1) > 1

    def root(self) -> Tensor:
        """R (B, d, k), where `R Rᵀ` is the square root of the gradients' covariance."""
        return _root(turned_deviations(self.source, self.turned))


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
    turned = ~inputs_with_gaps(observations)
    deviations = turned_deviations(observations, turned)
    if blocks.count > 1:
        return RotatedShape(observations, _unseen_roots(deviations, blocks), turned)
    if n < RUNS_PER_AXIS * d:
        return None
    return RotatedShape(observations, _root(deviations), turned)


def guided_rotation(
    observations: Observations, blocks: Blocks, guide: Observations
) -> RotatedShape | None:
    """From the gradients of a `guide`, which are no part of the observations."""
    if not _can_rotate(observations):
        return None
    turned = ~inputs_with_gaps(observations)
    roots = blocks.each(_root(turned_deviations(guide, turned)))
    return RotatedShape(guide, roots, turned)


def _can_rotate(observations: Observations) -> bool:
    """It takes derivatives in two inputs."""
    return observations.sites.slots > 2


def turned_deviations(observations: Observations, turned: Tensor) -> Tensor:
    """As `_deviations`, with zeros for what is unknown or in an input that is not turned."""
    return _deviations(observations).nan_to_num(0.0) * turned[:, None]


def _unseen_roots(deviations: Tensor, blocks: Blocks) -> Tensor:
    """Each block's from all the other runs, since a shape fits a gradient that it saw too well."""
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
