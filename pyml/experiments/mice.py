"""The experiments of the MICE paper: a quadratic, Rosenbrock's function and logistic regression."""

from dataclasses import replace
from itertools import product
from typing import Any

import numpy as np

from pyml.core.result import Result
from pyml.core.trace import Trace
from pyml.core.types import Array, Tree
from pyml.experiments.comparison import Entry, Problem, Rules, compare, gap_figure
from pyml.experiments.datasets import load_dataset, local_path
from pyml.experiments.plots import draw_band, line_style, new_figure
from pyml.experiments.report import Report, Request
from pyml.experiments.sweep import Job, Outcome, Sweep
from pyml.experiments.trials import failures, refuse_data, results
from pyml.montecarlo.curvature import smoothness
from pyml.montecarlo.optimisers import proposition_step
from pyml.montecarlo.problems import StochasticQuadratic, StochasticRosenbrock
from pyml.solvers import minimize

# Table 1's penalties. Any other set takes the last one.
_PENALTIES = {"mushrooms": 1e-5, "gisette": 1e-4, "HIGGS": 1e-4}
_GENERATED = "generated"
_PLAIN = {"batch_size": 100, "inner_steps": 20, "decay_unit": "step"}


def quadratic(sweep: Sweep, request: Request) -> Report:
    """Figures 1 to 3 and 5: SGD-MICE, SGD-A and SGD on the stochastic quadratic."""
    refuse_data(request)
    objective, budget = StochasticQuadratic(), 3e3 if request.quick else 1e7
    decay = {"step": 1 / smoothness(objective), "schedule": "1/t", "decay_scale": 50}
    entries = [
        Entry("SGD-MICE", "sgd-mice", {"eps": 1.0}),
        Entry("SGD-A", "sgd-a", {"eps": 1.0}),
        Entry("SGD", "sgd", _PLAIN | decay),
    ]
    figure, panels = new_figure(2, 2)
    problem = Problem("quadratic, κ = 100", objective, "")
    rows, groups = _race(sweep, request, problem, entries, budget, panels[:2])
    for result in results(groups[0])[:1]:
        _draw_hierarchy(result.trace, *panels[2:])
    notes = [_race_note(budget), "SGD takes batches of 100 and the step 1 / (L (1 + k / 50)). ε is 1."]
    return Report("MICE, Figures 1 to 3 and 5", rows, notes + failures(*groups), figure)


def rosenbrock(sweep: Sweep, request: Request) -> Report:
    """Figures 6 and 7: Adam-MICE and Adam on the stochastic Rosenbrock function."""
    refuse_data(request)
    entries = [
        Entry("Adam-MICE", "adam-mice", {"eps": 0.7, "step": 0.2}),
        Entry("Adam", "adam", _PLAIN | {"step": 0.02, "schedule": "1/sqrt(t)"}),
    ]
    budget = 3e3 if request.quick else 1e7
    figure, panels = new_figure(2, 2)
    rows, notes = [], [_race_note(budget), "Adam takes batches of 100 and the step 0.02 / √k. ε is 0.7."]
    for sigma, pair in ((1e-4, panels[:2]), (1e-1, panels[2:])):
        problem = Problem(f"Rosenbrock, σ = {sigma:g}", StochasticRosenbrock(sigma), "")
        more, groups = _race(sweep, request, problem, entries, budget, pair)
        rows += more
        notes += failures(*groups)
    return Report("MICE, Figures 6 and 7", rows, notes, figure)


def tracked_run(objective: Any, method: str, **options: Any) -> Result:
    """Minimise, and add to the trace the relative error of each estimate that can be read off its step."""
    # This keeps the loading of compiled code out of the times.
    minimize(objective, method, max_iterations=20, **options)
    path: list[Array] = []
    result = minimize(objective, method, callback=lambda progress: path.append(progress.x.copy()), **options)
    errors = np.full(len(path), np.nan)
    if method in ("sgd-mice", "sgd-a"):
        estimates = -np.diff(path, axis=0) / result.settings["step"]
        true = np.array([objective.mean_gradient(x) for x in path[:-1]]).reshape(estimates.shape)
        errors[:-1] = np.linalg.norm(estimates - true, axis=1) / np.linalg.norm(true, axis=1)
    return replace(result, state={}, trace=Trace({**result.trace, "relative_error": errors}))


