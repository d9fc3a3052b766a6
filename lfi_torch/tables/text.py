"""From a file's bytes to rows of cells, and back."""

import codecs
import csv
import io
import os
import shutil
import tempfile
import unicodedata
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple, TextIO

from lfi_torch.tables.numbers import format_number

DELIMITERS = "\t;,| "
_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]
_CODE_PAGES = ["cp1252", "cp1250", "cp1251", "cp1253", "mac_roman", "cp850", "cp932", "gb18030"]
_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


class Row(NamedTuple):
    """The cells of one row, and the number of its line in the file."""

    line: int
    cells: list[str]
    quoted: bool = False  # whether its first cell, and not its last, was in quotes


def decode(data: bytes, expected: Sequence[str]) -> str:
    """The text. Numbers read alike in every legacy code page; the `expected` names choose one."""
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), "utf-8")
    if encoding == "utf-8" and data[:200].count(0) > len(data[:200]) // 4:
        encoding = "utf-16-le" if data[1:200:2].count(0) > data[0:200:2].count(0) else "utf-16-be"
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError:
        texts = [data.decode(page, errors="replace") for page in _CODE_PAGES]
        text = max(texts, key=lambda text: sum(key(name) in key(text) for name in expected))
    return text.replace("\ufeff", "").replace("\u200b", "").rstrip("\x1a\x00")


def split(text: str, delimiter: str, empty: bool = False) -> Iterator[Row]:
    """The rows that hold anything, or else the `empty` ones.

    A space as `delimiter` stands for any run of blanks.
    """
    latest = ""

    def lines() -> Iterator[str]:
        nonlocal latest
        for line in io.StringIO(text, newline=None):
            latest = line.strip()
            yield " ".join(line.split()) + "\n" if delimiter == " " else line

    reader = csv.reader(lines(), delimiter=delimiter, skipinitialspace=True)
    try:
        for raw in reader:
            cells = [cell.strip() for cell in raw]
            filled = any(cells) or latest == '""'  # pandas writes a gap in a lone column like that
            if filled != empty:
                yield Row(reader.line_num, cells, latest[:1] == '"' != latest[-1])
    except csv.Error as error:
        raise ValueError(f"line {reader.line_num} cannot be split into cells ({error}).") from None


def key(name: str) -> str:
    """A column's name, as it is compared."""
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split())


def unescaped(cell: str) -> str:
    """`cell` without the apostrophe that `write_table` puts before a formula."""
    return (
        cell[1:] if cell.startswith("'") and cell.lstrip("'").startswith(_FORMULA_STARTS) else cell
    )


@contextmanager
def replaced(path: str | os.PathLike[str]) -> Iterator[TextIO]:
    """A text file that takes the place of `path` only once all of it is written."""
    if os.path.exists(path) and not os.path.isfile(path):  # such as a pipe
        with open(path, "w", encoding="utf-8", newline="") as file:
            yield file
        return
    target = Path(path).resolve()
    if not target.parent.is_dir():
        raise FileNotFoundError(f"Cannot write {path}: there is no folder {target.parent}.")
    with tempfile.TemporaryDirectory(dir=target.parent, prefix=".lfi-") as folder:
        with open(draft := Path(folder) / "draft", "w", encoding="utf-8", newline="") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        if target.exists():
            shutil.copymode(target, draft)
        draft.replace(target)


def write_table(file: TextIO, header: Sequence[str], rows: Iterable[Sequence[float | str]]) -> None:
    """Write CSV whose numbers read back exactly, and whose text no spreadsheet will execute."""

    def cell(value: float | str) -> str:
        if not isinstance(value, str):
            return format_number(float(value))
        return "'" + value if value.lstrip("'").startswith(_FORMULA_STARTS) else value

    writer = csv.writer(file, lineterminator="\n")
    writer.writerow(map(cell, header))
    writer.writerows(map(cell, row) for row in rows)
