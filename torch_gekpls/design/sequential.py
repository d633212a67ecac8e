"""`next_runs`: its arguments, and which of the two choosers gets them."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..data.runs import Runs
from ..data.space.space import WRITTEN_DIGITS, Space, obey_rules
from ..models.surrogate import Surrogate, current
from ..state.state import State
from ..support.checks import ArrayLike, as_tensor, check_seed, integer, require_finite
from ..support.reporting import progress
from ..support.tensors import plain_tensors
from .goal import Goal, Limits, Outputs
from .improving import improving_runs
from .informative import informative_runs, new_designs
from .narrowing import space_to_search

_MOST_COUNT = 2000  # at a time, since the work grows with its cube


@plain_tensors()
@progress("designing")
def next_runs(
    model: Surrogate,
    count: int = 1,
    *,
    bounds: ArrayLike = None,
    candidates: ArrayLike = None,
    pending: ArrayLike = None,
    seed: int = 0,
    minimize: Outputs = None,
    maximize: Outputs = None,
    limits: Limits = None,
) -> Any:
    """The `count` designs that together most lower the model's variance, best first.

    With `minimize` or `maximize`, they are those that most improve the best design or the front.
    They are a data frame if there is a `Space`, and otherwise a tensor (count, d).

    Args:
        model: a fitted model. If it has gradients, so will the new runs.
        count: how many are to run at the same time.
        bounds: a `Space` or `(2, d)`, where to run and to be accurate; by default the model's own,
            or the range of its runs.
        candidates: `(m, d)`, the only designs that can be run. They also stand for where the model
            is to be accurate. Only those count that obey the rules, and any `bounds`.
        pending: `(p, d)`, designs that are still running or have failed, to keep away from.
        seed: for the points that are tried.
        minimize: the outputs to lower, by name or by position from 0.
        maximize: those to raise. There may be four objectives in all.
        limits: for other outputs, `(low, high)` with None for no limit: `{"stress": (None, 250)}`.
    """
    state, seed = _checked(model), check_seed(seed)
    count, runs = integer("count", count, 1, _MOST_COUNT), state.runs
    has_goal = minimize is not None or maximize is not None or limits is not None
    goal = Goal.of(state, minimize, maximize, limits) if has_goal else None
    space, X = space_to_search(runs, bounds), runs.X[0]
    pending = X[:0] if pending is None else _points("pending", pending, runs)
    pending = torch.cat([pending, X[runs.y.isnan().all(0)]]).unique(dim=0)

    if candidates is None:
        if not (space.coding.high > space.coding.low).any():
            raise ValueError("the bounds, or without them the model's runs, span only one design")
        # Another seed for each size, so that a loop does not choose among the same points again.
        seed = (seed + 1_000_003 * len(X)) % 2**62
    else:
        given, known = _points("candidates", candidates, runs), torch.cat([X, pending])
        candidates = _open(given, known, space, bounds is not None, count)
    if goal is None:
        chosen = informative_runs(state, space, count, candidates, pending, seed)
    else:
        chosen = improving_runs(state, space, goal, count, candidates, pending, seed)
    has_space = runs.layout.space is not None or isinstance(bounds, Space)
    return space.decode(chosen) if has_space else chosen


def _checked(model: Surrogate) -> State:
    if not isinstance(model, Surrogate):
        raise ValueError(f"model must be a torch_gekpls model; got {type(model).__name__}")
    state = current(model)
    if trials := state.runs.layout.trials:
        raise ValueError(f"model is a batch of trials {trials}; next_runs takes a single one")
    if not state.fit.fitted:
        raise ValueError("model has not been fitted; call its fit() first")
    return state


def _points(name: str, given: ArrayLike, runs: Runs) -> Tensor:
    d = runs.X.shape[-1]
    points = as_tensor(name, runs.layout.in_input_order(name, given), runs.X.device).detach()
    if points.ndim < 2 and (d == 1 or points.numel() in (0, d)):
        points = points.reshape(-1, d)
    if points.ndim != 2 or points.shape[1] != d:
        raise ValueError(
            f"{name} has shape {tuple(points.shape)}; expected a row of {d} inputs each"
        )
    require_finite(name, points, 0)
    return points


def _open(candidates: Tensor, known: Tensor, space: Space, is_bounded: bool, count: int) -> Tensor:
    """The distinct ones that the space allows, and that are neither run nor pending."""
    coding = space.coding
    values = coding.values(candidates)
    is_allowed: np.ndarray = ~np.any(values[:, coding.is_count] % 1, axis=1)
    if is_bounded:
        is_allowed &= ((coding.low <= values) & (values <= coding.high)).all(1)
    is_allowed[is_allowed] = obey_rules(space, values[is_allowed], WRITTEN_DIGITS)
    found = new_designs(candidates[torch.from_numpy(is_allowed).to(known.device)], known)
    if len(found) < count:
        valid = "within bounds, " * is_bounded + "within the rules, " * bool(space.rules)
        raise ValueError(
            f"count is {count}, but only {len(found)} of the {len(candidates)} candidates are "
            f"distinct, {valid}and neither run nor pending"
        )
    return found
