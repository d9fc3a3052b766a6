"""The one place where an output is put beside the observation. Workers import this."""

import warnings
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from lfi_torch.problem.arrays import Array, as_array
from lfi_torch.problem.axes import NAMES, Axis
from lfi_torch.problem.labels import Labels, labelled
from lfi_torch.problem.matching import (
    Alignment,
    OutputMismatch,
    WrongShape,
    best_pairs,
    likeness,
    match_axis,
)

OUTPUT = "The simulator's output"
_MOST_KNOWN = 32  # labels; an adaptive solver has new ones on every call


class OtherShape(WrongShape):
    """Data that must go by position, and have another shape than the observation."""


def align(
    observed: Labels,
    output: Labels,
    how: str | None = None,
    gaps: Array | None = None,
    name: str = OUTPUT,
) -> Alignment:
    """The map from a flat output to the k observed entries; or else an `OutputMismatch`.

    Args:
        how: the `align` of `lfi.Problem`.
        gaps: (k,), the entries that were not observed, whose labels the output may lack.
        name: what messages call the output.
    """
    needed = np.ones(observed.size, bool) if gaps is None else ~gaps.reshape(-1)
    if observed != output and (observed.time_columns or output.time_columns):
        return _with_times(observed, output, needed, how, name)
    return _aligned(observed, output, needed, how, name)


@dataclass(frozen=True, eq=False)
class Aligner:
    """`align` for one observation, which works out each output's labels only once."""

    labels: Labels
    how: str | None = None
    gaps: Array | None = None
    _known: dict[tuple[Labels, str | None, str], Any] = field(default_factory=dict, init=False)

    def __call__(self, output: Labels, name: str = OUTPUT) -> Alignment:
        return self.with_text(output, name)[0]

    def with_text(self, output: Labels, name: str = OUTPUT) -> tuple[Alignment, Labels]:
        """The alignment, and equal labels whose JSON text need not be written again."""
        if (found := self._known.get(key := (output, output.title, name))) is None:
            try:
                found = align(self.labels, output, self.how, self.gaps, name), output
            except OutputMismatch as error:
                found = type(error)(str(error))
            if len(self._known) >= _MOST_KNOWN:
                self._known.clear()
            self._known[key] = found
        if isinstance(found, OutputMismatch):
            raise type(found)(str(found))
        alignment, labels = found
        return alignment, labels


def same_order(first: Labels, second: Labels, surely: bool = False) -> bool:
    """Whether data with these labels hold the same things in one order; `surely`, past doubt."""
    try:
        alignment = align(first, second)
    except OutputMismatch:
        return False
    return alignment.keeps(second.size) and not (surely and alignment.doubts)


def spread(labels: Labels, given: Any, name: str) -> Array:
    """The entries of `given`, which need not be numbers, arranged to broadcast over the data.

    It may have an entry for each value, or one for each label along an axis, such as a column.
    """
    if isinstance(given, Mapping) or (labels.parts is not None and hasattr(given, "iloc")):
        return _spread_by_key(labels.indexed, given, name)
    theirs, entries = labelled(given, name, labels.plain, _entries)
    labels = labels.plain if theirs.axes[:1] == labels.axes[:1] else labels.indexed
    target, shape = labels, labels.shape
    if entries.ndim == 1 and sum(length > 1 for length in shape) > 1:
        scores = [likeness(axis, theirs.axes[0]) for axis in labels.axes]
        for number, axis in enumerate(labels.axes):  # a name, at least, is refused as one
            scores[number] += 1e-9 * bool(axis and axis.named and theirs.axes[0] is not None)
        if theirs.dimensions and theirs.dimensions[0] in (labels.dimensions or ()):
            scores[(labels.dimensions or ()).index(theirs.dimensions[0])] = np.inf
        if max(scores) == 0 or not theirs.present:
            return entries
        number = len(scores) - 1 - int(np.argmax(scores[::-1]))
        target = Labels((shape[number],), (labels.axes[number],))
        shape = tuple(length if i == number else 1 for i, length in enumerate(shape))
    if len(target.axes) == 1 == len(theirs.axes) or target.size == max(target.shape, default=1):
        target = _by_shared_level(target, theirs)
    try:
        alignment = align(target, theirs, name=name)
    except OtherShape:  # it may still broadcast
        return entries
    for doubt in alignment.doubts:
        warnings.warn(doubt, RuntimeWarning, stacklevel=2)
    return entries.reshape(-1)[alignment.left].reshape(shape)


