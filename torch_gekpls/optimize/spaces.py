"""A `Space` in SciPy's terms. The optimiser moves its real inputs, and the others must be fixed."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy.optimize import Bounds, LinearConstraint

from ..data.space.space import Space
from ..support.checks import ArrayLike
from ..support.reporting import listed

_INSTEAD = "fit a model, and use torch_gekpls.design.next_runs with minimize="


def in_scipys_terms(
    x0: ArrayLike, space: Space, constraints: list[Any]
) -> tuple[ArrayLike, Bounds, list[Any]]:
    """x has the real inputs; or also the fixed counts, if `x0` has a number for each of those."""
    coding, rules = space.coding, space.linear
    names, is_free = np.array(coding.names), coding.low < coding.high
    if free := names[is_free & ~coding.is_real].tolist():
        raise ValueError(
            f"the optimiser moves only real inputs, but bounds leaves {listed(free)} free; fix "
            f"each to one value, as in Integer(3, 3) or Categorical(['alu']), or else {_INSTEAD}"
        )
    if space.functions:
        raise ValueError(
            "the optimiser takes only a space's linear rules; give a function with its Jacobian "
            f"as a NonlinearConstraint, or else {_INSTEAD}"
        )
    if not coding.is_real.any():
        raise ValueError("bounds has no real input for the optimiser to move")

    is_kept = coding.is_real
    if x0 is None:
        x0 = coding.at(np.full(len(names), 0.5))[is_kept]
    elif isinstance(x0, Mapping | pd.DataFrame) or isinstance(getattr(x0, "index", 0), pd.Index):
        x0 = _by_name(x0, coding.real_names)
    elif np.shape(x0) == (np.sum(~coding.is_level),):
        is_kept = ~coding.is_level
    elif np.size(x0) != is_kept.sum():
        raise ValueError(
            f"x0 has shape {tuple(np.shape(x0))}; expected a number for each real input: "
            f"{listed(coding.real_names, 12)}"
        )
    fixed = rules.matrix[:, ~is_kept] @ coding.low[~is_kept]
    matrix, lower, upper = rules.matrix[:, is_kept], rules.lower - fixed, rules.upper - fixed
    moves = matrix[:, is_free[is_kept]].any(1)
    if rules.excess(coding.low[None])[0, ~moves].any():
        raise ValueError("the fixed inputs break a rule of the space")
    linear = [LinearConstraint(matrix[moves], lower[moves], upper[moves])] if moves.any() else []
    return x0, Bounds(coding.low[is_kept], coding.high[is_kept]), [*constraints, *linear]


def _by_name(x0: Any, names: list[str]) -> Any:
    if isinstance(x0, pd.Series) and not any(isinstance(name, str) for name in x0.index):
        return x0
    if missing := [name for name in names if name not in x0]:
        raise ValueError(f"x0 lacks the input {missing[0]!r}")
    return np.squeeze([x0[name] for name in names])
