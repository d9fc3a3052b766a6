"""The results that `lfi tell` is given: a table, or a folder of programs' outputs."""

from pathlib import Path
from typing import Any

import numpy as np
from jsonargparse import Namespace

from lfi_torch.problem.arrays import Array
from lfi_torch.problem.command import read_output
from lfi_torch.problem.problem import Problem
from lfi_torch.running.job import summarise
from lfi_torch.tables.table import opened_table

_STDERR_CHARACTERS = 4000  # the end of a failed job's log, where its error usually is


def table_results(path: Path, problem: Problem, config: Namespace) -> tuple[Any, list[Any]]:
    """The ids, and an output or an exception for each."""
    with opened_table(path, ["id"]) as table:
        besides = ["id", "seed", "error", *problem.prior.signature.names]
        outputs = table.value_columns(config.columns, besides, config.observed_columns)
        values = table.numbers(table.columns(["id"]) + outputs, required=1)
        errors = table.text("error")
    return values[:, 0], [
        RuntimeError(error) if error and not np.isfinite(row).all() else _shaped(row, problem)
        for row, error in zip(values[:, 1:], errors)
    ]


def folder_results(folder: Path, problem: Problem, ids: list[int]) -> tuple[list[int], list[Any]]:
    """The same, from the files ID.out. If all have failed, the fault is likely the job's."""
    outputs = [_from_file(folder / f"{index}.out", problem) for index in ids]
    if len(outputs) > 1 and all(isinstance(output, Exception) for output in outputs):
        raise ValueError(
            f"All {len(ids)} simulations failed, and nothing was recorded. To record them as "
            f"failures, write NaN in one of the files. The first: {outputs[0]}"
        )
    return ids, outputs


def _from_file(path: Path, problem: Problem) -> Any:
    try:
        output = _shaped(read_output(path.read_text(errors="replace")), problem)
    except (OSError, ValueError) as error:
        log = path.with_suffix(".err")
        stderr = log.read_text(errors="replace")[-_STDERR_CHARACTERS:] if log.is_file() else ""
        fault = "is missing" if isinstance(error, FileNotFoundError) else f"is unreadable: {error}"
        return RuntimeError(f"{path} {fault}. stderr: {stderr.strip()}")
    wrong = summarise(problem.summariser, 0, [output]).wrong_shape
    return output if wrong is None else RuntimeError(f"{path}: {wrong}")


def _shaped(values: Array, problem: Problem) -> Array:
    shape = np.shape(problem.observed)[int(problem.iid) :]
    flat = values.ndim == 1 and values.size == np.prod(shape) and values.shape != shape
    return values.reshape(shape) if flat else values
