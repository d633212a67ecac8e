"""From a search's runs to its next step."""

from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from ..support.tensors import TINY
from .constants import (
    CAUTION,
    COMPANION_LENGTHS,
    COMPANION_TILT,
    EDGE_RUNS,
    FAILURES_FOR_EDGE,
    FLAT_SLOPE,
    LEAST_PENALTY,
    LONGEST_STEP,
    MERIT_MARGIN,
    MOST_HALVINGS,
    MOST_NEIGHBOURS,
    MOST_PAIRS,
    NEIGHBOURS,
    NOISY_NEIGHBOURS,
    ON_BOUND,
    PENALTY_MARGIN,
    PENALTY_MEMORY,
    RECENT_RUNS,
    SIGNAL_TO_NOISE,
    STEP_SHARES,
    TO_OPEN_BOUND,
)
from .curvature import Curvature
from .hidden_constraints import hidden_constraint, open_bounds
from .history import History
from .local_model import LocalModel, Neighbours, fit_local_model, has_kinks
from .region import Limits
from .subproblem import Subproblem
from .trust_region import TrustRegion


@dataclass(frozen=True)
class _Frame:
    """The problem around the centre, in the curvature's coordinates."""

    history: History
    trust: TrustRegion

    @cached_property
    def curvature(self) -> Curvature:
        history, trust = self.history, self.trust
        gradients = trust.mix @ history.slopes
        pairs = self._clear_pairs(gradients)[-MOST_PAIRS:]
        steps, changes = (x[pairs[:, 1]] - x[pairs[:, 0]] for x in (history.points, gradients))
        slope = float(history.slopes[trust.centre, 0].norm()) or 1.0
        return Curvature.of(
            steps,
            changes,
            slope / float(trust.radius.norm()),
            bool(trust.multipliers.any()),
            history.region.scale,
        )

    def _clear_pairs(self, gradients: Tensor) -> Tensor:
        """Those whose gradients differ by more than noise, (k, 2), and always the first two.

        Once steps are too short for that, the shortest way back that is long enough stands in.
        """
        trust, least = self.trust, SIGNAL_TO_NOISE * self.trust.noise
        pairs = self.history.usable_steps(pair for pair in trust.pairs if pair[1] not in trust.wild)
        clear = (gradients[pairs[:, 1]] - gradients[pairs[:, 0]]).norm(dim=1) >= least
        far = pairs[(gradients[pairs[:, 0]] - gradients[trust.centre]).norm(dim=1) >= least, 0]
        stands_in = len(far) and not clear[-1]
        clear[:2] = True
        if not stands_in:
            return pairs[clear]
        return torch.cat([pairs[clear], pairs.new_tensor([[far[-1], trust.centre]])])

    @cached_property
    def length(self) -> float:
        return float(self.curvature.coordinates(self.trust.radius).norm())

    @cached_property
    def subproblem(self) -> Subproblem:
        rows, limits = self.history.region.rows
        values = rows @ self.history.points[self.trust.centre]
        equal = limits.lower == limits.upper
        lower = torch.where(equal, 0.0, (limits.lower - values).clamp_max(0))
        upper = torch.where(equal, 0.0, (limits.upper - values).clamp_min(0))
        bounded, shares = self.history.region.bounded, values.new_ones(2, len(values))
        shares[:, : int(bounded.sum())][self.open_bounds[0][:, bounded]] = TO_OPEN_BOUND
        lower, upper = lower * shares[0], upper * shares[1]
        return Subproblem(self.history.limits, self.curvature.slopes(rows), Limits(lower, upper))

    @cached_property
    def open_bounds(self) -> tuple[Tensor, Tensor]:
        return open_bounds(self.history)

    @property
    def unexplained_failures(self) -> Tensor:
        return self.history.failed & ~self.history.is_foreign & ~self.open_bounds[1]

    def offsets(self, points: Tensor) -> Tensor:
        return self.curvature.coordinates(points - self.history.points[self.trust.centre])

    def hidden_constraint(self) -> tuple[Tensor, Tensor]:
        offsets = self.offsets(self.history.points)
        order = offsets.norm(dim=1).argsort(stable=True)
        sound, failed = self.history.usable[order], self.unexplained_failures[order]
        return hidden_constraint(
            offsets[order[sound][:EDGE_RUNS]], offsets[order[failed][:EDGE_RUNS]]
        )

    def neighbours(self) -> tuple[Neighbours, int]:
        """The nearest runs, and the latest two, which say where the model was wrong; then more
        if errors persist. And how many the first are."""
        history, trust = self.history, self.trust
        offsets = self.offsets(history.points)
        distances = offsets.norm(dim=1)
        usable = history.usable & (distances > 0)
        usable[list(trust.wild)] = False
        count = (NOISY_NEIGHBOURS if trust.noisy_steps else NEIGHBOURS) - 1
        order = distances.argsort(stable=True)
        latest = {run for pair in trust.pairs[-2:] for run in pair if usable[run]}
        nearest = order[usable[order]].tolist()
        chosen = sorted({*nearest[:count], *latest})
        judges = len(chosen)
        if trust.errors_persist:
            chosen += [run for run in nearest[:MOST_NEIGHBOURS] if run not in chosen]
        runs = [trust.centre, *chosen]
        slopes = self.curvature.slopes(history.slopes[runs])
        return Neighbours(
            offsets[chosen], history.responses[runs], slopes, history.value_rounding
        ), judges


