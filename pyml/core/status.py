"""Why a solver stopped."""

from enum import StrEnum


class Status(StrEnum):
    """How a run ended. Members compare equal to their lower-case names; only ``converged`` is a success."""

    CONVERGED = "converged"
    RUNNING = "running"
    MAX_ITERATIONS = "max_iterations"
    BUDGET = "budget"
    TIME_LIMIT = "time_limit"
    STALLED = "stalled"
    DIVERGED = "diverged"
    UNBOUNDED = "unbounded"
    INTERRUPTED = "interrupted"
    FAILED = "failed"

    @property
    def advice(self) -> str:
        """What the status means, and what to try next."""
        return _ADVICE[self]


_ADVICE = {
    Status.CONVERGED: "The stopping test passed.",
    Status.RUNNING: "This is a checkpoint of an unfinished run; resume it to go on.",
    Status.MAX_ITERATIONS: "The iteration limit came first; raise it or loosen the tolerance.",
    Status.BUDGET: "The evaluation budget ran out; raise it or loosen the tolerance.",
    Status.TIME_LIMIT: "The time limit came first; raise it or loosen the tolerance.",
    Status.STALLED: "No step makes further progress, and the stopping test has not passed.",
    Status.DIVERGED: "The iterates blew up; try a smaller step or rescale the problem.",
    Status.UNBOUNDED: "The objective has no minimiser; add a penalty.",
    Status.INTERRUPTED: "The run was stopped on request; resume it to go on.",
    Status.FAILED: "The run broke off; it holds the best weights found before that.",
}
