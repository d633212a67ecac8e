"""Tells a finished model how to go on beyond its runs, as `state/extrapolation.py` describes."""

from torch import Tensor

from ...state.calibration import HeldOutResiduals
from ...state.extrapolation import Extrapolation, is_true_logarithm, knee_at, levelled, sign_margin
from ...state.state import State
from .region import probes

_PROBED_RUNS = 2000  # enough to show the design region
# A model whose held-out error is less has found the true curve, which may well go through zero.
_ACCURATE = 0.01
# Times the held-out error. A model errs by about this much more at the edge of the design region.
_EDGE_ERROR = 3.0


def with_limits(state: State, residuals: HeldOutResiduals, seed: int) -> State:
    """A warped output keeps its sign, unless the model knows better."""
    scaling, y = state.fit.scaling, state.runs.y
    error = residuals.mean_square.sqrt()
    may_cross = (error < _ACCURATE) & ~is_true_logarithm(scaling, y)
    margin = sign_margin(scaling, y).masked_fill(may_cross, 0.0)
    if margin.any():
        margin = margin * (_held_back(state, margin, seed) <= _EDGE_ERROR * error)
    return state.changed(extrapolation=Extrapolation.on(margin))


def _held_back(state: State, margin: Tensor, seed: int) -> Tensor:
    """(B,): by how much keeping the sign would move the predictions in the design region."""
    scaling = state.fit.scaling
    runs = state.runs.sliced(slice(None, None, -(-state.size.n // _PROBED_RUNS)))
    free = scaling.user_values(state.warped_mean(probes(runs, seed)))
    kept, _ = levelled(free, knee_at(margin, state.runs.y))
    return ((kept - free) / scaling.spread).square().mean(1).sqrt()
