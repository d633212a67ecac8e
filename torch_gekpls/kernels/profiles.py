"""Radial profiles as functions of `s`, half the squared scaled distance.

Term j is `(-d/ds)^j k`. Values need term 0, derivatives terms 1 and 2, and the gradient of the
likelihood term 3.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ..support.tensors import is_differentiated

# Keeps the root's derivative finite where two points coincide.
_LEAST_SQUARE = 1e-60
# Below this s, autograd through the root cancels to noise, and a series is exact to round-off.
_SERIES_BELOW = 1e-10
# exp is many times slower near underflow, and so is all arithmetic on what it returns there.
_LARGEST_EXPONENT = 150.0
# Up to this radius the first term left out is below the round-off that the series avoids.
_SINH_SERIES, _SINH_SERIES_BELOW = tuple(1 / math.factorial(k) for k in (11, 9, 7, 5, 3)), 0.25


@dataclass(frozen=True)
class Profile:
    """`k(s) = w matérn(s) + (1 - w) exp(-c s)`, with Matérn's smoothness of 5/2.

    Each is a number for all trials, or (B,). A share of 0.0 or 1.0 computes only its own part.
    """

    matern_share: float | Tensor  # w
    gaussian_rate: float | Tensor = 1.0  # c

    @staticmethod
    def of(matern_share: Tensor, gaussian_rate: Tensor | None = None) -> Profile:
        if (matern_share == 1).all():
            return MATERN
        if gaussian_rate is not None and (gaussian_rate != 1).any():
            return Profile(matern_share.flatten(), gaussian_rate.flatten())
        return Profile(matern_share.flatten()) if matern_share.any() else GAUSSIAN

    def per_trial(self, like: Tensor) -> tuple[Tensor, Tensor]:
        """The share and the rate as tensors, shaped like that (B,)."""
        one = torch.ones_like(like)
        return one * self.matern_share, one * self.gaussian_rate

    @property
    def is_gaussian(self) -> bool:
        """Whether all its terms are the same."""
        return not isinstance(self.matern_share, Tensor) and self.matern_share == 0

    def terms(self, s: Tensor, count: int) -> list[Tensor]:
        """The first `count` terms at `s` (B, ...)."""
        return self._mixed(s, _decay, lambda: _matern_terms(s, count), range(count))

    def drops(self, s: Tensor, count: int) -> list[Tensor]:
        """Up to two terms less their values at zero, which keeps their digits where s is small."""
        return self._mixed(s, lambda t: (-t).expm1(), lambda: _matern_drops(s, count), range(count))

    def increment(self, s: Tensor, change: Tensor, term: int = 0) -> Tensor:
        """Term 0 or 1 at `s + change` minus that at `s`, free of cancellation."""
        return self._mixed(
            change,
            lambda t: _increment(self._faster(s), t, 1.0, 0.0),
            lambda: [_matern_increment(s, change, term)],
            [term],
        )[0]

    def slope_variance(self, precision: Tensor) -> Tensor:
        """The prior variance of each partial derivative, (B, d)."""
        share, rate = (_broadcast(x, precision) for x in (self.matern_share, self.gaussian_rate))
        return precision * (share * (5 / 3) + (1 - share) * rate)

    def _faster(self, s: Tensor) -> Tensor:
        rate = self.gaussian_rate
        return s * _broadcast(rate, s) if isinstance(rate, Tensor) else s

    def _mixed(
        self,
        s: Tensor,
        gaussian: Callable[[Tensor], Tensor],
        matern: Callable[[], list[Tensor]],
        orders: Sequence[int],
    ) -> list[Tensor]:
        if not isinstance(self.matern_share, Tensor):
            return matern() if self.matern_share else [gaussian(s)] * len(orders)
        share, rate = (_broadcast(x, s) for x in (self.matern_share, self.gaussian_rate))
        smooth = gaussian(self._faster(s))
        return [
            torch.addcmul(rough * share, smooth, (1 - share) * rate**order)
            for rough, order in zip(matern(), orders, strict=True)
        ]


GAUSSIAN, MATERN = Profile(0.0), Profile(1.0)


def _broadcast(value: float | Tensor, like: Tensor) -> Any:
    return value.view(-1, *[1] * (like.ndim - 1)) if isinstance(value, Tensor) else value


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
