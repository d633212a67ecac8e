"""Lets all the runs correct a warp that was chosen on a few blocks of them.

Blocks hold few of the extreme values, so they may favour too strong a warp, and may put its misfit
down to noise. The model then hardly uses the values.
"""

from dataclasses import replace

from ...data.warping import Warp
from ...solvers.process import ON_VALUES
from ...state.fit import Fit
from ...state.state import State
from ...support.tensors import known_mean
from ..likelihood.blocks import Blocks
from .blank import free_spec
from .charges import CHANGE
from .validation import Validated, best_of, held_out_count, validated

# A real noise leaves held-out errors as large as itself. Chance never makes them a third of it.
_REFUTING_RATIO = 3.0
# Shares of the warp's bend. Near its pole a twentieth matters, and the last is all but straight.
_SHARES = (0.95, 0.88, 0.8, 0.7, 0.55)
_LEAST_RUNS = 150  # twice what the blocks hold in many inputs; fewer show no more extremes
_SHARE_WITHOUT_NOISE = 0.8  # for one try; the error changes little from 0.7 to 0.85


def eased(model: Validated, seed: int) -> Validated:
    """With no false noise, and with the warp that predicts best."""
    if _has_refuted_noise(model) and not _blocks_hold_most_runs(model.state, seed):
        model = _or_without_noise(model, seed)

    state = model.state
    may_ease = state.size.n >= _LEAST_RUNS and state.fit.scaling.bends
    # With a factor, other targets cost next to nothing; by iteration, as much as the first.
    is_quick = may_ease and not state.backend.iterates(state.summary)
    return _or_milder(model, seed) if is_quick else model


def _has_refuted_noise(model: Validated) -> bool:
    is_optional = not free_spec(model.state).required[0, ON_VALUES]
    if not (is_optional and model.state.fit.learned[0, ON_VALUES]):
        return False
    squared_error = model.residuals.mean_square
    return bool(known_mean(model.residuals.noise, 1) > _REFUTING_RATIO**2 * squared_error)


def _blocks_hold_most_runs(state: State, seed: int) -> bool:
    """They have then seen the extremes, and any noise makes up for the kernel."""
    return 2 * Blocks.of(state.observations, seed).runs[0].numel() > state.size.n


def _or_without_noise(model: Validated, seed: int) -> Validated:
    state = model.state
    learned = state.fit.learned.clone()
    learned[:, ON_VALUES] = False
    fit = _milder(replace(state.fit, learned=learned), _SHARE_WITHOUT_NOISE)
    rival = replace(validated(state.with_fit(fit), model.tuned_share, seed), story=model.story)
    rivals = model.entered("noise on y"), rival.entered("no noise, and any warp milder")
    return best_of("Is the noise that the groups showed real?", rivals, seed)


def _or_milder(model: Validated, seed: int) -> Validated:
    state, rivals = model.state, [model.entered("the warp as it was found")]
    milder = [state.with_fit(_milder(state.fit, share)) for share in _SHARES]
    errors, variance = state.held_out_with(milder, seed, held_out_count(state))
    for share, own, own_errors in zip(_SHARES, milder, errors[1:], strict=True):
        rival = replace(model, state=own, held_out=own.residuals(own_errors, variance))
        rivals.append(rival.entered(f"{share:.0%} of its bend", CHANGE))
    winner = best_of("How strong a warp do all the runs want?", rivals, seed, probing=False)
    return replace(winner, state=state.retargeted(winner.state.fit))


def _milder(fit: Fit, share: float) -> Fit:
    warp = Warp(fit.scaling.warp).milder(share)
    return replace(fit, scaling=replace(fit.scaling, warp=warp.parameters))
