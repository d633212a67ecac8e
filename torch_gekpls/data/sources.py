"""Runs that are visited a chunk at a time: in this process, or by the workers of a Dask cluster."""

from __future__ import annotations

import warnings
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial, reduce
from typing import Any, TypeVar
from uuid import uuid4

import numpy as np
import torch
from torch import Tensor

from ..support.checks import ArrayLike
from ..support.reporting import import_extra
from ..support.tensors import permutation, plain_tensors
from .checking import check_runs
from .runs import Runs

Total = TypeVar("Total")
Task = TypeVar("Task")
# All choices are made on a sample of this many runs, so their cost does not grow with n.
SAMPLE_RUNS = 20_000
_CHUNK_RUNS = 8192
# A task returns M² numbers, so each should cover many runs.
_MOST_RUNS_IN_A_TASK = 100_000


def is_dask_array(value: object) -> bool:
    return hasattr(value, "__dask_graph__") and hasattr(value, "chunks")


@dataclass(frozen=True)
class RunsInMemory:
    runs: Runs

    def __len__(self) -> int:
        return self.runs.X.shape[1]

    def take(self, rows: Tensor, client: Any) -> Runs:
        return self.runs.take(rows.to(self.runs.X.device))

    def chunks(self, size: int = _CHUNK_RUNS) -> Iterator[Runs]:
        for rows in torch.arange(len(self), device=self.runs.X.device).split(size):
            yield self.runs.take(rows)


@dataclass(frozen=True)
class RunsInDask:
    """Dask arrays X (n, d), y and perhaps dy, of which only a chunk at a time is computed."""

    arrays: tuple[Any, ...]
    bounds: ArrayLike = None

    @staticmethod
    def of(X: ArrayLike, y: ArrayLike, dy: ArrayLike, bounds: ArrayLike) -> RunsInDask:
        array = import_extra("dask.array", "dask")
        given = {"X": X, "y": y} | ({} if dy is None else {"dy": dy})
        arrays = {
            name: value if is_dask_array(value) else array.from_array(np.asarray(value))
            for name, value in given.items()
        }
        for name, value in arrays.items():
            if np.isnan(value.shape).any():
                raise ValueError(f"{name} has unknown chunks; call {name}.compute_chunk_sizes()")
            if value.shape[:1] != arrays["X"].shape[:1] or arrays["X"].ndim != 2:
                raise ValueError(
                    f"{name} has shape {value.shape}, but X has shape {arrays['X'].shape}; "
                    "Dask arrays need X as (n, d), and a row in each for every run"
                )
        return RunsInDask(tuple(arrays.values()), bounds)

    def __len__(self) -> int:
        return self.arrays[0].shape[0]

    def take(self, rows: Tensor, client: Any) -> Runs:
        """These rows, in this order, as runs in memory."""
        ordered, back = rows.sort()
        parts = _compute([array[ordered.numpy()] for array in self.arrays], client)
        try:
            runs = check_runs(*parts, bounds=self.bounds)
        except ValueError:
            for _ in self.chunks():  # which names the row as the user counts it
                pass
            raise
        return runs.take(back.argsort())

    def chunks(self, size: int = _CHUNK_RUNS) -> Iterator[Runs]:
        for task in self.tasks(max(size, *self.arrays[0].chunks[0])):
            yield _compute([task], None)[0]

    def tasks(self, size: int) -> list[Any]:
        delayed = import_extra("dask", "dask").delayed
        return [
            delayed(_checked_chunk)(start, *(array[start : start + size] for array in self.arrays))
            for start in range(0, len(self), size)
        ]


def draw_sample(source: RunsInMemory | RunsInDask, seed: int, client: Any) -> Runs:
    """Up to `SAMPLE_RUNS` runs, in random order."""
    return source.take(permutation(len(source), seed, torch.device("cpu"))[:SAMPLE_RUNS], client)


def _checked_chunk(start: int, *arrays: np.ndarray) -> Runs:
    try:
        return check_runs(*arrays)
    except ValueError as error:
        raise ValueError(f"counting from row {start}, {error}") from None


def is_running(client: Any) -> bool:
    """A model outlives its client, and then does the work itself."""
    return client is not None and client.status in ("running", "connecting")


def _compute(tasks: list[Any], client: Any) -> tuple[Any, ...]:
    with _large_graphs():
        scheduler = client if is_running(client) else None
        return import_extra("dask", "dask").compute(*tasks, scheduler=scheduler)


@contextmanager
def _large_graphs() -> Iterator[None]:
    """Dask advises scattering instead, but scattered data is lost with its worker."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sending large graph")
        yield


def results(
    function: Callable[[Task], Total], tasks: Iterable[Task], client: Any
) -> Iterator[Total]:
    """`map`, on the client's workers if there is one, with only a few tasks in memory at once.

    A task carries its data, so the scheduler can give it to another worker if one is lost.
    """
    if not is_running(client):
        yield from map(function, tasks)
        return
    waiting: deque[Any] = deque()
    most = 2 * max(1, sum(client.nthreads().values()))
    for task in tasks:
        with _large_graphs():
            waiting.append(client.submit(_Call(function, task), key=f"gekpls-{uuid4().hex}"))
        if len(waiting) > most:
            yield waiting.popleft().result()
    while waiting:
        yield waiting.popleft().result()


@dataclass(frozen=True)
class _Call:
    """Keeps Dask from searching a task's arguments for collections and keys."""

    function: Callable[[Any], Any]
    task: Any

    def __call__(self) -> Any:
        with plain_tensors():
            return self.function(self.task)


def total_over(
    source: RunsInMemory | RunsInDask,
    add: Callable[[Total | None, Runs], Total],
    merge: Callable[[Total, Total], Total],
    client: Any,
) -> Total:
    """Fold `add` over all the runs; on a cluster, over each task's share, and then `merge`."""
    if not is_running(client):
        total = None
        for chunk in source.chunks():
            total = add(total, chunk)
        assert total is not None
        return total
    size = min(_MOST_RUNS_IN_A_TASK, -(-len(source) // max(1, len(client.nthreads()))))
    if isinstance(source, RunsInMemory):
        return reduce(
            merge, results(partial(_total_of_share, add=add), source.chunks(size), client)
        )
    delayed = import_extra("dask", "dask").delayed
    shared = delayed(add, traverse=False, name=f"gekpls-{uuid4().hex}")
    totals = [delayed(_total_of_share)(task, shared) for task in source.tasks(size)]
    while len(totals) > 1:
        totals = [
            delayed(merge)(*totals[i : i + 2]) if i + 1 < len(totals) else totals[i]
            for i in range(0, len(totals), 2)
        ]
    return _compute(totals, client)[0]


def _total_of_share(runs: Runs, add: Callable[[Total | None, Runs], Total]) -> Total:
    return total_over(RunsInMemory(runs), add, lambda first, _: first, None)
