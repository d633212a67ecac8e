"""The runs that would most lower a model's error."""

import torch
from torch import Tensor

from ..data.runs import Runs
from ..models.posterior import Posterior
from ..models.surrogate import Surrogate, current
from ..solvers.dense import DenseSolver
from ..state.state import State
from ..support.checks import ArrayLike, as_tensor, check_seed, integer, require_finite
from ..support.memory import require_memory
from ..support.reporting import fitting_progress
from ..support.sampling import unit_hypercube
from ..support.tensors import permutation, plain_tensors
from .first import checked_box
from .greedy import GradientPicker, ValuePicker, picked

# Within bounds: the designs to choose from, and the points at which the variance is summed. They
# fill the box evenly, so in many inputs none is near a corner.
_OPTIONS, _REFERENCES, _OPTIONS_PER_RUN = 800, 400, 3
_MOST_CANDIDATES = 2000  # that are weighed against each other
_MOST_COUNT = 2000  # at a time, since the work grows with its cube
_EXACT_FLOPS = 2e10  # for the derivatives' own rows, which is about half a second
_MOST_OUTPUTS = 6  # that stand for a field


@plain_tensors()
@fitting_progress()
def next_runs(
    model: Surrogate,
    count: int = 1,
    *,
    bounds: ArrayLike = None,
    candidates: ArrayLike = None,
    pending: ArrayLike = None,
    seed: int = 0,
) -> Tensor:
    """The `count` designs (count, d) that together most lower the model's variance, best first.

    Args:
        model: a fitted model. If it has gradients, so will the new runs.
        count: how many are to run at the same time.
        bounds: `(2, d)`, where to run and to be accurate; by default the model's own bounds, or
            the range of its runs.
        candidates: `(m, d)`, the only designs that can be run. They also stand for where the model
            is to be accurate. With `bounds`, only those within them count.
        pending: `(p, d)`, designs that are still running or have failed, to keep away from.
        seed: for the points that are tried.
    """
    state, seed = _checked(model), check_seed(seed)
    count, X = integer("count", count, 1, _MOST_COUNT), state.runs.X[0]
    box = None if bounds is None else checked_box(bounds, X)
    pending = X[:0] if pending is None else _points("pending", pending, state.runs)
    pending = torch.cat([pending, X[state.runs.y.isnan().all(0)]]).unique(dim=0)
    state = _representative(state)
    if candidates is None:
        options, references = _filling(state.runs, box, count, seed)
    else:
        known = torch.cat([X, pending])
        options = _open(_points("candidates", candidates, state.runs), known, box, count)
        options, references = _shortened(state, options, count, seed), None
    options = torch.cat([pending, options])
    return options[_chosen(state, options, references, len(pending), count)]


def usual_box(runs: Runs) -> Tensor:
    """A model's own bounds, or else the range of its runs; (2, d)."""
    return torch.stack(runs.X[0].aminmax(dim=0)) if runs.bounds is None else runs.bounds[0]


def _chosen(
    state: State, options: Tensor, references: Tensor | None, pending: int, count: int
) -> Tensor:
    """All options are weighed by the values' covariance, and the best of them exactly."""
    solver, (B, _, d), M = state.solver, state.runs.X.shape, len(options)
    points = options if references is None else torch.cat([options, references])
    among, rows = slice(pending if references is None else M, None), state.size.rows
    elements = B * len(points) * (5 * len(points) + 4 * rows * state.backend.exact)
    job = f"choosing {count:,} runs beside {pending:,} pending ones"
    require_memory(elements, state.memory_limit_gb, job, "fewer at a time")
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


def _checked(model: Surrogate) -> State:
    if not isinstance(model, Surrogate):
        raise ValueError(f"model must be a torch_gekpls model; got {type(model).__name__}")
    state = current(model)
    if trials := state.runs.layout.trials:
        raise ValueError(f"model is a batch of trials {trials}; next_runs takes a single one")
    if not state.fit.fitted:
        raise ValueError("model has not been fitted; call its fit() first")
    return state


def _representative(state: State) -> State:
    """Of a field, a few outputs along it."""
    k = len(state.runs.X)
    if not (state.runs.layout.is_field and state.backend.exact) or state.coarse is not None:
        return state
    varied = (state.runs.y.nan_to_num(torch.inf).amin(1) < state.runs.y.nanmean(1)).nonzero()[:, 0]
    varied = varied if len(varied) else torch.arange(k, device=varied.device)
    return state.of_fits(varied[:: -(-len(varied) // _MOST_OUTPUTS)])


def _points(name: str, given: ArrayLike, runs: Runs) -> Tensor:
    d = runs.X.shape[-1]
    points = as_tensor(name, runs.layout.in_input_order(name, given), runs.X.device).detach()
    if points.ndim < 2 and (d == 1 or points.numel() in (0, d)):
        points = points.reshape(-1, d)
    if points.ndim != 2 or points.shape[1] != d:
        raise ValueError(
            f"{name} has shape {tuple(points.shape)}; expected a row of {d} inputs each"
        )
    require_finite(name, points, 0)
    return points


def _filling(runs: Runs, box: Tensor | None, count: int, seed: int) -> tuple[Tensor, Tensor]:
    """Options and references in the box."""
    box = usual_box(runs) if box is None else box
    if not (box[1] > box[0]).any():
        raise ValueError("the bounds, or without them the model's runs, span only one design")
    # With another seed for each size, so that a loop does not choose among the same points again.
    seed = (seed + 1_000_003 * runs.X.shape[1]) % 2**62
    sizes = max(_OPTIONS, _OPTIONS_PER_RUN * count), max(_REFERENCES, 2 * count)
    units = (unit_hypercube(n, box.shape[1], seed + i, False) for i, n in enumerate(sizes))
    options, references = (box[0].lerp(box[1], torch.from_numpy(unit).to(box)) for unit in units)
    return options, references


def _open(candidates: Tensor, known: Tensor, box: Tensor | None, count: int) -> Tensor:
    """The distinct ones within the box that are neither run nor pending."""
    given = len(candidates)
    if box is not None:
        candidates = candidates[((box[0] <= candidates) & (candidates <= box[1])).all(1)]
    distinct, labels = torch.cat([known, candidates]).unique(dim=0, return_inverse=True)
    is_new = torch.ones_like(distinct[:, 0], dtype=torch.bool)
    is_new[labels[: len(known)]] = False
    if is_new.sum() < count:
        raise ValueError(
            f"count is {count}, but only {int(is_new.sum())} of the {given} candidates are "
            f"distinct, {'within bounds, ' * (box is not None)}and neither run nor pending"
        )
    return distinct[is_new]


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
