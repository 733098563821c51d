"""Multifidelity Monte Carlo. Equation numbers are those of Jain, Qian and Xu."""

import math
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from pyml.core.cost import Cost
from pyml.core.errors import InputError, check_count, check_positive
from pyml.core.result import Result
from pyml.core.status import Status
from pyml.core.trace import Trace
from pyml.core.types import Array, Indices
from pyml.montecarlo.checks import check_vector
from pyml.montecarlo.ensemble import Ensemble, Model

# Fewer samples than this give weights that add more variance than they remove.
_LEAST_PILOT = 5
_LARGEST_PILOT = 1000
_PILOT_SHARE = 1 / 3


@dataclass(kw_only=True)
class Estimate(Result):
    """The result of ``mfmc``. Its own figures are entries of ``info`` too, and so go into a run file.

    ``info`` also holds, for each model as given, ``deviations``, ``correlations`` with the first model, and
    ``optimal_counts`` before rounding; and ``order``, the models in use from the most correlated down.
    """

    @property
    def estimate(self) -> float:
        """The estimate (13) of the first model's mean."""
        return self.info["estimate"]

    @property
    def standard_error(self) -> float:
        """The root of the variance (14)."""
        return self.info["standard_error"]

    @property
    def spent(self) -> float:
        """The cost of every evaluation, the pilot's included, in the units of ``costs``."""
        return self.info["spent"]

    @property
    def counts(self) -> NDArray[np.int64]:
        """The samples m of each model in the estimate. A model that was dropped has none."""
        return self.info["counts"]

    @property
    def weights(self) -> Array:
        """The weight α of each model: 1 for the first, and 0 for one that was dropped."""
        return self.info["weights"]

    def __repr__(self) -> str:
        return (
            f"Estimate(estimate={self.estimate:.6g}, standard_error={self.standard_error:.3g}, "
            f"spent={self.spent:.6g}, counts={self.counts.tolist()})"
        )


def mfmc(
    models: Sequence[Model],
    costs: ArrayLike,
    sampler: Callable[[int], Any],
    budget: float,
    *,
    pilot: int | None = None,
    deviations: ArrayLike | None = None,
    correlations: ArrayLike | None = None,
) -> Estimate:
    """Estimate the mean of a costly model, with cheaper ones as control variates.

    The models' statistics come from a pilot unless they are given. By default the pilot is paid from the
    budget and its samples count towards the estimate. Models that would not help are dropped.

    Args:
        models: ``model(samples)`` returns one number per sample. The first is the one whose mean is wanted,
            and the others may come in any order.
        costs: The cost of one evaluation of each model.
        sampler: ``sampler(n)`` returns n independent samples.
        budget: The most to spend, in the units of ``costs``.
        pilot: Take the statistics from this many separate samples, paid on top of the budget. The estimate
            is then exactly unbiased.
        deviations: Each model's standard deviation, if known. Give ``correlations`` too.
        correlations: Each model's correlation with the first, beginning with 1.

    Raises:
        InputError: If an argument is impossible, the budget is too small to start, or a model returns the
            wrong shape or NaN.
    """
    began = time.perf_counter()
    ensemble, budget = Ensemble(models, costs, sampler), check_positive("budget", budget)
    costs = ensemble.costs
    known = _known_statistics(len(costs), pilot, deviations, correlations)
    shared = known is None and pilot is None
    if budget < costs[0]:
        raise InputError(f"a budget of {budget:g} is too small to start: the first model costs {costs[0]:g}")
    sigma, rho = known or ensemble.pilot(_pilot_size(costs, budget) if pilot is None else pilot, keep=shared)
    order = select_models(costs, rho)
    sunk = ensemble.kept * (costs.sum() - costs[order].sum())
    if budget - sunk < costs[order].sum():
        order = order[:1]
    optimal = optimal_counts(costs[order], rho[order], budget - sunk, least=max(ensemble.kept, 1))
    counts = optimal.astype(np.int64)
    means, earlier = ensemble.nested_means(order, counts)
    if shared:
        sigma[order], rho[order] = ensemble.statistics(order)
    alpha = np.divide(rho * sigma[0], sigma, out=np.zeros(len(costs)), where=sigma > 0)[order]
    alpha[0] = 1.0
    estimates = np.cumsum(alpha * (means - earlier))
    errors = np.sqrt(variances(sigma[0], rho[order], counts))

    def by_model(values: NDArray[Any]) -> NDArray[Any]:
        spread = np.zeros(len(costs), values.dtype)
        spread[order] = values
        return spread

    seconds, unknown = time.perf_counter() - began, np.full(len(order), math.nan)
    columns = {"iteration": np.arange(len(order)), "loss": unknown, "gradient_norm": unknown}
    columns |= {"seconds": np.full(len(order), seconds), "model": order, "samples": counts}
    return Estimate(
        x=estimates[-1:],
        status=Status.CONVERGED,
        method="mfmc",
        loss=math.nan,
        gradient_norm=math.nan,
        iterations=len(order),
        seconds=seconds,
        trace=Trace(columns | {"estimate": estimates, "standard_error": errors}),
        cost=Cost(losses=int(ensemble.evaluations.sum())),
        settings={"costs": costs, "budget": budget, "pilot": pilot},
        detail="The budget was shared out and spent; see the standard error.",
        info={
            "estimate": float(estimates[-1]),
            "standard_error": float(errors[-1]),
            "spent": float(ensemble.evaluations @ costs),
            "order": order,
            "counts": by_model(counts),
            "optimal_counts": by_model(optimal),
            "weights": by_model(alpha),
            "deviations": sigma,
            "correlations": rho,
        },
    )


