"""The `noise` key of a config: text such as "Normal(sd=error)". Nothing in it is executed."""

import ast
import inspect
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from lfi_torch import noise
from lfi_torch.cli.observed import Observed
from lfi_torch.problem.columns import Columns, Printed, with_header
from lfi_torch.tables.reading import read_observations
from lfi_torch.tables.text import key

_FAMILIES = {name.lower(): getattr(noise, name) for name in noise.__all__}
_MATRICES = "covariance", "discrepancy"  # arguments that may name a file
_LIMITS = {"below": -1, "above": 1}  # with the side on which a value is censored


@dataclass(frozen=True)
class NoiseText:
    """A family from `lfi.noise`, and its arguments: numbers, names, and lists of them."""

    family: type
    arguments: list[Any]
    options: dict[str, Any]

    @classmethod
    def parse(cls, text: Any, base: Path) -> "NoiseText":
        """A file that an argument names is sought from the folder `base`."""
        try:
            call = ast.parse(str(text).strip().removeprefix("lfi.noise."), mode="eval").body
            call = ast.Call(call, [], []) if isinstance(call, ast.Name) else call
            if not isinstance(call, ast.Call) or not isinstance(call.func, ast.Name):
                raise ValueError("that is not a name with arguments")
            if call.func.id.lower() not in _FAMILIES:
                raise ValueError(f"the families are {', '.join(noise.__all__)}")
            options = {str(item.arg): _value(item.value) for item in call.keywords}
            arguments = [_value(node) for node in call.args]
        except (SyntaxError, TypeError, ValueError) as error:
            raise ValueError(
                f"noise is {text!r}: {error}. Write, for example, Normal(0.15), Poisson() or "
                "LogNormal(sigma), where sigma is a parameter or a column of the observed table. "
                "Between YAML's braces, put one that has a comma in quotes."
            ) from None
        for name in _MATRICES:
            if isinstance(options.get(name), str) and (base / options[name]).is_file():
                matrix = read_observations(base / options[name])
                options[name] = with_header(matrix.values, matrix.header)
        return cls(_FAMILIES[call.func.id.lower()], arguments, options)

    @property
    def censors(self) -> bool:
        """Whether it has a limit of detection."""
        return not _LIMITS.keys().isdisjoint(self.options)

    def columns(self, parameters: Sequence[str]) -> list[str]:
        """The names in it that are not `parameters`, and so are columns of the observed table."""
        entries = _entries([*self.arguments, *self.options.values()])
        return list(dict.fromkeys(e for e in entries if isinstance(e, str) and e not in parameters))

    def build(self, observed: Observed, header: list[str], cells: Any = np.s_[:, :]) -> Any:
        """The noise model of these `cells` of the table, whose censored values it sets to a limit.

        `header` names each value of one output, if the table does, and puts a matrix in order.
        """
        shape = observed.values[cells].shape if observed.is_table else ()
        columns = {name: v[cells[0]] if shape else v for name, v in observed.others.items()}

        def resolved(value: Any) -> Any:
            if isinstance(value, Printed):
                return _in_order(value, header)
            if isinstance(value, dict):
                return {name: resolved(part) for name, part in value.items()}
            entries = value if isinstance(value, list) else [value]
            if not any(isinstance(entry, str) and entry in columns for entry in entries):
                return value
            if not shape:
                return [*map(resolved, value)] if isinstance(value, list) else columns[value]
            table = np.empty((shape[0], len(entries)), dtype=object)
            for place, entry in enumerate(entries):
                table[:, place] = columns.get(entry, entry)
            return table.reshape(-1) if 1 in shape and not observed.times else table

        options = {name: resolved(value) for name, value in self.options.items()}
        if observed.censored is not None:
            for name, side in _LIMITS.items():
                _censor(observed, cells, name, side, options.get(name))
        try:
            return self.family(*map(resolved, self.arguments), **options)
        except TypeError as error:
            takes = ", ".join(inspect.signature(self.family).parameters) or "nothing"
            raise ValueError(f"noise: {error}. {self.family.__name__} takes {takes}.") from None


