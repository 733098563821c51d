"""The kernels behind `auto`: one pass, extra memory, and the cost of a first call.

A fused loss and gradient on the generated tall set alternates with NumPy's `X @ w`, and the least time of
each counts. Extra memory is the peak that `tracemalloc` sees during `fit`, which covers every array. A first
call is `fit` in a new process, after the imports: once with an empty Numba cache, and again with it filled.
"""

import os
import subprocess
import sys
import tempfile
import tracemalloc

import numpy as np
from generated import tall_set, wide_set
from harness import best_time, duration, report

import pyml

FIRST_CALL = """
import time, pyml
from generated import tall_set
X, y = tall_set({rows}, 20)
model = pyml.LogisticRegression()
start = time.perf_counter()
model.fit(X, y)
print(time.perf_counter() - start)
"""


def extra_memory(X, y):
    model = pyml.LogisticRegression().fit(X, y)  # The first fit loads the kernels.
    tracemalloc.start()
    model.fit(X, y)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    case = f"extra memory of a fit, generated {X.shape[0]:,} x {X.shape[1]:,}"
    share = peak / X.nbytes
    report(
        case,
        f"{peak / 1e6:.0f} MB",
        f"{X.nbytes / 1e6:.0f} MB (X)",
        f"{share:.2f} of X",
        "under 0.25",
        share < 0.25,
    )


def passes():
    X, y = tall_set()
    objective, w = pyml.objectives.logistic(X, y), np.full(X.shape[1], 0.1)
    rounds = [(best_time(lambda: objective.loss_gradient(w)), best_time(lambda: X @ w)) for _ in range(4)]
    ours, theirs = np.min(rounds, axis=0)
    ratio = ours / theirs
    case = f"loss and gradient, generated {X.shape[0]:,} x {X.shape[1]:,}"
    report(
        case,
        duration(ours),
        f"{duration(theirs)} (X @ w)",
        f"{ratio:.2f} of its time",
        "at most 1.3",
        ratio <= 1.3,
    )
    extra_memory(X, y)
    extra_memory(*wide_set())


def first_calls():
    for rows in (500, 50_000):
        with tempfile.TemporaryDirectory() as cache:
            environment = os.environ | {"NUMBA_CACHE_DIR": cache}
            command = [sys.executable, "-c", FIRST_CALL.format(rows=rows)]
            for state in ("compiling", "from the cache"):
                seconds = float(subprocess.check_output(command, cwd=sys.path[0], env=environment))
                report(f"first fit, {rows:,} x 20, {state}", duration(seconds))


if __name__ == "__main__":
    cases = {"passes": passes, "first-calls": first_calls}
    for name in sys.argv[1:] or cases:
        cases[name]()
