"""A table that someone saved, whose columns are found by their names."""

import math
import os
import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from itertools import islice
from typing import Any

import numpy as np

from lfi_torch.tables.formats import Text, cell_text, read_file
from lfi_torch.tables.numbers import (
    MISSING,
    censoring,
    decimal_mark,
    is_gap,
    is_quantity,
    is_value,
    parse_number,
    readings,
)
from lfi_torch.tables.text import Row, key, split, unescaped

_NUMBERED = re.compile(r"(.*?)[ _\[]*(\d+)\]?")
# With these names, a number is the column's place. In q95 or t20, it is part of the meaning.
_INDEXED_NAMES = {"x", "y", "s", "v", "out", "output", "summary", "result", "value", "col"}
BOOKKEEPING = "run", "id", "seed", "index"
_PLAINLY_A_UNIT = re.compile(
    r"[-–—]|[(\[].*[)\]]|\S*[^\W\d][/^]\S+|1/[^\W\d]+|[%‰°]\w?|y{2,4}\W\S+", re.I
)
_UNIT = re.compile(r"[mkcµμn]?[msglM]|[hdKC]|min|hours?|days?|years?|[hkM]?Pa|pp[mb]|m?mol")
_ROWS_ABOVE_HEADER = 100  # the most that are searched, for a header below a preamble


class MissingColumns(ValueError):
    """No line of a table names the columns that are needed."""


class MissingValue(ValueError):
    """A cell that needs a number has none."""


class TooManyRows(ValueError):
    """A table is longer than its reader's limit."""


@dataclass(frozen=True)
class Table:
    """The header and the rows of cells, as text, that one `delimiter` gives.

    Attributes:
        index: the columns that the file itself declares to be the rows' labels.
    """

    header: list[str]
    rows: list[Row]
    delimiter: str
    index: tuple[str, ...] = ()

    def find(self, name: str) -> int | None:
        """The column called `name`, in any letter case if none has it exactly."""
        found = [i for i, cell in enumerate(self.header) if cell == name]
        found = found or [i for i, cell in enumerate(self.header) if key(cell) == key(name)]
        if len(found) > 1:
            raise ValueError(f"{len(found)} columns are called {name!r}. Keep one.")
        return found[0] if found else None

    def has(self, name: str) -> bool:
        """Whether a column is called `name`."""
        return self.find(name) is not None

    def columns(self, names: Sequence[str]) -> list[int]:
        """The place of each of `names`. It refuses a name that is missing."""
        found = [self.find(name) for name in names]
        missing = [name for name, column in zip(names, found) if column is None]
        if missing or len(set(found)) < len(found):
            raise MissingColumns(
                f"it has the columns {self.header}, but needs {missing or list(names)}."
            )
        return [column for column in found if column is not None]

    def value_columns(
        self, names: Sequence[str] | None, besides: Sequence[str], usual: Sequence[str] = ()
    ) -> list[int]:
        """The results' columns: `names`; else the `usual` ones if all are here; else the rest.

        The rest are all but `besides`, and their own names must then give their order.
        """
        if names is not None:
            return self.columns(names)
        taken = {self.find(name) for name in besides}
        if usual and all(name and self.find(name) not in {None, *taken} for name in usual):
            return self.columns(usual)
        others = self.other_columns(besides)
        if ordered := others if len(others) == 1 else self.in_order(others):
            return ordered
        raise ValueError(
            f"the columns {[self.header[i] for i in others]} are left for the results, and "
            "their order is not known. Number them (y1, y2, ...), or list them as columns."
        )

    def other_columns(self, besides: Sequence[str]) -> list[int]:
        """The columns of numbers that are not `besides`, and do not merely count the runs."""
        taken = {self.find(name) for name in besides}
        free = [
            i
            for i, cell in enumerate(self.header)
            if cell and i not in taken and key(cell) not in BOOKKEEPING
        ]
        stems = {i: match[1] for i in free if (match := _NUMBERED.fullmatch(self.header[i]))}
        numeric = {i for i in free if not self.is_text(i)}
        # Beside y1 and y2, a y3 with no number in it is faulty, and no column of remarks.
        series = {stems[i] for i in numeric & stems.keys()}
        numbered = {i for i, stem in stems.items() if stem in series}
        others = sorted(numeric | numbered)
        others = [i for i in others if i in numbered or self._filled(i)] or others
        if not others:
            raise ValueError(f"it has the columns {self.header}, and none is left for the results.")
        return others

    def in_order(self, columns: list[int]) -> list[int] | None:
        """Columns with one name and different numbers: sorted if those count them. Else None."""
        parts = [_NUMBERED.fullmatch(key(self.header[i])) for i in columns]
        numbers = {int(part[2]): i for part, i in zip(parts, columns) if part}
        stems = {part[1] for part in parts if part}
        if len(numbers) != len(columns) or len(stems) != 1:
            return None
        counted = min(numbers) <= 1 and max(numbers) - min(numbers) == len(numbers) - 1
        return (
            [numbers[n] for n in sorted(numbers)] if counted or stems <= _INDEXED_NAMES else columns
        )

    def is_text(self, column: int) -> bool:
        """Whether it holds words or dates and no value, as a column of remarks does."""
        filled = self._filled(column)
        if any(readings(cell) or is_quantity(cell) for cell in filled):
            return False
        return not all(map(is_gap, filled))

    def cells(self, column: int) -> list[str]:
        """A column, which is blank in the rows that end before it."""
        return [row[column] if column < len(row) else "" for _, row, _ in self.rows]

    def _filled(self, column: int) -> list[str]:
        return [cell for cell in self.cells(column) if cell.lower() not in MISSING]

    def uncensored(self, columns: Sequence[int]) -> tuple["Table", np.ndarray]:
        """This table with 0.5 for "<0.5"; and (rows, columns), -1 for "<", 1 for ">", else 0."""
        sides, rows = np.zeros((len(self.rows), len(columns)), int), []
        for number, row in enumerate(self.rows):
            cells = list(row.cells)
            for place, column in enumerate(columns):
                if column < len(cells):
                    sides[number, place], cells[column] = censoring(cells[column])
            rows.append(row._replace(cells=cells))
        return replace(self, rows=rows), sides

    def text(self, name: str) -> list[str]:
        """A column that may be absent, or cut short."""
        column = self.find(name)
        return [
            "" if column is None else unescaped("".join(c[column : column + 1]))
            for _, c, _ in self.rows
        ]

    def numbers(self, columns: Sequence[int], required: int = 0) -> np.ndarray:
        """The values (rows, columns). Missing ones are NaN, but not in the first `required`."""
        last = max(columns)
        for line, cells, _ in self.rows:
            if len(cells) <= last or any(cells[len(self.header) :]):
                raise ValueError(
                    f"line {line} has {len(cells)} cells, where the table has {len(self.header)}. "
                    "Look for a cut line, or for decimal commas between comma-separated cells."
                )
        decimal = decimal_mark(
            ((n, row[i]) for n, row, _ in self.rows for i in columns), self.delimiter
        )
        values = np.full((len(self.rows), len(columns)), np.nan)
        for place, column in enumerate(columns):
            values[:, place] = [
                self._number(line, cells[column], column, decimal, place < required)
                for line, cells, _ in self.rows
            ]
        return values

    def _number(self, line: int, cell: str, column: int, decimal: str, needed: bool) -> float:
        try:
            value = math.nan if cell.lower() in MISSING else parse_number(cell, decimal)
        except ValueError as error:
            fix = " Take the unit or the sign out of the cells." * is_quantity(cell)
            if side := censoring(cell)[0]:
                limit = f"{'below' if side < 0 else 'above'}={censoring(cell)[1] or 'LIMIT'}"
                fix = f" For a censored observation, give the noise that limit, as in {limit}."
            raise ValueError(f"in {self._place(line, column)}, {error}.{fix}") from None
        if needed and not math.isfinite(value):
            raise MissingValue(
                f"{self._place(line, column)} needs a finite number, and has {cell!r}."
            )
        return value

    def _place(self, line: int, column: int) -> str:
        return f"line {line}, column {self.header[column] or column + 1}"


