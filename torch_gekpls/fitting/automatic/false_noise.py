"""Drops a noise on the values that the held-out runs refute.

Blocks hold few of the extreme values, so they may favour too strong a warp, and put its misfit
down to noise. The model then hardly uses the values (peak, d=16, n=1,000).
"""

from dataclasses import replace

from torch import Tensor

from ...data.warping import Warp
from ...solvers.process import ON_VALUES
from ...state.fit import Fit
from ...state.state import State
from ...support.tensors import known_mean
from ...support.trials import Trials
from ..likelihood.blocks import Blocks
from .blank import free_spec
from .validation import Validated, is_better, validated

# A real noise leaves held-out errors as large as itself. Chance never makes them a third of it.
_REFUTING_RATIO = 3.0
_MILDER = 0.8  # of the warp's bend; the error changes little from 0.7 to 0.85


def without_false_noise(model: Validated, seed: int) -> Validated:
    """With no such noise and a milder warp, unless that clearly predicts worse."""
    refuted = _has_refuted_noise(model)
    if not refuted.any() or _blocks_hold_most_runs(model.state, seed):
        return model
    trials = Trials.where(refuted)
    state = model.state.of_trials(trials)
    relaxed = validated(state.with_fit(_relaxed(state.fit)), trials.of(model.optimism), seed)
    rival = model.with_trials(trials, relaxed)
    return model.preferring(rival, refuted & ~is_better(model.residuals, rival.residuals))


def _has_refuted_noise(model: Validated) -> Tensor:
    is_optional = ~free_spec(model.state).required[:, ON_VALUES]
    is_learned = model.state.fit.learned[:, ON_VALUES] & is_optional
    squared_error = known_mean(model.residuals.errors.square(), 1)
    noise = known_mean(model.residuals.noise, 1)
    return is_learned & (noise > _REFUTING_RATIO**2 * squared_error)


def _blocks_hold_most_runs(state: State, seed: int) -> bool:
    """They have then seen the extremes, and the noise makes up for the kernel (peak, d=100)."""
    return 2 * Blocks.of(state.observations, seed).runs[0].numel() > state.size.n


def _relaxed(fit: Fit) -> Fit:
    learned = fit.learned.clone()
    learned[:, ON_VALUES] = False
    scaling = replace(fit.scaling, warp=Warp(fit.scaling.warp).milder(_MILDER).parameters)
    return replace(fit, learned=learned, scaling=scaling)
