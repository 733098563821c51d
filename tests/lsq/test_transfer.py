import numpy as np
import pytest

from pyml.lsq.options import OPERATOR_SCALINGS
from pyml.lsq.transfer import ruge_stuben, scaled_transfer


@pytest.mark.parametrize("name", ["laplace2d", "poisson1d", "poisson2d", "sine1d"])
def test_coarsening_matches_algebraic_multigrid_jl(data_dir, name):
    with np.load(data_dir / "amg" / f"{name}.npz") as reference:
        coarse, prolongation = ruge_stuben(reference["A"], 0.9)
        np.testing.assert_array_equal(coarse, reference["coarse"])
        np.testing.assert_allclose(prolongation, reference["P"], rtol=1e-12, atol=1e-12)


def test_the_laplacian_gets_linear_interpolation():
    coarse, prolongation = ruge_stuben(2 * np.eye(9) - np.eye(9, k=1) - np.eye(9, k=-1), 0.9)
    assert coarse.tolist() == [1, 3, 5, 7]
    np.testing.assert_allclose(prolongation, np.maximum(0, 1 - abs(np.arange(9)[:, None] - coarse) / 2))


@pytest.mark.parametrize("matrix", [np.eye(4), np.zeros((4, 4)), np.ones((1, 1))])
def test_a_matrix_without_couplings_has_no_coarse_level(matrix):
    assert ruge_stuben(matrix, 0.9)[1].shape == (len(matrix), 0)


def test_a_saturated_neuron_gets_no_huge_weight():
    columns = np.array([[1.0, 0.9, 0.8, -1e-30], [0.5, 0.6, 0.7, -1e-30]])
    prolongation = ruge_stuben(columns.T @ columns, 0.9)[1]
    assert prolongation[:3].any(axis=1).all()
    assert not prolongation[3].any()


@pytest.mark.parametrize("scaling", OPERATOR_SCALINGS)
def test_scaled_operators(scaling):
    neurons = np.random.default_rng(0).random((6, 2)) * 5
    transfer = scaled_transfer(neurons, 3, scaling)
    fine = transfer.prolongation.toarray()[:6, :2]
    restriction = transfer.sigma * fine.T
    sizes = {
        "max": [fine.max(), restriction.max()],
        "rows": [np.linalg.norm(fine, np.inf), np.linalg.norm(restriction, np.inf)],
        "columns": np.linalg.norm(fine, axis=0),
        "none": fine / neurons,
    }
    np.testing.assert_allclose(sizes[scaling], 1)
    x = np.arange(19.0)
    np.testing.assert_allclose(transfer.restrict(x), [*(x[:-1].reshape(3, 6) @ restriction.T).ravel(), x[-1]])
