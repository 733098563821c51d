"""Fits on a local Dask cluster of two worker processes.

The data is generated in the shape of HIGGS, in an HDF5 file that is in the page cache. The full 11,000,000 x
28 (2.46 GB) is read from the file on every pass, by `pyml fit --workers 2` as a new process. Its memory is
the highest sum, sampled every 20 ms, of the resident sizes of the driver, the scheduler and the workers, and
its reads include one for the coarse sample and one for the accuracy. Against dask-glm, the first 4,000,000
rows and a column of ones are persisted on the workers in eight chunks, and there is no penalty, which its
Newton solver lacks. Each of its five solvers gets the loosest power of ten as tolerance that reaches a gap
of 1e-9, and is stopped once it is slower than the fastest so far. Gaps are worked out by NumPy alone.
"""

import json
import signal
import subprocess
import sys
import tempfile
import time
import warnings
from contextlib import suppress
from pathlib import Path

import dask
import dask.array as da
import h5py
import numpy as np
import psutil
from dask_glm import algorithms
from distributed import wait
from harness import best_time, duration, report
from higgs_shape import COLUMNS, ROWS, generated_file
from scipy.special import expit
from streaming import gap

import pyml
from pyml.cluster import connect

GAP, PEER_ROWS = 1e-9, 4_000_000


def peak_memory(command):
    """The output of ``command``, and the most that it and its descendants held together."""
    process, peak = psutil.Popen(command, stdout=subprocess.PIPE), 0
    while process.poll() is None:
        with suppress(psutil.NoSuchProcess):
            peak = max(
                peak, sum(each.memory_info().rss for each in [process, *process.children(recursive=True)])
            )
        time.sleep(0.02)
    return process.stdout.read(), peak


def from_disk():
    path, half = generated_file(), ROWS * COLUMNS * 8 / 2
    with tempfile.TemporaryDirectory() as folder:
        out, start = Path(folder, "model.h5"), time.perf_counter()
        options = ["--workers", "2", "--memory", "1000MB", "--out", out, "--json"]
        output, peak = peak_memory([sys.executable, "-m", "pyml", "fit", path, *options])
        seconds, reached = time.perf_counter() - start, gap(pyml.load_run(out).x, ROWS)
    reads = json.loads(output)["streamed"]["reads"]
    result = f"gap {reached:.0e}, {reads:g} reads, {peak / 1e6:.0f} MB"
    target, met = f"gap 1e-9, 5 reads, {half / 1e6:.0f} MB", reached <= GAP and reads <= 5 and peak < half
    report(
        "generated 11,000,000 x 28 from disk, `--memory 1000MB`", duration(seconds), "", result, target, met
    )


def newton_minimum(X, y):
    w = np.zeros(X.shape[1])
    for rows in [100_000] * 8 + [len(y)] * 3:
        A, p = X[:rows], expit(X[:rows] @ w)
        w -= np.linalg.solve((A.T * (p * (1 - p))) @ A, (p - y[:rows]) @ A)
    return mean_loss(X, y, w)


def mean_loss(X, y, w):
    scores = X @ w
    return np.mean(np.logaddexp(0, scores) - y * scores)


def give_up(*_):
    raise TimeoutError


def time_to_gap(solve, loosest, reached, limit):
    """The time of ``solve(tol)`` at the loosest tolerance that gets there, or infinity beyond ``limit``."""
    signal.signal(signal.SIGALRM, give_up)
    for tol in np.geomspace(loosest, 1e-14, round(np.log10(loosest)) + 15):
        signal.setitimer(signal.ITIMER_REAL, limit)
        try:
            start, w = time.perf_counter(), solve(tol)
            seconds = time.perf_counter() - start
        except TimeoutError:
            break
        finally:
            signal.setitimer(signal.ITIMER_REAL, 0)
        if reached(w):
            return seconds
    return np.inf


def read_rows(start, stop):
    with h5py.File(generated_file()) as file:
        return np.column_stack([file["X"][start:stop], np.ones(stop - start)])


def against_dask_glm():
    with h5py.File(generated_file()) as file:
        X, y = read_rows(0, PEER_ROWS), file["y"][:PEER_ROWS].astype(float)
    minimum = newton_minimum(X, y)

    def reached(w):
        return mean_loss(X, y, np.asarray(w)) - minimum <= GAP

    with connect(workers=2) as client, warnings.catch_warnings(action="ignore"):
        rows = PEER_ROWS // 8
        pieces = [dask.delayed(read_rows)(start, start + rows) for start in range(0, PEER_ROWS, rows)]
        features = da.concatenate([da.from_delayed(piece, (rows, COLUMNS + 1), float) for piece in pieces])
        chunks = client.persist([features, da.from_array(y.astype(np.int8), rows).astype(float)])
        wait(chunks)
        model = pyml.LogisticRegression(penalty=None, fit_intercept=False).fit(*chunks)
        seconds = best_time(lambda: model.fit(*chunks))
        plain = {"normalize": False, "max_iter": 500}
        solvers = {
            "newton": lambda tol: algorithms.newton(*chunks, tol=tol, **plain),
            "lbfgs": lambda tol: algorithms.lbfgs(*chunks, tol=tol, **plain),
            "gradient_descent": lambda tol: algorithms.gradient_descent(*chunks, tol=tol, **plain),
            "proximal_grad": lambda tol: algorithms.proximal_grad(*chunks, lamduh=0, tol=tol, **plain),
            "admm": lambda tol: algorithms.admm(*chunks, lamduh=0, abstol=tol, reltol=tol, **plain),
        }
        times = {}
        for name, solve in solvers.items():
            # Only L-BFGS holds its tolerance against a sum over the rows.
            times[name] = time_to_gap(
                solve, 100 if name == "lbfgs" else 0.1, reached, limit=min([40, *times.values()])
            )
    print(times, file=sys.stderr)
    best = min(times, key=times.get)
    ratio = times[best] / seconds
    peer, met = f"dask-glm {best} {duration(times[best])}", bool(ratio >= 5 and reached(model.coef_[0]))
    case = f"generated {PEER_ROWS:,} x {COLUMNS}, persisted"
    report(case, duration(seconds), peer, f"{ratio:.3g}x faster", "at least 5x", met)


if __name__ == "__main__":
    cases = {"disk": from_disk, "dask-glm": against_dask_glm}
    for name in sys.argv[1:] or cases:
        cases[name]()
