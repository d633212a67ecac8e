"""What every model can do: fit, validate and describe itself."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, Self

import torch
from torch import Tensor

from ..fitting.objective import VARIANCE, Objective
from ..fitting.optimisers.torch_optimizer import OptimizerLike, default_optimizer, run_optimizer
from ..fitting.search import STEPS, maximise_likelihood, refine, start_vector
from ..io.archive import write_archive
from ..kernels.trends import LEVEL_NAMES
from ..solvers.dense import DenseSolver, dense_elements
from ..support.checks import integer
from ..support.files import PathLike
from ..support.memory import gigabytes
from ..support.tensors import plain_tensors
from .diagnostics import collapse_doubt, nugget_doubt
from .growth import Growing
from .saving import export_model
from .selection import BestFit, held_out_score
from .state import is_logarithm
from .validation import Validator

_RESTART_SPREAD = 1.5


class Surrogate(Validator, Growing):
    """The base of all models. Subclasses choose the observations and the kernel's weights."""

    def fit(
        self,
        seed: int = 0,
        *,
        restarts: int = 0,
        optimizer: OptimizerLike | None = None,
        steps: int = STEPS,
    ) -> Self:
        """Maximise the likelihood, and return the model in eval mode.

        Args:
            seed: for all that is random: extra restarts, and the subsets used on large data.
            restarts: random starts to add to those that are derived from the data. With any, every
                start runs to its end; without, only the most promising does.
            optimizer: a torch optimizer on `model.parameters()`, or a callable that makes one
                from them, such as `torch.optim.Adam`. It starts from the current parameters.
            steps: the most steps that an optimizer takes.
        """
        seed, restarts = integer("seed", seed, 0, 2**63 - 1), integer("restarts", restarts, 0)
        steps = integer("steps", steps, 1)
        with plain_tensors():
            if not self._resumes:
                self.calibration.fill_(1.0)
            if optimizer is not None or self._is_customised():
                objective = self._objective(seed)
                if (
                    next(self.named_priors(), None)
                    or not self.covar_module.raw_outputscale.requires_grad
                ):
                    objective = objective.with_free_variance()
                run_optimizer(self, self._vector, objective, optimizer or default_optimizer, steps)
                self._settle(objective, self._vector())
            elif self._resumes and not restarts:
                self._refit(seed, steps)
            else:
                self._fit(seed, restarts, steps)
            self.fitted.fill_(True)
            self._resumes = False
            for doubt in (nugget_doubt, collapse_doubt):
                if message := doubt(self._solver, self._observations):
                    self._warn_once(doubt.__name__, message)
        return self.eval()

    def save(self, path: PathLike) -> None:
        """Write the model, with its data, for `gk.load`. A failed save leaves the old file."""
        write_archive(path, *export_model(self))

    def custom_fit(
        self,
        mll: Any,
        optimizer: Any = None,
        closure: Any = None,
        optimizer_kwargs: Any = None,
        **_: Any,
    ) -> Any:
        """What BoTorch's `fit_gpytorch_mll` calls: `fit()`, unless it was given an optimizer."""
        if optimizer is None:
            self.fit()
        else:
            optimizer(mll.train(), closure=closure, **(optimizer_kwargs or {}))
        return mll.eval()

    def transform_inputs(self, X: Tensor) -> Tensor:
        """BoTorch's training loops ask for this; the model does its own scaling."""
        return X

    @property
    def input_names(self) -> tuple[str, ...] | None:
        """The columns of X, if it was a data frame."""
        return self._runs.layout.input_names

    @property
    def output_names(self) -> tuple[str, ...] | None:
        """The columns of y, if it was a data frame or a named series."""
        return self._runs.layout.output_names

    @property
    def nugget(self) -> Tensor:
        """The share of each observation's variance that was added to make the solve stable."""
        return self._per_fit(self._solver.nugget)

    @property
    def noise(self) -> Tensor:
        """The variance of the noise on a value, in the user's units."""
        return self._per_fit(self._value_noise())

    @property
    def length_scales(self) -> Tensor:
        """`1 / sqrt(2η)` for each input, in the user's units, (..., d)."""
        precision = self._family().process(self._vector().detach()).precision[:, None]
        if self.scaling.rotation is not None:
            precision = precision @ self.scaling.rotation.square().mT
        return self._per_fit((self.scaling.width * precision.rsqrt())[:, 0])

    def __repr__(self) -> str:
        layout, (_, n, d) = self._runs.layout, self._runs.X.shape
        facts: dict[str, object] = {"n": n, "d": d}
        if layout.trials:
            facts["trials"] = layout.trials
        if layout.outputs is not None:
            facts["outputs"] = layout.outputs
        if not self._runs.X.is_meta:
            facts |= self._facts()
        listed = ", ".join(f"{name}={value}" for name, value in facts.items())
        return f"{type(self).__name__}({listed})"

    def _facts(self) -> dict[str, object]:
        facts: dict[str, object] = {
            "kernel": summary(self.covar_module.base_kernel.matern, ("gaussian", "matern52")),
            "trend": summary(self.mean_module.levels, LEVEL_NAMES),
        }
        if not self.fitted:
            return facts | {"fitted": False}
        process, learned = self._family().process(self._vector().detach()), self.likelihood.learned
        if process.noise is not None and learned[..., 0].any():
            spread = self.scaling.spread[:, 0]
            facts["noise_std"] = summary((process.noise[:, 0] * process.variance).sqrt() * spread)
        if process.noise is not None and learned[..., 1].any():
            observations = self._observations
            seen = observations.sites.mask()[:, 1:]
            noise = (process.row_noise(observations)[:, 1:] * seen).sum((1, 2)) * process.variance
            share = noise / observations.targets[:, 1:].square().sum((1, 2))
            facts["relative_gradient_noise"] = summary(share.nan_to_num(0.0, 0.0).sqrt())
        return facts

    def _per_fit(self, values: Tensor) -> Tensor:
        return values.reshape((*self._runs.layout.batch_shape, *values.shape[1:])).clone()

    def _is_customised(self) -> bool:
        """Whether the user added priors or constraints, or froze parameters."""
        scale = self.covar_module
        plain = is_logarithm(scale, "raw_outputscale") and is_logarithm(
            scale.base_kernel, "raw_theta"
        )
        frozen = not all(parameter.requires_grad for parameter in self.parameters())
        return frozen or not plain or next(self.named_priors(), None) is not None

    def _objective(self, seed: int) -> Objective:
        return Objective.of(self._observations, self._family())

    def _starts(self) -> Tensor:
        """Values of θ to start from, (B, S, h); their common factor is searched first."""
        raise NotImplementedError

    def _candidates(self) -> dict[str, list[float]]:
        """The values to try for each buffer whose setting is "auto"."""
        return {}

    def _fit(self, seed: int, restarts: int, steps: int) -> None:
        def fit_once() -> None:
            objective = self._objective(seed)
            self._settle(objective, self._optimum(objective, self._starts(), seed, restarts, steps))

        candidates = self._candidates()
        if not candidates:
            return fit_once()
        for name, values in candidates.items():
            getattr(self, name).fill_(values[0])
        best = BestFit(self)
        # One setting at a time, each with the best of those before it.
        for position, (name, values) in enumerate(candidates.items()):
            for value in values[1 if position else 0 :]:
                getattr(self, name).fill_(value)
                self._reweigh()
                fit_once()
                best.consider(held_out_score(self, seed))
            best.restore()
        return None

    def _refit(self, seed: int, steps: int) -> None:
        """Go on from the last hyperparameters, with units and weights that suit the grown data."""
        self.scaling.measure(self._runs)
        self._reweigh()
        self._resume(seed, steps)

    def _resume(self, seed: int, steps: int) -> None:
        objective = self._objective(seed)
        self._settle(objective, refine(objective, self._vector(), steps))

    def _reweigh(self) -> None:
        self._derived = {}
        if (weights := self._kernel_weights()) is not None:
            kernel = self.covar_module.base_kernel
            kernel.weights = weights.view_as(kernel.weights)

    def _optimum(
        self, objective: Objective, theta: Tensor, seed: int, restarts: int, steps: int
    ) -> Tensor:
        if restarts:
            generator = torch.Generator().manual_seed(seed)
            draws = torch.randn(
                restarts, theta.shape[-1], generator=generator, dtype=theta.dtype, device="cpu"
            )
            theta = torch.cat(
                [theta, theta[:, :1] * (_RESTART_SPREAD * draws.to(theta.device)).exp()], 1
            )
        B, n, _ = objective.observations.sites.points.shape
        size = gigabytes(dense_elements(B, n, objective.observations.sites.slots))
        side_by_side = max(1, int(self._memory_limit_gb / size))
        return maximise_likelihood(
            objective, start_vector(theta), steps, side_by_side, race=not restarts
        )

    def _settle(self, objective: Objective, vector: Tensor) -> None:
        """Adopt an optimum, with its concentrated trend and variance, ready to predict."""
        evaluation = objective.evaluate(vector)
        vector = vector.clone()
        vector[:, VARIANCE] = evaluation.variance.log()
        self._set_vector(vector)
        if objective.observations is self._observations and self.solver == "dense":
            process = objective.family.process(vector)
            self._keep_solver(
                DenseSolver(self._observations, process, evaluation.factor, evaluation.nugget)
            )
        del evaluation
        self._store_trend()

    def _store_trend(self) -> None:
        found, stored = self._solver.mean.coefficients, self.mean_module.coefficients.data.zero_()
        stored.view(len(found), -1)[:, : found.shape[-1]] = found


def summary(values: Tensor, names: Sequence[str] | None = None) -> str:
    """One setting of all the fits of a batch, in a few characters."""
    if names is not None:
        return "|".join(names[index] for index in values.long().unique().tolist())
    low, high = (f"{value:.3g}" for value in (values.min().item(), values.max().item()))
    return low if low == high else f"{low}..{high}"
