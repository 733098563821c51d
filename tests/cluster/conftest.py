import numpy as np
import pytest
from scipy.special import expit

import pyml
from pyml.cluster import connect

pytest.importorskip("distributed")


@pytest.fixture(scope="package")
def data():
    """Rows sorted by label, so that no block is a fair sample."""
    rng = np.random.default_rng(0)
    X = rng.standard_normal((6000, 6)) * (rng.random((6000, 6)) < 0.6)
    y = (rng.random(6000) < expit(X @ rng.standard_normal(6) - 1)).astype(int)
    order = np.argsort(y, kind="stable")
    return X[order], y[order]


@pytest.fixture(scope="package")
def in_memory(data):
    return pyml.LogisticRegression(tol=1e-13).fit(*data)


@pytest.fixture(scope="module")
def client(in_memory):
    """Two worker processes. The fit in memory comes first, so that they find the kernels compiled."""
    with connect(workers=2) as client:
        yield client
