"""The exact model of some of many runs, and the network of all, which the rest then corrects."""

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from ...data.duplicates import merge_duplicates
from ...data.runs import Runs
from ...kernels.network import Network
from ...solvers.patches.solver import exact_backend
from ...state.fit import Fit
from ...state.settings import AUTO
from ...state.state import State
from ...support.tensors import TINY, known_mean, known_median
from ..automatic.fitter import Automatic
from ..automatic.network.weighing import is_promising, may_try, network_of, weighed_in
from ..automatic.pipeline import best_kriging
from ..automatic.validation import Validated
from .subset import beyond_floors, exact_first

FEW_RUNS, _FEW_ROWS = 300, 1500  # of a first exact model, which then takes a second or two
_PROBED_ERRORS = 2000  # enough to judge it, even where a few errors are most of their sum
_CORRECTED_RATE = 0.4  # beyond the exact runs, no learning curve falls faster than n to this power
_SMOOTH_TAIL = 1.5  # the mean error over the median, up to which it is (the airfoil has four)
# A process's projected error over that of one member, which the mean of the members beats.
_USEFUL_LEAD = 0.7  # above which the network is kept
_DECISIVE_LEAD = 1.5  # above which more exact runs would add under a tenth


class Pilot(NamedTuple):
    fit: Fit
    order: Tensor  # of the runs, whose first `exact_runs` the exact model has
    exact_runs: int
    tuned_share: Tensor  # as in `Validated`
    story: tuple[str, ...]


def few_runs(state: State) -> int:
    """As many as an exact model takes in a second or two."""
    return max(FEW_RUNS, _FEW_ROWS // (1 + state.size.d * (state.runs.dy is not None)))


def piloted(state: State, most: int, seed: int) -> Pilot:
    """Of the `most` runs that may be solved exactly, or of few where a network does better."""
    count = min(most, few_runs(state)) if may_try(state) else most
    order, exact = _exact_model(state, count, seed)
    trials = is_promising(state, exact.residuals.errors)
    network = None
    if trials.any():
        network = network_of(_of_all(state, exact), trials, seed)
        leads = _leads(state, exact.state, network, order[count:], most)
        trials = trials & (leads.over_all_runs > _USEFUL_LEAD)
        network = replace(network, weight=network.weight * trials)
        if (trials & (leads.over_most_runs > _DECISIVE_LEAD)).all():
            fit = replace(_of_all(state, exact).fit, network=network)
            return Pilot(fit, order, count, exact.tuned_share, exact.story)

    if count < most:
        order, exact = _exact_model(state, most, seed)
        if trials.any():  # again, since the transforms may be others now
            network = network_of(_of_all(state, exact), trials, seed)
    if network is not None and trials.any():
        exact = weighed_in(exact, network, seed)
    return Pilot(_of_all(state, exact).fit, order, most, exact.tuned_share, exact.story)


def _exact_model(state: State, count: int, seed: int) -> tuple[Tensor, Validated]:
    """What `gk.fit` would choose for a fair sample of the runs."""
    order = exact_first(state.runs, count, seed)
    model = _model_of(state, order[:count], seed)
    unforeseen = beyond_floors(state.runs, model.state.fit.input_transform, order[:count])
    if not len(unforeseen):
        return order, model
    order = torch.cat([unforeseen, order[~torch.isin(order, unforeseen)]])
    return order, _model_of(state, order[:count], seed)


def _model_of(state: State, sample: Tensor, seed: int) -> Validated:
    runs, conflicts = merge_duplicates(state.runs.take(sample))
    conflicts = conflicts | state.conflicts.any(1, keepdim=True)  # which show noise on all the runs
    recipe = replace(state.recipe, fitter=Automatic(), solver=_solver_for(state, runs))
    blank = state.fit.choosing(runs_elsewhere=None)
    return best_kriging(State(recipe, runs, conflicts, blank), seed)


def _solver_for(state: State, runs: Runs) -> str:
    size = state.size._replace(n=runs.X.shape[1], slots=1 + state.size.d * (runs.dy is not None))
    backend = exact_backend(size, state.memory_limit_gb)
    return AUTO if backend is None else backend.name


def _of_all(state: State, exact: Validated) -> State:
    return state.with_fit(replace(exact.state.fit, choices=state.fit.choices))


class _Leads(NamedTuple):
    """The error that a process would have, over the network's; (B,) each."""

    over_most_runs: Tensor  # as many as may be solved exactly
    over_all_runs: Tensor


def _leads(whole: State, exact: State, network: Network, others: Tensor, most: int) -> _Leads:
    """Projected from how the error fell between a quarter of the exact runs and all of them."""
    if not len(others):
        return _Leads(torch.ones_like(network.weight), torch.ones_like(network.weight))
    runs = whole.runs.take(others[-_PROBED_ERRORS:])
    x, values = exact.fit.inputs(runs.X), exact.fit.scaling.values(runs.y)

    def errors(predicted: Tensor) -> Tensor:
        return (values - predicted).abs() + TINY

    quarter = exact.system(exact.observations.sliced(slice(None, None, 4)))
    before = known_mean(errors(exact.backend.solve(quarter, {}).mean.values(x)), 1)
    misses = errors(exact.solver.mean.values(x))
    now = known_mean(misses, 1)
    lead = now / known_mean(errors(network.unseen_values(x, runs.X)), 1)

    rate = ((before / now).log2() / 2).clamp_min(0) * _evenness(misses)
    at_most = lead * (exact.size.n / most) ** rate
    return _Leads(at_most, at_most * (most / whole.size.n) ** rate.clamp_max(_CORRECTED_RATE))


def _evenness(errors: Tensor) -> Tensor:
    """From 0 to 1. Errors with a long tail, as from a shock, do not go on falling as they did."""
    median = known_median(errors, 1)
    return (_SMOOTH_TAIL * median / known_mean(errors, 1)).clamp_max(1).square()
