"""A prior, a simulator and an observation, checked and converted once."""

import copy
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import torch

from lfi_torch.problem.alignment import align as aligned
from lfi_torch.problem.arrays import Array
from lfi_torch.problem.columns import Columns
from lfi_torch.problem.distances import Distance, distances, euclidean
from lfi_torch.problem.experiments import Experiment
from lfi_torch.problem.frames import is_frame
from lfi_torch.problem.gaps import MaskedSummary, shared_gaps, without_missing_draws
from lfi_torch.problem.labels import (
    Labels,
    labelled,
    labelled_like,
    lacking_keys,
    unlabelled,
    with_every_column,
)
from lfi_torch.problem.matching import ALIGNMENTS, OutputMismatch
from lfi_torch.problem.measurement import Measurement, unmatched_columns, unmatched_times
from lfi_torch.problem.noise.base import Noise
from lfi_torch.problem.noise.binding import BesideTimes, bound_noise
from lfi_torch.problem.prior import Prior
from lfi_torch.problem.simulations import Simulations
from lfi_torch.problem.simulators import Plain, Reparameterized, Simulator
from lfi_torch.problem.study import Study, experiments_in
from lfi_torch.problem.summaries import Summariser, observed_values, rows_of, summarise_observed
from lfi_torch.problem.summary_input import OnBareArrays
from lfi_torch.problem.tensors import OnTensors


