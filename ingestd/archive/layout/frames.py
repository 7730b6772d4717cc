"""pandas' "fixed" HDF5 layout, written with h5py alone."""

import functools
from collections.abc import Sequence
from typing import Any

import h5py
import numpy as np
from numpy.typing import NDArray

TIME = "datetime64[ns]"
_FRAME_ATTRIBUTES: dict[str, bytes | int] = {
    "pandas_type": b"frame",
    "pandas_version": b"0.15.2",
    "encoding": b"UTF-8",
    "errors": b"strict",
    "ndim": 2,
    "nblocks": 1,
    "axis0_variety": b"regular",
    "axis1_variety": b"regular",
    "block0_items_variety": b"regular",
}


# h5py's low-level calls take a fraction of the time, and a small set's cost is mostly these.
@functools.lru_cache(maxsize=64)
def _stored_type(dtype: np.dtype[Any], is_utf8: bool = False) -> Any:
    kind = h5py.h5t.py_create(dtype).copy()
    if is_utf8:
        kind.set_cset(h5py.h5t.CSET_UTF8)  # or PyTables hands pandas bytes instead of str
    return kind


@functools.lru_cache(maxsize=64)
def _creation(chunk: tuple[int, ...] | None) -> Any:
    properties = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
    properties.set_obj_track_times(False)
    if chunk:
        properties.set_chunk(chunk)
        properties.set_shuffle()
        properties.set_deflate(1)
    return properties


_SCALAR = h5py.h5s.create(h5py.h5s.SCALAR)
_WITH_PARENTS = h5py.h5p.create(h5py.h5p.LINK_CREATE)
_WITH_PARENTS.set_create_intermediate_group(True)
_WITH_PARENTS.set_char_encoding(h5py.h5t.CSET_UTF8)


def write_array(parent: Any, path: str, data: NDArray[Any]) -> Any:
    """Returns the dataset's id."""
    kind, space = _stored_type(data.dtype), h5py.h5s.create_simple(data.shape)
    dataset = h5py.h5d.create(
        parent.id, path.encode(), kind, space, dcpl=_creation(None), lcpl=_WITH_PARENTS
    )
    dataset.write(h5py.h5s.ALL, h5py.h5s.ALL, np.ascontiguousarray(data), mtype=kind)
    return dataset


def create_packed(group: Any, name: str, dtype: np.dtype[Any], chunk: tuple[int, ...]) -> Any:
    """The id of an empty dataset that can grow, for chunks from `ChunkEncoder`."""
    space = h5py.h5s.create_simple((0,) * len(chunk), (h5py.h5s.UNLIMITED,) * len(chunk))
    return h5py.h5d.create(
        group.id, name.encode(), _stored_type(dtype), space, dcpl=_creation(chunk)
    )


def _set_attributes(node_id: Any, attributes: dict[str, bytes | int]) -> None:
    """For our own constants only: PyTables unpickles some fixed-length strings."""
    for name, value in attributes.items():
        array = np.array(value)
        kind = _stored_type(array.dtype, isinstance(value, bytes))
        h5py.h5a.create(node_id, name.encode(), kind, _SCALAR).write(array, mtype=kind)


def label_frame(group: Any, columns: Sequence[str], index_kind: str) -> None:
    """Turn a group that holds `axis1` and `block0_values` into a frame."""
    _set_attributes(group.id, _FRAME_ATTRIBUTES)
    names = np.array([name.encode() for name in columns])
    for axis in ("axis0", "block0_items"):
        _set_attributes(write_array(group, axis, names), {"kind": b"string"})
    label_index(group, index_kind)
    _set_attributes(h5py.h5d.open(group.id, b"block0_values"), {"transposed": 1})


def label_index(group: Any, kind: str) -> None:
    _set_attributes(h5py.h5d.open(group.id, b"axis1"), {"kind": kind.encode()})


def share_frame(parent: Any, name: str, original: Any) -> None:
    """A second frame over the same datasets, through hard links."""
    group = parent.create_group(name)
    _set_attributes(group.id, _FRAME_ATTRIBUTES)
    group.update(original)


def write_points(parent: Any, name: str, points: NDArray[np.float64]) -> None:
    group = parent.create_group(name)
    group["axis1"] = np.arange(len(points), dtype="<i8")
    group["block0_values"] = points
    label_frame(group, ("x", "y", "z"), "integer")


def create_index(parent: Any, name: str) -> None:
    group = parent.create_group(name)
    group.create_dataset("axis1", (0,), "<i8", maxshape=(None,), chunks=(256,))
    values = group.create_dataset(
        "block0_values", (0, 1), "<i8", maxshape=(None, 1), chunks=(256, 1)
    )
    _set_attributes(values.id, {"value_type": TIME.encode()})
    label_frame(group, ("value",), "integer")


def append_rows(table: Any, rows: NDArray[Any]) -> None:
    (before,), shape = table.id.shape, (len(rows),)
    table.id.set_extent((before + len(rows),))
    space = table.id.get_space()
    space.select_hyperslab((before,), shape)
    table.id.write(h5py.h5s.create_simple(shape), space, rows, mtype=_stored_type(rows.dtype))


def is_labelled(group: Any, columns: Sequence[str], index_kind: str) -> bool:
    """Whether pandas would still read the group as `label_frame` meant it."""
    names = [name.encode() for name in columns]
    return (
        all(group.attrs.get(name) == value for name, value in _FRAME_ATTRIBUTES.items())
        and list(group["axis0"]) == list(group["block0_items"]) == names
        and group["axis1"].attrs.get("kind") == index_kind.encode()
        and group["block0_values"].attrs.get("transposed") == 1
    )
