"""A user's residual function as a ``Problem``: checked, counted, and differenced if it has no Jacobian."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from pyml.core.errors import InputError, check_choice, check_memory
from pyml.core.types import Array
from pyml.lsq.linear import DenseJacobian

_EPS = np.finfo(float).eps
# Each relative step balances the scheme's truncation error against rounding.
_STEPS = {"2-point": _EPS ** (1 / 2), "3-point": _EPS ** (1 / 3)}


def real_array(what: str, value: Any, dimensions: int) -> Array:
    """``value`` as floats, padded to that many dimensions."""
    try:
        array = np.asarray(value.toarray() if hasattr(value, "toarray") else value)
        real = array.astype(float, copy=False) if array.dtype.kind in "biuf" else None
    except ValueError:
        real = None
    if real is None:
        raise InputError(f"{what} must be an array of real numbers")
    if real.ndim > dimensions:
        raise InputError(f"{what} must have at most {dimensions} dimension(s), and has shape {real.shape}")
    return real.reshape((1,) * (dimensions - real.ndim) + real.shape)


class UserProblem:
    """``fun`` and ``jac`` of ``least_squares``. ``nfev`` and ``njev`` count their evaluations."""

    def __init__(
        self,
        fun: Callable[..., Any],
        jac: Callable[..., Any] | str | None,
        args: Sequence[Any],
        kwargs: Mapping[str, Any],
        x0: Array,
    ) -> None:
        if not callable(fun):
            raise InputError(f"fun must be a function, not a {type(fun).__name__}")
        if not isinstance(args, tuple | list):
            raise InputError("args must be a tuple; write args=(value,) for a single one")
        self._jac = jac if callable(jac) else check_choice("jac", "3-point" if jac is None else jac, _STEPS)
        self._fun, self._args, self._kwargs = fun, args, kwargs
        self._count = 0
        self._last = (x0, self._evaluate(x0))
        self._count = len(self._last[1])
        if not self._count:
            raise InputError("fun returned no residuals")
        entries = 3 * self._count * len(x0) + 3 * min(self._count, len(x0)) ** 2
        if entries > 2**24:
            check_memory(f"a Jacobian of {self._count} by {len(x0)}", 8 * entries)
        self.nfev, self.njev = 1, 0

    def residuals(self, x: Array) -> Array:
        """F at ``x``. The last value is kept, because the Jacobian is next asked for at the same point."""
        if not np.array_equal(x, self._last[0]):
            self.nfev += 1
            self._last = (x, self._evaluate(x))
        return self._last[1]

    def linearise(self, x: Array) -> DenseJacobian:
        """F and its Jacobian at ``x``."""
        residuals, shape = self.residuals(x), (self._count, len(x))
        self.njev += 1
        if not callable(self._jac):
            return DenseJacobian(residuals, self._differences(x, residuals))
        matrix = real_array("the value of jac", self._jac(x.copy(), *self._args, **self._kwargs), 2)
        if matrix.shape != shape and not (len(x) == 1 and matrix.size == self._count):
            raise InputError(f"jac returned shape {matrix.shape}, and (residuals, unknowns) is {shape}")
        return DenseJacobian(residuals, matrix.reshape(shape).copy())

    def _evaluate(self, x: Array) -> Array:
        # Copies, because users' functions may write to their input or reuse their output.
        residuals = real_array("the value of fun", self._fun(x.copy(), *self._args, **self._kwargs), 1).copy()
        if self._count and len(residuals) != self._count:
            raise InputError(f"fun returned {self._count} residuals at x0, and later {len(residuals)}")
        return residuals

    def _differences(self, x: Array, residuals: Array) -> Array:
        """The Jacobian by differences.

        Each step is relative to its ``x[i]``, so that tiny parameters are differenced well. Where that step
        is lost in the rounding of F, as for a parameter that passes near zero, it grows towards an absolute
        one.
        """
        relative = _STEPS[str(self._jac)]
        steps = relative * np.where(x == 0, 1, np.abs(x))
        columns = [self._quotient(x, residuals, i, step) for i, step in enumerate(steps)]
        # The size of the terms that F is made of, which may be far above that of F.
        terms = max(np.abs(residuals).max(), *(np.abs(c * v).max() for c, v in zip(columns, x, strict=True)))
        for i, step in enumerate(steps):
            while step < relative and step * np.abs(columns[i]).max() <= 1e-3 * relative * terms:
                step = min(relative, 1e3 * step)
                columns[i] = self._quotient(x, residuals, i, step)
        return np.column_stack(columns)

    def _quotient(self, x: Array, residuals: Array, i: int, step: float) -> Array:
        """The difference quotient in ``x[i]``, one-sided where F is not finite on the other side."""
        ends = []
        for sign in (1, -1):
            moved = x.copy()
            moved[i] += sign * step
            if np.isfinite(values := self._evaluate(moved)).all():
                ends.append((values, moved[i]))
                if self._jac == "2-point":
                    break
        if not ends:
            return np.full(self._count, np.nan)
        (first, at_first), (second, at_second), *_ = *ends, (residuals, x[i])
        return (first - second) / (at_first - at_second)
