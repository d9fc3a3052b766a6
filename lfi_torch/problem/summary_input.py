"""What a user's `summary` is given, so that it reads an output just as it reads the observation.

Worker processes import this, so it avoids torch.
"""

import copy
from collections import Counter
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np

from lfi_torch.problem.alignment import Aligner
from lfi_torch.problem.arrays import Array, as_array
from lfi_torch.problem.axes import has_time_name
from lfi_torch.problem.labels import (
    COUNT_NAMES,
    Labels,
    has_labels,
    is_labelled,
    labelled,
    labelled_like,
)
from lfi_torch.problem.matching import OutputMismatch

_OUTPUT = "The simulator's output"


@dataclass(frozen=True)
class Presenter:
    """Hands outputs to a summary in the form of the observation.

    Attributes:
        example: the observation, if it has labels.
        labels: its labels, if it holds only numbers.
        aligner: takes the observed labels from an output that has them all.
        bare: whether the summary saw the observation as a plain array.
        needs_labels: whether the summary reads the observation differently without its labels.
    """

    example: Any = None
    labels: Labels | None = None
    aligner: Aligner | None = None
    bare: bool = False
    needs_labels: bool = False

    @classmethod
    def of(
        cls, summary: Callable[[Any], Any], observed: Any, result: Array, aligner: Aligner | None
    ) -> "Presenter":
        """That for a `summary` which gave this `result` on `observed`."""
        if not is_labelled(observed):
            return cls(bare=isinstance(as_data(observed), np.ndarray))
        needs = not isinstance(observed, Mapping) and _needs_labels(summary, observed, result)
        labels = None if aligner is None else aligner.labels
        if aligner is not None and aligner.how is None and _is_tally(observed):
            aligner = None
        return cls(observed, labels, aligner, needs_labels=needs)

    def selected(self, output: Any) -> Any:
        """The observed part of `output`; or all of it, if it may be a sample or another series."""
        if self.aligner is None or not has_labels(output):
            return output
        try:
            labels, values = labelled(output, _OUTPUT, self.aligner.labels)
            alignment = self.aligner(labels)
        except (OutputMismatch, TypeError) as error:
            if isinstance(error, OutputMismatch) and self.aligner.how in ("labels", "interpolate"):
                raise
            return output
        alike = isinstance(output, Mapping) == isinstance(self.example, Mapping) and (
            isinstance(output, dict) or type(output) is type(self.example)
        )
        if alignment.doubts or (alignment.keeps(labels.size) and alike):
            return output
        if self.aligner.how is None and not alignment.reorders(labels.size):
            # A list of simulated events may include all the observed times by chance.
            events = any(not level.is_grid for level, _ in labels.time_columns)
            if events and self.aligner.labels.time_columns and not alignment.times_differ:
                return output
        return labelled_like(self.example, alignment(values.reshape(-1)), self.aligner.labels)

    def __call__(self, output: Any) -> Any:
        """`output`, labelled or not as the observation is: `d.std()` and `d[1]` depend on that."""
        if self.bare and is_labelled(output):
            return as_data(output)
        if not self.needs_labels or is_labelled(output):
            return output
        values, example = as_data(output), self.example
        if not isinstance(values, np.ndarray) or values.ndim != len(example.shape):
            return output
        if self.labels is not None:
            labels, numbers = labelled(values, _OUTPUT, self.labels)
            if labels.shape == self.labels.shape:
                return labelled_like(example, numbers, self.labels)
        if hasattr(example, "iloc") and values.shape[1:] == example.shape[1:]:
            return type(example)(values, None, *example.axes[1:])
        return output


@dataclass(frozen=True)
class OnBareArrays:
    """A summary that is given plain arrays, even of labelled data."""

    function: Callable[[Any], Any]

    def __call__(self, data: Any) -> Any:
        return self.function(as_data(data))


def apply_summary(summary: Callable[[Any], Any], data: Any) -> Any:
    """`summary` of the user's own object; or of its bare numbers, if it was written for those."""
    if hasattr(summary, "gaps") and is_labelled(data):  # it masks the gaps, and then calls this
        return summary(data)
    on_tensors = hasattr(summary, "together")
    if on_tensors and hasattr(data, "detach"):
        return summary(data)
    if hasattr(data, "_fields") and not on_tensors:
        try:
            return summary(as_data(data))
        except (AttributeError, TypeError):  # it reads the fields by name
            return summary(data)
    if (
        on_tensors
        or isinstance(data, Mapping)
        or not (is_labelled(data) or np.ma.isMaskedArray(data))
    ):
        return summary(as_data(data))
    masked = np.ma.isMaskedArray(data)
    own = (
        np.ma.masked_array(as_data(data), np.ma.getmaskarray(data).copy())
        if masked
        else copy.deepcopy(data)
    )
    try:
        result = summary(own)
    except Exception as error:
        try:
            return summary(as_data(data))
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
        bare = as_array(summary(as_data(data)), "summary")
        if _agree(result, bare):
            return result
        return bare if _agree(summary(data.set_axis([0] * len(data)).copy()), bare) else result
    except Exception:  # it needs the labels
        return result


def _needs_labels(summary: Callable[[Any], Any], data: Any, result: Array) -> bool:
    """Whether the summary of the bare numbers in `data` would fail, or differ from `result`."""
    try:
        return not _agree(result, as_array(summary(as_data(data)), "summary"))
    except Exception:
        return True


def _agree(result: Any, bare: Array) -> bool:
    values = as_array(result, "summary")
    return values.shape == bare.shape and np.allclose(values, bare, 1e-9, 0, equal_nan=True)


def as_data(data: Any) -> Any:
    """Numbers as an array; anything else (a dict, ragged lists) as it is, for `summary` to read."""
    if isinstance(data, Mapping):
        return data
    try:
        values = as_array(data, "data")
    except TypeError:
        return data
    # Counts and labels keep their type, so that a summary can index with them.
    integral = isinstance(data, np.ndarray) and data.dtype.kind in "iub"
    return data.copy() if integral and not np.ma.isMaskedArray(data) else values


def _is_tally(data: Any) -> bool:
    """Whether the labels of `data`, or their order, are results, as those of `value_counts` are."""
    if isinstance(data, Mapping):
        return isinstance(data, Counter) or all(isinstance(key, Integral) for key in data)
    if not hasattr(data, "is_monotonic_decreasing"):
        return False
    index = data.index
    if index.dtype.kind in "Mm" or any(map(has_time_name, index.names)):
        return False
    if data.name in COUNT_NAMES or (data.dtype.kind in "iu" and index.name is not None):
        return True
    in_order = index.is_monotonic_increasing or index.is_monotonic_decreasing
    ranked = data.is_monotonic_decreasing or data.is_monotonic_increasing
    # Names have no order of their own, so they may have been ranked even if they are sorted.
    return bool(ranked and index.dtype.kind != "f" and not (in_order and index.dtype.kind in "iu"))
