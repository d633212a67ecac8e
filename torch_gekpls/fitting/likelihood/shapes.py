"""Guesses at the metric Λ, each with a trace of one, of which the likelihood takes a mix."""

import torch
from torch import Tensor

from ...data.observations import Observations
from ...support.tensors import TINY, known_mean


def diagonal_shapes(observations: Observations) -> Tensor:
    """(B, H, d): even, and then the derivatives' deviations and variances."""
    points = observations.sites.points
    shapes = [torch.ones_like(points[:, 0])]
    if observations.sites.slots > 1:
        variances = _deviations(observations).square().nanmean(1)
        variances = variances.where(~variances.isnan(), known_mean(variances, 1)[:, None])
        shapes += [(variances + 1e-20).sqrt(), variances + 1e-20]  # less is round-off
    stacked = torch.stack(shapes, 1).clamp_min(TINY)
    return (stacked / stacked.sum(-1, keepdim=True)).clamp_min(1e-10)


def rotated_shape(observations: Observations, left_out: Tensor | None = None) -> Tensor:
    """R (B G, d, k), where `R Rᵀ` is the square root of the gradients' covariance.

    A shape that has seen a run's gradient fits it too well. So for each set of runs `left_out`
    (B, G, b) it is that of all the others.
    """
    deviations = _deviations(observations).nan_to_num(0.0)
    if left_out is not None:
        others = torch.ones_like(deviations[:, None, :, 0]).repeat(1, left_out.shape[1], 1)
        deviations = (deviations[:, None] * others.scatter_(2, left_out, 0)[..., None]).flatten(
            0, 1
        )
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
