"""Linear dimension reduction of many summaries, to the combinations that respond to the parameters.

If y ~ N(μ(θ), Σ), all that y says about θ lies in the span of Σ⁻¹(μ(θ) − μ̄). So the summaries
that depend on the parameters at all are smoothed over θ, their residuals give Σ, and the leading
principal components of the whitened means are kept. Means are weighted towards those that match
the observation, so that the few directions go where the posterior is. Room that is left goes to
summaries whose spread, and not their mean, follows the parameters.
"""

import math

import torch
from torch import Tensor

from lfi_torch._utils.numerics import spread_rows, squared_distances
from lfi_torch.summaries.dependence import dependence
from lfi_torch.surrogates.gp.kriging import correlation

_CENTRES = 80  # of the kernel ridge regression; its cost is quadratic in their number
_MOST_SMOOTHED = 1000  # summaries, since their covariance is decomposed
_REWEIGHTINGS = 3  # of the simulations, by their distance from the observation
_LEAST_SHRINKAGE = 0.05  # of the residuals' correlations, which keeps their inverse stable
_CRITICAL_MARGIN = 0.5  # above √(2 log k), which the largest of k null z-scores is near
_SPARE_DIRECTIONS = 3  # beyond two for each parameter; a curved mean spans more than d directions
# Nearness falls by e at this share of the ranks, or later if Σ would rest on too few simulations.
_NEAR_SHARE, _NEAR_PER_PARAMETER = 0.3, 10
_FAR_WEIGHT = 0.05  # in the smoothing, so that far simulations' means are still fitted
_OUTLYING = 4  # times the median row's squared residual, beyond which a row loses weight
# The signal is taken mostly from the nearest simulations. These small weights on the fairly near
# and on all of them keep directions that tell the posterior from far places with similar means.
_FAIRLY_NEAR_WEIGHT, _ANYWHERE_WEIGHT = 0.1, 0.003
# A direction's signal-to-noise ratio must exceed a floor, plus a share of the k / n that noise in
# the smoothed means would give it.
_LEAST_SIGNAL, _NOISE_SHARE = 0.1, 0.5
_SQUARED_LENGTHSCALE = 4  # so the kernel spans twice the design's radius, and means are smooth
_CONSTANT_SCALE = 10  # of the constant regressor, so that the ridge hardly shrinks the intercept
_PENALTIES = torch.logspace(-7, 2, 10).tolist()  # from near interpolation to a nearly flat mean


def reduce_summaries(x: Tensor, y: Tensor, observed: Tensor, most: int) -> tuple[Tensor, Tensor]:
    """Up to `most` combinations of `y` (n, k) and `observed` (m, k), given scaled `x` (n, d)."""
    n, d = x.shape
    both = (torch.cat([y, observed]) - y.mean(0)) / y.std(0)
    in_mean = dependence(x, y)
    in_spread = dependence(x, (y - y.median(0).values).abs())
    critical_value = math.sqrt(2 * math.log(y.shape[1])) + _CRITICAL_MARGIN
    responsive = in_mean > critical_value
    if responsive.sum() < d and not (in_spread > critical_value).any():
        responsive[in_mean.topk(min(d, len(in_mean))).indices] = True  # the best that there are
    by_spread = in_spread.where(~responsive, 0).topk(min(most, len(responsive)))
    extra = both[:, by_spread.indices[by_spread.values > critical_value]]
    both = both[:, responsive & (in_mean.argsort(descending=True).argsort() < _MOST_SMOOTHED)]
    if both.shape[1] > 2 * d:
        both = both @ _directions(
            x, both[:n], both[n:].mean(0), min(most, 2 * d + _SPARE_DIRECTIONS)
        )
    both = torch.cat([both, extra], 1)[:, :most]
    return both[:n], both[n:]


