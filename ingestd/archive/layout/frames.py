"""pandas' "fixed" HDF5 layout, written with h5py alone."""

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


def set_fixed_attributes(node: Any, attributes: dict[str, bytes | int]) -> None:
    """For our own constants only: PyTables unpickles some fixed-length strings."""
    # The low-level calls take a fifth of the time, and every frame needs a dozen attributes.
    space = h5py.h5s.create(h5py.h5s.SCALAR)
    for name, value in attributes.items():
        array = np.array(value)
        kind = h5py.h5t.py_create(array.dtype)
        if isinstance(value, bytes):
            kind.set_cset(h5py.h5t.CSET_UTF8)  # or PyTables hands pandas bytes instead of str
        h5py.h5a.create(node.id, name.encode(), kind, space).write(array, mtype=kind)


def label_frame(group: Any, columns: Sequence[str], index_kind: str) -> None:
    """Turn a group that holds `axis1` and `block0_values` into a frame."""
    set_fixed_attributes(group, _FRAME_ATTRIBUTES)
    names = np.array([name.encode() for name in columns])
    set_fixed_attributes(group.create_dataset("axis0", data=names), {"kind": b"string"})
    set_fixed_attributes(group.create_dataset("block0_items", data=names), {"kind": b"string"})
    label_index(group, index_kind)
    set_fixed_attributes(group["block0_values"], {"transposed": 1})


def label_index(group: Any, kind: str) -> None:
    set_fixed_attributes(group["axis1"], {"kind": kind.encode()})


def share_frame(parent: Any, name: str, original: Any) -> None:
    """A second frame over the same datasets, through hard links."""
    group = parent.create_group(name)
    set_fixed_attributes(group, _FRAME_ATTRIBUTES)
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
    set_fixed_attributes(values, {"value_type": TIME.encode()})
    label_frame(group, ("value",), "integer")


def append_rows(dataset: Any, rows: NDArray[Any]) -> None:
    before = dataset.shape[0]
    dataset.resize(before + len(rows), axis=0)
    dataset[before:] = rows


def is_labelled(group: Any, columns: Sequence[str], index_kind: str) -> bool:
    """Whether pandas would still read the group as `label_frame` meant it."""
    names = [name.encode() for name in columns]
    return (
        all(group.attrs.get(name) == value for name, value in _FRAME_ATTRIBUTES.items())
        and list(group["axis0"]) == list(group["block0_items"]) == names
        and group["axis1"].attrs.get("kind") == index_kind.encode()
        and group["block0_values"].attrs.get("transposed") == 1
    )
