"""How much each input moves a model's mean."""

import numpy as np
import torch
from torch import Tensor

from ..data.spaces_of_runs import space_of
from ..state.state import State
from ..support.tensors import TINY
from .posterior import Posterior

_MOST_POINTS = 2000


def importance(state: State) -> Tensor:
    """(B, m): each input's share of the squared change over its range, at the runs."""
    fit, X = state.fit, state.runs.X
    X = X[:, :: -(-X.shape[1] // _MOST_POINTS)]
    slopes = Posterior(state).gradient(X) / fit.input_transform.slopes(X)
    squares = (slopes * fit.scaling.slope_unit()).square().mean(1)
    if state.runs.layout.space is not None:
        squares = _by_input(state, X, squares)
    return squares / squares.sum(-1, keepdim=True).clamp_min(TINY)


def _by_input(state: State, X: Tensor, by_column: Tensor) -> Tensor:
    """Counts and categories go by differences, since no run lies between their values."""
    coding, posterior = space_of(state.runs).coding, Posterior(state)
    values, mean = coding.values(X), posterior.mean(X)

    def squared_change(axis: int, moved: np.ndarray | float) -> Tensor:
        other = values.copy()
        other[..., axis] = moved
        change = posterior.mean(coding.coded(torch.from_numpy(other).to(X))) - mean
        return (change / state.fit.scaling.spread).square().mean(1)

    def of_input(axis: int) -> Tensor:
        own, low, high = values[..., axis], coding.low[axis], coding.high[axis]
        if coding.is_real[axis]:
            return by_column[:, coding.columns.index(coding.names[axis])]
        if coding.is_count[axis]:
            beside = np.where(own < own.max(), own + 1, np.maximum(own - 1, own.min()))
            return squared_change(axis, beside) * float(high - low) ** 2
        seen = np.unique(own)
        changes = torch.stack([squared_change(axis, level) for level in seen])
        return changes.sum(0) / max(len(seen) - 1, 1)

    return torch.stack([of_input(axis) for axis in range(len(coding.names))], 1)
