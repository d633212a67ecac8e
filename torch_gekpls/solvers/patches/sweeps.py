"""Patches for many inputs, where no patch is local: random blocks, each fitted to what is left.

This is the block Kaczmarz method, which tends to the exact model of all the runs. Each step adds
noise of its own, so the iterates are averaged.
"""

from dataclasses import replace

import torch
from torch import Tensor

from ...data.observations import Observations
from ...kernels.patchwork import Cells
from ...support.reporting import advance
from ..dense import DenseSolver
from ..matrix_free.accuracy import Accuracy
from ..matrix_free.solver import MatrixFreeSolver
from ..process import PosteriorMean, Process

# Blocks with gradients are iterated: a third of this size lowers the error less.
_RUNS_WITH_GRADIENTS, _RUNS_WITHOUT = 400, 1200
# Most of a block's solution is noise to the other runs, so a rough one serves.
_ACCURACY = Accuracy(0.02, 0.1, rank=200)
# Here bringing the later blocks up to date costs about as much as solving them. More runs make
# several sweeps, which are averaged, so that the time stays linear in n.
MOST_SWEPT_RUNS = 42_000


def blocks(order: Tensor, held: int, slots: int) -> tuple[Tensor, int]:
    """Rows (K, m) of the runs in `order`, and how many blocks come before its last `held` runs."""
    free = len(order) - held
    size = min(free, _RUNS_WITHOUT if slots == 1 else _RUNS_WITH_GRADIENTS)
    before, after = -(-free // size), -(-held // size)
    steps = torch.arange((before + after) * size, device=order.device)
    places = torch.cat([steps[: before * size] % free, (free + steps[: after * size]) % len(order)])
    return order[places].view(-1, size), before


def even_cells(points: Tensor, metric: Tensor, count: int) -> Cells:
    """`count` cells that all cover the whole space, so that each has the same share everywhere."""
    spread = (points.var(1, correction=0) * metric).sum(1, keepdim=True) / 2
    centres = points.mean(1, keepdim=True).repeat(1, count, 1)
    return Cells(centres, spread.where(spread > 0, 1.0).repeat(1, count), metric)


def sweep(task: tuple[Observations, Process, int]) -> list[Tensor]:
    """The weights (B, K, slots, m) and constants (B, K, 1) of K blocks of m, in their order.

    Their plain mean is the mean of the iterates, each weighted by its number.
    """
    left, process, size = task
    count, means = left.targets.shape[-1] // size, []
    for _ in range(count):
        advance("sweeping")
        means.append(_block_mean(left.sliced(slice(size)), process))
        left = left.sliced(slice(size, None))
        left = replace(left, targets=left.targets - means[-1].at_rows(left.sites))
    shares = [count * (1 - (number / count) ** 2) for number in range(count)]
    return [
        torch.stack([share * part for share, part in zip(shares, parts, strict=True)], 1)
        for parts in zip(*((m.expansion.weights, m.coefficients) for m in means), strict=True)
    ]


def _block_mean(block: Observations, process: Process) -> PosteriorMean:
    if block.sites.slots == 1:
        return DenseSolver.solve(block, process).mean
    return MatrixFreeSolver.solve(block, process, _ACCURACY).mean
