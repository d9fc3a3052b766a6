"""Noise whose size and correlation depend on x, and whose shape is a mixture of normals.

    y − f(x) = diag(e^(g(x) / 2)) A(x) ε,    ε ~ Σ_c π_c N(m_c, Σ_c)

Each log variance g_j is an additive model in the inputs and in the mean f_j, whose terms are
selected by automatic relevance determination. A is the identity, except that a pair of outputs may
have correlation tanh(a + b x_l).

The model is fitted to a GP's leave-one-out residuals, each of which is the noise plus the GP's own
error, of known variance v. The log variances and correlations are fitted by Fisher scoring, and the
mixture by EM (extreme deconvolution; Bovy, Hogg and Roweis 2011, arXiv:0905.2979).
"""

import math
from typing import NamedTuple

import torch
from torch import Generator, Tensor, nn

from lfi_torch._utils.numerics import LOG_2PI, cluster_seeds, slices
from lfi_torch._utils.randomness import normal, uniform
from lfi_torch.surrogates.gp.relevance import posterior_weights, updated_variances

# The log variances. Each input has a linear feature, then cosines of rising frequency. Features in
# the same band share a prior variance, so that the fast cosines can be pruned together.
_BANDS = [0, 1, 1, 2, 2, 2, 2, 2]
_LINEAR_SLOPE = 3.4  # about √12, which gives the linear feature of a uniform input variance 1
_LINEAR_LIMIT = 1.9  # stops that feature just beyond the data, where it is ±1.7
_LOG_VARIANCE_RANGE = -16.0, 6  # of standardised outputs; a deterministic simulator hits the floor
_INITIAL_RELEVANCE = 0.05  # a small prior variance, so that the noise starts nearly constant
_MOST_RELEVANCE = 4  # keeps a few tiny residuals from driving a coefficient to an extreme
_INTERCEPT_VARIANCE = 100.0  # a nearly flat prior on the overall noise level
_SPARSITY = 2.0  # a lone feature is kept only if its z-score exceeds √3
_WORKING_RESIDUAL_RANGE = -4, 12  # bounds an outlier's effect; the score is skewed to the right
_SCORING_STEP = 0.7  # damps Fisher scoring, since the prior variances change at the same time
_LEAST_INFORMATION = 1e-4  # relative; keeps the step finite where v swamps the noise
_LEAST_INFORMATION_RATIO = 0.3  # of a mixture to a normal; a lower estimate would give wild steps
_MOST_LEVERAGE = 0.7  # the one-step leave-one-out formula diverges as the leverage nears 1

# The mixture.
_INITIAL_SCALE_QUANTILES = 0.25, 0.995  # of the squared residuals, so outliers get a component
_CLUSTERING_LIMIT = 3  # sds; the residuals are clipped so that k-means does not chase outliers
_CLUSTERING_STEPS = 8  # of k-means, which only initialises EM
_PRIOR_COUNT = 0.5  # pseudo-observations in each component, which keep a small one from collapsing
_MEAN_PRIOR_COUNT = 1e-3  # keeps the mean of an empty component at zero

# The correlations.
_LEAST_Z_SCORE = 3.5  # in standard errors, since every pair is tested against every input
_MOST_PRODUCT = 4  # of two standardised residuals, so that one outlier cannot pass that test
_MOST_FISHER_Z = 3.5  # of a + b x, so |correlation| < 0.999 and A stays invertible
_MOST_CORRELATION_SCORE = 8  # bounds an outlier's effect on the fit
_CORRELATION_STEPS = 30  # of Fisher scoring, each half the full length for stability


class Terms(NamedTuple):
    """The terms of the mixture's density and derivatives, for n residuals and c components.

    Under a component, a residual's covariance is that of the noise plus diag(v).

    Attributes:
        log_joint: log p(component, residual), of shape (n, c).
        score: the gradient (n, c, k) of `log_joint` in f: the precision times the centred residual.
        precision: the inverse covariance (n, c, k, k); only its diagonal (n, c, k) if the outputs
            are independent within a component.
    """

    log_joint: Tensor
    score: Tensor
    precision: Tensor


