"""Counts what a GPU's time follows: the calls of operators, and the waits for their results."""

from collections.abc import Sequence
from typing import Any

import torch
from torch.utils._python_dispatch import TorchDispatchMode

aten = torch.ops.aten
# The host needs their result, or its size, before it can go on.
_WAITING = {
    aten._local_scalar_dense,
    aten.nonzero,
    aten.equal,
    aten.allclose,
    aten.masked_select,
    aten._linalg_check_errors,
    aten._linalg_eigh,
    aten._unique2,
    aten.unique_dim,
}


class Counter(TorchDispatchMode):
    """The counts are the same on any device, but for the sizes of chunks."""

    def __init__(self) -> None:
        super().__init__()
        self.calls = self.waits = 0

    def __torch_dispatch__(
        self, function: Any, types: Any, args: Sequence[Any] = (), kwargs: Any = None
    ) -> Any:
        kind = function.overloadpacket
        indices = args[1] if kind in (aten.index, aten.index_put_) else ()
        has_mask = any(index is not None and index.dtype == torch.bool for index in indices)
        self.calls += not function.is_view  # which launches nothing
        self.waits += has_mask or kind in _WAITING
        return function(*args, **(kwargs or {}))
