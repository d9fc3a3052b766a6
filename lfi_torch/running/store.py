"""A run on disk: one SQLite file of JSON text and NumPy arrays, with no pickles. It avoids torch.

The format is described in docs/long-runs.md. The journal is a rollback journal, synced in full,
because write-ahead logging needs shared memory, which a network file system cannot give.
"""

import io
import json
import sqlite3
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from lfi_torch.problem.arrays import Array
from lfi_torch.running.job import Outcome
from lfi_torch.running.lock import Lock

FORMAT_VERSION = 2  # of the stored run; see docs/long-runs.md
FILE_NAME = "run.sqlite"
_APPLICATION_ID = 0x4C464954  # "LFIT"
_ROW_BYTES = 2**26  # far below SQLite's limit on one value
_BUSY_SECONDS = 60  # a commit waits this long for readers, and a reader for a commit
_TABLES = [
    "CREATE TABLE facts (name TEXT PRIMARY KEY, json TEXT NOT NULL)",
    "CREATE TABLE batches (first INTEGER PRIMARY KEY, count INTEGER NOT NULL,"
    " continues INTEGER NOT NULL, theta BLOB NOT NULL)",
    "CREATE TABLE results (first INTEGER PRIMARY KEY, count INTEGER NOT NULL,"
    " failures INTEGER NOT NULL, summaries BLOB NOT NULL, errors TEXT NOT NULL)",
    "CREATE TABLE outputs (id INTEGER PRIMARY KEY, output BLOB NOT NULL)",
    "CREATE TABLE arrays (name TEXT PRIMARY KEY, archive BLOB NOT NULL)",
]


