"""``pyml compare``: solvers side by side on one data set."""

from pathlib import Path
from typing import TYPE_CHECKING

import click

from pyml.cli.reading import data_options, print_notes
from pyml.cli.sweeps import Sweeping, sweep_options
from pyml.core.errors import check_positive

if TYPE_CHECKING:
    from pyml.io.data.options import ReadOptions


@click.command(context_settings={"show_default": True})
@click.argument("data")
@click.option(
    "--solvers",
    metavar="A,B,C",
    default="auto,mlvr3,ssn,svrg,saga",
    help="Methods of pyml.minimize, each with any options, as in svrg:batch_size=32:snapshot=random.",
)
@click.option(
    "--loss",
    type=click.Choice(["logistic", "multinomial", "sigmoid", "squares"]),
    help="The loss.  [default: logistic, or multinomial for more than two classes]",
)
@click.option("--l2", type=float, help="The penalty's strength.  [default: 1/rows]")
@click.option("--intercept", is_flag=True, help="Fit an intercept, which takes no penalty.")
@click.option("--gap", type=float, default=1e-9, help="A run ends this close to the optimal loss.")
@click.option("--budget", type=float, default=300, help="Or after this many effective gradients.")
@click.option("--seeds", type=click.IntRange(min=1), default=5, help="Runs of each solver.")
@click.option("--tune/--no-tune", default=True, help="Tune the stochastic baselines' steps on a grid.")
@sweep_options
@data_options
def compare(
    data: str,
    solvers: str,
    loss: str | None,
    l2: float | None,
    intercept: bool,
    gap: float,
    budget: float,
    seeds: int,
    tune: bool,
    sweeping: Sweeping,
    reading: "ReadOptions",
) -> None:
    """Compare solvers on a data file or a named data set.

    It prints each solver's cost to reach the gap, and draws the gap against effective gradients and against
    time, as the median over the seeds in a band from the best to the worst.

    \b
    Example:
      pyml compare mushrooms --solvers auto,mlvr3,ssn,svrg:batch_size=32
    """
    from pyml.experiments.comparison import Rules
    from pyml.experiments.contest import contest, load_problem, parse_solvers

    rules = Rules(check_positive("--gap", gap), check_positive("--budget", budget), seeds)
    entries = parse_solvers(solvers, tune=tune)
    problem = load_problem(data, reading, loss, l2=l2, intercept=intercept)
    print_notes(reading.notes)
    sweeping.run(f"compare-{Path(data).name}", lambda sweep: contest(sweep, problem, entries, rules))
