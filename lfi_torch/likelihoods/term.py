"""One term of the likelihood: a surrogate and a noise model, set against some data.

    log L(θ) = β (log p(data | θ) − ½ max(0, uncertainty(θ) − trusted uncertainty))

p is the predictive density, with the surrogate's own uncertainty integrated out. The power β ≤ 1
tempers a density that treats dependent values as independent. The penalty makes a trust region: a
local emulator knows little far from the data, where its wide predictions would leave spurious mass.
Its uncertainty is its variance in units of the noise's, summed over its latent values.
"""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Generator, Tensor

from lfi_torch._utils.numerics import normal_quantiles, pieces
from lfi_torch.likelihoods.locality import local_weights
from lfi_torch.likelihoods.normalisation import Normalisation, sample_space
from lfi_torch.likelihoods.recovery import LocalSummaries
from lfi_torch.posterior.checks import HeldOut
from lfi_torch.problem.noise.base import Noise
from lfi_torch.summaries.implied import ImpliedOutputs, completed
from lfi_torch.surrogates.base import Surrogate
from lfi_torch.surrogates.inputs import InputWarp
from lfi_torch.surrogates.weighted import best_rows
from lfi_torch.surrogates.wrapped import Wrapped

HELD_OUT_DRAWS = 200  # of each held-out prediction, enough to rank a value among them
LEADING = 6  # latent values whose covariances are used at once, or whose predictions are checked


@dataclass(frozen=True)
class Data:
    """The n successful simulations, and the m observed draws that they are compared with.

    If the draws are `separate`, each is the data of its own experiment. The last column of θ then
    numbers the experiment, and a term's value there concerns that experiment's data alone.
    """

    inputs: InputWarp  # on the device
    theta: Tensor  # (n, d)
    raw_outputs: Tensor  # (n, all outputs), NaN where a run has no value
    raw_observed: Tensor  # (m, all outputs), NaN at the gaps
    columns: Tensor  # (k,): the outputs that were observed, and are neither constant nor copies
    outputs: Tensor  # (n, k): those columns, with discrete values dequantised
    observed: Tensor  # (m, k)
    device: str
    separate: bool = False

    @property
    def draws(self) -> int:
        """The number of observed draws that bear on one θ."""
        return 1 if self.separate else len(self.observed)

    def observed_at(self, theta: Tensor, observed: Tensor | None = None) -> Tensor:
        """The `observed` draws (draws, n or 1, k) that bear on each of `theta` (n, d)."""
        observed = self.observed if observed is None else observed
        return observed[theta[:, -1].long()][None] if self.separate else observed[:, None]

    def peaks(self, fits: Tensor, theta: Tensor) -> Tensor:
        """The highest of the simulations' `fits` for the data at each of `theta`: (n,) or ()."""
        if not self.separate:
            return fits.max()
        start = fits.median().repeat(len(self.observed))
        peaks = start.scatter_reduce(0, self.theta[:, -1].long(), fits, "amax", include_self=False)
        return peaks[theta[:, -1].long()]

    def comparable(self, fits: Tensor) -> Tensor:
        """The simulations' `fits` (n,), less the level that each experiment's own data give."""
        return fits - self.peaks(fits, self.theta) if self.separate else fits

    def base(self, theta: Tensor) -> Tensor:
        """The surrogate's inputs (..., inputs) at `theta` (..., d), on the device."""
        return self.inputs(theta.to(self.device))

    def sample_space(self) -> tuple[str, float]:
        """The kind of each observed column, and the total log width of their values' cells."""
        return sample_space(self.raw_outputs, self.raw_observed, self.columns)

    def in_place(self, values: Tensor) -> Tensor:
        """From (rows, k) to (rows, all outputs), with NaN for the outputs that are not modelled."""
        whole = values.new_full((len(values), self.raw_outputs.shape[1]), math.nan)
        return whole.index_copy(1, self.columns, values)


class Latents(NamedTuple):
    """The independent Gaussian values through which a surrogate is uncertain. Each is (n, q)."""

    variance: Tensor
    nugget: Tensor  # the variance with which a new simulation would measure the value
    slope: Tensor  # of log L in the value's mean
    curvature: Tensor  # of minus the log-likelihood in the value: the data's information about it


