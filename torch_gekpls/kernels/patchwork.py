"""Small kernel expansions about K centres, blended into one smooth function."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from operator import itemgetter

import torch
from torch import Tensor

from ..data.neighbours import half_squared_distances
from ..support.tensors import chunk_size, in_chunks, is_transformed, map_tensors
from .expansion import Expansion

# A patch's share falls by e over this part of its cell's mean squared radius. Less leaves seams in
# the gradient, and more lets a patch speak where it has no runs.
_SOFTNESS = 0.2  # saved files depend on this
# A share below this part of an even one becomes zero, so that a query needs few patches.
_NEGLIGIBLE = 0.3  # saved files depend on this
# Each chunk of queries pays once for every patch that it touches.
_LEAST_QUERIES = 2048


@dataclass(frozen=True)
class Cells:
    """A smooth partition of unity: a softmax of the distances to centres."""

    centres: Tensor  # (B, K, d)
    spreads: Tensor  # (B, K): the mean squared distance of a cell's runs, halved
    metric: Tensor  # (B, d)

    def logits(self, x: Tensor) -> Tensor:
        """(B, q, K)."""
        distances = half_squared_distances(x, self.centres, self.metric)
        return distances / (-_SOFTNESS * self.spreads[:, None])

    def offsets(self, x: Tensor) -> Tensor:
        """The queries about each centre, (B K, q, d)."""
        return (x[:, None] - self.centres[:, :, None]).flatten(0, 1)

    def windows(self, x: Tensor) -> Tensor:
        """(B, q, K), twice differentiable, and summing to one."""
        cut = self._cut(self.logits(x).softmax(-1))[0]
        return cut / cut.sum(-1, keepdim=True)

    def window_gradient(self, x: Tensor, amounts: Tensor) -> Tensor:
        """The gradient (B, q, d) of `Σ windows · amounts`, for fixed amounts (B, q, K)."""
        shares = self.logits(x).softmax(-1)
        cut, slopes = self._cut(shares)
        total = cut.sum(-1, keepdim=True)
        by_share = (amounts - (amounts * cut).sum(-1, keepdim=True) / total) * slopes / total
        by_logit = shares * (by_share - (by_share * shares).sum(-1, keepdim=True))
        pulls = by_logit / (_SOFTNESS * self.spreads[:, None])
        return (pulls @ self.centres - pulls.sum(-1, keepdim=True) * x) * self.metric[:, None]

    def _cut(self, shares: Tensor) -> tuple[Tensor, Tensor]:
        """`(p - ε)³ / p²` above ε and zero below, and its derivative."""
        least = _NEGLIGIBLE / shares.shape[-1]
        left = 1 - least / shares.clamp_min(least)
        return shares * left**3, left.square() * (3 - 2 * left)


@dataclass(frozen=True)
class Patchwork:
    """Patches are the B K trials of each expansion, in coordinates about their own centres."""

    cells: Cells
    constants: Tensor  # (B K, 1)
    expansions: tuple[Expansion, ...]

    def values(self, x: Tensor) -> Tensor:
        """(B, q, d) to (B, q)."""
        return in_chunks(self._values, x, self.cells.spreads.numel(), _LEAST_QUERIES)

    def gradients(self, x: Tensor) -> Tensor:
        """(B, q, d) to (B, q, d)."""
        return in_chunks(self._gradients, x, self.cells.spreads.numel(), _LEAST_QUERIES)

    def _values(self, x: Tensor) -> Tensor:
        windows, total = self.cells.windows(x), torch.zeros_like(x[..., 0])
        for part, numbers, rows in self._needed(windows):
            amounts = part._amounts(part.cells.offsets(x[:, rows]))
            total[:, rows] += (amounts * windows[:, rows[:, None], numbers]).sum(-1)
        return total

    def _gradients(self, x: Tensor) -> Tensor:
        windows, total = self.cells.windows(x), torch.zeros_like(x)
        amounts = torch.zeros_like(windows)
        for part, numbers, rows in self._needed(windows):
            offsets, shares = part.cells.offsets(x[:, rows]), windows[:, rows[:, None], numbers]
            amounts[:, rows[:, None], numbers] = part._amounts(offsets)
            for expansion in part.expansions:
                own = expansion.gradients(offsets).unflatten(0, (len(x), -1))
                total[:, rows] += (own * shares.mT[..., None]).sum(1)
        return total + self.cells.window_gradient(x, amounts)

    def _amounts(self, offsets: Tensor) -> Tensor:
        """Each patch's own prediction, (B, q, K)."""
        total = self.constants
        for expansion in self.expansions:
            total = total + expansion.values(offsets)
        return total.unflatten(0, self.cells.spreads.shape).mT

    def _needed(self, windows: Tensor) -> Iterator[tuple[Patchwork, Tensor, Tensor]]:
        """Groups of patches, their numbers, and the queries that touch them."""
        (B, q, K), cells = windows.shape, self.cells
        touched = (
            torch.ones(q, K, device=windows.device)
            if is_transformed(windows)
            else windows.detach().sum(0)
        )
        trials = torch.arange(B, device=windows.device)[:, None] * K
        size = max(1, chunk_size(windows, q * self.expansions[0].cost // K))
        for numbers in touched.sum(0).nonzero()[:, 0].split(size) if q else ():
            chosen = itemgetter((trials + numbers).flatten())
            own = Cells(cells.centres[:, numbers], cells.spreads[:, numbers], cells.metric)
            expansions = tuple(map_tensors(one, chosen) for one in self.expansions)
            rows = touched[:, numbers].sum(1).nonzero()[:, 0]
            yield Patchwork(own, chosen(self.constants), expansions), numbers, rows
