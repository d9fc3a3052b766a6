"""Tables of simulations in files."""

import json
import os
import zipfile
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from lfi_torch.problem.arrays import Array
from lfi_torch.tables.table import opened_table
from lfi_torch.tables.text import key, write_table

# A CSV file's column for the fixed parameters and the labels, as JSON in bracketed pieces.
_ABOUT = "summary_notes"
_LONGEST_CELL = 30_000  # characters; a spreadsheet would cut a longer one


class Contents(NamedTuple):
    """What a file holds: the arguments of `Simulations`, and its annotations."""

    theta: Array
    summaries: Any
    names: Sequence[str]
    errors: Mapping[int, str]
    about: dict[str, Any]


def holds_a_result(path: Path) -> bool:
    """Whether `path` is a run's directory or a saved posterior, and not a table."""
    return path.is_dir() or (zipfile.is_zipfile(path) and path.suffix not in (".xlsx", ".ods"))


def write_csv(path: str | os.PathLike[str], contents: Contents) -> None:
    """Write the table that `Simulations.to_csv` describes."""
    theta, summaries, names, errors, about = contents
    header = [*names, *(f"summary_{j}" for j in range(summaries.shape[1]))]
    rows = np.hstack([theta, summaries]).tolist()
    if "error" not in names:
        header.append("error")
        rows = [[*row, errors.get(i, "")] for i, row in enumerate(rows)]
    if rows and about:
        text = json.dumps(about)
        size = max(_LONGEST_CELL, len(text) // len(rows) + 1)
        pieces = (text[size * i : size * (i + 1)] for i in range(len(rows)))
        header.append(_ABOUT)
        rows = [[*row, piece and f"[{piece}]"] for row, piece in zip(rows, pieces)]
    with open(path, "w", encoding="utf-8", newline="") as file:
        write_table(file, header, rows)


def read_table(
    path: str | os.PathLike[str],
    names: Sequence[str] | None,
    columns: Sequence[str] | None,
    optional: Sequence[str] = (),
    usual_order: Sequence[str] = (),
    most: int | None = None,
) -> Contents:
    """The simulations in a table, as `Simulations.from_csv` describes.

    Args:
        optional: further parameters, for which the table may have columns.
        usual_order: the summaries' columns, if the table has them all.
        most: the largest number of rows to take.
    """
    with opened_table(path, [*(names or []), *(columns or [])] or ["summary_0"], most) as table:
        if names is None:
            taken = {"", "error", *map(key, columns or [])}
            names = [
                cell
                for cell in table.header
                if key(cell) not in taken and not key(cell).startswith("summary_")
            ]
        names = [*names, *(name for name in optional if table.find(name) is not None)]
        results = table.value_columns(columns, [*names, "error"], usual_order)
        values = table.numbers(table.columns(names) + results, required=len(names))
        texts = [] if "error" in names else table.text("error")
        about = _annotations(table.text(_ABOUT))
    theta, summaries = np.hsplit(values, [len(names)])
    errors = {
        row: text
        for row, text in enumerate(texts)
        if text and not np.isfinite(summaries[row]).all()
    }
    if columns is not None:
        about.pop("labels", None)
    return Contents(theta, summaries, names, errors, about)


def _annotations(cells: Sequence[str]) -> dict[str, Any]:
    try:
        return dict(json.loads("".join(cell[1:-1] for cell in cells) or "{}"))
    except (TypeError, ValueError):
        raise ValueError(
            f"its column {_ABOUT} has been changed. Write the file again; or delete that column, "
            "to match the summaries by position."
        ) from None
