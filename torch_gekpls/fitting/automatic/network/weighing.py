"""How much of the network to use, by the errors at runs that neither it nor the process has seen.

The process is fitted to what the network leaves, with the hyperparameters that it had without it.
So the model, and its errors, are linear in the network's weight w:  e = (1 - w) e₀ + w e₁.
"""

from dataclasses import replace

import torch
from torch import Tensor

from ....data.sources import results
from ....data.warping import Warp
from ....kernels.network import Network, folds
from ....state.calibration import HeldOutResiduals
from ....state.settings import AUTO
from ....state.state import State
from ....support.tensors import TINY, entries, known_mean
from ...constants import (
    ENSEMBLE_GAIN,
    JUDGED_RUNS,
    LEAST_RUNS,
    LEAST_WORTH,
    NETWORK_ERROR,
    NETWORK_RUNS,
    NETWORK_RUNS_PER_INPUT,
    UNSEEN_SHARE,
)
from .training import Training, member_count, trained


def may_try(state: State) -> bool:
    asked, size = state.recipe.settings.network, state.size
    least = max(NETWORK_RUNS, NETWORK_RUNS_PER_INPUT * size.d) if asked == AUTO else LEAST_RUNS
    return bool(asked) and size.n >= least


def is_promising(state: State, errors: Tensor) -> Tensor:
    """(B,): where to try a network, given the process's held-out errors (B, r)."""
    if not may_try(state) or state.recipe.settings.network != AUTO:
        return torch.full_like(errors[:, 0], may_try(state), dtype=torch.bool)
    # The root mean square, times its ratio to the median, which a shock makes large.
    squares, median = known_mean(errors.square(), 1), errors.abs().nanmedian(1).values
    return (squares > NETWORK_ERROR[0] * median) & (squares > NETWORK_ERROR[1] ** 2)


def network_of(state: State, trials: Tensor, seed: int) -> Network:
    """Trained on the state's observations in these trials (B,), and zero in the others."""
    # What a coarse model leaves is in the warp's units, and stays so.
    warp = state.fit.scaling.warp
    straight = Warp.identity(warp).parameters
    if state.fit.scaling.bends and state.coarse_part is None:
        state = state.changed(scaling=replace(state.fit.scaling, warp=straight))
    else:
        warp = straight
    chosen, observations = trials.nonzero()[:, 0], state.observations
    rows = torch.arange(observations.targets.shape[-1], device=chosen.device)
    taken, rotation = (
        observations.take(rows.expand(len(chosen), 1, -1), chosen),
        state.fit.scaling.rotation,
    )
    X = state.runs.X[chosen, state.observed_runs]
    left_out = folds(X, member_count(X.shape[1]))
    task = Training(taken, left_out, None if rotation is None else rotation[chosen], seed)
    parts = entries(next(results(trained, [task], state.client))).values()
    padded = (x.new_zeros(len(trials), *x.shape[1:]).index_copy_(0, chosen, x) for x in parts)
    return replace(Network(*padded), warp=warp)


def with_network(state: State, network: Network, seed: int) -> tuple[State, HeldOutResiduals]:
    """A state of an exact solver with as much of it as helps, and that state's residuals."""
    whole = state.changed(network=network)
    (without, left), variance = state.held_out_with([whole], seed, JUDGED_RUNS)
    unseen = network.unseen_errors(state.observations.sites.points, state.runs.X)
    weight = best_weight(without, left + UNSEEN_SHARE * unseen) * network.weight
    if weight.any():
        state = state.retargeted(replace(state.fit, network=replace(network, weight=weight)))
    return state, state.residuals(without.lerp(left, weight[:, None]), variance)


def best_weight(without: Tensor, whole: Tensor) -> Tensor:
    """(B,), from the errors (B, r) at a weight of zero and of one.

    It minimises the mean absolute error, since a few runs would decide their squares.
    """
    grid = torch.linspace(0, 1, 21, dtype=without.dtype, device=without.device)
    losses = known_mean(without[:, None].lerp(whole[:, None], grid[:, None]).abs(), 2)
    least, best = losses.min(1)
    return (ENSEMBLE_GAIN * grid[best]).clamp_max(1) * (least + TINY < LEAST_WORTH * losses[:, 0])
