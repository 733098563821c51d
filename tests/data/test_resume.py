import json
import shutil
import subprocess
import sys
import time

import numpy as np
import pytest

import pyml
from pyml.cli.watch import Watch

# The command, with a checkpoint after every iteration and a wait that keeps it from finishing.
SLOW_FIT = """
import time
from pyml.cli.main import main
from pyml.io.checkpoint import Checkpoint
def save(self, progress):
    self.save(progress.snapshot())
    time.sleep(600 if progress.iteration > 4 else 0)
Checkpoint.__call__ = save
main()
"""


@pytest.fixture
def data(tmp_path):
    rng = np.random.default_rng(1)
    X = rng.standard_normal((3000, 5))
    (tmp_path / "work").mkdir()
    np.savez(tmp_path / "work/data.npz", X=X, y=X @ np.arange(5) + rng.logistic(size=3000) > 0)
    return tmp_path / "work/data.npz"


def assert_same_run(path, other):
    run, unbroken = pyml.load_run(path), pyml.load_run(other)
    assert np.array_equal(run.x, unbroken.x)
    assert np.array_equal(run.trace["loss"], unbroken.trace["loss"], equal_nan=True)
    assert (run.status, run.cost, run.info["accuracy"]) == (
        unbroken.status,
        unbroken.cost,
        unbroken.info["accuracy"],
    )


@pytest.fixture
def interrupted(cli, monkeypatch):
    """Run a fit as far as its first iteration."""

    def interrupted(*arguments):
        with monkeypatch.context() as patch:
            patch.setattr(Watch, "__call__", lambda self, progress: progress.iteration == 1)
            assert json.loads(cli("fit", *arguments, "--json").stdout)["status"] == "interrupted"

    return interrupted


@pytest.mark.parametrize(
    "flags", [("--solver", "saga", "--holdout", "0.1"), ("--solver", "ssn", "--memory", "800kB")]
)
def test_a_killed_fit_resumes_to_the_unbroken_result(flags, data, cli, tmp_path):
    flags = (*flags, "--tol", "0", "--max-iterations", "7")
    out = tmp_path / "killed.h5"
    cli("fit", data, *flags, "--out", tmp_path / "unbroken.h5")
    with subprocess.Popen([sys.executable, "-c", SLOW_FIT, "fit", data, *flags, "--out", out]) as process:
        try:
            while process.poll() is None and not (out.exists() and pyml.load_run(out).iterations >= 2):
                time.sleep(0.01)
        finally:
            process.kill()
    assert pyml.load_run(out).status == "running"
    cli("resume", out)
    assert_same_run(out, tmp_path / "unbroken.h5")


@pytest.mark.parametrize("solver", ["auto", "mlvr3", "svrg", "adam"])
def test_any_solver_resumes_on_a_table(solver, shop, write, interrupted, cli, tmp_path):
    flags = (write(shop.to_csv(sep=";")), "--target", "bought", "--drop", "income", "--solver", solver)
    flags += ("--max-iterations", 6)
    cli("fit", *flags, "--out", tmp_path / "unbroken.h5")
    interrupted(*flags, "--out", tmp_path / "run.h5")
    cli("resume", tmp_path / "run.h5")
    assert_same_run(tmp_path / "run.h5", tmp_path / "unbroken.h5")


def test_resume_notices_data_that_changed_or_moved(data, interrupted, cli, run_json, tmp_path):
    run = data.with_name("run.h5")
    interrupted(data, "--out", run)
    content, checkpoint = data.read_bytes(), run.read_bytes()

    data.write_bytes(content[:500] + bytes([content[500] ^ 1]) + content[501:])
    result = cli("resume", run)
    assert (result.exit_code, "has changed" in result.stderr) == (2, True)
    data.unlink()
    result = cli("resume", run)
    assert (result.exit_code, "no longer at" in result.stderr) == (2, True)
    assert run.read_bytes() == checkpoint

    data.write_bytes(content)
    shutil.move(data.parent, tmp_path / "moved")
    assert run_json("resume", tmp_path / "moved/run.h5")["status"] == "converged"
