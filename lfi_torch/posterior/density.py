"""A posterior that is a prior times a likelihood which can be evaluated."""

from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from lfi_torch._utils.arguments import checked_integer
from lfi_torch._utils.numerics import one_thread
from lfi_torch._utils.randomness import seeded
from lfi_torch.posterior.as_prior import prior_from
from lfi_torch.posterior.checks import sampler_finding
from lfi_torch.posterior.nuts import Chains, run_nuts
from lfi_torch.posterior.report import Finding
from lfi_torch.posterior.result import Posterior
from lfi_torch.posterior.smc import Population, Target, tempered_smc
from lfi_torch.problem.prior import Prior
from lfi_torch.problem.simulations import Simulations

# The random search for the mode. Its steps end at about 0.0003 of the posterior's width.
_SEARCH_ROUNDS, _SEARCH_SHRINKAGE = 50, 0.85
_SURVIVORS, _TRIALS_EACH = 8, 16  # several points survive a round, so that modes can compete
_REPEAT_PARTICLES = 500  # the second run only checks the first, so it can be smaller
_MOST_NEAR_ROWS = 150  # enough to test a surrogate's coverage, and still near the posterior


class DensityPosterior(Posterior):
    """A posterior with a density. Its draws come from tempered SMC, run once on first use."""

    def __init__(self, target: Target, simulations: Simulations) -> None:
        super().__init__(target.prior.names, simulations)
        self._target = target

    @one_thread()
    def sample(self, n: int, seed: int | None = None) -> Tensor:
        """Draws (n, d): the sampler's particles, moved by MCMC until nearly all are new."""
        n = checked_integer("n", n)
        generator = seeded(seed)
        return self._target.prior.from_scaled(self._population.draw(n, generator))

    def log_prob(self, theta: Any) -> Tensor:
        """The log prior plus the log-likelihood (...), at `theta` (..., d)."""
        prior = self._target.prior
        theta = prior.as_theta(theta)
        rows = theta.reshape(-1, len(self.names))
        log_prob = self._target.times_likelihood(prior.to_scaled(rows), prior.log_prob(rows))
        return log_prob.reshape(theta.shape[:-1])

    @one_thread()
    def map(self) -> Tensor:
        """The parameters (d,) of highest density, by a random search from the best particles."""
        # A shrinking random search needs no gradient, and copes with bounds and integers.
        prior = self._target.prior
        population = self._population
        generator = seeded(0)
        x = population.x
        for shrink in _SEARCH_SHRINKAGE ** torch.arange(_SEARCH_ROUNDS):
            best = x[self.log_prob(prior.from_scaled(x)).topk(_SURVIVORS).indices]
            steps = shrink * population.proposal.steps(_SURVIVORS * _TRIALS_EACH, generator)
            x = torch.cat([best, best.repeat(_TRIALS_EACH, 1) + steps])
        return prior.from_scaled(best[0])

    @one_thread()
    def as_prior(self) -> Prior:
        """This posterior as the prior of another problem, with exactly its density."""
        return prior_from(self._population)

    @one_thread()
    def nuts(
        self, n: int = 500, *, chains: int = 4, warmup: int = 200, seed: int | None = None
    ) -> Chains:
        """`n` draws in each chain of Pyro's NUTS, with R-hat and effective sample sizes.

        It is far slower than `sample`, and a chain seldom leaves its mode: an R-hat well above 1
        may mean that there are several.
        """
        sizes = (
            checked_integer("n", n, 4),
            checked_integer("chains", chains),
            checked_integer("warmup", warmup),
        )
        return run_nuts(self._population, *sizes, seeded(seed))

    @one_thread()
    def _sampler_finding(self) -> Finding | None:
        first = self._population
        second = tempered_smc(self._target, seeded(1), self._simulated_points, _REPEAT_PARTICLES)
        return sampler_finding(first.converged, first.x.numpy(), second.x.numpy())

    def _near_rows(self, x: Tensor) -> Tensor:
        """The rows of the scaled points `x` (n, d) where the posterior is highest."""
        count = min(len(x) // 2, _MOST_NEAR_ROWS)
        return self._target.log_prob(x.cpu()).topk(count).indices.sort().values

    @property
    def _simulated_points(self) -> Tensor:
        return self._target.prior.to_scaled(self.simulations.theta[~self.simulations.failed])

    @cached_property
    def _population(self) -> Population:
        population = tempered_smc(self._target, seeded(0), self._simulated_points)
        if not population.converged:
            self.warn(
                "The sampler mixed poorly, so draws may repeat or miss part of the posterior."
            )
        return population
