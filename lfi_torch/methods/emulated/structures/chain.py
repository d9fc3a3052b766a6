"""Summaries as a Markov chain, which suits a time series:

    p(y | x) = p(y_1 | x) Π_j p(y_j | x, y_(j−1))

Each factor is a GP of its own. Correlations that change with x, or from step to step, are then
part of a mean function, where they are easy to learn.
"""

import torch
from torch import Generator, Tensor

from lfi_torch.surrogates.gp.flexible import FlexibleGP

_HEAVY_TAILS_MARGIN = 2.0  # log density; every factor is tested, so a small gain may be chance


class Chain:
    """A chain of GPs for `y` (n, k) at `x` (n, d), with the methods that a `Candidate` calls."""

    def __init__(self, x: Tensor, y: Tensor, generator: Generator) -> None:
        self.factors = []
        for j in range(y.shape[1]):
            factor = FlexibleGP().fit(_inputs(x, y, j), y[:, j : j + 1], generator)
            if factor.expected_gain(generator, components=2) > _HEAVY_TAILS_MARGIN:
                factor = FlexibleGP(components=2).fit_after(factor, generator)
            self.factors.append(factor)

    def held_out(self) -> Tensor:
        """Each simulation's leave-one-out log density (n,)."""
        return torch.stack([factor.held_out() for factor in self.factors]).sum(0)

    def sample(self, x: Tensor, n: int, generator: Generator) -> Tensor:
        """Draws (n, rows, k) at `x` (rows, d)."""
        x = x.to(self.factors[0].train_x)
        y = x.new_zeros(n, len(x), 0)
        for j, factor in enumerate(self.factors):
            y = torch.cat([y, factor.sample(_inputs(x, y, j), 1, generator)[0]], 2)
        return y

    def log_prob(self, y: Tensor, x: Tensor) -> Tensor:
        """The log density (...) of `y` (..., k) at `x` (..., d). They broadcast."""
        terms = [
            factor.log_prob(y[..., j : j + 1], _inputs(x, y, j))
            for j, factor in enumerate(self.factors)
        ]
        return torch.stack(terms).sum(0)


def _inputs(x: Tensor, y: Tensor, j: int) -> Tensor:
    """The inputs of factor `j`: `x` (..., d), and the previous summary if there is one."""
    shape = torch.broadcast_shapes(x.shape[:-1], y.shape[:-1])
    previous = y[..., max(j - 1, 0) : j].to(x)
    return torch.cat([x.expand(*shape, -1), previous.expand(*shape, previous.shape[-1])], -1)
