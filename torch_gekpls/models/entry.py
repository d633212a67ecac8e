"""`gk.fit`, and the models that it returns."""

from dataclasses import replace
from typing import Any

import torch

from ..data import sources
from ..data.checking import check_runs, is_learned
from ..data.outliers import without_absurd_runs
from ..data.runs import Runs
from ..data.sources import RunsInDask, draw_sample, is_dask_array
from ..data.space.space import Space
from ..fitting.automatic.field import Field
from ..fitting.automatic.fitter import Automatic
from ..fitting.many_runs.fitter import ManyRuns
from ..fitting.named.metrics import PerInput
from ..fitting.named.observers import AllDerivatives, Values
from ..solvers.backends import BACKENDS
from ..state.settings import AUTO, Settings
from ..state.state import Fitter, Recipe, State
from ..support.checks import ArrayLike, check_seed, one_of
from ..support.memory import MemoryLimitError
from ..support.tensors import plain_tensors
from .coarse import Level
from .routing import Route, route_for
from .surrogate import Surrogate, adopt, current, kind_of


def _unfitted(runs: Runs, fitter: Fitter, settings: Settings) -> State:
    observer = Values() if runs.dy is None else AllDerivatives()
    return State.unfitted(Recipe(settings, observer, PerInput(), fitter, settings.solver), runs)


class AutoGEK(Surrogate):
    """Direct GEK that chooses its own kernel, trend, axes, warp and noises."""

    def __init__(self, runs: Runs, settings: Settings) -> None:
        super().__init__(_unfitted(runs, Automatic(), settings))


class FieldGEK(Surrogate):
    """The same for many outputs, which share a few sets of hyperparameters and their factors."""

    def __init__(self, runs: Runs, settings: Settings) -> None:
        super().__init__(_unfitted(runs, Field(), settings))


class PatchedGEK(Surrogate):
    """The same on as many runs as it can take, corrected by all the others in time linear in n."""

    def __init__(self, runs: Runs, settings: Settings) -> None:
        super().__init__(_unfitted(runs, ManyRuns(is_summed=False), settings))


class InducingGEK(Surrogate):
    """The same through M inducing points, in memory that does not grow with n.

    Fitted to Dask arrays, it holds only a sample of the runs, beside the sums over all of them.
    """

    def __init__(self, runs: Runs, settings: Settings) -> None:
        super().__init__(_unfitted(runs, ManyRuns(is_summed=True), settings))


