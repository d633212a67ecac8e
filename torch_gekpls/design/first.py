"""The first designs of a study."""

from typing import Any

import torch
from torch import Tensor

from ..data.space.space import Space
from ..support.checks import ArrayLike, as_tensor, check_bounds, check_seed, integer, warn_of_pairs
from ..support.sampling import unit_hypercube
from .balanced import balanced_values

# Numbers in a design: 0.8 GB, and a million runs of 100 inputs.
_MOST_ENTRIES = 100_000_000


def latin_hypercube(count: int, bounds: ArrayLike, seed: int = 0) -> Any:
    """`count` well-spread designs (count, d), with one in each of `count` slices of every input.

    With a `Space` as `bounds`, they are a data frame. They then obey its rules, have each count
    and level about equally often, and have uncorrelated columns. Otherwise `bounds` is `(2, d)`,
    lower then upper. An input whose bounds are equal stays at that value.
    """
    if isinstance(bounds, Space):
        count = integer("count", count, 1, _MOST_ENTRIES // len(bounds.columns))
        return bounds.coding.frame(balanced_values(bounds, count, check_seed(seed)))
    box = checked_box(bounds)
    count = integer("count", count, 1, _MOST_ENTRIES // box.shape[1])
    unit = unit_hypercube(count, box.shape[1], check_seed(seed))
    return torch.lerp(box[0], box[1], torch.from_numpy(unit).to(box))


def checked_box(bounds: ArrayLike, like: Tensor | None = None) -> Tensor:
    """(2, d), for the inputs and on the device of the points `like` (n, d)."""
    are_tuples = isinstance(bounds, list | tuple) and all(isinstance(x, tuple) for x in bounds)
    if hasattr(bounds, "lb"):  # SciPy's Bounds
        bounds = [bounds.lb.tolist(), bounds.ub.tolist()]
    box = as_tensor("bounds", bounds, None if like is None else like.device)
    if box.ndim not in (1, 2) or not box.numel():
        raise ValueError(f"bounds has shape {tuple(box.shape)}; expected (2, d), lower then upper")
    d = 1 if box.ndim == 1 else box.shape[len(box) == 2 or box.shape[1] != 2]
    # A point that no box encloses, since a design need not be where the runs are.
    box = check_bounds(box, box.new_full((1, d if like is None else like.shape[-1]), torch.nan))
    may_be_pairs = box.shape == (2, 2) and (box[:, 0] < box[:, 1]).all() and box[0, 1] != box[1, 0]
    if are_tuples and may_be_pairs:  # as SciPy's pairs are written
        warn_of_pairs(box)
    return box
