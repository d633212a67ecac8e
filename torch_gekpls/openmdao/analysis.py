"""Runs and records an OpenMDAO model, with all that this needs of OpenMDAO's private parts."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from openmdao.api import AnalysisError
from openmdao.core.driver import Driver, RecordingDebugging
from openmdao.core.total_jac import _TotalJacInfo

_NO_BOUND = 1e30  # OpenMDAO's own


class AnalysingDriver(Driver):
    """Designs, responses and limits are flat arrays in the driver's scaling and units."""

    _failure: str | None = None  # of the latest analysis

    def _begin(self) -> None:
        self.result.reset()
        self.iter_count, self._total_jac, self._total_jac_linear = 0, None, None
        self._check_for_missing_objective()
        self._check_for_invalid_desvar_values()
        if not self._designvars:
            raise ValueError("the problem has no design variables")
        self._sound_outputs = self._problem().model._outputs.asarray(copy=True)

    def _design(self) -> np.ndarray:
        return np.concatenate([value.ravel() for value in self.get_design_var_values().values()])

    def _limits(self, kind: str, names: Sequence[str]) -> np.ndarray:
        """(2, ·), of some of the "design_var"s or "constraint"s."""
        scaled, parts = self._autoscaler.get_bounds_scaling(kind), [np.empty((2, 0))]
        for name in names:
            own = scaled[name]
            size = (self._cons if kind == "constraint" else self._designvars)[name]["size"]
            lower, upper = (own.lower, own.upper) if own.equals is None else (own.equals,) * 2
            sides = -np.inf if lower is None else lower, np.inf if upper is None else upper
            parts.append(np.stack([np.broadcast_to(np.ravel(side), size) for side in sides]))
        limits = np.concatenate(parts, 1)
        return np.where(np.abs(limits) < _NO_BOUND, limits, np.copysign(np.inf, limits))

    def _analysed(self, x: np.ndarray) -> dict[str, np.ndarray] | None:
        """Each response by its name, or None if the run has failed."""
        model = self._problem().model
        self._place(x)
        with RecordingDebugging(self._get_name(), self.iter_count, self):
            self.iter_count += 1
            try:
                with model._relevance.nonlinear_active("iter"):
                    self._run_solve_nonlinear()
                self._failure = None
            except AnalysisError as error:
                model._clear_iprint()
                self._failure = str(error)
                self._blank_results()  # or the record would have those of the run before
            responses = self.get_objective_values() | self.get_constraint_values()
            responses = {name: np.array(value).ravel() for name, value in responses.items()}
            if self._failure is None and not all(np.isfinite(y).all() for y in responses.values()):
                self._failure = "a response is not finite"
        if self._failure is not None:
            self._place(x)
            return None
        self._sound_outputs = model._outputs.asarray(copy=True)
        return responses

    def _place(self, x: np.ndarray) -> None:
        """With the last sound outputs, since what a failure left would spoil the solvers' guess."""
        self._problem().model._outputs.set_val(self._sound_outputs)
        self._vectors["design_var"].set_data(x, driver_scaling=True)
        self._set_design_vars(driver_scaling=True)

    def _blank_results(self) -> None:
        model = self._problem().model
        for name, meta in model._var_abs2meta["output"].items():
            is_given = "openmdao:indep_var" in meta["tags"]
            if not is_given and all(name != x["source"] for x in self._designvars.values()):
                model._outputs._abs_get_val(name)[:] = np.nan

    def _get_recorder_metadata(self, case_name: str) -> dict[str, Any]:
        metadata = super()._get_recorder_metadata(case_name)
        if self._failure is not None:
            metadata.update(success=0, msg=self._failure)
        return metadata

    def _differentiated(self, names: Sequence[str]) -> np.ndarray | None:
        """Of the latest analysis. Clear `_total_jac` before asking for other names."""
        problem, inputs = self._problem(), [*self._designvars]
        if self._total_jac is None:
            totals = _TotalJacInfo(
                problem,
                [*names],
                inputs,
                "array",
                approx=problem.model._owns_approx_jac,
                debug_print="totals" in self.options["debug_print"],
                driver_scaling=True,
            )
            # By itself it converts units only if the names are just the nonlinear responses.
            totals._identify_unit_active_vars()
            self._total_jac = totals
        self.iter_count -= 1  # recorders file the derivatives under this number
        try:
            return np.array(self._compute_totals([*names], inputs, "array"))
        except AnalysisError:
            return None
        finally:
            self.iter_count += 1
