"""Local emulation: a simulation counts for less as its misfit χ² to the data grows.

A stationary GP would be ruined by the far simulations of a wide prior. With the weights

    w_i = 1 / (1 + (χ²_i / χ²_near)²)

it is accurate near the posterior, and still learns the trend from the rest.
"""

import torch
from scipy import stats
from torch import Tensor

_NEAR_TAIL = 1e-3  # a simulation is near if its χ² is within all but this share of the posterior
_NEAR_SHARE = 0.6  # of the simulations are near however poorly they fit, if noise must be learnt
# And so are enough of them to fix a GP's trend and its noise.
_LEAST_NEAR, _NEAR_PER_PARAMETER = 8, 2


def posterior_extent(dimension: int) -> float:
    """The χ² above the least within which nearly all of a normal posterior lies."""
    return float(stats.chi2.isf(_NEAR_TAIL, dimension))


def local_weights(
    misfits: Tensor, dimension: int, share: float = _NEAR_SHARE, least: int = 0
) -> Tensor:
    """w (n,), from each simulation's χ² less the least, when this `share` of them are near.

    So are the `least` number; by default, enough to fit a GP.
    """
    least = least or _LEAST_NEAR + _NEAR_PER_PARAMETER * dimension
    count = min(len(misfits), max(least, int(share * len(misfits))))
    near = max(float(misfits.kthvalue(count).values), posterior_extent(dimension))
    return 1 / (1 + torch.nan_to_num(misfits / near, 1e30).clamp(0, 1e30).square())
