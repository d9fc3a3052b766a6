"""Gaussian processes for many outputs that share one kernel.

    y_j = m_j + f_j(x) + ε_j,    f_j ~ GP(0, s_j k),    ε_ij ~ N(0, n_j / w_i)

Each output has its own constant mean m, signal variance s and nugget n. The weight w of each row is
given: a small one lets that row count for little, which makes the fit local. One eigendecomposition
of the kernel matrix diagonalises every output's covariance, so the cost hardly depends on their
number (Stegle et al. 2011, "Efficient inference in matrix-variate Gaussian models with iid
observation noise").

The kernel is a rational quadratic plus a linear one, both with automatic relevance determination.
Its distance also counts movement along the directions in which a linear fit changes the outputs
most (an active subspace), since a simulator tends to be nonlinear along those. The hyperparameters
maximise the restricted (REML) marginal likelihood times their priors, with s and n profiled out.

GPyTorch's kernels hold the hyperparameters and give the covariance of the training points. The
optimiser and the predictions use a fused form of them, which is tested against GPyTorch's.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from gpytorch.constraints import GreaterThan
from gpytorch.kernels import LinearKernel, RQKernel
from torch import Generator, Tensor, nn

from lfi_torch._utils.bfgs import minimise
from lfi_torch._utils.numerics import in_chunks, squared_distances
from lfi_torch.surrogates.descent import AnnealedDescent
from lfi_torch.surrogates.gp.marginal import MOST_STEPS, RATE, WINDOW
from lfi_torch.surrogates.gp.regression import on_log_scale
from lfi_torch.surrogates.inputs import box_cox
from lfi_torch.surrogates.posteriors import CHUNK_VALUES
from lfi_torch.surrogates.weighted import Fitted

# The grid on which log(n / s) is profiled, from exact interpolation to pure noise.
_LOG_RATIOS = torch.linspace(-24, 9, 67, dtype=torch.float64)
_MOST_FOR_HYPERPARAMETERS = 250  # rows; every evaluation takes an eigendecomposition
_NEGLIGIBLE = 1e-3  # an eigenvalue this far below every output's n / s adds nothing to a variance
_TOLERANCE = 0.1  # nats of marginal likelihood: far less than the hyperparameters' uncertainty
_RIDGE = 1e-3  # relative; keeps the linear fit defined when few rows have any weight

# The mean and sd of each log hyperparameter's normal prior. The priors are centred on a smooth
# function, and are wide enough for the data to overrule them.
_LENGTHSCALE, _LOG_LENGTHSCALE_SD = 2, 1.2  # the lengthscale is in units of √d
_ACTIVE_LENGTHSCALE_PRIOR = 1.0, 1.5
_SHAPE_PRIOR = 1.5, 1.5  # of α − 1; a large α makes the rational quadratic nearly an RBF kernel
_LINEAR_FACTOR_PRIOR = -1.5, 2.5  # the widest, as a simulator may be linear or far from it


class Features(NamedTuple):
    """What the fused kernel needs of p points."""

    stationary: Tensor  # (..., p, 2d): the inputs and the active directions, over √(2α) ℓ
    linear: Tensor  # (..., p, d): the inputs, times their linear scales
    shape: Tensor  # the rational quadratic's α

    def stationary_kernel(self, other: "Features") -> Tensor:
        """The rational quadratic (1 + r² / 2α)^−α, of shape (..., p, other's p)."""
        squared = squared_distances(self.stationary, other.stationary)
        return (squared.add_(1).log() * -self.shape).exp()

    def kernel(self, other: "Features") -> Tensor:
        """That, plus the linear kernel."""
        return self.stationary_kernel(other) + self.linear @ other.linear.mT


class SharedKernel(Fitted):
    """The kernel k, of the inputs that `InputWarp` gives.

    Its hyperparameters are one vector: d Box-Cox powers, d log lengthscales, d log linear scales,
    the log lengthscale along the active directions, log(α − 1), and a log factor on all the linear
    scales.

    Args:
        power_prior: (2, d), the mean and sd of the powers.
    """

    prior_mean: Tensor
    prior_sd: Tensor
    origin: Tensor
    directions: Tensor

    def __init__(self, power_prior: Tensor) -> None:
        super().__init__()
        d = power_prior.shape[1]
        self.stationary = RQKernel(
            ard_num_dims=2 * d,
            lengthscale_constraint=on_log_scale(),
            # With α below 1, the kernel could stand in for the nugget.
            alpha_constraint=GreaterThan(1.0, transform=torch.exp, inv_transform=torch.log),
        )
        self.linear = LinearKernel(ard_num_dims=d, variance_constraint=on_log_scale())
        self.powers = nn.Parameter(torch.zeros(d))
        self.log_linear_factor = nn.Parameter(torch.zeros(1))
        self.to(power_prior).requires_grad_(False)
        priors = [(math.log(_LENGTHSCALE * math.sqrt(d)), _LOG_LENGTHSCALE_SD)] * d + [(0, 1)] * d
        priors += [_ACTIVE_LENGTHSCALE_PRIOR, _SHAPE_PRIOR, _LINEAR_FACTOR_PRIOR]
        both = torch.cat([power_prior, power_prior.new_tensor(priors).T], 1)
        self.keep(prior_mean=both[0], prior_sd=both[1])
        self.keep(origin=both.new_zeros(d), directions=both.new_zeros(d, d))
        self.hyperparameters = self.prior_mean

    @property
    def hyperparameters(self) -> Tensor:
        """The vector (3d + 3,)."""
        d, factor = len(self.powers), self.log_linear_factor
        lengthscales = self.stationary.raw_lengthscale[0]
        scales = self.linear.raw_variance[0] / 2 - factor
        rest = lengthscales[d : d + 1], self.stationary.raw_alpha, factor
        return torch.cat([self.powers, lengthscales[:d], scales, *rest]).detach()

    @hyperparameters.setter
    def hyperparameters(self, values: Tensor) -> None:
        d = len(self.powers)
        self.powers.data = values[:d].clone()
        self.stationary.raw_lengthscale.data = self._log_lengthscales(values)[None]
        self.stationary.raw_alpha.data = values[-2:-1].clone()
        self.linear.raw_variance.data = 2 * (values[None, 2 * d : 3 * d] + values[-1])
        self.log_linear_factor.data = values[-1:].clone()

    @property
    def short_start(self) -> Tensor:
        """The prior's centre, with lengthscales one sd shorter, where a second mode often lies."""
        d, start = len(self.powers), self.prior_mean.clone()
        start[d : 2 * d] -= _LOG_LENGTHSCALE_SD
        return start

    def adapt(self, base: Tensor, y: Tensor, shares: Tensor) -> None:
        """Take the origin and the active directions from `y` (n, q), with `shares` (n,)."""
        u = box_cox(base, self.prior_mean[: base.shape[1]])
        self.keep(origin=shares @ base, directions=_active_directions(u, y, shares))

    def forward(self, base: Tensor) -> Tensor:
        """GPyTorch's covariance (n, n) of `base` (n, d)."""
        u, both = self._warped(base, self.powers)
        return self.stationary.forward(both, both) + self.linear.forward(u, u).to_dense()

    def features(self, base: Tensor, values: Tensor | None = None) -> Features:
        """The features of `base` (..., p, d), under these hyperparameters or the kernel's own."""
        values, d = self.hyperparameters if values is None else values, base.shape[-1]
        u, both = self._warped(base, values[:d])
        shape = 1 + values[-2].exp()
        factors = (-self._log_lengthscales(values)).exp() * (2 * shape).rsqrt()
        return Features(both * factors, u * (values[2 * d : 3 * d] + values[-1]).exp(), shape)

    def _log_lengthscales(self, values: Tensor) -> Tensor:
        d = len(self.powers)
        return torch.cat([values[d : 2 * d], values[-3].expand(d)])

    def _warped(self, base: Tensor, powers: Tensor) -> tuple[Tensor, Tensor]:
        """The warped inputs (..., d), and the same beside their active coordinates (..., 2d)."""
        u = box_cox(base, powers) - box_cox(self.origin, powers)
        return u, torch.cat([u, u @ self.directions], -1)


class _Spectrum(NamedTuple):
    """The kernel matrix on the contrasts of the rows, which the constant mean does not affect."""

    values: Tensor  # (n - 1,)
    vectors: Tensor  # (n, n - 1): an output's precision is V diag(1 / (s values + n)) Vᵀ
    inverses: Tensor  # (n - 1, q): 1 / (values + n / s)
    alpha: Tensor  # (n, q): s times the precision times y
    ratio: Tensor  # (q,): n / s
    signal: Tensor  # (q,): s
    loss: Tensor  # the negative log restricted likelihood, summed over the outputs


class SharedKernelGP(Fitted):
    """q GPs with one kernel. Call `take`, perhaps `optimise`, and then `condition`.

    Attributes:
        signal, nugget: s and n, each (q,).
        left_out: (2, n, q), each row's residual from a fit to the others, and its variance with
            the nugget.
    """

    base: Tensor
    y: Tensor
    weights: Tensor
    least_nugget: Tensor
    signal: Tensor
    nugget: Tensor
    left_out: Tensor
    # The rest are caches for the predictions.
    alpha: Tensor
    vectors: Tensor
    inverses: Tensor
    shares: Tensor
    row_means: Tensor
    train_stationary: Tensor
    train_linear: Tensor

    def __init__(self, power_prior: Tensor) -> None:
        super().__init__()
        self.kernel = SharedKernel(power_prior)

    def take(self, base: Tensor, y: Tensor, weights: Tensor, least_nugget: float) -> None:
        """Store `y` (n, q) at `base` (n, d), its `weights` (n,), and a floor for the nugget."""
        self.keep(base=base, y=y, weights=weights, shares=weights / weights.sum())
        self.keep(least_nugget=y.new_tensor(least_nugget))
        self.kernel.adapt(base, y, self.shares)

    def optimise(self, evaluations: int) -> None:
        """Maximise the hyperparameters' posterior by BFGS, in units of their prior sds."""
        if evaluations:
            objective = _Objective(self)
            tolerance = _TOLERANCE * objective.scale
            found = minimise(
                objective, objective.start, evaluations=evaluations, tolerance=tolerance
            )
            self.kernel.hyperparameters = objective.hyperparameters(found[0][0])

    def condition(self) -> None:
        """Cache what predictions need, and the leave-one-out residuals."""
        matrix, train = self.kernel(self.base), self.kernel.features(self.base)
        found = _decompose(matrix, self.y, _whitened_contrasts(self.weights), self.least_nugget)
        precision = found.vectors.square() @ found.inverses
        needed = (found.values >= _NEGLIGIBLE * found.ratio.min()).nonzero()[:, 0]
        self.keep(
            signal=found.signal,
            nugget=found.signal * found.ratio,
            left_out=torch.stack([found.alpha / precision, found.signal / precision]),
            alpha=found.alpha,
            vectors=found.vectors[:, needed],
            inverses=found.inverses[needed],
            row_means=matrix @ self.shares,
            train_stationary=train.stationary,
            train_linear=train.linear,
        )

    def predict(self, base: Tensor) -> tuple[Tensor, Tensor]:
        """The mean and the variance of m + f, each (p, q), at `base` (p, d)."""
        both = in_chunks(self._predict, base, CHUNK_VALUES // len(self.base))
        return both[..., 0], both[..., 1]

    def covariance(self, a: Tensor, b: Tensor, outputs: Tensor | slice = slice(None)) -> Tensor:
        """The covariance (..., outputs, n, m) of each m + f at `a` (..., n, d), `b` (..., m, d)."""
        (first, left, by_row), (second, right, by_column) = self._cross(a), self._cross(b)
        prior = first.kernel(second) - by_row[..., None] - by_column[..., None, :]
        left, right = ((part @ self.vectors)[..., None, :, :] for part in (left, right))
        explained = (left * self.inverses.T[outputs, None]) @ right.mT
        covariance = (prior[..., None, :, :] - explained) * self.signal[outputs, None, None]
        return covariance + (self.nugget / self.weights.sum())[outputs, None, None]

    def _cross(self, base: Tensor) -> tuple[Features, Tensor, Tensor]:
        """The features, the centred covariance (..., p, n) with the rows, and the term (..., p)
        that estimating the mean takes from the prior covariance."""
        features = self.kernel.features(base)
        cross = features.kernel(Features(self.train_stationary, self.train_linear, features.shape))
        with_mean = cross @ self.shares - self.shares @ self.row_means / 2
        return features, cross - self.row_means, with_mean

    def _predict(self, base: Tensor) -> Tensor:
        features, cross, with_mean = self._cross(base)
        prior = 1 + features.linear.square().sum(1) - 2 * with_mean
        remaining = prior[:, None] - (cross @ self.vectors).square() @ self.inverses
        variance = self.signal * remaining.clamp_min(0) + self.nugget / self.weights.sum()
        return torch.stack([self.shares @ self.y + cross @ self.alpha, variance], -1)


class _Objective:
    """The negative log posterior of the hyperparameters, in units of their prior sds.

    Attributes:
        scale: a factor on it, which keeps the first quasi-Newton steps of a sensible length.
    """

    def __init__(self, gp: SharedKernelGP) -> None:
        # The heaviest rows, and of equal ones the latest.
        order = gp.weights.flip(0).argsort(descending=True, stable=True)
        rows = len(order) - 1 - order[:_MOST_FOR_HYPERPARAMETERS]
        self._gp, self._base, self._y = gp, gp.base[rows], gp.y[rows]
        self._contrasts = _whitened_contrasts(gp.weights[rows])
        self.scale = 1 / math.sqrt(self._y.numel())
        self.start = ((gp.kernel.hyperparameters - gp.kernel.prior_mean) / gp.kernel.prior_sd)[None]

    def hyperparameters(self, point: Tensor) -> Tensor:
        return self._gp.kernel.prior_mean + self._gp.kernel.prior_sd * point

    def __call__(self, points: Tensor, _: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """The value (1,) and the gradient (1, 3d + 3) at `points` (1, 3d + 3)."""
        point = points[0].detach().requires_grad_()
        with torch.enable_grad():
            features = self._gp.kernel.features(self._base, self.hyperparameters(point))
            matrix = features.kernel(features)
        if not matrix.isfinite().all():
            return points.new_full((1,), torch.inf), torch.zeros_like(points)
        found = _decompose(matrix.detach(), self._y, self._contrasts, self._gp.least_nugget)
        alpha = found.alpha / found.signal.sqrt()
        by_matrix = (found.vectors * found.inverses.sum(1)) @ found.vectors.T - alpha @ alpha.T
        [gradient] = torch.autograd.grad(matrix, point, 0.5 * by_matrix)
        value = found.loss + 0.5 * points.square().sum()
        return self.scale * value[None], self.scale * (gradient + points)


class KernelDescent(AnnealedDescent):
    """Adam on the loss that `SharedKernelGP.optimise` minimises, for a Trainer to step.

    Args:
        follow: is called whenever the GP has changed.
    """

    def __init__(
        self, gp: SharedKernelGP, generator: Generator, follow: Callable[[], None] = lambda: None
    ) -> None:
        self.objective = _Objective(gp)
        tolerance = _TOLERANCE * self.objective.scale
        super().__init__(gp.base, gp.y, generator, MOST_STEPS, tolerance, WINDOW)
        self.gp, self._follow = gp, follow
        self.point = nn.Parameter(self.objective.start.clone())

    def optimiser(self) -> torch.optim.Optimizer:
        """Adam on the standardised hyperparameters."""
        return self.adam([self.point], RATE)

    def loss(self) -> Tensor:
        """The scaled negative log posterior, whose gradient is in closed form."""
        self._value, gradient = _Objective(self.gp)(self.point.detach())
        return self._value[0] + (gradient * (self.point - self.point.detach())).sum()

    def before_step(self, optimiser: torch.optim.Optimizer) -> None:
        """Anneal the step size."""
        optimiser.param_groups[0]["lr"] = RATE * self.annealing

    def after_step(self) -> None:
        """Give the GP the new hyperparameters, and record the loss."""
        self.gp.kernel.hyperparameters = self.objective.hyperparameters(self.point[0])
        self.gp.condition()
        self._follow()
        self.record(self._value[0])


def _decompose(kernel: Tensor, y: Tensor, contrasts: Tensor, least_nugget: Tensor) -> _Spectrum:
    """Diagonalise the `kernel` matrix (n, n), and profile out each output's s and n."""
    values, rotation = torch.linalg.eigh(contrasts.T @ kernel @ contrasts)
    values = values.clamp_min(0)
    vectors = contrasts @ rotation
    projections = vectors.T @ y
    squares = projections.square()
    ratio = _best_ratios(values, squares, least_nugget)
    inverses = 1 / (values[:, None] + ratio)
    signal = (squares * inverses).mean(0).maximum(least_nugget / ratio)
    loss = 0.5 * ((signal / inverses).log() + squares * inverses / signal).sum()
    alpha = vectors @ (projections * inverses)
    return _Spectrum(values, vectors, inverses, alpha, ratio, signal, loss)


def _best_ratios(eigenvalues: Tensor, squares: Tensor, least_nugget: Tensor) -> Tensor:
    """The n / s (q,) of highest profile likelihood, given y's squared projections."""
    grid = _LOG_RATIOS.to(squares)
    count = len(eigenvalues)
    totals = eigenvalues + grid.exp()[:, None]
    sums = (1 / totals) @ squares
    signals = (sums / count).maximum(least_nugget / grid.exp()[:, None])
    losses = count * signals.log() + sums / signals + totals.log().sum(1, keepdim=True)
    # A parabola through the best grid point and its neighbours keeps the loss smooth.
    best = losses.argmin(0, keepdim=True).clamp(1, len(grid) - 2)
    below, here, above = (losses.gather(0, best + side)[0] for side in (-1, 0, 1))
    offset = (below - above) / (2 * (below + above - 2 * here)).clamp_min(1e-12)
    return (grid[best[0]] + (grid[1] - grid[0]) * offset.clamp(-1, 1)).exp()


def _whitened_contrasts(weights: Tensor) -> Tensor:
    """A (n, n - 1) whose columns sum to zero, with Aᵀ diag(1 / `weights`) A = I."""
    root = weights.sqrt()
    reflector = root / root.norm()
    reflector = torch.cat([reflector[:1] + 1, reflector[1:]])
    identity = torch.eye(len(root), dtype=root.dtype, device=root.device)
    householder = identity - 2 * reflector[:, None] * reflector / reflector.square().sum()
    return root[:, None] * householder[:, 1:]


def _active_directions(u: Tensor, y: Tensor, shares: Tensor) -> Tensor:
    """D (d, d) such that ‖δ D‖ is the change in a linear fit of `y`, in units of the largest."""
    u = u - shares @ u
    identity = torch.eye(u.shape[1], dtype=u.dtype, device=u.device)
    moments = (u.T * shares) @ u
    ridge = (_RIDGE * moments.diagonal().mean() + 1e-30) * identity
    coefficients = torch.linalg.solve(moments + ridge, (u.T * shares) @ y)
    values, vectors = torch.linalg.eigh(coefficients @ coefficients.T)
    return vectors * (values.clamp_min(0) / values.max().clamp_min(1e-300)).sqrt()
