"""A posterior that is a set of weighted draws."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from lfi_torch._utils.arguments import checked_integer
from lfi_torch._utils.numerics import one_thread
from lfi_torch._utils.randomness import seeded
from lfi_torch.posterior.as_prior import prior_from
from lfi_torch.posterior.checks import weights_finding
from lfi_torch.posterior.mixture import Mixture, fit_mixture
from lfi_torch.posterior.report import Finding
from lfi_torch.posterior.result import REFERENCE_DRAWS, Posterior, values_at
from lfi_torch.posterior.smc import Target, resample, tempered_smc
from lfi_torch.problem.prior import Prior
from lfi_torch.problem.simulations import Simulations

_JITTER = 0.3  # of Scott's bandwidth: enough to separate copies, and it adds little variance


class WeightedPosterior(Posterior):
    """`sample` resamples the draws. `log_prob` and `map` read a Gaussian mixture fitted to them.

    Attributes:
        draws: (m, d), in the user's units.
        weights: (m,), which sum to 1.
    """

    def __init__(
        self, prior: Prior, draws: Tensor, log_weights: Tensor, simulations: Simulations
    ) -> None:
        super().__init__(prior.names, simulations)
        self._prior, kept = prior, log_weights.isfinite()
        self.draws, self.weights = draws[kept], log_weights[kept].softmax(0)

    @property
    def ess(self) -> float:
        """The effective sample size of the weights."""
        return float(1 / self.weights.square().sum())

    def sample(self, n: int, seed: int | None = None) -> Tensor:
        """Equally weighted draws (n, d), by systematic resampling. They may repeat."""
        n, generator = checked_integer("n", n), seeded(seed)
        rows = resample(self.weights.log(), n, generator)
        return self.draws[rows[torch.randperm(n, generator=generator)]]

    def expectation(self, f: Callable[[Tensor], Any]) -> Tensor:
        """The weighted mean (...) of `f`, which maps the draws (m, d) to values (m, ...)."""
        return torch.tensordot(self.weights, values_at(f, self.draws), 1)

    def log_prob(self, theta: Any) -> Tensor:
        """The mixture's log density (...) at `theta` (..., d); -inf outside the prior."""
        prior, theta = self._prior, self._prior.as_theta(theta)
        rows = theta.reshape(-1, len(self.names))
        x = prior.to_scaled(rows)
        log_prob = self._smoothed.log_prob(x) - prior.scaling.log_jacobian(x).sum(-1)
        return log_prob.where(prior.log_prob(rows).isfinite(), -torch.inf).reshape(theta.shape[:-1])

    def map(self) -> Tensor:
        """The draw (d,) at which the mixture is densest."""
        return self.reference_draws[self.log_prob(self.reference_draws).argmax()].clone()

    @one_thread()
    def as_prior(self) -> Prior:
        """The mixture, cut to this prior's support, as the prior of another problem."""
        prior, mixture = self._prior, self._smoothed
        target = Target(prior, lambda x: mixture.log_prob(x) - prior.scaled_log_prob(x))
        return prior_from(tempered_smc(target, seeded(0), prior.to_scaled(self.reference_draws)))

    def _sampler_finding(self) -> Finding:
        return weights_finding(self.ess)

    @cached_property
    @one_thread()
    def _smoothed(self) -> Mixture:
        generator = seeded(0)
        theta = self.reference_draws
        x = self._prior.to_scaled(theta)
        # The fit ignores duplicates, so the draws are jittered, and integers are dequantised.
        width = _JITTER * x.std(0) * self.ess ** (-1 / (x.shape[1] + 4)) + 1e-9
        offsets = torch.rand(theta.shape, generator=generator, dtype=theta.dtype) - 0.5
        x = self._prior.to_scaled(theta, offsets)
        x = x + width * torch.randn(x.shape, generator=generator, dtype=x.dtype)
        return fit_mixture(x, generator, effective_size=min(self.ess, REFERENCE_DRAWS))
