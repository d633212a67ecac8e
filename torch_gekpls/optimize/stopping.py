"""When a search ends, and why."""

from enum import Enum
from typing import NamedTuple

import torch
from torch import Tensor

from ..support.tensors import TINY
from .constants import (
    CURVED_STEP,
    FAINTEST_INPUT,
    FARTHEST,
    FEASIBILITY_SHARE,
    HIDDEN_ERROR,
    HIDDEN_MARGIN,
    IDLE_SHARE,
    LEAST_LOAD,
    MOST_REPEATS,
    SHORTEST_STEP,
    VALUE_ROUND_OFF,
)
from .history import History
from .planning import Plan
from .quadratic_program import least_multipliers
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
    RESOLVED = 8
    REFUTED = 9
    STOPPED = 99

    @property
    def success(self) -> bool:
        return self in (Status.OPTIMAL, Status.PRECISE, Status.RESOLVED)

    @property
    def message(self) -> str:
        return _MESSAGES[self]


_MESSAGES = {
    Status.OPTIMAL: "converged: the constraints hold, and the projected gradient is within tol",
    Status.OUT_OF_RUNS: "stopped after max_runs runs, before the optimality test was met",
    Status.PRECISE: "converged: no step lowers the value by more than its round-off, and the "
    "projected gradient is as small as that allows",
    Status.RESOLVED: "converged as far as the designs' digits or steps allow: the next move would "
    "be rounded away; set them more finely to go on",
    Status.STALLED: "stalled: no nearby run is better, though the gradient says that one should "
    "be; the gradients may be inexact, the function rough, or the runs beyond may fail",
    Status.INFEASIBLE: "stalled where the constraints do not hold and no nearby run mends them; "
    "they may contradict each other",
    Status.UNBOUNDED: "the objective keeps falling as x grows; it seems to be unbounded",
    Status.NO_RUN: "no run within the bounds and linear constraints has succeeded",
    Status.RUNNING: "the optimality test is not met yet",
    Status.REFUTED: "the model's own values at the best design contradict the search",
    Status.STOPPED: "`callback` raised `StopIteration`",
}


def feasible(history: History, tol: float) -> Tensor:
    """Whether each run's nonlinear constraints hold to `tol`, and to `tol` of their slopes."""
    slopes = history.slopes[history.usable, 1:].norm(dim=2)
    steepest = torch.cat([slopes, slopes.new_zeros(1, slopes.shape[1])]).amax(0)
    sizes = history.jacobians[:, 1:].nan_to_num().abs()
    round_off = VALUE_ROUND_OFF * history.designs.abs()

    def lost_to(spacing: Tensor) -> Tensor:
        return (sizes @ (round_off + spacing)[..., None])[..., 0]

    # No notch of a gauge meets an equality, but some do meet an inequality.
    is_equality = history.limits.lower == history.limits.upper
    own = lost_to(history.design_resolution).where(is_equality, lost_to(history.digit_resolution))
    allowed = (tol * steepest.clamp_max(1)).maximum(own)
    return history.usable & (history.violations <= allowed).all(1)


def best_feasible(history: History, tol: float) -> int | None:
    runs = feasible(history, tol).nonzero()[:, 0]
    ranked = runs[history.responses[runs, 0].argsort(stable=True)].tolist()
    return next((run for run in ranked if history.region.holds(history.designs[run])), None)


class Stationarity(NamedTuple):
    """The constraints are the nonlinear ones, and then `Region.rows`."""

    error: float
    residual: Tensor  # (d,): the gradient of the Lagrangian
    multipliers: Tensor  # positive at an upper limit
    binding: Tensor  # (·, d): the slopes of the constraints that bear a load


def stationarity(history: History, trust: TrustRegion, lenient: bool = False) -> Stationarity:
    """At the centre. Its error is the largest residual over its input's reference.

    That is the largest derivative in that input of any centre so far, but at most `max(1, |f|)`:
    so neither the units of f nor a start that is far out can pass the test early. The `lenient`
    reference is of any run, since a start may be at the optimum already.
    """
    sound = sorted({trust.centre, *(run for pair in trust.pairs for run in pair[: 1 + lenient])})
    sound = [run for run in sound if run not in trust.wild] if lenient else sound
    responses, slopes = history.responses[trust.centre], history.slopes[trust.centre]
    steepest = history.slopes[sound, 0].nan_to_num(0.0, 0.0, 0.0).abs().amax(0)
    most = float(steepest.max().minimum(responses[0].abs().clamp_min(1))) or 1.0
    rows, limits = history.region.rows
    values = torch.cat([responses[1:], rows @ history.points[trust.centre]])
    rows, limits = torch.cat([slopes[1:], rows]), history.limits.joined(limits)
    free = limits.nearest(values) - rows @ slopes[0] / most
    y = most * least_multipliers(rows, free, limits.lower, limits.upper)
    sizes = torch.cat(
        [
            history.slopes[sound, 1:].nan_to_num(0.0, 0.0, 0.0).abs().amax(0),
            rows[len(slopes) - 1 :].abs(),
        ]
    )
    # An input that only idle constraints feel is judged as if they bore a share of the gradient.
    idle = (IDLE_SHARE * most / sizes.norm(dim=1)).nan_to_num(0.0, 0.0)
    idle[len(slopes) - 1 : len(idle) - len(history.region.matrix)] = 0  # but not the bounds
    references = steepest.maximum(y.abs().maximum(idle) @ sizes).clamp(FAINTEST_INPUT * most, most)
    residual = slopes[0] + y @ rows
    excess = (residual.abs() - VALUE_ROUND_OFF * slopes[0].abs()).clamp_min(0)
    binds = (y.abs() * rows.norm(dim=1) > LEAST_LOAD * most) | (limits.lower == limits.upper)
    return Stationarity(
        float((excess / references.clamp_min(TINY)).max()), residual, y, rows[binds]
    )


