"""`torch-gekpls design`."""

import argparse
from pathlib import Path

import numpy as np

from .. import load
from ..design import latin_hypercube, next_runs
from ..design.sequential import usual_box
from ..io.tables.predictions import csv_text, query_columns
from ..models.surrogate import Surrogate, current
from ..support.checks import integer
from ..support.reporting import listed
from .inputs import table_at
from .output import check_result, check_targets, require_single, write
from .ranges import box_of, named_inputs


def run(options: argparse.Namespace) -> None:
    check_targets([options.out], [options.model, options.candidates, options.pending])
    integer("--count", options.count, 1)
    integer("--seed", options.seed, 0)
    write(csv_text(*(_next if options.model else _first)(options)), options.out)


def _first(options: argparse.Namespace) -> tuple[list[str], np.ndarray]:
    if options.candidates or options.pending:
        raise ValueError("--candidates and --pending need a model, to choose the next designs by")
    names = [name for text in options.inputs for name in text.split(",") if name]
    if len(names) == 1 and names[0].isdecimal():
        names = [f"x{i + 1}" for i in range(integer("--inputs", int(names[0]), 1, 100_000))]
    names = names or named_inputs(options.bounds)
    if not names and not any("=" in text for text in options.bounds):  # a range for each input
        names = [f"x{i + 1}" for i in range(len(options.bounds))]
        options.bounds = [
            f"{name}={text}" for name, text in zip(names, options.bounds, strict=True)
        ]
    if not names or len(set(names)) < len(names):
        raise ValueError(
            "give a model, or each input once with its range, as in --bounds span=8:12 sweep=0:30"
        )
    box = _closed(box_of(options.bounds, names), names)
    check_result(options.count, len(names), options.memory_limit_gb)
    return names, latin_hypercube(options.count, box, options.seed).numpy()


def _next(options: argparse.Namespace) -> tuple[list[str], np.ndarray]:
    model = load(options.model, memory_limit_gb=options.memory_limit_gb)
    require_single(model, options.model)
    runs, box = current(model).runs, None
    names = runs.input_labels()
    candidates, pending = (
        _designs(x, model, options) for x in (options.candidates, options.pending)
    )
    if options.bounds:
        usual = usual_box(runs).numpy()
        if candidates is not None:
            usual = np.stack([candidates.min(0), candidates.max(0)])
        box = box_of(options.bounds, names, usual)
        box = _closed(np.where(np.isfinite(box), box, usual), names)
    where = {"bounds": box, "candidates": candidates, "pending": pending}
    return names, next_runs(model, options.count, seed=options.seed, **where).numpy()


def _designs(path: Path | None, model: Surrogate, options: argparse.Namespace) -> np.ndarray | None:
    if path is None:
        return None
    table, d = table_at(path, options), current(model).runs.X.shape[-1]
    return table.checked_numbers(query_columns(table, options.inputs, model.input_names, d))


def _closed(box: np.ndarray, names: list[str]) -> np.ndarray:
    if unbounded := [name for name, pair in zip(names, box.T, strict=True) if np.isinf(pair).any()]:
        raise ValueError(f"--bounds needs both ends of {listed(unbounded)}")
    return box
