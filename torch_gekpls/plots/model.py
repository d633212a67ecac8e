"""How well a model predicts, and which inputs matter to it."""

from typing import Any

import numpy as np
from torch import Tensor

from ..models.posterior import HeldOut
from ..models.surrogate import Surrogate, current
from ..models.testing import tested_on
from ..support.checks import ArrayLike, as_tensor
from .drawing import Z95, column, lettered, name_ticks, new_axes, output_name, shares_of
from .slices import plot_slice

_MOST_BARS = 15
_MOST_POINTS = 300
_FIELD_TICKS = 5


def plot_validation(
    model: Surrogate, X: ArrayLike = None, y: ArrayLike = None, *, output: int = 0, ax: Any = None
) -> Any:
    """Predicted against held-out values, with 95% intervals; without X and y, leave-one-out."""
    output_name(model, output)
    return _validation(model, tested_on(model, X, y), output, ax)


def _validation(model: Surrogate, tested: HeldOut, output: int, ax: Any) -> Any:
    name, (mean, variance, error) = output_name(model, output), tested
    values = mean + error
    columns = np.stack([column(array, output) for array in (values, mean, Z95 * variance.sqrt())])
    actual, predicted, margin = columns = columns[:, np.isfinite(columns).all(0)]
    if not len(actual):
        raise ValueError("the model has too few runs to hold one out; give X and y")
    ax = ax or new_axes()[0]
    shown = columns[:, :: -(-len(actual) // _MOST_POINTS)]
    ax.errorbar(*shown, fmt="o", ms=3, elinewidth=0.6, ecolor="0.7")
    ax.axline((actual[0], actual[0]), slope=1, color="k", lw=0.8)
    error = np.sqrt(np.mean((predicted - actual) ** 2)) / (actual.std() or np.nan)
    covered = np.mean(np.abs(predicted - actual) <= margin)
    title = f"NRMSE {error:.3g}; 95% intervals cover {covered:.0%}"
    ax.set(xlabel=f"held-out {name}", ylabel=f"predicted {name}", title=title)
    ax.locator_params(axis="x", nbins=5)
    return lettered(ax)


def plot_importance(model: Surrogate, *, output: int = 0, ax: Any = None) -> Any:
    """The inputs with the largest `model.importance()`."""
    name, shares = output_name(model, output), shares_of(model, output)
    names = np.array(model.input_names or current(model).runs.input_labels())
    order = np.argsort(-shares)[:_MOST_BARS][::-1]
    ax = ax or new_axes()[0]
    ax.barh(range(len(order)), shares[order])
    name_ticks(ax.yaxis, range(len(order)), names[order])
    title = f"Importance for {name}: {len(order)} of {len(shares)} inputs"
    ax.set(xlabel="share of the squared gradient", title=title)
    return lettered(ax)


def plot_field(
    model: Surrogate, x: ArrayLike = None, y: ArrayLike = None, *, ax: Any = None
) -> Any:
    """All the outputs and their 95% band at a design x (d,), beside its true values y if given.

    Without x, it is the run that was predicted worst when it was left out.
    """
    output_name(model, 0)
    if x is None:
        return _field_at_worst(model, tested_on(model), "left-out", ax)
    return _field(model, model.predict(x), model.predict_variance(x, noise=True), y, "Outputs", ax)


def _field_at_worst(model: Surrogate, tested: HeldOut, kind: str, ax: Any) -> Any:
    mean, variance, error = (part.reshape(len(part), -1) for part in tested)
    run = int((error / current(model).fit.scaling.spread.T).square().nansum(1).argmax())
    title = f"Worst {kind} run: row {run}"
    return _field(model, mean[run], variance[run], (mean + error)[run], title, ax)


def _field(
    model: Surrogate, mean: Tensor, variance: Tensor, y: ArrayLike, title: str, ax: Any
) -> Any:
    names = current(model).runs.layout.output_labels()
    if mean.numel() != len(names):
        raise ValueError(f"x must be one design; got {mean.numel() // len(names)}")
    middle, margin = (column(part.flatten(), 0) for part in (mean, Z95 * variance.sqrt()))
    ax, places = ax or new_axes()[0], np.arange(len(names))
    ax.plot(places, middle, label="mean")
    ax.fill_between(places, middle - margin, middle + margin, alpha=0.25, label="95% of new runs")
    if y is not None:
        if (values := as_tensor("y", y)).numel() != len(names):
            raise ValueError(f"y has shape {tuple(values.shape)}; expected ({len(names)},)")
        ax.plot(places, column(values.flatten(), 0), "k.", ms=2, label="true")
    ticks = places[:: -(-len(names) // _FIELD_TICKS)]
    name_ticks(ax.xaxis, ticks, [names[tick] for tick in ticks])
    ax.set(title=title)
    ax.legend()
    return lettered(ax)


def plot_summary(model: Surrogate, X: ArrayLike = None, y: ArrayLike = None) -> Any:
    """Validation, importance and a slice, with a row for each output.

    Of more than 12 outputs, it shows the field at its worst run and the output that varies most.
    """
    output_name(model, 0)
    return summary_of(model, tested_on(model, X, y), X is not None)


def summary_of(model: Surrogate, tested: HeldOut, are_new_runs: bool) -> Any:
    if current(model).runs.layout.is_field:
        first, second, third = new_axes(1, 3)
        output = int(current(model).fit.scaling.spread.argmax())
        _validation(model, tested, output, second)
        plot_importance(model, output=output, ax=third)
        return _field_at_worst(model, tested, "held-out" if are_new_runs else "left-out", first)
    axes = new_axes(current(model).runs.layout.outputs or 1, 3)
    for output, (first, second, third) in enumerate(axes.reshape(-1, 3)):
        _validation(model, tested, output, first)
        plot_importance(model, output=output, ax=second)
        plot_slice(model, output=output, ax=third)
    return axes[0].figure
