"""Match the observation's labels along one axis to an output's. Workers import this."""

import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from lfi_torch.problem.arrays import Array
from lfi_torch.problem.axes import DATES, DURATIONS, INSTANTS, NAMES, NUMBERS, Axis, Level
from lfi_torch.tables.text import key

ALIGNMENTS = None, "labels", "interpolate", "position"
_SHOWN = 8  # labels in a message
_ROUNDING = 4e-7  # of the largest label: a few roundings in single precision
_MOST_OF_A_STEP = 1e-3  # by which two numbers may differ and still be one label
_SAME_MOMENT = 2e-6  # seconds, which is about what float64 resolves of a date
_MOST_REORDERED = 5  # axes or levels, all of whose orders are tried


class OutputMismatch(ValueError):
    """An output that cannot be compared with the observation: the problem is misstated."""


class WrongShape(OutputMismatch):
    """One output lacks values that were observed, as when a solver stops early."""


@dataclass(frozen=True, eq=False)
class Alignment:
    """A linear map from a flat output to the k observed entries.

    Entry i is (1 - share[i]) * output[left[i]] + share[i] * output[right[i]]. Its share is NaN if
    it is a gap for which the output has no value either.

    Attributes:
        doubts: why the map may be wrong, as warnings.
        stated: (k,), the observed times that the output does not hold itself; NaN elsewhere.
        times_differ: whether rows went by position, with other values in their column of times.
            That is right for a result and wrong for a grid, and one output cannot tell which.
    """

    left: Array
    right: Array
    share: Array
    doubts: tuple[str, ...] = ()
    stated: Array | None = None
    times_differ: bool = False

    @classmethod
    def taking(cls, places: Array, doubts: tuple[str, ...] = ()) -> "Alignment":
        """The map that takes the output's values at `places` (k,), and NaN where those are -1."""
        left = np.maximum(places, 0)
        return cls(left, left, np.where(places < 0, np.nan, 0.0), doubts)

    def __call__(self, outputs: Array) -> Array:
        """The observed entries (..., k) of flat `outputs` (..., size)."""
        left = outputs[..., self.left]
        if self.exact:
            return left
        with np.errstate(invalid="ignore"):
            found = np.asarray((1 - self.share) * left + self.share * outputs[..., self.right])
        return found if self.stated is None else np.where(np.isnan(self.stated), found, self.stated)

    @cached_property
    def exact(self) -> bool:
        """Whether each entry is one of the output's own values."""
        return not self.share.any()

    @property
    def lacking(self) -> Array:
        """Which entries (k,) the output has no value for."""
        return np.isnan(self.share)

    @property
    def nearest(self) -> Array:
        """The place (k,) in the output that each entry is nearest to."""
        return np.where(self.share > 0.5, self.right, self.left)

    def reorders(self, size: int) -> bool:
        """Whether it takes each of an output's `size` values once, and does no more."""
        return len(self.left) == size and self._takes_each_once

    def keeps(self, size: int) -> bool:
        """Whether it leaves an output of this `size` as it is."""
        return len(self.left) == size and self._in_order

    @cached_property
    def _in_order(self) -> bool:
        return self.exact and np.array_equal(self.left, np.arange(len(self.left)))

    @cached_property
    def _takes_each_once(self) -> bool:
        return self.exact and np.array_equal(np.sort(self.left), np.arange(len(self.left)))


