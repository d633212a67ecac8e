"""Cholesky factors with the least nugget that works, and generalised least squares."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeVar

import torch
from torch import Tensor

from ..support.tensors import TINY, is_transformed

_NUGGET_GROWTH = 10.0
_LARGEST_NUGGET = 10.0
_TREND_RIDGE = 1e-14

Result = TypeVar("Result")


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

    @staticmethod
    def of(whitened: Tensor, outputs: int = 1) -> LeastSquares:
        """From `L⁻¹ [F, y]`, where y has `outputs` columns."""
        basis, targets = whitened[..., :-outputs], whitened[..., -outputs:]
        products = basis.mT @ whitened
        factor = trend_cholesky(products[..., :-outputs])
        coefficients = torch.cholesky_solve(products[..., -outputs:], factor)
        residuals = torch.baddbmm(targets, basis, coefficients, alpha=-1)
        if basis.shape[-1] > 1:  # one refinement wins back the digits that normal equations lose
            correction = torch.cholesky_solve(basis.mT @ residuals, factor)
            coefficients, residuals = coefficients + correction, residuals - basis @ correction
        return LeastSquares(basis, factor, coefficients, residuals)
