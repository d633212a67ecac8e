"""A weighted sum of kernel functions: the posterior mean, and the matrix-free product."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from ..data.observations import Sites
from ..support.tensors import plain_tensors
from .pairs import Pairs, axis_offsets
from .profiles import Profile

# The squared distance of the farthest run from the origin, in length scales. Beyond it the plane
# would spare less than two thirds of the round-off.
_FLAT_REACH = 0.02


@dataclass(frozen=True)
class Expansion:
    """`Σ weight · cov(row, f(x))` over the rows of `sites`, at O(nd) a query whatever m is."""

    sites: Sites
    weights: Tensor  # (B, 1 + m, n)
    precision: Tensor  # (B, d)
    profile: Profile
    pulls: Tensor  # (B, n, d): the derivative weights times precision, on their own axes
    anchors: Tensor  # (B, 1, n): pulls · points
    # With very long length scales the weights are huge, and cancel. Then the plane that the terms'
    # values at zero make is summed beforehand, which takes most of the round-off out of the mean.
    is_flat: bool = False

    @staticmethod
    def of(sites: Sites, weights: Tensor, precision: Tensor, profile: Profile) -> Expansion:
        pulls = torch.zeros_like(sites.points).scatter_(2, sites.axes.mT, weights[:, 1:].mT)
        pulls = pulls * precision[:, None]
        anchors = (pulls * sites.points).sum(-1)[:, None]
        return Expansion(sites, weights, precision, profile, pulls, anchors)

    def steadied(self) -> Expansion:
        if self.sites.step is not None:
            return self
        reach = (self.sites.points.square() * self.precision[:, None]).sum(-1).amax(1)
        return replace(self, is_flat=bool(reach.min() < _FLAT_REACH))

    @cached_property
    @plain_tensors()
    def plane(self) -> tuple[Tensor, Tensor]:
        """Its constant (B, 1) and slopes (B, d, 1)."""
        curvature = self.profile.slope_variance(torch.ones_like(self.precision[:, :1]))
        constant = self.weights[:, :1].sum(-1) - curvature * self.anchors.sum(-1)
        return constant, (curvature * self.pulls.sum(1))[..., None]

    @property
    def cost(self) -> int:
        """Working elements for one query."""
        B, n, d = self.sites.points.shape
        return B * (d + (n if self.sites.step is None else self.sites.rows))

    def values(self, x: Tensor) -> Tensor:
        """(B, q)."""
        if self.sites.step is not None:
            pairs = Pairs.between(self.sites, Sites.of_values(x))
            cross = pairs.matrix(self.precision, self.profile)
            return (self.weights.flatten(1)[:, None] @ cross)[:, 0]
        s = self._distances(x)
        count = min(self.sites.slots, 2)
        if not self.is_flat:
            return self._sum(x, self.profile.terms(s, count))
        constant, slopes = self.plane
        return self._sum(x, self.profile.drops(s, count)) + (constant + (x @ slopes)[..., 0])

    def _sum(self, x: Tensor, terms: list[Tensor]) -> Tensor:
        if self.sites.slots > 1 and self.profile.is_gaussian:  # its two terms are one
            return self._projections(x).add_(self.weights[:, :1]).mul(terms[0]).sum(-1)
        result = torch.bmm(terms[0], self.weights[:, 0, :, None])[..., 0]
        if self.sites.slots > 1:
            result = result + (terms[1] * self._projections(x)).sum(-1)
        return result

    def gradients(self, x: Tensor) -> Tensor:
        """(B, q, d)."""
        sites = self.sites
        s = self._distances(x)
        _, k1, k2 = self.profile.terms(s, 3)
        radial, direct = k1 * self.weights[:, :1], x.new_zeros(())
        if sites.step is not None:
            own = sites.per_slot(self.precision)[..., None]
            change = sites.step * own * (sites.step / 2 - axis_offsets(sites, x))
            increments = self.profile.increment(s.mT[:, None], change, 1)
            weighted = increments * self.weights[:, 1:, :, None]
            radial = radial + weighted.sum(1).mT / sites.step[..., 0]
            on_axes = sites.axes.flatten(1)[..., None] == torch.arange(x.shape[-1], device=x.device)
            direct = torch.baddbmm(
                k1 @ self.pulls, (weighted * own).flatten(1, 2).mT, on_axes.to(x)
            )
        elif sites.slots > 1:
            radial, direct = (
                torch.addcmul(radial, k2, self._projections(x)),
                torch.bmm(k1, self.pulls),
            )
        towards = torch.bmm(radial, sites.points).addcmul(radial.sum(-1, keepdim=True), x, value=-1)
        return torch.addcmul(direct, towards, self.precision[:, None])

    @cached_property
    @plain_tensors()
    def distance_terms(self) -> tuple[Tensor, Tensor, Tensor]:
        """The constant, linear and square coefficients of s in a query."""
        weighted = self.sites.points * self.precision[:, None]
        norms = (weighted * self.sites.points).sum(-1)[:, None] / 2
        return norms, -weighted.mT, self.precision[..., None] / 2

    def _distances(self, x: Tensor) -> Tensor:
        norms, centres, curvature = self.distance_terms
        return torch.baddbmm(norms, x, centres) + torch.bmm(x * x, curvature)

    def _projections(self, x: Tensor) -> Tensor:
        return torch.baddbmm(self.anchors, x, self.pulls.mT, beta=-1)
