"""What a model's runs say of its space."""

from dataclasses import replace

import torch
from torch import Tensor

from .runs import Runs
from .space.inputs import Categorical, Real
from .space.space import Space, changed


def usual_box(runs: Runs) -> Tensor:
    """A model's own bounds, or else the range of its runs; (2, d)."""
    return torch.stack(runs.X[0].aminmax(dim=0)) if runs.bounds is None else runs.bounds[0]


def space_of(runs: Runs, box: Tensor | None = None) -> Space:
    """The one that was given; or else one with the ranges of `box`, by default the usual one."""
    space = runs.layout.space
    if space is not None and runs.bounds is not None and box is None:
        return space
    labels, ends = runs.input_labels(), (usual_box(runs) if box is None else box).T.tolist()
    ranges = dict(zip(labels, ends, strict=True))
    if space is None:
        return Space({name: Real(*pair) for name, pair in ranges.items()})
    numbers = {
        name: replace(kind, low=ranges[name][0], high=ranges[name][1])
        for name, kind in space.inputs.items()
        if not isinstance(kind, Categorical)
    }
    return changed(space, numbers)


def require_seen_levels(runs: Runs, name: str, coded: Tensor) -> None:
    """A model knows nothing of a level that its space has, but none of its runs."""
    assert runs.layout.space is not None
    coding = runs.layout.space.coding
    columns = coding.is_level[coding.source].nonzero()[0].tolist()
    is_asked = coded[..., columns].reshape(-1, len(columns)).any(0)
    is_unseen = is_asked & ~runs.X[..., columns].any(1).all(0)
    if is_unseen.any():
        label = coding.columns[columns[int(is_unseen.nonzero()[0])]]
        raise ValueError(f"{name} has {label}, a level that no run of the model has; add one")
