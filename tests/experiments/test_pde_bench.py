import csv
import json
from types import SimpleNamespace

import numpy as np
import pytest

from pyml.experiments import pde_runs, pde_study
from pyml.experiments.pde_runs import Case


@pytest.fixture
def bench(cli, tmp_path):
    return lambda *args: cli("pde", "bench", "--backend", "numpy", "--jobs", 1, "--out", tmp_path, *args)


def test_a_table_beside_the_published_values(bench):
    first = json.loads(bench("--table", 4, "--runs", 2, "--json").stdout)
    lm, mlm, auto = first["rows"]
    assert [(row["method"], row["successes"]) for row in first["rows"]] == [
        ("lm", 2),
        ("mlm", 2),
        ("auto", 1),
    ]
    assert (lm["paper_iterations"], mlm["paper_saving"]) == (1159, "1.2–1.9–3.1")
    assert auto["rmse"] < lm["rmse"] < lm["paper_rmse"]
    assert mlm["coarse_tried"] > 0
    assert mlm["saving"].count("–") == 2
    again = bench("--table", 4, "--runs", 2, "--format", "csv")
    assert "0 computed, 5 reused" in again.stderr
    assert float(next(csv.DictReader(again.stdout.splitlines()))["rmse"]) == lm["rmse"]


def test_multilevel_options_reach_mlm_alone(bench):
    result = bench(
        "--table",
        9,
        "--runs",
        1,
        "--auto-runs",
        0,
        "--coarse-model",
        "galerkin",
        "--max-iterations",
        6,
        "--json",
    )
    assert result.exit_code == 0
    assert json.loads(result.stdout)["rows"][1]["coarse_accepted"] > 0


def test_a_failed_run_is_a_row_that_says_so(bench, monkeypatch):
    monkeypatch.setattr(pde_runs, "_warm_up", lambda backend: 1 / 0)
    result = bench("--table", 4, "--runs", 1, "--auto-runs", 0, "--json")
    assert result.exit_code == 1
    assert all("1 failed" in row["failures"] for row in json.loads(result.stdout)["rows"])


@pytest.mark.parametrize(
    "args", [("--table", 1), ("--activation", "relu"), ("--rebuild", -1), ("--study", "--table", 2)]
)
def test_bad_options_are_refused_before_any_run(bench, tmp_path, args):
    assert bench(*args).exit_code == 2
    assert not list(tmp_path.iterdir())


def test_savings_count_only_at_equal_results():
    def run(losses, flops, success):
        trace = {"loss": np.array(losses), "flops": np.array(flops)}
        return SimpleNamespace(
            trace=trace, loss=losses[-1], info={"flops": flops[-1]}, success=success, iterations=4
        )

    # The rival does half the work in as many iterations, and gets half as far.
    lm, rival = (
        run([16, 8, 4, 2, 1], [0, 10, 20, 30, 40], True),
        run([16, 8, 8, 4, 4], [0, 10, 10, 20, 20], False),
    )
    assert pde_runs.saving_at_iteration(lm, rival) == 2
    assert pde_runs.saving_at_loss(lm, rival) == 1
    assert np.isnan(pde_runs.saving_at_test(lm, rival))
    assert pde_runs.span([1, np.nan, 4]) == "1.0–2.5–4.0"


def test_the_study_ranks_sound_settings_first_and_tests_on_other_seeds(bench, monkeypatch, tmp_path):
    monkeypatch.setattr(pde_study, "OPEN_POINTS", {"start": ("normal", "spread")})
    monkeypatch.setattr(pde_study, "SEARCH_SEEDS", (100,))
    for name in "SEARCH_CASES", "TEST_CASES":
        monkeypatch.setattr(pde_study, name, (Case("liouville-2d", 1),))
    rows = json.loads(bench("--study", "--runs", 1, "--json").stdout)["rows"]
    searched = [(row["setting"], row["sound"]) for row in rows if row["stage"] == "search"]
    assert searched == [("spread", 1), ("normal", 0)]
    assert [row["pairs"] for row in rows if row["stage"] == "test"] == [1] * 4
    assert len(list(tmp_path.glob("*seed=0-*"))) == 5