def match_axis(
    own: Axis | None,
    other: Axis | None,
    length: int,
    needed: Array,
    how: str | None,
    name: str,
) -> Alignment | None:
    """The map from the `other` axis, of this `length`, to the observation's `own`.

    It is None if they must go by position, and their lengths differ.

    Args:
        needed: (n,), the observation's labels at which it has values.
        how: one of `ALIGNMENTS`.
        name: what messages call the other data.
    """
    same_length = length == len(needed)
    position = Alignment.taking(np.arange(length)) if same_length else None
    if own is None or other is None or own.levels == other.levels:
        return position
    keyed = any(axis.keys is not None and not axis.header for axis in (own, other))
    if own.default and not same_length:
        return None
    match = _Match(own, other)
    found = match.exactly()
    if how == "interpolate" and not own.default:
        found = match.interpolated(found)
    lacking = found.lacking & needed
    numbered = own.counts_from_zero or other.counts_from_zero
    if same_length and not keyed and (own.default or (numbered and how is None)):
        return found if found.reorders(length) else position
    if not lacking.any():
        guessed = other.default and how is None
        return replace(found, doubts=(_row_numbers(name),)) if guessed else found
    if how == "position" or (other.default and not keyed and not match.comparable):
        return position
    displaced = bool((found.left != np.arange(len(needed)))[~found.lacking].any())
    fault = f"{name} {match.difference(found, lacking)}"
    doubtful = position and replace(position, doubts=(_by_position(fault),))
    if (own.header or other.header) and same_length and not displaced and how is None:
        return position if found.lacking.all() else doubtful
    if keyed or match.names_differ(needed) or (displaced and not match.in_sequence()):
        raise OutputMismatch(f"{fault} {_advice(how, named=True)}")
    if doubtful is None or how is not None:
        raise (OutputMismatch if same_length else WrongShape)(f"{fault} {_advice(how)}")
    return doubtful


def best_pairs(
    ours: Sequence[Any], theirs: Sequence[Any], score: Callable[[Any, Any], float]
) -> list[tuple[int, int]]:
    """The pairs of places with the highest total `score`. A tie goes by position."""
    if len(ours) > len(theirs):
        swapped = best_pairs(theirs, ours, lambda other, own: score(own, other))
        return sorted((own, other) for other, own in swapped)
    if not 1 < len(theirs) <= _MOST_REORDERED:
        return [(place, place) for place in range(len(ours))]
    scores = [[score(own, other) for other in theirs] for own in ours]
    orders = itertools.permutations(range(len(theirs)), len(ours))
    return list(enumerate(max(orders, key=lambda o: sum(row[i] for row, i in zip(scores, o)))))


def likeness(own: Axis | None, other: Axis | None) -> float:
    """How well two axes suit each other: by their names first, and then by shared labels."""
    if own is None or other is None or own.default or other.default:
        return 0.0
    folded = own.header or other.header
    return max(_likeness(a, b, folded) for a in own.levels for b in other.levels)


def _likeness(own: Level, other: Level, folded: bool) -> float:
    same_name = own.name is not None and key(own.name) == key(other.name or "")
    codes = _Pair(own, other, folded).own_codes
    return 2 * same_name + float((codes >= 0).sum()) / max(len(codes), 1)


class _Pair:
    """A level of the observation and one of the output, with codes that agree where labels do."""

    def __init__(self, own: Level, other: Level, folded: bool) -> None:
        import pandas as pd

        self.named = own.kind == other.kind == NAMES
        if self.named and folded:
            own, other = (replace(v, data=tuple(map(key, v.values))) for v in (own, other))
        self.own, self.other = own, other = _of_one_kind(own, other)
        self.comparable = own.kind == other.kind
        self.ordered = self.comparable and own.kind != NAMES
        self.other_codes, labels = pd.factorize(other.values, sort=other.kind != NAMES)
        self.own_codes = np.full(len(own.values), -1)
        if self.ordered and len(labels):
            nearest = pd.Index(labels).get_indexer(np.nan_to_num(own.values), method="nearest")
            close = np.abs(labels[nearest] - own.values) <= self._tolerance(labels)[nearest]
            self.own_codes = np.where(close, nearest, -1)
        elif self.comparable:
            self.own_codes = pd.Index(labels).get_indexer(own.values)

    def _tolerance(self, labels: Array) -> Array:
        """How far (m,) a number may be from each of the sorted `labels`, by rounding alone."""
        if self.own.kind in (DATES, INSTANTS):
            return np.full(len(labels), _SAME_MOMENT)
        sizes = np.nan_to_num(np.abs(labels), posinf=0)
        steps = np.diff(labels, prepend=-np.inf, append=np.inf)
        step = np.fmin(steps[1:], steps[:-1])
        tolerance = np.fmin(_ROUNDING * sizes.max(), _MOST_OF_A_STEP * np.fmin(step, sizes.max()))
        if "float32" in (self.own.form, self.other.form):
            return np.asarray(np.maximum(tolerance, np.fmin(_ROUNDING * sizes, step / 4)))
        return np.asarray(0 * tolerance if self.own.form == self.other.form == "int" else tolerance)


