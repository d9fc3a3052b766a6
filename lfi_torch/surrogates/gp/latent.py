"""A latent-variable GP, whose scalar latent w is summed over a grid so that it trains by EM.

    p(y | x) = Σ_g π_g(x) Π_j N(y_j; f_j(x, w_g), σ²_gj),    f_j(x, w) = Σ_q P_q(w) c_jq(x)

The model is that of Wang and Neal (2012, "Gaussian process regression with heteroscedastic or
non-Gaussian residuals"), on a grid as in the generative topographic mapping (Bishop et al. 1998,
"GTM: the generative topographic mapping"). The P_q are Legendre polynomials. Each c_jq is a GP in
weight space: a constant, a linear trend and the leading Nyström eigenfunctions of a Matérn kernel.
Each band of those features has a learnt prior variance (automatic relevance determination). So the
kernel is k(x) + k(w) + k(x) k(w), and the parts that the data do not need are switched off.

Given each point's responsibilities over the grid, the posterior of c is in closed form. The
responsibilities are in turn computed with the point itself left out. That stops a point from
confirming its own latent, and gives the leave-one-out density. A fine grid models noise that lies
along a curve, and a grid of two models two branches.
"""

import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Generator, Tensor

from lfi_torch._utils.arguments import checked_integer
from lfi_torch._utils.numerics import (
    end_step,
    first_component,
    in_chunks,
    normal_log_prob,
    normal_quantiles,
    slices,
    spread_rows,
    squared_distances,
)
from lfi_torch._utils.randomness import normal, seeded, uniform
from lfi_torch.surrogates.base import Surrogate
from lfi_torch.surrogates.gp.kriging import correlation
from lfi_torch.surrogates.gp.regression import NOISE_FLOOR, Regression
from lfi_torch.surrogates.gp.relevance import Weights, posterior_weights, updated_variances
from lfi_torch.surrogates.posteriors import SampledPosterior
from lfi_torch.surrogates.transforms import Transform

_CENTRES = 48  # of the Nyström approximation; an EM step is cubic in the number of features
_BAND_EDGES = [4, 10, 22]  # bands double in size, so few variances describe the spectrum's decay
_INTERACTING = 10  # eigenfunctions that may interact with a fine grid's latent
_MOST_POLYNOMIALS = 6  # a grid no larger than this has one for each point, so its branches are free
_LENGTHSCALE = 1.5  # times √d, about the distance between two standardised points
_TRIAL_STEPS = 8  # of EM from each initial ordering: enough to tell which is best
_FIT_STEPS = 30  # of EM in a full fit
_UPDATE_STEPS = 3  # a few new points move the fit little
_LATENT_RELEVANCE = 0.1  # the initial variance of terms in w, so that x explains what it can first
_INITIAL_NOISE = 0.2  # of the residual variance; the latent is left to explain the rest
_EM_STEP = 0.8  # damps the responsibilities, which are all updated at once
_BRANCH_POOLING = 4.0  # pseudo-observations that shrink a branch's noise to the pooled value
_GRID_POOLING = 40.0  # more for a fine grid, where each level has few points of its own
_GATE_BANDWIDTH = 0.15  # smooths a fine grid's mixing weights, for the same reason
_GATE_CHI_SQUARED = 4  # an input affects the mixing weights only if its z-score exceeds 2
_FIXED_DRAWS = 128  # four for each level of the default grid
_CHUNK = 512  # rows at a time, to bound the memory
_BASELINE_ROWS = 300  # for the hyperparameters of the plain GP, which only orders the latents
_BASELINE_RANK = 256  # inducing points of that GP, to bound its cost
_INTERACTING_DEGREE = 2  # on a fine grid, polynomials of higher degree do not depend on x
_LEAST_POLYNOMIAL_SD = 0.3  # keeps the constant, whose sd is zero, from dividing by zero
_INITIAL_BLUR, _INITIAL_BLUR_TIMES_LEVELS = 0.1, 0.4  # on the grid; lets EM correct the ordering
_GATE_PRIOR_COUNT = 0.5  # pseudo-observations at each level, so that no weight falls to zero
_SPARSITY = 1.0  # a lone feature is kept only if its z-score exceeds √2


