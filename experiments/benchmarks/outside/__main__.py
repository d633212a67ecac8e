"""`gk.fit` on `uqtestfuns`, on generated functions and on real data, beside two plain models."""

from __future__ import annotations

import argparse
from functools import partial
from pathlib import Path

import pandas as pd

from ...machine import describe
from ..measure import in_parallel
from . import report
from .cells import PARTS, absent_data, all_cells
from .scores import LIBRARIES, PLAIN, row

_RECORDED = Path(__file__).with_name("recorded.csv")


def _options(arguments: list[str] | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("--data", type=Path, help="the folder of ONERA-M6.txt and the .npz files")
    add("--seeds", type=int, nargs="+", default=[0], help="0 and 1 are for reported figures")
    add("--parts", nargs="+", choices=PARTS, default=PARTS)
    add("--only", nargs="+", metavar="PROBLEM", help="these functions or data sets")
    add("--libraries", nargs="+", choices=list(LIBRARIES), default=[], help="slower peers")
    add("--against", type=Path, default=_RECORDED, help="an earlier run; by default the last kept")
    add("--reuse", action="store_true", help="take the plain models' scores from that run")
    add("--out", type=Path, default=Path("results/outside.csv"), help="the scores of each cell")
    add("--plot", type=Path, default=Path("results/outside.png"))
    options = parser.parse_args(arguments)
    if options.data and not options.data.is_dir():
        parser.error(f"--data: {options.data} is no folder")
    if not options.against.is_file():
        parser.error(f"--against: there is no file {options.against}")
    return options


def main(arguments: list[str] | None = None) -> None:
    options = _options(arguments)
    earlier = pd.read_csv(options.against)
    cells = [cell for cell in all_cells(options.seeds, options.data) if cell.part in options.parts]
    if unknown := set(options.only or ()) - {cell.problem for cell in cells}:
        raise SystemExit(f"--only: these parts have no {', '.join(sorted(unknown))}")
    cells = [cell for cell in cells if not options.only or cell.problem in options.only]
    if options.reuse and set(cells) - set(earlier[report.KEY].itertuples(index=False, name=None)):
        raise SystemExit(f"--reuse: {options.against} lacks some of these cells")
    print(describe("cpu"))
    for name, file in absent_data(options.data).items():
        print(f"Without {name}: pass --data a folder that holds {file}")

    rivals = [*([] if options.reuse else PLAIN), *options.libraries]
    scores = pd.DataFrame(in_parallel(partial(row, folder=options.data, rivals=rivals), cells))
    if options.reuse:
        plain = [column for kernel in PLAIN for column in (kernel, f"{kernel} seconds")]
        scores = scores.merge(earlier[report.KEY + plain], on=report.KEY)
    options.out.parent.mkdir(parents=True, exist_ok=True)
    scores.to_csv(options.out, index=False, float_format="%.4g")

    tables = report.summary(scores), report.beside_libraries(scores), report.worst_cells(scores)
    print("", *filter(None, tables), report.changes(scores, earlier), sep="\n")
    report.draw(scores, options.plot)


if __name__ == "__main__":
    main()
