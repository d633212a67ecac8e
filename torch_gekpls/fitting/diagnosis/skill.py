"""Whether a model predicts held-out runs any better than their average does."""

from torch import Tensor

from ...data.known_noise import value_weights
from ...state.calibration import HeldOutResiduals
from ...state.state import State
from ...support.tensors import TINY, known_mean
from .. import LEAST_RUNS

_NO_SKILL = 0.9  # pure noise scores somewhat below one, since the search has seen every run


def has_runs_to_judge(state: State) -> bool:
    """Whether there are runs enough to tell wrong gradients from a rough function."""
    return state.size.n >= 2 * (LEAST_RUNS + state.size.d)


def is_unresolved(state: State, residuals: HeldOutResiduals) -> Tensor:
    """(B,): few runs that predict nothing, among which exact gradients may look like noise."""
    has_no_skill = over_a_constant(state, residuals) >= _NO_SKILL
    are_as_given = (state.fit.input_transform.gains == 1).all(-1)[:, 0]
    return has_no_skill & are_as_given & (not has_runs_to_judge(state))


def skill_warning(state: State, residuals: HeldOutResiduals) -> str | None:
    ratio = over_a_constant(state, residuals)
    if ratio.max() < _NO_SKILL:
        return None
    return (
        f"the model{state.runs.layout.which(int(ratio.argmax()))} predicts no better than a "
        f"constant: its cross-validated error is {ratio.max():.2g} times a constant's. The runs "
        "are too few for this function, or mostly noise, or an input that matters is missing"
    )


def over_a_constant(state: State, residuals: HeldOutResiduals) -> Tensor:
    """(B,): the ratio of their held-out errors; zero where there is nothing to tell it by."""
    y, errors = state.runs.y, residuals.errors * state.fit.scaling.spread
    count = y.isfinite().sum(1)
    weights = value_weights(state.runs, state.fit.scaling.spread)
    variance = known_mean(weights * (y - y.nanmean(1, keepdim=True)).square(), 1)
    weights = weights[:, state.observed_runs][:, : errors.shape[1]]
    ratio = (known_mean(weights * errors.square(), 1) / variance.clamp_min(TINY)).sqrt()
    ratio = ratio * (count - 1) / count  # a constant that is fitted to the other runs misses more
    varies = variance.sqrt() > 1e-12 * y.nan_to_num(0.0).abs().amax(1)
    return ratio * (varies & (errors.isfinite().sum(1) >= LEAST_RUNS))
