"""A test function with its bounds, gradients and sampling plans."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from ..support.checks import ArrayLike, as_tensor, integer, one_of
from ..support.sampling import unit_hypercube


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
        unit = unit_hypercube(n, self.d, seed, maximin)
        return torch.lerp(self.bounds[0], self.bounds[1], torch.from_numpy(unit).to(self.bounds))


def box(*ranges: tuple[float, float]) -> Tensor:
    """Bounds (2, d) from each input's range."""
    return torch.tensor(ranges, dtype=torch.float64, device="cpu").T.contiguous()
