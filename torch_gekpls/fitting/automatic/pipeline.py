"""The whole of `gk.fit`, step by step."""

from dataclasses import replace
from functools import partial

from ...state.state import State
from ..diagnosis.report import reported
from .blank import blank_fit, without_gradients
from .choosing import chosen
from .coarse.choice import with_coarse_model
from .easing import eased
from .gradients.values_alone import are_doubted, are_useless, on_same_runs
from .gradients.weighing import conditioned
from .network.weighing import with_network
from .screening import may_be_true, predicts_better, without_failed_runs, without_wild
from .stacking import each_alone
from .thinning import spread_out
from .validation import Validated, validated


def fitted(batch: State, seed: int) -> State:
    """Ready to predict."""
    model = each_alone(partial(_fit_one, seed=seed), without_failed_runs(batch))
    return reported(model.state, model.residuals)  # error bars, trust and warnings


def best_kriging(batch: State, seed: int) -> Validated:
    """The same without a coarse model, a network or a report."""
    return each_alone(partial(_kriging, seed=seed), without_failed_runs(batch))


def _fit_one(state: State, seed: int) -> Validated:
    model = _kriging(state, seed)
    model = with_coarse_model(model, seed)  # if one was given, and the runs bear it out
    return with_network(model, seed)  # if it predicts held-out runs better


def _kriging(whole: State, seed: int) -> Validated:
    """Without gradients that seem wild, unless it predicts better with them."""
    tame = without_wild(whole)
    model = _with_useful_gradients(tame, seed)
    if not may_be_true(whole, tame):
        return model
    rival = _with_useful_gradients(whole, seed)
    return rival if predicts_better(rival, model, seed) else model


def _with_useful_gradients(state: State, seed: int) -> Validated:
    """With them, unless the values alone do as well."""
    state = state.with_fit(blank_fit(state))
    model = _model(state, seed)
    if not are_doubted(model, seed):
        return model
    alone = _model(without_gradients(state), seed)
    judged = replace(alone, residuals=on_same_runs(alone, model, seed))
    return alone if are_useless(model, judged, seed) else model


def _model(state: State, seed: int) -> Validated:
    choice = chosen(state, spread_out(state.runs), seed)  # transforms, trend, axes and noises
    state = conditioned(state.with_fit(choice.fit), seed)  # with dy weighed against y
    model = validated(state, choice.optimism, seed)  # by predicting some runs from the others
    return eased(model, seed)  # if all the runs want a milder warp than the blocks did
