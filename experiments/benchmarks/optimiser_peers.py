"""Uno, IPOPT and NLopt on one form of problem, each with a quasi-Newton matrix or none."""

import contextlib
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from torch_gekpls.support.reporting import import_extra

_TIGHT = 1e-12  # so that no peer stops for a tolerance of its own


@dataclass(frozen=True)
class Program:
    """`run` gives the objective and then the constraints, and their Jacobian."""

    run: Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]
    x0: np.ndarray
    bounds: np.ndarray  # (2, d)
    limits: np.ndarray  # (2, m)
    iterations: int


def uno(program: Program) -> None:
    """Its filter SQP."""
    unopy, d, m = import_extra("unopy", "bench"), len(program.x0), program.limits.shape[1]

    def into(part: int, rows: Any) -> Callable[[np.ndarray, np.ndarray], None]:
        return lambda x, out: np.copyto(out, program.run(np.array(x))[part][rows].ravel())

    model = unopy.Model(
        unopy.PROBLEM_NONLINEAR, d, *program.bounds.tolist(), unopy.ZERO_BASED_INDEXING
    )
    model.set_objective(unopy.MINIMIZE, lambda x: float(program.run(np.array(x))[0][0]), into(1, 0))
    if m:
        places, others = np.indices((m, d)).reshape(2, -1).tolist(), slice(1, None)
        model.set_constraints(
            m, into(0, others), *program.limits.tolist(), m * d, *places, into(1, others)
        )
    model.set_initial_primal_iterate(program.x0.tolist())
    solver = unopy.UnoSolver()
    solver.set_preset("filtersqp")
    options = {"hessian_model": "LBFGS", "logger": "SILENT", "max_iterations": program.iterations}
    for name, value in (
        options | dict.fromkeys(["primal_tolerance", "dual_tolerance"], _TIGHT)
    ).items():
        solver.set_option(name, value)
    solver.optimize(model)


def ipopt(program: Program) -> None:
    casadi, d, m = import_extra("casadi", "bench"), len(program.x0), program.limits.shape[1]

    class Run(casadi.Callback):  # type: ignore[name-defined]
        def __init__(self, part: int) -> None:
            super().__init__()
            self.part, self.derivative = part, None if part else Run(1)
            self.construct(f"run{part}", {})

        def get_n_in(self) -> int:
            return 1 + self.part

        def get_sparsity_in(self, index: int) -> Any:
            return casadi.Sparsity.dense(1 + m if index else d)

        def get_sparsity_out(self, _: int) -> Any:
            return casadi.Sparsity.dense(1 + m, d if self.part else 1)

        def has_jacobian(self) -> bool:
            return not self.part

        def get_jacobian(self, name: str, inputs: Any, outputs: Any, options: Any) -> Any:
            assert self.derivative is not None
            x, y = casadi.MX.sym("x", d), casadi.MX.sym("y", 1 + m)
            return casadi.Function(name, [x, y], [self.derivative(x, y)], inputs, outputs, options)

        def eval(self, arguments: Any) -> list[np.ndarray]:
            return [program.run(np.array(arguments[0]).ravel())[self.part]]

    x, run = casadi.MX.sym("x", d), Run(0)
    own = {"hessian_approximation": "limited-memory", "tol": _TIGHT, "max_iter": program.iterations}
    options = {
        "print_time": False,
        "show_eval_warnings": False,
        "ipopt": own | {"print_level": 0, "sb": "yes"},
    }
    responses = run(x)
    problem = {"x": x, "f": responses[0], "g": responses[1:]} if m else {"x": x, "f": responses}
    (lbx, ubx), (lbg, ubg) = program.bounds, program.limits
    casadi.nlpsol("peer", "ipopt", problem, options)(
        x0=program.x0, lbx=lbx, ubx=ubx, lbg=lbg, ubg=ubg
    )


def nlopt(program: Program) -> None:
    """Its method of moving asymptotes, or with equalities its SLSQP."""
    library, (lower, upper) = import_extra("nlopt", "bench"), program.limits
    equal = lower == upper
    solver = library.opt(library.LD_SLSQP if equal.any() else library.LD_MMA, len(program.x0))

    def response(row: int, limit: float = 0.0, sign: float = 1.0) -> Callable[..., float]:
        def value(x: np.ndarray, slope: np.ndarray) -> float:
            values, jacobian = program.run(np.array(x))
            if slope.size:
                slope[:] = sign * jacobian[row]
            return float(sign * (values[row] - limit))

        return value

    solver.set_min_objective(response(0))
    for row in np.flatnonzero(equal).tolist():
        solver.add_equality_constraint(response(1 + row, lower[row]))
    for limits, sign in ((lower, -1.0), (upper, 1.0)):
        for row in np.flatnonzero(np.isfinite(limits) & ~equal).tolist():
            solver.add_inequality_constraint(response(1 + row, limits[row], sign))
    solver.set_lower_bounds(program.bounds[0])
    solver.set_upper_bounds(program.bounds[1])
    solver.set_maxeval(program.iterations)
    with contextlib.suppress(library.RoundoffLimited, library.runtime_error):
        solver.optimize(program.x0)


PEERS = {"Uno": uno, "IPOPT": ipopt, "NLopt": nlopt}
