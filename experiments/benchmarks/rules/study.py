"""Fits the cases with and without each rule."""

from __future__ import annotations

import math
import sys
import time
from collections.abc import Iterator
from concurrent.futures import Executor, as_completed
from functools import cache, partial
from pathlib import Path
from random import Random

import numpy as np
import pandas as pd

from ...markdown import table
from ..outside.report import ratio
from ..outside.scores import EQUAL_BELOW, Score, scored
from .cases import all_cases
from .switching import FAILURES, Watch
from .table import RULES

_cases = cache(all_cases)
_LOSS = 1.5  # a rule has earned its place once one error grows by this without it
_LEAST_REPEATS = 24  # which tell the mean roughly; to repeat every case would take hours


def _with_all_rules(
    case: str, seed: int, folder: Path | None, rules: list[str]
) -> tuple[Score, set[str]]:
    """Its score, and the rules that mattered to it."""
    job, start = _cases(seed, folder)[case](), time.process_time()
    with (watch := Watch()).over(RULES[name] for name in rules):
        score = scored(*job)
    return score._replace(seconds=time.process_time() - start - watch.seconds), watch.mattered


def _without(rule: str, case: str, seed: int, folder: Path | None) -> Score:
    job, start = _cases(seed, folder)[case](), time.process_time()
    with RULES[rule].off():
        try:
            return scored(*job)._replace(seconds=time.process_time() - start)
        except FAILURES as error:
            print(f"{case} fails without {rule!r}: {error}", file=sys.stderr)
            return Score(math.inf, 0.0, 0.0, "")


def _repeats(
    rule: str, errors: dict[str, float], seed: int, folder: Path | None
) -> dict[str, Score]:
    """Of the cases that had these `errors` with it, in random order until it shows a loss."""
    scores, shows_a_loss = dict[str, Score](), False
    for case in Random(seed).sample(list(errors), len(errors)):
        scores[case] = _without(rule, case, seed, folder)
        shows_a_loss |= scores[case].error > _LOSS * max(errors[case], EQUAL_BELOW)
        if shows_a_loss and len(scores) >= _LEAST_REPEATS:
            break
    return scores


def scores_of(
    pool: Executor, seed: int, folder: Path | None, rules: list[str], only: str
) -> Iterator[pd.DataFrame]:
    """Of each case with all the rules; then for each rule, of cases that it mattered to."""
    cases = [case for case in _cases(seed, folder) if only in case]
    watched = partial(_with_all_rules, seed=seed, folder=folder, rules=rules)
    first = dict(zip(cases, pool.map(watched, cases), strict=True))
    yield _table("", seed, {case: score for case, (score, _) in first.items()}, len(cases))
    repeats = {}
    for rule in rules:
        errors = {case: score.error for case, (score, used) in first.items() if rule in used}
        repeats[pool.submit(_repeats, rule, errors, seed, folder)] = rule, len(errors)
    for job in as_completed(repeats):
        rule, mattered = repeats[job]
        print(f"seed {seed}, {rule}: {len(job.result())} of {mattered} cases", file=sys.stderr)
        if mattered:
            yield _table(rule, seed, job.result(), mattered)


def _table(rule: str, seed: int, scores: dict[str, Score], mattered: int) -> pd.DataFrame:
    """A row's weight is the number of cases that it stands for."""
    rows = [(rule, case, seed, mattered / len(scores), *score) for case, score in scores.items()]
    return pd.DataFrame(rows, columns=["rule", "case", "seed", "weight", *Score._fields])


def losses(scores: pd.DataFrame, rules: list[str]) -> str:
    """Each figure is without the rule, over or less that with it."""
    scores = scores.set_index(["case", "seed"])
    scores = scores.assign(uncovered=1 * (scores["coverage"] < 0.8))
    scores = scores.assign(blamed=1 * (scores["blames"] != ""))
    whole = scores[scores["rule"] == ""]
    rows: list[list[object]] = []
    for rule in rules:
        own = scores[scores["rule"] == rule]
        with_it, weights = whole.loc[own.index], own["weight"]
        errors = ratio(own["error"], with_it["error"])
        mean = math.exp((weights * np.log(errors)).sum() / len(whole))
        worst = f"{errors.max():,.1f}: {errors.idxmax()[0]}" if errors.max() > 1.05 else ""
        uncovered, blamed, seconds = (
            (weights * (own[name] - with_it[name])).sum()
            for name in ("uncovered", "blamed", "seconds")
        )
        time_ratio = 1 + seconds / whole["seconds"].sum()
        fits = f"{len(own)} of {weights.sum():.0f}"
        counts = f"{round(uncovered):+}", f"{round(blamed):+}"
        rows.append([rule, fits, f"{mean:.2f}", worst, *counts, f"{time_ratio:.2f}"])
    header = ["Without", "Fits", "Mean error", "Worst", "Cover under 80%", "Warnings", "Time"]
    return table(header, rows)
