"""From a simulator's output to its summaries. Worker processes import this, so it avoids torch."""

import math
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from lfi_torch.problem.alignment import OUTPUT, Aligner, OtherShape, align
from lfi_torch.problem.arrays import Array, as_array, require_finite
from lfi_torch.problem.axes import Axis
from lfi_torch.problem.columns import Columns
from lfi_torch.problem.frames import as_pandas, is_frame
from lfi_torch.problem.labels import (
    Labels,
    has_labels,
    is_labelled,
    labelled,
    labels_in,
    lacking_keys,
    unlabelled,
    with_every_column,
)
from lfi_torch.problem.matching import OutputMismatch, WrongShape
from lfi_torch.problem.samples import are_packed, pack
from lfi_torch.problem.summary_input import Presenter, apply_summary

MAX_SUMMARIES = 10_000  # every simulation's summaries are kept in memory
_MOST_WHOLE = 100_000  # values; of a larger output, only the observed part is kept
_OVERSHOOT = 1e-4  # of the largest output: how far an ODE solver may stray past a bound
_RESULT = "The result of summary"
_OTHER_DATA = "A summary= function can turn other data into one."

Whole = tuple[str, Array]  # an output's labels as JSON text, and its flat values


@dataclass(frozen=True)
class Summariser:
    """Reduces outputs to vectors, which line up with the observation's."""

    summary: Callable[[Any], Any] | None
    shape: tuple[int, ...]  # of the observation if there is no summary, else of its summaries
    gaps: Array | None = None  # (k,): entries that were never observed, and so may be NaN
    support: tuple[Any, Any] = -math.inf, math.inf  # where the noise is defined: numbers, or (k,)
    varying_length: bool = False  # whether an output is a sample, whose first axis may differ
    labels: Labels | None = None  # of the observation, or of its summaries
    columns: Columns | None = None  # of the observation itself
    presenter: Presenter = Presenter()
    align: str | None = None
    convert: Callable[[Any], Any] | None = None  # is applied to each output first
    noise_keys: tuple[Hashable, ...] = ()  # those of a dict of noises that were not observed

    @cached_property
    def stored_labels(self) -> Labels | None:
        """Those of the summaries, counting the header of an observation that is a bare array."""
        columns = self.columns
        if columns is None or not columns.bare or self.summary is not None:
            return self.labels
        header = Axis.of_keys(columns.names, header=True)
        return Labels(self.shape, (*[None] * (len(self.shape) - 1), header))

    @cached_property
    def aligner(self) -> Aligner:
        """What gives the map from an output, or from a summary's result, to the summaries."""
        return Aligner(self.stored_labels or unlabelled(self.shape), self.align, self.gaps)

    @property
    def size(self) -> int:
        """The number of summaries, k."""
        return math.prod(self.shape)

    def not_finite(self, summaries: Array) -> Array:
        """Which rows (n,) of `summaries` (n, k) lack a number that is needed."""
        finite = np.isfinite(summaries)
        usable = (finite if self.gaps is None else finite | self.gaps).all(1)
        return np.logical_not(usable | (self.varying_length and are_packed(summaries, self.shape)))

    def outside_support(self, summaries: Array) -> dict[int, str]:
        """An error for each row of `summaries` (n, k) on which the noise is undefined."""
        low, high = self.support
        if np.isinf(low).all() and np.isinf(high).all():
            return {}
        slack = _OVERSHOOT * np.abs(np.nan_to_num(summaries)).max(1, keepdims=True)
        outside = (summaries < low - slack) | (summaries > high + slack)
        outside &= True if self.gaps is None else ~self.gaps
        low, high = (np.broadcast_to(bound, self.size) for bound in self.support)
        return {
            row: f"Output {column} is {summaries[row, column]:g}, but the problem's noise needs "
            f"outputs from {low[column]:g} to {high[column]:g}."
            for row, column in np.argwhere(outside)[::-1].tolist()
        }

    def whole_block(self, outputs: Any) -> Array | None:
        """The summaries (n, k) of an array of n outputs, where that needs no loop over them."""
        if self.summary is not None:
            outputs = self.summary.together(outputs) if hasattr(self.summary, "together") else None
        if str(getattr(outputs, "dtype", "object")) == "object" or is_labelled(outputs):
            return None
        if _without_ones(tuple(outputs.shape[1:])) != _without_ones(self.shape):
            return None
        return _read(outputs, OUTPUT, None, OutputMismatch)[1].reshape(len(outputs), -1)

    def __call__(self, output: Any) -> Array:
        """The summaries (k,) of one output. They are not all finite if the simulation failed."""
        return self.read(output)[0]

    def labelled_output(self, output: Any) -> tuple[Labels, Array]:
        """The labels and the values of one output, or of its summary."""
        output, name = output if self.convert is None else self.convert(output), OUTPUT
        if self.summary is not None:
            output, name = apply_summary(self.summary, self._presented(output)), _RESULT
        like = self.stored_labels
        if like is None and is_frame(output):
            like = unlabelled(self.shape)
        return _read(output, name, like, OutputMismatch)

    def read(self, output: Any) -> tuple[Array, Whole | None]:
        """The summaries (k,) of one output, and the whole of it if they do not tell all."""
        labels, values = self.labelled_output(output)
        if labels is unlabelled(self.shape):
            return values.reshape(-1), None
        if values.size and not np.isfinite(values).any():  # a bare NaN is how many report failure
            return np.full(self.size, np.nan), None
        rows, text = self.aligned(
            labels, values.reshape(1, -1), _RESULT if self.summary else OUTPUT
        )
        self.require_noise_keys(labels)
        return rows[0], None if text is None else (text, values.reshape(-1))

    def require_noise_keys(self, labels: Labels) -> None:
        """Refuse an output that lacks a key of the problem's noise."""
        if self.noise_keys and (unknown := lacking_keys(labels, self.noise_keys)):
            raise OutputMismatch(
                f"noise has the keys {list(unknown)}, but the simulator's output has "
                f"{list(labels.by_key())[:8]}. Correct or remove them."
            )

    def kept(self, output: Any) -> Array:
        """The numbers in `output`, in the observation's order if they are just those."""
        name, own = "With keep_outputs, an output", self.stored_labels
        output = output if self.convert is None else self.convert(output)
        if self.summary is not None or own is None:
            return as_array(output, name)
        labels, values = labelled(output, name, own)
        with suppress(OutputMismatch):
            if (alignment := self.aligner(labels)).reorders(labels.size):
                return alignment(values.reshape(-1)).reshape(own.shape)
        return values

    def aligned(self, labels: Labels, values: Array, name: str) -> tuple[Array, str | None]:
        """The summaries (n, k) of flat `values` (n, size) with these `labels`.

        The labels' text comes with them, if the values are worth keeping whole.
        """
        if self._is_sample(labels):
            rowless = self.aligner.labels.with_rows(labels.shape[0])
            if labels.size:
                values = align(rowless, labels.plain, self.align, name=name)(values)
            if rowless.shape == self.shape:
                return values, None
            samples = values.reshape(len(values), *rowless.shape)
            rows = np.array([pack(sample, self.shape) for sample in samples])
            return rows, labels.text if labels.size <= _MOST_WHOLE else None
        try:
            alignment, labels = self.aligner.with_text(labels, name)
        except OtherShape:
            if name not in (OUTPUT, _RESULT):
                raise
            raise WrongShape(self._other_shape(labels.shape)) from None
        more = self.summary is None and not alignment.reorders(labels.size)
        kept = alignment.doubts or (more and labels.size <= _MOST_WHOLE)
        return alignment(values), labels.text if kept else None

    def doubts(self, texts: Iterable[str]) -> list[str]:
        """Why outputs whose labels have these JSON `texts` may have been aligned wrongly."""
        for labels in map(labels_in, texts):
            name = OUTPUT if self.summary is None else _RESULT
            try:
                found = (
                    self.aligner(labels, name).doubts
                    if self.timed or not self._is_sample(labels)
                    else ()
                )
            except OutputMismatch as error:
                found = (f"{error} It was taken for a sample of varying length.",) * self.timed
            if found:
                return list(found)
        return []

    @cached_property
    def timed(self) -> bool:
        """Whether the observed rows have labels that say more than a sample's row numbers do."""
        rows = self.labels.axes[0] if self.labels and self.labels.axes else None
        numbered = rows is None or all(one.form == "int" and not one.name for one in rows.levels)
        return not numbered and self.align != "position"

    def _is_sample(self, labels: Labels) -> bool:
        """Whether an output is a sample, whose rows have nothing to do with the observed ones."""
        own = self.aligner.labels
        if not self.varying_length or self.align in ("labels", "interpolate") or not labels.shape:
            return False
        if own.time_columns and own.parts is None and labels.time_columns and not self.timed:
            return not self._has_observed_grid(labels)  # or else they are reaction times, say
        if own.parts is not None or labels.parts is not None:
            return not labels.size or (not labels.present and len(labels.shape) == 1)
        if labels.size and labels.shape[1:] != own.shape[1:] and not own.present:
            return False
        try:
            return bool(self.aligner(labels).doubts) and not self.timed
        except OutputMismatch as error:
            fits = len(labels.shape) == len(own.shape) or not labels.size
            return fits and (
                isinstance(error, WrongShape) or not (self.timed or own.axes[0] is None)
            )

    def _has_observed_grid(self, labels: Labels) -> bool:
        """Whether an output's times are in order or evenly spaced, and include the observed."""
        times = labels.time_columns[0][0]
        if not (times.is_grid or (np.diff(times.values) > 0).all()):
            return False
        try:
            alignment = self.aligner(labels)
        except OutputMismatch:
            return False
        return not (alignment.times_differ or alignment.doubts)

    def _presented(self, output: Any) -> Any:
        if self.columns is not None and isinstance(output, dict):
            output = self.columns.in_order(output)
        output = self.presenter.selected(output)
        return self.presenter(output if self.columns is None else self.columns.in_order(output))

    def _other_shape(self, shape: tuple[int, ...]) -> str:
        if self.summary is not None:
            return (
                f"summary gave shape {shape} for a simulation, but {self.shape} for observed. "
                "Make it return the same number of values every time."
            )
        return (
            f"The simulator returned shape {shape}, but observed has shape {self.shape}. Make them "
            "agree, label both, or pass a summary= of fixed length. For a sample whose length "
            "varies, use lfi.EmulatedLikelihood(structure='independent'); for event times or any "
            "other such output, structure='learnt'."
        )


