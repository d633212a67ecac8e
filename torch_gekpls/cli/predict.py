"""`torch-gekpls predict`."""

import argparse

import numpy as np
import pandas as pd

from .. import load
from ..data.runs import Runs
from ..data.space.space import Space
from ..data.spaces_of_runs import space_of
from ..io.tables.datasets import names_of
from ..io.tables.designs import designs_in
from ..io.tables.predictions import id_columns, prediction_table, query_columns
from ..models.surrogate import current
from ..support.reporting import listed, warn
from .inputs import table_at
from .output import check_result, check_tables, check_targets, require_single, tell, write

# Of an input's range. A design of five runs may fall short of its box by a third of that.
_FAR = 0.5


def run(options: argparse.Namespace) -> None:
    out = options.output or options.out
    check_targets([out], [options.model, options.file])
    check_tables(out)
    model = load(options.model, memory_limit_gb=options.memory_limit_gb)
    runs = current(model).runs
    layout, space = runs.layout, space_of(runs)
    require_single(model, options.model)
    table, d = table_at(options.file, options, model.input_names), len(space.inputs)
    columns = query_columns(table, options.inputs, model.input_names, d)
    names = model.input_names or names_of(table, columns)
    X = designs_in(table, columns, names, space.coding.levels).set_axis(table.cells.index)
    _warn_of_far_queries(X, runs, space)
    shape = (len(X), layout.outputs or 1)
    width = d + shape[1] * (2 + d * options.gradients)
    check_result(len(X), width, options.memory_limit_gb)
    mean = model.predict(X).reshape(shape).numpy()
    deviation = model.predict_variance(X, noise=True).reshape(shape).sqrt().numpy()
    sloped = [names[axis] for axis in np.flatnonzero(space.coding.is_real)]
    gradient = None
    if options.gradients:
        gradient = model.predict_gradient(X).reshape(*shape, len(sloped)).numpy()
    outputs = layout.output_labels()
    ids = id_columns(table, columns, outputs)
    write(prediction_table(X, outputs, mean, deviation, gradient, sloped, ids), out)
    if options.output:
        tell("note", f"wrote the file {out}; for predict, --output names a file, as --out does")


def _warn_of_far_queries(X: pd.DataFrame, runs: Runs, space: Space) -> None:
    is_number = ~space.coding.is_level
    X, known = X.loc[:, is_number], space.coding.values(runs.X[0])[:, is_number]
    low, high = known.min(0), known.max(0)
    reach = _FAR * (high - low) + 1e-9 * np.abs(high)
    if (far := (X.to_numpy() < low - reach) | (X.to_numpy() > high + reach)).any():
        row, column = np.argwhere(far)[0]
        warn(
            f"{far.any(1).sum()} of {len(X)} queries lie far outside the runs, where the model "
            f"only extrapolates ({X.index.name}s {listed(X.index[far.any(1)])}): "
            f"{X.columns[column]} is {X.iat[row, column]:g}, and the runs have "
            f"{low[column]:g} to {high[column]:g}"
        )
