"""Marks a table's bad runs as failures, in memory alone: the store keeps what they returned."""

from collections import defaultdict

import numpy as np

from lfi_torch.problem.arrays import Array
from lfi_torch.problem.bad_runs import OrdinaryRange
from lfi_torch.running.table import SimulationTable

_ALWAYS_AFRESH = 16  # rows, up to which each new one can change what is ordinary
_CHUNK_VALUES = 2**22  # judged at once, which bounds the memory


class Screen:
    """Its verdicts depend on the table's rows and on no earlier call, so a resumed run agrees.

    While a run goes on, what is ordinary is learnt again each time that the table doubles, and the
    rows in between are judged once. So the whole cost is linear in their number. Unless `revising`,
    each row is judged by earlier ones alone, and its verdict is never changed.
    """

    def __init__(self, table: SimulationTable, observed: Array, revising: bool = True) -> None:
        self._table, self._observed = table, np.asarray(observed, float)
        self._revising = revising
        self._basis: tuple[int, bool] | None = None  # of the verdicts; None to start afresh
        self._learnt: tuple[int, OrdinaryRange] | None = None  # from the ids below this one
        self._judged = 0
        self._limits = OrdinaryRange(table.summaries[:0], self._observed)
        self._clear, self._all_clear = 0, True  # the ids below it need never be judged again
        self._originals: list[tuple[Array, Array, Array]] = []  # ids, summaries and compared

    def update(self, end: int | None = None, final: bool = False) -> None:
        """Judge the ids below `end`, by default all. A `final` verdict learns from each of them."""
        table = self._table
        end = table.issued if end is None else end
        final, count = final and self._revising, end if final else _last_doubling(end)
        basis = (count if self._revising else min(end, _ALWAYS_AFRESH)), final
        if basis != self._basis or end < self._judged:
            self._restore()
        step = 1 + _CHUNK_VALUES // table.summaries.shape[1]
        while self._all_clear and self._clear < end and table.done[self._clear : end].all():
            last = min(self._clear + step, end)
            self._all_clear = self._limits.are_clear(table.summaries[self._clear : last])
            self._clear = last if self._all_clear else self._clear
        first = max(self._judged, self._clear)
        while first < end:
            last = min(first + step, end)
            if not self._revising:
                count = max(_last_doubling(first), basis[0])
                last = min(last, 2 * count)
            ordinary = self._ordinary(count)
            errors = ordinary.bad_runs(self._draws(table.summaries[first:last]))
            self._set_aside({first + row: error for row, error in errors.items()})
            first = last
        if final:
            self._judge_whole()
        self._basis = basis if table.done[self._judged : end].all() else None
        self._judged = end

    def _ordinary(self, count: int) -> OrdinaryRange:
        """What is ordinary among the ids below `count`, less any that are set aside already."""
        if self._learnt is None or self._learnt[0] != count:
            values, done = self._table.summaries[:count], self._table.done[:count]
            values = self._draws(values if done.all() else values[done])
            self._learnt = count, OrdinaryRange(values, self._observed)
        return self._learnt[1]

    def _judge_whole(self) -> None:
        """Judge what was not observed too. It enters predictions alone, so this can wait."""
        table, groups = self._table, defaultdict(list)
        for index, (labels, values) in sorted(table.whole.items()):
            if not table.failed[index]:
                groups[labels, values.size].append(index)
        largest = np.abs(np.nan_to_num(self._observed)).max()
        for (_, size), ids in groups.items():
            values = np.array([table.whole[index][1] for index in ids])
            errors = OrdinaryRange(values, np.full(size, np.nan), largest).bad_runs(values)
            self._set_aside({ids[row]: error for row, error in errors.items()})

    def _draws(self, rows: Array) -> Array:
        """`rows` (n, k), less the length that ends a sample shorter or longer than the observed."""
        if rows.shape[1] < 2 or np.isnan(self._observed[..., -2]).any():
            return rows
        if (packed := np.isnan(rows[:, -2]) & ~np.isnan(rows[:, -1])).any():
            rows = rows.copy()
            rows[packed, -1] = np.nan
        return rows

    def _set_aside(self, errors: dict[int, str]) -> None:
        if not errors:
            return
        table, ids = self._table, np.array(list(errors))
        self._originals.append((ids, table.summaries[ids], table.compared[ids]))
        table.summaries[ids], table.compared[ids], table.failed[ids] = np.nan, np.nan, True
        table.errors.update(errors)

    def _restore(self) -> None:
        table = self._table
        for ids, summaries, compared in self._originals:
            table.summaries[ids], table.compared[ids] = summaries, compared
            table.failed[ids] = False
            for index in ids.tolist():
                del table.errors[index]
        self._originals, self._judged, self._learnt = [], 0, None


class StudyScreen(Screen):
    """Judges a study's outputs, which are all kept whole, afresh at each call."""

    def update(self, end: int | None = None, final: bool = False) -> None:
        """Judge all the finished simulations."""
        self._restore()
        self._judge_whole()


class NoScreen(Screen):
    """For a method that replays a run which it began before bad runs were set aside."""

    def update(self, end: int | None = None, final: bool = False) -> None:
        """Judge none, so that the method sees what it saw then."""


def _last_doubling(count: int) -> int:
    return count if count <= _ALWAYS_AFRESH else 2 ** (count.bit_length() - 1)
