"""A column of labels or categories, held as its distinct texts."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import polars as pl
from numpy.typing import NDArray

from pyml.blocks.labels import distinct, places
from pyml.core.types import Indices
from pyml.io.data.options import ReadOptions, listed
from pyml.io.data.spelling import MISSING_TEXTS, category_key

# The spelling of every cell that has no value.
EMPTY = ""


@dataclass(frozen=True)
class Cells:
    """Distinct trimmed texts, and each row's position among them."""

    texts: list[str]
    positions: Indices
    keep_case: bool

    @classmethod
    def of(cls, column: pl.Series, options: ReadOptions) -> "Cells":
        """Split up a column of text or numbers."""
        if column.dtype == pl.String:
            column = column.fill_null(EMPTY) if column.has_nulls() else column
            spellings = column.unique().sort()
            positions = column.cast(pl.Enum(spellings)).to_physical().to_numpy().astype(np.intp)
            texts = spellings.to_list()
        else:
            values = column.to_numpy()
            numbers = distinct(values)
            positions = places(numbers, values).astype(np.intp)
            texts = [EMPTY if text == "nan" else text.removesuffix(".0") for text in map(str, numbers)]
        missing = {text.strip().lower() for text in options.missing or MISSING_TEXTS}
        texts = [EMPTY if text.lower() in missing else text for text in map(str.strip, texts)]
        return cls(texts, positions, options.keep_case)

    def counts(self) -> Counter[str]:
        """How many rows have each text."""
        counts: Counter[str] = Counter()
        for text, count in zip(self.texts, np.bincount(self.positions).tolist(), strict=True):
            counts[text] += count
        return counts

    def filled(self) -> NDArray[np.bool_]:
        """Which rows have a value."""
        if EMPTY not in self.texts:
            return np.ones(len(self.positions), bool)
        return np.array([text != EMPTY for text in self.texts], bool)[self.positions]

    def texts_of(self, rows: NDArray[np.bool_]) -> list[str]:
        """The distinct texts of some rows."""
        return sorted({self.texts[k] for k in np.unique(self.positions[rows])})

    def codes(self, levels: Sequence[str]) -> Indices:
        """Each row's position among ``levels``, however it spells its level; -1 if it has none of them."""
        numbers = {category_key(level, self.keep_case): k for k, level in enumerate(levels)}
        codes = [numbers.get(category_key(text, self.keep_case), -1) for text in self.texts]
        return np.array(codes, np.intp)[self.positions]


def merge_spellings(what: str, counts: Counter[str], options: ReadOptions) -> dict[str, int]:
    """The levels in order, numbers first and by value, each in its commonest spelling and with its count."""
    groups: dict[str, list[str]] = {}
    for text in sorted(counts, key=lambda text: (-counts[text], text)):
        groups.setdefault(category_key(text, options.keep_case), []).append(text)
    if merged := next((texts for texts in groups.values() if len(texts) > 1), None):
        cased = len({category_key(text, keep_case=True) for text in merged}) > 1
        advice = " (--keep-case keeps them apart)" if cased else ""
        options.note(f"in {what}, spellings such as {listed(merged)} count as one{advice}")
    return {groups[key][0]: sum(counts[text] for text in groups[key]) for key in sorted(groups, key=_order)}


def _order(key: str) -> tuple[bool, float, str]:
    numeric = key.removeprefix("-").replace(".", "", 1).isdecimal()
    return not numeric, float(key) if numeric else 0.0, key