def is_optimal(history: History, trust: TrustRegion, tol: float) -> bool:
    holds = feasible(history, FEASIBILITY_SHARE * tol)[trust.centre]
    return bool(holds) and stationarity(history, trust).error <= tol


def diagnosis(history: History, plan: Plan, tol: float) -> Status:
    """For a centre that is not optimal."""
    trust, points = plan.trust, history.points
    centre = points[trust.centre]
    if centre.abs().max() > FARTHEST:
        return Status.UNBOUNDED
    covered = (points[~history.is_foreign] - centre).abs().amax(0)
    short = ((plan.point - centre).abs() <= SHORTEST_STEP * tol * covered).all()
    futile = abs(plan.gain) <= history.value_error(trust.centre)
    goes_on = not torch.equal(plan.point, centre) and (trust.improved or not (short or futile))
    if not (is_rounded := _is_rounded_away(history, plan)) and goes_on:
        return Status.RUNNING
    if not feasible(history, tol)[trust.centre]:
        if is_rounded and _has_feasible_neighbour(history, trust, tol):
            return Status.STALLED
        if is_rounded and notch_inside(history, plan, tol) is not None:
            return Status.RUNNING
        # A constraint may be flat at the start, as at the middle of a sphere, and nowhere else.
        return Status.INFEASIBLE if trust.pairs else Status.RUNNING
    found = stationarity(history, trust, lenient=True)
    # On a coarse gauge much of the gradient remains, even where the model's own minimum is.
    is_small = found.error <= HIDDEN_ERROR or (is_rounded and not plan.reaches_radius)
    is_hidden = is_small and found.residual.norm() <= _hidden_slope(history, trust)
    if found.error > tol**0.5 and not is_hidden:
        return Status.STALLED
    return Status.RESOLVED if is_rounded else Status.PRECISE


def notch_inside(history: History, plan: Plan, tol: float) -> Tensor | None:
    """If the centre is rounded past a constraint: a new point, a step back in each input."""
    run, spacing = plan.trust.centre, history.region.point(history.design_resolution)
    is_stuck = history.latest_repeats >= MOST_REPEATS
    if is_stuck or not _is_rounded_away(history, plan) or feasible(history, tol)[run]:
        return None
    values = history.responses[run, 1:]
    outwards = (values - history.limits.nearest(values)) @ history.slopes[run, 1:]
    point = history.region.project(history.points[run] - spacing * outwards.sign())
    is_run = ((history.points - point).abs() <= spacing / 2).all(1).any()
    return None if is_run else point


def _has_feasible_neighbour(history: History, trust: TrustRegion, tol: float) -> bool:
    return bool((_beside_centre(history, trust) & feasible(history, tol)).any())


def _beside_centre(history: History, trust: TrustRegion) -> Tensor:
    """The usable runs within two steps of the designs' resolution."""
    spacing, points = history.region.point(history.design_resolution), history.points
    return ((points - points[trust.centre]).abs() <= 2.5 * spacing).all(1) & history.usable


def _is_rounded_away(history: History, plan: Plan) -> bool:
    """Whether the next design would come back as the centre, or as a run beside it."""
    if history.latest_repeats >= MOST_REPEATS:
        return True
    spacing, points = history.region.point(history.design_resolution), history.points
    # A radius that has yet to grow is no reason to stop.
    if not spacing.all() or (plan.reaches_radius and plan.trust.improved):
        return False
    # A repeat shows that it is not enough to round to the nearest, as where digits are cut off.
    reach = (1.0 if history.latest_repeats else 0.501) * spacing
    beside = _beside_centre(history, plan.trust)
    return bool(((points[beside] - plan.point).abs() <= reach).all(1).any())


def _hidden_slope(history: History, trust: TrustRegion) -> float:
    """The most that rounded designs and values leave of the gradient at an optimum."""
    if not len(ends := history.usable_steps(trust.pairs)):
        return 0.0
    lengths, turns = (
        x[ends].diff(dim=1)[:, 0].norm(dim=1) for x in (history.points, trust.mix @ history.slopes)
    )
    # Errors in the gradients would pass for curvature over the shortest steps.
    curvature = (turns / lengths)[lengths >= CURVED_STEP * lengths.max()].max()
    spacing = history.region.point(history.design_resolution).norm()
    return HIDDEN_MARGIN * float(
        curvature * spacing + (2 * curvature * history.value_rounding).sqrt()
    )
