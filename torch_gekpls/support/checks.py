"""Turns what the user passes into float64 tensors and options, or says what is wrong with it."""

import math
from collections.abc import Collection, Sequence
from numbers import Integral, Real
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .reporting import warn
from .tensors import is_transformed, plain_tensors, untransformed

ArrayLike = Any
_CHANCE_OF_PAIRS = 0.05  # so that under one design in twenty draws a needless warning


def as_tensor(name: str, value: ArrayLike, device: torch.device | None = None) -> Tensor:
    """Convert to float64. Tensors must already be on `device`; anything else is put there."""
    if isinstance(value, list | tuple) and value and all(isinstance(v, Tensor) for v in value):
        if len({(v.shape, v.device) for v in value}) > 1:
            raise ValueError(f"{name} is a list of tensors that differ in shape or device")
        value = torch.stack(list(value))
    if isinstance(value, Tensor):
        if device is not None and value.device != device:
            raise ValueError(
                f"{name} is on device {value.device}, but X is on {device}; move them to one device"
            )
        if value.is_complex():
            raise ValueError(f"{name} is complex; expected real numbers")
        return value.to(torch.float64)
    if value is None:
        raise ValueError(f"{name} is None; expected an array of numbers")
    try:
        if np.ma.isMaskedArray(value):
            value = np.ma.filled(value.astype(np.float64), np.nan)
        elif hasattr(value, "isna"):  # pandas' own missing value does not convert by itself
            value = value.astype(object).where(~value.isna(), np.nan)
        if np.iscomplexobj(value):
            raise TypeError("it is complex")
        array = np.require(np.asarray(value, dtype=np.float64), requirements=["C", "W"])
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must be a rectangular array of real numbers: {error}") from None
    return torch.from_numpy(array).to(device or "cpu")


def column_names(value: ArrayLike) -> tuple[str, ...] | None:
    """The names of a data frame's columns, or a series' name, if they are distinct strings."""
    if isinstance(value, Tensor):
        return None
    own = getattr(value, "name", None) if hasattr(value, "isna") else None
    names = tuple(getattr(value, "columns", [own]))
    usable = all(isinstance(name, str) for name in names) and len(set(names)) == len(names)
    return names if usable else None


def reject(name: str, bad: Tensor, values: Tensor, row_dim: int, advice: str) -> None:
    """Raise a ValueError that names the first entry where `bad` holds, if there is one."""
    if not bad.any():
        return
    index = bad.nonzero()[0].tolist()
    value = values[tuple(index)].item()
    place = f" in row {index[row_dim]} ({name}{index})" if 0 <= row_dim < len(index) else ""
    count = int(bad.sum())
    others = f" and {count - 1} more like it" if count > 1 else ""
    raise ValueError(f"{name} has {'NaN' if math.isnan(value) else value}{place}{others}; {advice}")


def require_finite(name: str, values: Tensor, row_dim: int) -> None:
    """Reject NaN and inf."""
    if is_transformed(values):
        with plain_tensors():
            require_finite(name, untransformed(values), -1)
    elif not math.isfinite(values.detach().sum()):  # one cheap pass in the usual case
        reject(name, ~values.isfinite(), values, row_dim, "every entry must be finite")


def one_of(name: str, value: object, choices: Collection[str]) -> str:
    """Check a text option."""
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}; got {value!r}")
    return value


def integer(name: str, value: object, low: int, high: float = math.inf) -> int:
    """Check a whole-number option against an inclusive range."""
    if isinstance(value, bool) or not isinstance(value, Integral) or not low <= int(value) <= high:
        span = f"from {low} to {high}" if high < math.inf else f"of at least {low}"
        raise ValueError(f"{name} must be an integer {span}; got {value!r}")
    return int(value)


def check_flag(name: str, value: object) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise ValueError(f"{name} must be True or False; got {value!r}")
    return bool(value)


def check_seed(seed: object) -> int:
    return integer("seed", seed, 0, 2**63 - 1)


def positive(name: str, value: object, high: float = math.inf) -> float:
    """Check a real option that lies above zero and not above `high`."""
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 < float(value) <= high:
        span = f" and at most {high}" if high < math.inf else ""
        raise ValueError(f"{name} must be a number above 0{span}; got {value!r}")
    return float(value)


def check_bounds(bounds: ArrayLike, X: Tensor) -> Tensor:
    """Return bounds as (..., 2, d), with the leading dimensions of X (..., n, d)."""
    box = as_tensor("bounds", bounds, X.device).detach()
    d = X.shape[-1]
    if d == 1 and box.shape == (2,):
        box = box[:, None]
    expected = f"expected (2, {d}): a row of lower bounds, then a row of upper bounds"
    if box.shape not in ((2, d), (*X.shape[:-2], 2, d)):
        hint = ". SMT's xlimits need transposing: pass bounds.T" if box.shape == (d, 2) else ""
        raise ValueError(f"bounds has shape {tuple(box.shape)}; {expected}{hint}")
    require_finite("bounds", box, box.ndim - 2)
    if d == 2 and not _encloses(box, X) and _encloses(box.mT, X):
        raise ValueError(
            f"bounds encloses X only when transposed, like SMT's (d, 2) xlimits; {expected}. "
            "Pass bounds.T"
        )
    checked = check_box(box, X)
    if box.shape == (2, 2) and _suits_pairs(box, X):
        warn_of_pairs(box)
    return checked


def check_box(box: Tensor, X: Tensor, names: Sequence[str] | None = None) -> Tensor:
    """Bounds whose shape is right, with the leading dimensions of X."""
    box = box.expand(*X.shape[:-2], 2, X.shape[-1])
    lower, upper = box.unbind(-2)
    bad = (lower > upper) | ((lower == upper) & (X.amax(-2) > X.amin(-2)))
    if bad.any():
        index = tuple(bad.nonzero()[0].tolist())
        label = names[index[-1]] if names else f"input {index[-1]}"
        raise ValueError(
            f"bounds is reversed or empty for {label}: the lower bound "
            f"{lower[index].item():g} is not below the upper bound {upper[index].item():g}"
        )
    return box


def _suits_pairs(box: Tensor, X: Tensor) -> bool:
    """Whether the runs keep to the box of the other reading, as they would hardly do by chance."""
    if not _encloses(box.mT, X):
        return False
    share = float((box.diff(dim=1).prod() / box.diff(dim=0).prod()).nan_to_num(1.0, 1.0))
    return share < 1 and share ** X[..., 0].numel() < _CHANCE_OF_PAIRS


def warn_of_pairs(box: Tensor) -> None:
    (a, b), (c, d) = box.tolist()
    warn(
        f"bounds is read as a row of lower bounds and a row of upper bounds: {a:g} to {c:g}, and "
        f"{b:g} to {d:g}. If you meant {a:g} to {b:g}, and {c:g} to {d:g}, transpose it or give a "
        "Space"
    )


def _encloses(box: Tensor, X: Tensor) -> bool:
    lower, upper = box[..., :1, :], box[..., 1:, :]
    slack = 1e-6 * (upper - lower)
    return bool(((lower - slack <= X) & (upper + slack >= X)).all())
