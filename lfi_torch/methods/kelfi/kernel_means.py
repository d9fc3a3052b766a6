"""The kernel-means likelihood of m simulations (θ_j, y_j), and kernel herding.

    κ_j = N(observed; y_j, ε²)
    ℓ(a, b) = exp(−|a − b|² / 2β²)
    v = (L + mλI)⁻¹ κ,    L_ij = ℓ(θ_i, θ_j)
    q(observed | θ) = Σ_j v_j ℓ(θ_j, θ)

So q is a kernel ridge regression of the matches κ on θ (Hsu and Ramos 2019, arXiv:1903.00863). The
functions outside the class take points that have already been divided by β.
"""

import math
from collections.abc import Callable

import torch
from torch import Generator, Tensor

from lfi_torch._utils.numerics import (
    LOG_2PI,
    effective_sample_size,
    in_chunks,
    slices,
    squared_distances,
)
from lfi_torch._utils.randomness import normal
from lfi_torch.methods._shared.truncation import RegionSimulations
from lfi_torch.surrogates.neural.ensemble import linear_model

_JITTER = 1e-6  # a Gaussian kernel's Gram matrix is numerically singular
# The exact solution costs m³, so beyond `_MOST_EXACT` simulations Nyström's method takes over.
_MOST_EXACT = 1000
_CENTRES = 500
_FAILED_DISTANCE = 1e100  # gives a match of 0 at any ε, and still has a finite square
# A kernel smoother of k summaries does best with an effective sample size ∝ m^(4 / (4 + k)).
_ESS_FACTOR = 0.35
_LEAST_ESS = 5  # fewer matches have no usable covariance
_RIDGE = 0.03  # mλ over the simulations within a lengthscale of a match: it shrinks q by about 3%
_LEAST_NOISE = 0.005  # of the summaries' covariance, so that a noiseless one cannot take all weight
_LEAST_EXPONENT = -60  # a kernel value is negligible there, and denormal numbers are slow
_CHUNK_ENTRIES = 2**18  # of a kernel matrix, to bound the memory
_COVARIANCE_RIDGE = 1e-4  # keeps the matches' covariance invertible when few have any weight
_LEAST_NEAR, _NEAR_PER_PARAMETER = 30, 5  # simulations, so that a local linear model is stable
_TOLERANCE_GRID = -3, 1, 200  # log₁₀ of ε over the median distance, in steps of about 5%


