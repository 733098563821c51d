"""The models of a multifidelity estimate, evaluated in batches into running sums."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from pyml.core.errors import InputError, check_positive
from pyml.core.types import Array, Indices
from pyml.montecarlo.checks import check_vector

Model = Callable[[Any], ArrayLike]

_BATCH = 2**16


class Ensemble:
    """Models on shared samples. Memory does not grow with the samples.

    Attributes:
        costs: The cost of one evaluation of each model.
        evaluations: How often each model has been evaluated.
        kept: The samples so far on which the first model was evaluated for the estimate.
    """

    def __init__(self, models: Sequence[Model], costs: ArrayLike, sampler: Callable[[int], Any]) -> None:
        if not (isinstance(models, Sequence) and models and all(map(callable, models))):
            raise InputError("models must be a list of functions, the one whose mean is wanted first")
        if not callable(sampler):
            raise InputError("sampler must be a function of the number of samples")
        self.costs = check_vector("costs", costs)
        if len(self.costs) != len(models):
            raise InputError(f"there are {len(models)} models, but {len(self.costs)} costs")
        check_positive("each cost", float(self.costs.min()))
        self._models, self._sampler = models, sampler
        self.evaluations = np.zeros(len(models), np.int64)
        # Sums are of outputs less each model's first one, which keeps a large mean from drowning a variance.
        self._origins = np.zeros(len(models))
        self._forget()

    def pilot(self, count: int, *, keep: bool) -> tuple[Array, Array]:
        """The statistics of all models on ``count`` samples, which the estimate uses if ``keep`` is set."""
        everyone = np.arange(len(self._models))
        self._evaluate(everyone, int(count))
        statistics = self.statistics(everyone)
        if not keep:
            self._forget()
        return statistics

    def statistics(self, chosen: Indices) -> tuple[Array, Array]:
        """The deviations of the ``chosen`` models, first one first, and their correlations with it."""
        sums, squares, products = self._moments[:, chosen]
        deviations = np.sqrt(np.maximum(squares - sums**2 / self.kept, 0.0) / (self.kept - 1))
        covariances, scales = (
            (products - sums[0] * sums / self.kept) / (self.kept - 1),
            deviations[0] * deviations,
        )
        correlations = np.divide(covariances, scales, out=np.zeros(len(chosen)), where=scales > 0)
        correlations[0] = 1.0
        return deviations, np.clip(correlations, -1, 1)

    def nested_means(self, order: Indices, counts: NDArray[np.int64]) -> tuple[Array, Array]:
        """The means (12) of each model over its own count, and over that of the model before (or 0)."""
        means, earlier, done = np.zeros(len(order)), np.zeros(len(order)), self.kept
        for j, (model, count) in enumerate(zip(order, counts, strict=True)):
            if j:
                earlier[j] = self._origins[model] + self._sums[model] / done
            self._evaluate(order[j:], count - done)
            means[j], done = self._origins[model] + self._sums[model] / count, count
        return means, earlier

    def _forget(self) -> None:
        self.kept, self._sums = 0, np.zeros(len(self._models))
        self._moments = np.zeros((3, len(self._models)))

    def _evaluate(self, chosen: Indices, count: int) -> None:
        for start in range(0, count, _BATCH):
            size = int(min(_BATCH, count - start))
            samples = self._sampler(size)
            values = np.array([self._outputs(model, samples, size) for model in chosen])
            sums = values.sum(axis=1)
            self._sums[chosen] += sums
            if chosen[0] == 0:
                self._moments[:, chosen] += sums, (values**2).sum(axis=1), values @ values[0]
                self.kept += size

    def _outputs(self, model: int, samples: Any, size: int) -> Array:
        returned = self._models[model](samples)
        try:
            values = np.asarray(returned, dtype=np.float64)
        except (TypeError, ValueError):
            raise InputError(f"models[{model}] must return an array of numbers") from None
        if values.shape not in ((size,), (size, 1)):
            raise InputError(
                f"models[{model}] must return one number per sample, of shape {(size,)}, not {values.shape}"
            )
        if not np.isfinite(values).all():
            raise InputError(f"models[{model}] returned NaN or infinity")
        if not self.evaluations[model]:
            self._origins[model] = values.flat[0]
        self.evaluations[model] += size
        return values.ravel() - self._origins[model]
