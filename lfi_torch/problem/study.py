"""A study: several experiments, which one simulator runs one at a time.

The study has D parameters, of which a simulation takes d. A row is (θ, inputs, e): those d, the
numeric inputs, and the number of the experiment.
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from scipy import stats
from torch import Tensor

from lfi_torch.problem.arrays import Array
from lfi_torch.problem.experiments import Experiment, Varying
from lfi_torch.problem.hierarchy import HierarchicalPrior, Hierarchy
from lfi_torch.problem.labels import labelled, labels_in, unlabelled
from lfi_torch.problem.matching import OutputMismatch
from lfi_torch.problem.prior import Prior, PriorFactor
from lfi_torch.problem.roster import EXPERIMENT, Roster, spelt_out
from lfi_torch.problem.simulations import Simulations
from lfi_torch.problem.simulators import Simulator
from lfi_torch.problem.study_runs import StudySimulator, StudySummariser

MAX_EXPERIMENTS = 2000  # the sampler's time and the draws' memory are linear in their number
MAX_VALUES = 200_000  # observed in all; each simulation is set beside every one of them
_DECADES_APART = 30  # the ratio of two positive values of an input that calls for a log scale


def experiments_in(observed: Any) -> dict[str, Experiment] | None:
    """The experiments in `observed`, by name; None if it is a single data set."""
    if isinstance(observed, Experiment):
        return {"experiment": observed}
    if isinstance(observed, list | tuple) and observed and isinstance(observed[0], Experiment):
        observed = dict(enumerate(observed))
    if not isinstance(observed, dict | Mapping) or hasattr(observed, "data_vars"):
        return None
    others = [name for name, part in observed.items() if not isinstance(part, Experiment)]
    if len(others) == len(observed):
        return None
    if others:
        raise TypeError(
            f"observed[{others[0]!r}] is no lfi.Experiment, as the others are. Wrap it in one."
        )
    if len(observed) > MAX_EXPERIMENTS:
        raise ValueError(
            f"observed has {len(observed):,} experiments; the limit is {MAX_EXPERIMENTS:,}. Fit a "
            "random subset of them, or join replicates of one condition into one experiment."
        )
    if len(named := {str(name): part for name, part in observed.items()}) < len(observed):
        raise ValueError("Two experiments have names that print alike. Rename one.")
    return named


class _RowPrior(Prior):
    most_parameters = math.inf


class Study:
    """The E `experiments`, each as a problem that `build(prior, observed, noise)` makes.

    Attributes:
        prior: of all D parameters.
        own: the marginal prior of one experiment's d parameters.
        hierarchy: the structure of the prior; None if no parameter varies.
        columns: (E, d), where each experiment's own parameters lie among all D.
        problems: each experiment's, under the prior `own`; None if it has no data.
        groups: (E,), a label that is shared by experiments whose other inputs are equal.
    """

    def __init__(
        self,
        prior: Any,
        experiments: Mapping[str, Experiment],
        noise: Any,
        build: Callable[[Prior, Any, Any], Any],
    ) -> None:
        self.experiments, self.names = dict(experiments), list(experiments)
        self.hierarchy: Hierarchy | None = None
        if isinstance(prior, Mapping) and any(isinstance(p, Varying) for p in prior.values()):
            self.hierarchy = Hierarchy(prior, self.names)
            self.prior: Prior = HierarchicalPrior(self.hierarchy)
            self.own, self.columns = self.hierarchy.own, self.hierarchy.columns
        else:
            self.prior = self.own = prior if isinstance(prior, Prior) else Prior(prior)
            self.columns = torch.arange(len(self.own.names)).expand(len(self.names), -1)
        self.size = len(self.own.names)
        self.roster = Roster.of(self.own.names, {k: e.inputs for k, e in experiments.items()})
        self.known_inputs = self.roster.numbers  # those that the emulator's scales must cover
        self.groups = self._groups()
        self.problems = [self._problem(name, noise, build) for name in self.names]
        stated = [problem for problem in self.problems if problem is not None]
        if not stated:
            raise ValueError("No experiment has any data. At least one needs a measurement.")
        if (count := sum(problem.summariser.size for problem in stated)) > MAX_VALUES:
            raise ValueError(
                f"The experiments hold {count:,} values; the limit is {MAX_VALUES:,}. Thin the "
                "longest series, or fit a subset of the experiments."
            )
        self.observed = np.concatenate([problem.observed_summaries for problem in stated])
        self.noise_columns = sorted({i for p in stated if p.noise for i in p.noise.parameters})
        self.keeps_raw = stated[0].noise is not None  # even under a summary
        if stated[0].summary and any((p.noise is not None) != self.keeps_raw for p in stated):
            raise ValueError("With a summary=, every experiment must have a noise, or none may.")
        each = tuple(problem and problem.summariser for problem in self.problems)
        self.summariser = StudySummariser(None, (1,), each=each, names=self.names)

    def simulator_of(self, simulator: Simulator) -> StudySimulator:
        """The user's `simulator`, checked against the parameters and the inputs."""
        inputs = [experiment.inputs for experiment in self.experiments.values()]
        simulator = simulator.bound(self.own.signature, list(inputs[0]))
        simulator.check_inputs(dict(zip(self.names, inputs)))
        noisy = any(problem and problem.noise for problem in self.problems)
        simulator = simulator.suited_to(self.own, self.noise_columns if noisy else None)
        return StudySimulator(simulator, self.own.names, inputs)

    def with_summariser(self, **changes: Any) -> "Study":
        """A copy whose summariser has these `changes`."""
        study = object.__new__(Study)
        vars(study).update(vars(self), summariser=replace(self.summariser, **changes))
        return study

    @cached_property
    def row_prior(self) -> Prior:
        """A distribution over rows, which gives the numeric inputs a scale as parameters have."""
        inputs = {
            name: _covering(values)
            for name, values in zip(self.roster.numeric, self.known_inputs.T)
        }
        number = stats.randint(0, len(self.names))
        return _RowPrior({"": PriorFactor(self.own), **inputs, EXPERIMENT: number})

    def rows(self, own: Tensor, experiments: Tensor) -> Tensor:
        """Rows (..., m, d + I + 1), from the parameters `own` (..., m, d) of `experiments` (m,)."""
        inputs = torch.from_numpy(self.roster.numbers)[experiments]
        rest = torch.cat([inputs, experiments[:, None]], 1)
        return torch.cat([own, rest.expand(*own.shape[:-1], -1)], -1)

    def presented(self, table: Simulations) -> Simulations:
        """The rows of a run's `table` as the user sees them."""
        return self.roster.presented(table)

    def cover(self, table: Simulations) -> None:
        """Stretch the inputs' scales over the rows of a `table` from another study."""
        self.known_inputs = np.vstack([self.roster.numbers, table.theta[:, self.size : -1]])
        vars(self).pop("row_prior", None)

    def tabulated(self, given: Simulations, strict: bool = True) -> Simulations:
        """The user's `given` simulations as rows of the run's table, with their whole outputs.

        Rows that can inform no experiment are refused if `strict`, and otherwise left out.
        """
        roster, given = self.roster, given.with_inputs_apart(list(self.roster.inputs[0]))
        given = given.at_fixed_values(self.own.signature).with_parameters(self.own.names)
        sole = self.names[0] if len(self.names) == 1 else None
        names: list[Any] = list(given.experiments or ()) or [sole] * len(given)
        try:
            places = [
                roster.placed(name, {key: values[row] for key, values in given.inputs.items()})
                for row, name in enumerate(names)
            ]
        except ValueError as error:
            raise ValueError(
                f"In simulations: {error} Give each row's experiment or its inputs, as in "
                "lfi.Simulations(theta, outputs, experiments=names)."
            ) from None
        if None in places and strict:
            raise ValueError(
                f"Row {places.index(None)} of simulations has inputs that no experiment has, and "
                "they are not numbers, so it can inform none of them. Leave out such rows."
            )
        outputs = [output for output, place in zip(given.whole_outputs(), places) if place]
        given = given.take(torch.tensor([place is not None for place in places], dtype=torch.bool))
        ends, errors, whole = (
            [[*place[0], place[1]] for place in places if place],
            dict(given.errors),
            {},
        )
        for row, (output, (*_, number)) in enumerate(zip(outputs, ends)):
            output = output and self._with_labels(int(number), *output)
            if output and self._is_usable(int(number), *output):
                whole[row] = output
            else:
                errors.setdefault(row, "Given as a failure.")
        failed = ~np.isin(np.arange(len(given)), list(whole))
        rows = np.hstack(
            [given.theta.numpy(), np.reshape(ends, (len(given), len(roster.numeric) + 1))]
        )
        errors = {row: text for row, text in errors.items() if failed[row]}
        summaries = np.where(failed, np.nan, 0.0)[:, None]
        return Simulations.sharing(
            rows,
            summaries,
            failed,
            names=roster.columns,
            errors=errors,
            fixed=self.own.fixed,
            whole=whole,
        )

    def _with_labels(self, number: int, text: str, values: Array) -> tuple[str, Array]:
        """A bare row of numbers is taken to be shaped like its experiment's data."""
        if labels_in(text) != unlabelled(values.shape):
            return text, values
        values = self.summariser.unpadded(number, values)
        return unlabelled(values.shape).text, values.reshape(-1)

    def _is_usable(self, number: int, text: str, values: Array) -> bool:
        try:
            return bool(self.summariser.usable(number, labels_in(text), values[None])[0])
        except OutputMismatch as error:
            raise type(error)(
                f"simulations of the experiment {self.names[number]!r}: {error}"
            ) from None

    def _problem(self, name: str, noise: Any, build: Callable[[Prior, Any, Any], Any]) -> Any:
        experiment = self.experiments[name]
        if _is_empty(experiment.observed):
            return None
        try:
            own_noise = noise if experiment.noise is None else experiment.noise
            return build(self.own, experiment.observed, own_noise)
        except (TypeError, ValueError) as error:
            kind = TypeError if isinstance(error, TypeError) else ValueError
            raise kind(f"In the experiment {name!r}: {error}") from error

    def _groups(self) -> Array:
        others = [key for key in self.roster.inputs[0] if key not in self.roster.numeric]
        texts = [
            spelt_out([own.inputs[key] for key in others]) for own in self.experiments.values()
        ]
        numbers = {text: number for number, text in enumerate(dict.fromkeys(texts))}
        return np.array([numbers[text] for text in texts])


def _is_empty(observed: Any) -> bool:
    try:
        labels, values = labelled(np.nan if observed is None else observed, "observed")
        return bool(np.isnan(values.reshape(-1)[labels.without_times[1]]).all())
    except TypeError:  # it holds more than numbers, which is the summary's affair
        return False


def _covering(values: Array) -> Any:
    """A distribution that spans `values` (n,), on a log scale if they lie decades apart."""
    low, high = values.min(), values.max()
    least = values[values > 0].min(initial=math.inf)
    if low >= 0 and high > _DECADES_APART * least:
        shift = least * (low == 0)
        return stats.loguniform(0.9 * least, 1.1 * high + shift, loc=-shift)
    margin = (high - low or abs(low) or 1.0) / 10
    start = max(low - margin, low / 2) if low > 0 else low - margin
    return stats.uniform(start, high + margin - start)