def select_models(costs: Array, rho: Array) -> Indices:
    """The models that give the least variance for a budget: the first, then others by falling correlation.

    The root of that variance is proportional to the sum of ``sqrt(cᵢ (ρᵢ² - ρᵢ₊₁²))``, so the best choice is
    a shortest path. A path on which (16) would not rise is always longer than one that skips the offender.
    """
    ranked = [0, *(1 + np.lexsort((costs[1:], -np.abs(rho[1:]))))]
    squares = [*rho[ranked] ** 2, 0.0]
    best: dict[int, tuple[float, list[int]]] = {len(ranked): (0.0, [])}
    for i in reversed(range(len(ranked))):
        # Ties go to the path that skips most.
        length, skipped = min(
            (math.sqrt(costs[ranked[i]] * (squares[i] - squares[j])) + best[j][0], -j) for j in best
        )
        best[i] = length, [ranked[i], *best[-skipped][1]]
    return np.array(best[0][1])


def relative_counts(costs: Array, rho: Array) -> Array:
    """The ratios (16), scaled so that they stay finite when a correlation is 1."""
    return np.sqrt(-np.diff(rho**2, append=0.0) / costs)


def optimal_counts(costs: Array, rho: Array, budget: float, least: int) -> Array:
    """The samples (15) of the selected models, before rounding. None gets fewer than ``least``."""
    ratios, counts = relative_counts(costs, rho), np.full(len(costs), float(least))
    for first in range(len(costs)):
        scale = (budget - least * costs[:first].sum()) / (costs[first:] @ ratios[first:])
        if scale * ratios[first] >= least:
            counts[first:] = scale * ratios[first:]
            break
    return np.maximum.accumulate(counts)


def variances(deviation: float, rho: Array, counts: NDArray[np.int64]) -> Array:
    """The variance (14) at the optimal weights, with the first model alone and as each other joins it."""
    gains = -np.diff(1 / counts) * rho[1:] ** 2
    return deviation**2 * np.maximum(1 / counts[0] - np.cumsum([0.0, *gains]), 0.0)


def _pilot_size(costs: Array, budget: float) -> int:
    if budget < _LEAST_PILOT * costs.sum():
        raise InputError(
            f"a budget of {budget:g} is too small to start: a pilot of {_LEAST_PILOT} samples costs "
            f"{_LEAST_PILOT * costs.sum():g}; raise it, or give pilot, or deviations and correlations"
        )
    return int(np.clip(_PILOT_SHARE * budget / costs.sum(), _LEAST_PILOT, _LARGEST_PILOT))


def _known_statistics(
    count: int, pilot: Any, deviations: Any, correlations: Any
) -> tuple[Array, Array] | None:
    if pilot is not None:
        check_count("pilot", pilot, _LEAST_PILOT)
    if deviations is None and correlations is None:
        return None
    if deviations is None or correlations is None or pilot is not None:
        raise InputError("give both deviations and correlations, or a pilot, or neither")
    sigma, rho = check_vector("deviations", deviations), check_vector("correlations", correlations)
    if not len(sigma) == len(rho) == count:
        raise InputError(f"deviations and correlations need one entry for each of the {count} models")
    if (sigma < 0).any() or (np.abs(rho) > 1).any() or rho[0] != 1:
        raise InputError("deviations cannot be negative, and correlations lie in [-1, 1] and begin with 1")
    rho[1:] *= (sigma[1:] > 0) & (sigma[0] > 0)
    return sigma, rho
