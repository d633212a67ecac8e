"""Which runs are held out: always the last of one seeded order."""

import torch
from torch import Tensor

from ..support.tensors import permutation
from .observations import Observations


def shuffled_runs(observations: Observations, seed: int) -> Tensor:
    """A seeded order of the runs (B, n) that does not depend on the order of rows or of inputs."""
    points = observations.sites.points
    distance = (points - points.mean(1, keepdim=True)).square().sum(-1)
    # Values break the ties of a symmetric design; rounding keeps a change of units from doing so.
    key = (distance + 1e-3 * observations.targets[:, 0]).float()
    return key.argsort(dim=1, stable=True)[:, permutation(points.shape[1], seed, points.device)]


def hold_out(order: Tensor, count: int, fold: int = 0) -> tuple[Tensor, Tensor]:
    """The kept runs of `order` (..., n), and its last `count`.

    Each later `fold` holds out those before, and the last one wraps round.
    """
    order, kept = torch.roll(order, fold * count, -1), order.shape[-1] - count
    return order[..., :kept], order[..., kept:]
