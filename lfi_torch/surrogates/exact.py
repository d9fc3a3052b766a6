"""An exact Gaussian process for each output: y = f(x) + ε, with ε ~ N(0, σ²).

The kernel and its fit are in `regression`. With m and v the posterior mean and variance of f,
the predictive distribution is N(m, v + σ²).
"""

from collections.abc import Callable

import torch
from torch import Generator, Tensor

from lfi_torch.numerics import normal_log_prob, normal_quantiles
from lfi_torch.randomness import normal
from lfi_torch.surrogates.base import Surrogate
from lfi_torch.surrogates.posteriors import GaussianPosterior
from lfi_torch.surrogates.regression import Regression
from lfi_torch.surrogates.transforms import Transform

_MOST_FOR_HYPERPARAMETERS = 600


class ExactGP(Surrogate):
    """A Gaussian process with an ARD kernel, a linear trend, and priors on its hyperparameters.

    Args:
        transform: see `Surrogate`.
        smooth: use the RBF kernel. The default, Matérn 5/2, copes better with kinks.
    """

    gaussian = True

    def __init__(
        self, *, transform: Callable[[], Transform] | None = None, smooth: bool = False
    ) -> None:
        super().__init__(transform=transform)
        self.smooth = smooth

    @property
    def noise_variance(self) -> Tensor:
        """σ² (k,), in the units of `posterior`."""
        return self.regression.noise * self.y_scaling.scale.square()

    def covariance(self, a: Tensor, b: Tensor) -> Tensor:
        """The posterior covariance (..., k, n, m) of f at `a` (..., n, d) and `b` (..., m, d)."""
        covariance = self.regression.covariance(self.x_scaling(a), self.x_scaling(b))
        return covariance * self.y_scaling.scale.square()[:, None, None]

    def _build(self, x: Tensor, y: Tensor, generator: Generator) -> None:
        self.regression = Regression(y.shape[1], x.shape[1], x, smooth=self.smooth)

    def _train(self, x: Tensor, y: Tensor, generator: Generator, thorough: bool) -> None:
        if not thorough:
            return
        # A few hundred points settle the hyperparameters; predictions use them all.
        rows = torch.randperm(len(x), generator=generator)[:_MOST_FOR_HYPERPARAMETERS].to(x.device)
        untrained = bool((self.regression.hyperparameters == self.regression.prior.loc).all())
        targets = y[rows].T
        self.regression.optimise(x[rows], targets, torch.ones_like(targets), restart=untrained)

    def _prepare(self) -> None:
        x, y = self._standardised_data()
        self.regression.condition(x, y.T, torch.ones_like(y.T))

    def _moments(self, x: Tensor, observation_noise: bool = True) -> tuple[Tensor, Tensor]:
        mean, variance = self.regression.predict(x.reshape(-1, x.shape[-1]))
        mean, variance = (part.T.reshape(*x.shape[:-1], -1) for part in (mean, variance))
        return mean, variance + self.regression.noise if observation_noise else variance

    def _log_prob(self, y: Tensor, x: Tensor) -> Tensor:
        return normal_log_prob(y, *self._moments(x)).sum(-1)

    def _sample(self, x: Tensor, n: int, generator: Generator) -> Tensor:
        mean, variance = self._moments(x)
        return mean + variance.sqrt() * normal(n, *mean.shape, generator=generator, like=x)

    def _fixed_draws(self, x: Tensor) -> Tensor:
        mean, variance = self._moments(x[..., None, :])
        return mean + variance.sqrt() * normal_quantiles(128, x)[:, None]

    def _posterior(self, X: Tensor, observation_noise: bool) -> GaussianPosterior:
        def covariance() -> Tensor:
            identity = torch.eye(X.shape[-2], dtype=X.dtype, device=X.device)
            noise = observation_noise * self.noise_variance[:, None, None] * identity
            return self.covariance(X, X) + noise

        mean, variance = self._moments(self.x_scaling(X), observation_noise)
        variance = variance * self.y_scaling.scale.square()
        return GaussianPosterior(X, self.y_scaling.inverse(mean), variance, covariance)
