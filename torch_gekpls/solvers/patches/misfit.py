"""The variance of what a sweep moves the mean by at the runs that the exact model met."""

from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from ...data.neighbours import half_squared_distances
from ...kernels.patchwork import Cells
from ...kernels.profiles import GAUSSIAN

# It is unrelated from run to run. At this precision over the runs' spread, two
# runs are correlated by 1e-7, and a nearest neighbour in ten inputs by 0.15.
_SHARPNESS = 8.0  # saved files depend on this


@dataclass(frozen=True)
class Misfit:
    """An independent Gaussian process that vanishes at the `met` points, which added runs are."""

    size: Tensor  # (B, 1), over the process variance
    precision: Tensor  # (B, d)
    met: Tensor  # (B, a, d)

    @classmethod
    def of(cls, size: Tensor, cells: Cells) -> Self:
        return cls(size, _SHARPNESS * cells.metric / cells.spreads[:, :1], cells.centres[:, :0])

    def meeting(self, points: Tensor) -> Self:
        return replace(self, met=torch.cat([self.met, points], 1))

    def variance(self, x: Tensor) -> Tensor:
        return self.size * self._left(x).square()

    def covariance(self, x: Tensor) -> Tensor:
        """(B, G, q, d) to (B, G, q, q)."""
        left, sets = self._left(x.flatten(1, 2)).view(x.shape[:-1]), x.flatten(0, 1)
        correlation = _correlation(sets, sets, self.precision.repeat_interleave(x.shape[1], 0))
        scale = self.size[..., None, None] * left[..., None] * left[..., None, :]
        return scale * correlation.view(scale.shape)

    def _left(self, x: Tensor) -> Tensor:
        return (1 - _correlation(x, self.met, self.precision)).prod(-1)


def _correlation(left: Tensor, right: Tensor, precision: Tensor) -> Tensor:
    return GAUSSIAN.terms(half_squared_distances(left, right, precision), 1)[0]
