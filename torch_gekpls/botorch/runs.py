"""A model's runs and fantasies, laid out as `SingleTaskGP` has its training data."""

from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from ..models.posterior import Posterior
from ..state.state import State


@dataclass(frozen=True)
class Fantasies:
    """Values that may have batch dimensions of their own, and be differentiated."""

    X: Tensor  # (..., f, d)
    Y: Tensor  # (..., f, k)
    noise: Tensor  # (..., f, k)


def runs_and_values(
    state: State, outputs: list[int] | None, fantasies: Fantasies | None
) -> tuple[Tensor, Tensor]:
    """(..., [k], n, d) and (..., [k], n), with any fantasies last."""
    X, y, layout = state.runs.X, state.runs.y, state.runs.layout
    if (unknown := y.isnan()).any():  # merged into a duplicate, or set aside
        kept = ~unknown.all(0)
        X, y = X[:, kept], y[:, kept]
        y = y.where(~y.isnan(), Posterior(state).mean(X)) if y.isnan().any() else y
    layout = replace(layout, outputs=layout.outputs or 1)
    X, y = layout.per_fit(X), layout.per_fit(y[..., None])
    if outputs is not None:
        X, y = X[..., outputs, :, :], y[..., outputs, :, :]
    if fantasies is not None:
        y = stack_points(y, fantasies.Y.mT[..., None])
        X = stack_points(X, fantasies.X.unsqueeze(-3)).expand(*y.shape[:-1], -1)
    if y.shape[-3] > 1:
        return X, y[..., 0]
    y = y[..., 0, :, 0]
    return X.squeeze(-3), y if fantasies is None else y.as_subclass(_Targets)


def stack_points(first: Tensor, second: Tensor) -> Tensor:
    batch = torch.broadcast_shapes(first.shape[:-2], second.shape[:-2])
    return torch.cat([part.expand(*batch, -1, -1) for part in (first, second)], -2)


class _Targets(Tensor):
    """Look-ahead takes `best_f` as their maximum for each fantasy.

    BoTorch's analytic functions subtract that from a mean with one more dimension, and its Monte
    Carlo ones add the dimension themselves, so no plain tensor suits both.
    """

    __torch_function__ = torch._C._disabled_torch_function_impl  # type: ignore[assignment]

    def max(self, *args: Any, **options: Any) -> Any:
        found = super().max(*args, **options)
        if isinstance(found, Tensor):
            return found
        return type(found)((found.values.as_subclass(_Best), found.indices))


class _Best(Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl  # type: ignore[assignment]

    def __rsub__(self, mean: Any) -> Tensor:
        lacks_one = getattr(mean, "shape", None) == (*self.shape, 1)
        return mean - (self[..., None] if lacks_one else self.as_subclass(Tensor))
