"""Headers, and the order in which named columns reach a summary that may go by position.

Workers import this.
"""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from lfi_torch.problem.arrays import Array, as_array
from lfi_torch.problem.axes import Axis
from lfi_torch.problem.matching import match_axis
from lfi_torch.tables.text import key


class Printed(np.ndarray):
    """A program's numbers, with the `header` that it printed over their last axis.

    Arrays that are computed from it have no header.
    """

    header: tuple[str, ...] = ()


def with_header(values: Array, header: Sequence[str]) -> Array:
    """`values` (..., columns), which remember their `header` if it has a name for each column."""
    if len(header) != values.shape[-1] or len(header) < 2:
        return values
    printed = values.view(Printed)
    printed.header = tuple(header)
    return printed


def header_of(data: Any) -> tuple[str, ...]:
    """The header that a program printed, or a named tuple's fields; empty for other data."""
    if isinstance(data, Printed):
        return data.header
    return getattr(data, "_fields", ()) if isinstance(data, tuple) else ()


@dataclass(frozen=True)
class Columns:
    """The `names` of the observation's keys or last axis.

    Attributes:
        bare: whether the observation is a plain array, so that outputs are made into one too.
    """

    names: tuple[Hashable, ...]
    bare: bool = False

    @classmethod
    def of(cls, observed: Any) -> "Columns | None":
        """Those of a dict, a Series or a DataFrame; None for other data."""
        return cls(tuple(observed.keys())) if hasattr(observed, "keys") else None

    def in_order(self, output: Any) -> Any:
        """`output` in this order, or as it is if it has other names or none."""
        header = header_of(output)
        names = header or (tuple(output.keys()) if hasattr(output, "keys") else ())
        if not (header or self.bare):
            if names == self.names or len(names) != len(self.names) or {*names} != {*self.names}:
                return output
            places: dict[Hashable, int] = dict(zip(names, range(len(names))))
            order = [places[name] for name in self.names]
            if isinstance(output, dict):
                return _reordered(output, names, order)
            return output.iloc[:, order] if hasattr(output, "columns") else output
        found = self.order_of(names, "The simulator's output")
        if found is None or not (self.bare or isinstance(output, Printed)):
            return output
        if isinstance(output, Printed):
            return np.asarray(output)[..., found]
        parts = [output[place if header else names[place]] for place in found]
        return np.moveaxis(as_array(parts, "The simulator's output"), 0, -1)

    def order_of(self, names: Sequence[Hashable], source: str) -> list[int] | None:
        """Where each of these lies among the `names` of a `source`, in any letter case.

        It is None for quite other names, and refuses those that only partly agree.
        """
        own, other = ([key(str(name)) for name in part] for part in (self.names, names))
        if set(own).isdisjoint(other) or (len(own) != len(other) and not {*own} <= {*other}):
            return None
        if own == other:
            return list(range(len(own)))
        axes = Axis.of_keys(own, header=True), Axis.of_keys(other)
        found = match_axis(*axes, len(other), np.ones(len(own), bool), None, source)
        return None if found is None else found.left.tolist()


def _reordered(
    output: dict[Any, Any], names: Sequence[Hashable], order: list[int]
) -> Mapping[Any, Any]:
    """A copy of the same type, such as a Counter, with its keys in this `order`."""
    result = output.copy()
    for place in order:
        result[names[place]] = result.pop(names[place])
    return result
