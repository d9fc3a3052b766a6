"""The columns of a table that label its rows, such as dates, times and names."""

import re
import warnings
from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

from lfi_torch.tables.numbers import MISSING, readings
from lfi_torch.tables.table import Table
from lfi_torch.tables.text import key

if TYPE_CHECKING:
    import pandas as pd

# Columns with these names are never data, even if they hold numbers or nothing.
DATE_NAMES = {"date", "dates", "datum", "fecha", "datetime", "timestamp"}
REMARK_NAMES = {"note", "notes", "comment", "comments", "remark", "remarks"}
FLAG_NAME = re.compile(r"(.*[ _.])?(flags?|qc|quality|qualifier|status)")
_UNIT = "s|secs?|seconds?|mins?|minutes?|h|hrs?|hours?|d|days?|weeks?|months?|yrs?|years?"
_TIME_NAME = re.compile(
    rf"(t|times?|timestep|step|seconds?|minutes?|hours?|days?|weeks?|months?|years?)"
    rf"([ _./]({_UNIT})| ?[(\[].*[)\]])?"
)
_SPELLED_DATE = re.compile(r"(\d{1,2})([./-])(\d{1,2})\2(\d{4}|\d\d)\b.*")
_DURATION = re.compile(r"(-?\d+ days?,? \+?)?\d+:\d\d(:\d\d(\.\d+)?)?")


def is_time_name(name: Any) -> bool:
    """Whether a column of this name holds times or dates, as `t`, `Day` and `time (h)` do."""
    if re.match(r"T\b|T_", str(name)):  # a temperature, or T cells
        return False
    return key(str(name)) in DATE_NAMES or bool(_TIME_NAME.fullmatch(key(str(name))))


def key_columns(table: Table, besides: Sequence[int] = (), within: Sequence[str] = ()) -> list[int]:
    """The fewest columns of dates, times and text that tell the rows apart, as far as any do.

    If `within` names each row's group, only the rows of one group need be told apart.
    """
    cells = {i: table.cells(i) for i in range(len(table.header)) if i not in besides}
    cells = {i: own for i, own in cells.items() if not any(c in ("", "nan") for c in own)}
    times, names = [], []
    for i, own in cells.items():
        name = key(table.header[i])
        if table.header[i] in table.index or name in DATE_NAMES:
            times.append((0, i))
        elif table.is_text(i) and name not in REMARK_NAMES and not FLAG_NAME.fullmatch(name):
            is_time = is_time_name(table.header[i]) or _is_date(own[0])
            times += [(1, i)] * is_time
            names += [i] * (not is_time)
        elif len(own) > 1 and is_time_name(table.header[i]):
            times.append((2, i))
        elif i == 0 and not name and any(table.header) and not _are_row_numbers(own):
            times.append((3, i))  # an index that pandas wrote with no name
    chosen: list[int] = []
    groups = within or [""] * len(table.rows)
    count = len(set(groups))
    for i in [*(i for _, i in sorted(times)), *names]:
        distinct = len(set(zip(groups, *(cells[j] for j in [*chosen, i]))))
        names_each_row = i in names and len(set(cells[i])) == len(table.rows)  # a sample's code
        lone_time = bool(within) and not chosen and i not in names  # each group has one row
        if lone_time or (distinct > count and not (chosen and names_each_row)):
            chosen, count = [*chosen, i], distinct
    return sorted(chosen)


def index_of(table: Table, columns: Sequence[int]) -> "pd.Index":
    """The rows' labels in these `columns`: numbers, dates or text."""
    import pandas as pd

    levels = [pd.Index(_labels(table, i), name=table.header[i] or None) for i in columns]
    return levels[0] if len(levels) == 1 else pd.MultiIndex.from_arrays(levels)


def _are_row_numbers(cells: list[str]) -> bool:
    return all(cell.isdigit() and len(cell) < 13 for cell in cells)


def _is_date(cell: str) -> bool:
    """Whether it has a year, and a day or a month."""
    month = r"\b(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\b"
    named = re.search(month, cell, re.I) and re.search(r"\b\d{4}\b", cell)
    return bool(named or re.match(r"\d{4}([-/.])\d\d?(\1\d|$)", cell) or _SPELLED_DATE.match(cell))


def _labels(table: Table, column: int) -> Any:
    import pandas as pd

    cells, name = table.cells(column), key(table.header[column])
    if len(rows := dict(zip(cells, table.rows))) < len(cells):  # a long table repeats its labels
        distinct = pd.Index(_labels(replace(table, rows=list(rows.values())), column))
        return distinct[pd.Index(list(rows)).get_indexer(cells)]
    for row, cell in zip(table.rows, cells):
        if cell.lower() in MISSING and (not cell or not table.is_text(column)):
            raise ValueError(f"line {row.line} has no {table.header[column] or 'label'}.")
    if name in DATE_NAMES and all(re.fullmatch(r"\d{8}", cell) for cell in cells):
        return _dates(cells, "%Y%m%d") or cells
    if (name in DATE_NAMES or not name) and all(re.fullmatch(r"\d{13}", cell) for cell in cells):
        return pd.to_datetime(list(map(int, cells)), unit="ms")  # as pandas writes them in JSON
    if name in DATE_NAMES and all(re.fullmatch(r"[2-6]\d{4}(\.\d+)?", cell) for cell in cells):
        days = pd.to_timedelta(list(map(float, cells)), unit="D").round("s")
        return pd.Timestamp("1899-12-30") + days  # as a spreadsheet counts them
    if all(map(readings, cells)):
        numbers = table.numbers([column], required=1)[:, 0]
        whole = all(re.fullmatch(r"-?\d{1,15}", cell) for cell in cells)
        return numbers.astype(int) if whole else numbers
    if all(map(_DURATION.fullmatch, cells)):
        return pd.to_timedelta([cell + ":00" * (cell.count(":") == 1) for cell in cells])
    if not all(map(_is_date, cells)):
        return cells
    spelled = [match for cell in cells if (match := _SPELLED_DATE.fullmatch(cell))]
    day_first = any(int(match[1]) > 12 or match[2] == "." for match in spelled)
    month_first = any(int(match[3]) > 12 for match in spelled)
    if day_first == month_first and any(int(match[1]) != int(match[3]) for match in spelled):
        warnings.warn(
            f"Dates such as {cells[-1]!r} could start with the day or with the month, so they are "
            "kept as text. Write them as 2024-01-31 to have them matched as dates.",
            stacklevel=2,
        )
        return cells
    return _dates(cells, "mixed", day_first) or cells


def _dates(cells: list[str], form: str, day_first: bool = False) -> list[Any] | None:
    """None if one is no date."""
    import pandas as pd

    zoned = all(re.search(r":\d\d(\.\d+)? ?(Z|UTC|[+-]\d\d(:?\d\d)?)$", cell) for cell in cells)
    try:
        return list(pd.to_datetime(cells, format=form, dayfirst=day_first, utc=zoned))
    except (ValueError, OverflowError):
        return None
