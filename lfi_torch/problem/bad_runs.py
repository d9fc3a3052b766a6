"""Simulations that return a sentinel such as −9999, or an absurd value, in place of failing.

For an event B that the observation is not in, L(θ) = P(not B | θ) p(observed | θ, not B). So a run
that is far from the observation can be counted as a failure without bias, and the only question is
whether to. Each output is judged by its magnitudes. Its *reach* is the largest among its ordinary
and observed values, and a value is bad if it lies beyond the reach by

- a factor of 10¹⁰;
- a factor of 10³, if it is a round number or one that every such run repeats exactly;
- a factor of 10, if it is written with nines alone.

In a heavy tail, such steps are no surprise. If γ is Hill's estimate of the tail's index (1975,
doi:10.1214/aos/1176343247), the last step of log |y| is about exponential with mean γ, so the step
must also be many times γ. Two kinds of value need no step: one whose square overflows, and
negative nines among values that are never negative, or never round.
"""

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from lfi_torch.problem.arrays import Array

SET_ASIDE = "Set aside: "  # how such a run's error starts

_OVERFLOW = 1e150  # a sum of squares of larger values is infinite
# Steps beyond the reach. The last leaves counts of up to ten their real outbreaks near 10⁹.
_NINES_STEP, _ROUND_STEP, _ANY_STEP = 10.0, 1e3, 1e10
# The least steps in units of γ. By chance, the second is passed once in 10,000 tails.
_SENTINEL_TAILS, _ANY_TAILS = 6.0, 15.0
_TAIL_VALUES = 10  # that estimate γ
_LEAST_ORDINARY = 3  # values, to have any reach
# An output that is mostly zero, up to rounding, has a tiny reach. So a bad value that is not nines
# must also be this many times the largest observed value of any output.
_ABOVE_THE_DATA = 100.0
_LEAST_NINES, _LEAST_SENTINEL = 99.0, 999.0  # smaller round numbers are real limits, as a rule
_ROUND_DIGITS = 5  # as in −32768
_SAMPLE_ROWS = 2048  # evenly spaced, that say what is ordinary
_MOST_NAMED = 20  # ids in a note


def find_bad_runs(values: Array, observed: Array) -> dict[int, str]:
    """Row -> error, for the bad runs among the outputs `values` (n, k). NaN is ignored.

    `observed` is (k,) or (m, k), with NaN where an output was not observed.
    """
    return OrdinaryRange(values, observed).bad_runs(values)


def bad_runs_note(errors: dict[int, str], ids: Array) -> list[str]:
    """A note that names the bad runs among `errors`, by the `ids` (n,) of their rows; or none."""
    rows = sorted(row for row, error in errors.items() if error.startswith(SET_ASIDE))
    if not rows:
        return []
    named = ", ".join(str(ids[row]) for row in rows[:_MOST_NAMED])
    more = f" and {len(rows) - _MOST_NAMED:,} more" if len(rows) > _MOST_NAMED else ""
    which = f"Simulation {named} is set aside as a failure: its"
    if len(rows) > 1:
        which = f"Simulations {named}{more} are set aside as failures. In the first,"
    return [f"{which} {errors[rows[0]].removeprefix(SET_ASIDE)}"]


