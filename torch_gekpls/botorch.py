"""Any model as a BoTorch model. Needs the `botorch` extra."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import torch
from gpytorch.models import GP
from torch import Tensor

from .data.queries import Queries
from .models.distributions import ExactNormal, IndependentOutputs
from .models.posterior import Posterior as StatePosterior
from .models.surrogate import Surrogate, current
from .solvers.linalg import relative_cholesky, whiten
from .support.checks import ArrayLike, as_tensor, require_finite
from .support.reporting import import_extra

import_extra("botorch", "botorch")
from botorch.models.model import FantasizeMixin, Model  # noqa: E402
from botorch.models.utils.assorted import fantasize as fantasizing  # noqa: E402
from botorch.posteriors import GPyTorchPosterior, Posterior  # noqa: E402

__all__ = ["as_botorch"]

_FANTASY_JITTER = 1e-12


@dataclass(frozen=True)
class _Fantasies:
    """Values that may have batch dimensions of their own, and be differentiated."""

    X: Tensor  # (..., f, d)
    Y: Tensor  # (..., f, k)
    noise: Tensor  # (..., f, k)


class SurrogateModel(GP, Model, FantasizeMixin):
    """A posterior of values alone, in the user's units. `surrogate` is shared, not copied."""

    def __init__(
        self,
        surrogate: Surrogate,
        outputs: list[int] | None = None,
        fantasies: _Fantasies | None = None,
    ) -> None:
        super().__init__()
        self.surrogate, self._outputs, self._fantasies = surrogate, outputs, fantasies
        self._layout = current(surrogate).runs.layout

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
            fantasies = _Fantasies(fantasies.X, fantasies.Y[..., idcs], fantasies.noise[..., idcs])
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
        added = [X, Y, noise.expand(*noise.shape[:-2], *Y.shape[-2:])]
        if (old := self._fantasies) is not None:
            added = list(map(_stack_points, (old.X, old.Y, old.noise), added))
        return SurrogateModel(self.surrogate, self._outputs, _Fantasies(*added))

    def _noise_at(self, X: Tensor) -> Tensor:
        """(..., q, k)."""
        posterior, queries = self._asked(X)
        noise = queries.restore(posterior.noise_at(queries.points.flatten(1, 2)))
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
                X = _stack_points(fantasies.Y.new_empty(*fantasies.Y.shape[:-1], X.shape[-1]), X)
            return self._without_fantasies(X)
        f = fantasies.X.shape[-2]
        joint = self._without_fantasies(_stack_points(fantasies.X, X.double()))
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

    # What a marginal log-likelihood and `fit_gpytorch_mll` ask of a model.

    @property
    def likelihood(self) -> Any:
        return self.surrogate.likelihood

    @property
    def train_inputs(self) -> tuple[Tensor]:
        return self.surrogate.train_inputs

    @property
    def train_targets(self) -> Tensor:
        return self.surrogate.train_targets

    def forward(self, X: Tensor) -> Any:
        return self.surrogate(X)

    def custom_fit(self, mll: Any, **options: Any) -> Any:
        return self.surrogate.custom_fit(mll, **options)


def as_botorch(model: Surrogate) -> SurrogateModel:
    """Wrap a model for BoTorch's acquisition functions; it stays available as `.surrogate`."""
    if not isinstance(model, Surrogate):
        raise ValueError(f"model must be a torch_gekpls model; got {type(model).__name__}")
    return SurrogateModel(model)


def _select(normal: ExactNormal, outputs: int | list[int]) -> ExactNormal:
    return ExactNormal.deferred(
        normal.mean[..., outputs, :],
        lambda: normal.variance[..., outputs, :],
        lambda: normal.covariance_matrix[..., outputs, :, :],
    )


def _stack_points(first: Tensor, second: Tensor) -> Tensor:
    batch = torch.broadcast_shapes(first.shape[:-2], second.shape[:-2])
    return torch.cat([part.expand(*batch, -1, -1) for part in (first, second)], -2)
