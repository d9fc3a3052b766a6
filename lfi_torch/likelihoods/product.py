"""The likelihood as a product of independent terms:  L(θ) = Π_i L_i(θ)."""

import math
from collections.abc import Callable, Sequence

import torch
from torch import Generator, Tensor

from lfi_torch.likelihoods.normalisation import Normalisation
from lfi_torch.likelihoods.term import Latents, Term, range_of_best
from lfi_torch.posterior.smc import LogLikelihood, Target, tempered_smc
from lfi_torch.problem.prior import Prior


class Product:
    """The product of `terms` that were fitted to the same simulations, at scaled points x (n, d).

    Attributes:
        main: the first term, which models the stored outputs. The others model data that come
            with them, such as the length of a sample.
        x: the simulations' scaled points.
        fits: (simulations,), the data's log-likelihood at each.
        fit_range: of the fewest best `fits` that can describe a region.
        dimension: the number of parameters that the surrogates take.
        local: whether some term has a trust region.
    """

    def __init__(self, prior: Prior, terms: Sequence[Term]) -> None:
        self.prior, self.terms, self.main = prior, list(terms), terms[0]
        self.x = prior.to_scaled(self.main.data.theta)
        self.fits = torch.stack([term.power * term.fits for term in terms]).sum(0)
        self._describe()
        self.fit_range = range_of_best(self.fits, self.dimension)

    def draws(self, log_likelihood: LogLikelihood, generator: Generator, size: int) -> Tensor:
        """Rough draws (size, d) from the prior times exp `log_likelihood`, to place a round."""
        return tempered_smc(Target(self.prior, log_likelihood), generator, self.x, size, True).x

    def importance(self, log_weights: Tensor, x: Tensor) -> Tensor:
        """The normalised weights (n,) of such draws `x` (n, d)."""
        return log_weights.softmax(0)

    def _describe(self) -> None:
        terms = self.terms
        self.models = {name: weight for term in terms for name, weight in term.models.items()}
        self.notes = [note for term in terms for note in term.notes]
        self.dimension = max(term.data.inputs.size for term in terms)
        self.local = any(math.isfinite(term.trusted) for term in terms)
        self.poor_fit = any(term.poor_fit for term in terms)
        self.simulations_worth = max(term.simulations_worth for term in terms)

    def log_likelihood(self, x: Tensor) -> Tensor:
        """log L (n,), up to a constant."""
        return self._total(lambda term, theta: term.log_likelihood(theta), x)

    def optimistic_log_likelihood(self, x: Tensor) -> Tensor:
        """A log-likelihood (n,) that is high wherever a close fit is still possible."""
        return self._total(lambda term, theta: term.optimistic_log_likelihood(theta), x)

    def cautious_log_likelihood(self, x: Tensor) -> Tensor:
        """A log-likelihood (n,) that is high only where a close fit is known to be likely."""
        return self._total(lambda term, theta: term.cautious_log_likelihood(theta), x)

    def latents(self, x: Tensor) -> tuple[Latents, Latents]:
        """All the terms' latent values, and their leading ones."""
        theta = self.prior.from_scaled(x)
        whole = [term.latents(theta) for term in self.terms]
        leading = [[p[:, term.leading] for p in own] for term, own in zip(self.terms, whole)]
        first, second = (
            Latents(*(torch.cat(p, 1) for p in zip(*each))) for each in (whole, leading)
        )
        return first, second

    def covariance(self, a: Tensor, b: Tensor) -> Tensor:
        """The leading latent values' covariance (..., leading, n, m) at `a` and `b`."""
        a, b = self.prior.from_scaled(a), self.prior.from_scaled(b)
        return torch.cat([term.covariance(a, b, term.leading) for term in self.terms], -3)

    def error_covariance(self, x: Tensor) -> Tensor:
        """The covariance (n, n) of the error in log L, to first order."""
        return self._total(lambda term, theta: term.error_covariance(theta), x)

    def normalisation(self, best: Tensor) -> Normalisation:
        """What makes log L a log probability of the data, near the point `best` (1, d)."""
        theta = self.prior.from_scaled(best)
        offsets, variances, kinds = zip(*(term.normalisation(theta) for term in self.terms))
        return Normalisation(sum(offsets), sum(variances), kinds[0])

    def _total(self, value: Callable[[Term, Tensor], Tensor], x: Tensor) -> Tensor:
        theta = self.prior.from_scaled(x)
        first, *others = (value(term, theta) for term in self.terms)
        return sum(others, first)
