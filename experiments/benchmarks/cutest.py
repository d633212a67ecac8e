"""CUTEst problems, through S2MPJ in `optiprofiler`, and a count of the runs that methods need."""

import contextlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
from optiprofiler.problem_libs.s2mpj import s2mpj_load
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint, minimize

from torch_gekpls import optimize

from .optimiser_peers import PEERS, Program

BUDGET, MISS, TOLERANCE = 150, 300, 1e-6
# The defaults were chosen on the first of each pair. A suffix is the number of inputs.
UNCONSTRAINED = {
    "tuned on": """BDQRTIC BDQRTIC_100 BRYBND BRYBND_50 CRAGGLVY CRAGGLVY_50 DIXMAANE1 DIXMAANE1_90
    DIXON3DQ DIXON3DQ_100 ERRINROS ERRINROS_25 FLETCHCR GENROSE MODBEALE MOREBV MOREBV_50 OSBORNEB
    POWELLSG_20 TOINTGOR WATSON ARWHEAD_100 CHNROSNB_25 EDENSCH_36 ENGVAL1_50 EXTROSNB FMINSURF_49
    LIARWHD_36 MANCINO_20 NONDIA_50 NONDQUAR PALMER1C PENALTY1_50 SBRYBND SPARSINE_50 DQRTIC_50
    TQUARTIC_50 TRIDIA_50 VARDIM_50 WOODS_100 BIGGSB1_25 CHEBYQAD_20 DECONVB EXPLIN HARKERP2
    HATFLDC JNLBRNG1_50 LINVERSE MCCORMCK_50 NONSCOMP OBSTCLAE PALMER2E""",
    "held out": """ARGTRIGLS BROWNAL BROYDN3DLS_50 COSINE_100 CURLY10 DIXMAANB_90 DIXMAANK EG2
    ENSOLS FLETCBV2 FREUROTH_50 GENHUMPS HILBERTB INTEQNELS MSQRTALS NCB20B NONCVXUN PENALTY2_50
    POWER_50 SCHMVETT_100 SENSORS_10 SINQUAD_50 TOINTPSP TOINTQOR TRIGON1 VAREIGVL_50 BQPGABIM
    CHENHARK EXPQUAD GENROSEB HADAMALS_16 MINSURFO PALMER4E QR3DLS SINEALI TORSION1_100""",
}
CONSTRAINED = {
    "tuned on": """BT7 CANTILVR CATENARY DIXCHLNV DTOC6 GILBERT HANGING HS46 HS71 HS77 HS93 HS100
    HS101 HS104 HS106 HS108 HS111 HS112 HS113 HS114 HS116 HS117 HS119 LOADBAL LUKVLE1 LUKVLE7
    LUKVLI3 OPTCNTRL ORTHREGC POLAK3 SVANBERG TENBARS1""",
    "held out": """BT6 BT11 DTOC1NB DTOC5 HAIFAS HS43 HS47 HS56 HS73 HS74 HS78 HS80 HS83 HS86 HS99
    HS102 HS107 HS118 LUKVLE3 LUKVLI9 MAKELA3 MISTAKE MWRIGHT ODFITS ORTHREGB SYNTHES2 TRUSPYR1""",
}
# No peer stops for a tolerance of its own.
_PEER_OPTIONS: dict[str, dict[str, Any]] = {
    "L-BFGS-B": {"ftol": 0, "gtol": 0},
    "BFGS": {"gtol": 0},
    "SLSQP": {"ftol": 1e-16},
}


@dataclass(frozen=True)
class Task:
    fun: Callable[[np.ndarray], tuple[float, np.ndarray]]
    x0: np.ndarray
    bounds: Bounds | None = None
    constraints: tuple[Any, ...] = ()

    def violation(self, x: np.ndarray) -> float:
        limited = [(self.bounds, x)] if self.bounds else []
        limited += [(c, c.A @ x if hasattr(c, "A") else c.fun(x)) for c in self.constraints]
        return max([0.0, *(np.maximum(c.lb - value, value - c.ub).max() for c, value in limited)])


