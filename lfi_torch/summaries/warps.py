"""Which variance-stabilising transforms, of the sinh-arcsinh family, to try for each summary.

The family (after Jones and Pewsey 2009, doi:10.1093/biomet/asp053) is linear near a centre, and
grows as a power λ far from it. So it imitates a square root or a logarithm, but is defined for
every value.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from lfi_torch.problem.distances import robust_spread
from lfi_torch.surrogates.transforms import SinhArcsinh

_NEARLY_LOG = 1e-3  # a λ at which the transform is a logarithm, to within rounding
# The farthest value's distance from the median, in robust sds, beyond which the tails count as
# heavy; and beyond which the summary is never left untransformed.
_HEAVY, _EXTREME = 8.0, 25.0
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


def candidate_warps(y: Tensor, steps: Tensor, observed: Tensor) -> list[list[Warp]]:
    """For each column of `y` (n, k), the warps worth trying, the safest first.

    `steps` (k,) is the spacing of a discrete summary's values, or zero.
    """
    spreads = robust_spread(y.numpy()).tolist()
    return [
        _for_column(j, y[:, j], float(steps[j]), spreads[j], float(observed[:, j].median()))
        for j in range(y.shape[1])
    ]


def _for_column(j: int, y: Tensor, step: float, spread: float, observed: float) -> list[Warp]:
    """The transforms for summary `j`, whose simulated values `y` (n,) have that robust `spread`."""
    median = float(y.median())
    sign = 1 if median >= 0 else -1
    plain = Warp(j, "none", 1.0, median, spread)
    farthest = float((y - median).abs().max()) / spread
    least, low, high = (y * sign).quantile(y.new_tensor([0.0, *_BULK])).tolist()
    if least >= -step and high > 2 * low:  # it has one sign, and spans more than a factor of two
        # The transform is linear below this size: half a count, or less than nearly every value.
        knee = step / 2 if step else max(low / 3, 1e-8 * high)
        centre = -step / 2 * sign
        root = Warp(j, "square root", 0.5, centre, knee)
        log = Warp(j, "log", _NEARLY_LOG, centre, knee)
        if float(y.abs().max()) > _OUTLYING * high or (farthest > _EXTREME and not step):
            return [log, root]
        return [root, log] if farthest > _EXTREME else [root, plain, log]
    squashed = Warp(j, "tails squashed", _NEARLY_LOG, observed, 2 * spread)
    if farthest > _EXTREME:
        return [squashed, plain]
    return [plain, squashed] if farthest > _HEAVY else [plain]
