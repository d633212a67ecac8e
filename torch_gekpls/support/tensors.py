"""Small tensor helpers that every layer shares."""

import dataclasses
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

import torch
from torch import Tensor
from torch._C import _functorch

EPS = torch.finfo(torch.float64).eps
TINY = 1e-300
# Elements in one working array. On a CPU it is large enough for BLAS and stays in cache. On a GPU
# it is 256 MB, so that an operation takes far longer than its launch.
CHUNK_ELEMENTS = {"cpu": 1 << 18, "cuda": 1 << 25}

# A chunk's least size yields to this, as it must for thousands of outputs.
_MOST_ELEMENTS = 1 << 22

Record = TypeVar("Record")


@contextmanager
def plain_tensors() -> Iterator[None]:
    """Record no graph, and make no tensors of inference mode or `torch.func`, which do not last."""
    with torch.inference_mode(False), torch.no_grad(), torch._C._DisableFuncTorch():
        yield


def is_transformed(x: Tensor) -> bool:
    """Whether `vmap`, `jacfwd` or their like wrap it, so that no shape may depend on its values."""
    return not torch.compiler.is_compiling() and _functorch.is_functorch_wrapped_tensor(x)


def untransformed(x: Tensor) -> Tensor:
    """The values beneath any such wrapping, with the dimensions that `vmap` hides."""
    while is_transformed(x):
        x = _functorch.get_unwrapped(x)
    return x


def is_differentiated(x: Tensor) -> bool:
    return x.requires_grad or is_transformed(x)


def not_negative(x: Tensor) -> Tensor:
    """For a quantity that only round-off takes below zero, so its derivatives stand."""
    return x - x.detach().clamp_max(0)


def only_moving(convert: Callable[[Tensor], Tensor]) -> Callable[[Tensor], Tensor]:
    """What `Module.to` would do to a tensor, without any change of its dtype."""

    def moved(tensor: Tensor) -> Tensor:
        probe = convert(tensor.new_empty(0))
        return convert(tensor) if probe.dtype == tensor.dtype else tensor.to(probe.device)

    return moved


def map_tensors(record: Record, function: Callable[[Tensor], Tensor]) -> Record:
    """Copy a dataclass with `function` applied to each tensor, nested dataclasses included."""
    changes: dict[str, Any] = {}
    for name in record.__dataclass_fields__:  # type: ignore[attr-defined]
        value = getattr(record, name)
        if isinstance(value, Tensor):
            changes[name] = function(value)
        elif dataclasses.is_dataclass(value):
            changes[name] = map_tensors(value, function)
        elif isinstance(value, tuple) and all(map(dataclasses.is_dataclass, value)):
            changes[name] = tuple(map_tensors(item, function) for item in value)
    return dataclasses.replace(record, **changes)  # type: ignore[type-var]


def entries(record: Any, prefix: str = "") -> dict[str, Any]:
    """A dataclass's fields by name, with those of a nested one as "outer.inner"."""
    found: dict[str, Any] = {}
    for name in record.__dataclass_fields__:
        value = getattr(record, name)
        nested = hasattr(value, "__dataclass_fields__")
        found.update(entries(value, f"{prefix}{name}.") if nested else {prefix + name: value})
    return found


def with_entries(record: Record, changes: dict[str, Any], prefix: str = "") -> Record:
    """Copy a dataclass with some of its `entries` replaced."""
    values = {
        name: with_entries(value, changes, f"{prefix}{name}.")
        if dataclasses.is_dataclass(value := getattr(record, name))
        else changes.get(prefix + name, value)
        for name in record.__dataclass_fields__  # type: ignore[attr-defined]
    }
    return type(record)(**values)


def differ(first: Record, second: Record, among: Callable[[str], bool] = bool) -> bool:
    """Whether two dataclasses of tensors differ in those `entries`; by default in any."""
    others = entries(second)
    pairs = [
        (value, other)
        for name, value in entries(first).items()
        if value is not (other := others[name]) and among(name)
    ]
    if any(a is None or b is None or a.shape != b.shape for a, b in pairs):
        return True
    # All at once, since each answer is a wait for the device.
    return bool(pairs) and bool(torch.stack([(a != b).any() for a, b in pairs]).any())


def one_trial(record: Record, trial: int) -> Record:
    return map_tensors(record, lambda tensor: tensor[trial, None])


def take_rows(table: Tensor, rows: Tensor) -> Tensor:
    """Pick `rows` (B, ...) from each trial's `table` (B, n, ...)."""
    trial = torch.arange(len(table), device=table.device)
    return table[trial.view(-1, *[1] * (rows.ndim - 1)), rows]


def chunk_size(like: Tensor, cost: int) -> int:
    """How many items of `cost` elements make one working array on that tensor's device."""
    return CHUNK_ELEMENTS["cpu" if like.is_cpu else "cuda"] // max(cost, 1)


def in_chunks(function: Callable[[Tensor], Tensor], x: Tensor, cost: int, least: int = 1) -> Tensor:
    """Apply `function` to slices of dimension 1, where one index takes `cost` working elements."""
    size = max(min(least, _MOST_ELEMENTS // max(cost, 1)), chunk_size(x, cost), 1)
    if x.shape[1] <= size:
        return function(x)
    if is_differentiated(x):
        return torch.cat([function(part) for part in x.split(size, 1)], 1)
    # Small results kept between large temporaries fragment the heap, so write them into one array.
    first = function(x[:, :size])
    result = first.new_empty(len(first), x.shape[1], *first.shape[2:])
    result[:, :size] = first
    for start in range(size, x.shape[1], size):
        result[:, start : start + size] = function(x[:, start : start + size])
    return result


def running_sums(values: Tensor) -> Tensor:
    """`cumsum(-1)`, which CUDA refuses under deterministic algorithms."""
    return values @ values.new_ones(values.shape[-1], values.shape[-1]).triu_()


def known_mean(values: Tensor, dim: int) -> Tensor:
    """The mean of the entries that are not NaN, or zero where there are none."""
    return values.nanmean(dim).nan_to_num(0.0)


def known_median(values: Tensor, dim: int) -> Tensor:
    """`nanmedian`, which CUDA refuses along a dimension under deterministic algorithms."""
    middle = (~values.isnan()).sum(dim, keepdim=True).sub_(1).clamp_min_(0) // 2
    return values.sort(dim).values.gather(dim, middle).squeeze(dim)  # NaN is sorted last


def permutation(count: int, seed: int, device: torch.device) -> Tensor:
    """A seeded permutation, the same on every device, that leaves the global random state alone."""
    generator = torch.Generator().manual_seed(seed)
    return torch.randperm(count, generator=generator, device="cpu").to(device)
