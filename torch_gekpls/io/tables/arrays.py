"""Named arrays side by side as a table: from NumPy, MATLAB and HDF5 files."""

import math
import zipfile
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import IO, Any

import numpy as np
import pandas as pd
import scipy.io

from ...support.reporting import import_extra, listed
from .table import Table, key

# Refuses a file from the number of elements that it declares.
Guard = Callable[[float], None]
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


def read_npy(file: IO[bytes], path: Path, guard: Guard) -> Table:
    guard(_declared(file))
    file.seek(0)
    array = np.load(file, allow_pickle=False)
    if array.dtype.names:
        return side_by_side({name: array[name] for name in array.dtype.names}, path)
    if array.ndim not in (1, 2) or array.dtype.kind not in "fiub":
        raise ValueError(f"it holds {array.dtype} of shape {array.shape}; expected rows of numbers")
    cells = pd.DataFrame(array.astype(np.float64)).rename_axis("row")
    return Table.of(path, [""] * cells.shape[1], cells)


def read_npz(archive: zipfile.ZipFile, path: Path, guard: Guard) -> Table:
    members = [name for name in archive.namelist() if name.endswith(".npy")]
    guard(sum(_declared(archive.open(name)) for name in members))
    load = np.lib.format.read_array
    return side_by_side({name[:-4]: load(archive.open(name)) for name in members}, path)


def read_matlab(file: IO[bytes], path: Path, guard: Guard) -> Table:
    if b"MATLAB 7.3" in file.read(20):  # which is HDF5, with the axes reversed
        arrays = {name: array.T for name, array in _datasets(file, guard).items()}
    else:
        found = scipy.io.whosmat(file)
        # What a cell or a structure unpacks to is not declared.
        nested = [name for name, _, kind in found if kind in ("cell", "struct", "object", "sparse")]
        shapes = {name: shape for name, shape, _ in found if name not in nested}
        if not shapes:
            raise ValueError(f"it has only {listed(nested)}; save plain arrays, as with -struct")
        guard(sum(map(math.prod, shapes.values())))
        loaded = scipy.io.loadmat(file, variable_names=list(shapes))
        arrays = {name: loaded.get(name) for name, _, _ in found}
    # MATLAB has no vectors, only single rows and columns.
    return side_by_side({name: _as_vector(array) for name, array in arrays.items()}, path)


def _as_vector(array: Any) -> Any:
    return array.ravel() if np.ndim(array) == 2 and 1 in array.shape else array


def read_hdf5(file: IO[bytes], path: Path, guard: Guard) -> Table:
    arrays = _datasets(file, guard)
    if "axis0" in arrays:  # pandas' fixed format: blocks of columns, and their names
        blocks = [
            name[:-6]
            for name in arrays
            if name.endswith("_items") and np.ndim(arrays[name[:-6] + "_values"]) == 2
        ]
        arrays = {
            label.decode() if isinstance(label, bytes) else str(label): column
            for block in blocks
            for label, column in zip(
                arrays[f"{block}_items"], arrays[f"{block}_values"].T, strict=True
            )
        }
    elif any(name.startswith("_i_table") or name == "indicesLR" for name in arrays):
        raise ValueError(
            "it is in pandas' table format; save it with format='fixed', or as Parquet"
        )
    for name, array in list(arrays.items()):
        if getattr(array, "dtype", np.dtype(float)).names:
            arrays |= {field: array[field] for field in arrays.pop(name).dtype.names}
    return side_by_side(arrays, path)


def _datasets(file: IO[bytes], guard: Guard) -> Arrays:
    """By their own names, or by their whole paths if those clash."""
    h5py, found = import_extra("h5py", "files"), {}
    with h5py.File(file, "r") as store:
        store.visititems(
            lambda name, x: found.update({name: x} if isinstance(x, h5py.Dataset) else {})
        )
        guard(sum((x.size or 0) * max(1, x.dtype.itemsize / 8) for x in found.values()))
        short = [name.rsplit("/", 1)[-1] for name in found]
        names: Iterable[str] = short if len(set(short)) == len(short) else found
        return {name: dataset[()] for name, dataset in zip(names, found.values(), strict=True)}


def side_by_side(given: Arrays, path: Path) -> Table:
    """The arrays that have a row for each run; others, such as bounds, are named in a note."""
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
    lengths = [len(array) for name, array in arrays.items() if key(name) == "x"]
    count = lengths[0] if lengths else max(map(len, arrays.values()))
    names: list[str] = []
    columns, blocks = {}, []
    for name, array in arrays.items():
        if len(array) == count:
            added = [name + "_".join(str(i + 1) for i in at) for at in np.ndindex(array.shape[1:])]
            columns[name] = list(range(len(names), len(names) + len(added)))
            names += added
            blocks.append(array.reshape(count, -1))
        elif key(name) in ("y", "dy"):
            raise ValueError(f"{name} has shape {array.shape}, but there are {count} runs")
    others = [name for name in given if name not in columns]
    notes = [f"skipped {listed(others)}, which have no row of numbers for each run"] * bool(others)
    cells = pd.DataFrame(np.hstack(blocks, dtype=np.float64), copy=False).rename_axis("row")
    return Table.of(path, names, cells, notes, columns)
