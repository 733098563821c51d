from functools import partial

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st

import pyml
from pyml.blocks.base import Block, StreamedBlocks
from pyml.blocks.budget import Budget, parse_size
from pyml.blocks.data import BlockData
from pyml.linear_model.classifier import logistic_model, make_objective


def sorted_problem(rows, classes=2):
    rng = np.random.default_rng(0)
    X = rng.standard_normal((rows, 4))
    y = (X @ rng.standard_normal((4, classes)) + rng.gumbel(size=(rows, classes))).argmax(axis=1)
    order = np.argsort(y, kind="stable")
    return X[order], y[order]


def in_blocks(X, y, cuts, weights=None, memory=1e9):
    def read(rows, features):
        return Block(X[rows] if features else None, y[rows], None if weights is None else weights[rows])

    edges = [0, *sorted(cuts), len(y)]
    loaders = [partial(read, slice(*edges[k : k + 2])) for k in range(len(edges) - 1)]
    return BlockData(StreamedBlocks(loaders), X.shape[1], Budget.of(memory))


@given(st.lists(st.integers(0, 60), max_size=6), st.sampled_from([2, 3]), st.booleans(), st.booleans())
def test_any_split_gives_the_objective_of_the_whole(cuts, classes, sparse, weighted):
    X, y = sorted_problem(60, classes)
    rng = np.random.default_rng(1)
    weights, class_weights = (rng.random(60) * 3, rng.random(classes) + 1) if weighted else (None, None)
    whole = make_objective(X, y, classes, sample_weight=weights * class_weights[y] if weighted else None)
    data = in_blocks(sp.csr_array(X) if sparse else X, np.array(list("abc"))[y], cuts, weights)
    blocks = data.objective(whole.model, class_weights)
    assert data.classes.tolist() == list("abc")[:classes]

    w, v = rng.standard_normal((2, whole.dimension))
    rows = np.sort(rng.integers(0, 60, 9))
    for ours, theirs in ((blocks, whole), (blocks.subset(rows), whole.subset(rows))):
        assert ours.loss(w) == pytest.approx(theirs.loss(w), rel=1e-12)
        np.testing.assert_allclose(ours.gradient(w), theirs.gradient(w), atol=1e-12)
        np.testing.assert_allclose(ours.hessian_product(w, v), theirs.hessian_product(w, v), atol=1e-12)


@pytest.mark.parametrize("solver", ["auto", "mlvr2", "ssn"])
def test_sorted_uneven_and_empty_blocks_reach_the_optimum(solver):
    X, y = sorted_problem(20_000)
    whole = make_objective(X, y, 2)
    objective = in_blocks(X, y, [0, 7, 7, 15_000], memory=2e6).objective(whole.model)
    assert objective.sample_limit < 4000
    result = pyml.minimize(objective, solver, tol=1e-12, seed=0)
    assert result.success
    assert result.loss == pytest.approx(pyml.minimize(whole, "auto", tol=1e-14, seed=0).loss, abs=1e-11)


def test_bad_entries_are_refused_wherever_they_are():
    X, y = sorted_problem(50)
    X[37, 2] = np.inf
    data = in_blocks(X, y, [20])
    objective = data.objective(logistic_model(4, 2, 50, 1, True))
    for use in (
        lambda: objective.loss(np.zeros(5)),
        lambda: objective.subset([37]),
        lambda: data.map_rows(abs),
    ):
        with pytest.raises(pyml.InputError, match="infinity"):
            use()
    with pytest.raises(pyml.InputError, match="where 5 are expected"):
        data.objective(logistic_model(5, 2, 50, 1, True)).loss(np.zeros(6))
    with pytest.raises(pyml.InputError, match="continuous"):
        _ = in_blocks(X, X[:, 0], [20]).classes


def test_sizes():
    assert [parse_size(size) for size in ("2GB", "1.5 GiB", "300m", 4e6)] == [2e9, 1.5 * 2**30, 3e8, 4e6]
    for size in ("much", "2", -1, "2 GB extra"):
        with pytest.raises(pyml.InputError):
            parse_size(size)
