"""A variance-stabilising transform for each summary, from the sinh-arcsinh family.

The family (after Jones and Pewsey 2009, doi:10.1093/biomet/asp053) is linear near a centre, and
grows as a power λ far from it. So it imitates a square root or a logarithm, but is defined for
every value.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from lfi_torch.problem.distances import robust_spread
from lfi_torch.surrogates.transforms import SinhArcsinh

_SQUASHED = "tails squashed"
_NEARLY_LOG = 1e-3  # a λ at which the transform is a logarithm, to within rounding
_EXTREME = 25.0  # robust sds from the median; a summary with a farther value is always transformed
_BULK = 0.05, 0.95  # the quantiles between which a summary's range is judged, without its outliers
_OUTLYING = 10  # times the bulk's upper end; a square root would not tame so large a value


class Warp(NamedTuple):
    """A `SinhArcsinh` transform of one `column`, with a `name` for notes to the user."""

    column: int
    name: str
    power: float = 1.0
    centre: float = 0.0
    scale: float = 1.0

    @property
    def transform(self) -> SinhArcsinh:
        """The map itself."""
        return SinhArcsinh(self.power, self.centre, self.scale)

    def apply(self, y: Tensor) -> tuple[Tensor, Tensor]:
        """z and log dz/dy, each (...), for `y` (..., k)."""
        transform, values = self.transform, y[..., self.column]
        return transform(values), transform.log_slope(values)


def apply_all(warps: list[Warp], y: Tensor) -> tuple[Tensor, Tensor]:
    """Each of the w transforms of `y` (..., k), and its log slope: both (..., w)."""
    values, log_slopes = zip(*(warp.apply(y) for warp in warps))
    return torch.stack(values, -1), torch.stack(log_slopes, -1)


def as_transform(warps: list[Warp]) -> SinhArcsinh:
    """One module that applies a warp to each column."""
    table = torch.tensor([[w.power, w.centre, w.scale] for w in warps], dtype=torch.float64)
    return SinhArcsinh(*table.T.clone())


def stabilising_warps(y: Tensor, steps: Tensor, focus: Tensor) -> list[Warp]:
    """The mildest transform that tames each column of `y` (n, k).

    Args:
        steps: (k,), the spacing of a discrete summary's values, or zero.
        focus: (m, k), values whose median a transform that squashes the tails keeps linear.
    """
    spreads = robust_spread(y.numpy()).tolist()
    return [
        _for_column(j, y[:, j], float(steps[j]), spreads[j], float(focus[:, j].median()))
        for j in range(y.shape[1])
    ]


def unsquashed(warps: list[Warp]) -> list[Warp]:
    """`warps`, with none in place of those that squash both tails."""
    return [Warp(warp.column, "none") if warp.name == _SQUASHED else warp for warp in warps]


def _for_column(j: int, y: Tensor, step: float, spread: float, focus: float) -> Warp:
    """The transform for summary `j`, whose simulated values `y` (n,) have that robust `spread`."""
    median = float(y.median())
    sign = 1 if median >= 0 else -1
    extreme = float((y - median).abs().max()) > _EXTREME * spread
    least, low, high = (y * sign).quantile(y.new_tensor([0.0, *_BULK])).tolist()
    if least >= -step and high > 2 * low:  # it has one sign, and spans more than a factor of two
        # The transform is linear below this size: half a count, or less than nearly every value.
        knee = step / 2 if step else max(low / 3, 1e-8 * high)
        centre = -step / 2 * sign
        if float(y.abs().max()) > _OUTLYING * high or (extreme and not step):
            return Warp(j, "log", _NEARLY_LOG, centre, knee)
        return Warp(j, "square root", 0.5, centre, knee)
    if extreme:
        return Warp(j, _SQUASHED, _NEARLY_LOG, focus, 2 * spread)
    return Warp(j, "none", 1.0, median, spread)
