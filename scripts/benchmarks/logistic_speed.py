"""Logistic regression: the time of `fit` to a gap of 1e-9, with C = 1 and no intercept.

pyml runs with its defaults. The peer is the fastest of scikit-learn's solvers, glum and three of cyanure's,
each at the loosest tolerance that reaches the gap, searched by half decades. A real set is given as an array
if it is a third full, and otherwise sparse; up to 500 columns, pyml and the Newton solvers try both forms.
A peer is stopped once it is slower than the best so far. On a generated set only two leading peers
run, unless `--all-peers` is given.
The generated sets are Gaussian, with labels drawn from a logistic model; the
tall set's covariance has condition 1e4, and the wide set's columns are independent. The binary real sets have
reference optima. The others' are pyml's at a tolerance of 1e-14, checked by the norm of the gradient.
"""

import json
import multiprocessing
import os
import sys
import time
import warnings
from functools import partial

import cyanure.estimators
import glum
import numpy as np
from generated import tall_set, wide_set
from harness import best_time, data_dir, duration, report
from scipy.special import expit, logsumexp, softmax
from sklearn import linear_model
from sklearn.datasets import load_svmlight_file

import pyml

GAP = 1e-9
REPEATS = 30
# Longer than any best peer takes. It bounds the first peer's search.
FIRST_LIMIT = 30.0
# Each generated set with its target, and the peers that come near the lead on it.
GENERATED = {
    "tall": (tall_set, 15, ["scikit-learn newton-cholesky", "glum"]),
    "wide": (wide_set, 3, ["scikit-learn lbfgs", "scikit-learn newton-cg"]),
}
MULTICLASS = ["dna.scale", "letter.scale"]


def fit_pyml(X, y, tol=1e-9):
    return pyml.LogisticRegression(fit_intercept=False, tol=tol).fit(X, y).coef_


def fit_sklearn(X, y, tol, **options):
    model = linear_model.LogisticRegression(fit_intercept=False, tol=tol, max_iter=100_000, **options)
    return model.fit(X, y).coef_


def fit_glum(X, y, tol):
    options = {"alpha": 1 / len(y), "l1_ratio": 0, "fit_intercept": False, "gradient_tol": tol}
    return glum.GeneralizedLinearRegressor(family="binomial", **options).fit(X, y).coef_


def fit_cyanure(X, y, tol, solver):
    options = {"lambda_1": 1 / len(y), "fit_intercept": False, "max_iter": 100_000, "duality_gap_interval": 3}
    model = cyanure.estimators.LogisticRegression(solver=solver, tol=tol, **options)
    return model.fit(X, y).coef_


def peers(X, y):
    """The likely winners come first, so that the others are stopped early."""
    names = (
        ["newton-cholesky", "newton-cg", "lbfgs"]
        if len(y) > 2 * X.shape[1]
        else ["newton-cg", "lbfgs", "newton-cholesky"]
    )
    fits = {f"scikit-learn {name}": partial(fit_sklearn, solver=name) for name in [*names, "sag", "saga"]}
    if y.max() == 1:
        fits["scikit-learn liblinear"] = partial(fit_sklearn, solver="liblinear")
        fits["scikit-learn liblinear, dual"] = partial(fit_sklearn, solver="liblinear", dual=True)
        fits["glum"] = fit_glum
        fits |= {
            f"cyanure {name}": partial(fit_cyanure, solver=name)
            for name in ("auto", "qning-miso", "catalyst-miso")
        }
    return fits


def objective(X, y, coef):
    n, W = len(y), np.reshape(coef, (-1, X.shape[1]))
    scores = X @ W.T
    if len(W) == 1:
        losses = np.logaddexp(0, scores[:, 0] * (1 - 2 * y))
    else:
        losses = logsumexp(scores, axis=1) - scores[np.arange(n), y]
    return losses.mean() + np.sum(W**2) / (2 * n)


def gap_bound(X, y, W):
    """The bound on the gap that strong convexity gives."""
    scores = X @ W.T
    residuals = expit(scores) - y[:, None] if len(W) == 1 else softmax(scores, axis=1) - np.eye(len(W))[y]
    return np.sum(((X.T @ residuals).T + W) ** 2) / (2 * len(y))


