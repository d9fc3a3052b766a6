"""The noise around a smooth mean, learnt from leave-one-out residuals.

    residual ~ N(0, D R D),    log D_jj² = Σ_p b_jp φ_p

The features φ are a constant, the parameters and the output's own mean. They enter by forward
selection on score tests. Each feature's coefficients share a normal prior across the outputs,
fitted by empirical Bayes, so that outputs which behave alike pool their evidence. The correlation
matrix R is a shrunken sample correlation, with the shrinkage chosen by cross-validation.
"""

import torch
from torch import Tensor

from lfi_torch._utils.numerics import LOG_2PI, weighted_moments, wilson_hilferty
from lfi_torch.surrogates.weighted import Fitted

_MOST_FEATURES = 5  # in a log variance; a few hundred residuals cannot support more
_SIGNIFICANT = 3.5  # the z-score at which a feature enters; it is high since many are tested
_LARGEST_RATIO = 16.0  # of a squared residual to its variance, so that outliers count as 4 sds
_FOLDS = 4  # of the cross-validation, each of which costs a decomposition
_RETAINED = 0.1, 0.25, 0.5, 0.7, 0.85, 0.95, 0.99  # shares of the sample correlation, in R
_CORRELATION_MARGIN = 4.0  # log density by which correlations must beat independence
_SCORING_STEPS = 5  # of Fisher scoring, which starts from the previous fit
_LARGEST_STEP = 1.5  # in a log variance; far from the optimum, a full step would overshoot
_RIDGE = 0.1  # on the information, which keeps it invertible if features are collinear
_LARGEST_FEATURE = 4  # in sds; beyond the data, a log-linear variance would grow without bound
_LARGEST_GAIN = 3.0  # in log density for each output, so that no single row decides
_OUTLYING = 4  # times the median row's mean square; a larger row is scaled down to this


class Variances(Fitted):
    """The variances D², as a function of the inputs and of the outputs' means.

    Attributes:
        features: the chosen features. 0 to d − 1 are inputs, and d is the output's own mean.
        free_parameters: the effective number of coefficients.
    """

    features: Tensor
    free_parameters: Tensor
    coefficients: Tensor  # (k, 1 + features)
    input_moments: Tensor  # (2, d): the weighted means and sds, which standardise the features
    mean_moments: Tensor  # (2, k)

    def fit(self, u: Tensor, means: Tensor, residuals: Tensor, weights: Tensor) -> None:
        """Fit to `residuals` and `means` (n, k) at the inputs `u` (n, d), with `weights` (n,)."""
        squares = residuals.square()
        typical = squares[weights >= weights.median()].mean(0)
        self.keep(
            features=u.new_zeros(0).long(),
            coefficients=typical.clamp_min(1e-12 * float(typical.max()) + 1e-300).log()[:, None],
            input_moments=weighted_moments(u, weights),
            mean_moments=weighted_moments(means, weights),
        )
        for _ in range(_MOST_FEATURES + 1):
            design = self._design(u, means)
            self._fit(design, squares, weights)
            ratios = (squares / self._evaluate(design)).clamp(max=_LARGEST_RATIO)
            feature = self._next_feature(u, means, ratios, weights)
            if feature is None or len(self.features) == _MOST_FEATURES:
                break
            self.features = torch.cat([self.features, feature[None]])
            self.coefficients = torch.nn.functional.pad(self.coefficients, (0, 1))

    def forward(self, u: Tensor, means: Tensor) -> Tensor:
        """The variances (n, k); or (1, k), if they are constant."""
        rows = slice(None if len(self.features) else 1)
        return self._evaluate(self._design(u[rows], means[rows]))

    def _evaluate(self, design: Tensor) -> Tensor:
        return (design * self.coefficients).sum(2).exp()

    def _design(self, u: Tensor, means: Tensor) -> Tensor:
        """The design matrix (n, k, 1 + features) of each output's log variance."""
        u = _standardised(u, self.input_moments)
        columns = [
            _standardised(means, self.mean_moments) if p == u.shape[1] else u[:, p, None]
            for p in self.features.tolist()
        ]
        return torch.stack([c.expand_as(means) for c in [u.new_ones(1), *columns]], 2)

    def _fit(self, design: Tensor, squares: Tensor, weights: Tensor) -> None:
        """Fisher scoring for a gamma regression of each output, under the shared priors."""
        weighted = design.permute(1, 2, 0) * weights / 2
        information = weighted @ design.transpose(0, 1)
        identity = torch.eye(design.shape[2]).to(design)
        covariance = torch.linalg.inv(information + _RIDGE * identity)
        sampling_variances = covariance.diagonal(0, 1, 2) * weights.square().sum() / weights.sum()
        for _ in range(_SCORING_STEPS):
            ratios = (squares / self._evaluate(design)).clamp(max=_LARGEST_RATIO)
            step = (covariance @ (weighted @ (ratios - 1).T[..., None]))[..., 0]
            unpooled = self.coefficients + step.clamp(-_LARGEST_STEP, _LARGEST_STEP)
            self.coefficients, retained = _partially_pooled(unpooled, sampling_variances)
        self.keep(free_parameters=retained.sum() + design.shape[2])

    def _next_feature(
        self, u: Tensor, means: Tensor, ratios: Tensor, weights: Tensor
    ) -> Tensor | None:
        """The most significant new feature, if any, given squared standardised residuals (n, k).

        Each has two score tests: of a slope that all outputs share, and of a slope for each.
        """
        errors = weights[:, None] * (ratios - 1)
        u, means = _standardised(u, self.input_moments), _standardised(means, self.mean_moments)
        scores = torch.cat([u.T @ errors, (means * errors).sum(0, True)])
        # The scores' own sums of squares make the tests robust to heavy tails.
        spreads = torch.cat(
            [u.square().T @ errors.square(), (means * errors).square().sum(0, True)]
        )
        rows = torch.cat([u * errors.sum(1, True), (means * errors).sum(1, True)], 1)
        shared = rows.sum(0).abs() / rows.square().sum(0).sqrt().clamp_min(1e-300)
        chi_squared = (scores.square() / spreads.clamp_min(1e-300)).mean(1)
        separate = wilson_hilferty(chi_squared, ratios.shape[1])
        strength = shared.maximum(separate)
        strength[self.features] = 0
        return strength.argmax() if strength.max() > _SIGNIFICANT else None


