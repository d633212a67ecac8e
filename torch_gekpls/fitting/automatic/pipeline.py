"""The whole of `gk.fit`, step by step."""

from ...state.state import State
from ...support.trials import Trials
from .blank import blank_fit, without_gradients
from .choosing import chosen
from .coarse.choice import with_coarse_model
from .gradients.values_alone import are_doubted, are_useless
from .gradients.weighing import conditioned
from .network.weighing import with_network
from .report import reported
from .screening import screened
from .thinning import Spread, spread_out
from .validation import Validated, validated


def fitted(state: State, seed: int, is_refit: bool = False) -> State:
    """Ready to predict. Each trial and output gets what it would get alone."""
    model = best_model(state, seed, is_refit)
    model = with_coarse_model(model, seed)  # if one was given, and the runs bear it out
    model = with_network(model, seed)  # if it predicts held-out runs better
    return reported(model.state, model.residuals)  # error bars, trust and warnings


def best_model(state: State, seed: int, is_refit: bool = False) -> Validated:
    """The kriging model of the runs: with their gradients, unless the values alone do as well."""
    state = screened(state)  # without failed runs and wild gradients
    state = state.with_fit(blank_fit(state))
    spread = spread_out(state.runs)  # the runs that are no part of a cluster
    model = _model(state, spread, seed, is_refit)

    doubted = are_doubted(model)
    if not doubted.any():
        return model
    trials = Trials.where(doubted)
    alone = _model(without_gradients(state.of_trials(trials)), trials.of(spread), seed, is_refit)
    rival = model.with_trials(trials, alone)
    return model.preferring(rival, doubted & are_useless(model, rival))


def _model(state: State, spread: Spread, seed: int, is_refit: bool) -> Validated:
    choice = chosen(state, spread, seed, is_refit)  # transforms, trend, axes, kernel and noises
    state = conditioned(state.with_fit(choice.fit))  # on all the runs, with dy weighed against y
    return validated(state, choice.optimism, seed)  # by predicting some runs from the others
