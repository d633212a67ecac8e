"""Joins and mixes records: tensors with the trials in front, or dataclasses or dicts of those."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import is_dataclass, replace
from typing import Any, TypeVar

import torch
from torch import Tensor

Record = TypeVar("Record")


def stacked(records: Sequence[Record]) -> Record:
    """One record of all their trials."""
    return _mapped(lambda *tensors: torch.cat(tensors), *records)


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
