"""A file with the outputs of many runs: a wide table, a long one, or arrays."""

from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from types import MappingProxyType
from typing import Any, NamedTuple

import numpy as np

from lfi_torch.tables.arrays import (
    is_text,
    name_among,
    named_arrays,
    numbers_in,
    take_axes,
    with_axis,
)
from lfi_torch.tables.conditions import EXPERIMENT, experiment_names, input_values
from lfi_torch.tables.formats import cell_text
from lfi_torch.tables.keys import index_of, is_time_name, key_columns
from lfi_torch.tables.numbers import readings
from lfi_torch.tables.table import BOOKKEEPING, MissingColumns, Table, TooManyRows, table_with
from lfi_torch.tables.text import Row, key

MOST_LONG_ROWS = 5_000_000  # of a long table, whose cells are all held as text while it is read
_MOST_SPARSE = 10  # places in the runs' common grid for each row of a long table


class Runs(NamedTuple):
    """The runs in a file.

    Attributes:
        names: of the d numbers that identify a run, such as its parameters.
        inputs: (n, d), their values.
        outputs: (n, k), flattened.
        example: one output with its shape and labels; None for the rows of a wide table.
        errors: (n,), the text in the column `error`.
        experiments: (n,), each run's, if the file names them.
        conditions: name -> (n,), the values of a study's inputs.
        each: every run's own labelled output, from a study's long table. `outputs` are then padded.
    """

    names: list[str]
    inputs: np.ndarray
    outputs: np.ndarray
    example: Any
    errors: list[str]
    experiments: list[str] | None = None
    conditions: Mapping[str, list[Any]] = MappingProxyType({})
    each: list[Any] | None = None


@dataclass(frozen=True)
class Choice:
    """Which columns or arrays are wanted.

    Attributes:
        names: those that identify a run.
        optional: more of those, which the file may lack.
        ignored: those that are no outputs.
        columns: the outputs; by default all the rest.
        usual: the outputs and their order, if the file has them all.
        index: those that label an output's values; by default its times, dates and text.
        by: in a study, those that name a run's experiment if none is called `experiment`.
        conditions: a study's inputs, which the file may lack.
    """

    names: Sequence[str]
    optional: Sequence[str] = ()
    ignored: Sequence[str] = ()
    columns: Sequence[str] | None = None
    usual: Sequence[str] = ()
    index: Sequence[str] | None = None
    by: Sequence[str] | None = None
    conditions: Sequence[str] = ()

    def among(self, has: Callable[[str], Any]) -> "Choice":
        """This choice, with just those of a study's columns that the file `has`."""
        if self.by is None:
            return self
        free = key(EXPERIMENT) not in map(key, [*self.names, *self.optional, *self.conditions])
        by = [EXPERIMENT] if free and has(EXPERIMENT) else list(self.by)
        by, conditions = by * all(map(has, by)), list(filter(has, self.conditions))
        return replace(
            self, by=by, conditions=conditions, ignored=[*self.ignored, *by, *conditions]
        )


def table_of_runs(content: Any, required: Sequence[str], choice: Choice, most: int | None) -> Table:
    """The table with the `required` columns. A wide one is refused once it passes `most` rows."""
    try:
        return table_with(content, required, most)
    except TooManyRows as error:
        start = table_with(content, required, most, cut=True)
        names, choice = list(choice.names), choice.among(start.has)
        if not _groups_and_keys(start, names, [*names, *choice.ignored, "error"], choice)[1]:
            raise error
    return table_with(content, required, MOST_LONG_ROWS)


