"""The part of the values that the gradients do not see."""

from dataclasses import dataclass
from typing import Any, Self

import torch
from torch import Tensor

from .profiles import Profile, half_squared_distances

MATERN = Profile(True)


@dataclass(frozen=True)
class Discrepancy:
    """A Matérn process δ. The function is `f + δ`, and the observed gradients are those of f.

    So δ enters only the covariances between values. Both fields are None in a model without one.
    """

    variance: Any = None  # (B,), over the variance of f
    precision: Any = None  # (B, d), in the coordinates of f

    @classmethod
    def zero(cls, points: Tensor) -> Self:
        return cls(torch.zeros_like(points[:, 0, 0]), torch.ones_like(points[:, 0]))

    def or_none(self) -> Self | None:
        return self if self.variance is not None and self.variance.any() else None

    def between(self, left: Tensor, right: Tensor) -> Tensor:
        """(B, n1, d) and (B, n2, d) to (B, n1, n2)."""
        s = half_squared_distances(left, right, self.precision)
        return MATERN.terms(s, 1)[0] * self.variance[:, None, None]
