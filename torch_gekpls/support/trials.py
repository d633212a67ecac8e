"""Works on some trials of a batch, so that the others neither pay for it nor affect it."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, is_dataclass, replace
from typing import Any, TypeVar

import torch
from torch import Tensor

Record = TypeVar("Record")


@dataclass(frozen=True)
class Trials:
    """Some trials of a batch.

    A record is a tensor with the trials in front, or a dataclass or dict of records.
    """

    numbers: Tensor  # rising
    batch_size: int

    @staticmethod
    def where(mask: Tensor) -> Trials:
        return Trials(mask.nonzero()[:, 0], len(mask))

    @property
    def are_all(self) -> bool:
        return len(self.numbers) == self.batch_size

    def of(self, record: Record) -> Record:
        """The record of these trials alone."""
        if self.are_all:
            return record
        return _mapped(lambda tensor: tensor[self.numbers], record)

    def put(self, part: Record, into: Record) -> Record:
        """A record of the whole batch, with `part` for these trials."""
        if self.are_all:
            return part
        return _mapped(lambda whole, own: whole.index_copy(0, self.numbers, own), into, part)


def alike_trials(
    among: Tensor, keys: Iterable[Tensor], most: int | None = None
) -> Iterator[Trials]:
    """The trials `among` (B,), in groups of at most `most` that have the same whole `keys`."""
    B = len(among)
    numbers = among.nonzero()[:, 0]
    groups = [numbers] if len(numbers) else []
    if len(numbers) > 1:
        table = torch.cat([key.reshape(B, -1)[numbers].int() for key in keys], 1)
        kinds, labels = table.unique(dim=0, return_inverse=True)
        groups = [numbers[labels == kind] for kind in range(len(kinds))]
    for group in groups:
        yield from (Trials(part, B) for part in group.split(most or B))


def joined(parts: Iterable[tuple[Trials, Record]]) -> Record:
    """One record from those of groups which make up the batch."""
    groups, records = zip(*parts, strict=True)
    if len(records) == 1:
        return records[0]
    order = torch.cat([group.numbers for group in groups]).argsort()
    return _mapped(lambda *tensors: torch.cat(tensors)[order], *records)


def where_trials(trials: Tensor, new: Record, old: Record) -> Record:
    """The record that is `new` where `trials` (B,) holds, and `old` elsewhere."""

    def either(first: Tensor, second: Tensor) -> Tensor:
        if first is second:
            return first
        return torch.where(trials.view(-1, *[1] * (first.ndim - 1)), first, second)

    return _mapped(either, new, old)


def _mapped(function: Callable[..., Tensor], first: Any, *others: Any) -> Any:
    """Whatever has no axis of trials is taken from the first record."""
    if isinstance(first, Tensor):
        return function(first, *others) if first.ndim else first
    if isinstance(first, dict):
        return {key: _mapped(function, first[key], *(x[key] for x in others)) for key in first}
    if is_dataclass(first) and not isinstance(first, type):
        names = first.__dataclass_fields__
        tables = [{name: getattr(one, name) for name in names} for one in (first, *others)]
        return replace(first, **_mapped(function, *tables))
    return first
