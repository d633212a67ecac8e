"""The first designs of a study."""

import torch
from torch import Tensor

from ..support.checks import ArrayLike, as_tensor, check_bounds, check_seed, integer
from ..support.sampling import unit_hypercube

# Numbers in a design: 0.8 GB, and a million runs of 100 inputs.
_MOST_ENTRIES = 100_000_000


def latin_hypercube(count: int, bounds: ArrayLike, seed: int = 0) -> Tensor:
    """`count` well-spread designs (count, d), with one in each of `count` slices of every input.

    `bounds` is `(2, d)`, lower then upper. An input whose bounds are equal stays at that value.
    """
    box = checked_box(bounds)
    count = integer("count", count, 1, _MOST_ENTRIES // box.shape[1])
    unit = unit_hypercube(count, box.shape[1], check_seed(seed))
    return torch.lerp(box[0], box[1], torch.from_numpy(unit).to(box))


def checked_box(bounds: ArrayLike, like: Tensor | None = None) -> Tensor:
    """(2, d), for the inputs and on the device of the points `like` (n, d)."""
    if hasattr(bounds, "lb"):  # SciPy's Bounds
        bounds = [bounds.lb.tolist(), bounds.ub.tolist()]
    box = as_tensor("bounds", bounds, None if like is None else like.device)
    if box.ndim not in (1, 2) or not box.numel():
        raise ValueError(f"bounds has shape {tuple(box.shape)}; expected (2, d), lower then upper")
    d = 1 if box.ndim == 1 else box.shape[len(box) == 2 or box.shape[1] != 2]
    # A point that no box encloses, since a design need not be where the runs are.
    return check_bounds(box, box.new_full((1, d if like is None else like.shape[-1]), torch.nan))