def priced(history: History, trust: TrustRegion) -> TrustRegion:
    """The search with the multipliers of its centre, and penalties that exceed them."""
    if not len(trust.multipliers):
        return trust
    frame, slopes = _Frame(history, trust), history.slopes[trust.centre]
    responses, curvature = history.responses[trust.centre], frame.curvature
    model = LocalModel.quadratic(responses, curvature.slopes(slopes), curvature.hessian)
    multipliers = frame.subproblem.first_order_multipliers(model)
    lengths = slopes.norm(dim=1)
    force = float((lengths * torch.cat([lengths.new_ones(1), multipliers.abs()])).max()) or 1.0
    # A constraint that is broken but flat has no multiplier, and is worth any detour.
    lengths = lengths[1:].maximum(FLAT_SLOPE * history.violations[trust.centre])
    least = (LEAST_PENALTY * force / lengths).nan_to_num(0.0, 0.0)
    needed = (MERIT_MARGIN * multipliers.abs()).maximum(least)
    # Powell's rule, in logarithms.
    penalties = needed.maximum(trust.penalties**PENALTY_MEMORY * needed ** (1 - PENALTY_MEMORY))
    return replace(trust, multipliers=multipliers, penalties=penalties)


class Plan:
    """The next point, the gain in merit that it promises, and the search that will judge it."""

    def __init__(self, history: History, trust: TrustRegion) -> None:
        trust = priced(history, trust)
        self._frame = frame = _Frame(history, trust)
        may_err, (runs, judges) = trust.noisy_steps > 0 or not trust.improved, frame.neighbours()
        self._model = fit_local_model(
            runs,
            frame.curvature.hessian,
            trust.mix,
            may_err and not has_kinks(runs, trust.mix),
            judges,
        )
        self._subproblem = frame.subproblem
        if frame.unexplained_failures[-RECENT_RUNS:].sum() >= FAILURES_FOR_EDGE:
            self._subproblem = frame.subproblem.within(*frame.hidden_constraint())
        for halvings in range(MOST_HALVINGS):  # no run is spent on a step that promises a loss
            radius = frame.length / 2**halvings
            self._step = self._solved(self._model, radius)
            if (share := self._prudent_share()) < 1:
                radius = share * float(self._step.norm())
                self._step = self._solved(self._model, radius)
            before, after = (self._model(z)[0] for z in (torch.zeros_like(self._step), self._step))
            penalties = self._penalties_for_gain(before, after)
            self.gain = frame.subproblem.merit(before, penalties)
            self.gain -= frame.subproblem.merit(after, penalties)
            self.reaches_radius = bool(self._step.norm() > 0.99 * radius)
            if self.gain >= 0 or self._step.norm() < radius / 2**MOST_HALVINGS:
                break
        self.point = self._point(self._step)
        self.trust = replace(
            trust,
            penalties=penalties,
            noisy_steps=trust.noisy_steps + 1 if self._model.error_model != "none" else 0,
            noise=self._model.slope_noise * frame.curvature.noise_gain,
        )

    def is_apart_from(self, point: Tensor, others: Tensor) -> bool:
        gaps = (self._frame.offsets(others) - self._frame.offsets(point)).norm(dim=1)
        return bool((gaps > COMPANION_TILT / 2 * self._step.norm()).all())

    def companion(self, index: int, generator: torch.Generator) -> Tensor:
        """A point to run beside `point`: at another length, on a model that is tilted at random."""
        share, hessian = COMPANION_LENGTHS[index % len(COMPANION_LENGTHS)], self._model.hessian
        aside = torch.empty_like(self._step).normal_(generator=generator)
        stiffness = (self._step @ hessian(self._step)).clamp_min(0).sqrt()
        slopes = self._model.slopes.clone()
        slopes[0] -= hessian.mapped(torch.sqrt)(aside * (COMPANION_TILT * stiffness / aside.norm()))
        radius = share * float(self._step.norm())
        return self._point(self._solved(replace(self._model, slopes=slopes), radius))

    def _prudent_share(self) -> float:
        """How much of the step gains most, once the model's own doubt is counted against it."""
        if self._model.spread is None:
            return 1.0
        steps = self._step.new_tensor(STEP_SHARES)[:, None] * self._step
        penalties = self._frame.trust.penalties
        merits = [self._subproblem.merit(self._model(z)[0], penalties) for z in steps]
        return STEP_SHARES[
            int((steps.new_tensor(merits) + CAUTION * self._model.spread(steps)).argmin())
        ]

    def _solved(self, model: LocalModel, radius: float) -> Tensor:
        if not radius > TINY**0.5:
            return torch.zeros_like(model.slopes[0])
        z = self._subproblem.solve(model, radius).nan_to_num(0.0, 0.0, 0.0)
        longest = LONGEST_STEP * self._frame.trust.radius.norm()
        return z * (longest / self._frame.curvature.step(z).norm()).clamp_max(1)

    def _point(self, z: Tensor) -> Tensor:
        history, step = self._frame.history, self._frame.curvature.step(z)
        point = history.points[self._frame.trust.centre] + step
        box, near = history.region.box, ON_BOUND * step.abs().max()

        def snapped(point: Tensor) -> Tensor:
            for bound, is_open in zip(
                (box.lower, box.upper), self._frame.open_bounds[0], strict=True
            ):
                point = torch.where(((point - bound).abs() < near) & ~is_open, bound, point)
            return point

        return snapped(history.region.project(snapped(point)))

    def _penalties_for_gain(self, before: Tensor, after: Tensor) -> Tensor:
        """Raised, if need be, until a step that pays for feasibility counts as a gain."""
        history, trust = self._frame.history, self._frame.trust
        mended = history.limits.violation(before[1:]) - history.limits.violation(after[1:])
        cost = after[0] - before[0]
        lacking = PENALTY_MARGIN * cost - trust.penalties @ mended
        shares = ((mended > 0) / history.slopes[trust.centre, 1:].norm(dim=1)).nan_to_num(0.0, 0.0)
        if cost > 0 and lacking > 0 and shares.any():
            return trust.penalties + shares * (lacking / (shares @ mended))
        return trust.penalties
