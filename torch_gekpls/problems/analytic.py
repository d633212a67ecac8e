"""Functions of any number of inputs, each with the range that all its inputs share."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

_RIDGE_DIRECTIONS = 3


def y1(x: Tensor) -> Tensor:
    return x.square().sum(-1)


def y2(x: Tensor) -> Tensor:
    return x[..., 0] ** 3 + x[..., 1:].square().sum(-1)


def rosenbrock(x: Tensor) -> Tensor:
    valley = 100 * (x[..., 1:] - x[..., :-1].square()).square().sum(-1)
    return valley + (1 - x[..., : max(x.shape[-1] - 1, 1)]).square().sum(-1)


def ridge(x: Tensor) -> Tensor:
    """Varies only along three dense, orthonormal directions (fewer if d is less)."""
    u = _cosine_modes(x, _RIDGE_DIRECTIONS)
    first, second, third = (u[..., index % u.shape[-1]] for index in range(_RIDGE_DIRECTIONS))
    return torch.sin(2 * first) + torch.exp(0.7 * second) * torch.cos(third) + first * second / 2


def chain(x: Tensor) -> Tensor:
    """Each input is coupled to the next, and all matter alike."""
    return (torch.sin(x + x.roll(1, -1) / 2) * torch.exp(x.roll(-1, -1) / 4)).sum(-1)


def peak(x: Tensor) -> Tensor:
    """A rational bump off the centre, in which later inputs matter less and less."""
    rank = _ranks(x)
    return 1 / (1 + ((x - 0.3 * rank.sin()).square() / rank).sum(-1))


def log_sum_exp(x: Tensor) -> Tensor:
    """A smooth maximum of constraints, as in aggregated stress."""
    return torch.logsumexp(1.5 * x + x.roll(1, -1) * _ranks(x).cos() / 2, -1)


def _ranks(x: Tensor) -> Tensor:
    return torch.arange(1, x.shape[-1] + 1, dtype=x.dtype, device=x.device)


def _cosine_modes(x: Tensor, count: int) -> Tensor:
    """Coordinates along the first non-constant cosine modes."""
    d, rank = x.shape[-1], _ranks(x)
    if d == 1:
        return x
    modes = torch.cos(math.pi / d * (rank[:, None] - 0.5) * rank[: min(count, d - 1)])
    return x @ modes * math.sqrt(2 / d)


SCALABLE: dict[str, tuple[Callable[[Tensor], Tensor], tuple[float, float]]] = {
    "y1": (y1, (-10, 10)),
    "y2": (y2, (-10, 10)),
    "rosenbrock": (rosenbrock, (-2, 2)),
    "ridge": (ridge, (-1, 1)),
    "chain": (chain, (-1, 1)),
    "peak": (peak, (-1, 1)),
    "log_sum_exp": (log_sum_exp, (-1, 1)),
}
