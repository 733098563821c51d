"""Backtracking with Armijo's test, safe against rounding in the loss."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pyml.core.types import Array
from pyml.finitesum.driver import Point

_SUFFICIENT_DECREASE = 1e-4
_MAX_TRIALS = 100
_ROUNDING = 64 * float(np.finfo(float).eps)


class Search(NamedTuple):
    """The end of a line search. If it failed, ``step`` is 0 and ``point`` is the start."""

    point: Point
    step: float
    rejected: int


def backtrack(
    evaluate: Callable[[Array], Point], start: Point, direction: Array, step: float = 1.0
) -> Search:
    """Halve ``step`` until the loss falls enough along ``direction``.

    Each trial gives the gradient with the loss, so the accepted one costs the next iteration nothing.
    """
    slope = float(start.gradient @ direction)
    rejected = 0
    while slope < 0 and rejected < _MAX_TRIALS:
        x = start.x + step * direction
        if np.array_equal(x, start.x):
            break
        trial = evaluate(x)
        change = trial.loss - start.loss
        if abs(change) <= _ROUNDING * abs(start.loss):
            # The losses differ by rounding alone, but the trapezoid rule on the slopes still sees the change.
            change = step * (slope + float(trial.gradient @ direction)) / 2
        if change <= _SUFFICIENT_DECREASE * step * slope:
            return Search(trial, step, rejected)
        rejected += 1
        step /= 2
    return Search(start, 0.0, rejected)
