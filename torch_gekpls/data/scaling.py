"""The change of units between the user's data and the unit box with standardised values."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from ..support.tensors import EPS, known_mean, plain_tensors
from .runs import Runs
from .warping import Warp

# A constant input has no range, so it is given one that makes its slope minor beside the others.
_CONSTANT_INPUT_SLOPE = 1e-2
_ROUND_OFF_IN_AN_AXIS = 1e-15  # which an inverse may leave where an input has no part in it


@dataclass(frozen=True)
class Scaling:
    """Inputs go to `(x - centre) / width`, then through an optional rotation.

    Values go to `(y - shift) / spread`, then through an optional warp.
    """

    centre: Tensor  # (B, 1, d)
    width: Tensor  # (B, 1, d)
    shift: Tensor  # (B, 1)
    spread: Tensor  # (B, 1)
    rotation: Tensor | None = None  # (B, d, d); orthogonal, but for a shear by inputs with gaps
    warp: Any = None  # (B, 3), the parameters of a Warp

    @staticmethod
    def of(runs: Runs) -> Scaling:
        return Scaling(**_measure(runs))

    def remeasured(self, runs: Runs) -> Scaling:
        return replace(self, **_measure(runs))

    @property
    def rotates(self) -> Tensor:
        """(B,): whether its axes are other than the inputs' own."""
        if self.rotation is None:
            return torch.zeros_like(self.shift[:, 0], dtype=torch.bool)
        return (self.rotation != torch.ones_like(self.centre[:, 0]).diag_embed()).flatten(1).any(1)

    @cached_property
    def bends(self) -> bool:
        """Whether any trial's values are warped."""
        return self.warp is not None and bool(Warp(self.warp).bends.any())

    @cached_property
    @plain_tensors()
    def _curve(self) -> Warp:
        return Warp(self.warp).with_ends()

    @cached_property
    @plain_tensors()
    def _axes(self) -> Tensor:
        """The step in the scaled inputs along each new axis, as columns (B, d, d)."""
        assert self.rotation is not None
        axes = torch.linalg.inv_ex(self.rotation).inverse.mT
        return axes.masked_fill(axes.abs() < _ROUND_OFF_IN_AN_AXIS, 0.0)

    def inputs(self, X: Tensor) -> Tensor:
        scaled = (X - self.centre).div_(self.width)
        return scaled if self.rotation is None else scaled @ self.rotation

    def values(self, y: Tensor) -> Tensor:
        standard = (y - self.shift) / self.spread
        return standard if self.warp is None else Warp(self.warp).forward(standard)

    def value_variances(self, runs: Runs, noise: Tensor) -> Tensor:
        return noise * (self._warp_slope(runs.y) / self.spread).square()

    def gradients(self, runs: Runs) -> Tensor:
        assert runs.dy is not None
        scaled = runs.dy * self._gradient_unit(runs)
        if self.rotation is None:
            return scaled
        # An unknown derivative spoils only the directions that it enters.
        spoiled = scaled.isnan().to(scaled.dtype) @ self._axes.abs() > 0
        return (scaled.nan_to_num(0.0) @ self._axes).masked_fill(spoiled, torch.nan)

    def gradient_variances(self, runs: Runs, noise: Tensor) -> Tensor:
        scaled = noise * self._gradient_unit(runs).square()
        return scaled if self.rotation is None else scaled @ self._axes.square()

    def unwarp(self, values: Tensor) -> tuple[Tensor, Tensor]:
        """Standardised values (B, q), and their slope in the warped ones."""
        return self._curve.inverse(values) if self.bends else (values, torch.ones_like(values))

    def user_values(self, values: Tensor) -> Tensor:
        return torch.addcmul(
            self.shift, self.unwarp(values)[0] if self.bends else values, self.spread
        )

    def _warp_slope(self, y: Tensor) -> Tensor:
        if self.warp is None:
            return torch.ones_like(self.shift)
        return Warp(self.warp).slope((y - self.shift) / self.spread)

    def _gradient_unit(self, runs: Runs) -> Tensor:
        return self.slope_unit() * self._warp_slope(runs.y)[..., None]

    def user_gradients(self, slopes: Tensor) -> Tensor:
        if self.rotation is not None:
            slopes = slopes @ self.rotation.mT
        return slopes / self.slope_unit()

    def slope_unit(self) -> Tensor:
        """What a slope of one in the user's units becomes, (B, 1, d)."""
        return self.width / self.spread[..., None]


def _measure(runs: Runs) -> dict[str, Tensor]:
    box = runs.X if runs.bounds is None else runs.bounds
    lower, upper = box.amin(1, keepdim=True), box.amax(1, keepdim=True)
    centre, width = (lower + upper) / 2, upper - lower
    varies = width > 4 * EPS * centre.abs()
    shift = runs.y.nanmean(1, keepdim=True)
    spread = _root_mean_square(runs.y - shift)
    differs = spread > 4 * EPS * shift.abs()
    if not (varies.all() & differs.all()):
        fallback_width = torch.where(centre == 0, 1.0, centre.abs())
        fallback_spread = torch.where(shift == 0, 1.0, shift.abs())
        if runs.dy is not None:
            slope = _root_mean_square(runs.dy)
            change = (slope * width * varies).amax(-1, keepdim=True)
            matched = _CONSTANT_INPUT_SLOPE * change / slope
            fallback_width = torch.where((slope > 0) & (change > 0), matched, fallback_width)
            change = (slope * torch.where(varies, width, fallback_width)).amax(-1)
            fallback_spread = torch.where(change > 0, change, fallback_spread)
        width = torch.where(varies, width, fallback_width)
        spread = torch.where(differs, spread, fallback_spread)
    return {"centre": centre, "width": width, "shift": shift, "spread": spread}


def _root_mean_square(values: Tensor) -> Tensor:
    return known_mean(values.square(), 1).sqrt().unsqueeze(1)
