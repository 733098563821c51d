"""Finding and numbering the labels of a block. Two classes, the usual case, need no sort and no search."""

from typing import Any

import numpy as np
from numpy.typing import NDArray


def distinct(values: NDArray[Any]) -> NDArray[Any]:
    """The distinct values, sorted."""
    if len(values) and values.dtype.kind in "biuf":
        low, high = values.min(), values.max()
        if np.count_nonzero(values == low) + np.count_nonzero(values == high) == len(values):
            return np.array([low, high])
    return np.unique(values)


def places(labels: NDArray[Any], values: NDArray[Any]) -> NDArray[np.integer]:
    """Where each of ``values`` is among the sorted ``labels``, which include them all."""
    if len(labels) == 2 and labels.dtype.kind in "biuf" and np.isfinite(labels).all():
        return (np.asarray(values) == labels[1]).view(np.int8)
    return np.searchsorted(labels, values)
