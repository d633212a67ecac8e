"""Fits the cases with and without each rule."""

from __future__ import annotations

import math
import sys
import time
from collections.abc import Callable, Iterator
from concurrent.futures import Executor
from functools import cache
from pathlib import Path

import pandas as pd

from torch_gekpls.models.surrogate import Surrogate

from ...markdown import table
from ..data import Task
from ..outside.report import geometric_mean, ratio
from ..outside.scores import Score, scored
from .cases import all_cases
from .switching import FAILURES, Watch
from .table import RULES

_cases = cache(all_cases)


def _scored(fit: Callable[[Task], Surrogate], task: Task) -> Score:
    """In the processor's seconds, which other work during so long a study hardly changes."""
    start = time.process_time()
    return scored(fit, task)._replace(seconds=time.process_time() - start)


def _with_all_rules(
    case: str, seed: int, folder: Path | None, rules: list[str]
) -> tuple[Score, set[str]]:
    """Its score, and the rules that mattered to it."""
    fit, task = _cases(seed, folder)[case]()
    with (watch := Watch()).over(RULES[name] for name in rules):
        fit(task)
    return _scored(fit, task), watch.mattered


def _without(case: str, seed: int, folder: Path | None, rule: str) -> Score:
    with RULES[rule].off():
        try:
            return _scored(*_cases(seed, folder)[case]())
        except FAILURES as error:
            print(f"{case} fails without {rule!r}: {error}", file=sys.stderr)
            return Score(math.inf, 0.0, 0.0, "")


def scores_of(
    pool: Executor, seed: int, folder: Path | None, rules: list[str], only: str
) -> Iterator[pd.DataFrame]:
    """Of each case with all the rules; then for each rule, of the cases that it mattered to."""
    cases = [case for case in _cases(seed, folder) if only in case]
    first = {case: pool.submit(_with_all_rules, case, seed, folder, rules) for case in cases}
    yield _table("", seed, {case: job.result()[0] for case, job in first.items()})
    repeats = {
        rule: {
            case: pool.submit(_without, case, seed, folder, rule)
            for case, job in first.items()
            if rule in job.result()[1]
        }
        for rule in rules
    }
    for rule, jobs in repeats.items():
        if jobs:
            yield _table(rule, seed, {case: job.result() for case, job in jobs.items()})
        print(f"seed {seed}, {rule}: {len(jobs)} cases", file=sys.stderr)


def _table(rule: str, seed: int, scores: dict[str, Score]) -> pd.DataFrame:
    rows = [(rule, case, seed, *score) for case, score in scores.items()]
    return pd.DataFrame(rows, columns=["rule", "case", "seed", *Score._fields])


def losses(scores: pd.DataFrame, rules: list[str]) -> str:
    """Each figure is without the rule, over or less that with it."""
    key = ["case", "seed"]
    whole = scores[scores["rule"] == ""].set_index(key)
    rows: list[list[object]] = []
    for rule in rules:
        own = scores[scores["rule"] == rule].set_index(key)
        without = pd.concat([own, whole.drop(own.index)]).loc[whole.index]
        errors = ratio(without["error"], whole["error"])
        worst = f"{errors.max():,.1f}: {errors.idxmax()[0]}" if errors.max() > 1.05 else ""
        uncovered = int((without["coverage"] < 0.8).sum() - (whole["coverage"] < 0.8).sum())
        blamed = int((without["blames"] != "").sum() - (whole["blames"] != "").sum())
        seconds = without["seconds"].sum() / whole["seconds"].sum()
        mean = f"{geometric_mean(errors):.2f}"
        rows.append([rule, mean, worst, f"{uncovered:+}", f"{blamed:+}", f"{seconds:.2f}"])
    return table(["Without", "Mean error", "Worst", "Cover under 80%", "Warnings", "Time"], rows)
