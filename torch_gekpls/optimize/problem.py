"""SciPy's ways to state bounds and constraints, checked and turned into tensors."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint
from scipy.sparse import issparse
from torch import Tensor

from ..data.space.space import Space
from ..support.checks import ArrayLike, as_tensor, one_of, require_finite
from ..support.reporting import warn
from .listing import Listing
from .region import Limits, Region
from .spaces import in_scipys_terms


def numbers(name: str, value: ArrayLike) -> Tensor:
    """A copy on the CPU, since a simulation may reuse its arrays."""
    return as_tensor(name, value.toarray() if issparse(value) else value).detach().cpu().clone()


@dataclass(frozen=True)
class Nonlinear:
    """One of the user's constraints, which may have several values."""

    name: str
    limits: Limits  # each (1,), or one for each value
    function: Callable[[np.ndarray], ArrayLike] | None = None
    jacobian: Callable[[np.ndarray], ArrayLike] | None = None

    def require_functions(self, remedy: str) -> None:
        if self.function is None or self.jacobian is None:
            missing = "function" if self.function is None else "Jacobian (a callable jac)"
            raise ValueError(f"{self.name} has no {missing}; {remedy}")


def shaped(name: str, values: Tensor, *shape: int) -> Tensor:
    """In `shape`, from which `values` may differ by axes of length 1."""
    if [n for n in values.shape if n != 1] != [n for n in shape if n != 1]:
        raise ValueError(f"{name} has shape {tuple(values.shape)}; expected {shape}")
    return values.reshape(shape)


def limits_of(constraints: Sequence[Nonlinear], sizes: Sequence[int]) -> Limits:
    """Of all the values, where each constraint has as many as `sizes` says."""
    empty = torch.empty(0, dtype=torch.float64, device="cpu")
    limits = Limits(empty, empty)
    for constraint, size in zip(constraints, sizes, strict=True):
        own = constraint.limits
        limits = limits.joined(_limits(constraint.name, own.lower, own.upper, size))
    return limits


def read_problem(
    x0: ArrayLike, bounds: Any, constraints: Any
) -> tuple[Region, list[Nonlinear], Listing]:
    single = isinstance(constraints, Mapping | LinearConstraint | NonlinearConstraint)
    constraints = [constraints] if single else [] if constraints is None else [*constraints]
    if isinstance(bounds, Space):
        x0, bounds, constraints = in_scipys_terms(x0, bounds, constraints)
    start = None if x0 is None else torch.atleast_1d(numbers("x0", x0))
    if start is not None:
        if start.ndim != 1 or not len(start):
            raise ValueError(f"x0 has shape {tuple(start.shape)}; expected (d,)")
        require_finite("x0", start, -1)
    box = _bounds(bounds, None if start is None else len(start))
    if _suits_rows(bounds, box, start):
        (a, c), (b, d) = box.lower.tolist(), box.upper.tolist()
        warn(
            f"bounds is read as a pair for each input: {a:g} to {b:g}, and {c:g} to {d:g}. If you "
            f"meant {a:g} to {c:g}, and {b:g} to {d:g}, transpose it or give a Space"
        )
    start = (box.lower + box.upper) / 2 if start is None else start
    if not start.isfinite().all():
        raise ValueError("x0 is needed, unless every input has two finite bounds")
    matrix, limits, nonlinear = start.new_empty(0, len(start)), limits_of([], []), []
    listed: list[int | None] = []
    for index, given in enumerate(constraints):
        name = "constraints" if single else f"constraints[{index}]"
        if isinstance(given, LinearConstraint):
            rows = torch.atleast_2d(numbers(f"{name}.A", given.A))
            require_finite(f"{name}.A", shaped(f"{name}.A", rows, len(rows), len(start)), 0)
            matrix = torch.cat([matrix, rows])
            limits = limits.joined(_limits(name, given.lb, given.ub, len(rows)))
            listed.append(len(rows))
        else:
            listed.append(None)
            nonlinear.append(_nonlinear(name, given))
    region = Region(start, box, matrix, limits)
    if not region.holds(
        region.design(region.project(region.point(box.nearest(start)))), rounded=False
    ):
        raise ValueError("the linear constraints and the bounds contradict each other")
    return region, nonlinear, Listing(tuple(listed))


