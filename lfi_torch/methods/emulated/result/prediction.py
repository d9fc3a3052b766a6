"""Draws of whole outputs, from a model that covers only their informative columns."""

import numpy as np
import torch
from torch import Tensor

from lfi_torch.summaries.preparation import lattice_step, monotone_in, tied

# Among discrete values, ties are no sign of a bound unless this share of them piles up at one end.
_PILE_SHARE = 0.1
_LINEAR_TOLERANCE = 1e-5  # relative; a linear identity computed in single precision holds to this


def completed(draws: Tensor, outputs: Tensor) -> Tensor:
    """`draws` (n, k), with values of the kind that the simulated `outputs` (m, k) have.

    Discrete columns are rounded, and floors and ceilings kept. A column that is NaN in `draws`
    because it was constant, or a function of the others, is filled in.
    """
    draws = draws.clone()
    simulated = ~outputs.isnan().any(0)
    modelled = simulated & ~draws.isnan().all(0)
    for j in modelled.nonzero()[:, 0].tolist():
        draws[:, j] = _onto_support(draws[:, j], outputs[:, j])
    for j in (simulated & ~modelled).nonzero()[:, 0].tolist():
        implied = _implied(draws[:, modelled], outputs[:, modelled], outputs[:, j])
        draws[:, j] = _onto_support(implied, outputs[:, j])
    return draws


def _onto_support(values: Tensor, column: Tensor) -> Tensor:
    """`values` (n,), rounded to the lattice of a simulated `column` (m,) and kept in its bounds."""
    integers = torch.equal(column, column.round())
    if step := lattice_step(column) or float(integers):
        values = column[0] + step * ((values - column[0]) / step).round()
    repeated = tied(column[:, None])[:, 0].bool()
    least, most = map(float, column.aminmax())
    pile = _PILE_SHARE * len(column) if step else 1
    low = least if (repeated & (column == least)).sum() > pile else -torch.inf
    high = most if (repeated & (column == most)).sum() > pile else torch.inf
    return values.clamp(max(low, 0) if integers and least >= 0 else low, high)


def _implied(draws: Tensor, outputs: Tensor, column: Tensor) -> Tensor:
    """The values (n,) of a redundant `column` (m,) that go with `draws` (n, c) of the others.

    The column is constant, linear in the other `outputs` (m, c), or monotone in one of them.
    """
    if (column == column[0]).all() or outputs.shape[1] == 0:
        return column[:1].repeat(len(draws))
    mean, sd = outputs.mean(0), outputs.std(0)
    slopes = torch.linalg.pinv((outputs - mean) / sd) @ (column - column.mean())
    residuals = column - column.mean() - (outputs - mean) / sd @ slopes
    linear = residuals.std() < _LINEAR_TOLERANCE * column.std()
    orders = outputs.argsort(dim=0, stable=True)
    if not linear and (copies := monotone_in(column, orders)).any():
        j = int(copies.nonzero()[0])
        order = orders[:, j]
        return torch.from_numpy(np.interp(draws[:, j], outputs[order, j], column[order]))
    return column.mean() + (draws - mean) / sd @ slopes
