"""What the library tells its caller besides results: doubts, progress and missing extras."""

import importlib
import inspect
import sys
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar
from types import ModuleType

from tqdm import tqdm

_SECONDS_BEFORE_PROGRESS = 2.0  # long enough to wonder
_INTERNAL = ("torch_gekpls.", "torch.", "contextlib")
_listener: ContextVar[Callable[[str], None] | None] = ContextVar("listener", default=None)
_silent: ContextVar[bool] = ContextVar("silent", default=False)


def warn(message: str) -> None:
    """Warn at the first line outside this package, which is the one that the user can change."""
    if _silent.get():
        return
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").startswith(_INTERNAL):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, UserWarning, stacklevel=level)


def listed(items: Sequence[object], most: int = 5) -> str:
    """The first few, for a message."""
    return ", ".join(map(str, items[:most])) + (", ..." if len(items) > most else "")


def advance(stage: str) -> None:
    """Tell whoever listens that one more step of `stage` is done."""
    if listener := _listener.get():
        listener(stage)


def listening(listener: Callable[[str], None]) -> AbstractContextManager[None]:
    """Call `listener` at each step of the fits inside the block."""
    return _setting(_listener, listener)


def progress_bar(
    unit: str, total: int | None = None, shown: bool | None = None, delayed: bool = True
) -> tqdm:
    """By default on a terminal or in a notebook only, and not for a short job."""
    delay = _SECONDS_BEFORE_PROGRESS if delayed and not shown else 0.0
    if shown is None:
        shown = "ipykernel" in sys.modules or bool(sys.stderr and sys.stderr.isatty())
    return tqdm(total=total, unit=unit, disable=not shown, leave=False, delay=delay)


@contextmanager
def progress(job: str, counted: str = "", total: int | None = None) -> Iterator[None]:
    """Count a job's steps where a progress bar would show, unless someone listens already.

    Of the stage `counted`, a `total` of steps may be known.
    """
    if _listener.get() or _silent.get():
        yield
        return
    start = time.monotonic()
    bar: tqdm | None = None
    done = 0

    def step(stage: str) -> None:
        nonlocal bar, done
        done += total is None or stage == counted
        if bar is None:
            if time.monotonic() - start < _SECONDS_BEFORE_PROGRESS:
                return  # a bar costs as much as a small fit's step
            bar = progress_bar(" steps", total, delayed=False)
        bar.set_description(f"{job}: {stage}", refresh=False)
        bar.update(done - bar.n)

    try:
        with listening(step):
            yield
    finally:
        if bar is not None:
            bar.close()


def silenced() -> AbstractContextManager[None]:
    """Raise no warning of ours in the block; Python's own filters are not safe across threads."""
    return _setting(_silent, True)


@contextmanager
def _setting(variable: ContextVar, value: object) -> Iterator[None]:
    token = variable.set(value)
    try:
        yield
    finally:
        variable.reset(token)


def import_extra(module: str, extra: str) -> ModuleType:
    """Import an optional dependency, or name the extra that brings it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"{module} is needed here; it comes with the '{extra}' extra: "
            f"pip install 'torch-gekpls[{extra}]'"
        ) from error
