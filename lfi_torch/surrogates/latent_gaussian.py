"""Latent Gaussian models: the outputs are a function of q independent GPs, seen through noise.

    f_j(x) ~ N(μ_j(x), v_j(x)),    y ~ p(y | f, x)

The predictive density integrates f out by Laplace's method. A stated noise model can take the
place of the surrogate's own p(y | f, x), since only μ and v are then needed.
"""

from abc import abstractmethod
from collections.abc import Callable

import numpy as np
import torch
from linear_operator.utils.cholesky import psd_safe_cholesky
from torch import Tensor

from lfi_torch._utils.numerics import in_chunks
from lfi_torch.surrogates.laplace import LatentLikelihood, laplace
from lfi_torch.surrogates.posteriors import CHUNK_VALUES, SampledPosterior
from lfi_torch.surrogates.weighted import WeightedSurrogate

Latents = Tensor | slice  # some of the q latent functions
ALL = slice(None)
_NODES, _NODE_WEIGHTS = np.polynomial.hermite_e.hermegauss(16)


class LatentGaussianSurrogate(WeightedSurrogate):
    """What the GPs of principal components and of counts share. `u` is `x_scaling(x)`."""

    @abstractmethod
    def latent(self, u: Tensor) -> tuple[Tensor, Tensor]:
        """μ and v, each (n, q), at `u` (n, d)."""

    @abstractmethod
    def latent_covariance(self, a: Tensor, b: Tensor, which: Latents = ALL) -> Tensor:
        """The covariance (..., which, n, m) of f at `a` (..., n, d) and `b` (..., m, d)."""

    @abstractmethod
    def latent_held_out(self) -> tuple[Tensor, Tensor]:
        """μ and v (n, q) at each training row, from a fit to the others."""

    @abstractmethod
    def nugget(self, u: Tensor, mean: Tensor) -> Tensor:
        """The variance (n, q) with which a new simulation at `u` would measure f, given μ there."""

    @abstractmethod
    def likelihood(self, y: Tensor, u: Tensor, mean: Tensor) -> LatentLikelihood:
        """p(y | f, x) for m draws `y` (m, n or 1, k) that share one f, given μ at `u` (n, d)."""

    @abstractmethod
    def _outputs(self, u: Tensor, mean: Tensor, f: Tensor, normals: Tensor | None) -> Tensor:
        """y (s, n, k) from `f` (s, n, q), with noise if it is given `normals` (s, n, ...)."""

    @abstractmethod
    def _moments(self, u: Tensor, observation_noise: bool) -> tuple[Tensor, Tensor]:
        """The mean and variance (n, k) of the outputs."""

    def _log_prob(self, y: Tensor, x: Tensor) -> Tensor:
        shape = torch.broadcast_shapes(y.shape[:-1], x.shape[:-1])
        y, x = (part.expand(*shape, -1).reshape(-1, part.shape[-1]) for part in (y, x))

        def evaluate(rows: Tensor) -> Tensor:
            mean, variance = self.latent(x[rows])
            likelihood = self.likelihood(y[None, rows], x[rows], mean)
            return laplace(likelihood, mean, variance).log_marginal

        rows = torch.arange(len(x), device=x.device)
        return in_chunks(evaluate, rows, CHUNK_VALUES // self._width + 1).view(shape)

    def _push(self, u: Tensor, normals: Tensor) -> Tensor:
        mean, variance = self.latent(u)
        q = mean.shape[1]
        return self._outputs(u, mean, mean + variance.sqrt() * normals[..., :q], normals[..., q:])

    def _posterior(self, X: Tensor, observation_noise: bool) -> SampledPosterior:
        inputs = self.x_scaling(X)
        u = inputs.reshape(-1, inputs.shape[-1])

        def push(X: Tensor, normals: Tensor) -> Tensor:
            mean, variance = self.latent(u)
            q = mean.shape[1]
            if X.shape[-2] == 1:
                errors = variance.sqrt().view(*X.shape[:-1], q) * normals[..., :q]
            else:
                root = psd_safe_cholesky(self.latent_covariance(inputs, inputs), max_tries=8)
                errors = (root @ normals[..., :q].mT[..., None])[..., 0].mT
            noise = normals.reshape(-1, len(u), self._width)[..., q:] if observation_noise else None
            draws = self._outputs(u, mean, mean + errors.reshape(-1, len(u), q), noise)
            return draws.reshape(*normals.shape[:-1], -1)

        def moments(X: Tensor) -> tuple[Tensor, Tensor]:
            mean, variance = self._moments(u, observation_noise)
            return mean.reshape(*X.shape[:-1], -1), variance.reshape(*X.shape[:-1], -1)

        return SampledPosterior(X, self.num_outputs, self._width, push, moments)


def moments_of(
    f: Callable[[Tensor], Tensor], mean: Tensor, variance: Tensor
) -> tuple[Tensor, Tensor]:
    """The mean and variance (n, k) of `f` of each normal value, by Gauss-Hermite quadrature."""
    nodes, weights = (mean.new_tensor(part)[:, None, None] for part in (_NODES, _NODE_WEIGHTS))
    weights = weights / weights.sum()

    def both(moments: Tensor) -> Tensor:
        values = f(moments[..., 0] + moments[..., 1].sqrt() * nodes)
        average = (weights * values).sum(0)
        return torch.stack([average, (weights * (values - average).square()).sum(0)], 2)

    chunk = CHUNK_VALUES // (len(nodes) * mean.shape[1]) + 1
    found = in_chunks(both, torch.stack([mean, variance], 2), chunk)
    return found[..., 0], found[..., 1]
