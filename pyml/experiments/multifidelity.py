"""The experiments of the multifidelity SVRG report: the Ishigami table, and the comparison of solvers."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from pyml.core.result import Result
from pyml.core.trace import Trace
from pyml.core.types import Array, Tree
from pyml.experiments.comparison import TUNING_NOTE, Entry, Problem, Rules, compare
from pyml.experiments.datasets import load_dataset
from pyml.experiments.plots import line_style, new_figure
from pyml.experiments.report import Report, Request
from pyml.experiments.sweep import Job, Sweep
from pyml.experiments.trials import failures, refuse_data
from pyml.montecarlo.curvature import smoothness
from pyml.montecarlo.multifidelity import mfmc

_A, _B = 5.0, 0.1
_MEAN, _COSTS, _BUDGET = _A / 2, (1.0, 0.001), 40.0
# Each estimator, with its mean and mean squared error in the report's Table 1.
_PUBLISHED = {
    "Monte Carlo": (2.69, 0.227),
    "MFMC, known statistics": (2.50, 0.040),
    "MFMC, pilot within the budget": (None, None),
    "costly model alone": (2.73, 0.291),
    "cheap model alone": (1.50, 0.00378),
}


def costly_model(z: Array) -> Array:
    """The Ishigami function (23), for rows of three numbers."""
    return np.sin(z[:, 0]) * (1 + _B * z[:, 2] ** 4) + _A * np.sin(z[:, 1]) ** 2


def cheap_model(z: Array) -> Array:
    """Its surrogate (24)."""
    return np.sin(z[:, 0]) * (1 + 9 * _B * z[:, 2] ** 2) + 0.6 * _A * np.sin(z[:, 1]) ** 2


def exact_statistics() -> Tree:
    """The pair's deviations and correlations for inputs uniform on [-π, π], by Gaussian quadrature."""
    nodes, weights = np.polynomial.legendre.leggauss(24)
    z = math.pi * np.stack(np.meshgrid(nodes, nodes, nodes), axis=-1).reshape(-1, 3)
    mass = np.einsum("i,j,k->ijk", weights, weights, weights).ravel()
    covariance = np.cov([costly_model(z), cheap_model(z)], aweights=mass, ddof=0)
    sigma = np.sqrt(np.diag(covariance))
    return {"deviations": sigma, "correlations": [1.0, covariance[0, 1] / sigma.prod()]}


def ishigami(sweep: Sweep, request: Request) -> Report:
    """Table 1 and Figure 1: the spread of each estimator over many repeats."""
    refuse_data(request)
    repeats = request.seeds or (20 if request.quick else 10_000)
    jobs = [Job(name, repeated_estimates, {"estimator": name, "repeats": repeats}) for name in _PUBLISHED]
    outcomes = sweep.run(jobs)
    figure, (panel,) = new_figure()
    rows = []
    for index, (name, outcome) in enumerate(zip(_PUBLISHED, outcomes, strict=True)):
        if outcome.result is None:
            continue
        estimates, (mean, error) = outcome.result.trace["estimate"], _PUBLISHED[name]
        rows.append(
            {
                "estimator": name,
                "samples": " + ".join(map(str, outcome.result.info["counts"])),
                "mean": float(estimates.mean()),
                "published_mean": mean,
                "variance": float(estimates.var()),
                "predicted_variance": float(np.mean(outcome.result.trace["standard_error"] ** 2)),
                "mse": float(np.mean((estimates - _MEAN) ** 2)),
                "published_mse": error,
            }
        )
        density, edges = np.histogram(estimates, bins=40, density=True)
        panel.plot((edges[1:] + edges[:-1]) / 2, density, label=name, **line_style(index))
    panel.set(xlabel=f"estimate of the mean, which is {_MEAN:g}", ylabel="density")
    panel.legend(fontsize="small", handlelength=3.5)
    notes = [
        f"{repeats} repeats, with costs {_COSTS[0]:g} and {_COSTS[1]:g} and a budget of {_BUDGET:g}. The "
        "predicted variance is (14). With a pilot the samples vary, and are those of the last repeat.",
        "The report's figure for the cheap model is its variance, and leaves out its bias of 1.",
    ]
    return Report("Multifidelity Monte Carlo, Table 1", rows, notes + failures(outcomes), figure)


