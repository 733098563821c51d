import pytest

from pyml import InputError
from pyml.bridge import connect
from tests.conftest import skip_unless_ci


@pytest.fixture
def julia():
    """The connection to Julia, which the tests share so that it compiles once."""
    try:
        return connect()
    except InputError as error:
        skip_unless_ci(str(error))


@pytest.fixture
def no_julia(monkeypatch, tmp_path):
    """A machine without Julia. Returns the only folder on its PATH."""
    for name in "PYML_JULIA", "PYML_JULIA_ROUTE", "PYML_JULIA_SOURCE":
        monkeypatch.delenv(name, raising=False)
    folder = tmp_path / "bin"
    folder.mkdir()
    monkeypatch.setenv("PATH", str(folder))
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    return folder
