"""A torch optimizer for many independent bounded problems."""

from collections.abc import Callable

import torch
from torch import Tensor

from ....support.plain_optimizer import PlainOptimizer
from .active import ActiveTrials, Loss

_ARMIJO = 1e-4
_LONGEST_MOVE = 2.0
_MOST_BACKTRACKS = 4
_PATIENCE = 2


class BatchedBFGS(PlainOptimizer):
    """Projected BFGS on the rows of one (B, P) tensor.

    `torch.optim.LBFGS` would share one line search and one history among the trials, so that each
    disturbs the others. Here every row has its own, and a step is one evaluation: a row either
    accepts it or backtracks. The inverse Hessian is kept as `scale A + C`, so that it can be
    rescaled at every step as in L-BFGS, without the two-loop recursion's many small operations.
    """

    def __init__(
        self, vector: Tensor, lower: Tensor, upper: Tensor, tolerance: float | Tensor
    ) -> None:
        super().__init__([vector], {})
        B, P = vector.shape
        self.vector, self.lower, self.upper, self.tolerance = vector, lower, upper, tolerance
        self.running = torch.ones(B, dtype=torch.bool, device=vector.device)
        self.best, self.best_value = vector.clone(), vector.new_full((B,), torch.inf)
        self._gradient, self._free = torch.zeros_like(vector), lower < upper
        self._parts = vector.new_zeros(B, 2, P, P)
        self._parts[:, 0].diagonal(dim1=1, dim2=2).fill_(1.0)
        self._scale, self._length = vector.new_full((B, 1), 10.0), vector.new_ones(B)
        self._failures, self._stalls = vector.new_zeros(B), vector.new_zeros(B)

    def step(self, closure: Callable[[], tuple[Tensor, Tensor]]) -> Tensor:  # type: ignore[override]
        """`closure` returns each row's loss and gradient at `vector`, which then moves on."""
        value, gradient = closure()
        move = self.vector - self.best
        slope = (move * self._gradient).sum(-1)
        gain = self.best_value - value
        gains = gain >= -_ARMIJO * slope.clamp_max(0)
        accept = self.running & gains & gradient.sum(-1).isfinite()
        self._learn(move, (gradient - self._gradient) * self._free, accept)
        self.best = torch.where(accept[:, None], self.vector, self.best)
        self.best_value = torch.where(accept, value, self.best_value)
        self._gradient = torch.where(accept[:, None], gradient, self._gradient)
        shrink = (0.5 * slope / (gain + slope)).nan_to_num(0.1).clamp(0.1, 0.5)
        self._length = torch.where(accept, 1.0, self._length * shrink)
        self._failures = (self._failures + 1) * ~accept
        self._stalls = ((self._stalls + 1) * (gain < self.tolerance)).where(accept, self._stalls)

        direction = self._direction()
        promise = -(direction * self._gradient).sum(-1)
        patient = (self._stalls < _PATIENCE) & (self._failures < _MOST_BACKTRACKS)
        self.running &= patient & (promise > self.tolerance / 100)
        longest = direction.abs().amax(-1).clamp_min(_LONGEST_MOVE)
        length = self._length * self.running * _LONGEST_MOVE / longest
        moved = torch.addcmul(self.best, direction, length[:, None])
        torch.clamp(moved, self.lower, self.upper, out=self.vector)
        return self.best_value

    def _learn(self, move: Tensor, change: Tensor, accept: Tensor) -> None:
        curvature, size = (move * change).sum(-1), change.square().sum(-1)
        usable = (accept & (curvature > 1e-8 * size))[:, None]
        rho = torch.where(usable, 1 / curvature[:, None], 0.0)
        change = torch.where(usable, change, 0.0)
        # Where the loss curves the wrong way, the next step is made bolder instead.
        bolder = torch.where(accept[:, None], 2 * self._scale, self._scale)
        self._scale = torch.where(usable, (curvature / size)[:, None], bolder)
        mapped = (self._parts * change[:, None, None]).sum(-1)
        weight = (mapped * change[:, None]).sum(-1) * rho
        weight[:, 1] += 1
        half = (weight[..., None] / 2 * move[:, None] - mapped) * rho[..., None]
        update = half[..., None] * move[:, None, None]
        self._parts.add_(update).add_(update.mT)

    def _direction(self) -> Tensor:
        blocked = torch.where(self._gradient > 0, self.best <= self.lower, self.best >= self.upper)
        self._free = ~blocked
        mapped = (self._parts * (self._gradient * self._free)[:, None, None]).sum(-1)
        return -torch.addcmul(mapped[:, 1], self._scale, mapped[:, 0]) * self._free


def minimise(
    loss: Loss,
    start: Tensor,
    lower: Tensor,
    upper: Tensor,
    steps: int,
    tolerance: float | Tensor,
    stays: Callable[[int, Tensor], Tensor | None] = lambda step, values: None,
) -> tuple[Tensor, Tensor]:
    """The best vector and loss of each trial after at most `steps` evaluations.

    `stays` sees each step's number and best losses, and may return which trials to go on with.
    """
    vector = torch.clamp(start, lower, upper)
    optimizer, active = BatchedBFGS(vector, lower, upper, tolerance), ActiveTrials(loss)
    for step in range(1, steps + 1):
        values = optimizer.step(lambda: active.value_and_gradient(vector))
        if (staying := stays(step, values)) is not None:
            optimizer.running &= staying
        if not active.keep(optimizer.running):
            break
    return optimizer.best, optimizer.best_value
