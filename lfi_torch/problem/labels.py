"""One form for every output and observation: its `Labels`, and its values in an array.

Worker processes import this, so it avoids torch. It knows xarray only by its attributes.
"""

import json
import math
from collections.abc import Callable, Collection, Hashable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache
from typing import Any

import numpy as np

from lfi_torch.problem.arrays import Array, as_array
from lfi_torch.problem.axes import NAMES, Axis, Level, has_time_name
from lfi_torch.problem.columns import header_of
from lfi_torch.problem.frames import (
    as_pandas,
    is_frame,
    key_columns,
    like_column,
    with_columns,
)

COUNT_NAMES = "count", "proportion"  # that `value_counts` gives its result
Convert = Callable[[Any, str], Array]
Parts = dict[Hashable, tuple["Labels", Array]]


@dataclass(frozen=True)
class Labels:
    """The labels of some data, whose values are flattened in row-major order.

    Attributes:
        shape: of the values. A dict's are flattened one key after another.
        axes: the labels along each axis, or None where it has none; for a dict, its keys.
        dimensions: a DataArray's names for its axes.
        parts: the labels of each of a dict's values.
        title: a Series' or a DataArray's name.
        key_columns: the places of a table's columns, or a dict's keys, that hold only labels.
        times: each column of numbers that is named like a time, with its place among the columns
            of values. It may label the rows or be a result, so it is kept as both.
    """

    shape: tuple[int, ...]
    axes: tuple[Axis | None, ...]
    dimensions: tuple[str, ...] | None = None
    parts: tuple["Labels", ...] | None = None
    title: str | None = field(default=None, compare=False)
    key_columns: tuple[int, ...] = ()
    times: tuple[tuple[int, Level], ...] = ()

    @classmethod
    def of(cls, data: Any, name: str) -> "Labels":
        """The labels of `data`, which errors call by its `name`."""
        return labelled(data, name)[0]

    @classmethod
    def from_json(cls, fields: dict[str, Any] | None) -> "Labels | None":
        """The labels that `to_json` described; None if there is no description."""
        if fields is None:
            return None
        dimensions, parts = fields["dimensions"], fields["parts"]
        times = ((place, Axis.from_json(axis)) for place, axis in fields.get("times", ()))
        return cls(
            tuple(fields["shape"]),
            tuple(map(Axis.from_json, fields["axes"])),
            None if dimensions is None else tuple(dimensions),
            None if parts is None else tuple(filter(None, map(cls.from_json, parts))),
            fields.get("title"),
            tuple(fields.get("key_columns", ())),
            tuple((place, axis.levels[0]) for place, axis in times if axis is not None),
        )

    def __setstate__(self, state: dict[str, Any]) -> None:
        """In the pickled simulations of earlier releases, an axis is a tuple of labels."""
        axes = state["axes"]
        if any(isinstance(axis, tuple) for axis in axes):
            keyed = state["parts"] is not None
            axes = tuple(axis and Axis.of_keys(axis) for axis in axes)
            axes = tuple(axis if keyed or not axis else replace(axis, keys=None) for axis in axes)
        vars(self).update(state, axes=axes)

    def to_json(self) -> dict[str, Any]:
        """All that aligning needs, in types that JSON has."""
        return {
            "shape": list(self.shape),
            "axes": [None if axis is None else axis.to_json() for axis in self.axes],
            "dimensions": None if self.dimensions is None else list(self.dimensions),
            "parts": None if self.parts is None else [part.to_json() for part in self.parts],
            "title": self.title,
            "key_columns": list(self.key_columns),
            "times": [[place, Axis((level,)).to_json()] for place, level in self.times],
        }

    @cached_property
    def text(self) -> str:
        """The JSON text that `labels_in` reads."""
        return json.dumps(self.to_json(), separators=(",", ":"))

    @property
    def size(self) -> int:
        """The number of values."""
        return math.prod(self.shape)

    @property
    def present(self) -> bool:
        """Whether any axis has labels of its own."""
        return self.dimensions is not None or any(_is_stated(axis) for axis in self.axes)

    @cached_property
    def columns(self) -> frozenset[Hashable]:
        """A dict's keys, or the labels along the last axis."""
        axis = self.axes[-1] if self.axes else None
        return frozenset(() if axis is None or axis.default else axis.labels())

    @cached_property
    def time_columns(self) -> list[tuple[Level, Array]]:
        """The times in each column of them, at any depth, and their flat places (n,)."""
        if self.parts is None:
            return [(level, np.arange(i, self.size, self.shape[1])) for i, level in self.times]
        starts = np.cumsum([0, *(part.size for part in self.parts)])
        return [(level, np.arange(starts[i], starts[i + 1])) for i, level in self.times] + [
            (level, start + places)
            for start, part in zip(starts, self.parts)
            for level, places in part.time_columns
        ]

    @cached_property
    def plain(self) -> "Labels":
        """These labels, with the columns of times as values and no more."""
        if not self.time_columns:
            return self
        return replace(self, parts=self.parts and tuple(p.plain for p in self.parts), times=())

    @cached_property
    def indexed(self) -> "Labels":
        """These labels, with the times among those of the rows."""
        if not self.time_columns:
            return self
        levels = tuple(level for _, level in self.times)
        if self.parts is None:
            return replace(self, axes=(_keyed_rows(self.axes[0], levels), self.axes[1]), times=())
        vector = self.parts[self.times[0][0]] if levels else None
        parts = (Labels(p.shape, (Axis(levels),)) if p == vector else p.indexed for p in self.parts)
        return replace(self, parts=tuple(parts), times=())

    @cached_property
    def without_times(self) -> tuple["Labels", Array]:
        """The `indexed` labels of the other columns, and the flat places of their values."""
        if not self.time_columns:
            return self, np.arange(self.size)
        times = np.concatenate([places for _, places in self.time_columns])
        places, indexed = np.delete(np.arange(self.size), times), self.indexed
        keys = self.axes[-1]
        assert keys is not None
        kept = [i for i in range(len(keys)) if i not in dict(self.times)]
        if self.parts is None or indexed.parts is None:
            axes = indexed.axes[0], keys.take(np.array(kept, int))
            return Labels((self.shape[0], len(kept)), axes), places
        parts = tuple(
            self.parts[i].without_times[0] if self.parts[i].time_columns else indexed.parts[i]
            for i in kept
        )
        keys = Axis.of_keys([keys.labels()[i] for i in kept])
        return Labels(places.shape, (keys,), None, parts), places

    def places_of_times(self, rank: int) -> Array:
        """For each value (size,), the place of its row's time, or -1. Columns `rank` by name."""
        times = sorted(self.times, key=lambda time: str(time[1].name))[rank : rank + 1]
        if self.parts is None:
            places = np.arange(self.size)
            return places - places % self.shape[1] + times[0][0] if times else 0 * places - 1
        starts, found = np.cumsum([0, *(part.size for part in self.parts)]), [np.empty(0, int)]
        for start, part in zip(starts, self.parts):
            if times and part == self.parts[times[0][0]]:
                found.append(starts[times[0][0]] + np.arange(part.size))
            else:
                found.append(np.where((own := part.places_of_times(rank)) < 0, -1, start + own))
        return np.concatenate(found)

    def with_rows(self, count: int) -> "Labels":
        """These labels for a sample of `count` rows, which have no labels."""
        return replace(self.plain, shape=(count, *self.shape[1:]), axes=(None, *self.axes[1:]))

    def by_key(self, wanted: Collection[Hashable] = ()) -> Parts:
        """The labels of each of a dict's values or a table's columns, and their flat places.

        A long table's keys are the names in its rows. Where several axes or levels could give the
        keys, it is the one that has most of the `wanted` ones.
        """
        keys, parts = self.split(wanted) or (None, [])
        return {} if keys is None else dict(zip(keys.labels(), parts))

    def split(
        self, wanted: Collection[Hashable] = ()
    ) -> tuple[Axis, list[tuple["Labels", Array]]] | None:
        """The keys of `by_key` as an axis, and its values; None if there are no keys."""
        places = np.arange(self.size)
        if self.parts is not None and self.axes[0] is not None:
            ends = np.cumsum([part.size for part in self.parts], dtype=int)
            return self.axes[0], list(zip(self.parts, np.split(places, ends[:-1])))
        texts = {str(name).casefold() for name in wanted}

        def suits(choice: tuple[int, Axis, Axis | None]) -> int:
            return len(texts and texts & {str(name).casefold() for name in choice[1].labels()})

        if (choice := max(self._possible_keys(), key=suits, default=None)) is None:
            return None
        (number, keys, rest), table = choice, places.reshape(self.shape)
        if rest is None:
            part = self._with_axis(number, None)
            return keys, [(part, table.take(i, number).ravel()) for i in range(len(keys))]
        names = keys.levels[0].values
        groups = [np.flatnonzero(names == name) for name in dict.fromkeys(names)]
        return keys.take(np.array([rows[0] for rows in groups], int)), [
            (self._with_axis(number, rest.take(rows)), table.take(rows, number).ravel())
            for rows in groups
        ]

    def series(self) -> list[tuple[Array, Array]]:
        """The flat places (t,) and the times (t,) of each series along the first axis of a part.

        Times are a numeric index's values, days for dates and durations, and else row numbers.
        """
        if self.time_columns:
            return self.indexed.series()
        if self.parts is not None:
            parts = self.by_key().values()
            return [(places[own], times) for part, places in parts for own, times in part.series()]
        if not self.size:
            return []
        table = np.arange(self.size).reshape(self.shape[0] if self.shape else 1, -1)
        axis = self.axes[0] if self.axes else None
        if axis is None or (timed := axis.times()) is None:
            return [(places, np.arange(float(len(table)))) for places in table.T]
        along, times = timed
        groups: dict[tuple[Any, ...], list[int]] = {}  # a long table has a series for each key
        others = [level.values for i, level in enumerate(axis.levels) if i != along]
        for row, (_, *key) in enumerate(zip(times, *others)):
            groups.setdefault(tuple(key), []).append(row)
        return [(places[rows], times[rows]) for places in table.T for rows in groups.values()]

    def _possible_keys(self) -> Iterator[tuple[int, Axis, Axis | None]]:
        """Each axis's number, its keys and its other levels, from the likeliest keys down."""
        long = [number for number, length in enumerate(self.shape) if length > 1]

        def rank(number: int) -> tuple[bool, bool, int]:
            axis = self.axes[number]
            named = axis is not None and any(level.kind == NAMES for level in axis.levels)
            return named and long == [number], named, number

        for number in sorted(range(len(self.axes)), key=rank, reverse=True):
            if (axis := self.axes[number]) is None or axis.default:
                continue
            for place, level in enumerate(axis.levels):
                others = axis.levels[:place] + axis.levels[place + 1 :]
                if level.kind == NAMES and (others or len(set(level.data)) < len(axis)):
                    yield number, Axis((level,)), Axis(others or (level,))
            if len(axis.levels) > 1 or len(set(axis.levels[0].values)) == len(axis):
                yield number, axis, None

    def _with_axis(self, number: int, axis: Axis | None) -> "Labels":
        """These labels with another `axis` in this place; or, given None, without that axis."""
        shape, axes, names = list(self.shape), list(self.axes), list(self.dimensions or ())
        if axis is None:
            del shape[number], axes[number], names[number : number + 1]
        else:
            shape[number], axes[number] = len(axis), axis
        return Labels(tuple(shape), tuple(axes), tuple(names) or None)


