"""Exact regression with k independent Gaussian processes on shared, standardised inputs.

    t = f(x) + ε,    ε_i ~ N(0, σ² ν_i),    cov f = s ρ(‖(x − x′) / ℓ‖) + Σ_j v_j x_j x′_j + 1

The first term is the stationary kernel, where ρ is the Matérn 5/2 or RBF correlation, and the
second is the linear kernel. The hyperparameters (ℓ, s, v, σ²) maximise the marginal likelihood
times their log-normal priors. `kriging` has the algebra. The sparse approximation is FITC
(Snelson and Ghahramani 2006, "Sparse Gaussian processes using pseudo-inputs").

GPyTorch's kernels hold the hyperparameters. The algebra is plain torch, which is several times
faster at this size, and is tested against GPyTorch's.
"""

import math
from typing import Any, NamedTuple

import torch
from gpytorch.constraints import Positive
from gpytorch.kernels import LinearKernel, MaternKernel, RBFKernel, ScaleKernel
from gpytorch.priors import NormalPrior
from torch import Tensor, nn

from lfi_torch._utils.bfgs import minimise
from lfi_torch._utils.numerics import pieces, spread_rows, squared_distances
from lfi_torch.surrogates.gp.kriging import LOG2_E, Kriging, Predictor, correlation, inverse_root
from lfi_torch.surrogates.gp.relevance import posterior_weights, updated_variances

NOISE_FLOOR = 1e-7  # a variance that keeps the kernel matrix invertible for noise-free outputs
_EP_STEP = 0.7  # parallel EP can oscillate unless it is damped
_SWITCHED_OFF = -30.0  # the log variance that marks a stationary kernel as pruned
_CACHE_ENTRIES = 2**17  # of the kernel matrices in one batch: more would fall out of the cache

# The normal priors of the log hyperparameters. They are wide, and matter only with few points.
_LENGTHSCALE = 1.5  # times √d, about the distance between two standardised points
_LOG_LENGTHSCALE_SD = 1.5  # two sds span a factor of 20 either way
_LOG_LINEAR_SHARE = -2  # each input's linear term is expected to be smaller than the stationary one
_LOG_VARIANCE_SD = 3.0  # wide enough for either kernel to vanish
_LOG_NOISE = -3.0  # 5% of the variance of a standardised output
_LOG_NOISE_SD = 4.0  # the widest, as a simulator may be nearly deterministic or nearly all noise

_LEAST_SITE_PRECISION = 1e-3  # relative to the mean; keeps every site's variance finite
_LEAST_CHUNK = 64  # rows in a batch of predictions; with fewer, the time goes on calls
_MOST_MATERN_SQUARE = 4e4  # of 5r²; the kernel is zero there, and denormal numbers are slow

_RELEVANCE_STEPS = 24  # of the fixed-point iteration for the sparse linear trend
_UNPENALISED_STEPS = 4  # the noise variance settles before any input is pruned
_LENGTHSCALE_PENALTY = 0.9  # nats that each lengthscale after the first must gain, much as in AIC

# Other names under which a state dict may hold the two kernels.
_KEY_ALIASES = {"curve.": "stationary_kernel.", "slope.": "linear_kernel."}


def on_log_scale() -> Positive:
    """The constraint under which a GPyTorch raw parameter is the value's logarithm."""
    return Positive(transform=torch.exp, inv_transform=torch.log)


class _ScaleKernel(ScaleKernel):
    @property
    def batch_shape(self) -> torch.Size:
        """GPyTorch broadcasts shapes here, which makes torch import sympy: a tenth of a run."""
        return self._batch_shape


