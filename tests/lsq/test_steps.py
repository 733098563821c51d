import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.linalg import norm

from pyml.lsq.linear import DenseJacobian, StreamedJacobian
from pyml.lsq.steps import DirectSolver, cgls_step

sizes = st.integers(1, 9)


def random_jacobian(rows, columns, seed):
    rng = np.random.default_rng(seed)
    return DenseJacobian(rng.standard_normal(rows), rng.standard_normal((rows, columns))), rng


def textbook_cgls(matrix, residuals, damping, theta):
    """Björck's CGLS with a product by J and one by Jᵀ in each iteration."""
    s, r, count = np.zeros(matrix.shape[1]), -residuals, 0
    q = p = matrix.T @ r
    while norm(q) > theta * norm(s):
        image = matrix @ p
        alpha = (q @ q) / (image @ image + damping * (p @ p))
        s, r, before = s + alpha * p, r - alpha * image, q @ q
        q = matrix.T @ r - damping * s
        p, count = q + (q @ q) / before * p, count + 1
    return s, count


@given(sizes, sizes, st.integers(0, 99), st.sampled_from([1.0, 1e-2]))
def test_cgls_has_the_textbook_iterates_and_flops(rows, columns, seed, theta):
    jacobian, _ = random_jacobian(rows, columns, seed)
    expected, count = textbook_cgls(jacobian.matrix, jacobian.residuals, 0.5, theta)
    step = cgls_step(jacobian, 0.5, theta)
    np.testing.assert_allclose(step.s, expected, atol=1e-9)
    assert step.flops == 4 * rows * columns * count
    after = jacobian.residuals + jacobian.matrix @ step.s
    assert step.predicted == pytest.approx((norm(jacobian.residuals) ** 2 - norm(after) ** 2) / 2)


@given(sizes, sizes, st.integers(0, 99), st.booleans(), st.booleans())
def test_the_direct_step_solves_the_damped_system(rows, columns, seed, scaled, corrected):
    jacobian, rng = random_jacobian(rows, columns, seed)
    scale, correction = rng.uniform(0.5, 2, columns), rng.standard_normal(columns)
    solver = DirectSolver(jacobian, scale if scaled else None)
    solver.factorise(0.1)
    system = jacobian.matrix.T @ jacobian.matrix + 0.1 * np.diag(scale ** (2 * scaled))
    expected = -np.linalg.solve(system, jacobian.gradient + corrected * correction)
    step = solver.solve(jacobian.residuals, correction if corrected else None)
    np.testing.assert_allclose(step, expected, atol=1e-10)
    assert jacobian.square.shape == (min(rows, columns),) * 2


@pytest.mark.parametrize("shape", [(30, 12), (12, 30)])
def test_the_direct_step_survives_rank_deficiency(shape):
    rng = np.random.default_rng(0)
    matrix = 1e4 * rng.standard_normal((shape[0], 3)) @ rng.standard_normal((3, shape[1]))
    jacobian = DenseJacobian(matrix @ rng.standard_normal(shape[1]), matrix)
    solver = DirectSolver(jacobian)
    solver.factorise(1e-30)
    assert solver.damping > 1e-30
    assert norm(jacobian.residuals + matrix @ solver.solve(jacobian.residuals)) < 1e-9 * norm(
        jacobian.residuals
    )


def test_a_streamed_jacobian_equals_the_whole_one():
    whole, rng = random_jacobian(23, 5, 0)
    streamed = StreamedJacobian(
        lambda: ((whole.residuals[i : i + 7], whole.matrix[i : i + 7]) for i in (0, 7, 14, 21)), 5
    )
    vector = rng.standard_normal(23)
    np.testing.assert_allclose(streamed.square, np.triu(whole.matrix.T @ whole.matrix))
    np.testing.assert_allclose(streamed.gradient, whole.matrix.T @ whole.residuals)
    np.testing.assert_allclose(streamed.transposed_times(vector), whole.matrix.T @ vector)
