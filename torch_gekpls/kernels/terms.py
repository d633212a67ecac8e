"""One of the independent processes whose covariances add up to a model's."""

from dataclasses import dataclass

from torch import Tensor

from ..data.neighbours import half_squared_distances
from .profiles import Profile


@dataclass(frozen=True)
class Term:
    profile: Profile
    precision: Tensor  # (B, d): 2η, the inverse squared length scales
    variance: Tensor | None = None  # (B,), over the first term's, which has None

    def between(self, left: Tensor, right: Tensor) -> Tensor:
        """The covariance of values: (B, n1, d) and (B, n2, d) to (B, n1, n2)."""
        correlation = self.profile.terms(half_squared_distances(left, right, self.precision), 1)[0]
        return self.scaled(correlation)

    def scaled(self, amounts: Tensor) -> Tensor:
        """(B, ·, ·) times the variance."""
        return amounts if self.variance is None else amounts * self.variance[:, None, None]
