"""The tables that a command's flags name."""

import argparse
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

from ..data.runs import MOST_SEPARATE_OUTPUTS
from ..io.tables.datasets import Dataset, training_data
from ..io.tables.reading import STANDARD_INPUT, read_table
from ..io.tables.run_files import read_gradients
from ..io.tables.table import Dialect, Table
from .output import tell
from .ranges import declared

_MOST_PAIRS = 5  # that fit in a line


def table_at(path: Path, options: argparse.Namespace, known: Sequence[str] | None = None) -> Table:
    """`known` are the names of a model's inputs."""
    return _announced(read_table(path, _dialect(options, known or ())))


def run_files(options: argparse.Namespace) -> list[Path | None]:
    return [options.file, options.output_file, options.gradient_file]


@dataclass(frozen=True)
class RunTables:
    options: argparse.Namespace
    main: Table
    outputs: Table | None
    gradients: Table | None
    selectors: list[str]  # of the gradients

    @staticmethod
    def read(options: argparse.Namespace) -> "RunTables":
        if run_files(options).count(STANDARD_INPUT) > 1:
            raise ValueError("only one table can come from standard input")
        main = table_at(options.file, options)
        outputs = options.output_file and table_at(options.output_file, options)
        gradients, selectors = None, options.gradients
        if options.gradient_file:
            gradients, selectors = read_gradients(
                options.gradient_file, selectors, _dialect(options), main
            )
            _announced(gradients)
        return RunTables(options, main, outputs, gradients, selectors)

    def dataset(self, outputs: Sequence[str | int], keep_failed: bool = False) -> Dataset:
        columns = self.options.inputs, outputs, self.selectors
        kinds = declared(self.options.bounds)
        return training_data(self.main, *columns, self.gradients, keep_failed, self.outputs, kinds)


def pairing_lines(data: Dataset) -> Iterator[str]:
    """Which gradient column went with which input."""
    pairings = list(zip(data.y.columns, data.pairing, strict=False))
    is_long = len(pairings) > MOST_SEPARATE_OUTPUTS
    for output, pairs in (pairings[0], pairings[-1]) if is_long else pairings:
        shown = [f"{name} <- {column}" for name, column in pairs.items()]
        if len(shown) > _MOST_PAIRS:
            shown = [*shown[:2], "...", f"{shown[-1]} ({len(shown)} pairs)"]
        yield f"gradients of {output}: {', '.join(shown)}"
    if is_long:
        yield f"gradients of the {len(pairings) - 2} outputs between: paired in the same way"


def _dialect(options: argparse.Namespace, known: Sequence[str] = ()) -> Dialect:
    given = {name: getattr(options, name) for name in Dialect._fields if name != "wanted"}
    # For predict, --output is a file.
    outputs = getattr(options, "output", None)
    selectors = [*(outputs if isinstance(outputs, list) else ()), *options.inputs, *known]
    return Dialect(**given, wanted=tuple(x for text in selectors for x in text.split(",")))


def _announced(table: Table) -> Table:
    for note in table.notes:
        tell("note", note)
    return table
