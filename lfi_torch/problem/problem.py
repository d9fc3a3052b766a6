"""A prior, a simulator and an observation, checked and converted once."""

import copy
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import torch

from lfi_torch.problem.arrays import Array
from lfi_torch.problem.columns import Columns
from lfi_torch.problem.distances import Distance, distances, euclidean
from lfi_torch.problem.gaps import MaskedSummary, shared_gaps, without_missing_draws
from lfi_torch.problem.labels import Labels, is_labelled, labelled_like
from lfi_torch.problem.measurement import Measurement
from lfi_torch.problem.noise.base import Noise
from lfi_torch.problem.noise.binding import bound_noise
from lfi_torch.problem.prior import Prior
from lfi_torch.problem.simulators import Plain, Reparameterized, Simulator
from lfi_torch.problem.summaries import OnBareArrays, Summariser, rows_of, summarise_observed
from lfi_torch.problem.tensors import OnTensors


class Problem:
    """What to infer, and from what.

    Args:
        prior: a dict of scipy or torch distributions, in which a number fixes a parameter; one
            joint distribution; or an `lfi.Prior`.
        simulator: `f(theta, rng)`, with `theta` a float64 array in the prior's order, fixed
            parameters included, and `rng` a numpy Generator; or one of `lfi.simulators`. None if
            simulations are run elsewhere.
        observed: the data, shaped like one output of the simulator. Its masked entries are gaps,
            which are left out of the comparison.
        summary: data -> vector (k,). By default the data, flattened.
        distance: (summaries (k,), observed summaries (k,)) -> number. By default Euclidean,
            with each summary scaled by its robust spread. Both functions get numpy arrays, or
            tensors if the simulator is `Reparameterized`.
        iid: whether the first axis of `observed` lists independent outputs.
        noise: the measurement error through which the output was observed: one of `lfi.noise`,
            or a function `(output (n, ...), theta (n, d)) -> torch distribution`. The simulator
            then returns its output without that error.
        skip_missing: whether NaN in `observed` marks a gap.

    Attributes:
        observed_summaries: array (k,), or (m, k) for m independent draws. It is what the stored
            simulations correspond to: with `noise` the raw data, and with NaN at the gaps.

    Examples:
        >>> def simulate(theta, rng):
        ...     return rng.normal(theta[0], 1, size=3)
        >>> lfi.Problem({"mu": stats.norm(0, 2)}, simulate, observed=[0.4, 1.3, 0.8])
        Problem(parameters=['mu'], summaries=3)
    """

    def __init__(
        self,
        prior: Any,
        simulator: Callable[..., Any] | Simulator | None = None,
        observed: Any = None,
        summary: Callable[[Any], Any] | None = None,
        distance: Distance | None = None,
        *,
        iid: bool = False,
        noise: Noise | Callable[..., Any] | None = None,
        skip_missing: bool = False,
    ) -> None:
        if observed is None:
            raise TypeError("observed is missing: pass the data, shaped like one simulator output.")
        for name, function in {"summary": summary, "distance": distance}.items():
            if function is not None and not callable(function):
                raise TypeError(f"{name} must be a function or None; got {function!r}.")
        self.prior = prior if isinstance(prior, Prior) else Prior(prior)
        self.simulator = (
            simulator if simulator is None or isinstance(simulator, Simulator) else Plain(simulator)
        )
        if self.simulator is not None:
            self.simulator = self.simulator.bound(self.prior.signature)
        self._stated: dict[str, Any] = {"summary": summary, "distance": distance, "iid": iid}
        self._stated |= {"noise": noise, "skip_missing": skip_missing}
        observed, gaps = without_missing_draws(observed, skip_missing, iid)
        if summary is not None and gaps is not None:
            example = rows_of(observed)[0] if iid else observed
            labels = Labels.of(example, "observed") if is_labelled(example) else None
            summary = MaskedSummary(summary, shared_gaps(gaps) if iid else gaps, labels)
        if isinstance(self.simulator, Reparameterized):
            summary = None if summary is None else OnTensors(summary)
            distance = (
                distance if distance is None or distance is euclidean else OnTensors(distance)
            )
        self.observed, self.summary, self.distance, self.iid = observed, summary, distance, iid
        self._summarised = summarise_observed(observed, summary, iid, gaps)
        self.summariser, self.observed_summaries = self._summarised
        self.noise = None if noise is None else self._bind_noise(noise, gaps)
        if distance is not None:  # a faulty one should fail now, not after the simulations
            first = np.atleast_2d(self.compared().observed_summaries)[0]
            distances(first[None], first, distance, np.ones_like(first))

    def __repr__(self) -> str:
        noise = "" if self.noise is None else f", noise={self.noise}"
        return f"Problem(parameters={self.prior.names}, summaries={self.summariser.size}{noise})"

    def restated(self, observed: Any, **changes: Any) -> "Problem":
        """This problem with other data, and with `changes` to its keyword arguments."""
        return Problem(self.prior, self.simulator, observed, **(self._stated | changes))

    def with_summary_of_arrays(self) -> "Problem":
        """This problem with a summary that sees no labels, as in the runs of format 1."""
        problem = self.restated(self.observed, summary=OnBareArrays(self._stated["summary"]))
        problem.summariser = replace(problem.summariser, columns=self.summariser.columns)
        return problem

    def in_order_of(self, other: "Problem") -> "Problem":
        """This problem, with its raw data labelled and ordered like those of the `other` one."""
        ours, theirs = self.summariser.labels, other.summariser.labels
        if ours is None or theirs is None or theirs.agrees_with(ours):
            return self
        example = rows_of(other.observed)[0] if other.iid else other.observed
        values = np.atleast_2d(self.observed_summaries)[:, theirs.places_in(ours, "observed")]
        draws = [labelled_like(example, row.reshape(theirs.shape)) for row in values]
        return self.restated(draws if self.iid else draws[0], skip_missing=True)

    def with_header(self, header: Sequence[str]) -> "Problem":
        """This problem, with names for the last axis of its observation, which is a bare array."""
        problem, columns = copy.copy(self), Columns(tuple(header), bare=True)
        problem.summariser = replace(self.summariser, columns=columns)
        return problem

    def with_varying_length(self) -> "Problem":
        """This problem, with outputs that may differ from the observation on their first axis."""
        problem = copy.copy(self)
        problem.summariser = replace(self.summariser, varying_length=True)
        return problem

    @cached_property
    def measurement(self) -> Measurement | None:
        """What turns a stored output into data like the observation; None if it is so already."""
        summariser, values = self._summarised
        gaps = np.isnan(np.atleast_2d(values))
        if self.noise is None and not gaps.any():
            return None
        compared = ~shared_gaps(gaps)
        shape = self.summariser.shape
        example = rows_of(self.observed)[0] if self.iid else self.observed
        return Measurement(self.noise, shape, summariser, compared, values[..., compared], example)

    def compared(self) -> "Problem":
        """This problem as a method sees it when `measurement` is applied to each output first."""
        if (measurement := self.measurement) is None:
            return self
        problem = copy.copy(self)
        whole, count = measurement.compared.all(), int(measurement.compared.sum())
        problem.summariser = measurement.summariser if whole else Summariser(None, (count,))
        problem.observed_summaries, problem.measurement = measurement.observed, None
        return problem

    def _bind_noise(self, noise: Any, gaps: Array | None) -> Noise:
        """Check `noise` against the raw data, which the run then stores in place of summaries."""
        try:
            raw, self.observed_summaries = summarise_observed(self.observed, None, self.iid, gaps)
        except (TypeError, ValueError) as error:
            error.add_note(
                "With noise=, the raw outputs are stored, so these limits hold for them."
            )
            raise
        observed = torch.from_numpy(np.atleast_2d(self.observed_summaries))
        bound = bound_noise(noise, self.prior, raw.shape, raw.labels, observed)
        self.summariser = replace(raw, support=bound.support)
        return bound
