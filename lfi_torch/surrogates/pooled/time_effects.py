"""Effects of time that all the simulations of a series share: seasons, forcing or covariates.

A small network cannot learn them from the time alone. So each step gets its own regression on the
parameters u, as in a panel model with interactive fixed effects (Bai 2009, doi:10.3982/ECTA6135):

    z_t = b_tᵀ (1, u) + cᵀ lags_t + error

The singular vectors of the matrix of b_t that stand clear of its noise are functions of time, which
the network then takes as inputs. Noise alone has singular values up to about √rows + √columns
(Marchenko and Pastur 1967, doi:10.1070/SM1967v001n04ABEH001994).

Steps of uneven length show in the size of the errors, and in the first lag's coefficient. Each of
those is another function of time, if it varies between the steps by more than chance.
"""

import math

import torch
from torch import Tensor
from torch.nn.functional import pad

_MOST_EFFECTS = 4  # each one adds some thirty weights to a network
_MARGIN = 1.25  # over the largest singular value of noise, whose variances are only estimated
_MEDIAN_CHI_SQUARED = 0.455  # with one degree of freedom
_UNEVEN = 3.0  # the variance between neighbouring steps, over that which chance would give
_SIMULATIONS_PER_COEFFICIENT = 3  # with fewer, each step's regression would fit its own noise
_LEAST_STEP_VARIANCE = 0.1  # of the mean over the steps, so that a quiet step cannot dominate
_SLOPE_RIDGE = 0.01  # of the mean information, for steps whose lag hardly varies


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
    effects = torch.cat([effects, _uneven_steps(errors, within[..., 1], weights)], 1)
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


def _uneven_steps(errors: Tensor, lag: Tensor, weights: Tensor) -> Tensor:
    """The errors' log size and their slope on the `lag` (T, up to 2), from (n, T) of each."""
    sizes = errors.abs().mean(1, True) + 1e-12
    errors, lag = errors / sizes, lag / sizes
    shares = weights[:, None] / weights.sum()
    size = (shares * errors.abs()).sum(0) + 1e-6
    size_variance = (shares * (errors.abs() / size - 1)).square().sum(0)
    information = (shares * lag.square()).sum(0)
    information = information + _SLOPE_RIDGE * information.mean() + 1e-12
    slope = (shares * lag * errors).sum(0) / information
    slope_variance = (shares * lag * (errors - slope * lag)).square().sum(0) / information.square()
    # A network learns a smooth change from the time alone, so only roughness counts.
    uneven = [
        estimate - estimate.mean()
        for estimate, variance in ((size.log(), size_variance), (slope, slope_variance))
        if (estimate.diff().square() / (variance[1:] + variance[:-1] + 1e-12)).median()
        > _UNEVEN * _MEDIAN_CHI_SQUARED
    ]
    return torch.stack(uneven, 1) if uneven else errors.new_zeros(len(size), 0)
