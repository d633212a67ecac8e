"""Spares finished trials the cost of further evaluations."""

from __future__ import annotations

from typing import Protocol

import torch
from torch import Tensor

from ....support.tensors import chunk_size

# Below this many rows an evaluation costs less than copying out the unfinished trials.
_WORTHWHILE_ROWS = 64


class Loss(Protocol):
    """An independent loss for each trial."""

    @property
    def rows(self) -> int: ...

    def select(self, trials: Tensor) -> Loss: ...

    def value(self, vector: Tensor) -> Tensor: ...

    def value_and_gradient(self, vector: Tensor) -> tuple[Tensor, Tensor]: ...


def values_at(loss: Loss, vectors: Tensor) -> Tensor:
    """The loss (B, S) at S vectors for each trial, (B, S, P)."""
    B, S, _ = vectors.shape
    if B * S * loss.rows**2 > chunk_size(vectors, 1):
        return torch.stack([loss.value(vector) for vector in vectors.unbind(1)], 1)
    # Small ones cost only their dispatch.
    each = loss.select(torch.arange(B, device=vectors.device).repeat_interleave(S))
    return each.value(vectors.flatten(0, 1)).view(B, S)


class ActiveTrials:
    """Evaluates a loss on the trials that are still running. The others get zeros."""

    def __init__(self, loss: Loss) -> None:
        self._whole = self._loss = loss
        self._trials: Tensor | None = None

    def keep(self, running: Tensor) -> bool:
        """Narrow down to `running`, and say whether any is left, at one host synchronisation."""
        trials = running.nonzero()[:, 0]
        before = len(running if self._trials is None else self._trials)
        if 0 < len(trials) < before and self._whole.rows >= _WORTHWHILE_ROWS:
            self._loss = self._whole  # frees the last copy before the next is made
            self._trials, self._loss = trials, self._whole.select(trials)
        return len(trials) > 0

    def value(self, vector: Tensor) -> Tensor:
        return self._spread(self._loss.value(self._narrow(vector)), len(vector))

    def value_and_gradient(self, vector: Tensor) -> tuple[Tensor, Tensor]:
        value, gradient = self._loss.value_and_gradient(self._narrow(vector))
        return self._spread(value, len(vector)), self._spread(gradient, len(vector))

    def _narrow(self, vector: Tensor) -> Tensor:
        return vector if self._trials is None else vector[self._trials]

    def _spread(self, result: Tensor, count: int) -> Tensor:
        if self._trials is None:
            return result
        return torch.index_copy(result.new_zeros(count, *result.shape[1:]), 0, self._trials, result)
