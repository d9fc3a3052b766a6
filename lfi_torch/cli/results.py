"""The results that `lfi tell` is given: a file, or a folder of programs' outputs."""

from pathlib import Path
from typing import Any

import numpy as np
from jsonargparse import Namespace

from lfi_torch.cli.problems import by_columns
from lfi_torch.problem.labels import is_labelled, labelled_like
from lfi_torch.problem.problem import Problem
from lfi_torch.problem.readers import Pick, joined, readers_of
from lfi_torch.running.job import summarise
from lfi_torch.tables.formats import Text
from lfi_torch.tables.runs import Choice, Runs, runs_in_arrays, runs_in_table
from lfi_torch.tables.table import Table, opened_file, table_with

_STDERR_CHARACTERS = 4000  # the end of a failed job's log, where its error usually is


def table_results(path: Path, problem: Problem, config: Namespace) -> tuple[Any, list[Any]]:
    """The ids, and an output or an exception for each."""
    signature = problem.prior.signature
    ignored = ["seed", *signature.names, *signature.arrays, "theta"]

    def read(columns: list[str] | None) -> Runs:
        choice = Choice(["id"], (), ignored, columns, config.observed_columns, config.index)
        if isinstance(content, Text | Table):
            return runs_in_table(table_with(content, ["id"]), choice)
        return runs_in_arrays(content, choice)

    with opened_file(path, ["id"]) as content:
        runs = by_columns(read, config)

    def output(row: np.ndarray) -> Any:
        if runs.example is None:
            return _shaped(row, problem)
        shaped = row if isinstance(runs.example, dict) else row.reshape(np.shape(runs.example))
        return labelled_like(runs.example, shaped) if is_labelled(runs.example) else shaped

    return runs.inputs[:, 0], [
        RuntimeError(error) if error and not np.isfinite(row).all() else output(row)
        for row, error in zip(runs.outputs, runs.errors)
    ]


def folder_results(
    folder: Path, problem: Problem, ids: list[int], output: Any
) -> tuple[list[int], list[Any]]:
    """The same, from the files ID.out. If all have failed, the fault is likely the job's.

    The rules of the config's `output` are applied to that one file.
    """
    picks = [reader for reader in readers_of(output) if isinstance(reader, Pick)]
    outputs = [_from_file(folder / f"{index}.out", problem, picks) for index in ids]
    if len(outputs) > 1 and all(isinstance(output, Exception) for output in outputs):
        raise ValueError(
            f"All {len(ids)} simulations failed, and nothing was recorded. To record them as "
            f"failures, write NaN in one of the files. The first: {outputs[0]}"
        )
    return ids, outputs


def _from_file(path: Path, problem: Problem, picks: list[Pick]) -> Any:
    try:
        if path.stat().st_size < 10 and path.read_bytes().strip().lower() == b"nan":
            return np.nan
        if len({pick.file for pick in picks}) > 1:
            raise ValueError("output's rules read several files, so tell a table of the results")
        output = _shaped(joined([pick.read(path) for pick in picks]), problem)
    except (OSError, ValueError) as error:
        log = path.with_suffix(".err")
        stderr = log.read_text(errors="replace")[-_STDERR_CHARACTERS:] if log.is_file() else ""
        fault = "is missing" if isinstance(error, FileNotFoundError) else f"is unreadable: {error}"
        return RuntimeError(f"{path} {fault}. stderr: {stderr.strip()}")
    wrong = summarise(problem.summariser, 0, [output]).wrong_shape
    return output if wrong is None else RuntimeError(f"{path}: {wrong}")


def _shaped(values: Any, problem: Problem) -> Any:
    if not isinstance(values, np.ndarray) or isinstance(problem.observed, dict):
        return values
    shape = np.shape(problem.observed)[int(problem.iid) :]
    flat = values.ndim == 1 and values.size == np.prod(shape) and values.shape != shape
    return values.reshape(shape) if flat else values
