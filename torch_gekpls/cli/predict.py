"""`torch-gekpls predict`."""

import argparse

import numpy as np

from .. import load
from ..io.tables.datasets import prediction_csv, query_points
from ..io.tables.table import Dialect, read_table
from ..models.surrogate import current
from .output import check_targets, require_single, write


def run(options: argparse.Namespace) -> None:
    dialect = Dialect(options.encoding, options.delimiter, options.decimal)
    check_targets([options.out], [options.model, options.file])
    model = load(options.model, memory_limit_gb=options.memory_limit_gb)
    runs = current(model).runs
    layout, d = runs.layout, runs.X.shape[-1]
    require_single(model, options.model)
    X = query_points(read_table(options.file, dialect), options.inputs, model.input_names, d)
    shape = (len(X), layout.outputs or 1)
    mean = model.predict(X).reshape(shape).numpy()
    variance = model.predict_variance(X, noise=True).reshape(shape).numpy()
    gradient = model.predict_gradient(X).reshape(*shape, d).numpy() if options.gradients else None
    text = prediction_csv(X, layout.output_labels(), mean, np.sqrt(variance), gradient)
    write(text, options.out)
