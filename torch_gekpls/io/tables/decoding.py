"""Opens a text file: its encoding, and whether it is whole."""

import codecs
import io
import re
from pathlib import Path
from typing import IO

from ...support.reporting import listed, warn
from .lines import looks_cut, rejoined
from .records import read_json
from .size import Guard
from .table import Dialect, Table
from .tecplot import only_points
from .text import parse

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_BINARY = {
    b"SQLite format 3": "SQLite, as OpenMDAO's recorders write",
    b"CDF": "netCDF 3",
    b"#!TDV": "Tecplot's .plt",
    b"ARROW1": "Feather",
    b"\x28\xb5\x2f\xfd": "Zstandard",
    b"\x80": "perhaps a pickle",
}
_CONTROL = re.compile(r"[\x01-\x08\x0e-\x19\x1c-\x1f]")
_MOST_CONTROLS = 0.02  # random bytes have a tenth, and text has next to none
_COMPARED_ROWS = 60


def read_text(file: IO[bytes], path: Path, dialect: Dialect, guard: Guard) -> Table:
    """Unmarked text is UTF-8, UTF-16 by its zero bytes, or else Windows-1252."""
    start, is_on_disk = file.read(4096), not isinstance(file, io.BytesIO)
    encoding = dialect.encoding or next((x for mark, x in _MARKS if start.startswith(mark)), None)
    even, odd = start[::2].count(0), start[1::2].count(0)
    if encoding is None and 4 * abs(even - odd) > len(start):
        encoding = "utf-16-le" if odd > even else "utf-16-be"
    if not dialect.encoding and _is_binary(start.decode(encoding or "utf-8", "replace")):
        raise _not_text(path, start)
    guard.check_text(file)
    try:
        lines = _lines(file, encoding or "utf-8", "strict")
    except LookupError:
        raise ValueError(f"--encoding {encoding} is not an encoding that Python knows") from None
    except UnicodeError as error:
        if encoding is not None:
            raise ValueError(f"{path} is not {encoding} text ({error}); give --encoding") from None
        lines = _lines(file, encoding := "cp1252", "replace")
        if 0 not in start:
            warn(
                f"{path} is not UTF-8, and was read as Windows-1252; if names look wrong, give "
                "--encoding"
            )
    is_ended = not lines or lines[-1].endswith(("\n", "\x1a"))
    if lines:
        is_on_disk &= not lines[-1].endswith(("\x1a", "\0"))  # as DOS ends a file
        lines[0] = lines[0].lstrip("\ufeff")
        lines[-1] = lines[-1].rstrip("\n\x1a\0") + "\n"
    if any("\0" in line or "\ufeff" in line for line in lines):
        lines, is_on_disk = [line.replace("\ufeff", "") for line in lines], False
        if any("\0" in line for line in lines):
            raise _not_text(path, start)
    if (records := read_json(lines, path, dialect, guard)) is not None:
        return records
    whole, broken = rejoined(lines)
    whole = only_points(whole, path)
    is_on_disk &= whole is lines and encoding is None and (b"\n" in start or b"\r" not in start)
    table = parse(whole, path, dialect, guard, is_on_disk)
    if not is_ended and table.cells.index[-1] == len(lines):
        _doubt_last_cell(table)
    return table.noting(
        [f"quoted cells hold line breaks, from lines {listed(broken)}"] * bool(broken)
    )


def _is_binary(start: str) -> bool:
    start = start.rstrip("\0\x1a") or start
    return "\0" in start or len(_CONTROL.findall(start)) > _MOST_CONTROLS * len(start)


def _not_text(path: Path, start: bytes) -> ValueError:
    kind = next((f" ({kind})" for mark, kind in _BINARY.items() if start.startswith(mark)), "")
    return ValueError(
        f"{path} is not a text file, but a binary file of an unknown kind{kind}; save the runs as "
        "CSV, JSON, Excel, Parquet, NumPy, MATLAB or HDF5"
    )


def _doubt_last_cell(table: Table) -> None:
    rows = range(len(table.cells))[-_COMPARED_ROWS:]
    *above, last = (table.text(row, [len(table.names) - 1])[0] for row in rows)
    if looks_cut(last, above):
        warn(
            f"the last line of {table.path} looks cut: it has no line end, and {last!r} is unlike "
            "the numbers above it. Check that the file is whole"
        )


def _lines(file: IO[bytes], encoding: str, errors: str) -> list[str]:
    file.seek(0)
    reader = io.TextIOWrapper(file, encoding, errors)
    try:
        return reader.readlines()
    finally:
        reader.detach()
