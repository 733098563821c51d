import inspect
import subprocess
import sys

import pytest

import pyml


@pytest.mark.parametrize("module", ["", "pde", "objectives"])
def test_every_public_name_has_a_docstring(module):
    module = getattr(pyml, module) if module else pyml
    for name in module.__all__:
        value = getattr(module, name)
        assert value.__doc__, name
        for member, item in vars(value).items() if inspect.isclass(value) else ():
            if not member.startswith("_") and (inspect.isfunction(item) or isinstance(item, property)):
                assert inspect.getdoc(getattr(value, member)), f"{name}.{member}"


@pytest.mark.parametrize("args", [["--help"], ["pde", "--help"], ["fit", "--help"]])
def test_help_loads_nothing_heavy(args):
    run = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "pyml", *args], capture_output=True, text=True
    )
    loaded = {line.split("|")[-1].strip() for line in run.stderr.splitlines()}
    assert run.returncode == 0
    assert "click" in loaded
    assert not loaded & {"numpy", "h5py", "juliacall", "polars", "rich", "sympy"}


@pytest.mark.parametrize(
    ("args", "cause"), [(["solve"], "No such command 'solve'"), (["show", "--jsn"], "No such option")]
)
def test_a_usage_error_is_one_line(cli, args, cause):
    result = cli(*args)
    assert (result.exit_code, result.stdout) == (2, "")
    assert cause in result.stderr
    assert len(result.stderr.splitlines()) == 1
