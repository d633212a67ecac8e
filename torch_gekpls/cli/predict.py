"""`torch-gekpls predict`."""

import argparse

import numpy as np
import pandas as pd

from .. import load
from ..data.runs import Runs
from ..io.tables.datasets import names_of
from ..io.tables.predictions import id_columns, prediction_csv, query_columns
from ..models.surrogate import current
from ..support.reporting import listed, warn
from .inputs import table_at
from .output import check_result, check_targets, require_single, tell, write

# Of an input's range. A design of five runs may fall short of its box by a third of that.
_FAR = 0.5


def run(options: argparse.Namespace) -> None:
    out = options.output or options.out
    check_targets([out], [options.model, options.file])
    model = load(options.model, memory_limit_gb=options.memory_limit_gb)
    runs = current(model).runs
    layout, d = runs.layout, runs.X.shape[-1]
    require_single(model, options.model)
    table = table_at(options.file, options)
    columns = query_columns(table, options.inputs, model.input_names, d)
    names = model.input_names or names_of(table, columns)
    X = pd.DataFrame(table.checked_numbers(columns), table.cells.index, list(names))
    _warn_of_far_queries(X, runs)
    shape = (len(X), layout.outputs or 1)
    width = d + shape[1] * (2 + d * options.gradients)
    check_result(len(X), width, options.memory_limit_gb)
    mean = model.predict(X).reshape(shape).numpy()
    variance = model.predict_variance(X, noise=True).reshape(shape).numpy()
    gradient = model.predict_gradient(X).reshape(*shape, d).numpy() if options.gradients else None
    outputs = layout.output_labels()
    ids = id_columns(table, columns, outputs)
    write(prediction_csv(X, outputs, mean, np.sqrt(variance), gradient, ids), out)
    if options.output:
        tell("note", f"wrote the file {out}; for predict, --output names a file, as --out does")


def _warn_of_far_queries(X: pd.DataFrame, runs: Runs) -> None:
    low, high = (end.numpy() for end in runs.X[0].aminmax(dim=0))
    reach = _FAR * (high - low) + 1e-9 * np.abs(high)
    if (far := (X.to_numpy() < low - reach) | (X.to_numpy() > high + reach)).any():
        row, column = np.argwhere(far)[0]
        warn(
            f"{far.any(1).sum()} of {len(X)} queries lie far outside the runs, where the model "
            f"only extrapolates ({X.index.name}s {listed(X.index[far.any(1)])}): "
            f"{X.columns[column]} is {X.iat[row, column]:g}, and the runs have "
            f"{low[column]:g} to {high[column]:g}"
        )
