"""What a command hangs on a solver's callback: a progress line, checkpoints and Ctrl-C."""

import signal
import sys
import threading
from contextlib import ExitStack
from math import isnan
from typing import TYPE_CHECKING, Self

from pyml.io.files import PathLike

if TYPE_CHECKING:
    from rich.status import Status

    from pyml.core.result import Progress, Result


class Watch:
    """A solver callback, to be used as a context manager around the solve.

    Making one checks ``out``, so make it before any work. The first Ctrl-C asks the solver to stop at its
    next report; the second stops at once and leaves the last checkpoint.
    """

    def __init__(self, label: str, out: PathLike | None = None, *, force: bool = False) -> None:
        self._label = label
        self._stop = False
        self._line: Status | None = None
        self._undo = ExitStack()
        self._checkpoint = None
        if out is not None:
            from pyml.io.checkpoint import Checkpoint

            self._checkpoint = Checkpoint(out, force=force)

    def __enter__(self) -> Self:
        if threading.current_thread() is threading.main_thread():
            self._undo.callback(signal.signal, signal.SIGINT, signal.signal(signal.SIGINT, self._interrupt))
        if sys.stderr.isatty():
            from rich.console import Console

            self._line = self._undo.enter_context(Console(stderr=True, markup=False).status(self._label))
        return self

    def __exit__(self, *error: object) -> None:
        self._undo.close()

    def __call__(self, progress: "Progress") -> bool:
        if self._line:
            figures = {"loss": progress.loss, "gradient": progress.gradient_norm}
            known = "".join(f"  {name} {value:.3e}" for name, value in figures.items() if not isnan(value))
            self._line.update(f"{self._label}  iteration {progress.iteration}{known}")
        if self._checkpoint:
            self._checkpoint(progress)
        return self._stop

    def save(self, result: "Result") -> None:
        """Write the final result, if there is an output."""
        if self._checkpoint:
            self._checkpoint.save(result)

    def _interrupt(self, *_: object) -> None:
        if self._stop:
            raise KeyboardInterrupt
        self._stop = True
