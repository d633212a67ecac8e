"""The whole state of an optimisation. It is frozen, and what it asks for follows from it alone."""

from dataclasses import dataclass, replace
from functools import cached_property, reduce
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from ..support.reporting import advance
from .constants import (
    FIRST_SCATTER,
    LEAST_SCATTER,
    MOST_COMPANIONS,
    MOST_DRAWS,
    PLANNED_RUNS,
    PROBE_LENGTH,
    SAME_DESIGN,
    SAME_STEP,
    SCATTER_GROWTH,
)
from .history import History
from .planning import Plan, priced
from .probing import after_probe, next_probe
from .restarts import is_hopeless, next_start
from .stopping import Status, best_feasible, diagnosis, feasible, is_optimal, notch_inside
from .trust_region import TrustRegion

CHOOSING = "choosing designs"  # the stage that a progress bar counts


class Asked(NamedTuple):
    design: list[float]
    restart: int  # which local search asked
    origin: int | None  # its centre then
    company: int  # how many runs were under way with it


class End(NamedTuple):
    run: int
    status: int


@dataclass(frozen=True)
class OptimizerState:
    history: History
    tol: float
    global_search: bool
    seed: int
    trust: TrustRegion | None = None  # None until a run of this restart has succeeded
    pending: tuple[Asked, ...] = ()
    ends: tuple[End, ...] = ()  # of the earlier restarts of a global search
    penalties: Tensor | None = None  # of the last of those

    @cached_property
    def plan(self) -> Plan:
        assert self.trust
        return Plan(self.history, self.trust)

    @cached_property
    def status(self) -> Status:
        """Of the present restart."""
        if self.trust is None:
            return Status.RUNNING if self.ends else Status.NO_RUN
        if not self.history.region.free.any():
            holds = feasible(self.history, self.tol)[self.trust.centre]
            return Status.OPTIMAL if holds else Status.INFEASIBLE
        if self._is_stationary:
            return Status.OPTIMAL if self.probe is None else Status.RUNNING
        return diagnosis(self.history, self.plan, self.tol)

    @cached_property
    def _is_stationary(self) -> bool:
        history, trust = self.history, self.trust
        return (
            trust is not None
            and bool(history.region.free.any())
            and is_optimal(history, trust, self.tol)
        )

    @cached_property
    def probe(self) -> Tensor | None:
        """A run that a stationary centre still needs. A global search looks elsewhere anyway."""
        if self.trust is None or self.global_search or not self._is_stationary:
            return None
        point = next_probe(
            self.history, self.trust, self.tol, self._generator(len(self.history))[1]
        )
        return point if point is not None and _is_new(point, self.history.points) else None

    def _generator(self, count: int) -> tuple[int, torch.Generator]:
        seed = int(np.random.SeedSequence([self.seed, count]).generate_state(1)[0])
        return seed, torch.Generator().manual_seed(seed)

    @cached_property
    def outcome(self) -> tuple[int | None, Status]:
        """The best run, and what is known of it."""
        ends = [*self.ends, *([End(self.trust.centre, self.status.value)] if self.trust else [])]
        if not ends:
            return None, Status.NO_RUN
        history, values = self.history, self.history.responses[:, 0]
        if (run := best_feasible(history, self.tol)) is None:
            run, status = min(ends, key=lambda end: float(history.worst_violations[end.run]))
            return run, Status(status)
        # A run may undercut an optimum by round-off, or by the slack that `tol` leaves constraints.
        penalties = self.trust.penalties if self.trust else self.penalties
        assert penalties is not None
        merit = history.merits(2 * penalties)[run] + history.value_error(run)
        for end in ends:
            if Status(end.status).success and values[end.run] <= merit:
                return end.run, Status(end.status)
        if self.global_search:
            return run, Status.RUNNING
        return run, Status.STALLED if self.status.success else self.status

    @property
    def done(self) -> bool:
        goes_on = self.global_search and self.history.region.free.any()
        return not goes_on and self.status not in (Status.RUNNING, Status.NO_RUN)

    @property
    def waiting(self) -> Tensor:
        designs = self.history.designs.new_tensor([asked.design for asked in self.pending])
        return designs.view(-1, self.history.designs.shape[1])

    def asked(self, count: int) -> "OptimizerState":
        """With `count` more designs pending."""
        state, region = self._turned(), self.history.region
        company = len(state.pending) + count
        origin = state.trust.centre if state.trust else None
        for _ in range(count):
            advance(CHOOSING)
            design = region.design(state._next_point()).tolist()
            state = state._with(Asked(design, len(state.ends), origin, company))
        return state

    def expecting(self, designs: Tensor) -> "OptimizerState":
        """With these designs pending too."""
        origin, company = (
            self.trust.centre if self.trust else None,
            len(self.pending) + len(designs),
        )
        asked = (Asked(design, len(self.ends), origin, company) for design in designs.tolist())
        return reduce(OptimizerState._with, asked, self)

    def _with(self, asked: Asked) -> "OptimizerState":
        changed = replace(self, pending=(*self.pending, asked))
        # None of these depends on what is pending.
        known = vars(self).keys() & {"plan", "status", "outcome", "probe", "_is_stationary"}
        vars(changed).update({name: vars(self)[name] for name in known})
        return changed

    def told(self, history: History, company: int = 1) -> "OptimizerState":
        """With the runs that `history` has beyond this state's.

        Those that were not asked for are taken to have been made `company` at a time.
        """
        state, origin = self, None
        for run in range(len(self.history), len(history)):
            trust, left = state.trust, len(history) - run
            if trust and left <= PLANNED_RUNS and history.region.free.any():
                trust = state.plan.trust
            known = history.first(run + 1) if left <= 1 + PLANNED_RUNS else history
            if left % company == 0:
                origin = trust.centre if trust else None
            asked = _answered(state.pending, history, run)
            if asked is None or asked.restart == len(self.ends):
                source = asked or Asked([], len(self.ends), origin, company)
                is_probe = trust is not None and left <= PLANNED_RUNS and state._is_stationary
                trust = _advanced(trust, known, run, source, left > 1 + PLANNED_RUNS)
                if is_probe and trust is not None and trust.centre != run:
                    trust = after_probe(known, trust, run)
            pending = tuple(other for other in state.pending if other is not asked)
            state = replace(state, history=known, trust=trust, pending=pending)
        many = len(history) - len(self.history) > PLANNED_RUNS
        return state._recentred() if many else state

    def _recentred(self) -> "OptimizerState":
        """At the best feasible run, if by its multipliers that is the better.

        Scattered runs can draw the centre to where the objective is low and the penalties too.
        """
        history, trust, best = self.history, self.trust, best_feasible(self.history, self.tol)
        if trust is None or best is None or best == trust.centre:
            return self
        distances = (history.points - history.points[best]).norm(dim=1)
        distances = distances.where(history.usable & (distances > 0), torch.inf)
        if best in (end.run for end in self.ends) or not distances.isfinite().any():
            return self
        nearest = int(distances.argmin())
        radius = history.points[best] - history.points[nearest]
        rival = replace(trust, centre=best, radius=radius, improved=True)
        rival = priced(history, replace(rival, pairs=(*trust.pairs, (nearest, best))))
        merits = history.merits(rival.penalties)
        return replace(self, trust=rival) if merits[best] < merits[trust.centre] else self

    def _turned(self) -> "OptimizerState":
        """With a global search's present restart ended, if it has done what it can."""
        if not self.global_search or self.trust is None or not self.history.region.free.any():
            return self
        if self.status is Status.RUNNING:
            best, runs = best_feasible(self.history, self.tol), [end.run for end in self.ends]
            if best is None or not is_hopeless(self.history, self.plan, runs, best):
                return self
        ends = (*self.ends, End(self.trust.centre, self.status.value))
        return replace(self, trust=None, ends=ends, penalties=self.plan.trust.penalties)

    def _next_point(self) -> Tensor:
        history, region = self.history, self.history.region
        waiting = region.point(self.waiting)
        taken = torch.cat([history.points, waiting])
        seed, generator = self._generator(len(taken))
        taken = taken[~pad(history.is_foreign, (0, len(waiting)))]
        if self.probe is not None:
            point, origin, scatter = (
                self.probe,
                history.points[self.plan.trust.centre],
                PROBE_LENGTH,
            )
        elif self.trust is not None and region.free.any():
            inside = notch_inside(history, self.plan, self.tol)
            point = self.plan.point if inside is None else inside
            if (
                history.failed[-2:].sum() == 2
            ):  # straight on, a hidden constraint never shows its slant
                point = self.plan.companion(0, generator)
            for attempt in range(MOST_COMPANIONS):
                if _is_new(point, taken) and self.plan.is_apart_from(point, waiting):
                    return point
                point = self.plan.companion(len(waiting) + attempt, generator)
            origin = history.points[self.trust.centre]
            scatter = max(FIRST_SCATTER * float(self.trust.radius.norm()), LEAST_SCATTER)
        elif self.penalties is not None:
            point = origin = next_start(history, self.penalties, taken, seed)
            scatter = FIRST_SCATTER
        else:
            point = origin = region.project(region.point(region.bounds.nearest(region.start)))
            scatter = FIRST_SCATTER * SCATTER_GROWTH ** min(int(history.failed.sum()), 10)
        for _ in range(MOST_DRAWS):
            if _is_new(point, taken):
                return point
            aside = torch.empty_like(origin).normal_(generator=generator)
            point = region.project(origin + aside * (scatter / aside.norm()))
            scatter *= 1.1
        raise ValueError("the bounds and linear constraints leave no design that has not been run")