def summarise_observed(
    observed: Any,
    summary: Callable[[Any], Any] | None,
    iid: bool,
    gaps: Array | None = None,
    how: str | None = None,
    keyed: bool = True,
) -> tuple[Summariser, Array]:
    """The summariser that `observed` implies, and its summaries: (k,), or (m, k) if `iid`.

    Args:
        gaps: booleans shaped like the observed values. Without a `summary`, those are NaN there.
        how: the problem's `align`.
        keyed: whether a table's columns of times, dates and names are labels.
    """
    if iid and (np.isscalar(observed) or getattr(observed, "ndim", 1) == 0 or len(observed) == 0):
        raise ValueError("With iid=True, observed must list one or more draws on its first axis.")
    listed = rows_of(observed) if iid else [observed]
    first = listed[0]
    columns, presenter = Columns.of(first), Presenter()
    if summary is None:
        labels, values = observed_values(observed, iid, keyed)
        require_finite(
            values if gaps is None else np.where(gaps, 0.0, values),
            "observed",
            "If it is a gap in the data, pass skip_missing=True, or use a masked array.",
        )
    else:
        listed = [draw if columns is None else columns.in_order(draw) for draw in listed]
        labels, values = _stacked([apply_summary(summary, draw) for draw in listed], _RESULT, False)
        if not hasattr(summary, "together"):
            aligner = _aligner(first, how, gaps[0] if iid and gaps is not None else gaps)
            presenter = Presenter.of(summary, first, values[0], aligner)
            presenter = presenter if keyed else replace(presenter, aligner=None)
        values = values if iid else values[0]
    shape = values.shape[iid:]
    if not 0 < (size := math.prod(shape)) <= MAX_SUMMARIES:
        raise ValueError(
            f"observed has {size:,} summaries; the limit is 1 to {MAX_SUMMARIES:,}. "
            "Pass a summary= that reduces the data to a few informative numbers."
        )
    values = values.reshape(-1, size) if iid else values.reshape(-1)
    if summary is not None:
        fix = (
            "Fix observed, or make summary finite on it. For gaps in the data, pass "
            "skip_missing=True, and use functions that skip them, such as numpy.nanquantile."
        )
        require_finite(values, "summary(observed)", fix)
    unseen = None if gaps is None or summary else np.isnan(np.atleast_2d(values)).all(0)
    options = {"labels": labels, "columns": columns, "presenter": presenter, "align": how}
    return Summariser(summary, shape, unseen, **options), values  # type: ignore[arg-type]


