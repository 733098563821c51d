"""The parts of a logistic fit that need no scikit-learn."""

from typing import Any

import numpy as np

from pyml.core.types import Array
from pyml.finitesum.linear import LinearModel, LinearObjective
from pyml.finitesum.samples import Samples


def logistic_model(
    n_features: int, n_classes: int, total_weight: float, C: float, intercept: bool
) -> LinearModel:
    """scikit-learn's model, with its objective divided by ``C * total_weight``. ``C`` may be infinite."""
    loss, n_outputs = ("logistic", 1) if n_classes == 2 else ("multinomial", n_classes)
    return LinearModel(loss, n_features, n_outputs, intercept, 1 / (C * total_weight))


def make_objective(
    X: Any, codes: Any, n_classes: int, C: float = 1.0, fit_intercept: bool = True, sample_weight: Any = None
) -> LinearObjective:
    """The objective for rows in memory, whose classes are numbered from 0."""
    total = len(codes) if sample_weight is None else float(np.sum(sample_weight))
    samples = Samples.of(X, codes, None if sample_weight is None else sample_weight * (len(codes) / total))
    return LinearObjective(logistic_model(samples.n_features, n_classes, total, C, fit_intercept), samples)


def unpack(model: LinearModel, x: Array) -> tuple[Array, Array]:
    """A solver's weights as coefficients and intercepts, with one row for two classes and else one per class."""
    W = x.reshape(model.shape)
    return W[:, : model.n_features].copy(), W[:, -1].copy() if model.intercept else np.zeros(len(W))


def probabilities(scores: Array) -> Array:
    """One column per class, from ``X @ coef.T + intercept``."""
    if scores.shape[1] == 1:
        scores = np.hstack([np.zeros_like(scores), scores])
    odds = np.exp(scores - scores.max(axis=1, keepdims=True))
    return odds / odds.sum(axis=1, keepdims=True)
