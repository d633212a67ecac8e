"""`gk.fit`, and the models that it returns."""

from dataclasses import replace
from typing import Any

import torch

from ..data import sources
from ..data.checking import check_runs
from ..data.outliers import without_absurd_runs
from ..data.runs import Runs
from ..data.sources import RunsInDask, draw_sample, is_dask_array
from ..data.space.space import Space
from ..fitting.automatic.field import USUAL_LEADERS, Field
from ..fitting.automatic.fitter import Automatic
from ..fitting.many_runs.fitter import ManyRuns
from ..fitting.named.metrics import PerInput
from ..fitting.named.observers import AllDerivatives, Values
from ..solvers.backends import BACKENDS, suited_backends
from ..solvers.dense import dense_elements
from ..solvers.protocols import Size
from ..state.settings import AUTO, Settings
from ..state.state import Fitter, Recipe, State
from ..support.checks import ArrayLike, check_seed, one_of
from ..support.memory import MemoryLimitError, default_limit_gb, gigabytes
from ..support.tensors import plain_tensors
from .coarse import Level
from .surrogate import Surrogate, adopt, current, kind_of

# At d=100 and n=100, eight leaders with dense factors should cost about this many iterated fits.
_OUTPUTS_FOR_LARGE_FACTORS = 80
# Up to which a dense factor takes the place of iteration, if there is room. A GPU's time follows
# its calls, of which a factor makes far fewer; this one is 1.4e12 operations, a second or a few.
FACTORISED_ROWS = {"cpu": 0, "cuda": 16_000}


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


def _is_shared(runs: Runs, settings: Settings, size: Size, limit_gb: float) -> bool:
    """Whether the outputs share dense factors. Those are slower than iterating, but only once."""
    if not runs.layout.is_field or settings.network is True or settings.solver == "matrix-free":
        return False
    fits_in = gigabytes(dense_elements(USUAL_LEADERS, size.n, size.slots)) <= 2 * limit_gb
    repays = fits_in and (runs.layout.outputs or 1) >= _OUTPUTS_FOR_LARGE_FACTORS
    return settings.solver == "dense" or BACKENDS["dense"].suits(size, limit_gb) or repays


def _solvers_to_try(asked: str, size: Size, limit_gb: float, on_cpu: bool) -> list[str]:
    """An exact first choice stays "auto", so that it may change as runs are added."""
    if asked != AUTO:
        return [asked]
    first, *others = suited_backends(size, limit_gb, exact=False)
    usual = [AUTO if first.exact else first.name, *(backend.name for backend in others)]
    # It goes by name, so that the saved model is solved the same way on any device.
    spares_calls = (
        first.name == "matrix-free" and size.rows <= FACTORISED_ROWS["cpu" if on_cpu else "cuda"]
    )
    return ["dense", *usual] if spares_calls else usual


def _is_exact(solver: str) -> bool:
    return solver == AUTO or BACKENDS[solver].exact


def _within_memory(runs: Runs, settings: Settings, solvers: list[str]) -> Surrogate:
    """With the first of these solvers that the limit has room for; or else the first refusal."""
    refusals = []
    for solver in solvers:
        make = {"inducing": InducingGEK, "patches": PatchedGEK}.get(solver, AutoGEK)
        try:
            return make(runs, replace(settings, solver=solver))
        except MemoryLimitError as refusal:
            refusals.append(refusal)
    raise refusals[0]


@plain_tensors()
def fit(
    X: ArrayLike,
    y: ArrayLike,
    dy: ArrayLike = None,
    bounds: ArrayLike = None,
    *,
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
    if client is not None and not hasattr(client, "scatter"):
        raise ValueError(f"client must be a dask.distributed.Client; got {client!r}")
    if client is not None and not sources.is_running(client):
        raise ValueError(f"client is {client.status}; pass a running one, or none")
    if low_fidelity is not None and not isinstance(low_fidelity, Surrogate):
        kind = type(low_fidelity).__name__
        raise ValueError(f"low_fidelity must be a fitted torch_gekpls model; got {kind}")
    settings = Settings(network=network, solver=solver, inducing_points=inducing_points)
    settings = replace(settings, memory_limit_gb=memory_limit_gb).checked(d=1)
    if inducing_points is not None:
        solver = "inducing" if solver == AUTO else solver
        one_of("solver, with inducing_points,", solver, ["inducing"])
    exact = solver != AUTO and BACKENDS[solver].exact
    if exact and dy is None and BACKENDS[solver].needs_gradients:
        raise ValueError(f"solver={solver!r} needs dy")
    is_in_dask = any(map(is_dask_array, (X, y, dy)))
    if is_in_dask and isinstance(bounds, Space):
        raise ValueError("Dask arrays take no Space; code them as its columns, and give its bounds")
    source = RunsInDask.of(X, y, dy, bounds) if is_in_dask else None
    if source is None:
        runs = check_runs(X, y, dy, bounds=bounds)
    else:
        runs = draw_sample(source, seed, client)
    B, n, d = runs.X.shape
    limit = settings.memory_limit_gb or default_limit_gb(runs.X.device)
    size = Size(B, n if source is None else len(source), d, 1 if dy is None else 1 + d)
    solvers = _solvers_to_try(solver, size, limit, runs.X.is_cpu)
    if source is not None and (solvers[0] != "inducing" or len(source) <= sources.SAMPLE_RUNS):
        runs, source = source.take(torch.arange(len(source), device="cpu"), client), None
    is_exact = _is_exact(solvers[0])
    if low_fidelity is not None and not is_exact:
        raise ValueError(
            f"low_fidelity needs an exact solver, not {solvers[0]!r}; so many fine runs have no "
            "use for a coarse model"
        )
    is_shared = is_exact and low_fidelity is None and _is_shared(runs, settings, size, limit)
    index = getattr(y, "index", None) if hasattr(y, "iloc") else None
    runs = without_absurd_runs(runs, index, in_most_outputs=is_shared)
    if is_shared:
        model: Surrogate = FieldGEK(runs, replace(settings, solver="dense"))
    else:
        able = solvers if low_fidelity is None else list(filter(_is_exact, solvers))
        model = _within_memory(runs, settings, able)
    state = replace(current(model), source=source, client=client)
    if low_fidelity is not None:
        state = state.with_coarse(Level.under(runs, kind_of(low_fidelity), current(low_fidelity)))
    if source is not None:
        elsewhere = state.fit.levels.new_tensor(len(source) - n)
        state = state.with_fit(state.fit.choosing(runs_elsewhere=elsewhere))
    adopt(model, state)
    return model.fit(seed)