def matrix_order(labels: Labels, matrix: Any, name: str) -> Array | slice:
    """The order in which to take the rows and columns of a `matrix`, if it names its columns."""
    columns = labelled(matrix, name)[0].axes[-1]
    own = [axis for axis, length in zip(labels.axes, labels.shape) if length == labels.size]
    if columns is None or not own or own[-1] is None or len(own[-1]) != labels.size:
        return slice(None)
    needed = np.ones(labels.size, bool)
    found = match_axis(own[-1], replace(columns, header=True), len(columns), needed, None, name)
    return slice(None) if found is None else found.left


def _with_times(own: Labels, other: Labels, needed: Array, how: str | None, name: str) -> Alignment:
    """By the columns of times where they match; or else with those as values like any other."""
    both = bool(own.time_columns and other.time_columns)
    alike = own.size == other.size
    if how == "position" or (alike and not both):
        with suppress(OutputMismatch):
            if not (found := _aligned(own.plain, other.plain, needed, how, name)).doubts:
                return found
    if not both or how is not None:
        return _by_times(own, other, needed, how, name)
    matched: Alignment | OutputMismatch | None = None
    if own.plain != other.plain or not needed.all() or _may_share_times(own, other):
        try:
            matched = _by_times(own, other, needed, how, name)
        except OutputMismatch as error:
            matched = error
    if isinstance(matched, Alignment) and not matched.doubts:
        # Simulated times may include all the observed ones by chance, if those have ties.
        grid = all(level.is_grid for level, _ in other.time_columns)
        if grid or own.plain != other.plain or matched.reorders(other.size) or not needed.all():
            return matched
    with suppress(OutputMismatch):
        found = _aligned(own.plain, other.plain, needed, how, name)
        if alike or not found.doubts:
            return replace(found, times_differ=True)
    if isinstance(matched, OutputMismatch):
        raise matched
    assert matched is not None
    return matched


def _may_share_times(own: Labels, other: Labels) -> bool:
    """A quick test that spares most outputs with simulated times the search for a match."""
    ours, theirs = (labels.time_columns[0][0].values for labels in (own, other))
    return not ours.size or bool((np.abs(theirs - ours[-1]) <= 1e-5 * np.abs(theirs).max()).any())


def _by_times(own: Labels, other: Labels, needed: Array, how: str | None, name: str) -> Alignment:
    """With the columns of times as labels. Each time comes from where the rest of its row does."""
    (ours, places), (theirs, other_places) = own.without_times, other.without_times
    found = _aligned(ours, theirs, needed[places], how, name)
    left, right, share = np.zeros(own.size, int), np.zeros(own.size, int), np.full(own.size, np.nan)
    if other_places.size:
        left[places], right[places] = other_places[found.left], other_places[found.right]
        share[places] = found.share
    for rank in range(len(own.time_columns) if other.time_columns and other.size else 0):
        targets, sources = own.places_of_times(rank), other.places_of_times(rank)
        if (targets < 0).all():
            break
        rows = places[~found.lacking & (targets[places] >= 0) & (sources[left[places]] >= 0)]
        times = targets[rows]
        left[times], right[times] = sources[left[rows]], sources[right[rows]]
        share[times] = share[rows]
    stated = np.full(own.size, np.nan)
    for level, times in own.time_columns:
        stated[times] = np.where(share[times] == 0, np.nan, level.values)
    return Alignment(left, right, share, found.doubts, stated if own.time_columns else None)


def _aligned(own: Labels, other: Labels, needed: Array, how: str | None, name: str) -> Alignment:
    if own == other:
        return Alignment.taking(np.arange(own.size))
    try:
        if _is_one_of(own, other):
            own = _as_dict(own)  # a Series is the column of its name
        if own.parts is None and other.parts is None:
            return _of_grids(own, other, needed, how, name)
        return _of_dicts(own, other, needed, how, name)
    except OutputMismatch:
        if needed.any():
            raise
        return Alignment.taking(np.full(own.size, -1))


def _is_one_of(series: Labels, table: Labels) -> bool:
    """Whether the name of a Series is among the keys of a dict, or of a table with more of them."""
    ours, theirs = (
        sum(1 if axis is None else len(axis.levels) for axis in labels.axes)
        for labels in (series, table)
    )
    if series.title is None or (table.parts is None and theirs <= ours):
        return False
    return any(
        series.title.casefold() in {name.casefold() for name in level.values}
        if axis.header
        else series.title in level.data
        for axis in table.axes
        if axis is not None
        for level in axis.levels
        if level.kind == NAMES
    )


def _as_dict(labels: Labels) -> Labels:
    return Labels((labels.size,), (Axis.of_keys([labels.title]),), parts=(labels,))


