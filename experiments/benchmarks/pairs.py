"""Functions that come with a coarse version."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_gekpls.design import latin_hypercube
from torch_gekpls.problems import Problem

from .data import Task, evaluated

Function = Callable[[Tensor], Tensor]


def _forrester(x: Tensor) -> Tensor:
    return (6 * x[:, 0] - 2) ** 2 * (12 * x[:, 0] - 4).sin()


def _currin(x: Tensor) -> Tensor:
    a, b = x[:, 0], x[:, 1].clamp_min(1e-9)
    ratio = (2300 * a**3 + 1900 * a**2 + 2092 * a + 60) / (100 * a**3 + 500 * a**2 + 4 * a + 20)
    return -(-1 / (2 * b)).expm1() * ratio


def _blurred_currin(x: Tensor) -> Tensor:
    shifts = x.new_tensor([[1, 1], [1, -1], [-1, 1], [-1, -1]]) / 20
    return torch.stack([_currin(x + shift) for shift in shifts]).mean(0)


def _park(x: Tensor) -> Tensor:
    a, b, c, d = x.unbind(1)
    return ((a**2 + (b + c**2) * d).sqrt() - a) / 2 + (a + 3 * d) * (1 + c.sin()).exp()


def _rough_park(x: Tensor) -> Tensor:
    return (1 + x[:, 0].sin() / 10) * _park(x) - 2 * x[:, 0] + x[:, 1:3].square().sum(1) + 0.5


def _borehole(x: Tensor, factor: float = 2 * np.pi, offset: float = 1.0) -> Tensor:
    well, reach, upper, high, lower, low, length, conductivity = x.unbind(1)
    log = (reach / well).log()
    resistance = offset + 2 * length * upper / (log * well**2 * conductivity) + upper / lower
    return factor * upper * (high - low) / (log * resistance)


_BOREHOLE = [[0.05, 100, 63070, 990, 63.1, 700, 1120, 9855]]
_BOREHOLE += [[0.15, 50000, 115600, 1110, 116, 820, 1680, 12045]]
# The two levels of Forrester and others (2007) and of Xiong and others (2013), their bounds, and
# the numbers of fine and coarse runs.
PAIRS: dict[str, tuple[Function, Function, list, int, int]] = {
    "Forrester": (_forrester, lambda x: _forrester(x) / 2 + 10 * x[:, 0] - 10, [[0], [1]], 4, 11),
    "Currin": (_currin, _blurred_currin, [[0, 0], [1, 1]], 8, 30),
    "Park": (_park, _rough_park, [[0] * 4, [1] * 4], 10, 50),
    "borehole": (_borehole, partial(_borehole, factor=5, offset=1.5), _BOREHOLE, 10, 60),
}


def pair(name: str, seed: int, sloped: bool) -> tuple[Task, Task]:
    """The fine runs and the coarse ones, which include their designs, as MFK needs."""
    fine, coarse, bounds, few, many = PAIRS[name]
    test, X = latin_hypercube(2000, bounds, 1_000_000), latin_hypercube(few, bounds, seed)
    designs = X, torch.cat([X, latin_hypercube(many - few, bounds, 100 + seed)])
    box = torch.tensor(bounds, dtype=X.dtype)
    tasks = (
        evaluated(Problem(name, function, box), design, test)
        for function, design in zip((fine, coarse), designs, strict=True)
    )
    absent: dict[str, Any] = {} if sloped else {"dy": None}
    first, second = (replace(task, **absent) for task in tasks)
    return first, second


def with_wave(task: Task, kept: float) -> Task:
    """That share of the results, plus a wave of one and a half times their spread."""
    rates = 3 * np.linspace(-1, 1, task.X.shape[1]) / np.diff(task.bounds, axis=0)[0]
    phase, size = task.X @ rates, 1.5 * task.y.std()
    y, dy = size * np.sin(phase), size * np.cos(phase)[:, None] * rates
    return replace(task, y=kept * task.y + y, dy=kept * task.dy + dy)
