"""Keeps float32 work at its full precision, whatever the caller has asked of torch."""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import torch


class _MatmulPrecision:
    """Torch has one setting for all threads, so the first to enter raises it for them all.

    The last to leave puts it back. A setting that was never lowered is not touched.
    """

    def __init__(self) -> None:
        self._lock, self._users = threading.Lock(), 0
        self._restore: Callable[[], None] | None = None

    def __enter__(self) -> None:
        with self._lock:
            self._users += 1
            self._restore = self._restore or _raised()

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._users -= 1
            if self._restore and not self._users:
                self._restore()
                self._restore = None


def _raised() -> Callable[[], None] | None:
    """Raises a lowered precision, and returns what lowers it again."""
    # From torch 2.9 on, each backend has a setting of its own beside the overall one.
    backends: list[Any] = [
        getattr(part, "matmul", None) for part in (torch.backends.cuda, torch.backends.mkldnn)
    ]
    own = {one: one.fp32_precision for one in backends if hasattr(one, "fp32_precision")}
    try:
        overall = torch.get_float32_matmul_precision()
    except RuntimeError:  # which torch raises if only a backend's own was lowered
        overall = "highest"
    if overall == "highest" and set(own.values()) <= {"none", "ieee"}:
        return None
    torch.set_float32_matmul_precision("highest")

    def restore() -> None:
        torch.set_float32_matmul_precision(overall)
        for backend, precision in own.items():
            backend.fp32_precision = precision

    return restore


_MATMUL_PRECISION = _MatmulPrecision()


@contextmanager
def full_float32(device: torch.device) -> Iterator[None]:
    """With no autocast, and no products in TF32 or bfloat16."""
    with torch.autocast(device.type, enabled=False), _MATMUL_PRECISION:
        yield
