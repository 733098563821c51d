"""``auto``'s work on one level: preconditioned L-BFGS, which renews its preconditioner when that pays."""

import math
from dataclasses import dataclass, field

import numpy as np

from pyml.core.types import Array, Tree
from pyml.finitesum.driver import Point
from pyml.finitesum.ladder import Ladder, Option
from pyml.finitesum.linear import LinearSum
from pyml.finitesum.linesearch import backtrack
from pyml.finitesum.preconditioners import Form, Preconditioner, build
from pyml.finitesum.quasinewton import Memory

# Preconditioners may take this many times the work of the iterations between them.
_ALLOWANCE = 4
AFTER = 1.5


@dataclass(kw_only=True)
class Stage:
    """The optimiser on one level of a ladder.

    Attributes:
        direction: The next step.
        decrements: ``-gradient @ direction``, about twice the gap, at each point since the last renewal.
        spent: The evaluations of the objective on this level.
        renewed_at: The value of ``spent`` at the last renewal.
    """

    ladder: Ladder
    level: int
    point: Point
    memory: Memory
    preconditioner: Preconditioner | None
    direction: Array
    decrements: list[float] = field(default_factory=list)
    spent: int = 0
    renewed_at: int = 0

    @classmethod
    def enter(cls, ladder: Ladder, level: int, point: Point, inherited: Preconditioner | None) -> "Stage":
        """Start at ``point``, with a preconditioner from a coarser level if there is one."""
        memory = Memory.empty(len(point.x))
        stage = cls(
            ladder=ladder,
            level=level,
            point=point,
            memory=memory,
            preconditioner=inherited,
            direction=point.x,
        )
        options = [option for option in ladder.options[level] if option.level < max(level, 1)]
        if not options:
            memory.scale = 1 / max(1.0, float(np.linalg.norm(point.gradient)))
        elif choice := stage._best(options, _ALLOWANCE) or (None if inherited else options[0]):
            stage._renew(choice)
        stage._aim()
        return stage

    @classmethod
    def restore(cls, ladder: Ladder, point: Point, state: Tree) -> "Stage":
        """The inverse of ``save``."""
        preconditioner = state["preconditioner"] and Preconditioner(**state["preconditioner"])
        parts = {"memory": Memory(**state["memory"]), "preconditioner": preconditioner}
        return cls(ladder=ladder, point=point, **(state | parts))

    def save(self) -> Tree:
        """All but the ladder and the point, as a run file can hold it."""
        state = {name: value for name, value in vars(self).items() if name not in ("ladder", "point")}
        preconditioner = self.preconditioner and dict(vars(self.preconditioner))
        return state | {"memory": dict(vars(self.memory)), "preconditioner": preconditioner}

    @property
    def decrement(self) -> float:
        """The latest of ``decrements``."""
        return self.decrements[-1]

    def step(self) -> bool:
        """Move along ``direction``. Return False if no step lowers the loss."""
        start, objective = self.point, self.ladder.levels[self.level]
        if not self.decrement > 0:
            return False
        # A model that promises to take the loss far below zero has lost its curvature to saturation.
        first = min(1.0, 4 * start.loss / self.decrement) if isinstance(objective, LinearSum) else 1.0
        search = backtrack(lambda x: Point(x, *objective.loss_gradient(x)), start, self.direction, first)
        if not search.step:
            return False
        self.point = search.point
        self.spent += 1 + search.rejected
        self.memory.add(self.point.x - start.x, self.point.gradient - start.gradient, self._solve)
        self._aim()
        return True

    def renew_if_it_pays(self, shortfall: float) -> bool:
        """Build a new preconditioner if that beats going on to reduce the gap by the factor ``shortfall``.

        The dearer forms open up as iterations pile up, so at worst their cost is in proportion to the rest.
        """
        since = self.spent - self.renewed_at
        choice = self._best(self.ladder.options[self.level], _ALLOWANCE * self.spent)
        if choice is None or choice.price > _ALLOWANCE * since:
            return False
        if choice.form == Form.DIAGONAL and 2 * since < self.spent:
            return False
        if self._iterations_left(shortfall) <= AFTER * choice.price + 2:
            return False
        self._renew(choice)
        self._aim()
        return True

    def _iterations_left(self, shortfall: float) -> float:
        recent = self.decrements[(len(self.decrements) - 1) // 2 :]
        if not 0 < recent[-1] < recent[0]:
            return math.inf
        return math.log(shortfall) * (len(recent) - 1) / math.log(recent[0] / recent[-1])

    def _best(self, options: list[Option], price: float) -> Option | None:
        """The best option at up to ``price``, unless it is worse than the preconditioner in use."""
        best = next((option for option in reversed(options) if option.price <= price), None)
        current = self.preconditioner
        return None if best and current and (best.form, best.level) < (current.form, current.level) else best

    def _renew(self, option: Option) -> None:
        source = self.ladder.levels[option.level]
        assert isinstance(source, LinearSum)
        self.preconditioner = build(option.form, option.level, source, self.point.x)
        if option.form != Form.DIAGONAL:
            self.memory.count = 0
        self.memory.scale, self.decrements, self.renewed_at = 1.0, [], self.spent

    def _solve(self, vector: Array) -> Array:
        return self.preconditioner.solve(vector) if self.preconditioner else vector

    def _aim(self) -> None:
        self.direction = self.memory.direction(self.point.gradient, self._solve)
        self.decrements.append(-float(self.point.gradient @ self.direction))
