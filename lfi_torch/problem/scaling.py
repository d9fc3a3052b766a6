"""Coordinates in which every parameter looks alike, whatever its units.

Each parameter goes through asinh((θ − c) / s) if its prior calls for it, and then through the
affine map that takes the prior's central 99.98% to [0, 1]. With c = 0 and a small s, asinh is a
logarithm that survives zero; with c the median and s the quartile range, it tames heavy tails.
A discrete parameter whose values are not integers is first replaced by its value's rank.
"""

import math
from collections.abc import Mapping

import torch
from torch import Tensor

# The quantiles that describe a prior: its range, tails, quartiles and median.
LEVELS = torch.tensor([1e-4, 0.01, 0.25, 0.5, 0.75, 0.99, 1 - 1e-4], dtype=torch.float64)
_SKEWED = 0.45  # a triangular prior has 0.36, and an exponential 0.70
_HEAVY_TAILED = 8.0  # 98% range over quartile range: a normal has 3.4, and a Cauchy 32
_WIDTHS_TRIED = 40  # for the asinh warp; its skew changes slowly with the log width
_BELOW_NEAREST = 10  # a width this far below every value makes the warp a logarithm


class Scaling:
    """The map for parameters with the given `quantiles` (len(LEVELS), d).

    Args:
        discrete: (d,), which of them are discrete.
        atoms: a column -> its sorted values, for those discrete ones that are not integers.
    """

    def __init__(
        self, quantiles: Tensor, discrete: Tensor, atoms: Mapping[int, Tensor] | None = None
    ) -> None:
        self._discrete, self.atoms = discrete, atoms or {}
        # Each integer owns the unit interval around it.
        quantiles = self._ranked(quantiles) + discrete * (LEVELS[:, None] - 0.5)
        warps = [_choose_warp(column, bool(whole)) for column, whole in zip(quantiles.T, discrete)]
        self.centre, self.width, warped = torch.tensor(warps, dtype=torch.float64).T
        self.warped = warped.bool()
        self.low = self._warp(quantiles[0])
        self.span = self._warp(quantiles[-1]) - self.low

    def forward(self, theta: Tensor, offsets: Tensor | float = 0.0) -> Tensor:
        """From `theta` (..., d) to scaled coordinates, with discrete values moved by `offsets`."""
        return (self._warp(self._ranked(theta) + offsets) - self.low) / self.span

    def inverse(self, x: Tensor, rounded: bool = False) -> Tensor:
        """From scaled `x` (..., d) to the user's units, with discrete values `rounded` or not."""
        z = self.low + self.span * x
        theta = self.centre + self.width * torch.where(self.warped, z.sinh(), z)
        if rounded:
            theta = torch.where(self._discrete, theta.round() + 0.0, theta)  # the zero clears -0.0
        for column, values in self.atoms.items():
            ranks = torch.arange(len(values), dtype=values.dtype)
            theta[..., column] = interpolated(theta[..., column].clone(), ranks, values)
        return theta

    def log_jacobian(self, x: Tensor) -> Tensor:
        """log |dθ/dx|, for each entry of `x` (..., d)."""
        z = self.low + self.span * x
        return (self.width * self.span).log() + self.warped * (torch.logaddexp(z, -z) - math.log(2))

    def _ranked(self, theta: Tensor) -> Tensor:
        theta = theta.clone() if self.atoms else theta
        for column, values in self.atoms.items():
            ranks = torch.arange(len(values), dtype=values.dtype)
            theta[..., column] = interpolated(theta[..., column].clone(), values, ranks)
        return theta

    def _warp(self, theta: Tensor) -> Tensor:
        z = (theta - self.centre) / self.width
        return torch.where(self.warped, z.asinh(), z)


def interpolated(points: Tensor, knots: Tensor, values: Tensor) -> Tensor:
    """The piecewise linear function through (`knots`, `values`), extended past both ends."""
    if len(knots) == 1:
        return points - knots + values
    left = torch.bucketize(points.detach().contiguous(), knots).clamp(1, len(knots) - 1) - 1
    share = (points - knots[left]) / (knots[left + 1] - knots[left])
    return values[left].lerp(values[left + 1], share)


def _choose_warp(quantiles: Tensor, discrete: bool) -> tuple[float, float, bool]:
    _, low, lower, median, upper, high, _ = quantiles.tolist()
    if abs(_skew(quantiles)) > _SKEWED and (low * high > 0 or discrete):
        nearest, farthest = sorted([abs(low), abs(high)])
        smallest = 1.0 if discrete else nearest / _BELOW_NEAREST
        ends = math.log10(smallest), math.log10(farthest)
        widths = torch.logspace(*ends, _WIDTHS_TRIED, dtype=torch.float64)
        skews = _skew((quantiles[:, None] / widths).asinh()).abs()
        if skews.min() < _SKEWED:
            return 0.0, float(widths[skews.argmin()]), True
    return median, upper - lower, high - low > _HEAVY_TAILED * (upper - lower)


def _skew(quantiles: Tensor) -> Tensor:
    """A quantile skewness between −1 and 1, from the 1%, 50% and 99% quantiles."""
    low, median, high = quantiles[1], quantiles[3], quantiles[5]
    return (high + low - 2 * median) / (high - low)
