"""The problems, their sizes and their runs.

The functions are those of `uqtestfuns` (Wicaksono and Hecht, MIT licence), and generated ones.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import cache, partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy.stats import qmc

from torch_gekpls.support.reporting import import_extra

from .. import data
from ..data import Arrays, Task
from . import generated

DEVELOPMENT, SET_ASIDE, GENERATED, REAL = "development", "set aside", "generated", "real data"
PARTS = DEVELOPMENT, SET_ASIDE, GENERATED, REAL
# Never tune on these. They are a random third, drawn from the functions that had not been studied
# one by one, with the variants of one function kept together.
_SET_ASIDE = """
    Ackley Alemazkoor20D BratleyD Cheng2D DampedOscillator DetteCurved DetteExp Franke6
    GenzCornerPeak GenzDiscontinuous GenzOscillatory Ishigami LinkletterDecCoeffs LinkletterLinear
    McLainS2 McLainS3 Moon3D OTLCircuit OTLCircuit20D Oakley1D RSCircularPipeCrack
    RSDampedOscillator RSQuadratic SobolG SolarCell UndampedOscillator
""".split()  # noqa: SIM905
_FREE_DIMENSIONS = (6, 20)  # of a function that takes any number of inputs
_REAL_RUNS = (50, 120)
_TEST_POINTS, _TEST_SEED = 1000, 1_000_000
# Of an input's interquartile range. It balances a central difference's bias against round-off.
_STEP = 1e-5

_IN_SMT: dict[str, Callable[[], Arrays]] = {
    "airfoil": data.airfoil,
    "engine thrust": partial(data.engine, 0),
    "engine fuel": partial(data.engine, 1),
}
_IN_FILES: dict[str, tuple[str, Callable[[Path], Arrays]]] = {
    "wing lift": ("ONERA-M6.txt", partial(data.wing, output="Lift")),
    "wing drag": ("ONERA-M6.txt", partial(data.wing, output="Drag")),
    "foil drag": ("foil_drag.npz", data.archived),
    "plate compliance": ("plate_compliance.npz", data.archived),
    "reactor NO": ("reactor_no.npz", data.archived),
    "cascade mean": ("cascade_mean.npz", data.archived),
}


class Cell(NamedTuple):
    """One design of one problem."""

    problem: str
    d: int
    n: int
    gradients: bool
    seed: int

    @property
    def part(self) -> str:
        if self.problem in _IN_SMT | _IN_FILES:
            return REAL
        if self.problem.startswith(GENERATED):
            return GENERATED
        return SET_ASIDE if self.problem in _SET_ASIDE else DEVELOPMENT

    @property
    def label(self) -> str:
        alone = "" if self.gradients else ", values alone"
        return f"{self.problem}-{self.d}, n={self.n}{alone}"

    def task(self, folder: Path | None = None) -> Task:
        """Without bounds, since many inputs have none."""
        if self.part == REAL:
            task = data.split(_real(self.problem, folder), self.n, self.seed)
        elif self.part == GENERATED:
            task = generated.task(int(self.problem.split()[-1]), self.seed, self.d, self.n)
        else:
            task = _sampled(self.problem, self.d, self.n, self.seed)
        absent: dict[str, Any] = {"bounds": None} | ({} if self.gradients else {"dy": None})
        return replace(task, **absent)


def all_cells(seeds: Iterable[int], folder: Path | None) -> list[Cell]:
    """Of every function, and of the real data that is at hand. A problem's cells are adjacent."""
    sizes = [
        (name, d, n)
        for name, facts in _functions().items()
        for d in ([facts.input_dimension] if facts.input_dimension else _FREE_DIMENSIONS)
        for n in (max(6, 2 * d), max(15, min(10 * d, 100)))
    ]
    for name in _IN_SMT | _IN_FILES:
        if name not in absent_data(folder):
            sizes += [(name, _real(name, folder)[0].shape[1], n) for n in _REAL_RUNS]
    kinds = [(sloped, seed) for seed in seeds for sloped in (True, False)]
    cells = [Cell(*size, *kind) for size in sizes for kind in kinds]
    for number in range(generated.FUNCTIONS_PER_SEED):
        for sloped, seed in kinds:
            d, n = generated.size(number, seed, sloped)
            cells.append(Cell(f"{GENERATED} {number}", d, n, sloped, seed))
    return cells


def absent_data(folder: Path | None) -> dict[str, str]:
    """The real data sets whose files are not in the folder."""
    files = {name: file for name, (file, _) in _IN_FILES.items()}
    return {name: file for name, file in files.items() if not (folder and (folder / file).exists())}


def _functions() -> dict[str, Any]:
    package = import_extra("uqtestfuns", "bench")
    return {name: package.get_registry()[name] for name in package.list_functions(tabulate=False)}


@cache
def _real(name: str, folder: Path | None) -> Arrays:
    if name in _IN_SMT:
        return _IN_SMT[name]()
    file, read = _IN_FILES[name]
    assert folder is not None
    return read(folder / file)


class _Function:
    """Of one with several outputs, the last."""

    def __init__(self, name: str, d: int) -> None:
        self._function = import_extra("uqtestfuns", "bench").create(name, d)
        self._marginals = self._function.prob_input.marginals
        self.lower, self.upper = np.transpose([(x.lower, x.upper) for x in self._marginals])
        self.X_test = self.points(np.random.default_rng(_TEST_SEED).random((_TEST_POINTS, d)))
        self.y_test = self.values(self.X_test)

    def points(self, quantiles: np.ndarray) -> np.ndarray:
        columns = zip(self._marginals, quantiles.T, strict=True)
        return np.column_stack([marginal.icdf(column) for marginal, column in columns])

    def values(self, X: np.ndarray) -> np.ndarray:
        return np.reshape(self._function(X), (len(X), -1))[:, -1]

    def gradients(self, X: np.ndarray) -> np.ndarray:
        """By central differences, which stay within the function's domain."""
        quartiles = self.points(np.array([[0.25], [0.75]]).repeat(X.shape[1], 1))
        slopes = []
        for step in np.diag(_STEP * np.ptp(quartiles, axis=0)):
            ahead, behind = (np.clip(x, self.lower, self.upper) for x in (X + step, X - step))
            slopes.append((self.values(ahead) - self.values(behind)) / (ahead - behind).sum(1))
        return np.column_stack(slopes)


_function = cache(_Function)


@cache
def _sampled(name: str, d: int, n: int, seed: int) -> Task:
    """A Latin hypercube through the function's own distributions."""
    function = _function(name, d)
    X = function.points(qmc.LatinHypercube(d, seed=seed).random(n))
    box = np.stack([function.lower, function.upper])
    return Task(X, function.values(X), function.gradients(X), function.X_test, function.y_test, box)
