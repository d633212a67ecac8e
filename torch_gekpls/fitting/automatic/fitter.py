"""`gk.fit` on data that an exact solver takes: screen, estimate, condition, validate, report."""

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from ...data.duplicates import required_noise
from ...data.input_transform import InputTransform
from ...data.outliers import without_absurd_runs, without_wild_gradients
from ...data.runs import Runs
from ...data.warping import Warp
from ...kernels.network import Network
from ...kernels.trends import highest_level, term_count
from ...solvers.dense import Dense, DenseSolver
from ...solvers.process import ON_SLOPES
from ...solvers.protocols import Job
from ...solvers.slope_factor import SlopeFactor
from ...state.calibration import HeldOutResiduals, calibrated
from ...state.coupling import Coupling
from ...state.fit import Discrepancy, Fit
from ...state.parts import Metric
from ...state.state import Effort, State
from ...support.tensors import known_mean, where_trials
from ..constants import (
    AXES_COPIES,
    BLOCK_ROWS,
    EXACT_ROWS,
    EXACT_STEPS,
    FEW_RUNS_MARGIN,
    GROWTH_BEFORE_CHOOSING,
    HELD_OUT_ROWS,
    HELD_OUT_RUNS,
    ITERATED_ERROR,
    LEAST_RUNS,
    LEAST_WORTH,
    MARGIN,
    MOST_BLOCKS,
    MOST_SKEW,
    ONE_BLOCK_ROWS,
    RUNS_PER_AXIS,
    SEARCH_ELEMENTS_PER_ROW,
    SKILLED_ERROR,
    WARP_SHARES,
)
from ..likelihood.blocks import has_whole_gradients
from ..likelihood.search import ModelSpec, estimated, noise_estimated
from ..named.fitters import ExactOrBlocks
from .candidates import best_candidate, is_better
from .discrepancy import GradientConditional, weighed
from .hierarchical import coupled, is_evident
from .network.weighing import is_promising, network_of, with_network
from .report import gradient_trust, is_unresolved, skill_warning, trust_warning
from .thinning import spread_out_runs
from .transforms import Transform
from .values_alone import are_useless, is_doubted


class Automatic(ExactOrBlocks):
    values_last = True

    def prepare(self, runs: Runs, fit: Fit) -> Fit:
        B, _, d = runs.X.shape
        rotation = None if runs.dy is None else torch.ones_like(runs.X[:, 0]).diag_embed()
        return replace(
            fit,
            scaling=replace(fit.scaling, warp=Warp.identity(runs.y).parameters, rotation=rotation),
            coefficients=runs.X.new_zeros(B, term_count(highest_level(d), d)),
            gaussian_rate=torch.ones_like(fit.calibration),
            slope_nugget=torch.zeros_like(fit.calibration),
            input_transform=InputTransform.identity(runs.X),
            discrepancy=Discrepancy.zero(runs.X),
            network=Network.unused(runs.X),
        ).choosing(wild_gradients=0 * fit.levels, runs_at_choice=fit.levels.new_zeros(()))

    def job(self, model: str, fits: int) -> Job:
        return Job(
            "gk.fit", "fewer outputs or trials at a time" if fits > 1 else "solver='patches'"
        )

    def besides(self, runs: Runs, metric: Metric) -> float:
        B, n, d = runs.X.shape
        return B * (self._search_elements(runs) + 4 * n * d)

    def _search_elements(self, runs: Runs) -> int:
        """Of one fit."""
        _, n, d = runs.X.shape
        rows = min(n * (1 if runs.dy is None else 1 + d), BLOCK_ROWS * MOST_BLOCKS)
        return SEARCH_ELEMENTS_PER_ROW * rows + AXES_COPIES * d**2 * (runs.dy is not None)

    def first_warning(self, state: State) -> None:
        return None

    def fit(self, state: State, effort: Effort) -> State:
        return _fitted(state, effort.seed)

    def refit(self, state: State, effort: Effort) -> State:
        """The same transforms, axes and discrepancy, while the runs are much as they were."""
        state, fit = state.with_runs(without_absurd_runs(state.runs)), state.fit
        values = replace(fit.scaling, warp=None).values(state.runs.y)
        if (
            state.size.n >= GROWTH_BEFORE_CHOOSING * fit.choices.runs_at_choice
            or (fit.scaling.rotates & ~has_whole_gradients(state.observations)).any()
            or not Warp(fit.scaling.warp).is_curved_at(values).all()
            or state.coarse is not None
        ):
            return _fitted(state, effort.seed, MOST_SKEW)
        spec = _spec(state)
        spec = replace(spec, required=spec.required | fit.learned)
        moved = estimated(state.observations, spec, effort.seed, EXACT_STEPS, fit).applied(fit)
        # Blocks would take a discrepancy for noise, and what a network leaves for all there is.
        kept = (fit.discrepancy.variance > 0) | (fit.network.weight > 0)
        return state.with_fit(where_trials(kept, fit, moved)).with_trend()

    def calibrated(self, state: State, seed: int) -> State:
        fit, sites, residuals = state.fit, state.observations.sites, state.held_out_residuals(seed)
        return state.with_fit(calibrated(fit, residuals, sites, fit.noise_calibration))


