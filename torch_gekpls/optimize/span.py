"""Exact kriging on n runs with full gradients, at a cost that does not grow with d.

Under a kernel of inner products, only the part of a gradient within the span of the points is
tied to the values. Each direction across the span is a problem of its own, and all of those share
one n by n matrix (de Roos, Gessner and Hennig, 2021).
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from ..solvers.linalg import add_diagonal, relative_cholesky, unwhiten, whiten
from .taylor import TaylorKernel

# Some thousands of round-offs, which a matrix of a few hundred rows needs.
_NUGGET = 1e-11


@dataclass(frozen=True)
class Span:
    points: Tensor  # (n, d)
    basis: Tensor  # (d, r), orthonormal

    @staticmethod
    def of(points: Tensor) -> "Span":
        return Span(points, torch.linalg.qr(points.T).Q)

    def split(self, values: Tensor, gradients: Tensor) -> tuple[Tensor, Tensor]:
        """(n, m) and (n, m, d) as the rows within the span (N, m), and the rest (n, m d)."""
        within = gradients @ self.basis
        rows = torch.cat([values, within.permute(2, 0, 1).flatten(0, 1)])
        return rows, (gradients - within @ self.basis.T).flatten(1)


@dataclass(frozen=True)
class SpanSolver:
    """The factors of B candidate covariances."""

    span: Span
    within: Tensor  # (B, N, N)
    across: Tensor  # (B, n, n)

    @staticmethod
    def of(span: Span, kernel: TaylorKernel, of_values: Tensor, of_slopes: Tensor) -> "SpanSolver":
        """With the errors' covariance `of_values` (B, n, n), and variances `of_slopes` (B, n)."""
        n, rank = len(span.points), span.basis.shape[1]
        matrix = kernel.matrix(span.points @ span.basis)
        matrix[:, :n, :n] += of_values
        add_diagonal(matrix[:, n:, n:], of_slopes.repeat(1, rank))
        across = add_diagonal(kernel.terms(span.points @ span.points.T)[1].clone(), of_slopes)
        return SpanSolver(span, *(relative_cholesky(part, _NUGGET) for part in (matrix, across)))

    def products(self, values: Tensor, gradients: Tensor) -> Tensor:
        """`Yᵀ K⁻¹ Y` for m functions, (B, m, m)."""
        within, across = map(whiten, (self.within, self.across), self.span.split(values, gradients))
        across = across.unflatten(2, gradients.shape[1:]).transpose(1, 2).flatten(2)
        return within.mT @ within + across @ across.mT

    def variances(self, kernel: TaylorKernel, x: Tensor) -> Tensor:
        """Of the values at x (q, d), for a single candidate."""
        points = self.span.points
        k0, k1, _ = (term[0] for term in kernel.terms(points @ x.T))
        explained = self.products(k0, k1[..., None] * x)[0].diagonal()
        return (kernel.terms(x.square().sum(1)[None])[0][0, 0] - explained).clamp_min(0)

    def half_log_determinant(self, directions: int) -> Tensor:
        """Of the values and of the derivatives in that many directions, the span's first, (B,)."""
        within, across = (
            x.diagonal(dim1=1, dim2=2).log().sum(1) for x in (self.within, self.across)
        )
        return within + (directions - self.span.basis.shape[1]) * across

    def weights(self, candidate: int, values: Tensor, gradients: Tensor) -> tuple[Tensor, Tensor]:
        """`K⁻¹ Y`, in the shapes of the values and the gradients."""
        factors = self.within[candidate], self.across[candidate]
        parts = zip(factors, self.span.split(values, gradients), strict=True)
        within, across = (unwhiten(factor, whiten(factor, part)) for factor, part in parts)
        n = len(values)
        slopes = within[n:].unflatten(0, (-1, n)).permute(1, 2, 0) @ self.span.basis.T
        return within[:n], slopes + across.reshape(gradients.shape)
