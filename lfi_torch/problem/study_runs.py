"""How one row of a study is simulated, and its output checked. Workers import this."""

import copy
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.random import Generator

from lfi_torch.problem.alignment import OUTPUT, align
from lfi_torch.problem.arrays import Array
from lfi_torch.problem.labels import Labels
from lfi_torch.problem.matching import OutputMismatch
from lfi_torch.problem.simulators import Simulator
from lfi_torch.problem.summaries import Summariser, Whole, rows_of


class OfExperiment(NamedTuple):
    """An `output` of the experiment with this `number`."""

    number: int
    output: Any


def tagged(number: int, output: Any) -> Any:
    """`output` with its experiment's number, unless it stands for a failure."""
    failed = output is None or isinstance(output, BaseException)
    return output if failed else OfExperiment(number, output)


class StudySimulator(Simulator):
    """Calls the user's `simulator` for one row of the table, with that experiment's `inputs`."""

    def __init__(
        self, simulator: Simulator, names: Sequence[str], inputs: Sequence[Mapping[str, Any]]
    ) -> None:
        self.simulator, self._names, self._inputs = simulator, names, list(inputs)
        self.starts_processes, self.label = simulator.starts_processes, simulator.label
        self.function = getattr(simulator, "function", None)

    def check(self, names: Sequence[str]) -> None:
        """The user's simulator has been checked already."""

    def simulate(self, theta: Array, names: Sequence[str], rng: Generator, /, **_: Any) -> Any:
        """A list of one output, at the single row of `theta`."""
        number, simulator = int(theta[0, -1]), self.simulator
        own = simulator.with_fixed(theta[:, : len(self._names)], self._names)
        # A simulator that writes to a table among its inputs must not change the next call's.
        inputs = {
            key: copy.copy(value) if hasattr(value, "copy") else value
            for key, value in self._inputs[number].items()
        }
        outputs = rows_of(simulator.simulate(*own, rng, **inputs))
        if len(outputs) != 1:
            raise OutputMismatch(f"The simulator gave {len(outputs)} outputs for one row of theta.")
        return [tagged(number, outputs[0])]


@dataclass(frozen=True)
class StudySummariser(Summariser):
    """Keeps each output whole, once it is known to cover its own experiment's data.

    An output's one summary is zero, or NaN if it failed.

    Attributes:
        each: every experiment's own summariser; None if it has no data.
        names: the experiments'.
    """

    each: tuple[Summariser | None, ...] = ()
    names: Sequence[str] = ()

    def read(self, output: OfExperiment) -> tuple[Array, Whole | None]:
        """The one summary (1,), and the whole output."""
        own = self._summariser(output.number)
        try:
            labels, values = own.labelled_output(output.output)
            if values.size and not np.isfinite(values).any():
                return np.full(1, np.nan), None
            own.require_noise_keys(labels)
            if not self.usable(output.number, labels, values.reshape(1, -1))[0]:
                summaries = self.of_experiment(output.number, labels, values.reshape(1, -1))
                for fault in own.outside_support(summaries).values():
                    raise ValueError(fault)
                return np.full(1, np.nan), None
            if labels.time_columns and self._has_other_times(own, labels):
                labels = labels.plain  # outputs are emulated together only if their labels agree
        except OutputMismatch as error:
            raise type(error)(f"In the experiment {self.names[output.number]!r}: {error}") from None
        return np.zeros(1), (labels.text, values.reshape(-1))

    def kept(self, output: OfExperiment) -> Array:
        """The numbers in an output, for `keep_outputs`."""
        return self._summariser(output.number).kept(output.output)

    def doubts(self, texts: Iterable[str]) -> list[str]:
        """None: the method raises them, since it sets each output beside every experiment."""
        return []

    def of_experiment(self, number: int, labels: Labels, values: Array) -> Array:
        """Flat outputs (n, size) with these `labels`, at an experiment's entries: (n, k).

        The rows of a sample are all kept, however many they are.
        """
        own = self._summariser(number)
        if not (self.varying_length and labels.shape and labels.parts is None):
            return own.aligned(labels, values, OUTPUT)[0]
        rowless = own.aligner.labels.with_rows(labels.shape[0])
        theirs = labels.with_rows(labels.shape[0])
        return align(rowless, theirs, own.align)(values) if labels.size else values

    def usable(self, number: int, labels: Labels, values: Array) -> Array:
        """Which outputs (n,) have a value that the noise allows wherever an experiment has data."""
        if (own := self.each[number]) is None:
            return np.ones(len(values), bool)
        summaries = self.of_experiment(number, labels, values)
        if self.varying_length:
            return np.asarray(np.isfinite(summaries).all(1))
        usable = ~own.not_finite(summaries)
        usable[list(own.outside_support(summaries))] = False
        return usable

    def unpadded(self, number: int, values: Array) -> Array:
        """A table's bare row less the NaN that pad it, shaped like the data if it is as long."""
        own = self.each[number]
        least = 0 if own is None or self.varying_length else own.size
        values = values[: max(least, np.flatnonzero(~np.isnan(values)).max(initial=0) + 1)]
        return values.reshape(own.shape) if own and own.size == len(values) else values

    def _has_other_times(self, own: Summariser, labels: Labels) -> bool:
        if self.varying_length or own.align == "position":
            return True
        try:
            return own.aligner(labels).times_differ
        except OutputMismatch:  # the experiment has no data
            return False

    def _summariser(self, number: int) -> Summariser:
        return self.each[number] or next(one for one in self.each if one is not None)
