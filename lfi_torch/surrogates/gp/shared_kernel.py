"""Gaussian processes for many outputs that share one kernel.

    y_j = m_j + f_j(x) + ε_j,    f_j ~ GP(0, s_j k),    ε_ij ~ N(0, n_j w_i)

Each output has its own constant mean m, signal variance s and nugget n. The relative nugget w of
each row is given: a large one lets that row count for little, which makes the fit local. One
eigendecomposition of the kernel matrix diagonalises every output's covariance, so the cost hardly
depends on their number (Stegle et al. 2011, "Efficient inference in matrix-variate Gaussian models
with iid observation noise").

The kernel is a rational quadratic plus a linear one, both with automatic relevance determination.
Its distance also counts movement along the directions in which a linear fit changes the outputs
most (an active subspace), since a simulator tends to be nonlinear along those. The hyperparameters
maximise the restricted (REML) marginal likelihood times their priors, with s and n profiled out.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from lfi_torch._utils.bfgs import minimise
from lfi_torch._utils.numerics import in_chunks, squared_distances
from lfi_torch.surrogates.inputs import box_cox

# The grid on which log(n / s) is profiled, from exact interpolation to pure noise.
_LOG_RATIOS = torch.linspace(-24, 9, 67, dtype=torch.float64)
_MOST_FOR_HYPERPARAMETERS = 250  # rows; every evaluation takes an eigendecomposition
_LEAST_SHAPE = 1.0  # of the rational quadratic; below it, the kernel could stand in for the nugget
_NEGLIGIBLE = 1e-3  # an eigenvalue this far below every output's n / s adds nothing to a variance
_CACHE_ENTRIES = 2**15  # of a cross-covariance matrix, so that its temporaries stay in the cache
_LEAST_CHUNK = 32  # rows; with fewer, the time goes on calls
_CENTRES_PER_FUNCTION = 8  # Nyström's method is accurate only for the leading eigenfunctions
_TOLERANCE = 0.1  # nats of marginal likelihood: far less than the hyperparameters' uncertainty
_SHORT_START = 1.5  # in log lengthscale; the marginal likelihood often has a second mode there
_RIDGE = 1e-3  # relative; keeps the linear fit defined when few rows have any weight


# The mean and sd of each log hyperparameter's normal prior. The priors are centred on a smooth
# function, and are wide enough for the data to overrule them.
_LENGTHSCALE, _LOG_LENGTHSCALE_SD = 2, 1.2  # the lengthscale is in units of √d
_LINEAR_SCALE_PRIOR = 0.0, 1.0  # of each input, relative to the others
_ACTIVE_LENGTHSCALE_PRIOR = 1.0, 1.5
_SHAPE_PRIOR = 1.5, 1.5  # a large shape makes the rational quadratic nearly an RBF kernel
_LINEAR_FACTOR_PRIOR = -1.5, 2.5  # the widest, as a simulator may be linear or far from it


class _Features(NamedTuple):
    """What the kernel needs of p points, under given hyperparameters."""

    stationary: Tensor  # (p, 2d): the inputs and the active directions, over their lengthscales
    linear: Tensor  # (p, d): the inputs, times their linear scales
    shape: Tensor  # the rational quadratic's α


class _Spectrum(NamedTuple):
    """The kernel matrix on the contrasts of the rows, which the constant mean does not affect."""

    values: Tensor  # (n - 1,)
    vectors: Tensor  # (n, n - 1): an output's precision is V diag(1 / (s values + n)) Vᵀ
    projections: Tensor  # (n - 1, q): Vᵀ y
    ratio: Tensor  # (q,): n / s
    signal: Tensor  # (q,): s
    loss: Tensor  # the negative log restricted likelihood, summed over the outputs


class SharedKernelGP:
    """GPs with one kernel, fitted to `y` (n, q) at the inputs `base` (n, d) of `InputWarp`.

    Args:
        relative_nugget: w, of shape (n,).
        power_prior: the mean and sd, each (d,), of the Box-Cox powers.
        least_nugget: a floor for n.
        start: hyperparameters to begin from, as from an earlier fit.
        evaluations: the most evaluations of the marginal likelihood.

    Attributes:
        nugget: n, of shape (q,).
        hyperparameters: the kernel's, as one vector.
    """

    def __init__(
        self,
        base: Tensor,
        y: Tensor,
        relative_nugget: Tensor,
        power_prior: tuple[Tensor, Tensor],
        *,
        least_nugget: float = 1e-4,
        start: Tensor | None = None,
        evaluations: int = 30,
    ) -> None:
        self._least_nugget = least_nugget
        d = base.shape[1]
        self._weights = (1 / relative_nugget) / (1 / relative_nugget).sum()
        self._set_prior(d, *(part.to(base) for part in power_prior))
        self._directions = _active_directions(box_cox(base, self._prior_mean[:d]), y, self._weights)
        self._origin = self._weights @ base
        self.hyperparameters = self._prior_mean if start is None else start
        if evaluations:
            rows = _most_informative_rows(relative_nugget)
            self._optimise(base[rows], y[rows], relative_nugget[rows], evaluations)
        self._condition(base, y, relative_nugget)

    @property
    def short_start(self) -> Tensor:
        """The prior's centre, with every lengthscale a little over one sd shorter."""
        d = len(self._origin)
        start = self._prior_mean.clone()
        start[d : 2 * d] -= _SHORT_START
        return start

    def predict(self, base: Tensor) -> tuple[Tensor, Tensor]:
        """The mean and the variance of m + f, each (p, q), at `base` (p, d)."""
        both = in_chunks(self._predict, base, _CACHE_ENTRIES // len(self._weights) + _LEAST_CHUNK)
        return both[..., 0], both[..., 1]

    def covariance(self, base: Tensor, outputs: Tensor | slice = slice(None)) -> Tensor:
        """The covariance (outputs, p, p) of each m + f between the points `base` (p, d)."""
        features = self._features(base, self.hyperparameters)
        cross = self._kernel(features, self._train)
        with_mean = cross @ self._weights
        prior = (
            self._kernel(features, features) - with_mean - with_mean[:, None] + self._mean_kernel
        )
        contrasts = (cross - self._row_means) @ self._vectors
        explained = (contrasts * self._inverses.T[outputs, None]) @ contrasts.T
        covariance = (prior - explained) * self._signal[outputs, None, None]
        return covariance + self._mean_variance[outputs, None, None]

    def leave_one_out(self) -> tuple[Tensor, Tensor]:
        """Each row's residual (n, q) from a fit to the others, and its variance with the nugget."""
        return self._left_out

    def basis_functions(self, count: int) -> Callable[[Tensor], Tensor]:
        """A map from inputs (p, d) to a constant, d linear features and up to `count` others.

        The others are Nyström's eigenfunctions of the stationary kernel, less their linear trend.
        """
        rows = self._weights.argsort(descending=True)[: _CENTRES_PER_FUNCTION * count]
        train = _Features(self._train.stationary[rows], self._train.linear[rows], self._train.shape)
        centres = train._replace(linear=0 * train.linear)  # leaves only the stationary kernel
        root = self._weights[rows].pow(0.25)[:, None]

        def trend_and_kernel(features: _Features) -> tuple[Tensor, Tensor]:
            linear = features.linear * (-self.hyperparameters[-1]).exp()
            trend = torch.cat([torch.ones_like(linear[:, :1]), linear], 1)
            return trend, self._kernel(features, centres)

        trend, kernel = trend_and_kernel(train)
        values, vectors = torch.linalg.eigh(root * kernel * root.T)
        kept = (values > 1e-12 * values[-1]).nonzero()[-count:, 0]
        projection = root * vectors[:, kept] / values[kept].sqrt()
        coefficients = torch.linalg.pinv(root * trend) @ (root * kernel @ projection)
        detrended = kernel @ projection - trend @ coefficients
        size = detrended.norm().clamp_min(1e-12) / len(rows) ** 0.5
        projection = projection / size
        coefficients = coefficients / size

        def functions(base: Tensor) -> Tensor:
            trend, kernel = trend_and_kernel(self._features(base, self.hyperparameters))
            return torch.cat([trend, kernel @ projection - trend @ coefficients], 1)

        return functions

    def _set_prior(self, d: int, power_mean: Tensor, power_sd: Tensor) -> None:
        """Set the prior of d powers, d log lengthscales, d log linear scales and three others.

        Those are the log lengthscale along the active directions, the log of the rational
        quadratic's shape, and a log factor on the whole linear kernel.
        """
        lengthscale_prior = math.log(_LENGTHSCALE * math.sqrt(d)), _LOG_LENGTHSCALE_SD
        priors = [lengthscale_prior] * d + [_LINEAR_SCALE_PRIOR] * d
        means, sds = zip(*priors, _ACTIVE_LENGTHSCALE_PRIOR, _SHAPE_PRIOR, _LINEAR_FACTOR_PRIOR)
        self._prior_mean = torch.cat([power_mean, power_mean.new_tensor(means)])
        self._prior_sd = torch.cat([power_sd, power_sd.new_tensor(sds)])

    def _features(self, base: Tensor, values: Tensor) -> _Features:
        """The features of `base` (p, d), under hyperparameter `values` in `_set_prior`'s order."""
        d = base.shape[1]
        powers = values[:d]
        log_lengthscales, log_linear_scales = values[d : 2 * d], values[2 * d : 3 * d]
        log_active_lengthscale, log_shape, log_linear_factor = values[-3], values[-2], values[-1]
        u = box_cox(base, powers) - box_cox(self._origin, powers)
        along_axes = u * (-log_lengthscales).exp()
        along_active = u @ self._directions * (-log_active_lengthscale).exp()
        linear = u * (log_linear_scales + log_linear_factor).exp()
        stationary = torch.cat([along_axes, along_active], 1)
        return _Features(stationary, linear, _LEAST_SHAPE + log_shape.exp())

    @staticmethod
    def _kernel(a: _Features, b: _Features) -> Tensor:
        """The rational quadratic (1 + r² / 2α)^−α plus the linear kernel, of shape (p_a, p_b)."""
        root = (2 * a.shape).sqrt()
        squared = squared_distances(a.stationary / root, b.stationary / root)
        return torch.addmm((squared.add_(1).log() * -a.shape).exp(), a.linear, b.linear.T)

    def _optimise(self, base: Tensor, y: Tensor, relative: Tensor, evaluations: int) -> None:
        """Maximise the hyperparameters' posterior by BFGS, in units of their prior sds."""
        contrasts = _whitened_contrasts(relative)

        def objective(points: Tensor, _: Tensor) -> tuple[Tensor, Tensor]:
            standardised = points[0].detach().requires_grad_()
            with torch.enable_grad():
                features = self._features(base, self._prior_mean + self._prior_sd * standardised)
                kernel = self._kernel(features, features)
            if not kernel.isfinite().all():
                return points.new_full((1,), torch.inf), torch.zeros_like(points)
            spectrum = self._decompose(kernel.detach(), y, contrasts)
            [gradient] = torch.autograd.grad(kernel, standardised, self._kernel_gradient(spectrum))
            # The scale keeps the first quasi-Newton steps of a sensible length.
            scale = 1 / math.sqrt(y.numel())
            value = spectrum.loss + 0.5 * points.square().sum()
            return scale * value[None], scale * (gradient + points)

        start = ((self.hyperparameters - self._prior_mean) / self._prior_sd)[None]
        tolerance = _TOLERANCE / math.sqrt(y.numel())
        found = minimise(objective, start, evaluations=evaluations, tolerance=tolerance)[0]
        self.hyperparameters = self._prior_mean + self._prior_sd * found[0]

    def _decompose(self, kernel: Tensor, y: Tensor, contrasts: Tensor) -> _Spectrum:
        """Diagonalise the `kernel` matrix (n, n), and profile out each output's s and n."""
        values, rotation = torch.linalg.eigh(contrasts.T @ kernel @ contrasts)
        values = values.clamp_min(0)
        vectors = contrasts @ rotation
        projections = vectors.T @ y
        squares = projections.square()
        ratio = self._best_ratios(values, squares)
        totals = values[:, None] + ratio
        signal = (squares / totals).mean(0).maximum(self._least_nugget / ratio)
        loss = 0.5 * ((totals * signal).log() + squares / (totals * signal)).sum()
        return _Spectrum(values, vectors, projections, ratio, signal, loss)

    def _best_ratios(self, eigenvalues: Tensor, squares: Tensor) -> Tensor:
        """The n / s (q,) of highest profile likelihood, given y's squared projections."""
        grid = _LOG_RATIOS.to(squares)
        count = len(eigenvalues)
        totals = eigenvalues + grid.exp()[:, None]
        sums = (1 / totals) @ squares
        signals = (sums / count).maximum(self._least_nugget / grid.exp()[:, None])
        losses = count * signals.log() + sums / signals + totals.log().sum(1, keepdim=True)
        # A parabola through the best grid point and its neighbours keeps the loss smooth.
        best = losses.argmin(0, keepdim=True).clamp(1, len(grid) - 2)
        below, here, above = (losses.gather(0, best + side)[0] for side in (-1, 0, 1))
        offset = (below - above) / (2 * (below + above - 2 * here)).clamp_min(1e-12)
        return (grid[best[0]] + (grid[1] - grid[0]) * offset.clamp(-1, 1)).exp()

    def _kernel_gradient(self, spectrum: _Spectrum) -> Tensor:
        """The derivative (n, n) of the loss in the kernel matrix."""
        inverses = 1 / (spectrum.values[:, None] + spectrum.ratio)
        diagonal = inverses.sum(1)
        weights = spectrum.vectors @ (spectrum.projections * inverses / spectrum.signal.sqrt())
        return 0.5 * ((spectrum.vectors * diagonal) @ spectrum.vectors.T - weights @ weights.T)

    def _condition(self, base: Tensor, y: Tensor, relative: Tensor) -> None:
        """Cache what predictions need, and the leave-one-out residuals."""
        self._train = self._features(base, self.hyperparameters)
        kernel = self._kernel(self._train, self._train)
        spectrum = self._decompose(kernel, y, _whitened_contrasts(relative))
        self._signal = spectrum.signal
        self.nugget = spectrum.signal * spectrum.ratio
        inverses = 1 / (spectrum.values[:, None] + spectrum.ratio)
        self._alpha = spectrum.vectors @ (spectrum.projections * inverses)
        precision = spectrum.vectors.square() @ inverses
        self._left_out = self._alpha / precision, self._signal / precision
        self._row_means = kernel @ self._weights
        self._mean_kernel = self._weights @ self._row_means
        self._mean = self._weights @ y
        self._mean_variance = self.nugget / (1 / relative).sum()
        needed = (spectrum.values >= _NEGLIGIBLE * spectrum.ratio.min()).nonzero()[:, 0]
        self._vectors = spectrum.vectors[:, needed]
        self._inverses = inverses[needed]

    def _predict(self, base: Tensor) -> Tensor:
        features = self._features(base, self.hyperparameters)
        cross = self._kernel(features, self._train)
        prior = 1 + features.linear.square().sum(1) - 2 * cross @ self._weights + self._mean_kernel
        cross = cross - self._row_means
        remaining = prior[:, None] - (cross @ self._vectors).square() @ self._inverses
        variance = self._signal * remaining.clamp_min(0) + self._mean_variance
        return torch.stack([self._mean + cross @ self._alpha, variance], -1)


def _whitened_contrasts(relative: Tensor) -> Tensor:
    """A (n, n - 1) whose columns sum to zero, with Aᵀ diag(`relative`) A = I."""
    root = relative.rsqrt()
    reflector = root / root.norm()
    reflector = torch.cat([reflector[:1] + 1, reflector[1:]])
    identity = torch.eye(len(root), dtype=root.dtype, device=root.device)
    householder = identity - 2 * reflector[:, None] * reflector / reflector.square().sum()
    return root[:, None] * householder[:, 1:]


def _active_directions(u: Tensor, y: Tensor, weights: Tensor) -> Tensor:
    """D (d, d) such that ‖δ D‖ is the change in a linear fit of `y`, in units of the largest."""
    u = u - weights @ u
    identity = torch.eye(u.shape[1], dtype=u.dtype, device=u.device)
    moments = (u.T * weights) @ u
    ridge = (_RIDGE * moments.diagonal().mean() + 1e-30) * identity
    coefficients = torch.linalg.solve(moments + ridge, (u.T * weights) @ y)
    values, vectors = torch.linalg.eigh(coefficients @ coefficients.T)
    return vectors * (values.clamp_min(0) / values.max().clamp_min(1e-300)).sqrt()


def _most_informative_rows(relative: Tensor) -> Tensor:
    """The rows for the hyperparameters: the smallest nuggets, and of equal ones the latest."""
    order = relative.flip(0).argsort(stable=True)[:_MOST_FOR_HYPERPARAMETERS]
    return len(relative) - 1 - order
