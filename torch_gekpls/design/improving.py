"""The runs that would most improve the best design, or the front."""

import numpy as np
import torch
from torch import Tensor

from ..data.space.space import WRITTEN_DIGITS, Space, are_valid
from ..models.posterior import Posterior
from ..solvers.dense import DenseSolver
from ..state.state import State
from ..support.reporting import advance
from .descent import Descent
from .goal import Goal, results
from .improvement import ImprovementPicker, Volume, elements
from .informative import require_room
from .valid import jittered, valid_values

_POOL = 256  # random designs, among which the descents start
_STARTS, _ROUNDS, _STEPS = 96, 4, 25  # on the mean; they reach the last digits of an optimum
_CAUTIONS = (0.0, 1.0, 0.3, 2.0, 0.0)  # the margins on limits, in deviations
# On the mean less some deviations, which finds other minima. A step costs a solve, so it has few.
_DARING_STARTS, _DARING_ROUNDS, _DARING_STEPS = 12, 2, 10
_DARINGS = (1.0, 2.0, 4.0)
_MOST_DARING_ROWS = 4000  # with more, those solves would be most of the time
_CURVATURE_ELEMENTS = 2e7  # that all the starts may hold, which limits them in hundreds of inputs
_RANDOM_OPTIONS, _OPTIONS_PER_RUN = 64, 3
_MOST_CANDIDATES = 500  # that are weighed against each other
_MOST_KNOWN_STARTS = 200  # of the runs
# As distances, in shares of the ranges.
_NEIGHBOURS = (0.02, 0.5)  # of the descents' ends, in case those are pending or have failed
_SAME_DESIGN = 1e-4
_LEAST_FROM_PENDING = 0.02


def improving_runs(
    state: State,
    space: Space,
    goal: Goal,
    count: int,
    candidates: Tensor | None,
    pending: Tensor,
    seed: int,
) -> Tensor:
    """Coded, (count, d), as are the candidates and the pending designs."""
    coding, X, y = space.coding, state.runs.X[0], results(state)
    random, runs = np.random.default_rng(seed), coding.values(X)
    succeeded = y.isfinite().all(1).cpu().numpy()
    # Among candidates, a run that is none of them is still the one to beat.
    counts = succeeded & (candidates is not None or are_valid(space, runs, WRITTEN_DIGITS))
    known = y[torch.from_numpy(counts).to(y.device)]
    front = goal.costs.of(known[goal.front(known)])

    if candidates is None:
        found = _promising(state, space, goal, front, _best(space, goal, runs, y), count, random)
        options = coding.coded(torch.from_numpy(np.unique(found, axis=0)).to(X))
    else:
        options = _shortlisted(state, goal, front, candidates, count, random)
    sound = coding.unit_columns(runs[succeeded])
    gaps = _distances(coding.unit_columns(coding.values(pending)), sound).amin(1)
    pending = pending[(gaps > WRITTEN_DIGITS).to(X.device)]  # the others have been run by now
    options = torch.cat([pending, options])

    require_room(state, len(options), count, len(pending), elements(len(options), front.shape[1]))
    picker = ImprovementPicker(state, goal, front, options, seed)
    places = coding.unit_columns(coding.values(options))
    return options[_picked(picker, places, sound, len(pending), count)]


def _best(space: Space, goal: Goal, runs: np.ndarray, y: Tensor) -> np.ndarray:
    """The valid runs that are on the front, and then those that come nearest to the limits."""
    order = torch.cat([goal.front(y), goal.violation(y).nan_to_num(torch.inf).argsort()])
    best = runs[list(dict.fromkeys(order.tolist()))[:_MOST_KNOWN_STARTS]]
    return best[are_valid(space, best)]