@contextmanager
def opened_file(
    path: str | os.PathLike[str], expected: Sequence[str] = (), most: int | None = None
) -> Iterator[Any]:
    """What `read_file` gives, but a `Table` for named columns. Errors name the file."""
    with named_in_errors(path):
        content = read_file(path, expected, None if most is None else most + 3 * _ROWS_ABOVE_HEADER)
        yield as_table(content, most) or content


def as_table(content: Any, most: int | None = None) -> Table | None:
    """A DataFrame, or a dict or Dataset of equally long columns, as a table; else None."""
    if hasattr(content, "data_vars"):
        if len({part.dims for part in content.data_vars.values()}) > 1 or len(content.dims) > 1:
            return None
        index = [name for name in content.dims if name in content.coords]
        columns = {name: content[name].values for name in [*index, *content.data_vars]}
    elif hasattr(content, "iloc"):
        levels = [content.index.get_level_values(i) for i in range(content.index.nlevels)]
        index = [level.name or "" for level in levels]
        names = [name if isinstance(name, str) else _column_name(name) for name in content.columns]
        if list(content.columns) == list(range(len(names))):
            names = [""] * len(names)
        parts = [*levels, *(content.iloc[:, i] for i in range(len(names)))]
        if content.index.tolist() == list(range(len(content))) and not index[0]:
            parts, index = parts[1:], []
        arrays = [part.to_numpy() for part in parts]
        if any(len(part) and np.ndim(part[0]) for part in arrays):
            return None
        header = [*index, *(name or f"y{i + 1}" if index else name for i, name in enumerate(names))]
        return _table_of(header, arrays, tuple(filter(None, index)), most)
    elif isinstance(content, dict) and all(isinstance(v, np.ndarray) for v in content.values()):
        index, columns = [], content
    else:
        return None
    if len(shapes := {part.shape for part in columns.values()}) != 1 or len(shapes.pop()) > 1:
        return None
    return _table_of(list(columns), list(map(np.atleast_1d, columns.values())), tuple(index), most)


