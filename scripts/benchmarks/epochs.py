"""Time per epoch of SVRG and SAGA, beside scikit-learn's `saga`.

Each solver runs 20 epochs of n single-sample steps on the logistic loss with a penalty of 1/n, from the same
array or CSR matrix, and the time is the best of five such runs over 20. It includes the checks of the input,
and for pyml a full loss and gradient in every epoch. An epoch of SVRG evaluates 3n gradients to SAGA's n.
"""

import sys
import warnings

import numpy as np
from harness import best_time, data_dir, duration, report
from scipy.sparse import csr_array
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import LogisticRegression

import pyml
from pyml.fitting import load_xy

EPOCHS = 20
# Each data set, and whether it is held as a dense array.
CASES = {"a9a": False, "w8a": False, "reuters": False, "ijcnn1": True, "madelon": True, "letter.scale": True}


def measure(name: str, dense: bool) -> None:
    X, y = load_xy(data_dir() / "libsvm" / name)
    X = csr_array(X).toarray() if dense else csr_array(X)
    build = pyml.objectives.multinomial if len(np.unique(y)) > 2 else pyml.objectives.logistic
    peer = LogisticRegression(solver="saga", fit_intercept=False, tol=0, max_iter=EPOCHS, random_state=0)
    theirs = best_time(lambda: peer.fit(X, y), budget=1.0) / EPOCHS
    assert peer.n_iter_[0] == EPOCHS
    for method in ("saga", "svrg"):

        def solve(method: str = method) -> pyml.Result:
            return pyml.minimize(build(X, y), method, tol=0, max_iterations=EPOCHS, seed=0)

        assert solve().iterations == EPOCHS
        ours = best_time(solve, budget=1.0) / EPOCHS
        case = f"{method.upper()}, {name} ({'dense' if dense else 'sparse'})"
        report(
            case, duration(ours), f"saga {duration(theirs)}", f"{theirs / ours:.1f}x", "1x", ours <= theirs
        )


if __name__ == "__main__":
    warnings.simplefilter("ignore", ConvergenceWarning)
    for name in sys.argv[1:] or CASES:
        measure(name, CASES[name])