def noise_by_key(texts: dict[str, NoiseText], observed: Observed) -> dict[Any, Any]:
    """A model for each of the `texts`, whose keys name columns or rows of the observed table."""
    places = {name: _cells_of(name, observed) for name in texts}
    return {
        label: texts[name].build(observed, [], cells) for name, (label, cells) in places.items()
    }


def spelling(name: str, observed: Observed) -> Any:
    """The data's own label for the noise's key `name`; None if they lack it."""
    try:
        return _cells_of(name, observed)[0]
    except ValueError:
        return None


def _cells_of(name: str, observed: Observed) -> tuple[Any, Any]:
    """The observed table's own spelling of the key `name`, and the rows and columns under it."""
    if not observed.is_table:
        return name, np.s_[:, :]
    for spelled in (str, key):
        for place, column in enumerate(observed.header):
            if spelled(column) == spelled(name):
                return column, np.s_[:, place : place + 1]
        for level in range(0 if observed.index is None else observed.index.nlevels):
            labels = observed.index.get_level_values(level)
            if len(rows := np.flatnonzero([spelled(str(own)) == spelled(name) for own in labels])):
                return labels[rows[0]], np.s_[rows, :]
    raise ValueError(
        f"noise has the key {name!r}, which is no column of observed, and no label of its rows. "
        f"The columns of values are {observed.header}. If it is in a column of names, list that "
        "column in index, with any of times."
    )


def _censor(observed: Observed, cells: Any, name: str, side: int, limit: Any) -> None:
    """Put each value that is marked as lying on this `side` of a limit at the noise's `limit`."""
    assert observed.censored is not None
    values, marked = observed.values[cells], observed.censored[cells] == side
    if not marked.any():
        return
    if isinstance(limit, dict):
        own = {key(str(column)): value for column, value in limit.items()}
        limit = [own.get(key(column)) for column in observed.header[cells[1]]]
    limits = np.array(limit, dtype=object)
    limits = limits.reshape(values.shape) if limits.size == values.size else limits
    limits = np.broadcast_to(limits, values.shape)
    for place in zip(*np.nonzero(marked)):
        own, stated = limits[place], values[place]
        # "<0.2" is also below a limit of 0.5, but "<1" may not be. "<LOD" states no number.
        if not isinstance(own, int | float) or np.isnan(own) or side * (own - stated) > 0:
            cell = f"{'<' if side < 0 else '>'}{'' if np.isnan(stated) else f'{stated:g}'}"
            has = f"has no {name}=" if own is None else f"has {name}={own}"
            raise ValueError(
                f"observed has {cell!r} in its column {observed.header[cells[1]][place[1]]!r}, but "
                f"the noise there {has}. Give it that number as {name}=, or the name of a column "
                "that holds each row's limit."
            )
        values[place] = own
    observed.values[cells] = values


def _entries(value: Any) -> list[Any]:
    if isinstance(value, list | dict):
        parts = value.values() if isinstance(value, dict) else value
        return [entry for part in parts for entry in _entries(part)]
    return [value]


def _in_order(matrix: Printed, header: list[str]) -> np.ndarray:
    order = Columns(tuple(header)).order_of(matrix.header, "noise's matrix") if header else None
    values = np.asarray(matrix)
    if order is None:
        return values
    return values[order][:, order] if len(values) == len(order) else values[:, order]


def _value(node: ast.expr) -> Any:
    if isinstance(node, ast.List | ast.Tuple):
        return [_value(item) for item in node.elts]
    if isinstance(node, ast.Dict):
        return {_value(name): _value(item) for name, item in zip(node.keys, node.values) if name}
    return node.id if isinstance(node, ast.Name) else ast.literal_eval(node)
