"""Redraw the figures and the table of cells in docs/ from results/."""

from __future__ import annotations

import argparse
from pathlib import Path

import numpy as np
import pandas as pd

from ..markdown import table
from .cell import VALUE_MODELS
from .figures import convergence, trade_off
from .runner import read_records
from .tables import beside_paper, summarise

_INTRODUCTION = """# The paper's cells beside ours

`python -m experiments.studies.report` writes this page;
[paper.md](paper.md) gives the protocol and the hardware.
The paper's figures are from the appendix of Bouhlel and Martins, arXiv 1708.02663,
timed on an i7-6700K.
Each figure is a mean of 10 trials, and a ratio is our RE over the paper's.
"""


def write_report(results: Path, docs: Path) -> None:
    def done(*studies: str) -> pd.DataFrame:
        cells = summarise([record for study in studies for record in read_records(results / study)])
        return cells[cells.status == "done"].drop_duplicates(["problem", "d", "model", "n", "step"])

    (docs / "images").mkdir(parents=True, exist_ok=True)
    first, second, third = done("study1", "study1_small"), done("study2"), done("study3")
    for name, cells, draw in (
        ("study1", first, convergence),
        ("study2", second, lambda c: trade_off(c, 2)),
        ("study3", third, lambda c: trade_off(c, 3)),
    ):
        if len(cells):
            draw(cells).savefig(docs / "images" / f"{name}.png", dpi=80)
    cells = beside_paper(pd.concat([second, third]))
    parts = [_INTRODUCTION, "## Summary\n", _summary(cells), "## Cells\n", _cells(cells)]
    if len(automatic := done("automatic")):
        parts += ["## `gk.fit` against each row's best cell\n", _automatic(cells, automatic)]
    (docs / "paper-cells.md").write_text("\n".join(parts))


def _geometric_mean(ratios: pd.Series) -> float:
    return float(np.exp(np.log(ratios.astype(float)).mean()))


def _summary(cells: pd.DataFrame) -> str:
    plain = cells.model.isin(VALUE_MODELS)
    groups = {
        "GE-KPLS, `step=None`": cells.ratio_exact[~plain],
        'GE-KPLS, `step="auto"`': cells.ratio_searched[~plain],
        "Kriging, KPLS and KPLSK": cells.ratio_exact[plain],
    }
    rows = [
        [
            name,
            ratios.count(),
            _geometric_mean(ratios),
            f"{(ratios.dropna() <= 1.3).mean():.0%}",
            ratios.max(),
        ]
        for name, ratios in groups.items()
    ]
    return table(
        ["Models", "Cells", "Geometric mean ratio", "Within 1.3 times", "Worst ratio"], rows
    )


def _cells(cells: pd.DataFrame) -> str:
    columns = {
        "problem": "Problem",
        "d": "d",
        "model": "Model",
        "n": "n",
        "relative_error": "Paper's RE",
        "relative_error_exact": "RE",
        "ratio_exact": "Ratio",
        "nrmse_exact": "NRMSE",
        "seconds": "Paper's s",
        "seconds_exact": "s",
        "ratio_searched": 'Ratio, `step="auto"`',
        "chosen_step_searched": "Commonest step",
    }
    return table(list(columns.values()), cells[list(columns)].to_numpy().tolist())


def _automatic(cells: pd.DataFrame, ours: pd.DataFrame) -> str:
    runs = cells.n.where(~cells.model.isin(VALUE_MODELS), cells.n // 2)
    best = cells.groupby(["problem", "d", runs]).relative_error.min().rename("best")
    rows = ours.join(best, on=["problem", "d", "n"], how="inner").sort_values(["problem", "d", "n"])
    rows["ratio"] = rows.relative_error / rows.best
    # A few rows are fitted to round-off, and would decide any mean.
    summary = (
        f"`gk.fit` is below the best cell in {(rows.ratio < 1).sum()} of {len(rows)} rows. The "
        f"median ratio is {rows.ratio.median():.2g}.\n\n"
    )
    columns = ["problem", "d", "n", "best", "relative_error", "ratio"]
    return summary + table(
        ["Problem", "d", "n", "Paper's best RE", "RE", "Ratio"],
        rows[columns].to_numpy().tolist(),
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--results", type=Path, default=Path("results"))
    parser.add_argument("--docs", type=Path, default=Path("docs"))
    options = parser.parse_args()
    write_report(options.results, options.docs)
