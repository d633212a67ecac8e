"""The one stateful class. Every model is this, with a recipe."""

from collections.abc import Callable
from copy import deepcopy
from dataclasses import replace
from typing import Any, Self

import gpytorch
import torch
from gpytorch.distributions import MultivariateNormal
from gpytorch.models import ExactGP
from torch import Tensor

from ..data.checking import check_added_runs
from ..data.duplicates import conflict_warning
from ..data.queries import Queries
from ..data.space.space import Space
from ..data.spaces_of_runs import space_of
from ..fitting.diagnosis.wild_runs import wild_warnings
from ..fitting.named.diagnostics import collapse_warning, nugget_warning
from ..fitting.named.fitters import settle
from ..fitting.named.maximising import STEPS
from ..fitting.named.minimisers.torch_optimizer import (
    OptimizerLike,
    default_optimizer,
    run_optimizer,
)
from ..io.archive import write_archive
from ..solvers.backends import BACKENDS
from ..solvers.process import Process
from ..solvers.protocols import Job
from ..state.state import Effort, State
from ..support.checks import ArrayLike, as_tensor, check_flag, check_seed, integer
from ..support.files import PathLike
from ..support.reporting import progress, warn
from ..support.tensors import entries, plain_tensors
from . import gpytorch_parameters
from .added_runs import upset_warning
from .coarse import contents
from .description import describe, explain
from .distributions import IndependentOutputs
from .fingerprint import Fingerprint
from .frozen import FrozenMean, quick_mean
from .importance import importance
from .modules import NoiseLikelihood
from .posterior import HeldOut, Posterior
from .prior import is_training_call, prior_of_values, training_rows


