"""The ask-and-tell optimiser."""

from contextlib import nullcontext
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
from scipy.optimize import OptimizeResult

from ..support.checks import ArrayLike, check_flag, check_seed, integer, positive, require_finite
from ..support.files import PathLike, check_writable
from ..support.reporting import listed, progress, warn
from .checkpoint import check_same_problem, problem_tensors, read_checkpoint, write_checkpoint
from .consistency import contradiction
from .constants import DEFAULT_TOLERANCE, MANY_FAILURES, MOST_AT_ONCE
from .history import History
from .problem import limits_of, numbers, read_problem, shaped
from .responses import read_runs
from .state import CHOOSING, OptimizerState
from .stopping import stationarity
from .trust_region import TrustRegion


@dataclass(frozen=True, repr=False)
class Runs:
    """The fields of a result for each run, along a first axis; NaN where a run failed."""

    x: np.ndarray
    fun: np.ndarray
    jac: np.ndarray
    constraints: np.ndarray
    jacobian: np.ndarray
    maxcv: np.ndarray

    def __repr__(self) -> str:
        return f"<{len(self.x)} runs>"


class Optimizer:
    """Minimises a function that you run yourself: `ask` for designs, and `tell` their results.

    Args:
        x0: The first design, (d,). By default, the middle of the bounds.
        bounds: As in `scipy.optimize.minimize`; or a `Space`, whose real inputs are then x, and
            whose others must be fixed. No design leaves them.
        constraints: As in `scipy.optimize.minimize`. No design breaks a `LinearConstraint`. The
            others need no function if `tell` is given their values.
        tol: Of the optimality test; 1e-6 by default.
        global_search: Go on to other minima after the first. It needs finite bounds.
        seed: Makes the random choices repeatable.
        checkpoint: A file that is written after each `tell`, and resumed from if it exists.
    """

    _has_told_of_failures = False

    def __init__(
        self,
        x0: ArrayLike = None,
        bounds: Any = None,
        constraints: Any = (),
        *,
        tol: float | None = None,
        global_search: bool = False,
        seed: int = 0,
        checkpoint: PathLike | None = None,
    ) -> None:
        region, self._nonlinear, self._listing = read_problem(x0, bounds, constraints)
        tol = DEFAULT_TOLERANCE if tol is None else positive("tol", tol, 1)
        if check_flag("global_search", global_search) and (
            (region.bounds.upper - region.bounds.lower).isinf().any()
        ):
            raise ValueError("global_search needs a finite lower and upper bound on every input")
        none = region.start.new_empty(0, 1, len(region.start))
        history = History(region, limits_of([], []), none[:, 0], none[..., 0], none)
        self._state = OptimizerState(history, tol, bool(global_search), check_seed(seed))
        self._checkpoint = None if checkpoint is None else Path(checkpoint).absolute()
        if self._checkpoint is not None:
            check_writable(self._checkpoint)
            if self._checkpoint.exists():
                self._resume(self._checkpoint)

    def _resume(self, path: Path) -> None:
        saved, nonlinear, listing = read_checkpoint(path)
        new, self._listing = self._state, replace(self._listing, sizes=listing.sizes)
        check_same_problem(
            path,
            problem_tensors(saved.history.region, nonlinear),
            problem_tensors(new.history.region, self._nonlinear),
        )
        self._state = replace(saved, tol=new.tol, global_search=new.global_search, seed=new.seed)

    @classmethod
    def load(cls, path: PathLike) -> "Optimizer":
        """Resume from a file, which is then written after each `tell`."""
        optimizer = cls.__new__(cls)
        optimizer._state, optimizer._nonlinear, optimizer._listing = read_checkpoint(path)
        optimizer._checkpoint = Path(path).absolute()
        return optimizer

    def save(self, path: PathLike) -> None:
        """Write the problem, the runs and the pending designs."""
        write_checkpoint(path, self._state, self._nonlinear, self._listing)

    def ask(self, count: int | None = None) -> np.ndarray:
        """A design (d,), or `count` of them (count, d), unlike any that is run or pending."""
        wanted = 1 if count is None else integer("count", count, 1, MOST_AT_ONCE)
        with progress("asking", CHOOSING, wanted) if wanted > 1 else nullcontext():
            self._state = self._state.asked(wanted)
        return self.pending[-1] if count is None else self.pending[-wanted:]

    def tell(
        self,
        x: ArrayLike,
        value: ArrayLike = None,
        gradient: ArrayLike = None,
        constraints: ArrayLike = None,
        jacobian: ArrayLike = None,
        *,
        failed: bool = False,
        at_once: int = 1,
    ) -> None:
        """Add a run, asked for or not, or n of them along a first axis.

        Args:
            x: The design, (d,).
            value: The objective. A run with NaN or infinity anywhere has failed.
            gradient: (d,).
            constraints: The values of all the nonlinear constraints in their order, (m,). By
                default their functions are called.
            jacobian: Of those values, (m, d).
            failed: The run gave no result.
            at_once: Of runs that were not asked for, how many were under way at a time.
        """
        history = self._state.history
        designs, d = numbers("x", x), len(history.region.start)
        n = len(designs) if designs.ndim == 2 or (d == 1 and designs.ndim) else 1
        require_finite("x", designs := shaped("x", designs, n, d), 0)
        if check_flag("failed", failed):
            value = [torch.nan] * n
        elif value is None:
            raise ValueError("value is None; give the run's result, or failed=True")
        responses, jacobians, sizes = read_runs(
            self._nonlinear, designs, value, gradient, constraints, jacobian
        )
        runs = responses, jacobians, None if sizes is None else limits_of(self._nonlinear, sizes)
        self._state = self._state.told(
            history.extended(designs, *runs), integer("at_once", at_once, 1)
        )
        if sizes is not None:
            self._listing = replace(self._listing, sizes=tuple(sizes))
        if self._checkpoint is not None:
            self.save(self._checkpoint)
        if not self._has_told_of_failures and (doubt := self._many_failures()):
            self._has_told_of_failures = True
            warn(doubt)
        if outside := [
            len(history) + i for i, x in enumerate(designs) if not history.region.holds(x)
        ]:
            warn(
                f"runs {listed(outside)}, counted from 0, lie outside the bounds or the linear "
                "constraints, so none of them can be the result"
            )

    def _many_failures(self) -> str | None:
        failed = self._state.history.failed
        count = int(failed.sum())
        if count < MANY_FAILURES or 2 * count <= len(failed):
            return None
        return (
            f"{count} of {len(failed)} runs have failed. If you can say which designs are valid, "
            "a rule would save those runs: a linear constraint, or a rule of a Space"
        )

    def _expect(self, designs: np.ndarray) -> None:
        """Count designs (p, d) that were not asked for as pending."""
        self._state = self._state.expecting(numbers("x", designs))

    def _contradiction(self) -> str | None:
        history, trust = self._state.history, self._state.trust
        names = [constraint.name for constraint in self._nonlinear]
        labels = self._listing.labels(names, len(history.limits.lower))
        return None if trust is None else contradiction(history, trust.pairs, labels)

    def _multipliers(self, run: int | None) -> np.ndarray:
        history = self._state.history
        count = len(history.limits.lower) + len(history.region.matrix)
        y = history.designs.new_full((count,), torch.nan)
        if run is not None and count and history.region.free.any():
            trust = self._state.trust or TrustRegion.from_run(history, run)
            y = stationarity(history, replace(trust, centre=run)).multipliers
        return self._listing.as_slsqp(history, y)

    @property
    def pending(self) -> np.ndarray:
        """The designs that were asked for and not yet told, (count, d)."""
        return self._state.waiting.numpy()

    @property
    def done(self) -> bool:
        """Whether more runs would be of no use; `result.message` says why."""
        return self._state.done

    @property
    def result(self) -> OptimizeResult:
        """The best run so far, in SciPy's form, with all the runs as `history`."""
        history, (run, status) = self._state.history, self._state.outcome
        lost = torch.where(history.failed, torch.nan, 0.0)
        columns = {
            "x": history.designs.clone(),
            "fun": history.responses[:, 0] + lost,
            "jac": history.jacobians[:, 0].clone(),
            "constraints": history.responses[:, 1:].clone(),
            "jacobian": history.jacobians[:, 1:].clone(),
            "maxcv": history.worst_violations + lost,
        }
        if run is None:
            best = {name: x.new_full(x.shape[1:], torch.nan) for name, x in columns.items()}
            best["x"] = history.region.start.clone()
        else:
            best = {name: column[run].clone() for name, column in columns.items()}
        doubts = self._contradiction(), self._many_failures()
        return OptimizeResult(
            **{name: x.numpy() if x.ndim else float(x) for name, x in best.items()},
            success=status.success,
            status=status.value,
            message="; ".join(filter(None, [status.message, *doubts])),
            multipliers=self._multipliers(run),
            nfev=len(history),
            njev=len(history),
            nit=max(len(history) - 1, 0),
            history=Runs(**{name: column.numpy() for name, column in columns.items()}),
        )
