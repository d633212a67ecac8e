"""Radial profiles as functions of `s`, half the squared scaled distance.

Term j is `(-d/ds)^j k`. Values need term 0, derivatives terms 1 and 2, and the gradient of the
likelihood term 3.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

KERNELS = ("gaussian", "matern52")
# Keeps the root's derivative finite where two points coincide.
_LEAST_SQUARE = 1e-60
# exp is many times slower near underflow, and so is all arithmetic on what it returns there.
_LARGEST_EXPONENT = 150.0


def half_squared_distances(left: Tensor, right: Tensor, precision: Tensor) -> Tensor:
    """`s = ½ Σ precision (left - right)²` for all pairs, (B, n1, n2), by one matrix product."""
    weighted = right * precision[:, None]
    right_norms = (weighted * right).sum(-1).mul(0.5)
    if left is right:
        s = (right_norms[:, :, None] + right_norms[:, None]).baddbmm_(left, weighted.mT, alpha=-1)
        s.diagonal(dim1=1, dim2=2).zero_()
        return s
    left_norms = left.square() @ precision[..., None].mul(0.5)
    return (left_norms + right_norms[:, None]).baddbmm_(left, weighted.mT, alpha=-1)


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
        return _increment(start, moved, 1 + start, moved) * (5 / 3)
    return _increment(start, moved, 1 + start + start.square() / 3, moved * (1 + total / 3))
