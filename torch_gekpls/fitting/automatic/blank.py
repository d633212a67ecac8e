"""A fit before anything is chosen, and what a search may choose for it."""

from dataclasses import replace

import torch
from torch import Tensor

from ...data.duplicates import required_noise
from ...data.input_transform import InputTransform
from ...data.runs import Runs
from ...data.warping import Warp
from ...kernels.network import Network
from ...kernels.trends import highest_level, term_count
from ...state.coupling import Coupling
from ...state.extrapolation import Extrapolation
from ...state.fit import Discrepancy, Fit
from ...state.state import State
from ..likelihood.search import ModelSpec


def with_parts_off(runs: Runs, fit: Fit) -> Fit:
    """With every part that `gk.fit` may choose, each set so that it has no effect."""
    B, _, d = runs.X.shape
    rotation = None if runs.dy is None else torch.ones_like(runs.X[:, 0]).diag_embed()
    return replace(
        fit,
        scaling=replace(fit.scaling, warp=Warp.identity(runs.y).parameters, rotation=rotation),
        coefficients=runs.X.new_zeros(B, term_count(highest_level(d), d)),
        gaussian_rate=torch.ones_like(fit.calibration),
        slope_nugget=torch.zeros_like(fit.calibration),
        resolution=torch.zeros_like(fit.calibration),
        input_transform=InputTransform.identity(runs.X),
        discrepancy=Discrepancy.zero(runs.X),
        network=Network.unused(runs.X),
        extrapolation=Extrapolation(*(torch.zeros_like(fit.calibration) for _ in range(2))),
    )


def blank_fit(state: State) -> Fit:
    """Without what an earlier fit chose to transform or add, but with its counts."""
    fit = with_parts_off(state.runs, state.fit)
    return fit if state.coarse is None else replace(fit, coupling=Coupling.unused(state.runs.y))


def with_gains(state: State, gains: Tensor | float) -> State:
    """Factors (B, 1, d) on the derivatives. Zero ignores one, while the runs keep it."""
    transform = state.fit.input_transform
    return state.changed(input_transform=replace(transform, gains=gains * transform.gains))


def free_spec(state: State) -> ModelSpec:
    """Any noise, any mix of the kernels, and any axes."""
    required = required_noise(state.conflicts) | state.recipe.settings.learned(state.runs.X.device)
    return ModelSpec(
        levels=state.fit.levels,
        noises=torch.ones_like(required),
        required=required,
        rotates=True,
        most_variance=state.backend.most_variance,
    )
