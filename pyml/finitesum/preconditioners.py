"""Approximate Hessians for ``auto``, from the cheapest to the best, with what each costs to build."""

import math
from dataclasses import dataclass
from enum import IntEnum

import numpy as np

from pyml.core.errors import InputError
from pyml.core.types import Array
from pyml.finitesum.hessians import hessian_work
from pyml.finitesum.jit import kernel
from pyml.finitesum.linear import LinearSum
from pyml.finitesum.passes import pass_work

# The most numbers in a stack of matrices.
_MOST_ENTRIES = 2**23
# Added to a diagonal, in proportion to it, so that dependent columns can be factored.
_RIDGE = 1e-14


class Form(IntEnum):
    """How much of the Hessian a preconditioner keeps."""

    DIAGONAL = 0  # each column's variance and mean
    BLOCKS = 1  # all but the coupling between classes
    FULL = 2


def build_work(form: Form, source: LinearSum) -> float:
    """Roughly the nanoseconds that ``build`` takes, or infinity if the form does not apply or fit."""
    K, width = source.model.shape
    if form == Form.DIAGONAL:
        return 50_000 + source.n * (K + 0.5) * pass_work(width, source.nonzeros, 1)
    count, size = (1, K * width) if form == Form.FULL else (K, width)
    if count * size**2 > _MOST_ENTRIES or (form == Form.BLOCKS and K == 1):
        return math.inf
    rows = source.n * hessian_work((K, width), source.nonzeros, form == Form.FULL)
    return 50_000 + rows + count * size**2 * (15 + size / 50)


@dataclass
class Preconditioner:
    """An approximation of the Hessian at ``anchor``, from the rows of one ``level``.

    Attributes:
        total: For each output, the mean curvature of the samples.
        means: For each output, the columns' means, weighted by curvature.
        factors: Lower Cholesky factors, or the diagonal form's variances. That form is
            ``diag(variances) + total * means meansᵀ``: without the second term, a column far from zero
            would seem stiff in every direction.
    """

    form: int
    level: int
    anchor: Array
    total: Array
    means: Array
    factors: Array

    def solve(self, g: Array) -> Array:
        """The inverse times ``g``."""
        K = len(self.total)
        if self.form == Form.DIAGONAL:
            x = self._solve_diagonal(g.reshape(K, -1)).ravel()
        else:
            x = g.copy()
            _solve_factored(self.factors, x.reshape(len(self.factors), -1))
        return x if K == 1 else centred(x, K)

    def _solve_diagonal(self, G: Array) -> Array:
        d, total, means = self.means.shape[1], self.total, self.means
        if G.shape[1] == d:  # Sherman and Morrison's formula
            scaled = means / self.factors
            along = np.vecdot(scaled, G)[:, None] / (1 / total + np.vecdot(scaled, means)[:, None])
            return G / self.factors - along * scaled
        steps = (G[:, :d] - G[:, d:] * means) / self.factors
        return np.hstack([steps, G[:, d:] / total - np.vecdot(means, steps)[:, None]])


def centred(w: Array, n_outputs: int) -> Array:
    """Multinomial weights less their mean over the classes, on which the loss does not depend."""
    W = w.reshape(n_outputs, -1)
    return (W - W.sum(axis=0) / n_outputs).ravel()


def build(form: Form, level: int, source: LinearSum, w: Array) -> Preconditioner:
    """Approximate the Hessian of ``source`` at ``w``."""
    K, width = source.model.shape
    if form == Form.DIAGONAL:
        sums, squares = source.column_moments(w)
        _check_range(squares)
        total, means = _means(sums)
        squares = squares[:, :-1]
        variances = np.maximum(squares - total * means**2, 100 * _RIDGE * squares) + source.l2
        variances[variances == 0] = 1
        return Preconditioner(form.value, level, w, total, means, variances)
    matrices = source.hessian_blocks(w, coupled=form == Form.FULL)
    _check_range(matrices)
    if len(matrices) == K:
        # An intercept's row of the Hessian holds the columns' sums. Without one the means go unused.
        return Preconditioner(form.value, level, w, *_means(matrices[:, -1]), _factor(matrices))
    blocks, classes, columns = matrices.reshape(K, width, K, width), np.arange(K), np.arange(width)
    total, means = _means(blocks[classes, -1, classes])
    # Steps keep the classes' mean at zero, so curvature added to that mean only helps the factoring.
    blocks[:, columns, :, columns] += matrices[0].diagonal().reshape(K, width).mean(axis=0)[:, None, None] / K
    return Preconditioner(form.value, level, w, total, means, _factor(matrices))


def _check_range(curvatures: Array) -> None:
    if not math.isfinite(curvatures.sum()):
        raise InputError("X holds values so large that their squares overflow; rescale it")


def _means(sums: Array) -> tuple[Array, Array]:
    total = sums[:, -1:] + 1e-300
    return total, sums[:, :-1] / total


def _factor(blocks: Array) -> Array:
    diagonal = blocks.reshape(len(blocks), -1)[:, :: blocks.shape[1] + 1]
    diagonal[diagonal == 0] = 1
    original, ridge = diagonal.copy(), _RIDGE
    while True:
        diagonal[:] = original * (1 + ridge)
        try:
            return np.linalg.cholesky(blocks)
        except np.linalg.LinAlgError:
            if ridge > 1:
                raise
            ridge *= 30


@kernel
def _solve_factored(factors: Array, x: Array) -> None:
    for b in range(len(factors)):
        L, v = factors[b], x[b]
        for i in range(len(v)):
            total = 0.0
            for j in range(i):
                total += L[i, j] * v[j]
            v[i] = (v[i] - total) / L[i, i]
        for i in range(len(v) - 1, -1, -1):
            known = v[i] = v[i] / L[i, i]
            for j in range(i):
                v[j] -= known * L[i, j]
