"""Maps from parameters in the user's units to an emulator's inputs.

`InputWarp` prepares input warping (Snoek et al. 2014, arXiv:1402.0929) by a Box-Cox power. A
positive parameter may act through its value or through its logarithm, whatever its prior. So its
input is (exp(λ b) − 1) / λ, with b its centred logarithm, and the emulator learns λ. For any other
parameter b is its scaled coordinate, and λ stays near zero.
"""

from collections.abc import Collection

import torch
from torch import Tensor

from lfi_torch.problem.prior import Prior
from lfi_torch.problem.scaling import interpolated
from lfi_torch.surrogates.transforms import Transform
from lfi_torch.surrogates.weighted import Fitted

_LOG_OFFSET = 0.02  # of the median, so that the logarithm is finite at zero
_NORMAL_QUARTILES = 1.349  # the interquartile range of a standard normal
_MOST_OFFSET = 0.5  # of the lower quartile, so that the offset cannot hide a skewed prior's bulk
_LINEAR_POWER = 0.7  # the prior mean of λ where the prior is not logarithmic: nearer 1 than 0
_POWER_SD = 0.5  # puts both the logarithm and the identity within two prior sds
_LEAST_POWER_SD = 0.05  # keeps the input of a parameter that may be negative nearly linear
_RANGE_OVER_LEAST_SPREAD = 8  # a normal's central 98% spans 4.7 sds, so this seldom applies


class Coordinates(Fitted, Transform):
    """From θ (..., d) to the prior's scaled coordinates: `Prior.to_scaled`, as a module.

    Args:
        unused: columns of θ to leave out, unless that would leave none.
    """

    columns: Tensor
    constants: Tensor
    warped: Tensor

    def __init__(self, prior: Prior, unused: Collection[int] = ()) -> None:
        super().__init__()
        free, scaling = prior.free_columns, prior.scaling
        kept = [i for i, column in enumerate(free) if column not in unused] or range(len(free))
        constants = torch.stack([scaling.centre, scaling.width, scaling.low, scaling.span])
        self.keep(
            columns=torch.tensor(free)[kept],
            constants=constants[:, kept],
            warped=scaling.warped[kept],
        )
        self._ranked = [place for place, i in enumerate(kept) if i in scaling.atoms]
        self.keep(**{f"atoms{j}": scaling.atoms[kept[j]].clone() for j in self._ranked})

    @property
    def size(self) -> int:
        """The number of inputs."""
        return len(self.columns)

    def forward(self, theta: Tensor) -> Tensor:
        """The scaled coordinates (..., inputs)."""
        return self.scaled(theta)

    def scaled(self, theta: Tensor) -> Tensor:
        """The scaled coordinates (..., inputs), whatever a subclass makes of them."""
        theta = theta[..., self.columns]
        for j in self._ranked:
            values = self.get_buffer(f"atoms{j}")
            ranks = torch.arange(len(values)).to(values)
            theta[..., j] = interpolated(theta[..., j].clone(), values, ranks)
        constants = self.constants
        z = (theta - constants[0]) / constants[1]
        return (z.asinh().where(self.warped, z) - constants[2]) / constants[3]


class InputWarp(Coordinates):
    """From θ (..., d) to b, whose spread under the prior is about 1.

    Attributes:
        power_prior: (2, inputs), the mean and sd of each λ's normal prior.
    """

    positive: Tensor
    offset: Tensor
    centre: Tensor
    spread: Tensor
    power_prior: Tensor

    def __init__(self, prior: Prior, unused: Collection[int] = ()) -> None:
        super().__init__(prior, unused)
        least, _, lower, median, *_ = prior.quantiles[:, self.columns]
        positive = (least >= 0) & (median > 0)
        offset = (_LOG_OFFSET * median).minimum(_MOST_OFFSET * lower)
        # A discrete parameter may be exactly zero, so its offset is up to half a step.
        half_step = (median.clamp(max=1) / 2).where(prior.discrete[self.columns], 0)
        self.keep(positive=positive, offset=offset.maximum(half_step).clamp_min(1e-300))
        _, low, lower, centre, upper, high, _ = self._unstandardised(prior.quantiles)
        # A discrete parameter's quartiles may be equal.
        spread = ((upper - lower) / _NORMAL_QUARTILES).maximum(
            (high - low) / _RANGE_OVER_LEAST_SPREAD
        )
        spread = spread.clamp_min(1e-9)
        mean = _LINEAR_POWER * spread * (positive & ~self.warped)
        sd = _POWER_SD * spread.clamp(max=1) * positive + _LEAST_POWER_SD
        self.keep(centre=centre, spread=spread, power_prior=torch.stack([mean, sd]))

    def forward(self, theta: Tensor) -> Tensor:
        """b (..., inputs)."""
        return (self._unstandardised(theta) - self.centre) / self.spread

    def _unstandardised(self, theta: Tensor) -> Tensor:
        logarithm = (theta[..., self.columns].clamp_min(0) + self.offset).log()
        return logarithm.where(self.positive, self.scaled(theta))


def power_prior_of(inputs: Transform, like: Tensor) -> Tensor:
    """The mean and sd (2, d) of the λ of `inputs`, whose results are `like` (n, d)."""
    if isinstance(inputs, InputWarp):
        return inputs.power_prior.to(like)
    return like.new_tensor([[0.0], [_LEAST_POWER_SD]]).expand(2, like.shape[1])


def box_cox(base: Tensor, power: Tensor) -> Tensor:
    """(exp(λ b) − 1) / λ, for `base` (..., d) and `power` (d,)."""
    power = power.where(power.abs() > 1e-6, power + 2e-6)
    return (power * base).clamp(max=30).expm1() / power
