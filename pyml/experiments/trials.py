"""What the experiments on built-in problems share."""

from pyml.core.errors import InputError
from pyml.core.result import Result
from pyml.experiments.report import Request
from pyml.experiments.sweep import Outcome


def refuse_data(request: Request) -> None:
    """Refuse ``--data`` where it would be ignored."""
    if request.data:
        raise InputError("this experiment has a problem of its own, and takes no --data")


def results(outcomes: list[Outcome]) -> list[Result]:
    """The results of the runs that have one."""
    return [outcome.result for outcome in outcomes if outcome.result]


def failures(*groups: list[Outcome]) -> list[str]:
    """A note for each run that has no result."""
    return [f"{o.job.name} failed: {o.error}" for group in groups for o in group if not o.result]