def repeated_estimates(estimator: str, repeats: int) -> Result:
    """The last of many estimates, with a row in its trace for each of them."""
    rng, known = np.random.default_rng(0), exact_statistics()
    pair = [costly_model, cheap_model]

    def sampler(n: int) -> Array:
        return rng.uniform(-math.pi, math.pi, (n, 3))

    counts = mfmc(pair, _COSTS, sampler, _BUDGET, **known).counts
    arguments: dict[str, tuple[Any, ...]] = {
        "Monte Carlo": (pair[:1], [1.0], sampler, _BUDGET),
        "costly model alone": (pair[:1], [1.0], sampler, counts[0]),
        "cheap model alone": (pair[1:], [1.0], sampler, counts[1]),
    }
    options = known if estimator == "MFMC, known statistics" else {}
    trace = Trace()
    for repeat in range(repeats):
        result = mfmc(*arguments.get(estimator, (pair, _COSTS, sampler, _BUDGET)), **options)
        shared = {"iteration": repeat, "loss": math.nan, "gradient_norm": math.nan, "seconds": result.seconds}
        trace.append(**shared, estimate=result.estimate, standard_error=result.standard_error)
    return replace(result, trace=trace)


def svrg(sweep: Sweep, request: Request) -> Report:
    """Figures 5 to 7 and 24: multifidelity SVRG against the tuned Algorithms 1 to 3."""
    rules = Rules(budget=6 if request.quick else 100, seeds=request.seeds or (1 if request.quick else 21))
    problems = [Problem.linear(name, "logistic", *load_dataset(name)) for name in request.data]
    problems = problems or [_generated_regression(100 if request.quick else 1000)]
    figure, panels = new_figure(len(problems), 2)
    rows, notes = (
        [],
        [rules.note, TUNING_NOTE, "Snapshots are random inner iterates, and batches are one row."],
    )
    for problem, pair in zip(problems, zip(panels[::2], panels[1::2], strict=True), strict=True):
        start = {} if request.data else {"x0": [2.25, 2.25]}
        groups = _svrg_entries(problem.objective, start, tune=not request.quick)
        for panel, (title, entries) in zip(pair, groups.items(), strict=True):
            comparison = compare(sweep, problem, entries, rules)
            comparison.draw(panel)
            panel.set_title(f"{problem.name}, {title}")
            rows += comparison.rows()
            notes += comparison.notes
    if not request.data:
        notes.append("The generated problem starts at (2.25, 2.25) instead, as in the report.")
    return Report("Multifidelity SVRG, Figures 5 to 7 and 24", rows, list(dict.fromkeys(notes)), figure)


def _svrg_entries(objective: Any, start: Tree, *, tune: bool) -> dict[str, list[Entry]]:
    random = start | {"snapshot": "random"}
    decaying = random | {"decay_start": 1}
    sampled = random | {"sample_size": objective.n // 2}
    return {
        "full snapshot gradient": [
            Entry("gradient descent, step 1/L", "gd", start | {"step": 1 / smoothness(objective)}),
            Entry("SGD, 1/t", "sgd", start | {"schedule": "1/t"}, tune),
            Entry("SVRG, fixed", "svrg", random, tune),
            Entry("SVRG, 1/t", "svrg", decaying | {"schedule": "1/t"}, tune),
            Entry("SVRG, 1/√t", "svrg", decaying | {"schedule": "1/sqrt(t)"}, tune),
            Entry("multifidelity SVRG", "mf-svrg", random),
        ],
        "snapshot gradient on half the rows": [
            Entry("sampled SVRG, fixed", "svrg", sampled, tune),
            Entry("sampled multifidelity, cosine", "mf-svrg", sampled),
            Entry("sampled multifidelity, Euclidean", "mf-svrg", sampled | {"correlation": "euclidean"}),
        ],
    }


def _generated_regression(rows: int) -> Problem:
    """The report's ``y = x / 2 + e``, where e has variance 0.1. It does not say how many rows it used."""
    rng = np.random.default_rng(0)
    x = rng.standard_normal((rows, 1))
    y = x[:, 0] / 2 + math.sqrt(0.1) * rng.standard_normal(rows)
    return Problem.linear("generated", "squares", x, y, l2=0.0, intercept=True)
