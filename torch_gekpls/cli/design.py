"""`torch-gekpls design`."""

import argparse
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch

from .. import load
from ..data.space.inputs import Categorical
from ..data.space.space import Space, changed
from ..data.spaces_of_runs import space_of
from ..design import latin_hypercube, next_runs
from ..design.goal import Goal, results
from ..io.tables.designs import designs_in
from ..io.tables.predictions import id_columns, query_columns
from ..io.tables.table import selected
from ..models.surrogate import Surrogate, current
from ..support.checks import integer
from ..support.reporting import listed
from .constraints import limits_and_rules
from .inputs import table_at
from .output import (
    check_picture,
    check_result,
    check_tables,
    check_targets,
    require_single,
    save_figure,
    tell,
    write,
)
from .ranges import inputs_of, named_inputs, ranges_of


def run(options: argparse.Namespace) -> None:
    sources = [options.model, options.candidates, options.pending]
    check_targets([options.out, options.front, options.plot], sources)
    check_tables(options.out, options.front)
    check_picture(options.plot)
    integer("--count", options.count, 1)
    integer("--seed", options.seed, 0)
    if (options.front or options.plot) and not _has_objective(options):
        raise ValueError("--front and --plot need --minimize or --maximize")
    designs = (_next if options.model else _first)(options)
    write(designs, options.out)


def _has_objective(options: argparse.Namespace) -> bool:
    return options.minimize is not None or options.maximize is not None


def _first(options: argparse.Namespace) -> pd.DataFrame:
    if options.candidates or options.pending:
        raise ValueError("--candidates and --pending need a model, to choose the next designs by")
    if _has_objective(options):
        raise ValueError("--minimize and --maximize need a model, to choose the next designs by")
    names = _first_names(options)
    ranges = ranges_of(options.bounds, names)
    is_closed = {name: x.levels or np.isfinite(x[1:3]).all() for name, x in ranges.items()}
    if unbounded := [name for name in names if not is_closed.get(name)]:
        raise ValueError(f"--bounds needs both ends of {listed(unbounded)}")
    check_result(options.count, len(names), options.memory_limit_gb)
    space = Space(inputs_of({name: ranges[name] for name in names}), options.constraints)
    if space.rules or not all(given.is_plain for given in ranges.values()):
        return latin_hypercube(options.count, space, options.seed)
    # A seed with plain ranges keeps the designs that it has always had.
    return space.decode(latin_hypercube(options.count, space.bounds, options.seed))


def _first_names(options: argparse.Namespace) -> list[str]:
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
    return names


def _next(options: argparse.Namespace) -> pd.DataFrame:
    model = load(options.model, memory_limit_gb=options.memory_limit_gb)
    require_single(model, options.model)
    runs = current(model).runs
    own, labels = space_of(runs), runs.layout.output_labels()
    limits, rules = limits_and_rules(options.constraints, partial(selected, labels))
    goal = _goal(options, labels, limits)
    candidates, ids = _designs(options.candidates, model, own, options, with_ids=True)
    pending, _ = _designs(options.pending, model, own, options)
    space = None
    if options.bounds or rules:
        box = None if candidates is None else torch.stack(candidates.aminmax(dim=0))
        usual = space_of(runs, box)
        given = inputs_of(ranges_of(options.bounds, [*own.inputs]), usual.inputs)
        space = changed(usual, given, rules)
        _require_the_models_kinds(space, own)
    where: dict[str, Any] = {"bounds": space, "candidates": candidates, "pending": pending}
    designs = next_runs(model, options.count, seed=options.seed, **where, **goal)
    if goal:
        _report(model, own, goal, options)
    designs = designs if isinstance(designs, pd.DataFrame) else own.decode(designs)
    if candidates is None:
        return designs
    rows = _rows_among(candidates, own.encode(designs))
    return pd.concat([part.reset_index(drop=True) for part in (designs, ids.iloc[rows])], axis=1)


def _rows_among(candidates: torch.Tensor, designs: torch.Tensor) -> list[int]:
    """The nearest, since coding may have moved a last digit; and none twice."""
    spread = candidates.std(0, correction=0)
    spread = spread.where(spread > 1e-12 * candidates.abs().amax(0), torch.inf)  # a constant input
    rows: list[int] = []
    for design in designs:
        distances = ((candidates - design) / spread).norm(dim=1)
        distances[rows] = torch.inf
        rows.append(int(distances.argmin()))
    return rows


def _require_the_models_kinds(space: Space, own: Space) -> None:
    for name, kind in space.inputs.items():
        if isinstance(kind, Categorical) and not isinstance(own.inputs[name], Categorical):
            raise ValueError(f"--bounds gives levels to {name}; give them to fit too")


def _goal(options: argparse.Namespace, labels: tuple[str, ...], limits: dict) -> dict[str, Any]:
    """As the arguments of `next_runs`."""
    if not _has_objective(options):
        if limits:
            raise ValueError(f"a limit on {listed([*limits])} needs --minimize or --maximize")
        return {}
    goal: dict[str, Any] = {"limits": limits}
    for sense in ("minimize", "maximize"):
        selectors = getattr(options, sense)
        if selectors == [] and len(labels) > 1:
            raise ValueError(f"--{sense} needs the names of outputs, among {listed(labels)}")
        goal[sense] = [*labels] if selectors == [] else []
        for text in selectors or ():
            for part in [text] if text in labels else text.split(","):
                if not (found := selected(labels, part)):
                    raise ValueError(
                        f"--{sense} has {part!r}, but the outputs are {listed(labels)}"
                    )
                goal[sense] += found
    return goal


def _report(model: Surrogate, space: Space, goal: dict, options: argparse.Namespace) -> None:
    """The best run so far, or the front."""
    state = current(model)
    y, labels = results(state), state.runs.layout.output_labels()
    judge = Goal.of(state, **goal)
    rows = judge.front(y)
    shown = judge.outputs if state.runs.layout.is_field else [*range(len(labels))]
    outputs = pd.DataFrame(y[rows][:, shown].numpy(), columns=[labels[i] for i in shown])
    front = pd.concat([space.decode(state.runs.X[0, rows]), outputs], axis=1)
    if not len(front):
        tell("best", "no run keeps the limits yet")
    elif len(judge.costs.outputs) == 1:
        best = front.iloc[0].map(lambda cell: cell if isinstance(cell, str) else f"{cell:.6g}")
        tell("best", ", ".join(f"{name} = {cell}" for name, cell in best.items()))
    else:
        tell("front", f"{len(front)} of the {len(y)} runs are beaten by no other")
    if options.front:
        write(front, options.front)
    if options.plot:
        from ..plots import plot_front

        save_figure(plot_front(model, **goal), options.plot)


def _designs(
    path: Path | None,
    model: Surrogate,
    space: Space,
    options: argparse.Namespace,
    with_ids: bool = False,
) -> tuple[torch.Tensor | None, pd.DataFrame]:
    """Coded; and their ids, which take a pass over every row."""
    if path is None:
        return None, pd.DataFrame()
    table = table_at(path, options, model.input_names)
    columns = query_columns(table, options.inputs, model.input_names, len(space.inputs))
    designs = space.encode(designs_in(table, columns, [*space.inputs], space.coding.levels))
    if not with_ids:
        return designs, pd.DataFrame()
    ids = id_columns(table, columns, current(model).runs.layout.output_labels())
    return designs, ids.reindex(range(len(designs)))
