"""The columns of a study's table that name each row's experiment, and that hold its inputs."""

import re
from collections.abc import Sequence
from dataclasses import replace

from lfi_torch.tables.numbers import MISSING, format_number, readings
from lfi_torch.tables.table import Table
from lfi_torch.tables.text import unescaped

EXPERIMENT = "experiment"  # the column's name, in the tables that the library writes
_CODE = re.compile(r"0\d+|\d{16,}")  # digits that would not survive as a number


def experiment_names(table: Table, columns: Sequence[int]) -> list[str]:
    """Each row's name, spelt as `Experiment.from_table` does: "1" for 1.0, and "a, b" for two."""
    parts = []
    for column in columns:
        cells = table.cells(column)
        if all(map(readings, cells)) and any(re.search("[.,]", cell) for cell in cells):
            numbers = list(map(format_number, table.numbers([column])[:, 0].tolist()))
            cells = numbers if len(set(numbers)) == len(set(cells)) else cells  # 1.1 is not 1.10
        parts.append(list(map(unescaped, cells)))
    return [", ".join(names) for names in zip(*parts)]


def input_values(table: Table, column: int) -> list[float | str | None]:
    """Each row's number or text; None where it has neither. Whole numbers are ints."""
    cells = table.cells(column)
    coded = any(map(_CODE.fullmatch, cells))
    rows = {
        cell: row
        for cell, row in zip(cells, table.rows)
        if not coded and cell.lower() not in MISSING and readings(cell)
    }
    numbers = replace(table, rows=list(rows.values())).numbers([column])[:, 0].tolist()
    known = {
        cell: int(n) if n.is_integer() and abs(n) < 1e15 else n for cell, n in zip(rows, numbers)
    }
    # Among words, "none" is one of them.
    gaps = (
        {"", "nan", "NA"} if table.is_text(column) else {c for c in cells if c.lower() in MISSING}
    )
    return [None if cell in gaps else known.get(cell, unescaped(cell)) for cell in cells]