def runs_in_table(table: Table, choice: Choice) -> Runs:
    """One run for each row; or for each group of rows, if times or keys tell those apart."""
    choice = choice.among(table.has)
    names = [*choice.names, *filter(table.has, choice.optional)]
    besides = [*names, *choice.ignored, "error"]
    errors = (
        [""] * len(table.rows) if "error" in (*names, *choice.conditions) else table.text("error")
    )
    groups, keys = _groups_and_keys(table, names, besides, choice)
    besides += [table.header[i] for i in keys]
    stated = choice.columns is not None or _has_all(table, choice.usual)
    results = [] if stated else table.other_columns(besides)
    times = None if keys else _times_in([table.header[i] for i in results])
    if stated or (not keys and times is None):
        results = table.value_columns(choice.columns, besides, choice.usual)
    values = table.numbers(table.columns(names) + results, required=len(names))
    inputs, outputs = np.hsplit(values, [len(names)])
    first = np.unique(groups, return_index=True)[1] if keys else np.arange(len(groups))
    heads = replace(table, rows=[table.rows[row] for row in first])
    experiments = experiment_names(heads, table.columns(choice.by)) if choice.by else None
    conditions = {name: input_values(heads, *table.columns([name])) for name in choice.conditions}
    runs = Runs(names, inputs[first], outputs, None, errors, experiments, conditions)
    wanted = choice.columns or choice.usual
    if not keys and choice.by is not None and stated and set(wanted) <= set(choice.usual):
        times = list(wanted)  # experiments may have different ones of them
    if not keys and times is None:
        return runs
    import pandas as pd

    if not keys:
        return runs._replace(example=pd.Series(0.0, times))
    texts = {group: text for group, text in zip(groups.tolist(), errors) if text}
    runs = runs._replace(errors=[texts.get(group, "") for group in range(len(first))])
    labels = index_of(table, keys)
    index = labels.unique()
    if index.nlevels == 1 and index.dtype.kind in "iufMm":
        index = index.sort_values()
    places = index.get_indexer(labels)
    if (repeated := pd.Index(groups * len(index) + places).duplicated()).any():
        row = int(repeated.argmax())
        raise ValueError(
            f"line {table.rows[row].line} repeats {labels[row]} for the same run. Tell the runs "
            "apart with a column called run."
        )
    header = [table.header[i] for i in results]

    def output(values: np.ndarray, rows: pd.Index) -> Any:
        frame = pd.DataFrame(values, rows, header)
        return frame.iloc[:, 0] if len(header) == 1 else frame

    if choice.by is not None:  # each experiment may have its own times
        rows = np.split(np.lexsort((places, groups)), np.cumsum(np.bincount(groups))[:-1])
        each = [output(outputs[own], index[places[own]]) for own in rows]
        return runs._replace(outputs=padded([outputs[own].ravel() for own in rows]), each=each)
    if len(first) * len(index) > _MOST_SPARSE * len(table.rows):
        raise ValueError(
            f"its runs have different {[table.header[i] for i in keys]}, {len(index):,} in all. "
            "Give every run's output at the same ones."
        )
    whole = np.full((len(first), len(index), len(results)), np.nan)
    whole[groups, places] = outputs
    return runs._replace(outputs=whole.reshape(len(first), -1), example=output(whole[0], index))


def padded(rows: Sequence[np.ndarray]) -> np.ndarray:
    """Vectors of any lengths as a table (n, longest), filled up with NaN."""
    table = np.full((len(rows), max([1, *map(len, rows)])), np.nan)
    for place, row in enumerate(rows):
        table[place, : len(row)] = row
    return table


def _times_in(header: list[str]) -> Any:
    """The times or dates that head a wide table's columns; None if they are names or a count."""
    if len(header) < 2 or not all(cell[:1].isdigit() or cell[:1] == "-" for cell in header):
        return None
    counts = [{str(first + i) for i in range(len(header))} for first in (0, 1)]
    if set(header) in counts or len(set(header)) < len(header):
        return None
    times = index_of(Table([""], [Row(1, [cell]) for cell in header], "\t"), [0])
    return None if times.inferred_type == "string" else times


def _has_all(table: Table, names: Sequence[str]) -> bool:
    return bool(names) and all(map(table.has, names))


