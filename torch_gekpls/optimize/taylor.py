"""The covariance of a Taylor series about the origin, whose terms have random coefficients.

With `t = x · x'` and `φ(t) = Σ c_p t^p`:

    cov(f, f') = φ        cov(∂a f, f') = φ' x'_a
    cov(∂a f, ∂b f') = φ' [a = b] + φ'' x'_a x_b

With `c_p = 1 / p!` it is the Gaussian kernel, up to a factor of each point. Without `c_0` and `c_1`
the value and gradient at the origin are known, and no digits cancel however near to it a point is.
"""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad


@dataclass(frozen=True)
class TaylorKernel:
    series: Tensor  # (B, P, 3): the coefficients of φ, φ' and φ''

    @staticmethod
    def of(coefficients: Tensor) -> "TaylorKernel":
        """From the variances `c_p`, (B, P)."""
        orders = torch.arange(1, coefficients.shape[-1], device=coefficients.device)
        first = pad(coefficients[:, 1:] * orders, (0, 1))
        return TaylorKernel(
            torch.stack([coefficients, first, pad(first[:, 1:] * orders, (0, 1))], 2)
        )

    def terms(self, products: Tensor) -> tuple[Tensor, ...]:
        """φ, φ' and φ'' at `products` (n, n'), each (B, n, n')."""
        orders = torch.arange(self.series.shape[1], device=products.device)
        return (products[..., None] ** orders @ self.series[:, None]).unbind(-1)

    def matrix(self, points: Tensor) -> Tensor:
        """Between the values and gradients at `points` (n, d), by slot and then by point."""
        n, d = points.shape
        k0, k1, k2 = self.terms(points @ points.T)
        blocks = points.new_empty(len(k0), 1 + d, n, 1 + d, n)
        theirs, own = points.T[:, None], points[:, :, None]
        blocks[:, 0, :, 0] = k0
        blocks[:, 1:, :, 0] = k1[:, None] * theirs
        blocks[:, 0, :, 1:] = k1[:, :, None] * own
        torch.mul((k2[:, None] * theirs)[:, :, :, None], own, out=blocks[:, 1:, :, 1:])
        blocks.diagonal(dim1=1, dim2=3)[..., 1:] += k1[..., None]
        return blocks.view(len(k0), (1 + d) * n, -1)
