import numpy as np

from pyml.pde import Problem, solve


def test_auto_solves_a_users_equation_on_julia(julia):
    problem = Problem(
        variables=["x", "y"],
        constants={"g": "sin(x + y)/2", "k": "1 + x^2"},
        equation="div(k*grad(u)) - exp(u) = div(k*grad(g)) - exp(g)",
        domain={"disk": {"center": [0, 0], "radius": 1}},
        boundary=[("all", "u_n + u = dot((n_x, n_y), grad(g)) + g")],
        exact="g",
    )
    solution = solve(problem, backend="julia")
    assert (solution.status, solution.backend) == ("converged", "julia") and solution.rmse < 1e-10


def test_every_track_starts_alike_on_both_backends(julia):
    problem = Problem(
        variables=["x", "y"],
        equation="laplace(u) = (x > 0.5)",
        domain={"polygon": [[0, 0], [1, 0], [0, 1]]},
        boundary=[("all", "u = abs(x - y)")],
    )
    traces = [solve(problem, backend=name, neurons=256, time_limit=1e9).trace for name in ("numpy", "julia")]
    for track in ("plain", "interfaces", "singularities", "tanh"):
        first = [trace["trial_residual"][trace["track"] == track][0] for trace in traces]
        np.testing.assert_allclose(*first, rtol=0.3)
