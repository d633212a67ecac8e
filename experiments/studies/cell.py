"""One cell of a study: a model on a problem, with all its trials as one batch."""

from __future__ import annotations

import hashlib
import re
import warnings
from dataclasses import astuple, dataclass
from functools import lru_cache
from typing import Any

import torch
from torch import Tensor

import torch_gekpls as gk
from torch_gekpls.problems import get_problem, nrmse, relative_error
from torch_gekpls.support.memory import MemoryLimitError

from ..machine import describe, require_device, timed

VALUE_MODELS = {"kriging": gk.Kriging, "kpls": gk.KPLS, "kplsk": gk.KPLSK}
MODEL_NAMES = re.compile(r"kriging|kpls|kplsk|indirect_gek|direct_gek|automatic|gekpls(\d+|d)")
_VALIDATION_SEEDS = 1_000_000


@dataclass(frozen=True)
class Cell:
    """`n` is the number of runs that the model sees. Trial t has the seed `seed + t`."""

    problem: str
    d: int
    model: str
    n: int
    step: float | str | None
    trials: int
    seed: int
    validation_points: int

    @property
    def name(self) -> str:
        digest = hashlib.sha256(repr(astuple(self)).encode()).hexdigest()[:8]
        return f"{self.problem}-d{self.d}-{self.model}-n{self.n}-{digest}"

    @property
    def derivatives(self) -> int:
        """How many the model keeps at each run."""
        if self.model in VALUE_MODELS:
            return 0
        count = self.model.removeprefix("gekpls")
        return int(count) if count.isdigit() else self.d

    @property
    def rows(self) -> int:
        return self.n * (1 + self.derivatives)


def run_cell(cell: Cell, device: str, memory_limit_gb: float | None) -> dict[str, Any]:
    """The cell's measurements, or the reason why there are none."""
    seeds = [*range(cell.seed, cell.seed + cell.trials)]
    try:
        require_device(device)
        with warnings.catch_warnings(record=True) as doubts:
            warnings.simplefilter("always", UserWarning)
            measured = _measure_splitting(cell, seeds, device, memory_limit_gb)
    except (MemoryLimitError, MemoryError, torch.OutOfMemoryError) as error:
        return {"status": "oversized", "reason": str(error)}
    except Exception as error:  # one cell must not end a sweep
        return {"status": "failed", "reason": f"{type(error).__name__}: {error}"}
    return {
        "status": "done",
        **measured,
        "seeds": seeds,
        "validation_seeds": [_VALIDATION_SEEDS + seed for seed in seeds],
        "warnings": sorted(
            {str(doubt.message) for doubt in doubts if doubt.category is UserWarning}
        ),
        **describe(device),
    }


def _measure_splitting(
    cell: Cell, seeds: list[int], device: str, limit: float | None
) -> dict[str, list]:
    try:
        return _measure(cell, seeds, device, limit)
    except (MemoryLimitError, torch.OutOfMemoryError):
        if len(seeds) == 1:
            raise
    half = len(seeds) // 2
    first, second = (
        _measure_splitting(cell, part, device, limit) for part in (seeds[:half], seeds[half:])
    )
    return {name: first[name] + second[name] for name in first}


def _measure(cell: Cell, seeds: list[int], device: str, limit: float | None) -> dict[str, list]:
    problem = get_problem(cell.problem, cell.d)
    X = problem.sample(cell.n, seeds).to(device)
    y, dy = problem.value_and_gradient(X)
    options = {"bounds": problem.bounds.to(device), "memory_limit_gb": limit}
    model, seconds = timed(lambda: _fit(cell, X, y, dy, options), device)
    Xq = _validation_points(cell.problem, cell.d, cell.validation_points, tuple(seeds)).to(device)
    predicted, actual = model.predict(Xq), problem(Xq)
    steps = getattr(model, "step", None)
    return {
        "relative_error": relative_error(predicted, actual).tolist(),
        "nrmse": nrmse(predicted, actual).tolist(),
        "seconds": [seconds / len(seeds)] * len(seeds),
        "batch_size": [len(seeds)] * len(seeds),
        "chosen_step": [None] * len(seeds) if steps is None else steps.tolist(),
    }


@lru_cache(maxsize=2)
def _validation_points(name: str, d: int, count: int, seeds: tuple[int, ...]) -> Tensor:
    return get_problem(name, d).sample(
        count, [_VALIDATION_SEEDS + seed for seed in seeds], "random"
    )


def _fit(cell: Cell, X: Tensor, y: Tensor, dy: Tensor, options: dict[str, Any]) -> Any:
    if cell.model in VALUE_MODELS:
        return VALUE_MODELS[cell.model](X, y, **options).fit()
    if cell.model == "automatic":
        return gk.fit(X, y, dy, **options)
    if cell.model == "direct_gek":
        return gk.DirectGEK(X, y, dy, **options).fit()
    if cell.model == "indirect_gek":
        return gk.IndirectGEK(X, y, dy, step=cell.step, **options).fit()
    return gk.GEKPLS(X, y, dy, extra_points=cell.derivatives, step=cell.step, **options).fit()
