"""``pyml.least_squares``: LM and MLM for any residual, with SciPy's conventions."""

import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict, dataclass, field, replace
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from pyml.core.errors import InputError, check_choice, check_count, check_positive
from pyml.core.result import Callback, Progress, Result
from pyml.core.status import Status
from pyml.core.trace import Trace
from pyml.core.types import Array, Tree
from pyml.lsq.functions import UserProblem, real_array
from pyml.lsq.linear import DenseJacobian
from pyml.lsq.lm import Level, Trial, trace_row
from pyml.lsq.options import Options, State

if TYPE_CHECKING:
    from pyml.lsq.transfer import Transfer

_EPS = np.finfo(float).eps
# Scaled damping and geodesic acceleration find their way from far starts; λ then has no floor to speak of.
_AUTO = {
    "step": "direct",
    "scaling": True,
    "geodesic": True,
    "lambda0": 1e-3,
    "lambda_min": 1e-60,
    "eta1": 1e-4,
    "eta2": 0.5,
    "gamma1": 0.9,
    "gamma2": 0.1,
    "gamma3": 3.0,
}
_METHODS: dict[str, Tree] = {"auto": _AUTO, "lm": {}, "mlm": {}}
_TUNABLE = (*_AUTO, "theta", "cycle", "coarse_iterations", "kappa", "max_iterations")
# Where steps fail, x is a minimum if F is this nearly orthogonal to J, or zero to this many roundings.
_FLAT_COSINE = 1e-5
_ROUNDINGS = 1e3


@dataclass(kw_only=True)
class LeastSquaresResult(Result):
    """A ``Result`` with the names that SciPy's ``least_squares`` gives.

    Attributes:
        fun, jac, grad: The residuals, their Jacobian and the gradient of the cost, at ``x``.
        nfev: The calls of ``fun``, apart from those for finite differences.
        njev: The Jacobians computed.
    """

    fun: Array = field(repr=False)
    jac: Array = field(repr=False)
    grad: Array = field(repr=False)
    nfev: int
    njev: int

    def __post_init__(self) -> None:
        super().__post_init__()
        self.cost = self.loss  # type: ignore[assignment]

    @property
    def optimality(self) -> float:
        """The largest entry of the gradient."""
        return float(np.abs(self.grad).max())


def least_squares(
    fun: Callable[..., ArrayLike],
    x0: ArrayLike,
    jac: Callable[..., ArrayLike] | str | None = None,
    *,
    method: str = "auto",
    transfers: Sequence[Any] = (),
    ftol: float | None = 1e-16,
    xtol: float | None = 1e-12,
    gtol: float | None = 1e-12,
    max_nfev: int | None = None,
    args: Sequence[Any] = (),
    kwargs: Mapping[str, Any] | None = None,
    callback: Callback | None = None,
    resume: Result | None = None,
    **options: Any,
) -> LeastSquaresResult:
    """Minimise ``cost = |fun(x)|² / 2``, with more or fewer residuals than unknowns.

    Args:
        fun: ``fun(x, *args, **kwargs)`` returns the residuals.
        x0: The start.
        jac: A function like ``fun`` that returns the Jacobian, of shape (residuals, unknowns). Without one,
            finite differences: ``"3-point"`` (the default) or ``"2-point"``.
        method: ``auto`` is LM with scaling and geodesic acceleration; ``lm`` and ``mlm`` are as published.
        transfers: Prolongation matrices, dense or sparse, finest first; the first has a row for each unknown.
            With them the run is multilevel, on Galerkin coarse models.
        ftol: Stop when a good step lowers the cost by less than this fraction.
        xtol: Stop when a step is smaller than this fraction of ``x``.
        gtol: Stop when the cosine between the residuals and each column of the Jacobian is below this,
            or the residuals are, both absolutely and relative to the start.
            None turns any of the three tests off.
        max_nfev: The limit on ``nfev``; by default 1000 times one more than the number of unknowns.
        callback: Called with a ``Progress`` after each iteration; returning True stops the run.
        resume: A result to go on from, given the same arguments.
        **options: Constants of the method, such as ``step``, ``lambda0`` or ``max_iterations``.

    Returns:
        A ``Result`` that also has ``cost``, ``fun``, ``jac``, ``grad``, ``optimality``, ``nfev`` and
        ``njev``.

    Raises:
        InputError: For a bad argument, or residuals that are not finite at the start.
    """
    x = real_array("x0", x0, 1).copy()
    if not (x.size and np.isfinite(x).all()):
        raise InputError("x0 must hold at least one number, and only finite ones")
    hierarchy = _transfers(transfers, len(x))
    chosen = _options(method, options, multilevel=bool(hierarchy))
    given = {"ftol": ftol, "xtol": xtol, "gtol": gtol}
    limits = {name: check_positive(name, 0 if v is None else v, allow_zero=True) for name, v in given.items()}
    limits["max_nfev"] = check_count("max_nfev", 1000 * (len(x) + 1) if max_nfev is None else max_nfev)
    problem = UserProblem(fun, jac, args, kwargs or {}, x)
    if resume is not None and (
        resume.method != method or "lm" not in resume.state or resume.x.shape != x.shape
    ):
        raise InputError(
            f"resume must be a result of least_squares on this problem, with the method {method}"
        )
    with np.errstate(all="ignore"):
        return _Run(problem, x, method, chosen, hierarchy, limits, resume).finish(callback)


