"""The last resort for gradients that no gain or discrepancy explains: to leave them out."""

import torch
from torch import Tensor

from ...solvers.dense import DenseSolver
from ...solvers.process import ON_SLOPES, ON_VALUES
from ...state.calibration import HeldOutResiduals
from ...state.fit import Fit
from ...state.state import State
from ...support.tensors import known_mean
from ..constants import CLEAR_WORTH, GRADIENTS_WORTH, LEAST_TRUST, SOUND_ERROR, STANDARD_ERRORS
from .candidates import is_better
from .report import gradient_trust, is_judged, is_off, is_unresolved
from .transforms import Transform


def is_doubted(state: State, residuals: HeldOutResiduals) -> Tensor:
    """(B,): whether a model of the values alone is worth its time."""
    fit, values = state.fit, state.observations.values()
    unaided = state.residuals(*DenseSolver.solve(values, fit.process()).held_out()).errors
    ours, without = (known_mean(part.square(), 1) for part in (residuals.errors, unaided))
    helpful = without > CLEAR_WORTH * ours
    if (fit.learned[:, ON_SLOPES] | (fit.discrepancy.variance > 0)).any():  # or else they are met
        helpful &= gradient_trust(state) > LEAST_TRUST
    # Noise on the gradients can hide a power law that the values show (P6).
    floors = Transform.identity(state.runs, fit.input_transform.gains).floors
    may_bend = 2 * floors.count_nonzero((1, 2)) > state.size.d
    helpful &= ~(fit.learned[:, ON_SLOPES] & may_bend & is_judged(state))
    # Wrong gradients can also pass for roughness, but few values would win by overfitting.
    judged = (ours > SOUND_ERROR**2) & is_judged(state)
    given = state.observations.sites.mask()[:, 1:].flatten(1).any(1)
    given &= ~is_unresolved(state, residuals)
    changed = _is_reconciled(fit) | (fit.input_transform.gains != 1).any(-1)[:, 0]
    return given & ~helpful & (fit.learned[:, ON_SLOPES] | changed | judged)


def are_useless(
    state: State, ours: HeldOutResiduals, rival: Fit, alone: HeldOutResiduals
) -> Tensor:
    """(B,). The less a model believes its gradients, the more they must show."""
    squares = [part.errors[:, None].square() for part in (ours, alone)]
    saved = (squares[1] - squares[0])[:, 0]
    mean, error, noise = (
        known_mean(part.where(saved.isfinite(), torch.nan), 1)
        for part in (saved, squares[0][:, 0], ours.noise)
    )
    # Noise on the values hides what sound gradients save.
    scatter = (known_mean((saved - mean[:, None]).square(), 1) / saved.isfinite().sum(1)).sqrt()
    hidden = STANDARD_ERRORS * scatter * (noise / error).clamp_max(1)
    reconciled, distrusted = _is_reconciled(state.fit), gradient_trust(state) < LEAST_TRUST
    bent = [fit.input_transform.floors.count_nonzero((1, 2)) for fit in (state.fit, rival)]
    reconciled |= state.fit.learned[:, ON_SLOPES] & (bent[1] > bent[0])
    needed = (GRADIENTS_WORTH - 1) * reconciled * (error - noise).clamp_min(0)
    useless = (state.fit.learned[:, ON_SLOPES] | reconciled) & (mean + hidden <= needed)
    return (
        useless
        | is_better(squares[1], squares[0])
        | (distrusted & ~is_better(squares[0], squares[1]))
    )


def _is_reconciled(fit: Fit) -> Tensor:
    """Whether it took more than white noise or a mild gain to fit them to the values."""
    noisy = fit.learned[:, ON_SLOPES] & fit.learned[:, ON_VALUES]
    return noisy | (fit.discrepancy.variance > 0) | is_off(fit.input_transform.gains).any(-1)[:, 0]
