"""Each variable of a series or a sample: its scale, its bounds, and whether it is discrete.

The pooled density models z = (t(y) − centre) / spread, where t is linear, a square root or a
logarithm. An integer stands for an interval of z, and a value at a floor or a ceiling stands for a
half-line, as in a Tobit model.
"""

import math
from typing import Any

import torch
from torch import Tensor, nn

from lfi_torch.surrogates.transforms import Logarithm, Scale, SquareRoot, possible_scales
from lfi_torch.surrogates.weighted import Fitted, best_held_out, best_rows

_LARGEST_DRAW = 100.0  # in standard deviations; a drawn value is held within it, so it stays finite
_ROUNDING = 1e-6  # relative; an identity holds to this if it was computed in single precision
_ROWS_PER_IDENTITY = 5  # for each variable; with fewer, a regression could fit exactly by chance
# An extreme value is a bound if more than this share of the values, and this number, equal it.
# Floors such as zero are far more common than ceilings, so they need less evidence.
_FLOOR_SHARE, _CEILING_SHARE, _CHANCE_TIES = 0.002, 0.01, 3
_EXTENT_LEVEL = 0.9  # so that a sample with heavy tails is not taken to have run away
_LEAST_SPREAD = 0.3  # of a typical row's sd, in case the heaviest rows hardly vary


class Variable(Fitted):
    """How a variable's values become the density's standardised ones.

    Attributes:
        cell: the width of a discrete value's interval, or zero.
        floor, ceiling: values that many rows reach and none passes, which count as censored.
    """

    choice: Tensor
    centre: Tensor
    spread: Tensor
    cell: Tensor
    floor: Tensor
    ceiling: Tensor

    def __init__(self) -> None:
        super().__init__()
        self.scales: Any = nn.ModuleList([Scale(), SquareRoot(), Logarithm()])

    @property
    def scale(self) -> Scale:
        """t."""
        return self.scales[int(self.choice)]

    def fit(self, u: Tensor, y: Tensor, weights: Tensor, serial: bool, extremes: Tensor) -> None:
        """Describe the variable from its values `y` (n, T) at `u` (n, d), and any `extremes`.

        Its scale is the one on which a normal linear regression fits best (Box and Cox 1964).
        """
        values = torch.cat([y.flatten(), extremes])
        values = values[~values.isnan()]
        least, most = values.min(), values.max()
        scales = possible_scales(values[:, None])
        for own in self.scales:
            own.offset = scales[-1].offset.reshape(()).to(y)
        scores = [
            _regression_density(own, u, y, weights, serial) for own in self.scales[: len(scales)]
        ]
        self.keep(choice=y.new_tensor(best_held_out(scores, weights)).long())
        t, best = self.scale(y), best_rows(weights)
        centre = t[best].nanmedian().nan_to_num()
        within = (t - t.nanmean(1, True)).square().nanmean(1).sqrt().nanmedian()
        spread = (t[best] - centre).square().nanmean(1).sqrt().nanmedian()
        spread = spread.fmax(_LEAST_SPREAD * within)
        self.keep(
            centre=centre,
            spread=spread.where(spread > 0, 1.0),
            cell=(values == values.round()).all().to(y),
            floor=least.where(_is_bound(values, least, _FLOOR_SHARE), -math.inf),
            ceiling=most.where(_is_bound(values, most, _CEILING_SHARE), math.inf),
        )

    def standardised(self, y: Tensor) -> Tensor:
        """From the variable's own values to the density's."""
        return (self.scale(y) - self.centre) / self.spread

    def extent(self, y: Tensor) -> Tensor:
        """How many spreads (n,) the rows of `y` (n, T) stray from the centre, but for outliers."""
        return self.standardised(y).abs().nanquantile(_EXTENT_LEVEL, dim=1).nan_to_num()

    def from_standardised(self, z: Tensor) -> Tensor:
        """From the density's values to ones that the variable can take."""
        y = self.scale.inverse(self.centre + self.spread * z.clamp(-_LARGEST_DRAW, _LARGEST_DRAW))
        rounded = y.round().detach() + (y - y.detach())  # which keeps the gradient of the mean
        return (rounded if self.cell else y).clamp(self.floor, self.ceiling)

    def intervals(self, y: Tensor) -> tuple[Tensor, Tensor]:
        """The standardised ends of the interval that each of `y` stands for."""
        low, high = self.standardised(y - self.cell / 2), self.standardised(y + self.cell / 2)
        return low.where(y > self.floor, -math.inf), high.where(y < self.ceiling, math.inf)

    def log_slope(self, y: Tensor) -> Tensor:
        """The Jacobian term that turns a standardised density into one of `y`."""
        exact = (y > self.floor) & (y < self.ceiling) & (self.cell == 0)
        return (self.scale.log_slope(y) - self.spread.log()).where(exact, 0)


def linear_identities(y: Tensor) -> Tensor:
    """The coefficients (V, V) of each variable of `y` (n, T, V) that is affine in those before it.

    The other variables' rows are zero.
    """
    rows = y.flatten(0, 1).cpu()
    rows = rows[~rows.isnan().any(1)]
    identities = rows.new_zeros(y.shape[2], y.shape[2])
    for j in range(1, y.shape[2] if len(rows) > _ROWS_PER_IDENTITY * y.shape[2] else 1):
        design = torch.cat([torch.ones_like(rows[:, :1]), rows[:, :j]], 1)
        units = design.abs().amax(0).clamp_min(1e-300)
        solution = torch.linalg.lstsq(design / units, rows[:, j, None], driver="gelsd").solution
        coefficients = solution[:, 0] / units
        terms = design.abs() @ coefficients.abs()
        errors = (design @ coefficients - rows[:, j]).abs()
        if (errors <= _ROUNDING * (terms + terms.median())).all():
            identities[j, : j + 1] = coefficients + 1e-300  # which marks even a variable of zeros
    return identities.to(y.device)


def _is_bound(values: Tensor, extreme: Tensor, share: float) -> Tensor:
    return (values == extreme).sum() > max(share * len(values), _CHANCE_TIES)


def _regression_density(
    scale: Scale, u: Tensor, y: Tensor, weights: Tensor, serial: bool
) -> Tensor:
    """Each row's normal log density (n,) under a regression on `u` and, if `serial`, two lags."""
    t = scale(y)
    lags = (1, 2) if serial else ()
    columns = [torch.ones_like(y)[..., None], u[:, None].expand(-1, y.shape[1], -1)]
    design = torch.cat(columns + [t.roll(lag, 1)[..., None] for lag in lags], 2)
    used = ~(t + design.sum(2)).isnan() & (torch.arange(y.shape[1], device=y.device) >= len(lags))
    if used.sum() <= 2 * design.shape[2]:
        return torch.zeros_like(weights)
    root = weights.sqrt()[:, None].expand_as(y)[used, None]
    slopes = torch.linalg.pinv(design[used] * root) @ (t[used, None] * root)
    squares = (t - (design @ slopes)[..., 0]).square().where(used, 0)
    variance = (weights @ squares.sum(1) / root.square().sum()).clamp_min(1e-300)
    return (scale.log_slope(y) - 0.5 * (squares / variance + variance.log())).where(used, 0).sum(1)
