"""Nested dicts as HDF5 groups: dicts become groups, arrays data sets, and the rest attributes."""

import json
from collections.abc import Mapping
from typing import Any

import h5py
import numpy as np

from pyml.core.types import Tree

# This attribute lists the attributes that HDF5 has no type for, and which therefore hold JSON text.
JSON_NAMES = "_json"


def write_tree(group: h5py.Group, tree: Mapping[str, Any]) -> None:
    """Store ``tree`` in ``group``."""
    as_json = []
    for name, value in tree.items():
        if "/" in name:
            raise ValueError(f"a run file cannot hold the key {name!r}")
        if isinstance(value, np.generic):
            value = value.item()
        if isinstance(value, Mapping):
            write_tree(group.create_group(name, track_order=True), value)
        elif isinstance(value, np.ndarray):
            _write_array(group, name, value)
        elif _is_native(value):
            group.attrs[name] = str(value) if isinstance(value, str) else value
        else:
            group.attrs[name] = json.dumps(value, default=_plain)
            as_json.append(name)
    if as_json:
        group.attrs[JSON_NAMES] = as_json


def read_tree(group: h5py.Group) -> Tree:
    """Load what ``write_tree`` stored. Tuples come back as lists."""
    tree = {
        name: value.item() if isinstance(value, np.generic) else value for name, value in group.attrs.items()
    }
    for name in tree.pop(JSON_NAMES, ()):
        tree[name] = json.loads(tree[name])
    for name in group:
        if not isinstance(group.get(name, getlink=True), h5py.HardLink):
            raise ValueError(f"{name} is a link")
        item = group[name]
        if isinstance(item, h5py.Group):
            tree[name] = read_tree(item)
        elif h5py.check_string_dtype(item.dtype):
            tree[name] = np.array(item.asstr()[()], dtype=str)
        else:
            tree[name] = item[...]
    return tree


def _write_array(group: h5py.Group, name: str, array: np.ndarray) -> None:
    if array.dtype.kind in "UO":
        group.create_dataset(name, data=array.astype(object), dtype=h5py.string_dtype())
    else:
        # Only a chunked data set can carry a checksum, and a scalar or empty one cannot be chunked.
        group.create_dataset(name, data=array, fletcher32=bool(array.ndim and array.size))


def _is_native(value: object) -> bool:
    if isinstance(value, str):
        return value.replace("\n", "").isprintable()
    return isinstance(value, float) or (isinstance(value, int) and abs(value) < 2**63)


def _plain(value: object) -> object:
    if isinstance(value, np.generic | np.ndarray):
        return value.tolist()
    raise TypeError(f"a run file cannot hold a {type(value).__name__}")
