"""The arrays of a file that is not one table: JSON, a NumPy archive, or NetCDF."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from lfi_torch.tables.keys import is_time_name
from lfi_torch.tables.table import MissingColumns
from lfi_torch.tables.text import key


def named_arrays(content: Any) -> dict[str, Any]:
    """The entries of a dict, the variables of a Dataset, or a DataFrame's columns of lists."""
    if hasattr(content, "iloc"):
        return {str(name): np.array(column.tolist()) for name, column in content.items()}
    return {str(name): part for name, part in content.items()}


def name_among(arrays: Mapping[str, Any], name: str) -> str | None:
    """The key that stands for `name`, in any letter case if none is it exactly."""
    return name if name in arrays else next((own for own in arrays if key(own) == key(name)), None)


def chosen_arrays(
    content: Any, names: Sequence[str] | None, besides: Sequence[str], index: Sequence[str]
) -> tuple[Any, dict[str, Any]]:
    """The data, which are one array or a dict of several; and the arrays `besides` them."""
    if isinstance(content, np.ndarray):
        if besides or index:
            raise MissingColumns(f"it is a bare array, with nothing called {[*besides, *index]}.")
        return numbers_in(content, "it"), {}
    arrays = named_arrays(content)
    coordinates = dict(getattr(content, "coords", {}))
    wanted = [*(names or []), *besides, *(name for name in index if name not in coordinates)]
    if missing := [name for name in wanted if name_among(arrays, name) is None]:
        raise MissingColumns(f"it has {list(arrays)}, but needs {missing}.")
    others = {name: numbers_in(arrays.pop(str(name_among(arrays, name))), name) for name in besides}
    axes = take_axes(arrays, index, names or [])
    if names is not None:
        arrays = {name: arrays[str(name_among(arrays, name))] for name in names}
    arrays = {
        name: with_axis(numbers_in(part, name), axes)
        for name, part in arrays.items()
        if names or not is_text(part)
    }
    if not arrays:
        raise ValueError("it holds no numbers.")
    return next(iter(arrays.values())) if len(arrays) == 1 else arrays, others


def take_axes(
    arrays: dict[str, Any], index: Sequence[str], kept: Sequence[str], axis: int = 0
) -> dict[str, np.ndarray]:
    """Remove and return the vectors of times, or those in `index`, that label another's `axis`."""
    lengths = {
        name: part.shape[axis]
        for name, part in arrays.items()
        if isinstance(part, np.ndarray) and part.ndim > axis
    }
    found = {}
    for name, part in list(arrays.items()):
        chosen = key(name) in map(key, index) if index else is_time_name(name)
        fits = [(length,) for other, length in lengths.items() if other != name]
        if chosen and name not in kept and isinstance(part, np.ndarray) and part.shape in fits:
            found[name] = arrays.pop(name)
    return found


def with_axis(values: Any, axes: Mapping[str, np.ndarray]) -> Any:
    """`values` (t,) or (t, m), indexed by the one of `axes` that is as long, if there is one."""
    if not isinstance(values, np.ndarray) or values.ndim not in (1, 2):
        return values
    if not (fitting := [name for name, labels in axes.items() if len(labels) == len(values)]):
        return values
    import pandas as pd

    index = pd.Index(axes[fitting[0]], name=fitting[0])
    return pd.Series(values, index) if values.ndim == 1 else pd.DataFrame(values, index)


def is_text(part: Any) -> bool:
    """Whether it is an array of names or dates, with no number among them."""
    if isinstance(part, dict):
        return all(map(is_text, part.values()))
    if part.dtype.kind not in "OSU":
        return part.dtype.kind == "M"
    return not any(_is_number(cell) for cell in np.asarray(part).flat)


def numbers_in(part: Any, name: str) -> Any:
    """An array, a DataArray or a dict of them, as floats. JSON's null is NaN."""
    if isinstance(part, dict):
        return {
            inner: numbers_in(value, f"{name}.{inner}")
            for inner, value in part.items()
            if not is_text(value)
        }
    try:
        if part.dtype.kind in "cMm":
            raise TypeError(f"they are of type {part.dtype}")
        return part.astype(float)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} has entries that are not real numbers ({error}).") from None


def _is_number(cell: Any) -> bool:
    try:
        return cell is None or float(cell) is not None
    except (TypeError, ValueError):
        return False
