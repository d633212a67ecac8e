"""The paper's three figures, from our results."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from torch_gekpls.support.reporting import import_extra

from .cell import VALUE_MODELS

_STYLES = {
    "kriging": ("Kriging", "black"),
    "kpls": ("KPLS", "tab:gray"),
    "kplsk": ("KPLSK", "tab:brown"),
    "gekpls1": ("GE-KPLS1", "tab:blue"),
    "gekpls2": ("GE-KPLS2", "tab:cyan"),
    "gekpls3": ("GE-KPLS3", "tab:green"),
    "gekpls4": ("GE-KPLS4", "tab:olive"),
    "gekpls5": ("GE-KPLS5", "tab:orange"),
    "gekplsd": ("GE-KPLSd", "tab:red"),
    "indirect_gek": ("Indirect GEK", "tab:purple"),
}


def new_figure(rows: int, columns: int, height: float = 2.7, width: float = 3.4) -> tuple[Any, Any]:
    figure = import_extra("matplotlib.figure", "plot").Figure(
        (width * columns, height * rows + 0.5), layout="constrained"
    )
    return figure, figure.subplots(rows, columns, squeeze=False)


def draw_profile(ax: Any, ratios: pd.DataFrame, methods: Sequence[str], most: float) -> None:
    """Dolan and Moré's performance profile, from each method's cost over the least.

    A share is of the rows where the method has no NaN. Its place in `methods` sets its colour.
    """
    factors = np.geomspace(1, most, 200)
    for method in ratios:
        shares = [(ratios[method].dropna() <= factor).mean() for factor in factors]
        ax.step(factors, shares, f"C{methods.index(method)}", label=method, where="post")
    ax.set_xscale("log", base=2)
    ax.set(ylim=(0, 1))


def add_legend(figure: Any) -> Any:
    entries = {
        label: handle
        for ax in figure.axes
        for handle, label in zip(*ax.get_legend_handles_labels(), strict=True)
    }
    figure.legend(
        entries.values(),
        entries.keys(),
        loc="outside upper center",
        ncols=min(len(entries), 4 if len(figure.axes) <= 4 else 8),
        frameon=False,
    )
    return figure


def _lines(ax: Any, cells: pd.DataFrame, x: str, y: str) -> None:
    for model, (label, colour) in _STYLES.items():
        if len(line := cells[cells.model == model].sort_values("n")):
            ax.plot(line[x], line[y], "o-", ms=3, lw=1.2, color=colour, label=label)


def convergence(cells: pd.DataFrame) -> Any:
    """Study 1: error and time against the runs with gradients; kriging gets twice as many
    values.
    """
    cells = cells.assign(runs=cells.n.where(~cells.model.isin(VALUE_MODELS), cells.n // 2))
    sizes, problems = sorted(set(cells.d)), sorted(set(cells.problem))
    panels = [
        (measure, problem) for measure in ("relative_error", "seconds") for problem in problems
    ]
    figure, axes = new_figure(len(sizes), len(panels), height=2.3)
    for row, d in zip(axes, sizes, strict=True):
        for ax, (measure, problem) in zip(row, panels, strict=True):
            _lines(ax, cells[(cells.d == d) & (cells.problem == problem)], "runs", measure)
            ax.set(
                yscale="log",
                title=f"{problem}, d = {d}",
                xlabel="n",
                ylabel=measure.replace("_", " "),
            )
    return add_legend(figure)


def trade_off(cells: pd.DataFrame, columns: int) -> Any:
    """Studies 2 and 3: error against time; each line joins a model's two sample sizes."""
    groups = list(cells[cells.step == "none"].groupby(["problem", "d"]))
    figure, axes = new_figure(-(-len(groups) // columns), columns)
    for ax in axes.flat[len(groups) :]:
        ax.remove()
    for ax, ((problem, d), group) in zip(axes.flat, groups, strict=False):
        _lines(ax, group, "seconds", "relative_error")
        ax.set(
            xscale="log",
            yscale="log",
            title=f"{problem}, d = {d}",
            xlabel="seconds for a trial",
            ylabel="relative error",
        )
        decades = np.log10(group.seconds.astype(float))
        ax.set_xlim(10 ** np.floor(decades.min() - 0.05), 10 ** np.ceil(decades.max() + 0.05))
        ax.tick_params(axis="x", which="minor", labelbottom=False)
    return add_legend(figure)