@lru_cache(64)
def labels_in(text: str) -> Labels:
    """The labels whose `text` this is."""
    labels = Labels.from_json(json.loads(text))
    assert labels is not None
    return labels


@lru_cache(64)
def unlabelled(shape: tuple[int, ...]) -> Labels:
    """The labels of a plain array."""
    return Labels(shape, (None,) * len(shape))


@lru_cache(64)
def lacking_keys(labels: Labels, keys: tuple[Hashable, ...]) -> tuple[Hashable, ...]:
    """Those of the `keys` that are not written as any of the `labels`' own."""
    own = set(map(str, labels.by_key(keys))) if keys else set()
    return tuple(key for key in keys if str(key) not in own)


def is_labelled(data: Any) -> bool:
    """Whether `data` is a dict, a data frame, or a pandas or xarray object."""
    if isinstance(data, np.ndarray | float | list):
        return False
    return isinstance(data, Mapping) or _is_series(data) or _is_field(data) or is_frame(data)


def has_labels(data: Any) -> bool:
    """Whether `data` is labelled, or at least has a header or named fields."""
    return is_labelled(data) or bool(header_of(data))


def labelled(
    data: Any, name: str, like: Labels | None = None, convert: Convert = as_array
) -> tuple[Labels, Array]:
    """The labels of `data`, and its values in their shape.

    Args:
        name: what errors call it.
        like: the observation's labels. A column that is data there is data here.
        convert: makes an array of some values.
    """
    if isinstance(data, Mapping):
        return _of_dict(data, name, like, convert)
    if header := header_of(data):
        labels, values = _of_header(data, header, name, like, convert)
    elif is_frame(data):
        labels, values = _of_frame(as_pandas(data), name, like, convert)
    else:
        values = convert(data, name)
        labels = _of_array(data, values.shape)
    if like is None or not like.key_columns or not _has_key_columns_of(labels, like):
        return labels, values
    values = np.delete(values, like.key_columns, 1)
    return Labels(values.shape, (labels.axes[0], None)), values


