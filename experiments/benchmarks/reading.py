"""How long the command takes to read 100,000 runs of 40 columns, beside `pandas.read_csv`."""

from __future__ import annotations

import argparse
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from torch_gekpls.io.tables.datasets import training_data
from torch_gekpls.io.tables.reading import read_table
from torch_gekpls.io.tables.table import Dialect

from ..machine import describe
from ..markdown import table
from .measure import interleaved

_ROWS, _INPUTS = 100_000, 19


def _read(path: Path) -> object:
    return training_data(read_table(path, Dialect()), ["x*"], ["f"], ["g*"])


def main() -> None:
    argparse.ArgumentParser(description=__doc__).parse_args()
    names = ["f", *(f"{kind}{i}" for kind in "xg" for i in range(_INPUTS))]
    runs = pd.DataFrame(np.random.default_rng(0).normal(size=(_ROWS, len(names))), columns=names)
    gappy = runs.copy()
    gappy.iloc[_ROWS // 2, -1] = np.nan
    forms: dict[str, tuple[pd.DataFrame, dict]] = {
        "plain": (runs, {}),
        "one n/a": (gappy, {}),
        "decimal commas": (runs, {"sep": ";", "decimal": ","}),
        "six digits": (runs.round(5), {}),
    }
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        for name, (frame, options) in forms.items():
            frame.to_csv(
                path := Path(folder) / "runs.csv", na_rep="n/a", index_label="id", **options
            )
            jobs = {"ours": partial(_read, path), "pandas": partial(pd.read_csv, path, **options)}
            (_, ours), (_, theirs) = interleaved(dict(jobs), 7).values()
            rows.append([name, ours, ours / theirs])
    print(describe("cpu"))
    print(table(["File", "Seconds", "Times pandas"], rows))


if __name__ == "__main__":
    main()
