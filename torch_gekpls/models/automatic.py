"""The model that `gk.fit` returns on data small enough for an exact solver."""

from __future__ import annotations

import torch
from torch import Tensor

from ..data.observations import Observations, observe
from ..data.outliers import without_wild_gradients
from ..data.runs import Runs
from ..data.scaling import Scaling
from ..data.warping import Warp
from ..fitting.automatic.axes import can_rotate, principal_axes
from ..fitting.automatic.design import Design
from ..fitting.automatic.tuner import Tuner
from ..kernels.trends import highest_level
from .direct import FullGradient
from .surrogate import summary

# A refit chooses everything anew once the data has grown by this factor.
_GROWTH_BEFORE_CHOOSING = 1.25
_CALIBRATION_RUNS = 100


class AutoGEK(FullGradient):
    """Direct GEK that chooses its own kernel, trend, axes, warp and noises, and calibrates
    itself.
    """

    wild_gradients: Tensor  # how many were set aside
    runs_at_choice: Tensor

    def _register_choices(self) -> None:
        super()._register_choices()
        B, _, d = self._runs.X.shape
        self.scaling.warp = Warp.identity(self._runs.y).parameters
        if self._runs.dy is not None:
            self.scaling.rotation = torch.eye(
                d, dtype=torch.float64, device=self._runs.X.device
            ).repeat(B, 1, 1)
        self.register_buffer("wild_gradients", torch.zeros_like(self.calibration, dtype=torch.long))
        self.register_buffer("runs_at_choice", torch.zeros_like(self.fitted, dtype=torch.long))

    def _most_trend_level(self) -> int:
        return highest_level(self._runs.X.shape[-1])

    def _plain(self, runs: Runs) -> Observations:
        """The runs in scaled units, before any of the choices."""
        return observe(runs, Scaling(runs))

    def _tuner(self, plain: Observations, seed: int) -> Tuner:
        return Tuner(plain, self._noise_from_duplicates(), seed, self._most_variance)

    def _noise_from_duplicates(self) -> Tensor:
        return self._conflicts.any(1)[:, [0, 1, 1]]

    def _fit(self, seed: int, restarts: int, steps: int) -> None:
        self._set_aside_wild_gradients()
        plain = self._plain(self._runs)
        design, validation = self._tuner(plain, seed).choose()
        self._apply_design(design, plain, self._runs)
        self.runs_at_choice.fill_(self._runs.X.shape[1])
        self._store_trend()
        if validation is not None:
            self._calibrate(validation.errors, validation.variances)
        elif self._runs.X.shape[1] > _CALIBRATION_RUNS:
            self._calibrate(*self._unwarped(*self._solver.held_out(seed, _CALIBRATION_RUNS)))

    def _refit(self, seed: int, steps: int) -> None:
        plain = self._plain(self._runs)
        grown = self._runs.X.shape[1] >= _GROWTH_BEFORE_CHOOSING * self.runs_at_choice
        if grown or (self._rotates() & ~can_rotate(plain)).any():
            self.calibration.fill_(1.0)
            self._fit(seed, 0, steps)
            return
        design = self._tuner(plain, seed).resume(self._present_design(plain))
        self._apply_design(design, plain, self._runs)
        self._store_trend()

    def _set_aside_wild_gradients(self) -> None:
        self._runs, count = without_wild_gradients(self._runs, self._runs)
        self.wild_gradients += count.view_as(self.wild_gradients)

    def _present_design(self, plain: Observations) -> Design:
        """The last choices, carried over to the units of the grown data."""
        scaling, vector = self.scaling, self._vector()
        assert scaling.warp is not None
        return Design(
            self.mean_module.levels.flatten(),
            self._rotates(),
            self.covar_module.base_kernel.matern.flatten(),
            Warp(scaling.warp).carried_over(plain.targets[:, 0]).parameters,
            self.likelihood.learned.view(-1, 3),
            vector,
            torch.zeros_like(vector[:, 0]),
        )

    def _rotates(self) -> Tensor:
        rotation = self.scaling.rotation
        if rotation is None:
            return torch.zeros_like(self._runs.y[:, 0], dtype=torch.bool)
        return (rotation.diagonal(0, 1, 2) != 1).any(-1)

    def _apply_design(self, design: Design, plain: Observations, runs: Runs) -> None:
        scaling, shape = self.scaling, self._runs.layout.batch_shape
        scaling.measure(runs)
        scaling.warp = design.warp.clone()
        if scaling.rotation is not None:
            scaling.rotation = principal_axes(design.transform(plain), design.rotates).contiguous()
        self.mean_module.levels = design.levels.view(shape).clone()
        self.covar_module.base_kernel.matern = design.matern.view(shape).clone()
        self.likelihood.learn(design.learned.view(*shape, 3).clone())
        self._set_vector(design.vector)
        self._derived = {}

    def _facts(self) -> dict[str, object]:
        facts, scaling = super()._facts(), self.scaling
        assert scaling.warp is not None
        facts.setdefault("noise_std", 0)
        facts["length_scales"] = (
            summary(self.length_scales.view_as(scaling.width) / scaling.width) + " of the ranges"
        )
        facts["warp"] = summary(Warp(scaling.warp).bends, ("none", "log"))
        if self._runs.dy is not None:
            facts.setdefault("relative_gradient_noise", 0)
            facts["axes"] = summary(self._rotates(), ("inputs", "rotated"))
        if self.wild_gradients.any():
            facts["wild_gradients"] = summary(self.wild_gradients)
        return facts
