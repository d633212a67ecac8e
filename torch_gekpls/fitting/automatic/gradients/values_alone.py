"""The last resort for gradients that no gain or discrepancy explains: to leave them out."""

import torch
from torch import Tensor

from ....solvers.dense import DenseSolver
from ....solvers.process import ON_SLOPES, ON_VALUES
from ....state.calibration import HeldOutResiduals
from ....state.fit import Fit
from ....state.state import State
from ....support.tensors import known_mean, take_rows
from ... import LEAST_RUNS
from ...diagnosis.skill import has_runs_to_judge, is_unresolved
from ...diagnosis.trust import LEAST_TRUST, gradient_trust, is_off
from ..transforms.transform import input_floors
from ..validation import STANDARD_ERRORS, Validated, held_out_count, is_better

_SOUND_ERROR = 1e-3  # held-out; wrong gradients leave more, or else show as noise
_CLEAR_WORTH = 4.0  # trusted gradients that cut their own model's squared error by this are kept
_DOUBTFUL_WORTH = 1.5  # doubtful gradients must cut the squared error by this (columns rolled)


def are_doubted(model: Validated, seed: int) -> bool:
    """Whether a model of the values alone is worth its time."""
    state, fit = model.state, model.state.fit
    are_given = state.observations.sites.mask()[:, 1:].flatten(1).any(1)
    if not are_given.any() or state.size.n < LEAST_RUNS:
        return False

    seem_noisy = fit.learned[:, ON_SLOPES]
    were_changed = _were_reconciled(fit) | (fit.input_transform.gains != 1).any(-1)[:, 0]
    if not (seem_noisy or were_changed or _may_pass_for_roughness(model)):
        return False
    are_cleared = _clearly_help(model, seed) and not _may_hide_a_power_law(state)
    return not are_cleared and not is_unresolved(state, model.residuals)


def _were_reconciled(fit: Fit) -> Tensor:
    """Whether it took more than white noise or a mild gain to fit them to the values."""
    both_are_noisy = fit.learned[:, ON_SLOPES] & fit.learned[:, ON_VALUES]
    has_discrepancy = fit.discrepancy.variance > 0
    has_gross_gain = is_off(fit.input_transform.gains).any(-1)[:, 0]
    return both_are_noisy | has_discrepancy | has_gross_gain


def _may_pass_for_roughness(model: Validated) -> Tensor:
    """Wrong gradients can look like a rough function, but few values would win by overfitting."""
    is_rough = known_mean(model.residuals.errors.square(), 1) > _SOUND_ERROR**2
    return is_rough & has_runs_to_judge(model.state)


def _clearly_help(model: Validated, seed: int) -> Tensor:
    """Against the same process without them, which takes no search."""
    state, fit = model.state, model.state.fit
    unaided = DenseSolver.solve(state.observations.values(), fit.process())
    without = known_mean(state.residuals(*unaided.held_out()).errors.square(), 1)
    helps = without > _CLEAR_WORTH * known_mean(model.residuals.errors.square(), 1)
    are_all_met = ~(fit.learned[:, ON_SLOPES] | (fit.discrepancy.variance > 0)).any()
    return helps if are_all_met else helps & (_trust(state, seed) > LEAST_TRUST)


def _may_hide_a_power_law(state: State) -> Tensor:
    """Noise on the gradients can hide one that the values show (P6)."""
    most_may_bend = 2 * input_floors(state.runs).count_nonzero((1, 2)) > state.size.d
    return state.fit.learned[:, ON_SLOPES] & most_may_bend & has_runs_to_judge(state)


def on_same_runs(alone: Validated, model: Validated, seed: int) -> HeldOutResiduals:
    """The errors without gradients, from as few runs as the `model`'s own came from."""
    if not model.state.backend.iterates(model.state.summary):
        return alone.residuals
    observations, process = alone.state.observations, alone.state.fit.process()
    values = observations.values_or_nan()
    errors, variances = torch.full_like(values, torch.nan), torch.full_like(values, torch.nan)
    for fold in model.state.folds(seed).holding(held_out_count(model.state)):
        kept, held = fold.kept, fold.held
        solver = DenseSolver.solve(observations.take(kept[:, None]), process)
        points = take_rows(observations.sites.points, held)
        errors.scatter_(1, held, values.gather(1, held) - solver.mean.values(points))
        variances.scatter_(1, held, solver.variance(points))
    return alone.state.residuals(errors, variances).inflated(alone.optimism)


def are_useless(model: Validated, alone: Validated, seed: int) -> bool:
    """The less a model believes its gradients, the more they must show."""
    if is_better(alone.residuals, model.residuals) or _save_too_little(model, alone):
        return True
    are_proven = is_better(model.residuals, alone.residuals)
    return not are_proven and bool(_are_distrusted(model.state, seed))


def _are_distrusted(state: State, seed: int) -> Tensor:
    return _trust(state, seed) < LEAST_TRUST


def _trust(state: State, seed: int) -> Tensor:
    """A fold that is at hand tells it too, so that an iteration solves all the runs only once."""
    if not state.backend.iterates(state.summary):
        return gradient_trust(state)
    (fold,) = state.folds(seed).holding(1)
    return gradient_trust(state.with_runs(state.runs.take(fold.kept)).with_solver(fold.solver))


def _save_too_little(model: Validated, alone: Validated) -> Tensor:
    """Noisy gradients must save something, and doubtful ones a share of the squared error."""
    fit = model.state.fit
    squares = model.residuals.errors.square()
    savings = alone.residuals.errors.square() - squares  # (B, r)
    both = savings.isfinite()
    saved = known_mean(savings, 1)
    error = known_mean(squares.where(both, float("nan")), 1)
    noise = known_mean(model.residuals.noise.where(both, float("nan")), 1)

    are_doubtful = _were_reconciled(fit) | _did_hide_a_power_law(fit, alone.state.fit)
    needed = (_DOUBTFUL_WORTH - 1) * are_doubtful * (error - noise).clamp_min(0)
    falls_short = saved + _hidden_by_noise(savings, noise / error) <= needed
    return (fit.learned[:, ON_SLOPES] | are_doubtful) & falls_short


def _did_hide_a_power_law(fit: Fit, alone: Fit) -> Tensor:
    ours, theirs = (one.input_transform.floors.count_nonzero((1, 2)) for one in (fit, alone))
    return fit.learned[:, ON_SLOPES] & (theirs > ours)


def _hidden_by_noise(savings: Tensor, noise_share: Tensor) -> Tensor:
    """Noise on the values hides what sound gradients save, by up to its standard errors."""
    deviations = savings - known_mean(savings, 1)[:, None]
    standard_error = (known_mean(deviations.square(), 1) / savings.isfinite().sum(1)).sqrt()
    return STANDARD_ERRORS * standard_error * noise_share.clamp_max(1)
