"""The fitters of the named models, which maximise a likelihood."""

from dataclasses import fields, replace

import torch
from torch import Tensor

from ...kernels.trends import SQUARES, Trend
from ...solvers.dense import dense_elements
from ...state.fit import Choices, Fit
from ...state.parameters import Parameters
from ...state.parts import Facts
from ...state.state import Effort, Fitter, State
from ...support.memory import gigabytes
from ...support.tensors import known_mean
from ...support.trials import where_trials
from ..likelihood.blocks import Blocks, without_trend
from ..likelihood.estimate import estimated
from ..likelihood.search import ModelSpec
from .maximising import maximise_likelihood, refine
from .objective import Objective

_RESTART_SPREAD = 1.5
# A later, costlier candidate must beat the best by more than round-off could.
_MARGIN = 0.99
# Beyond this many rows, a gradient of the exact likelihood takes about a second.
_EXACT_LIKELIHOOD_ROWS = 3200


class ExactLikelihood(Fitter):
    """Maximises the concentrated likelihood. An "auto" option is chosen by held-out error."""

    def objective(self, state: State, seed: int) -> Objective:
        objective = Objective.of(state.observations, state.fit.family())
        return replace(objective, most_variance=state.backend.most_variance)

    def fit(self, state: State, effort: Effort) -> State:
        recipe = state.recipe
        asked = recipe.observer.candidates(state.runs) | recipe.metric.candidates(state.runs)
        names = [entry.name for entry in fields(Choices) if entry.name in asked]
        if not names:
            return self._fit_once(state, effort)

        def choosing(fit: Fit, name: str, value: float) -> Fit:
            return fit.choosing(**{name: torch.full_like(getattr(fit.choices, name), value)})

        best, least = state.fit, torch.full_like(state.fit.calibration, torch.inf)
        for name in names:
            best = choosing(best, name, asked[name][0])
        # One option at a time, each with the best of those before it, for each trial by itself.
        for position, name in enumerate(names):
            for value in asked[name][1 if position else 0 :]:
                rival = self._fit_once(_reweighed(state, choosing(best, name, value)), effort)
                error = known_mean(rival.solver.held_out(effort.seed)[0].square(), 1)
                better = error < _MARGIN * least
                best = where_trials(better | least.isinf(), rival.fit, best)
                least = torch.where(better, error, least)
                del rival
        return state.with_fit(best)

    def refit(self, state: State, effort: Effort) -> State:
        state = _remeasured(state)
        objective = self.objective(state, effort.seed)
        return settle(state, objective, refine(objective, state.fit.parameters, effort.steps))

    def _fit_once(self, state: State, effort: Effort) -> State:
        objective, metric = self.objective(state, effort.seed), state.recipe.metric
        if (weights := metric.first_weights(state.runs, state.fit)) is None:
            return settle(state, objective, _optimum(state, objective, effort))
        coarse = replace(objective, family=replace(objective.family, mixing=weights.square()))
        start = coarse.per_input(_optimum(state, coarse, effort))[1]
        return settle(state, objective, refine(objective, start, effort.steps))


class ExactOrBlocks(ExactLikelihood):
    """The exact likelihood while it is affordable, and beyond that the likelihood of blocks."""

    def objective(self, state: State, seed: int) -> Objective:
        if state.size.rows <= _EXACT_LIKELIHOOD_ROWS:
            return super().objective(state, seed)
        observations, family, levels = state.observations, state.fit.family(), state.fit.levels
        # A block is too small for cross terms, so those are removed beforehand.
        observations = without_trend(observations, Trend.at(levels * (levels > SQUARES)))
        family = replace(family, trend=Trend.at(levels.clamp_max(SQUARES)))
        blocks = Blocks.of(observations, seed, projecting=False)
        objective = Objective.of(observations.take(blocks.runs), family, blocks.count, True)
        return replace(objective, most_variance=state.backend.most_variance)

    def fit(self, state: State, effort: Effort) -> State:
        if state.size.rows <= _EXACT_LIKELIHOOD_ROWS:
            return super().fit(state, effort)
        return _from_blocks(state, effort, None)

    def refit(self, state: State, effort: Effort) -> State:
        if state.size.rows <= _EXACT_LIKELIHOOD_ROWS:
            return super().refit(state, effort)
        return _from_blocks(_remeasured(state), effort, state.fit)

    def facts(self, state: State) -> Facts:
        return {"solver": state.backend.name}


def settle(state: State, objective: Objective, optimum: Parameters) -> State:
    """Adopt an optimum, with its concentrated trend and variance, ready to predict."""
    evaluation = objective.concluded(optimum)
    state = state.changed(parameters=replace(optimum, variance=evaluation.variance.log()))
    if objective.observations is state.observations:
        factorised = state.system(state.observations), evaluation.factor, evaluation.nugget
        state = state.with_solver(state.backend.from_factor(*factorised))
    del evaluation
    return state.with_trend()


def _from_blocks(state: State, effort: Effort, last: Fit | None) -> State:
    fit, most = state.fit, state.backend.most_variance
    spec = ModelSpec(fit.levels, fit.learned, fit.learned, fit.matern_share, most_variance=most)
    estimate = estimated(state.observations, spec, effort.seed, effort.steps, last)
    return state.with_fit(estimate.applied(fit)).with_trend()


def _reweighed(state: State, fit: Fit) -> State:
    return state.with_fit(replace(fit, weights=state.recipe.metric.weights(state.runs, fit)))


def _remeasured(state: State) -> State:
    """With units and weights that suit the grown data."""
    return _reweighed(state, replace(state.fit, scaling=state.fit.scaling.remeasured(state.runs)))


def _optimum(state: State, objective: Objective, effort: Effort) -> Parameters:
    theta = state.recipe.metric.starts(state.runs, state.fit, state.observations.sites.rows)
    if effort.restarts:
        theta = torch.cat([theta, theta[:, :1] * _random_factors(theta, effort)], 1)
    sites = objective.observations.sites
    size = gigabytes(dense_elements(len(sites.points), sites.points.shape[1], sites.slots))
    # Each start has its own copy of the observations and their distances, so half is kept in hand.
    side_by_side = max(1, int(state.memory_limit_gb / (2 * state.size.copies * size)))
    return maximise_likelihood(objective, theta, effort.steps, side_by_side, not effort.restarts)


def _random_factors(theta: Tensor, effort: Effort) -> Tensor:
    generator = torch.Generator().manual_seed(effort.seed)
    shape = effort.restarts, theta.shape[-1]
    draws = torch.randn(shape, generator=generator, dtype=theta.dtype, device="cpu")
    return (_RESTART_SPREAD * draws.to(theta.device)).exp()
