"""Find the numbers in a file of observations, which may have no header to go by."""

import os
import re
import warnings
from collections.abc import Sequence
from dataclasses import replace
from itertools import islice
from typing import Any, NamedTuple

import numpy as np

from lfi_torch.tables.arrays import chosen_arrays
from lfi_torch.tables.formats import Text
from lfi_torch.tables.keys import DATE_NAMES, FLAG_NAME, REMARK_NAMES
from lfi_torch.tables.numbers import MISSING, is_gap, is_quantity, is_value, is_wrapped, readings
from lfi_torch.tables.table import (
    Table,
    are_units,
    header_cells,
    is_comment,
    limited,
    opened_file,
    table_with,
)
from lfi_torch.tables.text import Row, key, split

_ROWS_TO_JUDGE = 300  # from which the delimiter and the header are found


class Observations(NamedTuple):
    """What a file of observations holds.

    Attributes:
        values: an array (rows, columns) from a table. Otherwise an array of any shape, a
            DataArray, or a dict of those.
        header: the names of those columns.
        others: name -> values, of the columns that were asked for besides.
        table: all of the table, if it is one.
        censored: (rows, columns), -1 for a cell such as "<0.5", 1 for ">100", else 0.
    """

    values: Any
    header: list[str]
    others: dict[str, Any]
    table: Table | None = None
    censored: np.ndarray | None = None


def read_observations(
    path: str | os.PathLike[str],
    names: Sequence[str] | None = None,
    *,
    gaps: bool = False,
    censored: bool = False,
    besides: Sequence[str] = (),
    index: Sequence[str] = (),
    most: int | None = None,
) -> Observations:
    """A file's numbers, under any title and header.

    Args:
        names: the columns to take. By default all that hold numbers, but for the next two.
        besides: columns of numbers that are not data.
        index: columns that label the rows.
        gaps: whether a missing value is NaN, and not an error.
        censored: whether a cell such as "<0.5" is taken.
        most: the largest number of rows to take.
    """
    required = [*(names or []), *besides, *index]
    with opened_file(path, required, most) as content:
        if not isinstance(content, Text | Table):
            values, others = chosen_arrays(content, names, besides, index)
            return Observations(values, [], others)
        if isinstance(content, Text) and not required:
            table = found_table(content, gaps or censored, most, path)
        else:
            table = table_with(content, required, most)
        if not table.rows:
            raise ValueError("it holds no numbers.")
        taken = table.columns([*besides, *index])
        columns = numeric_columns(table, taken, gaps) if names is None else table.columns(names)
        if gaps and isinstance(content, Text):
            table = _with_empty_rows(table, content, columns + taken[: len(besides)])
        plain, sides = table.uncensored(columns) if censored else (table, None)
        if sides is None or gaps:
            numbers = plain.numbers(columns, required=0 if gaps else len(columns))
        else:  # "<LOD" has no number, and yet is no gap
            numbers = plain.numbers(columns)
            whole = [row for row, marks in zip(plain.rows, sides) if not marks.any()]
            replace(plain, rows=whole).numbers(columns, required=len(columns))
        _refuse_a_total(table, numbers)
        others = {
            name: table.numbers([column], required=int(not gaps))[:, 0]
            for name, column in zip(besides, taken)
        }
        return Observations(numbers, [table.header[i] for i in columns], others, table, sides)


def found_table(
    content: Text, gaps: bool, most: int | None = None, path: Any = "the output"
) -> Table:
    """The table in `content`, whose delimiter and header are judged from its first rows."""
    text = content.text
    # The ",0" over a Series from pandas would pass for a number with a decimal comma.
    series = re.match(r",0\r?\n[^,\n]+,", text)
    heads = (
        _numeric_part(list(islice(split(text, d), _ROWS_TO_JUDGE)), d, gaps)
        for d in ("," if series else content.delimiters)
    )
    if not (tables := [table for table in heads if table]):
        raise ValueError("it holds no numbers.")
    delimiter = max(tables, key=_plausibility).delimiter
    whole = _numeric_part(limited(split(text, delimiter), most), delimiter, gaps)
    assert whole is not None
    _refuse_if_ambiguous(whole, text, path)
    return whole


