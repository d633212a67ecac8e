"""A coarse model c in the trend (hierarchical kriging: Han and Görtz, 2012).

warp(y) = ρ warp_c(c(x)) + trend(x) + f(x)
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import torch
from torch import Tensor

from ..data.input_transform import InputTransform
from ..data.observations import Observations, observe
from ..data.runs import Runs
from ..data.scaling import Scaling
from ..data.warping import Warp
from ..support.tensors import map_tensors


class CoarseModel(ABC):
    """Points X (B, q, d) and results are in the user's units, and in the fine model's order."""

    @abstractmethod
    def mean(self, X: Tensor) -> Tensor: ...

    @abstractmethod
    def gradient(self, X: Tensor) -> Tensor: ...

    @abstractmethod
    def variance(self, X: Tensor) -> Tensor: ...

    @abstractmethod
    def covariance(self, sets: Tensor) -> Tensor: ...

    @abstractmethod
    def knowing(self, runs: Runs) -> CoarseModel:
        """As sure of itself at these runs as at its own."""

    @abstractmethod
    def mapped(self, function: Callable[[Tensor], Tensor]) -> CoarseModel: ...

    @abstractmethod
    def design(self) -> tuple[Tensor, InputTransform]:
        """Its runs' points, and the powers through which it reads them."""

    def at(self, runs: Runs) -> Runs:
        """Its predictions in place of the runs' results."""
        dy = None if runs.dy is None else self.gradient(runs.X)
        return Runs(runs.layout, runs.X, self.mean(runs.X), dy, bounds=runs.bounds)


@dataclass(frozen=True)
class OneOfMany(CoarseModel):
    """One fit of a coarse model's batch. Any solver can be asked for all, but not cut apart."""

    batch: CoarseModel
    fit: int
    fits: int

    def mean(self, X: Tensor) -> Tensor:
        return self._own(self.batch.mean(self._for_all(X)))

    def gradient(self, X: Tensor) -> Tensor:
        return self._own(self.batch.gradient(self._for_all(X)))

    def variance(self, X: Tensor) -> Tensor:
        return self._own(self.batch.variance(self._for_all(X)))

    def covariance(self, sets: Tensor) -> Tensor:
        return self._own(self.batch.covariance(self._for_all(sets)))

    def knowing(self, runs: Runs) -> CoarseModel:
        return replace(self, batch=self.batch.knowing(map_tensors(runs, self._for_all)))

    def mapped(self, function: Callable[[Tensor], Tensor]) -> CoarseModel:
        return replace(self, batch=self.batch.mapped(function))

    def design(self) -> tuple[Tensor, InputTransform]:
        X, transform = self.batch.design()
        return self._own(X), map_tensors(transform, self._own)

    def _for_all(self, own: Tensor) -> Tensor:
        return own.expand(self.fits, *own.shape[1:])

    def _own(self, of_all: Tensor) -> Tensor:
        return of_all[self.fit, None]


@dataclass(frozen=True)
class Coupling:
    """How the coarse values become a part of the scaled fine ones. All is None without them."""

    weight: Any = None  # (B,): ρ
    shift: Any = None  # (B, 1); this and the next two are as in `Scaling`
    spread: Any = None
    warp: Any = None

    @classmethod
    def unused(cls, values: Tensor) -> Self:
        zero = torch.zeros_like(values[:, :1])
        return cls(zero[:, 0].clone(), zero, zero + 1, Warp.identity(values).parameters)

    @cached_property
    def is_used(self) -> bool:
        return self.weight is not None and bool(self.weight.any())

    def values(self, coarse: Tensor) -> Tensor:
        """(B, q) to (B, q)."""
        return self.weight[:, None] * Warp(self.warp).forward((coarse - self.shift) / self.spread)

    def slopes(self, coarse: Tensor) -> Tensor:
        """The derivative of `values`."""
        standard = (coarse - self.shift) / self.spread
        return self.weight[:, None] * Warp(self.warp).slope(standard) / self.spread

    def observed(self, coarse: Runs, transform: InputTransform, scaling: Scaling) -> Observations:
        """Its part of the observations of a model that has this transform and scaling."""
        exact = replace(transform, gains=(transform.gains != 0).to(transform.gains.dtype))
        own = replace(scaling, shift=self.shift, spread=self.spread, warp=self.warp)
        observations = observe(exact.runs(coarse), own)
        return replace(observations, targets=self.weight[:, None, None] * observations.targets)
