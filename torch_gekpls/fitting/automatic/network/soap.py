"""Adam in the eigenvectors of each weight matrix's gradients (SOAP: Vyas and others, 2024)."""

from collections.abc import Sequence

import torch
from torch import Tensor

from ....support.plain_optimizer import PlainOptimizer

# The share of each running mean that a step replaces: of the gradient, and of its squares.
_FIRST_RATE, _SECOND_RATE = 0.1, 0.05
# More frequent eigenvectors, or sums for them, lower no error.
_STEPS_PER_BASIS, _STEPS_PER_SUM = 80, 4


class _Moments:
    """Both are kept in the eigenvectors' axes, where a step needs them."""

    def __init__(self, gradient: Tensor) -> None:
        self.first, self.second = torch.zeros_like(gradient), torch.zeros_like(gradient)
        self.grams = [gradient @ gradient.mT, gradient.mT @ gradient]
        self.left, self.right = (torch.ones_like(gram[:, 0]).diag_embed() for gram in self.grams)

    def direction(self, gradient: Tensor, step: int) -> Tensor:
        if step % _STEPS_PER_SUM == 0:
            for gram, side in zip(self.grams, (gradient, gradient.mT), strict=True):
                gram.baddbmm_(side, side.mT, beta=1 - _SECOND_RATE, alpha=_SECOND_RATE)
        if step % _STEPS_PER_BASIS == 0:
            first = self._turned_back(self.first)
            self.left, self.right = (torch.linalg.eigh(x.double())[1].to(x) for x in self.grams)
            self.first = self._turned(first)
        turned = self._turned(gradient)
        self.first.lerp_(turned, _FIRST_RATE)
        self.second.lerp_(turned.square_(), _SECOND_RATE)
        return self._turned_back(self.first / self.second.sqrt().add_(1e-8))

    def _turned(self, matrix: Tensor) -> Tensor:
        return self.left.mT.bmm(matrix).bmm(self.right)

    def _turned_back(self, matrix: Tensor) -> Tensor:
        return self.left.bmm(matrix).bmm(self.right.mT)


class Soap(PlainOptimizer):
    """For batches of matrices (M, rows, columns), each by itself, with decoupled weight decay."""

    def __init__(self, matrices: Sequence[Tensor], decay: float) -> None:
        super().__init__(matrices, {})
        self.matrices, self.decay, self._count = matrices, decay, 0

    def step(self, gradients: Sequence[Tensor], rate: float) -> None:  # type: ignore[override]
        if not (step := self._count):
            self._moments = [_Moments(gradient) for gradient in gradients]
        self._count += 1
        unbiased = (1 - (1 - _SECOND_RATE) ** (step + 1)) ** 0.5
        unbiased /= 1 - (1 - _FIRST_RATE) ** (step + 1)
        for matrix, gradient, moments in zip(self.matrices, gradients, self._moments, strict=True):
            direction = moments.direction(gradient, step)
            matrix.mul_(1 - rate * self.decay).sub_(direction, alpha=rate * unbiased)
