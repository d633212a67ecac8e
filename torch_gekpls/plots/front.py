"""The runs that no other beats."""

from typing import Any

import numpy as np

from ..data.spaces_of_runs import space_of
from ..design.goal import Goal, Limits, Outputs, results
from ..models.surrogate import Surrogate, current
from ..state.state import State
from ..support.lettering import as_typed
from .drawing import lettered, name_ticks, new_axes, output_name

_MOST_KINDS = 10  # that have a colour each


def plot_front(
    model: Surrogate,
    minimize: Outputs = None,
    maximize: Outputs = None,
    limits: Limits = None,
    *,
    ax: Any = None,
) -> Any:
    """The runs that keep the limits and that no other beats, beside the rest.

    The arguments are those of `next_runs`; by default all the outputs are to be low. Two
    objectives are the axes, and more are parallel ones. One is drawn against the run's number.
    """
    output_name(model, 0)
    state = current(model)
    labels = state.runs.layout.output_labels()
    if minimize is None and maximize is None:
        minimize = [x for i, x in enumerate(labels) if not {i, x} & {*(limits or ())}]
    goal, y = Goal.of(state, minimize, maximize, limits), results(state)
    rows, is_met = goal.front(y).cpu().numpy(), goal.is_met(y).cpu().numpy()
    names = [labels[output] for output in goal.costs.outputs]
    points = y[:, goal.costs.outputs].cpu().numpy()
    if len(names) == 1:
        names, points = ["run", *names], np.c_[1 + np.arange(len(points)), points]

    is_beaten = is_met & ~np.isin(np.arange(len(points)), rows)
    groups = [
        (np.flatnonzero(~is_met), "breaks a limit", {"color": "0.8", "marker": "x"}),
        (np.flatnonzero(is_beaten), "beaten", {"color": "0.65", "marker": "."}),
    ]
    for number, (label, own) in enumerate(_by_kind(state, rows).items()):
        groups.append((own, label, {"color": f"C{number}", "marker": "o"}))
    ax = ax or new_axes()[0]
    (_as_points if len(names) == 2 else _as_lines)(ax, names, points, groups)
    ax.set(title=f"{len(rows)} of {len(points)} runs are beaten by no other")
    as_typed(*ax.legend().get_texts())
    return lettered(ax)


def _by_kind(state: State, rows: np.ndarray) -> dict[str, np.ndarray]:
    """The front's runs, by their levels if those are few."""
    coding = space_of(state.runs).coding
    designs = coding.frame(coding.values(state.runs.X[0])[rows]).loc[:, coding.is_level]
    kinds = np.array([", ".join(map(str, row)) for row in designs.to_numpy(object)])
    if not coding.levels or not 0 < len(set(kinds)) <= _MOST_KINDS:
        return {"front": rows}
    return {f"front: {kind}": rows[kinds == kind] for kind in sorted(set(kinds))}


def _as_points(ax: Any, names: list[str], points: np.ndarray, groups: list) -> None:
    for rows, label, style in groups:
        if len(rows):
            ax.plot(*points[rows].T, linestyle="", markersize=5, label=label, **style)
    ax.set(xlabel=names[0], ylabel=names[1])


def _as_lines(ax: Any, names: list[str], points: np.ndarray, groups: list) -> None:
    low, high = np.nanmin(points, 0), np.nanmax(points, 0)
    shares = (points - low) / np.where(high > low, high - low, 1.0)
    for rows, label, style in groups:
        if len(rows):
            ax.plot(shares[rows].T, linewidth=0.8, markersize=3, **style)[0].set_label(label)
    ticks = [f"{name}\n{a:.3g} to {b:.3g}" for name, a, b in zip(names, low, high, strict=True)]
    name_ticks(ax.xaxis, range(len(names)), ticks)
    ax.set(ylabel="share of each objective's range")
