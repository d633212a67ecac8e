"""The fitter of `gk.fit` on more runs than an exact solver can take."""

from dataclasses import replace

from torch import Tensor

from ...data import sources
from ...data.outliers import residual_limit, without_absurd_runs, without_wild_gradients
from ...kernels.trends import SQUARES, Trend
from ...solvers.patches import Corrections, PatchSolver, exact_backend, exact_runs
from ...solvers.protocols import Backend, Solver, Summary
from ..automatic.fitter import Automatic, reported
from ..parts import Facts
from ..state import Effort, State
from .correcting import corrections
from .inducing_search import pilot_mean, split
from .pilot import exact_fit
from .screening import Screen, residuals
from .subset import exact_first

_CALIBRATION_RUNS = 100


class PatchFitter(Automatic):
    """Chooses as for an exact model of some of the runs, and then corrects that by all."""

    def fit(self, state: State, effort: Effort) -> State:
        state = state.with_runs(without_absurd_runs(state.runs))
        order = _order(state, effort.seed)
        count, backend = _exact_part(_unread(state))
        fit, optimism = exact_fit(state, state.runs.take(order[:count]), backend.name, effort.seed)
        state = _screened(state.with_fit(fit), order)
        exact, kept = _corrected(state, order, effort.seed)
        state = state.with_summary(kept.summary())
        state = state.with_solver(PatchSolver(state.observations, exact, kept))
        # Blending smooths the gradients, which is no sign of doubt in them.
        witness = state.with_runs(state.runs.take(kept.exact_runs)).with_solver(exact)
        errors = state.held_out_residuals(effort.seed, _CALIBRATION_RUNS)
        # Without held runs the errors are the exact model's own, which its search has seen.
        errors = errors if len(kept.held_runs) else errors.inflated(optimism)
        return reported(state, errors, witness=witness)

    def refit(self, state: State, effort: Effort) -> State:
        return self.fit(state, effort)

    def summary(self, state: State) -> Summary:
        return _corrected(state, _order(state, 0), 0)[1].summary()

    def facts(self, state: State) -> Facts:
        if not state.fit.fitted or state.cache.summary is None:
            return super().facts(state)
        kept = Corrections.of(state.cache.summary[1])
        sizes = {"exact_runs": len(kept.exact_runs), "patches": kept.members.shape[1]}
        return super().facts(state) | sizes


def _order(state: State, seed: int) -> Tensor:
    return exact_first(state.runs, _exact_part(_unread(state))[0], seed)


def _unread(state: State) -> State:
    return state.changed(input_transform=state.fit.input_transform.identity(state.runs.X))


def _exact_part(state: State) -> tuple[int, Backend]:
    """How many runs are solved exactly, and by what."""
    size, limit = state.size, state.memory_limit_gb
    if (count := exact_runs(size, limit)) == size.n:  # it was asked for by name, to save time
        count = (count + 1) // 2
    if not count or (backend := exact_backend(size._replace(n=count), limit)) is None:
        raise ValueError(f"memory_limit_gb={limit:g} leaves no room for an exact model of one run")
    return count, backend


def _screened(state: State, order: Tensor) -> State:
    fit, process = state.fit, state.fit.process()
    seen = fit.input_transform.runs(state.runs.take(order[: sources.SAMPLE_RUNS]))
    sample = without_wild_gradients(seen, seen)[0]
    simple = replace(process, trend=Trend.at(fit.levels.clamp_max(SQUARES)))
    pilot = pilot_mean(*split(sample, fit.scaling), simple, state.size.n)
    limit = residual_limit(residuals(sample, fit.scaling, pilot))
    local = process.with_constant_trend()
    runs, wild = Screen(fit.input_transform, fit.scaling, seen, pilot, limit, local).in_chunks(
        state.runs
    )
    wild = wild + fit.choices.wild_gradients
    return state.with_runs(runs).with_fit(fit.choosing(wild_gradients=wild))


def _corrected(state: State, order: Tensor, seed: int) -> tuple[Solver, Corrections]:
    (count, backend), observations = _exact_part(state), state.observations
    some = observations.take(order[:count].expand(len(observations.targets), 1, -1))
    exact = backend.solve(state.system(some), {})
    return exact, corrections(observations, exact, order, seed, state.client)
