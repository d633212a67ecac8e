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
from ...support.tensors import TINY, known_mean
from ..automatic.fitter import Automatic, Validated, best_model, screened
from ..automatic.network.weighing import is_promising, may_try, network_of, with_network
from ..constants import CORRECTED_RATE, FEW_ROWS, FEW_RUNS, NETWORK_LEAD, PROBED_ERRORS, SMOOTH_TAIL
from .subset import exact_first


class Pilot(NamedTuple):
    fit: Fit
    order: Tensor  # of the runs, whose first `exact_runs` the exact model has
    exact_runs: int
    optimism: Tensor  # as in `Candidate`


def few_runs(state: State) -> int:
    """As many as an exact model takes in a second or two."""
    return max(FEW_RUNS, FEW_ROWS // (1 + state.size.d * (state.runs.dy is not None)))


def piloted(state: State, most: int, seed: int) -> Pilot:
    """Of the `most` runs that may be solved exactly, or of few where a network does better."""
    count, network = min(most, few_runs(state)) if may_try(state) else most, None
    order, exact = _exact_model(state, count, seed)
    if (trials := is_promising(state, exact.residuals.errors)).any():
        whole = _of_all(state, exact)
        network = network_of(whole, trials, seed)
        at_most, at_all = _leads(whole, exact.state, network, order[count:], most)
        trials = trials & (at_all > NETWORK_LEAD[0])
        network = replace(network, weight=network.weight * trials)
        if (at_most > NETWORK_LEAD[1]).all() and trials.all():
            return Pilot(replace(whole.fit, network=network), order, count, exact.optimism)
    if count < most:
        count, (order, exact) = most, _exact_model(state, most, seed)
        # Its transforms may be others now.
        network = network_of(_of_all(state, exact), trials, seed) if trials.any() else None
    if network is not None and trials.any():
        exact = exact._replace(state=with_network(exact.state, network, seed)[0])
    return Pilot(_of_all(state, exact).fit, order, count, exact.optimism)


def _exact_model(state: State, count: int, seed: int) -> tuple[Tensor, Validated]:
    """What `gk.fit` would choose for a fair sample of the runs."""
    order = exact_first(state.runs, count, seed)
    runs, conflicts = merge_duplicates(state.runs.take(order[:count]))
    recipe = replace(state.recipe, fitter=Automatic(), solver=_solver_for(state, runs))
    blank = state.fit.choosing(runs_elsewhere=None)
    return order, best_model(screened(State(recipe, runs, conflicts, blank)), seed)


def _solver_for(state: State, runs: Runs) -> str:
    size = state.size._replace(n=runs.X.shape[1], slots=1 + state.size.d * (runs.dy is not None))
    backend = exact_backend(size, state.memory_limit_gb)
    return AUTO if backend is None else backend.name


def _of_all(state: State, exact: Validated) -> State:
    return state.with_fit(replace(exact.state.fit, choices=state.fit.choices))


def _leads(whole: State, exact: State, network: Network, others: Tensor, most: int) -> list[Tensor]:
    """The error that a process would have with the `most` runs, and with all, over the network's.

    Those errors are projected from how it fell between a quarter of the exact runs and all of them.
    Errors with a long tail, as from a shock, do not keep that up.
    """
    if not len(others):
        return [torch.ones_like(network.weight)] * 2
    runs, fit, count = whole.runs.take(others[-PROBED_ERRORS:]), exact.fit, exact.size.n
    x, values = fit.inputs(runs.X), fit.scaling.values(runs.y)
    quarter = exact.system(exact.observations.sliced(slice(None, None, 4)))
    means = exact.backend.solve(quarter, {}).mean, exact.solver.mean
    predictions = *(mean.values(x) for mean in means), network.unseen_values(x, runs.X)
    errors = [(values - one).abs() + TINY for one in predictions]
    before, now, rival = (known_mean(part, 1) for part in errors)
    evenness = (SMOOTH_TAIL * errors[1].nanmedian(1).values / now).clamp_max(1).square()
    rate = ((before / now).log2() / 2).clamp_min(0) * evenness
    at_most = now / rival * (count / most) ** rate
    return [at_most, at_most * (most / whole.size.n) ** rate.clamp_max(CORRECTED_RATE)]
