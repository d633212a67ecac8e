"""A trend's basis on values with all derivatives or none, which is never written out."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..data.observations import Sites
from .trends import CONSTANT, QUADRATIC, Trend


@dataclass(frozen=True)
class TrendRows:
    """The N by p matrix F. The derivatives in one input see only k of the terms."""

    values: Tensor  # (B, p, n)
    slopes: Tensor  # (B, m, k, n)
    terms: Tensor  # (m, k): which term each is
    places: Tensor  # (2, p): where among the m k a term stands; m k for nowhere

    @staticmethod
    def of(trend: Trend, sites: Sites) -> TrendRows:
        points, seen, m = sites.points, sites.mask().to(sites.points.dtype), sites.slots - 1
        first, second, active = trend.factors(points.shape[-1])
        values = trend.values(points).mT * seen[:, :1]
        k = 0 if trend.top == CONSTANT or not m else 1 + m if trend.top == QUADRATIC else trend.top
        if not k:
            slopes, nowhere = values.new_zeros(len(values), m, 0, values.shape[-1]), 0 * first
            return TrendRows(values, slopes, first.new_zeros(m, 0), nowhere.expand(2, -1))
        # The derivative of a term in one of its factors is the other factor.
        sides = torch.stack([first, second])
        others = sides.flip(0)
        places = (sides - 1) * k + (others if trend.top == QUADRATIC else others.clamp_max(1))
        places[1].masked_fill_(first == second, m * k)
        places = places.masked_fill(sides == 0, m * k)
        numbers = torch.arange(len(first), device=first.device).expand(2, -1)
        terms = first.new_zeros(m * k + 1).index_put((places,), numbers)[:-1].view(m, k)
        own = torch.arange(1, 1 + m, device=first.device)[:, None]
        other = (first + second)[terms] - own
        scale = active[:, terms] * (1 + (other == own))
        slopes = pad(points, (1, 0), value=1.0).mT[:, other] * scale[..., None] * seen[:, 1:, None]
        return TrendRows(values, slopes, terms, places)

    def apply(self, coefficients: Tensor) -> Tensor:
        """`F β` for (B, R, p), as (B, R, 1 + m, n)."""
        slopes = coefficients[..., self.terms].transpose(1, 2) @ self.slopes
        return torch.cat([(coefficients @ self.values)[:, :, None], slopes.transpose(1, 2)], 2)

    def adjoint(self, rows: Tensor) -> Tensor:
        """`Fᵀ r` for (B, R, 1 + m, n), as (B, R, p)."""
        on_values = rows[:, :, 0] @ self.values.mT
        if not self.terms.numel():
            return on_values
        return on_values + self.by_term(self.slopes @ rows[:, :, 1:].movedim(1, -1)).mT

    def gram(self) -> Tensor:
        """`Fᵀ F`, (B, p, p)."""
        gram = self.values @ self.values.mT
        if not self.terms.numel():
            return gram
        if self.terms.numel() < gram.shape[-1]:  # no term is seen by two inputs
            gram[:, self.terms[..., None], self.terms[:, None]] += self.slopes @ self.slopes.mT
            return gram
        numbers = torch.arange(gram.shape[-1], device=gram.device)
        chosen = (self.terms[..., None] == numbers).to(gram.dtype)
        return gram + self.by_term(self.slopes @ self.slopes.mT @ chosen)

    def by_term(self, parts: Tensor) -> Tensor:
        """Add up (B, m, k, R) over the slots that see each term, as (B, p, R)."""
        padded = pad(parts.flatten(1, 2), (0, 0, 0, 1))
        return padded[:, self.places[0]] + padded[:, self.places[1]]
