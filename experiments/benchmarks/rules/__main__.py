"""Switches off each rule of `gk.fit` in turn, and tabulates what is lost."""

from __future__ import annotations

import argparse
from pathlib import Path

import pandas as pd

from ..measure import workers
from .study import losses, scores_of
from .table import RULES


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("rules", nargs="*", help="by default all, which takes up to an hour a seed")
    add("--data", type=Path, help="the folder of real data, as for the outside benchmark")
    add("--seeds", type=int, nargs="+", default=[2], help="0 and 1 are kept for reported figures")
    add("--only", default="", help="the cases whose names have this in them")
    add("--out", type=Path, default=Path("results/rules.csv"), help="the score of each fit")
    options = parser.parse_args(arguments)
    if unknown := set(options.rules) - set(RULES):
        parser.error(f"there is no rule {unknown.pop()!r}; they are: {', '.join(RULES)}")
    rules = options.rules or list(RULES)
    options.out.parent.mkdir(parents=True, exist_ok=True)
    parts = []
    with workers() as pool:
        for seed in options.seeds:
            for part in scores_of(pool, seed, options.data, rules, options.only):
                parts.append(part)  # and saved as it comes, since a run is long
                pd.concat(parts).to_csv(options.out, index=False, float_format="%.4g")
    print(losses(pd.concat(parts), rules))


if __name__ == "__main__":
    main()
