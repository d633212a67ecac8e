"""A model along one input."""

from typing import Any

import numpy as np
import torch

from ..data.space.coding import Coding
from ..data.spaces_of_runs import space_of
from ..models.surrogate import Surrogate, current
from ..state.state import State
from ..support.checks import ArrayLike, as_tensor, integer
from .drawing import Z95, column, lettered, name_ticks, new_axes, output_name, shares_of

_POINTS = 200
_MOST_STEPS = 30  # of a count, that are each drawn
_WIDE_RANGE = 10.0  # over a lesser factor, a logarithmic axis has no round number to label


def plot_slice(
    model: Surrogate,
    along: int | str | None = None,
    *,
    through: ArrayLike = None,
    output: int = 0,
    ax: Any = None,
) -> Any:
    """The mean and its 95% band `through` a design, `along` an input or the chief one.

    A count or a category is drawn at each of its values.
    """
    name, state = output_name(model, output), current(model)
    coding = space_of(state.runs).coding
    if isinstance(along, str):
        if along not in coding.names:
            raise ValueError(f"along must be one of the model's inputs; got {along!r}")
        along = coding.names.index(along)
    along = int(shares_of(model, output).argmax()) if along is None else along
    axis = integer("along", along, 0, len(coding.names) - 1)

    runs = coding.values(state.runs.X[0])
    is_stepped = _are_stepped(coding, runs)
    places = _steps(coding, runs, axis) if is_stepped[axis] else _line(state, coding, axis)
    if through is None:
        values = _middles(runs, is_stepped, coding.is_real, axis, places)
    else:
        values = np.tile(_given(state, coding, through), (len(places), 1))
    values[:, axis] = places
    line = coding.coded(torch.from_numpy(values).to(state.runs.X))
    mean = column(model.predict(line), output)
    margin = Z95 * np.sqrt(column(model.predict_variance(line, noise=True), output))

    ax = ax or new_axes()[0]
    if is_stepped[axis]:
        ax.errorbar(places, mean, margin, fmt="o", capsize=4, label="mean, and 95% of new runs")
        levels = coding.levels.get(axis)
        labels = [str(levels[int(x)]) if levels else f"{x:g}" for x in places]
        every = slice(None, None, 1 if levels else -(-len(places) // 10))
        name_ticks(ax.xaxis, places[every], labels[every])
        ax.margins(x=0.15)
    else:
        ax.plot(places, mean, label="mean")
        ax.fill_between(places, mean - margin, mean + margin, alpha=0.25, label="95% of new runs")
        if _is_logarithmic(state, coding, axis) and places.max() > _WIDE_RANGE * places.min() > 0:
            ax.set_xscale("log")
    label = coding.names[axis]
    ax.set(xlabel=label, ylabel=name, title=f"Slice along {label}")
    ax.legend()
    return lettered(ax)


def _are_stepped(coding: Coding, runs: np.ndarray) -> np.ndarray:
    """Also inputs with just two values, such as 0 and 1, between which the model knows little."""
    is_at_an_end = (runs == runs.min(0)) | (runs == runs.max(0))
    is_switch = is_at_an_end.all(0) & (np.ptp(runs, axis=0) > 0) & (len(runs) > 4)
    return ~coding.is_real | is_switch


def _steps(coding: Coding, runs: np.ndarray, axis: int) -> np.ndarray:
    if not coding.is_count[axis]:
        return np.unique(runs[:, axis])
    return np.unique(np.linspace(coding.low[axis], coding.high[axis], _MOST_STEPS).round())


def _line(state: State, coding: Coding, axis: int) -> np.ndarray:
    """Even in the input as the model reads it, or in the logarithm that its space gives it."""
    if coding.is_log[axis]:
        return np.geomspace(coding.low[axis], coding.high[axis], _POINTS)
    scaling, X = state.fit.scaling, state.runs.X
    span = torch.linspace(-0.5, 0.5, _POINTS, dtype=X.dtype, device=X.device)
    ranges = state.fit.input_transform.user_inputs(scaling.centre + scaling.width * span[:, None])
    return coding.values(ranges[0])[:, axis]


def _middles(
    runs: np.ndarray, is_stepped: np.ndarray, is_real: np.ndarray, axis: int, places: np.ndarray
) -> np.ndarray:
    """For each place, the runs' mean, with the counts and levels that most of them share.

    Switches may stand for one category, so they come only in combinations that some run has.
    """
    points = np.tile(runs.mean(0), (len(places), 1))
    others = is_stepped & (np.arange(len(is_stepped)) != axis)
    if not others.any():
        return points
    kinds, labels = np.unique(runs[:, others], axis=0, return_inverse=True)
    is_kind = labels.reshape(-1, 1) == np.arange(len(kinds))  # (n, kinds)
    goes_with = np.ones((len(places), len(kinds)), dtype=bool)
    if is_stepped[axis] and is_real[axis]:
        goes_with = (runs[:, axis] == places[:, None]) @ is_kind
    merit = len(runs) * goes_with.sum(0) + is_kind.sum(0)  # first, those that suit every place
    points[:, others] = kinds[(merit * goes_with).argmax(1)]
    return points


def _given(state: State, coding: Coding, through: ArrayLike) -> np.ndarray:
    point = as_tensor("through", state.runs.layout.in_input_order("through", through))
    if point.shape not in ((len(coding.columns),), (1, len(coding.columns))):
        raise ValueError(f"through has shape {tuple(point.shape)}; expected ({len(coding.names)},)")
    return coding.values(point.flatten())


def _is_logarithmic(state: State, coding: Coding, axis: int) -> bool:
    transform, own = state.fit.input_transform, coding.columns.index(coding.names[axis])
    is_read_so = transform.bends and transform.floors[0, 0, own] and not transform.powers[0, 0, own]
    return bool(coding.is_log[axis] or is_read_so)
