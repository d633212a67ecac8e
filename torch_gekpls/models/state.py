"""What a model holds: its runs, its GPyTorch modules, and what is derived from them on demand."""

from __future__ import annotations

import copy
import math
from collections.abc import Callable
from typing import Any, TypeVar

import torch
from gpytorch.models import ExactGP
from torch import Tensor

from ..data.consistency import gradient_doubt
from ..data.duplicates import merge_duplicates
from ..data.observations import Observations, observe
from ..data.runs import Runs
from ..data.scaling import Scaling
from ..fitting.objective import MOST_VARIANCE, NOISE, THETA, VARIANCE, Family
from ..kernels import KPLSGradKernel, KPLSKernel
from ..kernels.kpls import log_scale
from ..kernels.profiles import Profile
from ..kernels.trends import (
    CONSTANT,
    QUADRATIC,
    SQUARES,
    TRENDS,
    Trend,
    highest_level,
    supported_level,
    term_count,
)
from ..solvers.dense import DenseSolver, dense_elements
from ..solvers.process import Process, Solver
from ..support.memory import default_limit_gb, require_memory
from ..support.reporting import warn
from ..support.tensors import map_tensors, plain_tensors
from .modules import NoiseLikelihood, ProcessVariance, TrendMean
from .prior import TrainingRows
from .settings import Settings

Model = TypeVar("Model", bound="ModelState")
Derived = TypeVar("Derived")
_MOST_LOG_VARIANCE = math.log(MOST_VARIANCE) + 1e-9


