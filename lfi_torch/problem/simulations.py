"""A table of finished simulations."""

import copy
import os
from collections.abc import Mapping, Sequence
from types import MappingProxyType
from typing import Any

import numpy as np
import torch
from torch import Tensor

from lfi_torch.problem.arrays import Array, as_array, require_finite
from lfi_torch.problem.labels import Labels
from lfi_torch.problem.signature import Signature
from lfi_torch.problem.simulation_files import Contents, read_table, write_csv
from lfi_torch.problem.summaries import Summariser, rows_of


class Simulations:
    """Parameters and the summaries that they gave.

    Args:
        theta: (n, d), in the user's units. The columns of a dict or a pandas table are matched
            to the prior by name; those of an array by `names`, or else by position.
        summaries: (n, k). The columns of a dict or a pandas table are matched to a labelled
            observation by name. A row with NaN or infinity is a failed simulation.
        names: the d parameters' names.
        errors: row number -> why that simulation failed.

    Attributes:
        theta: float64 tensor (n, d).
        summaries: float64 tensor (n, k), NaN where failed.
        failed: bool tensor (n,).
        errors: row number -> why that simulation failed.
        fixed: name -> value, of the parameters that the run's prior fixed.

    Examples:
        >>> lfi.Simulations({"mu": [0.1, 0.9, 0.4]}, [[0.2], [np.nan], [0.3]])
        Simulations(3 rows, 1 failed)
    """

    fixed: Mapping[str, float] = MappingProxyType({})
    _labels: Labels | None = None  # of the observation that a run's summaries were ordered like

    def __init__(
        self,
        theta: Any,
        summaries: Any,
        *,
        names: Sequence[str] | None = None,
        errors: Mapping[int, str] | None = None,
    ) -> None:
        if isinstance(theta, Mapping) or hasattr(theta, "columns"):
            names = list(theta) if names is None else names
            theta = np.column_stack([as_array(theta[name], f"theta[{name!r}]") for name in names])
        if isinstance(summaries, Mapping) or hasattr(summaries, "columns"):
            self._labelled = summaries.copy() if hasattr(summaries, "copy") else dict(summaries)
        if isinstance(summaries, Mapping):
            summaries = np.hstack(
                [_table(summaries[key], f"summaries[{key!r}]") for key in summaries]
            )
        self.theta, self.summaries = _table(theta, "theta"), _table(summaries, "summaries")
        require_finite(self.theta.numpy(), "theta", "Drop that row.")
        if len(self.theta) != len(self.summaries):
            raise ValueError(
                f"theta has {len(self.theta)} rows and summaries has {len(self.summaries)}: "
                "give one row of each for every simulation."
            )
        self.names = None if names is None else [str(name) for name in names]
        if self.names is not None and len(self.names) != self.theta.shape[1]:
            raise ValueError(
                f"names {self.names} do not fit theta's {self.theta.shape[1]} columns."
            )
        self.failed = ~self.summaries.isfinite().all(1)
        if self.failed.any():  # a NaN is no failure where the observation turns out to have a gap
            self._as_given = self.summaries.numpy().copy()
        self.summaries[self.failed] = torch.nan
        self.errors = dict(errors or {})

    @classmethod
    def sharing(
        cls,
        theta: Array,
        summaries: Array,
        failed: Array,
        *,
        names: list[str],
        errors: dict[int, str],
        fixed: Mapping[str, float] | None = None,
        labels: Labels | None = None,
    ) -> "Simulations":
        """A view of the driver's own arrays, with no copy and no checks."""
        view = cls.__new__(cls)
        view.theta, view.summaries, view.failed = map(torch.from_numpy, (theta, summaries, failed))
        view.names, view.errors, view.fixed = names, errors, dict(fixed or {})
        view._labels = labels
        return view

    @classmethod
    def from_csv(
        cls,
        path: str | os.PathLike[str],
        names: Sequence[str] | None = None,
        columns: Sequence[str] | None = None,
    ) -> "Simulations":
        """Read a table with a header, as spreadsheets and other programs save one.

        Args:
            names: the parameters' columns. A file from `to_csv` needs none.
            columns: the summaries' columns, in order. By default all the others that hold
                numbers, besides `id`, `seed` and `run`. They must then be numbered (y1, y2, ...)
                unless there is only one. A blank summary is a failure.
        """
        return cls.from_contents(read_table(path, names, columns))

    @classmethod
    def from_contents(cls, contents: Contents) -> "Simulations":
        """The simulations that were read from a file."""
        table = cls(
            contents.theta, contents.summaries, names=contents.names, errors=contents.errors
        )
        table.fixed = contents.about.get("fixed", {})
        table._labels = Labels.from_json(contents.about.get("labels"))
        return table

    def to_csv(self, path: str | os.PathLike[str]) -> None:
        """Write the parameters, then `summary_0`, `summary_1` and so on, then `error`.

        Any fixed parameters, and the labels of the summaries, go in a last column.
        """
        names = self.names or [f"theta[{i}]" for i in range(self.theta.shape[1])]
        values = self.theta.numpy(), self.summaries.numpy()
        about = self.annotations() if self.fixed or self._labels is not None else {}
        write_csv(path, Contents(*values, names, self.errors, about))

    def annotations(self) -> dict[str, Any]:
        """The fixed parameters and the summaries' labels, as a file stores them."""
        labels = None if self._labels is None else self._labels.to_json()
        return {"fixed": dict(self.fixed), "labels": labels}

    def __len__(self) -> int:
        return len(self.theta)

    def __repr__(self) -> str:
        return f"Simulations({len(self)} rows, {int(self.failed.sum())} failed)"

    def head(self, n: int) -> "Simulations":
        """The first `n` rows."""
        table = copy.copy(self)
        table.theta, table.summaries = self.theta[:n], self.summaries[:n]
        table.failed = self.failed[:n]
        table._forget_the_source()
        table.errors = {row: error for row, error in self.errors.items() if row < n}
        return table

    def _forget_the_source(self) -> None:
        """Drop what was kept of the user's own table, once it no longer lines up with the rows."""
        for name in ("_as_given", "_labelled"):
            vars(self).pop(name, None)

    def at_fixed_values(self, signature: Signature) -> "Simulations":
        """These simulations with a column for just the parameters that `signature` leaves free.

        They are refused if they were run at other values of the fixed ones.
        """
        names, count = self.names, self.theta.shape[1]
        if names is None and signature.fixed and count == len(signature.names):
            names = signature.names
        if names is None or not (signature.fixed or self.fixed):
            return self
        columns = dict(zip(names, self.theta.T))
        for name in self.fixed.keys() & set(signature.names):
            columns[name] = self.theta.new_full((len(self),), self.fixed[name])
        for name, value in signature.fixed.items():
            used = columns.pop(name, self.theta.new_empty(0)).numpy()
            if (other := used[~np.isclose(used, value, 1e-6, 0)]).size:
                raise ValueError(
                    f"simulations has a row with {name} = {other[0]:g}, but the prior fixes it at "
                    f"{value:g}. Leave out the rows that were run at other values."
                )
        table = copy.copy(self)
        table.theta = torch.stack(list(columns.values()), 1) if columns else self.theta[:, :0]
        table.names, table.fixed = list(columns), dict(signature.fixed)
        return table

    def matched(self, names: Sequence[str], size: int | Summariser) -> "Simulations":
        """These simulations with columns in the order of `names`, and `size` summaries.

        A problem's summariser, in place of the number, also says which rows count as failures.
        """
        summariser = size if isinstance(size, Summariser) else Summariser(None, (size,))
        size = summariser.size
        own = list(names) if self.names is None else self.names
        if self.theta.shape[1] != len(own):
            raise ValueError(
                f"simulations has {self.theta.shape[1]} parameters, but the prior has {own}."
            )
        if sorted(own) != sorted(names):
            raise ValueError(
                f"simulations has parameters {own}, but the prior has {list(names)}. "
                "Name the columns as the prior does."
            )
        values = getattr(self, "_as_given", self.summaries.numpy()).copy()
        labels = summariser.stored_labels
        if labels is not None and hasattr(self, "_labelled"):
            values = _by_label(self._labelled, labels, values)
        elif labels is not None and self._labels is not None and values.shape[1] == size:
            values = values[:, labels.places_in(self._labels, "simulations")]
        if summariser.gaps is not None:
            values = _with_gaps(values, summariser.gaps)
        if values.shape[1] != size:
            raise ValueError(
                f"simulations has {self.summaries.shape[1]} summaries a row, but observed has "
                f"{size}. Summarise both in the same way."
            )
        table = copy.copy(self)
        table.theta, table.names = self.theta[:, [own.index(name) for name in names]], list(names)
        table._forget_the_source()
        table._labels = labels
        faults = summariser.outside_support(values)
        failed = summariser.not_finite(values) | np.isin(np.arange(len(values)), list(faults))
        values[failed] = np.nan
        table.summaries, table.failed = torch.from_numpy(values), torch.from_numpy(failed)
        table.errors = faults | self.errors
        return table


def _by_label(table: Any, labels: Labels, values: Array) -> Array:
    """The `values` (n, k) of a labelled `table`, with its columns in the observation's order."""
    if isinstance(table, Mapping):
        return np.array([labels.values(row, "simulations").reshape(-1) for row in rows_of(table)])
    order = labels.column_order(list(table.columns), "simulations")
    return values if order is None else values[:, order]


def _with_gaps(values: Array, gaps: Array) -> Array:
    """`values` (n, k), which may have come without the columns that are `gaps` (k,)."""
    if values.shape[1] != (~gaps).sum():
        return values
    whole = np.full((len(values), len(gaps)), np.nan)
    whole[:, ~gaps] = values
    return whole


def _table(value: Any, name: str) -> Tensor:
    array = as_array(value, name)
    if array.ndim == 0:
        raise ValueError(f"{name} must have one row for each simulation; got a single number.")
    width = int(np.prod(array.shape[1:]))
    return torch.from_numpy(np.ascontiguousarray(array.reshape(len(array), width)))
