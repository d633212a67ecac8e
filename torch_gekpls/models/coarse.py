"""A fitted model as the coarse level of another."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ..data.input_transform import InputTransform
from ..data.runs import Runs
from ..io.formats import Contents, export_state, with_coarse
from ..state.coupling import CoarseModel
from ..state.state import State
from ..support.memory import MemoryLimitError
from ..support.reporting import listed
from ..support.tensors import map_tensors
from .posterior import Posterior

# Of the fine runs that it takes in, which cost about a second. Without them it is only less sure.
_MOST_ADDED_ROWS = 2000


@dataclass(frozen=True, eq=False)
class Level(CoarseModel):
    kind: str  # the model's class
    state: State
    order: list[int]  # the fine model's column for each of its inputs

    @staticmethod
    def under(fine: Runs, kind: str, state: State) -> Level:
        """Checked against the fine runs, and on their device."""
        ours, theirs, d = fine.layout, state.runs.layout, fine.X.shape[-1]
        order = list(range(d))
        if not state.fit.fitted:
            raise ValueError("low_fidelity has not been fitted; call its fit() first")
        if ours.input_names and theirs.input_names:
            if faults := _differences(ours.input_names, theirs.input_names):
                raise ValueError(f"low_fidelity has other inputs than X: {faults}")
            order = [ours.input_names.index(name) for name in theirs.input_names]
        elif state.size.d != d:
            raise ValueError(f"low_fidelity has {state.size.d} inputs, but X has {d}")
        shapes = [(layout.trials, layout.outputs or 1) for layout in (theirs, ours)]
        if shapes[0] != shapes[1]:
            raise ValueError(
                f"low_fidelity has (trials, outputs) = {shapes[0]}, but y has {shapes[1]}"
            )
        names = theirs.output_names or (), ours.output_names or ()
        if any(one != other and one in names[1] for one, other in zip(*names, strict=False)):
            raise ValueError(
                f"low_fidelity has the outputs {listed(names[0])}, but y has them in another "
                f"order: {listed(names[1])}"
            )
        level = Level(kind, state, order)
        moves = state.runs.X.device != fine.X.device
        return level.mapped(lambda tensor: tensor.to(fine.X.device)) if moves else level

    def mean(self, X: Tensor) -> Tensor:
        return Posterior(self.state).mean(X[..., self.order])

    def gradient(self, X: Tensor) -> Tensor:
        return self._in_fine_order(Posterior(self.state).gradient(X[..., self.order]))

    def variance(self, X: Tensor) -> Tensor:
        return Posterior(self.state).variance(X[..., self.order])

    def covariance(self, sets: Tensor) -> Tensor:
        return Posterior(self.state).covariance(sets[..., self.order])

    def knowing(self, runs: Runs) -> Level:
        state, X = self.state, runs.X[..., self.order]
        if X.shape[1] * state.size.slots > _MOST_ADDED_ROWS:
            return self
        new = torch.cdist(X, state.runs.X, p=torch.inf).amin(-1) > 0
        if not new.any():
            return self
        posterior, dy = Posterior(state), None
        if state.runs.dy is not None:
            dy = posterior.gradient(X)
            if (gains := state.fit.input_transform.gains) is not None:
                dy = dy / gains.where(gains != 0, 1.0)
            dy = dy.where(new[..., None], torch.nan)
        believed = Runs(state.runs.layout, X, posterior.mean(X).where(new, torch.nan), dy)
        try:
            return replace(self, state=state.grown(believed, self.kind))
        except MemoryLimitError:
            return self

    def mapped(self, function: Callable[[Tensor], Tensor]) -> Level:
        return replace(self, state=self.state.mapped(function))

    def design(self) -> tuple[Tensor, InputTransform]:
        X, transform = self.state.runs.X, self.state.fit.input_transform
        transform = InputTransform.identity(X) if transform.gains is None else transform
        return self._in_fine_order(X), map_tensors(transform, self._in_fine_order)

    def _in_fine_order(self, array: Tensor) -> Tensor:
        return array[..., sorted(range(len(self.order)), key=self.order.__getitem__)]


def contents(kind: str, state: State) -> Contents:
    """What a file holds of a model and of the levels beneath it."""
    own, level = export_state(kind, state), state.coarse
    return with_coarse(own, contents(level.kind, level.state)) if isinstance(level, Level) else own


def _differences(fine: tuple[str, ...], coarse: tuple[str, ...]) -> str:
    lacks, extra = [x for x in fine if x not in coarse], [x for x in coarse if x not in fine]
    faults = [f"it lacks {listed(lacks)}"] * bool(lacks) + [f"X lacks {listed(extra)}"] * bool(
        extra
    )
    return ", and ".join(faults)
