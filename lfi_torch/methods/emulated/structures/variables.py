"""Each variable of a series or a sample: its scale, its bounds, and whether it is discrete.

The pooled density models z = (t(y) − centre) / spread, where t is linear, a square root or a
logarithm. An integer stands for an interval of z, and a value at a floor or a ceiling stands for a
half-line, as in a Tobit model.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from lfi_torch.surrogates.transforms import Identity, Logarithm, SquareRoot, Transform

_LARGEST_DRAW = 100.0  # in standard deviations; a drawn value is held within it, so it stays finite
_ROUNDING = 1e-6  # relative; an identity holds to this if it was computed in single precision
_ROWS_PER_IDENTITY = 5  # for each variable; with fewer, a regression could fit exactly by chance
# An extreme value is a bound if more than this share of the values, and this number, equal it.
# Floors such as zero are far more common than ceilings, so they need less evidence.
_FLOOR_SHARE, _CEILING_SHARE, _CHANCE_TIES = 0.002, 0.01, 3
_MEDIAN_PER_OFFSET = 20  # the offset that allows log 0 is small beside the median positive value
_LEAST_SPREAD = 0.3  # of a typical simulation's sd, in case the observation hardly varies


@dataclass(frozen=True)
class Variable:
    """How a variable's values become the density's standardised ones.

    Attributes:
        cell: the width of a discrete value's interval, or zero.
        floor, ceiling: values that many runs reach and none passes, which count as censored.
    """

    scale: Transform
    centre: float
    spread: float
    cell: float
    floor: float
    ceiling: float

    def standardised(self, y: Tensor) -> Tensor:
        """From the variable's own values to the density's."""
        return (self.scale.forward(y) - self.centre) / self.spread

    def from_standardised(self, z: Tensor) -> Tensor:
        """From the density's values to ones that the variable can take."""
        y = self.scale.inverse(self.centre + self.spread * z.clamp(-_LARGEST_DRAW, _LARGEST_DRAW))
        return (y.round() if self.cell else y).clamp(self.floor, self.ceiling)

    def intervals(self, y: Tensor) -> tuple[Tensor, Tensor]:
        """The standardised ends of the interval that each of `y` stands for."""
        low, high = self.standardised(y - self.cell / 2), self.standardised(y + self.cell / 2)
        return low.where(y > self.floor, -math.inf), high.where(y < self.ceiling, math.inf)

    def log_slope(self, y: Tensor) -> Tensor:
        """The Jacobian term that turns a standardised density into one of `y`."""
        exact = (y > self.floor) & (y < self.ceiling) & (self.cell == 0)
        return (self.scale.log_slope(y) - math.log(self.spread)).where(exact, 0)


def describe_variable(
    u: Tensor, y: Tensor, observed: Tensor, weights: Tensor, serial: bool
) -> Variable:
    """Describe a variable from its values `y` (n, T) at `u` (n, d), and `observed` (T,).

    Its scale is the one on which a normal linear regression fits best (Box and Cox 1964).
    """
    both = torch.cat([y.flatten(), observed])
    both = both[~both.isnan()]
    least, most = float(both.min()), float(both.max())
    cell = 1.0 if torch.equal(both, both.round()) else 0.0
    floor = least if _is_bound(both, least, _FLOOR_SHARE) else -math.inf
    ceiling = most if _is_bound(both, most, _CEILING_SHARE) else math.inf
    scales: list[Transform] = [Identity()]
    if least >= 0 and most > cell:
        offset = cell or (0.0 if least > 0 else float(both[both > 0].median()) / _MEDIAN_PER_OFFSET)
        scales += [SquareRoot(offset), Logarithm(offset)]
    scale = max(scales, key=lambda scale: _box_cox_score(scale, u, y, weights, serial))
    values = scale.forward(observed[~observed.isnan()])
    typical = scale.forward(y).nan_to_num(float(values.mean())).std(1).median()
    spread = float(values.std(correction=0).maximum(_LEAST_SPREAD * typical)) or 1.0
    return Variable(scale, float(values.median()), spread, cell, floor, ceiling)


def linear_identities(y: Tensor) -> dict[int, Tensor]:
    """The variables of `y` (n, T, V) that are affine in those before them -> the coefficients."""
    rows = y.flatten(0, 1)
    rows = rows[~rows.isnan().any(1)]
    if len(rows) <= _ROWS_PER_IDENTITY * y.shape[2]:
        return {}
    identities = {}
    for j in range(1, y.shape[2]):
        design = torch.cat([torch.ones_like(rows[:, :1]), rows[:, :j]], 1)
        units = design.abs().amax(0).clamp_min(1e-300)
        solution = torch.linalg.lstsq(design / units, rows[:, j, None], driver="gelsd").solution
        coefficients = solution[:, 0] / units
        terms = design.abs() @ coefficients.abs()
        errors = (design @ coefficients - rows[:, j]).abs()
        if (errors <= _ROUNDING * (terms + terms.median())).all():
            identities[j] = coefficients
    return identities


def _is_bound(values: Tensor, extreme: float, share: float) -> bool:
    ties = values == extreme
    return bool(ties.double().mean() > share and ties.sum() > _CHANCE_TIES)


def _box_cox_score(scale: Transform, u: Tensor, y: Tensor, weights: Tensor, serial: bool) -> float:
    """The mean profile log-likelihood of a regression on `u` and, if `serial`, two lags."""
    t = scale.forward(y)
    columns = [torch.ones_like(y)[..., None], u[:, None].expand(-1, y.shape[1], -1)]
    lags = (1, 2) if serial else ()
    columns += [t.roll(lag, 1)[..., None] for lag in lags]
    design = torch.cat(columns, 2)
    used = ~(t + design.sum(2)).isnan() & (torch.arange(y.shape[1]) >= len(lags))
    if used.sum() <= 2 * design.shape[2]:
        return 0.0
    root = weights.sqrt()[:, None].expand_as(y)[used]
    design, target = design[used] * root[:, None], t[used] * root
    slopes = torch.linalg.lstsq(design, target[:, None], driver="gelsd").solution[:, 0]
    errors = target - design @ slopes
    total = root.square().sum()
    log_variance = (errors.square().sum() / total).clamp_min(1e-300).log()
    return float(root.square() @ scale.log_slope(y[used]) / total - log_variance / 2)