def _of_dicts(own: Labels, other: Labels, needed: Array, how: str | None, name: str) -> Alignment:
    """Key by key, where a table's columns or a Series' entries stand for keys."""
    if _is_vector(own) and _is_vector(other):
        return _of_grids(own, other, needed, how, name)
    if _is_one_of(other, own):
        other = _as_dict(other)
    ours, theirs = own.split(other.columns), other.split(own.columns)
    if own.parts and len(own.parts) == 1 and other.dimensions and theirs and not theirs[0].named:
        theirs = theirs if own.columns <= other.columns else None  # a DataArray of the one value
    if ours is None or theirs is None:
        if own.present and other.present and len(own.columns) == 1 and own.parts:
            return _aligned(own.parts[0], other, needed, how, name)
        if other.parts is not None and ours is None and how != "position":
            raise OutputMismatch(
                f"{name} is a dict, but observed has no names to match its keys to. Give observed "
                "as a dict too, or pass a summary=."
            )
        flat = [replace(labels, axes=(None,) * len(labels.axes)) for labels in (own, other)]
        return _of_grids(flat[0], flat[1], needed, how, name)
    wanted = np.array([needed[places].any() for _, places in ours[1]], bool)
    rule = "position" if how == "position" else None
    keys = match_axis(ours[0], theirs[0], len(theirs[0]), wanted, rule, name)
    if keys is None:
        raise _other_shape(own, other, name)
    found = Alignment.taking(np.full(own.size, -1))
    left, right, share, doubts = found.left.copy(), found.right.copy(), found.share, keys.doubts
    for i in np.flatnonzero(~keys.lacking).tolist():
        (part, places), (other_part, other_places) = ours[1][i], theirs[1][keys.left[i]]
        if not part.size or (not wanted[i] and not other_part.size):
            continue
        label = ours[0].labels()[i]
        try:
            one = _aligned(part, other_part, needed[places], how, f"{name}[{label!r}]")
        except OtherShape as error:  # a dict is no sample, whose length might vary
            raise WrongShape(str(error)) from None
        left[places], right[places] = other_places[one.left], other_places[one.right]
        share[places], doubts = one.share, doubts or one.doubts
    return Alignment(left, right, share, doubts)


def _is_vector(labels: Labels) -> bool:
    """Whether it is a Series, or a dict of numbers."""
    return len(labels.axes) == 1 and all(not part.shape for part in labels.parts or ())


def _of_grids(own: Labels, other: Labels, needed: Array, how: str | None, name: str) -> Alignment:
    """Axis by axis."""
    if _is_long(own, other) or _is_long(other, own):
        own, other = _stacked(own, _is_long(own, other)), _stacked(other, _is_long(other, own))
    strides = np.cumprod([1, *other.shape[:0:-1]])[::-1]
    left, right, share = (np.zeros(own.shape, kind) for kind in (int, int, float))
    doubts: tuple[str, ...] = ()
    for number, theirs in _paired_axes(own, other, how, name):
        axes = own.axes[number], other.axes[theirs]
        # Rows go by position on request, but columns and keys that have the same names do not.
        keys = (number > 0 or own.parts is not None) and all(axis and axis.named for axis in axes)
        if how == "position" and not keys:
            axes = None, None
        others = tuple(i for i in range(len(own.shape)) if i != number)
        wanted = np.asarray(needed.reshape(own.shape).any(others))
        found = match_axis(*axes, other.shape[theirs], wanted, how, name)
        if found is None:
            raise _other_shape(own, other, name)
        if (share > 0).any() and (found.share > 0).any():
            raise OutputMismatch(
                f"{name} lacks observed labels along two axes, and align='interpolate' works along "
                "one. Have the simulator interpolate along the other."
            )
        along = [-1 if i == number else 1 for i in range(len(own.shape))]
        left += strides[theirs] * found.left.reshape(along)
        right += strides[theirs] * found.right.reshape(along)
        share, doubts = share + found.share.reshape(along), doubts or found.doubts
    return Alignment(left.reshape(-1), right.reshape(-1), share.reshape(-1), doubts)


