"""The arrays of an HDF5 file, without what MATLAB, netCDF and pandas keep there for themselves."""

from typing import IO, Any

import numpy as np

from ...support.reporting import import_extra
from .size import Guard

MATLAB_NUMBERS = ("double", "single", "logical", "int", "uint")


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
        guard.check(numbers=sum(x.size * max(1, x.dtype.itemsize / 8) for x in sets))
        short = [name.rsplit("/", 1)[-1] for name in found]
        names = short if len(set(short)) == len(short) else [*found]
        pairs = zip(names, found.values(), strict=True)
        arrays = {name: None if x is None else _decoded(x) for name, x in pairs}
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


def _decoded(dataset: Any) -> Any:
    """With NaN for what was never written, and unpacked as the CF conventions of netCDF say."""
    stored, said = np.asarray(dataset[()]), dataset.attrs
    if stored.dtype.kind not in "fiu":
        return stored
    marks = (np.ravel(said[name]) for name in ("_FillValue", "missing_value") if name in said)
    missing = np.isin(stored, np.concatenate([[], *marks]).astype(stored.dtype))
    # HDF5's own fill is zero by default, and may be an ordinary value such as one.
    if (fill := dataset.fillvalue) and (others := stored[(stored != fill) & ~missing]).size:
        missing |= (stored == fill) & (abs(float(fill)) > 2 * np.abs(others.astype(float)).max())
    if stored.dtype.kind == "i" and _text(dataset, "_Unsigned").lower() == "true":
        stored = stored.astype(f"u{stored.dtype.itemsize}")
    scale, offset = (
        float(np.ravel(said.get(name, usual))[0])
        for name, usual in (("scale_factor", 1), ("add_offset", 0))
    )
    if not missing.any() and (scale, offset) == (1, 0):
        return stored
    return np.where(missing, np.nan, stored.astype(np.float64) * scale + offset)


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
