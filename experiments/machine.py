"""Where and with what a figure was measured."""

from __future__ import annotations

import argparse
import platform
import time
from collections.abc import Callable
from importlib import metadata
from pathlib import Path
from typing import TypeVar

import psutil
import torch

Result = TypeVar("Result")
_PACKAGES = (
    "torch-gekpls",
    "torch",
    "gpytorch",
    "numpy",
    "scipy",
    "pyDOE2",
    "pyDOE3",
    "botorch",
    "smt",
    "egobox",
)


def describe(device: str) -> dict[str, object]:
    """Versions and hardware."""
    versions = {"python": platform.python_version()}
    for package in _PACKAGES:
        try:
            versions[package] = metadata.version(package)
        except metadata.PackageNotFoundError:
            continue
    on_gpu = torch.device(device).type == "cuda"
    hardware = {
        "processor": _processor(),
        "threads": torch.get_num_threads(),
        "memory_gb": round(psutil.virtual_memory().total / 1e9, 1),
        "device": torch.cuda.get_device_name(device) if on_gpu else "cpu",
    }
    return {"versions": versions, "hardware": hardware}


def require_device(device: str) -> None:
    """Raise a ValueError unless torch can compute there."""
    try:
        kind = torch.device(device).type
    except RuntimeError:
        kind = "unknown"
    if kind not in ("cpu", "cuda"):
        raise ValueError(f"--device must be cpu, cuda or cuda:N; got {device!r}")
    if kind == "cuda" and not torch.cuda.is_available():
        raise ValueError(f"--device {device}: this torch finds no CUDA device")


def device_argument(text: str) -> str:
    """The argparse type of --device."""
    try:
        require_device(text)
    except ValueError as error:
        raise argparse.ArgumentTypeError(str(error)) from None
    return text


def timed(job: Callable[[], Result], device: str = "cpu") -> tuple[Result, float]:
    """The job's result and its seconds, with all queued GPU work counted."""

    def clock() -> float:
        if torch.device(device).type == "cuda":
            torch.cuda.synchronize(device)
        return time.perf_counter()

    start = clock()
    return job(), clock() - start


def _processor() -> str:
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    names = [line.partition(":")[2].strip() for line in lines if line.startswith("model name")]
    return names[0] if names else platform.processor()
