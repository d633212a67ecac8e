"""The runs of an optimisation."""

from typing import Any

import numpy as np

from .drawing import new_axes

_FEASIBLE = 1e-6  # the optimiser's default tol
_WIDE_RANGE = 100.0  # beyond it, a linear axis shows only the first runs


def plot_history(result: Any, *, ax: Any = None) -> Any:
    """The objective of each run of `optimize`, and on a second axis the largest violation."""
    if not hasattr(result, "history"):
        raise ValueError("result has no history; give the result of minimize, or Optimizer.result")
    values, violations = result.history.fun, result.history.maxcv
    runs, failed = np.arange(1, len(values) + 1), np.isnan(values)
    ax = ax or new_axes()[0]
    ax.plot(runs, values, "o", ms=3, label="objective")
    best = np.fmin.accumulate(np.where(violations <= _FEASIBLE, values, np.nan))
    ax.step(runs, best, "k", where="post", lw=1, label="best feasible")
    if failed.any():
        floor = ax.get_xaxis_transform()
        ax.plot(runs[failed], np.full(failed.sum(), 0.02), "rx", transform=floor, label="failed")
    if (finite := values[~failed]).size and finite.max() > _WIDE_RANGE * finite.min() > 0:
        ax.set_yscale("log")
    ax.set(xlabel="run", ylabel="objective")
    lines = [*ax.lines]
    if (violations > 0).any():
        second, shown = ax.twinx(), np.where(violations > 0, violations, np.nan)
        lines += second.semilogy(runs, shown, ".", color="tab:orange", label="violation")
        second.set_ylabel("violation")
    ax.legend(handles=lines, loc="lower center", bbox_to_anchor=(0.5, 1), ncols=4, fontsize="small")
    return ax.figure
