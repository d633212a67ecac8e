"""Opens a file of any known kind as a table. Its first bytes say which, whatever its name."""

import bz2
import gzip
import io
import lzma
import sys
import zipfile
from contextlib import nullcontext
from pathlib import Path
from typing import IO, Any

from ...support.memory import MemoryLimitError
from ...support.reporting import listed
from .arrays import read_hdf5, read_matlab, read_npy, read_npz
from .decoding import read_text
from .hdf5 import is_hdf5
from .parquet import read_parquet
from .size import Guard, TooManyColumns
from .summaries import without_summaries
from .table import Dialect, Table
from .text import parse
from .workbook import Sheet, read_xls, read_xlsx

STANDARD_INPUT = Path("-")
_COMPRESSIONS: dict[bytes, Any] = {b"\x1f\x8b": gzip, b"\xfd7zXZ": lzma}
_COMPRESSIONS |= {b"BZh%d1AY&" % level: bz2 for level in range(1, 10)}
_READERS = {
    b"\x93NUMPY": read_npy,
    b"MATLAB 5": read_matlab,
    b"MATLAB 7": read_matlab,
    b"PAR1": read_parquet,
}
_MOST_LAYERS = 5  # a workbook in a zip in a gzip has three, and an archive can hold itself


def read_table(path: Path, dialect: Dialect) -> Table:
    """Without any rows of totals. `-` is standard input."""
    guard = Guard(path, dialect.memory_limit_gb)
    with path.open("rb") if path != STANDARD_INPUT else nullcontext(_standard_input()) as file:
        is_file = path != STANDARD_INPUT and file.seekable()
        return without_summaries(_read(file if is_file else guard.whole(file), dialect, guard))


def _standard_input() -> IO[bytes]:
    return getattr(sys.stdin, "buffer", None) or io.BytesIO(sys.stdin.read().encode())


def _read(file: IO[bytes], dialect: Dialect, guard: Guard) -> Table:
    path = guard.path
    for layer in range(_MOST_LAYERS):
        try:
            found = _unpacked(file, dialect, guard)
        except (MemoryLimitError, TooManyColumns, MemoryError, ImportError):
            raise
        except Exception as error:  # each library has its own kinds for a damaged file
            raise ValueError(f"{path} cannot be read: {error}") from None
        if isinstance(found, Table):
            return found
        if isinstance(found, Sheet):
            tabbed = dialect._replace(delimiter="\t")
            return parse(found.lines, path, tabbed, guard).noting(found.notes)
        if found is None:
            if path.suffix.lower() == ".npz" and not layer:
                raise ValueError(f"{path} is not an .npz archive, or is cut short")
            return read_text(file, path, dialect, guard)
        file = found
    raise ValueError(f"{path} is packed more than {_MOST_LAYERS - 1} times over; unpack it")


def _unpacked(file: IO[bytes], dialect: Dialect, guard: Guard) -> Table | Sheet | io.BytesIO | None:
    """A table, a sheet, the file within, or None if it is text already."""
    start = file.read(8)
    file.seek(0)
    for mark, module in _COMPRESSIONS.items():
        if start.startswith(mark):
            return guard.whole(module.open(file))
    for mark, read in _READERS.items():
        if start.startswith(mark):
            return read(file, dialect, guard)
    if start.startswith(b"\xd0\xcf\x11\xe0"):
        return read_xls(file, dialect, guard)
    if is_hdf5(file):
        return read_hdf5(file, dialect, guard)
    if not start.startswith(b"PK\x03\x04"):
        return None
    archive = zipfile.ZipFile(file)
    guard.check(characters=sum(member.file_size for member in archive.infolist()))
    names = [
        name for name in archive.namelist() if not name.startswith("__MACOSX") and name[-1] != "/"
    ]
    if "xl/workbook.xml" in names:
        return read_xlsx(archive, file, dialect, guard)
    if any(name.endswith(".npy") for name in names):
        return read_npz(archive, dialect, guard)
    if len(names) > 1:
        raise ValueError(f"it is an archive of several files ({listed(names)}); unpack it")
    return guard.whole(archive.open(names[0]))
