"""Broadcasts query points against a model's trials, and puts results back in the user's shape."""

import math

from torch import Tensor

from ..support.checks import ArrayLike, as_tensor, require_finite
from .runs import Runs
from .spaces_of_runs import require_seen_levels


class Queries:
    """Checked queries as `flat` (B, G q, d): G sets of q points for each of the B fits."""

    def __init__(self, Xq: ArrayLike, runs: Runs) -> None:
        layout, d, device = runs.layout, runs.X.shape[-1], runs.X.device
        has_levels = layout.space is not None and layout.space.coding.levels
        may_be_unseen = has_levels and not isinstance(Xq, Tensor)  # an optimiser's may mix them
        Xq = as_tensor("Xq", layout.in_input_order("Xq", Xq), device)
        given = tuple(Xq.shape)
        if Xq.ndim < 2:
            Xq = Xq.reshape(-1, 1) if d == 1 else Xq.reshape(1, -1)
        if Xq.shape[-1] != d:
            raise ValueError(
                f"Xq has shape {given}, so {Xq.shape[-1]} columns, but the model has {d} inputs; "
                f"expected (..., q, {d})"
            )
        require_finite("Xq", Xq, Xq.ndim - 2)
        if may_be_unseen:
            require_seen_levels(runs, "Xq", Xq)
        self._is_plain = Xq.ndim == 2 and not layout.trials and layout.outputs is None
        if self._is_plain:  # for one point, the rest would take as long as its prediction
            self.flat, self._sets = Xq[None], (1, Xq.shape[0])
            return
        rank = max(Xq.ndim - 2, len(layout.trials))
        trials = (1,) * (rank - len(layout.trials)) + layout.trials
        asked = (1,) * (rank + 2 - Xq.ndim) + tuple(Xq.shape[:-2])
        if any(t != a and 1 not in (t, a) for t, a in zip(trials, asked, strict=True)):
            raise ValueError(
                f"Xq has shape {given}, whose leading dimensions do not broadcast with the "
                f"model's trials {layout.trials}"
            )
        sizes = [a if t == 1 else t for t, a in zip(trials, asked, strict=True)]
        sizes.append(layout.outputs or 1)
        own = [dim for dim in range(rank) if trials[dim] > 1] + [rank]
        self._order = own + [dim for dim in range(rank) if trials[dim] == 1]
        self._sizes = [sizes[dim] for dim in self._order]
        self._has_outputs = layout.outputs is not None
        q = Xq.shape[-2]
        points = Xq.unsqueeze(-3).expand(*sizes, q, d).permute(*self._order, -2, -1)
        sets = math.prod(self._sizes[len(own) :])
        self.flat, self._sets = points.reshape(layout.batch_shape.numel(), sets * q, d), (sets, q)

    @property
    def points(self) -> Tensor:
        """(B, G, q, d)."""
        return self.flat.unflatten(1, self._sets)

    def as_batch(self, result: Tensor) -> Tensor:
        """(B, G, q, ...) to (..., [k], q, ...)."""
        if self._is_plain:
            return result[0, 0]
        result = result.reshape(*self._sizes, *result.shape[2:])
        result = result.movedim(list(range(len(self._order))), self._order)
        return result if self._has_outputs else result.squeeze(len(self._order) - 1)

    def restore(self, result: Tensor) -> Tensor:
        """(B, G q, ...) to (..., q, [k], ...)."""
        if self._is_plain:
            return result[0]
        result = self.as_batch(result.unflatten(1, self._sets))
        last = len(self._order) - 1
        return result.movedim(last, last + 1) if self._has_outputs else result
