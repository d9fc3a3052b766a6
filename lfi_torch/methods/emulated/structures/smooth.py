"""The likelihood of outputs that are a smooth function of the parameters, plus normal noise:

    t(y) ~ N(μ(θ), D(θ) R D(θ) + the emulator's own covariance)

The scale t is linear, a square root or a logarithm. A GP of the principal components gives μ, and
its leave-one-out residuals give the noise, as `residuals` describes. The two fits alternate, since
the GP needs outputs that are whitened by the noise, and weights from `locality`.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Generator, Tensor

from lfi_torch._utils.numerics import LOG_2PI, in_chunks
from lfi_torch._utils.randomness import normal
from lfi_torch.methods.emulated.structures.base import (
    MOST_HELD_OUT,
    Data,
    DesignPart,
    Likelihood,
    MeanCovariance,
    normal_held_out,
)
from lfi_torch.methods.emulated.structures.locality import (
    best_rows,
    fewest_for_a_fit,
    relative_nuggets,
    tempering_power,
    trusted_uncertainty,
)
from lfi_torch.methods.emulated.structures.normalisation import Normalisation
from lfi_torch.methods.emulated.structures.residuals import Correlation, Variances, fit_correlation
from lfi_torch.methods.emulated.structures.screening import are_counts
from lfi_torch.methods.emulated.structures.selection import best_held_out
from lfi_torch.posterior.checks import HeldOut
from lfi_torch.problem.distances import robust_spread
from lfi_torch.surrogates.gp.principal import PrincipalComponentGP
from lfi_torch.surrogates.transforms import Identity, Logarithm, SquareRoot, Transform

_NEAR_SHARE = 0.6  # of the simulations, which always count fully; noisy ones need more
_DESIGN_POWER = 0.3  # of the tempered posterior; slopes are learnt best from a wide design
_EXPLORING_POWER = 0.5  # of the likelihood with no trust region, which guides the search
_EXPLORING, _SEARCH_ENDS = 0.5, 0.5  # the search's share of a round, and of the budget
_GREEDY = 0.7  # the share of the other points that is chosen to reduce the emulator's variance
_GREEDY_COMPONENTS = 6  # the least certain components guide that choice, to bound its cost
# At most this factor of a residual's variance is put down to the emulator. With no limit, a GP
# that passed through the noise would make the next estimate of the noise collapse.
_LARGEST_INFLATION = 2.0
# The range of the factor on the far simulations' nuggets, which cross-validation chooses.
_WEAKEST_LOCALITY, _STRONGEST_LOCALITY = 1e-3, 10.0
_LOCALITY_STEP = 10  # the score changes slowly with that factor, so it moves by decades
# Evaluations of the marginal likelihood. Fits that only rank the scales are short, and shorter
# still from a warm start. The chosen scale gets another fit.
_COLD_EVALUATIONS, _WARM_EVALUATIONS, _CHOSEN_EVALUATIONS = 10, 5, 12
_FINAL_EVALUATIONS = 20, 10  # two more for the posterior, since the mean and the noise alternate
_LEAST_SD_RATIO = 1e-3  # of a guess at the noise to the guess before; ties would make it zero
_ROW_VARIANCE_RANGE = 1e-2, 1e4  # relative; an extrapolated noise must not dominate or drop a row
_CHUNK_VALUES = 2**17  # points times observed values in one pass, which bounds the memory
# Offsets that keep a root or a logarithm defined at zero. A count is dequantised down to −½.
_COUNT_ROOT_OFFSET, _COUNT_LOG_OFFSET = 0.6, 1.0
_MEDIAN_PER_OFFSET = 10  # for other outputs, the offset is small beside the median positive value


class _Comparison(NamedTuple):
    """The observation, set against the emulator at n points."""

    components: Tensor  # (n, q): their means
    variance: Tensor  # (n, q): their variances
    sd: Tensor  # (n, k): the noise's
    log_prob: Tensor  # (n,), as if the emulator were exact
    gradient: Tensor  # (n, q): of that, in the components
    curvature: Tensor  # (n, q)

    @property
    def shift(self) -> Tensor:
        """How far (n, q) the observation moves the components."""
        return self.gradient * self.variance / (1 + self.variance * self.curvature)


class SmoothLikelihood(Likelihood):
    """A first fit to `data` on one `scale`, from the hyperparameters `start`. `refine` improves it.

    Attributes:
        weights: (n,), near 1 for the simulations near the posterior.
        standardised_residuals: (n, k), whitened by the fitted noise.
    """

    structure = "smooth"

    # Each call of `refine` sets these.
    emulator: PrincipalComponentGP  # of the whitened outputs
    weights: Tensor
    standardised_residuals: Tensor
    _centre: Tensor  # (k,): the means are `_centre` + components @ `_basis`
    _basis: Tensor  # (q, k)
    _variances: Variances
    _left_out: tuple[Tensor, Tensor, Tensor]  # (n, q): components, held-out means and variances
    _log_likelihoods: Tensor  # (n,), of the data at each simulation's held-out mean
    _curvatures: Tensor  # (k, q): each output's part in the information about each component
    _trusted_variance: float

    def __init__(self, data: Data, scale: Transform, start: Tensor | None = None) -> None:
        self._data = data
        self.scale = scale
        self._start = start
        self._transformed = scale.forward(data.outputs)
        self._observed = scale.forward(data.observed)
        self._inputs = data.inputs.base(data.x)
        # The noise's sd (k,) near the posterior, and each simulation's χ² (n,) from the data.
        self._sd, self._misfits = self._guess_noise()
        self._correlation = Correlation.identity(self._sd)
        self._row_variances = torch.ones_like(self._misfits)  # (n,), relative to `_sd` squared
        self._whitened = False  # whether the outputs are yet in units of a fitted noise
        self._locality = 1.0  # the factor on the far simulations' extra nuggets
        self.refine(_COLD_EVALUATIONS if start is None else _WARM_EVALUATIONS)

    @property
    def correlated(self) -> bool:
        """Whether the fitted noise is correlated between outputs."""
        return len(self._correlation.values) > 0

    def refine(self, evaluations: int) -> None:
        """Refit the mean under the last fit's noise, with so many `evaluations`; then the noise."""
        white = self._correlation.power(self._transformed / self._sd, -0.5)
        nuggets = relative_nuggets(self._misfits, len(self._data.inputs), _NEAR_SHARE)
        self.weights = 1 / nuggets
        self._fit_mean(white, nuggets, evaluations)
        self._centre = self._correlation.power(self.emulator.centre[None], 0.5)[0] * self._sd
        self._basis = self._correlation.power(self.emulator.basis, 0.5) * self._sd
        self._fit_noise(white)
        self._whitened = True
        self._describe()

    def polish(self, generator: Generator) -> None:
        """Alternate twice more between the mean and the noise, with longer fits."""
        for evaluations in _FINAL_EVALUATIONS:
            self.refine(evaluations)

    def log_likelihood(self, x: Tensor) -> Tensor:
        """The log-likelihood (n,) at scaled points `x` (n, d), with the trust region's penalty."""

        def evaluate(fit: _Comparison) -> Tensor:
            excess = fit.variance @ self._curvatures.sum(0) - self._trusted_variance
            return self._predictive(fit) - 0.5 * excess.clamp_min(0)

        return self._evaluate(evaluate, x)

    def normalisation(self, best: Tensor) -> Normalisation:
        """The Jacobian of the scale, the normal constant, and the cells of discrete values."""
        kinds, log_cells = self._data.sample_space()
        observed = self._data.observed
        jacobian = float(self.scale.log_slope(observed).sum()) - observed.numel() * LOG_2PI / 2
        # Each coefficient of the noise is known to about 1 / n, and so is its part of the total.
        correlations = self._correlation.vectors.numel() / 2
        freedom = len(observed) * (self._variances.free_parameters + correlations)
        return Normalisation(jacobian + log_cells, freedom / float(self.weights.sum()), kinds)

    def draw_outputs(self, x: Tensor, generator: Generator) -> Tensor:
        """Draws (n, all outputs) of the emulated mean plus the fitted noise."""
        components, variance = self.emulator.predict(x)
        errors = variance.sqrt() * normal(*variance.shape, generator=generator)
        sd = self._variances(self._data.inputs.base(x), self._means(components)).sqrt()
        noise = self._correlation.power(normal(len(x), len(self._sd), generator=generator), 0.5)
        return self._data.in_place(
            self.scale.inverse(self._means(components + errors) + sd * noise)
        )

    def design_parts(self, progress: float) -> list[DesignPart]:
        """At first part of a round searches for a better fit. Later, all of it refines."""
        power = tempering_power(self._log_likelihoods, len(self._data.inputs), _DESIGN_POWER)
        if progress >= _SEARCH_ENDS:
            return [DesignPart(self.log_likelihood, power, 1.0, _GREEDY)]

        def expected(fit: _Comparison) -> Tensor:
            """The mean log-likelihood over the emulator's uncertainty, which lowers it."""
            return fit.log_prob - 0.5 * (fit.variance * fit.curvature).sum(1)

        return [
            DesignPart(lambda x: self._evaluate(expected, x), power, 1 - _EXPLORING, _GREEDY),
            DesignPart(lambda x: self._evaluate(self._predictive, x), _EXPLORING_POWER, _EXPLORING),
        ]

    def mean_covariance(self, x: Tensor) -> MeanCovariance:
        """The uncertainty of the least certain components, and the noise at each point."""
        fit = self._compare(x)
        chosen = fit.variance.mean(0).argsort(descending=True)[:_GREEDY_COMPONENTS]
        relative = (fit.sd / self._sd).square().mean(1).expand(len(x))
        nugget = self.emulator.nugget[chosen, None] * relative
        return MeanCovariance(self.emulator.covariance(x, chosen), nugget, nugget)

    def error_covariance(self, x: Tensor) -> Tensor:
        """The covariance (n, n) of the log-likelihood's error, to first order."""
        fit = self._compare(x)
        emulator = self.emulator
        total = emulator.error_covariance(x, fit.shift / fit.variance)
        # The basis is uncertain too, as the slopes of a regression on the components are.
        sums = (emulator.components.square() / emulator.relative_nugget[:, None]).sum(0)
        unexplained = max(emulator.width - len(self._data.inputs), 0)
        return total + unexplained * (fit.components / sums) @ fit.components.T

    def residuals(self, x: Tensor) -> Tensor:
        """The data's whitened residuals (m, all outputs) at `x` (1, d)."""
        fit = self._compare(x)
        errors = self._observed - self._means(fit.components + fit.shift)
        return self._data.in_place(self._correlation.power(errors / fit.sd, -0.5))

    def held_out(self, nearest: Callable[[Tensor], Tensor]) -> HeldOut:
        """Leave-one-out predictions of the leading components."""
        rows = nearest(self._data.x)
        values, mean, variance = (table[rows, :MOST_HELD_OUT] for table in self._left_out)
        labels = [f"principal component {j}" for j in range(values.shape[1])]
        return normal_held_out(values, mean, variance, labels)

    def _means(self, components: Tensor) -> Tensor:
        """From components (n, q) to the outputs' means (n, k), on the fitted scale."""
        return torch.addmm(self._centre, components, self._basis)

    def _guess_noise(self) -> tuple[Tensor, Tensor]:
        """A first noise sd (k,), as the spread of the nearest third of the runs; and χ² (n,)."""
        y = self._transformed
        count = max(len(y) // 3, fewest_for_a_fit(len(self._data.inputs)))
        sd = torch.from_numpy(robust_spread(y.numpy())).nan_to_num(posinf=1.0)
        for _ in range(2):  # which runs are nearest depends on the sd
            misfits = ((y - self._observed.mean(0)) / sd).square().sum(1)
            sd = y[misfits.argsort()[:count]].std(0).maximum(_LEAST_SD_RATIO * sd)
        return sd, misfits - misfits.min() / 2

    def _fit_mean(self, white: Tensor, nuggets: Tensor, evaluations: int) -> None:
        """Fit the GP to whitened outputs (n, k), and choose a factor on the far `nuggets` (n,)."""
        data = self._data

        def fit(locality: float, evaluations: int) -> PrincipalComponentGP:
            emulator = PrincipalComponentGP(
                data.inputs,
                data.x,
                white,
                relative_nugget=self._row_variances + locality * (nuggets - 1),
                device=data.device,
                start=self._start,
                evaluations=evaluations,
                decorrelate=False,
                noisy=self._whitened,
            )
            self._start = emulator.gp.hyperparameters
            return emulator

        def held_out_loss(emulator: PrincipalComponentGP) -> float:
            errors = white - emulator.outputs(emulator.held_out(data.x)[0])
            return float(self.weights.square() @ errors.square().sum(1).log())

        emulators = {self._locality: fit(self._locality, evaluations)}
        if self._whitened:  # far simulations help where the mean is simple, and harm elsewhere
            for locality in (self._locality / _LOCALITY_STEP, self._locality * _LOCALITY_STEP):
                if _WEAKEST_LOCALITY <= locality <= _STRONGEST_LOCALITY:
                    emulators[locality] = fit(locality, evaluations=0)
        self._locality = min(emulators, key=lambda locality: held_out_loss(emulators[locality]))
        self.emulator = emulators[self._locality]

    def _fit_noise(self, white: Tensor) -> None:
        """Fit the noise to the held-out residuals of `white` (n, k), the emulator's outputs."""
        data, emulator, weights = self._data, self.emulator, self.weights
        components, variances = emulator.held_out(data.x)
        means = self._means(components)
        errors = (white - emulator.centre) @ emulator.basis.T - components
        # A residual holds the emulator's error too, which is taken out to leave the noise.
        inflation = 1 + variances / (emulator.nugget * self._row_variances[:, None])
        inflation = inflation.clamp(max=_LARGEST_INFLATION)
        residuals = self._transformed - means - (errors * (1 - inflation.rsqrt())) @ self._basis
        self._variances = Variances(self._inputs, means, residuals, weights)
        noise = self._variances(self._inputs, means).expand_as(means)
        self._correlation, log_density = fit_correlation(residuals / noise.sqrt(), weights)
        self.standardised_residuals = self._correlation.power(residuals / noise.sqrt(), -0.5)

        # The held-out density is in the user's units, less AIC's penalty for the variances.
        jacobian = self.scale.log_slope(data.outputs).sum(1)
        jacobian = jacobian - 0.5 * (noise.log().sum(1) + inflation.log().sum(1))
        penalty = self._variances.free_parameters / weights.sum()
        self.held_out_log_density = log_density + jacobian - penalty

        spreads = (noise / self._sd.square()).mean(1, True) * inflation
        sizes = (errors.square() / spreads)[weights >= weights.median()].mean(0)
        self._left_out = components + errors, components, sizes * spreads
        self._locate_posterior(means, noise, variances)

    def _locate_posterior(self, means: Tensor, noise: Tensor, variances: Tensor) -> None:
        """Rank the simulations by their held-out means' fit, and take the noise from the best."""
        gaps = self._observed.mean(0) - means
        correlation = self._correlation
        self._log_likelihoods = -0.5 * (
            correlation.power(gaps / noise.sqrt(), -0.5).square() + noise.log()
        ).sum(1)
        best = best_rows(self._log_likelihoods)
        self._sd = (noise[best].log().mean(0) / 2).exp()
        misfits = correlation.power(gaps / self._sd, -0.5).square().sum(1)
        self._misfits = misfits - misfits.min()
        self._row_variances = (noise / self._sd.square()).mean(1).clamp(*_ROW_VARIANCE_RANGE)
        self._curvatures = correlation.power(self._basis / self._sd, -0.5).square().T
        self._trusted_variance = trusted_uncertainty(variances[best] @ self._curvatures.sum(0))

    def _describe(self) -> None:
        noise = "correlated noise" if self.correlated else "independent noise"
        noise += " whose size varies" if self._variances.features else ""
        self.models = {f"a smooth mean with {noise} around it": 1.0}
        self.notes = [f"Modelled the outputs, on {self.scale.name}, as a smooth mean with {noise}."]
        if (count := len(self._basis)) < (size := self._transformed.shape[1]):
            self.notes.append(f"{size} summaries were reduced to {count} principal components.")

    def _evaluate(self, evaluate: Callable[[_Comparison], Tensor], x: Tensor) -> Tensor:
        chunk = _CHUNK_VALUES // self._observed.numel() + 1
        return in_chunks(lambda rows: evaluate(self._compare(rows)), x, chunk)

    def _compare(self, x: Tensor) -> _Comparison:
        """Set the observation against the emulator at `x` (n, d)."""
        components, variance = self.emulator.predict(x)
        means = self._means(components)
        correlation = self._correlation
        sd = self._variances(self._data.inputs.base(x), means).sqrt()
        z = (self._observed[:, None] - means) / sd
        precision_weighted = correlation.power(z, -1)
        draws = len(self._observed)
        log_determinant = 2 * sd.log().sum(1) + correlation.log_determinant
        log_prob = -0.5 * ((z * precision_weighted).sum((0, 2)) + draws * log_determinant)
        gradient = (precision_weighted.sum(0) / sd) @ self._basis.T
        curvature = draws * (self._sd / sd).square() @ self._curvatures
        return _Comparison(components, variance, sd, log_prob, gradient, curvature)

    def _predictive(self, fit: _Comparison) -> Tensor:
        """The log-likelihood (n,) with the components integrated out.

        Their curvature is only nearly diagonal, so the gain is that of the best step along `shift`.
        """
        shift = fit.shift
        moved = shift @ self._basis / fit.sd
        cost = len(self._observed) * (moved * self._correlation.power(moved, -1)).sum(1)
        cost = cost + (shift.square() / fit.variance).sum(1)
        gain = 0.5 * (fit.gradient * shift).sum(1).square() / cost.clamp_min(1e-300)
        return fit.log_prob + gain - 0.5 * (fit.variance * fit.curvature).log1p().sum(1)


def fit_on_best_scale(data: Data) -> SmoothLikelihood:
    """The smooth mean on whichever scale gives the outputs the highest held-out density."""
    linear = SmoothLikelihood(data, Identity())
    start = linear.emulator.gp.hyperparameters
    values = torch.cat([data.counts, data.raw_observed[:, data.columns]])
    others = [SmoothLikelihood(data, scale, start) for scale in _nonlinear_scales(values)]
    best = best_held_out([linear, *others], data.x)
    best.refine(_CHOSEN_EVALUATIONS)
    return best


def _nonlinear_scales(values: Tensor) -> list[Transform]:
    """The variance-stabilising transforms that are defined for all the `values` (rows, k)."""
    if are_counts(values) and values.max() > 1:
        return [SquareRoot(_COUNT_ROOT_OFFSET), Logarithm(_COUNT_LOG_OFFSET)]
    if (values > 0).all():
        return [Logarithm(), SquareRoot(0.0)]
    if (values >= 0).all() and not are_counts(values):
        offset = values.where(values > 0, torch.nan).nanmedian(0).values / _MEDIAN_PER_OFFSET
        return [Logarithm(offset), SquareRoot(offset)]
    return []
