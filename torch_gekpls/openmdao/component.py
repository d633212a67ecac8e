"""A fitted model as an OpenMDAO component."""

import re
from collections.abc import Iterator
from typing import Any

import numpy as np
from openmdao.api import ExplicitComponent

from ..data.spaces_of_runs import space_of
from ..models.posterior import Posterior
from ..models.surrogate import Surrogate, current
from ..support.reporting import listed

# Each variable's name, and which of the model's columns it holds.
_Variables = dict[str, np.ndarray]


class SurrogateComp(ExplicitComponent):
    """The model's mean, with analytic partials.

    It maps "x" to "y", or has a variable for each column name that the model knows. With a
    `vec_size` above one, every variable has that leading dimension. `units` gives, by variable,
    those in which the model was fitted. A category is a discrete input, which holds its level.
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
        self._coding, k = space_of(runs).coding, len(runs.X)
        named = _variables(model.input_names, "x", len(self._coding.names))
        self._levels = {x: own[0] for x, own in named.items() if own[0] in self._coding.levels}
        self._columns = {name: own for name, own in named.items() if name not in self._levels}
        for name, axis in self._levels.items():
            first = self._coding.levels[axis][0]
            self.add_discrete_input(name, first if size == 1 else [first] * size)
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

    def compute(self, inputs: Any, outputs: Any, levels: Any = None, *_: Any) -> None:
        X = self._points(inputs)
        mean = (
            self.options["model"].predict(self._coded(X, levels)).cpu().numpy().reshape(len(X), -1)
        )
        if self.under_complex_step:
            mean = mean + 1j * (self._gradient(X, levels) @ X.imag[..., None])[..., 0]
        for name, columns in self._results.items():
            outputs[name] = mean[:, columns].reshape(outputs[name].shape)

    def compute_partials(self, inputs: Any, partials: Any, levels: Any = None) -> None:
        gradient = self._gradient(self._points(inputs), levels)
        for of, outputs, wrt, columns in self._pairs():
            partials[of, wrt] = gradient[:, outputs[:, None], columns].ravel()

    def _pairs(self) -> Iterator[tuple[str, np.ndarray, str, np.ndarray]]:
        return ((*of, *wrt) for of in self._results.items() for wrt in self._columns.items())

    def _points(self, inputs: Any) -> np.ndarray:
        """With a zero for each category."""
        size, kind = self.options["vec_size"], complex if self.under_complex_step else float
        X = np.zeros((size, len(self._coding.names)), dtype=kind)
        for name, columns in self._columns.items():
            X[:, columns] = inputs[name].reshape(size, -1)
        return X

    def _coded(self, X: np.ndarray, levels: Any) -> np.ndarray:
        designs = X.real.astype(object) if self._levels else X.real
        for name, axis in self._levels.items():
            designs[:, axis] = levels[name]
        return self._coding.encoded("the component", designs)

    def _gradient(self, X: np.ndarray, levels: Any) -> np.ndarray:
        """(size, k, m). A count is a number to OpenMDAO, so it gets the mean's slope too."""
        state, coding = current(self.options["model"]), self._coding
        coded = state.runs.X.new_tensor(self._coded(X, levels)).expand(len(state.runs.X), -1, -1)
        gradient = Posterior(state).gradient(coded).transpose(0, 1).cpu().numpy()
        first_columns = np.unique(coding.source, return_index=True)[1]
        return gradient[..., first_columns] * ~coding.is_level


def _variables(names: tuple[str, ...] | None, default: str, count: int) -> _Variables:
    if names is None:
        return {default: np.arange(count)}
    legal = [re.sub(r"[.*?!\[\]\s]+", "_", name).strip("_") for name in names]
    if len(set(legal)) < count or not all(legal):
        raise ValueError(f"the model's columns {names} give no distinct OpenMDAO names: {legal}")
    return {name: np.array([column]) for column, name in enumerate(legal)}
