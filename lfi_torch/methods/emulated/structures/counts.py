"""The likelihood of counts or binary outcomes that are independent around a smooth mean.

    y_j ~ a family from `count_families`, with latent value f_j(θ) ~ GP

Each output is a generalised linear model in the inputs and in the leading eigenfunctions of a
stationary kernel. The two groups of coefficients have prior variances that maximise the evidence
(MacKay 1992, doi:10.1162/neco.1992.4.3.415), shrunk towards those of the other outputs. Laplace's
method integrates f out, and also gives the leave-one-out predictions that choose the family.
"""

from collections.abc import Callable

import numpy as np
import torch
from linear_operator.utils.cholesky import psd_safe_cholesky
from torch import Generator, Tensor

from lfi_torch._utils.numerics import in_chunks
from lfi_torch._utils.randomness import next_seed, normal, seeded
from lfi_torch.methods.emulated.structures.base import (
    HELD_OUT_DRAWS,
    MOST_HELD_OUT,
    Data,
    DesignPart,
    Likelihood,
    MeanCovariance,
)
from lfi_torch.methods.emulated.structures.count_families import Family, possible_families
from lfi_torch.methods.emulated.structures.locality import (
    best_rows,
    relative_nuggets,
    tempering_power,
    trusted_uncertainty,
)
from lfi_torch.methods.emulated.structures.normalisation import Normalisation
from lfi_torch.methods.emulated.structures.smooth import SmoothLikelihood
from lfi_torch.posterior.checks import HeldOut
from lfi_torch.problem.arrays import Array
from lfi_torch.problem.noise.base import quantile_residuals

_EIGENFUNCTIONS = 40  # in each regression, whose cost is cubic in their number
_POOLING = 2.0  # the other outputs count in a prior variance as this many coefficients
_NEAR_SHARE = 0.6  # of the simulations, which always count fully; noisy outputs need many
_DESIGN_POWER = 0.3  # of the tempered posterior; slopes are learnt best from a wide design
_FROM_POSTERIOR = 0.95  # of a round; the rest continues the initial design, to find other modes
_GREEDY = 0.6  # the share of the posterior points that is chosen to reduce the emulator's variance
_GREEDY_OUTPUTS = 6  # the least certain outputs guide that choice, to bound its cost
_PRIOR_VARIANCES = 100.0, 1.0, 1.0  # at first: of the constant, the slopes and the eigenfunctions
_COLD_STEPS, _WARM_STEPS = 6, 4  # of reweighted least squares; a refit starts near its optimum
_STARTING_OFFSET = 0.3  # added to the counts for the first latent values, so that log 0 is avoided
# Bounds on f, where the link has saturated: in the fit, and lower where scipy must draw integers.
_LARGEST_LATENT, _LARGEST_DRAWN_LATENT = 40, 30
_LARGEST_SHIFT = 3  # in f, of the single Newton step towards the data, which may overshoot
_MOST_JITTERS = 8  # tenfold increases of a Cholesky factorisation's jitter; counts can be huge
_LEAST_UNEXPLAINED = 1e-3  # one minus a leverage, which keeps a leave-one-out variance finite
_LEAST_LOG_PROB = -50.0  # for each output, so that one outlying simulation cannot choose the family
_CHUNK_VALUES = 2**19  # points times coefficients in one pass, which bounds the memory


