"""From raw summaries to a few that have a joint density, for a surrogate to model.

Constant and redundant summaries would make that density singular, so they are dropped. Discrete
and tied values are dequantised: each gets uniform noise over a cell of width w, so that the
density there, times w, approximates the value's probability.
"""

from dataclasses import dataclass

import torch
from torch import Generator, Tensor

from lfi_torch._utils.randomness import uniform
from lfi_torch.problem.distances import robust_spread
from lfi_torch.summaries.reduction import reduce_summaries
from lfi_torch.summaries.warps import apply_all, stabilising_warps

_TIE_WIDTH = 0.02  # of the cell over which equal values are spread, in their column's spreads
_FEW_VALUES = 10  # columns with so few distinct values could share their order by chance
_LATTICE_TOLERANCE = 1e-3  # in steps, by which a gap may miss a whole number of them
_MOST_STEPS = 1e4  # in a gap that is tested; in a longer gap, the step's rounding error adds up


@dataclass(frozen=True)
class Prepared:
    """The summaries of n simulations and of m observed draws, as a surrogate can model them."""

    y: Tensor  # (n, k)
    observed: Tensor  # (m, k)
    steps: Tensor  # (k,): the spacing of a discrete summary's values, or zero
    sources: list[int] | None  # each column's place among the summaries; None once they are mixed
    notes: list[str]
    # (n,): the log width of the cells of each row's integer or censored values, summed. Added to
    # a log density of `y`, it gives a log probability like a discrete model's.
    log_cells: Tensor | float = 0.0


def prepare(
    x: Tensor, summaries: Tensor, observed: Tensor, most: int | None, generator: Generator
) -> Prepared:
    """Drop redundant summaries, dequantise the rest, and reduce them if there are over `most`.

    Args:
        x: (n, d), the scaled parameters.
        summaries: (n, k), of the simulations.
        observed: (m, k).
    """
    total = summaries.shape[1]
    notes: list[str] = []
    if total == 0:
        return Prepared(summaries, observed, summaries.new_zeros(0), [], notes)
    spreads = torch.from_numpy(robust_spread(summaries.numpy()))
    kept = spreads.isfinite().nonzero()[:, 0]
    if 0 < len(kept) < len(summaries) // 2:
        kept = kept[_independent_columns(summaries[:, kept] / spreads[kept])]
    if len(kept) < total:
        notes.append(f"{total - len(kept)} of {total} summaries were constant or redundant.")
    y, observed = summaries[:, kept], observed[:, kept]
    steps = y.new_tensor([lattice_step(column) for column in y.T])
    widths = torch.where(steps > 0, steps, _TIE_WIDTH * spreads[kept] * tied(y))
    has_mass = (y == y.amin(0)) | (y == y.amax(0)) | torch.equal(y, y.round())
    log_cells = widths.log().where(has_mass & (widths > 0), 0).sum(1)
    y = y + widths * (uniform(*y.shape, generator=generator) - 0.5)
    if len(observed) > 1:  # many draws would show that they lack the cells' own variance
        observed = observed + steps * (uniform(*observed.shape, generator=generator) - 0.5)
    if most is None or len(kept) <= most:
        return Prepared(y, observed, steps, kept.tolist(), notes, log_cells)
    warps = stabilising_warps(y, steps, observed)
    y, observed = reduce_summaries(x, apply_all(warps, y)[0], apply_all(warps, observed)[0], most)
    notes.append(
        f"{len(kept)} summaries were reduced to the {y.shape[1]} combinations that respond most."
    )
    return Prepared(y, observed, torch.zeros_like(y[0]), None, notes)


def _independent_columns(y: Tensor) -> list[int]:
    """Which columns of `y` (n, k) are neither linear in earlier columns nor monotone in one."""
    # Rows are scaled, so that a few huge ones cannot make columns look alike.
    design = torch.cat([torch.ones_like(y[:, :1]), y - y.median(0).values], 1)
    design = design / design.norm(dim=1, keepdim=True)
    orders = y.argsort(dim=0, stable=True)
    basis = design[:, :1] / design[:, 0].norm()
    kept: list[int] = []
    for j, column in enumerate(design.T[1:]):
        rest = column - basis @ (basis.T @ column)
        rest = rest - basis @ (basis.T @ rest)  # Gram-Schmidt needs a second pass to be accurate
        if rest.norm() > 1e-6 * column.norm():
            basis = torch.cat([basis, rest[:, None] / rest.norm()], 1)
            varied = len(y[:, j].unique()) > max(_FEW_VALUES, len(y) // 2)
            if not (varied and monotone_in(y[:, j], orders[:, kept]).any()):
                kept.append(j)
    return kept


def monotone_in(column: Tensor, orders: Tensor) -> Tensor:
    """Whether `column` (n,) rises or falls with each of c others, given their argsorts (n, c)."""
    rising, falling = (orders == (sign * column).argsort(stable=True)[:, None] for sign in (1, -1))
    return rising.all(0) | falling.all(0)


def cell_widths(values: Tensor, column: Tensor, step: float) -> Tensor:
    """The width (m,) of the cell that `prepare` gives each of `values` in `column`; or zero."""
    if step:
        return torch.full_like(values, step)
    width = _TIE_WIDTH * float(robust_spread(column[:, None].numpy())[0])
    return width * torch.isin(values, column[tied(column[:, None])[:, 0] > 0]).to(values)


def lattice_step(column: Tensor) -> float:
    """The spacing of a discrete column's values; zero if they are continuous."""
    values = column.unique()
    gaps = values.diff()
    gaps = gaps[gaps > 1e-9 * values.abs().median()]
    if len(gaps) == 0 or len(values) == len(column):
        return 0.0
    multiples = gaps / gaps.min()
    modest = multiples[multiples < _MOST_STEPS]
    on_lattice = ((modest - modest.round()).abs() < _LATTICE_TOLERANCE).all()
    return float(gaps.min()) if on_lattice else 0.0


def tied(y: Tensor) -> Tensor:
    """Which entries (n, k) equal another in their column, as at a floor or a cap."""
    ordered, order = y.sort(0)
    same = ordered.diff(dim=0) == 0
    edge = torch.zeros_like(same[:1])
    return torch.zeros_like(y).scatter(
        0, order, (torch.cat([edge, same]) | torch.cat([same, edge])).to(y)
    )
