"""All that `gk.fit` chooses, for each trial."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ...data.observations import Observations
from ...data.runs import Runs
from ...data.warping import Warp
from ...kernels.profiles import Profile
from ...kernels.trends import Trend
from ...solvers.process import Process
from ..discrepancy import Discrepancy
from ..fit import Fit
from ..objective import Family
from ..parameters import Parameters
from .axes import principal_axes, rotated


@dataclass(frozen=True)
class Design:
    levels: Tensor  # (B,) of the trend
    rotates: Tensor  # (B,)
    matern: Tensor  # (B,)
    warp: Tensor  # (B, 3)
    learned: Tensor  # (B, 3)
    parameters: Parameters
    loss: Tensor  # (B,), comparable between designs with the same trend and warp
    discrepancy: Discrepancy

    @staticmethod
    def carried_over(fit: Fit, plain: Observations) -> Design:
        """A fit's choices, in the units of data that has grown since."""
        assert fit.scaling.warp is not None
        warp = Warp(fit.scaling.warp).carried_over(plain.targets[:, 0]).parameters
        loss, rotates = torch.zeros_like(fit.calibration), fit.scaling.rotates
        return Design(
            fit.levels,
            rotates,
            fit.matern,
            warp,
            fit.learned,
            fit.parameters,
            loss,
            fit.discrepancy,
        )

    def applied(self, fit: Fit, plain: Observations, runs: Runs) -> Fit:
        """`fit` with these choices, which were made on the `plain` observations of `runs`."""
        scaling = replace(fit.scaling.remeasured(runs), warp=self.warp)
        if scaling.rotation is not None:
            axes = torch.ones_like(scaling.width[:, 0]).diag_embed()
            if self.rotates.any():
                axes = principal_axes(self.transform(plain), self.rotates)
            scaling = replace(scaling, rotation=axes.contiguous())
        fit = replace(fit, scaling=scaling, levels=self.levels, matern=self.matern)
        return replace(
            fit, learned=self.learned, parameters=self.parameters, discrepancy=self.discrepancy
        )

    def family(self, mixing: Tensor | None = None) -> Family:
        return Family(
            mixing,
            Profile.of(self.matern),
            Trend.at(self.levels),
            self.learned,
            self.discrepancy.terms(),
        )

    def process(self) -> Process:
        return self.family().process(self.parameters)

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
