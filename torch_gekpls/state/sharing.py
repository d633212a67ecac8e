"""Which fits of a field have the same matrix."""

import torch
from torch import Tensor

from ..data.runs import Runs
from ..support.tensors import entries
from .fit import AFTER_THE_SOLVE, Fit

# These enter only the targets, or what follows the solve. Any other entry is taken to matter.
_OF_TARGETS = ("scaling.shift", "scaling.spread", "scaling.warp", "network.", "coupling.")
_AFTERWARDS = (*AFTER_THE_SOLVE, "choices.")


def alike_fits(runs: Runs, fit: Fit) -> list[Tensor]:
    """Groups of fits, for runs without known noise. It is found anew, so no edit can outdate it."""
    B, device = len(runs.X), runs.X.device
    parts = [
        x for name, x in entries(fit).items() if not name.startswith(_OF_TARGETS + _AFTERWARDS)
    ]
    parts += [torch.arange(B, device=device) // (runs.layout.outputs or 1)]
    parts += [x.isnan() for x in (runs.y, runs.dy) if x is not None]
    tables = [part.reshape(B, -1).cpu().numpy() for part in parts if part is not None]
    groups: dict[bytes, list[int]] = {}
    for row in range(B):
        groups.setdefault(b"".join(table[row].tobytes() for table in tables), []).append(row)
    return [torch.tensor(rows, device=device) for rows in groups.values()]
