"""The rows of the store's tables, and their checksums. It avoids torch.

Each row can be read and checked without any other, which is what lets `recovery` use the rows
that are left in a damaged file. The format is described in docs/long-runs.md.
"""

import hashlib
import io
import json
import zlib
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from lfi_torch.problem.arrays import Array
from lfi_torch.running.job import Outcome

Row = Sequence[Any]

_ROW_BYTES = 2**18  # a larger block is split, which bounds what one damaged page can cost
_MULTIPLIER = 0x9E3779B97F4A7C15  # odd, so that each of its powers is invertible modulo 2⁶⁴
_FLOAT, _INTEGER, _WORD = "<f8", "<i8", "<u8"


class Unreadable(ValueError):
    """A row cannot be decoded, or does not match its checksum."""


class Batch(NamedTuple):
    """The parameters (n, d) of the ids from `first` on, and which are `intact` (n,)."""

    first: int
    theta: Array
    continues: bool
    intact: Array


class Results(NamedTuple):
    """An outcome, its parameters (n, d) if the format keeps them, and which rows are `intact`."""

    outcome: Outcome
    theta: Array | None
    intact: Array


def sealed(*values: Any) -> Row:
    """`values`, followed by their checksum."""
    checksum = 0
    for value in values:
        data = value if isinstance(value, bytes) else f"{type(value).__name__} {value}".encode()
        checksum = zlib.crc32(data, checksum)
    return *values, checksum


def is_sealed(row: Row) -> bool:
    """Whether `row` is as `sealed` made it."""
    return sealed(*row[:-1])[-1] == row[-1]


@lru_cache(maxsize=16)
def labels_key(text: str) -> int:
    """The number by which results refer to the labels `text`. It is also their checksum."""
    return int.from_bytes(hashlib.sha256(text.encode()).digest()[:7])


def encoded(*arrays: Array) -> bytes:
    """The arrays in NumPy's `.npy` encoding, one after another."""
    buffer = io.BytesIO()
    for array in arrays:
        np.save(buffer, array, allow_pickle=False)
    return buffer.getvalue()


def _encoded_table(table: Array) -> bytes:
    """As `encoded`, which takes longer over a header than the rest of storing a simulation does."""
    return _header(table.shape) + np.asarray(table, _FLOAT).tobytes()


@lru_cache(maxsize=16)
def _header(shape: tuple[int, ...]) -> bytes:
    buffer, fields = io.BytesIO(), {"descr": _FLOAT, "fortran_order": False, "shape": shape}
    np.lib.format.write_array_header_1_0(buffer, fields)
    return buffer.getvalue()


def decoded(blob: bytes) -> list[Array]:
    """The arrays that `encoded` was given."""
    try:
        buffer = io.BytesIO(blob)
        arrays = [np.lib.format.read_array(buffer, allow_pickle=False)]
        while buffer.tell() < len(blob):
            arrays.append(np.lib.format.read_array(buffer, allow_pickle=False))
    except Exception as error:  # NumPy parses a damaged header as Python, with any error
        raise Unreadable(str(error)) from None
    return arrays


def named_arrays(blob: bytes) -> dict[str, Array]:
    """The arrays in a row of `arrays`, which lists their names first."""
    names, *arrays = decoded(blob)
    return dict(zip(names.tolist(), arrays))


