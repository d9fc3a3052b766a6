"""Tables of simulations in files."""

import json
import os
import re
import zipfile
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from lfi_torch.problem.arrays import Array
from lfi_torch.problem.labels import Labels, is_labelled
from lfi_torch.tables.formats import Text
from lfi_torch.tables.runs import (
    MOST_LONG_ROWS,
    Choice,
    runs_in_arrays,
    runs_in_table,
    table_of_runs,
)
from lfi_torch.tables.table import MissingColumns, Table, opened_file, table_with
from lfi_torch.tables.text import key, replaced, write_table

# Of the columns summary_0, summary_1, ... and summary_notes. The last holds the fixed parameters
# and the labels, as JSON in bracketed pieces. The stem grows if a parameter has such a name.
_STEM = "summary_"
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
    if path.is_dir():
        return True
    try:
        with zipfile.ZipFile(path) as archive:
            return "facts.npy" in archive.namelist()
    except (OSError, zipfile.BadZipFile):
        return False


def write_csv(path: str | os.PathLike[str], contents: Contents) -> None:
    """Write the table that `Simulations.to_csv` describes."""
    theta, summaries, names, errors, about = contents
    taken, stem = list(map(key, names)), _STEM
    while any(re.fullmatch(rf"{stem}(\d+|notes)", name) for name in taken):
        stem += "_"
    if any(name == "error" or name.startswith(_STEM) for name in taken):
        about = {**about, "names": list(names)}
    header = [*names, *(f"{stem}{j}" for j in range(summaries.shape[1]))]
    rows = np.hstack([theta, summaries]).tolist()
    if "error" not in taken:
        header.append("error")
        rows = [[*row, errors.get(i, "")] for i, row in enumerate(rows)]
    if rows and about:
        text = json.dumps(about)
        size = max(_LONGEST_CELL, len(text) // len(rows) + 1)
        pieces = (text[size * i : size * (i + 1)] for i in range(len(rows)))
        header.append(f"{stem}notes")
        rows = [[*row, piece and f"[{piece}]"] for row, piece in zip(rows, pieces)]
    with replaced(path) as file:
        write_table(file, header, rows)


def read_table(
    path: str | os.PathLike[str],
    names: Sequence[str] | None,
    columns: Sequence[str] | None,
    optional: Sequence[str] = (),
    usual_order: Sequence[str] = (),
    most: int | None = None,
    index: Sequence[str] | None = None,
) -> Contents:
    """The simulations in a file, as `Simulations.from_csv` describes.

    Args:
        optional: further parameters, for which the table may have columns.
        usual_order: the summaries' columns, if the table has them all.
        most: the largest number of simulations to take.
        index: the columns that label the rows of one simulation, in a long table.
    """
    choice = Choice(names or [], optional, (), columns, usual_order, index)
    about: dict[str, Any] = {}
    with opened_file(path, choice.names, MOST_LONG_ROWS) as content:
        if isinstance(content, Text | Table):
            table = _table(content, choice, most)
            about = _annotations(table)
            if names is None:
                choice = replace(choice, names=about.get("names") or _other_names(table, columns))
            runs = runs_in_table(table, choice)
        else:
            runs = runs_in_arrays(content, choice)
    errors = {
        row: text
        for row, text in enumerate(runs.errors)
        if text and not np.isfinite(runs.outputs[row]).all()
    }
    if columns is not None:
        about.pop("labels", None)
    if is_labelled(runs.example):
        about["labels"] = Labels.of(runs.example, "simulations").to_json()
    return Contents(runs.inputs, runs.outputs, runs.names, errors, about)


def _table(content: Text | Table, choice: Choice, most: int | None) -> Table:
    if required := [*choice.names, *(choice.columns or [])]:
        return table_of_runs(content, required, choice, most)
    for stem in (_STEM, f"{_STEM}_", f"{_STEM}__"):
        with suppress(MissingColumns):
            return table_with(content, [f"{stem}0"], most)
    return table_with(content, [f"{_STEM}0"], most)


def _other_names(table: Table, columns: Sequence[str] | None) -> list[str]:
    taken = {"", "error", *map(key, columns or [])}
    return [c for c in table.header if key(c) not in taken and not key(c).startswith(_STEM)]


def _annotations(table: Table) -> dict[str, Any]:
    notes = [i for i, cell in enumerate(table.header) if re.fullmatch(f"{_STEM}+notes", key(cell))]
    cells = table.cells(notes[-1]) if notes and table.is_text(notes[-1]) else []
    try:
        return dict(json.loads("".join(cell[1:-1] for cell in cells) or "{}"))
    except (TypeError, ValueError):
        raise ValueError(
            f"its column {table.header[notes[-1]]} has been changed. Write the file again; or "
            "delete that column, to match the summaries by position."
        ) from None
