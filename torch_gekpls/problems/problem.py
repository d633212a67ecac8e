"""A test function with its bounds, gradients and sampling plans."""

import sys
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ..support.checks import ArrayLike, as_tensor, integer, one_of


@dataclass(frozen=True)
class Problem:
    """`function` maps points (..., d) to values (...), on any device."""

    name: str
    function: Callable[[Tensor], Tensor]
    bounds: Tensor  # (2, d)

    @property
    def d(self) -> int:
        return self.bounds.shape[-1]

    def __call__(self, X: ArrayLike) -> Tensor:
        X = as_tensor("X", X)
        if X.shape[-1:] != (self.d,):
            raise ValueError(f"X has shape {tuple(X.shape)}, but {self.name} has {self.d} inputs")
        return self.function(X)

    def value_and_gradient(self, X: ArrayLike) -> tuple[Tensor, Tensor]:
        """Values (...) and, by autograd, gradients (..., d)."""
        with torch.enable_grad():
            X = as_tensor("X", X).detach().requires_grad_()
            y = self(X)
            return y.detach(), torch.autograd.grad(y.sum(), X)[0]

    def sample(self, n: int, seed: int | Sequence[int] = 0, criterion: str = "maximin") -> Tensor:
        """A `"maximin"` or `"random"` Latin hypercube (n, d), or one for each of several seeds."""
        if isinstance(seed, Sequence):
            return torch.stack([self.sample(n, one, criterion) for one in seed])
        maximin = one_of("criterion", criterion, ("maximin", "random")) == "maximin"
        n, seed = integer("n", n, 1), integer("seed", seed, 0)
        unit = _latin_hypercube(self.d, n, maximin and n > 1, seed)
        return torch.lerp(self.bounds[0], self.bounds[1], torch.from_numpy(unit).to(self.bounds))


def box(*ranges: tuple[float, float]) -> Tensor:
    """Bounds (2, d) from each input's range."""
    return torch.tensor(ranges, dtype=torch.float64, device="cpu").T.contiguous()


def _latin_hypercube(d: int, n: int, maximin: bool, seed: int) -> np.ndarray:
    with warnings.catch_warnings():  # both packages warn of their own deprecations
        warnings.simplefilter("ignore")
        if sys.version_info >= (3, 12):  # pyDOE2 imports `imp`, which 3.12 removed
            from pyDOE3 import lhs
        else:
            from pyDOE2 import lhs
        criterion = "maximin" if maximin else None
        return lhs(d, samples=n, criterion=criterion, random_state=np.random.RandomState(seed))
