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
from lfi_torch.tables.conditions import EXPERIMENT
from lfi_torch.tables.formats import Text
from lfi_torch.tables.runs import (
    MOST_LONG_ROWS,
    Choice,
    Runs,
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
    about = dict(about)
    study, forms = _study_columns(about, names), about.pop("form", None)
    taken, stem = list(map(key, [*names, *study])), _STEM
    while any(re.fullmatch(rf"{stem}(\d+|notes|form)", name) for name in taken):
        stem += "_"
    if study or any(name == "error" or name.startswith(_STEM) for name in taken):
        about = {**about, "names": list(names)}
    header = [*names, *study, *(f"{stem}{j}" for j in range(summaries.shape[1]))]
    rows = [
        [*parameters, *conditions, *values]
        for parameters, values, *conditions in zip(
            theta.tolist(), summaries.tolist(), *study.values()
        )
    ]
    if "error" not in taken:
        header.append("error")
        rows = [[*row, errors.get(i, "")] for i, row in enumerate(rows)]
    if forms is not None:  # in each row, so that the rows may be sorted
        header.append(f"{stem}form")
        rows, about["form column"] = [[*row, form] for row, form in zip(rows, forms)], header[-1]
    if rows and about:
        text = json.dumps(about)
        size = max(_LONGEST_CELL, len(text) // len(rows) + 1)
        pieces = (text[size * i : size * (i + 1)] for i in range(len(rows)))
        header.append(f"{stem}notes")
        rows = [[*row, piece and f"[{piece}]"] for row, piece in zip(rows, pieces)]
    with replaced(path) as file:
        write_table(file, header, rows)


def _study_columns(about: dict[str, Any], names: Sequence[str]) -> dict[str, list[Any]]:
    """Take each row's experiment and inputs out of `about`, and leave there how to read them."""
    experiments, inputs = about.pop("experiments", None), about.pop("inputs", {})
    by = EXPERIMENT
    while by in map(key, [*names, *inputs]):
        by += "_"
    columns = ({} if experiments is None else {by: experiments}) | inputs
    if columns:
        texts = {name: {v for v in own if isinstance(v, str)} for name, own in columns.items()}
        spaced = sorted(text for own in texts.values() for text in own if _as_read(text) != text)
        about["study"] = {"by": None if experiments is None else by, "inputs": list(inputs)}
        about["study"] |= {"texts": [name for name in texts if texts[name]], "spaced": spaced}
    return columns


def _as_read(text: str) -> str:
    return re.sub(r"\r\n?", "\n", text).strip()


def read_table(
    path: str | os.PathLike[str],
    names: Sequence[str] | None,
    columns: Sequence[str] | None,
    optional: Sequence[str] = (),
    usual_order: Sequence[str] = (),
    most: int | None = None,
    index: Sequence[str] | None = None,
    by: Sequence[str] | None = None,
    inputs: Sequence[str] = (),
) -> Contents:
    """The simulations in a file, as `Simulations.from_csv` describes.

    Args:
        optional: further parameters, for which the table may have columns.
        usual_order: the summaries' columns, if the table has them all.
        most: the largest number of simulations to take.
        index: the columns that label the rows of one simulation, in a long table.
        by: in a study, the columns that name the experiment if none is called `experiment`.
        inputs: a study's, for which the table may have columns.
    """
    choice = Choice(names or [], optional, (), columns, usual_order, index, by, inputs)
    about: dict[str, Any] = {}
    with opened_file(path, choice.names, MOST_LONG_ROWS) as content:
        if isinstance(content, Text | Table):
            table = _table(content, choice, most)
            about = _annotations(table)
            if names is None:
                others = _other_names(table, [*(columns or []), *(by or []), *inputs])
                choice = replace(choice, names=about.get("names") or others)
            if "study" in about:
                return _written_study(table, choice, about)
            runs = runs_in_table(table, choice)
        else:
            runs = runs_in_arrays(content, choice)
    if columns is not None:
        about.pop("labels", None)
    if is_labelled(runs.example):
        about["labels"] = Labels.of(runs.example, "simulations").to_json()
    if runs.experiments or runs.conditions or runs.each:
        about |= {"experiments": runs.experiments, "inputs": dict(runs.conditions)}
    if runs.each:
        about["forms"] = [
            Labels.of(output, "simulations").text if np.isfinite(row).any() else None
            for output, row in zip(runs.each, runs.outputs)
        ]
        about["form"] = list(range(len(runs.each)))
    return _contents(runs, about)


def _contents(runs: Runs, about: dict[str, Any]) -> Contents:
    errors = {
        row: text
        for row, text in enumerate(runs.errors)
        if text and not np.isfinite(runs.outputs[row]).all()
    }
    return Contents(runs.inputs, runs.outputs, runs.names, errors, about)


def _written_study(table: Table, choice: Choice, about: dict[str, Any]) -> Contents:
    """The rows of a study that `write_csv` wrote, whatever experiments the reader has."""
    study, form = about.pop("study"), about["form column"]
    spelt = {_as_read(text): text for text in study["spaced"]}
    names = [*filter(None, [study["by"]]), *study["inputs"]]
    found = {
        name: [spelt.get(cell, cell) for cell in table.text(name)]
        if name in study["texts"]
        else table.numbers([column])[:, 0].tolist()
        for name, column in zip(names, table.columns(names))
    }
    forms = table.numbers(table.columns([form]), required=1)[:, 0]
    if not np.isin(forms, range(len(about["forms"]))).all():
        raise ValueError(f"its column {form} has been changed. Write the file again.")
    about |= {"experiments": found.pop(study["by"], None), "inputs": found}
    about["form"] = forms.astype(int).tolist()
    wide = Choice(choice.names, choice.optional, [*names, form], index=[])
    return _contents(runs_in_table(table, wide), about)


def _table(content: Text | Table, choice: Choice, most: int | None) -> Table:
    if required := [*choice.names, *(choice.columns or [])]:
        return table_of_runs(content, required, choice, most)
    for stem in (_STEM, f"{_STEM}_", f"{_STEM}__"):
        with suppress(MissingColumns):
            return table_with(content, [f"{stem}0"], most)
    return table_with(content, [f"{_STEM}0"], most)


def _other_names(table: Table, columns: Sequence[str]) -> list[str]:
    taken = {"", "error", *map(key, columns)}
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
