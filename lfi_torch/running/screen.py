"""Marks a table's bad runs as failures, in memory alone: the store keeps what they returned."""

import numpy as np

from lfi_torch.problem.arrays import Array
from lfi_torch.problem.bad_runs import OrdinaryRange
from lfi_torch.running.table import SimulationTable

_ALWAYS_AFRESH = 16  # rows, up to which each new one can change what is ordinary
_CHUNK_VALUES = 2**22  # judged at once, which bounds the memory


class Screen:
    """Its verdicts depend on the table's rows and on no earlier call, so a resumed run agrees.

    While a run goes on, what is ordinary is learnt again each time that the table doubles, and the
    rows in between are judged once. So the whole cost is linear in their number.
    """

    def __init__(self, table: SimulationTable, observed: Array) -> None:
        self._table, self._observed = table, np.asarray(observed, float)
        self._learnt_from: int | None = None  # None if the next call must start afresh
        self._judged = 0
        self._originals: list[tuple[Array, Array, Array]] = []  # ids, summaries and compared

    def update(self, end: int | None = None, final: bool = False) -> None:
        """Judge the ids below `end`, by default all. A `final` verdict learns from each of them."""
        table = self._table
        end = table.issued if end is None else end
        count = end if final or end <= _ALWAYS_AFRESH else 2 ** (end.bit_length() - 1)
        if count != self._learnt_from or end < self._judged:
            self._restore()
            finished = table.summaries[:count]
            if not table.done[:count].all():
                finished = finished[table.done[:count]]
            self._range = OrdinaryRange(self._draws(finished), self._observed)
        step = 1 + _CHUNK_VALUES // table.summaries.shape[1]
        for first in range(self._judged, end, step):
            values = self._draws(table.summaries[first : min(first + step, end)])
            if errors := self._range.bad_runs(values):
                self._set_aside({first + row: error for row, error in errors.items()})
        self._learnt_from = count if table.done[self._judged : end].all() else None
        self._judged = end

    def _draws(self, rows: Array) -> Array:
        """`rows` (n, k), less the length that ends a sample shorter or longer than the observed."""
        if rows.shape[1] < 2 or np.isnan(self._observed[..., -2]).any():
            return rows
        if (packed := np.isnan(rows[:, -2]) & ~np.isnan(rows[:, -1])).any():
            rows = rows.copy()
            rows[packed, -1] = np.nan
        return rows

    def _set_aside(self, errors: dict[int, str]) -> None:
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
        self._originals, self._judged = [], 0