def _race(
    sweep: Sweep, request: Request, problem: Problem, entries: list[Entry], budget: float, panels: list[Any]
) -> tuple[list[Tree], list[list[Outcome]]]:
    """Run each entry until the budget is spent, and draw the gap against gradients and against iterations."""
    seeds, limits = range(request.seeds or (2 if request.quick else 5)), {"budget": budget, "tol": 0.0}
    jobs = [[problem.job(e.label, e.method, seed=s, **limits, **e.options) for s in seeds] for e in entries]
    groups = sweep.run_groups([[replace(job, function=tracked_run) for job in group] for group in jobs])
    rows = []
    for index, (entry, group) in enumerate(zip(entries, groups, strict=True)):
        traces = [result.trace for result in results(group)]
        gaps = [trace["loss"] - problem.objective.minimum for trace in traces]
        steps = [trace["iteration"] * entry.options.get("inner_steps", 1) for trace in traces]
        costs = [trace["effective_gradients"] for trace in traces]
        for panel, axis, label in zip(panels, (costs, steps), ("gradient evaluations", "steps"), strict=True):
            panel.set(xscale="log", title=problem.name, xlabel=label, ylabel="gap $F(x) - F^*$")
            draw_band(panel, list(zip(axis, gaps, strict=True)), entry.label, index, floor=1e-20)
            panel.legend(fontsize="small", handlelength=3.5)
        errors = np.concatenate([[], *(trace["relative_error"][:-1] for trace in traces)])
        rows.append(
            {
                "problem": problem.name,
                "solver": entry.label,
                "final_gap": _median_end(gaps),
                "gradients": _median_end(costs),
                "steps": _median_end(steps),
                "seconds": _median_end([trace["seconds"] for trace in traces]),
                "mean_squared_relative_error": float(np.mean(errors**2))
                if np.isfinite(errors).any()
                else None,
            }
        )
    return rows, groups


def _median_end(columns: list[Array]) -> float | None:
    return float(np.median([column[-1] for column in columns])) if columns else None


def _race_note(budget: float) -> str:
    return f"Each run has a budget of {budget:g} gradients. Figures are medians over seeds."


def _draw_hierarchy(trace: Trace, errors: Any, lengths: Any) -> None:
    """Figure 3, for one run."""
    steps = trace["iteration"]
    errors.semilogy(steps, trace["relative_error"], color="0.3", linewidth=0.6, label="true")
    errors.axhline(1.0, color="black", linestyle="--", label="ε")
    errors.set(title="one run of SGD-MICE", xlabel="steps", ylabel="relative error of the estimate")
    lengths.plot(steps, trace["levels"], color="0.3", linewidth=1.0)
    for index, event in enumerate(("restart", "clip"), start=1):
        marked = trace["event"] == event
        style = line_style(index) | {"linestyle": "", "markevery": None}
        lengths.plot(steps[marked], trace["levels"][marked], label=event, **style)
    title = f"the same run: {trace['drops'].sum()} of {steps[-1]} iterates dropped"
    lengths.set(title=title, xlabel="steps", ylabel="levels in the hierarchy")
    for panel in (errors, lengths):
        panel.legend(fontsize="small")


def rate(sweep: Sweep, request: Request) -> Report:
    """Figure 4: the mean squared distance to the optimum against the bound of Proposition 1."""
    refuse_data(request)
    runs, steps = request.seeds or (3 if request.quick else 1000), 4 if request.quick else 12
    figure, panels = new_figure(2, 2)
    methods = {"SGD-MICE": "sgd-mice", "idealised SGD-MICE": "ideal-sgd-mice", "gradient descent": "gd"}
    rows, notes = [], [f"Means over {runs} runs of {steps} steps from the optimum plus (0.05, 0.5)."]
    for panel, (kappa, eps) in zip(panels, product((10.0, 100.0), (0.1, 1.0)), strict=True):
        case = {"kappa": kappa, "eps": eps, "steps": steps}
        jobs = [
            Job(
                f"rate-{method}",
                mean_distances,
                case | {"method": method, "runs": 1 if method == "gd" else runs},
            )
            for method in methods.values()
        ]
        outcomes = sweep.run(jobs)
        notes += failures(outcomes)
        row: Tree = {"kappa": kappa, "eps": eps, "bound": proposition_rate(kappa, eps)}
        panel.plot(row["bound"] ** np.arange(steps + 1), color="0.6", linewidth=3, label="Proposition 1")
        for index, (label, outcome) in enumerate(zip(methods, outcomes, strict=True)):
            row[label] = None
            if outcome.result:
                means = outcome.result.trace["squared_distance"]
                row[label] = float(means[-1] ** (1 / steps))
                panel.semilogy(means, label=label, **line_style(index))
        panel.set(
            title=f"κ = {kappa:g}, ε = {eps:g}", xlabel="steps", ylabel="relative mean squared distance"
        )
        panel.legend(fontsize="small", handlelength=3.5)
        rows.append(row)
    notes.append("Each figure is the factor by which the mean squared distance falls in a step.")
    return Report("MICE, Figure 4", rows, notes, figure)


