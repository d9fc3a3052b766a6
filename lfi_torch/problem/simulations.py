"""A table of finished simulations."""

import copy
import os
from collections.abc import Mapping, Sequence
from contextlib import suppress
from types import MappingProxyType
from typing import Any

import numpy as np
import torch
from torch import Tensor

from lfi_torch.problem.alignment import align
from lfi_torch.problem.arrays import Array, as_array, require_finite
from lfi_torch.problem.axes import Axis
from lfi_torch.problem.frames import as_pandas, is_frame
from lfi_torch.problem.labels import (
    Labels,
    is_labelled,
    labelled,
    labels_in,
    unlabelled,
    with_every_column,
)
from lfi_torch.problem.matching import OutputMismatch
from lfi_torch.problem.signature import Signature
from lfi_torch.problem.simulation_files import Contents, read_table, write_csv
from lfi_torch.problem.summaries import Summariser, Whole, rows_of
from lfi_torch.problem.whole_outputs import realigned, side_by_side
from lfi_torch.tables.runs import padded


class Simulations:
    """Parameters and the summaries that they gave.

    Args:
        theta: (n, d), in the user's units. The columns of a dict or a data frame are matched
            to the prior by name; those of an array by `names`, or else by position.
        summaries: (n, k). The columns of a dict or a data frame are matched to a labelled
            observation by name. A row with NaN or infinity is a failed simulation.
        names: the d parameters' names.
        errors: row number -> why that simulation failed.
        experiments: in a study, the name of each row's experiment.
        inputs: in a study, name -> each row's value. They may instead be columns of `theta`.

    Attributes:
        theta: float64 tensor (n, d).
        summaries: float64 tensor (n, k), NaN where failed. Of a run with no `summary`, they are
            the whole outputs, even if only a part was observed.
        failed: bool tensor (n,).
        errors: row number -> why that simulation failed.
        fixed: name -> value, of the parameters that the run's prior fixed.
        experiments: in a study, each row's experiment; otherwise None. `theta` then holds the
            parameters that the simulator was given, and a short output is padded with NaN.
        inputs: name -> each row's value. Text stands for an input that is not a number.

    Examples:
        >>> lfi.Simulations({"mu": [0.1, 0.9, 0.4]}, [[0.2], [np.nan], [0.3]])
        Simulations(3 rows, 1 failed)
    """

    fixed: Mapping[str, float] = MappingProxyType({})
    whole: Mapping[int, Whole] = MappingProxyType({})  # by row, outputs that were observed in part
    experiments: list[str] | None = None
    inputs: Mapping[str, list[Any]] = MappingProxyType({})
    _labels: Labels | None = None  # of a row of `summaries`
    _aligned: "Simulations | None" = None  # the observed part, if `summaries` are whole outputs

    def __init__(
        self,
        theta: Any,
        summaries: Any,
        *,
        names: Sequence[str] | None = None,
        errors: Mapping[int, str] | None = None,
        experiments: Sequence[Any] | None = None,
        inputs: Mapping[str, Sequence[Any]] | None = None,
    ) -> None:
        theta, summaries = (as_pandas(t) if is_frame(t) else t for t in (theta, summaries))
        if isinstance(theta, Mapping) or is_frame(theta):
            names = list(theta) if names is None else names
            theta = np.column_stack([as_array(theta[name], f"theta[{name!r}]") for name in names])
        self._labels = _labels_of_a_row(summaries)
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
        if experiments is not None:
            self.experiments = list(map(str, self._column("experiments", experiments)))
        if inputs is not None:
            self.inputs = {key: self._column(f"inputs[{key!r}]", inputs[key]) for key in inputs}

    def _column(self, name: str, values: Any) -> list[Any]:
        if isinstance(values, str) or not hasattr(values, "__len__") or len(values) != len(self):
            raise ValueError(f"{name} must list a value for each of the {len(self)} simulations.")
        return list(values)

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
        whole: Mapping[int, Whole] | None = None,
    ) -> "Simulations":
        """A view of the driver's own arrays, with no copy and no checks."""
        view = cls.__new__(cls)
        view.theta, view.summaries, view.failed = map(torch.from_numpy, (theta, summaries, failed))
        view.names, view.errors, view.fixed = names, errors, dict(fixed or {})
        view._labels, view.whole = labels, whole or {}
        return view

    @classmethod
    def from_csv(
        cls,
        path: str | os.PathLike[str],
        names: Sequence[str] | None = None,
        columns: Sequence[str] | None = None,
        *,
        by: str | None = None,
        inputs: Sequence[str] = (),
    ) -> "Simulations":
        """Read a table with a header, as spreadsheets and other programs save one.

        It also reads JSON, .xlsx, .npy, .npz, Parquet and NetCDF, and long tables such as
        `run,a,time,value`.

        Args:
            names: the parameters' columns. A file from `to_csv` needs none.
            columns: the summaries' columns, in order. By default all the others that hold
                numbers, besides `id`, `seed` and `run`. They must then be numbered (y1, y2, ...)
                unless there is only one. A blank summary is a failure.
            by: in a study, the column that names each run's experiment.
            inputs: in a study, the columns of its inputs. A file from `to_csv` needs neither.
        """
        inputs = [inputs] if isinstance(inputs, str) else inputs
        named = [by] if by else [] if inputs else None
        table = cls.from_contents(read_table(path, names, columns, by=named, inputs=inputs))
        lacking = [by] * bool(by and not table.experiments)
        if lacking := lacking + [name for name in inputs if name not in table.inputs]:
            raise ValueError(f"Cannot read {path}: it has no column {lacking[0]!r}.")
        return table

    @classmethod
    def from_contents(cls, contents: Contents) -> "Simulations":
        """The simulations that were read from a file."""
        table = cls(
            contents.theta, contents.summaries, names=contents.names, errors=contents.errors
        )
        table.fixed = contents.about.get("fixed", {})
        table._labels = Labels.from_json(contents.about.get("labels")) or table._labels
        table.annotate(contents.about)
        return table

    def to_csv(self, path: str | os.PathLike[str]) -> None:
        """Write the parameters, then `summary_0`, `summary_1` and so on, then `error`.

        Any fixed parameters, and the labels of the summaries, go in a last column. In a study,
        the column `experiment` and one for each input follow the parameters.
        """
        names = self.names or [f"theta[{i}]" for i in range(self.theta.shape[1])]
        values, about = self.summaries.numpy(), self.annotations()
        if "forms" in about:
            values = padded([own[1] if own else np.empty(0) for own in self.whole_outputs()])
        elif not self.fixed and self._labels is None:
            about = {}
        write_csv(path, Contents(self.theta.numpy(), values, names, self.errors, about))

    def annotations(self) -> dict[str, Any]:
        """The fixed parameters and the summaries' labels, as a file stores them."""
        labels = None if self._labels is None else self._labels.to_json()
        about: dict[str, Any] = {"fixed": dict(self.fixed), "labels": labels}
        if self.experiments is not None or self.inputs:
            texts = [output and output[0] for output in self.whole_outputs()]
            forms = list(dict.fromkeys(texts))
            about |= {"parameters": self.names, "experiments": self.experiments}
            about |= {
                "inputs": dict(self.inputs),
                "forms": forms,
                "form": list(map(forms.index, texts)),
            }
        elif simulated := self._as_simulated():
            about["simulated"] = simulated
        return about

    def _as_simulated(self) -> dict[str, Any] | None:
        """The outputs' own labels and order, if they were given the observed labels by position."""
        if self._aligned is not None or self._labels is None or not self.whole:
            return None
        text, *others = {text for text, _ in self.whole.values()}
        if others or len(self.whole) < (~self.failed).sum():
            return None
        with suppress(OutputMismatch):
            found = align(self._labels, labels_in(text))
            if found.doubts and found.reorders(labels_in(text).size):
                return {"labels": text, "order": np.argsort(found.left).tolist()}
        return None

    def annotate(self, about: Mapping[str, Any]) -> None:
        """Take up what `annotations` said of a study's rows, or of the outputs' own labels."""
        simulated = about.get("simulated")
        if simulated and about.get("labels") and len(simulated["order"]) == self.summaries.shape[1]:
            values = getattr(self, "_as_given", self.summaries.numpy())[:, simulated["order"]]
            rows = np.flatnonzero(~np.isnan(values).all(1)).tolist()
            self.whole = {row: (simulated["labels"], values[row]) for row in rows}
        if "experiments" not in about:
            return
        self.experiments = about["experiments"] and self._column(
            "experiments", about["experiments"]
        )
        self.inputs = about.get("inputs", {})
        values = getattr(self, "_as_given", self.summaries.numpy())
        texts = {row: about["forms"][i] for row, i in enumerate(about.get("form", ()))}
        self.whole = {
            row: (text, values[row, : labels_in(text).size]) for row, text in texts.items() if text
        }
        if texts:  # the padding of a short output is no failure
            self.summaries = torch.from_numpy(values)
            self.failed = torch.tensor([row not in self.whole for row in range(len(self))])

    def whole_outputs(self) -> list[Whole | None]:
        """Each row's labels as JSON text, and its flat values; None if it has no number."""
        source = self.aligned()
        values = getattr(source, "_as_given", source.summaries.numpy())
        text = (source._labels or unlabelled(values.shape[1:])).text
        return [
            source.whole.get(row) or ((text, own) if np.isfinite(own).any() else None)
            for row, own in enumerate(values)
        ]

    def with_inputs_apart(self, inputs: Sequence[str]) -> "Simulations":
        """These simulations, with any columns of `theta` that are `inputs` moved there."""
        table, names = copy.copy(self), self.names or []
        if moved := [name for name in inputs if name in names]:
            table.names = [name for name in names if name not in moved]
            table.theta = self.theta[:, [names.index(name) for name in table.names]]
            table.inputs = {
                **self.inputs,
                **{k: self.theta[:, names.index(k)].tolist() for k in moved},
            }
        return table

    def __len__(self) -> int:
        return len(self.theta)

    def __repr__(self) -> str:
        return f"Simulations({len(self)} rows, {int(self.failed.sum())} failed)"

    def head(self, n: int) -> "Simulations":
        """The first `n` rows."""
        return self.take(torch.arange(len(self)) < n)

    def take(self, kept: Tensor) -> "Simulations":
        """The rows that are marked as `kept` (n,)."""
        table, rows = copy.copy(self), kept.nonzero()[:, 0].tolist()
        table.theta, table.summaries, table.failed = (
            part[kept] for part in (self.theta, self.summaries, self.failed)
        )
        vars(table).pop("_as_given", None)
        places = kept.cumsum(0) - 1
        table.errors = {int(places[row]): text for row, text in self.errors.items() if kept[row]}
        table.whole = {int(places[row]): output for row, output in self.whole.items() if kept[row]}
        table._aligned = None if self._aligned is None else self._aligned.take(kept)
        if self.experiments is not None:
            table.experiments = [self.experiments[row] for row in rows]
        table.inputs = {key: [values[row] for row in rows] for key, values in self.inputs.items()}
        return table

    def aligned(self) -> "Simulations":
        """These simulations with one summary for each of the observed entries."""
        return self if self._aligned is None else self._aligned

    def widened(self, summariser: Summariser) -> "Simulations":
        """These simulations with whole outputs as their summaries, if all fit one set of labels."""
        found = side_by_side(summariser, self.summaries.numpy(), self.failed.numpy(), self.whole)
        if found is None:
            return self
        table = copy.copy(self)
        table._labels, table.summaries, table._aligned = found[0], torch.from_numpy(found[1]), self
        return table

    @property
    def labels(self) -> Labels | None:
        """Those of a row of `summaries`, if it has any."""
        return self._labels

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

    def with_parameters(self, names: Sequence[str]) -> "Simulations":
        """These simulations with the columns of `theta` in the order of `names`."""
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
        table = copy.copy(self)
        table.theta, table.names = self.theta[:, [own.index(name) for name in names]], list(names)
        return table

    def matched(self, names: Sequence[str], size: int | Summariser) -> "Simulations":
        """These simulations with columns in the order of `names`, and `size` summaries.

        A problem's summariser, in place of the number, also says which rows count as failures.
        """
        summariser = size if isinstance(size, Summariser) else Summariser(None, (size,))
        if len(set(self.experiments or ())) > 1:
            raise ValueError(
                "simulations come from several experiments, but the problem has one data set. "
                "State it as an lfi.Experiment, with its inputs."
            )
        table = self.with_parameters(names)
        source = self.aligned()
        given = getattr(source, "_as_given", source.summaries.numpy())
        values, whole, short = realigned(summariser, source._labels, given, source.whole)
        table.experiments, table.inputs = None, {}
        vars(table).pop("_as_given", None)
        table._labels, table._aligned = summariser.stored_labels, None
        faults = summariser.outside_support(values) | short
        failed = summariser.not_finite(values) | np.isin(np.arange(len(values)), list(faults))
        values[failed] = np.nan
        table.summaries, table.failed = torch.from_numpy(values), torch.from_numpy(failed)
        table.errors = faults | self.errors
        table.whole = {row: output for row, output in whole.items() if not failed[row]}
        return table


def _labels_of_a_row(summaries: Any) -> Labels | None:
    if is_frame(summaries):
        return Labels((summaries.shape[1],), (Axis.of(summaries.columns),))
    if not is_labelled(summaries) or hasattr(summaries, "iloc"):
        return None
    firsts = (
        {key: part[:1] for key, part in summaries.items()}
        if isinstance(summaries, Mapping)
        else summaries[:1]
    )
    rows = rows_of(firsts)
    if not len(rows):
        return None
    labels = Labels.of(rows[0], "summaries")
    every = with_every_column(rows[0])
    return labelled(rows[0], "summaries", every)[0] if labels.key_columns else labels


def _table(value: Any, name: str) -> Tensor:
    array = as_array(value, name)
    if array.ndim == 0:
        raise ValueError(f"{name} must have one row for each simulation; got a single number.")
    width = int(np.prod(array.shape[1:]))
    return torch.from_numpy(np.ascontiguousarray(array.reshape(len(array), width)))