def _promising(
    state: State,
    space: Space,
    goal: Goal,
    front: Tensor,
    runs: np.ndarray,
    count: int,
    random: np.random.Generator,
) -> np.ndarray:
    """Values: where descents end, their neighbours, and some at random."""
    drawn = valid_values(space, max(_POOL, _OPTIONS_PER_RUN * count), random)
    pool = np.concatenate([drawn[:_POOL], runs])
    most = max(8, int(_CURVATURE_ELEMENTS / (2 * len(space.inputs) ** 2)))

    caution = front.new_tensor(np.resize(_CAUTIONS, min(_STARTS, most)))
    ends = [Descent(state, space, goal, front, caution, None, random).ends(pool, _ROUNDS, _STEPS)]
    if isinstance(state.solver, DenseSolver) and state.size.rows <= _MOST_DARING_ROWS:
        daring = front.new_tensor(np.resize(_DARINGS, min(_DARING_STARTS, most)))
        descent = Descent(state, space, goal, front, -daring / 2, daring, random)
        ends.append(descent.ends(drawn[:_POOL], _DARING_ROUNDS, _DARING_STEPS))
    found = np.concatenate(ends)
    enough = found[np.arange(max(len(found), count)) % len(found)]
    beside = jittered(space, enough, *_NEIGHBOURS, random)
    spare = drawn[: max(_RANDOM_OPTIONS, _OPTIONS_PER_RUN * count)]
    return np.concatenate([found, beside[are_valid(space, beside)], spare])


def _shortlisted(
    state: State,
    goal: Goal,
    front: Tensor,
    candidates: Tensor,
    count: int,
    random: np.random.Generator,
) -> Tensor:
    """Of too many, those whose means come nearest to the front, and a fair sample of the rest."""
    most = max(_MOST_CANDIDATES, _OPTIONS_PER_RUN * count)
    if len(candidates) <= most:
        return candidates
    y = Posterior(state).mean(candidates.expand(len(state.runs.X), -1, -1)).T
    costs = goal.costs.of(y)
    volume = Volume(front, costs, seed=0)
    leads = torch.cat([(volume.reach(part) - volume.known).amax(1) for part in costs.split(4096)])
    order = (goal.violation(y) - leads).argsort()
    best, rest = order.tensor_split([most - most // 4])
    sample = rest[torch.from_numpy(random.permutation(len(rest))[: most // 4]).to(rest.device)]
    return candidates[torch.cat([best, sample])]


def _picked(
    picker: ImprovementPicker, places: Tensor, runs: Tensor, pending: int, count: int
) -> list[int]:
    """`count` options after the `pending` first. `places` and `runs` are in shares."""
    apart, nearest = _distances(places, places), _distances(places, runs).amin(1)
    # What is nearer to a failed design than half way to a sound one is likely to fail too.
    reach = (nearest[:pending] / 2).clamp_min(_LEAST_FROM_PENDING)
    is_shunned = (apart[:, :pending] < reach).any(1)
    for option in range(pending):
        picker.take(option)
        nearest = nearest.minimum(apart[option])

    chosen: list[int] = []
    while len(chosen) < count:
        advance("choosing runs")
        is_new = nearest > _SAME_DESIGN
        if not is_new.any():
            raise ValueError(
                f"count is {count}, but only {len(chosen)} valid designs were found that are "
                "neither run nor pending"
            )
        is_open = is_new & ~is_shunned if (is_new & ~is_shunned).any() else is_new
        refines = len(chosen) < count // 2  # and the rest of a batch may look elsewhere
        gains = picker.gains(refines).nan_to_num(0.0).cpu() * is_open
        if not gains.any():  # then nearest to the limits, and far from all that has been tried
            gains = (nearest / (1 + 1e3 * picker.violations.cpu())).nan_to_num(0.0) * is_open
        chosen.append(int(gains.argmax()))
        picker.take(chosen[-1])
        nearest = nearest.minimum(apart[chosen[-1]])
    return chosen


def _distances(first: Tensor, second: Tensor) -> Tensor:
    return torch.cdist(first, second, compute_mode="donot_use_mm_for_euclid_dist")
