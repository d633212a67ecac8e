"""The runs that would most lower a model's error."""

import numpy as np
import torch
from torch import Tensor

from ..data.space.space import Space
from ..models.posterior import Posterior
from ..solvers.dense import DenseSolver
from ..state.state import State
from ..support.memory import require_memory
from ..support.sampling import unit_hypercube
from ..support.tensors import permutation
from .greedy import GradientPicker, ValuePicker, picked
from .valid import valid_values

# Within bounds: the designs to choose from, and the points at which the variance is summed. They
# fill the box evenly, so in many inputs none is near a corner.
_OPTIONS, _REFERENCES, _OPTIONS_PER_RUN = 800, 400, 3
_MOST_CANDIDATES = 2000  # that are weighed against each other
_EXACT_FLOPS = 2e10  # for the derivatives' own rows, which is about half a second
_MOST_OUTPUTS = 6  # that stand for a field


def informative_runs(
    state: State, space: Space, count: int, candidates: Tensor | None, pending: Tensor, seed: int
) -> Tensor:
    """Coded, (count, d), as are the candidates and the pending designs."""
    state = _representative(state)
    if candidates is None:
        options, references = _filling(state, space, count, pending, seed)
    else:
        options, references = _shortened(state, candidates, count, seed), None
    options = torch.cat([pending, options])
    return options[_chosen(state, options, references, len(pending), count)]


def new_designs(designs: Tensor, known: Tensor) -> Tensor:
    """The distinct ones that are not among the `known`."""
    distinct, labels = torch.cat([known, designs]).unique(dim=0, return_inverse=True)
    is_new = torch.ones_like(distinct[:, 0], dtype=torch.bool)
    is_new[labels[: len(known)]] = False
    return distinct[is_new]


def require_room(state: State, points: int, count: int, pending: int, besides: int = 0) -> None:
    """For the joint covariance of so many points, and a picker's other numbers."""
    rows = state.size.rows * state.backend.exact
    elements = len(state.runs.X) * points * (5 * points + 4 * rows) + besides
    job = f"choosing {count:,} runs beside {pending:,} pending ones"
    require_memory(elements, state.memory_limit_gb, job, "fewer at a time")


def _chosen(
    state: State, options: Tensor, references: Tensor | None, pending: int, count: int
) -> Tensor:
    """All options are weighed by the values' covariance, and the best of them exactly."""
    solver, (B, _, d), M = state.solver, state.runs.X.shape, len(options)
    points = options if references is None else torch.cat([options, references])
    among, rows = slice(pending if references is None else M, None), state.size.rows
    require_room(state, len(points), count, pending)
    x, sloped = state.fit.inputs(points.expand(B, -1, -1)), state.size.slots > 1
    weights = _weights(state, points[among])
    chosen, merit = picked(ValuePicker(solver, x, M, weights, sloped), pending, count)

    R = weights.shape[1]
    affordable = int(_EXACT_FLOPS / (B * (1 + d) * (rows + 2 * R) * (rows + count * (1 + d))))
    is_whole = state.size.slots == 1 + d and affordable >= pending + 2 * count
    if not (is_whole and isinstance(solver, DenseSolver)):
        return chosen
    merit[chosen], merit[:pending] = 2, 3
    best = merit.topk(min(affordable, M)).indices.sort().values
    picker = GradientPicker(solver, x[:, best], x[:, among], weights)
    return best[picked(picker, pending, count)[0]]


def _weights(state: State, X: Tensor) -> Tensor:
    """(B, R): what a solver's variance of one is at these points, over that output's variance."""
    posterior = Posterior(state)
    return (
        posterior.variance_unit(X.expand(len(state.runs.X), -1, -1)) / state.fit.scaling.spread**2
    )


def _representative(state: State) -> State:
    """Of a field, a few outputs along it."""
    k = len(state.runs.X)
    if not (state.runs.layout.is_field and state.backend.exact) or state.coarse is not None:
        return state
    varied = (state.runs.y.nan_to_num(torch.inf).amin(1) < state.runs.y.nanmean(1)).nonzero()[:, 0]
    varied = varied if len(varied) else torch.arange(k, device=varied.device)
    return state.of_fits(varied[:: -(-len(varied) // _MOST_OUTPUTS)])


def _filling(
    state: State, space: Space, count: int, pending: Tensor, seed: int
) -> tuple[Tensor, Tensor]:
    """Options and references in the space."""
    coding, X = space.coding, state.runs.X[0]
    sizes = max(_OPTIONS, _OPTIONS_PER_RUN * count), max(_REFERENCES, 2 * count)
    if coding.is_real.all() and not coding.is_log.any() and not space.rules:
        low, high = space.bounds.to(X)
        units = (unit_hypercube(n, len(low), seed + i, False) for i, n in enumerate(sizes))
        options, references = (low.lerp(high, torch.from_numpy(unit).to(X)) for unit in units)
        return options, references

    drawn = valid_values(space, sum(sizes), np.random.default_rng(seed))
    options, references = coding.coded(torch.from_numpy(drawn).to(X)).split(list(sizes))
    options = new_designs(options, torch.cat([X, pending]))  # counts and levels alone may repeat
    if len(options) < count:
        raise ValueError(
            f"count is {count}, but only {len(options)} valid designs were found that are neither "
            "run nor pending"
        )
    return options, references


def _shortened(state: State, options: Tensor, count: int, seed: int) -> Tensor:
    """Of too many, a fair sample and the least certain of the rest."""
    most = max(_MOST_CANDIDATES, _OPTIONS_PER_RUN * count)
    if len(options) <= most:
        return options
    options = options[permutation(len(options), seed, options.device)[: 10 * most]]
    sample, rest = options.tensor_split([most - most // 8])
    x = state.fit.inputs(rest.expand(len(state.runs.X), -1, -1))
    doubt = (state.solver.variance(x) * _weights(state, rest)).sum(0)
    return torch.cat([sample, rest[doubt.topk(most // 8).indices]])