def _options(method: str, options: Tree, *, multilevel: bool) -> Options:
    check_choice("method", method, _METHODS)
    if method != "auto" and multilevel != (method == "mlm"):
        raise InputError("the method mlm needs transfers, and lm takes none")
    for name in options:
        check_choice("option", name, _TUNABLE)
    chosen = {"max_iterations": 2**31, **_METHODS[method], **options}
    if chosen.get("step") == "cgls":
        chosen = {**chosen, "scaling": False, "geodesic": False, **options}
    return Options(gradient_tol=0, coarse_model="galerkin", **chosen)


def _transfers(matrices: Sequence[Any], unknowns: int) -> list["Transfer"]:
    if not isinstance(matrices, list | tuple):
        raise InputError("transfers must be a list of matrices, one for each coarse level")
    if not matrices:
        return []
    from scipy import sparse

    from pyml.lsq.transfer import Transfer

    transfers = []
    for level, given in enumerate(matrices):
        name = f"transfers[{level}]"
        matrix = sparse.csc_array(
            given if sparse.issparse(given) else real_array(name, given, 2), dtype=float
        )
        if matrix.shape[0] != unknowns or not 0 < matrix.shape[1] <= unknowns:
            raise InputError(
                f"{name} has shape {matrix.shape}; it needs {unknowns} rows, and no more columns"
            )
        if not np.isfinite(matrix.data).all():
            raise InputError(f"{name} has an entry that is not finite")
        transfers.append(Transfer(matrix))
        unknowns = matrix.shape[1]
    return transfers


