"""The one conversion from whatever users hold their numbers in."""

import datetime
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]


def as_array(value: Any, name: str) -> Array:
    """A float64 copy of a number, list, array, tensor or pandas object. Times are in seconds."""
    if type(value) is np.ndarray and value.dtype.kind in "fiub":
        return value.astype(np.float64, order="C")
    if isinstance(value, float):
        return np.array(value)
    if hasattr(value, "detach"):
        value = value.detach().cpu().numpy()
    elif isinstance(value, list | tuple) and any(
        hasattr(item, "detach") or np.ma.isMaskedArray(item) for item in value
    ):
        value = [as_array(item, name) for item in value]
    fix = f"{name} must be a real number or a rectangular array of real numbers"
    if value is None:
        raise TypeError(f"{fix}; got None.")
    try:
        if np.ma.isMaskedArray(value):
            return np.where(np.ma.getmaskarray(value), np.nan, _floats(value.filled(0)))
        return _floats(value)
    except (TypeError, ValueError) as error:
        raise TypeError(f"{fix}; got a {type(value).__name__} ({error}).") from None


def in_seconds(times: Array) -> Array:
    """Durations, or dates since 1970, in seconds whatever their storage unit. NaT becomes NaN."""
    if times.dtype.kind == "M":
        times = times - np.datetime64(0, "s")
    return np.asarray(times / np.timedelta64(1, "s"))


def _floats(value: Any) -> Array:
    array = np.asarray(value)
    if array.dtype.kind == "c":
        raise TypeError("complex values")
    if array.dtype.kind in "Mm":
        return in_seconds(array)
    if array.dtype.kind == "O":  # pandas' NA and NaT, and Python's times, are no floats
        return np.array([_float(item) for item in array.flat]).reshape(array.shape)
    return np.array(array, np.float64, order="C")


def _float(item: Any) -> float:
    if item is None or type(item).__name__ in ("NAType", "NaTType"):
        return np.nan
    if isinstance(item, datetime.timedelta):
        return item.total_seconds()
    if isinstance(item, datetime.datetime) and item.tzinfo is not None:
        return item.timestamp()
    if isinstance(item, datetime.date):
        item = np.datetime64(item)
    if isinstance(item, np.datetime64 | np.timedelta64):
        return float(in_seconds(np.asarray(item)))
    return float(item)


def require_finite(values: Array, name: str, fix: str) -> None:
    """Refuse NaN and infinity, naming the first such entry."""
    if not np.isfinite(values).all():
        index = tuple(np.argwhere(~np.isfinite(values))[0].tolist())
        raise ValueError(f"{name}{list(index) if index else ''} is {values[index]}. {fix}")
