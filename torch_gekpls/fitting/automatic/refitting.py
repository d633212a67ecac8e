"""`fit()` after runs were added."""

import torch
from torch import Tensor

from ...data.outliers import without_absurd_runs
from ...state.state import State
from .pipeline import fitted
from .screening import without_wild

_GROWTH_BEFORE_TRAINING = 1.25  # fewer new runs do not repay the seconds that it takes
_NEAR = 0.1  # of a range; a few more runs of the same design widen it by less


def refitted(state: State, seed: int) -> State:
    """Afresh, unless that would only train the same networks again."""
    state = state.with_runs(without_absurd_runs(state.runs))
    if _keeps_its_networks(state):
        return state.with_trend()
    return fitted(state, seed)


def _keeps_its_networks(state: State) -> bool:
    """Only if the added runs are a few more of the same, since all the settings stay too."""
    fit, old = state.fit, int(state.fit.choices.runs_at_choice)
    has_networks = bool((fit.network.weight > 0).all()) and state.coarse is None
    if not has_networks or state.size.n >= _GROWTH_BEFORE_TRAINING * old:
        return False
    runs = without_wild(state).runs
    are_whole = runs.y[:, old:].isfinite().all()
    if runs.dy is not None:
        is_usually_known = runs.dy[:, :old].isfinite().any(1, keepdim=True)
        are_whole &= (runs.dy[:, old:].isfinite() | ~is_usually_known).all()
    seen = fit.input_transform.inputs(runs.X), fit.scaling.values(runs.y)[..., None]
    return bool(are_whole) and _stay_in_range(torch.cat(seen, -1), old)


def _stay_in_range(table: Tensor, old: int) -> bool:
    """Whether the rows of (B, n, ·) after the `old` ones lie among those."""
    least = table[:, :old].nan_to_num(torch.inf).amin(1, keepdim=True)
    most = table[:, :old].nan_to_num(-torch.inf).amax(1, keepdim=True)
    beyond = (least - table[:, old:]).maximum(table[:, old:] - most)
    return bool((beyond <= _NEAR * (most - least)).all())
