"""The direct GEK matrix as a product that never forms it."""

from __future__ import annotations

import torch
from linear_operator.operators import LinearOperator
from torch import Tensor

from ...data.neighbours import half_squared_distances
from ...data.observations import Observations
from ..process import Process


class GradientKernelOperator(LinearOperator):
    """Correlation plus noise of n values and n d derivatives: O(n²d) a product, O(n² + nd) memory.

    Rows are ordered as in `Observations`. `diagonal` and `seen` are (B, 1 + d, n), and
    `k0`, `k1`, `k2` are the profile's terms between the points, (B, n, n).
    """

    def __init__(
        self,
        points: Tensor,
        precision: Tensor,
        k0: Tensor,
        k1: Tensor,
        k2: Tensor,
        diagonal: Tensor,
        seen: Tensor,
    ) -> None:
        super().__init__(points, precision, k0, k1, k2, diagonal, seen)
        self.points, self.precision, self.terms = points, precision, (k0, k1, k2)
        self.added, self.seen = diagonal, seen

    @staticmethod
    def of(observations: Observations, process: Process, nugget: Tensor) -> GradientKernelOperator:
        points = observations.sites.points
        s = half_squared_distances(points, points, process.precision)
        k0, k1, k2 = process.profile.terms(s, 3)
        k0 = process.plus_value_terms(k0, points, points)  # k0 is used between values alone
        seen = observations.sites.mask().to(points.dtype)
        diagonal = process.diagonal(observations, nugget)
        return GradientKernelOperator(points, process.precision, k0, k1, k2, diagonal, seen)

    def product(self, weights: Tensor) -> Tensor:
        """The matrix times R vectors, each laid out as the targets are: (B, R, 1 + d, n)."""
        k0, k1, k2 = self.terms
        columns, precision = self.points.mT.unsqueeze(-3), self.precision[..., None, :, None]
        masked = weights * self.seen.unsqueeze(-3)
        on_values, pulls = masked[..., 0, :], masked[..., 1:, :] * precision
        # projections[j, i] = pull j · (point i - point j)
        projections = pulls.mT @ columns
        projections = projections - projections.diagonal(dim1=-2, dim2=-1)[..., None]
        values = on_values @ k0 + (projections * k1.unsqueeze(-3)).sum(-2)
        radial = (projections * k2.unsqueeze(-3)).addcmul_(k1.unsqueeze(-3), on_values[..., None])
        towards = (columns @ radial).addcmul_(columns, radial.sum(-2, keepdim=True), value=-1)
        slopes = (pulls.flatten(-3, -2) @ k1).view_as(towards).addcmul_(towards, precision)
        result = torch.cat([values.unsqueeze(-2), slopes], -2) * self.seen.unsqueeze(-3)
        return result.addcmul_(weights, self.added.unsqueeze(-3))

    def _matmul(self, rhs: Tensor) -> Tensor:
        columns = rhs[:, None] if rhs.ndim == 1 else rhs
        result = self.product(columns.mT.unflatten(-1, self.added.shape[-2:])).flatten(-2).mT
        return result[..., 0] if rhs.ndim == 1 else result

    def _size(self) -> torch.Size:
        rows = self.added.shape[-2:].numel()
        return torch.Size((*self.added.shape[:-2], rows, rows))

    def _transpose_nonbatch(self) -> LinearOperator:
        return self

    def _diagonal(self) -> Tensor:
        slopes = self.precision[..., None] * self.terms[1][..., :1, :1]
        prior = torch.cat([self.terms[0][..., :1, :1], slopes], -2)
        return (prior * self.seen + self.added).flatten(-2)