class NoiseProcess(nn.Module):
    """The noise model of the module's formula, with its fitted values as buffers.

    In every method, `residuals`, the means `f`, their variances `v` and the log noise variances
    `g` are (n, k), and `x` is (n, d).

    Args:
        x, y: the training data, which set the features' ranges.
        heteroscedastic: whether g depends on x and f.
        components: the number c of normal components.
        scale_mixture: whether the components differ in scale alone.

    Attributes:
        coefficients: the posterior mean (k, p) of the weights of g's p features.
        uncertainty: the posterior covariance (k, p, p) of those weights.
        relevance: their prior variances (k, p).
        ranges: the least and greatest training values (2, k, 1, d + 1) of x and y_j.
        links: the a and b (k, k, 1 + d) of each pair's correlation; zero for most pairs.
        weights, means, covariances: π (c,), m (c, k) and Σ (c, k, k).
    """

    coefficients: Tensor
    relevance: Tensor
    uncertainty: Tensor
    ranges: Tensor
    links: Tensor
    weights: Tensor
    means: Tensor
    covariances: Tensor

    def __init__(
        self, x: Tensor, y: Tensor, heteroscedastic: bool, components: int, scale_mixture: bool
    ) -> None:
        super().__init__()
        d, k = x.shape[1], y.shape[1]
        self.heteroscedastic = heteroscedastic
        self.scale_mixture = scale_mixture or components == 1
        size = 1 + heteroscedastic * (d + 1) * len(_BANDS)
        inputs = torch.cat([x.expand(k, -1, -1), y.T[..., None]], 2)
        buffers = {
            "coefficients": x.new_zeros(k, size),
            "relevance": x.new_full((k, size), _INITIAL_RELEVANCE),
            "uncertainty": x.new_zeros(k, size, size),
            "ranges": torch.stack([inputs.amin(1), inputs.amax(1)])[:, :, None],
            "links": x.new_zeros(k, k, d + 1),
            "weights": x.new_full((components,), 1 / components),
            "means": x.new_zeros(components, k),
            "covariances": x.new_ones(components, k).diag_embed(),
        }
        for name, value in buffers.items():
            self.register_buffer(name, value)
        self.correlation_varies = False

    @property
    def coupled(self) -> bool:
        """Whether the outputs' noise is dependent, so that full covariance matrices are needed."""
        return self.means.shape[1] > 1 and (self.correlation_varies or not self.scale_mixture)

    @property
    def free_parameters(self) -> int:
        """The number of parameters for AIC: those of the mixture and of the correlations.

        The variances are not counted, since they are scored by leave-one-out. A free component
        counts one and a half times, and a correlation's coefficient twice, since each was found by
        a search.
        """
        c, k = self.means.shape
        per_component = 2 if self.scale_mixture else 3 * (1 + k + k * (k + 1) // 2) // 2
        return (c - 1) * per_component + 2 * int((self.links != 0).sum())

    def features(self, x: Tensor, f: Tensor) -> Tensor:
        """The features (k, n, p) of the log variances. They are flat beyond the data."""
        ones = torch.ones_like(f.T[..., None])
        if not self.heteroscedastic:
            return ones
        low, high = slices(self.ranges)
        inputs = torch.cat([x.expand(len(ones), -1, -1), f.T[..., None]], 2)
        width = high - low + 1e-12
        linear = _LINEAR_SLOPE * (inputs - (low + high) / 2) / width
        cosine = (math.pi * ((inputs - low) / width).clamp(0, 1)).cos()
        cosines = [torch.ones_like(cosine), cosine]
        for _ in range(len(_BANDS) - 1):  # Chebyshev's recurrence is far cheaper than cos
            cosines.append(2 * cosine * cosines[-1] - cosines[-2])
        # The linear feature takes the place of the first cosine, which it resembles.
        return torch.cat([ones, linear.clamp(-_LINEAR_LIMIT, _LINEAR_LIMIT), *cosines[2:]], 2)

    def log_variance(self, features: Tensor) -> Tensor:
        """The log noise variances g (n, k), from their `features` (k, n, p)."""
        return (features @ self.coefficients[..., None])[..., 0].T.clamp(*_LOG_VARIANCE_RANGE)

    def terms(self, residuals: Tensor, x: Tensor, g: Tensor, v: Tensor) -> Terms:
        """Each component's log density of the `residuals`, and the parts of its derivatives."""
        scale = (g / 2).exp()
        if self.coupled:
            mixing = self._mixing(x, g)
            offsets = residuals[..., None, :] - self.means @ mixing.mT
            noise = mixing[..., None, :, :] @ self.covariances @ mixing.mT[..., None, :, :]
            root = torch.linalg.cholesky_ex(noise + v.diag_embed()[..., None, :, :]).L
            precision = torch.cholesky_inverse(root)
            score = (precision @ offsets[..., None])[..., 0]
            log_det = 2 * root.diagonal(0, -2, -1).log().sum(-1)
        else:
            offsets = residuals[..., None, :] - scale[..., None, :] * self.means
            noise = scale.square()[..., None, :] * self.covariances.diagonal(0, 1, 2)
            variance = noise + v[..., None, :]
            precision = 1 / variance
            score = offsets / variance
            log_det = variance.log().sum(-1)
        deviance = (score * offsets).sum(-1) + log_det + g.shape[-1] * LOG_2PI
        return Terms(self.weights.log() - 0.5 * deviance, score, precision)

    def derivatives(self, terms: Terms) -> tuple[Tensor, Tensor]:
        """The first derivative (n, k) of the log density in f, and minus the second."""
        responsibilities = terms.log_joint.softmax(1)[..., None]
        gradient = (responsibilities * terms.score).sum(1)
        each = self._diagonal_precision(terms) - terms.score.square()
        return gradient, (responsibilities * each).sum(1) + gradient.square()

    def sample(
        self, x: Tensor, g: Tensor, n: int, generator: Generator, shared: bool = False
    ) -> Tensor:
        """Draws (n, m, k) at `x` (m, d), all rows from the same base samples if `shared`."""
        rows = 1 if shared else len(x)
        levels = uniform(n, rows, 1, generator=generator, like=x)
        chosen = (levels > self.weights.cumsum(0)[:-1]).sum(-1)
        white = normal(n, rows, g.shape[1], 1, generator=generator, like=x)
        roots = torch.linalg.cholesky(self.covariances)
        epsilon = self.means[chosen, :, None] + roots[chosen] @ white
        return (g / 2).exp() * (self._correlation_root(x) @ epsilon)[..., 0]

    def moments(self, x: Tensor, g: Tensor) -> tuple[Tensor, Tensor]:
        """The noise's mean (n, k) and covariance (n, k, k)."""
        mixing = self._mixing(x, g)
        mean = self.weights @ self.means
        offsets = self.means - mean
        second_moments = self.covariances + offsets[:, :, None] * offsets[:, None]
        covariance = (self.weights[:, None, None] * second_moments).sum(0)
        return mixing @ mean, mixing @ covariance @ mixing.mT

    def start_mixture(self, residuals: Tensor, g: Tensor, generator: Generator) -> None:
        """Set the components from the standardised residuals, before the first EM step."""
        z = residuals * (-g / 2).exp()
        count = len(self.weights)
        if self.scale_mixture:  # variances in geometric progression
            ends = z.square().mean(1).quantile(z.new_tensor(_INITIAL_SCALE_QUANTILES))
            low, high = slices(ends.clamp_min(1e-12).log())
            steps = torch.linspace(0, 1, count, dtype=z.dtype, device=z.device)
            self.covariances = low.lerp(high, steps).exp()[:, None, None] * self.covariances
            return
        clipped = z.clamp(-_CLUSTERING_LIMIT, _CLUSTERING_LIMIT)
        members = cluster_seeds(clipped, count, generator, refinements=_CLUSTERING_STEPS)
        sizes = members.sum(1) + 1
        self.weights = sizes / sizes.sum()
        self.means = members @ z / sizes[:, None]
        within_variance = (z - members.T @ self.means).square().mean()
        self.covariances = self.covariances * within_variance.clamp_min(1e-6)

    def fit_mixture(self, residuals: Tensor, x: Tensor, g: Tensor, v: Tensor, steps: int) -> None:
        """Take `steps` of EM for the weights, means and covariances of the components."""
        mixing = self._mixing(x, g)
        for _ in range(steps):
            # The E step: the mean and covariance of ε, given the residual and the component.
            terms = self.terms(residuals, x, g, v)
            precision = terms.precision if self.coupled else terms.precision.diag_embed()
            cross_covariance = self.covariances @ mixing.mT[:, None]
            mean = self.means + (cross_covariance @ terms.score[..., None])[..., 0]
            covariance = self.covariances - cross_covariance @ precision @ cross_covariance.mT
            self._update_components(terms.log_joint.softmax(1), mean, covariance)

    def fit_variances(
        self, residuals: Tensor, x: Tensor, features: Tensor, v: Tensor, steps: int
    ) -> Tensor:
        """Take `steps` of Fisher scoring for g, as iteratively reweighted least squares.

        Returns g (n, k) at each point as if that point were left out, by the one-step formula.
        """
        inputs = (features.shape[2] - 1) // len(_BANDS)
        labels = [-1] + [band * inputs + column for band in _BANDS for column in range(inputs)]
        groups = torch.tensor(labels, device=x.device)
        for _ in range(steps):
            g = self.log_variance(features)
            score, information = self._score_and_information(residuals, x, g, v)
            working_residual = (score / information).clamp(*_WORKING_RESIDUAL_RANGE)
            weighted = features * information.T[..., None]
            self.relevance[:, 0] = _INTERCEPT_VARIANCE
            moment = (weighted.mT @ (g + working_residual).T[..., None])[..., 0]
            posterior = posterior_weights(weighted.mT @ features, moment, self.relevance)
            relevance = updated_variances(posterior, self.relevance, groups, _SPARSITY)
            self.relevance = relevance.clamp(max=_MOST_RELEVANCE)
            self.coefficients = self.coefficients.lerp(posterior.mean, _SCORING_STEP)
            self.uncertainty = posterior.covariance
        leverage = (information * self.posterior_variance(features)).clamp(max=_MOST_LEVERAGE)
        return self.log_variance(features) - working_residual * leverage / (1 - leverage)

    def posterior_variance(self, features: Tensor) -> Tensor:
        """The posterior variance (n, k) of g."""
        return ((features @ self.uncertainty) * features).sum(2).T

    def fit_correlations(self, residuals: Tensor, x: Tensor, g: Tensor, v: Tensor) -> None:
        """Fit a correlation for each pair of outputs whose product clearly follows one input."""
        z = residuals / (g.exp() + v).sqrt()
        # Each output takes at most one partner and one input, so that A stays simple to fit.
        z_scores, best = _trend_z_scores(z, x).flatten(1).max(1)
        rows = (z_scores > _LEAST_Z_SCORE).nonzero()[:, 0]
        self.links = torch.zeros_like(self.links)
        self.correlation_varies = len(rows) > 0
        if not self.correlation_varies:
            return
        partners = best[rows] // x.shape[1]
        inputs = best[rows] % x.shape[1]
        intercepts, slopes = _fit_correlation_trends(z[:, rows].T, z[:, partners].T, x[:, inputs].T)
        self.links[rows, partners, 0] = intercepts
        self.links[rows, partners, 1 + inputs] = slopes

    def _update_components(
        self, responsibilities: Tensor, mean: Tensor, covariance: Tensor
    ) -> None:
        """The M step, from `responsibilities` (n, c) and ε's moments (n, c, k) and (n, c, k, k)."""
        counts = responsibilities.sum(0) + 1e-9
        if not self.scale_mixture:
            totals = (responsibilities[..., None] * mean).sum(0)
            self.means = totals / (counts[:, None] + _MEAN_PRIOR_COUNT)
        offsets = mean - self.means
        second_moments = covariance + offsets[..., None] * offsets[..., None, :]
        scatter = (responsibilities[..., None, None] * second_moments).sum(0)
        variances = scatter.diagonal(0, 1, 2).mean(1) / counts
        identity = torch.eye(mean.shape[-1], dtype=mean.dtype, device=mean.device)
        padded = counts + _PRIOR_COUNT
        if self.scale_mixture:
            self.covariances = variances.clamp_min(1e-6 * variances.max())[:, None, None] * identity
        else:  # shrunk towards the geometric mean of the components' variances
            typical = (self.weights @ variances.clamp_min(1e-12).log()).exp()
            self.covariances = (scatter + _PRIOR_COUNT * typical * identity) / padded[:, None, None]
        self.weights = padded / padded.sum()

    def _score_and_information(
        self, residuals: Tensor, x: Tensor, g: Tensor, v: Tensor
    ) -> tuple[Tensor, Tensor]:
        """The derivative (n, k) of the log density in g, and its Fisher information (n, k)."""
        terms = self.terms(residuals, x, g, v)
        gradient, curvature = self.derivatives(terms)
        # Scaling the residual, the noise and v together changes only the normaliser. So the
        # derivative in g follows from those in f and in v.
        score = 0.5 * (gradient * residuals - v * (gradient.square() - curvature) - 1)
        # For a normal, the information is half the square of the noise's share of the variance.
        shares = 1 - self._diagonal_precision(terms) * v[:, None]
        noise_share = (terms.log_joint.softmax(1)[..., None] * shares).sum(1)
        information = 0.5 * noise_share.square().clamp_min(_LEAST_INFORMATION)
        if len(self.weights) > 1:  # a mixture has no closed form, so match the empirical one
            ratio = score.square().sum(0) / information.sum(0)
            information = information * ratio.clamp_min(_LEAST_INFORMATION_RATIO)
        return score, information

    def _diagonal_precision(self, terms: Terms) -> Tensor:
        return terms.precision.diagonal(0, 2, 3) if self.coupled else terms.precision

    def _mixing(self, x: Tensor, g: Tensor) -> Tensor:
        """The matrix diag(e^(g / 2)) A (..., k, k) that turns ε into the noise."""
        return (g / 2).exp()[..., None] * self._correlation_root(x)

    def _correlation_root(self, x: Tensor) -> Tensor:
        """The lower triangular A (..., k, k), such that A Aᵀ is the correlation matrix at `x`."""
        identity = torch.eye(self.means.shape[1], dtype=x.dtype, device=x.device)
        if not self.correlation_varies:
            return identity
        fisher_z = self.links[..., 0] + torch.einsum("ijl,...l->...ij", self.links[..., 1:], x)
        # Each output is its partner times the correlation, plus enough noise for a variance of 1.
        correlations = fisher_z.clamp(-_MOST_FISHER_Z, _MOST_FISHER_Z).tanh()
        own_sd = (1 - correlations.square().sum(-1)).sqrt().diag_embed()
        return torch.linalg.solve_triangular(identity - correlations, own_sd, upper=False)


def _trend_z_scores(z: Tensor, x: Tensor) -> Tensor:
    """Score tests (k, k, d) for a trend of z_i z_j in the input x_l, for j < i; zero elsewhere."""
    products = (z[:, :, None] * z[:, None]).tril(-1).clamp(-_MOST_PRODUCT, _MOST_PRODUCT)
    centred = products - products.mean(0)
    scores = torch.einsum("nij,nl->ijl", centred, x).abs()
    return scores / (torch.einsum("nij,nl->ijl", centred.square(), x.square()) + 1e-12).sqrt()


def _fit_correlation_trends(first: Tensor, second: Tensor, inputs: Tensor) -> list[Tensor]:
    """The a and b (pairs,) of standard bivariate normals with correlation tanh(a + b `inputs`).

    The arguments are (pairs, n), and the fit is by Fisher scoring.
    """
    design = torch.stack([torch.ones_like(first), inputs], 2)
    coefficients = inputs.new_zeros(len(inputs), 2, 1)
    for _ in range(_CORRELATION_STEPS):
        rho = (design @ coefficients)[..., 0].clamp(-_MOST_FISHER_Z, _MOST_FISHER_Z).tanh()
        cross = (1 + rho.square()) * first * second - rho * (first.square() + second.square())
        score = rho + cross / (1 - rho.square())
        score = score.clamp(-_MOST_CORRELATION_SCORE, _MOST_CORRELATION_SCORE)
        information = (design * (1 + rho.square())[..., None]).mT @ design
        step = torch.linalg.solve(information, design.mT @ score[..., None])
        coefficients = coefficients + 0.5 * step
    return slices(coefficients[..., 0], 1)
