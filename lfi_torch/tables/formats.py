"""Tell a file's format from its contents, and read it through the usual library.

Nothing is ever unpickled.
"""

import csv
import datetime
import io
import os
import warnings
import zipfile
from collections.abc import Callable, Iterable, Sequence
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from lfi_torch._utils.arguments import optional_module
from lfi_torch.tables.nested import from_nested, parse_nested
from lfi_torch.tables.text import DELIMITERS, decode, key

_PICKLE = "a pickle, which is never opened because that can run code"
_SIGNATURES = {
    b"\x93NUMPY": "a NumPy array",
    b"PAR1": "a Parquet file",
    b"CDF\x01": "a NetCDF file",
    b"CDF\x02": "a NetCDF file",
    b"CDF\x05": "a NetCDF file of version 5",
    b"\x89HDF": "a NetCDF or HDF5 file",
    b"PK\x03\x04": "a cut or damaged workbook or archive",
    b"\xd0\xcf\x11\xe0": "an old (.xls) or encrypted Excel workbook",
    b"\x1f\x8b": "compressed with gzip, as R's .rds files also are",
    b"BZh91": "compressed with bzip2",
    b"\xfd7zXZ": "compressed with xz",
    b"ARROW1": "a Feather file",
    b"MATLAB 5.0": "a MATLAB file",
    b"MATLAB 7.3": "a MATLAB file",
    b"SQLite format": "an SQLite database",
    b"%PDF": "a PDF document",
    b"\x89PNG": "an image",
    b"\xff\xd8\xff": "an image",
    b"<?xml": "an XML document",
    **{bytes([0x80, protocol]): _PICKLE for protocol in range(2, 6)},
}
_ADVICE = "Save it as CSV, JSON, .xlsx, .npy, .npz, Parquet or NetCDF."


class Text(NamedTuple):
    """Lines of cells, in which the header is still to be found."""

    text: str
    delimiters: str = DELIMITERS


def read_file(
    path: str | os.PathLike[str], expected: Sequence[str] = (), most: int | None = None
) -> Any:
    """A file's contents: `Text`, an array, a dict of arrays, a DataFrame or an xarray Dataset.

    Args:
        path: it may end in `#sheet`, to choose among a workbook's sheets.
        expected: columns' names, which choose the code page or the sheet.
        most: a workbook's rows beyond this many are not needed.
    """
    file, sheet = _file_and_sheet(Path(path))
    kind = _kind(file)
    readers: dict[str | None, Callable[[Path], Any]] = {
        "a NumPy array": _numpy,
        "a NumPy archive": _numpy,
        "a Parquet file": _parquet,
        "a NetCDF file": lambda file: _netcdf(file, "scipy"),
        "a NetCDF or HDF5 file": lambda file: _netcdf(file, "h5netcdf"),
        "an Excel workbook": lambda file: _workbook(file, sheet, expected, most),
    }
    if kind is None:
        return from_text(decode(file.read_bytes(), expected))
    if kind not in readers:
        raise ValueError(f"it is {kind}. {_ADVICE}")
    try:
        return readers[kind](file)
    except (ImportError, MemoryError, _Refusal):
        raise
    except Exception as error:  # each library has errors of its own for a damaged file
        raise ValueError(f"it is {kind}, but a damaged or unusual one ({error}).") from None


def from_text(text: str) -> Any:
    """As `read_file`, for text that may be JSON."""
    if "\0" in text:
        raise ValueError(f"it is a binary file of an unknown kind. {_ADVICE}")
    if (nested := parse_nested(text)) is None:
        return Text(text)
    content = from_nested(nested)
    return rows_as_text(content) if isinstance(content, list) else content


def is_text_file(path: Path) -> bool:
    """Whether it starts like none of the binary formats."""
    return _kind(path) is None


class _Refusal(ValueError):
    """A sound file that cannot be used as it is."""


def _file_and_sheet(path: Path) -> tuple[Path, str | None]:
    name, mark, sheet = path.name.partition("#")
    if mark and name and not path.exists() and _kind(path.with_name(name)) == "an Excel workbook":
        return path.with_name(name), sheet
    return path, None


def _kind(path: Path) -> str | None:
    """The format in words; None for text."""
    if path.is_dir():
        raise ValueError("it is a folder. Name a file.")
    if path.exists() and not path.is_file():  # a pipe can be read only once
        return None
    with open(path, "rb") as file:
        start = file.read(16)
    if start.startswith(b"PK") and zipfile.is_zipfile(path):
        try:
            with zipfile.ZipFile(path) as archive:
                names = archive.namelist()
        except zipfile.BadZipFile:
            return _SIGNATURES[b"PK\x03\x04"]
        if "xl/workbook.xml" in names:
            return "an Excel workbook"
        if all(name.endswith(".npy") for name in names):
            return "a NumPy archive"
        if any(name.endswith(".pkl") for name in names):
            return f"a PyTorch file, and so {_PICKLE}"
        return "an OpenDocument file" if "content.xml" in names else "a zip archive"
    return next((kind for mark, kind in _SIGNATURES.items() if start.startswith(mark)), None)


