"""Copies what is intact in a damaged store to a new one. It avoids torch.

A row is known by the types of its values, and kept if it matches its checksum. A simulation whose
parameters survive without its result is pending again. If both are lost, later ids close the gap.
"""

import json
import mmap
import os
import shutil
import sqlite3
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import closing, contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from lfi_torch.problem.arrays import Array
from lfi_torch.running import records
from lfi_torch.running.pages import Pages
from lfi_torch.running.records import Batch, Results, Row, Unreadable
from lfi_torch.running.store import FILE_NAME, Store, unchanging

# The table that a row belongs to, by the first letters of its types: int, str and bytes.
_KINDS = {
    "ssi": "facts",
    "is": "labels",
    "iiibb": "batches",
    "iiisbbbbb": "results",
    "ibi": "outputs",
    "sbii": "arrays",
}
_EARLIER_KINDS = {
    "ss": "facts",
    "iiib": "batches",
    "iiibs": "results",
    "ib": "outputs",
    "sb": "arrays",
}
_WORDS = {"notes", "warnings", "simulations"}  # in the fact that goes with a posterior's draws


@dataclass(frozen=True)
class Recovery:
    """What `recover` saved.

    Attributes:
        finished: simulations with their results.
        pending: others, of which only the parameters are known. A resumed run simulates them.
        resumes: whether the run's problem, method and seed survived.
        checked: whether the store had checksums, as formats 1 and 2 do not.
    """

    finished: int
    pending: int
    resumes: bool
    checked: bool


def recover(source: str | os.PathLike[str], destination: str | os.PathLike[str]) -> Recovery:
    """Make a run in `destination` from what is intact in the run `source`, which is only read."""
    path, destination = Path(source).expanduser(), Path(destination).expanduser()
    path = path / FILE_NAME if path.is_dir() else path
    if not path.is_file():
        raise ValueError(f"There is no run in {source}: it has no {FILE_NAME}.")
    if destination.exists() and (not destination.is_dir() or any(destination.iterdir())):
        raise ValueError(f"{destination} is already in use. Name a new or an empty directory.")
    with _contents(path) as data:
        readings = [_Remains.of(p, new) for p in Pages.readings(data) for new in (True, False)]
    remains = max(readings, key=lambda reading: reading.worth)
    if not remains.batches and not any(part.theta is not None for part in remains.results):
        raise ValueError(f"{path} holds no intact simulation. Nothing was written.")
    with Store(destination, write=True) as store, store.transaction():
        remains.write(store)
        issued, finished, _ = store.counts()
    return Recovery(finished, issued - finished, remains.resumes, remains.checked)


