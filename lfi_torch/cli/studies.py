"""A config's experiments: the groups of rows in one long table, or those listed by name."""

import copy
import warnings
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from jsonargparse import Namespace

from lfi_torch.cli.observed import Observed, with_labels
from lfi_torch.tables.conditions import experiment_names, input_values
from lfi_torch.tables.keys import key_columns
from lfi_torch.tables.reading import read_observations
from lfi_torch.tables.table import Table, named_in_errors
from lfi_torch.tables.text import key

_OWN_KEYS = "observed", "inputs", "noise", "columns", "index"


class Stated(NamedTuple):
    """One experiment: its data, if it has any; its inputs; and the config as it holds for it."""

    observed: Observed | None
    inputs: Any
    config: Namespace


def is_study(config: Namespace) -> bool:
    """Whether the config states experiments. It refuses keys that do not go together."""
    if config.experiments is not None:
        if both := [name for name in ("observed", "by", "inputs") if config[name] is not None]:
            raise ValueError(
                f"The config has both experiments and {both[0]}. Give each of the experiments its "
                "own observed and inputs; or give one long table as observed, with by and inputs."
            )
        if not config.experiments:
            raise ValueError("experiments is empty. List them, each with its observed and inputs.")
    elif config.inputs and not config.by:
        raise ValueError("inputs needs by, the column of observed that names each experiment.")
    elif config.by and not isinstance(config.observed, Path):
        raise ValueError("by names a column of a table, but observed is not a file.")
    return bool(config.experiments or config.by)


def listed_experiments(config: Namespace) -> Iterator[tuple[str, Namespace]]:
    """Each name under `experiments`, and the config with that one's keys in place of its own."""
    for name, stated in config.experiments.items():
        if (
            not isinstance(stated, dict)
            or stated.keys() - set(_OWN_KEYS)
            or "observed" not in stated
        ):
            raise ValueError(
                f"The experiment {name!r} is {stated!r:.80}. It needs the key observed, and may "
                f"have {', '.join(_OWN_KEYS[1:])}: as in {{observed: a.csv, inputs: {{dose: 4}}}}."
            )
        own = copy.copy(config)
        for option, value in stated.items():
            is_name = option in ("columns", "index") and isinstance(value, str)
            if value is not None or option in ("observed", "inputs"):
                own[option] = [value] if is_name else value
        if isinstance(own.observed, str):
            own.observed = config.base / Path(own.observed).expanduser()
        elif "index" not in stated:
            own.index = None
        yield str(name), own


def tabled_experiments(config: Namespace, besides: list[str], censored: bool) -> dict[str, Stated]:
    """The experiments in the observed table, in which an empty cell is a value not measured.

    Args:
        besides: the columns that the noise names.
        censored: whether a cell such as "<0.5" is taken.
    """
    inputs = config.inputs or []
    labels = {key(name): name for name in [*config.by, *inputs, *(config.index or [])]}
    others = [name for own, name in labels.items() if own not in map(key, besides)]
    if both := [name for name in config.columns or [] if key(name) in labels]:
        raise ValueError(f"columns lists the measured columns, so take {both[0]!r} out of it.")
    found = read_observations(
        config.observed, config.columns, gaps=True, censored=censored, besides=besides, index=others
    )
    with named_in_errors(config.observed):
        if (table := found.table) is None:
            raise ValueError("by needs a table, with a row for each time of each experiment.")
        names = _names(table, table.columns(config.by))
        if config.index is None:
            taken = table.columns([*others, *besides, *(config.columns or [])])
            keys = key_columns(table, taken, within=names)
        else:
            keys = table.columns(config.index)
        bare = Observed(found.values, found.header, found.others, found.censored)
        whole = with_labels(bare, table, keys)
        groups: dict[str, list[int]] = {}
        for row, name in enumerate(names):
            groups.setdefault(name, []).append(row)
        if config.columns is None:
            _refuse_unmeasured_columns(whole, list(groups.values()))
        values = {name: _one_value_each(table, name, groups) for name in inputs}
    whole = replace(whole, labelled=bool(keys) or len(whole.header) > 1)
    measured = ~np.isnan(whole.values).all(1)
    measured |= False if whole.censored is None else whole.censored.any(1)
    experiments = {}
    for name, group in groups.items():
        rows = np.array(group)
        # With no labels, an empty row must keep the later ones in their places.
        own = whole.rows(rows[measured[rows]] if keys else rows) if measured[rows].any() else None
        experiments[name] = Stated(own, {k: values[k][name] for k in inputs}, config)
    return experiments


def _names(table: Table, by: list[int]) -> list[str]:
    for column in by:
        for row, cell in zip(table.rows, table.cells(column)):
            if cell in ("", "nan"):
                raise ValueError(
                    f"line {row.line} has no {table.header[column]}. Fill it in on every row."
                )
    names = experiment_names(table, by)
    spelt: dict[str, str] = {}
    for name in dict.fromkeys(names):
        if (other := spelt.setdefault(key(name), name)) != name:
            warnings.warn(f"{other!r} and {name!r} are taken for two experiments.", stacklevel=2)
    return names


def _refuse_unmeasured_columns(whole: Observed, groups: list[list[int]]) -> None:
    """A column such as a subject's weight must not pass for a series of measurements."""
    if not whole.header:
        raise ValueError("it has no column of values besides its labels and inputs.")
    if len(whole.header) == 1:
        return
    for name, values in zip(whole.header, whole.values.T):
        each = [values[rows][~np.isnan(values[rows])] for rows in groups]
        if max(map(len, each)) > 1 and all(len(np.unique(own)) <= 1 for own in each):
            raise ValueError(
                f"its column {name!r} does not change within any experiment. List it in inputs if "
                "the simulator takes it, or list the measured columns as columns."
            )


def _one_value_each(table: Table, name: str, groups: dict[str, list[int]]) -> dict[str, Any]:
    """Each experiment's value of an input, which may be written on just one of its rows."""
    (column,) = table.columns([name])
    values, found = input_values(table, column), {}
    if len({isinstance(value, str) for value in values if value is not None}) > 1:
        table.numbers([column])  # it names the line that has a word among the numbers
    for experiment, rows in groups.items():
        lines = {values[row]: table.rows[row].line for row in rows if values[row] is not None}
        if len(lines) != 1:
            has = " and ".join(f"{value!r} in line {n}" for value, n in list(lines.items())[:2])
            raise ValueError(
                f"the input {name!r} needs one value in each experiment, but {experiment!r} has "
                f"{has or 'none'}."
            )
        (found[experiment],) = lines
    return found
