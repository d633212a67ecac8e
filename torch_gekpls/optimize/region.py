"""Where designs may lie: the bounds and the linear constraints, in units of a typical step."""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from .constants import (
    CHANCE_VARIANCE,
    LINEAR_ROUND_OFF,
    LINEAR_TOLERANCE,
    MOST_ROUNDING,
    SHARE_OF_WIDTH,
    TOKEN_WIDTH,
)
from .quadratic_program import least_multipliers
from .resolution import resolution


@dataclass(frozen=True)
class Limits:
    lower: Tensor
    upper: Tensor

    def violation(self, values: Tensor) -> Tensor:
        return (values - self.nearest(values)).abs()

    def nearest(self, values: Tensor) -> Tensor:
        return values.clamp(self.lower, self.upper)

    def of_rows(self, rows: Tensor) -> "Limits":
        return Limits(self.lower[rows], self.upper[rows])

    def joined(self, other: "Limits") -> "Limits":
        return Limits(torch.cat([self.lower, other.lower]), torch.cat([self.upper, other.upper]))


@dataclass(frozen=True)
class Region:
    """The fields are in the user's units. A *point* has the free inputs, each over its scale."""

    start: Tensor  # (d,)
    bounds: Limits
    matrix: Tensor  # (l, d)
    limits: Limits

    @cached_property
    def free(self) -> Tensor:
        return self.bounds.lower < self.bounds.upper

    @cached_property
    def scale(self) -> Tensor:
        """From the bounds, or else the start. Powers of two, so that no design is rounded."""
        width = (self.bounds.upper - self.bounds.lower)[self.free]
        size = self.bounds.nearest(self.start)[self.free].abs()
        hints = torch.where(width < TOKEN_WIDTH * size.clamp_min(1), SHARE_OF_WIDTH * width, size)
        if not (known := hints > 0).any():
            return torch.ones_like(hints)
        logs = hints.log()
        middle, variance = logs[known].quantile(0.5), logs[known].var(correction=0)
        believed = (1 - CHANCE_VARIANCE / variance).clamp_min(0)
        logs = middle.lerp(torch.where(known, logs, middle), believed)
        return logs.exp().minimum(width).log2().round().exp2()

    @cached_property
    def box(self) -> Limits:
        return Limits(self.point(self.bounds.lower), self.point(self.bounds.upper))

    @cached_property
    def bounded(self) -> Tensor:
        """The inputs of a point that have a finite bound, and so one of the first `rows`."""
        return self.box.lower.isfinite() | self.box.upper.isfinite()

    @cached_property
    def rows(self) -> tuple[Tensor, Limits]:
        """The finite bounds and the linear constraints of a point, as one matrix."""
        bounded = self.bounded
        axes = torch.nn.functional.one_hot(bounded.nonzero()[:, 0], max(len(bounded), 1))
        fixed = self.matrix[:, ~self.free] @ self.bounds.lower[~self.free]
        limits = Limits(self.box.lower[bounded], self.box.upper[bounded])
        limits = limits.joined(Limits(self.limits.lower - fixed, self.limits.upper - fixed))
        return torch.cat([axes[:, : len(bounded)], self.slopes(self.matrix)]), limits

    def point(self, design: Tensor) -> Tensor:
        return design[..., self.free] / self.scale

    def slopes(self, gradient: Tensor) -> Tensor:
        return gradient[..., self.free] * self.scale

    def design(self, point: Tensor) -> Tensor:
        return self.bounds.lower.masked_scatter(self.free, point * self.scale)

    def violation(self, designs: Tensor) -> Tensor:
        """The largest of each design (n, d), in the user's units."""
        both = self.bounds.violation(designs), self.limits.violation(designs @ self.matrix.T)
        return torch.cat(both, -1).amax(-1)

    def keeps_fixed(self, designs: Tensor) -> Tensor:
        """Whether designs (..., d) have the fixed inputs at their values."""
        slack = LINEAR_TOLERANCE * designs.abs()
        return (self.bounds.violation(designs) <= slack)[..., ~self.free].all(-1)

    def holds(self, design: Tensor, rounded: bool = True) -> bool:
        """If it may be `rounded`, it may lie outside by what its digits cannot show."""
        point = self.point(design)
        if not self.keeps_fixed(design):
            return False
        if self._within(point, LINEAR_TOLERANCE):
            return True
        rounding = self.point(resolution(design) / 2).clamp_max(MOST_ROUNDING)
        return rounded and self._within(point, LINEAR_TOLERANCE, rounding)

    def project(self, point: Tensor) -> Tensor:
        """The nearest point inside."""
        rows, limits = self.rows
        clipped = self.box.nearest(point)
        for _ in range(2):  # the second pass removes what the first one's penalty leaves
            if not len(self.matrix) or self._within(clipped, LINEAR_ROUND_OFF):
                break
            y = least_multipliers(rows, rows @ point, limits.lower, limits.upper)
            point = clipped = self.box.nearest(point - y @ rows)
        return clipped

    def _within(self, point: Tensor, tolerance: float, rounding: Tensor | float = 0.0) -> bool:
        rows, limits = self.rows
        slack = rows.abs() @ (tolerance * point.abs().clamp_min(1) + rounding)
        return bool((limits.violation(rows @ point) <= slack).all())
