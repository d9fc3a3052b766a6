"""GPs of counts or binary outcomes that are independent around a smooth mean.

    y_j ~ a family from `count_families`, with latent value f_j(x) ~ GP

Each output is a generalised linear model in the inputs and in the leading eigenfunctions of a
stationary kernel. The two groups of coefficients have prior variances that maximise the evidence
(MacKay 1992, doi:10.1162/neco.1992.4.3.415), shrunk towards those of the other outputs. Laplace's
method integrates f out, and also gives the leave-one-out predictions that choose the family.
"""

import copy

import numpy as np
import torch
from linear_operator.utils.cholesky import psd_safe_cholesky
from torch import Generator, Tensor

from lfi_torch._utils.randomness import next_seed, normal
from lfi_torch.surrogates.descent import Descent, OwnSteps
from lfi_torch.surrogates.gp.count_families import Counts, Family, are_counts, possible_families
from lfi_torch.surrogates.gp.principal import PrincipalComponentGP
from lfi_torch.surrogates.gp.shared_kernel import SharedKernel
from lfi_torch.surrogates.inputs import power_prior_of
from lfi_torch.surrogates.laplace import laplace
from lfi_torch.surrogates.latent_gaussian import ALL, LatentGaussianSurrogate, Latents, moments_of
from lfi_torch.surrogates.transforms import SquareRoot, Transform
from lfi_torch.surrogates.weighted import Fitted, best_held_out, discounted

_EIGENFUNCTIONS = 40  # in each regression, whose cost is cubic in their number
_CENTRES = 8 * _EIGENFUNCTIONS  # Nyström's method is accurate only for the leading eigenfunctions
_POOLING = 2.0  # the other outputs count in a prior variance as this many coefficients
_CONSTANT_VARIANCE = 100.0  # a vague prior
_NEWTON_STEPS = 4  # between choices of the family; each choice starts near its optimum
_SWEEPS = 3  # of the family and then the coefficients, in a full fit
_LARGEST_LATENT = 30  # the link has saturated there, and scipy can still draw the integers


