"""Tables and a picture from the cells' scores."""

from __future__ import annotations

from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd

from ...markdown import table
from ...studies.figures import add_legend, draw_profile, new_figure
from .cells import GENERATED, PARTS, REAL, SET_ASIDE, Cell
from .scores import EQUAL_BELOW, LIBRARIES, PLAIN

KEY = list(Cell._fields)
_LISTED = 8
_REPORTED_SEEDS = (0, 1)
_LEAST_COVERAGE = 0.8
_CHANGE = 1.5  # a cell whose error moves by this factor is listed
_NAMES = {"error": "gk.fit", "gaussian": "Gaussian", "matern52": "Matérn"}
_NAMES |= {"smt": "SMT GEKPLS", "egobox": "egobox"}


def ratio(errors: pd.Series, others: pd.Series) -> pd.Series:
    return errors.clip(lower=EQUAL_BELOW) / others.clip(lower=EQUAL_BELOW)


def geometric_mean(ratios: pd.Series) -> float:
    return float(np.exp(np.log(ratios).mean()))


def over_plain(scores: pd.DataFrame) -> pd.Series:
    """`gk.fit`'s error over that of the better plain model, which no user could know."""
    return ratio(scores["error"], scores[list(PLAIN)].min(axis=1))


def _groups(scores: pd.DataFrame) -> Iterator[tuple[str, pd.DataFrame]]:
    for part in (SET_ASIDE, *(part for part in PARTS if part != SET_ASIDE)):
        for gradients in (True, False):
            own = scores[(scores["part"] == part) & (scores["gradients"] == gradients)]
            if len(own):
                yield f"{part}, {'gradients' if gradients else 'values alone'}", own


def _label(cell: pd.Series) -> str:
    return f"{Cell(*cell[KEY]).label}, seed {cell['seed']}"


def _may_be_named(scores: pd.DataFrame) -> pd.Series:
    """Held-out cells are not, so that nobody is tempted to mend them one by one."""
    is_reported = (scores["part"] == GENERATED) & scores["seed"].isin(_REPORTED_SEEDS)
    return (scores["part"] != SET_ASIDE) & ~is_reported


def summary(scores: pd.DataFrame) -> str:
    """Real gradients may be wrong, so only a function's warnings are known to be false."""
    rows: list[list[object]] = []
    for name, own in _groups(scores):
        ratios = over_plain(own)
        uncovered = (own["coverage"] < _LEAST_COVERAGE).mean()
        blamed = "" if (own["part"] == REAL).all() else f"{(own['blames'] != '').mean():.0%}"
        plain_seconds = own[[f"{kernel} seconds" for kernel in PLAIN]].sum().mean()
        errors = [geometric_mean(ratios), f"{(ratios > 2).mean():.1%}", ratios.max()]
        honesty = [f"{own['coverage'].mean():.0%}", f"{uncovered:.0%}", blamed]
        rows.append([name, len(own), *errors, *honesty, own["seconds"].sum() / plain_seconds])
    errors = ["Error over the better plain model's", "Over twice", "Worst"]
    honesty = ["95% intervals cover", "Cover under 80%", "False warnings"]
    return table(["Problems", "Cells", *errors, *honesty, "Time over a plain model's"], rows)


def beside_libraries(scores: pd.DataFrame) -> str:
    rows: list[list[object]] = []
    for name, own in _groups(scores):
        for library in (library for library in LIBRARIES if library in scores):
            if len(fitted := own.dropna(subset=library)):
                errors = geometric_mean(ratio(fitted["error"], fitted[library]))
                seconds = fitted["seconds"].sum() / fitted[f"{library} seconds"].sum()
                rows.append([name, _NAMES[library], len(fitted), errors, seconds])
    header = ["Problems", "Library", "Cells that it fitted", "Error over its", "Time over its"]
    return table(header, rows) if rows else ""


def worst_cells(scores: pd.DataFrame) -> str:
    named = scores[_may_be_named(scores)]
    worst = named.assign(ratio=over_plain(named)).nlargest(_LISTED, "ratio")
    rows = [
        [_label(cell), cell["error"], cell["ratio"], f"{cell['coverage']:.0%}", cell["blames"]]
        for _, cell in worst.iterrows()
    ]
    return table(["Worst cells", "NRMSE", "Over plain", "Intervals cover", "Blames"], rows)


def changes(scores: pd.DataFrame, earlier: pd.DataFrame) -> str:
    """Each cell that both runs have, against itself."""
    both = scores.merge(earlier, on=KEY, suffixes=("", " before"))
    if both.empty:
        return "The earlier run has none of these cells.\n"
    both["change"] = ratio(both["error"], both["error before"])
    rows: list[list[object]] = []
    for name, own in _groups(both):
        counts = [int((own["change"] ** side > _CHANGE).sum()) for side in (-1, 1)]
        rows.append([name, len(own), geometric_mean(own["change"]), *counts, own["change"].max()])
    header = ["Against the earlier run", "Cells", "Error over then"]
    text = table([*header, "Better by half", "Worse by half", "Worst"], rows)

    moved = both[(np.abs(np.log(both["change"])) > np.log(_CHANGE)) & _may_be_named(both)]
    cells = [
        [_label(cell), cell["error before"], cell["error"], cell["change"]]
        for _, cell in moved.sort_values("change", ascending=False).iterrows()
    ]
    return text + ("\n" + table(["Cell", "Then", "Now", "Ratio"], cells) if cells else "")


def draw(scores: pd.DataFrame, path: Path) -> None:
    """The performance profile of the functions set aside, or else of what there is."""
    aside = scores[scores["part"] == SET_ASIDE]
    shown = aside if len(aside) else scores
    figure, (axes,) = new_figure(1, 2, 3.0, 4.2)
    for ax, gradients in zip(axes, (True, False), strict=True):
        own = shown[shown["gradients"] == gradients]
        errors = own[[model for model in _NAMES if model in own]].dropna(axis=1, how="all")
        errors = errors.clip(lower=EQUAL_BELOW).rename(columns=_NAMES)
        ratios = errors.div(errors.min(axis=1), axis=0).fillna(np.inf)
        draw_profile(ax, ratios, list(_NAMES.values()), most=64)
        ax.set(title=f"{'With' if gradients else 'Without'} gradients: {len(own)} cells")
        ax.set(xlabel="error, over the least of any model", ylabel="share of the cells")
    path.parent.mkdir(parents=True, exist_ok=True)
    add_legend(figure).savefig(path, dpi=100)
