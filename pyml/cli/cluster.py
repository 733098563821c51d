"""The options of the commands that can run on a Dask cluster. ``pyml.cluster.client.connect`` takes both."""

import click

scheduler_option = click.option(
    "--scheduler", metavar="ADDRESS", help="Run on the Dask cluster whose scheduler is at this address."
)
workers_option = click.option(
    "--workers",
    type=click.IntRange(min=1),
    metavar="N",
    help="Run on a new local Dask cluster of N processes, bound to loopback.",
)
