"""Gaussian process regression with heteroscedastic, correlated or non-Gaussian noise.

    W y = f(x) + noise(x),    f_j ~ GP, independently

W is the identity, or the matrix that whitens the residuals. The noise model is in `noise`.
Inference is by expectation propagation (EP; Minka 2001, arXiv:1301.2294). Each point acts on f as a
Gaussian pseudo-observation, or site, so f is an ordinary GP regression on the sites. The noise is
fitted to that regression's leave-one-out predictions, which are EP's cavity distributions. They
also give the leave-one-out density by which models are compared.

In this module f is the GP's mean, v is its variance, and g is the log variance of the noise.
"""

from collections.abc import Callable
from typing import Self

import torch
from torch import Generator, Tensor

from lfi_torch._utils.arguments import checked_integer
from lfi_torch._utils.numerics import in_chunks, normal_log_prob, slices
from lfi_torch._utils.randomness import normal, seeded
from lfi_torch.surrogates.base import Surrogate
from lfi_torch.surrogates.gp.noise import NoiseProcess
from lfi_torch.surrogates.gp.regression import Regression, Sites
from lfi_torch.surrogates.posteriors import GaussianPosterior
from lfi_torch.surrogates.transforms import Transform

_RANK = 256  # beyond this many points, the regression is sparse
_MOST_FOR_HYPERPARAMETERS = 300  # points; the marginal likelihood's cost is cubic in their number
_NORMAL_SWEEPS, _MIXTURE_SWEEPS = 4, 9  # a mixture's sites are damped, and settle more slowly
_RBF_SHORTENING = 0.7  # of the log lengthscale, for an RBF kernel to vary as fast as a Matérn one
_MIXTURE_EM_STEPS = 6  # in a sweep; the residuals change after it, so EM need not converge
_SCREENING_EM_STEPS = 10  # in `expected_gain`, which has no sweeps
_NORMAL_SCORING_STEPS, _MIXTURE_SCORING_STEPS = 4, 2  # for g in a sweep; a mixture has more sweeps
# Evaluations of the marginal likelihood. A start nearer to the optimum needs fewer.
_FIRST_EVALUATIONS, _NEW_KERNEL_EVALUATIONS, _SWEEP_EVALUATIONS = 25, 15, 7
_TOLERANCE = 0.1  # nats of marginal likelihood: far less than the hyperparameters' uncertainty
_LEAST_WARM_RELEVANCE = 1e-3  # lets a term of g that the warm start had pruned come back
_MOST_LOG_NOISE_VARIANCE = 2  # of g's posterior; limits the predicted noise to e times e^g
_WHITENING_SCALE_QUANTILE = 0.7  # of the absolute residuals; about one sd if they are normal
_WHITENING_CLIP_QUANTILE = 0.9  # longer residuals are shortened, so that outliers do not set W
_FIXED_DRAWS = 128  # shared by all x, so that an expectation over the output is smooth in x
_CHUNK = 512  # rows at a time, to bound the memory


