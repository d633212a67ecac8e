"""Which numbers of an HDF5 or netCDF-4 file are no results: marked, invalid, or never written."""

from typing import Any

import numpy as np


def marked(dataset: Any, stored: np.ndarray) -> np.ndarray:
    """As the CF conventions of netCDF say."""
    said = dataset.attrs
    marks = (np.ravel(said[name]) for name in ("_FillValue", "missing_value") if name in said)
    return np.isin(stored, np.concatenate([[], *marks]).astype(stored.dtype))


def invalid(dataset: Any, stored: np.ndarray, unpacked: np.ndarray) -> np.ndarray:
    """Outside the valid range. That is of the stored numbers, unless it has the unpacked type."""
    said, found = dataset.attrs, np.zeros(stored.shape, dtype=bool)
    ends = [said.get("valid_min"), said.get("valid_max")]
    if np.size(said.get("valid_range", ())) == 2:
        ends = [*np.ravel(said["valid_range"])]
    for end, is_beyond in zip(ends, (np.less, np.greater), strict=True):
        limit = np.ravel([] if end is None else end)
        if len(limit) != 1 or limit.dtype.kind not in "fiu":
            continue
        if limit.dtype.kind == "f" and stored.dtype.kind != "f":
            found |= is_beyond(unpacked, limit[0])
        else:
            is_alike = stored.dtype.kind == "f" or limit.itemsize == stored.itemsize
            found |= is_beyond(stored, limit.astype(stored.dtype)[0] if is_alike else limit[0])
    return found


def unwritten(dataset: Any, stored: np.ndarray, is_marked: np.ndarray) -> np.ndarray:
    """HDF5 gives these its fill value. Zero, its default, and one may be results as well."""
    fill = dataset.fillvalue
    is_fill = stored == fill
    if not is_fill.any() or fill not in (0, 1):
        return is_fill
    others = stored[~is_fill & ~is_marked & np.isfinite(stored)]
    if fill and (others % 1).any() and not others.min() < fill < others.max():
        return is_fill
    return is_fill & _unallocated(dataset)


def _unallocated(dataset: Any) -> np.ndarray:
    if dataset.chunks is None:
        return np.full(dataset.shape, not dataset.id.get_storage_size())
    found = np.ones(dataset.shape, dtype=bool)
    for number in range(dataset.id.get_num_chunks()):
        starts = dataset.id.get_chunk_info(number).chunk_offset
        found[tuple(map(slice, starts, np.add(starts, dataset.chunks)))] = False
    return found


def blank_rows(arrays: dict[str, Any]) -> np.ndarray:
    """The rows in which a result and a whole array's row, such as its gradient, are just zero."""
    numbers = [x for x in arrays.values() if isinstance(x, np.ndarray) and x.dtype.kind == "f"]
    rows = []
    for count in {len(x) for x in numbers if x.ndim > 1 and x[0].size > 1}:
        alike = [x.reshape(count, -1) for x in numbers if x.ndim and len(x) == count]
        is_zero = np.array([~x.any(1) for x in alike])
        is_wide = np.array([x.shape[1] > 1 for x in alike])
        rows += np.flatnonzero(is_zero[is_wide].any(0) & (is_zero.sum(0) > 1)).tolist()
    return np.unique(rows)