def observed_values(observed: Any, iid: bool, keyed: bool = True) -> tuple[Labels | None, Array]:
    """The labels of one draw, if it has any, and the numbers in `observed`, in their order."""
    if not iid:
        labels, values = _stacked([observed], "observed", keyed)
        return labels, values[0]
    draws = rows_of(observed)
    if isinstance(observed, Mapping | list | tuple) and len(draws) and has_labels(draws[0]):
        return _stacked(draws, "observed", keyed)
    # The draws are the rows of one array, and there may be very many.
    values = as_array(as_pandas(observed) if is_frame(observed) else observed, "observed")
    return _stacked([draws[0]], "observed", keyed)[
        0
    ] if values.size and values.ndim else None, values


def rows_of(table: Any) -> Any:
    """The items along the first axis of `table`, each with its labels."""
    if isinstance(table, Mapping):
        if (
            len(lengths := {np.shape(column)[:1] for column in table.values()}) != 1
            or () in lengths
        ):
            raise OutputMismatch(
                "A dict of several outputs must hold one row for each, under every key."
            )
        return [dict(zip(table, row)) for row in zip(*map(rows_of, table.values()))]
    table = as_pandas(table) if is_frame(table) else table
    if hasattr(table, "iloc"):
        return _Rows(table) if table.ndim > 1 else table.to_numpy()
    return table


