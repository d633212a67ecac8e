"""Turns the user's arrays and data frames into `Runs`, or says what is wrong with them."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from ..support.checks import (
    ArrayLike,
    as_tensor,
    check_bounds,
    check_box,
    column_names,
    reject,
    require_finite,
)
from ..support.reporting import listed, warn
from .runs import Layout, Runs
from .space.inference import inferred_space, text_columns
from .space.space import Space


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
    if isinstance(bounds, Space) or text_columns(X):
        return _runs_in_a_space(X, y, dy, bounds, noise, gradient_noise, device)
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


def _runs_in_a_space(
    X: ArrayLike,
    y: ArrayLike,
    dy: ArrayLike,
    given: Space | None,
    noise: ArrayLike,
    gradient_noise: ArrayLike,
    device: torch.device | None,
) -> Runs:
    """With X coded. A space that is only inferred sets no bounds, so added runs may widen it."""
    if given is not None and not isinstance(given, Space):
        raise ValueError(
            f"X has text in {listed(text_columns(X))}, so bounds must be a Space, or be left out"
        )
    space = given or inferred_space(X, dy)
    X = as_tensor("X", space.coding.encoded("X", X), device)
    X = X[:, None] if X.ndim == 1 and len(space.columns) == 1 else X
    if X.ndim < 2 or X.shape[-1] != len(space.columns):
        raise ValueError(
            f"X has shape {tuple(X.shape)}, but the space has the inputs {listed([*space.inputs])}"
        )
    dy, gradient_noise = _slopes_by_column(space, X, y, dy, gradient_noise)
    runs = check_runs(X, y, dy, noise=noise, gradient_noise=gradient_noise)
    _require_whole_counts(space, X)
    layout = replace(runs.layout, input_names=space.columns, space=space)
    if given is None:
        return replace(runs, layout=layout)
    box = check_box(space.bounds.to(X), X, space.columns)
    return replace(runs, layout=layout, bounds=layout.share(box))


def _slopes_by_column(
    space: Space, X: Tensor, y: ArrayLike, dy: ArrayLike, gradient_noise: ArrayLike
) -> tuple[ArrayLike, ArrayLike]:
    """Derivatives come for the real inputs alone, and are unknown for the others."""
    if dy is None or space.coding.is_real.all():
        return dy, gradient_noise
    shape = tuple(as_tensor("y", y, X.device).shape)
    dy = space.coding.per_column("dy", as_tensor("dy", dy, X.device).detach(), shape, math.nan)
    if not space.coding.is_real.any():
        return None, None
    if gradient_noise is None or isinstance(gradient_noise, str | bool):
        return dy, gradient_noise
    noise = as_tensor("gradient_noise", gradient_noise, X.device)
    is_common = noise.ndim == 0 or noise.shape[-1] == 1
    return dy, noise if is_common else space.coding.per_column("gradient_noise", noise, shape, 0.0)


def _require_whole_counts(space: Space, X: Tensor) -> None:
    for column, axis in enumerate(space.coding.source):
        if space.coding.is_count[axis]:
            name, counts = f"{space.columns[column]} in X", X[..., column]
            reject(name, counts % 1 != 0, counts, X.ndim - 2, "an Integer must be a whole number")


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
    if layout.space is not None:
        dy, gradient_noise = _slopes_by_column(layout.space, X, y, dy, gradient_noise)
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
    if layout.space is not None:
        _require_whole_counts(layout.space, X[..., None] if X.ndim == 1 else X)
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
