"""Input warping (Snoek et al. 2014, arXiv:1402.0929) by a Box-Cox power of each parameter.

A positive parameter may act through its value or through its logarithm, whatever its prior. So
its input is (exp(λ b) − 1) / λ, with b its centred logarithm, and the emulator learns λ. For any
other parameter b is its scaled coordinate, and λ stays near zero.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from lfi_torch.problem.prior import Prior

_LOG_OFFSET = 0.02  # of the median, so that the logarithm is finite at zero
_NORMAL_QUARTILES = 1.349  # the interquartile range of a standard normal
_MOST_OFFSET = 0.5  # of the lower quartile, so that the offset cannot hide a skewed prior's bulk
_LINEAR_POWER = 0.7  # the prior mean of λ where the prior is not logarithmic: nearer 1 than 0
_POWER_SD = 0.5  # puts both the logarithm and the identity within two prior sds
_LEAST_POWER_SD = 0.05  # keeps the input of a parameter that may be negative nearly linear
_RANGE_OVER_LEAST_SPREAD = 8  # a normal's central 98% spans 4.7 sds, so this seldom applies


class InputWarp:
    """From the prior's scaled coordinates to inputs of about unit spread.

    Args:
        coordinates: the scaled coordinates that are inputs. By default all of them.

    Attributes:
        power_mean, power_sd: (inputs,), the normal prior of each λ.
    """

    def __init__(self, prior: Prior, coordinates: Sequence[int] | None = None) -> None:
        self._prior = prior
        self.coordinates = list(range(prior.dimension) if coordinates is None else coordinates)
        quantiles = prior.quantiles[:, prior.free_columns]
        self._positive = (quantiles[0] >= 0) & (quantiles[3] > 0)
        offset = (_LOG_OFFSET * quantiles[3]).minimum(_MOST_OFFSET * quantiles[2])
        # A discrete parameter may be exactly zero, so its offset is up to half a step.
        least = (quantiles[3].clamp(max=1) / 2).where(prior.discrete[prior.free_columns], 1e-300)
        self._offset = offset.maximum(least).clamp_min(1e-300)
        _, low, lower, self._centre, upper, high, _ = self._unstandardised(
            prior.to_scaled(prior.quantiles)
        )
        # A discrete parameter's quartiles may be equal.
        self._spread = (
            ((upper - lower) / _NORMAL_QUARTILES)
            .maximum((high - low) / _RANGE_OVER_LEAST_SPREAD)
            .clamp_min(1e-9)
        )
        positive = self._positive[self.coordinates]
        logarithmic = prior.scaling.warped[self.coordinates]
        self.power_mean = (
            torch.where(positive & ~logarithmic, _LINEAR_POWER, 0.0).double() * self._spread
        )
        self.power_sd = (
            torch.where(positive, _POWER_SD * self._spread.clamp(max=1), 0.0) + _LEAST_POWER_SD
        )

    def __len__(self) -> int:
        return len(self.coordinates)

    def base(self, x: Tensor) -> Tensor:
        """b (n, inputs) at the scaled points `x` (n, d)."""
        return (self._unstandardised(x) - self._centre) / self._spread

    def _unstandardised(self, x: Tensor) -> Tensor:
        theta = self._prior.scaling.inverse(x)
        logarithm = (theta.clamp_min(0) + self._offset).log()
        return logarithm.where(self._positive, x)[:, self.coordinates]


def box_cox(base: Tensor, power: Tensor) -> Tensor:
    """(exp(λ b) − 1) / λ, for `base` (n, d) and `power` (d,)."""
    power = power.where(power.abs() > 1e-6, power + 2e-6)
    return (power * base).clamp(max=30).expm1() / power
