"""Interleaved timings, and peak memory."""

from __future__ import annotations

import multiprocessing
import statistics
import threading
import warnings
from collections.abc import Callable, Iterable
from concurrent.futures import ProcessPoolExecutor
from typing import Any, TypeVar

import psutil
import torch
from threadpoolctl import threadpool_limits

from ..machine import timed

Result = TypeVar("Result")
_SAMPLING_SECONDS = 0.002
_QUICK_SECONDS, _QUICK_REPEATS = 0.3, 5


def interleaved(
    jobs: dict[str, Callable[[], Any]], rounds: int, device: str = "cpu"
) -> dict[str, tuple[Any, float]]:
    """Each job's result and median seconds. A quick job is warmed up and repeated in each round."""
    results, times = {}, {name: [] for name in jobs}  # type: ignore[var-annotated]
    for _ in range(rounds):
        for name, job in jobs.items():
            results[name], seconds = timed(job, device)
            quick = seconds < _QUICK_SECONDS or device != "cpu"
            times[name] += (
                [timed(job, device)[1] for _ in range(_QUICK_REPEATS)] if quick else [seconds]
            )
    return {name: (results[name], statistics.median(times[name])) for name in jobs}


def cholesky_job(device: str = "cpu") -> Callable[[], Any]:
    """The unit of time that carries over between machines: to factorise 3,000 rows."""
    matrix = torch.ones(3000, 3000, dtype=torch.float64, device=device).fill_diagonal_(2.0)
    return lambda: torch.linalg.cholesky(matrix)


def with_peak_memory(job: Callable[[], Result]) -> tuple[Result, float, float]:
    """The result, and the process's resident GB before the job and at its peak."""
    process, done = psutil.Process(), threading.Event()
    samples = [process.memory_info().rss]

    def watch() -> None:
        while not done.wait(_SAMPLING_SECONDS):
            samples.append(process.memory_info().rss)

    watcher = threading.Thread(target=watch)
    watcher.start()
    try:
        result = job()
    finally:
        done.set()
        watcher.join()
    return result, samples[0] / 1e9, max(*samples, process.memory_info().rss) / 1e9


def in_new_process(function: Callable[..., Result], *arguments: Any) -> Result:
    """Memory that an earlier job freed would hide this one's."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def _on_one_thread() -> None:
    warnings.simplefilter("ignore")
    torch.set_num_threads(1)
    threadpool_limits(1)


def workers() -> ProcessPoolExecutor:
    """A silent process of one thread for each of torch's threads."""
    spawn = multiprocessing.get_context("spawn")
    return ProcessPoolExecutor(torch.get_num_threads(), spawn, _on_one_thread)


def in_parallel(job: Callable[[Any], Result], items: Iterable[Any]) -> list[Result]:
    with workers() as pool:
        return list(pool.map(job, items))
