"""The correlation between full-gradient observations and values at M other points."""

import torch
from torch import Tensor

from ..data.neighbours import half_squared_distances
from .profiles import Profile

# Panels of a symmetric product; only those on or below the diagonal are computed.
_PANEL = 768


class CrossKernel:
    """The n (1 + d) by M matrix Φ, held as two n by M arrays.

    Its derivative rows are `k1 λ (w - x)`, so sums over the d of them collapse to inner products.
    """

    def __init__(
        self, points: Tensor, inducing: Tensor, precision: Tensor, profile: Profile
    ) -> None:
        self.points, self.inducing, self.precision = points, inducing, precision
        self.k0, self.k1 = profile.terms(half_squared_distances(points, inducing, precision), 2)

    def apply(self, coefficients: Tensor) -> Tensor:
        """`Φ c` for (B, R, M), as (B, R, 1 + d, n)."""
        lifted = torch.nn.functional.pad(self.inducing.mT, (0, 0, 1, 0), value=1.0)
        weighted = lifted[:, None] * coefficients[:, :, None]
        result = (weighted.flatten(1, 2) @ self.k1.mT).unflatten(1, weighted.shape[1:3])
        result[:, :, 1:].addcmul_(result[:, :, :1], self.points.mT[:, None], value=-1)
        result[:, :, 1:] *= self.precision[:, None, :, None]
        result[:, :, 0] = coefficients @ self.k0.mT
        return result

    def adjoint(self, rows: Tensor) -> Tensor:
        """`Φᵀ r` for (B, R, 1 + d, n), or for values alone (B, R, 1, n), as (B, R, M)."""
        result = rows[:, :, 0] @ self.k0
        if rows.shape[2] == 1:
            return result
        pulls = rows[:, :, 1:] * self.precision[:, None, :, None]
        stacked = torch.cat([(pulls * self.points.mT[:, None]).sum(2, keepdim=True), pulls], 2)
        spread = (stacked.flatten(1, 2) @ self.k1).unflatten(1, stacked.shape[1:3])
        return result - spread[:, :, 0] + (spread[:, :, 1:] * self.inducing.mT[:, None]).sum(2)

    def slope_adjoint(self, columns: Tensor) -> Tensor:
        """`Φᵀ r` for k vectors in each input's derivatives alone, (B, d, k, n), as (B, d, k, M)."""
        flat, own = columns.flatten(1, 2), (columns * self.points.mT[:, :, None]).flatten(1, 2)
        spread, moved = ((part @ self.k1).unflatten(1, columns.shape[1:3]) for part in (flat, own))
        return (spread * self.inducing.mT[:, :, None] - moved) * self.precision[..., None, None]

    def slope_rows(self, axes: Tensor) -> Tensor:
        """The rows of the derivatives along `axes`, (B, len(axes), n, M)."""
        offsets = self.inducing.mT[:, axes, None] - self.points.mT[:, axes, :, None]
        return offsets.mul_(self.k1[:, None]).mul_(self.precision[:, axes, None, None])

    def add_slope_gram(self, total: Tensor, by_point: Tensor, by_input: Tensor) -> None:
        """Add `Φᵀ W Φ` over the derivative rows to the lower triangle of `total`.

        A row's weight is `by_point` (B, n) times `by_input` (B, d).
        """
        metric = by_input * self.precision.square()
        weighted = self.k1 * by_point[..., None]
        # (w - x) · (w' - x) = S(w, x) + S(w', x) - S(w, w'), with S half the squared distance.
        reach = half_squared_distances(self.points, self.inducing, metric).mul_(self.k1)
        for start, stop in _panels(total.shape[-1]):
            block = total[:, start:stop, :stop]
            panel = self.inducing[:, start:stop]
            apart = half_squared_distances(panel, self.inducing[:, :stop], metric)
            block.addcmul_(weighted[..., start:stop].mT @ self.k1[..., :stop], apart, value=-1)
            block.baddbmm_(weighted[..., start:stop].mT, reach[..., :stop])
            block.baddbmm_(reach[..., start:stop].mT, weighted[..., :stop])

    def add_mixed_slope_gram(self, total: Tensor, between: Tensor, by_input: Tensor) -> None:
        """Add all of `Φᵀ W Φ` over the derivative rows, where W also ties the runs together.

        Its block for an input is `between` (B, n, n) times `by_input` (B, d).
        """
        metric = (by_input * self.precision.square())[:, None]
        points, inducing, mixed = self.points * metric, self.inducing, between @ self.k1
        total.addcmul_(self.k1.mT @ mixed, (inducing * metric) @ inducing.mT)
        half = (points @ self.points.mT).mul_(between) @ self.k1
        half = self.k1.mT @ half.mul_(0.5).addcmul_(mixed, points @ inducing.mT, value=-1)
        total.add_(half).add_(half.mT)


def add_lower_product(total: Tensor, left: Tensor, right: Tensor) -> None:
    """Add `leftᵀ right`, which is symmetric, to the lower triangle of `total`."""
    for start, stop in _panels(total.shape[-1]):
        total[:, start:stop, :stop].baddbmm_(left[..., start:stop].mT, right[..., :stop])


def mirror_lower(matrix: Tensor) -> Tensor:
    """Complete a symmetric matrix from its lower triangle, in place."""
    for start, stop in _panels(matrix.shape[-1]):
        matrix[:, :start, start:stop] = matrix[:, start:stop, :start].mT
        corner = matrix[:, start:stop, start:stop]
        corner.copy_(corner.tril() + corner.tril(-1).mT)
    return matrix


def _panels(size: int) -> list[tuple[int, int]]:
    return [(start, min(start + _PANEL, size)) for start in range(0, size, _PANEL)]
