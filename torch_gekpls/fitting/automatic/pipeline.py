"""The whole of `gk.fit`, step by step. Every choice among models is by the score of `score.py`."""

from functools import partial

from ...data.runs import Runs
from ...state.state import State
from ..diagnosis.report import reported
from .blank import blank_fit, with_gains
from .charges import for_overruling, not_followed
from .coarse.choice import with_coarse_model
from .forms import best_form
from .gradients.doubts import are_doubted, may_be_wrong
from .gradients.gains import mended_gains
from .limits import with_limits
from .network.weighing import with_network
from .screening import may_be_true, without_failed_runs, without_wild
from .stacking import each_alone
from .validation import Validated, best_of, witness


def fitted(batch: State, seed: int) -> State:
    """Ready to predict."""
    model = each_alone(partial(_fit_one, seed=seed), without_failed_runs(batch))
    state = reported(model.state, model.residuals)  # error bars, trust and warnings
    return with_limits(state, model.residuals, seed).explained(model.story)


def best_kriging(batch: State, seed: int) -> Validated:
    """The same without a coarse model, a network or a report."""
    return each_alone(partial(_kriging, seed=seed), without_failed_runs(batch))


def _fit_one(state: State, seed: int) -> Validated:
    model = _kriging(state, seed)
    model = with_coarse_model(model, seed)  # if one was given, and the runs bear it out
    return with_network(model, seed)  # as much of one as held-out runs want


def _kriging(whole: State, seed: int) -> Validated:
    """The best form of model, under the best reading of the gradients."""
    whole = whole.with_fit(blank_fit(whole))
    tame = without_wild(whole)
    name = "dy as given" if tame is whole else "dy without the steepest"
    readings = [best_form(tame, seed).entered(name)]
    if may_be_true(whole, tame):
        readings.append(best_form(whole, seed).entered("dy as given"))
    if may_be_wrong(readings[0]):
        found = readings[0].state.fit.input_transform.gains
        for name, gains in mended_gains(tame, found).items():
            readings.append(best_form(with_gains(tame, gains), seed).entered(name))
    best = _best_reading(whole.runs, readings, seed)
    if not are_doubted(best, seed):
        return best
    readings.append(best_form(with_gains(tame, 0.0), seed).entered("the values alone"))
    return _best_reading(whole.runs, readings, seed)


def _best_reading(given: Runs, readings: list[Validated], seed: int) -> Validated:
    if len(readings) == 1:
        return readings[0]
    charged = [
        x.entered(x.name, for_overruling(given, x.state) | not_followed(witness(x.state, seed)))
        for x in readings
    ]
    return best_of("How should the gradients be read?", charged, seed)
