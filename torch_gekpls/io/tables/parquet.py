"""A Parquet file's columns, with the index that pandas may have stored beside them."""

from typing import IO, Any

import numpy as np
import pandas as pd

from ...support.reporting import import_extra
from .frames import table_of
from .size import Guard
from .table import Dialect, Table


def read_parquet(file: IO[bytes], dialect: Dialect, guard: Guard) -> Table:
    """A named index comes first, as data. An unnamed one comes last, as the rows' labels."""
    parquet = import_extra("pyarrow.parquet", "files")
    about = parquet.read_metadata(file)
    guard.check(columns=about.num_columns)
    fields = [about.schema.column(index) for index in range(about.num_columns)]
    _check_size(about, fields, guard)
    # Left as dictionaries, texts that repeat are held once.
    texts = [
        x.path for x in fields if x.physical_type == "BYTE_ARRAY" and not x.max_repetition_level
    ]
    stored = parquet.ParquetFile(file, metadata=about, read_dictionary=texts).read()
    cells = stored.to_pandas(ignore_metadata=True).rename_axis("row")
    names, first, last = [*stored.column_names], list[int](), list[int]()
    for index in (stored.schema.pandas_metadata or {}).get("index_columns", ()):
        if index in names:
            (last if index.startswith("__index_level_") else first).append(names.index(index))
        elif isinstance(index, dict) and index["name"] is not None:
            span = range(index["start"], index["stop"], index["step"])
            if len(span) == len(cells):
                cells = pd.concat([cells, pd.Series(np.array(span), cells.index)], axis=1)
                first.append(len(names))
                names.append(str(index["name"]))
    order = [*first, *(i for i in range(len(names)) if i not in first + last), *last]
    names = [names[i] for i in order[: len(order) - len(last)]]
    labels = ["index"] if len(last) == 1 else [f"level_{level}" for level in range(len(last))]
    unnamed = range(len(names), len(order))
    return table_of(guard.path, [*names, *labels], cells.iloc[:, order], unnamed, guard)


def _check_size(about: Any, fields: list[Any], guard: Guard) -> None:
    sizes = dict.fromkeys(["characters", "numbers", "words"], 0)
    for group in map(about.row_group, range(about.num_row_groups)):
        sizes["characters"] += group.total_byte_size
        for index, field in enumerate(fields):
            count = group.column(index).num_values
            is_plain = not field.max_repetition_level and "BYTE" not in field.physical_type
            is_plain &= field.logical_type.type != "DECIMAL"
            sizes["numbers"] += count
            sizes["words"] += count * (not is_plain)
            sizes["characters"] += count * max(field.length, 0)
    guard.check(**sizes, columns=len(fields))  # type: ignore[arg-type]
