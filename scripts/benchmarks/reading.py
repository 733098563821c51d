"""Reading data files.

Each file is read from the page cache, with all of pyml's detection and checks, and times are the best of
three. A LIBSVM file is read to a sparse matrix and classes, against `load_svmlight_file`. A CSV file is read
to a table of numbers and text, against `read_csv`; and on to the encoded matrix of `pyml fit`, against
`read_csv` followed by `get_dummies` and `to_numpy`. The generated LIBSVM rows have 12 entries among 1000
features, and the generated CSV rows ten numbers, two categories and a label. Growth compares reading and
encoding 1,000,000 rows with 100,000, each in a new process, in time and in added peak memory; 10x is linear.
"""

import json
import subprocess
import sys
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
from harness import ROOT, best_time, data_dir, duration, report
from sklearn.datasets import load_svmlight_file

from pyml.fitting.dataset import load_xy, open_labelled
from pyml.io.data import ReadOptions

SMALL, LARGE = 100_000, 1_000_000
MEASURE = """
import json, sys, time, psutil, scipy.sparse
from pathlib import Path
from pyml.fitting import load_xy
before, start = psutil.Process().memory_info().rss, time.perf_counter()
load_xy(sys.argv[1])
seconds = time.perf_counter() - start
peak = 1024 * int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0])
print(json.dumps([seconds, peak - before]))
"""


def libsvm_rows(rows: int, rng: np.random.Generator) -> pl.DataFrame:
    indices = np.cumsum(rng.integers(1, 84, (12, rows)), axis=0)
    pairs = [
        pl.Series(index).cast(str) + ":" + pl.Series(rng.random(rows).round(5)).cast(str) for index in indices
    ]
    return pl.DataFrame({"y": rng.choice([-1, 1], rows)} | {str(k): pair for k, pair in enumerate(pairs)})


def csv_rows(rows: int, rng: np.random.Generator) -> pl.DataFrame:
    columns = {f"x{k}": rng.standard_normal(rows).round(5) for k in range(10)}
    for name, levels in (
        ("colour", ["red", "green", "blue"]),
        ("size", ["S", "M", "L"]),
        ("y", ["yes", "no"]),
    ):
        columns[name] = rng.choice(levels, rows)
    return pl.DataFrame(columns)


def generated(kind: str, rows: int) -> Path:
    path = ROOT / "build" / "data" / f"generated-{rows}.{kind}"
    if not path.exists():
        path.parent.mkdir(parents=True, exist_ok=True)
        is_csv = kind == "csv"
        frame = (csv_rows if is_csv else libsvm_rows)(rows, np.random.default_rng(0))
        frame.write_csv(path, separator="," if is_csv else " ", include_header=is_csv)
    return path


def race(
    case: str, ours: Callable[[], object], peer: str, theirs: Callable[[], object], judged: bool = True
) -> None:
    own, other = best_time(ours, 3, 3), best_time(theirs, 3, 3)
    target = ("no slower", own <= other) if judged else ()
    report(case, duration(own), f"{peer} {duration(other)}", f"{other / own:.2f}x the speed", *target)


def race_libsvm(case: str, path: Path) -> None:
    race(case, lambda: load_xy(path), "scikit-learn", lambda: load_svmlight_file(path))


def race_csv(case: str, path: Path, separator: str = ",") -> None:
    def read() -> pd.DataFrame:
        return pd.read_csv(path, sep=separator)

    def encode() -> object:
        frame = read()
        return frame.pop("y").factorize(), pd.get_dummies(frame).to_numpy(float)

    race(f"{case}, read", lambda: open_labelled(path, ReadOptions()), "pandas", read)
    race(f"{case}, read and encode", lambda: load_xy(path), "pandas", encode, judged=False)


def growth(kind: str) -> None:
    small, large = (
        json.loads(subprocess.check_output([sys.executable, "-c", MEASURE, generated(kind, rows)]))
        for rows in (SMALL, LARGE)
    )
    for k, (what, text) in enumerate([("time", duration), ("memory", lambda size: f"{size / 1e6:.0f} MB")]):
        ratio = large[k] / small[k]
        ours = f"{text(small[k])} to {text(large[k])}"
        report(f"generated {kind}, growth of {what}", ours, "", f"{ratio:.1f}x", "at most 12x", ratio <= 12)


def main() -> None:
    for name in ("a9a", "ijcnn1", "reuters"):
        race_libsvm(name, data_dir() / "libsvm" / name)
    race_csv("bank-additional.csv", data_dir() / "csv/bank-additional.csv", ";")
    for kind, run in (("libsvm", race_libsvm), ("csv", race_csv)):
        for rows in (SMALL, LARGE):
            run(f"generated {kind}, {rows:,} rows", generated(kind, rows))
        growth(kind)


if __name__ == "__main__":
    main()