def with_every_column(data: Any) -> Labels:
    """What to give as `like`, for none of the columns of `data` to be taken for labels."""
    names = as_pandas(data).columns if is_frame(data) else data if isinstance(data, Mapping) else ()
    return Labels((len(names),), (Axis.of_keys(names),))


def labelled_like(example: Any, values: Array, labels: Labels | None = None) -> Any:
    """`values`, which are in the order of `example`, held as that is. It has these `labels`."""
    if not is_labelled(example) and not hasattr(example, "_fields"):
        return values
    labels = Labels.of(example, "observed") if labels is None else labels
    values = values.reshape(labels.shape)
    if is_frame(example):
        width = labels.shape[1] + len(labels.key_columns)
        columns = [place for place in range(width) if place not in labels.key_columns]
        return with_columns(example, columns, values)
    if _is_series(example):
        return type(example)(like_column(example, values), example.index, name=example.name)
    if _is_field(example):
        return example.copy(data=like_column(example, values))
    if labels.parts is None:
        return type(example)(*values)
    held = dict(example) if isinstance(example, Mapping) else example._asdict()
    keys = [key for place, key in enumerate(held) if place not in labels.key_columns]
    for key, (part, places) in zip(keys, labels.by_key().values()):
        held[key] = labelled_like(held[key], values[places].reshape(part.shape), part)
    if hasattr(example, "data_vars"):
        return example.assign(held)
    return held if isinstance(example, Mapping) else type(example)(**held)


