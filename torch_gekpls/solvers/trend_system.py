"""Solves with a trend's normal matrix, `Fᵀ F - U Uᵀ`, for F on values and derivatives."""

import torch
from torch import Tensor

from ..kernels.trend_rows import TrendRows
from .linalg import add_diagonal, trend_cholesky, unwhiten, whiten

# With this many terms for each run and column of U, the low-rank form is the quicker.
_TERMS_PER_RANK = 3
# Below this squared sine between its two columns, an input's own rows do not fix its trend terms.
_LEAST_SEPARATION = 1e-6


class TrendSystem:
    """With far more inputs than runs the matrix is never formed.

    Each input's derivatives then give a block for its own terms, and the rest has a low rank.
    """

    def __init__(self, rows: TrendRows, less: Tensor) -> None:
        """`less` is U, (B, p, M)."""
        (_, p, n), M = rows.values.shape, less.shape[-1]
        is_wide = rows.terms.numel() == p - 1 and p >= _TERMS_PER_RANK * (n + M)
        self._own = _own_whitening(rows) if is_wide else None
        if self._own is None:
            self._factor = trend_cholesky(rows.gram().baddbmm_(less, less.mT, alpha=-1))
            return
        # The constant has no block, so it is lent one, which a last column takes back.
        self._unit = rows.values[:, :1].norm(dim=-1, keepdim=True)
        self._unit = self._unit.where(self._unit > 0, 1.0)
        lent = torch.nn.functional.pad(self._unit, (0, 0, 0, p - 1))
        columns = self._whitened(torch.cat([rows.values, less, lent], -1), self._own)
        self._basis, triangle = torch.linalg.qr(columns)
        added, taken = triangle[..., :n], triangle[..., n:]
        core = (added @ added.mT).baddbmm_(taken, taken.mT, alpha=-1)
        self._factor = trend_cholesky(add_diagonal(core, core.new_ones(())))

    def solve(self, terms: Tensor) -> Tensor:
        """(B, R, p) to the same shape."""
        if self._own is None:
            return self._by_factor(terms.mT).mT
        columns = self._whitened(terms.mT, self._own)
        inside = self._basis.mT @ columns
        columns = torch.baddbmm(columns, self._basis, self._by_factor(inside) - inside)
        return self._whitened(columns, self._own.mT).mT

    def _by_factor(self, columns: Tensor) -> Tensor:
        return unwhiten(self._factor, whiten(self._factor, columns))

    def _whitened(self, columns: Tensor, own: Tensor) -> Tensor:
        """The terms are the constant, and then a power at a time of every input."""
        powers = columns[:, 1:].unflatten(1, (own.shape[-1], -1))
        mixed = (own.permute(0, 2, 3, 1)[..., None] * powers[:, None]).sum(2)
        return torch.cat([columns[:, :1] / self._unit, mixed.flatten(1, 2)], 1)


def are_separated(gram: Tensor) -> bool:
    """Whether every input's block (..., k, k) fixes its own trend terms."""
    return bool((gram.det() > _LEAST_SEPARATION * gram.diagonal(0, -2, -1).prod(-1)).all())


def _own_whitening(rows: TrendRows) -> Tensor | None:
    """The inverse Cholesky factors (B, d, k, k) of the inputs' blocks, if none is singular."""
    gram = rows.slopes @ rows.slopes.mT
    unused = (rows.values[:, rows.terms] == 0).all(-1) & (gram.diagonal(0, -2, -1) == 0)
    gram = add_diagonal(gram, unused.to(gram.dtype))
    if not are_separated(gram):
        return None
    return whiten(torch.linalg.cholesky(gram), torch.ones_like(gram[..., 0]).diag_embed())
