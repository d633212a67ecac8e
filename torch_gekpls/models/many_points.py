"""The model that `gk.fit` returns on more runs than an exact solver can take."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from ..memory import require_memory
from ..observations import Observations, observe
from ..outliers import wild_gradients, without_wild_gradients
from ..runs import Runs
from ..scaling import Scaling
from ..solvers.inducing import InducingSolver, held_out_count, inducing_elements, weighted_sums
from ..solvers.normal_equations import NormalEquations
from ..solvers.process import Process, Solver
from ..sources import RunsInDask, RunsInMemory, total_over
from ..tensors import TINY, map_tensors, permutation
from ..training.objective import LEAST_VARIANCE, MOST_VARIANCE, NOISE, THETA, VARIANCE
from ..trends import SQUARES
from ..tuning.design import Design
from ..tuning.inducing_search import Sums, best_noise, best_process, choose_inducing
from .automatic import AutoGEK

# All choices are made on a sample of this many runs, so their cost does not grow with n.
SAMPLE_RUNS = 20_000
_TUNER_RUNS = 2000
_INDUCING_POINTS = 4000


@dataclass(frozen=True)
class _ChunkAdder:
    """Adds a chunk of runs to the sums and to the count of wild gradients; it travels to the
    workers.
    """

    scaling: Scaling
    reference: Runs
    inducing: Tensor
    process: Process

    def __call__(self, total: tuple[Sums, Tensor] | None, runs: Runs) -> tuple[Sums, Tensor]:
        runs, wild = without_wild_gradients(runs, self.reference)
        sums, before = total or (Sums.zeros(self.inducing, self.process), 0)
        return sums.add(observe(runs, self.scaling), self.inducing, self.process), before + wild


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
        design, train, held = self._design_on(without_wild_gradients(reference, reference)[0], seed)
        process = best_process(train, held, design.process(), self._inducing_count)
        inducing = choose_inducing(train, held, process, self._inducing_count).contiguous()
        adder = _ChunkAdder(self.scaling, reference, inducing, process)
        sums, wild = total_over(source, adder, _merge, self._client)
        self.inducing_points = inducing
        self.wild_gradients.copy_(wild.view_as(self.wild_gradients))
        self._forget_wild_gradients(reference)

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

    def _design_on(self, sample: Runs, seed: int) -> tuple[Design, Observations, Observations]:
        """Choose the trend, axes and warp; return them, and the sample split to train and test."""
        plain, (B, n, _) = self._plain(sample), sample.X.shape
        rows = torch.arange(n, device=sample.X.device).expand(B, 1, -1)
        design, _ = self._tuner(plain.take(rows[..., :_TUNER_RUNS]), seed).choose()
        learned = torch.ones_like(design.learned)
        learned[:, 2] = False
        design = replace(design, levels=design.levels.clamp_max(SQUARES), learned=learned)
        self._apply_design(design, plain, sample)
        observations, split = observe(sample, self.scaling), n - held_out_count(n)
        train = observations.take(rows[..., : max(split, 1)])
        return design, train, observations.take(rows[..., split:])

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

    def _forget_wild_gradients(self, reference: Runs) -> None:
        """A chunk at a time, so that no second copy of the gradients is made."""
        if (dy := self._runs.dy) is None:
            return
        for rows in torch.arange(dy.shape[1], device=dy.device).split(_TUNER_RUNS):
            wild = wild_gradients(self._runs.take(rows), reference)
            dy[:, rows] = dy[:, rows].masked_fill(wild[..., None], torch.nan)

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