def _is_series(data: Any) -> bool:
    return hasattr(data, "iloc") and data.ndim == 1


def _is_field(data: Any) -> bool:
    return hasattr(data, "dims") and hasattr(data, "indexes") and not isinstance(data, Mapping)


def _is_stated(axis: Axis | None) -> bool:
    return axis is not None and not axis.default


def _of_array(data: Any, shape: tuple[int, ...]) -> Labels:
    if _is_series(data):
        index, dimensions = data.index, None
        if (
            data.name in COUNT_NAMES
            and index.name is None
            and index.nlevels == 1
            and not hasattr(index, "start")
        ):
            index = index.rename("value")  # what was counted is a label, even if it is 0, 1, 2
        indexes = [index]
    elif _is_field(data):
        indexes, dimensions = list(map(data.indexes.get, data.dims)), tuple(map(str, data.dims))
    else:
        return unlabelled(shape)
    axes = tuple(None if index is None else Axis.of(index) for index in indexes)
    return Labels(shape, axes, dimensions, title=None if data.name is None else str(data.name))


def _has_key_columns_of(table: Labels, like: Labels) -> bool:
    """Whether a `table` has an unnamed column for each of the observed table's, labels included."""
    if like.parts is not None or table.shape != (
        like.shape[0],
        like.shape[1] + len(like.key_columns),
    ):
        return False
    axis = table.axes[1]
    if axis is None or axis.default:
        return True
    names = ({str(name).casefold() for name in labels.columns} for labels in (table, like))
    return axis.header and not table.key_columns and next(names).isdisjoint(next(names))


def _of_dict(
    data: Mapping[Any, Any], name: str, like: Labels | None, convert: Convert
) -> tuple[Labels, Array]:
    found: dict[Hashable, tuple[Labels, Array]] = {}
    observed = {} if like is None or like.parts is None else _parts_by_key(like)
    for key, value in data.items():
        if isinstance(value, float):
            found[key] = unlabelled(()), np.array(value)
            continue
        try:
            found[key] = labelled(value, f"{name}[{key!r}]", observed.get(key), convert)
        except TypeError:  # what was not observed need not be numbers
            if not observed or key in observed:
                raise
    key_places: tuple[int, ...] = ()
    times: tuple[tuple[int, Level], ...] = ()
    key = _time_key(found, like)
    if key is not None and not _are_dates(data[key]):
        level = Level.of_times(key, getattr(data[key], "dtype", None), found[key][1])
        times = ((list(found).index(key), level),)
    elif key is not None:
        import pandas as pd

        key_places, shape = (list(data).index(key),), found.pop(key)[0].shape
        timed = Labels(shape, (Axis.of(pd.Index(np.asarray(data[key]), name=key)),))
        found |= {k: (timed, v) for k, (part, v) in found.items() if part == unlabelled(shape)}
    values = np.concatenate([part.reshape(-1) for _, part in found.values()] or [np.empty(0)])
    parts = tuple(part for part, _ in found.values())
    keys = Axis.of_keys(found)
    return Labels(values.shape, (keys,), None, parts, None, key_places, times), values


