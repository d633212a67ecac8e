"""Refuses a job that would not fit, before anything is allocated."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache
from pathlib import Path, PurePosixPath

import psutil
import torch

_DEFAULT_SHARE = 0.5
_MEMBERSHIP, _CGROUPS = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")


@dataclass(frozen=True)
class Wording:
    """Part of a message, as it is put to a user of Python and to one of the command."""

    python: str
    command: str

    def __add__(self, other: "str | Wording") -> "Wording":
        other = Wording(other, other) if isinstance(other, str) else other
        return Wording(self.python + other.python, self.command + other.command)

    def __radd__(self, other: str) -> "Wording":
        return Wording(other, other) + self


AUTOMATIC = Wording("gk.fit", "--model auto")
FEWER_FITS = Wording("fewer outputs or trials at a time", "fewer outputs at a time")


class MemoryLimitError(ValueError):
    """A job was refused for its size."""

    def __init__(self, wording: Wording) -> None:
        super().__init__(wording)
        self.wording = wording

    def __str__(self) -> str:
        return self.wording.python


@cache
def default_limit_gb(device: torch.device) -> float:
    """Half of the device's memory, or of what a container, batch job or `ulimit` leaves of it."""
    if device.type == "cuda":
        total = torch.cuda.get_device_properties(device).total_memory
    else:
        total = min([psutil.virtual_memory().total, *_cgroup_limits(), *_address_space()])
    return _DEFAULT_SHARE * total / 1e9


def _address_space() -> Iterator[int]:
    """In bytes, what `ulimit -v` leaves beside the libraries that are mapped already."""
    if hasattr(psutil, "RLIMIT_AS"):
        process = psutil.Process()
        if (limit := process.rlimit(psutil.RLIMIT_AS)[0]) != psutil.RLIM_INFINITY:
            yield max(limit - process.memory_info().vms, 1)


def _cgroup_limits() -> Iterator[int]:
    """In bytes, of this process's groups and all above them, in both versions of cgroups."""
    groups = {PurePosixPath("/")}
    for line in _text(_MEMBERSHIP).splitlines():
        _, controllers, group = line.split(":", 2)
        if not controllers or "memory" in controllers.split(","):
            groups |= {PurePosixPath(group), *PurePosixPath(group).parents}
    for group in (str(group).lstrip("/") for group in groups):
        for file in (("memory", group, "memory.limit_in_bytes"), (group, "memory.max")):
            if (limit := _text(_CGROUPS.joinpath(*file)).strip()).isdigit() and int(limit):
                yield int(limit)


def _text(path: Path) -> str:
    try:
        return path.read_text()
    except OSError:
        return ""


def gigabytes(elements: float) -> float:
    """The size of so many float64 numbers."""
    return 8 * elements / 1e9


def require_memory(
    elements: float,
    limit_gb: float | None,
    job: str | Wording,
    instead: str | Wording,
    is_partial: bool = False,
) -> None:
    """Refuse the job if `elements` float64 numbers exceed the limit, by default the CPU's.

    `is_partial` says that only the start of the job was counted.
    """
    limit_gb = limit_gb or default_limit_gb(torch.device("cpu"))
    if gigabytes(elements) > limit_gb:
        size = "more memory" if is_partial else f"about {gigabytes(elements):,.3g} GB of memory"
        need = f" needs {size}, over the limit of {limit_gb:.3g} GB. Use "
        setting = Wording(", or raise memory_limit_gb.", ", or raise --memory-limit-gb.")
        raise MemoryLimitError(job + (need + (instead + setting)))
