"""The evidence, or marginal likelihood, and what makes two evidences comparable.

    Z = ∫ p(observed | θ) p(θ) dθ

Z is estimated by importance sampling. The proposal is the Gaussian mixture that the sampler fitted
to the posterior, with a share of the prior so that the weights stay bounded (defensive importance
sampling; Hesterberg 1995, doi:10.1080/00401706.1995.10484303).
"""

import hashlib
import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Generator

from lfi_torch._utils.numerics import in_chunks
from lfi_torch.posterior.smc import Population
from lfi_torch.problem.alignment import same_order
from lfi_torch.problem.arrays import Array
from lfi_torch.problem.labels import Labels, labelled_like
from lfi_torch.problem.problem import Problem
from lfi_torch.problem.summaries import observed_values, rows_of

_MIXTURE_DRAWS, _PRIOR_DRAWS = 9500, 500  # for a Monte Carlo error of about 0.01
_CHUNK = 5000  # rows at a time, to bound the memory

# The kinds of entry in the data. Each gives a likelihood in different units.
DENSITY, INTEGER, POINT_MASS, CONSTANT, REDUNDANT = "dipcr"
_KINDS = {
    DENSITY: "continuous",
    INTEGER: "an integer",
    POINT_MASS: "a value that recurs exactly",
    CONSTANT: "constant",
    REDUNDANT: "a function of the other outputs",
}
# A density at an integer is about the probability of its unit cell, and a constant has one of 1.
_COMPATIBLE = [{DENSITY, INTEGER}, {INTEGER, CONSTANT}, {POINT_MASS, CONSTANT}]


class Evidence(NamedTuple):
    """A log marginal likelihood, and its standard error."""

    value: float
    error: float


@dataclass(frozen=True)
class ComparedData:
    """A fingerprint of the data whose probability an evidence is. It holds no code to store.

    Attributes:
        digest: a hash of the observed values that were compared, after any summary.
        summary: the summary function's values on other data, which tell two such functions apart.
            It is empty if the function refuses other data, and None if there is no function.
        kinds: a letter, such as `DENSITY`, for each compared column; empty if they need not agree.
        labels: the compared values' labels, as JSON; None if they have none.
    """

    digest: str
    summary: list[float] | None
    kinds: str = ""
    labels: dict[str, Any] | None = None

    @classmethod
    def of(cls, problem: Problem, kinds: str = "") -> "ComparedData":
        """The data that a likelihood of `problem` is about."""
        if problem.study is not None:
            each = {
                name: own for name, own in zip(problem.study.names, problem.study.problems) if own
            }
            parts = [cls.of(each[name]) for name in sorted(each)]
            digest = hashlib.sha256(" ".join(part.digest for part in parts).encode()).hexdigest()
            return cls(digest, parts[0].summary, kinds)
        seen = problem if problem.summary is None else problem.compared()
        probe = None if problem.summary is None else _probe(problem)
        labels = seen.summariser.stored_labels
        described = None if labels is None else labels.to_json()
        return cls(_digest(seen.observed_summaries), probe, kinds, described)

    def difference(self, other: "ComparedData") -> str | None:
        """Why the two evidences cannot be compared; None if they can."""
        same_summary = not (self.summary and other.summary) or (
            len(self.summary) == len(other.summary) and np.allclose(self.summary, other.summary)
        )
        ours, theirs = Labels.from_json(self.labels), Labels.from_json(other.labels)
        same = self.digest == other.digest and (not ours or not theirs or same_order(ours, theirs))
        if not same and self.summary is None and other.summary is None:
            return (
                "they were fitted to different data, or to the same data in another order, in "
                "other units or with other gaps. Give both the same observed"
            )
        if not same or not same_summary:
            return (
                "they were fitted to different data or different summaries of them. Give both the "
                "same observed and the same summary=, or none"
            )
        for place in range(max(len(self.kinds), len(other.kinds)) if self.kinds else 0):
            first, second = (kinds[place % len(kinds)] for kinds in (self.kinds, other.kinds))
            if first != second and {first, second} not in _COMPATIBLE:
                return (
                    f"output {place} is {_KINDS[first]} in the first and {_KINDS[second]} in the "
                    "second, so their likelihoods are in different units. Leave it out with a "
                    "summary=, or give both a noise="
                )
        return None


@dataclass(frozen=True)
class EvidenceRecord:
    """A log evidence and its standard error, with all that a comparison of models needs.

    Attributes:
        data: what it is the probability of.
        doubts: warnings about its accuracy. Stored runs hold them under this name.
    """

    value: float
    error: float
    data: ComparedData
    doubts: list[str]

    @classmethod
    def from_json(cls, fields: dict[str, Any]) -> "EvidenceRecord":
        """The record that `dataclasses.asdict` turned into `fields`."""
        return cls(
            fields["value"], fields["error"], ComparedData(**fields["data"]), fields["doubts"]
        )


def log_normalising_constant(population: Population, generator: Generator) -> Evidence:
    """The log normalising constant of the population's target, with its Monte Carlo error."""
    prior, mixture = population.target.prior, population.proposal
    x = torch.cat(
        [mixture.sample(_MIXTURE_DRAWS, generator), prior.draw_scaled(_PRIOR_DRAWS, generator)]
    )
    log_prior = prior.scaled_log_prob(x)
    # Each density counts by its number of draws, so the weights' sum is the estimate.
    log_proposal = torch.logaddexp(
        mixture.log_prob(x) + math.log(_MIXTURE_DRAWS), log_prior + math.log(_PRIOR_DRAWS)
    )
    log_weights = in_chunks(population.target.log_prob, x, _CHUNK) - log_proposal
    weights = log_weights.softmax(0)
    variance = float(weights.square().sum()) - 1 / len(x) + prior.normalising_variance
    return Evidence(float(log_weights.logsumexp(0)), math.sqrt(max(variance, 0)))


def _digest(values: Array) -> str:
    """A hash of `values` to six significant digits, so that single precision gives the same."""
    seen = values[~np.isnan(values)] + 0.0  # adding zero turns −0 into 0
    return hashlib.sha256(" ".join(map("{:.5e}".format, seen.tolist())).encode()).hexdigest()


def _probe(problem: Problem) -> list[float]:
    """The summary of a fixed perturbation of the data, as a fingerprint of the summary function."""
    summariser = (problem.measurement or problem).summariser
    example = rows_of(problem.observed)[0] if problem.iid else problem.observed
    try:
        _, values = observed_values(example, iid=False)
        moved = np.roll(values, 1) + np.arange(values.size).reshape(values.shape) ** 2 % 5
        return np.nan_to_num(summariser(labelled_like(example, moved))).tolist()
    except Exception:  # the data are not numbers, or the user's summary refuses these
        return []
