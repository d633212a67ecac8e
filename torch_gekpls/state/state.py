"""Runs under a fit, and what follows from the two: `Runs → Observations → Solver`."""

from __future__ import annotations

import threading
from abc import abstractmethod
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, TypeVar

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..data import sources
from ..data.checking import require_values
from ..data.consistency import gradient_warning
from ..data.duplicates import merge_duplicates, required_noise
from ..data.observations import Observations
from ..data.runs import Runs
from ..data.scaling import Scaling
from ..data.sources import RunsInDask, RunsInMemory
from ..kernels.trends import CONSTANT, TRENDS, checked_levels, highest_level, term_count
from ..solvers.backends import BACKENDS, choose_backend
from ..solvers.dense import Dense, DenseSolver
from ..solvers.matrix_free.folds import SampleFolds
from ..solvers.matrix_free.solver import solving
from ..solvers.process import PosteriorMean
from ..solvers.protocols import Backend, Job, Size, Solver, Summary, System
from ..solvers.shared import SharedSolver
from ..support.memory import AUTOMATIC, FEWER_FITS, default_limit_gb, require_memory
from ..support.tensors import differ, in_chunks, map_tensors, plain_tensors
from .calibration import HeldOutResiduals, rescaled
from .coupling import CoarseModel, Coupling, OneOfMany
from .extrapolation import Extent
from .fit import AFTER_THE_SOLVE, Fit, WithNetwork
from .parameters import Parameters
from .parts import Facts, Metric, Observer, Part
from .settings import AUTO, Settings
from .sharing import alike_fits

Derived = TypeVar("Derived")
_BEFORE_OBSERVING = ("input_transform.", "scaling.", "choices.", "network.", "coupling.")
# The summary's count of the last runs, which it lacks and the solver takes in exactly; and the
# most rows of those, which take about a second.
_ADDED, _MOST_ADDED_ROWS = "added_runs", 2000
_COPIES_OF_RUNS = 12  # scaled, masked and sorted; GEKPLS in 1,000 inputs showed ten
_TRIFLING_ELEMENTS = 1e7  # 80 MB, which may be allocated before the whole size is known


class Effort(NamedTuple):
    """The arguments of `model.fit`."""

    seed: int
    restarts: int
    steps: int


class Fitter(Part):
    """Turns a state into a fitted one."""

    values_last = False  # as in `System`
    shares_factors = False  # among the fits that have one matrix
    chooses_its_form = False  # such as logarithms, which added runs may not suit

    @abstractmethod
    def fit(self, state: State, effort: Effort) -> State: ...

    @abstractmethod
    def refit(self, state: State, effort: Effort) -> State:
        """Go on from the last fit, now that runs were added."""

    @abstractmethod
    def objective(self, state: State, seed: int) -> Any:
        """The loss for a user's optimizer: an `Objective` of `fitting/named`."""

    def summary(self, state: State) -> Summary:
        """What the backend keeps of all the runs."""
        return state.summarised(state.all_runs().chunks(), {})

    def facts(self, state: State) -> Facts:
        """What the repr says of this part."""
        return {}

    def job(self, model: str, fits: int) -> Job:
        """How a refusal for size speaks of the `model` class."""
        instead = AUTOMATIC + ", which turns to solvers that need less"
        return Job(model, instead + ", or " + FEWER_FITS if fits > 1 else instead)

    def besides(self, runs: Runs, metric: Metric) -> float:
        """The numbers that it holds beside the solver's, which count in very many inputs."""
        return _COPIES_OF_RUNS * runs.X.numel() + len(runs.X) * metric.search_elements(runs)

    def first_warning(self, state: State) -> str | None:
        """What is amiss with the gradients, if this fitter would take them as they are."""
        return gradient_warning(state.runs, state.fit.scaling)

    def calibrated(self, state: State, seed: int) -> State:
        return state.with_fit(rescaled(state.fit, state.held_out_residuals(seed)))


@dataclass(frozen=True)
class Recipe:
    """`solver` is a key of `BACKENDS`, or "auto" for the exact one that suits the size."""

    settings: Settings
    observer: Observer
    metric: Metric
    fitter: Fitter
    solver: str = "dense"


class Lock:
    """A reentrant lock, of which a copy is a new one."""

    def __init__(self) -> None:
        self.held = threading.RLock()

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return Lock, ()