class CountGP(LatentGaussianSurrogate):
    """GPs of counts, with a binomial, Poisson or negative binomial likelihood.

    Args:
        inputs: see `WeightedSurrogate`.
        kernel: a fitted kernel of those inputs. By default it is fitted to the counts' roots.
        largest: a count that the family must allow, even if no simulation has reached it.

    Examples:
        >>> x = torch.linspace(0, 3, 60)[:, None]
        >>> counts = np.random.default_rng(0).poisson(100 * x + 10)
        >>> gp = lfi.surrogates.CountGP().fit(x, counts)
        >>> round(gp.posterior(torch.tensor([[1.0]])).mean.item(), -1)
        110.0
    """

    structure = "counts"
    coefficients: Tensor  # (k, p), for p basis functions
    roots: Tensor  # (p, k, p): an output's R, where R Rᵀ is the covariance of its coefficients
    prior_variances: Tensor  # (k, 3): of the constant, the slopes and the eigenfunctions
    family_options: Tensor
    left_out: Tensor  # (2, n, k)
    used_weights: Tensor  # (n,)

    def __init__(
        self,
        *,
        inputs: Transform | None = None,
        kernel: SharedKernel | None = None,
        largest: float = 0.0,
    ) -> None:
        super().__init__(inputs)
        self._given_kernel = [] if kernel is None else [copy.deepcopy(kernel)]
        self._largest = largest

    @property
    def family(self) -> Family:
        """The family that predicts held-out rows best."""
        size, bounded = self.family_options.tolist()
        return Family(size, bool(bounded))

    def latent(self, u: Tensor) -> tuple[Tensor, Tensor]:
        """The mean and variance (n, k) of f at `u` (n, d)."""
        return self._predict(self.basis(u))

    def latent_covariance(self, a: Tensor, b: Tensor, which: Latents = ALL) -> Tensor:
        """The covariance (..., which, n, m) of f at `a` (..., n, d) and `b` (..., m, d)."""
        roots = self.roots.transpose(0, 1)[which]
        left, right = (self.basis(part)[..., None, :, :] @ roots for part in (a, b))
        return left @ right.mT

    def latent_held_out(self) -> tuple[Tensor, Tensor]:
        """The mean and variance (n, k) of f, with each row's own Laplace term removed."""
        return self.left_out[0], self.left_out[1]

    def nugget(self, u: Tensor, mean: Tensor) -> Tensor:
        """The inverse (n, k) of one count's Fisher information about f."""
        family = self.family
        expected = family.mean(mean)
        return 1 / family.derivatives(expected, family.totals(expected), mean)[1].clamp_min(1e-9)

    def likelihood(self, y: Tensor, u: Tensor, mean: Tensor) -> Counts:
        """The fitted family."""
        return Counts(self.family, y)

    def held_out(self) -> Tensor:
        """Each training row's leave-one-out log probability (n,)."""
        return self._held_out_under(self.family)

    def draw(self, f: Tensor, generator: Generator) -> Tensor:
        """A count for each latent value in `f`."""
        means = self.family.mean(f.detach().clamp(max=_LARGEST_LATENT)).cpu().numpy()
        rng = np.random.default_rng(next_seed(generator))
        return f.new_tensor(self.family.distribution(means).rvs(size=f.shape, random_state=rng))

    def _checked(self, x: object, y: object) -> tuple[Tensor, Tensor]:
        x, y = super()._checked(x, y)
        if not are_counts(y):
            raise ValueError("CountGP needs counts: y must hold integers from zero up.")
        return x, y

    def _can_continue(self, x: Tensor, y: Tensor) -> bool:
        return super()._can_continue(x, y) and self.family.allows(float(y.max()))

    def _build(self, x: Tensor, y: Tensor, generator: Generator) -> None:
        [kernel] = self._given_kernel or [SharedKernel(power_prior_of(self.x_scaling, x))]
        self.basis = _Eigenfunctions(copy.deepcopy(kernel).to(x))

    @torch.no_grad()
    def _train(self, x: Tensor, y: Tensor, generator: Generator, thorough: bool) -> None:
        if self._untrained:
            self._initialise(x, y)
        for _ in range(_SWEEPS if thorough else 1):
            self._sweep()

    @torch.no_grad()
    def _descent(self, x: Tensor, y: Tensor, generator: Generator) -> Descent:
        if self._untrained:
            self._initialise(x, y)
        else:
            self._take_weights(self.basis(x))
        return OwnSteps(
            x, y, generator, _SWEEPS, lambda: -self.held_out().mean(), lambda _: self._sweep()
        )

    def _initialise(self, x: Tensor, y: Tensor) -> None:
        """Make the basis, and fit a family that is a safe start."""
        if not self._given_kernel:
            pilot = PrincipalComponentGP(scale=SquareRoot(1.0), inputs=self.x_scaling)
            self.basis.kernel = pilot.update(self.train_x, y, None, self.train_weights).gp.kernel
        self.basis.fit(x, self.train_weights)
        self.keep(prior_variances=y.new_tensor([_CONSTANT_VARIANCE, 1, 1]).repeat(y.shape[1], 1))
        self.keep(used_weights=self.train_weights.clone())
        family = self._families()[0]
        self._fit(self.basis(x), family, family.link((y + 0.5) / (1 + family.bounded)))

    def _families(self) -> list[Family]:
        return possible_families(max(float(self.train_y.max()), self._largest))

    def _sweep(self) -> bool:
        """Choose the family for the present means, and refit. It never claims to have converged."""
        design, families = self.basis(self.x_scaling(self.train_x)), self._families()
        self._take_weights(design)
        weights = self.train_weights.square()
        # AIC's penalty for a chosen size, without which a near-Poisson family would win by chance.
        scores = [self._held_out_under(f) - (not f.poisson) / weights.sum() for f in families]
        best = families[best_held_out(scores, weights)]
        self._fit(design, best, best.link(self.family.mean(self._fitted_latents(design))))
        return False

    def _take_weights(self, design: Tensor) -> None:
        """Discount the light rows only as far as they are overdispersed about the model's means."""
        y, family, weights = self.train_y, self.family, self.train_weights
        if len(self.used_weights) != len(y):
            self.used_weights = weights.clone()
        self._leave_one_out(design)
        slope, curvature = family.derivatives(y, family.totals(y), self.left_out[0])
        dispersion = (slope.square().sum(1) + 1) / (curvature.sum(1) + 1)
        self.used_weights = discounted(weights, dispersion)

    def _fit(self, design: Tensor, family: Family, f: Tensor) -> None:
        """Iteratively reweighted least squares on the `design` (n, p), from latents `f` (n, k)."""
        y, weights = self.train_y, self.used_weights[:, None]
        self.keep(family_options=y.new_tensor([family.size, family.bounded]))
        d = len(self.basis.kernel.powers)
        groups = torch.tensor([0] + [1] * d + [2] * (design.shape[1] - d - 1), device=y.device)
        identity = torch.eye(design.shape[1]).to(y)
        for step in range(_NEWTON_STEPS):
            if step:
                self._update_prior_variances(groups)
            slope, curvature = family.derivatives(y, family.totals(y), f)
            curvature = curvature.maximum(slope.abs() / 2)  # which bounds the step
            precision = (design.T * (weights * curvature).T[:, None]) @ design
            precision = precision + (1 / self.prior_variances[:, groups]).diag_embed()
            root = psd_safe_cholesky(precision, max_tries=8)
            roots = torch.linalg.solve_triangular(root, identity, upper=False).mT
            moments = (weights * (curvature * f + slope)).T @ design
            self.keep(coefficients=(roots @ (roots.mT @ moments[..., None]))[..., 0])
            self.keep(roots=roots.transpose(0, 1).contiguous())
            f = self._fitted_latents(design)
        self._leave_one_out(design)

    def _fitted_latents(self, design: Tensor) -> Tensor:
        return (design @ self.coefficients.T).clamp(-_LARGEST_LATENT, _LARGEST_LATENT)

    def _update_prior_variances(self, groups: Tensor) -> None:
        """MacKay's update: a group's sum of squares over its well-determined coefficients."""
        membership = torch.nn.functional.one_hot(groups).to(self.coefficients)
        variances = self.roots.square().sum(2).T
        determined = (1 - variances / self.prior_variances[:, groups]).clamp_min(0) @ membership
        squares = self.coefficients.square() @ membership
        pooled = (squares.sum(0) / determined.sum(0).clamp_min(1e-9)).clamp_min(1e-8)
        updated = (squares + _POOLING * pooled) / (determined + _POOLING)
        self.prior_variances = torch.cat([self.prior_variances[:, :1], updated[:, 1:]], 1)

    def _predict(self, design: Tensor) -> tuple[Tensor, Tensor]:
        factors = (design @ self.roots.flatten(1)).view(len(design), *self.coefficients.shape)
        variance = torch.linalg.vector_norm(factors, dim=2).square() + 1e-12
        return design @ self.coefficients.T, variance

    def _leave_one_out(self, design: Tensor) -> None:
        y, family, weights = self.train_y, self.family, self.used_weights[:, None]
        mean, variance = self._predict(design)
        slope, curvature = family.derivatives(y, family.totals(y), mean)
        variance = variance / (1 - weights * curvature * variance).clamp_min(1e-3)
        mean = (mean - weights * slope * variance).clamp(-_LARGEST_LATENT, _LARGEST_LATENT)
        self.keep(left_out=torch.stack([mean, variance]))

    def _held_out_under(self, family: Family) -> Tensor:
        """Each row's held-out log probability (n,), with the same means under `family`."""
        mean, variance = self.latent_held_out()
        mean = family.link(self.family.mean(mean))
        return laplace(Counts(family, self.train_y[None]), mean, variance).log_marginal

    @property
    def _width(self) -> int:
        return 2 * len(self.coefficients)

    def _sample(self, x: Tensor, n: int, generator: Generator) -> Tensor:
        mean, variance = self.latent(x.reshape(-1, x.shape[-1]))
        f = mean + variance.sqrt() * normal(n, *mean.shape, generator=generator, like=x)
        return self.draw(f, generator).reshape(n, *x.shape[:-1], -1)

    def _outputs(self, u: Tensor, mean: Tensor, f: Tensor, normals: Tensor | None) -> Tensor:
        """A count has no gradient, so its noise is normal here, with the right variance."""
        counts = self.family.mean(f.clamp(max=_LARGEST_LATENT))
        if normals is None:
            return counts
        return counts + (self.family.variance(counts) + 1e-12).sqrt() * normals

    def _moments(self, u: Tensor, observation_noise: bool) -> tuple[Tensor, Tensor]:
        family, latent = self.family, self.latent(u)
        mean, variance = moments_of(lambda f: self._outputs(u, f, f, None), *latent)
        # The mean of the counts' variance, which is quadratic in their mean.
        noise = family.variance(mean) + (-variance if family.bounded else variance) / family.size
        return mean, variance + observation_noise * noise


