"""The optimiser as an OpenMDAO driver."""

from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
from scipy.optimize import Bounds, NonlinearConstraint, OptimizeResult

from ..optimize import minimize
from ..optimize.checkpoint import read_checkpoint
from ..optimize.constants import DEFAULT_TOLERANCE
from ..optimize.history import History
from ..optimize.stopping import Status
from ..support.reporting import warn
from .analysis import AnalysingDriver
from .audit import LinearRows, Run, broken_doubt, stale_doubt

_SUPPORTED = ["optimization", "gradients", "linear_constraints", "equality_constraints"]
_SUPPORTED += ["inequality_constraints", "two_sided_constraints", "simultaneous_derivatives"]
_UNSUPPORTED = ("multiple_objectives", "integer_design_vars", "distributed_design_vars")


class GEKDriver(AnalysingDriver):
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
        self._begin()
        self._tol = self.options["tol"] or DEFAULT_TOLERANCE
        self._nonlinear = [*self._cons]
        self._linear: LinearRows | None = None
        self._latest: Run | None = None
        self._latest_responses: dict[str, np.ndarray] | None = None
        self._saved = self._saved_runs()

        bounds = self._limits("design_var", [*self._designvars])
        # The model may stand where the checkpoint's last search ended.
        start = self._design() if self._saved is None else self._saved.region.start.numpy()
        start = np.clip(start, *bounds)
        constraints = self._constraints(start)
        names = ("max_runs", "tol", "global_search", "seed", "checkpoint", "disp")
        self.last_result = result = minimize(
            lambda x: (self._at(x).values[0], self._at(x).jacobian[0]),
            start,
            bounds=Bounds(*bounds),
            constraints=constraints,
            **{name: self.options[name] for name in names},
        )
        if doubt := self._doubt_at_best(result):
            message = doubt if result.success else f"{result.message}; {doubt}"
            result.update(success=False, status=Status.REFUTED.value, message=message)
        if self.options["disp"] or (self.options["disp"] is None and not result.success):
            print(f"GEKDriver: {result.message}")
        return not result.success

    def _saved_runs(self) -> History | None:
        """None too if they have another size, which the optimiser then refuses by name."""
        if (path := self.options["checkpoint"]) is None or not Path(path).exists():
            return None
        history = read_checkpoint(path)[0].history
        return history if history.region.start.shape == self._design().shape else None

    def _constraints(self, start: np.ndarray) -> list[Any]:
        """The first run alone differentiates the linear ones. If it fails, none counts as one."""
        constraints: list[Any] = []
        if self._linear_names() and np.isfinite((first := self._at(start)).values).all():
            self._linear = self._split_off_linear(first)
            constraints.append(self._linear.constraint())
        if self._coloring_info.dynamic and np.isfinite(self._at(start).values).all():
            self._problem().get_total_coloring(self._coloring_info, run_model=False)
        self._total_jac = None
        if self._nonlinear:
            limits = self._limits("constraint", self._nonlinear)
            functions = (lambda x: self._at(x).values[1:]), (lambda x: self._at(x).jacobian[1:])
            constraints.append(NonlinearConstraint(functions[0], *limits, functions[1]))
        return constraints

    def _split_off_linear(self, first: Run) -> LinearRows:
        linear = self._linear_names()
        is_linear = np.r_[False, np.isin(self._rows([*self._cons]), linear)]
        self._nonlinear = [name for name in self._cons if name not in linear]
        self._latest = Run(first.x, first.values[~is_linear], first.jacobian[~is_linear])
        own = Run(first.x, first.values[is_linear], first.jacobian[is_linear])
        return LinearRows(self._rows(linear), own, self._limits("constraint", linear), self._tol)

    def _linear_names(self) -> list[str]:
        return [name for name, meta in self._cons.items() if meta["linear"]]

    def _rows(self, constraints: list[str]) -> list[str]:
        """A name for each of their values."""
        return [name for name in constraints for _ in range(self._cons[name]["size"])]

    def _at(self, x: np.ndarray) -> Run:
        """Of the objective and the nonlinear constraints, which share a run; NaN if it failed."""
        if not self._stands_at(x):
            names, responses = [*self._objs, *self._nonlinear], self._responses_at(x)
            self._latest = Run(x.copy(), np.full(1, np.nan), np.full((1, len(x)), np.nan))
            if responses and (jacobian := self._differentiated(names)) is not None:
                self._latest = Run(x.copy(), _joined(responses, names), jacobian)
        assert self._latest is not None
        return self._latest

    def _stands_at(self, x: np.ndarray) -> bool:
        return self._latest is not None and np.array_equal(self._latest.x, x)

    def _responses_at(self, x: np.ndarray) -> dict[str, np.ndarray] | None:
        self._latest_responses = responses = self._analysed(x)
        if responses and self._linear:
            values = _joined(responses, self._linear_names())
            if doubt := self._linear.new_doubt(x, values):
                warn(doubt)
        return responses

    def _doubt_at_best(self, result: OptimizeResult) -> str | None:
        """It leaves the model, and the last recorded case, at the best design."""
        x, saved = result.x, self._saved
        is_saved = saved is not None and bool((saved.designs.numpy() == x).all(1).any())
        if is_saved:
            self._at(x)
        responses = self._latest_responses if self._stands_at(x) else self._responses_at(x)
        if np.isnan(result.fun):
            return None
        if responses is None or (is_saved and not np.isfinite(self._at(x).values).all()):
            return "the best design failed when it was analysed again"

        doubts = []
        if is_saved:
            history = result.history
            slopes = np.concatenate([history.jac[:, None], history.jacobian], 1)
            values, jacobian = np.r_[result.fun, result.constraints], [result.jac, *result.jacobian]
            believed, steepest = Run(x, values, np.array(jacobian)), np.nanmax(abs(slopes), (0, 2))
            doubts.append(stale_doubt(believed, self._at(x), steepest, self._tol))
        if self._linear:
            doubts.append(self._linear.final_doubt(x, _joined(responses, self._linear_names())))
        names = self._nonlinear
        fresh, limits = _joined(responses, names), self._limits("constraint", names)
        doubts.append(broken_doubt(self._rows(names), result.constraints, fresh, limits, self._tol))
        return next(filter(None, doubts), None)


def _joined(responses: dict[str, np.ndarray], names: list[str]) -> np.ndarray:
    return np.concatenate([[], *(responses[name] for name in names)])
