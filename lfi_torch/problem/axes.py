"""The labels along one axis, in a form that hashes quickly and survives JSON.

Workers import this, so it avoids torch, and imports pandas only once there are labels to convert.
"""

from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import lru_cache
from typing import Any

import numpy as np

from lfi_torch.problem.arrays import Array, in_seconds
from lfi_torch.tables.keys import is_time_name

NAMES, NUMBERS, DATES, INSTANTS, DURATIONS = "names", "numbers", "dates", "instants", "durations"
SECONDS_A_DAY = 86_400
_LEAST_GRID = 4  # fewer times may well be evenly spaced by chance


@dataclass(frozen=True)
class Level:
    """One column of labels.

    Attributes:
        kind: `INSTANTS` are dates with a time zone.
        data: the names; or the bytes of float64 values, which for times are seconds.
        form: "int" or "float32" for such numbers, and the zone of instants.
    """

    kind: str
    data: tuple[str, ...] | bytes
    name: str | None = None
    form: str = ""

    @classmethod
    def of(cls, index: Any) -> "Level":
        """The labels in a pandas Index of one level."""
        name = None if index.name is None else str(index.name)
        index = _typed(index)
        code = index.dtype.kind
        if code in "Mm":
            zone = getattr(index, "tz", None)
            kind = DURATIONS if code == "m" else DATES if zone is None else INSTANTS
            naive = index if zone is None else index.tz_convert(None)
            return cls(kind, in_seconds(naive.to_numpy()).tobytes(), name, str(zone or ""))
        if code in "iuf":
            form = "int" if code != "f" else "float32" if index.dtype.itemsize < 8 else ""
            return cls(NUMBERS, index.to_numpy(float, na_value=np.nan).tobytes(), name, form)
        return cls(NAMES, tuple(map(str, index.tolist())), name)

    @property
    def values(self) -> Array:
        """The labels (n,): text, or floats."""
        data = self.data
        return np.frombuffer(data) if isinstance(data, bytes) else np.array(data, dtype=object)

    @classmethod
    def of_times(cls, name: Hashable, dtype: Any, values: Array) -> "Level":
        """The labels in a column of numbers or durations, from its `values` as floats."""
        dtype = dtype if hasattr(dtype, "kind") else values.dtype
        form = "int" if dtype.kind in "iu" else "float32" * (getattr(dtype, "itemsize", 8) < 8)
        kind = DURATIONS if dtype.kind == "m" else NUMBERS
        return cls(kind, values.astype(float).tobytes(), str(name), form)

    @property
    def is_grid(self) -> bool:
        """Whether these numbers are evenly spaced, as the times of random events hardly are."""
        times, counts = np.unique(self.values, return_counts=True)
        if len(times) < _LEAST_GRID or np.ptp(counts) or not np.isfinite(times).all():
            return False
        steps = (np.diff(scale) for scale in (times, np.log(times.clip(1e-300))))
        return any(step[0] > 0 and np.allclose(step, step[0], 1e-3, 0) for step in steps)

    def take(self, places: Array) -> "Level":
        """The labels at these `places`."""
        values = self.values[places]
        return replace(self, data=tuple(values) if self.kind == NAMES else values.tobytes())

    def index(self) -> Any:
        """The labels as a pandas Index."""
        import pandas as pd

        values = self.values
        if self.kind in (NAMES, NUMBERS):
            exact = self.kind == NUMBERS and self.form and not np.isnan(values).any()
            return pd.Index(values.astype(self.form) if exact else values, name=self.name)
        unit = "timedelta64[us]" if self.kind == DURATIONS else "datetime64[us]"
        index = pd.Index(np.rint(values * 1e6).astype(unit), name=self.name)
        if self.kind != INSTANTS:
            return index
        try:
            return index.tz_localize("UTC").tz_convert(self.form)
        except (KeyError, ValueError):  # a zone with no portable name; the instants are the same
            return index.tz_localize("UTC")

    def spelling(self, kind: str) -> "Level | None":
        """The numbers or times, of about this `kind`, that these names spell; or None."""
        import pandas as pd

        try:
            if kind == NUMBERS:
                return Level.of(pd.Index(self.values.astype(float), name=self.name))
            if kind == DURATIONS:
                return Level.of(pd.to_timedelta(self.index()))
            zoned = pd.Timestamp(self.data[0]).tz is not None
            return Level.of(pd.to_datetime(self.index(), format="ISO8601", utc=zoned))
        except (ValueError, TypeError, IndexError, OverflowError):
            return None


