"""Pictures of a fitted model, or of an optimisation. Needs the `plot` extra.

Each function draws on `ax`, or on a new figure, and returns the figure.
"""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from .models.surrogate import Surrogate, current
from .support.checks import ArrayLike, as_tensor, integer
from .support.lettering import as_typed
from .support.reporting import import_extra

__all__ = [
    "plot_field",
    "plot_history",
    "plot_importance",
    "plot_slice",
    "plot_summary",
    "plot_validation",
]

_Z95 = 1.96
_MOST_BARS = 15
_MOST_POINTS = 300
_SLICE_POINTS = 200
_FIELD_TICKS = 5
_FEASIBLE = 1e-6  # the optimiser's default tol
_WIDE_RANGE = 100.0  # beyond it, a linear axis shows only the first runs


def plot_validation(
    model: Surrogate, X: ArrayLike = None, y: ArrayLike = None, *, output: int = 0, ax: Any = None
) -> Any:
    """Predicted against held-out values, with 95% intervals; without X and y, leave-one-out."""
    name = _output_name(model, output)
    if (X is None) != (y is None):
        raise ValueError("X and y must be given together")
    if X is None:
        mean, variance, error = model.leave_one_out(noise=True)
        values = mean + error
    else:
        mean, variance, values = (
            model.predict(X),
            model.predict_variance(X, noise=True),
            as_tensor("y", y),
        )
        if values.numel() != mean.numel():
            raise ValueError(f"y has shape {tuple(values.shape)}; expected {tuple(mean.shape)}")
    columns = np.stack([_column(array, output) for array in (values, mean, _Z95 * variance.sqrt())])
    actual, predicted, margin = columns = columns[:, np.isfinite(columns).all(0)]
    if not len(actual):
        raise ValueError("the model has too few runs to hold one out; give X and y")
    ax = ax or _new_axes()[0]
    shown = columns[:, :: -(-len(actual) // _MOST_POINTS)]
    ax.errorbar(*shown, fmt="o", ms=3, elinewidth=0.6, ecolor="0.7")
    ax.axline((actual[0], actual[0]), slope=1, color="k", lw=0.8)
    error = np.sqrt(np.mean((predicted - actual) ** 2)) / (actual.std() or np.nan)
    covered = np.mean(np.abs(predicted - actual) <= margin)
    title = f"NRMSE {error:.3g}; 95% intervals cover {covered:.0%}"
    ax.set(xlabel=f"held-out {name}", ylabel=f"predicted {name}", title=title)
    ax.locator_params(axis="x", nbins=5)
    return _lettered(ax)


def plot_importance(model: Surrogate, *, output: int = 0, ax: Any = None) -> Any:
    """The inputs with the largest `model.importance()`."""
    name, shares = _output_name(model, output), _importance(model, output)
    order = np.argsort(-shares)[:_MOST_BARS][::-1]
    ax = ax or _new_axes()[0]
    ax.barh(range(len(order)), shares[order])
    _name_ticks(ax.yaxis, range(len(order)), np.array(current(model).runs.input_labels())[order])
    title = f"Importance for {name}: {len(order)} of {len(shares)} inputs"
    ax.set(xlabel="share of the squared gradient", title=title)
    return _lettered(ax)


def plot_slice(
    model: Surrogate,
    along: int | str | None = None,
    *,
    through: ArrayLike = None,
    output: int = 0,
    ax: Any = None,
) -> Any:
    """The mean and its 95% band `through` a point (d,), `along` an input or the chief one."""
    name, runs = _output_name(model, output), current(model).runs
    names, X = runs.input_labels(), runs.X[0]
    if isinstance(along, str):
        if along not in names:
            raise ValueError(f"along must be one of the model's inputs; got {along!r}")
        along = names.index(along)
    along = int(_importance(model, output).argmax()) if along is None else along
    index = integer("along", along, 0, len(names) - 1)
    point = X.mean(0) if through is None else as_tensor("through", through, X.device)
    if point.shape != X.shape[1:]:
        raise ValueError(f"through has shape {tuple(point.shape)}; expected ({len(names)},)")
    line = point.repeat(_SLICE_POINTS, 1)
    span = torch.linspace(-0.5, 0.5, _SLICE_POINTS, dtype=X.dtype, device=X.device)
    fit = current(model).fit
    transform = fit.input_transform
    ranges = transform.user_inputs(fit.scaling.centre + fit.scaling.width * span[:, None])
    line[:, index] = ranges[0, :, index]
    position, mean = _column(line, index), _column(model.predict(line), output)
    margin = _Z95 * np.sqrt(_column(model.predict_variance(line, noise=True), output))
    ax = ax or _new_axes()[0]
    ax.plot(position, mean, label="mean")
    ax.fill_between(position, mean - margin, mean + margin, alpha=0.25, label="95% of new runs")
    ax.set(xlabel=names[index], ylabel=name, title=f"Slice along {names[index]}")
    if transform.bends and transform.floors[0, 0, index] > 0 and not transform.powers[0, 0, index]:
        ax.set_xscale("log")
    ax.legend()
    return _lettered(ax)


def plot_field(
    model: Surrogate, x: ArrayLike = None, y: ArrayLike = None, *, ax: Any = None
) -> Any:
    """All the outputs and their 95% band at a design x (d,), beside its true values y if given.

    Without x, it is the run that was predicted worst when it was left out.
    """
    _output_name(model, 0)
    if x is None:
        mean, variance, error = (
            part.reshape(len(part), -1) for part in model.leave_one_out(noise=True)
        )
        run = int((error / current(model).fit.scaling.spread.T).square().nansum(1).argmax())
        mean, variance, y, title = (
            mean[run],
            variance[run],
            (mean + error)[run],
            f"Worst left-out run: row {run}",
        )
    else:
        mean, variance, title = model.predict(x), model.predict_variance(x, noise=True), "Outputs"
    names = current(model).runs.layout.output_labels()
    if mean.numel() != len(names):
        raise ValueError(f"x must be one design; got {mean.numel() // len(names)}")
    middle, margin = (_column(part.flatten(), 0) for part in (mean, _Z95 * variance.sqrt()))
    ax, places = ax or _new_axes()[0], np.arange(len(names))
    ax.plot(places, middle, label="mean")
    ax.fill_between(places, middle - margin, middle + margin, alpha=0.25, label="95% of new runs")
    if y is not None:
        if (values := as_tensor("y", y)).numel() != len(names):
            raise ValueError(f"y has shape {tuple(values.shape)}; expected ({len(names)},)")
        ax.plot(places, _column(values.flatten(), 0), "k.", ms=2, label="true")
    ticks = places[:: -(-len(names) // _FIELD_TICKS)]
    _name_ticks(ax.xaxis, ticks, [names[tick] for tick in ticks])
    ax.set(title=title)
    ax.legend()
    return _lettered(ax)


def plot_summary(model: Surrogate, X: ArrayLike = None, y: ArrayLike = None) -> Any:
    """Validation, importance and a slice, with a row for each output.

    Of more than 12 outputs, it shows the field at one design and the output that varies most.
    """
    if current(model).runs.layout.is_field:
        first, second, third = _new_axes(1, 3)
        output = int(current(model).fit.scaling.spread.argmax())
        plot_validation(model, X, y, output=output, ax=second)
        plot_importance(model, output=output, ax=third)
        design = () if X is None else (X[:1], as_tensor("y", y)[0])
        return plot_field(model, *design, ax=first)
    axes = _new_axes(current(model).runs.layout.outputs or 1, 3)
    for output, (first, second, third) in enumerate(axes.reshape(-1, 3)):
        plot_validation(model, X, y, output=output, ax=first)
        plot_importance(model, output=output, ax=second)
        plot_slice(model, output=output, ax=third)
    return axes[0].figure


def plot_history(result: Any, *, ax: Any = None) -> Any:
    """The objective of each run of `optimize`, and on a second axis the largest violation."""
    if not hasattr(result, "history"):
        raise ValueError("result has no history; give the result of minimize, or Optimizer.result")
    values, violations = result.history.fun, result.history.maxcv
    runs, failed = np.arange(1, len(values) + 1), np.isnan(values)
    ax = ax or _new_axes()[0]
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


def _lettered(ax: Any) -> Any:
    as_typed(ax.title, ax.xaxis.label, ax.yaxis.label)
    return ax.figure


def _name_ticks(axis: Any, places: Any, names: Any) -> None:
    axis.set_ticks(places, names)
    as_typed(*(labels := axis.get_ticklabels()))
    axis.set_ticks(places, [label.get_text() for label in labels])  # which each drawing reads anew


def _new_axes(rows: int = 1, columns: int = 1) -> np.ndarray:
    size = 4.6 * columns, 4 * rows
    figure = import_extra("matplotlib.figure", "plot").Figure(size, layout="constrained")
    return figure.subplots(rows, columns, squeeze=False).flatten()


def _output_name(model: Surrogate, output: int) -> str:
    layout = current(model).runs.layout
    if layout.trials:
        raise ValueError(f"model is a batch of trials {layout.trials}; plots show a single one")
    return layout.output_labels()[integer("output", output, 0, (layout.outputs or 1) - 1)]


def _importance(model: Surrogate, output: int) -> np.ndarray:
    return _column(torch.atleast_2d(model.importance()).T, output)


def _column(array: Tensor, index: int) -> np.ndarray:
    return array.detach().reshape(len(array), -1)[:, index].cpu().numpy()
