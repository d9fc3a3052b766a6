"""Adaptive multiple importance sampling, with deterministic mixture weights.

If n_g points came from the proposal q_g, and q_0 is the prior π, every point has the weight

    π(x) / Σ_g n_g q_g(x),

whichever proposal it came from. This is the balance heuristic. No early draw is thrown away, and
the prior is a defensive component that bounds the weights.

Reference: Owen and Zhou (2000), "Safe and effective importance sampling",
doi:10.1080/01621459.2000.10473909.
"""

from collections.abc import Mapping, Sequence

import torch
from torch import Generator, Tensor

from lfi_torch._utils.numerics import effective_sample_size
from lfi_torch._utils.randomness import normal
from lfi_torch._utils.state import prefixed, under
from lfi_torch.posterior.mixture import Mixture, fit_mixture
from lfi_torch.posterior.smc import resample
from lfi_torch.problem.prior import Prior

_TRIES = 20  # at rejection sampling within the prior, before a draw comes from the prior itself
_MASS_DRAWS = 4096  # these estimate a mixture's mass within the prior to better than 0.01
_MOST_FITTED = 1000  # points in the fit of a mixture, to bound its cost
_JITTER = 0.1  # of the typical distance between points: too little to widen the fit
# A proposal is wider than its target, or the weights in the tails would be large. The excess is
# this number over the dimension, because the volume grows as a power of the width.
_WIDENING = 0.8
_LEAST_FITTED_PER_PARAMETER = 20  # resampled points, so that a covariance can be estimated


def fit_weighted(x: Tensor, log_weights: Tensor, generator: Generator) -> Mixture:
    """Fit a Gaussian mixture to the points `x` (n, d) with `log_weights` (n,)."""
    ess = float(effective_sample_size(log_weights))
    count = int(min(max(2 * ess, _LEAST_FITTED_PER_PARAMETER * x.shape[1]), _MOST_FITTED))
    points = x[resample(log_weights, count, generator)]
    # The fit ignores duplicates, so the resampled points are jittered.
    width = (
        _JITTER * points.std(0) * ess ** (-1 / x.shape[1]) + 1e-6 * x.std(0, correction=0) + 1e-12
    )
    points = points + width * normal(*points.shape, generator=generator)
    return fit_mixture(points, generator, effective_size=min(ess, count))


class ImportanceProposals:
    """The prior, followed by Gaussian mixtures truncated to its support, in scaled coordinates."""

    def __init__(self, prior: Prior) -> None:
        self.prior = prior
        self.mixtures: list[Mixture] = []
        self._inside: list[Tensor] = []  # each mixture's mass within the support

    def add(self, x: Tensor, log_weights: Tensor, generator: Generator) -> None:
        """Add a proposal somewhat wider than the weighted points `x` (n, dimension)."""
        fit = fit_weighted(x, log_weights, generator)
        widening = 1 + _WIDENING / max(2, x.shape[1])
        mixture = Mixture(fit.weights, fit.means, widening * fit.roots).with_tails()
        inside = self.prior.scaled_log_prob(mixture.sample(_MASS_DRAWS, generator)).isfinite()
        self.mixtures.append(mixture)
        self._inside.append(inside.double().mean().clamp_min(0.5 / _MASS_DRAWS))

    def draw(self, n: int, generator: Generator) -> Tensor:
        """Draws (n, dimension) from the latest proposal."""
        parts = []
        for _ in range(_TRIES if self.mixtures else 0):
            x = self.mixtures[-1].sample(n, generator)
            parts.append(x[self.prior.scaled_log_prob(x).isfinite()])
            n -= len(parts[-1])
            if n == 0:
                return torch.cat(parts)
        return torch.cat([*parts, self.prior.draw_scaled(n, generator)])

    def log_weights(self, x: Tensor, counts: Sequence[int]) -> Tensor:
        """The log weights (n,) of `x` (n, dimension), given each proposal's number of draws."""
        log_prior = self.prior.scaled_log_prob(x)
        from_prior = x.new_tensor(float(counts[0]))
        terms = []
        for mixture, inside, count in zip(self.mixtures, self._inside, counts[1:]):
            missed = (1 - inside) ** _TRIES
            from_prior = from_prior + count * missed
            terms.append(mixture.log_prob(x) - log_prior + (count * (1 - missed) / inside).log())
        total = torch.stack([from_prior.log().expand(len(x)), *terms]).logsumexp(0)
        return (-total).where(log_prior.isfinite(), -torch.inf)

    def state(self) -> dict[str, Tensor]:
        """The mixtures and their masses within the prior, for the store."""
        state: dict[str, Tensor] = {}
        for i, (mixture, inside) in enumerate(zip(self.mixtures, self._inside)):
            state |= prefixed(f"{i}.", vars(mixture) | {"inside": inside})
        return state

    def restore(self, state: Mapping[str, Tensor]) -> None:
        """Replace the mixtures with those of a `state`."""
        self.mixtures, self._inside = [], []
        while part := under(f"{len(self.mixtures)}.", state):
            self._inside.append(part.pop("inside"))
            self.mixtures.append(Mixture(**part))