def _directions(x: Tensor, y: Tensor, observed: Tensor, most: int) -> Tensor:
    """The linear combinations (k, ≤ most) of `y` (n, k) with the best signal-to-noise ratio."""
    n, k = y.shape
    d = x.shape[1]
    near, robustness = torch.ones_like(y[:, 0]), torch.ones_like(y[:, 0])
    for _ in range(_REWEIGHTINGS):
        means, residuals = _smoothed(x, y, robustness * (_FAR_WEIGHT + near))
        weights = robustness * near / (robustness * near).sum()
        scale = (weights @ residuals.square()).sqrt().clamp_min(1e-9)
        # Outlying rows, such as an epidemic that died out, would otherwise set the directions.
        size = (residuals / scale).square().mean(1)
        limit = _OUTLYING * size[near > 0.5].median()
        robustness = (limit / size.clamp_min(1e-300)).clamp(max=1).square()
        rank = ((means - observed) / scale).square().sum(1).argsort().argsort()
        near = (-(rank / max(_NEAR_SHARE * n, _NEAR_PER_PARAMETER * d)).square()).exp().to(y)

    effective_rows = float(1 / weights.square().sum())
    whitening = _whitening(residuals / scale, weights, effective_rows) / scale[:, None]
    weights = near.pow(4) + _FAIRLY_NEAR_WEIGHT * near + _ANYWHERE_WEIGHT * robustness
    weights = weights / weights.sum()
    signal = (means - weights @ means) @ whitening
    _, sizes, directions = torch.linalg.svd(signal * weights.sqrt()[:, None], full_matrices=False)
    significant = sizes.square() > _LEAST_SIGNAL + _NOISE_SHARE * k / effective_rows
    kept = max(min(d, len(sizes)), int(significant.sum()))
    return whitening @ directions[: min(most, kept)].T


def _whitening(z: Tensor, weights: Tensor, effective_rows: float) -> Tensor:
    """The matrix (k, k) that decorrelates standardised residuals `z` (n, k)."""
    k = z.shape[1]
    sample = (z.T * weights) @ z
    # Shrink the correlations by the share of them that is sampling noise, and a little more.
    off_diagonal = float(sample.square().sum()) - k
    shrinkage = min(1.0, _LEAST_SHRINKAGE + k * (k - 1) / effective_rows / max(off_diagonal, 1e-9))
    values, vectors = torch.linalg.eigh(sample.lerp(torch.eye(k, dtype=z.dtype), shrinkage))
    return vectors * values.rsqrt()


def _nystrom_features(u: Tensor) -> Tensor:
    """Features (n, centres) of `u` (n, d), whose inner products approximate a stationary kernel."""
    stride = torch.linspace(0, len(u) - 1, _CENTRES).long()
    centres = u[torch.cat([spread_rows(u, _CENTRES // 2), stride]).unique()]

    def kernel(points: Tensor) -> Tensor:
        return correlation(squared_distances(points, centres) / _SQUARED_LENGTHSCALE, False)

    values, vectors = torch.linalg.eigh(kernel(centres))
    return kernel(u) @ (vectors * values.clamp_min(1e-9).rsqrt())


def _smoothed(x: Tensor, y: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
    """Weighted kernel ridge regression: the fitted means (n, k), and leave-one-out residuals."""
    u = (x - x.mean(0)) / x.std(0).clamp_min(1e-12) / math.sqrt(x.shape[1])
    design = torch.cat([_CONSTANT_SCALE * torch.ones_like(u[:, :1]), u, _nystrom_features(u)], 1)
    values, vectors = torch.linalg.eigh((design.T * weights) @ design)
    design = design @ vectors
    moments = (design.T * weights) @ y
    least = torch.full_like(y[0], torch.inf)
    means = residuals = y
    for penalty in _PENALTIES:  # each summary keeps the fit with its least leave-one-out error
        shrunk = design / (values.clamp_min(0) + penalty)
        fitted = shrunk @ moments
        leverage = weights * (shrunk * design).sum(1)
        errors = (y - fitted) / (1 - leverage).clamp_min(1e-9)[:, None]
        loss = weights @ errors.square()
        means, residuals = fitted.where(loss < least, means), errors.where(loss < least, residuals)
        least = least.minimum(loss)
    return means, residuals
