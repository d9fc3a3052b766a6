"""BoTorch posteriors that compute only what is asked of them."""

from abc import abstractmethod
from collections.abc import Callable
from functools import cached_property
from typing import Any

import torch
from botorch.acquisition.objective import ScalarizedPosteriorTransform
from botorch.posteriors import Posterior
from botorch.sampling.get_sampler import GetSampler
from botorch.sampling.normal import SobolQMCNormalSampler
from linear_operator.utils.cholesky import psd_safe_cholesky
from torch import Size, Tensor

from lfi_torch._utils.numerics import in_chunks
from lfi_torch._utils.randomness import sobol

_MOMENT_DRAWS = 512  # quasi-random, for the moments of a function of the outputs
CHUNK_VALUES = 2**17  # in the widest array of one pass over many points, so that it fits the cache


class ReparameterisedPosterior(Posterior):
    """Draws (..., q, k) at `X` (..., q, d) are a function of normals (..., q, `width`)."""

    def __init__(self, X: Tensor, outputs: int, width: int) -> None:
        self._X = X
        self._outputs = outputs
        self._width = width

    @property
    def device(self) -> torch.device:
        """The device of the draws."""
        return self._X.device

    @property
    def dtype(self) -> torch.dtype:
        """The type of the draws."""
        return self._X.dtype

    @property
    def base_sample_shape(self) -> Size:
        """The shape (..., q, width) of the standard normals behind one draw."""
        return Size([*self._X.shape[:-1], self._width])

    @property
    def batch_range(self) -> tuple[int, int]:
        """The batch axes of the base samples, along which BoTorch's samplers share them."""
        return 0, -2

    def _extended_shape(self, sample_shape: Size = Size()) -> Size:  # noqa: B008
        return Size([*sample_shape, *self._X.shape[:-1], self._outputs])

    def rsample(self, sample_shape: Size | None = None) -> Tensor:
        """Differentiable draws (*sample_shape, ..., q, k), from torch's global generator."""
        shape = Size([1]) if sample_shape is None else Size(sample_shape)
        normals = torch.randn(shape + self.base_sample_shape, dtype=self.dtype, device=self.device)
        return self.rsample_from_base_samples(shape, normals)

    @abstractmethod
    def rsample_from_base_samples(self, sample_shape: Size, base_samples: Tensor) -> Tensor:
        """Draws (*sample_shape, ..., q, k) from normals (*sample_shape, ..., q, width)."""


class GaussianPosterior(ReparameterisedPosterior):
    """A normal with independent outputs. `covariance` gives (..., k, q, q), only when drawing."""

    def __init__(
        self, X: Tensor, mean: Tensor, variance: Tensor, covariance: Callable[[], Tensor]
    ) -> None:
        super().__init__(X, mean.shape[-1], mean.shape[-1])
        self.mean = mean
        self.variance = variance
        self._covariance = covariance

    def rsample_from_base_samples(self, sample_shape: Size, base_samples: Tensor) -> Tensor:
        """Draws (*sample_shape, ..., q, k), joint over the q points, from normals of that shape."""
        if self.mean.shape[-2] == 1:
            return self.mean + self.variance.sqrt() * base_samples
        root = psd_safe_cholesky(self._covariance(), max_tries=8)
        return self.mean + (root @ base_samples.mT[..., None])[..., 0].mT


class SampledPosterior(ReparameterisedPosterior):
    """Draws come from `push(X, normals)`; moments from `moments(X)`, on first use."""

    def __init__(
        self,
        X: Tensor,
        outputs: int,
        width: int,
        push: Callable[[Tensor, Tensor], Tensor],
        moments: Callable[[Tensor], tuple[Tensor, Tensor]],
    ) -> None:
        super().__init__(X, outputs, width)
        self._push = push
        self._compute_moments = moments

    @cached_property
    def _moments(self) -> tuple[Tensor, Tensor]:
        return self._compute_moments(self._X)

    @property
    def mean(self) -> Tensor:
        """The mean (..., q, k)."""
        return self._moments[0]

    @property
    def variance(self) -> Tensor:
        """The variance (..., q, k)."""
        return self._moments[1]

    def rsample_from_base_samples(self, sample_shape: Size, base_samples: Tensor) -> Tensor:
        """Draws (*sample_shape, ..., q, k) from normals (*sample_shape, ..., q, width)."""
        return self._push(self._X, base_samples.expand(sample_shape + self.base_sample_shape))


def mapped(
    at: Callable[[Tensor], Any], X: Tensor, f: Callable[[Tensor], Tensor], outputs: int
) -> SampledPosterior:
    """The posterior `at(X)`, with `f` applied to its draws (..., k) to give (..., `outputs`).

    The moments come from fixed draws, with a control variate that makes the mean exact where `f`
    is affine.
    """
    joint = at(X)
    width = joint.base_sample_shape[-1]

    def push(X: Tensor, normals: Tensor) -> Tensor:
        return f(joint.rsample_from_base_samples(normals.shape[: -X.ndim], normals))

    def moments(X: Tensor) -> tuple[Tensor, Tensor]:
        normals = torch.special.ndtri(sobol(_MOMENT_DRAWS, width, seed=0)).to(X)[:, None, None]

        def both(rows: Tensor) -> Tensor:
            marginal = at(rows[:, None])
            base_samples = normals.expand(-1, len(rows), 1, -1)
            draws = marginal.rsample_from_base_samples(Size([_MOMENT_DRAWS]), base_samples)
            values = f(draws)
            mean = f(marginal.mean) + values.mean(0) - f(draws.mean(0))
            return torch.stack([mean, values.var(0)], -1)

        chunk = CHUNK_VALUES // (_MOMENT_DRAWS * width) + 1
        found = in_chunks(both, X.reshape(-1, X.shape[-1]), chunk).view(*X.shape[:-1], outputs, 2)
        return found[..., 0], found[..., 1]

    return SampledPosterior(X, outputs, width, push, moments)


def transformed(
    at: Callable[[Tensor], Any], X: Tensor, output_indices: list[int] | None, transform: Any
) -> Any:
    """The posterior `at(X)`, under the arguments of BoTorch's `Model.posterior`."""
    if output_indices is not None:
        chosen = list(output_indices)
        return transformed(
            lambda X: mapped(at, X, lambda y: y[..., chosen], len(chosen)), X, None, transform
        )
    if isinstance(transform, ScalarizedPosteriorTransform):  # it takes only GPyTorch's posteriors
        weights = transform.get_buffer("weights").to(X)[:, None]
        return mapped(at, X, lambda y: y @ weights + transform.offset, 1)
    return at(X) if transform is None else transform(at(X))


@GetSampler.register(ReparameterisedPosterior)
def _sampler(
    posterior: ReparameterisedPosterior, sample_shape: Size, seed: int | None = None
) -> SobolQMCNormalSampler:
    return SobolQMCNormalSampler(sample_shape, seed=seed)