class ModelState(ExactGP):
    """An ExactGP whose `state_dict` has every fitted quantity and, as in GPyTorch, no data."""

    calibration: Tensor  # the factor on the kriging variance
    fitted: Tensor

    def _setup(self, runs: Runs, settings: Settings, quiet: bool = False) -> None:
        d = runs.X.shape[-1]
        shape = runs.layout.batch_shape
        settings = settings.checked(d)
        asked = [settings.learn_noise, *[settings.learn_gradient_noise] * 2]
        learned = runs.X.new_tensor(asked, dtype=torch.bool).expand(*shape, 3).clone()
        super().__init__(None, None, NoiseLikelihood(learned))
        self._settings = settings
        self._derived: dict[str, Any] = {}
        self._warned: set[str] = {"duplicates", "gradients"} if quiet else set()
        self._resumes = False
        self._adopt(runs)
        self.scaling = Scaling(self._runs)
        if not quiet and (doubt := gradient_doubt(self._runs, self.scaling)):
            self._warn_once("gradients", doubt)
        self.register_buffer("calibration", runs.X.new_ones(shape))
        self.register_buffer("fitted", runs.X.new_zeros((), dtype=torch.bool))
        self._register_choices()
        weights = self._kernel_weights()
        with torch.device(runs.X.device):  # GPyTorch's constraints take no device argument
            kernel = (KPLSKernel if runs.dy is None else KPLSGradKernel)(
                None if weights is None else weights.view(*shape, d, -1),
                settings.kernel,
                ard_num_dims=d,
                batch_shape=shape,
            )
            self.covar_module = ProcessVariance(
                kernel, outputscale_constraint=log_scale(), batch_shape=shape
            )
        for parameter in self.covar_module.parameters():
            parameter.data = parameter.data.double()
        kernel.raw_theta.data.fill_(1 / kernel.raw_theta.shape[-1]).log_()
        self.mean_module = TrendMean(
            self._trend_levels().view(shape), term_count(self._most_trend_level(), d)
        )

    # What each model decides for itself.

    @property
    def solver(self) -> str:
        """Which solver the model uses: dense, matrix-free or inducing."""
        return "dense"

    def _register_choices(self) -> None:
        """Add the buffers for settings that may differ between trials."""

    def _kernel_weights(self) -> Tensor | None:
        """PLS weights (B, d, h), or None for a θ for each input."""
        return None

    def _most_trend_level(self) -> int:
        return min(TRENDS[self._settings.trend], highest_level(self._runs.X.shape[-1]))

    def _solver_tensors(self) -> dict[str, Tensor]:
        """What to save of the solver, if it is too costly to derive again."""
        return {}

    def _restore_solver(self, tensors: dict[str, Tensor]) -> None:
        """Take back what `_solver_tensors` gave."""

    def _slots(self) -> int:
        """The most rows that one run becomes."""
        return 1 if self._runs.dy is None else 1 + self._runs.X.shape[-1]

    def _observe(self) -> Observations:
        return observe(self._runs, self.scaling)

    def _solve(self, process: Process) -> Solver:
        return DenseSolver.solve(self._observations, process)

    def _require_memory(self) -> None:
        B, n, _ = self._runs.X.shape
        self._require_dense_memory(dense_elements(B, n, self._slots()))

    def _require_dense_memory(self, elements: float) -> None:
        B, n, _ = self._runs.X.shape
        batch = f" in each of {B} fits" if B > 1 else ""
        require_memory(
            elements,
            self._memory_limit_gb,
            f"{type(self).__name__} on {n * self._slots():,} observations{batch}",
            "gk.fit, which turns to a matrix-free or an inducing-point solver"
            + (", or fewer trials at a time" if B > 1 else ""),
        )

    # Data.

    def _adopt(self, runs: Runs) -> None:
        """Take these runs as the training data."""
        self._runs = runs
        self._require_memory()
        self._runs, conflicts = merge_duplicates(runs)
        self._derived, self._conflicts = {}, conflicts
        if conflicts.any():
            needed = conflicts.any(1)[:, [0, 1, 1]].view_as(self.likelihood.learned)
            if (needed & ~self.likelihood.learned).any():
                rows = conflicts.any(-1).any(0).nonzero()[:, 0].tolist()
                what = "y" if conflicts[..., 0].any() else "dy"
                listed = ", ".join(map(str, rows[:6])) + (", ..." if len(rows) > 6 else "")
                self._warn_once(
                    "duplicates",
                    f"X has duplicate rows ({listed}) whose {what} differs; the difference is "
                    "treated as noise",
                )
                self.likelihood.learn(needed | self.likelihood.learned)

    def _trend_levels(self) -> Tensor:
        (B, _, d), wanted = self._runs.X.shape, TRENDS[self._settings.trend]
        if wanted == CONSTANT:
            return self._runs.X.new_zeros(B, dtype=torch.long)
        levels = supported_level(self._observations.sites).clamp_max(wanted)
        least = SQUARES if wanted == QUADRATIC else wanted
        if (levels < least).any():
            rows = int(self._observations.sites.mask().sum((1, 2)).min())
            raise ValueError(
                f"trend={self._settings.trend!r} has {term_count(least, d)} terms for {d} inputs, "
                f"but there are only {rows} observations; add runs or use a simpler trend"
            )
        return levels

    def _warn_once(self, kind: str, message: str) -> None:
        if kind not in self._warned:
            self._warned.add(kind)
            warn(message)

    @property
    def _memory_limit_gb(self) -> float:
        return self._settings.memory_limit_gb or default_limit_gb(self._runs.X.device)

    # Derived quantities.

    def _cached(self, name: str, compute: Callable[[], Derived]) -> Derived:
        if name not in self._derived:
            with plain_tensors():
                self._derived[name] = compute()
        return self._derived[name]

    @property
    def _observations(self) -> Observations:
        return self._cached("observations", self._observe)

    @property
    def _training_rows(self) -> TrainingRows:
        return self._cached(
            "rows", lambda: TrainingRows(self._runs, self._observations, self.scaling)
        )

    @property
    def _solver(self) -> Solver:
        """The solver for the current parameters, whoever changed them and however."""
        vector = self._vector().detach()
        if "solver" in self._derived and not torch.equal(vector, self._derived["vector"]):
            del self._derived["solver"]
        self._derived["vector"] = vector
        return self._cached("solver", lambda: self._solve(self._family().process(vector)))

    def _keep_solver(self, solver: Solver) -> None:
        self._derived.update(solver=solver, vector=self._vector().detach())

    def _family(self) -> Family:
        kernel, B = self.covar_module.base_kernel, len(self._runs.X)
        return Family(
            None
            if kernel.weights is None
            else kernel.weights.square().reshape(B, *kernel.weights.shape[-2:]),
            Profile.of(kernel.matern.clone()),
            Trend.at(self.mean_module.levels.flatten().clone()),
            self.likelihood.learned.reshape(B, 3) if self.likelihood.is_learning else None,
        )

    def _vector(self) -> Tensor:
        """The parameters as the objective's vector, (B, h + 4), differentiably."""
        scale = self.covar_module
        variance = _logarithm(scale, "raw_outputscale")[..., None]
        # A user's optimizer meets the same limit as `fit`; a reflection leaves it no plateau.
        variance = torch.where(
            variance > _MOST_LOG_VARIANCE, 2 * _MOST_LOG_VARIANCE - variance, variance
        )
        parts = [_logarithm(scale.base_kernel, "raw_theta"), self.likelihood.raw_noise, variance]
        return torch.cat(parts, -1).view(len(self._runs.X), -1)

    def _set_vector(self, vector: Tensor) -> None:
        scale = self.covar_module
        _set_logarithm(scale.base_kernel, "raw_theta", vector[:, THETA])
        _set_logarithm(scale, "raw_outputscale", vector[:, VARIANCE])
        self.likelihood.raw_noise.data.copy_(vector[:, NOISE].view_as(self.likelihood.raw_noise))

    # ExactGP's and torch's protocols.

    @property
    def train_inputs(self) -> tuple[Tensor]:
        return (self._training_rows.inputs,)

    @train_inputs.setter
    def train_inputs(self, value: None) -> None:
        _refuse_new_data(value)

    @property
    def train_targets(self) -> Tensor:
        return self._training_rows.targets

    @train_targets.setter
    def train_targets(self, value: None) -> None:
        _refuse_new_data(value)

    def _load_from_state_dict(self, *args: Any, **kwargs: Any) -> None:
        self._derived = {}
        super()._load_from_state_dict(*args, **kwargs)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> ModelState:
        if (dtype := fn(self._runs.y[:0]).dtype) != torch.float64:
            raise ValueError(f"models work in float64 only, and cannot be converted to {dtype}")
        runs = map_tensors(self._runs, fn)
        if runs.X is not self._runs.X:
            self._runs, self._conflicts, self._derived = runs, fn(self._conflicts), {}
        return torch.nn.Module._apply(self, fn, recurse)

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_derived": {}}

    def _copy_sharing_runs(self: Model) -> Model:
        return copy.deepcopy(self, {id(self._runs): self._runs})


def _refuse_new_data(value: object) -> None:
    if value is not None:
        raise ValueError(
            "the training data cannot be replaced; use condition_on_observations, or a new model"
        )


def is_logarithm(module: Any, name: str) -> bool:
    constraint = getattr(module, f"{name}_constraint")
    return constraint._transform is torch.exp and type(constraint).__name__ == "Positive"


def _logarithm(module: Any, name: str) -> Tensor:
    raw = getattr(module, name)
    return (
        raw
        if is_logarithm(module, name)
        else getattr(module, f"{name}_constraint").transform(raw).log()
    )


def _set_logarithm(module: Any, name: str, value: Tensor) -> None:
    raw = getattr(module, name)
    if not is_logarithm(module, name):
        value = getattr(module, f"{name}_constraint").inverse_transform(value.exp().view_as(raw))
    raw.data.copy_(value.reshape(raw.shape))
