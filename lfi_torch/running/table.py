"""A run's simulations in memory, at a cost that does not grow with their number."""

import warnings
from bisect import bisect_right
from collections.abc import Callable, Iterator, Mapping, Sequence

import numpy as np

from lfi_torch.problem.arrays import Array
from lfi_torch.problem.labels import Labels
from lfi_torch.problem.roster import Roster
from lfi_torch.problem.simulations import Simulations
from lfi_torch.problem.summaries import Summariser, Whole
from lfi_torch.running.job import Outcome
from lfi_torch.running.store import Store


class SimulationTable:
    """Row i is the simulation with id i. It is issued first, and finishes later."""

    def __init__(
        self,
        names: Sequence[str],
        summaries: int,
        fixed: Mapping[str, float],
        labels: Labels | None = None,
        summariser: Summariser | None = None,
        roster: Roster | None = None,
    ) -> None:
        self.names, self._fixed, self._labels = list(names), fixed, labels
        self._summariser, self._roster = summariser, roster
        self.whole: dict[int, Whole] = {}  # by id, the outputs that were observed only in part
        self.doubts: list[str] = []  # on their alignment, which have been raised as warnings
        self._texts: dict[str, str] = {}  # so that equal labels from workers are held once
        self.issued = self.finished = 0
        self.errors: dict[int, str] = {}
        self.theta, self.summaries = np.empty((0, len(names))), np.empty((0, summaries))
        self.done, self.failed = np.zeros(0, bool), np.zeros(0, bool)
        self._batch_starts: list[int] = []
        self._settled = 0  # every id below this has finished
        self._measure: Callable[[int, Array, Array], Array] | None = None
        self._measured = np.empty((0, 0))

    @property
    def compared(self) -> Array:
        """The summaries as the method sees them: after any measurement error, and less any gaps."""
        return self.summaries if self._measure is None else self._measured

    def measure_with(self, measure: Callable[[int, Array, Array], Array], size: int) -> None:
        """From now on `compared` holds `measure(first id, theta, summaries)`, of this `size`."""
        self._measure, self._measured = measure, np.zeros((len(self.theta), size))
        if self.finished:
            outputs = np.where(self.done[:, None], self.summaries, np.nan)
            self._measured = measure(0, self.theta, outputs)

    def read(self, store: Store) -> None:
        """Load all that `store` holds."""
        for theta, continues in store.batches():
            self.issue(theta, continues)
        for outcome in store.outcomes():
            self.record(outcome)

    def issue(self, theta: Array, continues: bool = False) -> None:
        """Give the next ids to `theta` (n, d), which starts a batch unless it `continues` one."""
        end = self.issued + len(theta)
        if end > len(self.theta):
            spare = max(end, len(self.theta) * 3 // 2) - len(self.theta)
            parts = self.theta, self.summaries, self.done, self.failed, self._measured
            self.theta, self.summaries, self.done, self.failed, self._measured = (
                np.concatenate([part, np.zeros((spare, *part.shape[1:]), part.dtype)])
                for part in parts
            )
        self.theta[self.issued : end] = theta
        if not continues:
            self._batch_starts.append(self.issued)
        self.issued = end

    def record(self, outcome: Outcome) -> None:
        """Fill in the results of issued simulations."""
        rows = slice(outcome.first, outcome.first + len(outcome.summaries))
        if self._measure is not None:
            self._measured[rows] = self._measure(outcome.first, self.theta[rows], outcome.summaries)
        self.summaries[rows], self.done[rows] = outcome.summaries, True
        self.failed[list(outcome.errors)] = True
        self.errors.update(outcome.errors)
        self.finished += len(outcome.summaries)
        if self.finished == self.issued:
            self._settled = self.issued
        if outcome.whole:
            self._keep_whole(outcome.whole)

    def _keep_whole(self, outputs: Mapping[int, Whole]) -> None:
        new = {text for text, _ in outputs.values() if text not in self._texts}
        for index, (text, values) in outputs.items():
            self.whole[index] = self._texts.setdefault(text, text), values
        if new and self._summariser is not None and not self.doubts:
            self.doubts = self._summariser.doubts(text for text, _ in outputs.values())
            for doubt in self.doubts:
                warnings.warn(doubt, RuntimeWarning, stacklevel=2)

    @property
    def last_batch_start(self) -> int:
        """The first id of the latest batch."""
        return self._batch_starts[-1] if self._batch_starts else 0

    def pending_ids(self) -> Array:
        """The ids (m,) that were issued and have not finished."""
        ids = self._settled + np.flatnonzero(~self.done[self._settled : self.issued])
        self._settled = int(ids[0]) if len(ids) else self.issued
        return ids

    def pending_blocks(self, size: int, limit: int) -> Iterator[tuple[int, int]]:
        """The unfinished ids below `limit`, as ranges cut just as when they were issued."""
        ids = self.pending_ids()
        ids = ids[ids < limit]
        cuts = np.flatnonzero((np.diff(ids) > 1) | np.isin(ids[1:], self._batch_starts)) + 1
        for run in np.split(ids, cuts) if len(ids) else []:
            first, end = int(run[0]), int(run[-1]) + 1
            start = self._batch_starts[bisect_right(self._batch_starts, first) - 1]
            cut = blocks(first - (first - start) % size, end, size)
            yield from ((max(low, first), high) for low, high in cut)

    def simulations(self, compared: bool = False) -> Simulations:
        """The finished ones in order of id. They share the table's memory where they can.

        If `compared`, they are as the method sees them; otherwise their outputs are whole.
        """
        rows: slice | Array = slice(self.issued)
        errors = self.errors
        ragged = self._summariser is not None and self._summariser.varying_length
        kept = self.whole if self._roster is not None or ragged or not compared else {}
        whole = {i: one for i, one in kept.items() if i not in errors}
        if self.finished < self.issued:
            rows = np.flatnonzero(self.done)
            errors = dict(zip(np.searchsorted(rows, list(errors)).tolist(), errors.values()))
            whole = dict(zip(np.searchsorted(rows, list(whole)).tolist(), whole.values()))
        arrays = self.theta[rows], self.summaries[rows], self.failed[rows]
        labels = self._labels
        if compared and self._measure is not None:
            labels = None
            arrays = self.theta[rows], self._measured[rows], np.isnan(self._measured[rows, 0])
        table = Simulations.sharing(
            *arrays, names=self.names, errors=errors, fixed=self._fixed, labels=labels, whole=whole
        )
        if self._roster is not None:
            return table if compared else self._roster.presented(table)
        return table if self._summariser is None else table.widened(self._summariser)


def blocks(first: int, end: int, size: int) -> Iterator[tuple[int, int]]:
    """The ids from `first` up to `end`, as ranges of at most `size`."""
    return ((start, min(start + size, end)) for start in range(first, end, size))
