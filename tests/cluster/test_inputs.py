"""Every kind of Dask input, on Dask's synchronous scheduler."""

import dask
import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st
from sklearn.linear_model import LogisticRegression as Reference

from pyml import InputError, LogisticRegression
from pyml.cluster.inputs import open_dask
from pyml.linear_model.classifier import logistic_model

NAMES = list("abcdef")


@pytest.fixture(autouse=True, scope="module")
def synchronous():
    with dask.config.set(scheduler="synchronous"):
        yield


def frame(X, y, parts=4):
    return dd.from_pandas(pd.DataFrame(X, columns=NAMES).assign(label=y), npartitions=parts)


def filtered(X, y):
    table = frame(np.vstack([X + 9, X]), np.concatenate([y - 5, y]))
    table = table[table.label >= 0]
    return table[NAMES], table.label


INPUTS = {
    "uneven": lambda X, y: (da.from_array(X, ((1, 0, 4999, 1000), 6)), da.from_array(y, 700)),
    "split columns": lambda X, y: (da.from_array(X, (2000, 4)), y),
    "csr": lambda X, y: (da.from_array(X, (2000, 6)).map_blocks(sp.csr_matrix), list(y)),
    "csc": lambda X, y: (da.from_array(X, (2000, 6)).map_blocks(sp.csc_array), y[:, None]),
    "frame": lambda X, y: (frame(X, y)[NAMES], frame(X, y).label),
    "named label": lambda X, y: (frame(X, y), "label"),
    "labels in memory": lambda X, y: (frame(X, y)[NAMES], pd.Series(y)),
    "other partitions": lambda X, y: (frame(X, y)[NAMES], frame(X, y, 3).label),
    "array and series": lambda X, y: (da.from_array(X, (2500, 6)), frame(X, y).label),
    "unknown chunks": lambda X, y: (frame(X, y)[NAMES].values, frame(X, y).label.values),
    "empty partitions": filtered,
    "nullable": lambda X, y: (frame(X, y)[NAMES].astype("Float64"), frame(X, y).label.astype("Int64")),
    "sparse frame": lambda X, y: (frame(X, y)[NAMES].astype(pd.SparseDtype(float, 0)), y),
}


@pytest.mark.parametrize("kind", INPUTS)
def test_fit_and_predict_match_memory(kind, data, in_memory):
    X, y = INPUTS[kind](*data)
    model = LogisticRegression(tol=1e-12).fit(X, y)
    assert abs(model.result_.loss - in_memory.result_.loss) < 1e-10
    probabilities = model.predict_proba(X[NAMES] if kind == "named label" else X)
    assert isinstance(probabilities, da.Array)
    np.testing.assert_allclose(probabilities.compute(), in_memory.predict_proba(data[0]), atol=1e-4)


def test_parquet_with_text_labels_and_weights_matches_scikit_learn(data, tmp_path):
    pytest.importorskip("pyarrow")
    X, rng = data[0], np.random.default_rng(1)
    y = np.array(["no", "yes", "maybe"])[np.where(X[:, 0] > 1, 2 * rng.integers(2, size=len(X)), data[1])]
    weights = rng.random(len(X))
    frame(X, y, 12).assign(w=dd.from_pandas(pd.Series(weights), npartitions=12)).to_parquet(tmp_path)
    table = dd.read_parquet(tmp_path)
    model = LogisticRegression(tol=1e-13, class_weight="balanced").fit(table[NAMES], table.label, table.w)
    reference = Reference(solver="newton-cholesky", tol=1e-10, class_weight="balanced").fit(X, y, weights)
    np.testing.assert_allclose(model.coef_, reference.coef_, atol=1e-4)
    assert list(model.feature_names_in_) == NAMES
    assert (model.predict(table[NAMES]).compute() == reference.predict(X)).mean() > 0.999
    assert model.score(table[NAMES], table.label) == pytest.approx(reference.score(X, y), abs=1e-3)


@settings(max_examples=8)
@given(st.lists(st.integers(0, 200), min_size=1, max_size=5))
def test_a_sample_is_the_same_rows_however_they_are_split(cuts):
    X = np.arange(400.0).reshape(200, 2)
    chunks = tuple(np.diff([0, *sorted(cuts), 200]).tolist())
    blocks = open_dask(da.from_array(X, (chunks, 2)), np.arange(200) // 100)
    rows = np.random.default_rng(0).choice(200, 50, replace=False)
    sample = blocks.objective(logistic_model(2, 2, 200, 1.0, False)).take(rows)
    np.testing.assert_array_equal(sample.X, X[np.sort(rows)])
    np.testing.assert_array_equal(sample.targets, np.sort(rows) // 100)


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda X, y: (da.from_array(X[:, 0]), y), "two dimensions"),
        (lambda X, y: (da.from_array(X), y[1:]), "6000 rows but y has 5999"),
        (lambda X, y: (da.from_array(X), np.c_[y, y]), "one entry for each row"),
        (lambda X, y: (da.from_array(X), None), "y"),
        (lambda X, y: (da.from_array(np.where(X > 3, np.nan, X), 2000), y), "NaN"),
        (lambda X, y: (frame(X, y).assign(a="text"), "label"), "'a' is not numeric"),
        (lambda X, y: (frame(X, y), "lable"), "did you mean 'label'"),
        (lambda X, y: (frame(X, y)[NAMES], frame(X[8:], y[8:]).label), "a partition has"),
    ],
)
def test_bad_input_names_its_cause(make, cause, data):
    with pytest.raises(InputError, match=cause):
        LogisticRegression().fit(*make(*data))
