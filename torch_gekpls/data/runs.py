"""The user's runs, checked, in the user's units, with trials and outputs on one leading axis."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ..support.checks import (
    ArrayLike,
    as_tensor,
    check_bounds,
    column_names,
    reject,
    require_finite,
)
from ..support.reporting import warn
from ..support.tensors import map_tensors, take_rows

# With more outputs, `gk.fit` shares its work among them. Up to it, that would save little time.
MOST_SEPARATE_OUTPUTS = 12


@dataclass(frozen=True)
class Layout:
    """How the B independent fits map to the user's trial dimensions and outputs."""

    trials: tuple[int, ...]
    outputs: int | None
    input_names: tuple[str, ...] | None = None
    output_names: tuple[str, ...] | None = None

    @property
    def is_field(self) -> bool:
        return (self.outputs or 1) > MOST_SEPARATE_OUTPUTS

    def output_labels(self) -> tuple[str, ...]:
        """The outputs' names, or made-up ones."""
        count = self.outputs or 1
        made_up = ("y",) if count == 1 else tuple(f"y{i + 1}" for i in range(count))
        return self.output_names or made_up

    def input_label(self, axis: int) -> str:
        return self.input_names[axis] if self.input_names else f"input {axis}"

    def which(self, fit: int) -> str:
        """For a message about one of the B fits; empty if there is only one."""
        if self.trials:
            return f" in fit {fit} of the batch"
        return f" for {self.output_labels()[fit]}" if (self.outputs or 1) > 1 else ""

    def in_input_order(self, name: str, X: ArrayLike) -> ArrayLike:
        """A data frame's columns in the order of the training frame's; anything else as it is."""
        columns = column_names(X) if hasattr(X, "columns") else None
        if self.input_names is None or columns is None:
            return X
        if missing := [column for column in self.input_names if column not in columns]:
            raise ValueError(
                f"{name} lacks the column {missing[0]!r}, which the model was trained on; to "
                "go by position, pass an array"
            )
        return X[list(self.input_names)]

    @property
    def batch_shape(self) -> torch.Size:
        return torch.Size(self.trials if self.outputs is None else (*self.trials, self.outputs))

    def per_fit(self, values: Tensor) -> Tensor:
        """(B, ...) to a copy of shape (*trials, [k], ...)."""
        shaped = values.reshape((*self.batch_shape, *values.shape[1:]))
        return shaped.clone(memory_format=torch.contiguous_format)

    def flat(self, values: Tensor) -> Tensor:
        """The inverse of `per_fit`, as a view."""
        return values.reshape(self.batch_shape.numel(), *values.shape[len(self.batch_shape) :])

    def share(self, array: Tensor) -> Tensor:
        """(*trials, a, b) to (B, a, b), repeated for each output."""
        flat = array.reshape(-1, *array.shape[-2:])
        if self.is_field and not self.trials:  # thousands of copies would fill the memory
            return flat.clone().expand(self.outputs or 1, -1, -1)
        return flat.repeat_interleave(self.outputs or 1, 0)

    def flatten(self, array: Tensor) -> Tensor:
        """(*trials, n, [k], ...) to a copy of shape (B, n, ...)."""
        lead = len(self.trials)
        if self.outputs is not None:
            array, lead = array.movedim(lead + 1, lead), lead + 1
        return array.clone(memory_format=torch.contiguous_format).view(-1, *array.shape[lead:])

    def restore(self, array: Tensor) -> Tensor:
        """(B, n, ...) to (*trials, n, [k], ...)."""
        array, lead = self.per_fit(array), len(self.trials)
        return array if self.outputs is None else array.movedim(lead, lead + 1)


