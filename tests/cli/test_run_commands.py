import json

import numpy as np
import pytest

import pyml
from pyml.core.trace import Trace
from pyml.experiments.convergence import convergence_figure


def result(**columns):
    loss = [4.0, 3.0, 2.0, 1.0]
    trace = Trace({"iteration": range(4), "loss": loss, "gradient_norm": loss, "seconds": range(4)} | columns)
    return pyml.Result(
        x=np.zeros(2),
        status=pyml.Status.BUDGET,
        method="sgd",
        loss=np.nan,
        gradient_norm=1.0,
        iterations=3,
        seconds=3.0,
        trace=trace,
    )


@pytest.fixture
def path(tmp_path):
    pyml.save_run(tmp_path / "run.h5", result())
    return tmp_path / "run.h5"


def marks(run):
    lines = convergence_figure({"run": run}).axes[0].lines[1:]
    return {line.get_marker(): line.get_xdata().tolist() for line in lines if line.get_xdata().size}


def test_events_are_marked_where_they_happened():
    assert marks(result(event=["", "drop", "drop clip", "restart"])) == {"x": [1, 2], "|": [2], "s": [3]}
    assert marks(result(level=[0, 1, 0, 1], accepted=[True, False, True, True])) == {"+": [1], "v": [3]}
    assert marks(result(coarse_step=[0.0, 1.0, 0.0, 0.5])) == {"+": [2], "v": [1, 3]}
    assert marks(result(neurons=[8, 8, 16, 16])) == {"D": [2]}


def test_a_loss_that_was_not_measured_gets_no_panel():
    figure = convergence_figure({"run": result(loss=[np.nan] * 4)}, "seconds")
    assert [(panel.get_xlabel(), panel.get_ylabel()) for panel in figure.axes] == [
        ("seconds", "gradient norm")
    ]


def test_show_prints_strict_json(cli, path):
    shown = json.loads(cli("show", path, "--json").stdout)
    assert (shown["status"], shown["loss"], shown["weights"]) == ("budget", None, 2)


def test_plot_writes_beside_the_run_and_replaces_nothing(cli, path):
    assert cli("plot", path).exit_code == 0
    assert path.with_suffix(".png").read_bytes().startswith(b"\x89PNG")
    assert "--force" in cli("plot", path).stderr
    assert cli("plot", path, "--force").exit_code == 0


@pytest.mark.parametrize(
    ("command", "options", "cause"),
    [
        ("plot", ["--against", "flops"], "no numeric column 'flops'"),
        ("plot", ["--solution"], "one run of pyml pde solve"),
        ("plot", ["--out", "figure.bmp"], "figure format"),
        ("resume", [], "does not hold its objective"),
    ],
)
def test_bad_requests_name_the_cause(cli, path, command, options, cause):
    outcome = cli(command, path, *options)
    assert outcome.exit_code == 2
    assert cause in outcome.stderr


@pytest.mark.parametrize("command", ["show", "plot", "resume"])
def test_a_truncated_file_is_bad_input(cli, path, command):
    path.write_bytes(path.read_bytes()[:2000])
    outcome = cli(command, path)
    assert outcome.exit_code == 2
    assert "truncated" in outcome.stderr
