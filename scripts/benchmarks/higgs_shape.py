"""Generated data of the shape of HIGGS, which the benchmarks of streaming and of clusters share."""

from pathlib import Path

import h5py
import numpy as np
from harness import ROOT

ROWS, COLUMNS = 11_000_000, 28
_BATCH = 250_000


def generated_file(rows: int = ROWS) -> Path:
    """An HDF5 file with float64 features ``X`` and labels ``y`` of 0 and 1. It is written on first use.

    The columns are correlated, with a covariance of condition 100; the last seven are then skewed.
    Labels are drawn from a logistic model. The first rows are the same for any ``rows``.
    """
    path = ROOT / "build" / "data" / f"generated-{rows}x{COLUMNS}.h5"
    if path.exists():
        return path
    path.parent.mkdir(parents=True, exist_ok=True)
    rng = np.random.default_rng(0)
    rotation = np.linalg.qr(rng.standard_normal((COLUMNS, COLUMNS)))[0]
    mixing = np.geomspace(2, 0.2, COLUMNS)[:, None] * rotation
    weights = rng.standard_normal(COLUMNS) / 4
    partial = path.with_suffix(".partial")
    with h5py.File(partial, "w") as file:
        features = file.create_dataset("X", (rows, COLUMNS), np.float64)
        labels = file.create_dataset("y", (rows,), np.int8)
        for start in range(0, rows, _BATCH):
            X = rng.standard_normal((_BATCH, COLUMNS)) @ mixing
            X[:, -7:] = np.exp(X[:, -7:] / 2)
            y = X @ weights - weights[-7:].sum() + rng.logistic(size=_BATCH) > 0
            features[start : start + _BATCH], labels[start : start + _BATCH] = (
                X[: rows - start],
                y[: rows - start],
            )
    return partial.replace(path)