def load(name: str) -> Task:
    problem = s2mpj_load(name)
    constraints: list[Any] = []
    for matrix, limit, equal in (problem.aub, problem.bub, 0), (problem.aeq, problem.beq, 1):
        if len(limit):
            constraints.append(LinearConstraint(matrix, limit if equal else -np.inf, limit))
    if problem.m_nonlinear_ub:
        constraints.append(NonlinearConstraint(problem.cub, -np.inf, 0, jac=problem.jcub))
    if problem.m_nonlinear_eq:
        constraints.append(NonlinearConstraint(problem.ceq, 0, 0, jac=problem.jceq))
    bounded = np.isfinite([problem.xl, problem.xu]).any()
    return Task(
        lambda x: (problem.fun(x), problem.grad(x)),
        np.clip(problem.x0, problem.xl, problem.xu),
        Bounds(problem.xl, problem.xu) if bounded else None,
        tuple(constraints),
    )


class _Spent(Exception):
    """The budget is used up."""


def _program(task: Task, counted: Callable[..., Any], budget: int) -> Program:
    def parts(x: np.ndarray) -> list[tuple[Any, Any]]:
        return [
            (c.A @ x, c.A) if hasattr(c, "A") else (c.fun(x), c.jac(x)) for c in task.constraints
        ]

    @cache
    def run(key: bytes) -> tuple[np.ndarray, np.ndarray]:
        values, slopes = zip(counted(x := np.frombuffer(key).copy()), *parts(x), strict=True)
        return np.hstack(values), np.vstack(slopes)

    def stacked(limited: Any, size: int) -> np.ndarray:
        return np.array([np.broadcast_to(side, size) for side in (limited.lb, limited.ub)], float)

    pairs = zip(task.constraints, parts(task.x0), strict=True)
    limits = np.hstack([np.empty((2, 0)), *(stacked(c, np.size(value)) for c, (value, _) in pairs)])
    bounds = stacked(task.bounds or Bounds(), len(task.x0))
    return Program(lambda x: run(x.tobytes()), task.x0, bounds, limits, budget)


def runs_of(task: Task, method: str, budget: int = BUDGET) -> np.ndarray:
    """The value and the violation of each distinct point that a method tries, (runs, 2)."""
    runs: dict[bytes, tuple[float, np.ndarray, float]] = {}

    def counted(x: np.ndarray) -> tuple[float, np.ndarray]:
        if (key := x.tobytes()) not in runs:
            if len(runs) == budget and method not in PEERS:  # whose C++ passes no exception on
                raise _Spent
            runs[key] = (*task.fun(x.copy()), task.violation(x))
        return runs[key][0], runs[key][1].copy()

    problem: dict[str, Any] = {"bounds": task.bounds, "constraints": task.constraints, "jac": True}
    if method == "ours":
        optimize.minimize(counted, task.x0, **problem, max_runs=budget, disp=False)
    elif method in PEERS:
        PEERS[method](_program(task, counted, budget))
    else:
        options = {"maxiter": 10 * budget, **_PEER_OPTIONS[method]}
        with contextlib.suppress(_Spent):
            minimize(counted, task.x0, method=method, options=options, **problem)
    return np.array([(value, violation) for value, _, violation in runs.values()])[:budget]


def feasible_values(runs: np.ndarray) -> np.ndarray:
    return np.where((runs[:, 1] <= TOLERANCE) & np.isfinite(runs[:, 0]), runs[:, 0], np.inf)


def runs_until(values: np.ndarray, target: float) -> int:
    reached = np.flatnonzero(np.isfinite(values) & (values <= target))
    return int(reached[0]) + 1 if len(reached) else MISS


def runs_needed(name: str) -> dict[str, int]:
    """By each method that can take the problem."""
    task = load(name)
    if task.constraints:
        return runs_on(task, ["SLSQP", *PEERS])
    return runs_on(task, ["L-BFGS-B", "SLSQP", "BFGS"][: 2 + (not task.bounds)])


def runs_on(task: Task, peers: Sequence[str]) -> dict[str, int]:
    values = {method: feasible_values(runs_of(task, method)) for method in ("ours", *peers)}
    best = min(found.min() for found in values.values())
    gap = max(abs(best), 1) if task.constraints else task.fun(task.x0)[0] - best
    return {method: runs_until(found, best + TOLERANCE * gap) for method, found in values.items()}
