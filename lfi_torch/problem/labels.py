"""Outputs with labels (dicts, Series, DataFrames, DataArrays), matched to the observation's.

Worker processes import this, so it avoids torch; and it knows pandas and xarray only by their
attributes, since both are optional.
"""

import math
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from lfi_torch.problem.arrays import Array, as_array
from lfi_torch.problem.axes import (
    Axis,
    OutputMismatch,
    are_names,
    axes_of,
    axis_from_json,
    axis_order,
    axis_to_json,
    permutation,
    required_permutation,
)


class WrongShape(OutputMismatch):
    """One output has another shape than the observation, as when a solver stops early."""


@dataclass(frozen=True)
class Labels:
    """The labels of the observation, by which other data are put in its order.

    Attributes:
        shape: of its values. A dict's are flattened one key after another.
        axes: the labels along each axis; for a dict, its keys.
        dimensions: a DataArray's names for its axes.
        parts: the labels of each of a dict's values.
    """

    shape: tuple[int, ...]
    axes: tuple[Axis, ...]
    dimensions: tuple[Hashable, ...] | None = None
    parts: tuple["Labels", ...] | None = None

    @classmethod
    def of(cls, data: Any, name: str) -> "Labels":
        """The labels of `data`, which errors call by its `name`."""
        if isinstance(data, Mapping):
            parts = tuple(cls.of(value, f"{name}[{key!r}]") for key, value in data.items())
            return cls((sum(part.size for part in parts),), (tuple(data),), None, parts)
        shape = as_array(data, name).shape
        return cls(shape, axes_of(data) or (None,) * len(shape), getattr(data, "dims", None))

    @classmethod
    def from_json(cls, fields: dict[str, Any] | None) -> "Labels | None":
        """The labels that `to_json` described; None if there is no description."""
        if fields is None:
            return None
        dimensions, parts = fields["dimensions"], fields["parts"]
        return cls(
            tuple(fields["shape"]),
            tuple(map(axis_from_json, fields["axes"])),
            None if dimensions is None else tuple(dimensions),
            None if parts is None else tuple(filter(None, map(cls.from_json, parts))),
        )

    def to_json(self) -> dict[str, Any]:
        """All that matching needs, in types that JSON has."""
        return {
            "shape": list(self.shape),
            "axes": list(map(axis_to_json, self.axes)),
            "dimensions": None if self.dimensions is None else list(map(str, self.dimensions)),
            "parts": None if self.parts is None else [part.to_json() for part in self.parts],
        }

    @property
    def size(self) -> int:
        """The number of values."""
        return math.prod(self.shape)

    @property
    def present(self) -> bool:
        """Whether any axis has labels."""
        return self.dimensions is not None or any(axis is not None for axis in self.axes)

    def values(self, data: Any, name: str) -> Array:
        """The numbers in `data`, in this order. Data without labels are taken as they come."""
        if self.parts is not None and _is_keyed(data):
            keys = _matching_keys(self.axes[0] or (), data, name)
            values = [
                part.values(data[key], f"{name}[{key!r}]") for key, part in zip(keys, self.parts)
            ]
            for key, part, found in zip(keys, self.parts, values):
                if (
                    found.squeeze().shape != np.empty(part.shape).squeeze().shape
                    and np.isfinite(found).any()
                ):
                    raise WrongShape(
                        f"{name}[{key!r}] has shape {found.shape}, but in observed it has shape "
                        f"{part.shape}. Make them agree."
                    )
            return np.concatenate([found.reshape(-1) for found in values])
        if isinstance(data, Mapping) and self.present:  # a Series' entries, or a table's columns
            keys = _matching_keys(self.axes[self._key_axis] or (), data, name)
            return np.moveaxis(as_array([data[key] for key in keys], name), 0, -1)
        dimensions = getattr(data, "dims", None)
        return self._reordered(as_array(data, name), axes_of(data), dimensions, name)

    def places_in(self, other: "Labels", name: str) -> Array:
        """Where each of these flattened values lies among those of the `other` data, so `name`d."""
        places = np.arange(other.size)
        if self.parts is None and other.parts is None:
            shaped = places.reshape(other.shape)
            return self._reordered(shaped, other.axes, other.dimensions, name).reshape(-1)
        ours, theirs = self.by_key(), other.by_key()
        if not ours or not theirs:
            return places
        found = np.empty(self.size, int)
        for (key, (part, own_places)), match in zip(
            ours.items(), _matching_keys(tuple(ours), theirs, name)
        ):
            other_part, other_places = theirs[match]
            if other_part.size != part.size:
                raise WrongShape(
                    f"{name} has {other_part.size} values under {key!r}, but observed has "
                    f"{part.size}. Make them agree."
                )
            found[own_places] = other_places[part.places_in(other_part, name)]
        return found

    def agrees_with(self, other: "Labels") -> bool:
        """Whether data with the `other` labels hold the same things in the same order."""
        try:
            return np.array_equal(self.places_in(other, "The other data"), np.arange(self.size))
        except OutputMismatch:
            return False

    def spread(self, given: Any, name: str) -> Array:
        """The entries of `given`, which need not be numbers, arranged to broadcast over the data.

        It may have an entry for each value, or one for each label along an axis, such as a column.
        """
        if isinstance(given, Mapping) or (self.parts is not None and _is_keyed(given)):
            ours, entries = self.by_key(), np.empty(self.size, object)
            for (part, places), key in zip(ours.values(), _matching_keys(tuple(ours), given, name)):
                found = part.spread(given[key], f"{name}[{key!r}]")
                if found.size not in (1, part.size) and found.ndim < 2:
                    raise ValueError(f"{name}[{key!r}] must have 1 or {part.size} entries.")
                whole = found if found.size == part.size else np.broadcast_to(found, part.shape)
                entries[places] = whole.reshape(-1)
            return entries.reshape(self.shape)
        entries, axes = np.array(given, dtype=object), axes_of(given)
        dimensions = getattr(given, "dims", None)
        if len(axes) != 1 or sum(length > 1 for length in self.shape) < 2:
            return self._reordered(entries, axes, dimensions, name)
        if (axis := self._axis_like(axes[0], dimensions)) is None:
            return entries
        order = axis_order(self.axes[axis], axes[0], (self.shape[axis], len(entries)), name)
        shape = [-1 if number == axis else 1 for number in range(len(self.shape))]
        return (entries if order is None else entries[order]).reshape(shape)

    def column_order(self, columns: Sequence[Hashable], name: str) -> list[int] | None:
        """The order in which to take a table's `columns`, if each is one of the observed values."""
        own = self.axes[self._key_axis] if self.axes else None
        if own is None or len(own) != self.size:
            return None
        if set(columns).isdisjoint(own):  # such as y1, y2: they only give an order
            return permutation(own, columns)
        return axis_order(own, tuple(columns), (self.size, len(columns)), name)

    @property
    def _key_axis(self) -> int:
        """The axis along which a dict's keys would lie: the last, or the only long one."""
        long = [number for number, length in enumerate(self.shape) if length > 1]
        alone = len(long) == 1 and are_names(self.axes[long[0]] or (0,))
        return long[0] if alone else -1

    def by_key(self) -> dict[Hashable, tuple["Labels", Array]]:
        """The labels of each of a dict's values or a table's columns, and their flat places."""
        keys = (self.axes[self._key_axis] if self.axes else None) or ()
        places = np.arange(self.size)
        if self.parts is not None:
            ends = np.cumsum([part.size for part in self.parts])
            return dict(zip(self.axes[0] or (), zip(self.parts, np.split(places, ends[:-1]))))
        if not keys:
            return {}
        shape, axes = list(self.shape), list(self.axes)
        del shape[self._key_axis], axes[self._key_axis]
        part, table = Labels(tuple(shape), tuple(axes)), places.reshape(self.shape)
        return {key: (part, table.take(i, self._key_axis).ravel()) for i, key in enumerate(keys)}

    def series(self) -> list[tuple[Array, Array]]:
        """The flat places (t,) and the times (t,) of each series along the first axis of a part.

        Times are a numeric index's values, days for dates and durations, and else row numbers.
        """
        if self.parts is not None:
            return [
                (places[own], times)
                for part, places in self.by_key().values()
                for own, times in part.series()
            ]
        table = np.arange(self.size).reshape(self.shape[0] if self.shape else 1, -1)
        times = np.arange(len(table), dtype=float)
        if self.axes and self.axes[0] is not None:
            import pandas as pd

            index = pd.Index(list(self.axes[0]))
            if index.dtype.kind in "Mm":
                times = np.asarray((index - index[0]) / pd.Timedelta(days=1))
            elif index.dtype.kind in "iuf":
                times = index.to_numpy(float)
        return [(places, times) for places in table.T]

    def _axis_like(self, labels: Axis, dimensions: Sequence[Hashable] | None) -> int | None:
        """The axis with this dimension's name, or these labels, or at least with names too."""
        if dimensions and dimensions[0] in (self.dimensions or ()):
            return (self.dimensions or ()).index(dimensions[0])
        if labels is None:
            return None
        labelled = [(number, own) for number, own in enumerate(self.axes) if own is not None]
        same = [number for number, own in labelled if permutation(own, labels) is not None]
        named = [number for number, own in labelled if are_names(own + labels)]
        return (same or named)[-1] if same or named else None

    def _reordered(
        self, values: Array, axes: Sequence[Axis], dimensions: Sequence[Hashable] | None, name: str
    ) -> Array:
        """`values`, which have these `axes` and `dimensions`, in this order."""
        if self.dimensions is not None and dimensions is not None:
            moved = required_permutation(self.dimensions, dimensions, f"{name}'s dimensions")
            values, axes = values.transpose(moved), [axes[number] for number in moved]
        ours, theirs = list(range(len(self.axes))), list(range(len(axes)))
        if len(ours) != len(theirs):  # a table of one row or one column stands for a Series
            ours = [number for number in ours if self.shape[number] > 1]
            theirs = [number for number in theirs if values.shape[number] > 1]
        for own, other in zip(ours, theirs) if len(ours) == len(theirs) else ():
            lengths = self.shape[own], values.shape[other]
            order = axis_order(self.axes[own], axes[other], lengths, name)
            values = values if order is None else values.take(order, other)
        return values


def is_labelled(data: Any) -> bool:
    """Whether `data` is a dict, or a pandas or xarray object."""
    return isinstance(data, Mapping) or bool(axes_of(data))


def labelled_like(example: Any, values: Array) -> Any:
    """`values`, which are in the order of `example`, with its labels."""
    if isinstance(example, Mapping):
        shapes = [Labels.of(part, "observed").shape for part in example.values()]
        pieces = np.split(values, np.cumsum([int(np.prod(shape)) for shape in shapes])[:-1])
        parts = zip(example.items(), pieces, shapes)
        return {
            key: labelled_like(part, piece.reshape(shape)) for (key, part), piece, shape in parts
        }
    if not is_labelled(example):
        return values
    result = example.astype(float).copy()
    result[:] = values
    return result


def _is_keyed(data: Any) -> bool:
    """A dict; or a Series or table, whose entries or columns may stand for a dict's."""
    return hasattr(data, "keys")


def _matching_keys(own: Sequence[Hashable], data: Any, name: str) -> list[Hashable]:
    """The keys of `data` that stand for the `own` ones, in their order."""
    keys = tuple(data.keys())
    return [keys[place] for place in required_permutation(own, keys, name)]
