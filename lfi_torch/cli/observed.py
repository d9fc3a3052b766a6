"""The `observed` key of a config, as bare numbers and with its labels."""

import math
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
from jsonargparse import Namespace

from lfi_torch.problem.axes import has_time_name
from lfi_torch.problem.naming import OutputNaming
from lfi_torch.tables.keys import index_of, is_time_name, key_columns
from lfi_torch.tables.reading import read_observations
from lfi_torch.tables.table import Table, named_in_errors
from lfi_torch.tables.text import key


@dataclass(frozen=True)
class Observed:
    """One reading of the observed data.

    Attributes:
        values: (rows, columns) from a table; or data of any other shape, as they are.
        header: the names of those columns.
        others: name -> values (rows,), of the columns that the noise names.
        censored: (rows, columns), -1 for a cell such as "<0.5", 1 for ">100", else 0.
        labelled: whether the problem is given the labels.
        index: the rows' labels, if they have any.
        layout: all the columns of numbers, with those that have become the index.
        times: those of the index's columns that the problem is given as columns of values too.
    """

    values: Any
    header: list[str] = field(default_factory=list)
    others: dict[str, Any] = field(default_factory=dict)
    censored: np.ndarray | None = None
    labelled: bool = False
    index: Any = None
    layout: list[str] = field(default_factory=list)
    times: tuple[str, ...] = ()

    @property
    def is_table(self) -> bool:
        """Whether `values` are rows and columns."""
        return bool(self.header)

    @property
    def named(self) -> bool:
        """Whether it is a table with a name over each column."""
        return self.is_table and all(self.header)

    def rows(self, rows: np.ndarray) -> "Observed":
        """These `rows` of a table."""
        return replace(
            self,
            values=self.values[rows],
            others={name: values[rows] for name, values in self.others.items()},
            censored=None if self.censored is None else self.censored[rows],
            index=None if self.index is None else self.index[rows],
        )

    def data(self, iid: bool, keyed: bool) -> Any:
        """What `Problem` takes. If the noise is `keyed` by column, they keep their names."""
        by_column = keyed and self.named and (self.index is None or len(self.header) > 1)
        if not self.is_table or (iid and not by_column):
            return self.values
        if not self.labelled and not by_column:
            return self.values.reshape(-1) if 1 in self.values.shape else self.values
        import pandas as pd

        if self.index is None and len(self.values) == 1 and not iid:
            return pd.Series(self.values[0], self.header)
        frame = pd.DataFrame(self.values, self.index, self.header if self.named else None)
        if self.times:
            return frame.reset_index(list(self.times))[self.layout]
        return frame.iloc[:, 0] if len(self.header) == 1 and not by_column else frame

    def naming(self, config: Namespace) -> OutputNaming:
        """What gives an output the names and the columns of this reading."""
        keys = () if self.index is None else tuple(name or "" for name in self.index.names)
        names = self.header if self.named else config.columns or []
        texts = self.index is not None and self.index.inferred_type == "string"
        return OutputNaming(
            tuple(names),
            keys,
            tuple(self.layout),
            tuple(self.index.unique()) if texts else (),
            self.values.shape[config.iid :] if isinstance(self.values, np.ndarray) else None,
            self.labelled,
            chosen=config.columns is not None,
            summarised=bool(config.summary) and not config.noise,
            printed=config.simulator is None and not config.iid,
            times=self.times,
        )


def readings_of(
    config: Namespace, besides: list[str], censored: bool, most: int | None
) -> list[Observed]:
    """The data as bare numbers; and then with their labels, if they have any."""
    if not isinstance(path := config.observed, Path):
        if config.index:
            raise ValueError("index names columns of a table, but observed is not a file.")
        values = _with_gaps(path)
        with suppress(TypeError, ValueError):  # a summary may take any list
            values = np.array(values, dtype=float) if isinstance(values, list) else values
        return [Observed(values)]
    found = read_observations(
        path,
        config.columns,
        gaps=config.skip_missing,
        censored=censored,
        besides=besides,
        index=config.index or (),
        most=most,
    )
    bare = Observed(found.values, found.header, found.others, found.censored)
    if found.table is None or config.iid or config.index == []:
        return [bare]
    with named_in_errors(path):
        labelled = _labelled(bare, found.table, config)
    return [bare] if labelled is None else [bare, labelled]


def _labelled(bare: Observed, table: Table, config: Namespace) -> Observed | None:
    if config.index:
        keys = table.columns(config.index)
    else:
        keys = key_columns(table, table.columns([*(config.columns or []), *bare.others]))
        if {key(table.header[i]) for i in keys} >= set(map(key, bare.header)) and bare.named:
            keys = [i for i in keys if table.header[i] not in bare.header]  # the times are the data
    times_are_data = len(bare.values) > 1 and any(map(is_time_name, bare.header))
    if not keys and (not bare.named or len(bare.header) == 1 or times_are_data):
        return None
    labelled = with_labels(bare, table, keys)
    if config.index or config.columns:
        return labelled
    # Nothing says that a column of times is a grid, and not a result, so it is kept as both.
    times = tuple(name for name in bare.header if name not in labelled.header)
    numbers = all(labelled.index.get_level_values(name).dtype.kind in "iuf" for name in times)
    outputs = config.output if isinstance(config.output, list) else [config.output]
    stated = config.align or any(isinstance(one, dict) and one.get("index") for one in outputs)
    both = bare.named and numbers and all(map(has_time_name, times)) and not stated
    return replace(labelled, layout=bare.header, times=times if both else ())


def with_labels(bare: Observed, table: Table, keys: list[int]) -> Observed:
    """The `bare` reading of a `table`, with its rows labelled by the columns `keys`."""
    labels = [table.header[i] for i in keys]
    kept = [i for i, name in enumerate(bare.header) if not name or name not in labels]
    numeric = [name for i, name in enumerate(table.header) if name and not table.is_text(i)]
    return replace(
        bare,
        values=bare.values[:, kept],
        header=[bare.header[i] for i in kept],
        censored=None if bare.censored is None else bare.censored[:, kept],
        labelled=True,
        index=index_of(table, keys) if keys else None,
        layout=[name for name in numeric if name in (*labels, *bare.header)],
    )


def _with_gaps(values: Any) -> Any:
    """Nested lists and dicts, with NaN in place of YAML's null."""
    if isinstance(values, list):
        return [_with_gaps(value) for value in values]
    if isinstance(values, dict):
        return {name: _with_gaps(value) for name, value in values.items()}
    return math.nan if values is None else values
