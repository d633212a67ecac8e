"""A shifted logarithm of standardised values, for outputs with a long tail."""

from __future__ import annotations

import torch
from torch import Tensor

# So small that the warp is the identity to round-off, without a division by zero.
_STRAIGHT = 1e-30
_FAR = 1e10
# Where the curve turns straight, as multiples of the data's least and greatest distance to the
# pole.
_NEAR_REACH, _FAR_REACH = 0.25, 3.0


class Warp:
    """`w = log(1 + κ v) / κ` between two limits, and its tangent beyond them.

    So any value can be warped, and no prediction grows exponentially. `parameters` (B, 3) are κ
    and the two limits of v. All methods take and return (B, n).
    """

    def __init__(self, parameters: Tensor) -> None:
        self.parameters = parameters
        self._bend, self._low, self._high = parameters[..., None].unbind(1)

    @staticmethod
    def identity(like: Tensor) -> Warp:
        return Warp(like.new_tensor([_STRAIGHT, -_FAR, _FAR]).repeat(len(like), 1))

    @staticmethod
    def with_pole(values: Tensor, gap: Tensor | float) -> Warp:
        """The logarithm whose pole is `gap` below the values, or above them if negative."""
        low, high = values.amin(1), values.amax(1)
        gap = torch.zeros_like(low) + gap
        pole = torch.where(gap > 0, low, high) - gap
        ends = torch.stack([low, high], 1) - pole[:, None]
        nearer = ends.abs() <= ends.abs().amin(1, keepdim=True)
        limits = pole[:, None] + ends * torch.where(nearer, _NEAR_REACH, _FAR_REACH).to(ends.dtype)
        return Warp(torch.cat([-1 / pole[:, None], limits.sort().values], 1))

    def within(self, values: Tensor) -> Warp:
        """The same on these values, and straight right beyond the far end of them."""
        low, high = values.amin(1, keepdim=True), values.amax(1, keepdim=True)
        low = torch.where(self._bend < -_STRAIGHT, low, self._low)
        high = torch.where(self._bend > _STRAIGHT, high, self._high)
        return Warp(torch.cat([self._bend, low, high], 1))

    def carried_over(self, values: Tensor) -> Warp:
        """The warp that keeps the same gap to other values."""
        pole = -1 / self._bend[:, 0]
        gap = (torch.where(pole < 0, self._low[:, 0], self._high[:, 0]) - pole) / _NEAR_REACH
        moved = Warp.with_pole(values, gap).parameters
        return Warp(torch.where(self.bends[:, None], moved, self.parameters))

    @property
    def bends(self) -> Tensor:
        return self._bend[:, 0].abs() > _STRAIGHT

    def forward(self, values: Tensor) -> Tensor:
        inside = values.clamp(self._low, self._high)
        return (self._bend * inside).log1p() / self._bend + (values - inside) * self.slope(inside)

    def slope(self, values: Tensor) -> Tensor:
        """`dw/dv`."""
        return 1 / (1 + self._bend * values.nan_to_num(0.0).clamp(self._low, self._high))

    def inverse(self, warped: Tensor) -> tuple[Tensor, Tensor]:
        """The values, and `dv/dw`."""
        inside = warped.clamp(self.forward(self._low), self.forward(self._high))
        slope = (self._bend * inside).exp()
        return (self._bend * inside).expm1() / self._bend + (warped - inside) * slope, slope
