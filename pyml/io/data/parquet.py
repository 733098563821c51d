"""A Parquet file, or a folder of them, as a table."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import polars as pl

from pyml.core.errors import InputError
from pyml.io.data.options import ReadOptions, quoted
from pyml.io.data.parts import Table


class ParquetSource:
    """Parquet files with the same columns. Folders named ``column=value`` add that column."""

    def __init__(
        self, name: str, files: list[Path] | bytes, options: ReadOptions, *, hive: bool = False
    ) -> None:
        self._name, self._files, self._options, self._hive = name, files, options, hive
        self.on_disk = not isinstance(files, bytes)
        with self._scan() as scan:
            schema = scan.collect_schema()
            self.shape = (scan.select(pl.len()).collect().item(), len(schema))
        self._columns = []
        for column, kind in schema.items():
            if kind.is_nested() or kind in (pl.Binary, pl.Duration) or column.startswith("__"):
                what = "an index" if column.startswith("__") else "neither numbers nor text"
                options.note(f"left out {quoted(column)}, which is {what}")
            else:
                self._columns.append(column)

    def read(self, start: int, stop: int) -> Table:
        """The rows from ``start`` up to ``stop``."""
        with self._scan() as scan:
            frame = scan.slice(start, stop - start).select(pl.selectors.by_name(self._columns)).collect()
        frame = pl.DataFrame(
            [cells if cells.dtype.is_numeric() else cells.cast(pl.String) for cells in frame]
        )
        return Table(name=self._name, frame=frame, positions=np.arange(start, stop), options=self._options)

    @contextmanager
    def _scan(self) -> Iterator[pl.LazyFrame]:
        try:
            yield pl.scan_parquet(self._files, glob=False, hive_partitioning=self._hive)
        except (pl.exceptions.PolarsError, pl.exceptions.PanicException, OSError) as error:
            reason = str(error).strip().splitlines()[0]
            raise InputError(f"cannot read {self._name} as Parquet: {reason}") from None
