"""The likelihood as a BoTorch model of one output, for acquisition functions to read.

The output is the discrepancy Δ(x) = −log L(x), which is small where the data fit, as BOLFI's
distance is. L is uncertain through the terms' latent values. One with variance v, slope a and
curvature h multiplies E L² / (E L)² by exp(s²), where

    s² = a² v (1 + v h) / (1 + 2 v h) + log(1 + v h) − ½ log(1 + 2 v h).

That is exact for normal errors, and stays bounded by the misfit however large v is. Δ is taken to
be normal with the variance Σ s² and the mean −log E L + Σ s² / 2, so that exp(−Δ) has the right
mean and variance. Its correlations are those of the leading latent values, weighted by their s².
"""

from functools import cached_property
from typing import Any

import torch
from botorch.models.model import Model
from torch import Tensor

from lfi_torch.likelihoods.product import Product
from lfi_torch.likelihoods.term import Latents
from lfi_torch.surrogates.posteriors import GaussianPosterior, transformed
from lfi_torch.surrogates.weighted import best_rows


class NegativeLogLikelihood(Model):
    """Δ for a fitted `product`, at scaled points on the host.

    Attributes:
        train_x: (n, d), the successful simulations' points.
    """

    gaussian = True
    num_outputs = 1
    batch_shape = torch.Size()

    def __init__(self, product: Product) -> None:
        super().__init__()
        self.product, self.train_x = product, product.x

    def posterior(
        self,
        X: Tensor,
        output_indices: list[int] | None = None,
        observation_noise: bool | Tensor = False,
        posterior_transform: Any = None,
    ) -> Any:
        """BoTorch's posterior of Δ, with draws (..., q, 1), at `X` (..., q, d)."""
        if not isinstance(observation_noise, bool):
            raise ValueError("Give observation_noise as a bool.")

        def at(X: Tensor) -> GaussianPosterior:
            noise = self.noise if observation_noise else 0.0
            variance = self._spread(X)[0][..., None]
            log_likelihood = self.product.log_likelihood(X.flatten(0, -2)).view_as(variance)

            def covariance() -> Tensor:
                return self.covariance(X, X) + noise * torch.eye(X.shape[-2]).to(X)

            return GaussianPosterior(X, variance / 2 - log_likelihood, variance + noise, covariance)

        return transformed(at, X.to(self.train_x), output_indices, posterior_transform)

    def covariance(self, a: Tensor, b: Tensor) -> Tensor:
        """The covariance (..., 1, n, m) of Δ at `a` (..., n, d) and `b` (..., m, d)."""
        left, right = self._spread(a)[1].mT, self._spread(b)[1].mT
        terms = left[..., None] * self.product.covariance(a, b) * right[..., None, :]
        return terms.sum(-3, keepdim=True)

    @cached_property
    @torch.no_grad()
    def noise(self) -> Tensor:
        """The variance with which a simulation near the posterior measures Δ."""
        x = self.train_x[best_rows(self.product.fits)]
        return (self._spread(x)[1].square() * self.product.latents(x)[1].nugget).sum(1).median()

    def _spread(self, X: Tensor) -> tuple[Tensor, Tensor]:
        """The variance (...) of Δ, and its loadings (..., leading) on the leading latent values."""
        whole, leading = self.product.latents(X.flatten(0, -2))
        total, parts = _log_variances(whole).sum(1, True), _log_variances(leading)
        loadings = (total * parts / parts.sum(1, True) / leading.variance).sqrt()
        return total.view(X.shape[:-1]), loadings.view(*X.shape[:-1], -1)


def _log_variances(latents: Latents) -> Tensor:
    """s² (n, q)."""
    gain = latents.variance * latents.curvature
    from_slope = latents.slope.square() * latents.variance * (1 + gain) / (1 + 2 * gain)
    return from_slope + 0.5 * (gain.square() / (1 + 2 * gain)).log1p() + 1e-30
