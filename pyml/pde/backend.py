"""What a backend offers to the training strategies, and the choice between the two."""

from collections.abc import Sequence
from typing import Protocol

from pyml.core.errors import check_choice
from pyml.core.trace import Trace
from pyml.core.types import Array, Tree
from pyml.lsq.options import Options, State
from pyml.pde.collocation import Collocation
from pyml.pde.network import Network

BACKENDS = ("auto", "julia", "numpy")


class Backend(Protocol):
    """Kernels and LM iterations for a network on a collocation. It keeps nothing between calls.

    Any method of the Julia backend raises ``pyml.bridge.JuliaError`` if Julia dies.
    """

    name: str

    def info(self) -> Tree:
        """What a result's ``info`` should say of the backend, such as ``julia_version``."""

    def residuals(self, network: Network, collocation: Collocation, weights: Array) -> Array:
        """The weighted residuals F."""

    def jacobian(
        self, network: Network, collocation: Collocation, weights: Array, *, output_layer: bool = False
    ) -> tuple[Array, Array]:
        """F and its Jacobian (points, weights); with ``output_layer``, only the columns of ``[v, d]``."""

    def prolongation(self, network: Network, collocation: Collocation, weights: Array, strength: float) -> Array:
        """The Ruge–Stüben prolongation of neurons, shape (neurons, coarse neurons)."""

    def advance(
        self,
        network: Network,
        collocation: Collocation,
        state: State,
        options: Options,
        *,
        iterations: int,
        seconds: float,
        prolongations: Sequence[Array] = (),
    ) -> tuple[State, Trace]:
        """Run a slice of LM, or of MLM if there are ``prolongations``, and return a new state and the new rows.

        The slice ends with the run, after ``iterations``, or with the first iteration that ends after
        ``seconds``. The iterates do not depend on where slices end. The rows' ``seconds`` count from the start
        of the slice. With the direct step and many points, the normal matrix is accumulated in blocks and the
        Jacobian is never held whole.
        """


def choose_backend(name: str = "auto", *, worth_compiling: bool = False) -> Backend:
    """The backend of that name. ``auto`` is Julia only if there is one and the job is ``worth_compiling``."""
    check_choice("backend", name, BACKENDS)
    if name == "julia" or (name == "auto" and worth_compiling):
        from pyml import bridge
        from pyml.pde.julia_backend import JuliaBackend

        if name == "julia" or bridge.find_julia():
            return JuliaBackend(bridge.connect())
    from pyml.pde.numpy_backend import NumpyBackend

    return NumpyBackend()
