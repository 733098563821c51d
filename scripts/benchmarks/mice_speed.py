"""SGD-MICE beside the `mice` package, for the same budget of gradients.

Both run SGD with the step (66) from the same start, with the paper's settings: batches of 5, at most 100
levels, and clipping A on the quadratic and B on mushrooms. The package gets NumPy gradients and shuffled
rows. Times and final gaps are medians over ten seeds, after one run that loads pyml's compiled code.
"""

import sys
import time

import mice
import numpy as np
from harness import data_dir, duration, report
from mice.policy import DropRestartClipPolicy
from scipy.special import expit
from sklearn.datasets import load_svmlight_file

import pyml

SEEDS = range(10)


def run_peer(grad, sampler, x, step, eps, budget, clip):
    policy = DropRestartClipPolicy(drop_param=0.5, restart_param=0.0, max_hierarchy_size=100, clip_type=clip)
    estimator = mice.MICE(grad=grad, sampler=sampler, eps=eps, min_batch=5, max_cost=budget, policy=policy)
    while True:
        gradient = estimator(x)
        if estimator.terminate:
            return x
        x = x - step * gradient


def medians(run, gap):
    """The median time and final gap of ``run(seed)``, which returns weights."""
    figures = []
    for seed in SEEDS:
        start = time.perf_counter()
        x = run(seed)
        figures.append((time.perf_counter() - start, gap(x)))
    return np.median(figures, axis=0)


def race(case, objective, minimum, options, peer, speedup):
    def ours(seed):
        return pyml.minimize(objective, "sgd-mice", tol=0, seed=seed, **options)

    def gap(x):
        return objective.loss(x) - minimum

    step = ours(0).settings["step"]
    seconds, our_gap = medians(lambda seed: ours(seed).x, gap)
    peer_seconds, peer_gap = medians(lambda seed: peer(np.random.default_rng(seed), step), gap)
    ratio = peer_seconds / seconds
    times = duration(seconds), f"mice {duration(peer_seconds)}"
    report(f"{case}: time", *times, f"{ratio:.3g}x faster", f"at least {speedup}x", bool(ratio >= speedup))
    ratio = our_gap / peer_gap
    gaps = f"{our_gap:.2e}", f"mice {peer_gap:.2e}"
    report(f"{case}: gap", *gaps, f"{ratio:.2f} times its gap", "at most 2", bool(ratio <= 2))


def quadratic():
    problem, budget = pyml.objectives.StochasticQuadratic(), 1e6

    def peer(rng, step):
        return run_peer(problem.grad, rng.random, problem.x0, step, 1.0, budget, "all")

    options = {"eps": 1.0, "budget": budget}
    race("quadratic, κ = 100, ε = 1, 1e6 gradients", problem, problem.minimum, options, peer, 2)


def mushrooms():
    X, y = load_svmlight_file(data_dir() / "libsvm" / "mushrooms")
    X, y, l2, passes = X.toarray(), np.where(y == y.max(), 1.0, -1.0), 1e-5, 10
    objective, signed = pyml.objectives.logistic(X, y, l2=l2), X * y[:, None]

    def grad(w, rows):
        return l2 * w - expit(-rows @ w)[:, None] * rows

    def peer(rng, step):
        return run_peer(
            grad, rng.permutation(signed), np.zeros(X.shape[1]), step, 0.5, passes * len(y), "full"
        )

    minimum = pyml.minimize(objective, "auto", tol=1e-13).loss
    case = f"mushrooms, λ = 1e-5, ε = 0.5, {passes} passes"
    race(case, objective, minimum, {"eps": 0.5, "budget": passes}, peer, 10)


if __name__ == "__main__":
    cases = {"quadratic": quadratic, "mushrooms": mushrooms}
    for name in sys.argv[1:] or cases:
        cases[name]()
