"""The emulators of history matching: Gaussian processes with a quadratic mean function.

There is an independent process for each of k outputs, on shared inputs:

    t = h(x)ᵀβ + u(x) + ε,    cov u = s ρ(‖(x − x′) / ℓ‖),    ε_i ~ N(0, σ² ν_i).

ρ is the Matérn 5/2 correlation, or the squared exponential exp(−r² / 2) if `rbf` is set. Either the
nugget ν is known and σ² = 1, or σ² is learnt. β has an all but flat prior and is integrated out, as
in universal kriging. `surrogates.gp.kriging` has the algebra.

A *setting* of the hyperparameters is a row (p,) that holds log ℓ (d,), log s, and log σ² if that is
learnt.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from lfi_torch._utils.bfgs import minimise
from lfi_torch._utils.numerics import pieces, squared_distances
from lfi_torch.surrogates.gp.hyperparameters import NegativeLogPosterior
from lfi_torch.surrogates.gp.kriging import TREND_PRECISION, Kriging, correlation
from lfi_torch.surrogates.transforms import Standardise

_JITTER = 1e-9  # as a share of s, so that a noiseless covariance can be factorised
_FALLBACK_JITTER = 1e-6  # as a share of the diagonal, if the factorisation still fails
_LEAST_NUGGET = 1e-16  # keeps variances positive when the quadratic fits exactly
# Normal priors on the log hyperparameters. Distances between standardised inputs grow as √d, and so
# does the lengthscales' median. The variances' priors are far wider, since little is known of them.
_LENGTHSCALE_MEDIAN = 1.2
_LOG_LENGTHSCALE_SD = 1.0
_LOG_VARIANCE_SD = 4.0
_SHORT_START = 1.2  # in log ℓ: the marginal likelihood often has a second mode at short scales
# A log posterior within this tolerance of its maximum gives practically the same predictions.
_TOLERANCE = 0.05
_MOST_EVALUATIONS = 30
_POINTS_PER_TERM = 1.5  # of a full quadratic mean, so that residuals remain to fit the kernel
_BATCH_ENTRIES = 2**18  # of the kernel matrices in one batch, to bound the memory
_CACHE_ENTRIES, _LEAST_CHUNK = 2**16, 64  # predictions stay in the cache, without too many calls


def basis_size(dimension: int) -> int:
    """The number of terms in a full quadratic."""
    return (dimension + 1) * (dimension + 2) // 2


def basis(x: Tensor, points: int) -> Tensor:
    """The mean function's basis h (m, q) at `x` (m, d).

    It is constant, linear, quadratic without interactions or fully quadratic: the largest of those
    that leaves a design of `points` points some degrees of freedom for the residual process.
    """
    d = x.shape[1]
    terms = [torch.ones_like(x[:, :1])]
    if points >= d + 4:
        terms.append(x)
    if points >= _POINTS_PER_TERM * basis_size(d) + 2:
        terms += [x[:, i : i + 1] * x[:, i:] for i in range(d)]
    elif points >= 3 * d + 4:
        terms.append(x.square())
    return torch.cat(terms, 1)


class EmulatorData(NamedTuple):
    """An emulator's training data: inputs `x` (n, d), `targets` (k, n) and nuggets ν (k, n)."""

    x: Tensor
    targets: Tensor
    variances: Tensor

    def outputs(self, rows: Tensor | slice) -> "EmulatorData":
        """The data of the selected outputs."""
        return EmulatorData(self.x, self.targets[rows], self.variances[rows])

    def points(self, rows: Tensor) -> "EmulatorData":
        """The data at the selected design points."""
        return EmulatorData(self.x[rows], self.targets[:, rows], self.variances[:, rows])


class DataScaling:
    """Standardises an emulator's inputs, targets and nuggets, by the scales of `data`.

    Attributes:
        inputs: the transform of inputs (m, d).
        mean, scale: each output's mean and standard deviation (k, 1).
    """

    def __init__(self, data: EmulatorData) -> None:
        self.inputs = Standardise()
        self.inputs.adapt(data.x)
        outputs = Standardise()
        outputs.adapt(data.targets.T)
        self.mean, self.scale = outputs.mean[:, None], outputs.scale[:, None]

    def __call__(self, data: EmulatorData) -> EmulatorData:
        targets = (data.targets - self.mean) / self.scale
        return EmulatorData(self.inputs(data.x), targets, data.variances / self.scale.square())


