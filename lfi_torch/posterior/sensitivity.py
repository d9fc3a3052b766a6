"""Variance-based sensitivity: Sobol indices of a function f of parameters drawn from the prior.

    first order:  S_i = Var E[f | θ_i] / Var f        total:  T_i = E Var[f | θ_~i] / Var f

They are estimated from two sets of draws A and B, and from A with its column i taken from B
(Saltelli et al. 2010, doi:10.1016/j.cpc.2009.09.018). That needs independent parameters. If they
are not, S_i is estimated from the means of f in bins of θ_i, and T_i is not defined.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from textwrap import fill

import torch
from torch import Generator, Tensor

from lfi_torch.posterior.export import as_text
from lfi_torch.problem.prior import Prior

_BINS = 24  # of equal probability: enough to follow a conditional mean, with many draws in each
_SHOWN_OUTPUTS = 12  # more would be unreadable
_INDEPENDENCE_PROBES = 256  # pairs of points; a dependence shows at nearly any of them


@dataclass(frozen=True, repr=False)
class Sensitivity:
    """Which parameters matter to each of the k flattened outputs, over the prior.

    Attributes:
        names: the d parameters' names.
        first_order: (k, d), the share of an output's variance that a parameter explains alone.
        total: (k, d), the share that involves it, interactions included. It is NaN if the prior's
            parameters are dependent.
        first_order_error, total_error: (k, d), their standard errors.
        narrowing: (d,), the width of the prior's central 90% interval over the posterior's.
        warnings: about the accuracy of the indices.
    """

    names: list[str]
    first_order: Tensor
    total: Tensor
    first_order_error: Tensor
    total_error: Tensor
    narrowing: Tensor
    warnings: list[str]

    def __repr__(self) -> str:
        shown = torch.linspace(0, len(self.total) - 1, _SHOWN_OUTPUTS).round().long().unique()
        errors = self.first_order_error.fmax(self.total_error)
        rows = [
            [f"output {j}", *map("{:.2f} / {:.2f} ± {:.2f}".format, *cells)]
            for j in shown.tolist()
            for cells in [[part[j].tolist() for part in (self.first_order, self.total, errors)]]
        ]
        rows.append(["narrowed by", *(f"{factor:.3g} times" for factor in self.narrowing.tolist())])
        table = as_text(["first order / total", *self.names], rows)
        return "\n".join([table, *(fill(f"Warning: {text}", 100) for text in self.warnings)])


class SobolDesign:
    """Two sets of `n` draws from `prior`, in its scaled coordinates."""

    def __init__(self, prior: Prior, n: int, generator: Generator) -> None:
        first, second = (prior.design(n, generator) for _ in range(2))
        # Two low-discrepancy sequences are correlated row by row, unless one is shuffled.
        order = torch.randperm(n, generator=generator)
        self.prior, self.first, self._second = prior, first, second[order]
        self.independent = all(map(self._is_independent, range(len(prior.names))))

    def indices(self, f: Callable[[Tensor], Tensor], n: int | None = None) -> tuple[Tensor, Tensor]:
        """The indices (2, k, d) of `f` from the first `n` draws, and their Monte Carlo errors.

        `f` maps scaled points (n, dimension) to outputs (n, k).
        """
        a, b = self.first[:n], self._second[:n]
        at_a, at_b = f(self.prior.to_scaled(a)), f(self.prior.to_scaled(b))
        variance, mean = torch.var_mean(torch.cat([at_a, at_b]), 0)
        parts = []
        for i in range(a.shape[1]):
            if self.independent:
                change = f(self.prior.to_scaled(_with_column(a, b, i))) - at_a
                terms = torch.stack([(at_b - mean) * change, change.square() / 2])
            else:
                alone = (at_b - mean) * (_binned_means(a[:, i], at_a, b[:, i]) - mean)
                terms = torch.stack([alone, alone * math.nan])
            parts.append(torch.stack([terms.mean(1), terms.std(1) / math.sqrt(len(a))]))
        indices, errors = torch.stack(parts, 3) / variance.clamp_min(1e-300)[:, None]
        return indices, errors

    def _is_independent(self, column: int) -> bool:
        """Whether swapping `column` between two points keeps the product of their densities."""
        a, b = self.first[:_INDEPENDENCE_PROBES], self._second[:_INDEPENDENCE_PROBES]
        log_prob = self.prior.log_prob
        swapped = log_prob(_with_column(a, b, column)) + log_prob(_with_column(b, a, column))
        return torch.allclose(swapped, log_prob(a) + log_prob(b), atol=1e-6)


def narrowing(prior_draws: Tensor, draws: Tensor) -> Tensor:
    """The ratio (d,) of the widths of two sets of draws' central 90% intervals."""
    levels = draws.new_tensor([0.05, 0.95])
    before, after = (part.quantile(levels, dim=0).diff(dim=0)[0] for part in (prior_draws, draws))
    return (before / after).nan_to_num(1.0, math.inf)


def _with_column(points: Tensor, others: Tensor, column: int) -> Tensor:
    return others.where(torch.arange(points.shape[1]) == column, points)


def _binned_means(known: Tensor, values: Tensor, wanted: Tensor) -> Tensor:
    """E[values | parameter] (n, k) at `wanted` (n,), from equally likely bins of `known` (n,)."""
    edges = known.quantile(torch.arange(1, _BINS, dtype=known.dtype) / _BINS).unique()
    bins = torch.bucketize(known.contiguous(), edges)
    sums = values.new_zeros(len(edges) + 1, values.shape[1]).index_add(0, bins, values)
    counts = torch.bincount(bins, minlength=len(sums))[:, None]
    means = (sums / counts).where(counts > 0, values.mean(0))
    return means[torch.bucketize(wanted.contiguous(), edges)]
