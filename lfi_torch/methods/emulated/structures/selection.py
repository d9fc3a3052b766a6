"""Compare fitted structures by their held-out log density near the posterior.

A candidate's loss is Σ_i min(cap, best_i − score_i), over the simulations i near the posterior.
Here score_i is its held-out log density of simulation i, and best_i is the best candidate's.
"""

from collections.abc import Sequence
from typing import TypeVar

import torch
from torch import Tensor

from lfi_torch.methods.emulated.structures.base import Likelihood

_Candidate = TypeVar("_Candidate", bound=Likelihood)

LEAST_TO_COMPARE = 20  # simulations; with fewer, held-out scores are mostly noise
_MARGIN = 3.0  # log density by which the per-summary GPs, the most flexible, must be beaten
_DEQUANTISED = "smooth", "summaries"  # structures that give a density even to a discrete value
# No single simulation may decide, so its shortfall is capped far above the usual ones: at a
# multiple of their upper quartile, plus a log density that keeps the cap from vanishing.
_CAP_QUANTILE, _CAP_FACTOR, _LEAST_CAP = 0.75, 3, 10
_LAST_RANK = 10**9  # for a simulation that some candidate has no score for


def best_held_out(
    candidates: Sequence[_Candidate],
    x: Tensor,
    log_cells: Tensor | float = 0.0,
    head_start: float = 0.0,
) -> _Candidate:
    """The candidate that best predicts the half of the simulations at `x` (n, d) that fit best.

    Args:
        log_cells: (n,), which turns a density of dequantised values into a probability.
        head_start: the log density that the first candidate is given for each simulation.
    """
    if len(candidates) == 1:
        return candidates[0]
    scores = torch.stack(
        [c.held_out_log_density + (c.structure in _DEQUANTISED) * log_cells for c in candidates]
    )
    scores = scores[:, _near_rows(candidates, x, unscored=scores.isnan().any(0))]
    shortfalls = (scores.nan_to_num(-1e300).amax(0) - scores).nan_to_num(0, 1e300)
    cap = _CAP_FACTOR * shortfalls.quantile(_CAP_QUANTILE, dim=1).max() + _LEAST_CAP
    margins = x.new_tensor([_MARGIN * (c.structure == "summaries") for c in candidates])
    margins[0] += head_start * scores.shape[1]
    return candidates[int((shortfalls.clamp(max=cap).sum(1) - margins).argmin())]


def _near_rows(candidates: Sequence[Likelihood], x: Tensor, unscored: Tensor) -> Tensor:
    """The half of the simulations at `x` (n, d) that the candidates' likelihoods rank highest."""
    fits = torch.stack([candidate.log_likelihood(x) for candidate in candidates]).nan_to_num(-1e300)
    rank_sums = fits.argsort(1, descending=True).argsort(1).sum(0).where(~unscored, _LAST_RANK)
    return rank_sums.argsort()[: max(len(x) // 2, LEAST_TO_COMPARE)]
