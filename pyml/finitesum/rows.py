"""Compiled operations on one row of a dense or CSR matrix: the only code that tells the two apart.

A compiled function takes the matrix as ``Samples.matrix`` gives it: a C-ordered array, or CSR's
``(data, indices, indptr)``. Numba picks the matching version of each operation when it compiles.
"""

from collections.abc import Callable
from typing import Any

from numba import njit, types
from numba.extending import overload

from pyml.core.types import Array

Matrix = Any

# Sums may be reordered and fused, but NaN and infinity keep their meaning.
_OPTIONS: dict[str, Any] = {"fastmath": {"reassoc", "contract", "nsz"}, "error_model": "numpy"}
kernel = njit(cache=True, nogil=True, **_OPTIONS)


def _by_storage(dense: Callable[..., Any], sparse: Callable[..., Any]) -> Callable[..., Any]:
    def operation(*args: Any) -> Any:
        raise TypeError("row operations run only inside compiled functions")

    @overload(operation, jit_options=_OPTIONS, strict=False)
    def choose(*args: Any) -> Callable[..., Any]:
        return dense if isinstance(args[0], types.Array) else sparse

    return operation


def _dense_dot(X: Matrix, i: int, w: Array) -> float:
    total = 0.0
    for j in range(X.shape[1]):
        total += X[i, j] * w[j]
    return total


def _sparse_dot(X: Matrix, i: int, w: Array) -> float:
    data, indices, indptr = X
    total = 0.0
    for at in range(indptr[i], indptr[i + 1]):
        total += data[at] * w[indices[at]]
    return total


def _dense_axpy(X: Matrix, i: int, a: float, out: Array) -> None:
    for j in range(X.shape[1]):
        out[j] += a * X[i, j]


def _sparse_axpy(X: Matrix, i: int, a: float, out: Array) -> None:
    data, indices, indptr = X
    for at in range(indptr[i], indptr[i + 1]):
        out[indices[at]] += a * data[at]


def _dense_span(X: Matrix, i: int) -> tuple[int, int]:
    return 0, X.shape[1]


def _sparse_span(X: Matrix, i: int) -> tuple[int, int]:
    return int(X[2][i]), int(X[2][i + 1])


def _dense_entry(X: Matrix, i: int, at: int) -> tuple[int, float]:
    return at, X[i, at]


def _sparse_entry(X: Matrix, i: int, at: int) -> tuple[int, float]:
    return X[1][at], X[0][at]


# row_dot(X, i, w) is X[i] @ w, and row_axpy(X, i, a, out) adds a * X[i] to out. Both ignore any entries of
# the vector beyond the last column, where an intercept sits.
row_dot = _by_storage(_dense_dot, _sparse_dot)
row_axpy = _by_storage(_dense_axpy, _sparse_axpy)
# For `at` in range(*row_span(X, i)), row_entry(X, i, at) is the column and value of a stored entry.
row_span = _by_storage(_dense_span, _sparse_span)
row_entry = _by_storage(_dense_entry, _sparse_entry)


@kernel
def row_weight(weights: Array, i: int) -> float:
    """The weight of row ``i``; an empty array stands for equal weights."""
    return weights[i] if weights.size else 1.0
