"""A known correlation in time between outputs, in which their principal components are whitened.

Along a chain, R⁻¹ = WᵀW, where (W z)[i] = (z[i] − a[i] z[i − 1]) / √(1 − a[i]²). W is not
symmetric, but serves as R^−½, and both it and its inverse take linear time.
"""

import torch
from torch import Tensor

from lfi_torch._utils.recurrence import recurrence
from lfi_torch.surrogates.gp.residuals import Correlation

_STRONGEST = 0.999  # a stronger correlation would make the whitening ill-conditioned


class SerialCorrelation(Correlation):
    """R for `size` outputs. Those in `order` (s,) have the correlation `kept` (s,) with the one
    before, which is zero where a series starts. The others are independent."""

    order: Tensor
    kept: Tensor

    def __init__(self, order: Tensor, kept: Tensor, size: int) -> None:
        super().__init__(kept.new_zeros(1, size))
        self.keep(order=order, kept=kept.clamp(-_STRONGEST, _STRONGEST))

    def power(self, z: Tensor, exponent: float) -> Tensor:
        """`z` (..., k) whitened if `exponent` is -0.5, coloured if 0.5, and times R⁻¹ if -1."""
        own, sd = z[..., self.order], (1 - self.kept.square()).sqrt()
        if exponent == 0.5:
            return z.index_copy(-1, self.order, recurrence(self.kept, own * sd))
        own = (own - self.kept * own.roll(1, -1)) / sd
        if exponent == -1:
            own = own / sd - (self.kept * own / sd).roll(-1, -1)
        return z.index_copy(-1, self.order, own)

    @property
    def log_determinant(self) -> Tensor:
        """log det R."""
        return torch.log1p(-self.kept.square()).sum()
