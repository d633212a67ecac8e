"""Coordinates along the directions in which the gradients vary."""

from dataclasses import replace

import torch
from torch import Tensor

from ...data.observations import Observations
from ...support.tensors import take_rows
from ..composite import gradient_deviations


def can_rotate(observations: Observations) -> Tensor:
    """(B,): a rotation mixes the derivatives of a run, so it needs all of them or none."""
    seen = observations.sites.mask()[:, 1:]
    return (seen.all(1) == seen.any(1)).all(-1) & seen.flatten(1).any(-1)


def principal_axes(
    observations: Observations, wanted: Tensor, left_out: Tensor | None = None
) -> Tensor:
    """The eigenvectors (B, d, d) of the gradients' covariance, or the identity where not `wanted`.

    With `left_out` (B, G, b) they are (B G, d, d): for each set, those of all the other runs. Axes
    that have seen a run's gradient fit it too well, so every score of a rotation uses these.
    """
    deviations = gradient_deviations(observations).nan_to_num(0.0)
    covariance = (deviations.mT @ deviations)[:, None]
    if left_out is not None:
        own = take_rows(deviations, left_out)
        covariance = covariance - own.mT @ own
    # Where the gradients span fewer than d directions, the points' own spread orders the others.
    points = observations.sites.points - observations.sites.points.mean(1, keepdim=True)
    spread = (points.mT @ points)[:, None]
    extent = spread.diagonal(0, -2, -1).sum(-1).clamp_min(1e-30)
    size = covariance.diagonal(0, -2, -1).sum(-1) / extent
    axes = torch.linalg.eigh(covariance + 1e-8 * size[..., None, None] * spread).eigenvectors
    identity = torch.eye(axes.shape[-1], dtype=axes.dtype, device=axes.device)
    return torch.where(wanted.view(-1, 1, 1, 1), axes, identity).flatten(0, 1)


def rotated(observations: Observations, axes: Tensor) -> Observations:
    """The observations in the coordinates `axes` (B, d, d)."""
    sites, targets = observations.sites, observations.targets
    targets = torch.cat([targets[:, :1], axes.mT @ targets[:, 1:]], 1)
    return replace(observations, sites=replace(sites, points=sites.points @ axes), targets=targets)
