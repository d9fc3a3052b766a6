"""Gaps in the observed data. Worker processes import this, so it avoids torch."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from lfi_torch.problem.alignment import OUTPUT, align
from lfi_torch.problem.arrays import Array, as_array
from lfi_torch.problem.frames import as_pandas, is_frame
from lfi_torch.problem.labels import Labels, is_labelled, labelled, labelled_like
from lfi_torch.problem.matching import OutputMismatch
from lfi_torch.problem.summaries import observed_values, rows_of
from lfi_torch.problem.summary_input import apply_summary


def without_missing_draws(
    observed: Any, skip_missing: bool, iid: bool, keyed: bool
) -> tuple[Any, Array | None]:
    """`observed`, less any i.i.d. draw that is wholly missing, and where its other gaps are.

    The gaps are booleans of its shape, or None if it has none or is not an array of numbers.
    """
    try:
        labels, values = observed_values(observed, iid, keyed)
    except (TypeError, ValueError):
        return observed, None
    gaps = np.isnan(values)
    if gaps.any() and not skip_missing:
        gaps &= _mask(observed, labels, values.shape)
    if not gaps.any():
        return observed, None
    if gaps.all():
        raise ValueError("Every entry of observed is missing. At least one must be a number.")
    if iid and (missing := gaps.reshape(len(gaps), -1).all(1)).any():
        rows, kept = rows_of(observed), np.flatnonzero(~missing).tolist()
        labelled = is_labelled(rows[kept[0]])
        observed, gaps = [rows[row] for row in kept] if labelled else values[kept], gaps[kept]
    return observed, gaps if gaps.any() else None


def shared_gaps(gaps: Array) -> Array:
    """The gaps of each of the independent draws (m, ...), which must agree."""
    if (gaps != gaps[0]).any():
        raise ValueError(
            "The draws in observed have gaps in different places. With iid=True that needs "
            "noise=, no summary, and the default method. Otherwise drop the incomplete draws."
        )
    return gaps[0]


@dataclass(frozen=True)
class MaskedSummary:
    """A summary that sees the observation's gaps in every output of the same shape.

    Arrays arrive masked, with NaN under the mask, so that both `mean()` and `nanmean` skip them.
    Labelled data arrive with NaN at the gaps.
    """

    function: Callable[[Any], Any]
    gaps: Array
    labels: Labels | None = None  # the observation's, in whose order the gaps are

    def __call__(self, data: Any) -> Any:
        masked = _with_gaps(data, self.gaps, self.labels)
        return apply_summary(self.function, masked) if is_labelled(data) else self.function(masked)


def _with_gaps(data: Any, gaps: Array, labels: Labels | None) -> Any:
    """`data` with the `gaps` of an observation that has these `labels`, where they line up."""
    if not gaps.any():
        return data
    if isinstance(data, Mapping):
        parts = {} if labels is None else labels.by_key(data)
        changed = {
            key: _with_gaps(data[key], gaps.reshape(-1)[places].reshape(part.shape), part)
            for key, (part, places) in parts.items()
            if key in data
        }
        return data.assign(changed) if hasattr(data, "data_vars") else {**data, **changed}  # type: ignore[attr-defined]
    if is_labelled(data):
        try:
            own, values = labelled(data, OUTPUT, labels)
            places = align(labels or own, own, gaps=gaps).left
        except (OutputMismatch, TypeError):
            return data
        if len(places) != gaps.size or own.size != gaps.size:
            return data
        values.reshape(-1)[places[gaps.reshape(-1)]] = np.nan
        return labelled_like(data, values, own)
    if not isinstance(data, list | float) and not hasattr(data, "shape"):
        return data
    if tuple(np.shape(data)) != gaps.shape:
        return data
    if hasattr(data, "masked_fill"):
        return data.masked_fill(data.new_tensor(gaps).bool(), np.nan)
    return np.ma.masked_array(np.where(gaps, np.nan, as_array(data, OUTPUT)), gaps.copy())


def _mask(data: Any, labels: Labels | None, shape: tuple[int, ...]) -> Array:
    """Where `data`, whose values have this `shape`, is masked or holds NaT."""
    if np.ma.isMaskedArray(data):
        return np.ma.getmaskarray(data)
    if getattr(getattr(data, "dtype", None), "kind", "f") in "Mm":
        return np.isnan(as_array(data, "observed"))
    if is_frame(data):
        table = as_pandas(data)
        marks = table.isna().to_numpy() & [dtype.kind in "Mm" for dtype in table.dtypes]
        return np.delete(marks, list(labels.key_columns if labels else ()), 1)
    if isinstance(data, Mapping) and labels is not None:
        draws = shape[: len(shape) - len(labels.shape)]
        parts = (
            _mask(data[key], part, (*draws, *part.shape)).reshape(*draws, part.size)
            for key, (part, _) in labels.by_key().items()
        )
        return np.concatenate(list(parts), -1)
    if isinstance(data, list | tuple) and any(
        np.ma.isMaskedArray(part) or isinstance(part, Mapping) for part in data
    ):
        return np.stack([_mask(part, labels, shape[1:]) for part in data]).reshape(shape)
    return np.zeros(shape, bool)
