"""Named arrays side by side as a table: from NumPy, MATLAB and HDF5 files."""

import math
import zipfile
from typing import IO, Any

import numpy as np
import pandas as pd
import scipy.io

from ...support.reporting import listed, warn
from .hdf5 import MATLAB_NUMBERS, hdf5_arrays
from .missing import blank_rows
from .size import Guard
from .table import Dialect, Table, key, numbered, selected

Arrays = dict[str, Any]


def _declared(file: IO[bytes]) -> float:
    """The size of an .npy file's array, in float64 numbers."""
    version = np.lib.format.read_magic(file)
    read = (
        np.lib.format.read_array_header_1_0
        if version[0] == 1
        else np.lib.format.read_array_header_2_0
    )
    shape, _, dtype = read(file)
    return math.prod(shape) * max(1, dtype.itemsize / 8)


def read_npy(file: IO[bytes], dialect: Dialect, guard: Guard) -> Table:
    guard.check(numbers=_declared(file))
    file.seek(0)
    array = np.load(file, allow_pickle=False)
    if array.dtype.names:
        return side_by_side({"": array}, dialect, guard)
    if array.ndim not in (1, 2) or array.dtype.kind not in "fiub":
        raise ValueError(f"it holds {array.dtype} of shape {array.shape}; expected rows of numbers")
    guard.check(columns=math.prod(array.shape[1:]))
    cells = pd.DataFrame(array.astype(np.float64)).rename_axis("row")
    return Table.of(guard.path, [""] * cells.shape[1], cells)


def read_npz(archive: zipfile.ZipFile, dialect: Dialect, guard: Guard) -> Table:
    members = [name for name in archive.namelist() if name.endswith(".npy")]
    guard.check(numbers=sum(_declared(archive.open(name)) for name in members))
    load = np.lib.format.read_array
    return side_by_side({name[:-4]: load(archive.open(name)) for name in members}, dialect, guard)


def read_matlab(file: IO[bytes], dialect: Dialect, guard: Guard) -> Table:
    if b"MATLAB 7.3" in file.read(20):  # which is HDF5, with the axes reversed
        stored = hdf5_arrays(file, guard)
        arrays = {name: None if x is None or x.dtype.names else x.T for name, x in stored.items()}
    else:
        # Names that start so are MATLAB's own, such as the workspace of its objects.
        found = [entry for entry in scipy.io.whosmat(file) if not entry[0].startswith("__")]
        # What a cell or a structure unpacks to is not declared.
        shapes = {name: shape for name, shape, kind in found if kind.startswith(MATLAB_NUMBERS)}
        guard.check(numbers=sum(map(math.prod, shapes.values())))
        loaded = scipy.io.loadmat(file, variable_names=[*shapes]) if shapes else {}
        arrays = {name: loaded.get(name) for name, _, _ in found}
    if arrays and all(array is None for array in arrays.values()):
        raise ValueError(f"it has only {listed([*arrays])}; save plain arrays, as with -struct")
    # MATLAB has no vectors, only single rows and columns.
    return side_by_side({name: _as_vector(x) for name, x in arrays.items()}, dialect, guard)


def _as_vector(array: Any) -> Any:
    return array.ravel() if np.ndim(array) == 2 and 1 in array.shape else array


def read_hdf5(file: IO[bytes], dialect: Dialect, guard: Guard) -> Table:
    arrays = hdf5_arrays(file, guard)
    if len(rows := blank_rows(arrays)):
        warn(
            f"rows {listed([*rows])} of {guard.path} have only zeros in several arrays, which "
            "HDF5 gives for what was never written; if they are no runs, remove them or write NaN"
        )
    return side_by_side(arrays, dialect, guard)


def side_by_side(given: Arrays, dialect: Dialect, guard: Guard) -> Table:
    """The arrays that have a row for each run; others, such as bounds, are named in a note."""
    given = _with_fields(given)
    arrays = {
        name: array
        for name, array in given.items()
        if isinstance(array, np.ndarray)
        and array.ndim
        and array.size
        and array.dtype.kind in "fiub"
    }
    if not arrays:
        raise ValueError("it has no arrays of numbers")
    count = run_count({name: len(array) for name, array in arrays.items()}, dialect)
    for name, array in arrays.items():
        if len(array) != count and key(name) in ("y", "dy"):
            raise ValueError(f"{name} has shape {array.shape}, but there are {count} runs")
    arrays = {name: array for name, array in arrays.items() if len(array) == count}
    guard.check(columns=sum(array[0].size for array in arrays.values()))
    names, columns = list[str](), {}
    for name, array in arrays.items():
        columns[name] = len(names) + np.arange(array[0].size).reshape(array.shape[1:])
        names += numbered(name, array.shape[1:])
    others = [name for name in given if name not in columns]
    notes = [f"skipped {listed(others)}, which have no row of numbers for each run"] * bool(others)
    blocks = np.hstack([array.reshape(count, -1) for array in arrays.values()], dtype=np.float64)
    return Table.of(
        guard.path, names, pd.DataFrame(blocks, copy=False).rename_axis("row"), notes, columns
    )


def run_count(lengths: dict[str, int], dialect: Dialect) -> int:
    """That of the first array that is wanted, or of X, or else of the longest."""
    wanted = (name for text in (*dialect.wanted, "X") for name in selected([*lengths], text))
    return lengths[next(wanted, None) or max(lengths, key=lengths.__getitem__)]


def _with_fields(arrays: Arrays) -> Arrays:
    """The fields of a record array are arrays of their own."""
    found: Arrays = {}
    for name, array in arrays.items():
        if fields := getattr(array, "dtype", np.dtype(float)).names:
            taken = {*found, *arrays} - {name}
            found |= {f"{name}/{x}" if x in taken else x: array[x] for x in fields}
        else:
            found[name] = array
    return found
