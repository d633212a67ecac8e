"""Which solver suits which size."""

from __future__ import annotations

from ..support.memory import gigabytes

SOLVERS = ("auto", "dense", "matrix-free", "inducing")
_DENSE_ROWS = 6000
# Many points in few dimensions condition the matrix badly, which Cholesky bears and iteration does
# not.
_FEW_INPUTS, _DENSE_ROWS_WITH_FEW_INPUTS = 20, 9000
_MATRIX_FREE_RUNS = 2000


def exact_solver(n: int, slots: int, memory_limit_gb: float) -> str:
    """Dense or matrix-free, for one trial with all its derivatives."""
    rows = n * slots
    most = _DENSE_ROWS_WITH_FEW_INPUTS if slots <= 1 + _FEW_INPUTS else _DENSE_ROWS
    fits = gigabytes(2 * rows**2) <= memory_limit_gb
    return "dense" if slots == 1 or (rows <= most and fits) else "matrix-free"


def any_solver(n: int, slots: int, memory_limit_gb: float) -> str:
    """The same, or "inducing" where no exact solver is practical."""
    solver = exact_solver(n, slots, memory_limit_gb)
    if solver == "dense":
        return "inducing" if slots == 1 and n > _DENSE_ROWS else solver
    return solver if n <= _MATRIX_FREE_RUNS and slots > 1 + _FEW_INPUTS // 2 else "inducing"