def _fitted(state: State, seed: int, most_skew: float = 1.0) -> State:
    state, residuals, optimism = _with_coarse(best_model(screened(state), seed, most_skew), seed)
    if (trials := is_promising(state, residuals.errors)).any():
        state, residuals = with_network(state, network_of(state, trials, seed), seed)
        residuals = residuals.inflated(optimism)
    return reported(state, residuals)


def blank_fit(state: State) -> Fit:
    """Without what an earlier fit chose to transform or add, but with its counts."""
    fit = replace(Automatic().prepare(state.runs, state.fit), choices=state.fit.choices)
    return fit if state.coarse is None else replace(fit, coupling=Coupling.unused(state.runs.y))


def screened(state: State) -> State:
    """Without failed runs, or gradients that are wild where the inputs have their logarithms."""
    runs, fit = without_absurd_runs(state.runs), state.fit
    start = Transform.identity(runs, torch.ones_like(runs.X[:, :1])).towards_logarithms(runs)
    seen, wild = without_wild_gradients(*[start.of_inputs().runs(runs)] * 2)
    if runs.dy is not None and seen.dy is not None:
        runs = replace(runs, dy=runs.dy.masked_fill(seen.dy.isnan(), torch.nan))
    wild, n = wild + fit.choices.wild_gradients, wild.new_tensor(runs.X.shape[1])
    return state.with_runs(runs).with_fit(fit.choosing(wild_gradients=wild, runs_at_choice=n))


class Validated(NamedTuple):
    state: State
    residuals: HeldOutResiduals  # as large as they would be without the next
    optimism: Tensor  # as in `Candidate`


def best_model(state: State, seed: int, most_skew: float = 1.0) -> Validated:
    """With the gradients, unless the values alone predict as well."""
    spread = spread_out_runs(state.runs)
    ours = _model(state, spread, seed, 1.0, most_skew)
    if ours.state.observations.sites.slots == 1 or state.size.n < LEAST_RUNS:
        return ours
    if not (doubted := is_doubted(ours.state, ours.residuals)).any():
        return ours
    alone = _model(state, spread, seed, 0.0, most_skew)
    useless = doubted & are_useless(ours.state, ours.residuals, alone.state.fit, alone.residuals)
    return _either(useless, alone, ours)


def _either(trials: Tensor, new: Validated, old: Validated) -> Validated:
    if trials.all() or not trials.any():
        return new if trials.all() else old
    return Validated(
        old.state.with_fit(where_trials(trials, new.state.fit, old.state.fit)),
        where_trials(trials, new.residuals, old.residuals),
        new.optimism.where(trials, old.optimism),
    )


def _with_coarse(alone: Validated, seed: int) -> Validated:
    """With the coarse model where the runs bear it out, unless they clearly do better alone."""
    state = alone.state
    if state.coarse is None:
        return alone
    blank = blank_fit(state)
    blank = replace(blank, input_transform=state.fit.input_transform)
    found = coupled(state.runs, state.coarse, blank, _spec(state), seed)
    if not (evident := is_evident(state.runs, found, _spec(state), seed)).any():
        return alone
    state, residuals = _validated(_conditioned(state.with_fit(found.fit)), seed)
    ours = Validated(state, residuals.inflated(found.optimism), found.optimism)
    squares = [one.residuals.errors[:, None].square() for one in (alone, ours)]
    worse = is_better(squares[0], squares[1], MARGIN + FEW_RUNS_MARGIN / state.size.n)
    worse &= known_mean(squares[0][:, 0], 1) < SKILLED_ERROR**2
    return _either(evident & ~worse, ours, alone)


