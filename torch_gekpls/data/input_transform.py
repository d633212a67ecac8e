"""How `gk.fit` reads the user's runs: some inputs through a power, derivatives with a gain."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import torch
from torch import Tensor

from .runs import Runs


@dataclass(frozen=True)
class InputTransform:
    """`(|x|^p - 1) / p`, which is the logarithm at p = 0 (Box and Cox, 1964).

    All fields are (B, 1, d), or None in a model that takes its runs as they are.
    """

    # Zero for a plain input. For another, the x nearest to zero at which the curve is followed;
    # beyond it the tangent goes on, so that any query has a finite answer.
    floors: Any = None
    powers: Any = None
    gains: Any = None  # the factor on each input's derivatives; zero ignores them

    @classmethod
    def identity(cls, X: Tensor) -> Self:
        row = X[:, :1]
        return cls(torch.zeros_like(row), torch.zeros_like(row), torch.ones_like(row))

    @cached_property
    def bends(self) -> bool:
        return self.floors is not None and bool(self.floors.any())

    @cached_property
    def ignores_gradients(self) -> bool:
        return self.gains is not None and not self.gains.any()

    def inputs(self, X: Tensor) -> Tensor:
        return self.curve(X)[0] if self.bends else X

    def slopes(self, X: Tensor) -> Tensor | float:
        """The derivative of `inputs`."""
        return self.curve(X)[1] if self.bends else 1.0

    def curve(self, X: Tensor) -> tuple[Tensor, Tensor]:
        """Both, without a look at the floors. x is in units of its floor, to keep its digits."""
        sign, size, least = self.floors.sign(), self._size(X), self._least()
        logs, powers = (size / least).log(), self.powers
        rise = (powers * logs).expm1()
        bent = torch.where(powers == 0, logs, rise / powers.where(powers != 0, 1.0)) + least.log()
        slope = (1 + rise) / size
        plain = sign == 0
        return torch.where(plain, X, bent + (sign * X - size) * slope), sign * slope + plain

    def user_inputs(self, u: Tensor) -> Tensor:
        """The inverse of `inputs`, above the floor."""
        if not self.bends:
            return u
        bent, powers = u - self._least().log(), self.powers
        logs = torch.where(powers == 0, bent, (powers * bent).log1p() / powers)
        return torch.where(self.floors == 0, u, self.floors * logs.exp())

    def above_floors(self, X: Tensor) -> Tensor:
        return torch.where(self.floors == 0, X, self.floors.sign() * self._size(X))

    def runs(self, runs: Runs) -> Runs:
        if self.gains is None or not (self.bends or (self.gains != 1).any()):
            return runs
        seen = replace(runs, X=self.inputs(runs.X), dy=None, gradient_noise=None)
        if runs.bounds is not None and self.bends:
            seen = replace(seen, bounds=self.inputs(self.above_floors(runs.bounds)))
        if runs.dy is None or self.ignores_gradients:
            return seen
        factor, noise = self.gains / self.slopes(runs.X), runs.gradient_noise
        dy = (runs.dy * factor).masked_fill_(self.gains == 0, torch.nan)
        return replace(seen, dy=dy, gradient_noise=None if noise is None else noise * factor**2)

    def _least(self) -> Tensor:
        return torch.where(self.floors == 0, 1.0, self.floors.abs())

    def _size(self, X: Tensor) -> Tensor:
        size, least = X * self.floors.sign(), self._least()
        return torch.where(size >= least, size, least)
