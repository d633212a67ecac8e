"""From a search's runs to its next step."""

from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from ..support.tensors import TINY
from .curvature import Curvature
from .history import History
from .local_model import LocalModel, Neighbours, fit_local_model
from .region import Limits
from .search import LONGEST_STEP, Search
from .subproblem import PENALTY_MARGIN, Subproblem
from .walls import wall

# More neighbours gained nothing on exact runs; noise is averaged over a few more.
_NEIGHBOURS, _NOISY_NEIGHBOURS = 12, 16
_MOST_NEIGHBOURS = 36  # where errors persist; about 1,300 rows
_MOST_PAIRS = 150  # bounds the cost of a step
_SIGNAL_TO_NOISE = 3.0  # below it, a change of gradient says little of the curvature
# An idle constraint's penalty, as a share of the largest force, so that breaking it is not free.
_LEAST_PENALTY = 0.1
_FLAT = 1e-8  # a slope that would take 1e8 scales to mend the violation
# A companion step differs from the best by this share of it: enough to learn a new direction.
_ASIDE = 0.2
_COMPANION_LENGTHS = (1.0, 0.5, 0.2, 2.0)  # a line search in parallel, mostly backtracking
# One failure may be chance; two of the last four suggest an edge, which the nearest runs locate.
_RECENT_RUNS, _FAILURES_FOR_WALL, _WALL_RUNS = 4, 2, 12
# Standard deviations that count against a step. It saves 4% of the runs; 1 or more saves none.
_CAUTION, _SHARES = 0.4, (1.0, 0.7, 0.5, 0.35, 0.25)
_MOST_HALVINGS = 4  # of the radius, while the model promises a loss; real runs shrink it further
_ON_BOUND = 1e-9  # of the step; what the quadratic programs leave


@dataclass(frozen=True)
class _Frame:
    """The problem around the centre, in the curvature's coordinates."""

    history: History
    search: Search

    @cached_property
    def curvature(self) -> Curvature:
        history, search = self.history, self.search
        gradients = search.mix @ history.slopes
        pairs = self._clear_pairs(gradients)[-_MOST_PAIRS:]
        steps, changes = (x[pairs[:, 1]] - x[pairs[:, 0]] for x in (history.points, gradients))
        slope = float(history.slopes[search.centre, 0].norm()) or 1.0
        return Curvature.of(
            steps,
            changes,
            slope / float(search.reach.norm()),
            bool(search.multipliers.any()),
            history.region.scale,
        )

    def _clear_pairs(self, gradients: Tensor) -> Tensor:
        """Those whose gradients differ by more than noise, (k, 2), and always the first two.

        Once steps are too short for that, the shortest way back that is long enough stands in.
        """
        search, least = self.search, _SIGNAL_TO_NOISE * self.search.noise
        pairs = torch.tensor(search.pairs, dtype=torch.long, device="cpu").view(-1, 2)
        clear = (gradients[pairs[:, 1]] - gradients[pairs[:, 0]]).norm(dim=1) >= least
        far = pairs[(gradients[pairs[:, 0]] - gradients[search.centre]).norm(dim=1) >= least, 0]
        stands_in = len(far) and not clear[-1]
        clear[:2] = True
        if not stands_in:
            return pairs[clear]
        return torch.cat([pairs[clear], pairs.new_tensor([[far[-1], search.centre]])])

    @cached_property
    def radius(self) -> float:
        return float(self.curvature.coordinates(self.search.reach).norm())

    @cached_property
    def subproblem(self) -> Subproblem:
        rows, limits = self.history.region.rows
        values = rows @ self.history.points[self.search.centre]
        equal = limits.lower == limits.upper
        lower = torch.where(equal, 0.0, (limits.lower - values).clamp_max(0))
        upper = torch.where(equal, 0.0, (limits.upper - values).clamp_min(0))
        return Subproblem(self.history.limits, self.curvature.slopes(rows), Limits(lower, upper))

    def offsets(self, points: Tensor) -> Tensor:
        return self.curvature.coordinates(points - self.history.points[self.search.centre])

    def wall(self) -> tuple[Tensor, Tensor]:
        offsets = self.offsets(self.history.points)
        order = offsets.norm(dim=1).argsort(stable=True)
        failed = self.history.failed[order]
        return wall(offsets[order[~failed][:_WALL_RUNS]], offsets[order[failed][:_WALL_RUNS]])

    def neighbours(self) -> tuple[Neighbours, int]:
        """The nearest runs, and the latest two, which say where the model was wrong; then more
        if errors persist. And how many the first are."""
        history, search = self.history, self.search
        offsets = self.offsets(history.points)
        distances = offsets.norm(dim=1)
        usable = ~history.failed & (distances > 0)
        usable[list(search.wild)] = False
        count = (_NOISY_NEIGHBOURS if search.flawed else _NEIGHBOURS) - 1
        order = distances.argsort(stable=True)
        latest = {run for pair in search.pairs[-2:] for run in pair if usable[run]}
        nearest = order[usable[order]].tolist()
        chosen = sorted({*nearest[:count], *latest})
        judges = len(chosen)
        if search.errors_persist:
            chosen += [run for run in nearest[:_MOST_NEIGHBOURS] if run not in chosen]
        runs = [search.centre, *chosen]
        slopes = self.curvature.slopes(history.slopes[runs])
        return Neighbours(offsets[chosen], history.responses[runs], slopes), judges


