"""The memory of L-BFGS, and its line search."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from pyml.core.types import Array
from pyml.finitesum.driver import Point
from pyml.finitesum.jit import kernel
from pyml.finitesum.linesearch import Search, backtrack

_PAIRS = 20
# The most numbers in the steps kept. Few pairs serve nearly as well where the weights are very many.
_MOST_ENTRIES = 2**23
# Two pairs whose products agree this well, as those of a quadratic do exactly, are made conjugate.
_ASYMMETRY = 0.03

Solve = Callable[[Array], Array]


def line_search(evaluate: Callable[[Array], Point], start: Point, direction: Array, promise: float) -> Search:
    """Backtrack from a unit step, which promises to lower a non-negative loss by about ``promise``.

    A promise far beyond the loss means that saturation has hidden the curvature, and cuts the first trial.
    """
    first = min(1.0, 4 * start.loss / promise) if promise else 1.0
    return backtrack(evaluate, start, direction, first, shorten=_shorten)


def _shorten(first_slope: float, change: float, last_slope: float) -> float:
    """The share of a rejected step to try next: where the tangents at its two ends cross.

    That halves a step on a parabola, and goes straight to the kink made by a row that outweighs the rest.
    """
    if not (math.isfinite(change + last_slope) and first_slope < change < last_slope):
        return 0.5
    return min(0.5, max(1e-3, (last_slope - change) / (last_slope - first_slope)))


@dataclass
class Memory:
    """The latest steps and changes of gradient, in a ring. Each pair is scaled to have product 1.

    Attributes:
        count: The pairs added since the memory was last cleared.
        scale: The factor on the preconditioner's inverse that fits the latest pair.
    """

    steps: Array
    changes: Array
    count: int = 0
    scale: float = 1.0

    @classmethod
    def empty(cls, dimension: int) -> "Memory":
        """A memory with no pairs."""
        shape = min(_PAIRS, max(5, _MOST_ENTRIES // dimension)), dimension
        return cls(np.zeros(shape), np.zeros(shape))

    def add(self, step: Array, change: Array, solve: Solve) -> None:
        """Remember a pair. One without positive curvature only makes the next step longer."""
        step, change = self._conjugated(step, change)
        curvature, stiffness = float(step @ change), float(change @ solve(change))
        if not (curvature > 0 and stiffness > 0):
            self.scale *= 2
            return
        slot, length = self.count % len(self.steps), math.sqrt(curvature)
        self.steps[slot], self.changes[slot] = step / length, change / length
        self.count += 1
        self.scale = curvature / stiffness

    def _conjugated(self, step: Array, change: Array) -> tuple[Array, Array]:
        """The pair less its part along the last one, where the objective is nearly quadratic over both.

        Unit steps then converge like conjugate gradients, which would need exact line searches.
        """
        if not self.count:
            return step, change
        last = (self.count - 1) % len(self.steps)
        a, b, curvature = step @ self.changes[last], change @ self.steps[last], step @ change
        if (a - b) ** 2 < _ASYMMETRY * curvature and 0 < a * b < 0.9 * curvature:
            return step - a * self.steps[last], change - b * self.changes[last]
        return step, change

    def direction(self, gradient: Array, solve: Solve) -> Array:
        """The two-loop recursion, around the preconditioner's ``solve``."""
        q, shares = -gradient, np.zeros(len(self.steps))
        _sweep(self.steps, self.changes, self.count, True, shares, q)
        q = self.scale * solve(q)
        _sweep(self.changes, self.steps, self.count, False, shares, q)
        return q


@kernel
def _sweep(probes: Array, moves: Array, count: int, newest_first: bool, shares: Array, q: Array) -> None:
    """Either loop of the recursion. ``shares`` is zeros before the first, and carries over to the second."""
    kept = min(count, len(probes))
    for age in range(kept):
        slot = (count - 1 - age if newest_first else count - kept + age) % len(probes)
        share = 0.0
        for j in range(len(q)):
            share += probes[slot, j] * q[j]
        factor, shares[slot] = shares[slot] - share, share
        for j in range(len(q)):
            q[j] += factor * moves[slot, j]
