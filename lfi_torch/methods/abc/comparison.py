"""Model choice by ABC: at a common threshold, acceptance rates are in the ratio of the evidences.

Each run chose its own threshold and its own scale for the summaries. So the distances are taken
again on one scale, and every run's simulations are accepted at the smallest of the thresholds
(Grelaud et al. 2009, "ABC likelihood-free methods for model choice in Gibbs random fields").
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from lfi_torch._utils.numerics import effective_sample_size
from lfi_torch.posterior.evidence import ComparedData, EvidenceRecord
from lfi_torch.posterior.unsupported import Unsupported
from lfi_torch.problem.acceptance_kernels import Kernel
from lfi_torch.problem.distances import distances, robust_spread
from lfi_torch.problem.problem import Problem
from lfi_torch.problem.simulations import Simulations

_SCALE_ROWS = 2000  # from each run, so that every model has the same say in the common scale
_TEST_ROWS = 20  # two distance functions that agree on this many summaries are taken to be equal
_FEW_ACCEPTED = 10  # with fewer, an acceptance rate has a relative error of over 30%
_ERROR_SCALES = 0.1, 1  # small errors too, since two narrow kernels may both reject the large ones


@dataclass(frozen=True)
class WeightedSimulations:
    """All that one ABC run simulated.

    Attributes:
        log_weights: from some rows (m,) to their importance weights, which sum to the prior
            probability of simulating something like them.
        accepted: the rows that the run itself accepted.
        kernel: its acceptance kernel, if it had one.
    """

    problem: Problem
    done: Simulations
    log_weights: Callable[[Tensor], Tensor]
    accepted: Tensor
    kernel: Kernel | None

    def distances(self, spread: np.ndarray, rows: Tensor) -> Tensor:
        """The distances (m,) of `rows` (m,), under the summaries' scales `spread` (k,)."""
        summaries = self.done.summaries[rows].numpy()
        problem = self.problem
        return torch.from_numpy(
            distances(summaries, problem.observed_summaries, problem.distance, spread)
        )


def acceptance_rates(
    runs: Mapping[str, WeightedSimulations],
) -> tuple[dict[str, EvidenceRecord], list[str]]:
    """Each run's log acceptance rate under a common rule, and a note that says which rule."""
    (name, first), *others = runs.items()
    data = {key: ComparedData.of(run.problem) for key, run in runs.items()}
    for key, _ in others:
        if (difference := data[name].difference(data[key])) is not None:
            raise Unsupported(f"{name!r} and {key!r} cannot be compared: {difference}.")
    good = {key: (~run.done.failed).nonzero()[:, 0] for key, run in runs.items()}
    pooled = torch.cat([run.done.summaries[good[key][:_SCALE_ROWS]] for key, run in runs.items()])
    spread = robust_spread(pooled.numpy())
    for key, run in others:
        if not _same_rule(first, run, pooled[:_TEST_ROWS], spread):
            raise Unsupported(
                f"{name!r} and {key!r} cannot be compared: they accept simulations by different "
                "distances or kernels. Give both the same one."
            )
    if first.kernel is not None:
        rule = "under one kernel"
        log_accept = {
            key: first.kernel.log_accept(_errors(run, run.done.summaries[good[key]])).double()
            for key, run in runs.items()
        }
    else:
        threshold = min(float(run.distances(spread, run.accepted).max()) for run in runs.values())
        rule = f"at a common threshold of {threshold:.3g}"
        log_accept = {
            key: (run.distances(spread, good[key]) <= threshold).double().log()
            for key, run in runs.items()
        }
    records = {
        key: _record(run, good[key], log_accept[key], data[key]) for key, run in runs.items()
    }
    note = (
        f"In place of evidences, these are ABC's acceptance rates {rule}. They compare the models "
        "with that much error added, which brings Bayes factors closer to 1."
    )
    return records, [note]


def _errors(run: WeightedSimulations, summaries: Tensor) -> Tensor:
    return torch.from_numpy(run.problem.observed_summaries) - summaries


def _same_rule(
    first: WeightedSimulations, second: WeightedSimulations, summaries: Tensor, spread: np.ndarray
) -> bool:
    """Whether two runs' distances or kernels agree on `summaries` (n, k)."""

    def values(run: WeightedSimulations) -> np.ndarray:
        if run.kernel is not None:
            return torch.cat(
                [run.kernel.log_closeness(_errors(run, summaries) * s) for s in _ERROR_SCALES]
            ).numpy()
        return distances(
            summaries.numpy(), run.problem.observed_summaries, run.problem.distance, spread
        )

    same_kind = (first.kernel is None) == (second.kernel is None)
    return same_kind and np.allclose(values(first), values(second))


def _record(
    run: WeightedSimulations, rows: Tensor, log_accept: Tensor, data: ComparedData
) -> EvidenceRecord:
    kept = log_accept.isfinite()
    log_weights = log_accept[kept] + run.log_weights(rows[kept]) if kept.any() else log_accept[:0]
    if not log_weights.isfinite().any():
        warning = (
            f"None of its {len(run.done)} simulations was accepted, so its rate is only a bound."
        )
        return EvidenceRecord(-math.inf, math.inf, data, [warning])
    effective = float(effective_sample_size(log_weights))
    error = math.sqrt(max(1 / effective - 1 / len(run.done), 0))
    few = f"Only about {effective:.0f} of its simulations were accepted. Raise its budget."
    value = float(log_weights.logsumexp(0))
    return EvidenceRecord(value, error, data, [few] * (effective < _FEW_ACCEPTED))