def _partially_pooled(estimates: Tensor, variances: Tensor) -> tuple[Tensor, Tensor]:
    """Shrink k outputs' `estimates` (k, p), with these sampling `variances`, to their mean.

    This is a normal random-effects model, with a moment estimate of the variance between outputs.
    The second result (k, p) is the share of each estimate's deviation that is retained.
    """
    precision = (1 / variances).sum(0)
    mean = (estimates / variances).sum(0) / precision
    excess = (((estimates - mean).square() - variances) / variances).sum(0) / precision
    # With few outputs the spread between them is itself uncertain, so some is kept.
    between = excess.clamp_min(0) + variances.median(0).values * 2 / len(estimates)
    retained = between / (between + variances)
    return mean + retained * (estimates - mean), retained


def _standardised(values: Tensor, moments: Tensor) -> Tensor:
    return ((values - moments[0]) / moments[1]).clamp(-_LARGEST_FEATURE, _LARGEST_FEATURE)


class Correlation(Fitted):
    """R for outputs `like` (n, k), with eigenvalues `values` (r,) along `vectors` (r, k), and
    `rest` elsewhere. It starts as the identity."""

    vectors: Tensor
    values: Tensor
    rest: Tensor

    def __init__(self, like: Tensor) -> None:
        super().__init__()
        self._reset(like)

    def fit(self, z: Tensor, weights: Tensor) -> Tensor:
        """Fit to standardised residuals `z` (n, k); return their held-out log densities (n,)."""
        k = z.shape[1]
        independent = -0.5 * (z.square() + LOG_2PI).sum(1)
        scores = _cross_validate(z, weights)
        most = _LARGEST_GAIN * k
        gains = weights @ (scores - independent[:, None]).clamp(-most, most)
        if gains.max() < _CORRELATION_MARGIN:
            self._reset(z)
            return independent
        best = int(gains.argmax())
        values, vectors = _spectrum(z, weights)
        rest = z.new_tensor(1 - _RETAINED[best])
        self.keep(vectors=vectors, values=rest + _RETAINED[best] * values, rest=rest)
        return scores[:, best]

    def _reset(self, like: Tensor) -> None:
        self.keep(vectors=like[:0].clone(), values=like.new_zeros(0), rest=like.new_ones(()))

    def power(self, z: Tensor, exponent: float) -> Tensor:
        """`z` (..., k) times R to this power."""
        if len(self.values) == 0:
            return z
        excess = self.values**exponent - self.rest**exponent
        return z * self.rest**exponent + (z @ self.vectors.T * excess) @ self.vectors

    @property
    def diagonal(self) -> Tensor:
        """The diagonal (k,) of R, which shrinkage leaves only near 1."""
        return self.rest + (self.values - self.rest) @ self.vectors.square()

    @property
    def log_determinant(self) -> Tensor:
        """log det R."""
        return (
            self.values.log().sum() + (self.vectors.shape[1] - len(self.values)) * self.rest.log()
        )


def _cross_validate(z: Tensor, weights: Tensor) -> Tensor:
    """The held-out log density (n, shrinkages) of each row of `z` (n, k)."""
    n, k = z.shape
    folds = torch.arange(n, device=z.device) % _FOLDS
    retained = z.new_tensor(_RETAINED)
    scores, rest = z.new_empty(n, len(retained)), 1 - retained
    for fold in range(_FOLDS):
        held = folds == fold
        values, vectors = _spectrum(z[~held], weights[~held])
        inside = rest + retained * values[:, None]
        squares = (z[held] @ vectors.T).square()
        outside = (z[held].square().sum(1) - squares.sum(1)).clamp_min(0)[:, None]
        log_determinants = inside.log().sum(0) + (k - len(values)) * rest.log()
        deviance = squares @ (1 / inside) + outside / rest + log_determinants
        scores[held] = -0.5 * (deviance + k * LOG_2PI)
    return scores


def _spectrum(z: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
    """The eigenvalues (r,), which sum to k, and eigenvectors (r, k) of a robust covariance."""
    sizes = z.square().mean(1)
    weights = weights * (_OUTLYING * sizes.median() / sizes.clamp_min(1e-300)).clamp(max=1)
    _, roots, vectors = torch.linalg.svd(z * (weights / weights.sum()).sqrt()[:, None], False)
    return roots.square() * z.shape[1] / roots.square().sum().clamp_min(1e-300), vectors