class FlexibleGP(Surrogate):
    """GP means, with noise that may depend on x, be correlated, heavy-tailed or multimodal.

    Args:
        heteroscedastic: whether the noise's variances depend on x.
        varying_correlation: whether the correlation of a pair of outputs may depend on x.
        correlated: whether to learn a constant correlation among all the outputs.
        components: the number of normal components in the noise.
        scale_mixture: whether those differ in scale alone, for heavy tails, or are free.
        kernel: "matern" for Matérn 5/2, or "rbf".
        transform: see `Surrogate`.
        varying: an older name for `heteroscedastic`.
        linked: an older name for `varying_correlation`.
        centred: an older name for `scale_mixture`.
        smooth: an older way to choose the kernel; True means "rbf".

    Attributes:
        whitening: W, of shape (k, k).
        site_targets, site_variances: the EP sites (k, n).
        held_out_terms: the leave-one-out log densities (n, k + 1) of each whitened output alone,
            and then of all of them jointly.
    """

    whitening: Tensor
    site_targets: Tensor
    site_variances: Tensor
    held_out_terms: Tensor

    def __init__(
        self,
        *,
        heteroscedastic: bool = True,
        varying_correlation: bool = True,
        correlated: bool = False,
        components: int = 1,
        scale_mixture: bool = True,
        kernel: str = "matern",
        transform: Callable[[], Transform] | None = None,
        varying: bool | None = None,
        linked: bool | None = None,
        centred: bool | None = None,
        smooth: bool | None = None,
    ) -> None:
        super().__init__(transform=transform)
        if kernel not in ("matern", "rbf"):
            raise ValueError(f"kernel must be 'matern' or 'rbf'; got {kernel!r}.")
        self.heteroscedastic = self.varying = heteroscedastic if varying is None else varying
        self.varying_correlation = self.linked = varying_correlation if linked is None else linked
        self.scale_mixture = self.centred = scale_mixture if centred is None else centred
        self.smooth = kernel == "rbf" if smooth is None else smooth
        self.correlated = correlated
        self.components = checked_integer("components", components)
        self._warm_start: FlexibleGP | None = None
        self._columns: Tensor | None = None

    def fit_after(
        self, pilot: "FlexibleGP", generator: Generator, columns: Tensor | None = None
    ) -> Self:
        """Fit to the data of `pilot`, or to its outputs `columns`, with its fit as a warm start."""
        self._warm_start, self._columns = pilot, columns
        try:
            y = pilot.train_y if columns is None else pilot.train_y[:, columns]
            return self.fit(pilot.train_x, y, generator)
        finally:
            self._warm_start = self._columns = None

    def held_out(self) -> Tensor:
        """Each training point's leave-one-out log density (n,), less a share of AIC's penalty."""
        k = self.num_outputs
        penalty = self.noise.free_parameters + self.correlated * k * (k - 1) / 2
        # A stationary kernel's variance and lengthscales count half each, as they have priors.
        penalty += float((~self.regression.is_linear).sum()) * (1 + self.train_x.shape[1]) / 2
        jacobian = self._log_slope(self.train_y).sum(1) + self.whitening.slogdet().logabsdet
        return self.held_out_terms[:, -1] + jacobian - penalty / len(self.train_y)

    def held_out_by_output(self) -> Tensor:
        """Each output's leave-one-out log density (n, k), as if it were normal and alone."""
        return self.held_out_terms[:, :-1] + self._log_slope(self.train_y)

    @torch.no_grad()
    def expected_gain(
        self, generator: Generator, components: int = 1, scale_mixture: bool = True
    ) -> float:
        """The estimated, penalised gain in leave-one-out log density from a larger noise model.

        That model is a mixture or, with one component, varying correlations. The means stay as
        they are, so this is far quicker than a fit.
        """
        x, y = self._standardised_data()
        f, v = (part.T for part in self.regression.cavities(self._sites))
        residuals = y @ self.whitening - f
        g = self.noise.log_variance(self.noise.features(x, f))
        trial = NoiseProcess(x, y, False, components, scale_mixture)
        if components == 1:
            trial.fit_correlations(residuals, x, g, v)
        else:
            trial.links = self.noise.links
            trial.correlation_varies = self.noise.correlation_varies
            trial.start_mixture(residuals, g, generator)
            trial.fit_mixture(residuals, x, g, v, steps=_SCREENING_EM_STEPS)
        before, after = (
            float(noise.terms(residuals, x, g, v).log_joint.logsumexp(1).sum())
            - noise.free_parameters
            for noise in (self.noise, trial)
        )
        return after - before

    def promise(self, generator: Generator, components: int = 1, centred: bool = True) -> float:
        """An older name for `expected_gain`."""
        return self.expected_gain(generator, components, centred)

    def residuals(self) -> Tensor:
        """Leave-one-out residuals (n, k) of the standardised outputs."""
        y = self._standardised_data()[1]
        return y - self.regression.cavities(self._sites)[0].T @ self.whitening.inverse()

    def mean_covariance(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The covariance (k, m, m) of each whitened mean at `x` (m, d), and its noise (k, m)."""
        scaled = self.x_scaling(x.to(self.train_x))
        return self.regression.covariance(scaled, scaled), self.mean_variances(x)[1].T

    def mean_variances(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The variance (m, k) of each whitened mean at `x` (m, d), and that of its noise."""
        x = self.x_scaling(x.to(self.train_x))
        _, v, g = self._predict(x)
        return v, self.noise.moments(x, g)[1].diagonal(0, 1, 2)

    def mean_scores(self, y: Tensor, x: Tensor) -> Tensor:
        """The gradient (k, m) of log p(`y` | x) in each whitened mean, as if the noise were normal.

        It is summed over the independent draws `y` (draws, m or 1, k), at each of `x` (m, d).
        """
        x = self.x_scaling(x.to(self.train_x))
        f, v, g = self._predict(x)
        noise = self.noise.moments(x, g)[1].diagonal(0, 1, 2)
        white = self.y_scaling(y.to(x)) @ self.whitening
        return ((white.view(len(y), -1, f.shape[1]) - f) / (noise + v)).sum(0).T

    @property
    def _sites(self) -> Sites:
        return Sites(self.site_targets, self.site_variances)

    def _build(self, x: Tensor, y: Tensor, generator: Generator) -> None:
        self.regression = Regression(y.shape[1], x.shape[1], x, smooth=self.smooth, rank=_RANK)
        self.noise = self._new_noise(x, y)
        self.register_buffer("whitening", torch.eye(y.shape[1], dtype=y.dtype, device=y.device))
        self.register_buffer("site_targets", y.T.clone())
        self.register_buffer("site_variances", torch.ones_like(y.T))
        self.register_buffer("held_out_terms", y.new_zeros(len(y), y.shape[1] + 1))
        self._first_fit = True

    @torch.no_grad()
    def _train(self, x: Tensor, y: Tensor, generator: Generator, thorough: bool) -> None:
        """Alternate between the noise, the EP sites and the kernel, in a fixed number of sweeps."""
        rows = torch.randperm(len(x), generator=generator)[:_MOST_FOR_HYPERPARAMETERS].to(x.device)
        if self._first_fit:
            self._initialise(x, y, rows)
        else:
            self._reset_sites(x, y @ self.whitening)
        y = y @ self.whitening
        mixture = self.components > 1
        full_fit = thorough and self._columns is None
        sweeps = (_MIXTURE_SWEEPS if mixture else _NORMAL_SWEEPS) if full_fit else 1
        for sweep in range(sweeps):
            f, v = self._cavities(x)
            if mixture and self._first_fit and sweep == 0:
                g = self.noise.log_variance(self.noise.features(x, f))
                self.noise.start_mixture(y - f, g, generator)
            g = self._fit_noise(x, y, f, v)[0]
            if self.varying_correlation and sweep in (0, sweeps - 1):
                self.noise.fit_correlations(y - f, x, g, v)
            self._update_sites(x, y, f, v, g)
            if full_fit and sweep % 2 == 1:  # the kernel is the slow part, and moves least
                self._fit_kernel(x, rows, reset=mixture and sweep == 1, prune=sweep >= sweeps - 2)

        # The noise is fitted once more, to the final means.
        f, v = self._cavities(x)
        held_out_g = self._fit_noise(x, y, f, v)[1]
        # The noise variance is log-normal under g's posterior, and this is the log of its mean.
        held_out_g = held_out_g + 0.5 * self.noise.posterior_variance(self.noise.features(x, f))
        joint = self.noise.terms(y - f, x, held_out_g, v).log_joint.logsumexp(1, keepdim=True)
        marginals = normal_log_prob(y - f, 0.0, held_out_g.exp() + v)
        self.held_out_terms = torch.cat([marginals, joint], 1)

    def _reset_sites(self, x: Tensor, y: Tensor) -> None:
        """Make a site for each whitened output `y`, with the current model's noise variance."""
        g = self.noise.log_variance(self.noise.features(x, y))
        self.site_targets, self.site_variances = y.T, g.exp().T

    def _cavities(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """Condition on the sites, and return the leave-one-out f and v (n, k)."""
        self.regression.condition(x, *self._sites)
        f, v = self.regression.cavities(self._sites)
        return f.T, v.T

    def _fit_noise(self, x: Tensor, y: Tensor, f: Tensor, v: Tensor) -> tuple[Tensor, Tensor]:
        """Improve the mixture and the log variances.

        Returns g (n, k), and its value at each point had that point been left out.
        """
        residuals = y - f
        features = self.noise.features(x, f)
        mixture = self.components > 1
        if mixture:
            g = self.noise.log_variance(features)
            self.noise.fit_mixture(residuals, x, g, v, _MIXTURE_EM_STEPS)
        steps = _MIXTURE_SCORING_STEPS if mixture else _NORMAL_SCORING_STEPS
        held_out_g = self.noise.fit_variances(residuals, x, features, v, steps)
        return self.noise.log_variance(features), held_out_g

    def _update_sites(self, x: Tensor, y: Tensor, f: Tensor, v: Tensor, g: Tensor) -> None:
        """Take one parallel EP step. Under normal noise, the sites are the data themselves."""
        if self.components > 1:
            gradient, curvature = self.noise.derivatives(self.noise.terms(y - f, x, g, v))
            sites = self._sites.matched(f.T, v.T, gradient.T, curvature.T)
        else:
            sites = Sites(y.T, g.exp().T)
        self.site_targets, self.site_variances = sites

    def _sites_at(self, x: Tensor, rows: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The inputs, targets and variances of the sites in `rows`."""
        return x[rows], self.site_targets[:, rows], self.site_variances[:, rows]

    def _fit_kernel(self, x: Tensor, rows: Tensor, reset: bool, prune: bool) -> None:
        """Take a few optimiser steps for the kernel's hyperparameters, on the sites in `rows`.

        Args:
            reset: first restore the pruned stationary kernels, since a mixture may reveal a trend
                that outliers hid.
            prune: then drop the stationary kernel of each output that a linear one fits as well.
        """
        subset = self._sites_at(x, rows)
        if reset:
            self.regression.reset_pruned_kernels()
        self._optimise(subset, _SWEEP_EVALUATIONS)
        if prune:
            self.regression.prune_to_linear(*subset)

    def _optimise(self, data: tuple[Tensor, Tensor, Tensor], evaluations: int) -> None:
        self.regression.optimise(
            *data, restart=False, evaluations=evaluations, tolerance=_TOLERANCE
        )

    def _new_noise(self, x: Tensor, y: Tensor) -> NoiseProcess:
        return NoiseProcess(x, y, self.heteroscedastic, self.components, self.scale_mixture)

    def _initialise(self, x: Tensor, y: Tensor, rows: Tensor) -> None:
        """Start from the warm start's fit, or from a regression with constant noise."""
        start = self._warm_start
        columns = slice(None) if self._columns is None else self._columns
        if start is not None:
            self.regression.hyperparameters = start.regression.hyperparameters[columns]
            self.site_targets, self.site_variances = (part[columns] for part in start._sites)
        if start is not None and start._noise_options == self._noise_options:
            self.whitening = start.whitening[columns][:, columns]
            self.noise = self._new_noise(x, y @ self.whitening)
            self.noise.coefficients = start.noise.coefficients[columns]
            self.noise.relevance = start.noise.relevance[columns].clamp_min(_LEAST_WARM_RELEVANCE)
            self.regression.known_noise = True
            if self.smooth and not start.smooth:
                kernel = self.regression.stationary_kernel.base_kernel
                kernel.raw_lengthscale.data -= _RBF_SHORTENING
                self._optimise(self._sites_at(x, rows), _NEW_KERNEL_EVALUATIONS)
            return
        if start is None:
            self._fit_homoscedastic(x, y, rows)
        if self.correlated:
            self.whitening = _whitening(y - self._cavities(x)[0], y)
            self._fit_homoscedastic(x, y @ self.whitening, rows)
        self.noise = self._new_noise(x, y @ self.whitening)
        self.noise.coefficients[:, 0] = self.site_variances[:, 0].log()

    @property
    def _noise_options(self) -> tuple[bool, bool]:
        """The options that fix the shape and the meaning of the noise's coefficients."""
        return self.correlated, self.heteroscedastic

    def _fit_homoscedastic(self, x: Tensor, y: Tensor, rows: Tensor) -> None:
        """Fit a new regression with constant normal noise, and set the sites from it."""
        self.regression = Regression(y.shape[1], x.shape[1], x, smooth=self.smooth, rank=_RANK)
        subset = x[rows], y[rows].T, torch.ones_like(y[rows].T)
        self._optimise(subset, _FIRST_EVALUATIONS)
        self.regression.prune_to_linear(*subset)
        self.site_targets = y.T
        self.site_variances = self.regression.noise[:, None].expand(-1, len(y)).clone()
        self.regression.log_noise.data.zero_()  # from here on the sites hold the noise
        self.regression.known_noise = True

    def _prepare(self) -> None:
        self._first_fit = False
        self.regression.known_noise = True
        self.noise.correlation_varies = bool(self.noise.links.any())
        self.regression.condition(self._standardised_data()[0], *self._sites)

    def _predict(self, x: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """f, its variance v and the log noise variance g, each (m, k), at `x` (m, d)."""
        f, v = (part.T for part in self.regression.predict(x))
        features = self.noise.features(x, f)
        g = self.noise.log_variance(features)
        # The noise variance is log-normal under g's posterior, and this is the log of its mean.
        uncertainty = self.noise.posterior_variance(features).clamp(max=_MOST_LOG_NOISE_VARIANCE)
        return f, v, g + 0.5 * uncertainty

    def _log_prob(self, y: Tensor, x: Tensor) -> Tensor:
        rows = x.reshape(-1, x.shape[-1])
        parts = in_chunks(lambda chunk: torch.stack(self._predict(chunk), 1), rows, _CHUNK)
        f, v, g = slices(parts.reshape(*x.shape[:-1], 3, -1), -2)
        log_prob = self.noise.terms(y @ self.whitening - f, x, g, v).log_joint.logsumexp(-1)
        return log_prob + self.whitening.slogdet().logabsdet

    def _sample(self, x: Tensor, n: int, generator: Generator) -> Tensor:
        rows = x.reshape(-1, x.shape[-1])
        f, v, g = self._predict(rows)
        draws = f + v.sqrt() * normal(n, *f.shape, generator=generator, like=x)
        draws = (draws + self.noise.sample(rows, g, n, generator)) @ self.whitening.inverse()
        return draws.reshape(n, *x.shape[:-1], -1)

    def _fixed_draws(self, x: Tensor) -> Tensor:
        rows = x.reshape(-1, x.shape[-1])
        f, v, g = self._predict(rows)
        draws = f + v.sqrt() * normal(_FIXED_DRAWS, 1, f.shape[1], generator=seeded(0), like=x)
        draws = draws + self.noise.sample(rows, g, _FIXED_DRAWS, seeded(1), shared=True)
        draws = draws @ self.whitening.inverse()
        return draws.transpose(0, 1).reshape(*x.shape[:-1], _FIXED_DRAWS, -1)

    def _posterior(self, X: Tensor, observation_noise: bool) -> GaussianPosterior:
        """The normal distribution with the right moments for each output."""
        x = self.x_scaling(X)
        rows = x.reshape(-1, x.shape[-1])
        mixing = self.whitening.inverse() * self.y_scaling.scale
        f, v, g = self._predict(rows)
        noise_mean, noise_covariance = self.noise.moments(rows, g)
        shape = *X.shape[:-1], -1
        noise = (observation_noise * (noise_covariance @ mixing) * mixing).sum(1).reshape(shape)

        def covariance() -> Tensor:
            between = torch.einsum(
                "...jnm,jk->...knm", self.regression.covariance(x, x), mixing.square()
            )
            return between + noise.mT.diag_embed()

        mean = ((f + noise_mean) @ mixing + self.y_scaling.mean).reshape(shape)
        return GaussianPosterior(X, mean, (v @ mixing.square()).reshape(shape) + noise, covariance)


def _whitening(residuals: Tensor, y: Tensor) -> Tensor:
    """The robust ZCA whitening W (k, k) of `residuals` (n, k), scaled so that y W has variance 1.

    Of all whitenings, ZCA keeps each new output closest to the original one.
    """
    scale = residuals.abs().quantile(_WHITENING_SCALE_QUANTILE, dim=0).clamp_min(1e-9)
    z = residuals / scale
    lengths = z.norm(dim=1, keepdim=True)
    z = z * (lengths.quantile(_WHITENING_CLIP_QUANTILE) / lengths.clamp_min(1e-12)).clamp(max=1)
    values, vectors = torch.linalg.eigh(z.T @ z / len(z))
    values = values.clamp_min(1e-6 * values.max() + 1e-30)
    whitening = (vectors * values.rsqrt()) @ vectors.T / scale[:, None]
    return whitening / (y @ whitening).std(0).clamp_min(1e-12)
