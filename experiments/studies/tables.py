"""A study's records as tables, and beside the paper's."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

KEYS = ["problem", "d", "model", "n"]
_MEASURES = ["relative_error", "nrmse", "seconds"]


def paper_results() -> pd.DataFrame:
    """The appendix tables of Bouhlel and Martins (arXiv 1708.02663): means of 10 trials."""
    return pd.read_csv(Path(__file__).with_name("paper_results.csv"))


def summarise(records: list[dict[str, Any]]) -> pd.DataFrame:
    """One row for each cell, with means over its trials."""
    rows = [
        {key: record[key] for key in KEYS}
        | {"step": str(record["step"] or "none"), "status": record["status"]}
        | {name: np.mean(record.get(name, np.nan)) for name in _MEASURES}
        | {"chosen_step": _commonest(record.get("chosen_step", []))}
        for record in records
    ]
    return pd.DataFrame(rows, columns=[*KEYS, "step", "status", *_MEASURES, "chosen_step"])


def beside_paper(cells: pd.DataFrame) -> pd.DataFrame:
    """The paper's cells with ours: `_exact` for `step=None`, `_searched` for the searched step."""
    table = paper_results()
    for step, suffix in (("none", "_exact"), ("auto", "_searched")):
        ours = cells[(cells.step == step) & (cells.status == "done")].set_index(KEYS)
        table = table.join(ours[[*_MEASURES, "chosen_step"]].add_suffix(suffix), on=KEYS)
        table["ratio" + suffix] = table["relative_error" + suffix] / table.relative_error
    return table


def _commonest(steps: list[float | None]) -> str:
    known = [step for step in steps if step is not None]
    return f"{max(sorted(set(known)), key=known.count):g}" if known else ""
