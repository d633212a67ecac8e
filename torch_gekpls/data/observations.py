"""What a model observes, in scaled units: at each point a value and m partial derivatives.

Rows are ordered by slot, then by point: n values, n first chosen derivatives, and so on. A slot
that is not `seen` is padding, which lets trials with different counts share one tensor.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from .runs import Runs
from .scaling import Scaling


@dataclass(frozen=True)
class Sites:
    """Where the function is observed."""

    points: Tensor  # (B, n, d)
    axes: Tensor  # (B, m, n): the input of each derivative, distinct within a point
    seen: Tensor | None = None  # (B, 1 + m, n); None when every slot is
    step: Tensor | None = None  # (B, 1, 1, 1): derivatives are differences over this distance

    @staticmethod
    def of_values(points: Tensor) -> Sites:
        B, n, _ = points.shape
        return Sites(points, points.new_empty(B, 0, n, dtype=torch.long))

    @property
    def slots(self) -> int:
        return 1 + self.axes.shape[1]

    @property
    def rows(self) -> int:
        return self.slots * self.points.shape[1]

    def per_slot(self, per_input: Tensor) -> Tensor:
        """Spread (B, d) over the derivative slots, (B, m, n)."""
        # Expanded first, so that the backward pass adds in an order that CUDA repeats.
        return per_input[..., None].expand(-1, -1, self.axes.shape[-1]).gather(1, self.axes)

    def per_input(self, per_slot: Tensor) -> Tensor:
        """Sum (B, m, n) over the slots of each input, (B, d), in an order that CUDA repeats."""
        return torch.zeros_like(self.points.mT).scatter_(1, self.axes, per_slot).sum(-1)

    def rows_of(
        self, values: Callable[[Tensor], Tensor], gradients: Callable[[Tensor], Tensor]
    ) -> Tensor:
        """A function at values with all derivatives or none, laid out as targets are."""
        rows = values(self.points)[:, None]
        if self.slots > 1:
            rows = torch.cat([rows, gradients(self.points).mT], 1)
        return rows * self.mask()

    def mask(self) -> Tensor:
        """`seen` as a tensor in every case."""
        if self.seen is not None:
            return self.seen
        B, n, _ = self.points.shape
        return self.points.new_ones(B, self.slots, n, dtype=torch.bool)


@dataclass(frozen=True)
class Observations:
    """Sites, with what was observed there."""

    sites: Sites
    targets: Tensor  # (B, 1 + m, n), zero where not seen
    noise: Tensor | None = None  # (B, 1 + m, n) known variances

    def values(self) -> Observations:
        """Without the derivatives."""
        seen, noise = (None if x is None else x[:, :1] for x in (self.sites.seen, self.noise))
        sites = replace(Sites.of_values(self.sites.points), seen=seen)
        return Observations(sites, self.targets[:, :1], noise)

    def less(self, known: Tensor) -> Observations:
        """With a known part of the targets taken off."""
        return replace(self, targets=(self.targets - known) * self.sites.mask())

    def values_or_nan(self) -> Tensor:
        """(B, n), NaN where none was observed."""
        return self.targets[:, 0].where(self.sites.mask()[:, 0], torch.nan)

    def without_values(self) -> Observations:
        """The derivatives, and of the values only the first, which fixes the constant."""
        seen = self.sites.mask().clone()
        seen[:, 0] &= seen[:, 0].cumsum(1) == 1
        return Observations(replace(self.sites, seen=seen), self.targets * seen, self.noise)

    def sliced(self, points: slice) -> Observations:
        B, n, _ = self.sites.points.shape
        return self.take(torch.arange(n, device=self.targets.device)[points].expand(B, 1, -1))

    def take(self, points: Tensor, trials: Tensor | None = None) -> Observations:
        """Blocks of points, (B, G, b), as B G trials of b points; of these `trials`, if given."""
        trials = torch.arange(len(points), device=points.device) if trials is None else trials
        trial = trials[:, None, None]

        def pick(slots: Tensor) -> Tensor:
            return slots.mT[trial, points].flatten(0, 1).mT.contiguous()

        old = self.sites
        seen = None if old.seen is None else pick(old.seen)
        step = None if old.step is None else old.step[trials].repeat_interleave(points.shape[1], 0)
        sites = Sites(old.points[trial, points].flatten(0, 1), pick(old.axes), seen, step)
        noise = None if self.noise is None else pick(self.noise)
        return Observations(sites, pick(self.targets), noise)


def joined(first: Observations, second: Observations) -> Observations:
    """The points of one and then of the other, with the same slots."""
    both = first, second
    seen = torch.cat([one.sites.mask() for one in both], -1)
    points = torch.cat([one.sites.points for one in both], 1)
    sites = Sites(points, torch.cat([one.sites.axes for one in both], -1), seen)
    noise = None
    if first.noise is not None or second.noise is not None:
        noise = torch.cat([0 * one.targets if one.noise is None else one.noise for one in both], -1)
    return Observations(sites, torch.cat([one.targets for one in both], -1), noise)


def all_axes(points: Tensor) -> Tensor:
    """Every input at every point, (B, d, n)."""
    B, n, d = points.shape
    return torch.arange(d, device=points.device)[:, None].expand(B, d, n)


def observe(
    runs: Runs, scaling: Scaling, axes: Tensor | None = None, chosen: Tensor | None = None
) -> Observations:
    """Scale the runs, and keep the derivatives `axes` (default: all known) where `chosen`."""
    points = scaling.inputs(runs.X)
    targets = scaling.values(runs.y)[:, None]
    if runs.dy is None:
        axes = Sites.of_values(points).axes
    else:
        axes = all_axes(points) if axes is None else axes
        slopes = scaling.gradients(runs).mT.gather(1, axes)
        if chosen is not None:
            slopes = slopes.masked_fill(~chosen, torch.nan)
        targets = torch.cat([targets, slopes], 1)
    noise = None
    if runs.noise is not None or runs.gradient_noise is not None:
        noise = torch.zeros_like(targets)
        if runs.noise is not None:
            noise[:, 0] = scaling.value_variances(runs, runs.noise)
        if runs.gradient_noise is not None:
            noise[:, 1:] = scaling.gradient_variances(runs, runs.gradient_noise).mT.gather(1, axes)
    seen = ~targets.isnan()
    sites = Sites(points, axes, None if seen.all() else seen)
    return Observations(sites, targets.nan_to_num(0.0), noise)
