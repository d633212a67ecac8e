"""Deals many runs out to overlapping patches of equal size."""

import torch
from torch import Tensor

from ...kernels.patchwork import Cells
from ...support.tensors import chunk_size, in_chunks, map_tensors


def tile(points: Tensor, metric: Tensor, size: int, count: int) -> tuple[Cells, Tensor]:
    """`count` cells, and the `size` runs (B, K, size) of the patch of each.

    A patch has the runs of its own leaf of a k-d tree, and then those in which it has most share.
    """
    (B, n, _), scaled = points.shape, points * metric[:, None].sqrt()
    everyone = torch.arange(n, device=points.device)
    owners, centres, spreads = torch.empty_like(points[..., 0], dtype=torch.long), [], []
    for trial in range(B):
        for number, leaf in enumerate(_leaves(scaled[trial], everyone, count)):
            owners[trial, leaf] = number
            centres.append(points[trial, leaf].mean(0))
            spreads.append(scaled[trial, leaf].var(0, correction=0).sum() / 2)
    spread = torch.stack(spreads).view(B, count)
    # A cell of one repeated point still needs a window.
    widest = spread.amax(1, keepdim=True)
    spread = spread.maximum(1e-12 * widest).where(widest > 0, 1.0)
    cells = Cells(torch.stack(centres).view(B, count, -1), spread, metric)
    totals = in_chunks(lambda part: cells.logits(part).logsumexp(-1), points, B * count, 256)
    members = []
    for numbers in everyone[:count].split(max(32, chunk_size(points, B * n))):
        some = Cells(cells.centres[:, numbers], spread[:, numbers], metric)
        shares = (some.logits(points) - totals[..., None]).mT
        shares = shares.masked_fill(owners[:, None] == numbers[:, None], 1.0)
        members.append(shares.topk(size).indices)
    return map_tensors(cells, Tensor.contiguous), torch.cat(members, 1).sort().values


def _leaves(points: Tensor, rows: Tensor, count: int) -> list[Tensor]:
    """Equally many of `rows` in each, by cuts across the widest spread."""
    if count == 1:
        return [rows]
    own = points[rows]
    rows = rows[own[:, own.var(0, correction=0).argmax()].argsort(stable=True)]
    first = count // 2
    cut = len(rows) * first // count
    return _leaves(points, rows[:cut], first) + _leaves(points, rows[cut:], count - first)