def proposition_rate(kappa: float, eps: float) -> float:
    """The factor in (67) for the stochastic quadratic, whose true condition number is a little above κ."""
    objective = StochasticQuadratic(kappa)
    condition = smoothness(objective) / objective.convexity
    return (((condition - 1) / (condition + 1)) ** 2 + eps**2) / (1 + eps**2)


def mean_distances(method: str, kappa: float, eps: float, steps: int, runs: int) -> Result:
    """The last of many runs, with their mean squared distance, relative to the first, in its trace."""
    objective, path = StochasticQuadratic(kappa), []
    options = {
        "x0": objective.solution + np.array([0.05, 0.5]),
        "tol": 0.0,
        "max_iterations": steps,
        "eps": eps,
    }
    if method == "gd":
        # Without its noise, the idealised method is gradient descent.
        method, options = "ideal-sgd-mice", options | {"eps": 0.0, "step": proposition_step(objective, eps)}
    for seed in range(runs):
        result = minimize(objective, method, seed=seed, callback=lambda p: path.append(p.x.copy()), **options)
    squares = np.sum((np.reshape(path, (runs, steps + 1, 2)) - objective.solution) ** 2, axis=2).mean(axis=0)
    return replace(result, state={}, trace=Trace({**result.trace, "squared_distance": squares / squares[0]}))


def logistic(sweep: Sweep, request: Request) -> Report:
    """Figures 8 to 10: SGD-MICE against SAG, SAGA, SARAH and SVRG, with the steps of Table 2."""
    at_hand = [name for name in ("gisette", "HIGGS") if local_path(name)]
    own = ["mushrooms", *at_hand, *([] if "HIGGS" in at_hand else [_GENERATED])]
    names = request.data or ([_GENERATED] if request.quick else own)
    rules = Rules(
        gap=1e-12, budget=3 if request.quick else 30, seeds=request.seeds or (1 if request.quick else 3)
    )
    comparisons = []
    for name in names:
        X, y = _generate(1000 if request.quick else 300_000) if name == _GENERATED else load_dataset(name)
        l2 = _PENALTIES.get(name, _PENALTIES["HIGGS"])
        problem = Problem.linear(f"{name} ({X.shape[0]} x {X.shape[1]})", "logistic", X, y, l2=l2)
        comparisons.append(compare(sweep, problem, _logistic_entries(problem.objective), rules))
    notes = [
        rules.note,
        "ε is 0.5. SVRG and SARAH take batches of 10, as in the paper; SAG and SAGA take one row at a time.",
        "Gisette and HIGGS are used if they are on this machine, or are asked for with --data. The generated "
        "set has the 28 columns and the penalty of HIGGS.",
    ]
    rows = [row for comparison in comparisons for row in comparison.rows()]
    notes += [note for comparison in comparisons for note in comparison.notes]
    return Report("MICE, Figures 8 to 10", rows, notes, gap_figure(comparisons))


def _logistic_entries(objective: Any) -> list[Entry]:
    largest = objective.smoothness().largest
    table_step = 1 / (largest + objective.l2 * objective.n)
    return [
        Entry("SGD-MICE", "sgd-mice", {"eps": 0.5}),
        Entry("SAG", "sag", {"step": table_step / 16}),
        Entry("SAGA", "saga", {"step": table_step / 2}),
        Entry("SARAH", "sarah", {"step": 1 / (2 * largest), "batch_size": 10}),
        Entry("SVRG", "svrg", {"step": 1 / (2 * largest), "batch_size": 10}),
    ]


def _generate(rows: int) -> tuple[Array, Any]:
    """Gaussian columns whose variances span a factor of 100, with noisy logistic labels."""
    rng = np.random.default_rng(0)
    X = rng.standard_normal((rows, 28)) * np.geomspace(2, 0.2, 28)
    return X, X @ rng.standard_normal(28) / 4 + rng.logistic(size=rows) > 0
