"""From a simulator's output to its summaries. Worker processes import this, so it avoids torch."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from lfi_torch.problem.arrays import Array, as_array, require_finite
from lfi_torch.problem.axes import OutputMismatch, axes_of
from lfi_torch.problem.columns import Columns
from lfi_torch.problem.labels import Labels, WrongShape, is_labelled, labelled_like
from lfi_torch.problem.samples import are_packed, pack

MAX_SUMMARIES = 10_000  # every simulation's summaries are kept in memory
_OVERSHOOT = 1e-4  # of the largest output: how far an ODE solver may stray past a bound


@dataclass(frozen=True)
class Summariser:
    """Reduces outputs to vectors, and holds them to the observation's shape."""

    summary: Callable[[Any], Any] | None
    shape: tuple[int, ...]  # of the observation if there is no summary, else of its summaries
    gaps: Array | None = None  # (k,): entries that were never observed, and so may be NaN
    support: tuple[float, float] = -math.inf, math.inf  # where the problem's noise is defined
    varying_length: bool = False  # whether an output is a sample, whose first axis may differ
    labels: Labels | None = None  # of the observation, or of its summaries
    columns: Columns | None = None  # of the observation itself
    bare: bool = False  # whether the summary saw the observation as a plain array
    example: Any = None  # an observation, if the summary reads it differently without its labels

    @property
    def stored_labels(self) -> Labels | None:
        """Those of the summaries, counting the header of an observation that is a bare array."""
        columns = self.columns
        if columns is None or not columns.bare or self.summary is not None:
            return self.labels
        return Labels(self.shape, (*[None] * (len(self.shape) - 1), columns.names))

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
        if math.isinf(low):
            return {}
        slack = _OVERSHOOT * np.abs(np.nan_to_num(summaries)).max(1, keepdims=True)
        outside = (summaries < low - slack) | (summaries > high + slack)
        outside &= True if self.gaps is None else ~self.gaps
        return {
            row: f"Output {column} is {summaries[row, column]:g}, but the problem's noise needs "
            f"outputs from {low:g} to {high:g}."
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
        return _reduce(None, outputs, "The simulator's output", OutputMismatch).reshape(
            len(outputs), -1
        )

    def in_order(self, output: Any) -> Any:
        """`output`, with any named columns in the observation's order."""
        summarised = self.summary is not None
        return output if self.columns is None else self.columns.in_order(output, summarised)

    def __call__(self, output: Any) -> Array:
        """The summaries (k,) of one output. They are not all finite if the simulation failed."""
        output = self._held_like_the_observation(self.in_order(output))
        values = _reduce(
            self.summary, output, "The simulator's output", OutputMismatch, self.labels
        )
        if values.shape == self.shape or _without_ones(values.shape) == _without_ones(self.shape):
            return values.reshape(-1)
        if values.size and not np.isfinite(values).any():  # a bare NaN is how many report failure
            return np.full(self.size, np.nan)
        if (
            self.varying_length
            and values.ndim
            and (values.shape[1:] == self.shape[1:] or not values.size)
        ):
            return pack(values, self.shape)
        if self.summary is None:
            raise WrongShape(
                f"The simulator returned shape {values.shape}, but observed has shape "
                f"{self.shape}. Make them agree, or pass a summary= of fixed length. For a sample "
                "whose length varies, use lfi.EmulatedLikelihood(structure='independent')."
            )
        raise WrongShape(
            f"summary gave shape {values.shape} for a simulation, but {self.shape} for observed. "
            "Make it return the same number of values every time."
        )

    def _held_like_the_observation(self, output: Any) -> Any:
        """`output`, labelled or not as the observation is: `d.std()` and `d[1]` depend on that."""
        if self.bare and axes_of(output):
            return _as_data(output)
        if self.example is None or is_labelled(output):
            return output
        values, example = _as_data(output), self.example
        if not isinstance(values, np.ndarray) or values.ndim != example.ndim:
            return output
        if values.shape == example.shape:
            return labelled_like(example, as_array(output, "The simulator's output"))
        if hasattr(example, "iloc") and values.shape[1:] == example.shape[1:]:
            return type(example)(values, None, *example.axes[1:])
        return output


@dataclass(frozen=True)
class OnBareArrays:
    """A summary that is given plain arrays, even of labelled data."""

    function: Callable[[Any], Any]

    def __call__(self, data: Any) -> Any:
        return self.function(_as_data(data))


def summarise_observed(
    observed: Any, summary: Callable[[Any], Any] | None, iid: bool, gaps: Array | None = None
) -> tuple[Summariser, Array]:
    """The summariser that `observed` implies, and its summaries: (k,), or (m, k) if `iid`.

    Without a `summary`, they are NaN at the `gaps`, which are booleans shaped like `observed`.
    """
    if iid and (np.isscalar(observed) or getattr(observed, "ndim", 1) == 0 or len(observed) == 0):
        raise ValueError("With iid=True, observed must list one or more draws on its first axis.")
    listed = rows_of(observed) if iid else [observed]
    name = "observed" if summary is None else "The result of summary"
    first = listed[0]
    columns = Columns.of(first)
    if summary is not None:
        listed = [draw if columns is None else columns.in_order(draw, True) for draw in listed]
        listed = [apply_summary(summary, draw) for draw in listed]
    labels = _labels(listed[0], name)
    if summary is None:
        observed = observed_values(observed, iid)
        require_finite(
            observed if gaps is None else np.where(gaps, 0.0, observed),
            "observed",
            "If it is a gap in the data, pass skip_missing=True, or use a masked array.",
        )
    # Without a summary the draws are the rows of one array, and there may be very many.
    draws: Any = observed
    if summary is not None:
        draws = [_reduce(None, result, name, TypeError, labels) for result in listed]
    elif not iid:
        draws = [observed]
    summariser = Summariser(summary, draws[0].shape, labels=labels, columns=columns)
    if summary is not None and not hasattr(summary, "together"):
        example = first if axes_of(first) and _needs_labels(summary, first, draws[0]) else None
        bare = isinstance(_as_data(first), np.ndarray) and not is_labelled(first)
        summariser = replace(summariser, bare=bare, example=example)
    if not 0 < summariser.size <= MAX_SUMMARIES:
        raise ValueError(
            f"observed has {summariser.size:,} summaries; the limit is 1 to {MAX_SUMMARIES:,}. "
            "Pass a summary= that reduces the data to a few informative numbers."
        )
    if summary is not None and any(draw.shape != summariser.shape for draw in draws):
        raise ValueError("summary must give the same number of values for each draw in observed.")
    values = np.asarray(draws).reshape(len(draws), -1) if iid else draws[0].reshape(-1)
    if summary is not None:
        fix = (
            "Fix observed, or make summary finite on it. For gaps in the data, pass "
            "skip_missing=True, and use functions that skip them, such as numpy.nanquantile."
        )
        require_finite(values, "summary(observed)", fix)
    elif gaps is not None:
        summariser = replace(summariser, gaps=np.isnan(np.atleast_2d(values)).all(0))
    return summariser, values


def observed_values(observed: Any, iid: bool) -> Array:
    """The numbers in `observed`. Draws that each have labels are put in the first one's order."""
    if isinstance(observed, Mapping) or (
        iid and isinstance(observed, list | tuple) and observed and is_labelled(observed[0])
    ):
        draws = rows_of(observed) if iid else [observed]
        labels = _labels(draws[0], "observed")
        values = np.array([_reduce(None, draw, "observed", TypeError, labels) for draw in draws])
        return values if iid else values[0]
    return as_array(observed, "observed")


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


def _labels(example: Any, name: str) -> Labels | None:
    try:
        return Labels.of(example, name) if is_labelled(example) else None
    except TypeError as error:
        raise TypeError(f"{error} A summary= function can turn other data into one.") from None


def _reduce(
    summary: Callable[[Any], Any] | None,
    data: Any,
    name: str,
    refusal: type[Exception],
    labels: Labels | None = None,
) -> Array:
    if summary is not None:
        data, name = apply_summary(summary, data), "The result of summary"
    try:
        return as_array(data, name) if labels is None else labels.values(data, name)
    except TypeError as error:
        raise refusal(f"{error} A summary= function can turn other data into one.") from None


def apply_summary(summary: Callable[[Any], Any], data: Any) -> Any:
    """`summary` of the user's own object; or of its bare numbers, if it was written for those."""
    if hasattr(summary, "gaps") and is_labelled(data):  # it masks the gaps, and then calls this
        return summary(data)
    on_tensors = hasattr(summary, "together")
    if on_tensors and hasattr(data, "detach"):
        return summary(data)
    if (
        on_tensors
        or isinstance(data, Mapping)
        or not (is_labelled(data) or np.ma.isMaskedArray(data))
    ):
        return summary(_as_data(data))
    masked = np.ma.isMaskedArray(data)
    own = (
        np.ma.masked_array(_as_data(data), np.ma.getmaskarray(data).copy())
        if masked
        else data.copy()
    )
    try:
        result = summary(own)
    except Exception as error:
        try:
            return summary(_as_data(data))
        except Exception:
            raise error from None
    return result if masked else _unless_misaligned(summary, data, result)


def _unless_misaligned(summary: Callable[[Any], Any], data: Any, result: Any) -> Any:
    """`result`, or the summary of the bare numbers if it is one that pandas would misalign.

    In `d[1:] * d[:-1]`, pandas pairs each value with itself. Such a summary shows itself by giving
    the array's answer only once every row has the same label.
    """
    if not hasattr(data, "set_axis"):
        return result
    try:
        bare = as_array(summary(_as_data(data)), "summary")
        if _agree(result, bare):
            return result
        return bare if _agree(summary(data.set_axis([0] * len(data)).copy()), bare) else result
    except Exception:  # it needs the labels
        return result


def _needs_labels(summary: Callable[[Any], Any], data: Any, result: Array) -> bool:
    """Whether the summary of the bare numbers in `data` would fail, or differ from `result`."""
    try:
        return not _agree(result, as_array(summary(_as_data(data)), "summary"))
    except Exception:
        return True


def _agree(result: Any, bare: Array) -> bool:
    values = as_array(result, "summary")
    return values.shape == bare.shape and np.allclose(values, bare, 1e-9, 0, equal_nan=True)


def _as_data(data: Any) -> Any:
    """Numbers as an array; anything else (a dict, ragged lists) as it is, for `summary` to read."""
    try:
        values = as_array(data, "data")
    except TypeError:
        return data
    # Counts and labels keep their type, so that a summary can index with them.
    integral = isinstance(data, np.ndarray) and data.dtype.kind in "iub"
    return data.copy() if integral and not np.ma.isMaskedArray(data) else values


def _without_ones(shape: tuple[int, ...]) -> tuple[int, ...]:
    return tuple(size for size in shape if size != 1)
