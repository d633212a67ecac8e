"""`gk.fit` with a coarse model, beside the fine runs alone and SMT's MFK and MFKPLS."""

import warnings
from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np
from torch import Tensor

import torch_gekpls as gk
from torch_gekpls.design import latin_hypercube
from torch_gekpls.models.surrogate import Surrogate
from torch_gekpls.support.reporting import import_extra

from ..machine import timed
from ..markdown import table
from .data import Task
from .pairs import PAIRS, pair, with_wave
from .wing import Wing

_STATIONS, _COARSE_RUNS, _FINE_RUNS, _TRIALS = 8, 100, 100, 5
_SEED = 100  # no setting was chosen on these designs


def _pair_trials(name: str) -> Iterator[tuple[Task, Task]]:
    return (pair(name, seed, sloped=False) for seed in range(_SEED, _SEED + _TRIALS))


class _Wings:
    """Fuel burn at 31 points along the span, and at 7 without viscosity, waves or weight relief."""

    def __init__(self) -> None:
        fine = Wing(_STATIONS, with_wave=True, struct_weight_relief=True)
        self._coarse, twist = Wing(_STATIONS, 7, with_viscous=False), fine.x0[:_STATIONS]
        sides = (-1.5, 0.03, 3), (1.5, 0.15, 7)
        self._bounds = np.array([[*(twist + a), *[b] * _STATIONS, c] for a, b, c in sides])
        self._fine = self._runs(fine, latin_hypercube(_FINE_RUNS, self._bounds, _SEED).numpy())
        X = np.r_[self._fine.X, latin_hypercube(_COARSE_RUNS, self._bounds, _SEED + 1)]
        self._all_coarse = self._runs(self._coarse, X)

    def trials(self, n: int, nested: bool) -> Iterator[tuple[Task, Task]]:
        """Each has the next n fine runs, and is tested on the others."""
        for rows in np.arange(_TRIALS * n).reshape(_TRIALS, n):
            own = np.r_[rows[: n * nested], _FINE_RUNS + np.arange(_COARSE_RUNS - n * nested)]
            others = {"X_test": np.delete(self._fine.X, rows, 0)}
            others["y_test"] = np.delete(self._fine.y, rows)
            yield replace(_rows(self._fine, rows), **others), _rows(self._all_coarse, own)

    def _runs(self, wing: Wing, X: np.ndarray) -> Task:
        y, dy = map(np.array, zip(*map(wing.fuel_burn, X), strict=True))
        return Task(X, y, dy, X[:0], y[:0], self._bounds)


def _rows(task: Task, rows: np.ndarray) -> Task:
    return replace(task, X=task.X[rows], y=task.y[rows], dy=task.dy[rows])


def _fitted(task: Task, sloped: bool, coarse: Surrogate | None = None) -> Surrogate:
    return gk.fit(task.X, task.y, task.dy if sloped else None, task.bounds, low_fidelity=coarse)


def _with_gradients(wings: _Wings) -> str:
    rows, coarse = [], next(wings.trials(5, nested=False))[1]
    levels = {"7 points": (coarse, True), "7 points, values alone": (coarse, False)}
    levels |= {
        "misleading": (with_wave(coarse, 1), True),
        "useless": (with_wave(coarse, 0), True),
    }
    for name, (task, sloped) in levels.items():
        model = _fitted(task, sloped)
        for n in (5, 10, 20) if name == "7 points" else (5,):
            found = []
            for fine, _ in wings.trials(n, nested=False):
                both, X = _fitted(fine, True, model), fine.X_test
                covered = fine.coverage(both.predict(X), both.predict_variance(X, noise=True))
                found.append(
                    [*(fine.nrmse(x.predict(X)) for x in (both, _fitted(fine, True))), covered]
                )
            ours, alone, covered = np.mean(found, 0)
            rows.append([name, n, ours, alone, ours / alone, f"{covered:.0%}"])
    header = ["Coarse model", "Fine runs", "With it", "Alone", "Ratio", "95% intervals cover"]
    return table(header, rows)


def _smt(kind: str, fine: Task, coarse: Task) -> np.ndarray:
    components = min(3, fine.X.shape[1])
    options = {"n_comp": components, "theta0": [0.01] * components} if kind == "MFKPLS" else {}
    model = getattr(import_extra("smt.applications", "bench"), kind)(print_global=False, **options)
    model.set_training_values(coarse.X, coarse.y, name=0)
    model.set_training_values(fine.X, fine.y)
    model.train()
    return model.predict_values(fine.X_test)


def _ours(fine: Task, coarse: Task) -> Tensor:
    return _fitted(fine, False, _fitted(coarse, False)).predict(fine.X_test)


def _on_values(name: str, trials: Iterator[tuple[Task, Task]]) -> list:
    found = []
    for fine, coarse in trials:
        jobs = (
            partial(job, fine, coarse)
            for job in (_ours, partial(_smt, "MFK"), partial(_smt, "MFKPLS"))
        )
        results = [(fine.nrmse(predicted), seconds) for predicted, seconds in map(timed, jobs)]
        found.append(
            [fine.nrmse(_fitted(fine, False).predict(fine.X_test)), *np.transpose(results).ravel()]
        )
    return [name, f"{len(fine.X)}, {len(coarse.X)}", *np.exp(np.log(found).mean(0))]


def main() -> None:
    warnings.simplefilter("ignore")
    wings = _Wings()
    print(_with_gradients(wings), flush=True)
    rows = [_on_values(name, _pair_trials(name)) for name in PAIRS]
    rows += [_on_values("wing", wings.trials(n, nested=True)) for n in (5, 20)]
    header = ["Data", "Fine and coarse runs", "Fine alone", "Ours", "MFK", "MFKPLS"]
    print(table([*header, "Our seconds", "MFK's", "MFKPLS's"], rows))


if __name__ == "__main__":
    main()
