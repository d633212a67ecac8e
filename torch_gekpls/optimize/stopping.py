"""When a search ends, and why."""

from enum import Enum

import torch
from torch import Tensor

from ..support.tensors import TINY
from .constants import (
    FAINTEST_INPUT,
    FARTHEST,
    FEASIBILITY_SHARE,
    IDLE_SHARE,
    SHORTEST_STEP,
    VALUE_ROUND_OFF,
)
from .history import History
from .planning import Plan
from .quadratic_program import multipliers
from .trust_region import TrustRegion


class Status(Enum):
    """The value is `result.status`."""

    OPTIMAL = 0
    OUT_OF_RUNS = 1
    PRECISE = 2
    STALLED = 3
    INFEASIBLE = 4
    UNBOUNDED = 5
    NO_RUN = 6
    RUNNING = 7
    STOPPED = 99

    @property
    def success(self) -> bool:
        return self in (Status.OPTIMAL, Status.PRECISE)

    @property
    def message(self) -> str:
        return _MESSAGES[self]


_MESSAGES = {
    Status.OPTIMAL: "converged: the constraints hold, and the projected gradient is within tol",
    Status.OUT_OF_RUNS: "stopped after max_runs runs, before the optimality test was met",
    Status.PRECISE: "converged: no step lowers the value by more than its round-off, and the "
    "projected gradient is within the square root of tol",
    Status.STALLED: "stalled: no nearby run is better, though the gradient says that one should "
    "be; the gradients may be inexact, the function rough, or the runs beyond may fail",
    Status.INFEASIBLE: "stalled where the constraints do not hold and no nearby run mends them; "
    "they may contradict each other",
    Status.UNBOUNDED: "the objective keeps falling as x grows; it seems to be unbounded",
    Status.NO_RUN: "no run within the bounds and linear constraints has succeeded",
    Status.RUNNING: "the optimality test is not met yet",
    Status.STOPPED: "`callback` raised `StopIteration`",
}


def feasible(history: History, tol: float) -> Tensor:
    """Whether each run's nonlinear constraints hold to `tol`, and to `tol` of their slopes."""
    slopes = history.slopes[~history.failed, 1:].norm(dim=2)
    steepest = torch.cat([slopes, slopes.new_zeros(1, slopes.shape[1])]).amax(0)
    own = (history.jacobians[:, 1:].nan_to_num().abs() @ history.designs.abs()[..., None])[..., 0]
    allowed = (tol * steepest.clamp_max(1)).maximum(VALUE_ROUND_OFF * own)
    return ~history.failed & (history.violations <= allowed).all(1)


def best_feasible(history: History, tol: float) -> int | None:
    runs = feasible(history, tol).nonzero()[:, 0]
    ranked = runs[history.responses[runs, 0].argsort(stable=True)].tolist()
    return next((run for run in ranked if history.region.holds(history.designs[run])), None)


def optimality(history: History, trust: TrustRegion, lenient: bool = False) -> float:
    """The largest derivative of the Lagrangian at the centre, over its input's reference.

    That is the largest derivative in that input of any centre so far, but at most `max(1, |f|)`:
    so neither the units of f nor a start that is far out can pass the test early. The `lenient`
    reference is of any run, since a start may be at the optimum already.
    """
    sound = sorted({trust.centre, *(run for pair in trust.pairs for run in pair[: 1 + lenient])})
    responses, slopes = history.responses[trust.centre], history.slopes[trust.centre]
    steepest = history.slopes[sound, 0].abs().amax(0)
    most = float(steepest.max().minimum(responses[0].abs().clamp_min(1))) or 1.0
    rows, limits = history.region.rows
    values = torch.cat([responses[1:], rows @ history.points[trust.centre]])
    rows, limits = torch.cat([slopes[1:], rows]), history.limits.joined(limits)
    free = limits.nearest(values) - rows @ slopes[0] / most
    cap, guess = torch.full_like(values, torch.inf), torch.zeros_like(values)
    y = most * multipliers(rows @ rows.T, free, limits.lower, limits.upper, cap, guess)
    sizes = torch.cat([history.slopes[sound, 1:].abs().amax(0), rows[len(slopes) - 1 :].abs()])
    # An input that only idle constraints feel is judged as if they bore a share of the gradient.
    idle = (IDLE_SHARE * most / sizes.norm(dim=1)).nan_to_num(0.0, 0.0)
    idle[len(slopes) - 1 : len(idle) - len(history.region.matrix)] = 0  # but not the bounds
    references = steepest.maximum(y.abs().maximum(idle) @ sizes).clamp(FAINTEST_INPUT * most, most)
    residual = (slopes[0] + y @ rows).abs() - VALUE_ROUND_OFF * slopes[0].abs()
    return float((residual.clamp_min(0) / references.clamp_min(TINY)).max())


def is_optimal(history: History, trust: TrustRegion, tol: float) -> bool:
    holds = feasible(history, FEASIBILITY_SHARE * tol)[trust.centre]
    return bool(holds) and optimality(history, trust) <= tol


def diagnosis(history: History, plan: Plan, tol: float) -> Status:
    """For a centre that is not optimal."""
    trust, points = plan.trust, history.points
    centre = points[trust.centre]
    if centre.abs().max() > FARTHEST:
        return Status.UNBOUNDED
    covered = (points - centre).abs().amax(0)
    short = ((plan.point - centre).abs() <= SHORTEST_STEP * tol * covered).all()
    futile = abs(plan.gain) <= VALUE_ROUND_OFF * abs(float(history.responses[trust.centre, 0]))
    if not torch.equal(plan.point, centre) and (trust.improved or not (short or futile)):
        return Status.RUNNING
    if not feasible(history, tol)[trust.centre]:
        # A constraint may be flat at the start, as at the middle of a sphere, and nowhere else.
        return Status.INFEASIBLE if trust.pairs else Status.RUNNING
    return (
        Status.PRECISE if optimality(history, trust, lenient=True) <= tol**0.5 else Status.STALLED
    )
