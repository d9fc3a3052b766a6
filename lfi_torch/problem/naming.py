"""Name an output's columns as a file of observations names its own. Workers import this."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from lfi_torch.problem.columns import Printed, with_header
from lfi_torch.problem.matching import WrongShape
from lfi_torch.tables.keys import is_time_name
from lfi_torch.tables.text import key


@dataclass(frozen=True)
class OutputNaming:
    """Names are compared in any letter case, and quite other ones go by position.

    Attributes:
        columns: the names of the observed values.
        keys: the names of the columns that label their rows.
        layout: those of the file's columns of numbers, which an unnamed table may share.
        rows: the rows' labels, if they are names.
        shape: of the observed values, if they are one array.
        labelled: whether the problem was given the labels, and not bare numbers.
        chosen: whether the user listed the `columns`, so that any others are left out.
        summarised: whether a summary sees the output, which may then have any columns and shape.
        printed: whether the outputs are read from a program's text.
        times: those of the `keys` that the problem has as columns, since they may be results.
    """

    columns: tuple[str, ...]
    keys: tuple[str, ...] = ()
    layout: tuple[str, ...] = ()
    rows: tuple[str, ...] = ()
    shape: tuple[int, ...] | None = None
    labelled: bool = False
    chosen: bool = False
    summarised: bool = False
    printed: bool = False
    times: tuple[str, ...] = ()

    def __call__(self, output: Any) -> Any:
        """`output`, with the observation's names for the columns that it shares with it."""
        output = self._named(output)
        if not (hasattr(output, "iloc") and self.times and {*self.times} <= {*output.index.names}):
            return output
        if output.ndim == 1 and len(self.columns) > 1:
            return output
        frame = output.to_frame(self.columns[0]) if output.ndim == 1 else output
        frame = frame.reset_index(list(self.times))
        return frame[list(self.layout)] if {*frame} == {*self.layout} else frame

    def _named(self, output: Any) -> Any:
        if isinstance(output, tuple) and hasattr(output, "_asdict") and self.labelled:
            output = output._asdict()
        if isinstance(output, Printed) and output.header:
            parts = {name: np.asarray(output)[..., i] for i, name in enumerate(output.header)}
            return self._from_columns(parts, output, None)
        if hasattr(output, "iloc") and output.ndim == 2:
            return self._from_columns(dict(output.items()), output, output.index)
        if hasattr(output, "iloc") and output.index.inferred_type == "string":
            return self._from_series(output)
        if isinstance(output, Mapping):
            return self._from_mapping(output)
        if isinstance(output, np.ndarray | list | tuple) or hasattr(output, "detach"):
            return self._from_bare(output)
        return output

    def _renamed(self, names: Any, own: tuple[str, ...]) -> list[Any]:
        known = {key(name): name for name in own} | {name: name for name in own}
        if len({key(str(name)) for name in names}) < len(names):  # the case tells them apart
            return list(names)
        return [known.get(name, known.get(key(str(name)), name)) for name in names]

    def _from_columns(self, parts: dict[Any, Any], output: Any, index: Any) -> Any:
        parts = dict(zip(self._renamed(parts, self.columns + self.keys), parts.values()))
        if not self.labelled:
            if not (self._is_choice and set(self.columns) < set(parts)):
                return output
            values = np.stack([np.asarray(parts[name]) for name in self.columns], -1)
            return values[..., 0] if len(self.columns) == 1 else with_header(values, self.columns)
        if np.ndim(next(iter(parts.values()))) == 0:  # one row
            return self._from_mapping(parts) if self._shares(parts) else np.asarray(output)
        import pandas as pd

        frame = pd.DataFrame({name: np.asarray(part) for name, part in parts.items()}, index)
        lacking = [name for name in self.keys if name not in (*frame, *frame.index.names)]
        times = [name for name in frame if is_time_name(name) and name not in self.columns]
        if (
            len(lacking) == len(times) == 1
            and is_time_name(lacking[0])
            and times[0] not in self.keys
        ):
            frame = frame.rename(columns={times[0]: lacking[0]})
        if keys := [name for name in self.keys if name in frame]:
            frame = frame.set_index(keys, append=any(frame.index.names))
        if set(self.columns) <= set(frame) and self._is_choice:
            frame = frame[list(self.columns)]
        elif not self._shares(frame) and self.rows and len(frame) == 1:
            return self._from_series(frame.iloc[0])
        elif not self._shares(frame) and frame.shape[1] == len(self.columns):
            frame = frame.set_axis(self.columns, axis=1)
        elif not self._shares(frame) and not keys and frame.shape[1] == len(self.layout):
            return self._from_bare(frame.to_numpy()) if len(self.keys) == 1 else frame
        return frame.iloc[:, 0] if frame.shape[1] == len(self.columns) == 1 else frame

    def _from_series(self, output: Any) -> Any:
        if not self.labelled:
            return output
        names = self._renamed(output.index, self.rows or self.columns)
        return output.set_axis(names) if self._shares(names) else output.to_numpy()

    def _from_mapping(self, output: Mapping[Any, Any]) -> Any:
        names = self._renamed(output, self.columns + self.keys + self.rows)
        parts = dict(zip(names, output.values()))
        shapes = {np.shape(part) for part in parts.values() if not isinstance(part, Mapping)}
        bare = all(isinstance(part, np.ndarray | list | tuple) for part in parts.values())
        if (
            self.labelled
            and self.keys
            and set(self.keys) <= set(parts)
            and bare
            and len(shapes) == 1
        ):
            return self._from_columns(parts, output, None)
        if self.columns and set(self.columns) <= set(parts) and self._is_choice:
            parts = {name: parts[name] for name in (*self.times, *self.columns) if name in parts}
            return parts[self.columns[0]] if len(parts) == 1 else parts
        if not self.labelled:
            return output
        if not self._shares(parts) and len(parts) == 1 == len(self.columns) and not self.rows:
            return next(iter(parts.values()))
        return parts

    def _from_bare(self, output: Any) -> Any:
        """A table with no header has the file's columns, times included, if it is as wide."""
        if self.shape is None or self.summarised:
            return output
        try:
            values = np.asarray(output.detach() if hasattr(output, "detach") else output, float)
        except (TypeError, ValueError):
            return output
        width, size = len(self.layout), math.prod(self.shape)
        if self.labelled and width > len(self.columns):
            is_flat = values.shape == (self.shape[0] * width,)
            if is_flat or (values.ndim == 2 and values.shape[1] == width):
                parts = dict(zip(self.layout, values.reshape(-1, width).T))
                return self._from_columns(parts, values, None)
        if self.printed and values.size == 2 * size and (values == values.round()).all():
            raise WrongShape(
                f"The program gave {values.size} whole numbers, but observed has {size} values. "
                "If it prints decimal commas, as in 3,5, add output: {decimal: ','}."
            )
        return output

    @property
    def _is_choice(self) -> bool:
        """Whether the other columns are to be left out, rather than stored and predicted."""
        return bool(self.columns) and (self.chosen or len(self.columns) == 1)

    def _shares(self, names: Any) -> bool:
        return not {*self.columns, *self.rows}.isdisjoint(names)