def _of_one_kind(own: Level, other: Level) -> tuple[Level, Level]:
    """Both levels, with any text read as the numbers or times that it spells."""
    if own.kind == other.kind == NAMES and not set(own.data) <= set(other.data):
        for kind in (NUMBERS, DATES, DURATIONS):
            if (first := own.spelling(kind)) and (second := other.spelling(kind)):
                return first, second
    elif own.kind != other.kind and NAMES in (own.kind, other.kind):
        text, typed = (own, other) if own.kind == NAMES else (other, own)
        if (spelt := text.spelling(typed.kind)) is None:
            typed, spelt = Level.of(typed.index().astype(str)), text
        return (spelt, typed) if text is own else (typed, spelt)
    return own, other


class _Match:
    """The labels of two axes, level by level."""

    def __init__(self, own: Axis, other: Axis) -> None:
        self._own, self._other = own, other
        folded = own.header or other.header
        ours, theirs = _split(own.levels, other.levels), _split(other.levels, own.levels)
        places = best_pairs(ours, theirs, lambda a, b: _likeness(a, b, folded))
        self._pairs = [_Pair(ours[i], theirs[j], folded) for i, j in places]
        self._unpaired = [level for i, level in enumerate(ours) if i not in dict(places)]
        self.comparable = all(
            pair.comparable and (pair.ordered or pair.named) for pair in self._pairs
        )
        self._ambiguous = np.zeros(len(own), bool)

    def exactly(self) -> Alignment:
        """Equal labels. Those that the output repeats are taken in turn, if both have as many."""
        import pandas as pd

        ours, theirs, count = self._rows(self._pairs)
        own_counts, counts = (np.bincount(ids, minlength=count) for ids in (ours, theirs))
        known = np.all([pair.own_codes >= 0 for pair in self._pairs], 0) & (counts[ours] > 0)
        # Repeated names alone are rows of a long table whose other key is not known to be one.
        in_turn = (own_counts == counts)[ours] & any(pair.ordered for pair in self._pairs)
        self._ambiguous = known & (counts[ours] > 1) & ~in_turn
        if self._merges_different_things(ours):
            self._ambiguous = known & (own_counts[ours] > counts[ours])
        turns = pd.Series(ours).groupby(ours).cumcount().to_numpy() * (counts[ours] > 1)
        known &= ~self._ambiguous
        places = np.full(len(ours), -1)
        starts = counts.cumsum() - counts
        places[known] = np.argsort(theirs, kind="stable")[(starts[ours] + turns)[known]]
        return Alignment.taking(places)

    def interpolated(self, exact: Alignment) -> Alignment:
        """`exact`, with the labels that it lacks interpolated where the output has both sides."""
        ordered = [pair for pair in self._pairs if pair.ordered]
        if not ordered:
            return exact
        along = ([pair for pair in ordered if (pair.own_codes < 0).any()] or ordered)[-1]
        ours, theirs, _ = self._rows([pair for pair in self._pairs if pair is not along])
        left, right, share = exact.left.copy(), exact.right.copy(), exact.share.copy()
        wanted, times = exact.lacking & ~self._ambiguous, along.other.values
        for group in np.unique(ours[wanted]):
            places = np.flatnonzero((theirs == group) & np.isfinite(times))
            places = places[np.argsort(times[places], kind="stable")]
            rows = np.flatnonzero(wanted & (ours == group))
            after = np.searchsorted(times[places], along.own.values[rows])
            inside = (after > 0) & (after < len(places))
            rows, low, high = rows[inside], places[after[inside] - 1], places[after[inside]]
            left[rows], right[rows] = low, high
            share[rows] = (along.own.values[rows] - times[low]) / (times[high] - times[low])
        return Alignment(left, right, share)

    def names_differ(self, needed: Array) -> bool:
        """Whether going by position would put a name beside another name."""
        same_length = len(self._own) == len(self._other)
        for pair in (pair for pair in self._pairs if pair.named):
            moved = same_length and (pair.own_codes != pair.other_codes).any()
            if moved or (pair.own_codes[needed] < 0).any():
                return True
        return False

    def in_sequence(self) -> bool:
        """Whether both axes run one way, as times do, so that position may be what was meant."""
        ordered = [pair for pair in self._pairs if pair.ordered]
        if len(ordered) != 1 or len(self._pairs) > 1:
            return False
        steps = np.r_[np.diff(ordered[0].own.values), np.diff(ordered[0].other.values)]
        return bool((steps >= 0).all() or (steps <= 0).all())

    def difference(self, found: Alignment, lacking: Array) -> str:
        """What the other data lack, as the rest of a sentence."""
        own, other = self._own, self._other
        if (own.header or other.header) and len(own.levels) == len(other.levels) == 1:
            own, other = Axis((self._pairs[0].own,)), Axis((self._pairs[0].other,))
        if self._ambiguous[lacking].any():
            names = [level.name for level in own.levels if level.name]
            keys = ", ".join([*map(repr, names), "..."])
            return (
                f"and observed cannot be matched at the repeated labels "
                f"{_shown(own, self._ambiguous)}. Give both the same keys, which tell their rows "
                f"apart, as in .set_index([{keys}]); drop a level that only numbers replicates."
            )
        unused = ~np.isin(np.arange(len(other)), found.left[~found.lacking])
        extra = f" and has {_shown(other, unused)}" if unused.any() else ""
        zones = any({pair.own.kind, pair.other.kind} == {DATES, INSTANTS} for pair in self._pairs)
        cause = " Only one of them has a time zone: see tz_localize." if zones else ""
        return f"lacks {_shown(own, lacking)}{extra}, unlike observed.{cause}"

    def _rows(self, pairs: Sequence[_Pair]) -> tuple[Array, Array, int]:
        """Numbers (n,) and (m,) that agree where all these `pairs` do, and how many there are."""
        ids = np.zeros(len(self._own) + len(self._other), int)
        for pair in pairs:
            codes = np.r_[pair.own_codes, pair.other_codes] + 1
            ids = np.unique(ids * (codes.max(initial=0) + 1) + codes, return_inverse=True)[1]
        return ids[: len(self._own)], ids[len(self._own) :], len(ids)

    def _merges_different_things(self, ids: Array) -> bool:
        """Whether a level that the output lacks, such as a species, sets repeated labels apart."""
        return any(
            len(set(zip(ids, level.values))) > len(set(ids))
            for level in self._unpaired
            if not key(level.name or "").startswith("rep")
        )