def _paired_axes(own: Labels, other: Labels, how: str | None, name: str) -> list[tuple[int, int]]:
    """Which axis of the output goes with each of the observation's. The rest have length 1."""
    ours, theirs = own.dimensions, other.dimensions
    if ours is not None and theirs is not None and len(ours) == len(theirs):
        if set(ours) == set(theirs):
            return [(number, theirs.index(dimension)) for number, dimension in enumerate(ours)]
        if how != "position":
            raise OutputMismatch(
                f"{name} has the dimensions {list(theirs)}, but observed has {list(ours)}. Rename "
                "them, or pass align='position'."
            )

    def score(first: int, second: int) -> float:
        lengths = own.shape[first], other.shape[second]
        if len(own.shape) != len(other.shape):  # a table of one column stands for a Series
            longer = lengths[len(own.shape) < len(other.shape)]
            return 10 * (longer != 1) + (lengths[0] == lengths[1]) / 10 + alike(first, second)
        return alike(first, second)

    def alike(first: int, second: int) -> float:
        if ours and theirs and ours[first] == theirs[second]:
            return 3.0
        axes = own.axes[first], other.axes[second]
        return likeness(*axes) if how != "position" or all(a and a.named for a in axes) else 0.0

    long = [[i for i, length in enumerate(labels.shape) if length != 1] for labels in (own, other)]
    lengths = [own.shape[i] for i in long[0]], [other.shape[i] for i in long[1]]
    if (
        not (own.present and other.present)
        and lengths[0] == lengths[1]
        and own.shape != other.shape
    ):
        return list(zip(*long))
    pairs = best_pairs(range(len(own.shape)), range(len(other.shape)), score)
    paired = [{pair[side] for pair in pairs} for side in (0, 1)]
    if not (paired[0] >= set(long[0]) and paired[1] >= set(long[1])):
        raise _other_shape(own, other, name)
    return pairs


def _is_long(labels: Labels, beside: Labels) -> bool:
    """Whether these have one column and keys of several levels, `beside` a table of them."""
    if len(labels.shape) not in (1, 2) or labels.size != labels.shape[0]:
        return False
    wide = len(beside.axes) > 1 and all(axis and len(axis.levels) == 1 for axis in beside.axes)
    rows = labels.axes[0]
    same_column = len(labels.shape) == 2 and labels.columns & beside.columns
    return wide and rows is not None and len(rows.levels) > 1 and not same_column


def _stacked(labels: Labels, already: bool) -> Labels:
    """The labels of the flattened values, along one axis."""
    if already:
        return Labels((labels.size,), labels.axes[:1])
    header = any(axis.header for axis in labels.axes if axis)
    places = np.indices(labels.shape).reshape(len(labels.shape), -1)
    levels = [axis.take(rows).levels[0] for axis, rows in zip(labels.axes, places) if axis]
    return Labels((labels.size,), (Axis(tuple(levels), header=header),))


def _other_shape(own: Labels, other: Labels, name: str) -> OtherShape:
    return OtherShape(
        f"{name} has shape {other.shape}, but in observed it has shape {own.shape}. Make them "
        "agree, or label both."
    )


def _entries(given: Any, name: str) -> Array:
    """Numbers as floats, beside any names of parameters."""
    if np.asarray(given).dtype.kind not in "OU":
        return as_array(given, name).astype(object)
    entries = np.array(given, dtype=object)
    found = [
        item if isinstance(item, str) else float(as_array(item, name)) for item in entries.flat
    ]
    return np.array(found, dtype=object).reshape(entries.shape)


def _spread_by_key(labels: Labels, given: Any, name: str) -> Array:
    keys = Axis.of_keys(given.keys())
    if (split := labels.split(keys.labels())) is None:
        raise TypeError(f"{name} is a dict, but observed has no names to match it to. Give a list.")
    wanted = np.array([part.size > 0 for part, _ in split[1]])
    found = match_axis(split[0], keys, len(keys), wanted, "labels", name)
    assert found is not None
    entries = np.empty(labels.size, object)
    for i in np.flatnonzero(wanted):
        (part, places), key = split[1][i], keys.labels()[found.left[i]]
        own = spread(part, given[key], f"{name}[{key!r}]")
        if own.size not in (1, part.size) and own.ndim < 2:
            raise ValueError(f"{name}[{key!r}] must have 1 or {part.size} entries.")
        entries[places] = (
            own if own.size == part.size else np.broadcast_to(own, part.shape)
        ).ravel()
    return entries.reshape(labels.shape)


def _by_shared_level(labels: Labels, given: Labels) -> Labels:
    """`labels` with only that level of a long table's keys which the `given` entries go by."""
    rows, theirs = labels.axes[0] if labels.axes else None, given.axes[0] if given.axes else None
    if (
        not rows
        or not theirs
        or len(given.axes) > 1
        or not len(rows.levels) > len(theirs.levels) == 1
    ):
        return labels
    level = max((Axis((level,)) for level in rows.levels), key=lambda one: likeness(one, theirs))
    return replace(labels, axes=(level, *labels.axes[1:])) if likeness(level, theirs) else labels
