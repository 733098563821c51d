"""Transfer operators between levels, and Ruge–Stüben coarsening."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from pyml.core.types import Array, Indices


@dataclass(frozen=True)
class Transfer:
    """The prolongation P, of shape (fine, coarse), and the restriction ``R = σ Pᵀ``."""

    prolongation: sparse.csc_array
    sigma: float = 1.0

    def restrict(self, x: Array) -> Array:
        """``R x``."""
        return self.sigma * (x @ self.prolongation)


def ruge_stuben(matrix: Array, strength: float) -> tuple[Indices, Array]:
    """The coarse points and the prolongation of a symmetric matrix, as AlgebraicMultigrid.jl gives them.

    That package measures strength by absolute value and returns weights without their signs. With no strong
    coupling at all there are no coarse points, and the prolongation has no columns.
    """
    from pyamg.classical.interpolate import direct_interpolation
    from pyamg.classical.split import RS
    from pyamg.strength import classical_strength_of_connection

    couplings = sparse.csr_array(matrix)
    strong = classical_strength_of_connection(couplings, theta=strength, norm="abs")
    splitting = RS(strong)
    coarse = np.flatnonzero(splitting)
    if len(coarse) == 0:
        return coarse, np.empty((len(matrix), 0))
    weights = np.abs(direct_interpolation(couplings, strong, splitting).toarray())
    # Each weight is divided by a pivot: the diagonal entry, plus the row's positive couplings if none of them
    # is interpolated from. Where that is zero to rounding, the package interpolates nothing.
    uses_positive = ((weights != 0) & (matrix[:, coarse] > 0)).any(axis=1)
    pivots = np.where(uses_positive, matrix.diagonal(), np.maximum(matrix, 0).sum(axis=1))
    weights[(splitting == 0) & (pivots <= np.finfo(float).eps)] = 0
    return coarse, weights


def scaled_transfer(prolongation: Array, groups: int, scaling: str) -> Transfer:
    """The transfer that applies a scaled ``prolongation`` to each of ``groups`` kinds of unknown.

    One last unknown, a network's output bias, is on every level and is restricted unchanged.
    """
    divisor: Array | float = 1.0
    sigma = 1.0
    if scaling == "max":
        divisor = prolongation.max()
    elif scaling == "columns":
        divisor = np.linalg.norm(prolongation, axis=0)
    elif scaling == "rows":
        divisor = prolongation.sum(axis=1).max()
        sigma = float(divisor / prolongation.sum(axis=0).max())
    blocks = [sparse.csc_array(prolongation / divisor)] * groups + [sparse.csc_array([[1 / sigma]])]
    return Transfer(sparse.block_diag(blocks, format="csc"), sigma)