def _column_name(label: Any) -> str:
    return " ".join(map(cell_text, label)) if isinstance(label, tuple) else cell_text(label)


def _table_of(
    header: list[str], columns: list[np.ndarray], index: tuple[str, ...], most: int | None
) -> Table:
    rows = (Row(n, list(map(cell_text, row))) for n, row in enumerate(zip(*columns), 1))
    return Table(header, limited(rows, most), "\t", index)


def table_with(
    content: Any, required: Sequence[str], most: int | None = None, cut: bool = False
) -> Table:
    """The table under the first line of `content` that has all the `required` names.

    If it has many more rows than `most` it is refused, or else `cut`.
    """
    wanted, nearest = {key(name) for name in required}, []
    if isinstance(content, Table):
        if wanted <= set(map(key, content.header)):
            return replace(content, rows=limited(islice(content.rows, most if cut else None), most))
        raise MissingColumns(f"it has the columns {content.header}, but needs {list(required)}.")
    if not isinstance(content, Text):
        raise MissingColumns(f"it is not a table with the columns {list(required)}.")
    for delimiter in content.delimiters:
        rows = split(content.text, delimiter)
        for place, (_, cells, _) in enumerate(islice(rows, _ROWS_ABOVE_HEADER)):
            header = header_cells(cells, delimiter)
            if wanted <= set(map(key, header)):
                below = (row for row in rows if row.cells != cells and not is_comment(row))
                body = limited(islice(below, most if cut else None), most)
                if len(body) > 1 and are_units(body[0].cells, body[-1].cells):
                    body = body[1:]
                if body and body[0].quoted and len(body[0].cells) == len(header) + 1:
                    header = ["", *header]  # R gives its row names no column name
                return Table(header, body, delimiter)
            nearest.append((len(wanted & set(map(key, header))), -place, len(header), header))
    found = f"The nearest is {max(nearest)[-1]}." if nearest else "It is empty."
    raise MissingColumns(f"no line names the columns {list(required)}. {found}")


def are_units(cells: list[str], usual: list[str]) -> bool:
    """Whether `cells` give the units of rows like the `usual` one, and are not data with gaps."""
    if any(readings(cell) or is_quantity(cell) for cell in cells):
        return False
    over_numbers = [cell for cell, value in zip(cells, usual) if readings(value)]
    if any(cell and not is_gap(cell) for cell in over_numbers):
        plain = any(map(_PLAINLY_A_UNIT.fullmatch, over_numbers))
        return plain or all(map(_is_unit, filter(None, cells)))
    # Dashes alone could be gaps, unless the row also lacks the label that the others start with.
    is_unlabelled = (
        bool(usual[0]) and not is_value(usual[0]) and (not cells[0] or _is_unit(cells[0]))
    )
    return "-" in over_numbers and is_unlabelled


def _is_unit(cell: str) -> bool:
    return bool(_PLAINLY_A_UNIT.fullmatch(cell) or _UNIT.fullmatch(cell))


def limited(rows: Iterable[Row], most: int | None) -> list[Row]:
    """`rows`, refused as soon as there are clearly more than `most`."""
    taken = list(islice(rows, None if most is None else most + _ROWS_ABOVE_HEADER))
    if most is not None and len(taken) == most + _ROWS_ABOVE_HEADER:
        raise TooManyRows(f"it has more than {most:,} rows, which is the limit here.")
    return taken


def header_cells(cells: list[str], delimiter: str) -> list[str]:
    """The columns' names in a row of `cells`, less any comment mark."""
    # numpy.savetxt starts its header with #, and so does a spreadsheet's error.
    first = cells[0] if is_gap(cells[0]) else cells[0].removeprefix("#").strip()
    kept = cells[1:] if delimiter == " " and not first else [first, *cells[1:]]
    return ["" if cell == "Unnamed: 0" else unescaped(cell) for cell in kept]  # pandas' index


def is_comment(row: Row) -> bool:
    """Whether it starts with # or a Markdown fence, and is not a spreadsheet's error, #N/A."""
    return row.cells[0].startswith(("#", "```")) and not is_gap(row.cells[0])


@contextmanager
def named_in_errors(path: str | os.PathLike[str]) -> Iterator[None]:
    """A context that puts the file's name in front of any `ValueError`."""
    try:
        yield
    except ValueError as error:
        kept = isinstance(error, TooManyRows | MissingColumns | MissingValue)
        kind = type(error) if kept else ValueError
        raise kind(f"Cannot read {path}: {error}") from None
