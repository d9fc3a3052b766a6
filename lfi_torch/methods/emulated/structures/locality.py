"""Local emulation: downweight far simulations, and distrust the emulator far from the data.

A stationary GP would be ruined by the far simulations of a wide prior, so each simulation's nugget
grows with its misfit to the data. The emulator then knows little far away, and its predictive
density would leave spurious mass there. So the posterior has a trust region: emulator variance
beyond what is usual near the best simulations is subtracted from the log-likelihood:

    nugget_i ∝ 1 + (χ²_i / χ²_near)²,    log L(θ) −= ½ max(0, variance(θ) − trusted variance)
"""

import torch
from scipy import stats
from torch import Tensor

# The trust region's edge is where the emulator's sd is twice the usual, or its variance is this
# many times the noise's. A variance that small widens the posterior, but makes no false mode.
_TRUSTED_FACTOR, _LEAST_TRUSTED = 4, 3
_NEAR_TAIL = 1e-3  # a simulation is near if its χ² is within all but this share of the posterior
# However poorly they fit, enough simulations count as near to fix a GP's trend and its noise.
_LEAST_NEAR, _NEAR_PER_PARAMETER = 8, 2
_SPARE_ROWS = 4  # beyond one for each parameter, so that a linear fit leaves some residuals
# The best tenth of the simulations stands for the posterior's region, and never just one or two.
_SIMULATIONS_PER_BEST, _LEAST_BEST = 10, 5


def fewest_for_a_fit(dimension: int) -> int:
    """The size of the smallest set of simulations that can describe a region."""
    return dimension + _SPARE_ROWS


def best_rows(log_likelihoods: Tensor) -> Tensor:
    """The indices of the few simulations with the highest `log_likelihoods` (n,), best first."""
    count = max(_LEAST_BEST, len(log_likelihoods) // _SIMULATIONS_PER_BEST)
    return log_likelihoods.argsort(descending=True)[:count]


def posterior_extent(dimension: int) -> float:
    """The χ² above the least within which nearly all of a normal posterior lies."""
    return float(stats.chi2.isf(_NEAR_TAIL, dimension))


def relative_nuggets(misfits: Tensor, dimension: int, share: float) -> Tensor:
    """Factors (n,) on the nugget: about 1 near the posterior, then growing as the misfit squared.

    Args:
        misfits: (n,), each simulation's χ² less the least.
        share: of the simulations, which count as near however poorly they fit.
    """
    least = _LEAST_NEAR + _NEAR_PER_PARAMETER * dimension
    count = min(len(misfits), max(least, int(share * len(misfits))))
    near = max(float(misfits.kthvalue(count).values), posterior_extent(dimension))
    return 1 + torch.nan_to_num(misfits / near, 1e30).clamp(0, 1e30).square()


def tempering_power(fits: Tensor, dimension: int, most: float) -> float:
    """The power, up to `most`, at which the tempered posterior spans the best simulations.

    Under a power β, the log-likelihood lies about d / 2β below its peak. `fits` (n,) holds the
    log-likelihoods that were really simulated, so the design narrows no faster than they improve.
    """
    best = fits.topk(min(len(fits), fewest_for_a_fit(dimension))).values
    return min(most, (dimension / 2 + 1) / max(float(best[0] - best[-1]), 1e-9))


def trusted_uncertainty(usual: Tensor) -> float:
    """The emulator's total variance, in units of the noise's, at the trust region's edge.

    `usual` (n,) holds its leave-one-out values at the best simulations.
    """
    return _LEAST_TRUSTED + _TRUSTED_FACTOR * float(usual.median())
