"""A surrogate behind BoTorch's interface of a model."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any, Self

import torch
from botorch.models.gpytorch import BatchedMultiOutputGPyTorchModel
from botorch.models.model import FantasizeMixin, Model
from botorch.models.utils.assorted import fantasize as fantasizing
from botorch.posteriors import GPyTorchPosterior, Posterior
from gpytorch.mlls import AddedLossTerm, ExactMarginalLogLikelihood
from gpytorch.models import GP
from torch import Tensor

from ..data.queries import Queries
from ..models.distributions import ExactNormal, IndependentOutputs
from ..models.posterior import Posterior as StatePosterior
from ..models.prior import prior_of_values
from ..models.surrogate import Surrogate, current, trainable_process
from ..solvers.linalg import relative_cholesky, whiten
from ..state.state import State
from ..support.checks import ArrayLike, as_tensor, require_finite
from ..support.reporting import warn
from ..support.tensors import map_tensors, only_moving
from .runs import Fantasies, runs_and_values, stack_points
from .unsupported import Unsupported, refuse_paths

_FANTASY_JITTER = 1e-12
# Below this, GPyTorch's least standard deviation is over a hundredth of the values' own.
_LEAST_SPREAD = 1e-3
_TINY_OUTPUT = (
    f"y varies by less than {_LEAST_SPREAD:g}, and BoTorch floors variances whatever their units: "
    "at 1e-10 in a ModelListGP, and at 1e-12 in analytic acquisition functions. Rescale y, or use "
    "ModelList and Monte Carlo acquisition functions"
)


class SurrogateModel(GP, Model, FantasizeMixin):
    """A posterior of values alone, in the user's units. `surrogate` is shared, not copied."""

    _supports_cache_root = False  # that shortcut adds jitter of a fixed size
    _aug_batch_shape = torch.Size()  # the outputs are trained together

    def __init__(
        self,
        surrogate: Any = None,
        outputs: list[int] | None = None,
        fantasies: Fantasies | None = None,
        **arrays: Any,
    ) -> None:
        if arrays:
            raise Unsupported(
                "batch_cross_validation, and all else that builds a model from train_X and "
                "train_Y, cannot pass it the gradients; use the surrogate's leave_one_out()"
            )
        super().__init__()
        self.surrogate, self._outputs, self._fantasies = surrogate, outputs, fantasies
        self._layout = (state := current(surrogate)).runs.layout
        self._is_tiny = bool(state.fit.scaling.spread[:, 0].min() < _LEAST_SPREAD)

    @property
    def num_outputs(self) -> int:
        return len(self._outputs) if self._outputs else self._layout.outputs or 1

    @property
    def batch_shape(self) -> torch.Size:
        trials = torch.Size(self._layout.trials)
        fantasies = () if self._fantasies is None else self._fantasies.Y.shape[:-2]
        return torch.broadcast_shapes(trials, fantasies)

    def posterior(  # type: ignore[override]
        self,
        X: Tensor,
        output_indices: list[int] | None = None,
        observation_noise: bool | Tensor = False,
        posterior_transform: Callable[..., Posterior] | None = None,
    ) -> Posterior:
        """The joint posterior at X (..., q, d), over (q, k)."""
        model = self if output_indices is None else self.subset_output(output_indices)
        normal = model._normal(X)
        if self._is_tiny:
            warn(_TINY_OUTPUT)
        if isinstance(observation_noise, Tensor):
            normal = normal.plus_noise(torch.atleast_2d(observation_noise).mT)
        elif observation_noise:
            normal = normal.plus_noise(model._noise_at(X).mT)
        single = model.num_outputs == 1
        posterior = GPyTorchPosterior(
            _select(normal, 0) if single else IndependentOutputs.of(normal)
        )
        if posterior_transform is None:
            return posterior
        return posterior_transform(posterior=posterior, X=X)

    def subset_output(self, idcs: list[int]) -> SurrogateModel:
        own = self._outputs or list(range(self.num_outputs))
        idcs = [int(index) for index in idcs]
        if not idcs or not all(-len(own) <= index < len(own) for index in idcs):
            raise ValueError(f"output indices {idcs} are out of range for {len(own)} outputs")
        if idcs == list(range(len(own))):
            return self
        fantasies = self._fantasies
        if fantasies is not None:
            fantasies = Fantasies(fantasies.X, fantasies.Y[..., idcs], fantasies.noise[..., idcs])
        return SurrogateModel(self.surrogate, [own[index] for index in idcs], fantasies)

    def condition_on_observations(  # type: ignore[override]
        self,
        X: Tensor,
        Y: Tensor,
        dy: ArrayLike = None,
        *,
        noise: ArrayLike = None,
        gradient_noise: ArrayLike = None,
    ) -> SurrogateModel:
        """A new model that also knows Y (..., q, k), and perhaps its gradients, at X (..., q, d).

        Plain runs go into the surrogate. Fantasies stay beside it, so that they share its factor.
        """
        device = current(self.surrogate).runs.X.device
        X, Y = as_tensor("X", X, device), as_tensor("Y", Y, device)
        trials = self._layout.trials
        whole = self._fantasies is None and self._outputs is None
        shaped = X.shape[:-2] == trials and Y.ndim <= X.ndim
        tracked = torch.is_grad_enabled() and (X.requires_grad or Y.requires_grad)
        differentiated = tracked and dy is None
        if whole and shaped and not differentiated and not fantasizing.on():
            noises = {"noise": noise, "gradient_noise": gradient_noise}
            return SurrogateModel(self.surrogate.condition_on_observations(X, Y, dy, **noises))
        if dy is not None:
            raise ValueError("dy can be added only to a whole model, and with its batch shape")
        if Y.shape[-2:] != (X.shape[-2], self.num_outputs):
            expected = f"(..., {X.shape[-2]}, {self.num_outputs})"
            raise ValueError(f"Y has shape {tuple(Y.shape)}; expected {expected}")
        require_finite("Y", Y, Y.ndim - 2)
        noise = self._noise_at(X) if noise is None else as_tensor("noise", noise, device)
        added = [X.clone(), Y.clone(), noise.clone().expand(*noise.shape[:-2], *Y.shape[-2:])]
        if (old := self._fantasies) is not None:
            added = list(map(stack_points, (old.X, old.Y, old.noise), added))
        return SurrogateModel(self.surrogate, self._outputs, Fantasies(*added))

    def _noise_at(self, X: Tensor) -> Tensor:
        """(..., q, k)."""
        posterior, queries = self._asked(X)
        noise = queries.restore(posterior.noise_at(queries.flat))
        return noise if self._outputs is None else noise[..., self._outputs]

    def _asked(self, X: Tensor) -> tuple[StatePosterior, Queries]:
        """With an axis for the outputs, even if there is only one."""
        state = current(self.surrogate)
        layout = replace(self._layout, outputs=self._layout.outputs or 1)
        return StatePosterior(state), Queries(X, replace(state.runs, layout=layout))

    def _normal(self, X: Tensor) -> ExactNormal:
        """The posterior with batch shape (..., k)."""
        if (fantasies := self._fantasies) is None or fantasies.X.shape[-2] == 0:
            if fantasies is not None:  # none are left, but their batch shape holds
                X = stack_points(fantasies.Y.new_empty(*fantasies.Y.shape[:-1], X.shape[-1]), X)
            return self._without_fantasies(X)
        f = fantasies.X.shape[-2]
        joint = self._without_fantasies(stack_points(fantasies.X, X.double()))
        covariance = joint.covariance_matrix
        noisy = covariance[..., :f, :f] + fantasies.noise.mT.diag_embed()
        factor = relative_cholesky(noisy, _FANTASY_JITTER)
        gain = whiten(factor, covariance[..., :f, f:])
        surprise = whiten(factor, (fantasies.Y.mT - joint.mean[..., :f])[..., None])
        mean = joint.mean[..., f:] + (gain.mT @ surprise)[..., 0]
        before = covariance[..., f:, f:]
        jitter = (_FANTASY_JITTER * before.diagonal(0, -2, -1)).diag_embed()
        after = before - gain.mT @ gain + jitter
        return ExactNormal(mean, after.expand(*mean.shape, -1))

    def _without_fantasies(self, X: Tensor) -> ExactNormal:
        posterior, queries = self._asked(X)
        normal = posterior.normal(queries)
        return normal if self._outputs is None else _select(normal, self._outputs)

    def get_fantasy_model(
        self, inputs: Tensor, targets: Tensor, noise: Tensor | None = None, **options: Any
    ) -> SurrogateModel:
        """GPyTorch's form, which `ModelListGP` calls: no axis of outputs, or theirs end to end."""
        q = inputs.shape[-2] // self.num_outputs
        if not all(torch.equal(part, inputs[..., :q, :]) for part in inputs.split(q, -2)):
            raise ValueError("the outputs of one model must be observed at the same points")
        targets = targets.unflatten(-1, (-1, q)).mT
        noise = None if noise is None else noise.unflatten(-1, (-1, q)).mT
        return self.condition_on_observations(inputs[..., :q, :], targets, noise=noise, **options)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        """Analytic acquisition functions cast their model to the dtype of each query."""
        if self._fantasies is not None:
            self._fantasies = map_tensors(self._fantasies, only_moving(fn))
        return super()._apply(only_moving(fn), recurse)

    # The runs, their values and their prior, laid out as in `SingleTaskGP`.

    @property
    def train_inputs(self) -> tuple[Tensor]:
        return (self._runs()[0],)

    @property
    def train_targets(self) -> Tensor:
        return self._runs()[1]

    def _runs(self) -> tuple[Tensor, Tensor]:
        return runs_and_values(current(self.surrogate), self._outputs, self._fantasies)

    def forward(self, X: Tensor) -> ExactNormal:
        """The prior of the values at X, with a batch dimension for several outputs."""
        state, surrogate = current(self.surrogate), self.surrogate
        if X.shape[-1] != state.size.d:  # the surrogate's own rows of derivatives
            return surrogate(X)
        at_runs = self._are_runs(X)
        if at_runs and not surrogate.training and not _is_plain_kriging(state):
            warn(
                "forward() is the prior of the values alone, so loo_cv and its like describe a "
                "simpler model than this one; use model.surrogate.leave_one_out()"
            )
        queries = self._asked(X.select(-3, 0) if at_runs and self.num_outputs > 1 else X)[1]
        parts = trainable_process(surrogate), surrogate.mean_module, queries
        prior = prior_of_values(state, *parts, calibrated=not surrogate.training)
        outputs = self._outputs or list(range(self.num_outputs))
        return _select(prior, outputs if len(outputs) > 1 else outputs[0])

    def __call__(self, X: Tensor, **_: Any) -> Any:
        """The posterior; in training mode, the prior of `train_inputs`."""
        if self.surrogate.training and self._are_runs(X):
            return self.forward(X)
        whole = self._fantasies is None and self._outputs is None
        return self.surrogate(X) if whole else self.posterior(X).distribution  # type: ignore[attr-defined]

    def _are_runs(self, X: Tensor) -> bool:
        runs = self.train_inputs[0]
        return isinstance(X, Tensor) and X.shape == runs.shape and torch.equal(X.to(runs), runs)

    # What a marginal log-likelihood and `fit_gpytorch_mll` ask of a model.

    @property
    def likelihood(self) -> Any:
        return self.surrogate.likelihood

    def added_loss_terms(self) -> Iterator[AddedLossTerm]:
        yield _Derivatives(self)

    def custom_fit(self, mll: Any, **options: Any) -> Any:
        return self.surrogate.custom_fit(mll, **options)


