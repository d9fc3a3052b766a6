"""An emulator of many outputs through their principal components.

    t(y) = centre + Σ_j f_j(x) basis_j,    f_j ~ GP

as in Higdon et al. (2008, doi:10.1198/016214507000000888). The scale t is linear, a square root, a
logarithm or a logit. The components are orthonormal once each output is divided by its unit, which
is the size of the errors that matter. Their GPs share one kernel (see `shared_kernel`), so the cost
is linear in the number of outputs.
"""

from typing import Any

import torch
from torch import Generator, Tensor

from lfi_torch._utils.numerics import LOG_2PI
from lfi_torch.surrogates.descent import Descent
from lfi_torch.surrogates.gp.residuals import Correlation
from lfi_torch.surrogates.gp.shared_kernel import KernelDescent, SharedKernelGP
from lfi_torch.surrogates.inputs import power_prior_of
from lfi_torch.surrogates.laplace import LatentLikelihood
from lfi_torch.surrogates.latent_gaussian import ALL, LatentGaussianSurrogate, Latents, moments_of
from lfi_torch.surrogates.transforms import Scale, Transform

MOST_COMPONENTS = 50  # bounds the cost; the rest are counted in `truncation`
_LEAST_VARIANCE = 1e-3  # of a component that is kept, in squared units
LEAST_NUGGET = 1e-4  # in the same units
_SHRINKAGE = 0.2  # of the errors' covariance, towards errors that are independent between outputs
_MOST_ROWS = 1200  # the eigendecomposition is cubic in their number
_LEAST_WEIGHT = 1e-10  # a lighter row adds only rounding error
_UNITS_PER_SD = 30  # by default, an output's unit is its sd divided by this
_QUICK_EVALUATIONS, _FULL_EVALUATIONS = 15, 40  # of the marginal likelihood


