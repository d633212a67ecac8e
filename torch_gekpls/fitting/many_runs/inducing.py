"""Corrects a pilot model by sums over inducing points, with only a sample of the runs at hand."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ...data.outliers import residual_limit, without_wild_gradients
from ...data.runs import Runs
from ...data.sources import draw_sample, total_over
from ...data.warping import Warp
from ...kernels.trends import SQUARES
from ...solvers.inducing import solver as backend
from ...solvers.inducing.solver import InducingSolver
from ...solvers.process import LEAST_VARIANCE, MOST_VARIANCE, RELATIVE, Process
from ...state.calibration import HeldOutResiduals
from ...state.fit import Discrepancy, Fit
from ...state.parameters import Parameters
from ...state.parts import Facts
from ...state.state import State
from ...support.tensors import TINY
from ...support.trials import where_trials
from ..diagnosis.report import reported
from .inducing_search import Sums, best_noise, best_process, choose_inducing, pilot_mean, split
from .pilot import FEW_RUNS, Pilot
from .screening import Screen, residuals


@dataclass(frozen=True)
class _ChunkAdder:
    """Adds a chunk of runs to the sums and to the count of wild ones; it travels to the workers."""

    screen: Screen
    inducing: Tensor
    process: Process

    def __call__(self, total: tuple[Sums, Tensor] | None, runs: Runs) -> tuple[Sums, Tensor]:
        runs, wild = self.screen(runs)
        sums, before = total or (Sums.zeros(self.inducing, self.process), 0)
        observations = self.screen.fit.observed(runs)
        return sums.add(observations, self.inducing, self.process), before + wild


def _merge(first: tuple[Sums, Tensor], second: tuple[Sums, Tensor]) -> tuple[Sums, Tensor]:
    return first[0].plus(second[0]), first[1] + second[1]


def for_pilot(state: State, seed: int) -> tuple[State, int]:
    """A sample of the runs, and the most of them that the pilot may solve exactly."""
    source = state.all_runs()
    # A model of Dask arrays holds its sample already.
    sample = state if source is state.source else state.with_runs(draw_sample(source, seed, None))
    return sample, min(FEW_RUNS, sample.size.n)


def corrected(state: State, at_hand: State, exact: Pilot, seed: int) -> State:
    """Chooses on the sample, by held-out error, and then sums over all the runs."""
    source, count = state.all_runs(), state.size.inducing_points or backend.INDUCING_POINTS
    reference = at_hand.runs
    seen = exact.fit.input_transform.runs(reference)
    sample = without_wild_gradients(seen, seen)[0]
    fit = _simplified(exact.fit, sample, count)
    parts = split(sample, fit)
    # With a function at every run, it is nearly the exact model, and few are held out.
    process = fit.process()
    process = best_process(*parts, process, count) if count < state.size.n else process
    pilot = pilot_mean(*parts, process, count)
    limit = residual_limit(residuals(sample, fit, pilot))
    screen = Screen(fit, seen, pilot, limit)
    train, held = split(screen(reference)[0], fit)
    inducing = choose_inducing(train, held, process, count).contiguous()
    adder = _ChunkAdder(screen, inducing, process)
    sums, wild = total_over(source, adder, _merge, state.client)

    # The noises and the calibration are judged on runs that are taken out of the sums.
    sums.add(held, inducing, process, -1.0)
    noise, _ = best_noise(sums, inducing, process, held)
    trial = InducingSolver(held, process, inducing, sums.weighted(noise))
    fit = fit.choosing(inducing_points=inducing, wild_gradients=wild)
    fit = _with_process(fit, trial, noise)
    x, values = held.sites.points, held.values_or_nan()
    misses = HeldOutResiduals.of(
        fit, held, reference.X[:, -x.shape[1] :], values - trial.mean.values(x), trial.variance(x)
    )
    del trial
    state = state.with_runs(screen.in_chunks(state.runs)[0] if wild.any() else state.runs)
    sums.add(held, inducing, process)
    state = state.with_fit(fit).with_summary(vars(sums.weighted(noise)))
    del sums
    # The sums' noise also stands for what M functions cannot fit, which is no noise of a new
    # run. The exact solver's estimate tells the two apart.
    real = (exact.fit.process().value_noise() / fit.process().value_noise()).clamp_max(1)
    return reported(state, misses, real)


def facts(state: State) -> Facts:
    elsewhere, inducing = state.fit.choices.runs_elsewhere, state.fit.choices.inducing_points
    return {"n": state.size.n + int(elsewhere), "inducing_points": inducing.shape[1]}


def _simplified(exact: Fit, sample: Runs, count: int) -> Fit:
    """An exact fit as M functions can bear it, with its warp and discrepancy if they still pay."""
    learned = torch.ones_like(exact.learned)
    learned[:, RELATIVE] = False
    fit = replace(exact, levels=exact.levels.clamp_max(SQUARES), learned=learned)

    def error(candidate: Fit) -> Tensor:
        pilot = pilot_mean(*split(sample, candidate), candidate.process(), count)
        return residuals(sample, candidate, pilot).square().nanmean(1)

    # The warp was judged on a few runs, where it helps more than on many.
    if fit.scaling.bends:
        straight = replace(fit.scaling, warp=Warp.identity(sample.y).parameters)
        rival = replace(fit, scaling=straight)
        fit = where_trials((error(rival) < error(fit)) & (fit.network.weight == 0), rival, fit)
    if fit.discrepancy.terms():
        rival = replace(fit, discrepancy=Discrepancy.zero(sample.X))
        fit = where_trials(error(rival) < error(fit), rival, fit)
    return fit


def _with_process(fit: Fit, solver: InducingSolver, noise: Tensor) -> Fit:
    """The process variance is the one that the inducing weights themselves suggest."""
    process, weights = solver.process, solver.mean.expansion.weights
    variance = (weights @ solver.prior * weights).mean((1, 2))
    parameters = Parameters(
        theta=(process.precision / 2).log(),
        noise=noise.clamp_min(TINY).log(),
        variance=variance.clamp(LEAST_VARIANCE, MOST_VARIANCE).log(),
    )
    share, rate = process.profile.per_trial(variance)
    return replace(fit, parameters=parameters, matern_share=share, gaussian_rate=rate)
