"""`next_runs` with objectives: 20 first runs and ten batches of four, beside its peers."""

from __future__ import annotations

import argparse
import warnings
from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd
from scipy import optimize

import torch_gekpls as gk
from torch_gekpls.design import Categorical, Space, latin_hypercube, next_runs

from ..machine import describe
from ..markdown import table
from . import space_peers
from .measure import cholesky_job, interleaved
from .space_problems import FRONTS, MINIMA, MIXED, Study

FIRST, BATCH, BATCHES = 20, 4, 10
_BEYOND_NADIR = 0.1  # of the true front's extent: where the hypervolume is measured from
_RESTARTS = 30  # of SLSQP, for the optimum of a function with several minima
_FITTED_RUNS, _TEST_RUNS, _TEST_SEED = 30, 500, 1_000_000
_KEPT = 1e-6  # a limit or a rule counts as kept to within this


def goal_of(study: Study, outputs: int) -> dict:
    limited = range(outputs - study.limited, outputs)
    return {"minimize": [*range(limited.start)], "limits": dict.fromkeys(limited, (None, 0))}


def ours(study: Study, seed: int, batches: int = BATCHES) -> np.ndarray:
    """The results of all the runs, (n, k)."""
    X = latin_hypercube(FIRST, study.space, seed)
    for _ in range(batches):
        y, dy = study.run(X)
        model = gk.fit(X, y, dy, study.space, network=False)
        new = next_runs(model, BATCH, seed=seed, **goal_of(study, y.shape[1]))
        X = pd.concat([X, new], ignore_index=True)
    assert study.space.allows(X).all()
    return study.run(X)[0]


def slsqp(study: Study, starts: int = 1) -> tuple[float, int]:
    """The least value over every combination, and the runs that it took to know that."""
    coding, rules = study.space.coding, study.space.linear
    low, width = coding.low[coding.is_real], (coding.high - coding.low)[coding.is_real]
    best, runs, random = np.inf, 0, np.random.default_rng(0)
    for fixed in study.combinations():
        seen: dict[bytes, tuple[np.ndarray, np.ndarray]] = {}
        design = partial(_design, study, low, width, fixed)
        result = partial(_result, study, design, width, seen)
        offsets = rules.matrix @ coding.values(study.space.encode(design(0 * low)))[0]
        constraints = [_limit(result, -1 - output) for output in range(study.limited)]
        if len(offsets):
            matrix, ends = rules.matrix[:, coding.is_real] * width, (rules.lower, rules.upper)
            constraints.append(optimize.LinearConstraint(matrix, *(x - offsets for x in ends)))
        for start in [np.full(len(low), 0.5), *random.random((starts - 1, len(low)))]:
            found = optimize.minimize(
                partial(_objective, result),
                start,
                jac=True,
                method="SLSQP",
                bounds=[(0, 1)] * len(low),
                constraints=constraints,
                tol=1e-7,
            )
            best = min(best, found.fun) if found.success else best
        runs += len(seen)
    return best, runs


def _design(
    study: Study, low: np.ndarray, width: np.ndarray, fixed: dict, u: np.ndarray
) -> pd.DataFrame:
    return pd.DataFrame([dict(zip(study.reals, low + width * u, strict=True)) | fixed])


def _result(study: Study, design: Callable, width: np.ndarray, seen: dict, u: np.ndarray) -> tuple:
    if u.tobytes() not in seen:
        y, dy = study.run(design(u))
        seen[u.tobytes()] = y[0], dy[0] * width
    return seen[u.tobytes()]


def _objective(result: Callable, u: np.ndarray) -> tuple[float, np.ndarray]:
    y, dy = result(u)
    return y[0], dy[0]


def _limit(result: Callable, output: int) -> dict:
    return {
        "type": "ineq",
        "fun": lambda u: -result(u)[0][output],
        "jac": lambda u: -result(u)[1][output],
    }


def gap(study: Study, y: np.ndarray, optimum: float) -> float:
    """Of the best run that keeps the limits, as a share of the optimum."""
    keeps = (y[:, y.shape[1] - study.limited :] <= _KEPT).all(1)
    return max(y[keeps, 0].min(initial=np.inf) / optimum - 1, 0.0)


def hypervolume_share(study: Study, y: np.ndarray) -> float:
    assert study.front is not None
    reference = study.front.max(0) + _BEYOND_NADIR * np.ptp(study.front, axis=0)

    def volume(points: np.ndarray) -> float:
        first, second = np.minimum(points[points[:, 0].argsort()], reference).T
        heights = reference[1] - np.minimum.accumulate(second)
        return float(np.diff(first, append=reference[0]) @ heights)

    return volume(y) / volume(study.front)


