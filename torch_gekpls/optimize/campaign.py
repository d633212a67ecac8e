"""The whole state of an optimisation. It is frozen, and what it asks for follows from it alone."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .history import History
from .local_model import VALUE_ROUND_OFF
from .planning import Plan, priced
from .restarts import is_hopeless, next_start
from .search import Search
from .stopping import Status, best_feasible, feasible, is_optimal, verdict

# Of runs that are told together, only the last few are worth a model each.
_PLANNED_RUNS = 4
_MOST_COMPANIONS, _MOST_DRAWS = 8, 200
_FIRST_SCATTER, _SCATTER_GROWTH = 0.3, 1.5  # in scales, for runs around a start that has no result
_LEAST_SCATTER = 1e-6
# A design that comes back this near to one that was asked for, in scales, was only rounded.
_SAME_DESIGN = 1e-4


class Asked(NamedTuple):
    design: list[float]
    leg: int  # which local search asked
    origin: int | None  # its centre then
    company: int  # how many runs were under way with it


class End(NamedTuple):
    run: int
    status: int


@dataclass(frozen=True)
class Campaign:
    history: History
    tol: float
    global_search: bool
    seed: int
    search: Search | None = None  # None until a run of this leg has succeeded
    pending: tuple[Asked, ...] = ()
    ends: tuple[End, ...] = ()  # of the earlier legs of a global search
    penalties: Tensor | None = None  # of the last of those

    @cached_property
    def plan(self) -> Plan:
        assert self.search
        return Plan(self.history, self.search)

    @cached_property
    def status(self) -> Status:
        """Of the present leg."""
        if self.search is None:
            return Status.RUNNING if self.ends else Status.NO_RUN
        if not self.history.region.free.any():
            holds = feasible(self.history, self.tol)[self.search.centre]
            return Status.OPTIMAL if holds else Status.INFEASIBLE
        if is_optimal(self.history, self.search, self.tol):
            return Status.OPTIMAL
        return verdict(self.history, self.plan, self.tol)

    @cached_property
    def outcome(self) -> tuple[int | None, Status]:
        """The best run, and what is known of it."""
        ends = [*self.ends, *([End(self.search.centre, self.status.value)] if self.search else [])]
        if not ends:
            return None, Status.NO_RUN
        history, values = self.history, self.history.responses[:, 0]
        if (run := best_feasible(history, self.tol)) is None:
            run, status = min(ends, key=lambda end: float(history.worst_violations[end.run]))
            return run, Status(status)
        # A run may undercut an optimum by round-off, or by the slack that `tol` leaves constraints.
        penalties = self.search.penalties if self.search else self.penalties
        assert penalties is not None
        merit = history.merits(2 * penalties)[run] + VALUE_ROUND_OFF * values[run].abs()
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

    def asked(self, count: int) -> "Campaign":
        """With `count` more designs pending."""
        campaign, region = self._turned(), self.history.region
        company = len(campaign.pending) + count
        origin = campaign.search.centre if campaign.search else None
        for _ in range(count):
            design = region.design(campaign._next_point()).tolist()
            campaign = campaign._with(Asked(design, len(campaign.ends), origin, company))
        return campaign

    def _with(self, asked: Asked) -> "Campaign":
        changed = replace(self, pending=(*self.pending, asked))
        known = vars(self).keys() & {"plan", "status", "outcome"}  # none depends on what is pending
        vars(changed).update({name: vars(self)[name] for name in known})
        return changed

    def told(self, history: History, company: int = 1) -> "Campaign":
        """With the runs that `history` has beyond this campaign's.

        Those that were not asked for are taken to have been made `company` at a time.
        """
        campaign, origin = self, None
        for run in range(len(self.history), len(history)):
            search, left = campaign.search, len(history) - run
            if search and left <= _PLANNED_RUNS and history.region.free.any():
                search = campaign.plan.search
            known = history.first(run + 1) if left <= 1 + _PLANNED_RUNS else history
            if left % company == 0:
                origin = search.centre if search else None
            asked = self._match(campaign.pending, history.designs[run])
            if asked is None or asked.leg == len(self.ends):
                source = asked or Asked([], len(self.ends), origin, company)
                search = _advanced(search, known, run, source, left > 1 + _PLANNED_RUNS)
            pending = tuple(other for other in campaign.pending if other is not asked)
            campaign = replace(campaign, history=known, search=search, pending=pending)
        many = len(history) - len(self.history) > _PLANNED_RUNS
        return campaign._recentred() if many else campaign

    def _recentred(self) -> "Campaign":
        """At the best feasible run, if by its multipliers that is the better.

        Scattered runs can draw the centre to where the objective is low and the penalties too.
        """
        history, search, best = self.history, self.search, best_feasible(self.history, self.tol)
        if search is None or best is None or best == search.centre:
            return self
        distances = (history.points - history.points[best]).norm(dim=1)
        distances = distances.where(~history.failed & (distances > 0), torch.inf)
        if best in (end.run for end in self.ends) or not distances.isfinite().any():
            return self
        nearest = int(distances.argmin())
        reach = history.points[best] - history.points[nearest]
        rival = replace(search, centre=best, reach=reach, improved=True)
        rival = priced(history, replace(rival, pairs=(*search.pairs, (nearest, best))))
        merits = history.merits(rival.penalties)
        return replace(self, search=rival) if merits[best] < merits[search.centre] else self

    def _match(self, pending: tuple[Asked, ...], design: Tensor) -> Asked | None:
        region = self.history.region
        gaps = [float(region.point(design.new_tensor(a.design) - design).norm()) for a in pending]
        near = gaps and min(gaps) <= _SAME_DESIGN * max(1.0, float(region.point(design).norm()))
        return pending[gaps.index(min(gaps))] if near else None

    def _turned(self) -> "Campaign":
        """With a global search's present leg ended, if it has done what it can."""
        if not self.global_search or self.search is None or not self.history.region.free.any():
            return self
        if self.status is Status.RUNNING:
            best, runs = best_feasible(self.history, self.tol), [end.run for end in self.ends]
            if best is None or not is_hopeless(self.history, self.plan, runs, best):
                return self
        ends = (*self.ends, End(self.search.centre, self.status.value))
        return replace(self, search=None, ends=ends, penalties=self.plan.search.penalties)

    def _next_point(self) -> Tensor:
        history, region = self.history, self.history.region
        waiting = region.point(self.waiting)
        taken = torch.cat([history.points, waiting])
        seed = int(np.random.SeedSequence([self.seed, len(taken)]).generate_state(1)[0])
        generator = torch.Generator().manual_seed(seed)
        if self.search is not None and region.free.any():
            point = self.plan.point
            if history.failed[-2:].sum() == 2:  # straight on, a wall never shows its slant
                point = self.plan.companion(0, generator)
            for attempt in range(_MOST_COMPANIONS):
                if _is_new(point, taken) and self.plan.is_apart_from(point, waiting):
                    return point
                point = self.plan.companion(len(waiting) + attempt, generator)
            origin = history.points[self.search.centre]
            scatter = max(_FIRST_SCATTER * float(self.search.reach.norm()), _LEAST_SCATTER)
        elif self.penalties is not None:
            point = origin = next_start(history, self.penalties, taken, seed)
            scatter = _FIRST_SCATTER
        else:
            point = origin = region.project(region.point(region.bounds.nearest(region.start)))
            scatter = _FIRST_SCATTER * _SCATTER_GROWTH ** min(int(history.failed.sum()), 10)
        for _ in range(_MOST_DRAWS):
            if _is_new(point, taken):
                return point
            aside = torch.empty_like(origin).normal_(generator=generator)
            point = region.project(origin + aside * (scatter / aside.norm()))
            scatter *= 1.1
        raise ValueError("the bounds and linear constraints leave no design that has not been run")


def _advanced(
    search: Search | None, history: History, run: int, asked: Asked, unplanned: bool
) -> Search | None:
    if search is not None:
        origin = search.centre if asked.origin is None else asked.origin
        search = search.after(history, run, origin, asked.company)
    elif not history.failed[run] and history.region.holds(history.designs[run]):
        search = Search.from_run(history, run)
    # Where no plan will follow, a new centre still needs its penalties.
    moved = search is not None and search.centre == run and history.region.free.any()
    return priced(history, search) if search and unplanned and moved else search


def _is_new(point: Tensor, taken: Tensor) -> bool:
    return not (taken == point).all(1).any()
