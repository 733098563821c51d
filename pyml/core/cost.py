"""The cost counter of every solver that works on samples."""

from dataclasses import dataclass


@dataclass(slots=True)
class Cost:
    """Samples touched, by kind of work.

    A fused loss and gradient counts as a gradient alone. ``losses`` counts evaluations of the loss by itself,
    as in a line search. ``population`` is the number of samples in the objective, or 1 for an expectation.
    """

    population: int = 1
    gradients: int = 0
    hessian_products: int = 0
    losses: int = 0

    @property
    def effective_gradients(self) -> float:
        """Samples touched by gradients and Hessian products, over the population."""
        return (self.gradients + self.hessian_products) / self.population

    @property
    def passes(self) -> float:
        """Samples touched by any work, over the population."""
        return self.effective_gradients + self.losses / self.population
