"""All that `gk.fit` chooses, for each trial."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, fields, replace

import torch
from torch import Tensor

from ...data.observations import Observations
from ...data.warping import Warp
from ...kernels.profiles import Profile
from ...kernels.trends import Trend
from ...solvers.process import Process
from ..objective import Family
from .axes import principal_axes, rotated


@dataclass(frozen=True)
class Design:
    levels: Tensor  # (B,) of the trend
    rotates: Tensor  # (B,)
    matern: Tensor  # (B,)
    warp: Tensor  # (B, 3)
    learned: Tensor  # (B, 3)
    vector: Tensor  # (B, d + 4)
    loss: Tensor  # (B,), comparable between designs with the same trend and warp

    def where(self, better: Tensor, other: Design) -> Design:
        """`other` in the trials where `better` holds, and this design elsewhere."""
        pairs = [(getattr(other, field.name), getattr(self, field.name)) for field in fields(self)]
        return Design(
            *(torch.where(better.view(-1, *[1] * (new.ndim - 1)), new, old) for new, old in pairs)
        )

    def family(self, mixing: Tensor | None = None) -> Family:
        return Family(mixing, Profile.of(self.matern), Trend.at(self.levels), self.learned)

    def process(self) -> Process:
        return self.family().process(self.vector)

    def transform(self, plain: Observations) -> Observations:
        """The observations after the warp."""
        warp, values = Warp(self.warp), plain.targets[:, 0]
        slopes = plain.targets[:, 1:] * warp.slope(values)[:, None]
        return replace(plain, targets=torch.cat([warp.forward(values)[:, None], slopes], 1))

    def rotation(
        self, transformed: Observations, left_out: Tensor | None = None
    ) -> Callable[[Observations], Observations]:
        """What rotates the observations, or sets of them by axes that have not seen `left_out`."""
        if not self.rotates.any():
            return lambda observations: observations
        axes = principal_axes(transformed, self.rotates, left_out)
        return lambda observations: rotated(observations, axes)
