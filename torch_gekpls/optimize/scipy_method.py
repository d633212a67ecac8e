"""`minimize`: the optimiser's loop, with SciPy's conventions."""

import inspect
import os
import sys
import tempfile
import warnings
from collections.abc import Callable
from contextlib import suppress
from numbers import Real
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult, OptimizeWarning

from ..support.checks import ArrayLike, integer
from ..support.files import PathLike
from ..support.reporting import progress_bar, warn
from .constants import DEFAULT_RUNS_PER_INPUT, FAILURES_AT_START, LEAST_DEFAULT_RUNS
from .history import History
from .optimizer import Optimizer
from .problem import numbers, shaped
from .stopping import Status


def minimize(
    fun: Callable[..., Any],
    x0: ArrayLike,
    args: Any = (),
    jac: bool | Callable[..., ArrayLike] = True,
    bounds: Any = None,
    constraints: Any = (),
    tol: float | None = None,
    callback: Callable[..., Any] | None = None,
    max_runs: int | None = None,
    *,
    global_search: bool = False,
    seed: int = 0,
    checkpoint: PathLike | None = None,
    disp: bool | None = None,
    **options: Any,
) -> OptimizeResult:
    """Minimise `fun(x, *args)` in few runs. It also serves as `method=` of SciPy's `minimize`.

    Args:
        jac: True if `fun` returns its value and gradient, or else the gradient's function.
        callback: Called after each run with the best x, or with the result so far if its one
            argument is named `intermediate_result`. It may raise `StopIteration`.
        max_runs: Those of the checkpoint included; by default 20 an input, and at least 200.
            SciPy's `maxiter` and `maxfun` are taken for it too.
        disp: Show a progress bar; by default on a terminal or in a notebook.

    The other arguments are those of `Optimizer`. An exception from `fun`, or Ctrl-C, is raised
    again with the runs so far as its `result`, and with a note of the file that holds them.
    """
    if not (callable(jac) or (isinstance(jac, bool | np.bool_) and jac)):
        raise ValueError(
            f"jac is {jac!r}, but this method needs gradients; give jac=True with a fun that "
            "returns (value, gradient), or give the gradient's function"
        )
    optimizer = Optimizer(
        x0,
        bounds,
        constraints,
        tol=tol,
        global_search=global_search,
        seed=seed,
        checkpoint=checkpoint,
    )
    for constraint in optimizer._nonlinear:
        constraint.require_functions("this method needs it")
    budget = _budget(max_runs, options, len(optimizer._state.history.region.start))
    args = args if isinstance(args, tuple) else (args,)
    try:
        with progress_bar(" runs", budget, disp) as bar:
            bar.update(len(optimizer._state.history))
            while _may_go_on(optimizer._state.history, budget) and not optimizer.done:
                x = optimizer.pending[0] if len(optimizer.pending) else optimizer.ask()
                optimizer.tell(x, *_run(fun, jac, x, args))
                if callback is None and bar.disable:  # a result costs a quadratic program
                    continue
                result = optimizer.result
                bar.set_postfix(best=result.fun, violation=result.maxcv, refresh=False)
                bar.update()
                if callback is not None and _stops(callback, result):
                    return _ended(result, Status.STOPPED)
    except BaseException as error:
        _rescue(error, optimizer, checkpoint)
        raise
    result = optimizer.result
    if doubt := optimizer._contradiction():
        warn(doubt)
    return _ended(result, Status.OUT_OF_RUNS) if result.status == Status.RUNNING.value else result


def _budget(max_runs: int | None, options: dict[str, Any], d: int) -> int:
    given = {name: _whole(options.pop(name, None)) for name in ("maxfun", "maxiter")}
    if ignored := [name for name, value in options.items() if value is not None]:
        warnings.warn(f"these options are ignored: {', '.join(ignored)}", OptimizeWarning, 3)
    limits = {"max_runs": max_runs, **given}.items()
    default = max(LEAST_DEFAULT_RUNS, DEFAULT_RUNS_PER_INPUT * d)
    return min((integer(name, n, 1) for name, n in limits if n is not None), default=default)


def _whole(limit: Any) -> Any:
    """SciPy takes any number, and makes one run even for zero."""
    is_number = isinstance(limit, Real) and not isinstance(limit, bool) and float(limit) >= 0
    return int(min(max(float(limit), 1), sys.maxsize // 2)) if is_number else limit


def _run(fun: Callable[..., Any], jac: Any, x: np.ndarray, args: tuple) -> tuple[Any, Any]:
    """The value and the gradient; a failed run needs no gradient."""
    returned = fun(x.copy(), *args)
    paired = not callable(jac) and isinstance(returned, tuple | list) and len(returned) == 2
    value, gradient = returned if paired else (returned, None)
    name = "the value of fun"
    if not shaped(name, numbers(name, value), 1).isfinite():
        return value, None
    if callable(jac):
        return value, jac(x.copy(), *args)
    if not paired:
        raise ValueError("with jac=True, fun must return (value, gradient); it returned a value")
    return value, gradient


def _may_go_on(history: History, budget: int) -> bool:
    is_hopeless = len(history) >= FAILURES_AT_START and bool(history.failed.all())
    return len(history) < budget and not is_hopeless


def _stops(callback: Callable[..., Any], result: OptimizeResult) -> bool:
    try:
        names = set(inspect.signature(callback).parameters)
    except ValueError:  # some built-ins have no signature
        names = set()
    try:
        if names == {"intermediate_result"}:
            callback(intermediate_result=result)
        else:
            callback(result.x.copy())
    except StopIteration:
        return True
    return False


def _ended(result: OptimizeResult, status: Status) -> OptimizeResult:
    message = result.message.replace(Status(result.status).message, status.message)
    result.update(success=status.success, status=status.value, message=message)
    return result


def _rescue(error: BaseException, optimizer: Optimizer, path: PathLike | None) -> None:
    """Keep the runs with the exception, and in a file in case it ends the program."""
    if len(optimizer._state.history):
        with suppress(OSError):
            if path is None:
                handle, path = tempfile.mkstemp(".state", "torch-gekpls-")
                os.close(handle)
            optimizer.save(path)
            error.add_note(f"The runs so far are saved; go on with checkpoint={os.fspath(path)!r}")
    with suppress(AttributeError):
        error.result = optimizer.result  # type: ignore[attr-defined]
