"""Chooses among fits of one model by their error on held-out runs, for each trial by itself."""

from __future__ import annotations

import torch
from torch import Tensor

from ..support.tensors import known_mean
from .state import ModelState

# A later, costlier candidate must beat the best by more than round-off could.
_MARGIN = 0.99


class BestFit:
    """Remembers the state with the lowest score so far."""

    def __init__(self, model: ModelState) -> None:
        self._model = model
        self._state: dict[str, Tensor] = {}
        self.score = torch.full_like(model._runs.y[:, 0], torch.inf)

    def consider(self, score: Tensor) -> None:
        """Keep the model's present state in the trials where `score` (B,) is the best yet."""
        better = score < _MARGIN * self.score
        self.score = torch.where(better, score, self.score)
        for name, value in self._model.state_dict().items():
            if name in self._state and value.numel() >= len(better) and not name.endswith("_bound"):
                chosen = torch.where(
                    better[:, None],
                    value.reshape(len(better), -1),
                    self._state[name].reshape(len(better), -1),
                )
                self._state[name] = chosen.view(value.shape)
            else:
                self._state[name] = value.clone(memory_format=torch.contiguous_format)

    def restore(self) -> None:
        self._model.load_state_dict(self._state)


def held_out_score(model: ModelState, seed: int) -> Tensor:
    """The mean squared error on held-out runs, (B,)."""
    return known_mean(model._solver.held_out(seed)[0].square(), 1)
