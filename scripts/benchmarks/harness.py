"""What every benchmark shares: timing, the data folder, and the record of a result beside its target."""

import json
import os
import sys
import time
from collections.abc import Callable
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]
RESULTS = ROOT / "build" / "benchmarks"

_rows: list[dict[str, object]] = []


def data_dir() -> Path:
    """The folder of reference data."""
    if not Path(os.environ.get("PYML_DATA", "-")).is_dir():
        sys.exit("set PYML_DATA to the folder of reference data")
    return Path(os.environ["PYML_DATA"])


def best_time(call: Callable[[], object], repeats: int = 5, budget: float = 2.0) -> float:
    """The least wall time of up to ``repeats`` calls, stopping early once ``budget`` seconds are spent.

    It first sleeps until the last library's worker threads have stopped spinning.
    """
    time.sleep(0.15)
    times: list[float] = []
    while len(times) < repeats and sum(times) < budget:
        start = time.perf_counter()
        call()
        times.append(time.perf_counter() - start)
    return min(times)


def duration(seconds: float) -> str:
    """Seconds as short text."""
    return f"{seconds * 1e3:.3g} ms" if seconds < 0.9995 else f"{seconds:.3g} s"


def report(
    case: str, ours: str, peer: str = "", result: str = "", target: str = "", met: bool | None = None
) -> None:
    """Print one row of the running script's table and keep it for ``run_all.py``.

    ``met`` is None where the row has no target. The script's docstring becomes the method above its table.
    """
    verdict = "" if met is None else "met" if met else "missed"
    row = {"case": case, "pyml": ours, "peer": peer, "result": result, "target": target, "verdict": verdict}
    print(" | ".join(row.values()), flush=True)
    _rows.append(dict(row))
    RESULTS.mkdir(parents=True, exist_ok=True)
    (RESULTS / f"{Path(sys.argv[0]).stem}.json").write_text(json.dumps(_rows, indent=1))
