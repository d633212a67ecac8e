"""Which of many runs the exact model takes."""

import torch
from torch import Tensor

from ...data.input_transform import InputTransform
from ...data.neighbours import nearest, spacing
from ...data.runs import Runs
from ...support.tensors import TINY, known_mean, permutation

# A mean that differs by this many standard errors is no chance, even among a thousand.
_SHIFT = 5.0
# The distance to the nearest early run may be this much greater from a later run than from another
# early one. Between samples of one design it differs by a few per cent.
_FARTHER, _PROBES = 1.2, 300


def exact_first(runs: Runs, count: int, seed: int) -> Tensor:
    """An order of the runs whose first `count` are a fair sample, and whose rest is random.

    They are the earliest if those will do, so that runs added later leave the exact model as it
    was, and can only lower the error.
    """
    n, device = runs.X.shape[1], runs.X.device
    if count == n or not _is_fair(runs, count):
        return permutation(n, seed, device)
    rest = count + permutation(n - count, seed, device)
    return torch.cat([torch.arange(count, device=device), rest])


def beyond_floors(runs: Runs, transform: InputTransform, sample: Tensor) -> Tensor:
    """For each input, the run furthest outside the range of the sample's power of it, if any is.

    At zero or beyond it, such a run would ruin a logarithm that was chosen without it.
    """
    if not transform.bends:
        return sample[:0]
    sizes = runs.X * transform.floors.sign()  # (B, n, d)
    least, rows = sizes.min(1)
    in_sample = sizes[:, sample].amin(1)
    is_beyond = least < transform.floors[:, 0].abs().minimum(in_sample)
    return rows[is_beyond].unique()


def _is_fair(runs: Runs, count: int) -> bool:
    """Unlike the start of a sorted table, a grid or an optimiser's history."""
    n = runs.X.shape[1]
    table = torch.cat([runs.X, runs.y[..., None]], -1)
    table = (table - table.nanmean(1, keepdim=True)).nan_to_num_(0.0)
    table /= table.square().mean(1, keepdim=True).sqrt() + TINY
    for moment in (table, table.abs()):
        shift = known_mean(moment[:, :count], 1) - known_mean(moment[:, count:], 1)
        error = moment.std(1) * (1 / count + 1 / (n - count)) ** 0.5
        if (shift.abs() > _SHIFT * error + 1e-9).any():
            return False
    early, later = table[:, :count, :-1], table[:, count:, :-1]
    others = nearest(later[:, :: -(-later.shape[1] // _PROBES)], early, 1)[0][..., 0]
    own, others = (s.clamp_min(0).sqrt().mean(1) for s in (spacing(early, _PROBES), others))
    return bool((others <= _FARTHER * own).all())
