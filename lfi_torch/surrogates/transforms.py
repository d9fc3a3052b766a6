"""Increasing maps on which outputs are smoother, or their noise steadier, than on their own scale.

A density of z = t(y) becomes one of y through the Jacobian dz/dy, so models on different scales
can be compared. Every method takes its transforms of outputs from here.
"""

from collections.abc import Sequence
from itertools import accumulate, pairwise
from typing import Any

import torch
from torch import Tensor, nn

from lfi_torch._utils.arguments import finite_number
from lfi_torch._utils.box_cox import box_cox, box_cox_log_slope, inverse_box_cox

_LARGEST_EXPONENT = 300.0  # so that the square of an inverted logarithm is still finite
_MEDIAN_PER_OFFSET = 10  # the offset that allows log 0 is small beside the median positive value
# Rescaling invalidates fitted hyperparameters, so a standardisation is kept until the mean drifts
# by this many sds, or the sd changes by this factor.
_MOST_DRIFT, _MOST_STRETCH = 1.5, 2


class Transform(nn.Module):
    """The identity, and the interface: every map acts on each column of (..., k) alone.

    Attributes:
        name: the scale in words, for notes to the user.
    """

    name = "their own scale"

    def adapt(self, y: Tensor) -> None:
        """Take any scales from the data (n, k), as buffers."""

    def suits(self, y: Tensor) -> bool:
        """Whether the scales that `adapt` took still fit `y` (n, k) well enough to keep."""
        return True

    def forward(self, y: Tensor) -> Tensor:
        """From y to z."""
        return y

    def inverse(self, z: Tensor) -> Tensor:
        """From z to y."""
        return z

    def log_slope(self, y: Tensor) -> Tensor:
        """log dz/dy."""
        return torch.zeros_like(y)

    def slope(self, y: Tensor) -> Tensor:
        """dz/dy."""
        return self.log_slope(y).exp()


class Scale(Transform):
    """z = y; and the base of the scales on which an emulator may model its outputs.

    Args:
        offset: a number, or one for each output, which keeps a subclass's map finite at zero.
    """

    offset: Tensor

    def __init__(self, offset: Tensor | float = 0.0) -> None:
        super().__init__()
        self.register_buffer("offset", torch.as_tensor(offset, dtype=torch.float64).clone())


class Logarithm(Scale):
    """z = log(y + offset), which makes multiplicative noise additive."""

    name = "the log scale"

    def forward(self, y: Tensor) -> Tensor:
        """From y to z."""
        return (y + self.offset).clamp_min(1e-130).log()

    def inverse(self, z: Tensor) -> Tensor:
        """From z to y."""
        return z.clamp(max=_LARGEST_EXPONENT).exp() - self.offset

    def log_slope(self, y: Tensor) -> Tensor:
        """log dz/dy."""
        return -self.forward(y)


class SquareRoot(Scale):
    """z = √(y + offset), which steadies the variance of counts."""

    name = "the square-root scale"

    def forward(self, y: Tensor) -> Tensor:
        """From y to z."""
        return (y + self.offset).clamp_min(1e-300).sqrt()

    def inverse(self, z: Tensor) -> Tensor:
        """From z to y."""
        return z.clamp_min(0).square() - self.offset

    def log_slope(self, y: Tensor) -> Tensor:
        """log dz/dy."""
        return -(2 * self.forward(y)).log()


class Logit(Scale):
    """z = log((y + offset) / (1 − y + offset)), for probabilities."""

    name = "the logit scale"

    def forward(self, y: Tensor) -> Tensor:
        """From y to z."""
        return ((y.clamp(0, 1) + self.offset) / (1 + 2 * self.offset)).logit()

    def inverse(self, z: Tensor) -> Tensor:
        """From z to y."""
        return z.sigmoid() * (1 + 2 * self.offset) - self.offset

    def log_slope(self, y: Tensor) -> Tensor:
        """log dz/dy."""
        y = y.clamp(0, 1)
        return (1 / (y + self.offset) + 1 / (1 - y + self.offset)).log()


class Power(Scale):
    """z = (y^λ − 1) / λ, the Box-Cox transform, for a `power` λ or one for each output."""

    name = "a Box-Cox scale"
    power: Tensor

    def __init__(self, power: Tensor) -> None:
        super().__init__()
        self.register_buffer("power", power.clone())

    def forward(self, y: Tensor) -> Tensor:
        """From y to z."""
        return box_cox(y, self.power)

    def inverse(self, z: Tensor) -> Tensor:
        """From z to y."""
        return inverse_box_cox(z, self.power)

    def log_slope(self, y: Tensor) -> Tensor:
        """log dz/dy."""
        return box_cox_log_slope(y, self.power)


class Arcsinh(Scale):
    """z = asinh(y / offset), which steadies a variance that is proportional to offset² + y²."""

    name = "the arcsinh scale"

    def forward(self, y: Tensor) -> Tensor:
        """From y to z."""
        return (y / self.offset).asinh()

    def inverse(self, z: Tensor) -> Tensor:
        """From z to y."""
        return z.clamp(-_LARGEST_EXPONENT, _LARGEST_EXPONENT).sinh() * self.offset

    def log_slope(self, y: Tensor) -> Tensor:
        """log dz/dy."""
        return -torch.hypot(y, self.offset).log()