@dataclass(frozen=True)
class Runs:
    """Simulation runs. NaN marks what is unknown, or was merged into its duplicate."""

    layout: Layout
    X: Tensor  # (B, n, d)
    y: Tensor  # (B, n)
    dy: Tensor | None = None  # (B, n, d)
    noise: Tensor | None = None  # (B, n) known variances
    gradient_noise: Tensor | None = None  # (B, n, d)
    bounds: Tensor | None = None  # (B, 2, d)

    def columns(self) -> dict[str, Tensor]:
        """The tensors that have a row for each run."""
        names = ("X", "y", "dy", "noise", "gradient_noise")
        return {name: value for name in names if (value := getattr(self, name)) is not None}

    def input_labels(self) -> list[str]:
        """The inputs' names, or made-up ones."""
        return list(self.layout.input_names or (f"x{i + 1}" for i in range(self.X.shape[-1])))

    def take(self, rows: Tensor) -> Runs:
        """The runs at `rows`: (r,) for all trials, or (B, r)."""
        rows = rows.expand(len(self.X), -1)
        taken: dict = {name: take_rows(value, rows) for name, value in self.columns().items()}
        return replace(self, **taken)

    def sliced(self, rows: slice) -> Runs:
        views: dict = {name: value[:, rows] for name, value in self.columns().items()}
        return replace(self, **views)

    def of_fits(self, fits: Tensor) -> Runs:
        """Some of the fits, as outputs that keep their names."""
        labels = self.layout.output_labels()
        names = [labels[fit % len(labels)] for fit in fits.tolist()]
        layout = Layout((), len(names), self.layout.input_names, tuple(names))
        return replace(map_tensors(self, lambda tensor: tensor[fits]), layout=layout)

    def starts_with(self, other: Runs) -> bool:
        first = self.sliced(slice(other.X.shape[1]))
        return all(
            torch.allclose(value, getattr(first, name), rtol=0, atol=0, equal_nan=True)
            for name, value in other.columns().items()
        )

    def extend(self, new: Runs) -> Runs:
        """These runs, then `new`. Absent gradients are unknown, and absent noise is the mean."""
        joined: dict = {}
        old_columns, new_columns = self.columns(), new.columns()
        for name in {**old_columns, **new_columns}:
            old, added = old_columns.get(name), new_columns.get(name)
            blank = math.nan if name == "dy" else 0.0
            if old is None:
                old = torch.full_like(self.y if name == "noise" else self.X, blank)
            if added is None:
                added = torch.full_like(new.y if name == "noise" else new.X, blank)
                added = added + old.mean(1, keepdim=True)
            joined[name] = torch.cat([old, added], 1)
        return replace(self, **joined)


def check_runs(
    X: ArrayLike,
    y: ArrayLike,
    dy: ArrayLike = None,
    *,
    bounds: ArrayLike = None,
    noise: ArrayLike = None,
    gradient_noise: ArrayLike = None,
    device: torch.device | None = None,
) -> Runs:
    """Check and copy the user's arrays. A noise given as "learn" adds no array."""
    names = column_names(X), column_names(y)
    X = as_tensor("X", X, device).detach()
    if X.ndim == 1:
        X = X[:, None]
    if X.ndim == 0 or X.numel() == 0:
        raise ValueError(f"X has shape {tuple(X.shape)} and is empty; expected (..., n, d)")
    y = as_tensor("y", y, X.device).detach()
    row_dim, rows = X.ndim - 2, tuple(X.shape[:-1])
    if y.shape[: row_dim + 1] != rows or y.ndim > X.ndim or y.numel() == 0:
        raise ValueError(
            f"y has shape {tuple(y.shape)}, but X has shape {tuple(X.shape)}: expected {rows}, "
            "a value for each row of X, with one more axis for several outputs"
        )
    require_finite("X", X, row_dim)
    _check_values(y, row_dim)
    layout = Layout(rows[:-1], y.shape[-1] if y.ndim == X.ndim else None, *names)
    slope_shape = (*y.shape, X.shape[-1])
    if dy is None and gradient_noise is not None:
        raise ValueError("gradient_noise is given, but dy is not")
    arrays = {
        "dy": None if dy is None else _check_gradients(dy, slope_shape, X, layout),
        "noise": _check_noise("noise", noise, tuple(y.shape), X, layout),
        "gradient_noise": _check_noise("gradient_noise", gradient_noise, slope_shape, X, layout),
    }
    if arrays["dy"] is not None and y.isnan().any():  # a gradient is warped by its own value
        arrays["dy"] = arrays["dy"].masked_fill(y.isnan()[..., None], torch.nan)
    return Runs(
        layout,
        layout.share(X),
        layout.flatten(y),
        bounds=None if bounds is None else layout.share(check_bounds(bounds, X)),
        **{name: layout.flatten(array) for name, array in arrays.items() if array is not None},
    )


