"""The problems that the PDE benchmarks share. Each comes with the function that measures its error."""

import math
from collections.abc import Callable

import numpy as np
from harness import ROOT, data_dir
from scipy.io import loadmat

from pyml.pde import Problem

Function = Callable[[np.ndarray], np.ndarray]
Case = tuple[Problem, Callable[[Function], float]]

SQUARE = {"box": [[-1, 1], [-1, 1]]}


def against_reference(problem: Problem, measure: str = "relative_error") -> Case:
    return problem, lambda u: problem.errors(u)[measure]


def against_table(problem: Problem, points: np.ndarray, values: np.ndarray) -> Case:
    return problem, lambda u: float(np.linalg.norm(u(points) - values) / np.linalg.norm(values))


def poisson(variables: list[str], exact: str, domain: dict, boundary: list | None = None) -> Case:
    return against_reference(
        Problem(
            variables=variables,
            constants={"g": exact},
            equation="laplace(u) = laplace(g)",
            domain=domain,
            boundary=boundary or [("all", "u = g")],
            exact="g",
        )
    )


def on_a_line(equation: str, length: float, left: str, right: str, exact: str) -> Case:
    boundary = [("x == 0", left), (f"x == {length}", right)]
    return against_reference(
        Problem(
            variables=["x"], equation=equation, domain={"box": [0, length]}, boundary=boundary, exact=exact
        )
    )


def heat() -> Case:
    return against_reference(Problem.from_file(ROOT / "examples/heat.toml"))


def pentagon() -> Case:
    vertices = [[math.sin(0.4 * math.pi * k), math.cos(0.4 * math.pi * k)] for k in range(5)]
    top = vertices[1][1]
    boundary = [(f"y > {top}", "u_n = dot((n_x, n_y), grad(g))"), (f"y <= {top}", "u = g")]
    return poisson(["x", "y"], "exp(x)*sin(2*y) + x*y^2", {"polygon": vertices}, boundary)


def five_dimensions(term: str, join: str, whole: str = "{}") -> Case:
    names = [f"x{i}" for i in range(5)]
    return poisson(names, whole.format(join.join(map(term.format, names))), {"box": [[0, 1]] * 5})


def circular_layer() -> Case:
    return poisson(["x", "y"], "tanh(40*((x - 0.1)^2 + (y + 0.2)^2 - 0.3))*(1 + x*y/2)", SQUARE)


def burgers() -> Case:
    table = loadmat(data_dir() / "pde/burgers_shock.mat")
    points = np.stack(np.meshgrid(table["x"], table["t"], indexing="ij"), axis=-1).reshape(-1, 2)
    return against_table(Problem.from_file(ROOT / "examples/burgers.toml"), points, table["usol"].ravel())


def poisson_boltzmann() -> Case:
    discs = [(0.5, 0.5, 0.2), (0.4, -0.4, 0.4), (-0.2, -0.7, 0.1), (-0.6, 0.5, 0.3)]
    problem = Problem(
        variables=["x", "y"],
        equation="-laplace(u) + 64*u = 10*(17 + x^2 + y^2)*sin(pi*x)*sin(4*pi*y)",
        domain={**SQUARE, "holes": [{"center": [x, y], "radius": r} for x, y, r in discs]},
        boundary=[("outer", "u = 0.2"), ("holes", "u = 1")],
    )
    table = np.loadtxt(data_dir() / "pde/poisson_boltzmann2d.dat", comments="%")
    return against_table(problem, table[:, :2], table[:, 2])
