"""A table that someone saved, whose columns are found by their names."""

import math
import os
import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import islice
from pathlib import Path

import numpy as np

from lfi_torch.tables.numbers import (
    MISSING,
    decimal_mark,
    is_gap,
    is_quantity,
    parse_number,
    readings,
)
from lfi_torch.tables.text import DELIMITERS, Row, decode, key, split, unescaped

_NUMBERED = re.compile(r"(.*?)[ _\[]*(\d+)\]?")
# With these names, a number is the column's place. In q95 or t20, it is part of the meaning.
_INDEXED_NAMES = {"x", "y", "s", "v", "out", "output", "summary", "result", "value", "col"}
_BOOKKEEPING = {"id", "seed", "run", "index"}
_ROWS_ABOVE_HEADER = 100  # the most that are searched, for a header below a preamble


class MissingColumns(ValueError):
    """No line of a table names the columns that are needed."""


class TooManyRows(ValueError):
    """A table is longer than its reader's limit."""


@dataclass(frozen=True)
class Table:
    """The header and the rows of cells, as text, that one `delimiter` gives."""

    header: list[str]
    rows: list[Row]
    delimiter: str

    def find(self, name: str) -> int | None:
        """The column called `name`, in any letter case if none has it exactly."""
        found = [i for i, cell in enumerate(self.header) if cell == name]
        found = found or [i for i, cell in enumerate(self.header) if key(cell) == key(name)]
        if len(found) > 1:
            raise ValueError(f"{len(found)} columns are called {name!r}. Keep one.")
        return found[0] if found else None

    def columns(self, names: Sequence[str]) -> list[int]:
        """The place of each of `names`. It refuses a name that is missing."""
        found = [self.find(name) for name in names]
        missing = [name for name, column in zip(names, found) if column is None]
        if missing or len(set(found)) < len(found):
            raise ValueError(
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
        others = [
            i
            for i, cell in enumerate(self.header)
            if cell and i not in taken and key(cell) not in _BOOKKEEPING and not self.is_text(i)
        ]
        numbered = [i for i in others if _NUMBERED.fullmatch(self.header[i])]
        others = [i for i in others if i in numbered or self._filled(i)] or others
        if ordered := others if len(others) == 1 else self.in_order(others):
            return ordered
        raise ValueError(
            f"the columns {[self.header[i] for i in others]} are left for the results, and "
            "their order is not known. Number them (y1, y2, ...), or list them as columns."
        )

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

    def _filled(self, column: int) -> list[str]:
        cells = (row[column] for _, row, _ in self.rows if column < len(row))
        return [cell for cell in cells if cell.lower() not in MISSING]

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
            raise ValueError(f"in {self._place(line, column)}, {error}.{fix}") from None
        if needed and not math.isfinite(value):
            raise ValueError(
                f"{self._place(line, column)} needs a finite number, and has {cell!r}."
            )
        return value

    def _place(self, line: int, column: int) -> str:
        return f"line {line}, column {self.header[column] or column + 1}"


@contextmanager
def opened_table(
    path: str | os.PathLike[str], required: Sequence[str], most: int | None = None
) -> Iterator[Table]:
    """The table under the first line with all the `required` names. Errors name the file.

    It is refused if it has many more rows than `most`.
    """
    with named_in_errors(path):
        text = decode(Path(path).read_bytes(), required)
        wanted, nearest = {key(name) for name in required}, []
        for delimiter in DELIMITERS:
            rows = split(text, delimiter)
            for place, (_, cells, _) in enumerate(islice(rows, _ROWS_ABOVE_HEADER)):
                header = header_cells(cells, delimiter)
                if wanted <= set(map(key, header)):
                    body = limited(
                        (r for r in rows if r.cells != cells and not is_comment(r)), most
                    )
                    if body and body[0].quoted and len(body[0].cells) == len(header) + 1:
                        header = ["", *header]  # R gives its row names no column name
                    yield Table(header, body, delimiter)
                    return
                nearest.append((len(wanted & set(map(key, header))), -place, len(header), header))
        found = f"The nearest is {max(nearest)[-1]}." if nearest else "It is empty."
        raise MissingColumns(f"no line names the columns {list(required)}. {found}")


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
    return [unescaped(cell) for cell in kept]


def is_comment(row: Row) -> bool:
    """Whether the row starts with #, and is not a spreadsheet's error such as #N/A."""
    return row.cells[0].startswith("#") and not is_gap(row.cells[0])


@contextmanager
def named_in_errors(path: str | os.PathLike[str]) -> Iterator[None]:
    """A context that puts the file's name in front of any `ValueError`."""
    try:
        yield
    except ValueError as error:
        kind = type(error) if isinstance(error, TooManyRows | MissingColumns) else ValueError
        raise kind(f"Cannot read {path}: {error}") from None