@dataclass(frozen=True)
class Axis:
    """The labels along one axis: one level, or several as in a MultiIndex.

    Attributes:
        default: whether they are only the row numbers that a table has when it is given no index.
        header: whether they are a printed header or a tuple's fields. Those match in any letter
            case, and go by position if they are quite other names, such as y1, y2.
        keys: a dict's own keys.
    """

    levels: tuple[Level, ...]
    default: bool = False
    header: bool = False
    keys: tuple[Hashable, ...] | None = field(default=None, compare=False)

    @classmethod
    def of(cls, index: Any) -> "Axis":
        """The labels in a pandas Index."""
        if index.nlevels > 1:
            return cls(tuple(Level.of(index.get_level_values(i)) for i in range(index.nlevels)))
        if index.name is None and (getattr(index, "start", 1), getattr(index, "step", 0)) == (0, 1):
            return cls.of_rows(len(index))
        return cls((Level.of(index),))

    @classmethod
    def of_rows(cls, count: int) -> "Axis":
        """The default labels 0, 1, 2 and so on."""
        return cls((Level(NUMBERS, np.arange(float(count)).tobytes(), form="int"),), default=True)

    @classmethod
    def of_keys(cls, keys: Iterable[Any], header: bool = False) -> "Axis":
        """A dict's `keys`, or the names in a `header`."""
        keys = tuple(keys)
        if all(type(key) is str for key in keys):
            return cls((Level(NAMES, keys),), header=header, keys=keys)
        import pandas as pd

        return cls(cls.of(pd.Index(list(keys))).levels, header=header, keys=keys)

    @classmethod
    def from_json(cls, fields: dict[str, Any] | None) -> "Axis | None":
        """The axis that `to_json` described."""
        if fields is None:
            return None
        if "rows" in fields:
            return cls.of_rows(fields["rows"])
        if "labels" in fields:  # format 2 kept only their text, which matches what it spells
            return cls.of_keys(fields["labels"])
        levels = (
            Level(kind, tuple(data) if kind == NAMES else np.array(data, float).tobytes(), *rest)
            for kind, data, *rest in fields["levels"]
        )
        return cls(tuple(levels), header=fields["header"])

    def to_json(self) -> dict[str, Any]:
        """The axis in types that JSON has."""
        if self.default:
            return {"rows": len(self)}
        levels = [[one.kind, one.values.tolist(), one.name, one.form] for one in self.levels]
        return {"levels": levels, "header": self.header}

    def __len__(self) -> int:
        data = self.levels[0].data
        return len(data) // 8 if isinstance(data, bytes) else len(data)

    @property
    def named(self) -> bool:
        """Whether every label is text."""
        return all(level.kind == NAMES for level in self.levels)

    @property
    def counts_from_zero(self) -> bool:
        """Whether the labels are the integers 0, 1, 2 and so on, under no name."""
        return self.levels == Axis.of_rows(len(self)).levels

    def index(self) -> Any:
        """The labels as a pandas Index."""
        import pandas as pd

        indexes = [level.index() for level in self.levels]
        return indexes[0] if len(indexes) == 1 else pd.MultiIndex.from_arrays(indexes)

    def labels(self) -> Sequence[Hashable]:
        """The labels, as they would be a dict's keys."""
        if self.keys is not None:
            return self.keys
        if len(self.levels) == 1 and self.named:
            return self.levels[0].data
        return tuple(self.index().tolist())

    def take(self, places: Array) -> "Axis":
        """The labels at these `places`."""
        return Axis(tuple(level.take(places) for level in self.levels), header=self.header)

    def times(self) -> tuple[int, Array] | None:
        """Which level is likeliest to be time, and its values (n,): numbers, or else days."""
        found = []
        for place, level in enumerate(self.levels):
            if level.kind == NAMES and "-" in str(level.data[:1]):  # dates, as read from a file
                level = level.spelling(DATES) or level
            if level.kind != NAMES:
                timed = level.kind != NUMBERS
                values = level.values / (SECONDS_A_DAY if timed else 1)
                found.append((timed or has_time_name(level.name), place, values))
        return max(found, key=lambda level: level[:2])[1:] if found else None


@lru_cache(1024)
def has_time_name(name: Hashable) -> bool:
    """Whether a column or a key is called `time`, `day` or the like. `T` is a temperature."""
    return isinstance(name, str) and name != "T" and is_time_name(name)


def _typed(index: Any) -> Any:
    """`index` with the dtype that its labels have, whatever they are stored as."""
    import pandas as pd

    if isinstance(index.dtype, np.dtype) and index.dtype.kind != "O":
        return index
    if isinstance(index, pd.PeriodIndex):
        return index.to_timestamp()
    if isinstance(index, pd.DatetimeIndex | pd.IntervalIndex) or index.dtype.kind in "iuf":
        return index
    if index.inferred_type == "string":
        return index
    index = pd.Index(index.tolist(), tupleize_cols=False)
    if index.inferred_type in ("date", "datetime"):
        return pd.to_datetime(index, utc=getattr(index[0], "tzinfo", None) is not None)
    if index.inferred_type == "decimal":
        return index.astype(float)
    return index.to_timestamp() if isinstance(index, pd.PeriodIndex) else index