class _Derivatives(AddedLossTerm):
    """Turns the likelihood of the values alone into that of all that the surrogate observes."""

    def __init__(self, model: SurrogateModel) -> None:
        self._model = model

    def loss(self, *_: Any) -> Tensor:
        model, surrogate = self._model, self._model.surrogate
        mll = ExactMarginalLogLikelihood(surrogate.likelihood, surrogate)
        whole = mll(surrogate.forward(*surrogate.train_inputs), surrogate.train_targets)
        values = mll(model.forward(*model.train_inputs), y := model.train_targets)
        whole = whole if model._outputs is None else whole[..., model._outputs]
        return y.shape[-1] * (whole.view(values.shape) - values)


def _is_plain_kriging(state: State) -> bool:
    """Whether the prior of the values, conditioned on them, is the model."""
    plain = not (state.fit.scaling.bends or state.fit.levels.any() or state.fit.network.is_used)
    return plain and state.coarse is None and state.backend.exact and state.size.slots == 1


refuse_paths(Surrogate, SurrogateModel)
# This is how BoTorch knows that several outputs are a batch dimension of `train_inputs`.
BatchedMultiOutputGPyTorchModel.register(SurrogateModel)


def _select(normal: ExactNormal, outputs: int | list[int]) -> ExactNormal:
    selected = ExactNormal.deferred(
        normal.mean[..., outputs, :],
        lambda: normal.variance[..., outputs, :],
        lambda: normal.covariance_matrix[..., outputs, :, :],
    )
    if normal.observation_noise is not None:
        selected.observation_noise = normal.observation_noise[..., outputs, :]
    return selected
