"""The optimiser as an OpenMDAO driver."""

from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
from openmdao.api import AnalysisError
from openmdao.core.driver import Driver, RecordingDebugging
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint, OptimizeResult

from ..optimize import minimize
from ..optimize.checkpoint import read_checkpoint

_NO_BOUND = 1e30  # OpenMDAO's own
_SUPPORTED = ["optimization", "gradients", "linear_constraints", "equality_constraints"]
_SUPPORTED += ["inequality_constraints", "two_sided_constraints", "simultaneous_derivatives"]
_UNSUPPORTED = ("multiple_objectives", "integer_design_vars", "distributed_design_vars")


class GEKDriver(Driver):
    """Minimises the objective with one analysis and one set of total derivatives for each design.

    The options are those of `minimize`, whose result, in the driver's scaling, is `last_result`.
    """

    def __init__(self, **options: Any) -> None:
        super().__init__(**options)
        for name in (*_SUPPORTED, *_UNSUPPORTED):
            self.supports[name] = name in _SUPPORTED
        self.supports._read_only = True
        self.last_result: OptimizeResult | None = None

    def _declare_options(self) -> None:
        declare = self.options.declare
        declare(
            "max_runs",
            None,
            types=int,
            allow_none=True,
            desc="by default 20 an input, at least 200",
        )
        declare("tol", None, types=float, allow_none=True, desc="of the optimality test; 1e-6")
        declare("global_search", False, types=bool, desc="go on to other minima")
        declare("seed", 0, types=int, desc="for the random choices")
        declare(
            "checkpoint",
            None,
            types=(str, PathLike),
            allow_none=True,
            recordable=False,
            desc="written after each run, and resumed from",
        )
        declare("disp", None, types=bool, allow_none=True, desc="show progress, and why it ended")

    def _get_name(self) -> str:
        return "GEKDriver"

    def _setup_driver(self, problem: Any) -> None:
        super()._setup_driver(problem)
        if sum(meta["size"] for meta in self._objs.values()) > 1:
            raise ValueError("GEKDriver minimises one number, but the objectives have several")

    def run(self) -> bool:
        """True if it failed, as OpenMDAO has it."""
        self.result.reset()
        self.iter_count, self._total_jac, self._total_jac_linear = 0, None, None
        self._check_for_missing_objective()
        self._check_for_invalid_desvar_values()
        if not self._designvars:
            raise ValueError("the problem has no design variables")
        self._latest: tuple[bytes, np.ndarray, np.ndarray] | None = None
        self._sound_outputs = self._problem().model._outputs.asarray(copy=True)
        self._differentiated = [*self._objs, *self._cons]
        bounds = self._limits("design_var", self._designvars)
        start = np.clip(self._start(), *bounds)
        constraints = self._linear_constraints(start)
        if self._coloring_info.dynamic and np.isfinite(self._at(start)[0]).all():
            self._problem().get_total_coloring(self._coloring_info, run_model=False)
            self._total_jac = None
        if nonlinear := self._differentiated[1:]:
            limits = self._limits("constraint", nonlinear)
            constraints.append(
                NonlinearConstraint(
                    lambda x: self._at(x)[0][1:], *limits, lambda x: self._at(x)[1][1:]
                )
            )
        names = ("max_runs", "tol", "global_search", "seed", "checkpoint", "disp")
        self.last_result = result = minimize(
            lambda x: tuple(part[0] for part in self._at(x)),
            start,
            bounds=Bounds(*bounds),
            constraints=constraints,
            **{name: self.options[name] for name in names},
        )
        # The model, and the last recorded case, are left at the best design.
        if self._latest is None or self._latest[0] != result.x.tobytes():
            self._analysed(result.x)
        if self.options["disp"] or (self.options["disp"] is None and not result.success):
            print(f"GEKDriver: {result.message}")
        return not result.success

    def _start(self) -> np.ndarray:
        """A checkpoint has its own, since the model may stand where its last search ended."""
        own = np.concatenate([value.ravel() for value in self.get_design_var_values().values()])
        if (path := self.options["checkpoint"]) is None or not Path(path).exists():
            return own
        saved = read_checkpoint(path)[0].history.region.start.numpy()
        return saved if saved.shape == own.shape else own

    def _linear_constraints(self, start: np.ndarray) -> list[Any]:
        """From the first run, which is the only one to differentiate them. If that fails, none."""
        linear = [name for name, meta in self._cons.items() if meta["linear"]]
        if not linear or not np.isfinite(self._at(start)[0]).all():
            self._total_jac = None
            return []
        rows = np.repeat(
            [name in linear for name in self._cons], [meta["size"] for meta in self._cons.values()]
        )
        rows, (values, jacobian) = np.r_[False, rows], self._at(start)
        self._latest = start.tobytes(), values[~rows], jacobian[~rows]
        self._differentiated = [*self._objs, *(name for name in self._cons if name not in linear)]
        self._total_jac, offset = None, values[rows] - jacobian[rows] @ start
        return [LinearConstraint(jacobian[rows], *(self._limits("constraint", linear) - offset))]

    def _limits(self, kind: str, names: Any) -> np.ndarray:
        """(2, ·), in the driver's scaling and units."""
        scaled, parts = self._autoscaler.get_bounds_scaling(kind), []
        for name in names:
            own, meta = (
                scaled[name],
                (self._cons if kind == "constraint" else self._designvars)[name],
            )
            sides = (own.lower, own.upper) if own.equals is None else (own.equals, own.equals)
            pairs = zip(sides, (-np.inf, np.inf), strict=True)
            parts.append(
                [
                    np.broadcast_to(np.ravel(far if side is None else side), meta["size"])
                    for side, far in pairs
                ]
            )
        limits = np.concatenate(parts, 1)
        return np.where(np.abs(limits) < _NO_BOUND, limits, np.copysign(np.inf, limits))

    def _at(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The responses and their Jacobian, or NaN. The objective and constraints share a run."""
        if self._latest is None or self._latest[0] != x.tobytes():
            values, jacobian = np.full(1, np.nan), np.full((1, len(x)), np.nan)
            if (found := self._analysed(x)) is not None:
                try:
                    totals = self._compute_totals(
                        self._differentiated, [*self._designvars], "array"
                    )
                    values, jacobian = found, np.array(totals)
                except AnalysisError:
                    pass
            self._latest = x.tobytes(), values, jacobian
        return self._latest[1:]

    def _analysed(self, x: np.ndarray) -> np.ndarray | None:
        model = self._problem().model
        # What a failure left would spoil the solvers' first guess.
        model._outputs.set_val(self._sound_outputs)
        self._vectors["design_var"].set_data(x, driver_scaling=True)
        self._set_design_vars(driver_scaling=True)
        with RecordingDebugging(self._get_name(), self.iter_count, self):
            self.iter_count += 1
            try:
                with model._relevance.nonlinear_active("iter"):
                    self._run_solve_nonlinear()
            except AnalysisError:
                model._clear_iprint()
                return None
        (objective,), constraints = (
            self.get_objective_values().values(),
            self.get_constraint_values(),
        )
        values = np.concatenate(
            [np.ravel(objective), *(constraints[name].ravel() for name in self._differentiated[1:])]
        )
        if not np.isfinite(values).all():
            return None
        self._sound_outputs = model._outputs.asarray(copy=True)
        return values