class LatentGP(Surrogate):
    """A GP of the inputs and one latent variable, for noise that is curved or has branches.

    Args:
        levels: points of the latent's grid. Two or three give that many branches.
        transform: see `Surrogate`.

    Attributes:
        centres, lengthscale, projection: the Nyström approximation of the kernel.
        mean, covariance: the posterior (k, p) and (k, p, p) of the weights. Each weight multiplies
            the product of one polynomial in w and one feature of x.
        relevance: the weights' prior variances (k, p).
        noise: σ², of shape (levels, k).
        gate: the intercepts and slopes (1 + d, levels) of the logits of π.
        held_out_terms: each training point's leave-one-out log density (n,).
    """

    centres: Tensor
    lengthscale: Tensor
    projection: Tensor
    mean: Tensor
    covariance: Tensor
    relevance: Tensor
    noise: Tensor
    gate: Tensor
    held_out_terms: Tensor

    def __init__(
        self, *, levels: int = 32, transform: Callable[[], Transform] | None = None
    ) -> None:
        super().__init__(transform=transform)
        self.levels = checked_integer("levels", levels, least=2)
        self._branched = self.levels <= _MOST_POLYNOMIALS
        self._residuals: Tensor | None = None

    def fit_after(
        self, x: Tensor, y: Tensor, residuals: Tensor, generator: Generator
    ) -> "LatentGP":
        """As `fit`, starting the latents from another model's `residuals` (n, k)."""
        self._residuals = residuals
        try:
            return self.fit(x, y, generator)
        finally:
            self._residuals = None

    def held_out(self) -> Tensor:
        """Each training point's leave-one-out log density (n,), less a share of AIC's penalty."""
        # Noise levels and the gate are not held out, nor are the other points' latents.
        penalty = (4 + self.train_x.shape[1]) * (1 + self.num_outputs)
        return (
            self.held_out_terms + self._log_slope(self.train_y).sum(1) - penalty / len(self.train_y)
        )

    def _build(self, x: Tensor, y: Tensor, generator: Generator) -> None:
        d, k = x.shape[1], y.shape[1]
        self._build_basis(x)
        centres = x[spread_rows(x, _CENTRES)]
        p = len(self._degree)
        buffers = {
            "centres": centres,
            "lengthscale": x.new_full((d,), _LENGTHSCALE * math.sqrt(d)),
            "projection": x.new_zeros(_CENTRES, _CENTRES),
            "mean": x.new_zeros(k, p),
            "covariance": x.new_zeros(k, p, p),
            "relevance": x.new_ones(k, p),
            "noise": x.new_ones(self.levels, k),
            "gate": x.new_zeros(1 + d, self.levels),
            "held_out_terms": x.new_zeros(len(x)),
        }
        for name, value in buffers.items():
            self.register_buffer(name, value)
        z = centres / self.lengthscale
        values, vectors = torch.linalg.eigh(correlation(squared_distances(z, z), smooth=False))
        self.projection = (vectors * values.clamp_min(1e-9).rsqrt() * (values > 1e-9)).flip(1)
        self._untrained = True

    def _build_basis(self, x: Tensor) -> None:
        """Set the grid and its polynomials, and each weight's degree, feature and ARD group."""
        d = x.shape[1]
        degrees = min(self.levels, _MOST_POLYNOMIALS)
        grid = (2 * np.arange(self.levels) + 1) / self.levels - 1
        polynomials = np.polynomial.legendre.legvander(grid, degrees - 1)
        self._grid = x.new_tensor(grid)
        self._polynomials = x.new_tensor(
            polynomials / polynomials.std(0).clip(_LEAST_POLYNOMIAL_SD)
        )
        self._polynomials[:, 0] = 1

        # The constant and each input have a band to themselves, and eigenfunctions share bands.
        bands = np.append(np.arange(1 + d), 1 + d + np.digitize(np.arange(_CENTRES), _BAND_EDGES))
        degree, feature = np.indices((degrees, len(bands))).reshape(2, -1)
        features_used = np.where(degree <= _INTERACTING_DEGREE, 1 + d + _INTERACTING, 1)
        kept = self._branched | (degree == 0) | (feature < features_used)
        groups = degree * len(bands) + bands[feature]
        self._degree = torch.as_tensor(degree[kept], device=x.device)
        self._feature = torch.as_tensor(feature[kept], device=x.device)
        self._groups = torch.as_tensor(groups[kept], device=x.device)

    @torch.no_grad()
    def _train(self, x: Tensor, y: Tensor, generator: Generator, thorough: bool) -> None:
        features = self._features(x)
        if self._untrained:
            self._initialise(x, y, features)
        responsibilities = self._log_joint(y, x, *self._moments(features)).softmax(1)
        self._run_em(x, y, features, responsibilities, _FIT_STEPS if thorough else _UPDATE_STEPS)

    def _initialise(self, x: Tensor, y: Tensor, features: Tensor) -> None:
        """Run EM briefly from several orderings of the latents, and keep the best fit."""
        residuals = _plain_residuals(x, y) if self._residuals is None else self._residuals
        relevance = torch.where(self._degree == 0, 1.0, _LATENT_RELEVANCE).to(x)
        noise = (_INITIAL_NOISE * residuals.square().mean(0)).clamp_min(NOISE_FLOOR)
        trials = []
        for order in _orderings(residuals):
            self.relevance = relevance.repeat(len(self.mean), 1)
            self.noise = noise.repeat(self.levels, 1)
            self.gate = torch.zeros_like(self.gate)
            self._run_em(x, y, features, self._initial_responsibilities(order), _TRIAL_STEPS)
            trials.append({key: value.clone() for key, value in self.named_buffers(recurse=False)})
        best = max(trials, key=lambda trial: float(trial["held_out_terms"].sum()))
        for key, value in best.items():
            setattr(self, key, value)

    def _prepare(self) -> None:
        self._build_basis(self.train_x)  # on the device that the buffers have moved to
        self._untrained = False

    def _initial_responsibilities(self, order: Tensor) -> Tensor:
        """Responsibilities (n, levels) that lay the points along the grid by `order` (n,)."""
        place = 2 * (order.argsort().argsort() + 0.5) / len(order) - 1
        blur = max(_INITIAL_BLUR, _INITIAL_BLUR_TIMES_LEVELS / self.levels)
        return (-0.5 * ((place[:, None] - self._grid) / blur).square()).softmax(1)

    def _run_em(
        self, x: Tensor, y: Tensor, features: Tensor, responsibilities: Tensor, steps: int
    ) -> None:
        """Take `steps` steps of EM from `responsibilities` (n, levels)."""
        for _ in range(steps):
            # The E step: the weights' posterior, and then the responsibilities.
            precision, shift = self._sites(y, responsibilities)
            weights = self._weights_given(features, precision, shift)
            self.mean, self.covariance = weights
            mean, variance = self._cavities(features, weights, precision, shift)
            log_joint = self._log_joint(y, x, mean, variance)
            self.held_out_terms = log_joint.logsumexp(1)
            responsibilities = responsibilities.lerp(log_joint.softmax(1), _EM_STEP)

            # The M step: the noise variances, the prior variances and the mixing weights.
            self._fit_noise(y, responsibilities, mean, variance)
            self.relevance = updated_variances(weights, self.relevance, self._groups, _SPARSITY)
            self._fit_gate(x, responsibilities)
            end_step(x)

    def _sites(self, y: Tensor, responsibilities: Tensor) -> tuple[Tensor, Tensor]:
        """Each point's Gaussian likelihood of its own c(x), in natural parameters.

        Those are the precision (k, n, q, q), and the shift (k, n, q): the precision times the mean.
        """
        basis = self._polynomials
        by_level = responsibilities * (1 / self.noise).T[:, None]
        precision = torch.einsum("kng,gq,gr->knqr", by_level, basis, basis)
        return precision, by_level @ basis * y.T[..., None]

    def _weights_given(self, features: Tensor, precision: Tensor, shift: Tensor) -> Weights:
        """The posterior of the weights, given the sites' `precision` and `shift`."""
        design = features[:, self._feature]
        gram = []
        for q in range(self._polynomials.shape[1]):
            columns = (self._degree == q).nonzero()[:, 0]
            gram.append(design[:, columns].T @ (precision[:, :, q][..., self._degree] * design))
        moment = (shift[..., self._degree] * design).sum(1)
        return posterior_weights(torch.cat(gram, 1), moment, self.relevance)

    def _cavities(
        self, features: Tensor, weights: Weights, precision: Tensor, shift: Tensor
    ) -> tuple[Tensor, Tensor]:
        """The mean and variance (n, levels, k) of f at each point, without that point's site."""
        mean, covariance = self._coefficients(features, weights)
        identity = torch.eye(mean.shape[-1], dtype=mean.dtype, device=mean.device)
        removal = torch.linalg.inv_ex(identity - covariance @ precision).inverse
        cavity_mean = (removal @ (mean[..., None] - covariance @ shift[..., None]))[..., 0]
        return self._on_grid(cavity_mean, removal @ covariance)

    def _fit_noise(
        self, y: Tensor, responsibilities: Tensor, mean: Tensor, variance: Tensor
    ) -> None:
        """Update σ² from the cavities' `mean` and `variance`, shrunk towards its pooled value."""
        noise_share = self.noise / (self.noise + variance)
        expected_squares = (noise_share * (y[:, None] - mean)).square() + noise_share * variance
        squares = (responsibilities[..., None] * expected_squares).sum(0)
        pooled = squares.sum(0) / len(y)
        pooling = _BRANCH_POOLING if self._branched else _GRID_POOLING
        counts = responsibilities.sum(0)[:, None] + pooling
        self.noise = ((squares + pooling * pooled) / counts).clamp_min(NOISE_FLOOR)

    def _fit_gate(self, x: Tensor, responsibilities: Tensor) -> None:
        """Update π_g(x) ∝ exp(a_g + w_g bᵀx), setting each b_l to zero unless it is significant."""
        mixing = self._log_mixing_weights(x).exp()

        # The slopes b take a diagonal Newton step, shortened because all of them move at once.
        latent_mean = mixing @ self._grid
        latent_variance = mixing @ self._grid.square() - latent_mean.square()
        score = x.T @ (responsibilities @ self._grid - latent_mean)
        information = (x.square() * latent_variance[:, None]).sum(0) + 1
        slopes = self.gate[1:, -1] / self._grid[-1] + score / information / x.shape[1] ** 0.5
        slopes = slopes * (slopes.square() * information > _GATE_CHI_SQUARED)

        # The intercepts a take a step of iterative proportional fitting.
        counts = responsibilities.sum(0) + _GATE_PRIOR_COUNT
        if not self._branched:
            gaps = (self._grid[:, None] - self._grid) / _GATE_BANDWIDTH
            counts = (-0.5 * gaps.square()).softmax(1) @ counts
        intercepts = self.gate[0] + (counts / (mixing.sum(0) + _GATE_PRIOR_COUNT)).log()
        intercepts = intercepts - intercepts.mean()
        self.gate = torch.cat([intercepts[None], slopes[:, None] * self._grid])

    def _features(self, x: Tensor) -> Tensor:
        """The constant, the inputs and the eigenfunctions (n, features) at `x` (n, d)."""
        squared = squared_distances(x / self.lengthscale, self.centres / self.lengthscale)
        return torch.cat(
            [torch.ones_like(x[:, :1]), x, correlation(squared, smooth=False) @ self.projection], 1
        )

    def _coefficients(self, features: Tensor, weights: Weights) -> tuple[Tensor, Tensor]:
        """The mean (k, n, q) and covariance (k, n, q, q) of c at each row."""
        design = features[:, self._feature]
        has_degree = torch.nn.functional.one_hot(self._degree).to(features)
        rows = [
            (design[:, block] @ weights.covariance[:, block] * design) @ has_degree
            for block in slices(has_degree.bool(), 1)
        ]
        return design @ (weights.mean[..., None] * has_degree), torch.stack(rows, 2)

    def _on_grid(self, mean: Tensor, covariance: Tensor) -> tuple[Tensor, Tensor]:
        """The mean and variance (n, levels, k) of f, from the `mean` and `covariance` of c."""
        basis = self._polynomials
        variance = covariance.flatten(2) @ (basis[:, :, None] * basis[:, None]).flatten(1).T
        return (mean @ basis.T).permute(1, 2, 0), variance.permute(1, 2, 0).clamp_min(1e-12)

    def _moments(self, features: Tensor) -> tuple[Tensor, Tensor]:
        """The mean and variance (n, levels, k) of f."""
        return self._on_grid(*self._coefficients(features, Weights(self.mean, self.covariance)))

    def _moments_at(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The mean and variance (..., levels, k) of f at `x` (..., d)."""
        rows = x.reshape(-1, x.shape[-1])
        both = in_chunks(
            lambda chunk: torch.stack(self._moments(self._features(chunk)), 1), rows, _CHUNK
        )
        mean, variance = slices(both.reshape(*x.shape[:-1], 2, self.levels, -1), -3)
        return mean, variance

    def _log_mixing_weights(self, x: Tensor) -> Tensor:
        return (self.gate[0] + x @ self.gate[1:]).log_softmax(-1)

    def _log_joint(self, y: Tensor, x: Tensor, mean: Tensor, variance: Tensor) -> Tensor:
        """log p(y, level | x) (..., levels), given f's `mean` and `variance` (..., levels, k)."""
        by_output = normal_log_prob(y[..., None, :], mean, variance + self.noise)
        return self._log_mixing_weights(x) + by_output.sum(-1)

    def _log_prob(self, y: Tensor, x: Tensor) -> Tensor:
        return self._log_joint(y, x, *self._moments_at(x)).logsumexp(-1)

    def _draws(self, x: Tensor, uniforms: Tensor, normals: Tensor, noise: bool = True) -> Tensor:
        """Draws (..., k), from `uniforms` (..., 1) that pick the level and `normals` (..., k)."""
        mean, variance = self._moments_at(x)
        chosen = (uniforms > self._log_mixing_weights(x).exp().cumsum(-1)[..., :-1]).sum(-1)
        picked = torch.nn.functional.one_hot(chosen, self.levels).to(x)[..., None]
        sd = (picked * (variance + noise * self.noise)).sum(-2).sqrt()
        return (picked * mean).sum(-2) + sd * normals

    def _sample(self, x: Tensor, n: int, generator: Generator) -> Tensor:
        uniforms = uniform(n, *x.shape[:-1], 1, generator=generator, like=x)
        normals = normal(n, *x.shape[:-1], self.num_outputs, generator=generator, like=x)
        return self._draws(x, uniforms, normals)

    def _fixed_draws(self, x: Tensor) -> Tensor:
        uniforms = (torch.arange(_FIXED_DRAWS).to(x)[:, None] + 0.5) / _FIXED_DRAWS
        shuffle = normal(_FIXED_DRAWS, self.num_outputs, generator=seeded(0), like=x).argsort(0)
        return self._draws(x[..., None, :], uniforms, normal_quantiles(_FIXED_DRAWS, x)[shuffle])

    def _posterior(self, X: Tensor, observation_noise: bool) -> SampledPosterior:
        """Draws are independent between the q points."""

        def push(X: Tensor, normals: Tensor) -> Tensor:
            uniforms = torch.special.ndtr(normals[..., :1])
            draws = self._draws(self.x_scaling(X), uniforms, normals[..., 1:], observation_noise)
            return self.y_scaling.inverse(draws)

        def moments(X: Tensor) -> tuple[Tensor, Tensor]:
            x = self.x_scaling(X)
            means, variances = self._moments_at(x)
            mixing = self._log_mixing_weights(x).exp()[..., None]
            mean = (mixing * means).sum(-2)
            between = (means - mean[..., None, :]).square()
            variance = (mixing * (between + variances + observation_noise * self.noise)).sum(-2)
            return self.y_scaling.inverse(mean), variance * self.y_scaling.scale.square()

        return SampledPosterior(X, self.num_outputs, 1 + self.num_outputs, push, moments)


def _plain_residuals(x: Tensor, y: Tensor) -> Tensor:
    """The leave-one-out residuals (n, k) of a GP with no latent."""
    regression = Regression(y.shape[1], x.shape[1], x, rank=_BASELINE_RANK)
    ones = torch.ones_like(y.T)
    regression.optimise(
        x[:_BASELINE_ROWS], y[:_BASELINE_ROWS].T, ones[:, :_BASELINE_ROWS], restart=False
    )
    regression.condition(x, y.T, ones)
    return regression.left_out()[0].T


def _orderings(residuals: Tensor) -> list[Tensor]:
    """Guesses (n,) at the latents' order: the residuals' main direction, and single outputs."""
    z = (residuals / residuals.std(0).clamp_min(1e-12)).clamp(-3, 3)
    if z.shape[1] == 1:
        return [z[:, 0]]
    least_kurtosis = z.pow(4).mean(0).argsort()[:2]  # noise along a curve has light tails
    return [z @ first_component(z), *slices(z[:, least_kurtosis], 1)]