class KernelMeans:
    """The likelihood q, as a function of the hyperparameters (ε, β, λ) (3,).

    All results are on the host.

    Args:
        rows: the simulations.
        nodes: scaled draws (n, dimension) of the prior, for integrals over it.
        shaped: whether the kernels are stretched, at a constant volume, to fit the simulations.
        device: where the linear algebra runs.

    Attributes:
        rule_of_thumb: the hyperparameters (3,) by the usual rules for kernel smoothers.
    """

    def __init__(self, rows: RegionSimulations, nodes: Tensor, shaped: bool, device: str) -> None:
        self.nodes = nodes
        self.device = device
        self.summary_count = rows.y.shape[1]
        self.x = torch.cat([rows.x, rows.failed])
        dimension = nodes.shape[1]
        m = len(rows.x)
        ess = max(_ESS_FACTOR * m ** (4 / (4 + self.summary_count)), math.sqrt(m), _LEAST_ESS)
        distances = _distances(rows, shaped)
        tolerance = _tolerance(distances, ess)
        self.distances = torch.cat(
            [distances, distances.new_full([len(rows.failed)], _FAILED_DISTANCE)]
        )
        self.matches = (-0.5 * (self.distances / tolerance).square()).softmax(0)

        self.origin = self.matches @ self.x
        spread = _spread(nodes)
        near = (self.x - self.origin) / spread
        identity = torch.eye(dimension).to(nodes)
        covariance = (near.T * self.matches) @ near + _COVARIANCE_RIDGE * identity
        covariance = covariance.lerp(covariance.diag().diag(), dimension / (dimension + ess))
        stretch, width = _stretch(covariance)
        self.axes = (stretch if shaped else identity) / spread[:, None]
        lengthscale = width * ess ** (-1 / (dimension + 4))  # Scott's rule

        self.centre_rows = torch.arange(len(self.x))
        if len(self.x) > _MOST_EXACT:  # the best matches, and others evenly from all the rest
            rest = torch.linspace(_CENTRES // 2, len(self.x) - 1, _CENTRES // 2).long()
            self.centre_rows = self.distances.argsort()[
                torch.cat([torch.arange(_CENTRES // 2), rest])
            ]
        points = self.whitened(self.x) / lengthscale
        self.design_density = kernel_sum(
            points[self.centre_rows], points, torch.ones_like(self.distances)
        )
        regularisation = _RIDGE * self.matches[self.centre_rows] @ self.design_density / len(points)
        self.rule_of_thumb = torch.stack([tolerance, lengthscale, regularisation])

    def whitened(self, x: Tensor) -> Tensor:
        """Map scaled points `x` (..., dimension) to the coordinates in which ℓ is isotropic."""
        return (x - self.origin) @ self.axes

    def likelihood(self, hyperparameters: Tensor) -> Callable[[Tensor], Tensor]:
        """A function from scaled points (n, dimension) to q (n,), divided by the largest κ.

        The division keeps q from underflowing.
        """
        tolerance, lengthscale, regularisation = slices(hyperparameters)
        exponents = (
            -0.5 * (self.distances.square() - self.distances.min().square()) / tolerance.square()
        )
        points = self.whitened(self.x) / lengthscale
        parts = points, exponents.clamp_min(-200).exp(), regularisation, points[self.centre_rows]
        points, matches, regularisation, centres = (part.to(self.device) for part in parts)
        weights = embedding_weights(points, matches, regularisation, centres)
        return lambda x: kernel_sum(
            (self.whitened(x) / lengthscale).to(self.device), centres, weights
        ).cpu()

    def log_marginal(self, hyperparameters: Tensor) -> Tensor:
        """The log marginal likelihood log q(observed), which is NaN if q(observed) is negative."""
        tolerance = hyperparameters[0]
        largest = -0.5 * (self.distances.min() / tolerance).square()
        largest = largest - self.summary_count * (tolerance.log() + LOG_2PI / 2)
        return self.likelihood(hyperparameters)(self.nodes).mean().log() + largest

    def smoothed_matches(self, n: int, generator: Generator) -> Tensor:
        """Draws (n, dimension) of a kernel density estimate: wider than q, and never negative."""
        x = self.x[self.centre_rows]
        lengthscale = self.rule_of_thumb[1]
        centres, nodes = self.whitened(x) / lengthscale, self.whitened(self.nodes) / lengthscale
        # The prior's density over the design's corrects for given rows, which may lie anywhere.
        ratio = (kernel_sum(centres, nodes, torch.ones_like(nodes[:, 0])) + 1) / self.design_density
        rows = torch.multinomial(
            self.matches[self.centre_rows] * ratio, n, True, generator=generator
        )
        steps = lengthscale * normal(n, x.shape[1], generator=generator)
        return x[rows] + steps @ self.axes.inverse()


def _gaussian_kernel(a: Tensor, b: Tensor) -> Tensor:
    """ℓ (..., n, m) between the rows of `a` (..., n, d) and `b` (..., m, d)."""
    # The floor keeps exp, and products of its values, away from denormal numbers, which are slow.
    return (-0.5 * squared_distances(a, b)).clamp_min(_LEAST_EXPONENT).exp()


def kernel_sum(at: Tensor, points: Tensor, weights: Tensor) -> Tensor:
    """Σ_j weights_j ℓ(points_j, ·), of shape (n,), at the rows of `at` (n, d)."""
    return in_chunks(
        lambda rows: _gaussian_kernel(rows, points) @ weights, at, _CHUNK_ENTRIES // len(points) + 1
    )


def embedding_weights(
    points: Tensor, matches: Tensor, regularisation: Tensor, centres: Tensor
) -> Tensor:
    """The weights v (c,) on `centres` (c, d), for `points` (m, d) and their `matches` κ (m,).

    The centres are all of the points, or a subset. With a subset, the same ridge regression is
    solved within the span of their kernels (Nyström's method).
    """
    gram = _gaussian_kernel(centres, centres)
    ridge = len(points) * (regularisation + 1e-12)
    identity = torch.eye(len(centres), dtype=gram.dtype, device=gram.device)
    if len(centres) == len(points):
        return _solve(gram + ridge * identity, matches)
    root = torch.linalg.cholesky(gram + _JITTER * identity)
    features = torch.linalg.solve_triangular(root, _gaussian_kernel(centres, points), upper=False)
    solved = _solve(features @ features.T + ridge * identity, features @ matches)
    return torch.linalg.solve_triangular(root.T, solved[:, None], upper=True)[:, 0]


def herd(candidates: Tensor, embedding: Tensor, n: int) -> Tensor:
    """Kernel herding in each of b pools (b, c, d): the rows (b, n) to take, none of them twice.

    Draw t + 1 maximises μ(θ) − Σ_(s ≤ t) ℓ(θ_s, θ) / (t + 1), with μ the `embedding` (b, c).
    """
    pools = torch.arange(len(candidates))
    taken = torch.zeros_like(embedding)
    rows = []
    for t in range(n):
        rows.append((embedding - taken / (t + 1)).argmax(1))
        differences = candidates - candidates[pools, rows[-1], None]
        taken += (-0.5 * differences.square().sum(2)).clamp_min(_LEAST_EXPONENT).exp()
        taken[pools, rows[-1]] = torch.inf
    return torch.stack(rows, 1)


def _solve(matrix: Tensor, vector: Tensor) -> Tensor:
    return torch.cholesky_solve(vector[:, None], torch.linalg.cholesky(matrix))[:, 0]


def _distances(rows: RegionSimulations, shaped: bool) -> Tensor:
    """The distance (n,) of each simulation from the observation.

    If `shaped`, it is the Mahalanobis distance under the residual covariance of a linear fit near
    the observation. A combination of summaries then counts for more if it follows the parameters
    closely.
    """
    x, y = (rows.x - rows.x.mean(0)) / _spread(rows.x), (rows.y - rows.observed) / _spread(rows.y)
    distances = y.norm(dim=1)
    for _ in range(2 if shaped else 0):
        count = max(_LEAST_NEAR, _NEAR_PER_PARAMETER * x.shape[1], len(distances) // 3)
        near = distances.argsort()[:count]
        root = linear_model(x[near], y[near])[1]
        distances = (y @ _stretch(root.T @ root + _LEAST_NOISE * torch.cov(y.T))[0]).norm(dim=1)
    return distances


def _tolerance(distances: Tensor, ess: float) -> Tensor:
    """The least ε at which the matches have an effective sample size of `ess`."""
    trials = (distances.median() + 1e-12) * torch.logspace(*_TOLERANCE_GRID, dtype=distances.dtype)
    sizes = effective_sample_size(-0.5 * (distances / trials[:, None]).square())
    return trials[(sizes < ess).sum().clamp(max=len(trials) - 1)]


def _stretch(covariance: Tensor) -> tuple[Tensor, Tensor]:
    """The whitening map (d, d) of `covariance` with determinant 1, and the resulting radius."""
    root = torch.linalg.cholesky(covariance)
    radius = root.diagonal().log().mean().exp()
    return radius * root.inverse().T, radius


def _spread(values: Tensor) -> Tensor:
    spread = values.std(0)
    return spread.where(spread > 1e-12, 1.0)
