"""The ``auto`` solver: it climbs a ladder of samples, and on all the rows stops on a bound of the gap."""

import math
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from pyml.core.errors import InputError
from pyml.core.status import Status
from pyml.core.types import Array, Tree
from pyml.finitesum.bounds import Distortion, penalty_bound
from pyml.finitesum.checks import check_finite
from pyml.finitesum.driver import Point, Run
from pyml.finitesum.ladder import Ladder
from pyml.finitesum.linear import LinearObjective, LinearSum
from pyml.finitesum.method import SumMethod
from pyml.finitesum.objective import FiniteSum
from pyml.finitesum.preconditioners import Form, centred
from pyml.finitesum.stage import Stage
from pyml.finitesum.threads import serial_blas

# A coarse level is solved to this share of its sampling error, or for this many evaluations.
_COARSE_SHARE = 0.05
_COARSE_EVALUATIONS = 30
# A decrement this small a part of the loss is far below the loss's rounding error.
_ROUNDING = 1e-19
# Weights that still take long strides when the gap is this small are on their way to infinity.
_VANISHED = 1e-11
_SEPARABLE = (
    "The data are {}separable, so without a penalty the loss has no minimiser and the weights grow "
    "without bound; add a penalty."
)


@dataclass(kw_only=True)
class Auto(SumMethod):
    """A multilevel solver with no options. Its first iteration is all of the work on the coarse levels."""

    columns: ClassVar[dict[str, Any]] = {"gap_estimate": math.nan, "renewed": False}
    default_limits: ClassVar[Tree] = {"max_iterations": 10_000}

    def prepare(self, run: Run) -> None:
        super().prepare(run)
        gradients, losses = run.cost.gradients, run.cost.losses
        self._ladder = Ladder(run.objective, np.random.default_rng(run.seed))
        if run.state:
            self._stage = Stage.restore(self._ladder, run.point, run.state["stage"])
            # Drawing the ladder again is no part of the run.
            run.cost.gradients, run.cost.losses = gradients, losses

    def start(self, run: Run) -> None:
        with serial_blas():
            self._stage = _climb(self._ladder, run.point.x)
            run.state.update(doubt=1.0, separable="")
            run.info["levels"] = [level.n for level in self._ladder.levels]
            self._assess(run)

    def advance(self, run: Run) -> Status | None:
        stage = self._stage
        if run.state["separable"]:
            run.detail = run.state["separable"]
            return Status.UNBOUNDED
        with serial_blas():
            at_rounding = (
                max(stage.decrements[-5:]) < _ROUNDING * abs(run.point.loss) and len(stage.decrements) >= 5
            )
            if at_rounding or not stage.step(run.state["shortfall"]):
                return Status.CONVERGED if 1e3 * abs(stage.decrement) <= run.limits.tol else Status.STALLED
            self._assess(run)
            shortfall = run.state["shortfall"]
            if (
                shortfall > 1
                and stage.decrement > _ROUNDING * run.point.loss
                and stage.renew_if_it_pays(shortfall)
            ):
                run.state["doubt"], run.row["renewed"] = 1.0, True
                self._assess(run)
        return None

    def estimate_gap(self, run: Run) -> float:
        return run.gap

    def store(self, run: Run) -> None:
        run.state["stage"] = self._stage.save()

    def _assess(self, run: Run) -> None:
        run.state["shortfall"] = self._bound(run) / max(
            run.limits.tol, _ROUNDING * abs(run.point.loss), 1e-300
        )

    def _bound(self, run: Run) -> float:
        """Set the run's point and gap, and return what the gap would be if its next check passed."""
        stage, objective, tol = self._stage, run.objective, run.limits.tol
        run.point, run.row["gap_estimate"] = stage.point, stage.decrement / 2
        run.gap = penalty_bound(objective, run.point, stage.preconditioner)
        if _may_separate(objective):
            if run.point.loss <= max(min(tol, 0.1 / objective.n), _VANISHED):
                run.state["separable"] = _SEPARABLE.format("")
                return 0.0
        elif isinstance(objective, LinearSum):
            run.gap = min(run.gap, run.point.loss)
        if run.gap <= tol:
            return run.gap
        if stage.preconditioner and stage.preconditioner.form == Form.FULL:
            return self._newton_bound(run)
        if not objective.l2:
            run.gap = min(run.gap, _recent_progress(run, stage.decrement))
        return min(run.gap, 1e3 * abs(stage.decrement)) if math.isinf(run.gap) else run.gap

    def _newton_bound(self, run: Run) -> float:
        """Bound the gap by the Newton decrement, if the last measure of its distortion leaves hope."""
        preconditioner, g, tol = self._stage.preconditioner, run.point.gradient, run.limits.tol
        assert preconditioner
        source, reach = self._ladder.levels[preconditioner.level], self._ladder.reach[preconditioner.level]
        assert isinstance(source, LinearSum)
        step = -preconditioner.solve(g)
        ideal = -reach * float(g @ step) / 2
        if ideal * run.state["doubt"] <= tol:
            distortion = Distortion.measure(source, preconditioner.anchor, run.point.x, step)
            strain = distortion.strain(reach)
            if strain < 0.5:
                run.state["doubt"] = distortion.growth / (1 - strain)
                run.gap = min(run.gap, abs(ideal) * run.state["doubt"])
            else:
                # The strain falls as the root of the decrement, which says when to look again.
                run.state["doubt"] = max(distortion.growth, 4 * strain**2 * tol / max(ideal, 1e-300))
                if (
                    _may_separate(source)
                    and ideal < _VANISHED
                    and distortion.growth < 30
                    and distortion.stride > 0.25
                ):
                    run.state["separable"] = _SEPARABLE.format("partly ")
        return min(run.gap, ideal * run.state["doubt"])


