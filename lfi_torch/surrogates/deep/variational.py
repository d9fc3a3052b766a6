"""Importance-weighted variational inference: natural gradients on the last layer, Adam elsewhere.

Given the importance weights ω, the bound's gradient in the last layer's q(u) is that of a
weighted linear regression. A natural-gradient step of size γ therefore moves the natural
parameters the fraction γ of the way to

    precision = I + Σ ω a aᵀ / σ²,    precision · mean = Σ ω a y / σ²,

and no step with γ ≤ 1 can make the precision indefinite.
"""

from dataclasses import dataclass

import torch
from torch import Generator, Tensor

from lfi_torch.arguments import finite_number, whole_number
from lfi_torch.surrogates.deep.layers import Layer
from lfi_torch.surrogates.deep.network import Evidence, Network

_WINDOW = 25
_ROOT_RATE = 0.005
_UPDATE_STEPS = 3


class Inference:
    """How a `DeepGP` is trained: `IWVI` or `SGHMC`."""


@dataclass(frozen=True, kw_only=True)
class IWVI(Inference):
    """Training settings for a `DeepGP`.

    Args:
        steps: the most steps in one fit.
        samples: importance samples K.
        learning_rate: Adam's step size.
        natural_rate: the natural gradient's step size, at most 1.
        decay: the factor on both rates for every 1,000 steps.
        tolerance: each time the bound rises by less than this, per point in 25 steps, the rates
            are halved, and at the fourth time the fit ends. None takes all the steps.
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
            whole_number(name, getattr(self, name))
        for name in ("learning_rate", "natural_rate", "decay"):
            if finite_number(name, getattr(self, name), above=0) > 1:
                raise ValueError(f"{name} must be at most 1; got {getattr(self, name)}.")

    def train(
        self, network: Network, x: Tensor, y: Tensor, generator: Generator, thorough: bool
    ) -> int:
        """Raise the bound, and return the number of steps taken."""
        parameters = network.hyperparameters() + [layer.mean for layer in network.stack[:-1]]
        groups = [parameters, [layer.root for layer in network.stack[:-1]]]
        adam = torch.optim.Adam([{"params": g} for g in groups], betas=(0.9, 0.99), foreach=True)
        # A new Adam takes full-sized steps whatever the gradient, so an update starts gently.
        steps, brake = (self.steps, 1.0) if thorough else (min(_UPDATE_STEPS, self.steps), 0.125)
        best, window, stalls = -torch.inf, x.new_zeros(()), 0
        for step in range(1, steps + 1):
            pace = brake * self.decay ** (step // 1000)
            rate = self.learning_rate * pace * min(1, step / 10)
            # Adam shakes each of a root's m² entries by its rate, and that adds up to variance.
            adam.param_groups[0]["lr"], adam.param_groups[1]["lr"] = rate, min(rate, _ROOT_RATE)
            window += self._step(network, adam, x, y, self.natural_rate * pace, generator)
            if step % _WINDOW == 0 and self.tolerance is not None:
                level, window = float(window) / _WINDOW, torch.zeros_like(window)
                if not level > best + self.tolerance:
                    stalls, brake = stalls + 1, brake / 2
                if stalls == 4:
                    break
                best = max(best, level)
        return step

    def _step(
        self,
        network: Network,
        adam: torch.optim.Adam,
        x: Tensor,
        y: Tensor,
        natural_rate: float,
        generator: Generator,
    ) -> Tensor:
        n = len(x)
        if n > self.batch_size:
            rows = torch.randperm(n, generator=generator)[: self.batch_size].to(x.device)
            x, y = x[rows], y[rows]
        evidence = network.evidence(x, y, network.variational, self.samples, generator)
        bound = evidence.terms.mean() - network.kl() / n
        adam.zero_grad()
        (-bound).backward(inputs=[p for group in adam.param_groups for p in group["params"]])
        natural_step(network.stack[-1], evidence, y, network.noise * len(x) / n, natural_rate)
        adam.step()
        return bound.detach()


@torch.no_grad()
def natural_step(layer: Layer, evidence: Evidence, y: Tensor, noise: Tensor, rate: float) -> None:
    """One natural-gradient step on `layer`'s q(u), for `y` (n, k) with variances `noise` (k,)."""
    features = evidence.features[0]
    weighted = features * evidence.weights[0, ..., None]
    identity = torch.eye(features.shape[-1], dtype=y.dtype, device=y.device)
    gram = weighted.flatten(0, 1).T @ features.flatten(0, 1)
    precision = torch.cholesky_inverse(layer.root)
    shift = (precision @ layer.mean[0, ..., None]).lerp(
        ((y / noise).T @ weighted.sum(1))[..., None], rate
    )
    precision = precision.lerp(identity + gram / noise[:, None, None], rate)
    # Factoring in reverse order makes the inverse's transpose the covariance's lower factor.
    upper = torch.linalg.cholesky_ex(precision.flip(1, 2)).L.flip(1, 2)
    root = torch.linalg.solve_triangular(upper, identity, upper=True).mT
    layer.root.copy_(root)
    layer.mean.copy_((root @ (root.mT @ shift))[None, ..., 0])
