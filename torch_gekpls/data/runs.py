"""The user's runs, checked, in the user's units, with trials and outputs on one leading axis."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ..support.checks import ArrayLike, column_names
from ..support.tensors import map_tensors, take_rows
from .space.space import Space

# With more outputs, `gk.fit` shares its work among them. Up to it, that would save little time.
MOST_SEPARATE_OUTPUTS = 12


@dataclass(frozen=True)
class Layout:
    """How the B independent fits map to the user's trial dimensions and outputs."""

    trials: tuple[int, ...]
    outputs: int | None
    input_names: tuple[str, ...] | None = None  # of the columns, which a space may have coded
    output_names: tuple[str, ...] | None = None
    space: Space | None = None

    @property
    def is_field(self) -> bool:
        return (self.outputs or 1) > MOST_SEPARATE_OUTPUTS

    def output_labels(self) -> tuple[str, ...]:
        """The outputs' names, or made-up ones."""
        count = self.outputs or 1
        made_up = ("y",) if count == 1 else tuple(f"y{i + 1}" for i in range(count))
        return self.output_names or made_up

    def input_label(self, axis: int) -> str:
        return self.input_names[axis] if self.input_names else f"input {axis}"

    def which(self, fit: int) -> str:
        """For a message about one of the B fits; empty if there is only one."""
        if self.trials:
            return f" in fit {fit} of the batch"
        return f" for {self.output_labels()[fit]}" if (self.outputs or 1) > 1 else ""

    def in_input_order(self, name: str, X: ArrayLike) -> ArrayLike:
        """A data frame's columns in the order of the training frame's; anything else as it is.

        With a space, they are coded too.
        """
        if self.space is not None:
            return self.space.coding.encoded(name, X)
        columns = column_names(X) if hasattr(X, "columns") else None
        if self.input_names is None or columns is None:
            return X
        if missing := [column for column in self.input_names if column not in columns]:
            raise ValueError(
                f"{name} lacks the column {missing[0]!r}, which the model was trained on; to "
                "go by position, pass an array"
            )
        return X[list(self.input_names)]

    @property
    def batch_shape(self) -> torch.Size:
        return torch.Size(self.trials if self.outputs is None else (*self.trials, self.outputs))

    def per_fit(self, values: Tensor) -> Tensor:
        """(B, ...) to a copy of shape (*trials, [k], ...)."""
        shaped = values.reshape((*self.batch_shape, *values.shape[1:]))
        return shaped.clone(memory_format=torch.contiguous_format)

    def flat(self, values: Tensor) -> Tensor:
        """The inverse of `per_fit`, as a view."""
        return values.reshape(self.batch_shape.numel(), *values.shape[len(self.batch_shape) :])

    def share(self, array: Tensor) -> Tensor:
        """(*trials, a, b) to (B, a, b), repeated for each output."""
        flat = array.reshape(-1, *array.shape[-2:])
        if self.is_field and not self.trials:  # thousands of copies would fill the memory
            return flat.clone().expand(self.outputs or 1, -1, -1)
        return flat.repeat_interleave(self.outputs or 1, 0)

    def flatten(self, array: Tensor) -> Tensor:
        """(*trials, n, [k], ...) to a copy of shape (B, n, ...)."""
        lead = len(self.trials)
        if self.outputs is not None:
            array, lead = array.movedim(lead + 1, lead), lead + 1
        return array.clone(memory_format=torch.contiguous_format).view(-1, *array.shape[lead:])

    def restore(self, array: Tensor) -> Tensor:
        """(B, n, ...) to (*trials, n, [k], ...)."""
        array, lead = self.per_fit(array), len(self.trials)
        return array if self.outputs is None else array.movedim(lead, lead + 1)


@dataclass(frozen=True)
class Runs:
    """Simulation runs. NaN marks what is unknown, or was merged into its duplicate."""

    layout: Layout
    X: Tensor  # (B, n, d)
    y: Tensor  # (B, n)
    dy: Tensor | None = None  # (B, n, d)
    noise: Tensor | None = None  # (B, n) known variances
    gradient_noise: Tensor | None = None  # (B, n, d)
    bounds: Tensor | None = None  # (B, 2, d)

    def columns(self) -> dict[str, Tensor]:
        """The tensors that have a row for each run."""
        names = ("X", "y", "dy", "noise", "gradient_noise")
        return {name: value for name in names if (value := getattr(self, name)) is not None}

    def input_labels(self) -> list[str]:
        """The inputs' names, or made-up ones."""
        return list(self.layout.input_names or (f"x{i + 1}" for i in range(self.X.shape[-1])))

    def take(self, rows: Tensor) -> Runs:
        """The runs at `rows`: (r,) for all trials, or (B, r)."""
        rows = rows.expand(len(self.X), -1)
        taken: dict = {name: take_rows(value, rows) for name, value in self.columns().items()}
        return replace(self, **taken)

    def sliced(self, rows: slice) -> Runs:
        views: dict = {name: value[:, rows] for name, value in self.columns().items()}
        return replace(self, **views)

    def of_fits(self, fits: Tensor) -> Runs:
        """Some of the fits, as outputs that keep their names."""
        labels = self.layout.output_labels()
        names = [labels[fit % len(labels)] for fit in fits.tolist()]
        layout = replace(self.layout, trials=(), outputs=len(names), output_names=tuple(names))
        return replace(map_tensors(self, lambda tensor: tensor[fits]), layout=layout)

    def starts_with(self, other: Runs) -> bool:
        first = self.sliced(slice(other.X.shape[1]))
        return all(
            torch.allclose(value, getattr(first, name), rtol=0, atol=0, equal_nan=True)
            for name, value in other.columns().items()
        )

    def extend(self, new: Runs) -> Runs:
        """These runs, then `new`. Absent gradients are unknown, and absent noise is the mean."""
        joined: dict = {}
        old_columns, new_columns = self.columns(), new.columns()
        for name in {**old_columns, **new_columns}:
            old, added = old_columns.get(name), new_columns.get(name)
            blank = math.nan if name == "dy" else 0.0
            if old is None:
                old = torch.full_like(self.y if name == "noise" else self.X, blank)
            if added is None:
                added = torch.full_like(new.y if name == "noise" else new.X, blank)
                added = added + old.mean(1, keepdim=True)
            joined[name] = torch.cat([old, added], 1)
        return replace(self, **joined)