class PrincipalComponentGP(LatentGaussianSurrogate):
    """GPs of the principal components of many outputs that have little or no noise.

    Args:
        scale: t. By default the outputs' own.
        unit: (k,), on that scale. By default a thirtieth of each output's sd.
        correlation: of the errors that matter, between the outputs. By default there is none.
        inputs: see `WeightedSurrogate`.
        start: hyperparameters to begin from, as from another fit.
        evaluations: the most of the marginal likelihood. By default `update` makes few.

    Attributes:
        centre: (k,).
        basis: (q, k).
        components: (n, q), of the training rows.
        rows: the training rows that are heavy enough to have been used.
        truncation: the variance that the components leave out, summed over the outputs.

    Examples:
        >>> x = torch.linspace(0, 3, 20)[:, None]
        >>> curves = (x + torch.linspace(0, 1, 500)).sin()
        >>> gp = lfi.surrogates.PrincipalComponentGP().fit(x, curves)
        >>> round(gp.posterior(torch.tensor([[1.0]])).mean[0, 0].item(), 2)  # sin(1)
        0.84
    """

    centre: Tensor
    basis: Tensor
    components: Tensor
    rows: Tensor
    truncation: Tensor
    unit: Tensor
    curvatures: Tensor  # (k, q): each output's part in the information about each component

    def __init__(
        self,
        *,
        scale: Scale | None = None,
        unit: Tensor | None = None,
        correlation: Correlation | None = None,
        inputs: Transform | None = None,
        start: Tensor | None = None,
        evaluations: int | None = None,
    ) -> None:
        super().__init__(inputs)
        self.scale = scale or Scale()
        self._given_unit, self._given_start, self._evaluations = unit, start, evaluations
        self._given_correlation = [correlation]  # in a list, which hides it from `state_dict`

    def latent(self, u: Tensor) -> tuple[Tensor, Tensor]:
        """The components' mean and variance (n, q), without the nugget, at `u` (n, d)."""
        return self.gp.predict(u)

    def latent_covariance(self, a: Tensor, b: Tensor, which: Latents = ALL) -> Tensor:
        """The components' covariance (..., which, n, m) at `a` (..., n, d) and `b` (..., m, d)."""
        return self.gp.covariance(a, b, which)

    def latent_held_out(self) -> tuple[Tensor, Tensor]:
        """The components' leave-one-out mean and variance (n, q), without the nugget."""
        gp, rows = self.gp, self.rows
        mean = variance = self.components
        if len(rows) < len(self.train_x):
            mean, variance = gp.predict(self.x_scaling(self.train_x))
        own = (gp.left_out[1] - gp.nugget / gp.weights[:, None]).clamp_min(1e-12)
        return mean.index_copy(0, rows, gp.y - gp.left_out[0]), variance.index_copy(0, rows, own)

    def nugget(self, u: Tensor, mean: Tensor) -> Tensor:
        """The components' nugget (n, q)."""
        return self.gp.nugget.expand_as(mean)

    def likelihood(self, y: Tensor, u: Tensor, mean: Tensor) -> LatentLikelihood:
        """Normal errors on the scale t."""
        return _NormalErrors(self, y, self._noise_sd(u, mean))

    def options_for_refit(self) -> dict[str, Any]:
        """The options under which another fit keeps this one's scales and its kernel."""
        kept = {"scale": self.scale, "unit": self.unit, "inputs": self.x_scaling}
        if (correlation := self._given_correlation[0]) is not None:
            kept["correlation"] = correlation
        return kept | {"start": self.gp.kernel.hyperparameters, "evaluations": 0}

    def on_scale(self, f: Tensor) -> Tensor:
        """t(y) (..., k), from the components `f` (..., q)."""
        return self.centre + f @ self.basis

    def decoded(self, f: Tensor) -> Tensor:
        """y (..., k), from the components `f` (..., q)."""
        return self.scale.inverse(self.on_scale(f))

    def _noise_sd(self, u: Tensor, mean: Tensor) -> Tensor:
        """The sd (n or 1, k) of t(y) about the emulated function."""
        left_out = self.unit.square() * self.truncation / len(self.unit)
        return (self.nugget(u[:1], mean[:1]) @ self.basis.square() + left_out + 1e-300).sqrt()

    def _build(self, x: Tensor, y: Tensor, generator: Generator) -> None:
        self.gp = SharedKernelGP(power_prior_of(self.x_scaling, x))
        self.correlation = (self._given_correlation[0] or Correlation(y)).to(y.device)
        self.scale.to(y)
        if self._given_start is not None:
            self.gp.kernel.hyperparameters = self._given_start.to(x)
        unit = self._given_unit
        if unit is None:
            unit = self.scale(y).std(0) / _UNITS_PER_SD
            unit = unit.where(unit > 0, LEAST_NUGGET)
        self.keep(unit=unit.to(y))

    @torch.no_grad()
    def _train(self, x: Tensor, y: Tensor, generator: Generator, thorough: bool) -> None:
        usual = _FULL_EVALUATIONS if thorough else _QUICK_EVALUATIONS
        self._fit(x, y, usual if self._evaluations is None else self._evaluations)

    @torch.no_grad()
    def _descent(self, x: Tensor, y: Tensor, generator: Generator) -> Descent:
        self._fit(x, y, evaluations=0)
        return KernelDescent(self.gp, generator)

    def _fit(self, x: Tensor, y: Tensor, evaluations: int) -> None:
        self._fit_mean(x, y, self.train_weights, evaluations)
        # The GPs take the components' errors to be uncorrelated, so the components are rotated to
        # make that true. The outputs that are easy to emulate then keep their precision.
        gp, directions = self.gp, self.correlation.power(self.basis / self.unit, -0.5)
        rotation = _decorrelating(directions, gp.left_out[0], gp.left_out[1])
        self.keep(basis=rotation.T @ self.basis, components=self.components @ rotation)
        self.keep(curvatures=(rotation.T @ directions).square().T)
        gp.y = gp.y @ rotation
        gp.condition()

    def _fit_mean(self, x: Tensor, y: Tensor, weights: Tensor, evaluations: int) -> None:
        """A weighted PCA of the whitened outputs, and GPs of the components of the heavy rows."""
        white = self.correlation.power(self.scale(y) / self.unit, -0.5)
        shares = weights / weights.sum()
        centre = shares @ white
        weighted = self._filtered(shares.sqrt()[:, None] * (white - centre), shares / weights)
        _, singular_values, directions = torch.linalg.svd(weighted, False)
        variances = singular_values.square()
        q = min(max(int((variances > _LEAST_VARIANCE).sum()), 1), MOST_COMPONENTS)
        count = max(int((weights > _LEAST_WEIGHT).sum()), 2 * x.shape[1] + 2)
        rows = weights.argsort(descending=True, stable=True)[: min(count, _MOST_ROWS)].sort().values
        self.keep(
            rows=rows,
            centre=self.correlation.power(centre, 0.5) * self.unit,
            basis=self.correlation.power(directions[:q], 0.5) * self.unit,
            components=(white - centre) @ directions[:q].T,
            curvatures=directions[:q].square().T,
            truncation=variances[q:].sum(),
        )
        used = weights[rows].clamp_min(_LEAST_WEIGHT)
        self.gp.take(x[rows], self.components[rows], used, self._least_nugget)
        self.gp.optimise(evaluations)
        self.gp.condition()

    def _filtered(self, weighted: Tensor, noise: Tensor) -> Tensor:
        """`weighted` (n, k), without what its rows' `noise` (n,) could explain."""
        return weighted

    @property
    def _least_nugget(self) -> float:
        return LEAST_NUGGET

    @property
    def _width(self) -> int:
        return sum(self.basis.shape)

    def _outputs(self, u: Tensor, mean: Tensor, f: Tensor, normals: Tensor | None) -> Tensor:
        if normals is None:
            return self.decoded(f)
        noise = self._noise_sd(u, mean) * self.correlation.power(normals, 0.5)
        return self.scale.inverse(self.on_scale(f) + noise)

    def _moments(self, u: Tensor, observation_noise: bool) -> tuple[Tensor, Tensor]:
        mean, variance = self.latent(u)
        variance = variance @ self.basis.square()
        if observation_noise:
            variance = variance + self._noise_sd(u, mean).square() * self.correlation.diagonal
        return moments_of(self.scale.inverse, self.on_scale(mean), variance)


