"""Which solvers `gk.fit` tries for a problem of some size, and whether outputs share one."""

from typing import NamedTuple

from ..data.runs import Runs
from ..fitting.automatic.field import USUAL_LEADERS
from ..solvers.backends import BACKENDS, suited_backends
from ..solvers.dense import dense_elements
from ..solvers.protocols import Size
from ..state.settings import AUTO, Settings
from ..support.memory import default_limit_gb, gigabytes

# At d=100 and n=100, eight leaders with dense factors should cost about this many iterated fits.
_OUTPUTS_FOR_LARGE_FACTORS = 80
# Up to which a dense factor takes the place of iteration, if there is room. A GPU's time follows
# its calls, of which a factor makes far fewer; this one is 1.4e12 operations, a second or a few.
FACTORISED_ROWS = {"cpu": 0, "cuda": 16_000}


class Route(NamedTuple):
    solvers: list[str]  # of which the first that fits in the memory is taken
    is_shared: bool  # whether the outputs share dense factors


def route_for(runs: Runs, count: int, settings: Settings, has_coarse_model: bool) -> Route:
    """`runs` are all `count` of them, or a sample."""
    B, _, d = runs.X.shape
    size = Size(B, count, d, 1 if runs.dy is None else 1 + d)
    limit_gb = settings.memory_limit_gb or default_limit_gb(runs.X.device)
    solvers = _solvers_to_try(settings.solver, size, limit_gb, runs.X.is_cpu)
    has_known_noise = runs.noise is not None or runs.gradient_noise is not None
    if not (has_coarse_model or has_known_noise):
        return Route(solvers, _is_exact(solvers[0]) and _is_shared(runs, settings, size, limit_gb))

    # These need all the runs in one solve, and give each output a matrix of its own.
    if _is_exact(solvers[0]):
        return Route(list(filter(_is_exact, solvers)), is_shared=False)
    if has_coarse_model:
        raise ValueError(
            f"low_fidelity needs an exact solver, not {solvers[0]!r}; so many fine runs have no "
            "use for a coarse model"
        )
    raise ValueError(
        f"known noise needs an exact solver, not {solvers[0]!r}, which learns one noise for all "
        "the runs. Leave out noise and gradient_noise, or fit fewer runs"
    )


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