class Term(ABC):
    """A fitted term.

    Attributes:
        structure: its kind, as `EmulatedLikelihood(structure=...)` names it.
        surrogate: of the modelled columns, in the user's units.
        fits: (simulations,), the data's log-likelihood at each simulation, before tempering.
        models: a description of each model in it -> that model's weight.
        notes: what was chosen, in plain words.
        power: β.
        trusted: the uncertainty at the edge of the trust region.
        noise: the user's noise model, if it is applied exactly to noise-free outputs.
        poor_fit: whether no simulation yet fits the data as well as that noise allows.
        of_outputs: whether it models the outputs themselves, and not a reduction of them.
        dequantised: whether it gives a density even to a discrete value.
        second_opinion: summaries that were learnt from the same simulations, to check it by.
    """

    structure: str
    data: Data
    surrogate: Surrogate
    fits: Tensor
    models: dict[str, float]
    notes: list[str]
    power = 1.0
    trusted = math.inf
    noise: Noise | None = None
    poor_fit = False
    of_outputs = True
    dequantised = False
    second_opinion: LocalSummaries | None = None

    @abstractmethod
    def evaluate(self, theta: Tensor) -> tuple[Tensor, Tensor | float]:
        """log p(data | θ) (n,) and the uncertainty (n,), at `theta` (n, d)."""

    @abstractmethod
    def untempered_latents(self, theta: Tensor) -> Latents:
        """The latent values at `theta` (n, d), as if β were 1."""

    @abstractmethod
    def covariance(self, a: Tensor, b: Tensor, which: Tensor) -> Tensor:
        """The covariance (..., which, n, m) of latents at `a` (..., n, d) and `b` (..., m, d)."""

    @abstractmethod
    def untempered_normalisation(self, best: Tensor) -> Normalisation:
        """What makes `evaluate` a log probability of the data, near the point `best` (1, d)."""

    @abstractmethod
    def held_out(self, rows: Tensor) -> HeldOut:
        """Held-out predictions of these simulations, for a check."""

    def held_out_log_density(self) -> Tensor:
        """Each simulation's log density in the user's units, from a fit that did not see it."""
        return self.surrogate.held_out().cpu()  # type: ignore[operator]

    def cross_log_likelihoods(self, rows: Tensor) -> Tensor:
        """log L (r, r) of each of these simulations' outputs, at the parameters of each."""
        y, theta = self.surrogate.train_y[rows, None], self.data.theta[rows]
        return self.power * self.surrogate.log_prob(y, theta).cpu()

    def polish(self, generator: Generator) -> None:  # noqa: B027
        """Turn a quick fit, good enough to place a round, into a fit for the posterior."""

    def residuals(self, theta: Tensor) -> Tensor | None:
        """The data's quantile residuals (m, all outputs) at one point (1, d), if known."""
        return None

    def log_likelihood(self, theta: Tensor) -> Tensor:
        """log L (n,), by the formula above."""
        log_density, uncertainty = self.evaluate(theta)
        excess = torch.as_tensor(uncertainty - self.trusted).clamp_min(0)
        return self.power * (log_density - 0.5 * excess)

    def optimistic_log_likelihood(self, theta: Tensor) -> Tensor:
        """log L (n,) with no trust region: high wherever a close fit is still possible."""
        return self.power * self.evaluate(theta)[0]

    def cautious_log_likelihood(self, theta: Tensor) -> Tensor:
        """The mean (n,) of the log-likelihood over the surrogate's uncertainty, which lowers it."""
        return self.log_likelihood(theta)

    def latents(self, theta: Tensor) -> Latents:
        """The latent values at `theta` (n, d)."""
        variance, nugget, slope, curvature = self.untempered_latents(theta)
        return Latents(variance, nugget, self.power * slope, self.power * curvature)

    @cached_property
    def leading(self) -> Tensor:
        """The few latent values whose uncertainty matters most near the posterior."""
        with torch.no_grad():
            latents = self.latents(self.data.theta[best_rows(self.fits)])
        return (latents.variance * latents.curvature).mean(0).argsort(descending=True)[:LEADING]

    def error_covariance(self, theta: Tensor) -> Tensor:
        """The covariance (n, n) of the error in log L at `theta` (n, d), to first order."""
        slopes = self.latents(theta).slope.T
        total = theta.new_zeros(len(theta), len(theta))
        for which in pieces(torch.arange(len(slopes)), LEADING):
            covariance = self.covariance(theta, theta, which)
            total += (slopes[which, :, None] * covariance * slopes[which, None]).sum(0)
        return total

    def normalisation(self, best: Tensor) -> Normalisation:
        """What makes log L a log probability. Tempering must not move its value at `best`."""
        offset, variance, kinds = self.untempered_normalisation(best)
        lost = float(self.log_likelihood(best).sum()) * (1 / self.power - 1)
        return Normalisation(offset + lost, variance, kinds)

    @property
    def simulations_worth(self) -> float:
        """How many simulations hold as much information as the data."""
        return self.power * self.data.draws

    @property
    def overconfidence(self) -> float:
        """The factor by which its held-out errors exceed its own variance, if they do."""
        return 1.0

    @property
    def fit_range(self) -> float:
        """The range of the fewest best fits that can describe a region."""
        return range_of_best(self.power * self.fits, self.data.inputs.size)

    def weights(self) -> Tensor:
        """How much (n,) each simulation should count in the next fit, on the device."""
        misfits = 2 * (self.fits.max() - self.fits) / self.data.draws
        return local_weights(misfits, self.data.inputs.size).to(self.data.device)

    def emulator(self) -> Surrogate:
        """The surrogate, with the outputs that it leaves out filled in."""
        data = self.data
        if self.surrogate.num_outputs == data.raw_outputs.shape[1]:
            return self.surrogate
        whole = Wrapped(self.surrogate, outputs=ImpliedOutputs(data.columns))
        return whole.adopt(data.theta.to(data.device), data.raw_outputs.to(data.device))

    def draw_outputs(self, theta: Tensor, generator: Generator) -> Tensor:
        """Draws (n, all outputs) at `theta`, with the surrogate's error; NaN where it has none."""
        draws = self.surrogate.sample(theta, 1, generator)[0].cpu()
        return completed(draws, self.data.raw_outputs, self.data.columns)


def range_of_best(fits: Tensor, dimension: int) -> float:
    """The range of the d + 4 highest `fits` (n,)."""
    best = fits.topk(min(len(fits), dimension + 4)).values
    return float(best[0] - best[-1])


def normal_held_out(values: Tensor, mean: Tensor, variance: Tensor, labels: list[str]) -> HeldOut:
    """The record for a check of `values` (n, k), whose held-out predictions are normal."""
    draws = mean + variance.sqrt() * normal_quantiles(HELD_OUT_DRAWS, mean)[:, None, None]
    return HeldOut(values.cpu().numpy(), draws.cpu().numpy(), labels)