def _model(state: State, spread: Runs, seed: int, gain: float, most_skew: float) -> Validated:
    """Estimated from the `spread` runs, and conditioned on all."""
    runs, blank = state.runs, blank_fit(state)
    transform = replace(blank.input_transform, gains=gain * blank.input_transform.gains)
    state = state.with_fit(replace(blank, input_transform=transform))
    best = best_candidate(spread, state.fit, replace(_spec(state), most_skew=most_skew), seed)
    state = state.with_fit(best.fit)
    if spread is not runs:  # only the clusters show a small noise
        found = noise_estimated(state.observations, _spec(state), seed, best.fit)
        state = state.with_fit(found.applied(best.fit))
    state, residuals = _validated(_conditioned(state), seed)
    return Validated(state, residuals.inflated(best.optimism), best.optimism)


def _spec(state: State) -> ModelSpec:
    required, most = required_noise(state.conflicts), state.backend.most_variance
    return ModelSpec(state.fit.levels, torch.ones_like(required), required, None, True, most)


def _conditioned(state: State) -> State:
    """With the gradients weighed against the values, which needs no factorisation of its own."""
    observations, process = state.observations, state.fit.process()
    if observations.sites.slots == 1 or state.size.n < LEAST_RUNS:
        return state
    is_dense, slopes = isinstance(state.backend, Dense), None
    if is_dense or observations.sites.rows <= EXACT_ROWS:
        slopes = SlopeFactor.of(observations, process)
        conditional = GradientConditional.exact(observations, process, slopes)
    else:
        conditional = GradientConditional.iterated(observations, process)
    fit = weighed(state.fit, conditional, required_noise(state.conflicts))
    if slopes is None and fit is not state.fit:
        # Without C, the integral's own error can pass for a gain and δ (peak, d=16, n=600).
        with_them, without = map(_fold_error, (state.with_fit(fit), state))
        fit = where_trials(with_them + ITERATED_ERROR < without, fit, state.fit)
    state = state.with_fit(fit)
    # Known noise is in units of the process variance, which may have moved.
    if slopes is None or not is_dense or observations.noise is not None:
        return state
    return state.with_solver(DenseSolver.after(slopes, state.observations, state.fit.process()))


def _fold_error(state: State) -> Tensor:
    return state.held_out_with([], 0, 1)[0][0].abs().nanmean(1)


def held_out_count(state: State) -> int:
    return max(HELD_OUT_RUNS, HELD_OUT_ROWS // state.size.slots)


def _validated(state: State, seed: int) -> tuple[State, HeldOutResiduals]:
    """With a milder warp if all the runs prefer one, which needs no factorisation either."""
    size, fit, scaling = state.size, state.fit, state.fit.scaling
    # It serves smooth functions; where gradients seem noisy it only chooses by chance (airfoil).
    trials = Warp(scaling.warp).bends & ~fit.learned[:, ON_SLOPES]
    eases = trials.any() and size.rows > ONE_BLOCK_ROWS and size.n >= RUNS_PER_AXIS * size.d
    warps = [Warp(scaling.warp).eased(share, trials) for share in WARP_SHARES if eases]
    rivals = [state.changed(scaling=replace(scaling, warp=warp)) for warp in warps]
    errors, variance = state.held_out_with(rivals, seed, held_out_count(state))
    residuals = state.residuals(errors[0], variance)
    for rival, own in zip(rivals, errors[1:], strict=True):
        found = rival.residuals(own, variance)
        better = found.errors.abs().nanmean(1) < LEAST_WORTH * residuals.errors.abs().nanmean(1)
        fit, residuals = (
            where_trials(better, rival.fit, fit),
            where_trials(better, found, residuals),
        )
    return state.retargeted(fit), residuals


def reported(
    state: State,
    residuals: HeldOutResiduals,
    noise_share: Tensor | None = None,
    witness: State | None = None,
) -> State:
    """Ready to predict, with its calibration, its trust in the gradients, and its warnings.

    The gradients are judged by how the `witness` fits them, by default the state itself.
    """
    state, witness = state.with_trend(), witness or state
    fit = calibrated(state.fit, residuals, state.observations.sites, noise_share)
    state = state.with_fit(replace(fit, trust=gradient_trust(witness)))
    skill = skill_warning(state, residuals.errors * state.fit.scaling.spread)
    gradients = trust_warning(witness, is_unresolved(state, residuals))
    return replace(state, warnings={"gradients": gradients, "collapse": skill})
