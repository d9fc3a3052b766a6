"""Binomial, Poisson and negative binomial counts, as one family in a latent value f:

    log p(y | f) = y f − a(y) log(1 + exp(f) / c) + constant

With a = y + c this is a negative binomial of size c, which becomes Poisson as c grows. With a = c
it is a binomial of c trials.
"""

import math
from dataclasses import dataclass
from typing import Any

import torch
from scipy import stats
from torch import Tensor
from torch.nn.functional import softplus

from lfi_torch.problem.arrays import Array
from lfi_torch.problem.noise.base import quantile_residuals
from lfi_torch.surrogates.laplace import LatentLikelihood

_POISSON = 1e7  # a size at which a negative binomial cannot be told from it
# From very overdispersed to Poisson. The likelihood is flat in the size, so a coarse grid will do.
_SIZES = (*torch.logspace(-0.5, 3.5, 13).tolist(), _POISSON)
_STARTING_SIZE = 30.0  # mildly overdispersed, so that large counts do not dominate the first fit
_TRIALS = 1, 1.25, 1.6, 2.5, 5  # times the largest count; with more, a binomial is nearly Poisson


@dataclass(frozen=True)
class Family:
    """A binomial of `size` trials if `bounded`, and otherwise a negative binomial of that size."""

    size: float
    bounded: bool

    def allows(self, count: float) -> bool:
        """Whether the family can give this `count`."""
        return not self.bounded or count <= self.size

    def totals(self, y: Tensor) -> Tensor:
        """a(y), the factor on the softplus term of the log probability."""
        return torch.full_like(y, self.size) if self.bounded else y + self.size

    def constant(self, y: Tensor) -> Tensor:
        """The part of the log probability of `y` that does not depend on f."""
        size = y.new_tensor(self.size)
        if self.bounded:
            ways = (size + 1).lgamma() - (size - y + 1).lgamma()
        else:
            ways = (y + size).lgamma() - size.lgamma()
        return ways - (y + 1).lgamma() - y * size.log()

    def mean(self, f: Tensor) -> Tensor:
        """The mean count at the latent value `f`."""
        return self.size * (f - math.log(self.size)).sigmoid() if self.bounded else f.exp()

    def variance(self, mean: Tensor) -> Tensor:
        """The variance of a count with this `mean`."""
        return mean * (1 + (-mean if self.bounded else mean) / self.size)

    def link(self, mean: Tensor) -> Tensor:
        """The latent value that gives this `mean`."""
        if self.bounded:
            return (mean / self.size).logit(1e-12) + math.log(self.size)
        return mean.clamp_min(1e-100).log()

    def log_prob(self, y: Tensor, totals: Tensor, f: Tensor) -> Tensor:
        """The log probability of `y` at the latent value `f`, without the constant."""
        return y * f - totals * softplus(f - math.log(self.size))

    def derivatives(self, y: Tensor, totals: Tensor, f: Tensor) -> tuple[Tensor, Tensor]:
        """The first derivative of `log_prob`, and minus the second."""
        share = (f - math.log(self.size)).sigmoid()
        return y - totals * share, totals * share * (1 - share)

    def distribution(self, mean: Array) -> Any:
        """The frozen scipy distribution."""
        if self.bounded:
            return stats.binom(round(self.size), (mean / self.size).clip(0, 1))
        return stats.nbinom(self.size, self.size / (self.size + mean))

    @property
    def poisson(self) -> bool:
        """Whether it is the limit that has no size."""
        return not self.bounded and self.size == _POISSON

    def __str__(self) -> str:
        if self.bounded:
            return "binary" if self.size == 1 else f"binomial (about {self.size:.0f} trials)"
        return "Poisson" if self.poisson else f"negative binomial (size {self.size:.2g})"


class Counts(LatentLikelihood):
    """The log probability of m draws `y` (m, n or 1, k) under a `family`."""

    newton_steps = 4  # each output's problem is concave, and has one dimension
    longest_step = 1.5  # under a log link, a full Newton step can overshoot badly

    def __init__(self, family: Family, y: Tensor) -> None:
        self._family, self._y = family, y
        self._sums = y.sum(0), family.totals(y).sum(0)  # which are sufficient
        self._constant = family.constant(y).sum((0, 2))

    def log_prob(self, f: Tensor) -> Tensor:
        """The log probability (n,) at latent values `f` (n, k)."""
        return self._family.log_prob(*self._sums, f).sum(1) + self._constant

    def expansion(self, f: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """That, with its first derivative and minus its second, each (n, k)."""
        return self.log_prob(f), *self._family.derivatives(*self._sums, f)

    def residuals(self, f: Tensor) -> Tensor:
        """Quantile residuals (m, k), at the mid-p value."""
        law = self._family.distribution(self._family.mean(f).cpu().numpy())
        return quantile_residuals(law, self._y[:, 0].cpu())


def are_counts(values: Tensor) -> bool:
    """Whether every value that is present is an integer from zero up."""
    values = values[~values.isnan()]
    return bool((values >= 0).all()) and torch.equal(values, values.round())


def possible_families(largest: float) -> list[Family]:
    """The families worth trying for counts up to `largest`. The first is a safe start."""
    if largest <= 1:
        return [Family(1, bounded=True)]
    binomials = [Family(round(largest * factor), bounded=True) for factor in _TRIALS]
    return [
        Family(_STARTING_SIZE, bounded=False),
        *(Family(size, bounded=False) for size in _SIZES),
        *binomials,
    ]
