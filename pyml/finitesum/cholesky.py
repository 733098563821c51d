"""Cholesky factors of Hessians whose columns may be dependent, and solves with them."""

import math

import numpy as np

from pyml.core.types import Array
from pyml.finitesum.jit import inline, kernel
from pyml.finitesum.simd import opaque

# Added to a diagonal in proportion to it, so that the scale of a column does not matter.
_RIDGE = 1e-14


def factor(blocks: Array) -> tuple[Array, Array]:
    """The lower factors of a stack of finite matrices, and the ridge that it added to their diagonals."""
    diagonal = blocks.reshape(len(blocks), -1)[:, :: blocks.shape[1] + 1]
    original, ridge = np.where(diagonal > 0, diagonal, 1.0), _RIDGE
    while True:
        diagonal[:] = original * (1 + ridge)
        try:
            return np.linalg.cholesky(blocks), ridge * original.ravel()
        except np.linalg.LinAlgError:
            if ridge > 1:
                raise
            ridge *= 30


@inline
def factor_small(H: Array, ridge: Array) -> None:
    """``factor`` inside a kernel, in place, for one matrix too small to need LAPACK."""
    for i in range(len(H)):
        ridge[i] = 10 * _RIDGE * H[i, i] if H[i, i] else 1.0
        for j in range(i + 1):
            rest, k = H[i, j], 0
            while k < j:
                rest -= H[i, k] * H[j, k]
                k = opaque(k + 1)
            H[i, j] = rest / H[j, j] if j < i else math.sqrt(max(rest, 0.0) + ridge[i])


@inline
def solve_factored(L: Array, v: Array) -> None:
    """Overwrite ``v`` with the solution of ``L Lᵀ x = v``."""
    for i in range(len(v)):
        total = 0.0
        for j in range(i):
            total += L[i, j] * v[j]
        v[i] = (v[i] - total) / L[i, i]
    for i in range(len(v) - 1, -1, -1):
        known = v[i] = v[i] / L[i, i]
        for j in range(i):
            v[j] -= known * L[i, j]


@kernel
def solve_blocks(factors: Array, x: Array) -> None:
    """``solve_factored`` for each of a stack of factors, and the matching row of ``x``."""
    for block in range(len(factors)):
        solve_factored(factors[block], x[block])
