"""A term whose surrogate has Gaussian latent values, which Laplace's method integrates out."""

import torch
from torch import Tensor

from lfi_torch._utils.numerics import in_chunks
from lfi_torch.likelihoods.term import LEADING, Latents, Term, normal_held_out
from lfi_torch.posterior.checks import HeldOut
from lfi_torch.surrogates.gp.principal import PrincipalComponentGP
from lfi_torch.surrogates.laplace import Laplace, LatentLikelihood, laplace
from lfi_torch.surrogates.latent_gaussian import LatentGaussianSurrogate
from lfi_torch.surrogates.posteriors import CHUNK_VALUES
from lfi_torch.surrogates.weighted import best_rows

# The trust region's edge is where the surrogate's sd is twice the usual, or its variance is this
# many times the noise's. A variance that small widens the posterior, but makes no false mode.
_TRUSTED_FACTOR, _LEAST_TRUSTED = 4, 3


class LatentTerm(Term):
    """By default the noise model is the surrogate's own. Call `assess` after each fit."""

    surrogate: LatentGaussianSurrogate
    _curvature: Tensor  # (q,): the data's information about each latent value, near the posterior

    def likelihood(self, theta: Tensor, u: Tensor, mean: Tensor) -> LatentLikelihood:
        """The data's likelihood in the latent values, whose `mean` (n, q) is that at `theta`."""
        return self.surrogate.likelihood(self.data.observed_at(theta).to(u), u, mean)

    def predictive(self, mean: Tensor, variance: Tensor) -> tuple[Tensor, Tensor]:
        """The moments (n, q) over which that likelihood is integrated, from the surrogate's."""
        return mean, variance

    def assess(self, theta: Tensor, fits: Tensor | None = None) -> None:
        """Set `fits` and the trust region, from held-out predictions of the simulations at `theta`.

        Args:
            fits: the simulations' exact log-likelihoods, if they are known.
        """
        mean, variance = self.predictive(*self.surrogate.latent_held_out())

        def expansion(rows: Tensor) -> Tensor:
            at, f = theta[rows], mean[rows.to(mean.device)]
            value, _, curvature = self.likelihood(at, self.data.base(at), f).expansion(f)
            return torch.cat([value[:, None], curvature], 1)

        both = in_chunks(expansion, torch.arange(len(theta)), self._chunk)
        held_out = both[:, 0].cpu().nan_to_num(-1e300, -1e300, -1e300)
        self.fits = self.data.comparable(held_out) if fits is None else fits
        best = best_rows(self.fits).to(mean.device)
        self._curvature = both[best, 1:].mean(0)
        usual = float((variance[best] @ self._curvature).median())
        self.trusted = _LEAST_TRUSTED + _TRUSTED_FACTOR * usual

    def evaluate(self, theta: Tensor) -> tuple[Tensor, Tensor]:
        """Laplace's approximation (n,), and the uncertainty (n,)."""

        def both(rows: Tensor) -> Tensor:
            fit = self.laplace(rows)
            return torch.stack([fit.log_marginal, fit.variance @ self._curvature], 1)

        found = in_chunks(both, theta, self._chunk).cpu()
        return found[:, 0], found[:, 1]

    def cautious_log_likelihood(self, theta: Tensor) -> Tensor:
        """ℓ(μ) − ½ tr(V H), of shape (n,)."""

        def expected(rows: Tensor) -> Tensor:
            u = self.data.base(rows)
            mean, variance = (part.to(self._curvature) for part in self.surrogate.latent(u))
            value, _, curvature = self.likelihood(rows, u, mean).expansion(mean)
            return value - 0.5 * (variance * curvature).sum(1)

        return in_chunks(expected, theta, self._chunk).cpu()

    def laplace(self, theta: Tensor) -> Laplace:
        """Laplace's method at `theta` (n, d)."""
        u = self.data.base(theta)
        mean, variance = self.predictive(*self.surrogate.latent(u))
        return laplace(self.likelihood(theta, u, mean), mean, variance)

    def untempered_latents(self, theta: Tensor) -> Latents:
        """The surrogate's latent values at `theta` (n, d)."""
        u, fit = self.data.base(theta), self.laplace(theta)
        mean, variance = self.surrogate.latent(u)
        parts = variance, self.surrogate.nugget(u, mean), fit.shift / fit.variance, fit.curvature
        return Latents(*(part.cpu() for part in parts))

    def covariance(self, a: Tensor, b: Tensor, which: Tensor) -> Tensor:
        """The surrogate's covariance (..., which, n, m)."""
        a, b = self.data.base(a), self.data.base(b)
        return self.surrogate.latent_covariance(a, b, which.to(a.device)).cpu()

    def residuals(self, theta: Tensor) -> Tensor:
        """The data's quantile residuals (m, all outputs), at the latent values' mode."""
        fit = self.laplace(theta)
        likelihood = self.likelihood(theta, self.data.base(theta), fit.mean)
        return self.data.in_place(likelihood.residuals(fit.mean + fit.shift).cpu())

    @property
    def _chunk(self) -> int:
        return CHUNK_VALUES // self._width + 1

    @property
    def _width(self) -> int:
        """The length of the widest array that the likelihood makes for one point."""
        return self.data.draws * self.data.observed.shape[1]


def held_out_components(surrogate: PrincipalComponentGP, rows: Tensor) -> HeldOut:
    """Leave-one-out predictions of the components that vary most among these `rows`."""
    rows = rows.to(surrogate.train_x.device)
    mean, variance = (part[rows] for part in surrogate.latent_held_out())
    variance = variance + surrogate.nugget(surrogate.x_scaling(surrogate.train_x[rows]), mean)
    values = surrogate.components[rows]
    chosen = values.var(0).argsort(descending=True)[:LEADING]
    labels = [f"principal component {j}" for j in range(len(chosen))]
    return normal_held_out(values[:, chosen], mean[:, chosen], variance[:, chosen], labels)