class CountLikelihood(Likelihood):
    """A GP model of the counts in `data`, with the kernel of a `smooth` fit to them."""

    structure = "counts"

    # Each call of `_fit` sets these, for p basis functions.
    _coefficients: Tensor  # (k, p)
    _roots: Tensor  # (k, p, p): R, such that R Rᵀ is the covariance of an output's coefficients
    _flat_roots: Tensor  # (p, k p): the same, arranged for one matrix product
    _left_out: tuple[Tensor, Tensor]  # (n, k): f's mean and variance, from the other simulations
    _observed_sums: tuple[Tensor, Tensor]  # (k,): the sufficient statistics Σ y and Σ a(y)
    _log_likelihoods: Tensor  # (n,), of the data at each simulation's held-out f

    def __init__(self, data: Data, smooth: SmoothLikelihood) -> None:
        self._data = data
        self._observed = data.raw_observed[:, data.columns]
        self._basis = smooth.emulator.basis_functions(_EIGENFUNCTIONS)
        design = self._basis(data.x)
        y = data.counts
        d = len(data.inputs)
        # The constant, the linear terms and the eigenfunctions each have a prior variance.
        self._groups = torch.tensor([0] + [1] * d + [2] * (design.shape[1] - d - 1))
        self._prior_variances = y.new_tensor(_PRIOR_VARIANCES).repeat(y.shape[1], 1)
        families = possible_families(float(max(y.max(), self._observed.max())))
        self.family = families[0]
        start = (y + 0.5) / 2 if self.family.bounded else y + _STARTING_OFFSET
        self._f = self.family.link(start)  # (n, k): the latent values at the simulations

        near = smooth.weights
        self._fit(design, near, _COLD_STEPS)
        for _ in range(2):  # the family and the simulations' weights each depend on the other
            best = max(families, key=lambda family: self._score(family, near))
            near, weights = self._local_weights()
            self._f = best.link(self.family.mean(self._f))
            self.family = best
            self._fit(design, weights, _WARM_STEPS)

        self.held_out_log_density = self._held_out_under(self.family)
        rows = best_rows(self._log_likelihoods)
        mean, variance = self._left_out
        # The information (k,) that the data hold on each latent value, near the posterior.
        self._curvature = self.family.derivatives(*self._observed_sums, mean[rows])[1].mean(0)
        self._trusted_variance = trusted_uncertainty(variance[rows] @ self._curvature)
        self.models = {f"independent {self.family} counts around a smooth mean": 1.0}
        self.notes = [f"Modelled the outputs as {next(iter(self.models))}."]

    def log_likelihood(self, x: Tensor) -> Tensor:
        """The log-likelihood (n,) at scaled points `x` (n, d), with the trust region's penalty."""

        def evaluate(rows: Tensor) -> Tensor:
            mean, variance = self._predict(self._basis(rows))
            excess = (variance @ self._curvature - self._trusted_variance).clamp_min(0)
            return self.family.marginal(*self._observed_sums, mean, variance).sum(1) - 0.5 * excess

        return in_chunks(evaluate, x, _CHUNK_VALUES // self._coefficients.numel() + 1)

    def normalisation(self, best: Tensor) -> Normalisation:
        """The family's constant, which does not depend on the parameters."""
        # Only the family's size is estimated beside the means, from all the outputs together.
        variance = len(self._observed) / len(self._data.x)
        constant = float(self.family.constant(self._observed).sum())
        return Normalisation(constant, variance, self._data.sample_space()[0])

    def draw_outputs(self, x: Tensor, generator: Generator) -> Tensor:
        """Counts (n, all outputs) from the fitted family."""
        mean, variance = self._predict(self._basis(x))
        f = mean + variance.sqrt() * normal(*mean.shape, generator=generator)
        draws = self._draw(f, np.random.default_rng(next_seed(generator)))
        return self._data.in_place(torch.from_numpy(draws).to(f))

    def design_parts(self, progress: float) -> list[DesignPart]:
        """Nearly all of a round comes from the tempered posterior."""
        # One simulation is a single draw, so many observed draws must not pull the design tight.
        most = min(_DESIGN_POWER, 2 / len(self._data.observed))
        power = tempering_power(self._log_likelihoods, len(self._data.inputs), most)
        return [DesignPart(self.log_likelihood, power, _FROM_POSTERIOR, _GREEDY)]

    def mean_covariance(self, x: Tensor) -> MeanCovariance:
        """The uncertainty of the least certain latent values, beside their sampling noise."""
        design = self._basis(x)
        mean, variance = self._predict(design)
        expected = self.family.mean(mean)
        _, curvature = self.family.derivatives(expected, self.family.totals(expected), mean)
        curvature = curvature.clamp_min(1e-9)
        chosen = (variance * curvature).mean(0).argsort(descending=True)[:_GREEDY_OUTPUTS]
        factors = design @ self._roots[chosen]
        noise = 1 / curvature.T[chosen]
        return MeanCovariance(factors @ factors.mT, noise, noise)

    def error_covariance(self, x: Tensor) -> Tensor:
        """The covariance (n, n) of the log-likelihood's error, to first order."""
        design = self._basis(x)
        mean, variance = self._predict(design)
        slope, curvature = self.family.derivatives(*self._observed_sums, mean)
        factors = (design @ self._roots) * (slope / (1 + variance * curvature)).T[..., None]
        factors = factors.transpose(0, 1).flatten(1)
        return factors @ factors.T

    def residuals(self, x: Tensor) -> Tensor:
        """The counts' quantile residuals (m, all outputs) at `x` (1, d)."""
        mean, variance = self._predict(self._basis(x))
        slope, curvature = self.family.derivatives(*self._observed_sums, mean)
        shift = variance * slope / (1 + variance * curvature)
        fitted = self.family.mean(mean + shift.clamp(-_LARGEST_SHIFT, _LARGEST_SHIFT))
        law = self.family.distribution(fitted.numpy())
        return self._data.in_place(quantile_residuals(law, self._observed))

    def held_out(self, nearest: Callable[[Tensor], Tensor]) -> HeldOut:
        """Leave-one-out predictions of the most informative counts."""
        rows = nearest(self._data.x)
        rng = np.random.default_rng(0)
        chosen = self._curvature.argsort(descending=True)[:MOST_HELD_OUT].sort().values
        y = self._data.counts[rows][:, chosen]
        mean, variance = (moment[rows][:, chosen] for moment in self._left_out)
        f = mean + variance.sqrt() * normal(HELD_OUT_DRAWS, *mean.shape, generator=seeded(0))
        draws = self._draw(f, rng)
        # Jitter makes the ranks of a correct discrete prediction uniform.
        values = y.numpy() + rng.uniform(-0.5, 0.5, y.shape)
        draws = draws + rng.uniform(-0.5, 0.5, draws.shape)
        return HeldOut(values, draws, [f"output {j}" for j in self._data.columns[chosen].tolist()])

    def _draw(self, f: Tensor, rng: np.random.Generator) -> Array:
        """A count for each latent value in `f`."""
        means = self.family.mean(f.clamp(max=_LARGEST_DRAWN_LATENT))
        return self.family.distribution(means.numpy()).rvs(size=f.shape, random_state=rng)

    def _predict(self, design: Tensor) -> tuple[Tensor, Tensor]:
        """The mean and variance (n, k) of f."""
        factors = (design @ self._flat_roots).view(len(design), *self._coefficients.shape)
        return design @ self._coefficients.T, torch.linalg.vector_norm(
            factors, dim=2
        ).square() + 1e-12

    def _fit(self, design: Tensor, weights: Tensor, steps: int) -> None:
        """Fit every output to the `design` (n, p), with `weights` (n,) on the simulations."""
        for step in range(steps):
            self._newton_step(design, weights)
            if step < steps - 1:
                self._update_prior_variances()
        self._flat_roots = self._roots.transpose(0, 1).flatten(1)
        self._left_out = self._leave_one_out(design, weights)
        self._observed_sums = self._observed.sum(0), self.family.totals(self._observed).sum(0)
        self._log_likelihoods = self.family.log_prob(*self._observed_sums, self._left_out[0]).sum(1)

    def _newton_step(self, design: Tensor, weights: Tensor) -> None:
        """One step of iteratively reweighted least squares."""
        y = self._data.counts
        slope, curvature = self.family.derivatives(y, self.family.totals(y), self._f)
        curvature = curvature.maximum(slope.abs() / 2)  # which bounds the step
        weighted = design.T * (weights[:, None] * curvature).T[:, None]
        prior_precisions = 1 / self._prior_variances[:, self._groups]
        precision = weighted @ design + prior_precisions.diag_embed()
        root = psd_safe_cholesky(precision, max_tries=_MOST_JITTERS)
        identity = torch.eye(design.shape[1], dtype=y.dtype)
        self._roots = torch.linalg.solve_triangular(root, identity, upper=False).mT
        moments = (weights[:, None] * (curvature * self._f + slope)).T @ design
        self._coefficients = (self._roots @ (self._roots.mT @ moments[..., None]))[..., 0]
        self._f = (design @ self._coefficients.T).clamp(-_LARGEST_LATENT, _LARGEST_LATENT)

    def _update_prior_variances(self) -> None:
        """MacKay's update: a group's sum of squares over its well-determined coefficients."""
        membership = torch.nn.functional.one_hot(self._groups).to(self._coefficients)
        prior_precisions = 1 / self._prior_variances[:, self._groups]
        determined = (1 - prior_precisions * self._roots.square().sum(2)).clamp_min(0) @ membership
        squares = self._coefficients.square() @ membership
        pooled = (squares.sum(0) / determined.sum(0).clamp_min(1e-9)).clamp_min(1e-8)
        updated = (squares + _POOLING * pooled) / (determined + _POOLING)
        self._prior_variances[:, 1:] = updated[:, 1:]  # the constant keeps its vague prior

    def _leave_one_out(self, design: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
        """The mean and variance (n, k) of f, with each simulation's own Laplace term removed."""
        y = self._data.counts
        mean, variance = self._predict(design)
        slope, curvature = self.family.derivatives(y, self.family.totals(y), mean)
        slope, curvature = weights[:, None] * slope, weights[:, None] * curvature
        variance = variance / (1 - curvature * variance).clamp_min(_LEAST_UNEXPLAINED)
        return (mean - slope * variance).clamp(-_LARGEST_LATENT, _LARGEST_LATENT), variance

    def _held_out_under(self, family: Family) -> Tensor:
        """Each simulation's held-out log probability (n,), with the same means under `family`."""
        y = self._data.counts
        mean, variance = self._left_out
        mean = family.link(self.family.mean(mean))
        return (family.marginal(y, family.totals(y), mean, variance) + family.constant(y)).sum(1)

    def _score(self, family: Family, near: Tensor) -> float:
        """The total held-out log probability under `family`, weighted by `near` (n,)."""
        floor = _LEAST_LOG_PROB * self._observed.shape[1]
        return float(
            near.square() @ self._held_out_under(family).nan_to_num(floor).clamp_min(floor)
        )

    def _local_weights(self) -> tuple[Tensor, Tensor]:
        """How near (n,) each simulation is to the posterior, and how much it should count.

        Far simulations are discounted only if they are overdispersed about the model's means.
        """
        misfits = 2 * (self._log_likelihoods.max() - self._log_likelihoods) / len(self._observed)
        nuggets = relative_nuggets(misfits, len(self._data.inputs), _NEAR_SHARE)
        y = self._data.counts
        slope, curvature = self.family.derivatives(y, self.family.totals(y), self._left_out[0])
        dispersion = ((slope.square().sum(1) + 1) / (curvature.sum(1) + 1))[nuggets > 2]
        excess = float((dispersion - 1).mean().clamp(0, 1)) if len(dispersion) else 0.0
        return 1 / nuggets, 1 / (1 + excess * (nuggets - 1))