@contextmanager
def _contents(path: Path) -> Iterator[bytes | mmap.mmap]:
    """The file's bytes. If a writer was killed, its last step is first undone in a copy."""
    with tempfile.TemporaryDirectory(prefix="lfi-") as folder:
        journal = path.with_name(f"{path.name}-journal")
        if journal.is_file() and journal.stat().st_size:
            shutil.copyfile(journal, Path(folder, journal.name))
            path = Path(shutil.copyfile(path, Path(folder, path.name)))
            with suppress(sqlite3.Error, ValueError), closing(sqlite3.connect(path)) as connection:
                connection.execute("PRAGMA user_version")
        if not path.stat().st_size:
            yield b""
            return
        with open(path, "rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as data:
            yield data


@dataclass
class _Remains:
    """The rows that could be read."""

    checked: bool
    facts: dict[str, Any] = field(default_factory=dict)
    batches: list[Batch] = field(default_factory=list)
    results: list[Results] = field(default_factory=list)
    outputs: dict[int, Array] = field(default_factory=dict)
    arrays: dict[str, tuple[dict[str, Array], float]] = field(default_factory=dict)  # with `issued`

    @classmethod
    def of(cls, pages: Pages, checked: bool) -> "_Remains":
        """Those of the present format if `checked`, and otherwise those of an earlier one."""
        remains, kinds = cls(checked), _KINDS if checked else _EARLIER_KINDS
        rows: dict[str, list[Row]] = {kind: [] for kind in kinds.values()}
        # The present format zeroes its free pages, so it need not trust the list of them.
        for row, complete in pages.rows(skip_free=not checked):
            kind = kinds.get("".join(type(value).__name__[0] for value in row))
            if kind and (checked or complete):
                rows[kind].append(row)
        labels = {k: text for k, text in rows.pop("labels", []) if records.labels_key(text) == k}
        for kind, found in rows.items():
            for values in found:
                with suppress(Unreadable, json.JSONDecodeError):
                    remains._add(kind, values, labels, pages.is_cut)
        remains.batches = [part for part in remains.batches if part.intact.any()]
        remains.results = [part for part in remains.results if part.intact.any()]
        return remains

    @property
    def worth(self) -> tuple[bool, int]:
        """The best reading has the most. An upgraded file may hold stale rows of its old format."""
        count = len(self.batches) + len(self.results)
        return self.checked and count > 0, count

    @property
    def resumes(self) -> bool:
        """Whether the facts that identify the run are all there."""
        return {"problem", "method", "seed", "given"} <= self.facts.keys()

    def _add(self, kind: str, row: Row, labels: dict[int, str], cut: bool) -> None:
        if kind == "batches":
            self.batches.append(records.read_batch(row))
        elif kind == "results":
            self.results.append(records.read_results(row, labels))
        elif self.checked and not records.is_sealed(row):
            return
        elif kind == "facts":
            self.facts[row[0]] = json.loads(row[1])
        elif kind == "outputs":
            self.outputs[row[0]] = records.decoded(row[1])[0]
        else:
            issued = row[2] if self.checked else np.inf if cut else 0
            self.arrays[row[0]] = records.named_arrays(row[1]), issued

    def write(self, store: Store) -> None:
        """Fill the empty `store`."""
        ids, theta = self._parameters()
        facts = self._facts(ids, theta)
        store.create(unchanging(facts))
        firsts = [part.first for part in self.batches if not part.continues]
        starts = sorted({0, *np.searchsorted(ids, firsts).tolist(), len(ids)})
        for start, end in zip(starts, starts[1:]):
            store.put_batch(start, theta[start:end])
        done = np.zeros(len(ids), bool)
        for outcome, _, intact in self.results:
            own = outcome.first + np.arange(len(intact))
            places = np.searchsorted(ids, own).clip(max=len(ids) - 1)
            for start, end in _stretches(intact & (ids[places] == own) & ~done[places]):
                part = records.part_of(outcome, start, end, first := int(places[start]))
                store.put_outcome(part, theta[first : first + end - start])
                done[first : first + end - start] = True
        for place in np.flatnonzero(done & np.isin(ids, list(self.outputs))).tolist():
            store.put_output(place, self.outputs[ids[place]])
        # A method's state refers to simulations by id, so it needs each of them in its place.
        in_place = int((ids == np.arange(len(ids))).sum())
        orphans = not self.checked and sum(len(part.intact) for part in self.results) > done.sum()
        kept = {
            name: arrays
            for name, (arrays, issued) in self.arrays.items()
            if issued <= in_place and not orphans
        }
        # Draws never go without their warnings.
        if "posterior" not in kept or _WORDS.difference(facts.get("posterior", ())):
            kept.pop("posterior", None)
            facts.pop("posterior", None)
        if not any(name.startswith("stage/") for name in kept):
            facts.pop("settled", None)
        for name, value in facts.items():
            store.put_fact(name, value)
        for name, arrays in kept.items():
            store.put_arrays(name, arrays)

    def _parameters(self) -> tuple[Array, Array]:
        """The old ids (n,), in order, whose parameters (n, d) are known."""
        parts = [(part.first, part.theta, part.intact) for part in self.batches]
        parts += [(r.outcome.first, r.theta, r.intact) for r in self.results if r.theta is not None]
        width = _commonest(theta.shape[1] for _, theta, _ in parts)
        parts = [part for part in parts if part[1].shape[1] == width]
        every = np.concatenate([first + np.flatnonzero(intact) for first, _, intact in parts])
        ids, places = np.unique(every, return_index=True)
        return ids, np.concatenate([theta[intact] for _, theta, intact in parts])[places]

    def _facts(self, ids: Array, theta: Array) -> dict[str, Any]:
        """Those that survive; or, if the run cannot be resumed, enough to load it."""
        facts = dict(self.facts)
        if "problem" not in facts:
            size = _commonest(part.outcome.summaries.shape[1] for part in self.results)
            names = [f"theta[{i}]" for i in range(theta.shape[1])]
            facts["problem"] = {"names": names, "observed": [np.nan] * size, "observed_digest": ""}
        if not self.resumes:
            facts.pop("seed", None)
            facts.setdefault("method", {"name": "unknown"})
        given = facts.get("given", {"count": 0})
        return facts | {"given": given | {"count": int((ids < given["count"]).sum())}}


def _commonest(widths: Iterable[int]) -> int:
    return int(np.bincount(list(widths) or [1]).argmax())


def _stretches(mask: Array) -> list[list[int]]:
    """The start and the end of each stretch of true values."""
    return np.flatnonzero(np.diff(mask, prepend=False, append=False)).reshape(-1, 2).tolist()
