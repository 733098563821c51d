"""A least-squares problem as LM sees it: residuals, and the Jacobian at a point.

NumPy and SciPy each bring a BLAS with threads of its own, and they fight for cores when calls alternate. So
every large product here goes through SciPy's, which the factorisations need anyway.
"""

from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Protocol

import numpy as np
from scipy.linalg import blas

from pyml.core.types import Array


class DenseJacobian:
    """A Jacobian held whole, as ``matrix`` of shape (residuals, unknowns)."""

    def __init__(self, residuals: Array, matrix: Array) -> None:
        self.residuals = residuals
        self.matrix = np.ascontiguousarray(matrix)
        self.shape = matrix.shape
        self.wide = self.shape[0] < self.shape[1]
        self.gradient = self.transposed_times(residuals)

    def times(self, vector: Array) -> Array:
        """``J v``."""
        return blas.dgemv(1.0, self.matrix.T, vector, trans=1)

    def transposed_times(self, vector: Array) -> Array:
        """``Jᵀ v``."""
        return blas.dgemv(1.0, self.matrix.T, vector)

    def squared_column_norms(self) -> Array:
        """The diagonal of ``JᵀJ``."""
        return np.einsum("ij,ij->j", self.matrix, self.matrix)

    @cached_property
    def square(self) -> Array:
        """The upper triangle of the smaller of ``J Jᵀ`` and ``JᵀJ``."""
        return blas.dsyrk(1.0, self.matrix.T, trans=self.wide)


class StreamedJacobian:
    """A tall Jacobian that is never held whole. ``blocks()`` computes it anew, as F and J for a few rows."""

    wide = False

    def __init__(self, blocks: Callable[[], Iterator[tuple[Array, Array]]], unknowns: int) -> None:
        self._blocks = blocks
        self.square = np.zeros((unknowns, unknowns), order="F")
        self.gradient = np.zeros(unknowns)
        parts = []
        for residuals, matrix in blocks():
            blas.dsyrk(1.0, matrix.T, beta=1.0, c=self.square, overwrite_c=True)
            self.gradient += blas.dgemv(1.0, matrix.T, residuals)
            parts.append(residuals)
        self.residuals = np.concatenate(parts)
        self.shape = (len(self.residuals), unknowns)

    def transposed_times(self, vector: Array) -> Array:
        """``Jᵀ v``."""
        product, start = np.zeros(self.shape[1]), 0
        for _, matrix in self._blocks():
            product += blas.dgemv(1.0, matrix.T, vector[start : start + len(matrix)])
            start += len(matrix)
        return product

    def squared_column_norms(self) -> Array:
        """The diagonal of ``JᵀJ``."""
        return self.square.diagonal()


Jacobian = DenseJacobian | StreamedJacobian


class Problem(Protocol):
    """The residual F of the loss ``|F(x)|² / 2``."""

    def residuals(self, x: Array) -> Array:
        """F at ``x``."""

    def linearise(self, x: Array) -> Jacobian:
        """F and its Jacobian at ``x``."""