def _covariance(settings: Tensor, a: Tensor, b: Tensor, rbf: bool) -> Tensor:
    """The prior covariance (s, n, m) of u at `a` (n, d) and `b` (m, d), for `settings` (s, p)."""
    d = a.shape[1]
    lengthscale = settings[:, None, :d].exp()
    squared = squared_distances(a / lengthscale, b / lengthscale)
    return settings[:, d, None, None].exp() * correlation(squared, smooth=rbf)


def _noisy_covariance(settings: Tensor, data: EmulatorData, rbf: bool) -> Tensor:
    d = data.x.shape[1]
    noise = data.variances * settings[:, d + 1 :].sum(1, True).exp()
    nugget = noise + _JITTER * settings[:, d : d + 1].exp() + _LEAST_NUGGET
    return _covariance(settings, data.x, data.x, rbf) + nugget.diag_embed()


def _condition(covariance: Tensor, data: EmulatorData) -> Kriging:
    return Kriging(covariance, data.targets[..., None], basis(data.x, len(data.x)))


class HyperparameterPosterior:
    """The posterior density of the log hyperparameters, given standardised `data`.

    It is the marginal likelihood times wide normal priors, which only keep a small design from
    extreme values.

    Attributes:
        centre, width: the priors' means (k, p) and standard deviations (p,).
    """

    def __init__(self, data: EmulatorData, learn_noise: bool, rbf: bool = False) -> None:
        self.data = data
        self.rbf = rbf
        d = data.x.shape[1]
        # The prior of s is centred on the size of the residuals about a fitted quadratic.
        h = basis(data.x, len(data.x))
        weighted = h.T / (data.variances[:, None] + 1e-10)
        precision = weighted @ h
        ridge = (TREND_PRECISION + 1e-10 * precision.diagonal(0, 1, 2)).diag_embed()
        trend = h @ torch.linalg.solve(precision + ridge, weighted @ data.targets[..., None])
        log_variance = (data.targets - trend[..., 0]).square().add(1e-12).log().mean(1, True) + 1
        lengthscales = torch.full_like(
            log_variance, math.log(_LENGTHSCALE_MEDIAN * math.sqrt(d))
        ).expand(-1, d)
        noise = [log_variance - data.variances.mean(1, True).log() - 1] if learn_noise else []
        self.centre = torch.cat([lengthscales, log_variance, *noise], 1)
        self.width = log_variance.new_tensor(
            [_LOG_LENGTHSCALE_SD] * d + [_LOG_VARIANCE_SD] * (1 + learn_noise)
        )

    def modes(self) -> Tensor:
        """The MAP settings (k, p), found by BFGS from a long and from a short lengthscale."""
        k, d = len(self.centre), self.data.x.shape[1]
        short = self.centre.clone()
        short[:, :d] -= _SHORT_START
        starts = torch.cat([self.centre, short])
        found, values = minimise(
            lambda settings, rows: self.loss(settings, rows % k),
            starts,
            evaluations=_MOST_EVALUATIONS,
            tolerance=_TOLERANCE,
        )
        values = values.nan_to_num(torch.inf, torch.inf)
        return found[:k].where((values[:k] <= values[k:])[:, None], found[k:])

    def loss(self, settings: Tensor, outputs: Tensor) -> tuple[Tensor, Tensor]:
        """Minus the log posterior (b,) and its gradient (b, p), at `settings` (b, p).

        `outputs` (b,) says which output each row belongs to.
        """
        group = max(1, _BATCH_ENTRIES // len(self.data.x) ** 2)
        parts = list(map(self._loss, pieces(settings, group), pieces(outputs, group)))
        return torch.cat([part[0] for part in parts]), torch.cat([part[1] for part in parts])

    def objective(self, output: int) -> NegativeLogPosterior:
        """The `loss` of one output, as a function of the settings alone."""
        return lambda settings: self.loss(settings, torch.full_like(settings[:, 0], output).long())

    def _loss(self, settings: Tensor, outputs: Tensor) -> tuple[Tensor, Tensor]:
        # The gradient in K has a closed form, so autograd need only pass through the kernel.
        data = self.data.outputs(outputs)
        with torch.enable_grad():
            settings = settings.detach().requires_grad_()
            covariance = _noisy_covariance(settings, data, self.rbf)
            log_prior = self._log_prior(settings, outputs)
        kriging = _condition(covariance.detach(), data)
        [gradient] = torch.autograd.grad(
            [covariance, log_prior],
            [settings],
            [kriging.loss_gradient(), -torch.ones_like(log_prior)],
        )
        return kriging.loss() - log_prior.detach(), gradient

    def _log_prior(self, settings: Tensor, outputs: Tensor) -> Tensor:
        return -0.5 * ((settings - self.centre[outputs]) / self.width).square().sum(1)


class WaveEmulator:
    """The Gaussian processes' posterior, averaged over h settings of `hyperparameters` (h, k, p).

    It computes on the device of `data`. Its methods take and return tensors on the host.
    """

    def __init__(self, data: EmulatorData, hyperparameters: Tensor, rbf: bool = False) -> None:
        self.data = data
        self.hyperparameters = hyperparameters
        self.rbf = rbf
        self._scaling = DataScaling(data)
        x, targets, variances = self._scaling(data)
        self._x = x
        self._settings = hyperparameters.flatten(0, 1)
        repeated = EmulatorData(
            x, targets.repeat(len(hyperparameters), 1), variances.repeat(len(hyperparameters), 1)
        )
        covariance = _noisy_covariance(self._settings, repeated, rbf)
        kriging = _condition(covariance, repeated)
        if not kriging.succeeded.all():
            extra = _FALLBACK_JITTER * covariance.diagonal(0, 1, 2)
            kriging = _condition(covariance + extra.diag_embed(), repeated)
        self._predictor = kriging.predictor()

    @property
    def noise(self) -> Tensor:
        """The noise variance σ² (k,) of each output."""
        d = self._x.shape[1]
        return self.hyperparameters[..., d + 1 :].sum(2).exp().mean(0).cpu()

    def mean(self, x: Tensor) -> Tensor:
        """The predictive mean (k, m) at `x` (m, d), which is far cheaper than the variance."""
        return self._moments(x, with_variance=False)[0]

    def predict(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The mean and the variance without noise, each (k, m), at `x` (m, d)."""
        return self._moments(x, with_variance=True)

    def covariance(self, x: Tensor) -> Tensor:
        """The covariance without noise (k, m, m) between the points `x` (m, d)."""
        z = self._scaling.inputs(x.to(self._x.device))
        cross, h = _covariance(self._settings, z, self._x, self.rbf), basis(z, len(self._x))
        factors, shape = self._predictor.factors(cross, h), self.hyperparameters.shape[:2]
        within = factors.covariance(factors, _covariance(self._settings, z, z, self.rbf))
        within = within.unflatten(0, shape)
        means = self._predictor.mean(cross, h).unflatten(0, shape)
        gaps = means - means.mean(0)
        return (self._scaling.scale[..., None].square() * (within + gaps @ gaps.mT).mean(0)).cpu()

    def left_out(self) -> tuple[Tensor, Tensor]:
        """The leave-one-out mean and variance (k, n) of each target, with its noise."""
        residuals, variances = self._predictor.leave_one_out()
        targets = self._scaling(self.data).targets.repeat(len(self.hyperparameters), 1)
        return self._mixed(targets - residuals[..., 0], variances)

    def _moments(self, x: Tensor, with_variance: bool) -> tuple[Tensor, Tensor]:
        means, variances = [], []
        d = self._x.shape[1]
        z = self._scaling.inputs(x.to(self._x.device))
        for chunk in pieces(
            z, max(_LEAST_CHUNK, _CACHE_ENTRIES // self._predictor.weights.numel())
        ):
            cross = _covariance(self._settings, chunk, self._x, self.rbf)
            h = basis(chunk, len(self._x))
            means.append(self._predictor.mean(cross, h)[..., 0])
            variance = torch.zeros_like(means[-1])
            if with_variance:
                prior = self._settings[:, d, None].exp()
                variance = self._predictor.factors(cross, h).variance(prior, _LEAST_NUGGET)
            variances.append(variance)
        return self._mixed(torch.cat(means, 1), torch.cat(variances, 1))

    def _mixed(self, means: Tensor, variances: Tensor) -> tuple[Tensor, Tensor]:
        """The mixture's mean and variance (k, m) in the targets' units, from (h × k, m) of each."""
        shape = *self.hyperparameters.shape[:2], means.shape[1]
        means, variances = means.reshape(shape), variances.reshape(shape)
        mean = means.mean(0)
        variance = (variances + (means - mean).square()).mean(0)
        scale = self._scaling.scale
        return (self._scaling.mean + scale * mean).cpu(), (scale.square() * variance).cpu()
