"""Data frames of any library, and which of their columns are labels. Workers import this."""

from collections.abc import Collection, Hashable
from typing import Any

import numpy as np

from lfi_torch.problem.arrays import Array, as_array
from lfi_torch.problem.axes import has_time_name


def is_frame(data: Any) -> bool:
    """Whether `data` is a table of pandas, polars, pyarrow or another library of narwhals'."""
    if isinstance(data, np.ndarray) or not hasattr(type(data), "columns"):
        return False
    if hasattr(data, "iloc"):
        return True
    import narwhals

    return narwhals.dependencies.is_into_dataframe(data)


def as_pandas(frame: Any) -> Any:
    """`frame` as a pandas DataFrame. Going by column, it needs no pyarrow."""
    if hasattr(frame, "iloc"):
        return frame
    import narwhals
    import pandas as pd

    columns = {}
    for column in narwhals.from_native(frame, eager_only=True).iter_columns():
        if zone := getattr(column.dtype, "time_zone", None):
            naive = column.dt.convert_time_zone("UTC").dt.replace_time_zone(None).to_numpy()
            columns[column.name] = pd.DatetimeIndex(naive, tz="UTC").tz_convert(zone)
        else:
            columns[column.name] = column.to_numpy()
    return pd.DataFrame(columns)


def with_columns(frame: Any, places: list[int], values: Array) -> Any:
    """A copy of `frame` with `values` (n, c) in the columns at these `places`."""
    if hasattr(frame, "iloc"):
        result = frame.copy()
        for place, column in zip(places, values.T):
            result.isetitem(place, like_column(frame.iloc[:, place], column))
        return result
    import narwhals

    table = narwhals.from_native(frame, eager_only=True)
    columns = (
        narwhals.new_series(table.columns[place], column.copy(), backend=table.implementation)
        for place, column in zip(places, values.T)
    )
    return table.with_columns(*columns).to_native()


def like_column(example: Any, values: Array) -> Array:
    """A copy of `values`, as durations or dates if the `example` holds those."""
    kind = getattr(getattr(example, "dtype", None), "kind", "f")
    return np.rint(values * 1e6).astype(f"{kind}8[us]") if kind in "Mm" else values.copy()


def key_columns(frame: Any, data: Collection[Hashable] = ()) -> list[int]:
    """The places of the columns of text or dates in a pandas `frame`, which label its rows.

    For an output, `data` names the observation's columns of values.
    """
    places = [
        place
        for place, (name, dtype) in enumerate(zip(frame.columns.tolist(), frame.dtypes.tolist()))
        if dtype.kind not in "iufbc" and name not in data and _is_key(name, frame.iloc[:, place])
    ]
    if len(places) < frame.shape[1]:
        return places
    # Something must be data: the dates, if there are any beside the text.
    return [place for place in places if not _numbers(frame.iloc[:, place]).size]


def _is_key(name: Hashable, column: Any) -> bool:
    import pandas as pd

    if column.dtype.kind == "M" or pd.api.types.infer_dtype(column) in ("date", "datetime"):
        return True
    if _numbers(column).size:
        return False
    # A column of numbers with a stray word in it is faulty data, and must not pass for labels.
    readable = pd.to_numeric(column.dropna().astype(str), errors="coerce").notna()
    return not readable.mean() >= 0.5 and (len(column) > 0 or has_time_name(name))


def _numbers(column: Any) -> Array:
    try:
        return as_array(column, "column")
    except TypeError:
        return np.empty(0)
