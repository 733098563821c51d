"""The generated classification sets: Gaussian columns, and labels drawn from a logistic model."""

import numpy as np

# The standard deviation of the true log-odds.
SIGNAL = 2.0


def labelled(X, rng):
    scores = X @ rng.standard_normal(X.shape[1])
    return X, (rng.logistic(size=len(X)) < scores * (SIGNAL / scores.std())).astype(np.intp)


def tall_set(rows=2_000_000, columns=54, condition=1e4):
    """The covariance has a random basis, and eigenvalues spread geometrically from 1 to ``1 / condition``."""
    rng = np.random.default_rng(0)
    basis = np.linalg.qr(rng.standard_normal((columns, columns)))[0]
    mixing = np.geomspace(1, condition**-0.5, columns)[:, None] * basis
    X = np.empty((rows, columns))
    for part in np.array_split(X, 100):
        part[:] = rng.standard_normal(part.shape) @ mixing
    return labelled(X, rng)


def wide_set(rows=6000, columns=5000, correlation=0.0):
    """Columns have variance 1, and each has the given correlation with the one before."""
    rng = np.random.default_rng(0)
    X = rng.standard_normal((rows, columns))
    for j in range(1, columns if correlation else 0):
        X[:, j] = correlation * X[:, j - 1] + np.sqrt(1 - correlation**2) * X[:, j]
    return labelled(X, rng)