class ByColumn(Scale):
    """Each of the `parts`, a pair (columns, scale), maps its own columns. The rest are unchanged.

    Args:
        size: the number of columns, if the parts do not reach the last.
    """

    columns: Tensor

    def __init__(self, parts: Sequence[tuple[Tensor, Scale]], size: int = 0) -> None:
        columns = torch.cat([own for own, _ in parts])
        offset = torch.zeros(max(size, int(columns.max()) + 1), dtype=torch.float64)
        for own, scale in parts:
            offset[own] = scale.offset
        super().__init__(offset)
        self.register_buffer("columns", columns)
        ends = accumulate((len(own) for own, _ in parts), initial=0)
        self._slices = [slice(start, end) for start, end in pairwise(ends)]
        self.scales = nn.ModuleList(scale for _, scale in parts)
        self.name = " and ".join(dict.fromkeys(scale.name for _, scale in parts))

    @property
    def parts(self) -> list[Scale]:
        """The scales, in the order in which they were given."""
        return [scale for scale in self.scales if isinstance(scale, Scale)]

    def forward(self, y: Tensor) -> Tensor:
        """From y to z."""
        return self._mapped("forward", y, y)

    def inverse(self, z: Tensor) -> Tensor:
        """From z to y."""
        return self._mapped("inverse", z, z)

    def log_slope(self, y: Tensor) -> Tensor:
        """log dz/dy."""
        return self._mapped("log_slope", y, torch.zeros_like(y))

    def _mapped(self, method: str, values: Tensor, others: Tensor) -> Tensor:
        pieces = (values.index_select(-1, self.columns[own]) for own in self._slices)
        mapped = [getattr(scale, method)(piece) for scale, piece in zip(self.scales, pieces)]
        return others.index_copy(-1, self.columns, torch.cat(mapped, -1))


def possible_scales(values: Tensor) -> list[Scale]:
    """The linear scale, and the root and the logarithm if `values` (n, k) allow. NaN is a gap."""
    present = values[~values.isnan()]
    integers = torch.equal(present, present.round())
    if present.min() < 0 or present.max() <= integers:
        return [Scale()]
    offset: Tensor | float = float(integers)
    if not integers and present.min() == 0:
        medians = values.where(values > 0, torch.nan).nanmedian(0).values
        offset = medians.nan_to_num(1.0) / _MEDIAN_PER_OFFSET
    return [Scale(), SquareRoot(offset), Logarithm(offset)]


class SinhArcsinh(Transform):
    """z = sinh(λ asinh((y − c) / s)) / λ (Jones and Pewsey 2009, doi:10.1093/biomet/asp053).

    λ = 1 leaves y as it is, λ = ½ is a square root, and λ → 0 a logarithm. All are defined on the
    whole line, so an observation may lie anywhere.

    Args:
        power, centre, scale: λ, c and s; each a number, or one for each output.
    """

    power: Tensor
    centre: Tensor
    scale: Tensor

    def __init__(self, power: Any, centre: Any, scale: Any) -> None:
        super().__init__()
        for name, value in {"power": power, "centre": centre, "scale": scale}.items():
            (self.register_buffer if torch.is_tensor(value) else self.__setattr__)(name, value)

    def forward(self, y: Tensor) -> Tensor:
        """From y to z."""
        return (self.power * ((y - self.centre) / self.scale).asinh()).sinh() / self.power

    def inverse(self, z: Tensor) -> Tensor:
        """From z to y."""
        return self.centre + self.scale * ((self.power * z).asinh() / self.power).sinh()

    def log_slope(self, y: Tensor) -> Tensor:
        """log dz/dy."""
        u = (y - self.centre) / self.scale
        stretch = (self.power * u.asinh()).cosh()
        return stretch.log() - (self.scale * u.hypot(torch.ones_like(u))).log()


class SoftLog(Transform):
    """z = asinh(y / s): a logarithm for large y that is linear through zero, so safe there.

    Args:
        knee: s is this quantile of the non-zero |y|, so the units of y do not matter.
    """

    scale: Tensor

    def __init__(self, knee: float = 0.1) -> None:
        super().__init__()
        if not 0 <= finite_number("knee", knee) <= 1:
            raise ValueError(f"knee is a quantile, so it must lie in [0, 1]; got {knee}.")
        self.knee = knee

    def adapt(self, y: Tensor) -> None:
        """Take s from the data (n, k)."""
        sizes = y.abs().where(y != 0, torch.nan)
        self.register_buffer("scale", sizes.nanquantile(self.knee, dim=0).nan_to_num(1.0))

    def forward(self, y: Tensor) -> Tensor:
        """From y to z."""
        return (y / self.scale).asinh()

    def inverse(self, z: Tensor) -> Tensor:
        """From z to y."""
        return z.sinh() * self.scale

    def log_slope(self, y: Tensor) -> Tensor:
        """log dz/dy."""
        return -torch.hypot(y, self.scale).log()


class Standardise(Transform):
    """To mean 0 and variance 1. A constant column is only centred."""

    mean: Tensor
    scale: Tensor

    def adapt(self, y: Tensor) -> None:
        """Take each column's mean and sd from the data (n, k)."""
        mean, spread = y.mean(0), y.std(0, correction=0)
        self.register_buffer("mean", mean)
        self.register_buffer("scale", spread.where(spread > 1e-14 * mean.abs(), 1.0))

    def suits(self, y: Tensor) -> bool:
        """Whether the scales still fit `y` (n, k) well enough to keep."""
        z = self(y)
        spread = z.std(0, correction=0)
        similar = (spread < _MOST_STRETCH) & ((spread > 1 / _MOST_STRETCH) | (spread == 0))
        steady = (z.mean(0).abs() < _MOST_DRIFT) & similar
        return bool(steady.all())

    def forward(self, y: Tensor) -> Tensor:
        """From y to z."""
        return (y - self.mean) / self.scale

    def inverse(self, z: Tensor) -> Tensor:
        """From z to y."""
        return z * self.scale + self.mean

    def log_slope(self, y: Tensor) -> Tensor:
        """log dz/dy."""
        return -self.scale.log().expand_as(y)