@plain_tensors()
def fit(
    X: ArrayLike,
    y: ArrayLike,
    dy: ArrayLike = None,
    bounds: ArrayLike = None,
    *,
    noise: ArrayLike = None,
    gradient_noise: ArrayLike = None,
    seed: int = 0,
    low_fidelity: Surrogate | None = None,
    network: bool | str = "auto",
    solver: str = "auto",
    inducing_points: int | None = None,
    client: Any = None,
    memory_limit_gb: float | None = None,
) -> Surrogate:
    """Fit a surrogate that uses every gradient, with all its settings chosen from the data.

    Args:
        X: points `(..., n, d)`. Leading dimensions are independent trials. A data frame's columns
            of text are categories.
        y: values `(..., n)`, or `(..., n, k)` for k outputs. More than 12 share their work.
            NaN marks an output that is unknown in a run which has others.
        dy: gradients `(..., n, d)`, or `(..., n, k, d)`. NaN marks an unknown derivative.
        bounds: a `Space`, with which dy has a column for each real input; or `(2, d)`, lower then
            upper. By default, the range of X.
        noise: known variances of the values, which broadcast to y. Any further noise is still
            learned if the runs show it, or always with `"learn"`.
        gradient_noise: the same for dy.
        seed: for the subsets on which the choices are made.
        low_fidelity: a fitted model of cheaper runs of the same inputs and outputs. It becomes a
            part of the trend, as far as these runs bear it out.
        network: whether to try a small neural network in the trend, which learns shocks and other
            local features; `"auto"` tries it from about 50 runs on, unless the fit is close.
        solver: `"dense"`, `"matrix-free"`, `"patches"`, `"inducing"`, or `"auto"` to choose by
            size.
        inducing_points: how many the inducing solver has, by default 4,000. Giving it selects
            that solver.
        client: a Dask client, whose workers then do the work that grows with n. X, y and dy may
            be Dask arrays, with or without it.
        memory_limit_gb: larger jobs are refused; by default half of the device's memory.

    Returns:
        The fitted model. Its repr says what was chosen.
    """
    seed = check_seed(seed)
    _check_client(client)
    _check_coarse_model(low_fidelity)
    settings = Settings(
        learn_noise=is_learned(noise),
        learn_gradient_noise=is_learned(gradient_noise),
        solver=solver,
        inducing_points=inducing_points,
        memory_limit_gb=memory_limit_gb,
        network=network,
    )
    settings = _checked(settings, dy is not None)

    source = _in_dask(X, y, dy, bounds)
    if source is None:
        runs = check_runs(X, y, dy, bounds=bounds, noise=noise, gradient_noise=gradient_noise)
    elif noise is None and gradient_noise is None:
        runs = draw_sample(source, seed, client)
    else:
        raise ValueError("Dask arrays take no noise or gradient_noise; compute them first")
    count = runs.X.shape[1] if source is None else len(source)
    route = route_for(runs, count, settings, has_coarse_model=low_fidelity is not None)
    may_stay_in_dask = route.solvers[0] == "inducing" and count > sources.SAMPLE_RUNS
    if source is not None and not may_stay_in_dask:
        runs, source = source.take(torch.arange(count, device="cpu"), client), None
    index = getattr(y, "index", None) if hasattr(y, "iloc") else None
    runs = without_absurd_runs(runs, index, in_most_outputs=route.is_shared)

    model = _unfitted_model(runs, settings, route)
    state = replace(current(model), source=source, client=client)
    if low_fidelity is not None:
        state = state.with_coarse(Level.under(runs, kind_of(low_fidelity), current(low_fidelity)))
    if source is not None:
        elsewhere = state.fit.levels.new_tensor(count - runs.X.shape[1])
        state = state.with_fit(state.fit.choosing(runs_elsewhere=elsewhere))
    adopt(model, state)
    return model.fit(seed)


def _check_client(client: Any) -> None:
    if client is not None and not hasattr(client, "scatter"):
        raise ValueError(f"client must be a dask.distributed.Client; got {client!r}")
    if client is not None and not sources.is_running(client):
        raise ValueError(f"client is {client.status}; pass a running one, or none")


def _check_coarse_model(model: object) -> None:
    if model is not None and not isinstance(model, Surrogate):
        kind = type(model).__name__
        raise ValueError(f"low_fidelity must be a fitted torch_gekpls model; got {kind}")


def _checked(settings: Settings, has_gradients: bool) -> Settings:
    """With the inducing solver, if its points were given."""
    settings = settings.checked(d=1)
    if settings.inducing_points is not None:
        if settings.solver != AUTO:
            one_of("solver, with inducing_points,", settings.solver, ["inducing"])
        return replace(settings, solver="inducing")
    backend = BACKENDS.get(settings.solver)
    if backend and backend.exact and backend.needs_gradients and not has_gradients:
        raise ValueError(f"solver={settings.solver!r} needs dy")
    return settings


def _in_dask(X: ArrayLike, y: ArrayLike, dy: ArrayLike, bounds: ArrayLike) -> RunsInDask | None:
    if not any(map(is_dask_array, (X, y, dy))):
        return None
    if isinstance(bounds, Space):
        raise ValueError("Dask arrays take no Space; code them as its columns, and give its bounds")
    return RunsInDask.of(X, y, dy, bounds)


def _unfitted_model(runs: Runs, settings: Settings, route: Route) -> Surrogate:
    """With the first solver that the memory has room for; or else the first refusal."""
    if route.is_shared:
        return FieldGEK(runs, replace(settings, solver="dense"))
    refusals = []
    for solver in route.solvers:
        make = {"inducing": InducingGEK, "patches": PatchedGEK}.get(solver, AutoGEK)
        try:
            return make(runs, replace(settings, solver=solver))
        except MemoryLimitError as refusal:
            refusals.append(refusal)
    raise refusals[0]
