"""Getting a Julia, which happens only on request: through juliapkg, or else from Debian's archive."""

import os
import shutil
import signal
import subprocess
import sys
from collections.abc import Callable, Sequence
from contextlib import suppress

from pyml.bridge.locate import cache_folder, debian_prefix, juliapkg_record, shipped
from pyml.bridge.routes import Connection, JuliaError, connect
from pyml.core.errors import InputError

# juliapkg has no time limit of its own, logs to stdout and keeps global state, so it runs in its own process.
_RESOLVE = """
import json, socket, sys
import juliapkg

socket.setdefaulttimeout(30)
juliapkg.add("AlgebraicMultigrid", "2169fc97-5a83-5252-b627-83903c6c433c", version="1, 2")
try:
    juliapkg.resolve()
except BaseException:
    juliapkg.rm("AlgebraicMultigrid")
    raise
with open(sys.argv[1], "w") as record:
    json.dump({"executable": juliapkg.executable(), "project": juliapkg.project()}, record)
"""


def set_up(source: str, timeout: float, say: Callable[[str], object]) -> Connection:
    """Return a working Julia, getting one first if there is none. Starting it also compiles the package.

    ``source`` is ``juliapkg``, ``debian``, or ``auto`` for each in turn; each may take ``timeout`` seconds.
    Asking for juliapkg by name installs it beside any other Julia, because the juliacall route needs it.

    Raises:
        InputError: If ``PYML_JULIA`` names a Julia that does not work, which no download would mend.
        JuliaError: If no source gave a working Julia.
    """
    if source != "juliapkg" or juliapkg_record().exists():
        try:
            return connect()
        except InputError:
            if os.environ.get("PYML_JULIA"):
                raise
    cache_folder().mkdir(parents=True, exist_ok=True)
    failures = []
    for name in _SOURCES if source == "auto" else [source]:
        say(f"Getting Julia through {name}, for at most {timeout:g} seconds.")
        try:
            juliapkg_record().unlink(missing_ok=True)
            _SOURCES[name](timeout)
            return connect()
        except (JuliaError, InputError) as error:
            failures.append(f"{name}: {error}")
    raise JuliaError(
        f"could not get Julia ({'; '.join(failures)}). Install it, and set PYML_JULIA to the program"
    )


def _from_juliapkg(timeout: float) -> None:
    _run([sys.executable, "-P", "-c", _RESOLVE, str(juliapkg_record())], timeout)


def _from_debian(timeout: float) -> None:
    if not (shutil.which("apt-get") and shutil.which("bash")):
        raise JuliaError("this is not a Debian system")
    _run(["bash", str(shipped("debian-julia", "scripts/debian-julia")), str(debian_prefix())], timeout)


_SOURCES = {"juliapkg": _from_juliapkg, "debian": _from_debian}


def _run(command: Sequence[str], timeout: float) -> None:
    """Run an installer. On a timeout or Ctrl-C, end it together with whatever it started."""
    with subprocess.Popen(
        command,
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        start_new_session=True,
    ) as process:
        try:
            output = process.communicate(timeout=timeout)[0]
        except subprocess.TimeoutExpired:
            raise JuliaError(f"no result in {timeout:g} seconds") from None
        finally:
            if process.returncode is None:
                with suppress(ProcessLookupError):
                    os.killpg(process.pid, signal.SIGKILL) if hasattr(os, "killpg") else process.kill()
    if process.returncode:
        lines = output.decode(errors="replace").strip().splitlines()
        raise JuliaError(lines[-1][:200] if lines else f"exit code {process.returncode}")
