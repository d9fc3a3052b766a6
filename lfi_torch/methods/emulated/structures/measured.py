"""The likelihood of a deterministic model whose measurement error is known.

This is Bayesian calibration of a computer model (Kennedy and O'Hagan 2001,
doi:10.1111/1467-9868.00294).

A GP emulates the principal components c of the noise-free outputs, as c ~ N(μ(θ), V(θ)). The
user's noise model gives the exact log-likelihood ℓ(c), and the emulator's own uncertainty is
integrated out by Laplace's method:

    log L(θ) = ℓ(μ + δ) − ½ δᵀV⁻¹δ − ½ log det(I + V H),    δ = (V⁻¹ + H)⁻¹ ∇ℓ(μ)

H is the curvature of −ℓ. The components are orthonormal in units of the noise, so H is taken to
be diagonal. For normal errors of a fixed size, all of this is exact.

The fit is local, as `locality` describes. Part of each round refines the best fit so far, and the
rest searches for a better one.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import torch
from torch import Generator, Tensor

from lfi_torch._utils.numerics import in_chunks
from lfi_torch._utils.randomness import normal, seeded
from lfi_torch.methods.emulated.structures.base import (
    MOST_HELD_OUT,
    DesignPart,
    Likelihood,
    MeanCovariance,
    normal_held_out,
)
from lfi_torch.methods.emulated.structures.components import (
    ComponentLikelihood,
    LeastSquares,
    OutputMap,
    ThroughOutputs,
)
from lfi_torch.methods.emulated.structures.locality import (
    fewest_for_a_fit,
    posterior_extent,
    relative_nuggets,
    tempering_power,
    trusted_uncertainty,
)
from lfi_torch.methods.emulated.structures.normalisation import Normalisation
from lfi_torch.posterior.checks import HeldOut
from lfi_torch.posterior.evidence import DENSITY, INTEGER
from lfi_torch.problem.noise.base import Noise
from lfi_torch.problem.noise.gaussian import GaussianNoise, LogNormal
from lfi_torch.problem.prior import Prior
from lfi_torch.surrogates.gp.principal import PrincipalComponentGP
from lfi_torch.surrogates.inputs import InputWarp
from lfi_torch.surrogates.transforms import Identity, Logarithm, Logit, SquareRoot, Transform

PLACEHOLDER = 0.5  # stands for a missing output; it lies within every noise model's support
_QUICK_EVALUATIONS, _FINAL_EVALUATIONS = 15, 40  # of the marginal likelihood; a round needs few
_NEAR_SHARE = 0.4  # of the simulations, which always count fully; noise-free runs need few
_DESIGN_POWER = 0.4  # of the tempered posterior, which is then about 1.6 times as wide
_EXPLORING_POWER = 0.5  # of the optimistic likelihood, whose region shrinks as it is explored
# The share of a round that looks for a better fit: during the search, and after it.
_SEARCHING, _AFTER_THE_SEARCH = 0.75, 0.25
# The share of the budget at which the search ends: usually, and at the latest, if the fit is poor.
_FIRST_SEARCH, _LAST_SEARCH = 0.45, 0.88
_POOR_FIT = 2.0  # the best simulation's mean squared residual, under the prior's median noise
_GREEDY = 0.7  # the share of the other points that is chosen to reduce the emulator's variance
_GREEDY_COMPONENTS = 4  # that guide that choice; they share a kernel, so more would add little
_NOISE_DRAWS = 64  # over which a simulation's likelihood is maximised in the noise's parameters
_OFFSET = 0.2  # of the noise's sd: added to an output before its logarithm is taken
_DISCOUNTED = 10.0  # the relative nugget beyond which a simulation hardly holds the emulator
_MOST_REFITS = 2  # with weight restored to simulations that contradict the emulator
_MOST_FOR_OTHER_SCALES = 500  # outputs; with more, normal errors keep the scale that is quick
_EARLIER_SHARE = 0.8  # of the simulations; the search is improving if the rest beat them
_LEAST_NOISE_DRAWS, _MOST_NOISE_VALUES = 8, 2**24  # with many outputs, fewer draws bound the cost
# An optimistic noise is smaller than nine tenths of its prior. A draw's size is this quantile over
# the outputs, so that it counts as small only if it is small for nearly all of them.
_OPTIMISTIC_RANK, _SIZE_QUANTILE = _NOISE_DRAWS // 10, 0.9
_MEDIAN = 3  # the row of `Prior.quantiles` that holds the medians
_CHUNK_VALUES = 2**17  # points times values in one pass, which bounds the memory


class _Laplace(NamedTuple):
    log_likelihood: Tensor  # (n,)
    components: Tensor  # (n, q): μ + δ
    shift: Tensor  # (n, q): δ
    variance: Tensor  # (n, q): V


class MeasuredLikelihood(Likelihood):
    """The likelihood from successful runs at `theta` (n, d), with noise-free `outputs` (n, k).

    Args:
        observed: (m, k), with NaN at the gaps.
        unused: the columns of theta that the simulator is known to ignore.
        final: whether the fit is for the posterior, and not only to place a round.

    Attributes:
        poor_fit: whether no simulation yet fits the data as well as the stated noise allows.
    """

    structure = "measured"

    # Each call of `_fit` sets these.
    emulator: PrincipalComponentGP
    _relative_nuggets: Tensor  # (n,)
    _outputs: OutputMap
    _components: ComponentLikelihood
    _trusted_variance: float
    _overconfidence: float  # the leave-one-out squared errors, over what the GP expects

    def __init__(
        self,
        prior: Prior,
        noise: Noise,
        observed: Tensor,
        theta: Tensor,
        outputs: Tensor,
        unused: Sequence[int],
        device: str,
        final: bool,
    ) -> None:
        self.prior = prior
        self.noise = noise
        self.observed = observed
        self._x = prior.to_scaled(theta)
        self._emulated = ~outputs.isnan().any(0)  # a simulator may leave the data's gaps empty
        self._theta = theta
        self._simulated = outputs.where(self._emulated, PLACEHOLDER)
        used = [i for i, column in enumerate(prior.free_columns) if column not in unused]
        self._inputs = InputWarp(prior, used or None)
        self._log_likelihoods, best_theta = self._simulated_fits(theta, self._simulated)
        best_output = self._simulated[self._log_likelihoods.argmax()]
        typical = noise.typical_output(observed, best_output)

        evaluations = _FINAL_EVALUATIONS if final else _QUICK_EVALUATIONS
        fit = partial(self._fit, typical, best_theta, device, evaluations)
        full_weight = torch.zeros_like(theta[:, 0], dtype=torch.bool)
        fit(full_weight)
        for _ in range(_MOST_REFITS):
            if not (contradicted := self._contradicted(best_theta)).any():
                break
            full_weight = full_weight | contradicted
            fit(full_weight)

        self._small_noise = self._optimistic_noise(typical, best_theta)
        median_noise = best_theta.clone()
        median_noise[0, noise.parameters] = prior.quantiles[_MEDIAN, noise.parameters]
        residuals = noise.residuals(observed, best_output[None], median_noise)
        self.poor_fit = bool(residuals.square().nanmean() > _POOR_FIT)
        self.models = {"a smooth function of the parameters, seen through the stated noise": 1.0}
        self.notes = [
            f"Emulated {len(self.emulator.basis)} principal components of the outputs, on "
            f"{self._outputs.scale.name}, and applied the exact likelihood of {noise}."
        ]

    def log_likelihood(self, x: Tensor) -> Tensor:
        """The log-likelihood (n,) at scaled points `x` (n, d), with the trust region's penalty."""

        def evaluate(rows: Tensor) -> Tensor:
            fit = self._laplace(rows, self.prior.from_scaled(rows))
            excess = (fit.variance.sum(1) - self._trusted_variance).clamp_min(0)
            return fit.log_likelihood - 0.5 * excess

        return in_chunks(evaluate, x, self._chunk)

    def design_parts(self, progress: float) -> list[DesignPart]:
        """One part refines the best fit so far, and the other searches for a better one."""
        power = tempering_power(self._log_likelihoods, len(self.emulator.inputs), _DESIGN_POWER)
        # The recent simulations must beat the others by more than chance would.
        earlier_count = int(_EARLIER_SHARE * len(self._log_likelihoods))
        earlier, recent = self._log_likelihoods.tensor_split([earlier_count])
        improving = recent.max() > earlier.max() + len(self.emulator.inputs)
        stuck = self.poor_fit and not improving and progress < _LAST_SEARCH
        exploring = _SEARCHING if progress < _FIRST_SEARCH or stuck else _AFTER_THE_SEARCH
        return [
            DesignPart(self._expected_log_likelihood, power, 1 - exploring, _GREEDY),
            DesignPart(self._optimistic_log_likelihood, _EXPLORING_POWER, exploring),
        ]

    def mean_covariance(self, x: Tensor) -> MeanCovariance:
        """The uncertainty of the least certain components, in units of the noise."""
        # The components share a kernel, so the least certain few speak for all.
        chosen = self.emulator.predict(x)[1].mean(0).argsort(descending=True)[:_GREEDY_COMPONENTS]
        nugget = self.emulator.nugget[chosen, None].expand(-1, len(x))
        return MeanCovariance(self.emulator.covariance(x, chosen), nugget, torch.ones_like(nugget))

    def error_covariance(self, x: Tensor) -> Tensor:
        """The covariance (n, n) of the log-likelihood's error, to first order."""
        fit = self._laplace(x, self.prior.from_scaled(x))
        return self._overconfidence * self.emulator.error_covariance(x, fit.shift / fit.variance)

    def residuals(self, x: Tensor) -> Tensor:
        """The quantile residuals (m, k) of the data, under the stated noise at `x` (1, d)."""
        theta = self.prior.from_scaled(x)
        output = self._outputs(self._laplace(x, theta).components)
        return self.noise.residuals(self.observed, output, theta)

    def held_out(self, nearest: Callable[[Tensor], Tensor]) -> HeldOut:
        """Leave-one-out predictions of the components that vary most near the posterior."""
        emulator = self.emulator
        rows = nearest(self._x[emulator.rows])
        chosen = emulator.components[rows].var(0).argsort(descending=True)[:MOST_HELD_OUT]
        values, residuals, variances = (
            table[rows][:, chosen] for table in (emulator.components, *emulator.leave_one_out())
        )
        labels = [f"component {j}, in noise sds" for j in range(len(chosen))]
        return normal_held_out(values, values - residuals, variances, labels)

    def normalisation(self, best: Tensor) -> Normalisation:
        """The noise model's density is normalised already, so nothing is added."""
        counts = self.noise.is_discrete(
            self.draw_outputs(best, seeded(0)).nan_to_num(PLACEHOLDER), self.prior.from_scaled(best)
        )
        # What the components leave out shifts each residual, and so the sum of their squares. The
        # nugget hides other errors, which the exact likelihood of the near simulations shows.
        emulated, exact, inside = self._at_the_simulations(self.prior.from_scaled(best))
        errors = (exact - emulated)[inside]
        bias = float(emulated[inside].softmax(0) @ errors)
        variance = self.emulator.truncation + bias**2
        return Normalisation(0.0, variance, INTEGER if counts else DENSITY)

    def draw_outputs(self, x: Tensor, generator: Generator) -> Tensor:
        """Noise-free outputs (n, k) at `x`, with the emulator's error. NaN where it has none."""
        mean, variance = self.emulator.predict(x)
        errors = (variance + self.emulator.nugget).sqrt() * normal(*mean.shape, generator=generator)
        return (
            self._outputs(mean + errors).clamp(*self.noise.support).where(self._emulated, torch.nan)
        )

    @property
    def _chunk(self) -> int:
        return _CHUNK_VALUES // self._components.width + 1

    def _expected_log_likelihood(self, x: Tensor) -> Tensor:
        """The mean (n,) of ℓ over the emulator's uncertainty, which lowers it."""

        def evaluate(rows: Tensor) -> Tensor:
            mean, variance = self.emulator.predict(rows)
            theta = self.prior.from_scaled(rows)
            curvature = self._components.score(mean, theta)[1]
            return self._components.log_prob(mean, theta) - 0.5 * (variance * curvature).sum(1)

        return in_chunks(evaluate, x, self._chunk)

    def _optimistic_log_likelihood(self, x: Tensor) -> Tensor:
        """log L (n,) with no trust region, and with the noise as small as its prior allows.

        As in history matching, this leaves only the places where a close fit is still possible.
        A poor fit that a large noise sd would excuse cannot then hold the search.
        """

        def evaluate(rows: Tensor) -> Tensor:
            theta = self.prior.from_scaled(rows)
            theta[:, self.noise.parameters] = self._small_noise
            return self._laplace(rows, theta).log_likelihood

        return in_chunks(evaluate, x, self._chunk)

    def _laplace(self, x: Tensor, theta: Tensor) -> _Laplace:
        """The formula at the top of the file, at scaled `x` and the same points as `theta`."""
        mean, variance = self.emulator.predict(x)
        variance = variance + self.emulator.nugget
        gradient, curvature = self._components.score(mean, theta)
        shift = gradient * variance / (1 + variance * curvature)
        shifted = self._components.log_prob(mean + shift, theta)
        shifted = shifted - 0.5 * (shift.square() / variance).sum(1)
        # Far from the data, one Newton step on a non-normal likelihood may overshoot.
        log_prob = shifted.fmax(self._components.log_prob(mean, theta))
        log_prob = log_prob - 0.5 * (variance * curvature).log1p().sum(1)
        return _Laplace(log_prob, mean + shift, shift, variance)

    def _fit(
        self, typical: Tensor, theta: Tensor, device: str, evaluations: int, full_weight: Tensor
    ) -> None:
        """Fit the emulator, in units of the noise at a `typical` output (k,) and `theta` (1, d).

        The simulations marked in `full_weight` (n,) count fully, however poorly they fit the data.
        """
        sd = self._noise_sd(typical, theta)
        scales = self._scales(self._simulated, sd)
        units = [sd * scale.slope(typical) for scale in scales]
        whitened = [scale.forward(self._simulated) / unit for scale, unit in zip(scales, units)]
        self._relative_nuggets = self._local_nuggets(whitened[0], theta).masked_fill(full_weight, 1)
        chosen, self.emulator = self._best_emulator(whitened, device, evaluations)
        unit = units[chosen]
        self._outputs = OutputMap(
            scales[chosen], self.emulator.centre * unit, self.emulator.basis * unit
        )
        self._components = self._component_likelihood()

        nearest = self._log_likelihoods[self.emulator.rows].argsort(descending=True)
        nearest = nearest[: fewest_for_a_fit(len(self._inputs))]
        residuals, variances = (table[nearest] for table in self.emulator.leave_one_out())
        self._trusted_variance = trusted_uncertainty(variances.sum(1))
        # Where the leave-one-out errors are larger than the GP expects, so is its true error.
        self._overconfidence = max(1.0, float(residuals.square().sum() / variances.sum()))

    def _at_the_simulations(self, theta: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The emulated and the exact log-likelihood (n,), with the noise as at `theta` (1, d).

        The third result marks the simulations that the emulator places within the posterior.
        """
        points = self._theta.clone()
        columns = self.noise.parameters
        points[:, columns] = theta[0, columns]
        emulated = self.log_likelihood(self.prior.to_scaled(points)).nan_to_num(-1e300)
        exact = self.noise.log_prob(self.observed, self._simulated, points).nan_to_num(-1e300)
        inside = 2 * (emulated.max() - emulated) < posterior_extent(len(self.emulator.inputs))
        return emulated, exact, inside

    def _contradicted(self, theta: Tensor) -> Tensor:
        """The poor fits (n,) that were given so little weight that the emulator makes them good.

        That happens beside a jump, such as between the values of a categorical parameter.
        """
        emulated, exact, inside = self._at_the_simulations(theta)
        far_worse = 2 * (emulated - exact) > posterior_extent(len(self.emulator.inputs))
        return inside & far_worse & (self._relative_nuggets > _DISCOUNTED)

    def _local_nuggets(self, whitened: Tensor, theta: Tensor) -> Tensor:
        """Relative nuggets (n,), from the outputs (n, k) and the noise at `theta` (1, d)."""
        best = int(self._log_likelihoods.argmax())
        fits = self.noise.log_prob(self.observed, self._simulated, theta.expand(len(whitened), -1))
        # A heavy-tailed likelihood hides how far a simulation is, so its distance counts too.
        distances = (whitened - whitened[best]).square().sum(1)
        misfits = (2 * (fits[best] - fits)).fmax(distances / 2)
        return relative_nuggets(misfits, len(self._inputs), _NEAR_SHARE)

    def _best_emulator(
        self, whitened: list[Tensor], device: str, evaluations: int
    ) -> tuple[int, PrincipalComponentGP]:
        """Which scale's outputs (n, k) have the least local leave-one-out error, and their GP."""
        emulators, errors = [], []
        start = None
        for values in whitened:
            emulator = PrincipalComponentGP(
                self._inputs, self._x, values, self._relative_nuggets, device, start, evaluations
            )
            squares = emulator.leave_one_out()[0].square().sum(1) + emulator.truncation + 1e-12
            errors.append(float((squares.log() / emulator.relative_nugget).sum()))
            emulators.append(emulator)
            start = emulator.gp.hyperparameters
        chosen = errors.index(min(errors))
        return chosen, emulators[chosen]

    def _optimistic_noise(self, typical: Tensor, theta: Tensor) -> Tensor:
        """Values of the noise's parameters that make it smaller than 90% of their prior does."""
        columns = self.noise.parameters
        if not columns:
            return theta[0, columns]
        trials = theta.repeat(_NOISE_DRAWS, 1)
        trials[:, columns] = self.prior.design(_NOISE_DRAWS, seeded(0))[:, columns]
        sizes = torch.stack([self._noise_sd(typical, trial[None]).log() for trial in trials])
        sizes = (sizes - sizes.median(0).values).quantile(_SIZE_QUANTILE, dim=1)
        return trials[sizes.argsort()[_OPTIMISTIC_RANK], columns]

    def _simulated_fits(self, theta: Tensor, outputs: Tensor) -> tuple[Tensor, Tensor]:
        """Each simulation's log-likelihood (n,), and the parameters (1, d) of the best.

        The noise's own parameters are set to suit each simulation, not left as they were drawn.
        """
        columns = self.noise.parameters
        affordable = min(_NOISE_DRAWS, _MOST_NOISE_VALUES // outputs.numel())
        count = max(_LEAST_NOISE_DRAWS, affordable) if columns else 1
        trials = theta.repeat(count, 1, 1)
        trials[:, :, columns] = self.prior.design(count, seeded(0))[:, None, columns]
        fits = torch.stack([self.noise.log_prob(self.observed, outputs, t) for t in trials])
        fits, choices = fits.nan_to_num(-1e300, -1e300, -1e300).max(0)
        return fits, trials[choices[fits.argmax()], fits.argmax(), None]

    def _noise_sd(self, typical: Tensor, theta: Tensor) -> Tensor:
        """The precision (k,) to which the data fix each output, as a standard deviation."""
        filled = self.observed.where(~self.observed.isnan(), typical)
        curvature = self.noise.score(filled, typical[None], theta)[1][0]
        usable = curvature.isfinite() & (curvature > 0)
        return curvature.where(usable, curvature[usable].median() if usable.any() else 1.0).rsqrt()

    def _scales(self, outputs: Tensor, sd: Tensor) -> list[Transform]:
        """The scales on which to try emulating `outputs` (n, k), under a noise `sd` (k,)."""
        offset = _OFFSET * sd
        if isinstance(self.noise, LogNormal):
            return [Logarithm()]
        if self.noise.support == (0.0, 1.0):
            return [Logit(offset)]
        if self.noise.support[0] == 0:
            return [SquareRoot(offset), Logarithm(offset)]
        few = outputs.shape[1] <= _MOST_FOR_OTHER_SCALES
        return [Identity(), *([Logarithm(offset)] if few and (outputs > -offset / 2).all() else [])]

    def _component_likelihood(self) -> ComponentLikelihood:
        own_scale = isinstance(self.noise, LogNormal) or isinstance(self._outputs.scale, Identity)
        if isinstance(self.noise, GaussianNoise) and own_scale and LeastSquares.suits(self.noise):
            return LeastSquares(self.noise, self.observed, self._outputs)
        return ThroughOutputs(self.noise, self.observed, self._outputs)
