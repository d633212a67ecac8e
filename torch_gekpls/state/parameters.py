"""The hyperparameters by name, and as the one vector that an optimiser moves."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, fields, replace
from typing import Any

import torch
from torch import Tensor

from ..solvers.process import MOST_VARIANCE


def _ranging(least: float, start: float, most: float, shape: tuple[int, ...] = ()) -> Any:
    logs = {"least": math.log(least), "start": math.log(start), "most": math.log(most)}
    return field(metadata=logs | {"shape": shape})


@dataclass(frozen=True)
class Parameters:
    """Logarithms, with the trials in front. θ comes first, and takes what the others leave."""

    theta: Tensor = _ranging(1e-9, 1.0, 1e6, (-1,))
    noise: Tensor = _ranging(1e-15, 1e-3, 1e4, (3,))  # as `Process.noise`
    variance: Tensor = _ranging(1e-12, 1.0, MOST_VARIANCE)

    @staticmethod
    def starting_at(theta: Tensor) -> Parameters:
        """From θ (..., h), which is not a logarithm, with the others at their usual start."""
        others = {
            name: theta.new_full((*theta.shape[:-1], *facts["shape"]), facts["start"])
            for name, facts in _FIELDS[1:]
        }
        return Parameters(theta.log(), **others)

    @staticmethod
    def of(vector: Tensor) -> Parameters:
        """Views of `vector` (..., P), so that writing to a name writes to the vector."""
        parts = vector.split([vector.shape[-1] - sum(_WIDTHS), *_WIDTHS], -1)
        shaped = zip(parts, _FIELDS, strict=True)
        return Parameters(*(x if facts["shape"] else x[..., 0] for x, (_, facts) in shaped))

    def vector(self) -> Tensor:
        lead = self.theta.shape[:-1]
        return torch.cat([getattr(self, name).reshape(*lead, -1) for name, _ in _FIELDS], -1)

    def limit(self, end: str, moving: dict[str, Tensor | bool]) -> Tensor:
        """The "least" or "most" vector. Entries that are not `moving` are pinned where they are."""
        vector = self.vector()
        named = Parameters.of(vector)
        for name, facts in _FIELDS:
            where = torch.as_tensor(moving.get(name, True), device=vector.device)
            getattr(named, name).masked_fill_(where, facts[end])
        return vector

    def shifted(self, scale: float | Tensor) -> Parameters:
        """With `scale` added to every log θ."""
        return replace(self, theta=self.theta + scale)


_FIELDS = [(entry.name, entry.metadata) for entry in fields(Parameters)]
_WIDTHS = [math.prod(facts["shape"]) for _, facts in _FIELDS[1:]]
