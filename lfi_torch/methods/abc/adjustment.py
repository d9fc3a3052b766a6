"""Beaumont's regression adjustment, with Blum and François's correction for heteroscedasticity.

Among accepted simulations with summaries s,

    θ ≈ m(s) + σ(s) e,

so m(observed) + σ(observed) e is what θ would have been at an exact match. m is linear, or
quadratic if there are enough draws, and log σ is linear. Both are ridge regressions. Leave-one-out
cross-validation gives their penalties and the residuals e, so that many summaries cannot make the
result too narrow.

References: Beaumont, Zhang and Balding (2002), doi:10.1093/genetics/162.4.2025; Blum and François
(2010), doi:10.1007/s11222-009-9116-0.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from lfi_torch._utils.numerics import effective_sample_size
from lfi_torch.problem.prior import Prior

_PENALTIES = torch.logspace(-6, 1, 8, dtype=torch.float64)  # from no shrinkage to nearly all
_LEAST_ESS = 10  # with fewer effective draws, a trend cannot be told from noise
_DRAWS_PER_TERM = 10  # the usual rule for regression, here for the k (k + 3) / 2 quadratic terms
_ERROR_RATIO = 0.98  # a larger model must lower the leave-one-out error by more than chance would
_RESIDUAL_FLOOR = 0.02  # of the mean squared residual, since the log of a tiny one is an outlier
_LARGEST_LOG_RESCALING = 1.5  # a linear model of log σ is not trusted to extrapolate further
# A weaker trend widens the posterior by under 5%, and removing it would smear separate modes.
_LEAST_EXPLAINED = 0.1


def regression_adjusted(
    prior: Prior, theta: Tensor, differences: Tensor, weights: Tensor
) -> Tensor:
    """Move `theta` (n, d) to where the summaries' `differences` (n, k) would be zero.

    The `weights` (n,) sum to 1. Discrete parameters stay as they are, and so does a row that would
    leave the prior.
    """
    x = prior.to_scaled(theta)
    moved = prior.from_scaled(without_trend(x, differences, weights))
    moved = theta.where(prior.discrete, moved)
    return moved.where(prior.log_prob(moved).isfinite()[:, None], theta)


def without_trend(x: Tensor, differences: Tensor, weights: Tensor) -> Tensor:
    """Adjust scaled points `x` (n, d) for `differences` (n, k), under `weights` (n,).

    The weights sum to 1. A column with no clear trend stays as it is.
    """
    low, high = differences.aminmax(dim=0)
    varying = high - low > 1e-12 * high.abs().maximum(low.abs())
    ess = float(effective_sample_size(weights.log()))
    k = int(varying.sum())
    if k == 0 or ess < _LEAST_ESS:
        return x
    # The last row is the observation. No trend is followed beyond the simulations.
    rows = torch.cat([differences, torch.zeros_like(low).clamp(low, high)[None]])[:, varying]
    linear = _standardised(rows, weights)
    fit = _ridge(linear, x, weights)
    if ess >= _DRAWS_PER_TERM * k * (k + 3) / 2:
        i, j = torch.triu_indices(k, k)
        squares = _standardised(linear[:, i] * linear[:, j], weights)
        quadratic = _ridge(torch.cat([linear, squares], 1), x, weights)
        fit = _RidgeFit(
            *(
                a.where(quadratic.error < _ERROR_RATIO * fit.error, b)
                for a, b in zip(quadratic, fit)
            )
        )

    log_sizes = (fit.residuals.square() + _RESIDUAL_FLOOR * fit.error + 1e-300).log() / 2
    spread = _ridge(linear, log_sizes, weights)
    log_ratio = spread.at_observed - (log_sizes - spread.residuals)
    heteroscedastic = spread.error < _ERROR_RATIO * _variance(log_sizes, weights)
    log_ratio = log_ratio.clamp(-_LARGEST_LOG_RESCALING, _LARGEST_LOG_RESCALING)
    moved = fit.at_observed + fit.residuals * (heteroscedastic * log_ratio).exp()
    return moved.where(fit.error < (1 - _LEAST_EXPLAINED) * _variance(x, weights), x)


class _RidgeFit(NamedTuple):
    at_observed: Tensor  # (d,)
    residuals: Tensor  # (n, d), each from a fit to the other rows
    error: Tensor  # (d,): their mean square


def _ridge(features: Tensor, targets: Tensor, weights: Tensor) -> _RidgeFit:
    """Regress `targets` (n, d) on the first n of the centred `features` (n + 1, k)."""
    mean = weights @ targets
    root = weights.sqrt()[:, None]
    left, singular, right = torch.linalg.svd(root * features[:-1], full_matrices=False)
    gains = singular / (singular.square() + _PENALTIES[:, None])
    slopes = right.T @ (gains[..., None] * (left.T @ (root * (targets - mean))))
    fitted = mean + features @ slopes  # (penalties, n + 1, d)
    leverage = weights + (gains * singular) @ left.square().T
    residuals = (targets - fitted[:, :-1]) / (1 - leverage).clamp_min(1e-9)[..., None]
    error, best = (weights @ residuals.square()).min(0)
    columns = torch.arange(targets.shape[1])
    return _RidgeFit(fitted[best, -1, columns], residuals[best, :, columns].T, error)


def _standardised(rows: Tensor, weights: Tensor) -> Tensor:
    scale = _variance(rows[:-1], weights).sqrt()
    return (rows - weights @ rows[:-1]) / scale.where(scale > 1e-12 * rows.abs().amax(0), torch.inf)


def _variance(values: Tensor, weights: Tensor) -> Tensor:
    return weights @ (values - weights @ values).square()