class Sites(NamedTuple):
    """Gaussian pseudo-observations (k, n) that stand in for another likelihood, as in EP."""

    targets: Tensor
    variances: Tensor

    def matched(
        self, mean: Tensor, variance: Tensor, gradient: Tensor, curvature: Tensor
    ) -> "Sites":
        """A damped step to the sites that match moments, for cavities N(mean, variance).

        `gradient` and `curvature` are the first derivative, and minus the second, of each point's
        log predictive density in the cavity's mean. A site whose precision would be negative gets
        a very small precision instead, and still matches the mean.
        """
        precision = curvature / (1 - curvature * variance).clamp_min(1e-6)
        precision = precision.maximum(
            _LEAST_SITE_PRECISION * precision.clamp_min(1e-6).mean(1, True)
        )
        shift = precision * mean + gradient * (1 + precision * variance)
        precision = (1 / self.variances).lerp(precision, _EP_STEP)
        shift = (self.targets / self.variances).lerp(shift, _EP_STEP)
        return Sites(shift / precision, 1 / precision)


class Regression(nn.Module):
    """k independent GPs. Targets and their relative variances ν are (k, n); predictions (k, m).

    Call `optimise` to fit the hyperparameters, then `condition` before any prediction.

    Args:
        outputs, dimension: k and d.
        like: a tensor with the device and type to compute in.
        smooth: use the RBF kernel in place of Matérn 5/2.
        known_noise: keep σ² at 1, so that ν is the noise variance itself.
        log_signal_variance: the prior mean of log s.
        rank: with more points than this, predictions use this many inducing points (FITC).
    """

    def __init__(
        self,
        outputs: int,
        dimension: int,
        like: Tensor,
        *,
        smooth: bool = False,
        known_noise: bool = False,
        log_signal_variance: float = -1.0,
        rank: int | None = None,
    ) -> None:
        super().__init__()
        self.smooth = smooth
        self.dimension = dimension
        self.known_noise = known_noise
        self.rank = rank
        shape = {"batch_shape": torch.Size([outputs])}
        stationary = (RBFKernel if smooth else MaternKernel)(
            ard_num_dims=dimension, lengthscale_constraint=on_log_scale(), **shape
        )
        self.stationary_kernel = _ScaleKernel(
            stationary, outputscale_constraint=on_log_scale(), **shape
        )
        self.linear_kernel = LinearKernel(dimension, variance_constraint=on_log_scale(), **shape)
        self.log_noise = nn.Parameter(torch.zeros(outputs))
        lengthscale = math.log(_LENGTHSCALE * math.sqrt(dimension))
        centres = (
            [lengthscale] * dimension
            + [log_signal_variance]
            + [log_signal_variance + _LOG_LINEAR_SHARE] * dimension
        )
        centres.append(0.0 if known_noise else _LOG_NOISE)
        widths = [_LOG_LENGTHSCALE_SD] * dimension + [_LOG_VARIANCE_SD] * (1 + dimension)
        widths.append(_LOG_NOISE_SD)
        self.prior = NormalPrior(like.new_tensor(centres), like.new_tensor(widths))
        self.to(like)
        self.hyperparameters = self.prior.loc.expand(outputs, -1)

    @property
    def hyperparameters(self) -> Tensor:
        """The logarithms (k, 2d + 2) of ℓ, s, v and σ²."""
        return torch.cat([part.detach().reshape(len(part), -1) for part in self._raw()], 1)

    @hyperparameters.setter
    def hyperparameters(self, table: Tensor) -> None:
        with torch.no_grad():
            for part, values in zip(self._raw(), self._split(table)):
                part.copy_(values.reshape(part.shape))

    @property
    def noise(self) -> Tensor:
        """The noise variance σ² (k,)."""
        return self.log_noise.exp() + NOISE_FLOOR

    @property
    def short_start(self) -> Tensor:
        """The prior's centre (2d + 2,), with lengthscales one standard deviation shorter."""
        start = self.prior.loc.clone()
        start[: self.dimension] -= _LOG_LENGTHSCALE_SD
        return start

    def optimise(
        self,
        x: Tensor,
        targets: Tensor,
        variances: Tensor,
        *,
        restart: bool,
        evaluations: int = 60,
        tolerance: float = 0.02,
    ) -> None:
        """Improve the hyperparameters. With `restart`, also try from a short lengthscale."""
        table = self.hyperparameters
        nonlinear = (~self.is_linear).nonzero()[:, 0]
        starts = table[nonlinear]
        k = len(nonlinear)
        if k == 0:
            return
        if restart:
            starts = torch.cat([starts, self.short_start.expand(k, -1)])

        def objective(points: Tensor, rows: Tensor) -> tuple[Tensor, Tensor]:
            return self.losses(
                points, x, targets[nonlinear[rows % k]], variances[nonlinear[rows % k]]
            )

        found, values = minimise(objective, starts, evaluations=evaluations, tolerance=tolerance)
        best = values.view(-1, k).argmin(0) * k + torch.arange(k, device=x.device)
        self.hyperparameters = table.index_copy(0, nonlinear, found[best])

    @property
    def is_linear(self) -> Tensor:
        """A mask (k,) of the outputs whose stationary kernel has been pruned."""
        return self.stationary_kernel.raw_outputscale.detach() <= _SWITCHED_OFF

    def reset_pruned_kernels(self) -> None:
        """Restore pruned stationary kernels, for when the noise proves smaller than it seemed."""
        kernels = self.prior.loc[:-1].expand(len(self.log_noise), -1)
        fresh = torch.cat([kernels, self.log_noise.detach()[:, None]], 1)
        self.hyperparameters = fresh.where(self.is_linear[:, None], self.hyperparameters)

    @torch.no_grad()
    def prune_to_linear(self, x: Tensor, targets: Tensor, variances: Tensor) -> None:
        """Replace each GP by a sparse linear trend, unless its penalised likelihood is higher.

        Without the penalty, a kernel with d lengthscales would always find something in the noise.
        """
        table = self.hyperparameters
        slope_variances, noise = self._fit_sparse_trend(x, targets, variances)
        off = torch.full_like(noise, _SWITCHED_OFF)
        linear = torch.cat([table[:, : self.dimension], off, slope_variances.log(), noise.log()], 1)
        # Adding the log prior back leaves the negative log marginal likelihood.
        full_loss, linear_loss = (
            self.losses(option, x, targets, variances)[0] + self.prior.log_prob(option).sum(1)
            for option in (table, linear)
        )
        simpler = self.is_linear | (
            linear_loss < full_loss + _LENGTHSCALE_PENALTY * (self.dimension - 1)
        )
        self.hyperparameters = linear.where(simpler[:, None], table)

    def _fit_sparse_trend(
        self, x: Tensor, targets: Tensor, variances: Tensor
    ) -> tuple[Tensor, Tensor]:
        """The slopes' prior variances (k, d) and σ² (k, 1) of a sparse Bayesian linear model."""
        design = torch.cat([torch.ones_like(x[:, :1]), x], 1)
        noise = self.noise[:, None]
        relevance = design.new_ones(len(noise), design.shape[1])
        groups = torch.arange(design.shape[1], device=x.device)
        for step in range(_RELEVANCE_STEPS):
            weighted = design * (noise * variances).reciprocal()[..., None]
            moment = (weighted * targets[..., None]).sum(1)
            weights = posterior_weights(weighted.mT @ design, moment, relevance)
            # The universal threshold: the largest of d null z² is about 2 log(2d).
            sparsity = (step >= _UNPENALISED_STEPS) * 2 * math.log(2 * self.dimension)
            relevance = updated_variances(weights, relevance, groups, sparsity)
            relevance[:, 0] = 1.0  # the kernel's constant term is fixed
            if not self.known_noise:
                trend_variance = ((design @ weights.covariance) * design).sum(2)
                squared_errors = (targets - weights.mean @ design.T).square() + trend_variance
                noise = (squared_errors / variances).mean(1, True).clamp_min(NOISE_FLOOR)
        return relevance[:, 1:], noise

    def losses(
        self, table: Tensor, x: Tensor, targets: Tensor, variances: Tensor
    ) -> tuple[Tensor, Tensor]:
        """As `loss`, for any number of rows of `table`, in batches that fit the cache."""
        group = max(1, _CACHE_ENTRIES // len(x) ** 2)
        parts = [
            self.loss(part, x, *data)
            for part, *data in zip(*(pieces(t, group) for t in (table, targets, variances)))
        ]
        return torch.cat([part[0] for part in parts]), torch.cat([part[1] for part in parts])

    @torch.no_grad()
    def loss(
        self, table: Tensor, x: Tensor, targets: Tensor, variances: Tensor
    ) -> tuple[Tensor, Tensor]:
        """The negative log posterior (b,) of each row of `table` (b, 2d + 2), and its gradient."""
        lengthscale, scale, linear_variances, noise = self._split(table.exp())
        z = x / lengthscale[:, None]
        stationary, falloff = _stationary_and_falloff(squared_distances(z, z), scale, self.smooth)
        kernel = torch.baddbmm(
            stationary + 1, x * linear_variances[:, None], x.T.expand(len(table), -1, -1)
        )
        kernel.diagonal(0, 1, 2).add_(noise * variances + NOISE_FLOOR)
        kriging = Kriging(kernel, targets[..., None])
        # The chain rule, from the kernel matrix to log ℓ, log s, log v and log σ² in turn.
        by_kernel = kriging.loss_gradient()
        weighted = by_kernel * falloff
        gradient = [
            2 * (z * (weighted.sum(2, True) * z - weighted @ z)).sum(1),
            (by_kernel * stationary).sum((1, 2))[:, None],
            linear_variances * (x * (by_kernel @ x)).sum(1),
            noise * (by_kernel.diagonal(0, 1, 2) * variances).sum(1, True),
        ]
        prior_gradient = (table - self.prior.loc) / self.prior.scale.square()
        total = torch.cat(gradient, 1) + prior_gradient
        if self.known_noise:
            total[:, -1] = 0
        return kriging.loss() - self.prior.log_prob(table).sum(1), total

    @torch.no_grad()
    def condition(self, x: Tensor, targets: Tensor, variances: Tensor) -> None:
        """Cache the inverse Cholesky factor that predictions need."""
        self._lengthscale, self._scale, self._linear_variances, noise = self._split(
            self.hyperparameters.exp()
        )
        noise = noise * variances + NOISE_FLOOR
        rank = self.rank
        if rank is not None and self.is_linear.all():
            rank = 4 * self.dimension + 4  # a few points span a linear trend exactly
        if rank is not None and len(x) > rank:
            self._condition_sparsely(x, targets, noise, rank)
            return
        self._x = x
        covariance = self.kernel(x, x) + noise.diag_embed()
        self._predictor = Kriging(covariance, targets[..., None], jitter=True).predictor()
        residuals, variances = self._predictor.leave_one_out()
        self._left_out = residuals[..., 0], variances

    def _condition_sparsely(self, x: Tensor, targets: Tensor, noise: Tensor, rank: int) -> None:
        """Condition by FITC on about `rank` inducing points, with `noise` variances (k, n)."""
        # Half of the inducing points cover the whole range, and half follow the data's density.
        stride = torch.linspace(0, len(x) - 1, rank // 2, device=x.device).long()
        self._x = x[torch.cat([spread_rows(x, rank // 2), stride]).unique()]
        identity = torch.eye(len(self._x), dtype=x.dtype, device=x.device)
        jitter = 1e-9 * (1 + self._scale[..., None]) * identity
        whitener = inverse_root(self.kernel(self._x, self._x) + jitter)
        features = self.kernel(x, self._x) @ whitener
        total = noise + (self._prior_variance(x) - features.square().sum(2)).clamp_min(0)
        root = inverse_root(identity + (features / total[..., None]).mT @ features)
        weights = root @ (root.mT @ (features.mT @ (targets / total)[..., None]))
        self._predictor = Predictor(whitener @ weights, whitener, leverage=whitener @ root)
        one_minus_leverage = (1 - (features @ root).square().sum(2) / total).clamp_min(1e-9)
        residuals = targets - (features @ weights)[..., 0]
        self._left_out = residuals / one_minus_leverage, total / one_minus_leverage

    def _prior_variance(self, x: Tensor) -> Tensor:
        return self._scale + self._linear_variances @ x.square().T + 1

    def kernel(self, a: Tensor, b: Tensor) -> Tensor:
        """The prior covariance (..., k, n, m) of `a` (..., 1, n, d) and `b` (..., 1, m, d)."""
        lengthscale = self._lengthscale[:, None]
        stationary = correlation(squared_distances(a / lengthscale, b / lengthscale), self.smooth)
        return torch.addcmul(
            (a * self._linear_variances[:, None]) @ b.mT + 1, stationary, self._scale[..., None]
        )

    def predict(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The mean and variance (k, m) of f at `x` (m, d)."""
        chunks = pieces(x, max(_LEAST_CHUNK, _CACHE_ENTRIES // self._predictor.weights.numel()))
        means, variances = zip(*(self.predict_with_features(chunk)[:2] for chunk in chunks))
        return torch.cat(means, 1), torch.cat(variances, 1)

    def predict_with_features(self, x: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """As `predict`, with features A (k, m, n). Without a `rank`, cov f = `kernel` − A Aᵀ."""
        cross = self.kernel(x, self._x)
        factors = self._predictor.factors(cross)
        variance = factors.variance(self._prior_variance(x), least=1e-12)
        return self._predictor.mean(cross)[..., 0], variance, factors.removed

    def left_out(self) -> tuple[Tensor, Tensor]:
        """Each target's residual (k, n) from a fit to the others, and its variance with noise."""
        return self._left_out

    def cavities(self, sites: Sites) -> tuple[Tensor, Tensor]:
        """The mean and variance (k, n) of f at each training point, given the other `sites`."""
        residuals, variances = self.left_out()
        site_noise = self.noise[:, None] * sites.variances + NOISE_FLOOR
        return sites.targets - residuals, (variances - site_noise).clamp_min(1e-12)

    def covariance(self, a: Tensor, b: Tensor) -> Tensor:
        """The posterior covariance (..., k, n, m) of f at `a` (..., n, d) and `b` (..., m, d)."""
        a, b = a[..., None, :, :], b[..., None, :, :]
        left, right = (self._predictor.factors(self.kernel(part, self._x)) for part in (a, b))
        return left.covariance(right, self.kernel(a, b))

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *args: Any) -> None:
        """Also accept the kernels' keys as stored runs and saved models may have them."""
        for old, new in _KEY_ALIASES.items():
            for key in [key for key in state_dict if key.startswith(prefix + old)]:
                state_dict[prefix + new + key.removeprefix(prefix + old)] = state_dict.pop(key)
        super()._load_from_state_dict(state_dict, prefix, *args)

    def _raw(self) -> list[nn.Parameter]:
        stationary = self.stationary_kernel
        return [
            stationary.base_kernel.raw_lengthscale,
            stationary.raw_outputscale,
            self.linear_kernel.raw_variance,
            self.log_noise,
        ]

    def _split(self, table: Tensor) -> tuple[Tensor, ...]:
        """The columns of `table` (b, 2d + 2) that belong to ℓ, s, v and σ²."""
        return pieces(table, [self.dimension, 1, self.dimension, 1], 1)


def _stationary_and_falloff(squared: Tensor, scale: Tensor, smooth: bool) -> tuple[Tensor, Tensor]:
    """The kernel s ρ and −2 s ∂ρ/∂r² (b, n, n), at `squared` distances r², which it overwrites."""
    if smooth:  # for the RBF kernel the two are equal
        stationary = correlation(squared, smooth=True).mul_(scale[..., None])
        return stationary, stationary
    # Matérn 5/2: with a = √5 r, ρ = (1 + a + a² / 3) e^−a and −2 ∂ρ/∂r² = 5 (1 + a) e^−a / 3.
    a_squared = squared.mul_(5).clamp_(1e-30, _MOST_MATERN_SQUARE)
    a = a_squared.rsqrt().mul_(a_squared)
    decay = a.mul(-LOG2_E).exp2_().mul_(scale[..., None])
    falloff = torch.addcmul(decay, decay, a)
    stationary = torch.addcmul(falloff, decay, a_squared, value=1 / 3)
    return stationary, falloff.mul_(5 / 3)
