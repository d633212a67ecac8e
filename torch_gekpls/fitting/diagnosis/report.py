"""The last step: what a model tells of its own errors, and of the gradients."""

from dataclasses import replace

from torch import Tensor

from ...state.calibration import HeldOutResiduals, calibrated
from ...state.state import State
from .causes import trust_warning
from .skill import skill_warning
from .sparseness import typical_error
from .trust import gradient_trust


def reported(
    state: State,
    residuals: HeldOutResiduals,
    noise_share: Tensor | None = None,
    witness: State | None = None,
) -> State:
    """Ready to predict, with its calibration, its trust in the gradients, and its warnings.

    The gradients are judged by how the `witness` fits them, by default the state itself.
    """
    state = state.with_solver(state.solver).with_trend()  # which frees its folds
    witness = witness or state
    fit = calibrated(state.fit, residuals, state.observations.sites, noise_share)
    state = state.with_fit(replace(fit, trust=gradient_trust(witness)))
    warnings = {
        "gradients": trust_warning(witness, typical_error(state, residuals)),
        "collapse": skill_warning(state, residuals),
    }
    return replace(state, warnings=warnings, cache=replace(state.cache, held_out=residuals))
