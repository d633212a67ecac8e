"""Opens a file of any known kind as a table. Its first bytes say which, whatever its name."""

import bz2
import glob
import gzip
import io
import lzma
import re
import sys
import zipfile
from functools import partial
from pathlib import Path
from typing import IO, Any

import numpy as np
import pandas as pd
import torch

from ...support.memory import MemoryLimitError, default_limit_gb, require_memory
from ...support.reporting import import_extra, listed
from .arrays import Guard, read_hdf5, read_matlab, read_npy, read_npz, side_by_side
from .summaries import without_summaries
from .table import Dialect, Table, key
from .text import parse, read_text

STANDARD_INPUT = Path("-")
_COMPRESSIONS: dict[bytes, Any] = {b"\x1f\x8b": gzip, b"\xfd7zXZ": lzma}
_COMPRESSIONS |= {b"BZh%d1AY&" % level: bz2 for level in range(1, 10)}
_ARRAYS = {
    b"\x93NUMPY": read_npy,
    b"MATLAB 5": read_matlab,
    b"MATLAB 7": read_matlab,
    b"\x89HDF": read_hdf5,
}
_CHUNK_BYTES = 1 << 24


def read_table(path: Path, dialect: Dialect) -> Table:
    """Without any rows of totals. `-` is standard input."""
    limit = dialect.memory_limit_gb or default_limit_gb(torch.device("cpu"))
    guard = partial(require_memory, limit_gb=limit, job=f"unpacking {path}", instead="fewer rows")
    with path.open("rb") if path != STANDARD_INPUT else _standard_input() as file:
        whole = file if file.seekable() else io.BytesIO(file.read())
        return without_summaries(_read(whole, path, dialect, guard))


def _standard_input() -> IO[bytes]:
    binary = getattr(sys.stdin, "buffer", None)
    return io.BytesIO(binary.read() if binary else sys.stdin.read().encode())


def _read(file: IO[bytes], path: Path, dialect: Dialect, guard: Guard) -> Table:
    start = file.read(8)
    file.seek(0)
    try:
        found = _unpacked(file, start, path, dialect, guard)
    except (MemoryLimitError, ImportError):
        raise
    except Exception as error:  # each library has its own kinds for a damaged file
        raise ValueError(f"{path} cannot be read: {error}") from None
    if isinstance(found, Table):
        return found
    if isinstance(found, bytes):
        return _read(io.BytesIO(found), path, dialect, guard)
    if found is not None:
        table = parse(found[0].splitlines(keepends=True), path, dialect._replace(delimiter="\t"))
        return table.noting(found[1])
    if path.suffix.lower() == ".npz":
        raise ValueError(f"{path} is not an .npz archive, or is cut short")
    return read_text(file, path, dialect, is_on_disk=not isinstance(file, io.BytesIO))


def _unpacked(
    file: IO[bytes], start: bytes, path: Path, dialect: Dialect, guard: Guard
) -> Table | bytes | tuple[str, list[str]] | None:
    """A table, the file within, a sheet as text with its notes, or None if it is text already."""
    for mark, module in _COMPRESSIONS.items():
        if start.startswith(mark):
            size, stream = 0, module.open(file)
            while chunk := stream.read(_CHUNK_BYTES):  # none of these declares its size reliably
                guard((size := size + len(chunk)) / 8)
            stream.seek(0)
            return stream.read()
    for mark, read in _ARRAYS.items():
        if start.startswith(mark):
            return read(file, path, guard)
    if start.startswith(b"PAR1"):
        return _read_parquet(file, path, guard)
    if start.startswith(b"\xd0\xcf\x11\xe0"):
        return _sheet(file, "xlrd", dialect.sheet)
    if not start.startswith(b"PK\x03\x04"):
        return None
    archive = zipfile.ZipFile(file)
    guard(sum(member.file_size for member in archive.infolist()) / 8)
    names = [
        name for name in archive.namelist() if not name.startswith("__MACOSX") and name[-1] != "/"
    ]
    if "xl/workbook.xml" in names:
        return _sheet(file, "openpyxl", dialect.sheet)
    if any(name.endswith(".npy") for name in names):
        return read_npz(archive, path, guard)
    if len(names) > 1:
        raise ValueError(f"it is an archive of several files ({listed(names)}); unpack it")
    return archive.read(names[0])


def _read_parquet(file: IO[bytes], path: Path, guard: Guard) -> Table:
    store = import_extra("pyarrow.parquet", "files").ParquetFile(file)
    groups = map(store.metadata.row_group, range(store.num_row_groups))
    guard(sum(max(g.num_rows * g.num_columns, g.total_byte_size / 8) for g in groups))
    cells = store.read().to_pandas()
    cells = cells.reset_index(drop=isinstance(cells.index, pd.RangeIndex)).rename_axis("row")
    return Table.of(path, [*map(str, cells.columns)], cells)


def _sheet(file: IO[bytes], engine: Any, name: str | None) -> tuple[str, list[str]]:
    """As text, so that its titles, units and totals are found as in any other file."""
    import_extra(engine, "files")
    book = pd.ExcelFile(file, engine=engine)
    sheets = {key(str(sheet)): sheet for sheet in book.sheet_names}
    if (sheet := sheets.get(key(name)) if name else book.sheet_names[0]) is None:
        raise ValueError(f"it has no sheet {name!r}, only {listed(book.sheet_names)}")
    cells = book.parse(sheet, header=None, dtype=object, na_filter=False)
    cells = cells.map(lambda cell: " ".join(str(cell).split()))
    note = f"read the first of {len(sheets)} sheets, {sheet!r}; --sheet chooses another"
    return cells.to_csv(sep="\t", lineterminator="\n", header=False, index=False), [note] * (
        len(sheets) > 1 and not name
    )


def read_gradients(path: Path, selectors: list[str], dialect: Dialect) -> tuple[Table, list[str]]:
    """The table, and what selects from it. A pattern stands for a file for each run, as SU2's."""
    if path.exists() or not re.search(r"[*?]", str(path)):
        return read_table(path, dialect), selectors

    def in_numeric_order(name: str) -> list[Any]:
        return [int(part) if part.isdigit() else part for part in re.split(r"(\d+)", name)]

    if not (paths := sorted(glob.glob(str(path)), key=in_numeric_order)):
        raise ValueError(f"no file matches {path}")
    gradients = []
    for table in (read_table(Path(name), dialect) for name in paths):
        wanted = table.split(selectors) or (["grad*"] if len(table.names) > 1 else ["1"])
        gradients.append(
            table.checked_numbers([i for x in wanted for i in table.find(x)], gaps=True).T
        )
        if gradients[-1].shape != gradients[0].shape:
            raise ValueError(f"{table.path} and {paths[0]} differ in their number of derivatives")
    note = (
        f"read a gradient from each of {len(paths)} files, in the order {paths[0]} to {paths[-1]}"
    )
    return side_by_side({"dy": np.stack(gradients)}, path).noting([note]), ["dy"]
