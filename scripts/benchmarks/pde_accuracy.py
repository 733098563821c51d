"""Accuracy of `pyml pde solve` with the method auto.

Each row is the worst error and the longest time of five seeds, with default settings. Rows of the paper's
tables give the RMSE, and the others the relative L2 error. A problem that cannot reach ten digits may use
the whole default 60 s, so some rows state a shorter time limit; `--full` lifts it. Words on the command
line pick rows.
"""

import argparse
from collections.abc import Iterator

import pde_problems as problems
from harness import duration, report

from pyml.pde import paper_problem, solve
from pyml.pde.catalogue import ENTRIES

SEEDS = range(5)


def cases() -> Iterator[tuple[str, problems.Case, float, float | None]]:
    """The name, the problem, the target, and any shorter time limit."""
    for name, entry in ENTRIES.items():
        for nu in entry.neurons if entry.exact else ():
            case = problems.against_reference(paper_problem(name, nu=nu), "rmse")
            yield f"Table {entry.table}, {name}, ν = {nu}", case, 1e-10 if entry.table < 7 else 1e-8, None
    for coefficient, paper in (("constant", 1e-3), ("halves", 1e-2), ("quarters", 1e-2)):
        case = problems.against_reference(paper_problem("helmholtz-2d", coefficient=coefficient), "rmse")
        yield f"Table 5, {coefficient}", case, paper / 10, 0.7
    yield "u_xx = 0 on [0, 100]", problems.on_a_line("u_xx", 100, "u = 1", "u = 5", "1 + x/25"), 1e-8, None
    yield "Heat equation", problems.heat(), 1e-8, None
    waves = problems.on_a_line("u_xx + (40*pi)^2*u", 1, "u = 1", "u_n = 40*pi", "sin(40*pi*x) + cos(40*pi*x)")
    yield "Helmholtz, 20 wavelengths", waves, 1e-8, None
    yield "Pentagon, Neumann on two sides", problems.pentagon(), 1e-8, None
    yield "5-D Poisson, sum of sines", problems.five_dimensions("sin(pi/2*{})", " + "), 1e-4, None
    yield "5-D Poisson, product of sines", problems.five_dimensions("sin(pi*{})", "*"), 1e-4, None
    yield "5-D Poisson, Gaussian", problems.five_dimensions("{}^2", " + ", "exp(-({})/2)"), 1e-4, 1.5
    yield "Poisson–Boltzmann, four holes", problems.poisson_boltzmann(), 5e-3, None
    yield "Burgers", problems.burgers(), 2e-2, 12


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("words", nargs="*")
    parser.add_argument("--full", action="store_true")
    arguments = parser.parse_args()
    for name, (problem, error), target, limit in cases():
        if arguments.words and not any(word in name for word in arguments.words):
            continue
        limit = None if arguments.full else limit
        runs = [solve(problem, seed=seed, time_limit=limit) for seed in SEEDS]
        worst, converged = max(map(error, runs)), sum(run.success for run in runs)
        report(
            name + (f", limit {limit} s" if limit else ""),
            f"{duration(max(run.seconds for run in runs))}, {converged} of {len(runs)} converged",
            result=f"{worst:.1e}",
            target=f"≤ {target:.0e}",
            met=worst <= target,
        )


if __name__ == "__main__":
    main()