class _NormalErrors(LatentLikelihood):
    """t(y) ~ N(centre + f basis, D R D), with the sds D (n or 1, k), for `y` (m, n or 1, k)."""

    def __init__(self, emulator: PrincipalComponentGP, y: Tensor, sd: Tensor) -> None:
        self._emulator, self._values, self._sd = emulator, emulator.scale(y), sd
        log_determinant = (2 * sd.log() + LOG_2PI).sum(1) + emulator.correlation.log_determinant
        self._constant = emulator.scale.log_slope(y).sum((0, 2)) - len(y) * log_determinant / 2

    def log_prob(self, f: Tensor) -> Tensor:
        return self._parts(f)[0]

    def expansion(self, f: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        emulator = self._emulator
        value, by_output = self._parts(f)
        curvature = len(by_output) * (emulator.unit / self._sd).square() @ emulator.curvatures
        return value, (by_output.sum(0) / self._sd) @ emulator.basis.T, curvature.expand_as(f)

    def residuals(self, f: Tensor) -> Tensor:
        return self._emulator.correlation.power(self._errors(f)[:, 0], -0.5)

    def _errors(self, f: Tensor) -> Tensor:
        return (self._values - self._emulator.on_scale(f)) / self._sd

    def _parts(self, f: Tensor) -> tuple[Tensor, Tensor]:
        """The log density (n,), and R⁻¹ times the standardised errors (m, n, k)."""
        z = self._errors(f)
        weighted = self._emulator.correlation.power(z, -1)
        return self._constant - 0.5 * (z * weighted).sum((0, 2)), weighted


def _decorrelating(basis: Tensor, residuals: Tensor, variances: Tensor) -> Tensor:
    """The principal axes (q, q) of the leave-one-out `residuals` (n, q) along `basis` (q, k)."""
    residuals = residuals * (variances / variances.mean(0)).mean(1, True).rsqrt()
    covariance = residuals.T @ residuals / len(residuals)
    by_output = ((covariance @ basis) * basis).sum(0)
    covariance = covariance.lerp((basis * by_output) @ basis.T, _SHRINKAGE)
    return torch.linalg.eigh(covariance).eigenvectors.flip(1)
