"""The ways in which people spell numbers, categories, column names and "no value"."""

import re
import unicodedata
from collections.abc import Collection
from decimal import Decimal

import polars as pl

# Dashes and "None" are often real categories, so they mean "no value" only among numbers.
MISSING_TEXTS = ("na", "n/a", "#n/a", "<na>", "nan", "null", "\\n", "?")
MISSING_NUMBERS = (*MISSING_TEXTS, "none", "n.a.", "-", "--", "–", "—", ".")

# A number that reads one way with a decimal point and another with a decimal comma.
TWO_WAYS = "^[^0-9.,]*[1-9][0-9]{0,2}[.,][0-9]{3}[^0-9.,]*$"

_CURRENCY = r"[$€£¥₹]"
_NUMBER = re.compile(r"[+-]?((0|[1-9]\d*)(\.\d*|,00?)?|\.\d+)(e[+-]?\d{1,3})?", re.ASCII)


def is_missing(cells: pl.Series, spellings: Collection[str]) -> pl.Series:
    """Which trimmed cells are empty or spell "no value"."""
    return cells.str.to_lowercase().is_in(["", *(text.strip().lower() for text in spellings)]).fill_null(True)


def parse_numbers(cells: pl.Series, decimal: str) -> pl.Series:
    """Trimmed cells as numbers with the decimal mark ``decimal``, and null where a cell is no such number.

    Digits may be grouped in threes (or the Indian way) by the other mark, a space or an apostrophe. A number
    may carry a currency sign, a per cent sign, a typographic or trailing minus, or brackets for a minus.
    """
    cells = cells.str.normalize("NFKC").str.replace_all("[−–]", "-")
    # Only one currency is taken off, so that a column that mixes them is not read as comparable numbers.
    signs = cells.str.extract(f"({_CURRENCY})").drop_nulls()
    if len(signs):
        cells = cells.str.replace(rf" ?\{signs[0]} ?" if signs[0] == "$" else f" ?{signs[0]} ?", "")
    scale = cells.str.ends_with("%").cast(pl.Float64) * 99 + 1
    cells = cells.str.replace(" ?%$", "").str.replace(r"^\(([\d.,' ]+)\)$|^([\d.,' ]+)-$", "-$1$2")

    group = f"[{',' if decimal == '.' else '.'} '’]"
    whole = rf"[1-9]\d{{0,2}}({group}\d{{3}})+|[1-9]\d?({group}\d\d)+{group}\d{{3}}|\d*"
    valid = cells.str.contains(rf"^[+-]?({whole})([{decimal}]\d*)?([eEdD][+-]\d+|[eE]\d+)?$")
    plain = cells.str.replace_all(group, "").str.replace(",", ".").str.replace("[dD]", "e")
    return (plain.cast(pl.Float64, strict=False) / scale).set(~valid.fill_null(False), None)


def is_number(text: str) -> bool:
    """Whether one cell looks like a number, with either decimal mark."""
    pattern = rf"[-+−(]?{_CURRENCY}?-?[.,]?\d[\d.,'\s]*([eEdD][-+]?\d+)?\s?(%|-|\)|{_CURRENCY})?"
    return re.fullmatch(pattern, text.strip()) is not None


def category_key(text: str, keep_case: bool = False) -> str:
    """What all spellings of a category or label share: ``Yes``, ``yes.`` and `` YES``; ``+1`` and ``1.0``."""
    text = " ".join(unicodedata.normalize("NFKC", text).replace("\0", "").split())
    text = text.translate(str.maketrans("‘’“”–−", "''\"\"--"))
    if _NUMBER.fullmatch(text.lower()):
        digits = f"{Decimal(text.replace(',', '.')):zf}"
        return digits.rstrip("0").rstrip(".") if "." in digits else digits
    text = text.removesuffix(".") or text
    return text if keep_case else text.casefold()


def name_key(name: str) -> str:
    """What all spellings of a column name share: ``PassengerId``, ``passenger_id`` and ``Passenger ID``."""
    return re.sub(r"[\s_]+", "", unicodedata.normalize("NFKC", name).casefold())
