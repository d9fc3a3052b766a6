"""Compare fitted terms by their held-out log density of the simulations near the posterior."""

from collections.abc import Sequence
from typing import TypeVar

import torch
from torch import Tensor

from lfi_torch.likelihoods.term import Term
from lfi_torch.surrogates.weighted import best_held_out

_Candidate = TypeVar("_Candidate", bound=Term)

LEAST_TO_COMPARE = 20  # simulations; with fewer, held-out scores are mostly noise


def nearest_to_all(fits: Sequence[Tensor], count: int) -> Tensor:
    """The `count` simulations that several models' `fits` (n,) together rank highest."""
    return torch.stack(list(fits)).argsort(1, descending=True).argsort(1).sum(0).argsort()[:count]


def best_term(
    candidates: Sequence[_Candidate], log_cells: Tensor | float = 0.0, head_start: float = 0.0
) -> _Candidate:
    """The candidate that best predicts the half of the simulations that they all rank highest.

    Args:
        log_cells: (n,), which turns a density of dequantised values into a probability.
        head_start: the log density that the first candidate is given for each simulation.
    """
    if len(candidates) == 1:
        return candidates[0]
    fits = [c.fits for c in candidates]
    near = nearest_to_all(fits, max(len(fits[0]) // 2, LEAST_TO_COMPARE))
    scores = [(c.held_out_log_density() + c.dequantised * log_cells)[near] for c in candidates]
    scores[0] = scores[0] + head_start
    return candidates[best_held_out(scores, torch.ones_like(scores[0]))]
