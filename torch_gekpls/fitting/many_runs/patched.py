"""Corrects a pilot model by patches, which hold all the runs."""

from dataclasses import replace

from torch import Tensor

from ...data import sources
from ...data.outliers import residual_limit, without_absurd_runs, without_wild_gradients
from ...kernels.trends import SQUARES, Trend
from ...solvers.patches.solver import Corrections, PatchSolver, exact_backend, exact_runs
from ...solvers.protocols import Solver, Summary
from ...state.parts import Facts
from ...state.state import State
from ..diagnosis.report import reported
from .correcting import corrections
from .inducing_search import pilot_mean, split
from .pilot import Pilot, few_runs
from .screening import Screen, residuals
from .subset import exact_first

_CALIBRATION_RUNS = 100


def for_pilot(state: State, seed: int) -> tuple[State, int]:
    """The runs that the pilot chooses from, and the most that it may solve exactly."""
    state = state.with_runs(without_absurd_runs(state.runs))
    return state, _exact_count(state)


def corrected(_: State, at_hand: State, pilot: Pilot, seed: int) -> State:
    state = _screened(at_hand.with_fit(pilot.fit), pilot.order)
    exact, kept = _corrected(state, pilot.order, pilot.exact_runs, seed)
    state = state.with_summary(kept.summary())
    state = state.with_solver(PatchSolver(state.observations, exact, kept))
    # Blending smooths the gradients, which is no sign of doubt in them.
    witness = state.with_runs(state.runs.take(kept.exact_runs)).with_solver(exact)
    errors = state.held_out_residuals(seed, _CALIBRATION_RUNS)
    # Without held runs the errors are the exact model's own, which its search has seen.
    errors = (
        errors if len(kept.held_runs) else errors.at_new_runs(pilot.tuned_share, pilot.exact_runs)
    )
    return reported(state, errors, witness=witness)


def summary(state: State) -> Summary:
    """With the fit as it is."""
    count = _exact_count(state)
    count = min(count, few_runs(state)) if state.fit.network.is_whole else count
    return _corrected(state, exact_first(state.runs, count, 0), count, 0)[1].summary()


def facts(state: State) -> Facts:
    if not state.fit.fitted or state.cache.summary is None:
        return {}
    kept = Corrections.of(state.cache.summary[1])
    return {"exact_runs": len(kept.exact_runs), "patches": kept.members.shape[1]}


def _exact_count(state: State) -> int:
    size, limit = state.size, state.memory_limit_gb
    if (count := exact_runs(size, limit)) == size.n:  # it was asked for by name, to save time
        count = (count + 1) // 2
    if not count:
        raise ValueError(f"memory_limit_gb={limit:g} leaves no room for an exact model of one run")
    return count


def _screened(state: State, order: Tensor) -> State:
    fit, process = state.fit, state.fit.process()
    seen = fit.input_transform.runs(state.runs.take(order[: sources.SAMPLE_RUNS]))
    sample = without_wild_gradients(seen, seen)[0]
    simple = replace(process, trend=Trend.at(fit.levels.clamp_max(SQUARES)))
    pilot = (
        fit.network
        if fit.network.is_whole
        else pilot_mean(*split(sample, fit), simple, state.size.n)
    )
    limit = residual_limit(residuals(sample, fit, pilot))
    local = process.with_constant_trend()
    runs, wild = Screen(fit, seen, pilot, limit, local).in_chunks(state.runs)
    wild = wild + fit.choices.wild_gradients
    return state.with_runs(runs).with_fit(fit.choosing(wild_gradients=wild))


def _corrected(state: State, order: Tensor, count: int, seed: int) -> tuple[Solver, Corrections]:
    observations = state.observations
    backend = exact_backend(state.size._replace(n=count), state.memory_limit_gb)
    assert backend is not None
    some = observations.take(order[:count].expand(len(observations.targets), 1, -1))
    exact = backend.solve(state.system(some), {})
    return exact, corrections(
        observations, exact, order, seed, state.client, state.fit.network.is_whole
    )