def _numpy(path: Path) -> Any:
    try:
        with open(path, "rb") as file:
            loaded = np.load(file, allow_pickle=False)
            content = loaded if isinstance(loaded, np.ndarray) else dict(loaded)
    except ValueError as error:
        if "allow_pickle" not in str(error):
            raise
        raise _Refusal(
            f"it holds Python objects, as {_PICKLE}. Save arrays of numbers or text, as with "
            "numpy.savez(path, y=values)."
        ) from None
    if isinstance(content, dict) and len(content) == 1:
        [(name, only)] = content.items()
        content = only if name == "arr_0" or only.dtype.names else content
    if isinstance(content, np.ndarray) and content.dtype.names:
        return {name: content[name] for name in content.dtype.names}
    return content


def _parquet(path: Path) -> Any:
    return optional_module("pyarrow.parquet", "parquet").read_table(path).to_pandas()


def _netcdf(path: Path, engine: str) -> Any:
    xarray = optional_module("xarray", "netcdf")
    options = {}
    if engine == "h5netcdf":
        optional_module("h5netcdf", "netcdf")
        options["phony_dims"] = "sort"  # plain HDF5 does not name its dimensions
    data = xarray.load_dataset(
        path, engine=engine, decode_coords="all", decode_timedelta=False, **options
    )
    if not data.data_vars:
        raise _Refusal("it is a NetCDF or HDF5 file with no variables outside its groups.")
    return data


def _workbook(path: Path, sheet: str | None, expected: Sequence[str], most: int | None) -> Text:
    openpyxl = optional_module("openpyxl", "excel")

    def sheets(data_only: bool) -> dict[str, list[tuple[Any, ...]]]:
        with open(path, "rb") as file, warnings.catch_warnings():
            warnings.simplefilter("ignore")  # they concern styles
            book = openpyxl.load_workbook(file, read_only=True, data_only=data_only)
            if sheet is not None and sheet not in book.sheetnames:
                raise _Refusal(f"it has the sheets {book.sheetnames}, and no {sheet!r}.")
            shown = [page for page in book.worksheets if page.sheet_state == "visible"]
            found = {}
            for page in shown if sheet is None else [book[sheet]]:
                page.reset_dimensions()  # some programs record them wrongly
                found[page.title] = list(islice(page.iter_rows(values_only=True), most))
            return found

    values = sheets(data_only=True)
    fitting = [name for name, rows in values.items() if _has_numbers(rows)] or [*values][:1]
    wanted = set(map(key, expected))
    fitting = [
        name
        for name in fitting
        if any(wanted <= {key(str(cell)) for cell in row} for row in values[name])
    ] or fitting
    if len(fitting) > 1:
        raise _Refusal(
            f"the sheets {fitting} all hold numbers. Choose one, as in {path.name}#{fitting[0]}."
        )
    rows = values[fitting[0]]
    if any(None in row for row in rows):
        for line, (row, written) in enumerate(zip(rows, sheets(data_only=False)[fitting[0]]), 1):
            if any(cell is None and _is_bare_formula(f) for cell, f in zip(row, written)):
                raise _Refusal(
                    f"row {line} has a formula with no stored value. Open the workbook in a "
                    "spreadsheet program and save it again."
                )
    return rows_as_text(rows)


def _is_bare_formula(cell: Any) -> bool:
    """A formula that mentions "" may well have given an empty cell."""
    return isinstance(cell, str) and cell.startswith("=") and '""' not in cell


def _has_numbers(rows: Iterable[Sequence[Any]]) -> bool:
    return any(isinstance(cell, int | float) for row in rows for cell in row)


def rows_as_text(rows: Sequence[Sequence[Any]]) -> Text:
    """The rows between tabs, each on its own line, less any empty margin."""
    cells = [[" ".join(cell_text(cell).split()) for cell in row] for row in rows]
    used = sorted({i for row in cells for i, cell in enumerate(row) if cell})
    file = io.StringIO()
    csv.writer(file, delimiter="\t", lineterminator="\n").writerows(
        [row[i] if i < len(row) else "" for i in used] for row in cells
    )
    return Text(file.getvalue(), "\t")


def cell_text(value: Any) -> str:
    """A cell as a CSV file would hold it. Numbers read back exactly."""
    if isinstance(value, bytes):
        return value.decode(errors="replace")
    if isinstance(value, datetime.timedelta | np.timedelta64) and value == value:
        import pandas as pd

        return str(pd.Timedelta(value))
    text = "" if value is None else str(value)
    return "" if text in ("NaT", "<NA>") else text
