"""What all the pictures share."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..models.surrogate import Surrogate, current
from ..support.checks import integer
from ..support.lettering import as_typed
from ..support.reporting import import_extra

Z95 = 1.96


def lettered(ax: Any) -> Any:
    as_typed(ax.title, ax.xaxis.label, ax.yaxis.label)
    return ax.figure


def name_ticks(axis: Any, places: Any, names: Any) -> None:
    axis.set_ticks(places, names)
    as_typed(*(labels := axis.get_ticklabels()))
    axis.set_ticks(places, [label.get_text() for label in labels])  # which each drawing reads anew


def new_axes(rows: int = 1, columns: int = 1) -> np.ndarray:
    size = 4.6 * columns, 4 * rows
    figure = import_extra("matplotlib.figure", "plot").Figure(size, layout="constrained")
    return figure.subplots(rows, columns, squeeze=False).flatten()


def output_name(model: Surrogate, output: int) -> str:
    layout = current(model).runs.layout
    if layout.trials:
        raise ValueError(f"model is a batch of trials {layout.trials}; plots show a single one")
    return layout.output_labels()[integer("output", output, 0, (layout.outputs or 1) - 1)]


def shares_of(model: Surrogate, output: int) -> np.ndarray:
    return column(torch.atleast_2d(model.importance()).T, output)


def column(array: Tensor, index: int) -> np.ndarray:
    return array.detach().reshape(len(array), -1)[:, index].cpu().numpy()
