"""The result that every method returns."""

import math
import os
import pickle
import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict
from functools import cached_property, partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from lfi_torch._utils.arguments import checked_integer, optional_module
from lfi_torch.posterior import checks
from lfi_torch.posterior.evidence import Evidence, EvidenceRecord
from lfi_torch.posterior.export import as_arviz, as_html, as_text
from lfi_torch.posterior.misfit import observation_finding
from lfi_torch.posterior.report import Finding, Report
from lfi_torch.posterior.residuals import ResidualSeries
from lfi_torch.posterior.saving import write_archive
from lfi_torch.posterior.sensitivity import Sensitivity
from lfi_torch.posterior.unsupported import Unsupported
from lfi_torch.problem.arrays import Array, as_array
from lfi_torch.problem.prior import Prior
from lfi_torch.problem.simulations import Simulations
from lfi_torch.tables.text import replaced, write_table

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_COLUMNS = "mean", "sd", "5%", "median", "95%"
_MOST_LISTED = 12  # experiments, whose own parameters a summary lists in full
EARLIER_SHARE = 0.8  # of the simulations, for the check that the answer has settled
_NUMERICAL_FAULTS = ArithmeticError, RuntimeError, np.linalg.LinAlgError
REFERENCE_DRAWS = 4000  # the Monte Carlo error of a mean is then under 0.02 sd
_CHECK_PRIOR_DRAWS = 8000  # enough to place the 0.1% quantile, which the edge check uses
_PLOT_PRIOR_DRAWS = 100_000  # only a few fall in the range of a narrow posterior's plot


class FittedOutputs(NamedTuple):
    """The data and the model's fit to them. Each array's later axes are those of one output."""

    observed: Array  # a row for each independent draw, with NaN at the gaps
    outputs: Array  # the model's, at posterior draws
    errors: Array  # draws of the measurement error


