"""Whether another reading of the gradients is worth its time. Its score then decides."""

from ....solvers.dense import DenseSolver
from ....solvers.process import ON_SLOPES
from ....state.fit import Fit
from ....state.state import State
from ... import LEAST_RUNS
from ...diagnosis.skill import has_runs_to_judge, is_unresolved
from ...diagnosis.trust import LEAST_TRUST, gradient_trust
from ...likelihood.blocks import ONE_BLOCK_ROWS
from ..transforms.transform import input_floors
from ..validation import Validated, witness

_EXACT = 1e-7  # a held-out error that only right gradients allow
_SOUND_ERROR = 1e-3  # held-out; wrong gradients leave more, or else show as noise
_CLEAR_WORTH = 4.0  # trusted gradients that cut their own model's squared error by this are kept


def may_be_wrong(model: Validated) -> bool:
    """Among many runs a wrong derivative shows as noise; among few it may pass for roughness."""
    state, fit = model.state, model.state.fit
    if not _may_be_bettered(model):
        return False
    return state.size.rows <= ONE_BLOCK_ROWS or bool(fit.learned.any()) or _were_changed(fit)


def are_doubted(model: Validated, seed: int) -> bool:
    """So much that the values might do better alone."""
    state, fit = model.state, model.state.fit
    if not _may_be_bettered(model) or is_unresolved(state, model.residuals):
        return False
    if _may_hide_a_power_law(state):
        return True
    are_suspect = _seem_noisy(fit) or _were_changed(fit) or _may_pass_for_roughness(model)
    return are_suspect and not _clearly_help(model, seed)


def _may_be_bettered(model: Validated) -> bool:
    state = model.state
    if state.size.n < LEAST_RUNS or not state.observations.sites.mask()[:, 1:].any():
        return False
    return bool(model.held_out.mean_square > _EXACT**2)


def _seem_noisy(fit: Fit) -> bool:
    return bool(fit.learned[0, ON_SLOPES])


def _were_changed(fit: Fit) -> bool:
    return bool(fit.discrepancy.variance > 0 or (fit.input_transform.gains != 1).any())


def _may_pass_for_roughness(model: Validated) -> bool:
    """Wrong gradients can look like a rough function, but few values would win by overfitting."""
    is_rough = model.residuals.mean_square > _SOUND_ERROR**2
    return bool(is_rough) and has_runs_to_judge(model.state)


def _may_hide_a_power_law(state: State) -> bool:
    """Noise on the gradients can hide one that the values show."""
    most_may_bend = 2 * int(input_floors(state.runs).count_nonzero()) > state.size.d
    return _seem_noisy(state.fit) and most_may_bend and has_runs_to_judge(state)


def _clearly_help(model: Validated, seed: int) -> bool:
    """Against the same process without them, which takes no search."""
    state, fit = model.state, model.state.fit
    unaided = DenseSolver.solve(state.observations.values(), fit.process())
    without = state.residuals(*unaided.held_out()).mean_square
    if without <= _CLEAR_WORTH * model.residuals.mean_square:
        return False
    are_all_met = not _seem_noisy(fit) and not fit.discrepancy.variance > 0
    return are_all_met or bool(gradient_trust(witness(state, seed)) > LEAST_TRUST)
