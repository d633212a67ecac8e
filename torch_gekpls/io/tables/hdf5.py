"""The arrays of an HDF5 file, without what MATLAB, netCDF and pandas keep there for themselves."""

from operator import mul
from typing import IO, Any

import numpy as np

from ...support.reporting import import_extra
from .missing import invalid, marked, unwritten
from .size import Guard

MATLAB_NUMBERS = ("double", "single", "logical", "int", "uint")
_SIGNATURE, _LEAST_USER_BLOCK = b"\x89HDF\r\n\x1a\n", 512


def is_hdf5(file: IO[bytes]) -> bool:
    """Its signature is at the start, or after a user block, whose size is a power of two."""
    offset = 0
    while (found := file.read(len(_SIGNATURE))) and found != _SIGNATURE:
        offset = file.seek(max(2 * offset, _LEAST_USER_BLOCK))
    file.seek(0)
    return found == _SIGNATURE


def hdf5_arrays(file: IO[bytes], guard: Guard) -> dict[str, Any]:
    """By their own names, or by their whole paths if those clash; None for what is no data."""
    h5py, found = import_extra("h5py", "files"), dict[str, Any]()

    def visit(name: str, item: Any) -> None:
        """MATLAB's structures, cells and objects are groups with a class, or lie in `#refs#`."""
        if name.startswith("#") or any(name.startswith(f"{other}/") for other in nested):
            return
        if isinstance(item, h5py.Dataset):
            found[name] = item if _is_data(item) else None
        elif "MATLAB_class" in item.attrs:
            nested.append(name)
            found[name] = None

    nested: list[str] = []
    with h5py.File(file, "r") as store:
        store.visititems(visit)
        sets = [x for x in found.values() if x is not None]
        lengths = _full_lengths(sets)
        sizes = (x.size * lengths[x.name] / len(x) if x.name in lengths else x.size for x in sets)
        widths = (max(1, x.dtype.itemsize / 8) for x in sets)
        guard.check(numbers=sum(map(mul, sizes, widths)))
        short = [name.rsplit("/", 1)[-1] for name in found]
        names = short if len(set(short)) == len(short) else [*found]
        pairs = zip(names, found.values(), strict=True)
        arrays = {
            name: None if x is None else _decoded(x, lengths.get(x.name)) for name, x in pairs
        }
        if arrays.keys() == {"index", "values"} and any(
            "kind" in x.attrs for x in sets
        ):  # pandas' series
            return {"values": arrays["values"]}
        if "axis1" in arrays and "axis0" in arrays:
            index = _text([*found.values()][names.index("axis1")], "name")
            return _pandas_columns(arrays, None if index in ("", "N.") else index)
    if any(name.startswith("_i_table") or name == "indicesLR" for name in arrays):
        raise ValueError(
            "it is in pandas' table format; save it with format='fixed', or as Parquet"
        )
    return arrays


def _text(dataset: Any, attribute: str) -> str:
    value = "" if dataset is None else dataset.attrs.get(attribute, "")
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


def _is_data(dataset: Any) -> bool:
    kind = _text(dataset, "MATLAB_class")
    if "MATLAB_empty" in dataset.attrs or (kind and not kind.startswith(MATLAB_NUMBERS)):
        return False
    is_dimension = _text(dataset, "NAME").startswith("This is a netCDF dimension but not")
    return bool(dataset.size) and dataset.dtype.kind != "O" and not is_dimension


def _decoded(dataset: Any, length: int | None) -> Any:
    """With NaN for what is missing, and unpacked as the CF conventions of netCDF say."""
    stored, said = np.asarray(dataset[()]), dataset.attrs
    if stored.dtype.kind not in "fiu":
        return stored
    is_missing = marked(dataset, stored)
    is_missing = is_missing | unwritten(dataset, stored, is_missing)
    if stored.dtype.kind == "i" and _text(dataset, "_Unsigned").lower() == "true":
        stored = stored.astype(f"u{stored.dtype.itemsize}")
    scale = float(np.ravel(said.get("scale_factor", 1))[0])
    offset = float(np.ravel(said.get("add_offset", 0))[0])
    unpacked = stored if (scale, offset) == (1, 0) else stored.astype(np.float64) * scale + offset
    is_missing = is_missing | invalid(dataset, stored, unpacked)
    if is_missing.any():
        unpacked = np.where(is_missing, np.nan, unpacked.astype(np.float64))
    if lacking := length - len(stored) if length else 0:
        unpacked = np.concatenate([unpacked, np.full((lacking, *stored.shape[1:]), np.nan)])
    return unpacked


def _full_lengths(datasets: list[Any]) -> dict[str, int]:
    """By path. Along an unlimited dimension, netCDF stores each variable only as far as written."""
    growing = [x for x in datasets if x.ndim and x.maxshape[0] is None]
    dimensions = {x.name: x.dims[0][0].name if len(x.dims[0]) else x.name for x in growing}
    longest = {dimensions[x.name]: len(x) for x in sorted(growing, key=len)}
    return {name: longest[dimension] for name, dimension in dimensions.items()}


def _pandas_columns(arrays: dict[str, Any], index: str | None) -> dict[str, Any]:
    """Its fixed format has blocks of columns, their names, and in `axis0` their order."""
    columns = {
        label: column
        for name, labels in arrays.items()
        if name.endswith("_items") and np.ndim(block := arrays.get(f"{name[:-6]}_values", 0)) == 2
        for label, column in zip(labels, np.transpose(block), strict=True)
    }
    return ({index: arrays["axis1"]} if index else {}) | {
        label.decode() if isinstance(label, bytes) else str(label): columns.get(label)
        for label in arrays["axis0"]
    }