def priced(history: History, search: Search) -> Search:
    """The search with the multipliers of its centre, and penalties that exceed them."""
    if not len(search.multipliers):
        return search
    frame, slopes = _Frame(history, search), history.slopes[search.centre]
    responses, curvature = history.responses[search.centre], frame.curvature
    model = LocalModel.quadratic(responses, curvature.slopes(slopes), curvature.hessian)
    multipliers = frame.subproblem.first_order_multipliers(model)
    lengths = slopes.norm(dim=1)
    force = float((lengths * torch.cat([lengths.new_ones(1), multipliers.abs()])).max()) or 1.0
    # A constraint that is broken but flat has no multiplier, and is worth any detour.
    lengths = lengths[1:].maximum(_FLAT * history.violations[search.centre])
    least = (_LEAST_PENALTY * force / lengths).nan_to_num(0.0, 0.0)
    needed = (PENALTY_MARGIN * multipliers.abs()).maximum(least)
    penalties = needed.maximum((search.penalties * needed).sqrt())  # Powell's rule, in logarithms
    return replace(search, multipliers=multipliers, penalties=penalties)


class Plan:
    """The next point, the gain in merit that it promises, and the search that will judge it."""

    def __init__(self, history: History, search: Search) -> None:
        search = priced(history, search)
        self._frame = frame = _Frame(history, search)
        doubt, (runs, judges) = search.flawed > 0 or not search.improved, frame.neighbours()
        self._model = fit_local_model(runs, frame.curvature.hessian, search.mix, doubt, judges)
        self._subproblem = frame.subproblem
        if history.failed[-_RECENT_RUNS:].sum() >= _FAILURES_FOR_WALL:
            self._subproblem = frame.subproblem.within(*frame.wall())
        for halvings in range(_MOST_HALVINGS):  # no run is spent on a step that promises a loss
            radius = frame.radius / 2**halvings
            self._step = self._solved(self._model, radius)
            if (share := self._prudent_share()) < 1:
                radius = share * float(self._step.norm())
                self._step = self._solved(self._model, radius)
            before, after = (self._model(z)[0] for z in (torch.zeros_like(self._step), self._step))
            penalties = self._penalties_for_gain(before, after)
            self.gain = frame.subproblem.merit(before, penalties)
            self.gain -= frame.subproblem.merit(after, penalties)
            self.reaches_radius = bool(self._step.norm() > 0.99 * radius)
            if self.gain >= 0 or self._step.norm() < radius / 2**_MOST_HALVINGS:
                break
        self.point = self._point(self._step)
        self.search = replace(
            search,
            penalties=penalties,
            flawed=search.flawed + 1 if self._model.flaw != "none" else 0,
            noise=self._model.slope_noise * frame.curvature.noise_gain,
        )

    def is_apart_from(self, point: Tensor, others: Tensor) -> bool:
        gaps = (self._frame.offsets(others) - self._frame.offsets(point)).norm(dim=1)
        return bool((gaps > _ASIDE / 2 * self._step.norm()).all())

    def companion(self, index: int, generator: torch.Generator) -> Tensor:
        """A point to run beside `point`: at another length, on a model that is tilted at random."""
        share, hessian = _COMPANION_LENGTHS[index % len(_COMPANION_LENGTHS)], self._model.hessian
        aside = torch.empty_like(self._step).normal_(generator=generator)
        stiffness = (self._step @ hessian(self._step)).clamp_min(0).sqrt()
        slopes = self._model.slopes.clone()
        slopes[0] -= hessian.mapped(torch.sqrt)(aside * (_ASIDE * stiffness / aside.norm()))
        radius = share * float(self._step.norm())
        return self._point(self._solved(replace(self._model, slopes=slopes), radius))

    def _prudent_share(self) -> float:
        """How much of the step gains most, once the model's own doubt is counted against it."""
        if self._model.spread is None:
            return 1.0
        steps = self._step.new_tensor(_SHARES)[:, None] * self._step
        penalties = self._frame.search.penalties
        merits = [self._subproblem.merit(self._model(z)[0], penalties) for z in steps]
        return _SHARES[
            int((steps.new_tensor(merits) + _CAUTION * self._model.spread(steps)).argmin())
        ]

    def _solved(self, model: LocalModel, radius: float) -> Tensor:
        if not radius > TINY**0.5:
            return torch.zeros_like(model.slopes[0])
        z = self._subproblem.solve(model, radius).nan_to_num(0.0, 0.0, 0.0)
        longest = LONGEST_STEP * self._frame.search.reach.norm()
        return z * (longest / self._frame.curvature.step(z).norm()).clamp_max(1)

    def _point(self, z: Tensor) -> Tensor:
        history, step = self._frame.history, self._frame.curvature.step(z)
        point = history.points[self._frame.search.centre] + step
        for bound in (history.region.box.lower, history.region.box.upper):
            point = torch.where((point - bound).abs() < _ON_BOUND * step.abs().max(), bound, point)
        return history.region.project(point)

    def _penalties_for_gain(self, before: Tensor, after: Tensor) -> Tensor:
        """Raised, if need be, until a step that pays for feasibility counts as a gain."""
        history, search = self._frame.history, self._frame.search
        mended = history.limits.violation(before[1:]) - history.limits.violation(after[1:])
        cost = after[0] - before[0]
        lacking = PENALTY_MARGIN * cost - search.penalties @ mended
        shares = ((mended > 0) / history.slopes[search.centre, 1:].norm(dim=1)).nan_to_num(0.0, 0.0)
        if cost > 0 and lacking > 0 and shares.any():
            return search.penalties + shares * (lacking / (shares @ mended))
        return search.penalties
