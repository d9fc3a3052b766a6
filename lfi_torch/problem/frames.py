"""Data frames of any library, and which of their columns are labels. Workers import this."""

from collections.abc import Collection, Hashable
from typing import Any

import numpy as np

from lfi_torch.problem.arrays import Array, as_array
from lfi_torch.problem.axes import has_time_name

_ROUND_DIGITS = 6  # times that someone chose have few digits, unless they are evenly spaced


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


def key_columns(frame: Any, data: Collection[Hashable] | None = None) -> list[int]:
    """The places of the columns of a pandas `frame` that label its rows.

    They hold text or dates; or they are named as times are, and hold times that someone chose.
    For an output, `data` names the observation's columns of values, and any other times are labels.
    """
    places = [
        place
        for place, (name, dtype) in enumerate(zip(frame.columns.tolist(), frame.dtypes.tolist()))
        if (dtype.kind not in "iufbc" or has_time_name(name))
        and name not in (data or ())
        and _is_key(name, frame.iloc[:, place], data is not None)
    ]
    if len(places) < frame.shape[1]:
        return places
    # Something must be data: the times, if there are any beside the text.
    return [place for place in places if not _numbers(frame.iloc[:, place]).size]


def are_chosen_times(times: Array) -> bool:
    """Whether `times` (n,) look like a design, and not like the results of a simulation."""
    if np.isfinite(times).sum() < 2:
        return False
    times = np.unique(times[np.isfinite(times)])
    sizes = 10 ** np.floor(np.log10(np.where(times == 0, 1, np.abs(times))))
    digits = times / sizes * 10 ** (_ROUND_DIGITS - 1)
    single = times.astype(np.float32) == times
    if (times % 1 == 0).all() or (np.abs(digits - digits.round()) <= 1e-6 + 0.06 * single).all():
        return True
    scales = [times, np.log(times)] if times[0] > 0 else [times]
    steps = (np.diff(scale) / np.diff(scale).min() for scale in scales)
    return len(times) > 2 and any(np.allclose(step, step.round(), 0, 1e-3) for step in steps)


def _is_key(name: Hashable, column: Any, any_times: bool) -> bool:
    import pandas as pd

    if column.dtype.kind == "M" or pd.api.types.infer_dtype(column) in ("date", "datetime"):
        return True
    if (numbers := _numbers(column)).size:
        return has_time_name(name) and (any_times or are_chosen_times(numbers))
    # A column of numbers with a stray word in it is faulty data, and must not pass for labels.
    readable = pd.to_numeric(column.dropna().astype(str), errors="coerce").notna()
    return not readable.mean() >= 0.5 and (len(column) > 0 or has_time_name(name))


def _numbers(column: Any) -> Array:
    try:
        return as_array(column, "column")
    except TypeError:
        return np.empty(0)
