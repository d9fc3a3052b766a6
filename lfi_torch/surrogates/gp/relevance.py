"""Bayesian linear regression with automatic relevance determination for groups of features.

The weights in group g have prior N(0, α_g). With posterior N(m, S), the effective number of
parameters in the group is γ_g = Σ (1 − S_ii / α_g), and the update α_g ← Σ m_i² / γ_g raises the
marginal likelihood (MacKay 1992, doi:10.1162/neco.1992.4.3.415). Adding up to `sparsity` to γ_g
keeps a lone feature only if its z-score exceeds √(1 + sparsity).
"""

from typing import NamedTuple

import torch
from torch import Tensor

_VARIANCE_RANGE = 1e-9, 1e4  # of α: a pruned group can recover, and the precision stays invertible
# The largest factors by which α changes in one update. It falls more slowly than it rises, so that
# an early, poor fit cannot switch a group off for good.
_MOST_FALL, _MOST_RISE = 10, 100


class Weights(NamedTuple):
    """The posterior of k regressions, each with p weights."""

    mean: Tensor  # (k, p)
    covariance: Tensor  # (k, p, p)


def posterior_weights(gram: Tensor, moment: Tensor, variances: Tensor) -> Weights:
    """The weights' posterior, for features Φ, noise precisions Λ and targets y.

    Args:
        gram: Φᵀ Λ Φ, of shape (k, p, p).
        moment: Φᵀ Λ y, of shape (k, p).
        variances: each weight's prior variance, of shape (k, p).
    """
    scale = variances.sqrt()
    outer = scale[:, :, None] * scale[:, None]
    precision = gram * outer
    precision.diagonal(0, 1, 2).mul_(1 + 1e-12).add_(1)
    covariance = torch.cholesky_inverse(torch.linalg.cholesky(precision)) * outer
    return Weights((covariance @ moment[..., None])[..., 0], covariance)


def updated_variances(
    weights: Weights, variances: Tensor, groups: Tensor, sparsity: float
) -> Tensor:
    """New prior variances (k, p). Weights with the same label in `groups` (p,) share one."""
    together = (groups[:, None] == groups).to(variances)
    determined = (1 - weights.covariance.diagonal(0, 1, 2) / variances).clamp_min(1e-12) @ together
    updated = weights.mean.square() @ together / (determined + sparsity * determined.clamp(max=1))
    return updated.clamp(variances / _MOST_FALL, variances * _MOST_RISE).clamp(*_VARIANCE_RANGE)
