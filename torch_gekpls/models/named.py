"""The six models of Bouhlel and Martins' paper (arXiv 1708.02663), whose equations are cited.

Each is a choice of parts. All then predict by eq. 9, or by eq. 25 with derivatives.
"""

from dataclasses import fields
from typing import Any

from ..data.checking import check_runs, is_learned
from ..data.runs import Runs
from ..fitting.named.fitters import ExactLikelihood, ExactOrBlocks
from ..fitting.named.metrics import PLS, PerInput, PLSThenPerInput
from ..fitting.named.observers import AllDerivatives, LargestDerivatives, TaylorPoints, Values
from ..solvers.backends import solver_names
from ..state.settings import Settings
from ..state.state import Recipe, State
from ..support.checks import ArrayLike, one_of
from ..support.tensors import plain_tensors
from .surrogate import Surrogate


@plain_tensors()
def _checked(given: dict[str, Any]) -> tuple[Runs, Settings]:
    """The runs and the options among a constructor's arguments."""
    if "dy" in given and given["dy"] is None:
        name = type(given["self"]).__name__
        raise ValueError(f"dy is None, but {name} needs gradients; Kriging and KPLS need none")
    names = ("X", "y", "dy", "bounds", "noise", "gradient_noise")
    arrays = {name: given.get(name) for name in names}
    # `gk.load` passes runs that are checked already.
    runs = given["X"] if isinstance(given["X"], Runs) else check_runs(**arrays)
    options = {entry.name: given[entry.name] for entry in fields(Settings) if entry.name in given}
    options |= {f"learn_{name}": is_learned(arrays[name]) for name in ("noise", "gradient_noise")}
    return runs, Settings(**options).checked(runs.X.shape[-1])


class Kriging(Surrogate):
    """Kriging on values, with a length scale for each input.

    Args:
        X: points `(..., n, d)`. Leading dimensions are independent trials.
        y: values `(..., n)`, or `(..., n, k)` for k independent outputs.
        bounds: `(2, d)`, lower then upper; by default the range of X.
        kernel: `"gaussian"` or `"matern52"`.
        trend: `"constant"`, `"linear"` or `"quadratic"`.
        noise: None, `"learn"`, or known variances that broadcast to y.
        memory_limit_gb: larger jobs are refused; by default half of the device's memory.
    """

    def __init__(
        self,
        X: ArrayLike,
        y: ArrayLike,
        *,
        bounds: ArrayLike = None,
        kernel: str = "gaussian",
        trend: str = "constant",
        noise: ArrayLike = None,
        memory_limit_gb: float | None = None,
    ) -> None:
        runs, settings = _checked(locals())
        recipe = Recipe(
            settings,
            observer=Values(),
            metric=PerInput(),  # eq. 4
            fitter=ExactLikelihood(),  # eq. 8, with β and σ² from eqs. 6 and 7
        )
        super().__init__(State.unfitted(recipe, runs))


class KPLS(Surrogate):
    """Kriging whose d length scales come from a few PLS components.

    Args:
        n_components: 1 to d, or `"auto"`; by default `min(3, d)`.

    The other arguments are those of `Kriging`.
    """

    _metric = PLS  # the weights of eqs. 10 to 13, in eq. 16

    def __init__(
        self,
        X: ArrayLike,
        y: ArrayLike,
        n_components: int | str | None = None,
        *,
        bounds: ArrayLike = None,
        kernel: str = "gaussian",
        trend: str = "constant",
        noise: ArrayLike = None,
        memory_limit_gb: float | None = None,
    ) -> None:
        runs, settings = _checked(locals())
        recipe = Recipe(
            settings,
            observer=Values(),
            metric=self._metric(settings.n_components),
            fitter=ExactLikelihood(),  # eq. 8, with β and σ² from eqs. 6 and 7
        )
        super().__init__(State.unfitted(recipe, runs))


