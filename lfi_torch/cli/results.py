"""The results that `lfi tell` is given: a file, or a folder of programs' outputs."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from jsonargparse import Namespace

from lfi_torch.cli.problems import by_columns
from lfi_torch.inference import Run
from lfi_torch.problem.labels import is_labelled, labelled_like
from lfi_torch.problem.problem import Problem
from lfi_torch.problem.readers import Pick, joined, readers_of
from lfi_torch.problem.study_runs import tagged
from lfi_torch.running.job import summarise
from lfi_torch.tables.formats import Text
from lfi_torch.tables.runs import Choice, Runs, runs_in_arrays, runs_in_table
from lfi_torch.tables.table import Table, opened_file, table_with
from lfi_torch.tables.text import key

_STDERR_CHARACTERS = 4000  # the end of a failed job's log, where its error usually is


def told_runs(path: Path, problem: Problem, config: Namespace) -> Runs:
    """The runs in a file, which are identified by their ids."""
    study = problem.study
    signature = (problem.prior if study is None else study.own).signature
    ignored = ["seed", *signature.names, *signature.arrays, "theta"]

    def read(columns: list[str] | None) -> Runs:
        choice = Choice(["id"], (), ignored, columns, config.observed_columns, config.index)
        if study is not None:
            named = [name for name in config.by or () if key(name) != "id"]
            choice = replace(choice, by=(), ignored=[*ignored, *named, *study.roster.inputs[0]])
        if isinstance(content, Text | Table):
            return runs_in_table(table_with(content, ["id"]), choice)
        return runs_in_arrays(content, choice)

    with opened_file(path, ["id"]) as content:
        runs: Runs = by_columns(read, config)
    return runs


def table_results(runs: Runs, problem: Problem, run: Run) -> tuple[Any, list[Any]]:
    """The ids, and an output or an exception for each."""
    ids = runs.inputs[:, 0]
    numbers = _experiments(ids, problem, run)
    names = run.experiments(ids) if runs.experiments else []
    for index, stated, own in zip(ids, runs.experiments or (), names):
        if problem.study and stated != own and stated in problem.study.names:
            raise ValueError(
                f"id {index:.0f} is of the experiment {own!r}, but the file says {stated!r}. "
                "Nothing was recorded."
            )

    def output(place: int, row: np.ndarray) -> Any:
        if runs.each is not None:
            return runs.each[place]
        if runs.example is None:
            return _shaped(row, problem, numbers[place])
        shaped = row if isinstance(runs.example, dict) else row.reshape(np.shape(runs.example))
        return labelled_like(runs.example, shaped) if is_labelled(runs.example) else shaped

    def told(place: int, row: np.ndarray, error: str) -> Any:
        own = output(place, row)
        values = row if isinstance(own, dict) else np.asarray(own, float)  # less any padding
        return RuntimeError(error) if error and not np.isfinite(values).all() else own

    return ids, [told(place, *both) for place, both in enumerate(zip(runs.outputs, runs.errors))]


def folder_results(
    folder: Path, problem: Problem, run: Run, output: Any
) -> tuple[list[int], list[Any]]:
    """The same, from the files ID.out. If all have failed, the fault is likely the job's.

    The rules of the config's `output` are applied to that one file.
    """
    picks = [reader for reader in readers_of(output) if isinstance(reader, Pick)]
    ids = run.pending()[0].tolist()
    outputs = [
        _from_file(folder / f"{index}.out", problem, picks, number)
        for index, number in zip(ids, _experiments(ids, problem, run))
    ]
    if len(outputs) > 1 and all(isinstance(output, Exception) for output in outputs):
        raise ValueError(
            f"All {len(ids)} simulations failed, and nothing was recorded. To record them as "
            f"failures, write NaN in one of the files. The first: {outputs[0]}"
        )
    return ids, outputs


def _experiments(ids: Any, problem: Problem, run: Run) -> list[int | None]:
    """The number of each id's experiment; None if the problem is no study."""
    if problem.study is None:
        return [None] * len(ids)
    return [problem.study.names.index(name) for name in run.experiments(ids)]


def _from_file(path: Path, problem: Problem, picks: list[Pick], experiment: int | None) -> Any:
    try:
        if path.stat().st_size < 10 and path.read_bytes().strip().lower() == b"nan":
            return np.nan
        if len({pick.file for pick in picks}) > 1:
            raise ValueError("output's rules read several files, so tell a table of the results")
        output = _shaped(joined([pick.read(path) for pick in picks]), problem, experiment)
    except (OSError, ValueError) as error:
        log = path.with_suffix(".err")
        stderr = log.read_text(errors="replace")[-_STDERR_CHARACTERS:] if log.is_file() else ""
        fault = "is missing" if isinstance(error, FileNotFoundError) else f"is unreadable: {error}"
        return RuntimeError(f"{path} {fault}. stderr: {stderr.strip()}")
    told = output if experiment is None else tagged(experiment, output)
    wrong = summarise(problem.summariser, 0, [told]).wrong_shape
    return output if wrong is None else RuntimeError(f"{path}: {wrong}")


def _shaped(values: Any, problem: Problem, experiment: int | None) -> Any:
    if problem.study is not None and experiment is not None:
        own = problem.study.problems[experiment]
        if type(values) is np.ndarray and values.ndim == 1:
            values = problem.study.summariser.unpadded(experiment, values).reshape(-1)
        return values if own is None else _shaped(values, own, None)
    if not isinstance(values, np.ndarray) or isinstance(problem.observed, dict):
        return values
    shape = np.shape(problem.observed)[int(problem.iid) :]
    labels = problem.summariser.labels
    if labels and labels.times and not problem.summariser.summary and values.size != labels.size:
        shape = labels.without_times[0].shape
    flat = values.ndim == 1 and values.size == np.prod(shape) and values.shape != shape
    return values.reshape(shape) if flat else values
