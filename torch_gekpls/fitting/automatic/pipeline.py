"""The whole of `gk.fit`, step by step."""

from dataclasses import replace

from ...state.state import State
from ...support.trials import Trials
from .blank import blank_fit, without_gradients
from .choosing import chosen
from .coarse.choice import with_coarse_model
from .easing import eased
from .gradients.values_alone import are_doubted, are_useless, on_same_runs
from .gradients.weighing import conditioned
from .network.weighing import with_network
from .report import reported
from .screening import may_be_true, predicts_better, without_failed_runs, without_wild
from .thinning import Spread, spread_out
from .validation import Validated, validated


def fitted(state: State, seed: int) -> State:
    """Ready to predict. Each trial and output gets what it would get alone."""
    model = best_model(state, seed)
    model = with_coarse_model(model, seed)  # if one was given, and the runs bear it out
    model = with_network(model, seed)  # if it predicts held-out runs better
    return reported(model.state, model.residuals)  # error bars, trust and warnings


def best_model(state: State, seed: int) -> Validated:
    """The kriging model: without gradients that seem wild, unless it predicts better with them."""
    whole = without_failed_runs(state)
    tame = without_wild(whole)
    model = _with_useful_gradients(tame, seed)

    uncertain = may_be_true(whole, tame)
    if not uncertain.any():
        return model
    trials = Trials.where(uncertain)
    rival = model.with_trials(trials, _with_useful_gradients(whole.of_trials(trials), seed))
    return model.preferring(rival, uncertain & predicts_better(rival, model, seed))


def _with_useful_gradients(state: State, seed: int) -> Validated:
    """With them, unless the values alone do as well."""
    state = state.with_fit(blank_fit(state))
    spread = spread_out(state.runs)  # the runs that are no part of a cluster
    model = _model(state, spread, seed)

    doubted = are_doubted(model, seed)
    if not doubted.any():
        return model
    trials = Trials.where(doubted)
    alone = _model(without_gradients(state.of_trials(trials)), trials.of(spread), seed)
    rival = model.with_trials(trials, alone)
    judged = replace(
        rival, residuals=trials.put(on_same_runs(alone, model, trials, seed), model.residuals)
    )
    return model.preferring(rival, doubted & are_useless(model, judged, seed))


def _model(state: State, spread: Spread, seed: int) -> Validated:
    choice = chosen(state, spread, seed)  # transforms, trend, axes, kernel and noises
    state = conditioned(state.with_fit(choice.fit), seed)  # with dy weighed against y
    model = validated(state, choice.optimism, seed)  # by predicting some runs from the others
    return eased(model, seed)  # if all the runs want a milder warp than the blocks did