class Problem:
    """What to infer, and from what.

    Args:
        prior: a dict of scipy or torch distributions, in which a number fixes a parameter; one
            joint distribution; or an `lfi.Prior`.
        simulator: `f(theta, rng)`, with `theta` a float64 array in the prior's order, fixed
            parameters included, and `rng` a numpy Generator; or one of `lfi.simulators`. None if
            simulations are run elsewhere.
        observed: the data, shaped like one output of the simulator; or, if both have labels, any
            part of one. Its masked entries are gaps, which are left out of the comparison.
            For several data sets, a dict of `lfi.Experiment`.
        summary: data -> vector (k,). By default the data, flattened.
        distance: (summaries (k,), observed summaries (k,)) -> number. By default Euclidean,
            with each summary scaled by its robust spread. Both functions get numpy arrays, or
            tensors if the simulator is `Reparameterized`.
        iid: whether the first axis of `observed` lists independent outputs.
        noise: the measurement error through which the output was observed: one of `lfi.noise`,
            or a function `(output (n, ...), theta (n, d)) -> torch distribution`. The simulator
            then returns its output without that error. A dict gives one for each key or column.
        skip_missing: whether NaN in `observed` marks a gap.
        align: what to do where `observed` has a label that the output lacks. "labels" refuses,
            "interpolate" interpolates the output linearly, and "position" ignores the rows'
            labels. By default names are refused, and times go by position with a warning.

    Attributes:
        observed_summaries: array (k,), or (m, k) for m independent draws. It is what the stored
            simulations correspond to: with `noise` the raw data, and with NaN at the gaps.

    Examples:
        >>> def simulate(theta, rng):
        ...     return rng.normal(theta[0], 1, size=3)
        >>> lfi.Problem({"mu": stats.norm(0, 2)}, simulate, observed=[0.4, 1.3, 0.8])
        Problem(parameters=['mu'], summaries=3)
    """

    _keyed = True  # whether a table's columns of times, dates and names are labels
    study: Study | None = None  # if `observed` holds experiments

    def __init__(
        self,
        prior: Any,
        simulator: Callable[..., Any] | Simulator | None = None,
        observed: Any = None,
        summary: Callable[[Any], Any] | None = None,
        distance: Distance | None = None,
        *,
        iid: bool = False,
        noise: Noise | Callable[..., Any] | Mapping[Any, Any] | None = None,
        skip_missing: bool = False,
        align: str | None = None,
    ) -> None:
        if observed is None:
            raise TypeError("observed is missing: pass the data, shaped like one simulator output.")
        for name, function in {"summary": summary, "distance": distance}.items():
            if function is not None and not callable(function):
                raise TypeError(f"{name} must be a function or None; got {function!r}.")
        if not isinstance(align, str | None) or align not in ALIGNMENTS:
            raise ValueError(f"align must be one of {ALIGNMENTS}; got {align!r}.")
        self._stated: dict[str, Any] = {"summary": summary, "distance": distance, "iid": iid}
        self._stated |= {"noise": noise, "skip_missing": skip_missing, "align": align}
        self.align = align
        if simulator is not None and not isinstance(simulator, Simulator):
            simulator = Plain(simulator)
        self._statement = prior, simulator
        if (experiments := experiments_in(observed)) is not None:
            self._state_study(prior, simulator, experiments)
            return
        self.prior = prior if isinstance(prior, Prior) else Prior(prior)
        self.simulator = None if simulator is None else simulator.bound(self.prior.signature)
        if self._keyed and _dates_are_data(observed, noise, iid):
            self._keyed = False
        observed, gaps = without_missing_draws(observed, skip_missing, iid, self._keyed)
        if summary is not None and gaps is not None:
            labels = observed_values(observed, iid, self._keyed)[0]
            summary = MaskedSummary(summary, shared_gaps(gaps) if iid else gaps, labels)
        if isinstance(self.simulator, Reparameterized):
            summary = None if summary is None else OnTensors(summary)
            distance = (
                distance if distance is None or distance is euclidean else OnTensors(distance)
            )
        self.observed, self.summary, self.distance, self.iid = observed, summary, distance, iid
        self._summarised = summarise_observed(observed, summary, iid, gaps, align, self._keyed)
        self.summariser, self.observed_summaries = self._summarised
        self.noise = None if noise is None else self._bind_noise(noise, gaps)
        if self.simulator is not None:
            in_noise = None if self.noise is None else self.noise.parameters
            self.simulator = self.simulator.suited_to(self.prior, in_noise)
        if distance is not None:  # a faulty one should fail now, not after the simulations
            first = np.atleast_2d(self.compared().observed_summaries)[0]
            distances(first[None], first, distance, np.ones_like(first))

    def __repr__(self) -> str:
        noise = "" if self.noise is None else f", noise={self.noise}"
        if self.study is not None:
            count = len(self.study.names)
            return f"Problem(parameters={self.study.own.names}, experiments={count}{noise})"
        return f"Problem(parameters={self.prior.names}, summaries={self.summariser.size}{noise})"

    def restated(self, observed: Any, **changes: Any) -> "Problem":
        """This problem with other data, and with `changes` to its keyword arguments."""
        return self._restated(observed, self._keyed, changes)

    def with_values(self, values: Array) -> "Problem":
        """This problem with other raw data (k,) or (m, k), labelled as these are. NaN is a gap."""
        labels = self.summariser.labels
        rows = values.reshape(-1, *self.summariser.shape)
        draws = [labelled_like(self._example, row, labels) for row in rows]
        problem = self.restated(draws if self.iid else draws[0], skip_missing=True)
        columns = self.summariser.columns
        return problem.with_header(columns.names) if columns and columns.bare else problem

    def with_summary_of_arrays(self) -> "Problem":
        """This problem with a summary that sees no labels, as in the runs of format 1."""
        summary = OnBareArrays(self._stated["summary"])
        problem = self._restated(self.observed, False, {"summary": summary})
        problem.summariser = replace(problem.summariser, columns=self.summariser.columns)
        return problem

    def with_every_column(self) -> "Problem":
        """This problem as in the runs of format 2: times are data, and a summary sees all."""
        problem = self._restated(self.observed, False, {})
        problem.summariser = replace(problem.summariser, columns=self.summariser.columns)
        return problem

    def in_order_of(self, other: "Problem") -> "Problem":
        """This problem, with its raw data ordered like the `other`'s if they have its labels."""
        ours, theirs = self.summariser.labels, other.summariser.labels
        if ours is None or theirs is None:
            return self
        try:
            alignment = aligned(theirs, ours)
        except OutputMismatch:
            return self
        if alignment.doubts or alignment.keeps(ours.size) or not alignment.reorders(ours.size):
            return self
        return other.with_values(alignment(self.observed_summaries))

    def with_conversion(self, convert: Callable[[Any], Any] | None) -> "Problem":
        """This problem, with `convert` applied to each of the simulator's outputs first."""
        problem = copy.copy(self)
        problem.summariser = replace(self.summariser, convert=convert)
        return problem

    def with_header(self, header: Sequence[Any]) -> "Problem":
        """This problem, with names for the last axis of its observation, which is a bare array."""
        problem, columns = copy.copy(self), Columns(tuple(header), bare=True)
        problem.summariser = replace(self.summariser, columns=columns)
        return problem

    def with_varying_length(self) -> "Problem":
        """This problem, with outputs that may differ from the observation on their first axis."""
        problem = copy.copy(self)
        problem.summariser = replace(self.summariser, varying_length=True)
        problem.study = self.study and self.study.with_summariser(varying_length=True)
        return problem

    @cached_property
    def measurement(self) -> Measurement | None:
        """What turns a stored output into data like the observation; None if it is so already."""
        if self.study is not None:  # each experiment has its own
            return None
        summariser, values = self._summarised
        gaps = np.isnan(np.atleast_2d(values))
        if self.noise is None and not gaps.any():
            return None
        compared = ~shared_gaps(gaps)
        labels = self.summariser.labels or unlabelled(self.summariser.shape)
        data = values[..., compared], self._example, self.observed_summaries
        return Measurement(self.noise, labels, summariser, compared, *data)

    def doubts(self, simulations: Simulations) -> list[str]:
        """Warnings that these `simulations` may have been set beside the wrong observed values."""
        if self.study is not None:  # the method raises them, experiment by experiment
            return []
        table, summariser = simulations.aligned(), self.summariser
        found = summariser.doubts(dict.fromkeys(text for text, _ in table.whole.values()))
        return found + self.doubts_on_columns(table.summaries[~table.failed].numpy())

    def doubts_on_columns(self, outputs: Array) -> list[str]:
        """Warnings about columns of aligned `outputs` (n, k) that look like unmatched labels."""
        labels, observed = self.summariser.labels, np.atleast_2d(self.observed_summaries)[0]
        if labels is None or self.align == "position" or outputs.shape[1] != labels.size:
            return []
        ignored = self.noise.times if isinstance(self.noise, BesideTimes) else np.empty(0)
        found = unmatched_times(labels, observed, outputs, ignored)
        return found + (
            [] if self.summariser.summary else unmatched_columns(labels, observed, outputs)
        )

    def compared(self) -> "Problem":
        """This problem as a method sees it when `measurement` is applied to each output first."""
        if (measurement := self.measurement) is None:
            return self
        problem = copy.copy(self)
        whole, count = measurement.compared.all(), int(measurement.compared.sum())
        problem.summariser = measurement.summariser if whole else Summariser(None, (count,))
        problem.observed_summaries, problem.measurement = measurement.observed, None
        return problem

    @property
    def _example(self) -> Any:
        return rows_of(self.observed)[0] if self.iid else self.observed

    def _restated(self, observed: Any, keyed: bool, changes: dict[str, Any]) -> "Problem":
        problem = Problem.__new__(Problem)
        problem._keyed = keyed
        prior, simulator = self._statement if self.study else (self.prior, self.simulator)
        Problem.__init__(problem, prior, simulator, observed, **(self._stated | changes))
        return problem.with_conversion(self.summariser.convert)

    def _state_study(
        self, prior: Any, simulator: Simulator | None, experiments: dict[str, Experiment]
    ) -> None:
        options = dict(self._stated)
        if options["iid"]:
            raise ValueError(
                "iid=True cannot go with experiments. With noise=, repeat a label for replicates; "
                "otherwise have the simulator return all of an experiment's draws."
            )
        if isinstance(simulator, Reparameterized) and options["summary"] is not None:
            options["summary"] = OnTensors(options["summary"])

        def build(own: Prior, observed: Any, noise: Any) -> Problem:
            changes: dict[str, Any] = {"noise": noise, "distance": None}
            return Problem(own, None, observed, **(options | changes))

        self.study = study = Study(prior, experiments, options["noise"], build)
        self.prior, self.observed, self.iid = study.prior, experiments, False
        self.simulator = None if simulator is None else study.simulator_of(simulator)
        self.summary, self.distance = options["summary"], options["distance"]
        self.summariser, self.observed_summaries = study.summariser, study.observed
        self.noise = next(filter(None, study.problems)).noise

    def _bind_noise(self, noise: Any, gaps: Array | None) -> Noise:
        """Check `noise` against the raw data, which the run then stores in place of summaries."""
        try:
            raw, self.observed_summaries = summarise_observed(
                self.observed, None, self.iid, gaps, self.align, self._keyed
            )
        except (TypeError, ValueError) as error:
            error.add_note(
                "With noise=, the raw outputs are stored, so these limits hold for them."
            )
            raise
        observed = torch.from_numpy(np.atleast_2d(self.observed_summaries))
        bound = bound_noise(noise, self.prior, raw.shape, raw.labels, observed)
        unseen = () if raw.labels is None else lacking_keys(raw.labels, tuple(bound.keys))
        self.summariser = replace(raw, support=bound.support, noise_keys=unseen)
        recorded = bound.as_recorded(observed).numpy().reshape(self.observed_summaries.shape)
        if not np.array_equal(recorded, self.observed_summaries, equal_nan=True):
            self._take_as_observed(recorded)
        return bound

    def _take_as_observed(self, raw: Array) -> None:
        """Compare with these `raw` values, where a censored one is at its limit, as in draws."""
        (summariser, values), labels = self._summarised, self.summariser.labels
        draws: Any = raw.reshape(-1, *self.summariser.shape)
        if self.summary is not None:
            draws = [summariser(labelled_like(self._example, draw, labels)) for draw in draws]
        self.observed_summaries = raw
        self._summarised = summariser, np.reshape(draws, values.shape)


def _dates_are_data(observed: Any, noise: Any, iid: bool) -> bool:
    """Whether the noise has a size for every column of a table, one of dates included."""
    sizes = noise.positional_sizes() - {1} if isinstance(noise, Noise) else set()
    if iid or not sizes or not (is_frame(observed) or isinstance(observed, dict)):
        return False
    try:
        every = labelled(observed, "observed", with_every_column(observed))[0]
    except TypeError:
        return False
    own = Labels.of(observed, "observed")
    return bool(own.key_columns and sizes & ({every.size, every.shape[-1]} - {own.size}))
