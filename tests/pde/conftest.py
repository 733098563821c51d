import re

import pytest

import pyml
from pyml.pde import Problem


@pytest.fixture(scope="session")
def manufactured():
    """Make the problem whose solution is ``exact``, from an operator and a list of (where, operator)."""

    def make(variables, operator, exact, domain, conditions=(("all", "u"),), **keys):
        normal = " + ".join(f"n_{name}*diff(u, {name})" for name in variables)

        def equation(left):
            right = re.sub(r"\bu\b", f"({exact})", left.replace("u_n", f"({normal})"))
            return f"{left} = {right}"

        return Problem(
            variables=list(variables),
            equation=equation(operator),
            domain=domain,
            boundary=[(where, equation(left)) for where, left in conditions],
            exact=exact,
            **keys,
        )

    return make


@pytest.fixture(scope="session")
def plate(manufactured):
    """A solution on a box with a hole, far from the origin and from the unit scale."""
    domain = {"box": [[10, 14], [-1, 1]], "holes": [{"center": [11, 0], "radius": 0.5}]}
    return pyml.pde.solve(manufactured("xy", "laplace(u)", "sin(x/2)*exp(y)", domain))
