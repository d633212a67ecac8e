"""Writes a table in the format that its file's name says; by default CSV."""

import bz2
import gzip
import io
import json
import lzma
import zipfile
from collections.abc import Callable
from pathlib import Path

import pandas as pd

from ...support.reporting import import_extra
from .numbers import is_number
from .records import JSON_SUFFIXES
from .table import FORMULA_STARTS

_COMPRESSIONS: dict[str, Callable[[bytes], bytes]] = {
    ".gz": gzip.compress,
    ".bz2": bz2.compress,
    ".xz": lzma.compress,
}
_LIBRARIES = {".xlsx": "openpyxl", ".parquet": "pyarrow.parquet", ".pq": "pyarrow.parquet"}
_UNWRITTEN = ".xls .xlsm .ods .npy .npz .mat .h5 .hdf5 .nc .feather .pkl .zst .tar"
_SHEET_ROWS, _SHEET_COLUMNS = 1_048_576, 16_384  # Excel's


def check_format(path: Path) -> None:
    """Before the work: whether a table can be written under this name."""
    suffix = path.suffix.lower()
    if suffix in (*_COMPRESSIONS, ".zip"):
        check_format(path.with_suffix(""))
    elif suffix in _LIBRARIES:
        import_extra(_LIBRARIES[suffix], "files")
    elif suffix in _UNWRITTEN.split():
        raise ValueError(
            f"cannot write a table as {suffix}; use .csv, .tsv, .xlsx, .parquet, .json or .jsonl"
        )


def table_bytes(table: pd.DataFrame, path: Path) -> bytes:
    """With every digit."""
    suffix, inner = path.suffix.lower(), path.with_suffix("")
    if suffix in _COMPRESSIONS:
        return _COMPRESSIONS[suffix](table_bytes(table, inner))
    file = io.BytesIO()
    if suffix == ".zip":
        with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED) as archive:
            archive.writestr(inner.name + ".csv" * (not inner.suffix), table_bytes(table, inner))
    elif suffix == ".xlsx":
        _write_workbook(table, file)
    elif suffix in (".parquet", ".pq"):
        _write_parquet(table, file)
    elif suffix in JSON_SUFFIXES:
        file.write(_json_text(table, is_by_line=suffix != ".json").encode())
    else:
        file.write(csv_text(table, "\t" if suffix == ".tsv" else ",").encode())
    return file.getvalue()


def csv_text(table: pd.DataFrame, delimiter: str = ",") -> str:
    cells = table.set_axis(range(table.shape[1]), axis=1)
    for column, dtype in cells.dtypes.items():
        if dtype.kind not in "fiub":
            cells[column] = [_inert(str(cell)) for cell in cells[column]]
    header = [*map(_inert, table.columns)]
    return cells.to_csv(sep=delimiter, header=header, index=False, lineterminator="\n")


def _inert(text: str) -> str:
    """An apostrophe keeps a spreadsheet from running text as a formula."""
    return "'" + text if text.lstrip().startswith(FORMULA_STARTS) and not is_number(text) else text


def _rows(table: pd.DataFrame) -> list[list]:
    """Of Python's own numbers and texts, with None for NaN."""
    return table.astype(object).where(table.notna(), None).to_numpy().tolist()


def _json_text(table: pd.DataFrame, is_by_line: bool) -> str:
    if table.columns.has_duplicates:
        name = table.columns[table.columns.duplicated()][0]
        raise ValueError(f"JSON cannot hold two columns named {name!r}; write CSV")
    records = [dict(zip(table.columns, row, strict=True)) for row in _rows(table)]
    lines = [json.dumps(record, ensure_ascii=False) for record in records]
    return "".join(f"{x}\n" for x in lines) if is_by_line else "[" + ",\n ".join(lines) + "]\n"


def _write_parquet(table: pd.DataFrame, file: io.BytesIO) -> None:
    arrow, parquet = import_extra("pyarrow", "files"), import_extra("pyarrow.parquet", "files")
    columns = [
        cells if cells.dtype.kind in "fiub" else cells.map(str) for _, cells in table.items()
    ]
    parquet.write_table(arrow.table([*map(arrow.array, columns)], names=[*table.columns]), file)


def _write_workbook(table: pd.DataFrame, file: io.BytesIO) -> None:
    if len(table) >= _SHEET_ROWS or table.shape[1] > _SHEET_COLUMNS:
        raise ValueError(
            f"a sheet cannot hold {len(table):,} rows by {table.shape[1]:,}; write CSV or Parquet"
        )
    openpyxl = import_extra("openpyxl", "files")
    book = openpyxl.Workbook(write_only=True)
    sheet = book.create_sheet()

    def cell(value: object) -> object:
        """Left to itself, openpyxl drops a float's last digit, and takes `=...` for a formula."""
        if value is None:
            return None
        text = openpyxl.cell.cell.ILLEGAL_CHARACTERS_RE.sub(" ", str(value))
        made = openpyxl.cell.WriteOnlyCell(sheet, text)
        made.data_type = "n" if isinstance(value, int | float) and is_number(text) else "s"
        return made

    for row in [[*table.columns], *_rows(table)]:
        sheet.append([*map(cell, row)])
    book.save(file)
