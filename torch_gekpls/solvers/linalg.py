"""Cholesky factors with the least nugget that works, and generalised least squares."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeVar

import torch
from torch import Tensor

from ..support.tensors import TINY, is_transformed, take_rows

_NUGGET_GROWTH = 10.0  # saved files depend on this
_LARGEST_NUGGET = 10.0
_TREND_RIDGE, _SAFE_RIDGE = 1e-14, 1e-12
_LEAST_HALVED_ROWS = 400

Result = TypeVar("Result")
_LEFT_OUT_ELEMENTS = 1 << 21  # 16 MB


def whiten(factor: Tensor, columns: Tensor) -> Tensor:
    """`L⁻¹ columns`."""
    return torch.linalg.solve_triangular(factor, columns, upper=False)


def unwhiten(factor: Tensor, columns: Tensor) -> Tensor:
    """`L⁻ᵀ columns`, which completes a solve after `whiten`."""
    return torch.linalg.solve_triangular(factor.mT, columns, upper=True)


def inverse_of(factor: Tensor) -> Tensor:
    """`(L Lᵀ)⁻¹`, contiguous."""
    upper = _is_upper(factor)
    return torch.cholesky_inverse(factor.mT if upper else factor, upper=upper).mT


def _is_upper(matrix: Tensor) -> bool:
    """Whether LAPACK gets the upper triangle, on which MKL is a tenth quicker."""
    return matrix.is_cpu


def triangular_inverse(factor: Tensor) -> Tensor:
    """`L⁻¹`, by halves: a solve with the identity would work through its zeros too."""

    def fill(inverse: Tensor, factor: Tensor) -> Tensor:
        if (rows := factor.shape[-1]) <= _LEAST_HALVED_ROWS:
            return inverse.copy_(whiten(factor, torch.ones_like(factor[..., 0]).diag_embed()))
        top, bottom = slice(rows // 2), slice(rows // 2, None)
        first, second = (
            fill(inverse[:, part, part], factor[:, part, part]) for part in (top, bottom)
        )
        inverse[:, bottom, top].sub_(second @ (factor[:, bottom, top] @ first))
        return inverse

    return fill(factor.new_zeros(factor.shape), factor)


def add_diagonal(matrix: Tensor, diagonal: Tensor) -> Tensor:
    """Add in place."""
    matrix.diagonal(dim1=-2, dim2=-1).add_(diagonal)
    return matrix


def with_least_nugget(
    attempt: Callable[[Tensor], tuple[Result, Tensor]], nugget: Tensor
) -> tuple[Result, Tensor]:
    """`attempt` gives a result and which trials failed; only their nugget is raised."""
    while True:
        result, failed = attempt(nugget)
        if not failed.any():
            return result, nugget
        del result  # it may be as large as the next one
        nugget = torch.where(failed, nugget * _NUGGET_GROWTH, nugget)
        if nugget.max() > _LARGEST_NUGGET:
            raise ValueError(
                "the covariance matrix is not positive definite with any nugget; "
                "the hyperparameters are not finite, or are far out of range"
            )


def least_nugget_cholesky(
    build: Callable[[Tensor], Tensor], nugget: Tensor
) -> tuple[Tensor, Tensor]:
    """Factorise `build(nugget)`, raising the nugget of only those trials that fail.

    `build` returns a fresh symmetric matrix, which becomes the factor's storage.
    """

    def attempt(nugget: Tensor) -> tuple[Tensor, Tensor]:
        matrix = build(nugget)
        if matrix.requires_grad:
            factor, info = torch.linalg.cholesky_ex(matrix)
        else:  # LAPACK works in place on the transposed view, which halves the memory
            info, upper = torch.empty_like(nugget, dtype=torch.int32), _is_upper(matrix)
            torch.linalg.cholesky_ex(matrix.mT, upper=upper, out=(matrix.mT, info))
            factor = matrix if upper else matrix.mT
        return factor, info > 0

    return with_least_nugget(attempt, nugget)


def relative_cholesky(matrix: Tensor, jitter: float) -> Tensor:
    """Factorise with the least jitter from `jitter` up, as a share of each diagonal entry."""
    diagonal = matrix.detach().diagonal(dim1=-2, dim2=-1)
    empty = diagonal <= TINY  # a zero row, such as an unused trend term, is decoupled

    def build(share: Tensor) -> Tensor:
        added = torch.where(empty, 1.0, diagonal * share[..., None])
        return add_diagonal(matrix.clone(memory_format=torch.contiguous_format), added)

    first = diagonal.new_full(diagonal.shape[:-1], jitter)
    if is_transformed(matrix):  # which cannot ask whether an attempt failed
        return torch.linalg.cholesky(build(first))
    return least_nugget_cholesky(build, first)[0]


def trend_cholesky(gram: Tensor) -> Tensor:
    """Factorise `Fᵀ R⁻¹ F`, which is singular where the data does not determine every term."""
    if gram.shape[-1] == 1:
        return gram.clamp_min(TINY).sqrt()
    return relative_cholesky(gram, _TREND_RIDGE)


@dataclass(frozen=True)
class LeastSquares:
    """The trend fitted to whitened observations."""

    basis: Tensor  # (B, N, p): L⁻¹ F
    factor: Tensor  # (B, p, p): Cholesky factor of Fᵀ R⁻¹ F
    coefficients: Tensor  # (B, p, 1)
    residuals: Tensor  # (B, N, 1): L⁻¹ (y - F β)

    def orthonormal_basis(self) -> Tensor:
        return whiten(self.factor, self.basis.mT).mT

    def for_targets(self, targets: Tensor) -> LeastSquares:
        """The same fit of other whitened targets, (B, N, c)."""
        return LeastSquares._solved(self.basis, self.factor, targets, self.basis.mT @ targets)

    @staticmethod
    def of(whitened: Tensor, is_rough: bool = False) -> LeastSquares:
        """From `L⁻¹ [F, y]`. A rough fit has a ridge that cannot fail, so a GPU need not wait."""
        basis, targets = whitened[..., :-1], whitened[..., -1:]
        products = basis.mT @ whitened
        if is_rough:
            sizes = products.diagonal(0, 1, 2)
            ridge = torch.where(sizes > TINY, _SAFE_RIDGE * sizes, 1.0).diag_embed()
            factor = torch.linalg.cholesky_ex(products[..., :-1] + ridge).L
        else:
            factor = trend_cholesky(products[..., :-1])
        return LeastSquares._solved(basis, factor, targets, products[..., -1:])

    @staticmethod
    def _solved(basis: Tensor, factor: Tensor, targets: Tensor, products: Tensor) -> LeastSquares:
        coefficients = torch.cholesky_solve(products, factor)
        residuals = torch.baddbmm(targets, basis, coefficients, alpha=-1)
        if basis.shape[-1] > 1:  # one refinement wins back the digits that normal equations lose
            correction = torch.cholesky_solve(basis.mT @ residuals, factor)
            coefficients, residuals = coefficients + correction, residuals - basis @ correction
        return LeastSquares(basis, factor, coefficients, residuals)


def leave_one_out(
    factor: Tensor, basis: Tensor, residuals: Tensor, rows: Tensor
) -> tuple[Tensor, Tensor]:
    """The errors (B, r, slots, c) of runs without themselves, and the values' variances with noise.

    With P the inverse less the trend's part, a run's errors are `P_ii⁻¹ (P y)_i` (Dubrule, 1983).
    `basis` (B, N, p) is the whitened trend, made orthonormal, and `residuals` (B, N, c) what it
    leaves. `rows` (B, r, slots) are each run's in the factor, with the value last.
    """
    start = int(rows.min())  # no earlier row of the inverse factor touches these runs
    inverse = triangular_inverse(factor[:, start:, start:]).mT
    earlier = torch.linalg.qr(basis[:, :start], "r").R.mT if start else None

    def of_runs(rows: Tensor) -> tuple[Tensor, Tensor]:
        root = take_rows(inverse, rows.flatten(1) - start)
        weights, shares = root @ residuals[:, start:], root @ basis[:, start:]
        # A Gram matrix of the projected root stays positive where a difference of two would not.
        parts = [root.baddbmm_(shares, basis[:, start:].mT, alpha=-1)]
        parts += [] if earlier is None else [shares @ earlier]
        by_run = (part.unflatten(1, rows.shape[1:]) for part in parts)
        first, *others = (part @ part.mT for part in by_run)
        own = relative_cholesky(sum(others, first), 1e-15)
        errors = unwhiten(own, whiten(own, weights.unflatten(1, rows.shape[1:])))
        return errors, own[..., -1, -1].pow(-2)

    # All at once, they would be a third array of the factor's size.
    size = max(1, _LEFT_OUT_ELEMENTS // (rows[:, 0].numel() * inverse.shape[-1]))
    errors, variances = zip(*map(of_runs, rows.split(size, 1)), strict=True)
    return torch.cat(errors, 1), torch.cat(variances, 1)
