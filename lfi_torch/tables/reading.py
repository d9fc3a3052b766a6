"""Find the numbers in a table of observations, which may have no header to go by."""

import os
import re
import warnings
from collections.abc import Sequence
from itertools import islice
from pathlib import Path

import numpy as np

from lfi_torch.tables.numbers import MISSING, is_gap, is_quantity, readings
from lfi_torch.tables.table import (
    Table,
    header_cells,
    is_comment,
    limited,
    named_in_errors,
    opened_table,
)
from lfi_torch.tables.text import DELIMITERS, Row, decode, key, split

_ROWS_TO_JUDGE = 300  # from which the delimiter and the header are found
# Columns with these names are never data, even if they hold numbers or nothing.
_DATE_NAMES = {"date", "dates", "datum", "fecha", "datetime", "timestamp"}
_REMARK_NAMES = {"note", "notes", "comment", "comments", "remark", "remarks"}


def read_observations(
    path: str | os.PathLike[str],
    names: Sequence[str] | None = None,
    *,
    gaps: bool = False,
    besides: Sequence[str] = (),
    most: int | None = None,
) -> tuple[np.ndarray, list[str]]:
    """A file's numbers (rows, columns), under any title and header; and those columns' names.

    Args:
        names: the columns to take. By default, all that hold numbers, `besides` those named there.
        gaps: whether a missing value is NaN, and not an error.
        most: the largest number of rows to take.
    """

    def values(table: Table) -> tuple[np.ndarray, list[str]]:
        columns = _numeric_columns(table, besides) if names is None else table.columns(names)
        numbers = table.numbers(columns, required=0 if gaps else len(columns))
        _refuse_a_total(table, numbers)
        return numbers, [table.header[column] for column in columns]

    if names is not None or besides:
        with opened_table(path, besides if names is None else names, most) as table:
            return values(table)
    with named_in_errors(path):
        text = decode(Path(path).read_bytes(), [])
        # The ",0" over a Series from pandas would pass for a number with a decimal comma.
        series = re.match(r",0\r?\n[^,\n]+,", text)
        heads = (
            _numeric_part(list(islice(split(text, d), _ROWS_TO_JUDGE)), d, gaps)
            for d in ("," if series else DELIMITERS)
        )
        if not (tables := [table for table in heads if table]):
            raise ValueError("it holds no numbers.")
        delimiter = max(tables, key=_plausibility).delimiter
        whole = _numeric_part(limited(split(text, delimiter), most), delimiter, gaps)
        assert whole is not None
        _refuse_if_ambiguous(whole, text, path)
        return values(whole)


def read_numbers(
    path: str | os.PathLike[str], names: Sequence[str] | None = None, *, gaps: bool = False
) -> np.ndarray:
    """The numbers (rows, columns) of `read_observations`."""
    return read_observations(path, names, gaps=gaps)[0]


def _numeric_columns(table: Table, besides: Sequence[str]) -> list[int]:
    taken, named = table.columns(besides), any(table.header)
    columns = [
        i
        for i, cell in enumerate(table.header)
        if (cell or not named) and i not in taken and key(cell) not in _DATE_NAMES | _REMARK_NAMES
    ]
    if not (columns := [i for i in columns if not table.is_text(i)]):
        raise ValueError(f"it has no column of values besides {list(besides) or 'dates and text'}.")
    return table.in_order(columns) or columns


def _refuse_a_total(table: Table, numbers: np.ndarray) -> None:
    """A spreadsheet's last row may hold the sums of the others."""
    labelled = table.rows and any(
        key(cell) in ("total", "totals", "sum") for cell in table.rows[-1].cells
    )
    if labelled and len(numbers) > 2 and np.allclose(np.nansum(numbers[:-1], 0), numbers[-1]):
        raise ValueError(f"line {table.rows[-1].line} is the total of the others. Delete it.")


def _numeric_part(rows: list[Row], delimiter: str, gaps: bool) -> Table | None:
    """The rows from the first that holds data, under the row above it if that fits as a header."""
    uncommented = [row.cells for row in rows[:_ROWS_TO_JUDGE] if not is_comment(row)]
    usual = next((cells for cells in reversed(uncommented) if _numeric(cells)), None)
    if usual is None:
        return None
    starts = (place for place in range(len(rows)) if _starts_data(rows, place, usual))
    if (place := next(starts, None)) is None:
        return None
    # A lone NA could be a header, and is refused as such unless gaps are expected.
    while place and (gaps or len(usual) > 1) and _has_gaps(rows[place - 1].cells, usual):
        place -= 1
    if _is_pandas_header(rows[place].cells):
        place += 1
    if not (body := [row for row in rows[place:] if not is_comment(row)]):
        return None
    width = max(_width(cells) for _, cells, _ in body)
    header = header_cells(rows[place - 1].cells, delimiter) if place else []
    if header and _width(header) == width - 1 and _has_row_names(body, delimiter, width):
        header = ["", *header]
    elif width < _width(header) <= len(body[0].cells):  # the last column is all gaps
        width = _width(header)
    fits = _width(header) == width
    return Table(header[:width] if fits else [""] * width, body, delimiter)


def _numeric(cells: list[str]) -> set[int]:
    return {i for i, cell in enumerate(cells) if readings(cell) or is_quantity(cell)}


