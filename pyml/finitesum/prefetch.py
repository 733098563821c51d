"""Hints that let a kernel work on one random row while the next ones come from memory.

Without them, most of a stochastic step is spent waiting for its row.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from pyml.core.types import Array, Indices
from pyml.finitesum.jit import inline
from pyml.finitesum.rows import Matrix, by_storage

_ROWS_AHEAD = 4
# Entries in a cache line, and in the start of a row, after which the processor's own prefetching takes over.
_LINE, _HEAD = 8, 64


def _prefetch_code(_typing: Any, array: Any, _offset: Any) -> Any:
    """Ask for the entry at a flat offset. An offset beyond the array does no harm."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        start = context.make_array(signature.args[0])(context, builder, arguments[0]).data
        address = builder.bitcast(builder.gep(start, [arguments[1]]), cgutils.voidptr_t)
        kind = ir.FunctionType(ir.VoidType(), [address.type, *[cgutils.int32_t] * 3])
        hint = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        # The three flags say: to read, into every level of cache, as data.
        builder.call(hint, [address, *map(cgutils.int32_t, (0, 3, 1))])

    return types.void(array, types.intp), generate


_prefetch: Any = intrinsic(_prefetch_code)


def _dense_row(X: Matrix, soon: int, later: int) -> None:
    for j in range(0, min(X.shape[1] + _LINE - 1, _HEAD), _LINE):
        _prefetch(X, soon * X.shape[1] + j)


def _sparse_row(X: Matrix, soon: int, later: int) -> None:
    data, indices, indptr = X
    _prefetch(indptr, later)
    for at in range(indptr[soon], min(indptr[soon + 1] + _LINE - 1, indptr[soon] + _HEAD), _LINE):
        _prefetch(data, at)
        _prefetch(indices, at)


_row = by_storage(_dense_row, _sparse_row)


@inline
def next_row(X: Matrix, y: Array, per_row: Array, order: Indices, position: int) -> int:
    """``order[position]``, after asking for the rows that follow it, of ``X``, ``y`` and ``per_row``."""
    last = len(order) - 1
    soon, later = order[min(position + _ROWS_AHEAD, last)], order[min(position + 2 * _ROWS_AHEAD, last)]
    _row(X, soon, later)
    _prefetch(y, soon)
    _prefetch(per_row, soon * per_row.strides[0] // per_row.itemsize)
    return order[position]
