"""Laplace's method, which integrates an emulator's uncertainty out of a likelihood.

Let the data have the log-likelihood ℓ(f), where the latent values f are N(μ, V) and V is diagonal:

    log ∫ exp ℓ(f) N(f; μ, V) df ≈ ℓ(μ + δ) − ½ δᵀV⁻¹δ − ½ log det(I + V H)

δ maximises the first two terms, and H is the diagonal of the curvature of −ℓ (Rasmussen and
Williams 2006, doi:10.7551/mitpress/3206.001.0001, section 3.4). Newton's method finds δ. With
normal errors and a diagonal curvature, one step is exact.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import NamedTuple

import torch
from torch import Tensor

_through_the_mean = ContextVar("through_the_mean", default=False)


@contextmanager
def gradients_through_the_mean() -> Iterator[None]:
    """Hold δ, V and H constant under autograd, which halves its cost and changes no value.

    The gradient is then only nearly right, which is enough for a sampler's proposals.
    """
    token = _through_the_mean.set(True)
    try:
        yield
    finally:
        _through_the_mean.reset(token)


class LatentLikelihood(ABC):
    """ℓ at n sets of parameters, as a function of the latent values `f` (n, q).

    Attributes:
        newton_steps: how many are taken towards δ.
        longest_step: in any latent value.
    """

    newton_steps = 1
    longest_step = math.inf

    @abstractmethod
    def log_prob(self, f: Tensor) -> Tensor:
        """ℓ (n,)."""

    @abstractmethod
    def expansion(self, f: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """ℓ (n,), its gradient (n, q), and the diagonal (n, q) of its curvature."""

    @abstractmethod
    def residuals(self, f: Tensor) -> Tensor:
        """The quantile residuals (m, k) of the m observed draws, where n is 1."""


class Laplace(NamedTuple):
    """The result of Laplace's method at n points."""

    log_marginal: Tensor  # (n,)
    mean: Tensor  # (n, q): μ
    variance: Tensor  # (n, q): V
    shift: Tensor  # (n, q): δ
    curvature: Tensor  # (n, q): H


def laplace(likelihood: LatentLikelihood, mean: Tensor, variance: Tensor) -> Laplace:
    """The formula above, for the `mean` and `variance` (n, q) of f."""
    variance = variance.detach() if _through_the_mean.get() else variance
    with torch.set_grad_enabled(torch.is_grad_enabled() and not _through_the_mean.get()):
        start, gradient, curvature = likelihood.expansion(mean)
        shift, longest = 0 * mean, likelihood.longest_step
        for step in range(likelihood.newton_steps):
            if step:
                _, gradient, curvature = likelihood.expansion(mean + shift)
            change = (variance * gradient - shift) / (1 + variance * curvature)
            shift = shift + change.clamp(-longest, longest)
    peak = likelihood.log_prob(mean + shift) - 0.5 * (shift.square() / variance).sum(1)
    # Far from the data, Newton's method may overshoot.
    log_marginal = peak.fmax(start) - 0.5 * (variance * curvature).log1p().sum(1)
    return Laplace(log_marginal, mean, variance, shift, curvature)
