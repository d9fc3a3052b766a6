"""A normal summary of the predicted discrepancy (Aushev et al. 2022, eqs. 22 and 23).

A Gaussian surrogate gives its own mean and variance. For any other, a high mode would hide a low
one, so the moments μ_q and ν_q are those of the predictive draws below their q-quantile.
"""

import math

from torch import Tensor

from lfi_torch.surrogates.base import Surrogate


def lower_moments(draws: Tensor, quantile: float) -> tuple[Tensor, Tensor]:
    """The mean and variance (...) of the lowest share `quantile` of `draws` (..., n)."""
    count = max(2, math.ceil(quantile * draws.shape[-1] - 1e-9))
    lowest = draws.topk(count, largest=False, sorted=False).values
    return lowest.mean(-1), lowest.var(-1, correction=0).clamp_min(1e-30)


def discrepancy_moments(
    model: Surrogate, x: Tensor, quantile: float, observation_noise: bool
) -> tuple[Tensor, Tensor]:
    """The mean and variance (n,) at `x` (n, d). Draws always hold the noise."""
    if not model.gaussian:
        return lower_moments(model.fixed_draws(x)[..., 0], quantile)
    posterior = model.posterior(x[:, None], observation_noise=observation_noise)
    return posterior.mean.flatten(), posterior.variance.flatten()
