"""A weighted sum of kernel functions: the posterior mean, and the matrix-free product."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from ..data.observations import Sites
from .pairs import Pairs, axis_offsets
from .profiles import Profile, half_squared_distances


@dataclass(frozen=True)
class Expansion:
    """`Σ weight · cov(row, f(x))` over the rows of `sites`, at O(nd) a query whatever m is."""

    sites: Sites
    weights: Tensor  # (B, 1 + m, n)
    precision: Tensor  # (B, d)
    profile: Profile
    pulls: Tensor  # (B, n, d): the derivative weights times precision, on their own axes
    anchors: Tensor  # (B, 1, n): pulls · points

    @staticmethod
    def of(sites: Sites, weights: Tensor, precision: Tensor, profile: Profile) -> Expansion:
        pulls = torch.zeros_like(sites.points).scatter_(2, sites.axes.mT, weights[:, 1:].mT)
        pulls = pulls * precision[:, None]
        anchors = (pulls * sites.points).sum(-1)[:, None]
        return Expansion(sites, weights, precision, profile, pulls, anchors)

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
        s = half_squared_distances(x, self.sites.points, self.precision)
        terms = self.profile.terms(s, min(self.sites.slots, 2))
        if self.sites.slots > 1 and self.profile.gaussian:  # its two terms are one
            return self._projections(x).add_(self.weights[:, :1]).mul(terms[0]).sum(-1)
        result = (terms[0] @ self.weights[:, 0, :, None])[..., 0]
        if self.sites.slots > 1:
            result = result + (terms[1] * self._projections(x)).sum(-1)
        return result

    def gradients(self, x: Tensor) -> Tensor:
        """(B, q, d)."""
        sites = self.sites
        s = half_squared_distances(x, sites.points, self.precision)
        _, k1, k2 = self.profile.terms(s, 3)
        radial, direct = k1 * self.weights[:, :1], torch.zeros_like(x)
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
            radial, direct = torch.addcmul(radial, k2, self._projections(x)), k1 @ self.pulls
        towards = radial @ sites.points - radial.sum(-1, keepdim=True) * x
        return torch.addcmul(direct, towards, self.precision[:, None])

    def _projections(self, x: Tensor) -> Tensor:
        return torch.baddbmm(self.anchors, x, self.pulls.mT, beta=-1)
