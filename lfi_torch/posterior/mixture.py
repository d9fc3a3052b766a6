"""Gaussian mixtures fitted to particles, as proposals for Metropolis-Hastings."""

import math
from dataclasses import dataclass

import torch
from torch import Generator, Tensor

from lfi_torch._utils.numerics import LOG_2PI, cluster_seeds, in_chunks
from lfi_torch._utils.randomness import normal, uniform

_WALK_SCALE = 2.4  # over √d, optimal for a normal target (Roberts, Gelman and Gilks 1997)
_CHUNK_ENTRIES = 2**19  # of the points' offsets from the means, to bound the memory
_CORE_SHARE, _TAIL_SHARE = 0.85, 0.15  # enough wide draws to reach the tails, and few to waste
_TAIL_WIDENING = 1.5  # over √d, since a normal's draws lie within about 1 / √d of one radius
_COMPONENTS, _QUICK_COMPONENTS = (1, 3, 8, 20), (1, 4, 12)  # a proposal needs no finer choice
_LEAST_POINTS = 5  # for each component and each of d + 1, so that its covariance is estimable
_EM_STEPS = 10  # a proposal need not be converged, as Metropolis-Hastings corrects for it


@dataclass(frozen=True)
class Mixture:
    """A mixture of c normal distributions in d dimensions."""

    weights: Tensor  # (c,)
    means: Tensor  # (c, d)
    roots: Tensor  # (c, d, d): Cholesky factors of the covariances

    def sample(self, n: int, generator: Generator) -> Tensor:
        """Draws (n, d)."""
        chosen = torch.multinomial(self.weights, n, replacement=True, generator=generator)
        return self.means[chosen] + self._noise(chosen, generator)

    def steps(self, n: int, generator: Generator) -> Tensor:
        """Draws (n, d), each with zero mean and the covariance of one component."""
        chosen = torch.multinomial(self.weights, n, replacement=True, generator=generator)
        return self._noise(chosen, generator)

    def random_walk(
        self, x: Tensor, shortest: float, generator: Generator
    ) -> tuple[Tensor, Tensor]:
        """Symmetric proposals (n, d) from `x`, and each step's scale (n,) in component widths.

        A step has the shape of a random component. In case that is too wide, the step is shrunk
        by a random factor between `shortest` and 1.
        """
        n, dimension = x.shape
        shrinkage = shortest ** uniform(n, generator=generator).square()
        scale = _WALK_SCALE / math.sqrt(dimension) * shrinkage
        return x + scale[:, None] * self.steps(n, generator), scale

    def log_prob(self, x: Tensor) -> Tensor:
        """The log density (n,) of `x` (n, d)."""
        size = _CHUNK_ENTRIES // self.means.numel()
        return in_chunks(lambda rows: self.log_joint(rows).logsumexp(0), x, size)

    def log_joint(self, x: Tensor) -> Tensor:
        """log p(component, x), of shape (c, n)."""
        white = torch.linalg.solve_triangular(self.roots, x.T - self.means[..., None], upper=False)
        constant = self.weights.log() - self.roots.diagonal(0, 1, 2).log().sum(1)
        return constant[:, None] - 0.5 * (white.square().sum(1) + x.shape[1] * LOG_2PI)

    def with_tails(self) -> "Mixture":
        """This mixture plus a wider copy of each component, to cover the target's tails."""
        widening = 1 + _TAIL_WIDENING / math.sqrt(self.means.shape[1])
        return Mixture(
            torch.cat([_CORE_SHARE * self.weights, _TAIL_SHARE * self.weights]),
            self.means.repeat(2, 1),
            torch.cat([self.roots, widening * self.roots]),
        )

    def _noise(self, chosen: Tensor, generator: Generator) -> Tensor:
        """Zero-mean draws (n, d) with the covariances of the `chosen` (n,) components."""
        white = normal(len(chosen), self.means.shape[1], 1, generator=generator)
        if self.roots[0].numel() <= 4 * len(self.roots):
            return (self.roots[chosen] @ white)[..., 0]
        each = white[..., 0] @ self.roots.mT  # cheaper than gathering a large matrix for each draw
        return each[chosen, torch.arange(len(chosen))]


def fit_mixture(
    points: Tensor, generator: Generator, effective_size: float | None = None, quick: bool = False
) -> Mixture:
    """Fit `points` (n, d) by EM, with the number of components that scores best by BIC.

    `effective_size` is how many independent draws the points are worth, if not n. A `quick` fit
    stops at the first number of components that does no better.
    """
    points = points.unique(dim=0)  # a component would collapse onto copies of one point
    n = effective_size or len(points)
    dimension = points.shape[1]
    parameters_each = (dimension + 1) * (dimension + 2) / 2  # a weight, a mean and a covariance
    penalty = 0.5 * math.log(n) * parameters_each
    fits, scores = [], []
    for count in _QUICK_COMPONENTS if quick else _COMPONENTS:
        if count > 1 and n < _LEAST_POINTS * count * (dimension + 1):
            break
        fits.append(_expectation_maximisation(points, cluster_seeds(points, count, generator)))
        log_likelihood = n * float(fits[-1].log_prob(points).mean())
        scores.append(log_likelihood - penalty * len(fits[-1].weights))
        if len(scores) > (1 if quick else 2) and scores[-1] < max(scores):
            break
    return fits[scores.index(max(scores))]


def _expectation_maximisation(points: Tensor, responsibilities: Tensor) -> Mixture:
    """EM from the `responsibilities` (c, n), dropping components with too few points."""
    dimension = points.shape[1]
    for _ in range(1 if len(responsibilities) == 1 else _EM_STEPS):
        counts = responsibilities.sum(1)
        kept = counts >= counts.max().clamp(max=dimension + 2)
        responsibilities, counts = responsibilities[kept], counts[kept]
        means = responsibilities @ points / counts[:, None]
        centred = points - means[:, None]
        covariances = (centred.mT * responsibilities[:, None]) @ centred / counts[:, None, None]
        # The ridge matters only where a component has barely more points than dimensions.
        ridge = covariances.diagonal(0, 1, 2) * (1e-9 + (dimension / counts[:, None]) ** 4) + 1e-24
        roots = torch.linalg.cholesky(covariances + ridge.diag_embed())
        mixture = Mixture(counts / counts.sum(), means, roots)
        responsibilities = mixture.log_joint(points).softmax(0)
    return mixture
