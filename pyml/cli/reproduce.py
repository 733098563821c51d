"""``pyml reproduce``: an experiment from one of the papers."""

import click

from pyml.cli.sweeps import Sweeping, sweep_options
from pyml.experiments.registry import EXPERIMENTS, experiment

_WIDTH = max(map(len, EXPERIMENTS))
_LISTING = "\n".join(f"  {name:<{_WIDTH}}  {summary}" for name, (_, summary) in EXPERIMENTS.items())


@click.command(epilog=f"\b\nExperiments:\n{_LISTING}")
@click.argument("name")
@click.option("--quick", is_flag=True, help="Run a small version, which takes seconds.")
@click.option("--seeds", type=click.IntRange(min=1), help="Runs of each method.  [default: the experiment's]")
@click.option("--data", metavar="NAME", multiple=True, help="Use this named data set instead. Repeatable.")
@sweep_options
def reproduce(name: str, quick: bool, seeds: int | None, data: tuple[str, ...], sweeping: Sweeping) -> None:
    """Run an experiment from one of the papers.

    It prints a table and draws a figure. Named data sets come from the folder PYML_DATA, or else are
    downloaded once from the LIBSVM site.

    \b
    Example:
      pyml reproduce mlvr-figure-1 --quick
    """
    from pyml.experiments.report import Request

    run, request = experiment(name), Request(quick, seeds, data)
    sweeping.run(f"{name}-quick" if quick else name, lambda sweep: run(sweep, request))