def _row(
    name: str, study: Study, score: Callable, peer: Callable, options: argparse.Namespace
) -> list:
    """The median and each seed's score; and the peer's median."""
    scores = [score(ours(study, seed)) for seed in options.seeds]
    theirs = [score(peer(study, seed)) for seed in options.seeds] if options.peers else [np.nan]
    each = ", ".join(f"{one:.3g}" for one in scores)
    return [name + ", held out" * study.is_held_out, np.median(scores), each, np.median(theirs)]


def _mixed(name: str, options: argparse.Namespace) -> list:
    study = MIXED[name]
    optimum, runs = slsqp(study)
    score = partial(gap, study, optimum=optimum)
    return [*_row(name, study, score, space_peers.mixed_ego, options), runs]


def _front(name: str, options: argparse.Namespace) -> list:
    score = partial(hypervolume_share, FRONTS[name])
    return _row(name, FRONTS[name], score, space_peers.hypervolume_improvement, options)


def _minima(name: str, options: argparse.Namespace) -> list:
    score = partial(gap, MINIMA[name], optimum=slsqp(MINIMA[name], _RESTARTS)[0])
    return _row(name, MINIMA[name], score, space_peers.log_expected_improvement, options)


def _errors(name: str, options: argparse.Namespace) -> list:
    """Of one model, of a model for each level, and of SMT's; on 30 runs, as means of the seeds."""
    study = MIXED[name]
    space, asked = study.space, latin_hypercube(_TEST_RUNS, study.space, _TEST_SEED)
    (category,) = (x for x, kind in space.inputs.items() if isinstance(kind, Categorical))
    rest = Space({x: kind for x, kind in space.inputs.items() if x != category})
    actual, errors = study.run(asked)[0][:, 0], []
    for seed in options.seeds:
        X = latin_hypercube(_FITTED_RUNS, space, seed)
        y, dy = (part[:, 0] for part in study.run(X))
        apart = np.empty(len(asked))
        for level in X[category].unique():
            own, there = X[category] == level, asked[category] == level
            apart[there] = gk.fit(X[own], y[own], dy[own], rest).predict(asked[there])
        together = [gk.fit(X, y, slopes, space).predict(asked).numpy() for slopes in (dy, None)]
        theirs = space_peers.mixed_kriging(space, X, y, asked)
        found = [
            np.sqrt(np.mean((x - actual) ** 2)) for x in (together[0], apart, together[1], theirs)
        ]
        errors.append(np.array(found) / actual.std())
    return [name + ", held out" * study.is_held_out, *np.mean(errors, 0)]


def batch_time() -> str:
    """With 60 runs, as at the end of a study."""
    study = FRONTS["concave, d=20"]
    X = latin_hypercube(FIRST + BATCH * BATCHES, study.space)
    model = gk.fit(X, *study.run(X), study.space, network=False)
    jobs: dict = {
        "unit": cholesky_job(),
        "one objective": partial(next_runs, model, BATCH, minimize=1),
        "two objectives": partial(next_runs, model, BATCH, minimize=[0, 1]),
    }
    seconds = {name: taken for name, (_, taken) in interleaved(jobs, 3).items()}
    unit = seconds.pop("unit")
    return table(["One batch, d=20", "Choleskys"], [[x, s / unit] for x, s in seconds.items()])


_TABLES = (
    (MIXED, _mixed, ["Gap", "Each seed", "SMT's EGO, twice the runs", "SLSQP's runs"]),
    (FRONTS, _front, ["Hypervolume", "Each seed", "qLogNEHVI, twice the runs"]),
    (MINIMA, _minima, ["Gap", "Each seed", "LogEI, one at a time"]),
)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    names = [*MIXED, *FRONTS, *MINIMA, "errors", "time"]
    parser.add_argument("--only", nargs="+", choices=names, default=names, metavar="PROBLEM")
    parser.add_argument("--seeds", type=int, nargs="+", default=[0, 1, 2])
    parser.add_argument("--peers", action="store_true", help="which take far longer")
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    print(describe("cpu"))
    for studies, row, header in _TABLES:
        if rows := [row(name, options) for name in studies if name in options.only]:
            print(table(["Problem", *header], rows), flush=True)
    if "errors" in options.only:
        rows = [_errors(name, options) for name, study in MIXED.items() if not study.limited]
        print(table(["Problem", "NRMSE", "A model for each level", "Values alone", "SMT"], rows))
    if "time" in options.only:
        print(batch_time())


if __name__ == "__main__":
    main()
