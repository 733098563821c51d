"""A Parquet file, or a folder of them, as a table."""

from pathlib import Path

import numpy as np
import polars as pl

from pyml.blocks.parquet import ParquetRows
from pyml.io.data.options import ReadOptions, quoted
from pyml.io.data.parts import Table


class ParquetSource:
    """Numeric columns stay numbers. Dates, truth values and categories become text, as they are in a CSV."""

    def __init__(self, name: str, origin: Path | bytes, options: ReadOptions) -> None:
        self._name, self._rows, self._options = name, ParquetRows(name, origin), options
        self.on_disk = isinstance(origin, Path)
        self.shape = (self._rows.rows, len(self._rows.columns))

    def read(self, start: int, stop: int) -> Table:
        """The rows from ``start`` up to ``stop``."""
        columns = []
        for cells in self._rows.read(start, stop, self._rows.columns):
            if cells.dtype.is_nested() or cells.dtype in (pl.Binary, pl.Duration):
                self._options.note(f"left out column {quoted(cells.name)} (neither numbers nor text)")
            elif cells.dtype.is_decimal():
                columns.append(cells.cast(pl.Float64))
            else:
                columns.append(cells if cells.dtype.is_numeric() else cells.cast(pl.String))
        frame = pl.DataFrame(columns)
        return Table(name=self._name, frame=frame, positions=np.arange(start, stop), options=self._options)
