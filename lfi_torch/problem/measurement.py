"""From a stored output to what would have been observed: with noise, gaps and the summary."""

import traceback
import warnings
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import torch

from lfi_torch.problem.arrays import Array
from lfi_torch.problem.labels import Labels, labelled_like
from lfi_torch.problem.matching import OutputMismatch
from lfi_torch.problem.noise.base import Noise
from lfi_torch.problem.summaries import Summariser

_MOST_ERRORS = 10  # of the summary, before it has once worked, that end the run
_LEAST_LABELS = 3  # distinct values, for a column's agreement with the data to be no accident
_NOISE_STREAM = 2**32  # apart from every simulation's id


@dataclass(frozen=True)
class Measurement:
    """The step between the store and a method that compares simulated data with the observation.

    Attributes:
        noise: drawn onto each output, if there is any.
        labels: of a stored output.
        summariser: applied after the noise. It gives the columns that are compared.
        compared: which of those columns were observed.
        observed: their observed values: (c,), or (m, c) for independent draws.
        example: one observed output, whose labels the summary expects on a stored one.
        raw: the observed values (k,) or (m, k) that a stored output lines up with.
    """

    noise: Noise | None
    labels: Labels
    summariser: Summariser
    compared: Array
    observed: Array
    example: Any
    raw: Array
    _calls: Counter[str] = field(default_factory=Counter, init=False, compare=False)

    def __call__(self, seed: int, first: int, theta: Array, outputs: Array) -> Array:
        """The data (n, c) of the simulations from id `first` on; NaN where one has failed.

        A simulation's noise depends on the run's seed and its own id alone.
        """
        if self.noise is not None:
            outputs = self._with_noise(self.noise, seed, first, theta, outputs)
        if self.summariser.summary is not None:
            outputs = np.array([self._summarised(row) for row in outputs])
        data = outputs.reshape(len(theta), self.summariser.size)[:, self.compared]
        return np.where(np.isfinite(data).all(1, keepdims=True), data, np.nan)

    @cached_property
    def _columns(self) -> list[Array]:
        return list(varied_columns(self.labels, np.atleast_2d(self.raw)[0]).values())

    def _with_noise(
        self, noise: Noise, seed: int, first: int, theta: Array, outputs: Array
    ) -> Array:
        (n, k), stream = outputs.shape, np.random.PCG64([seed, _NOISE_STREAM])
        levels = np.random.Generator(stream.advance(first * k)).random((n, k)).clip(1e-16)
        usable, noisy = ~np.isnan(outputs).all(1), np.full((n, k), np.nan)
        if usable.any():
            parts = levels, np.nan_to_num(outputs), theta
            noisy[usable] = noise.sample(*(torch.from_numpy(part[usable]) for part in parts))
        labels = copied(self._columns, np.atleast_2d(self.raw)[0], outputs)
        return np.where(np.isnan(outputs) | labels, outputs, noisy)

    def _summarised(self, output: Array) -> Array:
        failed = np.full(self.summariser.size, np.nan)
        if np.isnan(output).all():
            return failed
        try:
            shaped = output.reshape(self.labels.shape)
            summaries = self.summariser(labelled_like(self.example, shaped, self.labels))
        except OutputMismatch:
            raise
        except Exception as error:  # as in a worker, it is one failed simulation
            self._calls["raised"] += 1
            if self._calls == {"raised": _MOST_ERRORS}:
                error.add_note(f"summary has raised on each of {_MOST_ERRORS} noisy outputs.")
                raise
            if self._calls["raised"] == 1:
                words = "summary raised on a noisy output, which counts as a failed simulation:\n"
                warnings.warn(words + traceback.format_exc(), RuntimeWarning, stacklevel=2)
            return failed
        self._calls["worked"] += 1
        return summaries


def varied_columns(labels: Labels, observed: Array) -> dict[Any, Array]:
    """The flat places of each of a table's columns that has several values in `observed` (k,)."""
    if labels.parts is not None:
        columns = {key: places for key, (_, places) in labels.by_key().items()}
    elif len(labels.shape) == 2:
        names = labels.axes[1].labels() if labels.axes[1] else range(labels.shape[1])
        columns = dict(zip(names, np.arange(labels.size).reshape(labels.shape).T))
    else:
        return {}
    return {
        key: places
        for key, places in columns.items()
        if len(columns) > 1 and np.isfinite(np.unique(observed[places])).sum() >= _LEAST_LABELS
    }


def copied(columns: Iterable[Array], observed: Array, outputs: Array) -> Array:
    """Which entries of `outputs` (n, k) are in one of the `columns` that repeats `observed` (k,).

    Such a column holds labels, such as depths or doses, and was not measured.
    """
    found = np.zeros(outputs.shape, bool)
    for places in columns:
        seen = places[~np.isnan(observed[places])]
        same = np.isclose(outputs[:, seen], observed[seen], 1e-6, 0)
        found[:, places] = same.all(1, keepdims=True)
    return found


def unmatched_columns(labels: Labels, observed: Array, outputs: Array) -> list[str]:
    """A warning for each column of `outputs` (n, k) that looks like unmatched labels."""
    found = []
    for key, places in varied_columns(labels, observed).items() if len(outputs) > 4 else ():
        ours, theirs = observed[places], outputs[0, places]
        if (outputs[:, places] != theirs).any() or np.allclose(ours, theirs, 1e-6, 0):
            continue
        rising = (np.diff(ours) > 0).all() and (np.diff(theirs) > 0).all()
        if rising or np.allclose(np.sort(ours), np.sort(theirs), 1e-6, 0):
            found.append(
                f"The column {key!r} is the same in every output, but not in observed, and rows "
                f"were not matched by it. If it labels them, add it to both indexes, as in "
                f".set_index({key!r}); if it does not, pass align='position'."
            )
    return found
