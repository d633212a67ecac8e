"""A shifted logarithm of standardised values, for outputs with a long tail."""

from __future__ import annotations

import torch
from torch import Tensor

# So small that the warp is the identity to round-off, without a division by zero.
_STRAIGHT = 1e-30  # saved files depend on this
_FAR = 1e10
# The curve is followed at least this many times nearer to the pole than the data, where it
# flattens and can do no harm.
_LEAST_NEAR_REACH = 4.0


class Warp:
    """`w = log(1 + κ v) / κ` between two limits, and its tangent beyond them.

    So any value can be warped, and no prediction grows exponentially. `parameters` (B, 3) are κ
    and the two limits of v. All methods take and return (B, n).
    """

    def __init__(self, parameters: Tensor) -> None:
        self.parameters = parameters
        self._bend, self._low, self._high = parameters[..., None].unbind(1)
        self._ends: tuple[Tensor, ...] = ()

    @staticmethod
    def identity(like: Tensor) -> Warp:
        return Warp(like.new_tensor([_STRAIGHT, -_FAR, _FAR]).repeat(len(like), 1))

    @staticmethod
    def tilted(values: Tensor, tilt: Tensor, reach: Tensor) -> Warp:
        """The warp whose slope falls by `exp(tilt)` from the least value to the greatest.

        It turns straight at `reach` times their greatest distance from its pole. Both are (B,).
        """
        low, high = values.amin(1), values.amax(1)
        bend = tilt.expm1() / (high - tilt.exp() * low)
        return Warp._limited(bend, values, reach, straight=(tilt == 0) | (low == high))

    def reaching(self, values: Tensor, reach: Tensor) -> Warp:
        """The same curve, with the limits that `tilted` would give it."""
        return Warp._limited(self.bend, values, reach, straight=~self.bends)

    @staticmethod
    def _limited(bend: Tensor, values: Tensor, reach: Tensor, straight: Tensor) -> Warp:
        ends = (1 + bend[:, None] * torch.stack([values.amin(1), values.amax(1)], 1)).sort().values
        ends = ends * torch.stack([1 / reach.clamp_min(_LEAST_NEAR_REACH), reach], 1)
        curved = torch.cat([bend[:, None], ((ends - 1) / bend[:, None]).sort().values], 1)
        return Warp(torch.where(straight[:, None], Warp.identity(values).parameters, curved))

    def milder(self, share: float) -> Warp:
        """With that share of its bend, and the same limits."""
        bend = torch.where(self.bends[:, None], self._bend * share, self._bend)
        return Warp(torch.cat([bend, self._low, self._high], 1))

    def with_ends(self) -> Warp:
        """With its limits warped beforehand, for many calls of `inverse`."""
        self._ends = self.forward(self._low), self.forward(self._high)
        return self

    @property
    def bend(self) -> Tensor:
        """κ, (B,)."""
        return self._bend[:, 0]

    @property
    def bends(self) -> Tensor:
        return self.bend.abs() > _STRAIGHT

    def forward(self, values: Tensor) -> Tensor:
        inside = values.clamp(self._low, self._high)
        return (self._bend * inside).log1p() / self._bend + (values - inside) * self.slope(inside)

    def slope(self, values: Tensor) -> Tensor:
        """`dw/dv`."""
        return 1 / (1 + self._bend * values.nan_to_num(0.0).clamp(self._low, self._high))

    def inverse(self, warped: Tensor) -> tuple[Tensor, Tensor]:
        """The values, and `dv/dw`."""
        inside = warped.clamp(*(self._ends or self.with_ends()._ends))
        slope = (self._bend * inside).exp()
        return (self._bend * inside).expm1() / self._bend + (warped - inside) * slope, slope