def _answered(pending: tuple[Asked, ...], history: History, run: int) -> Asked | None:
    """The pending design that this run is, as nearly as it could be set."""
    if not pending:
        return None
    region, point = history.region, history.points[run]
    asked = region.point(point.new_tensor([one.design for one in pending]))
    gaps = (asked - point).norm(dim=1)
    nearest = int(gaps.argmin())
    if gaps[nearest] <= SAME_DESIGN * max(1.0, float(point.norm())):
        return pending[nearest]
    origin = pending[nearest].origin
    step = 1.0 if origin is None else (asked[nearest] - history.points[origin]).norm()
    notch = region.point(history.first(run + 1).steps)
    beyond_notch = ((asked[nearest] - point).abs() - notch).clamp_min(0).norm()
    return pending[nearest] if beyond_notch <= SAME_STEP * step else None


def _advanced(
    trust: TrustRegion | None, history: History, run: int, asked: Asked, unplanned: bool
) -> TrustRegion | None:
    if trust is not None:
        origin = trust.centre if asked.origin is None else asked.origin
        trust = trust.after(history, run, origin, asked.company)
    elif not history.failed[run] and history.region.holds(history.designs[run]):
        trust = TrustRegion.from_run(history, run)
    # Where no plan will follow, a new centre still needs its penalties.
    moved = trust is not None and trust.centre == run and history.region.free.any()
    return priced(history, trust) if trust and unplanned and moved else trust


def _is_new(point: Tensor, taken: Tensor) -> bool:
    return not (taken == point).all(1).any()
