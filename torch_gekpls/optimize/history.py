"""Every run so far, in the order in which it was told."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor
from torch.nn.functional import pad

from .constants import (
    BELIEVED_SPACING,
    MOST_REPEATS,
    NOTCHES,
    ROUNDED_RUNS,
    ROUNDING_ERRORS,
    RUNS_FOR_ERRORS,
    VALUE_ROUND_OFF,
)
from .region import Limits, Region
from .resolution import gauge, resolution


@dataclass(frozen=True)
class History:
    """A run's *responses* are its objective and then its m nonlinear constraints."""

    region: Region
    limits: Limits  # of the nonlinear constraints
    designs: Tensor  # (n, d)
    responses: Tensor  # (n, 1 + m)
    jacobians: Tensor  # (n, 1 + m, d)

    def __len__(self) -> int:
        return len(self.designs)

    @cached_property
    def points(self) -> Tensor:
        return self.region.point(self.designs)

    @cached_property
    def slopes(self) -> Tensor:
        return self.region.slopes(self.jacobians)

    @cached_property
    def failed(self) -> Tensor:
        return ~(self.responses.isfinite().all(1) & self.slopes.isfinite().flatten(1).all(1))

    @cached_property
    def is_foreign(self) -> Tensor:
        """Runs with another value of a fixed input, which are of another function."""
        return ~self.region.keeps_fixed(self.designs)

    @cached_property
    def usable(self) -> Tensor:
        return ~(self.failed | self.is_foreign)

    @cached_property
    def digit_resolution(self) -> Tensor:
        """(d,): the spacing of the digits to which the latest designs were rounded, or zero."""
        spacing = resolution(self.designs[-ROUNDED_RUNS:])[-1] * self.region.free
        if not spacing.any() or self._has_recent_repeat:
            return spacing
        point = self.region.point
        return spacing * (point(spacing).max() <= BELIEVED_SPACING * point(self._span).max())

    @cached_property
    def design_resolution(self) -> Tensor:
        """That, or the steps of a gauge once a design has come back twice."""
        if not self._has_recent_repeat:
            return self.digit_resolution
        is_gauge = ((self.steps > 0) & (self._span >= NOTCHES[0] * self.steps)).any()
        return self.digit_resolution.maximum(self.steps * is_gauge)

    @cached_property
    def _has_recent_repeat(self) -> bool:
        recent = self.designs[-ROUNDED_RUNS:]
        return len(recent.unique(dim=0)) < len(recent)

    @property
    def _span(self) -> Tensor:
        return self.designs.amax(0) - self.designs.amin(0)

    @cached_property
    def steps(self) -> Tensor:
        """(d,): those that the latest designs would fit, be it by chance; or zero."""
        recent, bounds = self.designs[-ROUNDED_RUNS:], self.region.bounds
        is_inside = (recent != bounds.lower) & (recent != bounds.upper)  # a bound may be no notch
        return gauge(recent, is_inside) * self.region.free

    def is_repeat(self, run: int) -> bool:
        return bool((self.designs[:run] == self.designs[run]).all(1).any())

    @cached_property
    def latest_repeats(self) -> int:
        """How many runs in a row, up to the last, have a design that was run before."""
        runs = range(len(self))[::-1][:MOST_REPEATS]
        return [*map(self.is_repeat, runs), False].index(False)

    @cached_property
    def value_rounding(self) -> float:
        """The error of the latest objectives for their few digits, or zero."""
        values = self.responses[self.usable, 0]
        if len(values) < RUNS_FOR_ERRORS:
            return 0.0
        spacing = resolution(values[-ROUNDED_RUNS:])[-1]
        return ROUNDING_ERRORS * float(spacing * (spacing <= BELIEVED_SPACING * values.abs().max()))

    def usable_steps(self, pairs: Iterable[tuple[int, int]]) -> Tensor:
        """The pairs (k, 2) of a centre and a run in which that run is usable."""
        ends = torch.tensor([*pairs], dtype=torch.long, device="cpu").view(-1, 2)
        return ends[self.usable[ends[:, 1]]]

    def value_error(self, run: int) -> float:
        return VALUE_ROUND_OFF * abs(float(self.responses[run, 0])) + self.value_rounding

    @cached_property
    def violations(self) -> Tensor:
        """Of each nonlinear constraint, (n, m)."""
        return self.limits.violation(self.responses[:, 1:])

    @cached_property
    def worst_violations(self) -> Tensor:
        """Of any bound or constraint, (n,)."""
        return torch.cat([self.violations, self.region.violation(self.designs)[:, None]], 1).amax(1)

    def merits(self, penalties: Tensor) -> Tensor:
        """The exact penalty function of each run."""
        return self.responses[:, 0] + self.violations @ penalties

    def first(self, count: int) -> "History":
        if count == len(self):
            return self
        runs = (part[:count] for part in (self.designs, self.responses, self.jacobians))
        return History(self.region, self.limits, *runs)

    def extended(
        self, designs: Tensor, responses: Tensor, jacobians: Tensor, limits: Limits | None
    ) -> "History":
        """How many values the constraints have is known once a run has succeeded."""
        limits = limits or self.limits
        if not self.failed.all() and len(limits.lower) != len(self.limits.lower):
            raise ValueError(
                f"the constraints have {len(limits.lower)} values, but they had "
                f"{len(self.limits.lower)} in earlier runs"
            )

        def widened(values: Tensor) -> Tensor:
            extra = 1 + len(limits.lower) - values.shape[1]
            return pad(values, (*[0, 0] * (values.ndim - 2), 0, extra), value=torch.nan)

        responses = torch.cat([widened(self.responses), widened(responses)])
        jacobians = torch.cat([widened(self.jacobians), widened(jacobians)])
        return History(
            self.region, limits, torch.cat([self.designs, designs]), responses, jacobians
        )
