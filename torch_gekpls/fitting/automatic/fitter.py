"""The fitter of `gk.fit` on data small enough for an exact solver."""

from dataclasses import replace

import torch

from ...data.duplicates import required_noise
from ...data.observations import Observations, observe
from ...data.outliers import without_wild_gradients
from ...data.runs import Runs
from ...data.scaling import Scaling
from ...data.warping import Warp
from ...kernels.trends import highest_level, term_count
from ..calibration import calibrated, unwarped
from ..fit import Fit
from ..likelihood import ExactOrBlocks
from ..recipe import Effort
from ..state import State
from .axes import can_rotate
from .design import Design
from .tuner import Tuner

# A refit chooses everything anew once the data has grown by this factor.
_GROWTH_BEFORE_CHOOSING = 1.25
_CALIBRATION_RUNS = 100


class Automatic(ExactOrBlocks):
    """Chooses the kernel, trend, axes, warp and noises, and calibrates the variance."""

    def prepare(self, runs: Runs, fit: Fit) -> Fit:
        B, _, d = runs.X.shape
        identity = torch.eye(d, dtype=runs.X.dtype, device=runs.X.device)
        rotation = None if runs.dy is None else identity.repeat(B, 1, 1)
        scaling = replace(fit.scaling, warp=Warp.identity(runs.y).parameters, rotation=rotation)
        coefficients = runs.X.new_zeros(B, term_count(highest_level(d), d))
        return replace(fit, scaling=scaling, coefficients=coefficients).choosing(
            wild_gradients=torch.zeros_like(fit.levels), runs_at_choice=fit.levels.new_zeros(())
        )

    def fit(self, state: State, effort: Effort) -> State:
        runs, wild = without_wild_gradients(state.runs, state.runs)
        plain, n = plain_observations(runs), runs.X.shape[1]
        design, validation = tuner(state, plain, effort.seed).choose()
        fit, wild = design.applied(state.fit, plain, runs), wild + state.fit.choices.wild_gradients
        fit = fit.choosing(wild_gradients=wild, runs_at_choice=wild.new_tensor(n))
        state = state.with_runs(runs).with_fit(fit).with_trend()
        if validation is not None:
            return calibrated(state, validation.errors, validation.variances)
        if n <= _CALIBRATION_RUNS:
            return state
        held_out = state.solver.held_out(effort.seed, _CALIBRATION_RUNS)
        return calibrated(state, *unwarped(state, *held_out))

    def refit(self, state: State, effort: Effort) -> State:
        fit, plain = state.fit, plain_observations(state.runs)
        design = Design.carried_over(fit, plain)
        enough = _GROWTH_BEFORE_CHOOSING * fit.choices.runs_at_choice
        if state.runs.X.shape[1] >= enough or (design.rotates & ~can_rotate(plain)).any():
            return self.fit(state.changed(calibration=torch.ones_like(fit.calibration)), effort)
        design = tuner(state, plain, effort.seed).resume(design)
        return state.with_fit(design.applied(fit, plain, state.runs)).with_trend()


def plain_observations(runs: Runs) -> Observations:
    """The runs in scaled units, before any of the choices."""
    return observe(runs, Scaling.of(runs))


def tuner(state: State, plain: Observations, seed: int) -> Tuner:
    return Tuner(plain, required_noise(state.conflicts), seed, state.backend.most_variance)
