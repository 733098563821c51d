"""Memory-mapped arrays, HDF5 data sets and Parquet as blocks, for the estimator."""

import mmap
import os
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from pyml.blocks.base import Block, StreamedBlocks
from pyml.blocks.budget import Budget
from pyml.blocks.data import BlockData
from pyml.core.errors import InputError, check_choice


def open_blocks(
    X: Any, y: Any = None, sample_weight: Any = None, memory: float | str | None = None
) -> BlockData | None:
    """Data that streams within ``memory``; or None for data that is in memory, or would fit there.

    ``X`` is a ``numpy.memmap``, an ``h5py.Dataset``, a ``polars.LazyFrame`` or the path of a Parquet file or
    folder. With the last two, ``y`` and ``sample_weight`` may be names of columns.
    """
    library = type(X).__module__.partition(".")[0]
    if isinstance(X, str | os.PathLike) or (library == "polars" and type(X).__name__ == "LazyFrame"):
        return _frame_blocks(X, y, sample_weight, Budget.of(memory))
    if not (isinstance(X, np.memmap) or library == "h5py") or len(getattr(X, "shape", ())) != 2:
        return None
    budget = Budget.of(memory)
    rows, width = X.shape
    if 2 * 8 * rows * width <= budget.size:
        return None
    y, sample_weight = _aligned("y", y, rows), _aligned("sample_weight", sample_weight, rows)
    read = partial(_array_block, X, y, sample_weight)
    return BlockData(_streamed(read, rows, budget.block_rows(8 * width)), width, budget)


def _streamed(read: Any, rows: int, step: int) -> StreamedBlocks:
    return StreamedBlocks([partial(read, slice(start, start + step)) for start in range(0, rows, step)])


def _aligned(what: str, values: Any, rows: int) -> Any:
    if values is None:
        return None
    if not (isinstance(values, np.ndarray) or type(values).__module__.startswith("h5py")):
        values = np.asarray(values)
    if values.shape not in ((rows,), (rows, 1)):
        raise InputError(f"{what} has the shape {values.shape}, but X has {rows} rows")
    return values


def _array_block(X: Any, y: Any, weights: Any, rows: slice, features: bool) -> Block:
    return Block(_rows(X, rows) if features else None, _vector(y, rows), _vector(weights, rows))


def _vector(values: Any, rows: slice) -> Any:
    if values is None:
        return None
    if hasattr(values, "asstr") and values.dtype.kind in "SO":
        values = values.asstr()
    return _rows(values, rows).reshape(-1)


def _rows(array: Any, rows: slice) -> Any:
    """Some rows, after handing back the pages of a map that earlier reads left resident."""
    owner = array
    while isinstance(owner, np.ndarray):
        # The pages of a copy-on-write map may hold the only copy of the user's changes.
        owner = None if getattr(owner, "mode", None) == "c" else owner.base
    if isinstance(array, np.memmap) and isinstance(owner, mmap.mmap) and hasattr(mmap, "MADV_DONTNEED"):
        owner.madvise(mmap.MADV_DONTNEED)
    return np.asarray(array[rows])


def _frame_blocks(frame: Any, y: Any, weights: Any, budget: Budget) -> BlockData:
    import polars as pl

    try:
        if not isinstance(frame, pl.LazyFrame):
            path = Path(frame)
            frame = pl.scan_parquet(sorted(path.rglob("*.parquet")) if path.is_dir() else path, glob=False)
        schema, rows = frame.collect_schema(), frame.select(pl.len()).collect().item()
    except (pl.exceptions.PolarsError, OSError) as error:
        raise InputError(f"cannot read X as Parquet: {str(error).splitlines()[0]}") from None
    named = [column for column in (y, weights) if isinstance(column, str)]
    for column in named:
        check_choice("column", column, schema.names())
    names = [name for name in schema if name not in named and not name.startswith("__")]
    y, weights = (
        values if isinstance(values, str) else _aligned(what, values, rows)
        for what, values in (("y", y), ("sample_weight", weights))
    )
    read = partial(_frame_block, frame, names, y, weights)
    return BlockData(_streamed(read, rows, budget.block_rows(8 * len(schema))), len(names), budget, names)


def _frame_block(frame: Any, names: list[str], y: Any, weights: Any, rows: slice, features: bool) -> Block:
    import polars as pl

    wanted = [*(names if features else ()), *(column for column in (y, weights) if isinstance(column, str))]
    part = frame.slice(rows.start, rows.stop - rows.start).select(pl.selectors.by_name(wanted)).collect()
    vectors = [part[v].to_numpy() if isinstance(v, str) else _vector(v, rows) for v in (y, weights)]
    if not features:
        return Block(None, *vectors)
    for name in names:
        if not (part[name].dtype.is_numeric() or part[name].dtype == pl.Boolean):
            raise InputError(
                f"column {name!r} is not numeric; drop or encode it, or use pyml fit, which does"
            )
    return Block(part[names].cast(pl.Float64).to_numpy(order="c"), *vectors)
