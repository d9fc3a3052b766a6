"""The implausibility criteria, by which a wave's emulator rules parameters out.

For a log-likelihood with emulated mean m and standard deviation σ, θ is implausible if

    m(θ) + 3 σ(θ) < best − T

(Wilkinson 2014, arXiv:1401.1436). Where log L spans too wide a range, the emulator models −log(c −
log L), with c a little above the best value. That is Wilkinson's log(−log L), made independent of
the data's units. The map is increasing, so the criterion carries over.

In the classical form (Vernon, Goldstein and Bower 2010, doi:10.1214/10-BA524) each output j has its
own emulator, and θ is implausible if the n-th largest

    I_j(θ) = |observed_j − m_j(θ)| / √(σ_j²(θ) + v_j)

exceeds a cutoff. Here v sums the simulator's variance, the model discrepancy's and the observation
error's. In both forms σ is inflated if the leave-one-out errors show that it is too small.
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Generator, Tensor

from lfi_torch._utils.numerics import normal_log_prob, slices
from lfi_torch._utils.randomness import normal
from lfi_torch._utils.state import prefixed, under
from lfi_torch.methods.history.emulator import (
    DataScaling,
    EmulatorData,
    HyperparameterPosterior,
    WaveEmulator,
)
from lfi_torch.methods.history.estimates import LikelihoodEstimates
from lfi_torch.methods.history.hyperparameters import Hyperparameters, MaximumLikelihood

_DEVIATIONS = 3.0  # the three-sigma rule, as in the paper
_HEADROOM = 1.0  # how far a drawn log L may exceed the best, since the design may miss the peak
_LARGE_SD = 1.5  # in log L: beyond it, the upper tail of the emulator dominates the mean of L
# Earlier waves are tested at points scattered about the best design points, where a mistaken
# boundary would cost the most posterior mass.
_TOP_POINTS = 10
_TEST_POINTS_EACH = 50
_DESIGN_TEMPERING = 0.4  # designs follow L to this power, which also covers the posterior's tails
_WIDE_RANGE = 3.0  # in cutoffs: over a narrower range of log L, the transform is not tried
_QUICK_TUNING_POINTS = 100  # enough to choose between the two scales
_UPPER_QUANTILE = 0.9  # the transform's ceiling is as far above the top value as this is below it


@dataclass(frozen=True)
class EmulatorFitter:
    """Fits a `WaveEmulator` to data, on a device.

    Attributes:
        tuning_points: the hyperparameters are learnt from at most this many points, plus d². Each
            step of that fit costs the cube of their number.
        rbf: whether the covariance is the squared exponential, and not the Matérn 5/2.
    """

    hyperparameters: Hyperparameters
    device: str
    generator: Generator
    tuning_points: int = 250
    rbf: bool = False

    def __call__(self, data: EmulatorData, learn_noise: bool = False) -> WaveEmulator:
        data = EmulatorData(*(part.to(self.device) for part in data))
        most = self.tuning_points + data.x.shape[1] ** 2
        tuning = DataScaling(data)(data)
        if len(data.x) > most:
            rows = torch.randperm(len(data.x), generator=self.generator)[:most]
            tuning = tuning.points(rows.to(self.device))
        hyperposterior = HyperparameterPosterior(tuning, learn_noise, self.rbf)
        tables = [
            self.hyperparameters.settings(hyperposterior.objective(output), mode, self.generator)
            for output, mode in enumerate(slices(hyperposterior.modes()))
        ]
        return WaveEmulator(data, torch.stack(tables, 1), self.rbf)


class Criterion(ABC):
    """One wave's implausibility criterion. `constants` holds all that it needs but the emulator."""

    def __init__(self, emulator: WaveEmulator, **constants: Tensor) -> None:
        self.emulator = emulator
        self.constants = constants

    @abstractmethod
    def excess(self, x: Tensor) -> Tensor:
        """How far (n,) the scaled points `x` (n, dimension) are over the cutoff; 0 if plausible."""

    def design_density(self, x: Tensor) -> Tensor:
        """The next design's relative density (n,), up to 1, at plausible `x` (n, dimension)."""
        return x.new_ones(len(x))

    def certainly_plausible(self, generator: Generator) -> Tensor:
        """Scaled points (m, dimension) that an earlier wave was wrong to rule out, if it did."""
        return self.emulator.data.x[:0].cpu()

    @cached_property
    def errors(self) -> Tensor:
        """The leave-one-out errors (k, n), in their predicted standard deviations."""
        mean, variance = self.emulator.left_out()
        return (self.emulator.data.targets.cpu() - mean) / variance.sqrt()

    def predict(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The mean m and the inflated standard deviation σ (k, n) at `x` (n, dimension)."""
        mean, variance = self.emulator.predict(x)
        return mean, (variance * self.errors.square().mean(1, True).clamp_min(1)).sqrt()

    def state(self) -> dict[str, Tensor]:
        """The emulator's data and hyperparameters, and the constants, for the store."""
        settings = {"tables": self.emulator.hyperparameters, "rbf": torch.tensor(self.emulator.rbf)}
        return self.emulator.data._asdict() | settings | prefixed("constant.", self.constants)

    @classmethod
    def restored(cls, state: Mapping[str, Tensor], device: str) -> "Criterion":
        """Rebuild a criterion from its `state`, without fitting the hyperparameters again."""
        data = EmulatorData(*(state[name].to(device) for name in EmulatorData._fields))
        # A store without the key "rbf" has Matérn emulators.
        emulator = WaveEmulator(data, state["tables"].to(device), bool(state.get("rbf", False)))
        return cls(emulator, **under("constant.", state))


class LikelihoodCriterion(Criterion):
    """Wilkinson's criterion, on an emulated log-likelihood.

    Its constants are the `cutoff` T and the `ceiling` c, which is infinite if log L is not
    transformed.
    """

    @classmethod
    def fit(
        cls, estimates: LikelihoodEstimates, cutoff: float, fitter: EmulatorFitter
    ) -> "LikelihoodCriterion":
        """Fit the emulator. Quick fits first choose the transform and smooth the nuggets."""
        values, top = estimates.values, estimates.values.max()
        ceilings = [values.new_tensor(torch.inf)]
        if top - values.min() > _WIDE_RANGE * cutoff:
            ceilings.append(top + (top - values.quantile(_UPPER_QUANTILE)).clamp_min(cutoff))
        quick = replace(
            fitter, hyperparameters=MaximumLikelihood(), tuning_points=_QUICK_TUNING_POINTS
        )
        options = [
            cls(
                quick(estimates.data(ceiling, values)),
                cutoff=top.new_tensor(cutoff),
                ceiling=ceiling,
            )
            for ceiling in ceilings
        ]
        chosen = max(options, key=lambda option: option._score(values))
        fitted = chosen.to_log_likelihood(chosen.emulator.mean(estimates.x)[0]).clamp(max=top)
        data = estimates.with_pooled_variances(fitted).data(chosen.constants["ceiling"], fitted)
        return cls(fitter(data), **chosen.constants)

    def _score(self, values: Tensor) -> float:
        """The leave-one-out log density of the estimates `values` (n,), on the scale of log L."""
        score = normal_log_prob(self.emulator.data.targets.cpu(), *self.emulator.left_out()).sum()
        if self.transformed:
            score -= (self.constants["ceiling"] - values).log().sum()
        return float(score)

    @property
    def transformed(self) -> bool:
        """Whether the emulator models −log(c − log L), and not log L itself."""
        return bool(self.constants["ceiling"].isfinite())

    @cached_property
    def best(self) -> Tensor:
        """The highest emulated log L in the design. The highest estimate would be biased up."""
        return self.to_log_likelihood(self.emulator.mean(self.emulator.data.x).max())

    @property
    def threshold(self) -> Tensor:
        """The log-likelihood below which parameters are ruled out."""
        return self.best - self.constants["cutoff"]

    @property
    def peak_sd(self) -> float:
        """The emulator's standard deviation of log L, averaged over the design with weights L."""
        x = self.emulator.data.x.cpu()
        low, median, high = self.quantiles(x, x.new_tensor([[-1, 0, 1]])).T
        return float(median.softmax(0) @ (high - low)) / 2

    def to_log_likelihood(self, t: Tensor) -> Tensor:
        """Map values `t` (...) from the emulator's scale to log L."""
        return self.constants["ceiling"] - (-t).clamp(max=600).exp() if self.transformed else t

    def excess(self, x: Tensor) -> Tensor:
        """How far (n,) m + 3σ falls below the threshold at `x` (n, dimension); 0 if plausible."""
        level = self.threshold
        if self.transformed:
            level = -(self.constants["ceiling"] - level).log()
        excess = (level - self.emulator.mean(x)[0]).clamp_min(0)
        if (below := excess > 0).any():
            slack = _DEVIATIONS * self.predict(x[below])[1][0]
            excess[below] = (excess[below] - slack).clamp_min(0)
        return excess

    def design_density(self, x: Tensor) -> Tensor:
        """The tempered likelihood (n,) at `x` (n, dimension), one deviation above the mean."""
        # Most of the region is far in the posterior's tails, where accuracy matters little.
        upper = self.quantiles(x, x.new_ones(1, 1))[:, 0] - self.best
        return (_DESIGN_TEMPERING * upper.clamp(-float(self.constants["cutoff"]), 0)).exp()

    def certainly_plausible(self, generator: Generator) -> Tensor:
        """Points (m, dimension) near the best, where even m − 3σ is well above the threshold."""
        x = self.emulator.data.x.cpu()
        top = x[self.emulator.mean(x)[0].argsort(descending=True)[:_TOP_POINTS]]
        starts = top.repeat(_TEST_POINTS_EACH, 1)
        nearby = starts + top.std(0, correction=0) * normal(*starts.shape, generator=generator)
        low = self.quantiles(nearby, x.new_tensor([[-_DEVIATIONS]]))[:, 0]
        return nearby[low > self.best - self.constants["cutoff"] / 3]

    def joint_deviations(self, x: Tensor, count: int, generator: Generator) -> Tensor:
        """`count` standardised sample paths (n, count) at `x` (n, dimension), for `quantiles`."""
        # Nearby points make the covariance singular, which rules out a Cholesky factor.
        variances, axes = torch.linalg.eigh(self.emulator.covariance(x)[0])
        root = axes * variances.clamp_min(0).sqrt()
        root = torch.nn.functional.normalize(root, dim=1, eps=torch.finfo(root.dtype).tiny)
        return root @ normal(len(x), count, generator=generator)

    def quantiles(self, x: Tensor, z: Tensor) -> Tensor:
        """log L (n, q) at `x` (n, dimension), at `z` (n or 1, q) deviations from the mean."""
        mean, deviation = (part[0, :, None] for part in self.predict(x))
        return self.to_log_likelihood(mean + z * deviation)


def drawn_log_likelihood(criteria: Sequence[LikelihoodCriterion], x: Tensor, z: Tensor) -> Tensor:
    """The emulated log-likelihood G (n, q) at `x` (n, dimension) and deviations `z` (n, q).

    G is -inf where the last wave rules `x` out.

    The emulator is very uncertain in a pocket that its design missed. One high draw of G there
    would outweigh the rest of the posterior, which could not happen if each sample path's posterior
    were normalised. So G is capped: it may not go far above its median, nor above the best log L
    unless the emulator is sure of that. In such a pocket, an earlier wave's emulator also replaces
    the last one if it is both more precise and lower.
    """
    last = criteria[-1]
    z = torch.cat([z.new_tensor([-_DEVIATIONS, 0, _DEVIATIONS]).expand(len(x), 3), z], 1)
    quantiles = last.quantiles(x, z)
    plausible = quantiles[:, 2] >= last.threshold
    most = quantiles[:, 0].maximum(last.best) + _HEADROOM
    for earlier in reversed(criteria[:-1]):
        low, high = quantiles[:, 0], quantiles[:, 2]
        if (uncertain := plausible & (high - low > 2 * _DEVIATIONS * _LARGE_SD)).any():
            other = earlier.quantiles(x[uncertain], z[uncertain])
            more_precise = (other[:, 2] - other[:, 0] < (high - low)[uncertain]) & (
                other[:, 2] < high[uncertain]
            )
            quantiles = quantiles.index_put(
                (uncertain,), other.where(more_precise[:, None], quantiles[uncertain])
            )
    most = most.minimum(quantiles[:, 1] + _DEVIATIONS * _LARGE_SD)
    return quantiles[:, 3:].minimum(most[:, None]).where(plausible[:, None], -torch.inf)


class OutputCriterion(Criterion):
    """The classical criterion, on emulated summaries.

    Its constants are `observed` (k,), the `variances` v (k,), the `cutoff`, and `nth`.
    """

    def implausibility(self, x: Tensor) -> Tensor:
        """The n-th largest I_j (n,) at `x` (n, dimension)."""
        mean, deviation = self.predict(x)
        observed, variances = (self.constants[name][:, None] for name in ("observed", "variances"))
        each = (observed - mean).abs() / (deviation.square() + variances).sqrt()
        return each.topk(int(self.constants["nth"]), dim=0).values[-1]

    def excess(self, x: Tensor) -> Tensor:
        """How far (n,) the implausibility at `x` (n, dimension) is over the cutoff, or else 0."""
        return (self.implausibility(x) - self.constants["cutoff"]).clamp_min(0)