@dataclass
class Cache:
    """What is derived on demand. Only `State` hands an entry on, and only while it holds."""

    observed: dict[str, Any] = field(default_factory=dict)  # from the transforms and choices
    solver: Solver | None = None
    before_added: Solver | None = None  # the summary's own solver, if runs were added since
    # With the fit that it was made for. It outlives copies, since its runs may be gone.
    summary: tuple[Fit, Summary] | None = None
    folds: dict[int, SampleFolds] = field(default_factory=dict)  # by their seed, while it is fitted
    held_out: HeldOutResiduals | None = None  # to which `gk.fit` has just scaled its intervals
    module: Any = None  # the solver's mean as a `FrozenMean`
    lock: Lock = field(default_factory=Lock)  # so that threads derive each entry once


@dataclass(frozen=True, eq=False)
class State:
    """Frozen: each change gives a new state, which keeps as much of the cache as is still true."""

    recipe: Recipe
    runs: Runs
    conflicts: Tensor  # (B, n, 2), from `merge_duplicates`
    fit: Fit
    source: RunsInDask | None = None  # of which `runs` is a sample
    client: Any = None
    coarse: CoarseModel | None = None  # in the trend, as far as `fit.coupling` says
    warnings: dict[str, str | None] = field(default_factory=dict)  # the last fit's, by kind
    explanation: str | None = None  # of the choices that `gk.fit` made
    cache: Cache = field(default_factory=Cache)

    @staticmethod
    @plain_tensors()
    def unfitted(recipe: Recipe, runs: Runs) -> State:
        require_values(runs)
        (B, _, d), settings = runs.X.shape, recipe.settings
        limit = settings.memory_limit_gb or default_limit_gb(runs.X.device)
        besides = recipe.fitter.besides(runs, recipe.metric)
        if besides > _TRIFLING_ELEMENTS:
            job = f"a model of {d:,} inputs" + f", in {B:,} fits," * (B > 1)
            require_memory(besides, limit, job, "fewer inputs, outputs or runs")
        runs, conflicts = _merged(recipe, runs)
        levels = runs.X.new_zeros(B, dtype=torch.long)
        fit = Fit(
            scaling=Scaling.of(runs),
            weights=None,
            matern_share=runs.X.new_full((B,), float(settings.kernel == "matern52")),
            levels=levels,
            learned=settings.learned(runs.X.device) | required_noise(conflicts),
            parameters=Parameters.starting_at(runs.X.new_full((B, d), 1 / d)),
            coefficients=runs.X.new_zeros(
                B, term_count(min(TRENDS[settings.trend], highest_level(d)), d)
            ),
            calibration=runs.X.new_ones(B),
            noise_calibration=runs.X.new_ones(B),
            trust=runs.X.new_ones(B),
            fitted=runs.X.new_zeros((), dtype=torch.bool),
        )
        for part in (recipe.observer, recipe.metric, recipe.fitter):
            fit = part.prepare(runs, fit)
        if (weights := recipe.metric.weights(runs, fit)) is not None:
            theta = torch.full_like(weights[:, 0], 1 / weights.shape[-1])
            fit = replace(fit, weights=weights, parameters=Parameters.starting_at(theta))
        state = State(recipe, runs, conflicts, fit)
        if TRENDS[settings.trend] == CONSTANT:
            return state
        return state.changed(levels=checked_levels(settings.trend, state.observations.sites))

    # Changes.

    def with_fit(self, fit: Fit) -> State:
        cache = self.cache
        if differ(self.fit, fit, lambda name: name.startswith(_BEFORE_OBSERVING)):
            return replace(self, fit=fit, cache=Cache(summary=cache.summary))
        # Added runs are weighed by the calibration.
        harmless = {"resolution"} | (AFTER_THE_SOLVE if cache.before_added is None else set())
        if differ(self.fit, fit, lambda name: name not in harmless):
            cache = Cache(cache.observed, summary=cache.summary)
        elif differ(self.fit, fit, lambda name: name == "resolution"):
            cache = Cache(cache.observed, summary=cache.summary, folds=cache.folds)
        if fit.extrapolation is not self.fit.extrapolation:
            observed = {name: x for name, x in cache.observed.items() if name != "extent"}
            cache = replace(cache, observed=observed, module=None)
        return replace(self, fit=fit, cache=replace(cache))

    def changed(self, **entries: Any) -> State:
        return self.with_fit(replace(self.fit, **entries))

    def with_runs(self, runs: Runs) -> State:
        return replace(self, runs=runs, cache=Cache())

    def of_fits(self, fits: Tensor) -> State:
        """Some of the fits, as outputs, in a model without a summary or a coarse level."""
        fit = map_tensors(self.fit, lambda tensor: tensor[fits] if tensor.ndim else tensor)
        return State(self.recipe, self.runs.of_fits(fits), self.conflicts[fits], fit)

    def of_fit(self, fit: int) -> State:
        """One of the fits, with its part of the coarse level."""
        coarse = self.coarse and OneOfMany(self.coarse, fit, self.size.trials)
        alone = self.of_fits(self.fit.levels.new_tensor([fit]))
        return replace(alone, coarse=coarse, client=self.client)

    def explained(self, paragraphs: Iterable[str]) -> State:
        return replace(self, explanation="\n\n".join(paragraphs))

    def with_coarse(self, coarse: CoarseModel) -> State:
        """Of which the next fit decides how much to use."""
        return replace(self, coarse=coarse).changed(coupling=Coupling.unused(self.runs.y))

    def with_solver(self, solver: Solver | None) -> State:
        """With a solver that is already at hand, or with None to free the present one."""
        cache = replace(self.cache, solver=solver, before_added=None, folds={}, module=None)
        return replace(self, cache=cache)

    def with_summary(self, summary: Summary) -> State:
        return replace(self, cache=replace(self.cache, summary=(self.fit, summary), module=None))

    def with_trend(self) -> State:
        """With the trend's coefficients as the solver finds them."""
        found, terms = self.solver.mean.coefficients, self.fit.coefficients.shape[-1]
        padded = pad(found, (0, terms - found.shape[-1]))
        return self.changed(coefficients=padded)

    def grown(self, new: Runs, model: str) -> State:
        """With more runs, and the solver's work on the old ones reused where it can be."""
        runs, conflicts = _merged(self.recipe, self.runs.extend(new))
        learned = self.fit.learned | required_noise(conflicts)
        fit = replace(self.fit, learned=learned)
        state = State(self.recipe, runs, conflicts, fit, coarse=self.coarse)
        state = replace(state, explanation=self.explanation)
        state.require_memory(model)
        # A duplicate can change what an old row holds, or call for noise.
        if state.backend is not self.backend or differ(self.fit, state.fit):
            return state
        if not runs.starts_with(self.runs):
            return state
        state = replace(state, client=self.client)
        if self._shares:
            return state
        if self.backend.exact:
            return state.with_solver(self.backend.extend(self.solver, state.observations))
        summary = dict(self.summary)
        count = int(summary.pop(_ADDED, 0)) + new.X.shape[1]
        if count * self.size.slots <= _MOST_ADDED_ROWS:
            state = state.with_summary(
                summary | {_ADDED: learned.new_tensor(count, dtype=torch.long)}
            )
            state.cache.before_added = self.cache.before_added or self.cache.solver
        elif self.backend.sampled:
            state = state.with_summary(
                state.summarised([runs.sliced(slice(-count, None))], summary)
            )
        return state

    def mapped(self, function: Callable[[Tensor], Tensor]) -> State:
        """On another device."""
        runs, fit = map_tensors(self.runs, function), map_tensors(self.fit, function)
        cache = Cache()
        if (lasting := self._lasting_cache().summary) is not None:
            made_for, summary = lasting
            moved = {name: function(tensor) for name, tensor in summary.items()}
            cache.summary = map_tensors(made_for, function), moved
        conflicts, coarse = function(self.conflicts), self.coarse and self.coarse.mapped(function)
        return replace(self, runs=runs, conflicts=conflicts, fit=fit, coarse=coarse, cache=cache)

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"source": None, "client": None, "cache": self._lasting_cache()}

    def _lasting_cache(self) -> Cache:
        """What a copy keeps."""
        if self.cache.solver is None:
            return Cache(summary=self.cache.summary)
        return Cache(summary=(self.fit, self.lasting_summary()))

    def lasting_summary(self) -> Summary:
        """With the outcome of any iteration, so that a copy predicts the same on any machine."""
        if not self.backend.iterates(self.summary):
            return self.summary
        solver = self.solver
        return self.summary | self.backend.outcome(self.cache.before_added or solver)

    # Size.

    @property
    def memory_limit_gb(self) -> float:
        return self.recipe.settings.memory_limit_gb or default_limit_gb(self.runs.X.device)

    @property
    def size(self) -> Size:
        observer, settings = self.recipe.observer, self.recipe.settings
        B, n, d = self.runs.X.shape
        slots = self.observed("slots", lambda: observer.slots(self.runs, self.fit))
        terms = self.fit.coefficients.shape[-1]
        return Size(B, n, d, slots, terms, observer.copies(settings), settings.inducing_points)

    @property
    def backend(self) -> Backend:
        asked = BACKENDS.get(self.recipe.solver)
        if asked and not (asked.needs_gradients and self.fit.input_transform.ignores_gradients):
            return asked
        return choose_backend(self.size, self.memory_limit_gb, exact=True)

    def require_memory(self, model: str, factors: int | None = None) -> None:
        """`factors` is how many the fits will share, if not as many as now."""
        fitter = self.recipe.fitter
        size = self.size._replace(besides=fitter.besides(self.runs, self.recipe.metric))
        if self._shares:  # they are factorised in turn, so the work arrays count only once
            size = size._replace(trials=1 + (factors or len(self._alike())) // 2)
        self.backend.require_memory(size, self.memory_limit_gb, fitter.job(model, len(self.runs.X)))

    @property
    def _shares(self) -> bool:
        return self.recipe.fitter.shares_factors and isinstance(self.backend, Dense)

    def _alike(self) -> list[Tensor]:
        return alike_fits(self.runs, self.fit)

    def require_likelihood(self) -> None:
        if not self.backend.exact:
            raise ValueError(
                f"the {self.backend.name} solver has no exact likelihood; call fit() without an "
                "optimizer"
            )

    # What is derived.

    def observed(self, name: str, compute: Callable[[], Derived]) -> Derived:
        """Cache something that depends on no more than the observations do."""
        if name not in self.cache.observed:
            with self.cache.lock.held, plain_tensors():
                if name not in self.cache.observed:
                    self.cache.observed[name] = compute()
        return self.cache.observed[name]

    @property
    def observed_runs(self) -> slice:
        """All, or for a solver that works from its summary, enough to validate on."""
        stride = -(-self.runs.X.shape[1] // sources.SAMPLE_RUNS) if self.backend.sampled else 1
        return slice(None, None, stride)

    @property
    def observations(self) -> Observations:
        """What the network and the coarse model leave to the process."""

        def left() -> Observations:
            whole = self.recipe.observer.observe(self.runs.sliced(self.observed_runs), self.fit)
            return whole if self.coarse_part is None else whole.less(self.coarse_part)

        return self.observed("all", left)

    @property
    def used_coarse(self) -> CoarseModel | None:
        return self.coarse if self.fit.coupling.is_used else None

    @property
    def coarse_part(self) -> Tensor | None:
        """Of the targets, (B, slots, n). Only exact solvers have one."""
        coarse, fit = self.used_coarse, self.fit
        if coarse is None:
            return None

        def targets() -> Tensor:
            return fit.coupling.observed(
                coarse.at(self.runs), fit.input_transform, fit.scaling
            ).targets

        return self.observed("coarse part", targets)

    def held_out_residuals(self, seed: int, enough: int | None = None) -> HeldOutResiduals:
        n = self.observations.targets.shape[-1]  # runs that were added to a summary have none
        held_out = (
            pad(part, (0, n - part.shape[1]), value=torch.nan)
            for part in self.solver.held_out(seed, enough)
        )
        return self.residuals(*held_out)

    def held_out_with(
        self, rivals: Iterable[State], seed: int, enough: int
    ) -> tuple[Tensor, Tensor]:
        """Its exact solver's errors, then those of states with other targets; and the variance."""
        states = self, *rivals
        sets = [state.observations for state in states]
        if self.backend.iterates(self.summary):
            with self.cache.lock.held, plain_tensors():
                return self.folds(seed).held_out(enough, sets[1:])
        if isinstance(self.solver, DenseSolver):
            return self.solver.held_out_of(sets, seed, enough)
        found = [state.solver.held_out(seed, enough) for state in states]
        return torch.stack([errors for errors, _ in found]), found[0][1]

    def folds(self, seed: int) -> SampleFolds:
        """By iteration, which needs no solve of all the runs."""
        if seed not in self.cache.folds:
            self.cache.folds[seed] = SampleFolds(
                self.observations, seed, solving(self.fit.process())
            )
        return self.cache.folds[seed]

    def retargeted(self, fit: Fit) -> State:
        """With a fit that changes only the targets, so that an exact solver's work still holds."""
        state, solver = self.with_fit(fit), self.cache.solver
        if solver is None or state.cache.solver is not None:
            return state
        return state.with_solver(self.backend.retarget(solver, state.system(state.observations)))

    def residuals(self, errors: Tensor, variance: Tensor) -> HeldOutResiduals:
        """From what a solver gives, at all the observed runs."""
        X, held = self.runs.X[:, self.observed_runs], self.observations
        held = held if self.coarse_part is None else held.less(-self.coarse_part)
        errors = errors.masked_fill(variance.isnan(), torch.nan)
        return HeldOutResiduals.of(self.fit, held, X, errors, variance)

    @property
    def mean(self) -> PosteriorMean | WithNetwork:
        """Of the scaled values, where the solver's is of what the network leaves.

        It lacks the coarse model's part, which is a function of the user's points.
        """
        return self.fit.with_network(self.solver.mean)

    def over(self, X: Tensor, function: Callable[[Tensor], Tensor]) -> Tensor:
        """A function of the scaled inputs, in chunks so that no scaled copy of X is held."""
        cost = len(X) * X.shape[-1]
        return in_chunks(lambda part: function(self.fit.inputs(part)), X, cost, least=256)

    def warped_mean(self, X: Tensor) -> Tensor:
        """The whole mean of the scaled values, at the user's points (B, q, d)."""
        values = self.over(X, self.mean.values)
        level = self.used_coarse
        return values if level is None else values + self.fit.coupling.values(level.mean(X))

    @property
    def extent(self) -> Extent | None:
        fit = self.fit
        parts = fit.input_transform, fit.scaling, fit.extrapolation
        return self.observed("extent", lambda: Extent.of(self.runs, *parts))

    def all_runs(self) -> RunsInMemory | RunsInDask:
        if not self.fit.choices.runs_elsewhere:
            return RunsInMemory(self.runs)
        if self.source is None:
            raise ValueError(
                "this model holds only a sample of the Dask arrays that it was fitted to, so its "
                "hyperparameters cannot change; call gk.fit on all the runs"
            )
        return self.source

    @property
    def summary(self) -> Summary:
        # The process variance enters only as the unit of known noise.
        known = self.runs.noise is not None or self.runs.gradient_noise is not None
        harmless = AFTER_THE_SOLVE | (set() if known else {"parameters.variance"})
        kept = self.cache.summary
        if kept is None or differ(kept[0], self.fit, lambda name: name not in harmless):
            with plain_tensors():
                kept = self.cache.summary = self.fit, self.recipe.fitter.summary(self)
        return kept[1]

    @plain_tensors()
    def summarised(self, chunks: Iterable[Runs], before: Summary) -> Summary:
        observed = (self.recipe.observer.observe(runs, self.fit) for runs in chunks)
        return self.backend.summarise(map(self.system, observed), before)

    def system(self, observations: Observations) -> System:
        inducing, values_last = self.fit.choices.inducing_points, self.recipe.fitter.values_last
        return System(observations, self.fit.process(), inducing, values_last, self.fit.resolution)

    @property
    def solver(self) -> Solver:
        if self.cache.solver is None:
            with self.cache.lock.held, plain_tensors():
                self.cache.solver = self.cache.solver or self._solved()
        return self.cache.solver

    def _solved(self) -> Solver:
        if self._shares:
            return SharedSolver(self.observations, self.fit.process(), self._alike())
        if not (count := int(self.summary.get(_ADDED, 0))):
            return self.backend.solve(self.system(self.observations), self.summary)
        covered, observe = self.runs.X.shape[1] - count, self.recipe.observer.observe
        if self.cache.before_added is None:
            old = observe(self.runs.sliced(slice(covered)).sliced(self.observed_runs), self.fit)
            self.cache.before_added = self.backend.solve(self.system(old), self.summary)
        added = observe(self.runs.sliced(slice(covered, None)), self.fit)
        share = self.fit.noise_calibration / self.fit.calibration
        return self.backend.with_added(self.cache.before_added, added, share)


def _merged(recipe: Recipe, runs: Runs) -> tuple[Runs, Tensor]:
    """Repeats matter only to a solver that gives each run rows of its own."""
    if recipe.solver == AUTO or not BACKENDS[recipe.solver].sampled:
        return merge_duplicates(runs)
    return runs, runs.X.new_zeros(len(runs.X), 0, 2, dtype=torch.bool)
