"""Radial profiles as functions of `s`, half the squared scaled distance.

Term j is `(-d/ds)^j k`. Values need term 0, derivatives terms 1 and 2, and the gradient of the
likelihood term 3.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from ..support.tensors import is_differentiated, is_transformed

# Keeps the root's derivative finite where two points coincide.
_LEAST_SQUARE = 1e-60
# Below this s, autograd through the root cancels to noise, and a series is exact to round-off.
_SERIES_BELOW = 1e-10
# exp is many times slower near underflow, and so is all arithmetic on what it returns there.
_LARGEST_EXPONENT = 150.0
# Up to this radius the first term left out is below the round-off that the series avoids.
_SINH_SERIES, _SINH_SERIES_BELOW = tuple(1 / math.factorial(k) for k in (11, 9, 7, 5, 3)), 0.25


def half_squared_distances(left: Tensor, right: Tensor, precision: Tensor) -> Tensor:
    """`s = ½ Σ precision (left - right)²` for all pairs, (B, n1, n2), by one matrix product."""
    weighted = right * precision[:, None]
    right_norms = (weighted * right).sum(-1).mul(0.5)
    if left is right:
        s = _less_product(right_norms[:, :, None] + right_norms[:, None], left, weighted.mT)
        s.diagonal(dim1=1, dim2=2).zero_()
        return s
    left_norms = left.square() @ precision[..., None].mul(0.5)
    return _less_product(left_norms + right_norms[:, None], left, weighted.mT)


def _less_product(total: Tensor, left: Tensor, right: Tensor) -> Tensor:
    if is_transformed(total):  # `vmap` has no rule for the form that works in place
        return total - left @ right
    return total.baddbmm_(left, right, alpha=-1)


@dataclass(frozen=True)
class Profile:
    """Gaussian or Matérn 5/2: the same for all trials, or chosen for each by a (B,) mask."""

    matern: bool | Tensor

    @staticmethod
    def of(matern: Tensor) -> Profile:
        count = int(matern.sum())
        return Profile(bool(count) if count in (0, matern.numel()) else matern.flatten())

    @property
    def gaussian(self) -> bool:
        return self.matern is False

    def terms(self, s: Tensor, count: int) -> list[Tensor]:
        """The first `count` terms at `s` (B, ...)."""
        return self._choose(lambda: [_decay(s)] * count, lambda: _matern_terms(s, count))

    def drops(self, s: Tensor, count: int) -> list[Tensor]:
        """Up to two terms less their values at zero, which keeps their digits where s is small."""
        return self._choose(lambda: [(-s).expm1()] * count, lambda: _matern_drops(s, count))

    def increment(self, s: Tensor, change: Tensor, term: int = 0) -> Tensor:
        """Term 0 or 1 at `s + change` minus that at `s`, free of cancellation."""
        return self._choose(
            lambda: [_increment(s, change, 1.0, 0.0)], lambda: [_matern_increment(s, change, term)]
        )[0]

    def slope_variance(self, precision: Tensor) -> Tensor:
        """The prior variance of each partial derivative, (B, d)."""
        return self._choose(lambda: [precision], lambda: [precision * (5 / 3)])[0]

    def _choose(
        self, gaussian: Callable[[], list[Tensor]], matern: Callable[[], list[Tensor]]
    ) -> list[Tensor]:
        if isinstance(self.matern, bool):
            return matern() if self.matern else gaussian()
        return [
            torch.where(self.matern.view(-1, *[1] * (rough.ndim - 1)), rough, smooth)
            for rough, smooth in zip(matern(), gaussian(), strict=True)
        ]


def _decay(exponent: Tensor) -> Tensor:
    return exponent.clamp_max(_LARGEST_EXPONENT).neg_().exp_()


def _matern_radius(s: Tensor) -> Tensor:
    return (10 * s).clamp_min(_LEAST_SQUARE).sqrt_()


def _matern_terms(s: Tensor, count: int) -> list[Tensor]:
    t = _matern_radius(s)
    decay = _decay(t)
    linear = torch.addcmul(decay, t, decay)
    terms = [torch.addcmul(linear, s, decay, value=10 / 3)]
    if count > 1:
        terms.append(linear * (5 / 3))
    if count > 2:
        terms.append(decay * (25 / 3))
    if count > 3:  # singular at 0, but always multiplied by the fourth power of the distance
        terms.append(decay * (125 / 3) / t.clamp_min(1e-8))
    return _with_series(s, terms, 1.0)


def _matern_drops(s: Tensor, count: int) -> list[Tensor]:
    t = _matern_radius(s)
    fall = (-t).expm1()
    decay = 1 + fall
    # `fall + t decay` cancels to first order. This equal form has only terms of one sign.
    near = -0.5 * fall.square() - decay * _sinh_excess(t.clamp_max(_SINH_SERIES_BELOW))
    linear = torch.where(t < _SINH_SERIES_BELOW, near, torch.addcmul(fall, t, decay))
    drops = [torch.addcmul(linear, s, decay, value=10 / 3)]
    return _with_series(s, [*drops, linear * (5 / 3)] if count > 1 else drops, 0.0)


def _sinh_excess(t: Tensor) -> Tensor:
    """`sinh t - t`."""
    square = t.square()
    total = square * _SINH_SERIES[0]
    for coefficient in _SINH_SERIES[1:]:
        total = (total + coefficient) * square
    return total * t


def _with_series(s: Tensor, terms: list[Tensor], start: float) -> list[Tensor]:
    """Matérn's terms, with the right second derivatives near zero."""
    if is_differentiated(s):
        near = s < _SERIES_BELOW
        terms[0] = torch.where(near, start + s * (s * (25 / 6) - 5 / 3), terms[0])
        if len(terms) > 1:
            terms[1] = torch.where(near, start * 5 / 3 - s * (25 / 3), terms[1])
    return terms


def _increment(t: Tensor, change: Tensor, factor: Tensor | float, growth: Tensor | float) -> Tensor:
    """`(factor + growth) exp(-t - change) - factor exp(-t)`."""
    # Far from the origin both ends have underflowed, and the bound only prevents 0 * inf.
    ratio = torch.expm1((-change).clamp_max(_LARGEST_EXPONENT / 2))
    return _decay(t) * (ratio * (factor + growth) + growth)


def _matern_increment(s: Tensor, change: Tensor, term: int) -> Tensor:
    start, end = _matern_radius(s), _matern_radius(s + change)
    total = start + end
    # Where round-off has pushed `s` below zero, the quotient could exceed the radii themselves.
    moved = torch.clamp(10 * change / total, -total, total)
    if term == 1:
        result = _increment(start, moved, 1 + start, moved) * (5 / 3)
    else:
        result = _increment(start, moved, 1 + start + start.square() / 3, moved * (1 + total / 3))
    if not is_differentiated(result):
        return result
    # Where either end is at a run, the derivatives are those of the plain difference.
    plain = _matern_terms(s + change, 2)[term] - _matern_terms(s, 2)[term]
    near = torch.minimum(s, s + change) < _SERIES_BELOW
    return torch.where(near, result.detach() + (plain - plain.detach()), result)