class Store:
    """Opens `directory` for reading; or for writing, waiting `patience` seconds for the lock."""

    def __init__(self, directory: Path, *, write: bool, patience: float = 1.0) -> None:
        self.directory, self._path = directory, directory / FILE_NAME
        self._lock: Lock | None = None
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
                with self.transaction():  # a writer may be making the tables just now
                    self.empty = self._check_format()
                for setting in (
                    ["journal_mode = TRUNCATE", "synchronous = FULL"]
                    if write
                    else ["query_only = ON"]
                ):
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

    def create(self) -> None:
        """Make the tables, in place of any that there are."""
        for statement in _TABLES:
            self._connection.execute(f"DROP TABLE IF EXISTS {statement.split()[2]}")
            self._connection.execute(statement)
        self._connection.execute(f"PRAGMA application_id = {_APPLICATION_ID}")
        self._connection.execute(f"PRAGMA user_version = {FORMAT_VERSION}")

    def put_fact(self, name: str, value: Any) -> None:
        """Store `value` as JSON under `name`."""
        self._connection.execute("REPLACE INTO facts VALUES (?, ?)", (name, json.dumps(value)))

    def facts(self) -> dict[str, Any]:
        """All the JSON values, by name."""
        return {name: json.loads(text) for name, text in self._rows("name, json FROM facts")}

    def put_arrays(self, name: str, arrays: Mapping[str, Array]) -> None:
        """Store a dict of numeric arrays under `name`."""
        buffer = io.BytesIO()
        for array in [np.array(list(arrays), dtype=str), *arrays.values()]:
            np.save(buffer, array, allow_pickle=False)
        self._connection.execute("REPLACE INTO arrays VALUES (?, ?)", (name, buffer.getbuffer()))

    def arrays(self, name: str) -> dict[str, Array]:
        """The arrays under `name`; empty if there are none."""
        for (blob,) in self._rows("archive FROM arrays WHERE name = ?", name):
            buffer = io.BytesIO(blob)
            return {str(key): self._decoded(buffer) for key in self._decoded(buffer)}
        return {}

    def array_names(self, prefix: str) -> list[str]:
        """What follows `prefix` in the names that start with it."""
        rows = self._rows("name FROM arrays WHERE name GLOB ?", f"{prefix}*")
        return [name.removeprefix(prefix) for (name,) in rows]

    def drop_arrays(self, prefix: str) -> None:
        """Delete the arrays whose names start with `prefix`."""
        self._connection.execute("DELETE FROM arrays WHERE name GLOB ?", (f"{prefix}*",))

    def put_batch(self, first: int, theta: Array) -> None:
        """Store the parameters `theta` (n, d) of the ids from `first` on."""
        size = max(1, _ROW_BYTES // theta[:1].nbytes)
        for start in range(0, len(theta), size):
            part = theta[start : start + size]
            row = first + start, len(part), start > 0, _encoded(part)
            self._connection.execute("INSERT INTO batches VALUES (?, ?, ?, ?)", row)

    def batches(self) -> Iterator[tuple[Array, bool]]:
        """Parameters in order of id, each with whether it continues the batch before it."""
        for blob, continues in self._rows("theta, continues FROM batches ORDER BY first"):
            yield self._decoded(io.BytesIO(blob)), bool(continues)

    def put_outcome(self, outcome: Outcome) -> None:
        """Store a block's summaries, errors and any raw outputs."""
        by_message: dict[str, list[int]] = {}
        for index, message in outcome.errors.items():
            by_message.setdefault(message, []).append(index)
        counts = len(outcome.summaries), len(outcome.errors)
        row = outcome.first, *counts, _encoded(outcome.summaries), json.dumps(by_message)
        self._connection.execute("INSERT INTO results VALUES (?, ?, ?, ?, ?)", row)
        outputs = ((index, _encoded(output)) for index, output in outcome.outputs.items())
        self._connection.executemany("REPLACE INTO outputs VALUES (?, ?)", outputs)

    def outcomes(self, start: int = 0) -> Iterator[Outcome]:
        """The results from id `start` on, in order."""
        query = "first, summaries, errors FROM results WHERE first >= ? ORDER BY first"
        for first, blob, text in self._rows(query, start):
            errors = {index: message for message, ids in json.loads(text).items() for index in ids}
            yield Outcome(first, self._decoded(io.BytesIO(blob)), errors)

    def output(self, index: int) -> Array | None:
        """The raw output of the simulation with id `index`; None if it was not kept."""
        for (blob,) in self._rows("output FROM outputs WHERE id = ?", index):
            return self._decoded(io.BytesIO(blob))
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

    def _rows(self, query: str, *values: Any) -> Iterator[Sequence[Any]]:
        return self._connection.execute(f"SELECT {query}", values)

    def _check_format(self) -> bool:
        """Refuse a file that is not ours, and say whether it is still empty."""
        [(owner, version)] = self._rows("* FROM pragma_application_id, pragma_user_version")
        schema = sorted(sql for (sql,) in self._rows("sql FROM sqlite_master WHERE sql NOT NULL"))
        if not schema and not owner:
            return True
        if owner == _APPLICATION_ID and version > FORMAT_VERSION:
            raise ValueError(
                f"{self._path} has format version {version}, and this lfi_torch reads up to "
                f"{FORMAT_VERSION}. Upgrade lfi_torch."
            )
        # A stranger's views or triggers would run on our queries.
        if owner != _APPLICATION_ID or schema != sorted(_TABLES):
            raise ValueError(f"{self._path} is not an lfi_torch run. Choose another directory.")
        return False

    def _decoded(self, buffer: io.BytesIO) -> Array:
        try:
            return np.lib.format.read_array(buffer, allow_pickle=False)
        except (ValueError, EOFError) as error:
            raise ValueError(f"{self._path} holds a damaged or unsafe array: {error}") from None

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
            if error.sqlite_errorcode == sqlite3.SQLITE_BUSY:
                raise OSError(
                    f"Another program has held {self._path} for {_BUSY_SECONDS} seconds. What was "
                    "stored before is intact: close that program, and run again to resume."
                ) from error
            raise OSError(
                f"Could not use {self._path}: {error}. The disk may be full or read-only. What "
                "was stored before is intact: free some space, and run again to resume."
            ) from error
        except sqlite3.DatabaseError as error:
            raise ValueError(
                f"{self._path} is damaged, or is not an lfi_torch run: {error}."
            ) from error


def _encoded(array: Array) -> bytes:
    buffer = io.BytesIO()
    np.save(buffer, array, allow_pickle=False)
    return buffer.getvalue()
