"""Where Julia and the Julia package are, and the environment that Julia should start in."""

import hashlib
import json
import os
import shutil
import sys
from dataclasses import dataclass
from pathlib import Path

from pyml.core.errors import InputError, check_choice
from pyml.core.machine import core_count

ROUTES = ("child", "juliacall")

_HERE = Path(__file__).resolve().parent


def shipped(in_wheel: str, in_checkout: str) -> Path:
    """A file or folder that a wheel carries beside this module, and a checkout elsewhere."""
    return _HERE / in_wheel if (_HERE / in_wheel).exists() else _HERE.parents[1] / in_checkout


PACKAGE = shipped("MultilevelLM", "julia")


@dataclass(frozen=True)
class Julia:
    """A Julia, the route to it, and the environment that juliapkg made for it, if there is one."""

    route: str
    executable: str = ""
    project: str = ""


def cache_folder() -> Path:
    """Where ``pyml julia setup`` keeps what it gets."""
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "pyml"


def debian_prefix() -> Path:
    """Where Debian's Julia is unpacked."""
    return cache_folder() / "debian-julia"


def juliapkg_record() -> Path:
    """The file that says what juliapkg installed. Each Python environment has its own."""
    return cache_folder() / f"juliapkg-{hashlib.sha256(os.fsencode(sys.prefix)).hexdigest()[:12]}.json"


def find_julia() -> Julia:
    """The Julia to use: ``PYML_JULIA``, else what ``pyml julia setup`` got, else the one on the ``PATH``.

    It starts and downloads nothing. ``PYML_JULIA_ROUTE`` overrides the route.
    """
    route = os.environ.get("PYML_JULIA_ROUTE")
    if route:
        check_choice("PYML_JULIA_ROUTE", route, ROUTES)
    named = os.environ.get("PYML_JULIA")
    if named and route != "juliacall":
        if not (executable := shutil.which(named)):
            raise InputError(f"PYML_JULIA is {named}, which is not a program; correct it or unset it")
        return Julia("child", executable)
    if recorded := _recorded():
        return Julia(route or "juliacall", *recorded)
    if route == "juliacall":
        return Julia(route)
    if executable := shutil.which(str(debian_prefix() / "bin" / "julia")) or shutil.which("julia"):
        return Julia("child", executable)
    raise InputError("no Julia found: run `pyml julia setup`, or set PYML_JULIA to a julia program")


def _recorded() -> tuple[str, str] | None:
    try:
        record = json.loads(juliapkg_record().read_text())
        usable = shutil.which(record["executable"]) and Path(record["project"]).is_dir()
    except (OSError, ValueError, KeyError, TypeError):
        return None
    return (record["executable"], record["project"]) if usable else None


def child_environment(julia: Julia) -> dict[str, str]:
    """The environment for a Julia process. The user's own settings win."""
    defaults = {
        "JULIA_NUM_THREADS": str(_threads()),
        "OPENBLAS_NUM_THREADS": str(_threads()),
        # Kernels and BLAS take turns, so neither one's idle threads may spin for long.
        "JULIA_THREAD_SLEEP_THRESHOLD": "100000",
        "OPENBLAS_THREAD_TIMEOUT": "18",
    }
    if kernel := blas_kernel(_cpu_flags()):
        defaults["OPENBLAS_CORETYPE"] = kernel
    # The empty entry stands for Julia's defaults, where a user may have added AlgebraicMultigrid.jl.
    projects = [str(PACKAGE), *filter(None, [julia.project]), os.environ.get("JULIA_LOAD_PATH", "")]
    return {**defaults, **os.environ, "JULIA_LOAD_PATH": os.pathsep.join(projects)}


def blas_kernel(flags: set[str]) -> str | None:
    """The best OpenBLAS kernel that a processor with these flags can run.

    An old OpenBLAS goes by the processor's model, and takes its slowest kernel for one newer than itself.
    """
    if {"avx512f", "avx512cd", "avx512bw", "avx512dq", "avx512vl"} <= flags:
        return "SkylakeX"
    return "Haswell" if {"avx2", "fma"} <= flags else None


def _cpu_flags() -> set[str]:
    try:
        with Path("/proc/cpuinfo").open() as lines:
            return set(next((line for line in lines if line.startswith("flags")), "").split())
    except OSError:
        return set()


def _threads() -> int:
    """Every core that this process may use, unless the user or a sweep has capped the numerical libraries."""
    for name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"):
        if (value := os.environ.get(name, "")).isdecimal() and int(value):
            return int(value)
    return core_count()