def batch_rows(first: int, theta: Array, continues: bool = False) -> Iterator[Row]:
    """The rows of `batches` for `theta` (n, d)."""
    size = max(1, _ROW_BYTES // max(1, theta[:1].nbytes))
    for start in range(0, len(theta), size):
        part, flag = theta[start : start + size], int(continues or start > 0)
        sums = _checksums(first + start, part) ^ _flag(flag)
        yield first + start, len(part), flag, sums.astype(_WORD).tobytes(), _encoded_table(part)


def read_batch(row: Row) -> Batch:
    """A row of `batches`. One from before format 3 has no checksums, and is taken as intact."""
    try:
        first, count, flag, *sums, blob = row
        theta, intact = _table(blob, count), np.ones(count, bool)
        if sums:
            intact = _checksums(first, theta) ^ _flag(flag) == np.frombuffer(sums[0], _WORD)
    except (ValueError, TypeError, OverflowError) as error:
        raise Unreadable(str(error)) from None
    return Batch(first, theta, bool(flag), intact)


def result_rows(outcome: Outcome, theta: Array) -> Iterator[Row]:
    """The rows of `results` for an outcome at `theta` (n, d)."""
    count = len(outcome.summaries)
    whole_bytes = sum(values.nbytes for _, values in outcome.whole.values())
    size = max(1, _ROW_BYTES * count // (1 + theta.nbytes + outcome.summaries.nbytes + whole_bytes))
    for start in range(0, count, size):
        part = outcome if size >= count else part_of(outcome, start, min(start + size, count))
        own = np.asarray(theta[start : start + size], _FLOAT)
        by_message = _by_message(part.errors)
        layout = [(i, labels_key(text), values.size) for i, (text, values) in part.whole.items()]
        yield (
            part.first,
            len(own),
            len(part.errors),
            json.dumps(by_message),
            _result_checksums(part, own, by_message).astype(_WORD).tobytes(),
            own.tobytes(),
            _encoded_table(part.summaries),
            np.array(layout, _INTEGER).tobytes(),
            b"".join(np.asarray(values, _FLOAT).tobytes() for _, values in part.whole.values()),
        )


def read_results(row: Row, labels: Mapping[int, str]) -> Results:
    """A row of `results`. One from before format 3 has no checksums, and is taken as intact."""
    try:
        checked = len(row) > 5
        first, count, failures = row[:3]
        text, blob = (row[3], row[6]) if checked else (row[4], row[3])
        by_message = json.loads(text)
        errors = {index: message for message, ids in by_message.items() for index in ids}
        outcome = Outcome(first, _table(blob, count), errors)
        if len(errors) != failures or not all(0 <= i - first < count for i in errors):
            raise ValueError("its errors do not fit its ids")
        if not checked:
            return Results(outcome, None, np.ones(count, bool))
        theta = np.frombuffer(row[5], _FLOAT).reshape(count, -1)
        values, start = np.frombuffer(row[8], _FLOAT).astype(float), 0
        for index, key, size in np.frombuffer(row[7], _INTEGER).reshape(-1, 3).tolist():
            if key in labels and 0 <= index - first < count:
                outcome.whole[index] = labels[key], values[start : start + size]
            start += size
        intact = _result_checksums(outcome, theta, by_message) == np.frombuffer(row[4], _WORD)
    except (ValueError, TypeError, AttributeError, IndexError, OverflowError) as error:
        raise Unreadable(str(error)) from None
    return Results(outcome, theta, intact)


def part_of(outcome: Outcome, start: int, end: int, first: int | None = None) -> Outcome:
    """The stored results in these rows of `outcome`; if `first` is given, with ids from it on."""
    ids = range(outcome.first + start, outcome.first + end)
    shift = 0 if first is None else first - ids.start
    errors, whole = outcome.errors, outcome.whole
    return Outcome(
        ids.start + shift,
        outcome.summaries[start:end],
        {i + shift: errors[i] for i in ids if i in errors} if errors else {},
        whole={i + shift: whole[i] for i in ids if i in whole} if whole else {},
    )


def _table(blob: bytes, count: int) -> Array:
    [table] = decoded(blob)
    if table.ndim != 2 or len(table) != count or table.dtype.kind != "f":
        raise ValueError(f"it holds an array of shape {table.shape}, for {count} simulations")
    return table


def _flag(continues: int) -> np.uint64:
    return np.uint64(continues * _MULTIPLIER)


def _by_message(errors: Mapping[int, str]) -> dict[str, list[int]]:
    by_message = defaultdict(list)
    for index, message in errors.items():
        by_message[message].append(index)
    return by_message


def _checksums(first: int, *tables: Array) -> Array:
    """One (n,) for each id and its rows of `tables`. A change to any one value changes it."""
    sums, start = np.arange(first + 1, first + 1 + len(tables[0]), dtype=np.uint64), 0
    weights = _weights(sum(table.shape[1] for table in tables))
    for table in tables:
        words = np.asarray(table, float).view(np.uint64)
        mixed = words >> np.uint64(32)  # without which two changes of sign would cancel
        mixed ^= words
        sums += mixed @ weights[start : (start := start + table.shape[1])]
    return sums


def _result_checksums(outcome: Outcome, theta: Array, by_message: dict[str, list[int]]) -> Array:
    sums = _checksums(outcome.first, theta, outcome.summaries)
    for message, ids in by_message.items():
        sums[np.array(ids) - outcome.first] ^= np.uint64(1 + zlib.crc32(ascii(message).encode()))
    for index, (text, values) in outcome.whole.items():
        checksum = zlib.crc32(np.ascontiguousarray(values, _FLOAT).data)
        sums[index - outcome.first] ^= np.uint64(labels_key(text) ^ checksum)
    return sums


@lru_cache(maxsize=8)
def _weights(width: int) -> Array:
    return np.full(width, _MULTIPLIER, np.uint64).cumprod()