class Posterior(ABC):
    """The result of `lfi.infer`: a distribution over the d inferred parameters.

    Tensors are float64, on the CPU and in the user's units. A feature that the method lacks, such
    as `predict` after ABC, raises an error that names a method which has it.

    Attributes:
        names: the d parameters' names, in the order of every `theta`.
        simulations: all that the run holds, failures included. Outputs are free of `noise`.
        notes: what the method chose, in plain words.
        warnings: the method's own warnings about the result. `check` adds others.
        prior: the problem's prior; None for a loaded run.
        observed_summaries: (k,), or (m, k) for independent draws.

    Examples:
        >>> noise = lfi.noise.Normal(1.0)
        >>> problem = lfi.Problem({"mu": stats.norm()}, lambda t, rng: t, [1.0], noise=noise)
        >>> posterior = lfi.infer(problem, budget=10, seed=0, progress=False)
        >>> posterior.sample(200, seed=0).shape
        torch.Size([200, 1])
        >>> round(float(posterior.expectation(lambda theta: theta[:, 0])), 1)
        0.5
        >>> posterior.check()["edge"].passed
        True
        >>> posterior.predict(50, seed=0).shape
        torch.Size([50, 1])
    """

    prior: Prior | None = None
    observed_summaries: Array | None = None
    _refit: Callable[[Simulations], "Posterior | None"] | None = None

    def __init__(self, names: Sequence[str], simulations: Simulations) -> None:
        self.names = list(names)
        self.simulations = simulations
        self._compared = simulations  # as the method saw them, if the driver added noise to them
        self.notes: list[str] = []
        self.warnings: list[str] = []

    @abstractmethod
    def sample(self, n: int, seed: int | None = None) -> Tensor:
        """Equally weighted draws (n, d), in the user's units and inside the prior.

        Args:
            n: the number of draws.
            seed: fixes the draws. By default they differ from call to call.
        """

    @abstractmethod
    def log_prob(self, theta: Any) -> Tensor:
        """The log density (...) at `theta` (..., d), up to a constant."""

    @abstractmethod
    def map(self) -> Tensor:
        """The parameters (d,) of highest density, in the user's units."""

    def warn(self, message: str) -> None:
        """Raise a warning now, and keep it for `summary`."""
        self.warnings.append(message)
        warnings.warn(message, RuntimeWarning, stacklevel=2)

    @cached_property
    def reference_draws(self) -> Tensor:
        """The fixed draws (4000, d) behind `expectation`, `summary` and `plot`."""
        return self.sample(REFERENCE_DRAWS, seed=0)

    def expectation(self, f: Callable[[Tensor], Any]) -> Tensor:
        """The posterior mean (...) of `f`, which maps draws (n, d) to values (n, ...)."""
        return values_at(f, self.reference_draws).mean(0)

    def summary(self) -> str:
        """A table to print: each parameter's mean, sd and quantiles, then notes and warnings."""
        table = as_text(["", *_COLUMNS], self._table())
        return "\n".join([table, *self._remarks(self.check().warnings)])

    def check(self) -> Report:
        """Run the diagnostics that need no new simulations, and return their `Report`.

        Where the method allows, they test the surrogate's held-out predictions, the fit to the
        observation, the change over the last simulations, the sampler, the prior's edges, and
        whether the data inform each parameter. `lfi.checks` has those that simulate.
        """
        findings = self._findings  # which may add to the warnings
        others = [words for words in self.warnings if words not in map(str, findings)]
        return Report([*findings, *(Finding("method", False, words) for words in others)])

    def log_evidence(self) -> Evidence:
        """The log marginal likelihood of the data in the user's units, and its standard error.

        With a `summary`, it is that of the summaries. The error counts the emulator's uncertainty
        and the Monte Carlo error. To set models side by side, use `lfi.compare`.
        """
        return Evidence(self._evidence.value, self._evidence.error)

    def log_likelihood(self, theta: Any) -> Tensor:
        """log p(observed | θ) (...) at `theta` (..., d), in the user's units, with autograd."""
        raise self._unsupported("a likelihood")

    def predict(self, n: int, noise: bool = True, seed: int | None = None) -> Tensor:
        """Posterior predictive draws (n, *output shape) from the emulator, gaps included.

        Args:
            n: the number of draws.
            noise: whether to add the problem's measurement error. A random simulator's own
                variation is always there.
            seed: fixes the draws.
        """
        raise self._unsupported(
            "an emulator to predict with", "or lfi.checks.predictive, which simulates"
        )

    def sensitivity(self) -> Sensitivity:
        """Each output's Sobol indices over the prior, and how far the data narrowed that prior."""
        raise self._unsupported("an emulator for Sobol indices")

    def as_prior(self) -> Prior:
        """This posterior as the prior of another problem, with its correlations and bounds.

        To add parameters, write `posterior.as_prior() | {"sigma": stats.lognorm(1)}`.
        """
        raise self._unsupported("a posterior density to serve as a prior")

    def plot(self, truth: Any = None) -> "Figure":
        """A corner plot of the posterior, with the prior. The figure is returned, not shown.

        Args:
            truth: parameters to mark, as values (d,) or a dict by name.
        """
        return self._corner(truth)

    def to_arviz(self, n: int = 1000, chains: int = 4, seed: int | None = 0) -> Any:
        """`chains` sets of `n` draws for ArviZ, with the observed summaries.

        The draws are not Markov chains, so ArviZ's R-hat says nothing about them: use `check`.
        """
        optional_module("arviz", "arviz")
        shape = checked_integer("chains", chains), checked_integer("n", n), -1
        draws = self.sample(shape[0] * shape[1], seed).numpy().reshape(shape)
        return as_arviz(self.names, draws, self.observed_summaries)

    def to_pandas(self, n: int = REFERENCE_DRAWS, seed: int | None = 0) -> Any:
        """`n` draws as a `DataFrame`, with a column for each parameter."""
        pandas = optional_module("pandas", "arviz")
        return pandas.DataFrame(self.sample(n, seed).numpy(), columns=self.names)

    def to_csv(
        self, path: str | os.PathLike[str], n: int = REFERENCE_DRAWS, seed: int | None = 0
    ) -> None:
        """Write `n` draws, under a header of the parameters' names."""
        rows = self.sample(n, seed).tolist()
        with replaced(path) as file:
            write_table(file, self.names, rows)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write one file, which `lfi.load` reads back with no user code.

        It holds the simulations, 4,000 draws, the MAP, the notes, any evidence and the checks.
        """
        table = self.simulations
        findings = [asdict(finding) for finding in self.check()]
        facts = {
            "names": self.names,
            **table.annotations(),
            "errors": list(table.errors.items()),
            "notes": self.notes,
            "warnings": self.warnings,
            "evidence": self._stored_evidence(),
            "findings": [f | {"passed": _plain_verdict(f["passed"])} for f in findings],
        }
        tensors = {"draws": self.reference_draws, "map": self.map(), "theta": table.theta}
        tensors |= {"summaries": table.summaries, "failed": table.failed}
        arrays = {name: tensor.numpy() for name, tensor in tensors.items()}
        arrays |= {} if self.observed_summaries is None else {"observed": self.observed_summaries}
        write_archive(Path(path).expanduser(), facts, arrays)

    def condition(self, observed: Any, noise: Any = None) -> "Posterior":
        """The posterior for other data from the same simulations, if the method can give it.

        Args:
            observed: the new data, shaped like the problem's.
            noise: their measurement error. By default the problem's.
        """
        raise self._unsupported("a way to condition on other data")

    def earlier(self, n: int) -> "Posterior | None":
        """The posterior from the first `n` simulations; None if the method cannot give it."""
        n = checked_integer("n", n)
        if self._refit is None:
            return None
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", RuntimeWarning)  # they would concern the earlier one
            result = self._refit(self._compared.head(n))
            return result if result is not None and len(result.reference_draws) else None

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.names}, {len(self.simulations)} simulations)"

    def __reduce__(self) -> tuple[Any, ...]:
        from lfi_torch.posterior.pickling import pickled

        return pickle.loads, (pickled(self, Posterior),)

    def __copy__(self) -> "Posterior":
        twin = object.__new__(type(self))
        vars(twin).update(vars(self))
        return twin

    def _repr_html_(self) -> str | None:
        return as_html(["", *_COLUMNS], self._table(), self._remarks(self.check().warnings))

    def _unsupported(self, what: str, otherwise: str = "") -> Unsupported:
        return Unsupported(
            f"{type(self).__name__} does not have {what}. Use the default method, "
            "lfi.EmulatedLikelihood(), which can take this run's simulations as simulations="
            f"{'; ' * bool(otherwise)}{otherwise}."
        )

    @cached_property
    def _evidence(self) -> EvidenceRecord:
        raise self._unsupported("a normalised likelihood, so it has no evidence")

    def _evidences_of(
        self, posteriors: Mapping[str, "Posterior"]
    ) -> tuple[dict[str, EvidenceRecord], list[str]]:
        """The evidences of results like this one, for a comparison; and notes on them."""
        records = {}
        for name, posterior in posteriors.items():
            try:
                records[name] = posterior._evidence
            except Unsupported as error:
                raise Unsupported(f"{name!r} cannot be compared. {error}") from None
        return records, []

    def _stored_evidence(self) -> dict[str, Any]:
        """The evidence as JSON, or the reason why there is none."""
        try:
            return asdict(self._evidence)
        except (Unsupported, *_NUMERICAL_FAULTS) as error:
            return {"refusal": str(error)}

    def _error_for_stopping(self, tolerance: float) -> float:
        """The error to compare with `tolerance`, in posterior sds; infinite if it is not known."""
        return math.inf

    def _table(self) -> list[list[str]]:
        draws = self.reference_draws
        levels = draws.new_tensor([0.05, 0.5, 0.95])
        quantiles = draws.quantile(levels, dim=0, interpolation="nearest")
        table = torch.cat([draws.mean(0)[None], draws.std(0)[None], quantiles]).T
        varying = self._varying
        count = max(map(len, varying.values()), default=0)
        shown = list(range(len(self.names) - (count > _MOST_LISTED) * count * len(varying)))
        for first in range(len(shown), len(self.names), count or 1):
            order = table[first : first + count, 3].argsort()
            shown += (first + order[[0, count // 2, -1]]).tolist()
        return [[self.names[i], *_cells(table[i])] for i in shown]

    @property
    def _varying(self) -> dict[str, list[str]]:
        """Each varying parameter -> the experiments. Their values are the last of `names`."""
        own = [name for name in self.simulations.names or () if self.simulations.experiments]
        found = {
            name: [
                entry[len(name) + 1 : -1] for entry in self.names if entry.startswith(f"{name}[")
            ]
            for name in own
        }
        return {name: experiments for name, experiments in found.items() if experiments}

    @property
    def _prior_of_shared(self) -> Prior | None:
        """The prior of the parameters that do not vary between experiments."""
        return self.prior

    def _remarks(self, cautions: Sequence[str]) -> list[str]:
        count = f"{len(self.simulations)} simulations, {int(self.simulations.failed.sum())} failed."
        if (most := max(map(len, self._varying.values()), default=0)) > _MOST_LISTED:
            count = (
                f"Of {most} experiments, the lowest, the middle and the highest are shown; "
                f"to_pandas() has them all.\n{count}"
            )
        return [count, *self.notes, *(f"Warning: {caution}" for caution in cautions)]

    @cached_property
    def _held_out(self) -> checks.HeldOut | None:
        """The surrogate's held-out predictions; None if the method has no surrogate."""
        return None

    def _fitted_outputs(self) -> FittedOutputs | None:
        """The fit to the data; None if the method has no emulator of the noise-free outputs."""
        return None

    def _residual_series(self) -> list[ResidualSeries]:
        """The data's residuals under the stated noise; none if that was not applied exactly."""
        return []

    def _sampler_finding(self) -> Finding | None:
        return None

    def _checks(self) -> dict[str, Callable[[], Finding | None]]:
        """Each check's name, and the function that makes it."""
        makers: dict[str, Callable[[], Finding | None]] = {
            "surrogate": lambda: self._held_out and checks.surrogate_finding(self._held_out),
            "observation": self._observation_finding,
            "stability": self._stability_finding,
            "sampler": self._sampler_finding,
        }
        return makers | self._checks_of_the_prior()

    def _checks_of_the_prior(self) -> dict[str, Callable[[], Finding | None]]:
        if self.prior is None:
            return {}
        draws = self.reference_draws.numpy()
        prior_draws = self.prior.sample(_CHECK_PRIOR_DRAWS, seed=0).numpy()
        return {
            "edge": partial(checks.edge_finding, self.prior, draws, prior_draws),
            "information": partial(checks.information_finding, self.names, draws, prior_draws),
        }

    @cached_property
    def _findings(self) -> list[Finding]:
        found = []
        for name, make in self._checks().items():
            try:
                found.append(make())
            except _NUMERICAL_FAULTS as error:
                # A refit that breaks must not cost the user the summary of a finished run.
                found.append(Finding(name, False, f"The {name} check could not be made: {error}"))
        return [finding for finding in found if finding]

    def _scaled(self, theta: Tensor) -> Array:
        return (theta if self.prior is None else self.prior.to_scaled(theta)).numpy()

    def _beside_the_observation(self) -> tuple[Tensor, Tensor, Array]:
        """The successes' parameters (n, d) and data (n, k), and the observed data (m, k)."""
        assert self.observed_summaries is not None
        table = self._compared
        good = ~table.failed
        return table.theta[good], table.summaries[good], np.atleast_2d(self.observed_summaries)

    def _observation_finding(self) -> Finding | None:
        if self.observed_summaries is None:
            return None
        theta, summaries, observed = self._beside_the_observation()
        seen = np.flatnonzero(np.isfinite(observed).all(0))
        return observation_finding(
            self._scaled(theta),
            summaries.numpy()[:, seen],
            observed[:, seen],
            self._scaled(self.reference_draws),
            seen,
        )

    def _earlier_draws(self, n: int) -> Tensor | None:
        earlier = self.earlier(n)
        return None if earlier is None else earlier.reference_draws

    def _stability_finding(self) -> Finding:
        sizes = max(1, round(EARLIER_SHARE * len(self.simulations))), len(self.simulations)
        if self.prior is None or (earlier := self._earlier_draws(sizes[0])) is None:
            return Finding(
                "stability",
                None,
                "This result cannot be refitted to fewer simulations.",
                "To see whether it has settled, compare it with a run from another seed.",
            )
        before, after = self._scaled(earlier), self._scaled(self.reference_draws)
        return checks.stability_finding(self.prior.scaled_names, before, after, sizes)

    def _corner(self, truth: Any, paths: tuple[Array, Array] | None = None) -> "Figure":
        from lfi_torch.posterior.plots import corner
        from lfi_torch.posterior.population_plot import population_figure

        prior, draws, fixed = (
            self._prior_of_shared,
            self.reference_draws.numpy(),
            self.simulations.fixed,
        )
        prior_draws = None if prior is None else prior.sample(_PLOT_PRIOR_DRAWS, seed=0).numpy()
        if isinstance(truth, Mapping):
            truth = {name: value for name, value in truth.items() if name not in fixed}
        if not (varying := self._varying):
            return corner(draws, self.names, checked_truth(truth, self.names), paths, prior_draws)
        if isinstance(truth, Mapping):  # the truth is seldom known for every experiment
            truth = dict.fromkeys(self.names, math.nan) | dict(truth)
        marked = checked_truth(truth, self.names)
        return population_figure(self.names, draws, varying, marked, prior_draws)


