import json

import pytest

ROWS = {
    "mice-quadratic": 3,
    "mice-rate": 4,
    "mice-rosenbrock": 4,
    "mice-logistic": 5,
    "ishigami": 5,
    "multifidelity-svrg": 9,
}


@pytest.mark.parametrize("name", ROWS)
def test_the_quick_version_runs(name, cli, tmp_path):
    ran = cli("reproduce", name, "--quick", "--jobs", 1, "--out", tmp_path, "--json")
    assert ran.exit_code == 0, ran.stderr
    assert len(json.loads(ran.stdout)["rows"]) == ROWS[name]
    assert (tmp_path / "figure.png").read_bytes().startswith(b"\x89PNG")


def test_data_is_refused_where_it_would_be_ignored(cli, tmp_path):
    ran = cli("reproduce", "ishigami", "--data", "mushrooms", "--out", tmp_path)
    assert ran.exit_code == 2
    assert "takes no --data" in ran.stderr
