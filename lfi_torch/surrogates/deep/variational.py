"""Importance-weighted variational inference: natural gradients on the last layer, Adam elsewhere.

Given the importance weights ω, the bound's gradient in the last layer's q(u) is that of a
weighted linear regression. A natural-gradient step of size γ therefore moves the natural
parameters the fraction γ of the way to

    precision = I + Σ ω a aᵀ / σ²,    precision · mean = Σ ω a y / σ²,

and no step with γ ≤ 1 can make the precision indefinite (Salimbeni et al. 2018, arXiv:1803.09151).
Each output of the layer has a q(u) and a regression of its own.
"""

from dataclasses import dataclass

import torch
from torch import Generator, Tensor

from lfi_torch._utils.arguments import checked_integer, finite_number
from lfi_torch._utils.randomness import next_seed, seeded
from lfi_torch.surrogates.deep.layers import Layer, cholesky
from lfi_torch.surrogates.deep.network import DataTerm, Network
from lfi_torch.surrogates.descent import AnnealedDescent

_ROOT_RATE = 0.005  # Adam shakes each of a root's m² entries by its rate, which adds up to variance
_WARM_UP = 5  # steps; a new Adam takes full-sized ones whatever the gradient, so it starts gently
# The loss is averaged over a window of steps, which must be longer where inner layers or an
# encoder make it noisy.
_WINDOW, _NOISY_WINDOW = 10, 25
_UPDATE_RATES = 0.5, 0.5  # natural steps that give new points three quarters of their weight


class Inference:
    """How a `DeepGP` is trained: `IWVI` or `SGHMC`."""


@dataclass(frozen=True, kw_only=True)
class IWVI(Inference):
    """Training settings for a `DeepGP`.

    Args:
        steps: the most steps in one fit.
        samples: importance samples K; three times as many where they come from the prior.
        learning_rate: Adam's step size.
        natural_rate: the natural gradient's step size, at most 1.
        decay: the factor on both rates for every 1,000 steps.
        tolerance: each time the bound rises by less than this, per point in 10 steps (25 with
            inner layers or an encoder), the rates are halved, and at the fourth time the fit ends.
            None takes all the steps.
        batch_size: the most points in one step.
    """

    steps: int = 2000
    samples: int = 5
    learning_rate: float = 0.03
    natural_rate: float = 0.3
    decay: float = 0.99
    tolerance: float | None = 0.003
    batch_size: int = 512

    def __post_init__(self) -> None:
        for name in ("steps", "samples", "batch_size"):
            checked_integer(name, getattr(self, name))
        for name in ("learning_rate", "natural_rate", "decay"):
            if finite_number(name, getattr(self, name), above=0) > 1:
                raise ValueError(f"{name} must be at most 1; got {getattr(self, name)}.")


class VariationalDescent(AnnealedDescent):
    """Raises `network`'s bound."""

    def __init__(
        self, network: Network, x: Tensor, y: Tensor, settings: IWVI, generator: Generator
    ) -> None:
        noisy = len(network.layers) > 1 or network.encoder is not None
        window = _NOISY_WINDOW if noisy else _WINDOW
        super().__init__(x, y, generator, settings.steps, settings.tolerance, window)
        self.network, self.settings = network, settings

    def optimiser(self) -> torch.optim.Optimizer:
        """Adam for all but the last layer's q(u), which takes natural gradient steps."""
        others = self.network.sparse[:-1]
        groups = [
            self.network.hyperparameters() + [layer.mean for layer in others],
            [layer.root for layer in others],
        ]
        return self.adam([{"params": g} for g in groups if g], self.settings.learning_rate)

    def loss(self) -> Tensor:
        """Minus the bound, for each point."""
        network, processes, x, y = self.network, self.processes, self.x, self.y
        n, size = len(x), min(len(x), self.settings.batch_size)
        generator = seeded(self.progress["seed"], self.steps)
        if size < n or processes.size > 1:
            rows = processes.share(torch.randperm(n, generator=generator)[:size]).to(x.device)
            x, y, generator = x[rows], y[rows], seeded(next_seed(generator), processes.rank)
        found = network.likelihood(x, y, network.variational, self.settings.samples, generator)
        loss = network.kl() / n - found.terms.sum() * (processes.size / size)
        with torch.no_grad():
            scale = processes.size * n / size
            self._pending = (
                loss.detach(),
                [scale * s for s in regression_statistics(network, found)],
            )
        return loss

    def before_step(self, optimiser: torch.optim.Optimizer) -> None:
        """Set the step sizes, with their warm-up and annealing."""
        rate = self.settings.learning_rate * self._pace * min(1, (self.steps + 1) / _WARM_UP)
        for group, most in zip(optimiser.param_groups, (1, _ROOT_RATE)):
            group["lr"] = min(rate, most)

    def after_step(self) -> None:
        """Take the last layer's natural gradient step, and record the loss."""
        loss, statistics = self._pending
        gram, moment = (self.processes.mean(part) for part in statistics)
        natural_step(self.network.stack[-1], gram, moment, self.settings.natural_rate * self._pace)
        self.record(loss)

    @property
    def _pace(self) -> float:
        return self.annealing * self.settings.decay ** (self.steps // 1000)


@torch.no_grad()
def absorb(network: Network, x: Tensor, y: Tensor, settings: IWVI, generator: Generator) -> int:
    """Let the last layer alone take in a few new points, and return the number of steps."""
    for rate in _UPDATE_RATES:
        found = network.likelihood(x, y, network.variational, settings.samples, generator)
        natural_step(network.stack[-1], *regression_statistics(network, found), rate)
    return len(_UPDATE_RATES)


def regression_statistics(network: Network, found: DataTerm) -> tuple[Tensor, Tensor]:
    """Σ ω a aᵀ / σ² (outputs, m, m) and Σ ω a t / σ² (outputs, m), for the last layer's outputs.

    An output's features include its polynomial in w, and its target t is what the other terms of
    the polynomial leave of y.
    """
    features, basis, noise = found.features[0], found.basis[0], network.noise[:, None]
    weights = found.weights[0, ..., None] * basis
    squares, pulls = weights * basis, weights[..., None] * found.errors[0, ..., None, :]
    if features.shape[1] == 1:
        squares, pulls = squares.sum(1, True), pulls.sum(1, True)
    features = features.flatten(0, 1)
    gram = (features.T * squares.reshape(len(features), -1).T[:, None]) @ features
    gram = (gram.unflatten(0, (len(noise), -1, 1)) / noise[..., None, None]).flatten(0, 2)
    slope = (pulls / noise).reshape(len(features), -1).T @ features
    return gram, slope + (gram @ network.stack[-1].mean[0, ..., None])[..., 0]


@torch.no_grad()
def natural_step(layer: Layer, gram: Tensor, moment: Tensor, rate: float) -> None:
    """One natural-gradient step on `layer`'s q(u), from its `regression_statistics`."""
    identity = torch.eye(gram.shape[-1], dtype=gram.dtype, device=gram.device)
    inverse = torch.linalg.solve_triangular(layer.root, identity, upper=False)
    precision = inverse.mT @ inverse
    shift = (precision @ layer.mean[0, ..., None]).lerp(moment[..., None], rate)
    precision = precision.lerp(identity + gram, rate)
    # Factoring in reverse order makes the inverse's transpose the covariance's lower factor.
    upper = cholesky(precision.flip(1, 2)).flip(1, 2)
    root = torch.linalg.solve_triangular(upper, identity, upper=True).mT
    layer.root.copy_(root)
    layer.mean.copy_((root @ (root.mT @ shift))[None, ..., 0])