class KPLSK(KPLS):
    """KPLS, then one refinement of all d length scales from its optimum; the same arguments."""

    _metric = PLSThenPerInput  # eq. 16, then eq. 4 from the change of variables in eq. 17


class IndirectGEK(Surrogate):
    """Kriging on the runs and on d first-order Taylor points beside each.

    Args:
        dy: gradients `(..., n, d)`, or `(..., n, k, d)`. NaN marks an unknown derivative.
        step: the Taylor points' distance as a fraction of each range, or `"auto"`.
        gradient_noise: None, `"learn"`, or known variances that broadcast to dy.

    The other arguments are those of `Kriging`.
    """

    def __init__(
        self,
        X: ArrayLike,
        y: ArrayLike,
        dy: ArrayLike,
        step: float | str | None = 1e-4,
        *,
        bounds: ArrayLike = None,
        kernel: str = "gaussian",
        trend: str = "constant",
        noise: ArrayLike = None,
        gradient_noise: ArrayLike = None,
        memory_limit_gb: float | None = None,
    ) -> None:
        runs, settings = _checked(locals())
        recipe = Recipe(
            settings,
            observer=TaylorPoints(AllDerivatives(), settings.step),  # eq. 18
            metric=PerInput(),  # eq. 4
            fitter=ExactLikelihood(),  # eq. 8, with β and σ² from eqs. 6 and 7
        )
        super().__init__(State.unfitted(recipe, runs))


class DirectGEK(Surrogate):
    """Kriging on the values and on every partial derivative.

    Args:
        solver: `"dense"`, `"matrix-free"`, or `"auto"` to choose by size.

    The other arguments are those of `IndirectGEK`.
    """

    def __init__(
        self,
        X: ArrayLike,
        y: ArrayLike,
        dy: ArrayLike,
        *,
        bounds: ArrayLike = None,
        kernel: str = "gaussian",
        trend: str = "constant",
        noise: ArrayLike = None,
        gradient_noise: ArrayLike = None,
        solver: str = "auto",
        memory_limit_gb: float | None = None,
    ) -> None:
        runs, settings = _checked(locals())
        recipe = Recipe(
            settings,
            observer=AllDerivatives(),  # eq. 19, with the correlations of eqs. 21 to 24
            metric=PerInput(),  # eq. 4
            fitter=ExactOrBlocks(),  # eq. 8
            solver=one_of("solver", solver, solver_names(exact=True)),
        )
        super().__init__(State.unfitted(recipe, runs))


class GEKPLS(Surrogate):
    """Kriging on each run's value and m largest derivatives, with weights from the gradients.

    Args:
        n_components: 1 to d, or `"auto"`.
        extra_points: m, from 0 to d, or `"auto"`; by default `min(5, d)`.
        step: None observes the derivatives themselves. A number, or `"auto"`, observes the
            paper's Taylor points at that fraction of each range.
        threshold: keep the derivatives whose local PLS coefficient, from 0 to 1, is at least
            this. `extra_points` is then only an upper limit, by default d.

    The other arguments are those of `IndirectGEK`.
    """

    def __init__(
        self,
        X: ArrayLike,
        y: ArrayLike,
        dy: ArrayLike,
        n_components: int | str = 1,
        extra_points: int | str | None = None,
        step: float | str | None = None,
        *,
        threshold: float | None = None,
        bounds: ArrayLike = None,
        kernel: str = "gaussian",
        trend: str = "constant",
        noise: ArrayLike = None,
        gradient_noise: ArrayLike = None,
        memory_limit_gb: float | None = None,
    ) -> None:
        runs, settings = _checked(locals())
        influential = LargestDerivatives(settings.extra_points, settings.threshold)  # algorithm 1
        recipe = Recipe(
            settings,
            observer=TaylorPoints(influential, settings.step),  # eq. 18
            metric=PLS(settings.n_components),  # the local weights, averaged, in eq. 28
            fitter=ExactLikelihood(),  # eq. 8, with β and σ² from eqs. 6 and 7
        )
        super().__init__(State.unfitted(recipe, runs))
