"""An argument of a noise model: a number or a parameter's name, for each output."""

import math
import sys
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from lfi_torch.problem.arrays import Array, as_array
from lfi_torch.problem.prior import Prior
from lfi_torch.problem.signature import entry_names

FIXED = -1  # in place of a column of theta, for an argument that is a number


class Range(NamedTuple):
    """The values that an argument may take, and a prior that keeps to them."""

    words: str
    low: float
    high: float
    example: str = "stats.lognorm(1)"

    def holds(self, values: Array) -> Array:
        """Which of the `values` it allows."""
        return (values >= self.low) & (values <= self.high)


_LARGEST = sys.float_info.max
POSITIVE = Range("finite and positive", math.ulp(0), _LARGEST)
NOT_NEGATIVE = Range("finite and not negative", 0, _LARGEST)
FINITE = Range("finite", -_LARGEST, _LARGEST, "stats.uniform(0, 1)")
ANY = Range("a number", -math.inf, math.inf)
CORRELATION = Range("between -1 and 1", -1 + 1e-15, 1 - 1e-15, "stats.uniform(0, 1)")


@dataclass(frozen=True)
class Argument:
    """The argument's value for each of k outputs.

    Attributes:
        values: (k,), the fixed values, and zero where a parameter is named.
        columns: (k,), the column of theta that is named, or `FIXED`.
    """

    values: Tensor
    columns: Tensor

    @property
    def parameters(self) -> list[int]:
        """The columns of theta that it names."""
        return self.columns[self.columns != FIXED].unique().tolist()

    def of(self, outputs: Tensor | slice) -> "Argument":
        """The argument for some of the outputs."""
        return Argument(self.values[outputs], self.columns[outputs])

    def shifted(self, offset: int) -> "Argument":
        """The argument for a theta in which the parameters start at the column `offset`."""
        return Argument(self.values, (self.columns + offset).where(self.columns != FIXED, FIXED))

    def __call__(self, theta: Tensor) -> Tensor:
        """The values (n, k) at `theta` (n, d), or (1, k) if none depends on theta."""
        if self.is_fixed:
            return self.values[None]
        return theta[:, self.columns].where(self.columns != FIXED, self.values)

    def compact(self, theta: Tensor) -> Tensor:
        """The same, but with one column if all the outputs share their value."""
        return (self._shared or self)(theta)

    @cached_property
    def is_fixed(self) -> bool:
        """Whether it names no parameter."""
        return bool((self.columns == FIXED).all())

    @cached_property
    def _shared(self) -> "Argument | None":
        first = self.of(slice(1))
        same = (self.values == first.values) & (self.columns == first.columns)
        return first if same.all() else None


def entries_of(label: str, value: Any, allowed: Range = POSITIVE) -> Array:
    """`value` as an array of floats and names, once its numbers have been found `allowed`."""
    if isinstance(value, Mapping) and value:
        parts = (entries_of(f"{label}[{k!r}]", part, allowed) for k, part in value.items())
        return np.concatenate([part.reshape(-1) for part in parts])
    if hasattr(value, "detach") or np.ma.isMaskedArray(value):
        value = as_array(value, label)
    entries = np.array(value, dtype=object)
    numbers = as_array([entry for entry in entries.flat if not isinstance(entry, str)], label)
    if value is None or numbers.ndim != 1:
        raise TypeError(f"{label} must be numbers or parameters' names; got {value!r}.")
    # NaN is judged later, since it is allowed at a gap in the data.
    faulty = ~allowed.holds(numbers) & ~np.isnan(numbers)
    if faulty.any() or entries.size == 0:
        got = numbers[faulty][0] if entries.size else "nothing"
        raise ValueError(f"{label} must be {allowed.words}, or the name of a parameter; got {got}.")
    return entries


def bind_argument(
    label: str, entries: Array, prior: Prior, shape: tuple[int, ...], gaps: Tensor, allowed: Range
) -> Argument:
    """Spread `entries` over an output of this `shape`, and find the parameters that they name."""
    if entries.ndim == 0 and (array := prior.signature.arrays.get(entries.item())):
        entries = np.array(entry_names(entries.item(), array), dtype=object).reshape(array)
    flat = _for_each_output(label, entries, shape)
    if named := set(prior.fixed) & {entry for entry in flat if isinstance(entry, str)}:
        entries_of(label, [prior.fixed[name] for name in named], allowed)
        flat = np.array([prior.fixed.get(entry, entry) for entry in flat], dtype=object)
    names = [entry if isinstance(entry, str) else None for entry in flat]
    places = {
        name: _place(label, name, prior, allowed)
        for name in dict.fromkeys(names)
        if name is not None
    }
    columns = torch.tensor([FIXED if name is None else places[name] for name in names]).long()
    values = torch.from_numpy(np.where(columns.numpy() == FIXED, flat, 0.0).astype(np.float64))
    if (unknown := values.isnan() & ~gaps).any():
        raise ValueError(
            f"{label} is missing for output {int(unknown.nonzero()[0])}, which was observed. "
            "Give it a value, or mask that observation."
        )
    return Argument(values.where(~values.isnan(), values.nanmedian()), columns)


def covariance_matrix(label: str, value: Any, definite: bool) -> Tensor:
    """`value` as a symmetric matrix that is positive definite, or at least semidefinite."""
    matrix = torch.from_numpy(as_array(value, label))
    if matrix.ndim != 2 or len(matrix) != matrix.shape[1] or not matrix.isfinite().all():
        raise ValueError(
            f"{label} must be a finite square matrix, with a row for each output; got shape "
            f"{tuple(matrix.shape)}. For independent errors, give their standard deviations."
        )
    scale = matrix.diagonal().abs().sqrt().clamp_min(1e-150)
    correlation = matrix / scale / scale[:, None]
    margin = (-1e-12 if definite else 1e-8) * torch.eye(len(matrix), dtype=matrix.dtype)
    symmetric = torch.allclose(correlation, correlation.T, atol=1e-6)
    if not symmetric or torch.linalg.cholesky_ex(correlation + margin).info:
        raise ValueError(
            f"{label} must be symmetric and positive {'' if definite else 'semi'}definite. If it "
            "is nearly singular, add a small variance to its diagonal."
        )
    return (matrix + matrix.T) / 2


def _for_each_output(label: str, entries: Array, shape: Sequence[int]) -> Array:
    size = math.prod(shape)
    if entries.size == size and sum(length > 1 for length in entries.shape) <= 1:
        return entries.reshape(-1)
    try:
        return np.broadcast_to(entries, tuple(shape)).reshape(-1)
    except ValueError:
        raise ValueError(
            f"{label} has shape {entries.shape}, but an output has shape {tuple(shape)}. Give one "
            "value, or one for each output."
        ) from None


def _place(label: str, name: str, prior: Prior, allowed: Range) -> int:
    if name not in prior.names:
        raise ValueError(
            f"{label} names the parameter {name!r}, but the prior has {prior.names}. Add it to "
            f"the prior, as in {{{name!r}: {allowed.example}}}."
        )
    place = prior.names.index(name)
    extremes = prior.quantiles[[0, -1], place].numpy()
    strict = POSITIVE if allowed == NOT_NEGATIVE else allowed
    if (faulty := ~strict.holds(extremes)).any():
        raise ValueError(
            f"{label} must be {strict.words.removeprefix('finite and ')}, but the prior of "
            f"{name!r} allows {extremes[faulty][0]:.3g}. Use one such as {allowed.example}."
        )
    return place
