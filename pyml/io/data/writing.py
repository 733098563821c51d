"""CSV output that a spreadsheet can open safely."""

import sys
from collections.abc import Mapping
from typing import Any

import polars as pl

from pyml.io.files import PathLike, write_whole

# A spreadsheet that splits at semicolons or tabs starts a new cell there, quotes or no quotes.
_FORMULA = r"""(^|[;\t\r\n])([\s"]*[=+\-@＝＋－＠])"""
_NUMBER = r"^\s*[+-]?(\d[\d.,]*|\.\d+)([eE][+-]?\d+)?\s*$"


def csv_text(columns: Mapping[str, Any], *, header: bool = True) -> str:
    """Columns as CSV. Text that a spreadsheet would run gets an apostrophe before it; numbers never do."""
    series = [pl.Series(str(k), values) for k, values in enumerate(columns.values())]
    text = pl.DataFrame([_defused(cells) for cells in series]).write_csv(include_header=False)
    if not header:
        return text
    names = pl.DataFrame([_defused(pl.Series(list(columns), dtype=pl.String))]).transpose()
    return names.write_csv(include_header=False) + text


def write_csv(columns: Mapping[str, Any], path: PathLike | None = None) -> None:
    """Write columns as UTF-8 CSV to a path that has been checked, or else to standard output."""
    content = csv_text(columns).encode()
    if path is None:
        sys.stdout.flush()
        sys.stdout.buffer.write(content)
        sys.stdout.buffer.flush()
    else:
        write_whole(path, content)


def _defused(cells: pl.Series) -> pl.Series:
    if cells.dtype != pl.String:
        return cells
    return cells.zip_with(cells.str.contains(_NUMBER), cells.str.replace_all(_FORMULA, "$1'$2"))
