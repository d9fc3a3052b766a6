"""What a user writes to state a study: `Experiment` and `Varying`. It avoids torch."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np


class Experiment:
    """One data set of a study: a condition, a site or a subject.

    Give `lfi.Problem` a dict of them as `observed`. They are independent given the parameters.

    Args:
        observed: its data, in any form that `lfi.Problem` takes. A dict of Series, each with its
            own times, matches the columns of a DataFrame. None, or an empty Series, is no data.
        inputs: name -> value, which the simulator gets by keyword. Inputs that are numbers are
            inputs of one shared emulator. Experiments that differ in others are emulated apart.
        noise: its measurement error, in place of the problem's.

    Examples:
        >>> def simulate(theta, rng, dose):
        ...     return dose * np.exp(-theta[0] * np.arange(3))
        >>> observed = {
        ...     "low": lfi.Experiment([1.0, 0.6, 0.4], inputs={"dose": 1}),
        ...     "high": lfi.Experiment([4.1, 2.4, 1.5], inputs={"dose": 4}),
        ... }
        >>> lfi.Problem({"k": stats.lognorm(1)}, simulate, observed, noise=lfi.noise.Normal(0.1))
        Problem(parameters=['k'], experiments=2, noise=Normal(sd=0.1))
    """

    def __init__(
        self, observed: Any, *, inputs: Mapping[str, Any] | None = None, noise: Any = None
    ) -> None:
        self.observed, self.inputs, self.noise = observed, checked_inputs(inputs), noise

    def __repr__(self) -> str:
        return f"Experiment(inputs={self.inputs})"

    @classmethod
    def from_table(
        cls,
        table: Any,
        *,
        by: Hashable | list[Hashable],
        index: Hashable | None = None,
        inputs: Sequence[str] = (),
        outputs: Sequence[Hashable] | None = None,
    ) -> dict[str, "Experiment"]:
        """One experiment for each value of a long table's column, in order of first appearance.

        An empty cell among the outputs is a measurement that was not made.

        Args:
            table: a pandas, polars or pyarrow table, or a dict of columns, with a row for each time
                of each experiment.
            by: the column that names the experiment, or a list of columns that do so together.
            index: the column of times. Without one, the rows are matched by position.
            inputs: the columns that the simulator takes. Each has one value in an experiment,
                which may be written on just one of its rows.
            outputs: the measured columns. By default, all the other columns of numbers.

        Examples:
            >>> table = {"id": [1, 1, 2], "t": [1, 2, 1], "dose": [5, 5, 9], "y": [3.1, 1.9, 5.6]}
            >>> lfi.Experiment.from_table(table, by="id", index="t", inputs=["dose"])
            {'1': Experiment(inputs={'dose': 5}), '2': Experiment(inputs={'dose': 9})}
        """
        frame = _as_pandas(table)
        keys, inputs = _listed(by), _listed(inputs)
        labels = keys if index is None else [*keys, index]
        measured = _measured_columns(frame, [*labels, *inputs], outputs)
        for column in labels:
            if (empty := frame[column].isna().to_numpy()).any():
                raise ValueError(
                    f"Row {empty.argmax()} of the table has no {column!r}. Fill it in, or drop it."
                )
        experiments = {}
        for key, rows in frame.groupby(keys, sort=False, observed=True):
            name = ", ".join(map(_text, key))
            values = {column: _one_value(rows[column], name) for column in inputs}
            if index is None:
                data = rows[measured].astype(float).reset_index(drop=True)
                if data.isna().any(axis=None):  # the rows below a gap must keep their places
                    data = {key: np.ma.masked_invalid(data[key].to_numpy()) for key in measured}
            else:
                series = rows.set_index(index)
                data = {column: series[column].dropna().astype(float) for column in measured}
            experiments[name] = cls(data, inputs=values)
        return experiments


@dataclass(frozen=True)
class Varying:
    """A parameter of which each experiment has its own value, named `k[control]`, `k[high]`.

    The simulator gets the experiment's own value, in this parameter's place.

    Args:
        prior: of each value, if they are independent. With `spread`, it is the prior of the
            population's median, `k`.
        spread: the prior of `k.spread`, the standard deviation of the normal population from which
            the values come. A number in place of either prior fixes it.
        log: whether it is the values' logarithms that are normal, with that standard deviation.

    Examples:
        >>> rate = lfi.Varying(stats.lognorm(0.5), spread=stats.halfnorm(0, 0.4), log=True)
        >>> observed = {"a": lfi.Experiment(0.9), "b": lfi.Experiment(1.4)}
        >>> lfi.Problem({"k": rate}, observed=observed).prior.names
        ['k', 'k.spread', 'k[a]', 'k[b]']
    """

    prior: Any
    _: KW_ONLY
    spread: Any = None
    log: bool = False

    def __post_init__(self) -> None:
        if not isinstance(self.log, bool):
            raise TypeError(f"log must be True or False; got {self.log!r}.")
        if self.log and self.spread is None:
            raise ValueError(
                "log=True describes a population, so it needs a spread=. For independent values, "
                "leave it out."
            )


def checked_inputs(inputs: Mapping[str, Any] | None) -> dict[str, Any]:
    """A copy of `inputs`, once its keys are known to be usable as keywords."""
    if inputs is None:
        return {}
    if not hasattr(inputs, "keys") or not all(isinstance(k, str) for k in list(inputs.keys())):
        raise TypeError(f"inputs must be a dict by name, such as {{'dose': 4}}; got {inputs!r}.")
    return dict(inputs)


def _as_pandas(table: Any) -> Any:
    import narwhals
    import pandas as pd

    if isinstance(table, Mapping):
        return pd.DataFrame(table)
    if isinstance(table, pd.DataFrame):
        named = [name for name in table.index.names if name is not None and name not in table]
        return table.reset_index(named or None, drop=not named).reset_index(drop=True)
    try:
        frame = narwhals.from_native(table, eager_only=True)
    except TypeError:
        raise TypeError(
            f"table must be a data frame, as from pandas.read_csv(path); got {table!r:.80}."
        ) from None
    return pd.DataFrame(frame.to_dict(as_series=False))


def _listed(columns: Any) -> list[Any]:
    return list(columns) if isinstance(columns, list | tuple) else [columns]


def _measured_columns(frame: Any, others: list[Any], outputs: Any) -> list[Any]:
    import pandas as pd

    stated = [] if outputs is None else _listed(outputs)
    if unknown := [column for column in [*others, *stated] if column not in frame.columns]:
        raise ValueError(f"The table has no column {unknown[0]!r}. It has {list(frame.columns)}.")
    measured = []
    for column in stated or [column for column in frame.columns if column not in others]:
        cells = frame[column].dropna()
        if pd.api.types.is_numeric_dtype(cells):
            measured += [column] * bool(stated or len(cells))
            continue
        words = pd.to_numeric(cells.astype(str), errors="coerce").isna()
        if not words.any():
            measured += [column] * bool(stated or len(cells))
        elif stated or not words.all():  # a column of text alone is a note
            raise ValueError(
                f"Row {words.idxmax()} of the column {column!r} holds {cells[words.idxmax()]!r}, "
                "which is not a number. Leave a missing value empty, write a censored one as its "
                "limit, or list the measured columns in outputs=."
            )
    if not measured:
        raise ValueError(f"The table has no column of numbers besides {others}.")
    return measured


def _one_value(column: Any, experiment: str) -> Any:
    values = column.dropna().drop_duplicates().tolist()
    if len(values) != 1:
        raise ValueError(
            f"The input {column.name!r} must have one value in each experiment, but {experiment!r} "
            f"has {values[:4] or 'none'}. For an input that changes with time, make each "
            "lfi.Experiment yourself, with a table among its inputs."
        )
    return values[0]


def _text(label: Any) -> str:
    return str(int(label) if isinstance(label, float) and label.is_integer() else label)
