"""The term for a deterministic model whose measurement error is known.

This is Bayesian calibration of a computer model (Kennedy and O'Hagan 2001,
doi:10.1111/1467-9868.00294). A surrogate emulates the principal components of the noise-free
outputs, and the user's noise model gives the exact log-likelihood of their values. The components
are orthonormal in units of the noise, once any correlation in time is taken out. So its curvature
in them is nearly diagonal, as Laplace's method assumes. For normal errors of a fixed size, all of
this is exact.
"""

import copy
from collections.abc import Callable, Sequence
from functools import cached_property

import torch
from torch import Generator, Tensor

from lfi_torch._utils.randomness import seeded
from lfi_torch.likelihoods.latent import LatentTerm, held_out_components
from lfi_torch.likelihoods.locality import local_weights, posterior_extent
from lfi_torch.likelihoods.normalisation import Normalisation
from lfi_torch.likelihoods.stated_noise import (
    OutputMap,
    ThroughOutputs,
    emulation_scale,
    in_components,
    serial_correlation,
)
from lfi_torch.likelihoods.term import Data
from lfi_torch.posterior.checks import HeldOut
from lfi_torch.posterior.evidence import DENSITY, INTEGER, POINT_MASS
from lfi_torch.problem.noise.base import Noise
from lfi_torch.problem.prior import Prior
from lfi_torch.surrogates.base import Surrogate
from lfi_torch.surrogates.gp.named import NamedComponentModel
from lfi_torch.surrogates.gp.principal import PrincipalComponentGP
from lfi_torch.surrogates.inputs import InputWarp
from lfi_torch.surrogates.laplace import LatentLikelihood
from lfi_torch.surrogates.transforms import Transform
from lfi_torch.surrogates.weighted import Fitted, best_rows
from lfi_torch.surrogates.wrapped import Wrapped

PLACEHOLDER = 0.5  # stands for a missing output; it lies within every noise model's support
_IMPOSSIBLE = -1e300  # stands for a log-likelihood that is not a number
NEAR_SHARE = 0.4  # of the simulations, which always count fully; noise-free runs need few
POOR_FIT = 2.0  # the best simulation's mean squared residual, under the prior's median noise
_NOISE_DRAWS = 64  # over which a simulation's likelihood is maximised in the noise's parameters
_MOST_NOISE_VALUES = 2**24  # with many outputs, fewer draws bound the cost
_DISCOUNTED = 0.1  # the weight below which a simulation hardly holds the surrogate
_MOST_REFITS = 2  # with weight restored to simulations that contradict the surrogate
_OPTIMISM = 0.9  # an optimistic noise is smaller than this share of its prior, in as many outputs


