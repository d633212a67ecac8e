"""The part of the values that the gradients do not see."""

from dataclasses import dataclass
from typing import Any, Self

import torch
from torch import Tensor

from ..kernels.profiles import MATERN
from ..kernels.terms import Term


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

    def terms(self) -> tuple[Term, ...]:
        if self.variance is None or not self.variance.any():
            return ()
        return (Term(MATERN, self.precision, self.variance),)