def numeric_columns(table: Table, taken: Sequence[int], gaps: bool) -> list[int]:
    """The columns of data: not those `taken`, nor labels, remarks, or empty ones unless `gaps`."""
    first_name = next((i for i, cell in enumerate(table.header) if cell), None)
    columns, empty = [], []
    for i in range(first_name or 0, len(table.header)):
        name, filled = key(table.header[i]), list(filter(None, table.cells(i)))
        if i in taken or name in DATE_NAMES | REMARK_NAMES or table.header[i] in table.index:
            continue
        if table.is_text(i):
            if wrapped := next((row for row in table.rows if _wraps(row, i)), None):
                raise ValueError(
                    f"line {wrapped.line} has {wrapped.cells[i]!r}, which is not a plain number. "
                    "Correct it, or name the columns of values as columns."
                )
        elif not name and first_name is not None:
            if any(map(readings, filled)):
                raise ValueError(f"column {i + 1} has numbers but no name. Give it one.")
        elif not FLAG_NAME.fullmatch(name) or any(map(readings, filled)):
            columns.append(i)
            empty += [i] * (len(table.rows) > 1 and not gaps and set(filled) <= {"nan", "NA"})
    if not (columns := [i for i in columns if i not in empty]):
        others = [table.header[i] for i in taken] or "dates and text"
        raise ValueError(f"it has no column of values besides {others}.")
    return table.in_order(columns) or columns


def _wraps(row: Row, column: int) -> bool:
    return column < len(row.cells) and is_wrapped(row.cells[column])


def _with_empty_rows(table: Table, content: Text, columns: list[int]) -> Table:
    """A row with nothing in it is a gap, unless the rows have labels or are all spaced out."""
    width = len(table.header)
    if any(any(table.cells(i)) for i in range(width) if i not in columns):
        return table
    above = [row.line for row in islice(split(content.text, table.delimiter), _ROWS_TO_JUDGE)]
    above = [line for line in above if line < table.rows[0].line and any(table.header)][-1:]
    lines = [*above, *(row.line for row in table.rows)]
    if len(lines) > 2 and all(later - line > 1 for line, later in zip(lines, lines[1:])):
        return table
    empty = [
        Row(line, [""] * width)
        for line, cells, _ in split(content.text, table.delimiter, empty=True)
        if lines[0] < line < lines[-1] and max(len(cells), 1) >= width
    ]
    return replace(table, rows=sorted([*table.rows, *empty], key=lambda row: row.line))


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
        if place > 1 and are_units(rows[place - 1].cells, usual):
            break
        place -= 1
    if place > 1 and _is_faulty_data(rows[place - 1].cells, rows[place - 2].cells, usual):
        place -= 1
    if _is_pandas_header(rows[place].cells):
        place += 1
    if not (body := [row for row in rows[place:] if not is_comment(row)]):
        return None
    width = max(_width(cells) for _, cells, _ in body)
    if place > 1 and are_units(rows[place - 1].cells, usual):
        names = header_cells(rows[place - 2].cells, delimiter)
        is_header = _width(names) == width > 1 or (width == 1 and len(names[0].split()) == 1)
        place -= is_header and not _numeric(names)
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
    if len(below) >= len(usual) - 1 and below and not any(map(is_value, filter(None, below))):
        return False  # the header is still to come
    like_the_data = len(cells) == len(usual) and bool(numeric & {0, *_numeric(usual)})
    return like_the_data or 2 * len(numeric) > sum(map(bool, cells))


def _has_gaps(cells: list[str], usual: list[str]) -> bool:
    """Whether `cells` are data like the `usual` row, with gaps where they lack its numbers."""
    values = [cell for cell, other in zip(cells, usual) if is_value(other)]
    return len(cells) == len(usual) and all(map(is_value, values))


def _is_faulty_data(cells: list[str], above: list[str], usual: list[str]) -> bool:
    """Whether `cells` are a label and a slip such as "about 3", under the real header `above`."""
    values = [cells[i] for i in _numeric(usual)] if len(cells) == len(usual) else []
    slips = [cell for cell in values if any(map(readings, cell.split()))]
    is_header = len(above) == len(usual) and all(above) and not _numeric(above)
    return is_header and 0 < len(slips) == len(values) < len(usual)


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
    shares = [sum(map(is_value, cells)) / len(rows) for cells in columns]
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
    return not is_value(cell) and all(map(is_value, parts))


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