class _Eigenfunctions(Fitted):
    """From inputs (..., d) to a constant, d linear features, and Nyström's eigenfunctions of the
    stationary kernel, less their linear trend."""

    centres: Tensor
    projection: Tensor
    trend: Tensor

    def __init__(self, kernel: SharedKernel) -> None:
        super().__init__()
        self.kernel = kernel

    def fit(self, u: Tensor, weights: Tensor) -> None:
        rows = weights.argsort(descending=True, stable=True)[:_CENTRES]
        self.keep(centres=self.kernel.features(u[rows]).stationary)
        root = (weights[rows] / weights.sum()).pow(0.25)[:, None]
        linear, matrix = self._parts(u[rows])
        values, vectors = torch.linalg.eigh(root * matrix * root.T)
        kept = (values > 1e-12 * values[-1]).nonzero()[-_EIGENFUNCTIONS:, 0]
        projection = root * vectors[:, kept] / values[kept].sqrt()
        trend = torch.linalg.pinv(root * linear) @ (root * matrix @ projection)
        size = (matrix @ projection - linear @ trend).norm().clamp_min(1e-12) / len(rows) ** 0.5
        self.keep(projection=projection / size, trend=trend / size)

    def forward(self, u: Tensor) -> Tensor:
        linear, matrix = self._parts(u)
        return torch.cat([linear, matrix @ self.projection - linear @ self.trend], -1)

    def _parts(self, u: Tensor) -> tuple[Tensor, Tensor]:
        features = self.kernel.features(u)
        slopes = features.linear * (-self.kernel.log_linear_factor).exp()
        matrix = features.stationary_kernel(features._replace(stationary=self.centres))
        return torch.cat([torch.ones_like(slopes[..., :1]), slopes], -1), matrix
