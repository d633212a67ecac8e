"""Refuses a job that would not fit, before anything is allocated."""

from functools import cache
from pathlib import Path

import psutil
import torch

_DEFAULT_SHARE = 0.5
_CONTAINER_LIMIT = Path("/sys/fs/cgroup/memory.max")


class MemoryLimitError(ValueError):
    """A job was refused for its size."""


@cache
def default_limit_gb(device: torch.device) -> float:
    """Half of the device's memory, or of the container's where that is less."""
    if device.type == "cuda":
        total = torch.cuda.get_device_properties(device).total_memory
    else:
        total = psutil.virtual_memory().total
        if _CONTAINER_LIMIT.is_file() and (text := _CONTAINER_LIMIT.read_text().strip()).isdigit():
            total = min(total, int(text))
    return _DEFAULT_SHARE * total / 1e9


def gigabytes(elements: float) -> float:
    """The size of so many float64 numbers."""
    return 8 * elements / 1e9


def require_memory(elements: float, limit_gb: float, job: str, instead: str) -> None:
    """Refuse the job if `elements` float64 numbers exceed the limit."""
    if gigabytes(elements) > limit_gb:
        raise MemoryLimitError(
            f"{job} needs about {gigabytes(elements):,.3g} GB of memory, over the limit of "
            f"{limit_gb:.3g} GB. Use {instead}, or raise memory_limit_gb."
        )
