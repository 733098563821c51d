"""Dask arrays and data frames as blocks of rows, for the estimator."""

import math
import sys
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any

import dask
import dask.array as da
import numpy as np
from dask.delayed import Delayed

from pyml.blocks.base import Block
from pyml.blocks.budget import Budget
from pyml.blocks.data import BlockData
from pyml.cluster.blocks import TaskBlocks
from pyml.core.errors import InputError, check_choice


def open_dask(
    X: Any, y: Any = None, sample_weight: Any = None, memory: float | str | None = None
) -> BlockData:
    """A Dask array or data frame, on the current client or else on Dask's local scheduler.

    ``y`` and ``sample_weight`` are Dask collections, data in memory, or names of a frame's columns.
    """
    vectors, names = {"y": y, "sample_weight": sample_weight}, None
    if getattr(X, "ndim", None) != 2:
        raise InputError("X must be a Dask array or data frame with two dimensions")
    if isinstance(X, da.Array):
        if math.isnan(X.shape[1]):
            raise InputError("the number of columns of X is unknown: call X.compute_chunk_sizes()")
        X = X.rechunk({1: -1}) if X.numblocks[1] > 1 else X
    else:
        named = {what: column for what, column in vectors.items() if isinstance(column, str)}
        for what, column in named.items():
            vectors[what] = X[check_choice("column", column, list(map(str, X.columns)))]
        X = _numeric(X.drop(columns=list(named.values())) if named else X)
        names = list(X.columns) if all(isinstance(name, str) for name in X.columns) else None
    width = X.shape[1]
    if width == 0:
        raise InputError("X has no columns")
    return BlockData(CollectionBlocks(X, vectors), width, Budget.of(memory), names)


class CollectionBlocks(TaskBlocks):
    """The chunks or partitions of ``X``, with the same rows of the labels and weights.

    Each pass runs their graphs again, so data on disk streams through the workers unless it was persisted.
    """

    def __init__(self, X: Any, vectors: dict[str, Any]) -> None:
        self._X, self._width = _pieces(X), X.shape[1]
        super().__init__(_current_client(), len(self._X))
        self._sizes: list[Any] = list(X.chunks[0]) if isinstance(X, da.Array) else [math.nan] * self.count
        self._vectors = [self._aligned(what, values) for what, values in vectors.items()]

    def parts(self, i: int, features: bool) -> tuple[Callable[..., Any], Sequence[Any]]:
        return _block, (self._X[i] if features else None, *(pieces and pieces[i] for pieces in self._vectors))

    def map_rows(self, function: Callable[[Any], Any]) -> da.Array:
        """The rows of ``function(X)`` as a lazy Dask array, with a chunk for each block."""
        meta = function(np.zeros((1, self._width)))[:0]
        chunks = [
            da.from_delayed(
                self.task(_on_rows, i, (function, meta), True), (size, *meta.shape[1:]), meta=meta
            )
            for i, size in enumerate(self._sizes)
        ]
        return da.concatenate(chunks)

    def _aligned(self, what: str, values: Any) -> list[Delayed] | None:
        """``values`` cut where X is."""
        if values is None:
            return None
        if not dask.is_dask_collection(values):
            values = da.from_array(np.asarray(values), chunks=-1)
        if values.ndim not in (1, 2) or values.shape[1:] not in ((), (1,)):
            raise InputError(f"{what} must have one entry for each row of X")
        unknown = not isinstance(values, da.Array) or math.isnan(values.shape[0])
        if math.isnan(sum(self._sizes)):
            if unknown and len(pieces := _pieces(values)) == self.count:
                return pieces
            self._sizes = _lengths(self._X)
        if unknown:
            pieces = _pieces(values)
            vectors = zip(map(dask.delayed(_vector), pieces), _lengths(pieces), strict=True)
            values = da.concatenate([da.from_delayed(piece, (size,), object) for piece, size in vectors])
        if len(values) != sum(self._sizes):
            raise InputError(f"X has {sum(self._sizes)} rows but {what} has {len(values)}: they must match")
        return _pieces(values.rechunk({0: tuple(self._sizes)}))


def _current_client() -> Any:
    with suppress(KeyError, ValueError):
        return sys.modules["distributed"].default_client()
    return None


def _numeric(frame: Any) -> Any:
    for name, dtype in frame.dtypes.items():
        if getattr(dtype, "kind", "O") not in "biuf":
            raise InputError(
                f"column {name!r} is not numeric; drop or encode it, or use pyml fit, which does"
            )
    return frame


def _pieces(collection: Any) -> list[Delayed]:
    # Dask's optimiser merges a frame's partitions by how many columns are read, which would part X from y.
    pieces = collection.to_delayed(optimize_graph=False)
    return pieces.ravel().tolist() if isinstance(pieces, np.ndarray) else pieces


def _lengths(pieces: list[Delayed]) -> list[int]:
    return list(dask.compute(*(piece.shape[0] for piece in pieces)))


def _block(X: Any, y: Any, weights: Any) -> Block:
    block = Block(None if X is None else _matrix(X), _vector(y), _vector(weights))
    lengths = {part.shape[0] for part in block if part is not None}
    if len(lengths) > 1:
        raise InputError(
            f"a partition has {min(lengths)} rows in one of X, y and sample_weight, and {max(lengths)} in "
            "another; take them all from one collection, or from arrays with known chunk sizes"
        )
    return block


def _matrix(X: Any) -> Any:
    """A chunk or a partition as an array or a SciPy sparse matrix."""
    if hasattr(X, "to_scipy_sparse"):
        X = X.to_scipy_sparse()
    elif hasattr(X, "iloc"):
        sparse = all(getattr(dtype, "fill_value", None) == 0 for dtype in X.dtypes)
        X = X.sparse.to_coo() if sparse else X.to_numpy(np.float64, na_value=np.nan)
    return X


def _vector(values: Any) -> Any:
    return None if values is None else np.asarray(values).reshape(-1)


def _on_rows(block: Block, function: Callable[[Any], Any], empty: Any) -> Any:
    return function(block.X) if block.X.shape[0] else empty
