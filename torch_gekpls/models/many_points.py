"""The model that `gk.fit` returns on more runs than an exact solver can take."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from ..data.observations import Observations, observe
from ..data.outliers import residual_limit, without_wild_gradients
from ..data.runs import Runs
from ..data.scaling import Scaling
from ..data.sources import RunsInDask, RunsInMemory, total_over
from ..data.warping import Warp
from ..fitting.automatic.design import Design
from ..fitting.automatic.inducing_search import (
    Sums,
    best_noise,
    best_process,
    choose_inducing,
    pilot_mean,
)
from ..fitting.objective import LEAST_VARIANCE, MOST_VARIANCE, NOISE, THETA, VARIANCE
from ..kernels.trends import SQUARES
from ..solvers.inducing import InducingSolver, held_out_count, inducing_elements, weighted_sums
from ..solvers.normal_equations import NormalEquations
from ..solvers.process import PosteriorMean, Process, Solver
from ..support.memory import require_memory
from ..support.tensors import TINY, map_tensors, permutation
from .automatic import AutoGEK

# All choices are made on a sample of this many runs, so their cost does not grow with n.
SAMPLE_RUNS = 20_000
_TUNER_RUNS = 2000
_INDUCING_POINTS = 4000


@dataclass(frozen=True)
class _Screen:
    """Sets aside wild gradients, and whole runs whose value a smooth pilot model finds wild.

    Least squares would spread such a run's error over the whole surrogate.
    """

    scaling: Scaling
    reference: Runs
    pilot: PosteriorMean
    limit: Tensor

    def __call__(self, runs: Runs) -> tuple[Runs, Tensor]:
        """The runs with NaN for what is set aside, and how many that concerns, (B,)."""
        wild = _residuals(runs, self.scaling, self.pilot).abs() > self.limit
        dy = None if runs.dy is None else runs.dy.masked_fill(wild[..., None], torch.nan)
        kept = replace(runs, y=runs.y.masked_fill(wild, torch.nan), dy=dy)
        kept, steep = without_wild_gradients(kept, self.reference)
        return kept, steep + wild.sum(1)


def _residuals(runs: Runs, scaling: Scaling, mean: PosteriorMean) -> Tensor:
    return (runs.y - scaling.user_values(mean.values(scaling.inputs(runs.X)))) / scaling.spread


@dataclass(frozen=True)
class _ChunkAdder:
    """Adds a chunk of runs to the sums and to the count of wild ones; it travels to the workers."""

    screen: _Screen
    inducing: Tensor
    process: Process

    def __call__(self, total: tuple[Sums, Tensor] | None, runs: Runs) -> tuple[Sums, Tensor]:
        runs, wild = self.screen(runs)
        sums, before = total or (Sums.zeros(self.inducing, self.process), 0)
        observations = observe(runs, self.screen.scaling)
        return sums.add(observations, self.inducing, self.process), before + wild


def _merge(first: tuple[Sums, Tensor], second: tuple[Sums, Tensor]) -> tuple[Sums, Tensor]:
    return first[0].plus(second[0]), first[1] + second[1]


class InducingGEK(AutoGEK):
    """Uses every value and derivative through M inducing points, in time linear in n.

    Fitted to Dask arrays, it holds only a sample of the runs, beside the sums over all of them.
    """

    inducing_points: Tensor  # (B, M, d), in scaled units
    runs_elsewhere: Tensor

    _source: RunsInDask | None = None
    _client: Any = None
    # The sums, and the state that they were made for.
    _sums: tuple[NormalEquations, Tensor] | None = None

    @property
    def _inducing_count(self) -> int:
        return self._settings.inducing_points or _INDUCING_POINTS

    def _register_choices(self) -> None:
        super()._register_choices()
        self.register_buffer("inducing_points", self._runs.X[:, :0].clone())
        self.register_buffer("runs_elsewhere", torch.zeros_like(self.runs_at_choice))

    def _require_memory(self) -> None:
        B, n, _ = self._runs.X.shape
        count = min(n, self._inducing_count)
        require_memory(
            inducing_elements(B, count),
            self._memory_limit_gb,
            f"a fit with {count:,} inducing points",
            "fewer inducing_points",
        )

    def _adopt(self, runs: Runs) -> None:
        """Repeated runs stay: the sums have a noise, and no row of their own for any run."""
        self._runs, self._derived = runs, {}
        self._conflicts = torch.zeros_like(runs.y[:, :1, None], dtype=torch.bool).expand(-1, 1, 2)
        self._require_memory()

    def _observed_rows(self) -> Tensor:
        n = self._runs.X.shape[1]
        return torch.arange(0, n, -(-n // SAMPLE_RUNS), device=self._runs.X.device)

    def _observe(self) -> Observations:
        """Enough runs to validate on; the sums have all of them."""
        return observe(self._runs.take(self._observed_rows()), self.scaling)

    def _for_all_runs(self, values: Tensor) -> Tensor:
        return torch.full_like(self._runs.y, torch.nan).index_copy(1, self._observed_rows(), values)

    def _all_runs(self) -> RunsInMemory | RunsInDask:
        if not self.runs_elsewhere:
            return RunsInMemory(self._runs)
        if self._source is None:
            raise ValueError(
                "this model holds only a sample of the Dask arrays that it was fitted to, so its "
                "hyperparameters cannot change; call gk.fit on all the runs"
            )
        return self._source

    def _objective(self, seed: int) -> Any:
        raise ValueError(
            "an inducing-point model has no exact likelihood for an optimizer; call fit() "
            "without one"
        )

    def _refit(self, seed: int, steps: int) -> None:
        self._fit(seed, 0, steps)

    def _fit(self, seed: int, restarts: int, steps: int) -> None:
        source = self._all_runs()
        reference = self._sample(seed)
        sample, count = without_wild_gradients(reference, reference)[0], self._inducing_count
        process = self._design_on(sample, seed).process()
        process = best_process(*self._split(sample), process, count)
        pilot = pilot_mean(*self._split(sample), process, count)
        screen = _Screen(
            self.scaling, reference, pilot, residual_limit(_residuals(sample, self.scaling, pilot))
        )
        train, held = self._split(screen(reference)[0])
        inducing = choose_inducing(train, held, process, count).contiguous()
        sums, wild = total_over(
            source, _ChunkAdder(screen, inducing, process), _merge, self._client
        )
        self.inducing_points = inducing
        self.wild_gradients.copy_(wild.view_as(self.wild_gradients))
        self._screen_own_runs(screen)

        # The noises and the calibration are judged on runs that are taken out of the sums.
        sums.add(held, inducing, process, -1.0)
        noise, _ = best_noise(sums, inducing, process, held)
        trial = InducingSolver(held, process, inducing, sums.weighted(noise))
        self._adopt_process(trial, noise)
        x = held.sites.points
        predicted, slope = self.scaling.unwarp(trial.mean.values(x))
        errors = self.scaling.unwarp(held.targets[:, 0])[0] - predicted
        variances = trial.variance(x) * slope.square()
        del trial
        self._sums = sums.add(held, inducing, process).weighted(noise), self._fingerprint()
        del sums
        self._store_trend()
        self._calibrate(errors, variances)

    def _sample(self, seed: int) -> Runs:
        """Runs in random order, as a sample from Dask arrays is already."""
        if self.runs_elsewhere:
            return map_tensors(self._runs, torch.clone)
        X = self._runs.X
        return self._runs.take(permutation(X.shape[1], seed, X.device)[:SAMPLE_RUNS])

    def _split(self, sample: Runs) -> tuple[Observations, Observations]:
        """The sample's observations to train on, and those to test on."""
        observations, (B, n, _) = observe(sample, self.scaling), sample.X.shape
        rows, split = (
            torch.arange(n, device=sample.X.device).expand(B, 1, -1),
            n - held_out_count(n),
        )
        return observations.take(rows[..., : max(split, 1)]), observations.take(rows[..., split:])

    def _design_on(self, sample: Runs, seed: int) -> Design:
        """Choose the trend, the axes and the warp, and adopt them."""
        plain, (B, n, _) = self._plain(sample), sample.X.shape
        rows = torch.arange(min(n, _TUNER_RUNS), device=sample.X.device).expand(B, 1, -1)
        design, _ = self._tuner(plain.take(rows), seed).choose()
        learned = torch.ones_like(design.learned)
        learned[:, 2] = False
        design = replace(design, levels=design.levels.clamp_max(SQUARES), learned=learned)

        def error(candidate: Design) -> Tensor:
            self._apply_design(candidate, plain, sample)
            pilot = pilot_mean(*self._split(sample), candidate.process(), self._inducing_count)
            return _residuals(sample, self.scaling, pilot).square().nanmean(1)

        # The tuner judged the warp on a few runs, where it helps more than on many.
        if Warp(design.warp).bends.any():
            straight = replace(design, warp=Warp.identity(sample.y).parameters)
            design = design.where(error(straight) < error(design), straight)
        self._apply_design(design, plain, sample)
        return design

    def _adopt_process(self, solver: InducingSolver, noise: Tensor) -> None:
        """The process variance is the one that the inducing weights themselves suggest."""
        process, weights = solver.process, solver.mean.expansion.weights
        vector = self._vector().clone()
        vector[:, THETA] = (process.precision / 2).log()
        vector[:, NOISE] = noise.clamp_min(TINY).log()
        variance = (weights @ solver.prior * weights).mean((1, 2))
        vector[:, VARIANCE] = variance.clamp(LEAST_VARIANCE, MOST_VARIANCE).log()
        self._set_vector(vector)
        matern = self.covar_module.base_kernel.matern.view(-1)
        matern[:] = process.profile.matern

    def _screen_own_runs(self, screen: _Screen) -> None:
        """In place and a chunk at a time, so that no second copy of the gradients is made."""
        runs = self._runs
        for rows in torch.arange(runs.X.shape[1], device=runs.X.device).split(_TUNER_RUNS):
            kept, _ = screen(runs.take(rows))
            runs.y[:, rows] = kept.y
            if runs.dy is not None and kept.dy is not None:
                runs.dy[:, rows] = kept.dy

    def _fingerprint(self) -> Tensor:
        """All that the sums depend on, besides the runs."""
        parts = [
            self._vector()[:, :-1],
            self.inducing_points,
            self.covar_module.base_kernel.matern,
            self.mean_module.levels,
            *self.scaling.buffers(),
        ]
        return torch.cat([part.detach().flatten().double() for part in parts])

    def _solve(self, process: Process) -> Solver:
        if self._sums is None or not torch.equal(self._sums[1], self._fingerprint()):
            sums = NormalEquations.zeros(self.inducing_points, process)
            for runs in self._all_runs().chunks():
                sums = sums.plus(
                    weighted_sums(observe(runs, self.scaling), self.inducing_points, process)
                )
            self._sums = sums, self._fingerprint()
        return InducingSolver(self._observations, process, self.inducing_points, self._sums[0])

    def _grow(self, solver: Solver, new: Runs) -> None:
        self._adopt(self._runs.extend(new))
        self._source = None
        assert isinstance(solver, InducingSolver)
        added = weighted_sums(observe(new, self.scaling), self.inducing_points, solver.process)
        self._sums = solver.sums.plus(added), self._fingerprint()

    def _solver_tensors(self) -> dict[str, Tensor]:
        solver = self._solver
        assert isinstance(solver, InducingSolver)
        gram = solver.sums.gram
        return {
            "gram": gram[:, torch.ones_like(gram[0], dtype=torch.bool).tril()],
            "moments": solver.sums.moments,
        }

    def _restore_solver(self, tensors: dict[str, Tensor]) -> None:
        moments = tensors["moments"]
        gram = moments.new_zeros(*moments.shape, moments.shape[-1])
        gram[:, torch.ones_like(gram[0], dtype=torch.bool).tril()] = tensors["gram"]
        self._sums = NormalEquations(gram, moments), self._fingerprint()

    def _load_from_state_dict(
        self, state: dict[str, Tensor], prefix: str, *args: Any, **kwargs: Any
    ) -> None:
        if (saved := state.get(prefix + "inducing_points")) is not None:
            self.inducing_points = self.inducing_points.new_empty(saved.shape)
        super()._load_from_state_dict(state, prefix, *args, **kwargs)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Any:
        super()._apply(fn, recurse)
        if self._sums is not None:
            self._sums = map_tensors(self._sums[0], fn), fn(self._sums[1])
        return self

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_source": None, "_client": None}

    def _facts(self) -> dict[str, object]:
        n = self._runs.X.shape[1] + int(self.runs_elsewhere)
        return {
            "n": n,
            "solver": self.solver,
            "inducing_points": self.inducing_points.shape[1],
        } | super()._facts()