class Surrogate(ExactGP):
    """An ExactGP whose `state_dict` has every fitted quantity and, as in GPyTorch, no data.

    It holds a frozen `State`, and shows that state's fit in its modules. Whoever changes those,
    and however, the next call to `current` sees it.
    """

    calibration: Tensor  # the factor on the kriging variance
    fitted: Tensor

    @plain_tensors()
    def __init__(self, state: State) -> None:
        state.require_memory(type(self).__name__)
        runs, fit = state.runs, state.fit
        super().__init__(None, None, NoiseLikelihood(self))
        gpytorch_parameters.attach(self, runs, fit)
        self._state, self._fingerprint = state, Fingerprint(self)
        self._warned: set[str] = set()
        self._resumes = False
        asked = state.recipe.settings.learned(runs.X.device)
        self._warn_once("duplicates", conflict_warning(state.conflicts, asked))
        self._warn_once("gradients", state.recipe.fitter.first_warning(state))

    # Fitting.

    @plain_tensors()
    @progress("fitting")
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
        restarts, steps = integer("restarts", restarts, 0), integer("steps", steps, 1)
        effort = Effort(check_seed(seed), restarts, steps)
        before = state = self._state = current(self).with_solver(None)
        fitter = state.recipe.fitter
        if not self._resumes:
            one = torch.ones_like(state.fit.calibration)
            state = state.changed(calibration=one, noise_calibration=one)
        if optimizer is not None or gpytorch_parameters.is_customised(self):
            state = self._optimised(state, optimizer or default_optimizer, effort)
        else:
            state = (fitter.refit if self._resumes and not restarts else fitter.fit)(state, effort)
        state = state.changed(fitted=torch.ones_like(state.fit.fitted))
        adopt(self, state)
        self._resumes = False
        for wild in wild_warnings(before, state):
            warn(wild)
        for kind, message in state.warnings.items():
            self._warn_once(kind, message)
        if state.backend.exact:
            self._warn_once("nugget", nugget_warning(state.solver, state.observations))
        if not state.fit.network.is_used:  # which leaves the process little to fit
            self._warn_once("collapse", collapse_warning(state.solver, state.observations))
        return self.eval()

    def _optimised(self, state: State, optimizer: OptimizerLike, effort: Effort) -> State:
        """Let a torch optimizer move the modules' own parameters."""
        state.require_likelihood()
        objective, layout = state.recipe.fitter.objective(state, effort.seed), state.runs.layout
        if next(self.named_priors(), None) or not self.covar_module.raw_outputscale.requires_grad:
            objective = replace(objective, concentrated=False)

        def vector() -> Tensor:
            return gpytorch_parameters.read_parameters(self, layout).vector()

        run_optimizer(self, vector, objective, optimizer, effort.steps)
        return settle(state, objective, current(self).fit.parameters)

    @plain_tensors()
    def calibrate(self, seed: int = 0) -> Self:
        """Rescale the variance to match the leave-one-out errors; `calibration` is the factor."""
        state = current(self)
        adopt(self, state.recipe.fitter.calibrated(state, check_seed(seed)))
        return self

    @plain_tensors()
    def condition_on_observations(
        self,
        X: ArrayLike,
        y: ArrayLike,
        dy: ArrayLike = None,
        *,
        noise: ArrayLike = None,
        gradient_noise: ArrayLike = None,
    ) -> Self:
        """A new model that also has these runs, with the same hyperparameters.

        The arrays are shaped as for the constructor. A named model's `fit()` starts from those.
        A model of `gk.fit` that the runs would upset is fitted again, with a warning.
        """
        state = current(self)
        new = check_added_runs(state.runs, X, y, dy, noise, gradient_noise)
        grown, model = state.grown(new, type(self).__name__), deepcopy(self, {id(state): state})
        adopt(model, grown)
        model._resumes = bool(self.fitted) or self._resumes
        model._warn_once("duplicates", conflict_warning(grown.conflicts, state.fit.learned))
        may_be_upset = state.recipe.fitter.chooses_its_form and state.fit.fitted
        if not (may_be_upset and (upset := upset_warning(state, grown))):
            return model.eval()
        if state.fit.choices.runs_elsewhere:
            warn(f"{upset}. Call gk.fit on all the runs")
            return model.eval()
        warn(f"{upset}, so it was fitted again")
        model._resumes = False
        return model.fit()

    def save(self, path: PathLike) -> None:
        """Write the model, with its data, for `gk.load`. A failed save leaves the old file."""
        if next(self.named_priors(), None):
            warn("the model's priors are not saved, only the parameters that they led to")
        if (space := self._state.runs.layout.space) is not None and space.functions:
            warn("the space's rules that are functions are not saved; give next_runs the space")
        write_archive(path, *contents(kind_of(self), current(self)))

    # Predictions, which are differentiable in the query.

    def predict(self, Xq: ArrayLike) -> Tensor:
        """The mean at `Xq` (..., q, d), as (..., q), or (..., q, k) with k outputs."""
        state = current(self)
        queries = Queries(Xq, state.runs)
        module = quick_mean(state, queries.flat)
        mean = Posterior(state).mean if module is None else module.of_fits
        return queries.restore(mean(queries.flat))

    def predict_variance(self, Xq: ArrayLike, noise: bool = False) -> Tensor:
        """The variance of the function, or with `noise` of a new run; shaped like `predict`."""
        return self._at(
            Xq, Posterior.noisy_variance if check_flag("noise", noise) else Posterior.variance
        )

    def predict_gradient(self, Xq: ArrayLike) -> Tensor:
        """The gradient of the mean, (..., q, d), or (..., q, k, d) with k outputs.

        With a space it is in the real inputs alone, as `dy` is.
        """
        gradient, space = self._at(Xq, Posterior.gradient), self._state.runs.layout.space
        return gradient if space is None else gradient[..., space.coding.real_columns]

    @plain_tensors()
    def as_module(self) -> torch.nn.Module:
        """The mean as a plain module, which later changes to the model leave as it is.

        It takes tensors, checks no values and works in one piece, so it is the quicker for a few
        points at a time. With trials, queries are `(q, d)` or have the trials' leading dimensions.
        """
        return FrozenMean(current(self)).eval()

    def _at(self, Xq: ArrayLike, quantity: Callable[[Posterior, Tensor], Tensor]) -> Tensor:
        state = current(self)
        queries = Queries(Xq, state.runs)
        return queries.restore(quantity(Posterior(state), queries.flat))

    # What a model tells of itself.

    def leave_one_out(self, seed: int = 0, noise: bool = False) -> HeldOut:
        """Predict each run from the others, with the fitted hyperparameters.

        A run leaves with its derivatives. The dense solver does this in closed form, and the
        matrix-free one in ten folds drawn from `seed`. `noise` adds the run's own to the variance.
        """
        state, noise = current(self), check_flag("noise", noise)
        return Posterior(state).held_out(state.held_out_residuals(check_seed(seed)), noise)

    def explain(self) -> str:
        """What `gk.fit` tried, how each model did, and why this one won."""
        return explain(current(self))

    def importance(self) -> Tensor:
        """Each input's share of the squared gradient, per range, at the runs, (..., d)."""
        return self._state.runs.layout.per_fit(importance(current(self)))

    @property
    def length_scales(self) -> Tensor:
        """`1 / sqrt(2η)` for each input, in the user's units, (..., d)."""
        return self._state.runs.layout.per_fit(Posterior(current(self)).length_scales())

    @property
    def noise(self) -> Tensor:
        """The variance of the noise on a value, in the user's units; under a warp, its mean."""
        return self._state.runs.layout.per_fit(Posterior(current(self)).noise())

    @plain_tensors()
    def _set_noise(self, noise: ArrayLike) -> None:
        """For `likelihood.noise`, which has a last dimension of one."""
        state = current(self)
        noise, shape = as_tensor("noise", noise, state.runs.X.device), state.runs.layout.batch_shape
        if noise.numel() not in (1, shape.numel()):
            raise ValueError(f"noise has shape {tuple(noise.shape)}; expected {(*shape, 1)}")
        fit = Posterior(state).with_noise(noise.flatten().expand(shape.numel()))
        adopt(self, state.with_fit(fit))

    @property
    def nugget(self) -> Tensor:
        """The share of each observation's variance that was added to make the solve stable."""
        return self._state.runs.layout.per_fit(current(self).solver.nugget)

    @property
    def solver(self) -> str:
        """Which solver the model uses: dense, matrix-free, patches or inducing."""
        return current(self).backend.name

    @property
    def input_names(self) -> tuple[str, ...] | None:
        """The names of its space's inputs, or the columns of X if that was a data frame."""
        layout = self._state.runs.layout
        return layout.input_names if layout.space is None else tuple(layout.space.inputs)

    @property
    def space(self) -> Space | None:
        """The one that it was given, or that the text in X implied."""
        runs = self._state.runs
        return None if runs.layout.space is None else space_of(runs)

    @property
    def output_names(self) -> tuple[str, ...] | None:
        """The columns of y, if it was a data frame or a named series."""
        return self._state.runs.layout.output_names

    def __repr__(self) -> str:
        return f"{type(self).__name__}({describe(current(self))})"

    def _warn_once(self, kind: str, message: str | None) -> None:
        if message and kind not in self._warned:
            self._warned.add(kind)
            warn(message)

    # What GPyTorch, BoTorch and torch ask of a model.

    def __call__(self, Xq: ArrayLike, **_: Any) -> MultivariateNormal:
        """The joint posterior of the values at `Xq`; in training mode, the prior of its rows."""
        state = current(self)
        if is_training_call(state, Xq, self.training):
            return self.forward(Xq)
        queries = Queries(Xq, state.runs)
        if gpytorch.settings.prior_mode.on():
            normal = prior_of_values(state, trainable_process(self), self.mean_module, queries)
        else:
            normal = Posterior(state).normal(queries)
        return normal if state.runs.layout.outputs is None else IndependentOutputs.of(normal)

    def forward(self, rows: Tensor) -> MultivariateNormal:
        """The prior of the training rows, differentiable in every parameter."""
        state = current(self)
        state.require_likelihood()
        size = state.size._replace(copies=5)  # autograd keeps the steps that build the matrix
        job = Job(f"GPyTorch's training of {type(self).__name__}", "the model's own fit()")
        BACKENDS["dense"].require_memory(size, state.memory_limit_gb, job)
        process = trainable_process(self)
        trend = self.mean_module(process.trend.basis(state.observations.sites))
        return training_rows(state).prior(process, trend)

    def _refuse_new_data(self, value: object) -> None:
        if value is not None:
            raise ValueError("the training data cannot be replaced; use condition_on_observations")

    train_inputs = property(lambda self: (training_rows(current(self)).inputs,), _refuse_new_data)
    train_targets = property(lambda self: training_rows(current(self)).targets, _refuse_new_data)

    def get_fantasy_model(self, inputs: ArrayLike, targets: ArrayLike, **options: Any) -> Self:
        """GPyTorch's name for `condition_on_observations`."""
        return self.condition_on_observations(inputs, targets, **options)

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

    def _load_from_state_dict(self, saved: dict[str, Tensor], prefix: str, *args: Any) -> None:
        gpytorch_parameters.make_room(self, saved, prefix)
        gpytorch_parameters.add_newer_entries(self, saved, prefix)
        super()._load_from_state_dict(saved, prefix, *args)
        self._state = replace(self._state, explanation=None)  # which was of the fit before

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        state = current(self)
        if (probe := fn(state.runs.y[:0])).dtype != torch.float64:
            raise ValueError(f"models work in float64 only, and cannot become {probe.dtype}")
        torch.nn.Module._apply(self, fn, recurse)
        if probe.device != state.runs.X.device:
            self._state, self._fingerprint = state.mapped(fn), Fingerprint(self)
        return self


def current(model: Surrogate) -> State:
    """The model's frozen state. This is how the rest of the package reads a model."""
    state = model._state
    if not state.runs.X.is_meta and not model._fingerprint.matches(model):
        with state.cache.lock.held, plain_tensors():
            if model._state is state:  # or else another thread has just done this
                state = state.with_fit(
                    gpytorch_parameters.read(model, state.runs.layout, state.fit)
                )
                model._state, model._fingerprint = state, Fingerprint(model)
    return model._state


def kind_of(model: Surrogate) -> str:
    """The name of the package's own class, of which a user's may be a subclass."""
    ours = (kind for kind in type(model).__mro__ if kind.__module__.startswith("torch_gekpls."))
    return next(ours).__name__


def trainable_process(model: Surrogate) -> Process:
    """Differentiable in the model's parameters."""
    state = current(model)
    return state.fit.family().process(gpytorch_parameters.read_parameters(model, state.runs.layout))


def adopt(model: Surrogate, state: State) -> None:
    """Make `state`, which came from `current(model)`, the model's own."""
    gpytorch_parameters.write(model, state.runs.layout, state.fit, entries(model._state.fit))
    model._state, model._fingerprint = state, Fingerprint(model)
