"""Bayesian model comparison (Kass and Raftery 1995, doi:10.1080/01621459.1995.10476572).

P(model i | observed) ∝ P(model i) Z_i,    Bayes factor B_ij = Z_i / Z_j
"""

import math
from collections.abc import Mapping
from textwrap import fill
from typing import TYPE_CHECKING

import numpy as np
from scipy.special import softmax

from lfi_torch._utils.arguments import finite_number
from lfi_torch.posterior.evidence import EvidenceRecord
from lfi_torch.posterior.export import as_html, as_text
from lfi_torch.posterior.result import Posterior
from lfi_torch.posterior.unsupported import Unsupported

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_SUMMARY_CAVEAT = (
    "These are the Bayes factors of the summaries. Those of the whole data may differ, even if "
    "the summaries suffice for each model's parameters (Robert et al. 2011, arXiv:1102.4432)."
)
_COLUMNS = "log evidence", "error", "Bayes factor", "probability"


class Comparison:
    """The result of `lfi.compare`. Each dict is by the models' names, the most probable first.

    Attributes:
        log_evidences: of the observed data; for ABC, the log chance of acceptance.
        errors: their standard errors.
        bayes_factors: each model's evidence over that of the most probable one.
        probabilities: the posterior probability of each model, if one of them is true.
        notes: how the comparison was made.
        warnings: about the accuracy of the evidences.
    """

    def __init__(
        self, records: Mapping[str, EvidenceRecord], weights: Mapping[str, float], notes: list[str]
    ) -> None:
        scores = {name: record.value + math.log(weights[name]) for name, record in records.items()}
        names = sorted(scores, key=scores.__getitem__, reverse=True)
        best = records[names[0]]
        self.log_evidences = {name: records[name].value for name in names}
        self.errors = {name: records[name].error for name in names}
        self.bayes_factors = {name: math.exp(records[name].value - best.value) for name in names}
        self.probabilities = dict(zip(names, softmax([scores[name] for name in names]).tolist()))
        self.notes = notes + [_SUMMARY_CAVEAT] * (best.data.summary is not None)
        self.warnings = [f"{name}: {words}" for name in names for words in records[name].doubts]
        gap, error = (
            scores[names[0]] - scores[names[1]],
            math.hypot(*list(self.errors.values())[:2]),
        )
        if gap < 2 * error:
            self.notes.append(
                f"{names[0]} and {names[1]} differ by less than twice the error, so their order "
                "is not known."
            )

    def plot(self) -> "Figure":
        """Each model's log Bayes factor with two standard errors, and its probability."""
        from lfi_torch.posterior.plots import comparison_figure

        values = np.array(list(self.log_evidences.values()))
        parts = values - values[0], list(self.errors.values()), list(self.probabilities.values())
        return comparison_figure(list(self.errors), *map(np.asarray, parts))

    def __repr__(self) -> str:
        remarks = [fill(remark, 100) for remark in self._remarks()]
        return "\n".join([as_text(["", *_COLUMNS], self._rows()), *remarks])

    def _repr_html_(self) -> str:
        return as_html(["", *_COLUMNS], self._rows(), self._remarks())

    def _rows(self) -> list[list[str]]:
        parts = self.log_evidences, self.errors, self.bayes_factors, self.probabilities
        return [
            [
                name,
                *(f"{part[name]:{form}}" for part, form in zip(parts, [".2f"] * 2 + [".3g"] * 2)),
            ]
            for name in self.errors
        ]

    def _remarks(self) -> list[str]:
        return [*self.notes, *(f"Warning: {warning}" for warning in self.warnings)]


def compare(
    posteriors: Mapping[str, Posterior], prior_probabilities: Mapping[str, float] | None = None
) -> Comparison:
    """Bayes factors and probabilities of several models of the same data, with no new simulations.

    It takes results of the default method, or else results of `RejectionABC` and `SMCABC`. It
    refuses any whose data or summaries differ.

    Args:
        posteriors: a model's name -> its result.
        prior_probabilities: a model's name -> its weight before the data. By default all equal.

    Returns:
        A `Comparison`, which prints as a table with the most probable model first.

    Examples:
        >>> def fit(sd):
        ...     noise = lfi.noise.Normal(1.0)
        ...     problem = lfi.Problem({"mu": stats.norm(0, sd)}, lambda t, rng: t, 0.0, noise=noise)
        ...     return lfi.infer(problem, budget=10, seed=0, progress=False)
        >>> table = lfi.compare({"narrow": fit(1), "wide": fit(7)})
        >>> round(table.bayes_factors["wide"], 1)
        0.2
    """
    if not isinstance(posteriors, Mapping) or not all(
        isinstance(posterior, Posterior) for posterior in posteriors.values()
    ):
        raise TypeError("compare takes a dict of results, such as {'sir': first, 'seir': second}.")
    if len(posteriors) < 2:
        raise ValueError(f"compare needs at least two models; got {list(posteriors)}.")
    weights = dict.fromkeys(posteriors, 1.0) if prior_probabilities is None else prior_probabilities
    if set(weights) != set(posteriors):
        raise ValueError(f"prior_probabilities must have the keys {list(posteriors)}.")
    for name, weight in weights.items():
        finite_number(f"prior_probabilities[{name!r}]", weight, above=0)
    leader = next(iter(posteriors.values()))
    records, notes = leader._evidences_of(posteriors)
    for name, record in records.items():
        for other in list(records)[: list(records).index(name)]:
            if (difference := records[other].data.difference(record.data)) is not None:
                raise Unsupported(f"{other!r} and {name!r} cannot be compared: {difference}.")
    return Comparison(records, weights, notes)
