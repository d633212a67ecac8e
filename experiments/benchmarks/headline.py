"""The README's picture: the error against the number of runs, beside other libraries."""

import argparse
import warnings
from pathlib import Path

import numpy as np

from ..machine import describe
from ..markdown import table
from ..studies.figures import add_legend, new_figure
from . import peers
from .accuracy import SPLITS, automatic
from .data import Arrays, airfoil, split, wing

_RUNS = (25, 50, 100, 150)


_MODELS = {
    "torch-gekpls": (automatic, {"color": "tab:blue", "marker": "o", "lw": 3}),
    "SMT's GEKPLS": (peers.smt_gekpls, {"color": "tab:orange", "marker": "s"}),
    "SMT's neural network": (peers.smt_genn, {"color": "tab:green", "marker": "^"}),
    "BoTorch, without gradients": (peers.botorch_on_values, {"color": "0.5", "marker": "x"}),
}


def _errors(arrays: Arrays) -> dict[str, np.ndarray]:
    """Means of two splits, in per cent of the spread."""
    tasks = [[split(arrays, n, seed) for seed in SPLITS] for n in _RUNS]
    return {
        name: 100 * np.mean([[x.nrmse(fit(x)(x.X_test)) for x in pair] for pair in tasks], 1)
        for name, (fit, _) in _MODELS.items()
    }


def draw(errors: dict[str, dict[str, np.ndarray]], path: Path) -> None:
    figure, (axes,) = new_figure(1, len(errors), 3.0, 4.3)
    for ax, (title, found) in zip(axes, errors.items(), strict=True):
        for name, (_, style) in _MODELS.items():
            ax.plot(_RUNS, found[name], label=name, **style)  # type: ignore[arg-type]
        ax.set(title=title, xlabel="simulation runs", xticks=_RUNS, ylim=(0, None))
    axes[0].set_ylabel("error at new designs, % of the spread")
    add_legend(figure).savefig(path, dpi=100)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--wing", type=Path, required=True, help="ONERA-M6.txt")
    parser.add_argument("--plot", type=Path, default=Path("docs/images/headline.png"))
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    print(describe("cpu"))
    data = {
        "Wing drag, 50 inputs": wing(options.wing, "Drag"),
        "Airfoil drag, 16 inputs": airfoil(),
    }
    errors = {title: _errors(arrays) for title, arrays in data.items()}
    rows = [[title, name, *own] for title, found in errors.items() for name, own in found.items()]
    print(table(["Data", "Model", *map(str, _RUNS)], rows))
    draw(errors, options.plot)


if __name__ == "__main__":
    main()
