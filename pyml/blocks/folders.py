"""The files that make up a folder of data."""

import re
from pathlib import Path


def data_files(path: Path) -> list[Path]:
    """The file itself, or a folder's files in order, without the hidden ones and the markers of Spark."""
    if not path.is_dir():
        return [path]
    files = (file for file in path.rglob("*") if file.is_file())
    shown = (file for file in files if not any(part[0] in "._" for part in file.relative_to(path).parts))
    return sorted(shown, key=_natural_order)


def _natural_order(path: Path) -> list[str]:
    """Puts part.2 before part.10, which is the order of Dask's partitions."""
    return [run.zfill(20) if run.isdecimal() else run for run in re.split(r"(\d+)", str(path))]
