"""Where the command's results and messages go."""

import sys
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import pandas as pd
from tqdm import tqdm

from ..io.tables.writing import check_format, csv_text, table_bytes
from ..models.surrogate import current
from ..support.files import probe_writable, replacing
from ..support.memory import require_memory
from ..support.reporting import import_extra

_ELEMENTS_PER_CELL = 14  # its arrays, and 20 characters in three copies


def tell(kind: str, message: object) -> None:
    tqdm.write(f"{kind}: {' '.join(str(message).split())}", file=sys.stderr)


@contextmanager
def noting_warnings() -> Iterator[list[str]]:
    """The block's doubts about the data and the fit, which are also shown as they arise."""
    noted, show = list[str](), warnings.showwarning

    def both(message: Any, category: type[Warning], *more: Any, **named: Any) -> None:
        noted.extend([str(message)] * (category is UserWarning))
        show(message, category, *more, **named)

    warnings.showwarning = both
    try:
        yield noted
    finally:
        warnings.showwarning = show


def check_targets(targets: Sequence[Path | None], sources: Sequence[Path | None]) -> None:
    """Fail before the work, and never write over an input."""
    taken = [path.resolve() for path in sources if path]
    for target in filter(None, targets):
        probe_writable(target)
        if target.resolve() in taken:
            raise ValueError(f"{target} is already used by this command; write to another file")
        taken.append(target.resolve())


def require_single(model: Any, path: Path) -> None:
    if trials := current(model).runs.layout.trials:
        raise ValueError(f"{path} holds a batch of trials {trials}; use it from Python")


def check_result(rows: int, columns: int, limit_gb: float | None) -> None:
    """Before a table of that size is computed."""
    job = f"a table of {rows:,} rows by {columns:,}"
    require_memory(_ELEMENTS_PER_CELL * rows * columns, limit_gb, job, "fewer rows at a time")


def check_tables(*paths: Path | None) -> None:
    for path in filter(None, paths):
        check_format(path)


def write(table: pd.DataFrame, path: Path | None) -> None:
    """To the file, or else as CSV to standard output."""
    if path is None:
        sys.stdout.write(csv_text(table))
    else:
        with replacing(path) as draft:
            draft.write_bytes(table_bytes(table, path))


def check_picture(path: Path | None) -> None:
    if path is not None:
        canvas = import_extra("matplotlib.backend_bases", "plot").FigureCanvasBase
        if (path.suffix[1:].lower() or "png") not in canvas.get_supported_filetypes():
            raise ValueError(f"cannot draw {path}: unknown picture format; use .png, .svg or .pdf")


def save_figure(figure: Any, path: Path) -> None:
    with replacing(path) as draft:
        figure.savefig(draft, format=path.suffix[1:] or "png")
