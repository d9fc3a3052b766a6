"""Space-filling order for draws from a prior that has no quantile function."""

import torch
from torch import Tensor


def stratified_order(points: Tensor) -> Tensor:
    """An order (n,) of `points` (n, d), n a power of two, in which every prefix is spread out.

    The points are halved at the median of one coordinate after another. The first 2ᵏ in the
    order then hold one point from each of the 2ᵏ equally likely cells at depth k.
    """
    n, dimension = points.shape
    cells = torch.arange(n)[None]
    for depth in range(n.bit_length() - 1):
        cells = cells.gather(1, points[cells, depth % dimension].argsort(dim=1, stable=True))
        lower, upper = cells.chunk(2, dim=1)
        # The half with the earliest draw goes first, so that no side is favoured.
        swap = (upper.amin(1) < lower.amin(1))[:, None]
        cells = torch.cat([upper.where(swap, lower), lower.where(swap, upper)])
    return cells[:, 0]