def _climb(ladder: Ladder, x: Array) -> Stage:
    """Solve each coarse level to within its sampling error, and return the finest level's optimiser."""
    finest, first, ceiling = len(ladder.levels) - 1, 0, math.inf
    if isinstance(coarsest := ladder.levels[0], LinearSum):
        # A warm start would be lost on the coarse levels, and a saturated one is worse than none.
        first = finest if x.any() else 0
        ceiling = 1.5 * coarsest.loss(np.zeros_like(x)) if finest or x.any() else math.inf
        x = centred(x, coarsest.model.n_outputs) if coarsest.model.loss == "multinomial" else x
    preconditioner = None
    for level in range(first, finest + 1):
        objective = ladder.levels[level]
        point = _first_point(objective, x)
        if point.loss > ceiling:
            point = _first_point(objective, np.zeros_like(x))
            preconditioner = None
        stage = Stage.enter(ladder, level, point, preconditioner)
        if level < finest:
            _settle(stage, _COARSE_SHARE * len(x) / objective.n)
        x, preconditioner = stage.point.x, stage.preconditioner
    return stage


def _settle(stage: Stage, share: float) -> None:
    """Go on until the gap is about ``share`` of the loss."""

    def shortfall() -> float:
        return stage.decrement / (2 * share * abs(stage.point.loss) + 1e-300)

    while shortfall() > 1 and stage.spent < _COARSE_EVALUATIONS and stage.step(shortfall()):
        if shortfall() > 1:
            stage.renew_if_it_pays(shortfall())


def _first_point(objective: FiniteSum, x: Array) -> Point:
    point = Point(x, *objective.loss_gradient(x))
    if math.isfinite(point.loss) and np.isfinite(point.gradient).all():
        return point
    # A bad entry of X always reaches the gradient, so sound data need never be searched for one.
    if isinstance(objective, LinearObjective):
        check_finite("X", objective.samples.X)
    raise InputError("the loss or its gradient is NaN or infinite at the first weights")


def _may_separate(objective: FiniteSum) -> bool:
    return (
        not objective.l2
        and isinstance(objective, LinearSum)
        and objective.model.loss in ("logistic", "multinomial")
    )


def _recent_progress(run: Run, decrement: float) -> float:
    """With no penalty and no Hessian there is no bound: take ten times the fall over the last quarter."""
    window = max(10, run.trace.rows // 4)
    if run.trace.rows < window:
        return math.inf
    return 10 * max(float(run.trace["loss"][-window]) - run.point.loss, decrement)
