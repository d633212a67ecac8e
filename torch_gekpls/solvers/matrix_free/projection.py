"""A preconditioner whose results obey `Fᵀ α = 0`, so that any trend costs one solve."""

from torch import Tensor

from ...kernels.trend_rows import TrendRows
from ..trend_system import TrendSystem
from .preconditioner import NystromPreconditioner


class TrendProjection:
    """In the preconditioner's scaled space `P⁻¹ = I - U Uᵀ`, and F keeps its sparse form there.

    So `P⁻¹ F`, which has N p entries, is never formed.
    """

    def __init__(self, rows: TrendRows, preconditioner: NystromPreconditioner) -> None:
        self.rows, self._inverse = rows, preconditioner
        self._scaled, self._moments = preconditioner.scaled_trend(rows)
        self._solved = TrendSystem(self._scaled, self._moments).solve

    def __call__(self, residual: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The residual less its trend, that preconditioned, and the trend's coefficients."""
        scaled = self._inverse.scale(residual)
        moments = self._inverse.moments(scaled)
        coefficients = self._solved(self._scaled.adjoint(scaled) - moments @ self._moments.mT)
        scaled = scaled - self._scaled.apply(coefficients)
        preconditioned = self._inverse.finish(scaled, moments - coefficients @ self._moments)
        return residual - self.rows.apply(coefficients), preconditioned, coefficients

    def estimator(self, terms: Tensor) -> Tensor:
        """Weights (B, R, 1 + d, n) that estimate these combinations (B, R, p) of coefficients."""
        coefficients = self._solved(terms)
        return self._inverse.finish(self._scaled.apply(coefficients), coefficients @ self._moments)
