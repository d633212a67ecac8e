"""How much of the network to use, by the errors at runs that neither it nor the process has seen.

The process is fitted to what the network leaves, with the hyperparameters that it had without it.
So the model, and its errors, are linear in the network's weight w:  e = (1 - w) e₀ + w e₁.
"""

from dataclasses import replace

import torch
from torch import Tensor

from ....data.known_noise import value_weights
from ....data.sources import results
from ....data.warping import Warp
from ....kernels.network import Network, folds
from ....state.settings import AUTO
from ....state.state import State
from ....support.tensors import TINY, known_mean, known_median, one_trial
from ....support.trials import stacked, where_trials
from ... import LEAST_RUNS
from ..validation import Validated, resolving
from .training import Training, member_count, trained

# The runs in all, and for each input, with fewer of which it seldom pays for its time (wing).
_RUNS_WITH_GRADIENTS, _RUNS_WITHOUT = (50, 2), (200, 8)
_BEATABLE_ERROR, _LEAST_ERROR = 0.03, 1e-3  # it cannot beat a process that is closer
_LEAST_WORTH = 0.95  # of the held-out error, below which it must bring that
_JUDGED_RUNS = 200  # enough to set one weight
# On its errors at unseen runs, when they set the weight. Their mean overlooks the rare large ones
# that a network spares; at one it was refused on a quarter of the airfoil's splits.
_UNSEEN_SHARE = 0.8
_ENSEMBLE_GAIN = 1.3  # on the best weight for one member, whose own scatter shrinks that


def with_network(model: Validated, seed: int) -> Validated:
    """With as much of one as helps, if one is worth trying."""
    trials = is_promising(model.state, model.residuals.errors)
    if not trials.any():
        return model
    model = weighed_in(model, network_of(model.state, trials, seed), seed)
    weight = float(model.state.fit.network.weight)
    return model.telling(
        f"A network was trained. Held-out runs are predicted best with {weight:.0%} of it."
    )


def may_try(state: State) -> bool:
    asked, size = state.recipe.settings.network, state.size
    if asked == AUTO:
        least, per_input = _RUNS_WITH_GRADIENTS if size.slots > 1 else _RUNS_WITHOUT
        return size.n >= max(least, per_input * size.d)
    return bool(asked) and size.n >= LEAST_RUNS


def is_promising(state: State, errors: Tensor) -> Tensor:
    """(B,): where to try a network, given the process's held-out errors (B, r)."""
    if may_try(state) and state.recipe.settings.network == AUTO:
        return _is_beatable(errors)
    return torch.full_like(errors[:, 0], may_try(state), dtype=torch.bool)


def _is_beatable(errors: Tensor) -> Tensor:
    """By the root mean square, times its ratio to the median, which a shock makes large."""
    squares = known_mean(errors.square(), 1)
    median = known_median(errors.abs(), 1)
    return (squares > _BEATABLE_ERROR * median) & (squares > _LEAST_ERROR**2)


def network_of(state: State, trials: Tensor, seed: int) -> Network:
    """Trained on the state's observations in these trials (B,), and zero in the others."""
    state, warp = _unwarped(state)
    X = state.runs.X[:, state.observed_runs]
    left_out, rotation = folds(X, member_count(X.shape[1])), state.fit.scaling.rotation
    networks = []
    for trial, is_wanted in enumerate(trials.tolist()):
        own = slice(trial, trial + 1)
        axes = None if rotation is None else rotation[own]
        task = Training(one_trial(state.observations, trial), left_out[own], axes, seed)
        found = next(results(trained, [task], state.client)) if is_wanted else None
        networks.append(found or Network.unused(X[own]))
    return replace(stacked(Network.of_one_size(networks)), warp=warp)


def _unwarped(state: State) -> tuple[State, Tensor]:
    """A network learns unwarped values better. Also the warp that its values then need."""
    scaling = state.fit.scaling
    straight = Warp.identity(scaling.warp).parameters
    # What a coarse model leaves is in the warp's units, and stays so.
    if not scaling.bends or state.coarse_part is not None:
        return state, straight
    return state.changed(scaling=replace(scaling, warp=straight)), scaling.warp


def weighed_in(model: Validated, network: Network, seed: int) -> Validated:
    """For an exact solver. A trial in which the network has no weight stays as it is."""
    state = model.state
    whole = state.changed(network=network)
    (without, left), variance = state.held_out_with([whole], seed, _JUDGED_RUNS)
    unseen = network.unseen_errors(state.observations.sites.points, state.runs.X)
    counts = value_weights(state.runs, state.fit.scaling.spread).sqrt()
    weight = best_weight(counts * without, counts * (left + _UNSEEN_SHARE * unseen))
    weight = weight * network.weight
    errors = without.lerp(left, weight[:, None])
    if weight.any():
        fit = where_trials(weight > 0, resolving(state, errors), state.fit)
        state = state.retargeted(replace(fit, network=replace(network, weight=weight)))
    held_out = where_trials(network.weight > 0, state.residuals(errors, variance), model.held_out)
    return replace(model, state=state, held_out=held_out)


def best_weight(without: Tensor, whole: Tensor) -> Tensor:
    """(B,), from the errors (B, r) at a weight of zero and of one.

    It minimises the mean absolute error, since a few runs would decide their squares.
    """
    grid = torch.linspace(0, 1, 21, dtype=without.dtype, device=without.device)
    losses = known_mean(without[:, None].lerp(whole[:, None], grid[:, None]).abs(), 2)
    least, best = losses.min(1)
    is_worth_it = least + TINY < _LEAST_WORTH * losses[:, 0]
    return (_ENSEMBLE_GAIN * grid[best]).clamp_max(1) * is_worth_it