def _groups_and_keys(
    table: Table, names: list[str], besides: list[str], choice: Choice
) -> tuple[np.ndarray, list[int]]:
    """The number of each row's run, and the columns that label a run's rows; none if it is wide."""
    counters = [i for name in BOOKKEEPING[:3] if (i := table.find(name)) is not None]
    named = table.columns(names)
    numbers: dict[tuple[Any, ...], int] = {}
    study = [i for name in (*(choice.by or ()), *choice.conditions) for i in table.columns([name])]
    counters = [i for i in counters if i not in study]
    by = list(dict.fromkeys(named if "id" in names else counters[:1] + named + study))
    cells = [_by_value(table.cells(i)) if i in named else table.cells(i) for i in by]
    groups = [numbers.setdefault(run, len(numbers)) for run in zip(*cells)]
    repeats = len(numbers) < len(table.rows)
    # An experiment may have a single time, which must still be matched.
    if by and choice.index and _has_all(table, choice.index) and (repeats or choice.by is not None):
        return np.array(groups), table.columns(choice.index)
    if not repeats or choice.index == [] or not by:
        return np.array(groups), []
    taken = [*besides, *BOOKKEEPING, *(choice.columns or choice.usual)]
    longest = Counter(groups).most_common(1)[0][0]
    one_run = replace(table, rows=[row for row, own in zip(table.rows, groups) if own == longest])
    keys = key_columns(one_run, [i for name in taken if (i := table.find(name)) is not None])
    if choice.by is not None and keys and all(is_time_name(table.header[i]) for i in keys):
        return np.array(groups), keys  # experiments need not share their times
    # Replicates in a wide table may differ in a time stamp, but that does not recur in other runs.
    labels = set(zip(*map(table.cells, keys)))
    recur = len(labels) * len(numbers) <= 2 * len(table.rows) >= 3 * len(numbers)
    recur |= bool(counters) and not all(map(table.is_text, keys))
    distinct = len(set(zip(*map(one_run.cells, keys))))
    # Without a column that counts the runs, repeated labels may be replicates of a wide table.
    clear = distinct == len(one_run.rows) or any(not table.is_text(i) for i in keys)
    return np.array(groups), keys if recur and clear else []


def _by_value(cells: list[str]) -> list[Any]:
    """What is equal for equal numbers, such as 0.5 and 0.50."""
    values = {cell: next(iter(readings(cell).values()), cell) for cell in set(cells)}
    return [values[cell] for cell in cells]


def runs_in_arrays(content: Any, choice: Choice) -> Runs:
    """The runs along the first axis of arrays, or along the inputs' dimension of a Dataset."""
    names = list(choice.names)
    if isinstance(content, np.ndarray):
        if content.ndim != 2 or content.shape[1] <= len(names):
            raise ValueError(
                f"it is an array of shape {content.shape}, but needs a row for each run, with "
                f"{names} and then the outputs."
            )
        inputs, outputs = np.hsplit(numbers_in(content, "it"), [len(names)])
        return Runs(names, inputs, outputs, None, [""] * len(inputs))
    arrays = named_arrays(content)
    known = arrays | {str(name): part for name, part in getattr(content, "coords", {}).items()}
    choice = choice.among(lambda name: name_among(known, name))
    found, used = _inputs(known, names, choice.optional)
    names, source = list(found), known[used[0]]
    if len({part.shape for part in found.values()}) != 1 or source.ndim == 0:
        raise ValueError(f"{names} must each have one value for every run.")
    inputs = np.column_stack(list(found.values()))
    errors = known.get("error") if "error" not in names else None
    texts = (
        [""] * len(inputs) if errors is None else [str(e or "") for e in np.asarray(errors).flat]
    )
    skipped = {*map(key, [*used, *choice.ignored, *BOOKKEEPING, "error", "names"])}
    arrays = {name: part for name, part in arrays.items() if key(name) not in skipped}
    axes = take_axes(arrays, choice.index or (), choice.columns or (), axis=1)
    for wanted in (choice.columns, choice.usual):
        if wanted and all(name_among(arrays, name) for name in wanted):
            arrays = {name: arrays[str(name_among(arrays, name))] for name in wanted}
            break
        if wanted and wanted is choice.columns:
            raise MissingColumns(f"it has {list(arrays)}, but needs {list(wanted)}.")
    parts = {}
    for name, part in arrays.items():
        if hasattr(part, "dims") and source.dims[0] in part.dims:
            part = part.transpose(source.dims[0], ...)
        if is_text(part):
            continue
        if isinstance(part, dict) or part.shape[:1] != (len(inputs),):
            raise ValueError(
                f"{name} does not have a row for each of the {len(inputs)} runs. Transpose it or "
                "leave it out, or list the outputs as columns."
            )
        parts[name] = numbers_in(part, name)
    if not parts or not len(inputs):
        raise ValueError(f"it has no outputs besides {names}.")
    outputs = np.hstack([np.asarray(part).reshape(len(inputs), -1) for part in parts.values()])
    example = {name: with_axis(part[0], axes) for name, part in parts.items()}
    single = example if len(parts) > 1 else example.popitem()[1]
    by = [_listed(known, name, len(inputs)) for name in choice.by or ()]
    experiments = [", ".join(map(cell_text, row)) for row in zip(*by)] or None
    conditions = {name: _listed(known, name, len(inputs)) for name in choice.conditions}
    return Runs(names, inputs, outputs, single, texts, experiments, conditions)


