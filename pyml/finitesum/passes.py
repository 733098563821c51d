"""One pass over a block of rows. Each function returns an array of sums, which add across blocks."""

import numpy as np

from pyml.core.types import Array
from pyml.finitesum.losses import curvature_product, loss_derivative
from pyml.finitesum.rows import Matrix, kernel, row_axpy, row_dot, row_entry, row_span, row_weight
from pyml.finitesum.samples import Samples


@kernel
def _sweep(
    X: Matrix, y: Array, s: Array, code: int, intercept: bool, W: Array, V: Array, out: Array
) -> float:
    K = len(W)
    z, u, r, total = np.empty(K), np.empty(K), np.empty(K), 0.0
    for i in range(len(y)):
        for k in range(K):
            z[k] = row_dot(X, i, W[k]) + (W[k, -1] if intercept else 0.0)
        if V.size:
            for k in range(K):
                u[k] = row_dot(X, i, V[k]) + (V[k, -1] if intercept else 0.0)
            curvature_product(code, z, y[i], u, r)
        else:
            total += row_weight(s, i) * loss_derivative(code, z, y[i], r)
        for k in range(K):
            row_axpy(X, i, row_weight(s, i) * r[k], out[k])
            if intercept:
                out[k, -1] += row_weight(s, i) * r[k]
    return total


@kernel
def _norms(X: Matrix, out: Array) -> None:
    for i in range(len(out)):
        start, stop = row_span(X, i)
        for at in range(start, stop):
            out[i] += row_entry(X, i, at)[1] ** 2


def loss_gradient_sums(block: Samples, code: int, W: Array) -> Array:
    out = np.zeros(W.size + 1)
    out[-1] = _sweep(
        block.matrix,
        block.targets,
        block.weights,
        code,
        W.shape[1] > block.n_features,
        W,
        W[:0],
        out[:-1].reshape(W.shape),
    )
    return out


def hessian_product_sums(block: Samples, code: int, W: Array, V: Array) -> Array:
    out = np.zeros(W.shape)
    _sweep(block.matrix, block.targets, block.weights, code, W.shape[1] > block.n_features, W, V, out)
    return out.ravel()


def squared_norms(block: Samples) -> Array:
    out = np.zeros(len(block))
    _norms(block.matrix, out)
    return out
