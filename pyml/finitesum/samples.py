"""Rows of data in memory, checked and laid out for the compiled kernels."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from pyml.core.types import Array, Indices
from pyml.finitesum.rows import Matrix


def _frozen(array: Any) -> Any:
    view = array.view()
    view.flags.writeable = False
    return view


@dataclass(frozen=True)
class Samples:
    """A block of rows. Build one with ``Samples.of``.

    Attributes:
        matrix: A C-ordered array, or CSR's ``(data, indices, indptr)``.
        targets: 0 or 1 for two classes, the class's number for more, or the value to regress on.
        weights: One per row, or empty for equal weights.
    """

    matrix: Matrix
    targets: Array
    weights: Array
    n_features: int

    @classmethod
    def of(cls, X: Any, targets: Any, weights: Any = None) -> "Samples":
        """Lay out an array or a SciPy sparse matrix, copying only what has the wrong type or order."""
        if hasattr(X, "tocsr"):
            X = X.tocsr()
            matrix: Matrix = tuple(map(_frozen, (X.data.astype(np.float64, copy=False), X.indices, X.indptr)))
        else:
            matrix = _frozen(np.ascontiguousarray(X, dtype=np.float64))
        vectors = [np.ascontiguousarray(v, np.float64) for v in (targets, () if weights is None else weights)]
        return cls(matrix, _frozen(vectors[0]), _frozen(vectors[1]), X.shape[1])

    def __len__(self) -> int:
        return len(self.targets)

    @property
    def X(self) -> Any:
        """The matrix as an array or a SciPy CSR array, sharing its memory."""
        if isinstance(self.matrix, tuple):
            from scipy.sparse import csr_array

            return csr_array(self.matrix, shape=(len(self), self.n_features))
        return self.matrix

    def take(self, rows: Indices) -> "Samples":
        """A copy of ``rows``."""
        return Samples.of(self.X[rows], self.targets[rows], self.weights[rows] if self.weights.size else None)
