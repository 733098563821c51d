"""The losses of linear models, as functions of one sample's scores ``z`` and target ``y``."""

import math

from pyml.core.types import Array
from pyml.finitesum.rows import kernel

LOGISTIC, MULTINOMIAL, SIGMOID_SQUARES, SQUARES = range(4)
CODES = {"logistic": LOGISTIC, "multinomial": MULTINOMIAL, "sigmoid": SIGMOID_SQUARES, "squares": SQUARES}
# The largest second derivative of each loss in its scores.
CURVATURE_BOUNDS = {LOGISTIC: 0.25, MULTINOMIAL: 0.5, SIGMOID_SQUARES: 0.1541, SQUARES: 1.0}


@kernel
def loss_derivative(code: int, z: Array, y: float, out: Array) -> float:
    """Write the derivative of one sample's loss in its scores to ``out``, and return the loss."""
    if code == SQUARES:
        out[0] = z[0] - y
        return 0.5 * out[0] ** 2
    if code == MULTINOMIAL:
        top, total, own = z.max(), 0.0, z[int(y)]
        for k in range(z.size):
            out[k] = math.exp(z[k] - top)
            total += out[k]
        for k in range(z.size):
            out[k] = out[k] / total - (k == y)
        return math.log(total) + top - own
    s = z[0]
    e = math.exp(-abs(s))
    p = (1.0 if s > 0 else e) / (1 + e)
    if code == LOGISTIC:
        out[0] = p - y
        return math.log1p(e) + max(s, 0.0) - y * s
    out[0] = 2 * (p - y) * p * (1 - p)
    return (p - y) ** 2


@kernel
def curvature_product(code: int, z: Array, y: float, u: Array, out: Array) -> None:
    """Write the second derivative of one sample's loss, times ``u``, to ``out``."""
    if code == SQUARES:
        out[0] = u[0]
    elif code == MULTINOMIAL:
        loss_derivative(code, z, y, out)
        out[int(y)] += 1
        mean = 0.0
        for k in range(z.size):
            mean += out[k] * u[k]
        for k in range(z.size):
            out[k] *= u[k] - mean
    else:
        e = math.exp(-abs(z[0]))
        slope = e / (1 + e) ** 2
        out[0] = u[0] * (slope if code == LOGISTIC else 2 * slope**2)
