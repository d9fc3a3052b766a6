"""The chance that a simulation succeeds: a GP classifier, by expectation propagation.

    P(success | x) = E Φ(f(x)) = Φ(m(x) / √(1 + v(x)))

EP replaces each label s = ±1 by a Gaussian pseudo-observation of f, chosen so that the posterior
has the moments that it would have with the true term Φ(s f). Given those, f is an ordinary
regression, whose marginal likelihood has the gradient of EP's (Rasmussen and Williams 2006, 5.5).
"""

import torch
from torch import Generator, Tensor, nn

from lfi_torch.numerics import normal_log_prob
from lfi_torch.surrogates.regression import Regression, Sites

_MOST_POINTS = 800


class SuccessClassifier(nn.Module):
    """Takes points in the prior's scaled coordinates, where the unit cube holds the mass."""

    def __init__(self, dimension: int, like: Tensor) -> None:
        super().__init__()
        self.regression = Regression(
            1, dimension, like, smooth=True, known_noise=True, log_size=3.5
        )

    @torch.no_grad()
    def fit(
        self, x: Tensor, succeeded: Tensor, generator: Generator, thorough: bool = True
    ) -> None:
        """Learn from `x` (n, d) and booleans (n,). Only a `thorough` fit moves the kernel."""
        rows = torch.randperm(len(x), generator=generator)[:_MOST_POINTS].to(x.device)
        x, signs = _standardised(x[rows]), 2 * succeeded[rows].to(x)[None] - 1
        sites = Sites(1.5 * signs, torch.full_like(signs, 3.0))
        for sweep in range(24 if thorough else 8):
            if thorough and sweep in range(3, 19, 3):
                self.regression.optimise(x, *sites, restart=False, evaluations=6)
            self.regression.condition(x, *sites)
            mean, variance = self.regression.cavities(sites)
            spread = (1 + variance).sqrt()
            z = signs * mean / spread
            ratio = (normal_log_prob(z, 0.0, torch.ones_like(z)) - torch.special.log_ndtr(z)).exp()
            slope, curvature = signs * ratio / spread, ratio * (z + ratio) / spread.square()
            sites = sites.towards(mean, variance, slope, curvature)
        self.regression.condition(x, *sites)

    def log_prob(self, x: Tensor) -> Tensor:
        """log P(success) (n,) at `x` (n, d)."""
        mean, variance = self.regression.predict(_standardised(x))
        return torch.special.log_ndtr(mean[0] / (1 + variance[0]).sqrt())


def _standardised(x: Tensor) -> Tensor:
    return (x - 0.5) * 12**0.5