class MeasuredTerm(LatentTerm):
    """The term from successful runs at `theta` (n, d), with noise-free `outputs` (n, k).

    Args:
        observed: (m, k), with NaN at the gaps.
        unused: the columns of theta that the simulator is known to ignore.
        final: whether the fit is for the posterior, and not only to place a round.
        named: builds the user's surrogate of the components.

    Attributes:
        nugget: (1, q), the components' variance about the surrogate, in units of the noise's.
    """

    structure = "measured"
    surrogate: PrincipalComponentGP
    noise: Noise
    simulations_worth = 0.0  # a noise-free run holds more than any data

    def __init__(
        self,
        prior: Prior,
        noise: Noise,
        observed: Tensor,
        theta: Tensor,
        outputs: Tensor,
        *,
        generator: Generator,
        unused: Sequence[int] = (),
        device: str = "cpu",
        final: bool = False,
        named: Callable[[], Surrogate] | None = None,
    ) -> None:
        self._prior, self.noise = prior, noise
        empty = outputs.isnan().any(0)  # a simulator may leave the data's gaps empty
        filled, columns = outputs.where(~empty, PLACEHOLDER), torch.arange(outputs.shape[1])
        inputs = InputWarp(prior, unused).to(device)
        self.data = Data(inputs, theta, outputs, observed, columns, filled, observed, device)
        self._blanks = Blanks(empty)
        self.fits, self._best = self._simulated_fits()
        best_output = self._best_output()
        self._typical = noise.typical_output(observed, best_output)
        sd = self._noise_sd(self._best)
        self._scale = emulation_scale(noise, sd, self._best)
        self._unit = sd * self._scale.slope(self._typical)
        self._correlation = serial_correlation(noise, len(sd), self._best)

        at_best = self._with_noise_of(self._best, theta)
        exact, weights = self._exact_fits(at_best), self._local_weights(at_best)
        for _ in range(1 + _MOST_REFITS):
            self._fit(weights, final, named, generator)
            self.assess(at_best, self.fits)
            # Beside a jump, a poor fit may count so little that the surrogate makes it a good one.
            emulated, inside = self._emulated_fits(at_best)
            far_worse = 2 * (emulated - exact) > posterior_extent(inputs.size)
            if not (contradicted := inside & far_worse & (weights < _DISCOUNTED)).any():
                break
            weights = weights.masked_fill(contradicted, 1)

        median_noise = self._with_noise_of(prior.quantiles[3, None], self._best)
        residuals = noise.residuals(observed, best_output[None], median_noise)
        self.poor_fit = self._is_poor(residuals)
        surrogate, name = self.surrogate, "a smooth function of the parameters"
        self.models = {f"{name}, seen through the stated noise": 1.0}
        if isinstance(surrogate, NamedComponentModel):
            self.models = {type(surrogate.model).__name__: 1.0}
        self.notes = [
            f"Emulated {len(surrogate.basis)} principal components of the outputs, on "
            f"{surrogate.scale.name}, and applied the exact likelihood of {noise}."
        ]

    def likelihood(self, theta: Tensor, u: Tensor, mean: Tensor) -> LatentLikelihood:
        """The user's noise model, with the arguments that `theta` (n, d) gives it."""
        return self._in_components.at(theta)

    def predictive(self, mean: Tensor, variance: Tensor) -> tuple[Tensor, Tensor]:
        """The nugget is an error of the surrogate too. Noise models compute on the host."""
        return mean.cpu(), variance.cpu() + self.nugget

    def optimistic_log_likelihood(self, theta: Tensor) -> Tensor:
        """log L (n,) with no trust region, and with the noise as small as its prior allows.

        As in history matching, this leaves only the places where a close fit is still possible.
        A poor fit that a large noise sd would excuse cannot then hold the search.
        """
        return self.evaluate(self._with_noise_of(self._small_noise, theta))[0]

    @property
    def overconfidence(self) -> float:
        """How many times larger the held-out squared errors are than the surrogate expects."""
        best = best_rows(self.fits)
        mean, variance = (part[best] for part in self.predictive(*self.surrogate.latent_held_out()))
        errors = self.surrogate.components.cpu()[best] - mean
        return max(float(errors.square().sum() / variance.sum()), 1.0)

    def error_covariance(self, theta: Tensor) -> Tensor:
        """Where the held-out errors are larger than the surrogate expects, so is its true error."""
        return self.overconfidence * super().error_covariance(theta)

    def fitted_output(self, theta: Tensor) -> Tensor:
        """The most probable noise-free output (1, k) at `theta` (1, d), given the data."""
        fit = self.laplace(theta)
        return self._in_components.outputs(fit.mean + fit.shift)

    def held_out(self, rows: Tensor) -> HeldOut:
        """Held-out predictions of the leading components, in units of the noise."""
        return held_out_components(self.surrogate, rows)

    def untempered_normalisation(self, best: Tensor) -> Normalisation:
        """The noise model's density is normalised already, so nothing is added."""
        data = self.data
        counts = self.noise.is_discrete(self._best_output()[None], best)
        kinds = INTEGER if counts else DENSITY
        censored = self.noise.censored(data.observed, best).any(0)[~data.observed.isnan().all(0)]
        if censored.any():  # such a value has a probability, and no density
            kinds = "".join(POINT_MASS if one else kinds for one in censored.tolist())
        # What the components leave out shifts each residual, and so the sum of their squares. The
        # nugget hides other errors, which the exact likelihood of the near simulations shows.
        theta = self._with_noise_of(best, data.theta)
        emulated, inside = self._emulated_fits(theta)
        errors = self._exact_fits(theta) - emulated
        bias = emulated[inside].softmax(0) @ errors.where(errors > _IMPOSSIBLE / 2, 0)[
            inside
        ].nan_to_num(0, 0, 0)
        variance = float(self.surrogate.truncation) + float(bias) ** 2
        return Normalisation(0.0, variance, kinds)

    def emulator(self) -> Surrogate:
        """The surrogate, with NaN for any outputs that the simulator left empty."""
        data = self.data
        if not self._blanks.empty.any():
            return self.surrogate
        whole = Wrapped(self.surrogate, outputs=Blanks(self._blanks.empty).to(data.device))
        return whole.adopt(data.theta.to(data.device), data.raw_outputs.to(data.device))

    def draw_outputs(self, theta: Tensor, generator: Generator) -> Tensor:
        """Noise-free outputs (n, k) at `theta`, with the surrogate's error."""
        draws = self.surrogate.sample(theta, 1, generator)[0].cpu()
        low, high = (torch.as_tensor(bound, dtype=draws.dtype) for bound in self.noise.support)
        return self._blanks.inverse(draws.clamp(low, high))

    @property
    def _width(self) -> int:
        return self._in_components.width

    def _fit(
        self,
        weights: Tensor,
        final: bool,
        named: Callable[[], Surrogate] | None,
        generator: Generator,
    ) -> None:
        """Fit the surrogate, in units of the noise near the best simulation."""
        data, scale = self.data, copy.deepcopy(self._scale)
        gp = PrincipalComponentGP(
            scale=scale,
            unit=self._unit,
            correlation=copy.deepcopy(self._correlation),
            inputs=data.inputs,
        )
        table = data.theta.to(data.device), data.outputs.to(data.device), generator, weights
        (gp.fit if final else gp.update)(*table)
        self.surrogate = gp
        if named is not None:
            self.surrogate = NamedComponentModel(named(), **gp.options_for_refit()).fit(*table)
        self.nugget = self.surrogate.nugget(gp.gp.base[:1], gp.components[:1]).cpu()
        self._in_components = self._likelihood_of(OutputMap.of(self.surrogate))

    def _likelihood_of(self, outputs: OutputMap) -> ThroughOutputs:
        return in_components(self.noise, self.data.observed, outputs)

    def _best_output(self) -> Tensor:
        return self.data.outputs[self.fits.argmax()]

    def _exact_fits(self, theta: Tensor) -> Tensor:
        """Each simulation's own log-likelihood (n,), under the noise at `theta` (n, d)."""
        fits = self.noise.log_prob(self.data.observed, self.data.outputs, theta)
        return fits.nan_to_num(_IMPOSSIBLE, _IMPOSSIBLE, _IMPOSSIBLE)

    def _local_weights(self, theta: Tensor) -> Tensor:
        """How much (n,) each simulation counts, given its fit under the noise at `theta` (n, d)."""
        exact = self._exact_fits(theta)
        misfits = (2 * (exact[self.fits.argmax()] - exact)).fmax(self._distances())
        return local_weights(misfits, self.data.inputs.size, NEAR_SHARE)

    def _is_poor(self, residuals: Tensor) -> bool:
        return bool(residuals.square().nanmean() > POOR_FIT)

    def _distances(self) -> Tensor:
        """A χ² (n,) from the best simulation, since heavy tails hide how far a simulation is."""
        white = self._scale(self.data.outputs) / self._unit
        if self._correlation is not None:
            white = self._correlation.power(white, -0.5)
        return (white - white[self.fits.argmax()]).square().sum(1) / 2

    def _emulated_fits(self, theta: Tensor) -> tuple[Tensor, Tensor]:
        """log L (n,) at the simulations' `theta`, and a mask of those within the posterior."""
        emulated = self.log_likelihood(theta).nan_to_num(_IMPOSSIBLE)
        return emulated, 2 * (emulated.max() - emulated) < posterior_extent(self.data.inputs.size)

    def _with_noise_of(self, source: Tensor, theta: Tensor) -> Tensor:
        """`theta` (n, d), with the noise's parameters as in `source` (1, d)."""
        theta = theta.clone()
        theta[:, self.noise.parameters] = source[:, self.noise.parameters]
        return theta

    def _noise_trials(self, count: int) -> Tensor:
        """Parameters (trials, 1, d) that cover the prior of the noise's own, if it has any."""
        return self._prior.design(count if self.noise.parameters else 1, seeded(0))[:, None]

    def _simulated_fits(self) -> tuple[Tensor, Tensor]:
        """Each simulation's log-likelihood (n,), and the parameters (1, d) of the best.

        The noise's own parameters are set to suit each simulation, not left as they were drawn.
        """
        data = self.data
        trials = self._noise_trials(
            min(_NOISE_DRAWS, _MOST_NOISE_VALUES // data.outputs.numel() + 8)
        )
        points = [self._with_noise_of(trial, data.theta) for trial in trials]
        fits = torch.stack([self._exact_fits(theta) for theta in points])
        fits, choices = fits.max(0)
        return fits, points[choices[fits.argmax()]][fits.argmax(), None]

    @cached_property
    def _small_noise(self) -> Tensor:
        """Parameters (1, d) under which the noise is optimistically small."""
        trials = self._noise_trials(_NOISE_DRAWS)
        sizes = torch.stack(
            [self._noise_sd(self._with_noise_of(t, self._best)).log() for t in trials]
        )
        sizes = (sizes - sizes.median(0).values).quantile(_OPTIMISM, dim=1)
        return trials[sizes.argsort()[int((1 - _OPTIMISM) * len(trials))]]

    def _noise_sd(self, theta: Tensor) -> Tensor:
        """The precision (k,) to which the data fix each output at `theta` (1, d), as an sd."""
        observed, typical = self.data.observed, self._typical
        filled = observed.where(~observed.isnan(), typical)
        curvature = self.noise.marginal().score(filled, typical[None], theta)[1][0]
        usable = curvature.isfinite() & (curvature > 0)
        return curvature.where(usable, curvature[usable].median() if usable.any() else 1.0).rsqrt()


class Blanks(Fitted, Transform):
    """Fills the outputs that are marked as `empty` (k,), and empties them again."""

    empty: Tensor

    def __init__(self, empty: Tensor) -> None:
        super().__init__()
        self.keep(empty=empty)

    def forward(self, y: Tensor) -> Tensor:
        """Outputs (n, k) with a placeholder in the empty places."""
        return y.where(~self.empty, PLACEHOLDER)

    def inverse(self, z: Tensor) -> Tensor:
        """Outputs (n, k) with NaN in the empty places."""
        return z.where(~self.empty, torch.nan)
