"""Where designs may lie: the bounds and the linear constraints, in units of a typical step."""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from .constants import (
    CHANCE_VARIANCE,
    LINEAR_ROUND_OFF,
    LINEAR_TOLERANCE,
    SHARE_OF_WIDTH,
    TOKEN_WIDTH,
)
from .quadratic_program import multipliers


@dataclass(frozen=True)
class Limits:
    lower: Tensor
    upper: Tensor

    def violation(self, values: Tensor) -> Tensor:
        return (values - self.nearest(values)).abs()

    def nearest(self, values: Tensor) -> Tensor:
        return values.clamp(self.lower, self.upper)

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
    def rows(self) -> tuple[Tensor, Limits]:
        """The finite bounds and the linear constraints of a point, as one matrix."""
        bounded = self.box.lower.isfinite() | self.box.upper.isfinite()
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

    def holds(self, design: Tensor) -> bool:
        fixed = self.bounds.violation(design) <= LINEAR_TOLERANCE * design.abs()
        return bool(fixed[~self.free].all()) and self._within(self.point(design), LINEAR_TOLERANCE)

    def project(self, point: Tensor) -> Tensor:
        """The nearest point inside."""
        rows, limits = self.rows
        clipped = self.box.nearest(point)
        for _ in range(2):  # the second pass removes what the first one's penalty leaves
            if not len(self.matrix) or self._within(clipped, LINEAR_ROUND_OFF):
                break
            values = rows @ point
            cap, guess = torch.full_like(values, torch.inf), torch.zeros_like(values)
            y = multipliers(rows @ rows.T, values, limits.lower, limits.upper, cap, guess)
            point = clipped = self.box.nearest(point - y @ rows)
        return clipped

    def _within(self, point: Tensor, tolerance: float) -> bool:
        rows, limits = self.rows
        size = rows.abs() @ point.abs().clamp_min(1)
        return bool((limits.violation(rows @ point) <= tolerance * size).all())