def checked_truth(truth: Any, names: Sequence[str]) -> Array | None:
    """The true parameters (d,), from a dict or from values in the order of `names`."""
    if isinstance(truth, Mapping):
        if set(truth) != set(names):
            raise ValueError(f"truth must have the keys {list(names)}; got {list(truth)}.")
        truth = [truth[name] for name in names]
    marked = None if truth is None else as_array(truth, "truth").reshape(-1)
    if marked is not None and len(marked) != len(names):
        raise ValueError(f"truth must hold one value for each of {list(names)}; got {marked}.")
    return marked


def bind(
    posterior: Posterior,
    prior: Prior | None,
    observed_summaries: Array | None,
    refit: Callable[[Simulations], Posterior | None] | None = None,
) -> None:
    """Give `posterior` what its checks need. `refit` is the method, on part of the simulations."""
    posterior.prior, posterior.observed_summaries = prior, observed_summaries
    posterior._refit = refit


def values_at(f: Callable[[Tensor], Any], draws: Tensor) -> Tensor:
    """A user's function of all the draws (n, d) at once: (n, ...)."""
    values = torch.from_numpy(as_array(f(draws.clone()), "The result of f"))
    if values.shape[:1] != draws.shape[:1]:
        raise ValueError(
            f"f gets all the draws at once, with shape {tuple(draws.shape)}, and must return "
            f"a value for each; it gave shape {tuple(values.shape)}. Index as theta[:, 0]."
        )
    return values


def _plain_verdict(passed: Any) -> bool | None:
    return None if passed is None else bool(passed)


def _cells(row: Tensor) -> list[str]:
    """A mean, an sd and quantiles, with enough digits for a narrow posterior's to differ."""
    ratio = (row[0].abs() / row[1]).nan_to_num(1.0, 1.0).clamp(10, 1e14)
    digits = 3 + int(ratio.log10())
    return [f"{value:.{4 if i == 1 else digits}g}" for i, value in enumerate(row.tolist())]
