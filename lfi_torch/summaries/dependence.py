"""Rank tests of whether outputs depend on the parameters.

If a column's centred ranks are regressed on p functions of the parameters, n R² is about χ² with p
degrees of freedom under independence.
"""

import torch
from torch import Tensor

from lfi_torch._utils.numerics import wilson_hilferty


def dependence(x: Tensor, y: Tensor) -> Tensor:
    """Z-scores (k,) for how well a polynomial in `x` (n, d) predicts the ranks of `y` (n, k).

    A linear and a quartic regression are tried. The quartic, and its interactions, are used only
    where the rows far outnumber the coefficients.
    """
    n, d = x.shape
    u = (x - x.mean(0)) / x.std(0).clamp_min(1e-12)
    pairs = torch.triu_indices(d, d) if d * (d + 1) < n // 4 else torch.arange(d).expand(2, -1)
    linear = torch.cat([torch.ones_like(u[:, :1]), u], 1)
    quartic = torch.cat([linear, u[:, pairs[0]] * u[:, pairs[1]], u.pow(3), u.pow(4)], 1)
    ranks = y.argsort(0).argsort(0).to(y) - (n - 1) / 2
    scores = []
    for design in [linear, quartic] if quartic.shape[1] < n // 2 else [linear]:
        basis = torch.linalg.qr(design).Q
        freedom = design.shape[1] - 1
        chi_squared = n * (basis.T @ ranks).square().sum(0) / ranks.square().sum(0)
        scores.append(wilson_hilferty(chi_squared / freedom, freedom))
    return torch.stack(scores).amax(0)