def _split(levels: Sequence[Level], others: Sequence[Level]) -> Sequence[Level]:
    """`levels`; or the several whose labels a file of format 2 joined into one text."""
    if len(levels) == 1 < len(others) and levels[0].kind == NAMES:
        pieces = [text.split(", ") for text in levels[0].values]
        if {len(row) for row in pieces} == {len(others)}:
            return [Level(NAMES, column) for column in zip(*pieces)]
    return levels


def _shown(axis: Axis, chosen: Array) -> str:
    places = np.flatnonzero(chosen)
    columns = []
    for level in axis.take(places[:_SHOWN]).levels:
        index = level.index()
        quoted = level.kind == NAMES
        columns.append(
            list(map(repr, index.tolist())) if quoted else list(map(str, index.astype(str)))
        )
    texts = [row[0] if len(row) == 1 else f"({', '.join(row)})" for row in zip(*columns)]
    return f"[{', '.join(texts + ['...'] * (len(places) > _SHOWN))}]"


def _advice(how: str | None, named: bool = False) -> str:
    if how == "interpolate":
        return (
            "align='interpolate' needs numbers or dates on both sides of each observed one, and "
            "never extrapolates. Make the output cover the data."
        )
    counts = " For counts, fill in the absent labels with .reindex(labels, fill_value=0)."
    return (
        f"Labelled data are matched by label, so give it the observed ones.{counts * named} "
        "Or pass align='interpolate' for numbers and dates, or align='position' to ignore labels."
    )


def _by_position(fault: str) -> str:
    return (
        f"{fault} So they were compared by position, which may be wrong. Give it the observed "
        "labels, or pass align='interpolate' to lfi.Problem. If position is right, say so with "
        "align='position'."
    )


def _row_numbers(name: str) -> str:
    return (
        f"{name} has only the default index 0, 1, 2, ..., and the observed labels were taken for "
        "its row numbers, which may be wrong. Give it an index; or, if they are, say so with "
        "align='labels'."
    )
