"""Models that are solved for all the runs, and the choice among those by their scores."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import torch
from torch import Tensor

from ...data.known_noise import value_weights
from ...solvers.dense import DenseSolver
from ...solvers.matrix_free.accuracy import resolution_of
from ...state.calibration import HeldOutResiduals
from ...state.fit import Fit
from ...state.state import State
from ...support.tensors import take_rows
from .charges import for_tuning
from .explanation import ranking
from .forecast import Forecast, variance_at
from .region import probes
from .score import Score

_HELD_OUT_RUNS = 32  # the least that calibrate
_HELD_OUT_ROWS = 1200  # the most that are quick


@dataclass(frozen=True)
class Validated:
    """A solved model, with its errors at runs that it has predicted from the others."""

    state: State
    held_out: HeldOutResiduals
    tuned_share: Tensor  # (B,): of the observations, that its search has spent on the settings
    name: str = ""
    charges: Mapping[str, float] = field(default_factory=dict)  # beside that for tuning
    story: tuple[str, ...] = ()  # a paragraph for each choice that led to it

    @property
    def residuals(self) -> HeldOutResiduals:
        """As large as they would be at new runs."""
        return self.held_out.at_new_runs(self.tuned_share, self.state.size.n)

    def entered(self, name: str, charges: Mapping[str, float] | None = None) -> Validated:
        """As a rival in the next choice."""
        return replace(self, name=name, charges=charges or {})

    def telling(self, paragraph: str) -> Validated:
        return replace(self, story=(*self.story, paragraph))


def held_out_count(state: State) -> int:
    return max(_HELD_OUT_RUNS, _HELD_OUT_ROWS // state.size.slots)


def validated(state: State, tuned_share: Tensor, seed: int) -> Validated:
    errors, variance = state.held_out_with([], seed, held_out_count(state))
    residuals = state.residuals(errors[0], variance)
    return Validated(state.with_fit(resolving(state, errors[0])), residuals, tuned_share)


def resolving(state: State, errors: Tensor) -> Fit:
    """Its fit, whose iteration stops once its changes are small beside these errors (B, r)."""
    if not _iterates(state):
        return state.fit
    return replace(state.fit, resolution=resolution_of(errors))


def best_of(
    question: str, models: Sequence[Validated], seed: int, probing: bool = True
) -> Validated:
    """The one with the least score, on the runs that all of them have held out.

    Without `probing`, or where a variance would take an iteration, those stand for the region.
    """
    if len(models) == 1:
        return models[0]
    iterating = next((model.state for model in models if _iterates(model.state)), None)
    held = [_in_folds_of(iterating, model, seed) for model in models]
    is_common = torch.stack([one.errors.isfinite() for one in held]).all(0)
    points = probes(models[0].state.runs, seed) if probing and iterating is None else None
    scores = [
        _score(model, residuals, is_common, points)
        for model, residuals in zip(models, held, strict=True)
    ]
    winner = min(range(len(models)), key=lambda place: scores[place].total)
    return models[winner].telling(ranking(question, scores))


def _score(
    model: Validated, held: HeldOutResiduals, is_judged: Tensor, points: Tensor | None
) -> Score:
    state, fit, elsewhere = model.state, model.state.fit, None
    if points is not None:
        level = state.used_coarse
        coarse = 0.0 if level is None else fit.coupling.values(level.mean(points))
        elsewhere = variance_at(points, fit, state.solver, coarse)
    weights = value_weights(state.runs, fit.scaling.spread).where(is_judged, torch.nan)
    forecast = Forecast.of(held, weights, elsewhere)
    charges = {**for_tuning(float(model.tuned_share)), **model.charges}
    return Score.of(model.name, forecast, charges)


def _iterates(state: State) -> bool:
    return state.backend.iterates(state.summary)


def _in_folds_of(iterating: State | None, model: Validated, seed: int) -> HeldOutResiduals:
    """An iteration predicts a fold from only some of the other runs, so its rivals must too."""
    state = model.state
    if iterating is None or _iterates(state):
        return model.held_out
    observations, process = state.observations, state.fit.process()
    values = observations.values_or_nan()
    errors, variances = torch.full_like(values, torch.nan), torch.full_like(values, torch.nan)
    for fold in iterating.folds(seed).holding(held_out_count(iterating)):
        solver = DenseSolver.solve(observations.take(fold.kept[:, None]), process)
        points = take_rows(observations.sites.points, fold.held)
        errors.scatter_(1, fold.held, values.gather(1, fold.held) - solver.mean.values(points))
        variances.scatter_(1, fold.held, solver.variance(points))
    return state.residuals(errors, variances)


def witness(state: State, seed: int) -> State:
    """What shows how it follows the gradients. A fold does, and spares a solve of all the runs."""
    if not _iterates(state):
        return state
    (fold,) = state.folds(seed).holding(1)
    return state.with_runs(state.runs.take(fold.kept)).with_solver(fold.solver)
