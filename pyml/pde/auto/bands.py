"""Networks of fixed sines whose frequencies fill a band, so that only the output layer needs solving."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
from numpy.random import Generator
from scipy.linalg import block_diag

from pyml.core.types import Array
from pyml.pde.auto import points
from pyml.pde.auto.charts import Patch
from pyml.pde.auto.output_layer import Step, fitted_to, gauss_newton_step
from pyml.pde.auto.task import Sample, Task
from pyml.pde.auto.track import Candidate, Track, judge, solve_work
from pyml.pde.model import Frame, Model
from pyml.pde.shapes import Disk, spread

_POINTS_PER_NEURON = 3
_NEWTON_STEPS = 30
# The work after which a step of this track ends, and up to which trying other band shapes is worth it.
_NARROW = 0.72
_PATCH_WORK = 0.06
_SLICE_WORK = 0.3
_SEARCH_WORK = 0.05


def bandwidth(neurons: int, dimension: int) -> float:
    """The highest frequency up to which so many sines span every function on [-1, 1]^d to near rounding."""
    # The degree of the polynomials that have as many coefficients.
    degree = max(2, (math.factorial(dimension) * neurons) ** (1 / dimension) - (dimension + 1) / 2)
    return max(0.25, degree / (degree + 28)) * degree


def band_of_sines(neurons: int, highest: Array, rng: Generator) -> tuple[Array, Array]:
    """Weights and biases of sines and cosines whose frequencies fill the ellipsoid with half-axes ``highest``."""
    dimension, pairs = len(highest), max(1, neurons // 2)
    w = Disk(np.zeros(dimension), 1.0).fill(spread(3 * pairs + 16, dimension, rng))
    if dimension <= 3:
        w[:, 0] = (w[:, 0] + 1) / 2  # A frequency and its opposite give the same pair.
    w = (w[np.linalg.norm(w, axis=1) <= 1][:pairs] * highest).T
    return np.hstack([w, w]), np.repeat([0, np.pi / 2], w.shape[1])


def banded_model(
    task: Task, neurons: int, stretch: Array, patches: Sequence[Patch], plain: float, rng: Generator
) -> Model:
    """A band in ξ with the share ``plain`` of the neurons, and one in each patch. Its output is zero."""
    own = round(plain * neurons) if patches else neurons
    bands = [band_of_sines(own, stretch * bandwidth(own, task.dimension), rng)]
    if not patches:
        return task.constant().widened(*bands[0])
    frame = Frame(task.problem.variables, (task.atlas.xi, *(patch.chart for patch in patches)))
    inputs = frame.inputs(task.problem.domain.sample(1000, rng))
    ranges = np.split(np.ptp(inputs, axis=0), np.cumsum([len(chart) for chart in frame.charts]))
    each = (neurons - own) // len(patches)
    for patch, width in zip(patches, ranges[1:], strict=False):
        bands.append(
            band_of_sines(each, np.array(patch.stretch) * bandwidth(each, task.dimension) * 2 / width, rng)
        )
    w, b = zip(*bands, strict=True)
    return Model(frame, "sin", np.zeros(1)).widened(block_diag(*w), np.concatenate(b))


@dataclass(kw_only=True)
class BandTrack(Track):
    """Each level is a new, wider band. A nonlinear problem starts it from the best solution so far.

    Attributes:
        plain: The share of the neurons in the band of ξ, if there are patches too.
        stretch: The factor on the highest frequency along each axis of ξ.
        narrow: Whether to keep the next band narrower than usual.
        newton: The Gauss–Newton steps taken on an unfinished level; 0 between levels.
    """

    plain: float = 1.0
    stretch: Array = field(default_factory=lambda: np.ones(1))
    narrow: bool = False
    newton: int = 0

    def next_work(self, task: Task) -> float:
        solves = 1 if task.problem.is_linear or self.newton else 2
        return solves * solve_work(self.neurons, _POINTS_PER_NEURON * self.neurons) + _PATCH_WORK * (
            self.plain < 1
        )

    def step(self, task: Task, best: Candidate, patches: Sequence[Patch], rng: Generator) -> Candidate:
        candidate = self._solve(task, best, patches, self.stretch, rng)
        if not patches and not self.newton and self.next_work(task) < _SEARCH_WORK:
            candidate = self._reshape(task, candidate, best, rng)
        if not self.newton:
            # Once the band holds the solution, a denser one buys more digits than a wider one.
            self.narrow = candidate.residual < 1e-4 and candidate.misfit < self.misfit / 20
            self.neurons = 2 * round(self.neurons * (1 if self.neurons < 256 else 0.75))
        return candidate

    def _reshape(self, task: Task, candidate: Candidate, best: Candidate, rng: Generator) -> Candidate:
        """Stretch the band along each axis in turn, or beyond three axes along all, for as long as that pays."""
        dimension = task.dimension
        if dimension == 1 or self.neurons < 32 * dimension:
            return candidate
        moves = (
            2.5 ** (np.eye(dimension) - 0.8 / dimension) if dimension <= 3 else np.array([[1.5], [1 / 1.5]])
        )
        for move in moves:
            for _ in range(3):
                if candidate.residual < 1e-6:
                    return candidate
                other = self._solve(
                    task, min(best, candidate, key=lambda c: c.misfit), [], self.stretch * move, rng
                )
                self.newton = 0
                if not other.misfit < 0.6 * candidate.misfit:
                    break
                candidate, self.stretch = other, self.stretch * move
        return candidate

    def _solve(
        self, task: Task, best: Candidate, patches: Sequence[Patch], stretch: Array, rng: Generator
    ) -> Candidate:
        """Solve the present level, or go on with it for a slice of work."""
        model, until = self.model, self.work + _SLICE_WORK
        # A level under way is laid out anew only if its charts follow the solution.
        renew = not self.newton or self.name == "layers"
        if renew:
            stretch = stretch * np.full(task.dimension, _NARROW if self.narrow else 1)
            model = banded_model(task, self.neurons, stretch, patches, self.plain, rng)
        count = round(_POINTS_PER_NEURON * self.neurons * (1.15 if patches else 1)) + 40
        samples = points.sample(task, model, count, rng, guide=best.model)
        rows = np.vstack([sample.rows for sample in samples])
        self.work += _PATCH_WORK * bool(patches)
        if renew and not task.problem.is_linear:
            model = fitted_to(task.backend, model, rows, self.source(best)(rows), rng)
            self.work += solve_work(self.neurons, len(rows))
        for done in itertools.count(1):
            step = gauss_newton_step(task.backend, model, task.collocation(model, samples), rng)
            self.work += solve_work(self.neurons, len(rows))
            self.newton += 1
            if (
                task.problem.is_linear
                or self.newton >= _NEWTON_STEPS
                or self._settled(step, model, samples[0], best.size)
            ):
                self.newton = 0
            model = step.model
            if not self.newton or (self.work >= until and (done >= 5 or self.name != "layers")):
                break
        self.model = model
        return judge(task, model, step.probes, len(rows), rng)

    def source(self, best: Candidate) -> Model:
        """The solution to go on from."""
        return self.model if self.newton else best.model

    def _settled(self, step: Step, previous: Model, sample: Sample, size: float) -> bool:
        if step.after == step.before or step.after < 1e-13 * size:
            return True
        if self.name == "layers":
            # A misplaced layer creeps to its place while the residual hardly falls.
            moved = sample.norm(step.model(sample.rows) - previous(sample.rows))
            return step.after < 1.1 * step.predicted and moved < 0.15 * step.after
        slow = step.after > 0.97 * step.before and step.predicted > 0.03 * step.before
        return slow or step.after < 1.05 * step.predicted
