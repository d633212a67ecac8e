"""Lets all the runs correct a warp that was chosen on a few blocks of them.

Blocks hold few of the extreme values, so they may favour too strong a warp, and may put its misfit
down to noise. The model then hardly uses the values (peak, d=16).
"""

from dataclasses import replace

import torch

from ...data.warping import Warp
from ...solvers.process import ON_VALUES
from ...state.fit import Fit
from ...state.state import State
from ...support.tensors import known_mean
from ..likelihood.blocks import Blocks
from .blank import free_spec
from .validation import Validated, held_out_count, is_better, validated

# A real noise leaves held-out errors as large as itself. Chance never makes them a third of it.
_REFUTING_RATIO = 3.0
# Shares of the warp's bend. Near its pole a twentieth matters, and the last is all but straight.
_SHARES = (0.95, 0.88, 0.8, 0.7, 0.55)
_LEAST_RUNS = 150  # twice what the blocks hold in many inputs; fewer show no more extremes
_SHARE_WITHOUT_NOISE = 0.8  # for one try; the error changes little from 0.7 to 0.85


def eased(model: Validated, seed: int) -> Validated:
    """With no false noise, and with the warp that predicts best."""
    if _has_refuted_noise(model) and not _blocks_hold_most_runs(model.state, seed):
        model = _without_noise(model, seed)

    state = model.state
    may_ease = state.size.n >= _LEAST_RUNS and state.fit.scaling.bends
    # With a factor, other targets cost next to nothing; by iteration, as much as the first.
    is_quick = may_ease and not state.backend.iterates(state.summary)
    return _with_best_warp(model, seed) if is_quick else model


def _has_refuted_noise(model: Validated) -> bool:
    is_optional = ~free_spec(model.state).required[:, ON_VALUES]
    is_learned = model.state.fit.learned[:, ON_VALUES] & is_optional
    squared_error = known_mean(model.residuals.errors.square(), 1)
    noise = known_mean(model.residuals.noise, 1)
    return bool(is_learned and noise > _REFUTING_RATIO**2 * squared_error)


def _blocks_hold_most_runs(state: State, seed: int) -> bool:
    """They have then seen the extremes, and any noise makes up for the kernel (peak, d=100)."""
    return 2 * Blocks.of(state.observations, seed).runs[0].numel() > state.size.n


def _without_noise(model: Validated, seed: int) -> Validated:
    """And with a milder warp, unless that clearly predicts worse."""
    state = model.state
    learned = state.fit.learned.clone()
    learned[:, ON_VALUES] = False
    fit = _milder(replace(state.fit, learned=learned), _SHARE_WITHOUT_NOISE)
    rival = validated(state.with_fit(fit), model.optimism, seed)
    return model if is_better(model.residuals, rival.residuals) else rival


def _with_best_warp(model: Validated, seed: int) -> Validated:
    """The one with the least held-out error, of those that are clearly better than its own."""
    state = model.state
    rivals = [state.with_fit(_milder(state.fit, share)) for share in _SHARES]
    errors, variance = state.held_out_with(rivals, seed, held_out_count(state))
    fit, best = state.fit, model.residuals
    least = torch.full_like(model.optimism, torch.inf)
    for rival, own_errors in zip(rivals, errors[1:], strict=True):
        residuals = rival.residuals(own_errors, variance).inflated(model.optimism)
        squared_error = known_mean(residuals.errors.square(), 1)
        if is_better(residuals, model.residuals) and squared_error < least:
            fit, best, least = rival.fit, residuals, squared_error
    return Validated(state.retargeted(fit), best, model.optimism)


def _milder(fit: Fit, share: float) -> Fit:
    warp = Warp(fit.scaling.warp).milder(share)
    return replace(fit, scaling=replace(fit.scaling, warp=warp.parameters))