def _are_dates(column: Any) -> bool:
    values = np.asarray(column)
    return values.dtype.kind == "M" or (len(values) > 0 and hasattr(values[0], "isoformat"))


def _may_be_times(name: Hashable, values: Array, like: Labels | None) -> bool:
    """Whether a column may label the rows. One that the observation has is read as it is there."""
    if like is not None and name in like.columns:
        return any(level.name == name for _, level in like.times)
    return has_time_name(name) and (like is not None or bool(np.isfinite(values).all()))


def _parts_by_key(labels: Labels) -> dict[Hashable, Labels]:
    axis = labels.axes[0]
    return {} if axis is None else dict(zip(axis.labels(), labels.parts or ()))


def _time_key(found: Mapping[Hashable, tuple[Labels, Array]], like: Labels | None) -> Any:
    """The key of the times, if a dict of plain vectors is a table with a column of those."""
    for key, (part, values) in found.items():
        if values.ndim != 1 or part.axes[0] is not None or not _may_be_times(key, values, like):
            continue
        if sum(other == part for other, _ in found.values()) > 1:
            return key
    return None


def _of_header(
    data: Any, header: tuple[str, ...], name: str, like: Labels | None, convert: Convert
) -> tuple[Labels, Array]:
    axis = Axis.of_keys(header, header=True)
    if isinstance(data, tuple):
        labels, values = _of_dict(dict(zip(header, data)), name, like or _no_keys(axis), convert)
        first = (labels.parts or (labels,))[0]
        if labels.parts != (unlabelled(first.shape),) * len(header):
            return labels, values
        shape = (len(header), *first.shape)
        return Labels(shape, (axis, *first.axes)), values.reshape(shape)
    values = convert(np.asarray(data), name)
    if values.ndim == 2 and like is not None and like.axes and _is_stated(like.indexed.axes[0]):
        import pandas as pd

        labels, values = _of_frame(pd.DataFrame(values, columns=header), name, like, convert)
        columns = labels.axes[1] and replace(labels.axes[1], header=True)
        return replace(labels, axes=(labels.axes[0], columns)), values
    return Labels(values.shape, (*[None] * (values.ndim - 1), axis)), values


def _no_keys(axis: Axis) -> Labels:
    return Labels((len(axis),), (axis,))


def _of_frame(frame: Any, name: str, like: Labels | None, convert: Convert) -> tuple[Labels, Array]:
    rows, keys = Axis.of(frame.index), key_columns(frame, () if like is None else like.columns)
    if keys:
        import pandas as pd

        rows = _keyed_rows(rows, tuple(Level.of(pd.Index(frame.iloc[:, i])) for i in keys))
        frame = frame.iloc[:, [place for place in range(frame.shape[1]) if place not in keys]]
    values = convert(frame, name)
    times = tuple(
        (place, Level.of_times(key, frame.dtypes.tolist()[place], values[:, place]))
        for place, key in enumerate(frame.columns.tolist())
        if has_time_name(key) and _may_be_times(key, values[:, place], like)
    )
    times = times if len(times) < frame.shape[1] else ()  # something must be only data
    axes = rows, Axis.of(frame.columns)
    return Labels(values.shape, axes, key_columns=tuple(keys), times=times), values


def _keyed_rows(index: Axis | None, keys: tuple[Level, ...]) -> Axis:
    """The labels of a table's rows, from its `index` and its columns of `keys`."""
    if index is None or index.default:
        return Axis(keys)
    # Beside key columns that tell rows apart, a nameless integer index is what sorting left.
    leftover = index.levels[0].name is None and [one.form for one in index.levels] == ["int"]
    informative = any(len(set(level.values)) > 1 for level in keys)
    return Axis(keys if leftover and informative else index.levels + keys)
