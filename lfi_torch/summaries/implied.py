"""Whole outputs, from a model that covers only their informative columns.

`preparation` drops a column that is constant, linear in the others, or monotone in one of them, and
spreads discrete values over their cells. This undoes both.
"""

import torch
from torch import Tensor

from lfi_torch.problem.scaling import interpolated
from lfi_torch.summaries.preparation import lattice_step, monotone_in, tied
from lfi_torch.surrogates.transforms import Transform
from lfi_torch.surrogates.weighted import Fitted

# Among discrete values, ties are no sign of a bound unless this share of them piles up at one end.
_PILE_SHARE = 0.1
_LINEAR_TOLERANCE = 1e-5  # relative; a linear identity computed in single precision holds to this


class ImpliedOutputs(Fitted, Transform):
    """From all the outputs to the modelled `columns` (c,), and back. An empty column stays NaN."""

    columns: Tensor
    means: Tensor  # (k,)
    implied: Tensor  # (i,): the columns that vary, and are not modelled
    slopes: Tensor  # (c, i)
    sources: Tensor  # (i,): the modelled column that each is a monotone copy of, or -1
    knots: Tensor  # (2, n, i): that column's sorted values, and the copy's beside them

    def __init__(self, columns: Tensor) -> None:
        super().__init__()
        self.keep(columns=columns.clone())

    def adapt(self, y: Tensor) -> None:
        """Find how the other columns of `y` (n, k) follow from the modelled ones."""
        device, y, columns = y.device, y.cpu(), self.columns.cpu()
        varied = ((y != y[0]).any(0) & ~y.isnan().any(0)).index_fill(0, columns, False)
        implied, means = varied.nonzero()[:, 0], y.mean(0).where((y != y[0]).any(0), y[0])
        own, others = (y - means)[:, columns], (y - means)[:, implied]
        sd = own.std(0).clamp_min(1e-300)
        slopes = torch.linalg.pinv(own / sd) @ others / sd[:, None] if len(implied) else own[:0].T
        curved = (others - own @ slopes).norm(dim=0) > _LINEAR_TOLERANCE * others.norm(dim=0)
        orders = own.argsort(dim=0, stable=True)
        sources, knots = torch.full_like(implied, -1), y.new_zeros(2, *others.shape)
        for i in curved.nonzero()[:, 0].tolist():
            for j in monotone_in(others[:, i], orders).nonzero()[:1, 0].tolist():
                sources[i] = j
                knots[:, :, i] = y[orders[:, j]][:, [int(columns[j]), int(implied[i])]].T
        self.keep(means=means, implied=implied, slopes=slopes, sources=sources, knots=knots)
        self.to(device)

    def forward(self, y: Tensor) -> Tensor:
        """The modelled columns (..., c)."""
        return y[..., self.columns]

    def inverse(self, z: Tensor) -> Tensor:
        """All the outputs (..., k)."""
        others = self.means[self.implied] + (z - self.means[self.columns]) @ self.slopes
        for i, j in enumerate(self.sources.tolist()):
            if j >= 0:
                knots = self.knots[:, :, i].unique_consecutive(dim=1)
                others[..., i] = interpolated(z[..., j], knots[0].contiguous(), knots[1])
        whole = self.means.expand(*z.shape[:-1], -1)
        return whole.index_copy(-1, self.columns, z).index_copy(-1, self.implied, others)


def completed(draws: Tensor, outputs: Tensor, columns: Tensor) -> Tensor:
    """`draws` (n, c) of these `columns`, as whole outputs like the simulated ones (m, k).

    Discrete columns are rounded, floors and ceilings are kept, and the other columns filled in.
    """
    implied = ImpliedOutputs(columns)
    implied.adapt(outputs)
    whole = implied.inverse(_onto_support(draws, outputs[:, columns]))
    others = implied.implied
    return whole.index_copy(1, others, _onto_support(whole[:, others], outputs[:, others]))


def _onto_support(draws: Tensor, outputs: Tensor) -> Tensor:
    """`draws` (n, c), on the lattices of simulated `outputs` (m, c), and within their bounds."""
    draws = draws.clone()
    for values, column in zip(draws.T, outputs.T):
        integers = torch.equal(column, column.round())
        if step := lattice_step(column) or float(integers):
            values.copy_(column[0] + step * ((values - column[0]) / step).round())
        repeated = tied(column[:, None])[:, 0].bool()
        least, most = map(float, column.aminmax())
        pile = _PILE_SHARE * len(column) if step else 1
        low = least if (repeated & (column == least)).sum() > pile else -torch.inf
        high = most if (repeated & (column == most)).sum() > pile else torch.inf
        values.clamp_(max(low, 0) if integers and least >= 0 else low, high)
    return draws
