"""A fitted model as an OpenMDAO component."""

import re
from collections.abc import Iterator
from typing import Any

import numpy as np
from openmdao.api import ExplicitComponent

from ..models.surrogate import Surrogate, current
from ..support.reporting import listed

# Each variable's name, and which of the model's columns it holds.
_Variables = dict[str, np.ndarray]


class SurrogateComp(ExplicitComponent):
    """The model's mean, with analytic partials.

    It maps "x" to "y", or has a variable for each column name that the model knows. With a
    `vec_size` above one, every variable has that leading dimension. `units` gives, by variable,
    those in which the model was fitted.
    """

    def initialize(self) -> None:
        self.options.declare("model", types=Surrogate, recordable=False, desc="a fitted model")
        self.options.declare("vec_size", types=int, default=1, lower=1, desc="points at a time")
        self.options.declare("units", types=dict, default={}, desc="of each variable, by name")

    def setup(self) -> None:
        model, size = self.options["model"], self.options["vec_size"]
        runs = current(model).runs
        if runs.layout.trials:
            raise ValueError("model holds a batch of trials; SurrogateComp takes a single one")
        k, _, d = runs.X.shape
        self._columns = _variables(model.input_names, "x", d)
        self._results = _variables(model.output_names, "y", k)
        units, names = self.options["units"], [*self._columns, *self._results]
        if unknown := [name for name in units if name not in names]:
            raise ValueError(
                f"units names {listed(unknown)}, but the variables are {listed(names)}"
            )
        for variables, add in ((self._columns, self.add_input), (self._results, self.add_output)):
            for name, columns in variables.items():
                wide = len(columns) > 1 or (variables is self._columns and not model.input_names)
                shape = (size, len(columns)) if wide and size > 1 else size * len(columns)
                add(name, shape=shape, units=units.get(name))
        for of, outputs, wrt, inputs in self._pairs():
            point, row, column = np.indices((size, len(outputs), len(inputs))).reshape(3, -1)
            rows, cols = point * len(outputs) + row, point * len(inputs) + column
            self.declare_partials(of, wrt, rows=rows, cols=cols)

    def compute(self, inputs: Any, outputs: Any, *_: Any) -> None:
        X = self._points(inputs)
        mean = self.options["model"].predict(X.real).cpu().numpy().reshape(len(X), -1)
        if self.under_complex_step:
            mean = mean + 1j * (self._gradient(X) @ X.imag[..., None])[..., 0]
        for name, columns in self._results.items():
            outputs[name] = mean[:, columns].reshape(outputs[name].shape)

    def compute_partials(self, inputs: Any, partials: Any, *_: Any) -> None:
        gradient = self._gradient(self._points(inputs))
        for of, outputs, wrt, columns in self._pairs():
            partials[of, wrt] = gradient[:, outputs[:, None], columns].ravel()

    def _pairs(self) -> Iterator[tuple[str, np.ndarray, str, np.ndarray]]:
        return ((*of, *wrt) for of in self._results.items() for wrt in self._columns.items())

    def _points(self, inputs: Any) -> np.ndarray:
        return np.hstack([inputs[x].reshape(self.options["vec_size"], -1) for x in self._columns])

    def _gradient(self, X: np.ndarray) -> np.ndarray:
        gradient = self.options["model"].predict_gradient(X.real).cpu().numpy()
        return gradient.reshape(len(X), -1, X.shape[1])


def _variables(names: tuple[str, ...] | None, default: str, count: int) -> _Variables:
    if names is None:
        return {default: np.arange(count)}
    legal = [re.sub(r"[.*?!\[\]\s]+", "_", name).strip("_") for name in names]
    if len(set(legal)) < count or not all(legal):
        raise ValueError(f"the model's columns {names} give no distinct OpenMDAO names: {legal}")
    return {name: np.array([column]) for column, name in enumerate(legal)}
