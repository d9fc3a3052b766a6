"""Effects of time that all the simulations of a series share: seasons, forcing or covariates.

A small network cannot learn them from the time alone. So each step gets its own regression on the
parameters u, as in a panel model with interactive fixed effects (Bai 2009, doi:10.3982/ECTA6135):

    z_t = b_tᵀ (1, u) + cᵀ lags_t + error

The singular vectors of the matrix of b_t that stand clear of its noise are functions of time, which
the network then takes as inputs. Noise alone has singular values up to about √rows + √columns
(Marchenko and Pastur 1967, doi:10.1070/SM1967v001n04ABEH001994).
"""

import math

import torch
from torch import Tensor
from torch.nn.functional import pad

_MOST_EFFECTS = 4  # each one adds some thirty weights to a network
_MARGIN = 1.25  # over the largest singular value of noise, whose variances are only estimated
_SIMULATIONS_PER_COEFFICIENT = 3  # with fewer, each step's regression would fit its own noise
_LEAST_STEP_VARIANCE = 0.1  # of the mean over the steps, so that a quiet step cannot dominate


def time_effects(u: Tensor, z: Tensor, lags: Tensor, weights: Tensor) -> Tensor:
    """The effects (T, count), each with a mean square of 1. A stationary series has none.

    Args:
        u: the standardised parameters (n, d).
        z: the standardised series (n, T), with NaN at the gaps.
        lags: each step's regressors from the past (n, T, l).
        weights: how much each simulation (n,) counts.
    """
    steps = z.shape[1]
    seen = ~z.isnan().any(0)
    enough = weights.sum() >= _SIMULATIONS_PER_COEFFICIENT * (1 + u.shape[1])
    root = weights.sqrt()[:, None]
    design = torch.linalg.qr(root * pad(u if enough else u[:, :0], (1, 0), value=1.0)).Q
    if seen.sum() <= 1:
        return z.new_zeros(steps, 0)
    # The series and its lags are split into what the parameters explain, and the rest.
    both = root[..., None] * torch.cat([z[..., None], lags], 2)[:, seen]
    between = torch.einsum("nj,ntl->jtl", design, both)
    within = both - torch.einsum("nj,jtl->ntl", design, between)

    # c comes from the differences between simulations at one step, which no time effect touches.
    moments = within.flatten(0, 1).T @ within.flatten(0, 1)
    ridge = (1e-6 * moments.diagonal().max() + 1e-12) * torch.eye(lags.shape[2]).to(z)
    contrast = pad(-torch.linalg.solve(moments[1:, 1:] + ridge, moments[1:, 0]), (1, 0), value=1.0)
    coefficients, errors = between @ contrast, within @ contrast

    variances = design.square().T @ errors.square() + 1e-12  # the sandwich estimate
    effects = _significant_factors(coefficients, variances)
    effects = effects / effects.square().mean(0).sqrt()
    return z.new_zeros(steps, effects.shape[1]).index_put((seen,), effects)


def _significant_factors(coefficients: Tensor, variances: Tensor) -> Tensor:
    """The functions of time (T, count) in `coefficients` (p, T), given their sampling variances."""
    # The variances are taken as a row's factor times a step's, so that scaling keeps the rank.
    by_step = variances.mean(0).maximum(_LEAST_STEP_VARIANCE * variances.mean())
    by_row = (variances / by_step).mean(1, True).clamp_min(1e-12)
    level = (coefficients / by_step).sum(1, True) / by_step.reciprocal().sum()
    scores = (coefficients - level) / (by_row * by_step).sqrt()
    _, singular_values, vectors = torch.linalg.svd(scores, full_matrices=False)
    significant = singular_values > _MARGIN * sum(map(math.sqrt, scores.shape))
    return (vectors[significant][:_MOST_EFFECTS] * by_step.sqrt()).T