class _Run:
    """The finest level, under SciPy's stopping tests."""

    def __init__(
        self,
        problem: UserProblem,
        x: Array,
        method: str,
        options: Options,
        transfers: Sequence["Transfer"],
        limits: Tree,
        resume: Result | None,
    ) -> None:
        self.problem, self.method, self.limits, self.detail = problem, method, limits, ""
        self.started = time.perf_counter() - (resume.seconds if resume else 0)
        state = State.from_tree(resume.state["lm"]) if resume else State(x=x, damping=options.lambda0)
        self.level = Level(problem, state, options, transfers)
        if self.level.state.status == Status.DIVERGED:
            raise InputError("the residuals, the cost or the Jacobian are not finite at x0")
        self.trace = Trace(resume.trace if resume else None)
        if resume:
            problem.nfev, problem.njev = resume.info["nfev"], resume.info["njev"]
        else:
            self.trace.append(**trace_row(self.level.state, None, time.perf_counter() - self.started))
        self._first_residual = min(1, np.sqrt(2 * self.trace["loss"][0]))

    def finish(self, callback: Callback | None) -> LeastSquaresResult:
        """Iterate until a test ends the run."""
        state = self.level.state
        self._test(None)
        while state.status == Status.RUNNING:
            trial = self.level.iterate()
            self.trace.append(**trace_row(state, trial, time.perf_counter() - self.started))
            self._test(trial)
            progress = Progress(state.iteration, state.x, state.loss, state.gradient_norm, self._result)
            if callback and callback(progress) and state.status == Status.RUNNING:
                state.status = Status.INTERRUPTED
        return self._result()

    def _test(self, trial: Trial | None) -> None:
        state = self.level.state
        # A coarse step says nothing of the directions that it cannot take.
        if passed := self._passed(trial if trial and trial.level == 0 else None):
            self._stop(Status.CONVERGED, passed)
        elif state.gradient_norm == 0:
            self._stop(Status.STALLED, "The Jacobian is zero here, so no step can be chosen; try another x0.")
        elif state.status == Status.STALLED:
            self._stop(
                Status.STALLED,
                "No step lowers the cost, yet its gradient is not small. Check that jac "
                "is right, and that fun is smooth and in double precision.",
            )
        elif self.problem.nfev >= self.limits["max_nfev"]:
            self._stop(Status.BUDGET, "max_nfev was reached first; raise it or loosen the tolerances.")
        elif state.iteration >= self.level.options.max_iterations:
            self._stop(Status.MAX_ITERATIONS, "")

    def _passed(self, trial: Trial | None) -> str:
        """The stopping test that has passed, in words, if one has."""
        state, limits = self.level.state, self.limits
        norms = np.sqrt(self.level.jacobian.squared_column_norms())
        residual, size = np.sqrt(2 * state.loss), np.linalg.norm(norms * state.x)
        if residual <= limits["gtol"] * self._first_residual:
            return "The residuals are zero, to gtol."
        if not norms.any():
            return ""
        cosine = self._cosine(norms)
        if cosine <= limits["gtol"]:
            return "The gtol test passed."
        if trial is None:
            return ""
        flat = cosine <= _FLAT_COSINE or residual <= _ROUNDINGS * _EPS * size
        if flat or (trial.accepted and trial.rho > 0.25 and self._undamped(trial)):
            if np.max([trial.step.predicted, trial.decrease]) < limits["ftol"] * state.loss:
                return "The ftol test passed."
            if np.linalg.norm(norms * trial.step.s) < limits["xtol"] * size:
                return "The xtol test passed."
        # A column that vanishes at the minimum is judged by the size that it had before.
        earlier = np.maximum(norms, np.minimum(state.scale, 1)) if state.scale.size else norms
        if state.status == Status.STALLED and (flat or self._cosine(earlier) <= _FLAT_COSINE):
            return "The cost is at its minimum, to rounding."
        return ""

    def _cosine(self, norms: Array) -> float:
        """The largest cosine between the residuals and a column of the Jacobian, given the columns' norms."""
        largest = (np.abs(self.level.gradient) / np.where(norms > 0, norms, 1)).max()
        return largest / np.sqrt(2 * self.level.state.loss)

    def _undamped(self, trial: Trial) -> bool:
        """Whether a step was small because little was left to gain, and not because λ held it back."""
        return trial.damping * self.level.length(trial.step.s) ** 2 <= trial.step.predicted

    def _stop(self, status: Status, detail: str) -> None:
        self.level.state.status, self.detail = status, detail

    def _result(self) -> LeastSquaresResult:
        state, jacobian, problem = replace(self.level.state), self.level.jacobian, self.problem
        assert isinstance(jacobian, DenseJacobian)
        coarse = self.trace["accepted"][self.trace["level"] > 0]
        options = asdict(self.level.options)
        counts = {"nfev": problem.nfev, "njev": problem.njev}
        return LeastSquaresResult(
            **state.result_fields(),
            method=self.method,
            seconds=time.perf_counter() - self.started,
            trace=Trace(self.trace),
            settings={**self.limits, **{name: options[name] for name in _TUNABLE}},
            info={
                **counts,
                "flops": state.flops,
                "coarse_tried": len(coarse),
                "coarse_accepted": int(coarse.sum()),
            },
            detail=self.detail,
            state={"lm": state.to_tree()},
            fun=jacobian.residuals,
            jac=jacobian.matrix,
            grad=jacobian.gradient,
            nfev=problem.nfev,
            njev=problem.njev,
        )
