"""How `gk.fit` reads the user's runs: some inputs by their logarithm, derivatives with a gain."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import torch
from torch import Tensor

from .runs import Runs


@dataclass(frozen=True)
class Lens:
    """Both are (B, 1, d), or None in a model that takes its runs as they are."""

    # Zero for a plain input. For another, the x nearest to zero at which its logarithm is taken;
    # beyond it the tangent goes on, so that any query has a finite answer.
    log_floors: Any = None
    gains: Any = None  # the factor on each input's derivatives; zero ignores them

    @classmethod
    def clear(cls, X: Tensor) -> Self:
        return cls(torch.zeros_like(X[:, :1]), torch.ones_like(X[:, :1]))

    @cached_property
    def has_logs(self) -> bool:
        return self.log_floors is not None and bool(self.log_floors.any())

    @cached_property
    def ignores_gradients(self) -> bool:
        return self.gains is not None and not self.gains.any()

    def inputs(self, X: Tensor) -> Tensor:
        return self.logarithms(X) if self.has_logs else X

    def logarithms(self, X: Tensor) -> Tensor:
        sign, size = self.log_floors.sign(), self._size(X)
        return torch.where(sign == 0, X, size.log() + (sign * X - size) / size)

    def slopes(self, X: Tensor) -> Tensor | float:
        """The derivative of `inputs`."""
        if not self.has_logs:
            return 1.0
        return torch.where(self.log_floors == 0, 1.0, self.log_floors.sign() / self._size(X))

    def user_inputs(self, u: Tensor) -> Tensor:
        """The inverse of `inputs`, above the floor."""
        if not self.has_logs:
            return u
        sign = self.log_floors.sign()
        return torch.where(sign == 0, u, sign * (u * sign.abs()).exp())

    def runs(self, runs: Runs) -> Runs:
        if self.gains is None or not (self.has_logs or (self.gains != 1).any()):
            return runs
        seen = replace(runs, X=self.inputs(runs.X), dy=None, gradient_noise=None)
        if runs.bounds is not None and self.has_logs:
            box = torch.where(self.log_floors == 0, runs.bounds, self._size(runs.bounds).log())
            seen = replace(seen, bounds=box)
        if runs.dy is None or self.ignores_gradients:
            return seen
        factor, noise = self.gains / self.slopes(runs.X), runs.gradient_noise
        dy = (runs.dy * factor).masked_fill_(self.gains == 0, torch.nan)
        return replace(seen, dy=dy, gradient_noise=None if noise is None else noise * factor**2)

    def _size(self, X: Tensor) -> Tensor:
        floors = self.log_floors
        size, least = X * floors.sign(), torch.where(floors == 0, 1.0, floors.abs())
        return torch.where(size >= least, size, least)
