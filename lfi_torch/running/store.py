"""A run on disk: one SQLite file of JSON text and NumPy arrays, with no pickles. It avoids torch.

The format is described in docs/long-runs.md. The journal is a rollback journal, synced in full,
because write-ahead logging needs shared memory, which a network file system cannot give.
"""

import json
import shlex
import sqlite3
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from lfi_torch.problem.arrays import Array
from lfi_torch.running import records
from lfi_torch.running.job import Outcome
from lfi_torch.running.lock import Lock
from lfi_torch.running.records import Row, Unreadable

FORMAT_VERSION = 3  # of the stored run; see docs/long-runs.md
FILE_NAME = "run.sqlite"
PAGE_BYTES = 4096  # SQLite's default, which `recovery` assumes if the file's header is lost
_APPLICATION_ID = 0x4C464954  # "LFIT"
_BUSY_SECONDS = 60  # a commit waits this long for readers, and a reader for a commit
_FIRST_WITH_CHECKSUMS = 3
_TABLES = {
    "spare_facts": "name TEXT NOT NULL, json TEXT NOT NULL, checksum INTEGER NOT NULL",
    "facts": "name TEXT PRIMARY KEY, json TEXT NOT NULL, checksum INTEGER NOT NULL",
    "labels": "key INTEGER PRIMARY KEY, json TEXT NOT NULL",
    "batches": "first INTEGER PRIMARY KEY, count INTEGER NOT NULL, continues INTEGER NOT NULL,"
    " checksums BLOB NOT NULL, theta BLOB NOT NULL",
    "results": "first INTEGER PRIMARY KEY, count INTEGER NOT NULL, failures INTEGER NOT NULL,"
    " errors TEXT NOT NULL, checksums BLOB NOT NULL, theta BLOB NOT NULL,"
    " summaries BLOB NOT NULL, layout BLOB NOT NULL, whole BLOB NOT NULL",
    "spare_labels": "key INTEGER PRIMARY KEY, json TEXT NOT NULL",
    "outputs": "id INTEGER PRIMARY KEY, output BLOB NOT NULL, checksum INTEGER NOT NULL",
    "arrays": "name TEXT PRIMARY KEY, archive BLOB NOT NULL, issued INTEGER NOT NULL,"
    " checksum INTEGER NOT NULL",
}
_EARLIER_TABLES = {  # of formats 1 and 2
    "facts": "name TEXT PRIMARY KEY, json TEXT NOT NULL",
    "batches": "first INTEGER PRIMARY KEY, count INTEGER NOT NULL, continues INTEGER NOT NULL,"
    " theta BLOB NOT NULL",
    "results": "first INTEGER PRIMARY KEY, count INTEGER NOT NULL, failures INTEGER NOT NULL,"
    " summaries BLOB NOT NULL, errors TEXT NOT NULL",
    "outputs": "id INTEGER PRIMARY KEY, output BLOB NOT NULL",
    "arrays": "name TEXT PRIMARY KEY, archive BLOB NOT NULL",
}


class DamagedStore(ValueError):
    """The file was cut short, or some of its bytes have changed."""


class StoreUnavailable(OSError):
    """The file is intact, but cannot be used just now, as when the disk is full."""


