"""The numbers of a program that prints nothing else but a header. Workers import this."""

import math
import re
from itertools import dropwhile
from typing import Any

import numpy as np

from lfi_torch.problem.columns import with_header
from lfi_torch.tables.arrays import chosen_arrays
from lfi_torch.tables.formats import Text, from_text
from lfi_torch.tables.keys import index_of, key_columns
from lfi_torch.tables.numbers import MISSING, is_gap, parse_number, readings
from lfi_torch.tables.reading import found_table, numeric_columns
from lfi_torch.tables.table import Table, as_table

RULE = re.compile(r"[\s|+:]*[-=_─━═]{3}[-=_─━═\s|+:]*")  # a line under a header
_R_POSITION = re.compile(r"^\s*\[\d+,?\](?=\s)|\[,\d+\]")
_ADVICE = "To take some numbers from a report, give output a pattern, columns or json."


def read_output(text: str) -> Any:
    """A program's numbers, under any header: a table if the lines match, else a vector.

    JSON keeps its keys, and so do the rows of a table that starts them with names or dates.
    """
    if not isinstance(content := from_text(text), Text):
        return as_output(content)
    kept = [line for line in content.text.splitlines() if not RULE.fullmatch(line)]
    kept = [_R_POSITION.sub("", line) for line in kept]
    try:
        return _bare_numbers(kept)
    except ValueError as error:
        if (table := _keyed_table(Text("\n".join(kept), content.delimiters))) is not None:
            return as_output(table)
        raise ValueError(f"{error}. {_ADVICE}") from None


def as_output(content: Any) -> Any:
    """What a file holds, as a simulator would return it."""
    table = content if isinstance(content, Table) else as_table(content)
    if table is None:
        return chosen_arrays(content, None, (), ())[0]
    keys = [i for i in key_columns(table) if table.is_text(i) or table.header[i] in table.index]
    return table_output(table, numeric_columns(table, keys, gaps=True), keys)


def table_output(table: Table, columns: list[int], keys: list[int]) -> Any:
    """These `columns` of numbers, indexed by the `keys` if there are any."""
    values, header = table.numbers(columns), [table.header[i] for i in columns]
    if keys:
        import pandas as pd

        frame = pd.DataFrame(values, index_of(table, keys), header)
        return frame.iloc[:, 0] if len(columns) == 1 else frame
    if len(columns) == 1:
        return values[:, 0]
    values = values[0] if len(values) == 1 else values
    return with_header(values, header) if all(header) else values


def _bare_numbers(text: list[str]) -> Any:
    lines = [re.findall(r"[^\s,]+", line.partition("#")[0]) for line in text]
    lines = list(filter(None, lines))
    body = list(dropwhile(_is_header, lines))
    header = [word.strip("\"'") for word in ([[], *lines])[len(lines) - len(body)]]
    rows = [
        [math.nan if word.lower() in MISSING else parse_number(word) for word in line]
        for line in body
    ]
    if not rows:
        raise ValueError(f"it holds no numbers: {' '.join(text).strip()[:200]!r}")
    if len({len(row) for row in rows}) == 1 and len(rows) > 1 and len(rows[0]) > 1:
        return with_header(np.array(rows), header)
    return with_header(np.concatenate(rows), header)


def _is_header(words: list[str]) -> bool:
    """Whether they are names alone. Fortran prints asterisks for a number that overflows."""
    return not any(readings(word) or is_gap(word) for word in words)


def _keyed_table(content: Text) -> Table | None:
    """The text as a full table under a header, if it is one; a report or a warning is not."""
    try:
        table = found_table(content, gaps=True)
    except ValueError:
        return None
    whole = all(len(row.cells) == len(table.header) for row in table.rows)
    return table if whole and len(table.rows) > 1 and all(table.header[1:] or [""]) else None
