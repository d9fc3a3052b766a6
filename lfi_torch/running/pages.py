"""Rows straight from the pages of an SQLite file, which SQLite itself refuses once it is damaged.

Every page that looks like a table's leaf is read, so neither the header, the schema nor any
interior page is needed. The layout is that of https://www.sqlite.org/fileformat2.html.
"""

from collections.abc import Iterator
from contextlib import suppress
from mmap import mmap
from typing import Any

from lfi_torch.running.store import PAGE_BYTES

_LEAF_HEADER = 8  # bytes
_LEAF = 0x0D  # the first byte of a table's leaf
_INTEGER_BYTES = {1: 1, 2: 2, 3: 3, 4: 4, 5: 6, 6: 8}  # by serial type
_CONSTANTS = {0: None, 8: 0, 9: 1}
_FIRST_BLOB_TYPE = 12
_MOST_COLUMNS = 16


class Pages:
    """The file `data`, in pages of `size` bytes that each end with `reserved` unused ones."""

    def __init__(self, data: bytes | mmap, size: int = PAGE_BYTES, reserved: int = 0) -> None:
        self._data, self._size, self._usable = data, size, size - reserved
        self._count = -(-len(data) // size)

    @classmethod
    def readings(cls, data: bytes | mmap) -> list["Pages"]:
        """The usual layout; and the one that the header states, in case that differs rightly."""
        size, reserved = int.from_bytes(data[16:18]), int.from_bytes(data[20:21])
        other = size >= 512 and size.bit_count() == 1 and (size, reserved) != (PAGE_BYTES, 0)
        return [cls(data), *([cls(data, size, reserved)] if other else [])]

    @property
    def is_cut(self) -> bool:
        """Whether the header counts more pages than there are."""
        return int.from_bytes(self._data[28:32]) * self._size > len(self._data)

    def rows(self, skip_free: bool) -> Iterator[tuple[list[Any], bool]]:
        """Each row's values, and whether all its bytes were there. Zeros stand for the others.

        SQLite stores NULL for an integer primary key, and here the key takes its place.
        """
        free = self._free_pages() if skip_free else set()
        for number in range(2, self._count + 1):  # the first holds the schema
            page = self._page(number)
            if number in free or (page[0] ^ _LEAF).bit_count() > 1:
                continue
            end = min(_LEAF_HEADER + 2 * int.from_bytes(page[3:5]), len(page))
            for place in range(_LEAF_HEADER, end, 2):
                with suppress(IndexError, ValueError, KeyError):
                    yield self._row(page, int.from_bytes(page[place : place + 2]))

    def _page(self, number: int) -> bytes:
        start = (number - 1) * self._size
        return self._data[start : start + self._usable] if number else b""

    def _free_pages(self) -> set[int]:
        """Those whose rows were deleted."""
        free: set[int] = set()
        trunk = int.from_bytes(self._data[32:36])
        while trunk not in free and (page := self._page(trunk)):
            numbers = [int.from_bytes(page[i : i + 4]) for i in range(0, len(page), 4)] + [0]
            free |= {trunk, *numbers[2 : 2 + numbers[1]]}
            trunk = numbers[0]
        return free

    def _row(self, page: bytes, place: int) -> tuple[list[Any], bool]:
        length, place = _varint(page, place)
        key, place = _varint(page, place)
        local = length
        if length > self._usable - 35:
            least = (self._usable - 12) * 32 // 255 - 23
            local = least + (length - least) % (self._usable - 4)
            local = local if local <= self._usable - 35 else least
        payload = bytearray(page[place : place + local])
        types = _serial_types(payload, length)
        number, seen = int.from_bytes(page[place + local : place + local + 4]), set()
        while len(payload) < length and number not in seen and (overflow := self._page(number)):
            seen.add(number)
            payload += overflow[4:]
            number = int.from_bytes(overflow[:4])
        values = _values(bytes(payload).ljust(length, b"\0"), types)
        return [key if values[0] is None else values[0], *values[1:]], len(payload) >= length


def _varint(data: bytes | bytearray, place: int) -> tuple[int, int]:
    value = 0
    for offset in range(place, place + 8):
        value = value << 7 | data[offset] & 0x7F
        if data[offset] < 0x80:
            return value, offset + 1
    return value << 8 | data[place + 8], place + 9


def _size(kind: int) -> int:
    if kind >= _FIRST_BLOB_TYPE:
        return (kind - _FIRST_BLOB_TYPE) // 2
    return 0 if kind in _CONSTANTS else _INTEGER_BYTES[kind]


def _serial_types(payload: bytearray, length: int) -> list[int]:
    """The types in a record's header, which must account for its whole `length`."""
    (end, place), types = _varint(payload, 0), list[int]()
    while place < end and len(types) < _MOST_COLUMNS:
        kind, place = _varint(payload, place)
        types.append(kind)
    if end + sum(map(_size, types)) != length or length > 2**31:
        raise ValueError("These bytes are not a record.")
    return types


def _values(payload: bytes, types: list[int]) -> list[Any]:
    values: list[Any] = []
    place = _varint(payload, 0)[0]
    for kind in types:
        data = payload[place : (place := place + _size(kind))]
        if kind >= _FIRST_BLOB_TYPE:
            values.append(data.decode(errors="replace") if kind % 2 else data)
        else:
            values.append(_CONSTANTS.get(kind, int.from_bytes(data, signed=True)))
    return values