class Store:
    """Opens `directory` for reading; or for writing, waiting `patience` seconds for the lock."""

    def __init__(self, directory: Path, *, write: bool, patience: float = 1.0) -> None:
        self.directory, self._path = directory, directory / FILE_NAME
        self._lock: Lock | None = None
        self._write, self._examined, self.version = write, False, FORMAT_VERSION
        if directory.exists() and not directory.is_dir():
            raise ValueError(f"directory must be a folder, but {directory} is a file.")
        if not write and not self._path.is_file():
            raise ValueError(f"There is no run in {directory}: it has no {FILE_NAME}.")
        with self._explained():
            if write:
                directory.mkdir(parents=True, exist_ok=True)
                self._lock = Lock(directory, patience)
            try:
                # A reader opens for writing too, where it may, to undo a killed writer's last step.
                self._connection = sqlite3.connect(
                    self._path, timeout=_BUSY_SECONDS, isolation_level=None, check_same_thread=False
                )
                self._connection.execute("PRAGMA trusted_schema = OFF")
                self._connection.execute(f"PRAGMA page_size = {PAGE_BYTES}")
                with self.transaction():  # a writer may be making the tables just now
                    self.empty = self._check_format()
                # Deleted rows are zeroed, so that `recovery` cannot bring them back.
                writing = "journal_mode = TRUNCATE", "synchronous = FULL", "secure_delete = ON"
                for setting in writing if write else ["query_only = ON"]:
                    self._connection.execute(f"PRAGMA {setting}")
                if self.empty and not write:
                    raise ValueError(f"There is no run in {directory} yet.")
            except BaseException:
                self.close()
                raise

    def close(self) -> None:
        """Close the file, and release any lock."""
        if hasattr(self, "_connection"):
            self._connection.close()
        if self._lock is not None:
            self._lock.release()

    def __enter__(self) -> "Store":
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    @contextmanager
    def transaction(self) -> Iterator[None]:
        """All of the writes inside or none of them, and one moment's view for the reads."""
        with self._explained():
            self._connection.execute("BEGIN")
            try:
                yield
                self._connection.execute("COMMIT")
            finally:
                if self._connection.in_transaction:
                    self._connection.execute("ROLLBACK")

    def create(self, facts: Mapping[str, Any] | None = None) -> None:
        """Make the tables, in place of any that there are, with the `facts` that never change."""
        for table in _TABLES:
            self._connection.execute(f"DROP TABLE IF EXISTS {table}")
        for table, columns in _TABLES.items():
            self._connection.execute(f"CREATE TABLE {table} ({columns})")
            # They are stored twice, and ahead of every simulation in case the file is cut short.
            if table.endswith("facts"):
                for name, value in (facts or {}).items():
                    self._put(table, records.sealed(name, json.dumps(value)))
        self._connection.execute(f"PRAGMA application_id = {_APPLICATION_ID}")
        self._connection.execute(f"PRAGMA user_version = {FORMAT_VERSION}")
        self.version = FORMAT_VERSION

    def upgrade(self) -> None:
        """Rewrite a run of an earlier format in the present one, in one transaction."""
        if self.version == FORMAT_VERSION:
            return
        with self.transaction():
            facts, batches, outcomes = self.facts(), list(self.batches()), list(self.outcomes())
            for table in ("arrays", "outputs"):
                self._connection.execute(f"ALTER TABLE {table} RENAME TO earlier_{table}")
            self.create(unchanging(facts))
            for name, value in facts.items():
                self.put_fact(name, value)
            for part, continues in batches:
                self.put_batch(self._issued(), part, continues)
            theta = np.concatenate([part for part, _ in batches] or [np.empty((0, 0))])
            for outcome in outcomes:
                self.put_outcome(outcome, theta[outcome.first :][: len(outcome.summaries)])
            for name, blob in self._rows("* FROM earlier_arrays"):
                self._put("arrays", records.sealed(name, blob, len(theta)))
            for row in self._rows("* FROM earlier_outputs"):
                self._put("outputs", records.sealed(*row))
            for table in ("arrays", "outputs"):
                self._connection.execute(f"DROP TABLE earlier_{table}")

    def put_fact(self, name: str, value: Any) -> None:
        """Store `value` as JSON under `name`."""
        self._put("facts", records.sealed(name, json.dumps(value)))

    def facts(self) -> dict[str, Any]:
        """All the JSON values, by name. Reading a run starts here, so the file is checked first."""
        self._examine()
        rows = (self._checked(row, f"the fact {row[0]!r}") for row in self._rows("* FROM facts"))
        return {row[0]: json.loads(row[1]) for row in rows}

    def put_arrays(self, name: str, arrays: Mapping[str, Array]) -> None:
        """Store a dict of numeric arrays under `name`."""
        blob = records.encoded(np.array(list(arrays), dtype=str), *arrays.values())
        self._put("arrays", records.sealed(name, blob, self._issued()))

    def arrays(self, name: str) -> dict[str, Array]:
        """The arrays under `name`; empty if there are none."""
        for row in self._rows("* FROM arrays WHERE name = ?", name):
            return records.named_arrays(self._checked(row, f"the arrays {name!r}")[1])
        return {}

    def array_names(self, prefix: str) -> list[str]:
        """What follows `prefix` in the names that start with it."""
        rows = self._rows("name FROM arrays WHERE name GLOB ?", f"{prefix}*")
        return [name.removeprefix(prefix) for (name,) in rows]

    def drop_arrays(self, prefix: str) -> None:
        """Delete the arrays whose names start with `prefix`."""
        self._connection.execute("DELETE FROM arrays WHERE name GLOB ?", (f"{prefix}*",))

    def put_batch(self, first: int, theta: Array, continues: bool = False) -> None:
        """Store the parameters `theta` (n, d) of the ids from `first` on."""
        for row in records.batch_rows(first, theta, continues):
            self._put("batches", row, "INSERT")

    def batches(self) -> Iterator[tuple[Array, bool]]:
        """Parameters in order of id, each with whether it continues the batch before it."""
        issued = 0
        for row in self._rows("* FROM batches ORDER BY first"):
            with self._reading(row):
                batch = records.read_batch(row)
            self._require_intact(issued, batch.intact & (batch.first == issued))
            issued += len(batch.theta)
            yield batch.theta, batch.continues

    def put_outcome(self, outcome: Outcome, theta: Array) -> None:
        """Store the results of a block that was run at `theta` (n, d)."""
        for text, _ in outcome.whole.values():
            key = records.labels_key(text)
            # Labels that several simulations share are too much to lose with one page.
            for table in ("labels", "spare_labels"):
                if not list(self._rows(f"key FROM {table} WHERE key = ?", key)):
                    self._put(table, (key, text))
                    break
        for row in records.result_rows(outcome, theta):
            self._put("results", row, "INSERT")
        for index, output in outcome.outputs.items():
            self.put_output(index, output)

    def outcomes(self, start: int = 0) -> Iterator[Outcome]:
        """The results from id `start` on, in order."""
        labels = {}
        for key, text in self._rows("* FROM labels") if self._has_checksums else ():
            if not isinstance(text, str) or records.labels_key(text) != key:
                raise self._damaged("the labels of its outputs have changed")
            labels[key] = text
        issued = self._issued()
        for row in self._rows("* FROM results WHERE first >= ? ORDER BY first", start):
            with self._reading(row):
                outcome, _, intact = records.read_results(row, labels)
            self._require_intact(outcome.first, intact & (outcome.first + len(intact) <= issued))
            yield outcome

    def put_output(self, index: int, output: Array) -> None:
        """Store the raw output of the simulation with id `index`."""
        self._put("outputs", records.sealed(index, records.encoded(output)))

    def output(self, index: int) -> Array | None:
        """The raw output of the simulation with id `index`; None if it was not kept."""
        for row in self._rows("* FROM outputs WHERE id = ?", index):
            return records.decoded(self._checked(row, f"the output of simulation {index}")[1])[0]
        return None

    def forget_results(self, first: int) -> None:
        """Make the simulations from id `first` on pending again."""
        self._connection.execute("DELETE FROM results WHERE first >= ?", (first,))

    def counts(self) -> tuple[int, int, int]:
        """How many simulations were issued, have finished, and failed."""
        [(issued,)] = self._rows("total(count) FROM batches")
        [(finished, failed)] = self._rows("total(count), total(failures) FROM results")
        return int(issued), int(finished), int(failed)

    def last_error(self) -> str | None:
        """The message of the latest failure; None if there was none."""
        for (text,) in self._rows("errors FROM results WHERE failures ORDER BY first DESC LIMIT 1"):
            return next(iter(json.loads(text)))
        return None

    @property
    def _has_checksums(self) -> bool:
        return self.version >= _FIRST_WITH_CHECKSUMS

    def _rows(self, query: str, *values: Any) -> Iterator[Row]:
        return self._connection.execute(f"SELECT {query}", values)

    def _put(self, table: str, row: Row, verb: str = "REPLACE") -> None:
        self._connection.execute(f"{verb} INTO {table} VALUES ({','.join('?' * len(row))})", row)

    def _issued(self) -> int:
        rows = self._rows("first + count FROM batches ORDER BY first DESC LIMIT 1")
        return sum(end or 0 for (end,) in rows)

    def _check_format(self) -> bool:
        """Refuse a file that is not ours, and say whether it is still empty."""
        [(owner, version)] = self._rows("* FROM pragma_application_id, pragma_user_version")
        rows = self._rows("sql FROM sqlite_master WHERE sql NOT NULL")
        schema = sorted(str(sql) for (sql,) in rows)
        if not schema and not owner:
            return True
        if owner == _APPLICATION_ID and version > FORMAT_VERSION:
            raise ValueError(
                f"{self._path} has format version {version}, and this lfi_torch reads up to "
                f"{FORMAT_VERSION}. Upgrade lfi_torch. If no later release wrote it, it is "
                f"damaged. {self._advice()}"
            )
        self.version = version
        tables = _TABLES if self._has_checksums else _EARLIER_TABLES
        expected = sorted(f"CREATE TABLE {name} ({columns})" for name, columns in tables.items())
        # A stranger's views or triggers would run on our queries.
        if owner != _APPLICATION_ID or schema != expected:
            raise self._unrecognised("it has other tables, or another header")
        return False

    def _examine(self) -> None:
        """Refuse damage to SQLite's own structures, which can hide rows with no other sign."""
        if self._examined:
            return
        # Kept outputs can be very large, and a reader checks each one as it reads it.
        partly = not self._write and list(self._rows("id FROM outputs LIMIT 1"))
        tables = {*(_TABLES if self._has_checksums else _EARLIER_TABLES)} - {"outputs"}
        for part in sorted(tables) if partly else ["1"]:  # a table's name, or the most errors
            if self._connection.execute(f"PRAGMA integrity_check({part})").fetchall() != [("ok",)]:
                raise self._damaged("its pages do not fit together")
        self._examined = True

    def _checked(self, row: Row, what: str) -> Row:
        if self._has_checksums and not records.is_sealed(row):
            raise self._damaged(f"it holds a changed or unsafe value in {what}")
        return row

    def _require_intact(self, first: int, intact: Array) -> None:
        if not intact.all():
            changed = first + np.flatnonzero(~intact)
            others = f", like {len(changed) - 1} more," if len(changed) > 1 else ""
            raise self._damaged(f"simulation {changed[0]}{others} has changed since it was stored")

    @contextmanager
    def _reading(self, row: Row) -> Iterator[None]:
        try:
            yield
        except Unreadable as error:
            raise self._damaged(
                f"it holds a changed or unsafe value at simulation {row[0]} ({error})"
            ) from None

    def _advice(self) -> str:
        return (
            f"`lfi recover {shlex.quote(str(self.directory))}` copies the intact simulations to a "
            "new directory."
        )

    def _damaged(self, how: str) -> DamagedStore:
        return DamagedStore(f"{self._path} is damaged: {how}. {self._advice()}")

    def _unrecognised(self, why: object) -> DamagedStore:
        return DamagedStore(
            f"{self._path} is damaged, or is not an lfi_torch run: {why}. If it was one, "
            f"{self._advice()} If not, choose another directory."
        )

    @contextmanager
    def _explained(self) -> Iterator[None]:
        try:
            yield
        except sqlite3.DataError as error:
            raise ValueError(
                f"A value is too large for {self._path}, which takes up to 1 GB in each: {error}. "
                "Leave keep_outputs off, or lower the simulator's block_size."
            ) from error
        except sqlite3.OperationalError as error:
            code = getattr(error, "sqlite_errorcode", sqlite3.SQLITE_ERROR)
            if code == sqlite3.SQLITE_ERROR:  # text that is no UTF-8, or a table that is missing
                raise self._unrecognised(ascii(str(error)[:80])) from None
            if code == sqlite3.SQLITE_BUSY:
                raise StoreUnavailable(
                    f"Another program has held {self._path} for {_BUSY_SECONDS} seconds. What was "
                    "stored before is intact: close that program, and run again to resume."
                ) from error
            raise StoreUnavailable(
                f"Could not use {self._path}: {error}. The disk may be full or read-only. What "
                "was stored before is intact: free some space, and run again to resume."
            ) from error
        except sqlite3.DatabaseError as error:
            raise self._unrecognised(error) from None
        except (Unreadable, UnicodeDecodeError, json.JSONDecodeError) as error:
            raise self._damaged(f"it holds a changed or unsafe value ({error})") from None


def unchanging(facts: Mapping[str, Any]) -> dict[str, Any]:
    """Those of a run's `facts` that it starts with, and cannot be resumed without."""
    return {name: facts[name] for name in ("problem", "method", "seed", "given") if name in facts}