def _suits_rows(bounds: Any, box: Limits, start: Tensor | None) -> bool:
    """Whether two pairs are more likely a row of lower bounds and one of upper, as in `gk.fit`."""
    if len(box.lower) != 2 or bounds is None or isinstance(bounds, Bounds):
        return False
    lower, upper = torch.stack([box.lower, box.upper], 1)
    if not (lower < upper).all() or lower[1] == upper[0]:
        return False
    if start is not None:
        is_within_pairs = torch.equal(box.nearest(start), start)
        if is_within_pairs != torch.equal(start.clamp(lower, upper), start):
            return not is_within_pairs
    return isinstance(bounds, Tensor)  # SciPy's pairs are seldom one


def _bounds(bounds: Any, d: int | None) -> Limits:
    if bounds is None:
        return _limits("bounds", -np.inf, np.inf, d)
    if isinstance(bounds, Bounds):
        return _limits("bounds", bounds.lb, bounds.ub, d)
    expected = "expected one (lower, upper) pair for each input, or scipy.optimize.Bounds"
    try:
        pairs = [
            (-np.inf if low is None else _number(low), np.inf if high is None else _number(high))
            for low, high in bounds
        ]
    except (TypeError, ValueError):
        raise ValueError(f"bounds is not a sequence of pairs; {expected}") from None
    if not pairs or len(pairs) not in (1, d or len(pairs)):
        raise ValueError(f"bounds has {len(pairs)} pairs, but x0 has {d} inputs; {expected}")
    return _limits("bounds", [low for low, _ in pairs], [high for _, high in pairs], d)


def _number(bound: Any) -> float:
    return float(np.asarray(bound).item())


def _limits(name: str, lower: ArrayLike, upper: ArrayLike, size: int | None = None) -> Limits:
    low, high = (numbers(name, limit).flatten() for limit in (lower, upper))
    size = max(len(low), len(high)) if size is None else size
    if {len(low), len(high)} - {1, size}:
        raise ValueError(
            f"{name} has {len(low)} lower and {len(high)} upper limits; expected {size}"
        )
    low, high = low.expand(size).clone(), high.expand(size).clone()
    if (empty := ~(low <= high) | low.isposinf() | high.isneginf()).any():
        at = int(empty.nonzero()[0])
        raise ValueError(
            f"{name} allows no value at index {at}: the lower limit is {low[at]:g}, and the "
            f"upper {high[at]:g}"
        )
    return Limits(low, high)


def _nonlinear(name: str, given: Any) -> Nonlinear:
    if isinstance(given, NonlinearConstraint):
        if np.any(given.keep_feasible):
            warn(f"keep_feasible of {name} is ignored: runs may break a nonlinear constraint")
        limits, functions, args = _limits(name, given.lb, given.ub), (given.fun, given.jac), ()
    elif isinstance(given, Mapping):
        kind = one_of(f"the type of {name}", str(given.get("type")).lower(), ("eq", "ineq"))
        limits = _limits(name, 0.0, 0.0 if kind == "eq" else np.inf)
        functions, args = (given.get("fun"), given.get("jac")), given.get("args", ())
    else:
        raise ValueError(
            f"{name} is a {type(given).__name__}; expected a dictionary, a LinearConstraint or a "
            "NonlinearConstraint"
        )
    return Nonlinear(name, limits, *(_with_arguments(function, args) for function in functions))


def _with_arguments(function: Any, args: Sequence[Any]) -> Callable[[np.ndarray], Any] | None:
    return (lambda x: function(x, *args)) if callable(function) else None