def _width(cells: list[str]) -> int:
    return max((i + 1 for i, cell in enumerate(cells) if cell), default=0)


def _starts_data(rows: list[Row], place: int, usual: list[str]) -> bool:
    """A title may hold a year, but a first row of data with a slip in it must not be dropped."""
    cells, numeric = rows[place].cells, _numeric(rows[place].cells)
    if not numeric or is_comment(rows[place]):
        return False
    if numeric == _numeric(usual) and len(cells) == len(usual):
        return True
    below = rows[place + 1].cells if place + 1 < len(rows) else []
    if len(below) >= len(usual) - 1 and below and not any(map(_is_value, filter(None, below))):
        return False  # the header is still to come
    like_the_data = len(cells) == len(usual) and bool(numeric & {0, *_numeric(usual)})
    return like_the_data or 2 * len(numeric) > sum(map(bool, cells))


def _is_value(cell: str) -> bool:
    return bool(readings(cell)) or is_gap(cell) or is_quantity(cell)


def _has_gaps(cells: list[str], usual: list[str]) -> bool:
    """Whether `cells` are data like the `usual` row, with gaps where they lack its numbers."""
    values = [cell for cell, other in zip(cells, usual) if _is_value(other)]
    return len(cells) == len(usual) and all(map(_is_value, values))


def _is_pandas_header(cells: list[str]) -> bool:
    """Whether they are the numbers 0, 1, ... over unnamed columns, after a blank for the index."""
    return len(cells) > 1 and cells == ["", *map(str, range(len(cells) - 1))]


def _has_row_names(body: list[Row], delimiter: str, width: int) -> bool:
    """Whether rows with one more cell than the header start with a name, as R writes them."""
    first = [cells[0] for _, cells, _ in body]
    if not any(map(readings, first)) or body[0].quoted:
        return True
    counted = first == [str(number + 1) for number in range(len(body))]
    return counted and (delimiter != "," or width > 2)  # else it may be a decimal comma


def _plausibility(table: Table) -> tuple[bool, int, float, bool, int]:
    """Under the right delimiter, each column holds values or labels, and the data start early."""
    rows = [cells for _, cells, _ in table.rows]
    columns = [[c[i] for c in rows if i < len(c)] for i in range(len(table.header))]
    shares = [sum(map(_is_value, cells)) / len(rows) for cells in columns]
    sound = any(sum(bool(readings(c)) or is_quantity(c) for c in cells) for cells in columns)
    sound &= max(shares) > 0.5 and not any(map(_holds_several_values, rows[-1]))
    # Spaces would also cut up a label, such as "5 Jan 2020", and make data of its parts.
    delimited = sound and table.delimiter != " " and len(columns) > 1
    labelled = delimited and min(shares) == 0 and all(len(c) == len(columns) for c in rows)
    return (
        labelled,
        -table.rows[0].line if sound else -(10**9),
        min(share for share in shares if share > 0),
        any(table.header),
        len(table.header),
    )


def _holds_several_values(cell: str) -> bool:
    parts = re.split(r"[\s;|,]+", cell)
    return not _is_value(cell) and all(map(_is_value, parts))


def _refuse_if_ambiguous(table: Table, text: str, path: str | os.PathLike[str]) -> None:
    lines = [table.delimiter.join(cells) for _, cells, _ in table.rows[:_ROWS_TO_JUDGE]]
    first, spaced = table.header[0], re.search(r"\d, +\d", text)
    paired = all(re.fullmatch(r"-?\d+,\d+", line) for line in lines) and not spaced
    if paired and not any(table.header) and '"' not in text:
        raise ValueError(
            f"{lines[0]!r} could be two numbers, or one with a decimal comma. Add a header "
            "line, or put a space after each separating comma."
        )
    if paired and first and re.search(rf"{re.escape(first)}, +\S", text):
        raise ValueError(
            f"{lines[0]!r} could be two numbers, or one with a decimal comma under the name "
            f"{', '.join(table.header)!r}. Use decimal points, or take the comma or the space "
            "out of the header."
        )
    grouped = all(re.fullmatch(r"-?\d{1,3}( \d{3})+", line) for line in lines)
    if grouped and len(table.header) > 1 and not first and any(table.header):
        raise ValueError(
            f"{lines[0]!r} could be a row's name and its value, or one number with a space "
            "between its thousands. Take out the row names or the spaces."
        )
    lone = len(table.header) == 1 and first
    if lone and (first.lower() in MISSING or is_gap(first) or readings(first.split()[-1])):
        raise ValueError(
            f"the line above line {table.rows[0].line} has {first!r}, which could be a header or "
            "a faulty value. Correct the value, or put a plain name under it."
        )
    top, *rest = (cells for _, cells, _ in table.rows[:_ROWS_TO_JUDGE])
    if rest and table.rows[0].line == 1 and top == [str(i) for i in range(len(top))]:
        ambiguity = (
            f"line 1 has {lines[0]!r}, which could be data, or the header that pandas writes"
        )
        fix = "Put a header of names on the first line."
        if len(top) > 2 or all(re.search(r"[.,e]", cell) for cells in rest for cell in cells):
            raise ValueError(f"{ambiguity}. {fix}")
        warnings.warn(f"In {path}, {ambiguity}. It is read as data. {fix}", stacklevel=2)
