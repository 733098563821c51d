"""The objectives of linear models."""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from pyml.core.cost import Cost
from pyml.core.types import Array, Indices
from pyml.finitesum import losses, passes
from pyml.finitesum.objective import FiniteSum, Smoothness
from pyml.finitesum.samples import Samples


@dataclass(frozen=True)
class LinearModel:
    """The form of a linear model. Its weights are a flattened ``shape`` array, with intercepts last in a row."""

    loss: str
    n_features: int
    n_outputs: int = 1
    intercept: bool = False
    l2: float = 0.0

    @property
    def code(self) -> int:
        return losses.CODES[self.loss]

    @property
    def shape(self) -> tuple[int, int]:
        return self.n_outputs, self.n_features + self.intercept


class LinearSum(FiniteSum):
    """A linear model's objective, wherever its rows are. A subclass supplies ``sum_blocks`` and ``take``."""

    sample_limit: int

    def __init__(self, model: LinearModel, n: int, mean_weight: float = 1.0) -> None:
        self.model, self.n, self.mean_weight = model, n, mean_weight
        self.dimension, self.l2 = model.shape[0] * model.shape[1], model.l2
        self.cost = Cost(n)
        self.sample_limit = n
        penalty = np.zeros(model.shape)
        penalty[:, : model.n_features] = model.l2
        self.penalty = penalty.ravel()

    @abstractmethod
    def sum_blocks(self, function: Callable[..., Array], *args: Any) -> Array:
        """The sum of ``function(block, *args)`` over all blocks of rows, added in a fixed order."""

    @abstractmethod
    def take(self, rows: Indices) -> Samples:
        """A copy of ``rows`` in memory, in any order."""

    def _mean(self, function: Callable[..., Array], *vectors: Array) -> Array:
        shaped = [np.array(v, dtype=np.float64).reshape(self.model.shape) for v in vectors]
        return self.sum_blocks(function, self.model.code, *shaped) / (self.n * self.mean_weight)

    def loss(self, w: Array) -> float:
        self.cost.losses += self.n
        return float(self._mean(passes.loss_gradient_sums, w)[-1] + 0.5 * (self.penalty * w) @ w)

    def loss_gradient(self, w: Array) -> tuple[float, Array]:
        self.cost.gradients += self.n
        means, shrink = self._mean(passes.loss_gradient_sums, w), self.penalty * w
        return float(means[-1] + 0.5 * shrink @ w), means[:-1] + shrink

    def hessian_product(self, w: Array, v: Array) -> Array:
        self.cost.hessian_products += self.n
        return self._mean(passes.hessian_product_sums, w, v) + self.penalty * v

    def subset(self, rows: Indices) -> "LinearObjective":
        block = self.take(rows)
        if self.mean_weight != 1:
            block = Samples.of(block.X, block.targets, block.weights / self.mean_weight)
        part = LinearObjective(self.model, block)
        part.cost = self.cost
        return part

    def smoothness(self) -> Smoothness:
        rows = np.linspace(0, self.n - 1, min(self.n, self.sample_limit)).astype(np.intp)
        return self.subset(rows).smoothness()


class LinearObjective(LinearSum):
    """A linear model's objective on rows in memory, whose weights are used as they are."""

    def __init__(self, model: LinearModel, samples: Samples) -> None:
        super().__init__(model, len(samples))
        self.samples = samples

    def sum_blocks(self, function: Callable[..., Array], *args: Any) -> Array:
        return function(self.samples, *args)

    def take(self, rows: Indices) -> Samples:
        return self.samples.take(rows)

    def squared_norms(self) -> Array:
        """The squared length of each row, with 1 for the intercept."""
        return passes.squared_norms(self.samples) + self.model.intercept

    def smoothness(self) -> Smoothness:
        constants = self.squared_norms() * losses.CURVATURE_BOUNDS[self.model.code]
        if self.samples.weights.size:
            constants *= self.samples.weights
        return Smoothness(float(constants.mean()) + self.l2, float(constants.max()) + self.l2)


def linear_objective(
    loss: str, X: Any, y: Any, *, l2: float | None = None, intercept: bool = False, sample_weight: Any = None
) -> LinearObjective:
    """Check the data and build the objective."""
    n_outputs = 1
    if loss != "squares":
        classes, y = np.unique(y, return_inverse=True)
        n_outputs = len(classes) if loss == "multinomial" else 1
    weights = None if sample_weight is None else np.asarray(sample_weight) / np.mean(sample_weight)
    total = len(y) if sample_weight is None else float(np.sum(sample_weight))
    samples = Samples.of(X, y, weights)
    model = LinearModel(loss, samples.n_features, n_outputs, intercept, 1 / total if l2 is None else l2)
    return LinearObjective(model, samples)
