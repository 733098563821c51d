import numpy as np
import pytest


@pytest.fixture(scope="session")
def libsvm_text():
    """A small generated two-class set, as a LIBSVM file holds it."""
    rng = np.random.default_rng(0)
    X = rng.standard_normal((150, 4))
    y = np.sign(X @ [1, -2, 0.5, 0] + rng.logistic(size=150))
    rows = (" ".join(f"{j}:{value:.4f}" for j, value in enumerate(row, 1)) for row in X)
    return "".join(f"{label:+.0f} {row}\n" for label, row in zip(y, rows, strict=True))