class OrdinaryRange:
    """What is ordinary for each output, from a `sample` (n, k) that may hold bad runs itself.

    An output is studied only once it has a suspect value, so clean runs cost a few comparisons.
    """

    def __init__(self, sample: Array, observed: Array, largest: float = 0.0) -> None:
        """`largest` is the greatest magnitude among any data besides those `observed`."""
        self._sample = sample[:: 1 + len(sample) // _SAMPLE_ROWS].copy()
        self._observed = np.nan_to_num(np.atleast_2d(observed))
        self._seen = np.abs(self._observed).max(0)
        largest = self._seen.max(initial=largest) or 1.0
        self._least = np.maximum(_ROUND_STEP * self._seen, _ABOVE_THE_DATA * largest)
        # No value between these limits is bad.
        nines = _NINES_STEP * np.where(self._seen > 0, self._seen, largest)
        self._low = -np.minimum(np.minimum(nines, _LEAST_NINES), self._least)
        self._high = np.minimum(np.maximum(nines, _LEAST_SENTINEL), self._least)
        self._quiet = self._low.max(initial=-math.inf), self._high.min(initial=math.inf)
        self._least_reach = np.full(len(self._seen), np.nan)
        self._outputs: dict[int, _Output] = {}

    def bad_runs(self, values: Array) -> dict[int, str]:
        """Row -> error, for the bad runs among `values` (n, k)."""
        errors: dict[int, str] = {}
        with np.errstate(all="ignore"):
            large, nines = self._suspects(values)
            if (new := large.any(0) & np.isnan(self._least_reach)).any():
                self._least_reach[new] = _first_step(self._sample[:, new], self._seen[new])
            beyond = np.abs(values) >= np.minimum(_NINES_STEP * self._least_reach, _OVERFLOW)
            suspect = nines | (large & beyond)
            for column in np.flatnonzero(suspect.any(0)).tolist():
                if len(rows := np.flatnonzero(suspect[:, column])):
                    rows = rows[self._output(column).is_bad(values[rows, column])]
                    found = values[rows, column].tolist()
                    errors.update(zip(rows.tolist(), (_error(column, value) for value in found)))
                    suspect[rows] = False
        return errors

    def are_clear(self, values: Array) -> bool:
        """Whether none of `values` (n, k) could be bad, whatever the sample."""
        if not ((values <= self._quiet[0]) | (values >= self._quiet[1])).any():
            return True
        with np.errstate(all="ignore"):
            return not any(mask.any() for mask in self._suspects(values))

    def _suspects(self, values: Array) -> tuple[Array, Array]:
        """Which of `values` (n, k) could be bad for their size, and which as nines."""
        large, nines = np.zeros((2, values.size), bool)
        places = np.flatnonzero((values <= self._low) | (values >= self._high))
        outside = values.reshape(-1)[places]
        large[places] = np.abs(outside) > self._least[places % max(1, values.shape[1])]
        nines[places] = _is_nines(outside)
        return large.reshape(values.shape), nines.reshape(values.shape)

    def _output(self, column: int) -> "_Output":
        if column not in self._outputs:
            self._outputs[column] = _Output.within(
                self._sample[:, column], self._observed[:, column], self._least[column]
            )
        return self._outputs[column]


@dataclass(frozen=True)
class _Output:
    """One output's ordinary values."""

    observed: Array
    least: float  # magnitude of a bad value that is not nines
    reach: float = math.inf
    tail: float = 0.0  # γ
    discrete: bool = True  # its values are whole numbers, or often tied
    round: bool = True  # most have few digits
    signed: bool = True  # some are negative
    repeated: float = math.nan  # the one value that lies beyond the reach, if it recurs

    @classmethod
    def within(cls, sample: Array, observed: Array, least: float) -> "_Output":
        """The fewest of the smallest in `sample` (n,) beside which all the others are bad."""
        sample = sample[np.abs(sample) < _OVERFLOW]
        sample = sample[~cls.of(sample[~_is_nines(sample)], observed, least)._is_misplaced(sample)]
        sample = sample[np.abs(sample).argsort()]
        sizes = np.maximum(np.abs(sample), np.abs(observed).max())
        steps = (sizes[1:] >= _NINES_STEP * sizes[:-1]) & (sizes[1:] > 0)
        for count in (1 + np.flatnonzero(steps)).tolist():
            beyond = sample[count:]
            near = beyond[np.abs(beyond) < _ROUND_STEP * sizes[count]]
            repeated = near[0] if len(near) > 1 and (near == near[0]).all() else math.nan
            output = cls.of(sample[:count], observed, least, repeated)
            bad = output._is_sentinel(beyond)
            if bad.sum() + 2 * count >= len(sample):  # other absurd values must be a minority
                bad |= output._is_absurd(beyond)
            if bad.all():
                return output
        return cls.of(sample, observed, least)

    @classmethod
    def of(
        cls, values: Array, observed: Array, least: float, repeated: float = math.nan
    ) -> "_Output":
        """The output whose ordinary values are `values` (n,)."""
        if len(values) < _LEAST_ORDINARY:
            return cls(observed, least)
        sizes = np.sort(np.maximum(np.abs(values), np.abs(observed).max()))
        logs = np.log(sizes[sizes > 0])
        logs = logs[-1 - min(_TAIL_VALUES, len(logs) // 2) :]
        return cls(
            observed,
            least,
            reach=sizes[-1] or least / _ABOVE_THE_DATA,
            tail=(logs[1:] - logs[0]).mean() if len(logs) > 1 else 0.0,
            discrete=(values % 1 == 0).all() or 2 * len(np.unique(values)) < len(values),
            round=2 * _has_digits(values, _ROUND_DIGITS + 1).sum() > len(values),
            signed=min(values.min(), observed.min()) < 0,
            repeated=repeated,
        )

    def is_bad(self, values: Array) -> Array:
        """Which of `values` (n,) are."""
        overflows = (np.abs(values) >= _OVERFLOW) & (np.abs(values) > self.least)
        beyond = self._is_absurd(values) | self._is_sentinel(values)
        return overflows | beyond | self._is_misplaced(values)

    def _beyond(self, values: Array, step: float, tails: float) -> Array:
        return np.log(np.abs(values) / self.reach) >= max(math.log(step), tails * self.tail)

    def _is_absurd(self, values: Array) -> Array:
        return self._beyond(values, _ANY_STEP, _ANY_TAILS) & (np.abs(values) > self.least)

    def _is_sentinel(self, values: Array) -> Array:
        sizes = np.abs(values)
        chosen = _has_digits(values, 1 if self.round else _ROUND_DIGITS) | (values == self.repeated)
        chosen &= (sizes >= _LEAST_SENTINEL) & (sizes > self.least)
        if self.discrete:  # a large count is round, or repeated, for many an innocent reason
            chosen &= (values < 0) | (values >= _ANY_STEP)
        nines = _is_nines(values) & ((values < 0) | (values >= _LEAST_SENTINEL))
        far = chosen & self._beyond(values, _ROUND_STEP, _SENTINEL_TAILS)
        return far | (nines & self._beyond(values, _NINES_STEP, _SENTINEL_TAILS))

    def _is_misplaced(self, values: Array) -> Array:
        if self.signed and self.round:
            return np.zeros(len(values), bool)
        nines = _is_nines(values) & (values <= (-_LEAST_SENTINEL if self.signed else -_LEAST_NINES))
        return nines & (values < 2 * self.observed.min())


def _first_step(sample: Array, seen: Array) -> Array:
    """A lower bound (k,) on the reach: the magnitude below the first step in `sample` (n, k)."""
    sizes = np.sort(np.maximum(np.abs(sample), seen), axis=0)[_LEAST_ORDINARY - 1 :]
    last = ~(np.vstack([sizes[1:], np.full(len(seen), np.nan)]) < _NINES_STEP * sizes)
    return np.where(last & ~np.isnan(sizes), sizes, np.inf).min(0, initial=np.inf)


def _mantissas(values: Array) -> Array:
    sizes = np.abs(values)
    return sizes / 10 ** np.floor(np.log10(sizes))


def _has_digits(values: Array, digits: int) -> Array:
    """Which of `values` need no more significant `digits`, in double or in single precision."""
    mantissas = _mantissas(values)
    tolerance = np.where(values == values.astype(np.float32), 6e-8, 1e-14)
    return (np.abs(mantissas - mantissas.round(digits - 1)) <= tolerance * mantissas) | (
        values == 0
    )


def _is_nines(values: Array) -> Array:
    """Which of `values` are 99, or three to six nines with the decimal point anywhere, or more."""
    logs = np.log10(np.abs(values))
    nines = np.ceil(logs) - logs < 5e-4  # a quick test, for a mantissa of 9.99 or more
    if nines.any():
        shortfall = 10 - _mantissas(some := values[nines])
        unit = 10 ** np.log10(shortfall).round()
        single = (some == some.astype(np.float32)) & (unit > 5e-5)
        exact = (np.abs(shortfall - unit) <= np.where(single, 6e-7, 1e-14)) & (unit > 1e-12)
        nines[nines] = exact & ((unit > 5e-6) | (some % 1 == 0))
    return nines | (np.abs(values) == _LEAST_NINES)


@lru_cache(maxsize=64)
def _error(column: int, value: float) -> str:
    return (
        f"{SET_ASIDE}output {column} is {value:.10g}, which is out of all proportion to the data "
        "and to the other simulations. Where the simulator has no result, have it return NaN."
    )