def search(fit, X, y, optimum, limit, pipe):
    """In a child: tighten the tolerance until a fit succeeds. Report each fit's start, time and outcome."""
    warnings.simplefilter("ignore")
    for stream in (sys.stdout, sys.stderr):  # cyanure prints advice
        os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())

    def attempt(exponent):
        pipe.send(None)
        start = time.perf_counter()
        coef = fit(X, y, 10.0**-exponent)
        seconds = time.perf_counter() - start
        pipe.send(seconds)
        gap = objective(X, y, coef) - optimum
        pipe.send(gap <= GAP)
        return gap, seconds

    exponent, failed = 3.0, 0.0
    while (outcome := attempt(exponent))[0] > GAP:
        # The first fit may be slow from set-up. After that, a tighter tolerance can only take longer.
        if exponent > 13 or outcome[1] > 1.2 * limit + (0 if failed else 0.04):
            return
        failed, exponent = exponent, exponent + (2 if outcome[0] > 1e3 * GAP else 1)
    while exponent - 0.5 > failed and (looser := attempt(exponent - 0.5))[0] <= GAP:
        exponent, outcome = exponent - 0.5, looser
    for _ in range(min(REPEATS, int(0.2 / outcome[1])) if outcome[1] < 1.7 * limit else 0):
        attempt(exponent)


def peer_time(fit, X, y, optimum, limit):
    """The least time in which ``fit`` reached the gap. It is stopped once it runs far beyond ``limit``."""
    context = multiprocessing.get_context("fork")
    ours, theirs = context.Pipe()
    child = context.Process(target=search, args=(fit, X, y, optimum, limit, theirs))
    child.start()
    theirs.close()
    best = np.inf
    try:
        # The margin allows for a first call's set-up, and for a tolerance that was tighter than needed.
        while ours.recv() is None and ours.poll(1.25 * limit + 0.04):
            seconds = ours.recv()
            best = min(best, seconds) if ours.recv() else best
    except EOFError:
        pass
    child.kill()
    child.join()
    return best


def race(name, layouts, y, optimum, target, shortlist=None):
    if optimum is None:
        coef = fit_pyml(layouts[0], y, 1e-14)
        assert gap_bound(layouts[0], y, coef) < GAP / 100
        optimum = objective(layouts[0], y, coef)
    assert all(objective(X, y, fit_pyml(X, y)) - optimum <= GAP for X in layouts)
    ours = min(
        best_time(partial(fit_pyml, X, y), repeats=REPEATS, budget=0.2 if X.size < 1e7 else 1.5)
        for X in layouts
    )
    theirs, winner = FIRST_LIMIT, "none"
    fits = peers(layouts[0], y)
    for peer in shortlist or fits:
        for X in layouts if "newton" in peer or peer == "glum" else layouts[:1]:
            if (seconds := peer_time(fits[peer], X, y, optimum, theirs)) < theirs:
                theirs, winner = seconds, peer
    ratio = theirs / ours
    report(
        name, duration(ours), f"{duration(theirs)} ({winner})", f"{ratio:.1f}x", f"{target}x", ratio >= target
    )
    return ratio


def real_set(name):
    X, y = load_svmlight_file(data_dir() / "libsvm" / name)
    X.indices, X.indptr = X.indices.astype(np.int32), X.indptr.astype(np.int32)  # as liblinear needs
    layouts = [X, X.toarray()] if X.shape[1] <= 500 else [X]
    full = X.nnz > X.shape[0] * X.shape[1] / 3
    return layouts[::-1] if full else layouts, np.unique(y, return_inverse=True)[1]


def main(names, all_peers):
    optima = json.loads((data_dir() / "libsvm" / "optima.json").read_text())
    names = names or [*optima, *MULTICLASS, *GENERATED]
    ratios = [race(name, *real_set(name), optima[name]["optimum"], 1) for name in optima if name in names]
    if len(ratios) == len(optima):
        mean = float(np.exp(np.log(ratios).mean()))
        report("geometric mean of the above", "", "", f"{mean:.1f}x", "3x", mean >= 3)
    for name in names:
        if name in MULTICLASS:
            race(name, *real_set(name), None, 1)
        elif name in GENERATED:
            generate, target, shortlist = GENERATED[name]
            X, y = generate()
            case = f"generated {X.shape[0]:,} x {X.shape[1]:,}"
            race(case, [X], y, None, target, None if all_peers else shortlist)


if __name__ == "__main__":
    main([name for name in sys.argv[1:] if name != "--all-peers"], "--all-peers" in sys.argv)
