"""CSV, TSV and their relatives, as a table of text."""

import re
from collections.abc import Iterator, Sequence
from functools import partial
from itertools import islice

import numpy as np
import polars as pl

from pyml.core.errors import InputError
from pyml.io.data.layout import Layout, find_layout, records, skip_lines
from pyml.io.data.options import ReadOptions, counted, quoted
from pyml.io.data.parts import Table
from pyml.io.data.spelling import is_number

_TOTAL = re.compile(r"(grand |sub)?totals?:?|sum(me)?:?|gesamt:?", re.IGNORECASE)
_BATCH = 50_000


def read_delimited(name: str, content: bytes, options: ReadOptions, expect: Sequence[str]) -> Table:
    """Read UTF-8 text whose header, if it has one, probably holds the names in ``expect``."""
    layout = find_layout(name, content, options, expect)
    body = content[skip_lines(content, layout.skip) :]
    if layout.delimiter == " ":
        body = _single_spaced(body)
    frame = _parse_regular(body, layout)
    if frame is None:
        frame = _parse_irregular(name, body, layout, options)
    table = Table(
        name=name,
        frame=frame,
        positions=np.arange(frame.height),
        line_of=partial(_line_of, body, layout),
        options=options,
        delimiter=layout.delimiter,
        has_header=layout.has_header,
    )
    table = _without_total(_without_filler(table))
    if not len(table):
        raise InputError(f"{name} has a header and no rows")
    return table


def _single_spaced(body: bytes) -> bytes:
    if body.startswith(b" ") or any(pair in body for pair in (b"  ", b" \n", b"\n ")):
        return b"\n".join(b" ".join(line.split()) for line in body.split(b"\n"))
    return body


def _line_of(body: bytes, layout: Layout, position: int) -> int:
    return next(islice(records(body, layout.delimiter, layout.skip), position, None)).line


def _parse_regular(body: bytes, layout: Layout) -> pl.DataFrame | None:
    """One row for each record, by polars; None if the quoting or a record's length is irregular."""
    separator = layout.delimiter.encode()
    has_quotes = b'"' in body
    if has_quotes and separator != b" " and (separator + b' "' in body or b'\n "' in body):
        return None
    try:
        frame = pl.read_csv(
            body, has_header=False, separator=layout.delimiter, schema=dict.fromkeys(layout.names, pl.String)
        )
    except pl.exceptions.PolarsError:
        return None
    if not frame[:, -1].has_nulls():
        return frame
    # polars pads a short record in silence, so count the separators.
    expected = (frame.width - 1) * (frame.height - len(re.findall(rb"\n *(?=\n)", body)))
    if has_quotes:
        expected += sum(column.str.count_matches(layout.delimiter, literal=True).sum() for column in frame)
    return frame if body.count(separator) == expected else None


def _parse_irregular(name: str, body: bytes, layout: Layout, options: ReadOptions) -> pl.DataFrame:
    """The same by the standard library, which is slower, forgives stray quotes and knows its line."""
    rows = _checked_rows(name, body, layout, options)
    schema = dict.fromkeys(layout.names, pl.String)
    frames = [pl.DataFrame(schema=schema)]
    while batch := list(islice(rows, _BATCH)):
        frames.append(pl.DataFrame(batch, schema=schema, orient="row"))
    return pl.concat(frames).select(pl.all().replace("", None))


def _checked_rows(name: str, body: bytes, layout: Layout, options: ReadOptions) -> Iterator[list[str]]:
    width = len(layout.names)
    blank = [""] * width
    for record in records(body, layout.delimiter, layout.skip):
        fields = record.fields
        if record.last_line > record.line and _swallows_rows(fields, layout):
            raise InputError(f"{name}, line {record.line}: a quote is left open")
        if len(fields) == width or (len(fields) > width and not "".join(fields[width:]).strip()):
            yield fields[:width]
        elif not record.filled:
            yield blank
        elif _is_remark(fields):
            options.note(f"skipped the remark {quoted(fields[0])} on line {record.line}")
            yield blank
        else:
            raise InputError(
                f"{name}, line {record.line}: {counted(len(fields), 'field')} where the table has {width}; "
                "mend the line, or check --delimiter and --header-line"
            )


def _swallows_rows(fields: list[str], layout: Layout) -> bool:
    """Whether a quoted field holds what looks like whole rows."""
    lines = (line for field in fields for line in field.split("\n")[1:])
    return any(line.count(layout.delimiter) >= max(len(layout.names) - 1, 1) for line in lines)


def _is_remark(fields: list[str]) -> bool:
    """Whether a record of the wrong length is a comment or a footnote, and not a row that was cut short."""
    text = fields[0].strip()
    return text.startswith(("#", "```")) or (len(fields) == 1 and " " in text and not is_number(text))


def _without_filler(table: Table) -> Table:
    """Drop empty rows, repeats of the header, and empty columns that have no name."""
    frame = table.frame
    empty = repeated = np.arange(frame.height)
    for column in reversed(frame.get_columns()):
        if len(empty):
            cells = column if len(empty) == frame.height else column.gather(empty)
            empty = empty[(cells.str.strip_chars() == "").fill_null(True).to_numpy()]
        if len(repeated) and not column.name.startswith("unnamed "):
            repeated = repeated[
                (column.gather(repeated).str.strip_chars() == column.name).fill_null(False).to_numpy()
            ]
    keep = np.ones(frame.height, bool)
    keep[empty] = False
    if len(repeated) and table.has_header and not all(map(is_number, frame.columns)):
        table.options.note(f"skipped {counted(len(repeated), 'repeat')} of the header")
        keep[repeated] = False
    table = table.take(keep)
    unnamed = [column for column in table.frame if column.name.startswith("unnamed ") or not table.has_header]
    if not table.has_header:
        unnamed = unnamed[-1:]
    table.frame = table.frame.drop(c.name for c in unnamed if len(c) and c.null_count() == len(c))
    return table


def _without_total(table: Table) -> Table:
    """Drop a last row that a spreadsheet added up."""
    if len(table) < 2:
        return table
    for column in table.frame:
        cell = column[-1]
        if cell and _TOTAL.fullmatch(cell.strip()) and (column == cell).sum() == 1:
            table.options.note(f"skipped the last row, which is marked {quoted(cell)}")
            return table.take(np.arange(len(table)) < len(table) - 1)
    return table