def _listed(arrays: dict[str, Any], name: str, count: int) -> list[Any]:
    values = np.asarray(arrays[str(name_among(arrays, name))])
    if values.shape not in ((), (count,)):
        raise ValueError(f"{name} must have one value for each of the {count} runs.")
    values = values.astype(str) if values.dtype.kind == "S" else values
    return list(np.broadcast_to(values, count).tolist())


def _inputs(
    arrays: dict[str, Any], names: list[str], optional: Sequence[str]
) -> tuple[dict[str, np.ndarray], list[str]]:
    """The values (n,) of each name, and the arrays that they came from."""
    if (own := name_among(arrays, "theta")) and "theta" not in names and "theta[0]" not in names:
        theta = numbers_in(arrays[own], own)
        labels = arrays.get("names")
        if getattr(theta, "ndim", 0) == 2 and hasattr(theta, "dims"):
            labels = theta.coords.get(theta.dims[1], labels)
        table = np.asarray(theta).reshape(len(theta), -1)
        stated = np.asarray(labels).astype(str).tolist() if labels is not None else names
        stated = stated if labels is None or is_text(labels) else names
        stated = stated or [f"theta[{i}]" for i in range(table.shape[1])]
        if len(stated) != table.shape[1]:
            raise ValueError(f"theta has shape {np.shape(theta)}, but the parameters are {stated}.")
        return dict(zip(stated, table.T)), [own]
    found, used = {}, []
    for name in [*names, *optional]:
        stem, _, place = name.removesuffix("]").partition("[")
        if own := name_among(arrays, name):
            found[name] = np.asarray(numbers_in(arrays[own], own))
        elif place.isdigit() and (own := name_among(arrays, stem)):
            whole = np.asarray(numbers_in(arrays[own], own))
            if whole.ndim < 2 or whole[0].size <= int(place):
                raise ValueError(f"{own} has shape {whole.shape}, and so no entry {name}.")
            found[name] = whole.reshape(len(whole), -1)[:, int(place)]
        elif name in names:
            raise MissingColumns(f"it has {list(arrays)}, but needs {name!r}, or theta.")
        used += [own] if own else []
    if not found:
        raise MissingColumns(f"it has {list(arrays)}. Say which of them are the parameters.")
    count = max(part.size for part in found.values())
    fixed = {
        name: np.full(count, found[name]) for name in optional if not np.ndim(found.get(name, []))
    }
    return found | fixed, used
