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
    """The flat places of each column of times, or with several values in `observed` (k,)."""
    if labels.parts is not None:
        columns = {key: places for key, (_, places) in labels.by_key().items()}
    elif len(labels.shape) == 2:
        names = labels.axes[1].labels() if labels.axes[1] else range(labels.shape[1])
        columns = dict(zip(names, np.arange(labels.size).reshape(labels.shape).T))
    else:
        return {}
    found = {
        key: places
        for key, places in columns.items()
        if len(columns) > 1 and np.isfinite(np.unique(observed[places])).sum() >= _LEAST_LABELS
    }
    for level, places in labels.time_columns:
        found[level.name] = np.union1d(found.get(level.name, places), places)
    return found


def copied(columns: Iterable[Array], observed: Array, outputs: Array) -> Array:
    """Which entries of `outputs` (n, k) are in one of the `columns` that repeats `observed` (k,).

    Such a column holds labels, such as depths or doses, and was not measured.
    """
    found = np.zeros(outputs.shape, bool)
    for places in columns:
        seen = places[~np.isnan(observed[places])]
        same = _agree(observed[seen], outputs[:, seen])
        found[:, places] = same.all(1, keepdims=True)
    return found


def _agree(observed: Array, outputs: Array) -> Array:
    """Which `outputs` (n, c) are the `observed` (c,) but for rounding, however far from zero."""
    step = np.diff(np.unique(observed)).min(initial=np.inf)
    rounding = 1e-6 * np.abs(observed).max(initial=0)
    least = 1e-12 * np.abs(observed).max(initial=0)
    return np.asarray(np.abs(outputs - observed) <= max(min(rounding, step / 100), least))


def measured(labels: Labels, observed: Array, outputs: Array) -> Array:
    """`observed` (m, k), with gaps for the columns that all the `outputs` (n, k) repeat."""
    repeated = copied(varied_columns(labels, observed[0]).values(), observed[0], outputs).all(0)
    return observed if repeated.all() else np.where(repeated, np.nan, observed)


def unmatched_times(labels: Labels, observed: Array, outputs: Array, ignored: Array) -> list[str]:
    """A warning if a column of times is neither the `observed` (k,) one nor a compared result.

    Args:
        outputs: (n, k).
        ignored: the places of the entries that the noise leaves out.
    """
    for level, places in labels.time_columns if len(outputs) > 1 else ():
        if _agree(observed[places], times := outputs[:, places]).all():
            continue
        if (np.sort(times) == np.sort(times[0])).all():
            return [
                f"The column {level.name!r} is the same in every output, but not in observed. So "
                "rows were compared by position, which may be wrong. Give it the observed times, "
                "or pass align='interpolate' to lfi.Problem. If position is right, say so with "
                "align='position'."
            ]
        if np.isin(places, ignored).all():
            return [
                f"The column {level.name!r} varies between outputs, but noise= does not cover it, "
                "so it was left out, and rows were compared by position. If it was measured, give "
                "it a noise. If it labels the rows, pass align='interpolate' to lfi.Problem."
            ]
    return []


def unmatched_columns(labels: Labels, observed: Array, outputs: Array) -> list[str]:
    """A warning for each column of `outputs` (n, k) that looks like unmatched labels."""
    found = []
    for key, places in varied_columns(labels, observed).items() if len(outputs) > 4 else ():
        ours, theirs = observed[places], outputs[0, places]
        if any(level.name == key for level, _ in labels.time_columns):
            continue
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
