"""Is the simulator deterministic, and does it use the noise's parameters? Replicates tell.

The first replicate repeats a simulation with new values for the parameters that the noise names.
If its output is the same, both questions are answered. Otherwise a second repeats it exactly.
Without such parameters, a second is run only if discrete outputs may have matched by chance.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Generator, Tensor

from lfi_torch.problem.arrays import Array
from lfi_torch.problem.distances import distances, robust_spread
from lfi_torch.problem.prior import Prior
from lfi_torch.problem.simulations import Simulations

MOST_REPLICATES = 2  # each is taken from the budget
_ROUNDING = 1e-9  # relative; parallel sums differ by about this much from run to run
_REDRAWS = 64  # of the noise's parameters, to find values that the prior allows with the others
_DISTINCT_SHARE = 0.9  # of the outputs; if so many differ, a match is unlikely to be chance


@dataclass(frozen=True)
class Replicates:
    """What pairs of simulations with the same parameters show.

    Attributes:
        pairs: (p, 2), the rows of the exact replicates.
        deterministic: whether the simulator is deterministic; None if the pairs cannot tell.
        unused: the noise's parameters, if the simulator was seen to ignore them.
    """

    pairs: Tensor
    deterministic: bool | None
    unused: list[int]


def find_replicates(theta: Tensor, outputs: Tensor, noise_columns: Sequence[int]) -> Replicates:
    """Compare the replicates among successful runs at `theta` (n, d), with `outputs` (n, k)."""
    outputs = outputs.nan_to_num()
    pairs = _pairs(theta, noise_columns)
    first, second = outputs[pairs[:, 0]], outputs[pairs[:, 1]]
    spread = (outputs - outputs.median(0).values).abs().median(0).values
    same = ((first - second).abs() <= _ROUNDING * spread + 1e-14 * first.abs()).all(1)
    exact = (theta[pairs[:, 0]] == theta[pairs[:, 1]]).all(1)
    unused = list(noise_columns) if (same & ~exact).any() and same.all() else []
    if (exact & ~same).any():
        return Replicates(pairs[exact], False, unused)
    conclusive = _matches_are_conclusive(outputs, pairs, same)
    return Replicates(pairs[exact], True if conclusive else None, unused)


def _matches_are_conclusive(outputs: Tensor, pairs: Tensor, same: Tensor) -> bool:
    """Whether chance cannot explain the `pairs` (p, 2) whose `outputs` are the `same` (p,)."""
    # A match means little where other parameters give that output too, as when epidemics die out.
    _, labels, counts = outputs.unique(dim=0, return_inverse=True, return_counts=True)
    unique_matches = int((same & (counts[labels[pairs[:, 0]]] <= 2)).sum())
    varied = len(counts) >= _DISTINCT_SHARE * (len(outputs) - len(pairs))
    continuous = not torch.equal(outputs, outputs.round())
    if varied and continuous:
        return unique_matches >= 1
    return (varied or continuous) and unique_matches >= MOST_REPLICATES


def next_replicate(
    prior: Prior,
    issued: Tensor,
    candidates: Tensor,
    replicates: Replicates,
    noise_columns: Sequence[int],
    generator: Generator,
) -> Tensor:
    """The parameters (1, d) of a replicate to run, or (0, d) if none is needed.

    Args:
        issued: the parameters (n, d) of every simulation, failed and running ones included.
        candidates: the successful simulations' parameters (c, d), the most worth repeating first.
    """
    pairs = _pairs(issued, noise_columns)
    if replicates.deterministic is not None or len(pairs) >= MOST_REPLICATES:
        return issued[:0]
    fresh = ~(candidates[:, None] == issued[pairs[:, 0]]).all(2).any(1)
    theta = candidates[fresh][:1].clone()
    if noise_columns and len(pairs) == 0 and len(theta):
        trials = theta.repeat(_REDRAWS, 1)
        trials[:, noise_columns] = prior.draw(_REDRAWS, generator)[:, noise_columns]
        allowed = prior.log_prob(trials).isfinite() & (trials != theta)[:, noise_columns].all(1)
        theta = torch.cat([trials[allowed], theta])[:1]
    return theta[prior.log_prob(theta).isfinite()]


def nearest_first(done: Simulations, observed: Array) -> Tensor:
    """The successful simulations' parameters, in order of their distance from the data."""
    theta, outputs = done.theta[~done.failed], done.summaries[~done.failed].numpy()
    observed = np.atleast_2d(observed)[0]
    seen = np.isfinite(observed) & np.isfinite(outputs).all(0)
    if not seen.any():
        return theta
    outputs = outputs[:, seen]
    return theta[distances(outputs, observed[seen], None, robust_spread(outputs)).argsort()]


def _pairs(theta: Tensor, ignored: Sequence[int]) -> Tensor:
    """Rows (p, 2) whose parameters agree, apart from the `ignored` columns."""
    kept = [column for column in range(theta.shape[1]) if column not in ignored]
    labels = theta[:, kept or slice(None)].unique(dim=0, return_inverse=True)[1]
    order = labels.argsort(stable=True)
    pairs = torch.stack([order[:-1], order[1:]], 1)
    return pairs[labels[pairs[:, 0]] == labels[pairs[:, 1]]]
