"""Whether the model's own values bear out what the optimiser believes. Each doubt is a sentence."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.optimize import LinearConstraint

_REPEAT_ERROR = 10.0  # times tol: by which two analyses of one design may differ
_REPEAT_ERROR_OF_SLOPES = 100.0  # likewise; an adjoint is seldom converged as far


class Run(NamedTuple):
    """In the driver's scaling. The first row is the objective's."""

    x: np.ndarray
    values: np.ndarray
    jacobian: np.ndarray


class LinearRows:
    """The constraints that are declared linear, as the planes of the first run."""

    def __init__(self, names: Sequence[str], first: Run, limits: np.ndarray, tol: float) -> None:
        self._names, self._limits, self._tol = np.array(names), limits, tol
        self._matrix = first.jacobian
        self._offset = first.values - first.jacobian @ first.x
        self._is_bent = np.zeros(len(names), dtype=bool)

    def constraint(self) -> LinearConstraint:
        return LinearConstraint(self._matrix, *(self._limits - self._offset))

    def new_doubt(self, x: np.ndarray, values: np.ndarray) -> str | None:
        """Takes in a run, and speaks of each constraint once."""
        is_off = np.abs(values - self._planes(x)) > self._allowed(x)
        is_new = is_off & ~self._is_bent
        self._is_bent |= is_off
        return self._doubt(is_new)

    def final_doubt(self, x: np.ndarray, values: np.ndarray) -> str | None:
        """One that is not linear does no harm if it holds, and has not held the design back."""
        (lower, upper), allowed = self._limits, self._allowed(x)
        is_broken = (values < lower - allowed) | (values > upper + allowed)
        has_bound = np.abs(self._planes(x) - self._limits).min(0) <= allowed
        return self._doubt(is_broken | (has_bound & self._is_bent))

    def _planes(self, x: np.ndarray) -> np.ndarray:
        return self._matrix @ x + self._offset

    def _allowed(self, x: np.ndarray) -> np.ndarray:
        largest_term = np.abs(self._matrix * x).max(1, initial=0)
        size = np.maximum(largest_term, np.abs(self._offset))
        # At the origin nothing has a size, so that of a unit step stands in.
        return self._tol * np.maximum(size, np.abs(self._matrix).max(1, initial=0).clip(max=1))

    def _doubt(self, rows: np.ndarray) -> str | None:
        if not rows.any():
            return None
        names = ", ".join(dict.fromkeys(self._names[rows]))
        return f"the constraint {names} is declared linear, but is not; remove its linear=True"


def stale_doubt(saved: Run, fresh: Run, steepest: np.ndarray, tol: float) -> str | None:
    """Of a run from a checkpoint. `steepest` is each row's largest derivative in any run."""
    has_moved = np.abs(fresh.values - saved.values) > _allowed(saved.values, tol)
    has_turned = np.abs(fresh.jacobian - saved.jacobian).max(1) > (
        _REPEAT_ERROR_OF_SLOPES * tol * steepest
    )
    if not (has_moved.any() or has_turned.any()):
        return None
    return (
        "the model no longer gives the results that the checkpoint holds, as after a change of a "
        "parameter; name another checkpoint, or delete this one"
    )


def broken_doubt(
    names: Sequence[str], believed: np.ndarray, fresh: np.ndarray, limits: np.ndarray, tol: float
) -> str | None:
    """Of the nonlinear constraints, when the best design is analysed again."""
    before, now = (np.abs(x - x.clip(*limits)) for x in (believed, fresh))
    if not (is_worse := now > before + _allowed(believed, tol)).any():
        return None
    name = np.array(names)[is_worse][0]
    return f"the constraint {name} held at the best design, but not when that was analysed again"


def _allowed(values: np.ndarray, tol: float) -> np.ndarray:
    return _REPEAT_ERROR * tol * np.abs(values).clip(min=1)
