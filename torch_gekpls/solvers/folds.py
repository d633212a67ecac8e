"""Cross-validation in folds, for solvers without a closed form for it."""

import torch
from torch import Tensor

from ..data.observations import Observations
from ..support.tensors import permutation


def order_by_position(observations: Observations, seed: int) -> Tensor:
    """A seeded order of the runs (B, n) that does not depend on the order of rows or of inputs."""
    points = observations.sites.points
    distance = (points - points.mean(1, keepdim=True)).square().sum(-1)
    # Values break the ties of a symmetric design; rounding keeps a change of units from doing so.
    key = (distance + 1e-3 * observations.targets[:, 0]).float()
    return key.argsort(dim=1, stable=True)[:, permutation(points.shape[1], seed, points.device)]


def fold_indices(observations: Observations, folds: int, seed: int) -> tuple[Tensor, Tensor]:
    """The held-out runs (B, K, b) and the kept ones (B, K, n - b); the last fold wraps round."""
    order = order_by_position(observations, seed)
    n = order.shape[1]
    size = -(-n // folds)
    position = torch.arange(n, device=order.device)
    shifted = order[:, (position[::size, None] + position) % n]
    return shifted[..., :size], shifted[..., size:]