def check_added_runs(
    old: Runs,
    X: ArrayLike,
    y: ArrayLike,
    dy: ArrayLike,
    noise: ArrayLike,
    gradient_noise: ArrayLike,
) -> Runs:
    """Check runs that are to join `old`."""
    layout, d, device = old.layout, old.X.shape[-1], old.X.device
    X, y = as_tensor("X", layout.in_input_order("X", X), device), as_tensor("y", y, device)
    if X.shape == (d,) and (d > 1 or y.ndim == 0):  # one run, without its axis
        X, y = X[None], y.reshape(1, -1)
        dy = None if dy is None else as_tensor("dy", dy, device).reshape(1, y.shape[1], -1)
    if dy is not None and old.dy is None:
        warn("dy is ignored: this model was built without gradients")
        dy = gradient_noise = None
    if isinstance(noise, str) or isinstance(gradient_noise, str):
        raise ValueError("noise and gradient_noise of added runs must be None or known variances")
    new = check_runs(X, y, dy, noise=noise, gradient_noise=gradient_noise, device=device)
    given = new.layout.trials, new.X.shape[-1], new.layout.outputs or 1
    expected = layout.trials, d, layout.outputs or 1
    if given != expected:
        raise ValueError(
            f"X and y have (trials, inputs, outputs) = {given}, but the model has {expected}"
        )
    return replace(new, layout=layout)


def _check_values(y: Tensor, row_dim: int) -> None:
    """A run may lack some of several outputs."""
    unknown = y.isnan()
    if y.ndim > row_dim + 1:
        unknown = unknown & ~unknown.all(-1, keepdim=True)
        y = y.masked_fill(unknown, 0.0)
    require_finite("y", y, row_dim)


def require_values(runs: Runs) -> None:
    """Added runs may lack an output altogether, but a model's first ones may not."""
    if (is_empty := runs.y.isnan().all(1)).any():
        fit = int(is_empty.nonzero()[0])
        raise ValueError(f"y is NaN in every run{runs.layout.which(fit)}; leave that output out")


def _restore_unit_axes(array: Tensor, shape: tuple[int, ...], X: Tensor, layout: Layout) -> Tensor:
    """Let the user leave out the output axis at k = 1, and the input axis at d = 1."""
    lead = X.ndim - 1
    squeezed = (*shape[:lead], *(size for size in shape[lead:] if size > 1))
    if array.shape == squeezed or (
        layout.outputs == 1 and array.shape == X.shape == (*shape[:lead], shape[-1])
    ):
        return array.reshape(shape)
    return array


def _check_gradients(dy: ArrayLike, shape: tuple[int, ...], X: Tensor, layout: Layout) -> Tensor:
    dy = _restore_unit_axes(as_tensor("dy", dy, X.device).detach(), shape, X, layout)
    if dy.shape != shape:
        transposed = [sorted(size for size in s if size > 1) for s in (dy.shape, shape)]
        hint = "; it looks transposed" if transposed[0] == transposed[1] else ""
        raise ValueError(
            f"dy has shape {tuple(dy.shape)}; expected {shape}, a row for each row of X "
            f"with the inputs on the last axis{hint}"
        )
    reject("dy", dy.isinf(), dy, X.ndim - 2, "mark an unknown derivative with NaN")
    return dy


def _check_noise(
    name: str, noise: ArrayLike, shape: tuple[int, ...], X: Tensor, layout: Layout
) -> Tensor | None:
    if noise is None or is_learned(noise):
        return None
    if isinstance(noise, str | bool):
        raise ValueError(f"{name} must be None, 'learn' or known variances; got {noise!r}")
    noise = _restore_unit_axes(as_tensor(name, noise, X.device).detach(), shape, X, layout)
    try:
        noise = noise.expand(shape)
    except RuntimeError:
        raise ValueError(
            f"{name} has shape {tuple(noise.shape)}; expected a number, or variances that "
            f"broadcast to {shape}"
        ) from None
    bad = ~noise.isfinite() | (noise < 0)
    reject(name, bad, noise, X.ndim - 2, "a variance must be finite and not negative")
    return noise


def is_learned(noise: object) -> bool:
    """Whether a noise option asks for the noise to be learned."""
    return isinstance(noise, str) and noise == "learn"
