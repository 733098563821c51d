"""Checks of what users pass to the estimators, and of what their functions return."""

from collections.abc import Callable
from typing import Any

import numpy as np

from pyml.core.errors import InputError, check_positive
from pyml.core.types import Array

Gradients = Callable[[Array, Any], Any]


def check_fraction(what: str, value: object) -> float:
    """Return ``value`` as a float if it lies in [0, 1)."""
    if (number := check_positive(what, value, allow_zero=True)) >= 1:
        raise InputError(f"{what} must be below 1, not {value!r}")
    return number


def check_vector(what: str, x: Any) -> Array:
    """``x`` as a new vector of finite numbers."""
    try:
        point = np.array(x, dtype=np.float64, ndmin=1)
    except (TypeError, ValueError):
        raise InputError(f"{what} must be a vector of numbers") from None
    if point.ndim != 1 or point.size == 0:
        raise InputError(f"{what} must be a vector, not have the shape {point.shape}")
    if not np.isfinite(point).all():
        raise InputError(f"{what} holds NaN or infinity")
    return point


def checked_gradients(grad: Gradients, x: Array, samples: Any, count: int) -> Array:
    """``grad(x, samples)``, if that is one finite gradient for each of ``count`` samples."""
    values = grad(x.copy(), samples)
    try:
        values = np.asarray(values, dtype=np.float64)
    except (TypeError, ValueError):
        raise InputError(f"grad must return an array of numbers, not this {type(values).__name__}") from None
    if values.shape == (count,) and len(x) == 1:
        values = values[:, None]
    if values.shape != (count, len(x)):
        raise InputError(
            f"grad must return one gradient per sample, of shape {(count, len(x))}, not {values.shape}"
        )
    if not np.isfinite(values).all():
        point = np.array2string(x, precision=4, threshold=6, max_line_width=200)
        raise InputError(f"grad returned NaN or infinity at x = {point}")
    return values
