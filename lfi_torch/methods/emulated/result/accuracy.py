"""Estimate the distance between the emulated posterior and the unknown exact posterior.

The measure is the mean Wasserstein distance along the posterior's principal axes, in its standard
deviations. Three estimates of it are added in quadrature:

1. The emulator's own uncertainty about its means, propagated to first order.
2. The change that the last fifth of the simulations made, which shows a faulty emulator.
3. For a random simulator, the sampling error of the noise's learnt size and shape.
"""

import math

import torch
from torch import Tensor

# First-order propagation leaves out the posterior's widening, and the hyperparameters' error.
_SECOND_ORDER_FACTOR = 1.5
_NOISE_ERROR = 1.0  # in posterior sds, times √n: the order of a sampling error from n runs


def total_error(propagated: float, change: float, random_simulations: int | None) -> float:
    """Add the three estimates. `random_simulations` is None if the noise was not learnt."""
    noise = _NOISE_ERROR / math.sqrt(random_simulations) if random_simulations else 0.0
    return math.hypot(_SECOND_ORDER_FACTOR * propagated, change, noise)


def propagated_error(x: Tensor, covariance: Tensor) -> float:
    """The expected distance, given the `covariance` (n, n) of the log-likelihood's error δ.

    That error moves the posterior mean of any function f by about cov(f, δ). The functions used
    here give the mean and the sd along each principal axis of the draws `x` (n, d).
    """
    if (z := _principal_scores(x)).shape[1] == 0:
        return 0.0
    of_mean, of_sd = (
        ((f.T @ covariance) * f.T).sum(1) for f in (z, (z.square() - z.square().mean(0)) / 2)
    )
    sd_by_axis = (of_mean + of_sd).clamp_min(0).sqrt() / len(x)
    return math.sqrt(2 / math.pi) * float(sd_by_axis.mean())  # the mean of a half-normal


def reweighted_distance(x: Tensor, log_weights: Tensor) -> float:
    """The distance between the draws `x` (n, d), and the same draws under `log_weights` (n,).

    Two separate sets of draws would differ by their Monte Carlo error, even from one posterior.
    """
    if (z := _principal_scores(x)).shape[1] == 0:
        return 0.0
    values, order = z.sort(0)
    excess = log_weights.nan_to_num(-1e300).softmax(0) - 1 / len(x)
    # In one dimension, the distance is the area between the two distribution functions.
    return float((excess[order].cumsum(0)[:-1].abs() * values.diff(dim=0)).sum(0).mean())


def _principal_scores(x: Tensor) -> Tensor:
    """Standardised principal components (n, axes) of `x` (n, d). A point mass has no axes."""
    x = (x - x.mean(0))[:, x.amax(0) > x.amin(0)]
    return math.sqrt(len(x)) * torch.linalg.svd(x / x.std(0), False).U if x.shape[1] else x
