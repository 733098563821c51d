"""Upper bounds on ``loss - optimum`` for ``auto``. Each is the duality gap at a dual point built from the gradient."""

import math
from typing import NamedTuple

import numpy as np

from pyml.core.types import Array
from pyml.finitesum.driver import Point
from pyml.finitesum.linear import LinearSum
from pyml.finitesum.objective import FiniteSum
from pyml.finitesum.preconditioners import Preconditioner

# The curvature along an intercept is not known at the current point, so its term gets this margin.
_INTERCEPT_MARGIN = 100


def penalty_bound(objective: FiniteSum, point: Point, preconditioner: Preconditioner | None) -> float:
    """``|g|² / (2 l2)``, after a Newton step on the intercepts, which have no penalty."""
    g = point.gradient
    if not objective.l2:
        return math.inf
    if not (isinstance(objective, LinearSum) and objective.model.intercept and preconditioner):
        return float(g @ g) / (2 * objective.l2)
    G = g.reshape(objective.model.shape)
    rest = (G[:, :-1] - G[:, -1:] * preconditioner.means).ravel()
    intercepts = G[:, -1] @ (G[:, -1] / np.minimum(preconditioner.total[:, 0], point.loss + 1e-300))
    return float(rest @ rest / objective.l2 + _INTERCEPT_MARGIN * intercepts) / 2


class Distortion(NamedTuple):
    """How far the curvature at a Newton step's two ends may differ from a Hessian taken elsewhere.

    Attributes:
        growth: No sample's curvature has fallen by more than this factor since the Hessian was taken.
        stride: The most that the step changes any sample's log-odds.
    """

    growth: float
    stride: float

    @classmethod
    def measure(cls, source: LinearSum, anchor: Array, x: Array, step: Array) -> "Distortion":
        """Look at the rows of ``source``, whose Hessian was taken at ``anchor``, for a step from ``x``."""
        if source.model.loss == "squares":
            return cls(1.0, 0.0)
        drift, stride = source.movements(anchor, x - anchor, step)
        return cls(math.exp(min(drift, 50)), float(stride))

    def strain(self, reach: float) -> float:
        """The largest relative change of a probability in the dual point, which is feasible below 1.

        The gap is then at most ``reach * growth / (1 - strain)`` times half the squared Newton decrement.
        """
        return reach * self.growth * self.stride