class _Rows(Sequence[Any]):
    """A DataFrame's rows, made only as they are needed."""

    def __init__(self, table: Any) -> None:
        self._table = table

    def __len__(self) -> int:
        return len(self._table)

    def __getitem__(self, row: Any) -> Any:
        return self._table.iloc[row]


def _read(
    data: Any, name: str, like: Labels | None, refusal: type[Exception]
) -> tuple[Labels, Array]:
    """The labels and the values of `data`. With nothing to be `like`, only the values count."""
    try:
        if like is not None:
            return labelled(data, name, like)
        values = as_array(data, name)
        return unlabelled(values.shape), values
    except TypeError as error:
        raise refusal(f"{error} {_OTHER_DATA}") from None


def _stacked(draws: Sequence[Any], name: str, keyed: bool) -> tuple[Labels | None, Array]:
    """The labels of the first of the `draws`, and all their values (m, ...) in its order."""
    try:
        labels, first = labelled(draws[0], name, None if keyed else with_every_column(draws[0]))
    except TypeError as error:
        raise TypeError(f"{error} {_OTHER_DATA}") from None
    rows, aligner = [first], Aligner(labels)
    for draw in draws[1:]:
        own, values = _read(draw, name, labels, TypeError)
        try:
            alignment = aligner(own, "A later draw")
        except OtherShape:
            alignment = None
        if alignment is None or not alignment.reorders(own.size):
            raise ValueError(f"{name} must have the same number of values for each draw.")
        rows.append(alignment(values.reshape(-1)).reshape(labels.shape))
    return labels if has_labels(draws[0]) else None, np.array(rows)


def _aligner(observed: Any, how: str | None, gaps: Array | None) -> Aligner | None:
    try:
        return (
            Aligner(Labels.of(observed, "observed"), how, gaps) if is_labelled(observed) else None
        )
    except TypeError:  # it holds more than numbers, which is the summary's affair
        return None


def _without_ones(shape: tuple[int, ...]) -> tuple[int, ...]:
    return tuple(size for size in shape if size != 1)
