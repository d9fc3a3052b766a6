"""The forms of history matching, which emulate a noisy log-likelihood or the summaries.

`Synthetic` and `GeneralisedABC` are the two likelihoods of Wilkinson (2014, arXiv:1401.1436).
`Classical` is the history matching of Vernon, Goldstein and Bower (2010, doi:10.1214/10-BA524).
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
import torch
from scipy import stats
from torch import Tensor

from lfi_torch._utils.arguments import built, checked_integer
from lfi_torch._utils.randomness import uniform
from lfi_torch.methods._shared import gaussian_likelihood
from lfi_torch.methods._shared.gaussian_likelihood import LEAST_REPEATS, GaussianLikelihood
from lfi_torch.methods.history.criteria import (
    Criterion,
    EmulatorFitter,
    LikelihoodCriterion,
    OutputCriterion,
)
from lfi_torch.methods.history.emulator import EmulatorData
from lfi_torch.methods.history.estimates import LikelihoodEstimates
from lfi_torch.methods.history.points import DesignPoints
from lfi_torch.problem.acceptance_kernels import Kernel, error_sizes, for_each_summary
from lfi_torch.problem.distances import robust_spread
from lfi_torch.problem.problem import Problem

_BOOTSTRAP_REPLICATES = 20  # few, since each variance is pooled with its neighbours'
_GROUP = 2**19 // _BOOTSTRAP_REPLICATES  # values in one bootstrap, to bound memory
_MAX_OUTPUTS = 100  # each output has a Gaussian process of its own
# The default T is the paper's. It is raised, if need be, to leave out at most this much of a normal
# posterior.
_LIKELIHOOD_CUTOFF = 10.0
_MOST_LOST_MASS = 2e-4
_IMPLAUSIBILITY_CUTOFF = 3.0  # the three-sigma rule: it keeps 95% of any unimodal distribution
_KERNEL_REPEATS = 30  # for a usable mean of a kernel that is as wide as the simulator's noise
_REPEATS_FOR_A_VARIANCE = 4  # with fewer, the emulator learns the simulator's variance
_SCALE_ROWS = 4000  # enough to estimate the summaries' scales
# The repeats that a synthetic likelihood wants. Its variance grows with the number of summaries,
# and with the number of independent observations.
_BASE_REPEATS, _REPEATS_PER_SUMMARY, _REPEATS_PER_OBSERVATION = 10, 5, 3
_CHUNK_ENTRIES = 2**20  # bounds the memory of the summaries that are read at once
_NEAR_DIVISOR = 5  # the nearest fifth of the points: local, yet enough to pool a variance
_SCALE_POINTS = 20  # the first design points fix the scale, so later waves do not change it


class Form(ABC):
    """A rule that turns the simulations at the design points into an implausibility criterion."""

    criterion: ClassVar[type[Criterion]]

    @abstractmethod
    def repeats(self, problem: Problem) -> tuple[int, int]:
        """The least number of simulations at a point, and the number wanted if affordable."""

    @abstractmethod
    def check(self, problem: Problem, repeats: int) -> None:
        """Refuse a problem that this form cannot take."""

    @abstractmethod
    def fit(
        self,
        problem: Problem,
        points: DesignPoints,
        chosen: Tensor,
        cutoff: float | None,
        fitter: EmulatorFitter,
    ) -> Criterion | None:
        """The criterion from the points at indices `chosen` (p,); None if none has an estimate."""

    def is_far(self, problem: Problem, summaries: Tensor) -> bool:
        """Whether the best point's `summaries` (n, k) still miss the observation by far."""
        return False


class _LikelihoodForm(Form):
    criterion = LikelihoodCriterion

    @abstractmethod
    def estimator(
        self, problem: Problem, points: DesignPoints, chosen: Tensor
    ) -> Callable[[Tensor, Tensor], Tensor]:
        """A function from summaries (p, n, k) and bootstrap weights (p, b, n) to log L (p, b).

        Rows of NaN in the summaries are left out.
        """

    def estimates(
        self, problem: Problem, points: DesignPoints, chosen: Tensor, generator: torch.Generator
    ) -> tuple[Tensor, Tensor]:
        """Estimates of log L given success (p,), and their variances (p,), at `chosen` (p,).

        The variances come from Rubin's Bayesian bootstrap, which has exponential weights. Unlike
        resampling, it never leaves too few distinct rows for a covariance.
        """
        estimate = self.estimator(problem, points, chosen)
        tables = []
        for summaries in points.in_groups(chosen, _GROUP):
            p, n, _ = summaries.shape
            weights = -(-uniform(p, 1 + _BOOTSTRAP_REPLICATES, n, generator=generator)).log1p()
            weights[:, 0] = 1
            tables.append(estimate(summaries, weights))
        table = torch.cat(tables)
        return table[:, 0], table[:, 1:].var(1)

    def fit(
        self,
        problem: Problem,
        points: DesignPoints,
        chosen: Tensor,
        cutoff: float | None,
        fitter: EmulatorFitter,
    ) -> Criterion | None:
        """Emulate the log-likelihood at the points `chosen` (p,); None if none has an estimate."""
        values, variances = self.estimates(problem, points, chosen, fitter.generator)
        usable = (values.abs() < 1e100) & variances.isfinite()
        if not usable.any():
            return None
        x = problem.prior.to_scaled(points.theta[chosen[usable]])
        cutoff = cutoff or max(_LIKELIHOOD_CUTOFF, stats.chi2.isf(_MOST_LOST_MASS, x.shape[1]) / 2)
        estimates = LikelihoodEstimates(
            x, values[usable], variances[usable], points.successes[chosen[usable]]
        )
        return LikelihoodCriterion.fit(estimates, cutoff, fitter)


@dataclass(frozen=True, kw_only=True)
class Synthetic(_LikelihoodForm):
    """Emulate Wood's Gaussian synthetic log-likelihood.

    Args:
        shrinkage: how far the summaries' correlations are shrunk towards zero, from 0 to 1. By
            default there is none, unless the repeats are too few for the number of summaries.
        normalise: whether skewed summaries first get a Box-Cox transform, which makes them more
            nearly normal. False gives Wood's plain form.
    """

    shrinkage: float | None = None
    normalise: bool = True

    def __post_init__(self) -> None:
        gaussian_likelihood.check_options(self.shrinkage, self.normalise)

    def repeats(self, problem: Problem) -> tuple[int, int]:
        """The least and the wanted repeats, which grow with the summaries and observations."""
        size = problem.summariser.size
        observations = len(_observed(problem))
        least = size + gaussian_likelihood.SPARE_REPEATS if self.shrinkage == 0 else LEAST_REPEATS
        extra = _REPEATS_PER_SUMMARY * size + _REPEATS_PER_OBSERVATION * observations
        return least, _BASE_REPEATS + extra

    def check(self, problem: Problem, repeats: int) -> None:
        """Refuse too many summaries, or too few repeats for their covariance."""
        gaussian_likelihood.check_repeats(problem.summariser.size, repeats, self.shrinkage)

    def estimator(
        self, problem: Problem, points: DesignPoints, chosen: Tensor
    ) -> Callable[[Tensor, Tensor], Tensor]:
        """The bias-corrected synthetic log-likelihood, with this wave's Box-Cox transforms."""
        repeats = int(points.successes[chosen].median())
        gaussian = GaussianLikelihood(problem, _sample(points), repeats, self.shrinkage)
        if self.normalise:
            gaussian = gaussian.normalised(points.in_groups(chosen, _GROUP))
        return lambda summaries, weights: gaussian.log_likelihood(summaries, weights, unbiased=True)

    def is_far(self, problem: Problem, summaries: Tensor) -> bool:
        """Whether the observation is an outlier among the best point's `summaries` (n, k)."""
        succeeded = summaries[~summaries[:, 0].isnan()]
        return GaussianLikelihood(problem, succeeded, len(succeeded), self.shrinkage).is_far(
            succeeded
        )


@dataclass(frozen=True, kw_only=True)
class GeneralisedABC(_LikelihoodForm):
    """Emulate the generalised ABC log-likelihood: the log of an acceptance kernel's mean.

    Args:
        kernel: the distribution of the model's and the measurement's errors, from `lfi.kernels`.
    """

    kernel: Kernel | Callable[[], Kernel]

    def __post_init__(self) -> None:
        kernel = built("kernel", self.kernel, Kernel, "lfi.kernels.Gaussian(...)")
        object.__setattr__(self, "kernel", kernel)

    def repeats(self, problem: Problem) -> tuple[int, int]:
        """The least and the wanted number of simulations at a point."""
        return 1, _KERNEL_REPEATS

    def check(self, problem: Problem, repeats: int) -> None:
        """Refuse i.i.d. observations, and a kernel that does not fit the summaries."""
        _refuse_iid("GeneralisedABC", problem)
        assert isinstance(self.kernel, Kernel)
        self.kernel.check(problem.summariser.size)

    def estimator(
        self, problem: Problem, points: DesignPoints, chosen: Tensor
    ) -> Callable[[Tensor, Tensor], Tensor]:
        """The log of the kernel's weighted mean over each point's repeats."""
        kernel = self.kernel
        observed = _observed(problem)
        assert isinstance(kernel, Kernel)

        def estimate(summaries: Tensor, weights: Tensor) -> Tensor:
            succeeded = ~summaries[..., 0].isnan()
            terms, closeness = torch.full([2, *succeeded.shape], -torch.inf, dtype=torch.float64)
            terms[succeeded] = kernel.log_accept(observed - summaries[succeeded]).double()
            closeness[succeeded] = kernel.log_closeness(observed - summaries[succeeded]).double()
            # With nothing accepted, the nearest miss counts for up to half of an acceptance.
            missed = terms.isinf().all(1, keepdim=True)
            nearest = closeness == closeness.amax(1, keepdim=True)
            terms = (closeness - math.log(2)).where(missed & nearest, terms)
            weights = weights * succeeded[:, None]
            return (terms[:, None] + weights.log()).logsumexp(2) - weights.sum(2).log()

        return estimate


@dataclass(frozen=True, kw_only=True)
class Classical(Form):
    """Emulate each summary, and rule out where the observation is too many deviations away.

    Each variance is one number, or one for each summary (k,). The simulator's own variance is
    estimated, and added to them.

    Args:
        observation_variance: the variance of the measurement error.
        model_variance: the variance of the model discrepancy, which is the difference between
            reality and the simulator at its best parameters.
        nth: which implausibility decides. 1 is the largest, and 2 ignores the worst summary.
    """

    criterion = OutputCriterion

    observation_variance: float | Sequence[float] = 0.0
    model_variance: float | Sequence[float] = 0.0
    nth: int = 1

    def __post_init__(self) -> None:
        for name in ("observation_variance", "model_variance"):
            object.__setattr__(self, name, error_sizes(name, getattr(self, name)))
        checked_integer("nth", self.nth)

    def repeats(self, problem: Problem) -> tuple[int, int]:
        """One simulation at each point is enough."""
        return 1, 1

    def check(self, problem: Problem, repeats: int) -> None:
        """Refuse i.i.d. observations, too many summaries, and options that do not fit them."""
        _refuse_iid("Classical", problem)
        size = problem.summariser.size
        if size > _MAX_OUTPUTS:
            raise ValueError(
                f"Classical history matching emulates at most {_MAX_OUTPUTS} summaries, and there "
                f"are {size:,}. Pass a summary= that picks the most informative."
            )
        if self.nth > size:
            raise ValueError(f"nth={self.nth} is more than the {size} summaries: lower it.")
        self._stated_variances(size)

    def fit(
        self,
        problem: Problem,
        points: DesignPoints,
        chosen: Tensor,
        cutoff: float | None,
        fitter: EmulatorFitter,
    ) -> Criterion | None:
        """Emulate the mean of each summary at the points `chosen` (p,)."""
        observed = _observed(problem)[0]
        counts = points.successes[chosen].double()
        means, scatters = [], []
        for summaries in points.in_groups(chosen, _CHUNK_ENTRIES):
            means.append(summaries.nanmean(1))
            scatters.append((summaries - means[-1][:, None]).square().nansum(1))
        mean, scatter = torch.cat(means).T, torch.cat(scatters).T
        x = problem.prior.to_scaled(points.theta[chosen])
        if counts.median() < _REPEATS_FOR_A_VARIANCE:
            # σ² is learnt in units of each output's own variance.
            unit = mean.var(1, correction=0, keepdim=True) + 1e-300
            emulator = fitter(EmulatorData(x, mean, unit / counts), learn_noise=True)
            simulator_variance = unit[:, 0] * emulator.noise
        else:
            # The noise that matters is where an output is near its observed value.
            near = (mean - observed[:, None]).abs().argsort(1)[:, : 1 + len(x) // _NEAR_DIVISOR]
            degrees_of_freedom = (counts[near] - 1).sum(1).clamp_min(1)
            simulator_variance = scatter.gather(1, near).sum(1) / degrees_of_freedom
            # Each point's variance is shrunk towards the pooled one, which counts as two repeats.
            variances = (scatter + 2 * simulator_variance[:, None]) / (counts + 1)
            emulator = fitter(EmulatorData(x, mean, variances / counts))
        # With no error at all, the region would shrink until no search could find it.
        sample = _sample(points, first=_SCALE_POINTS).numpy()
        least = 1e-6 * torch.from_numpy(robust_spread(sample)).nan_to_num(posinf=0)
        least = least.maximum(1e-12 * observed.abs())
        variances = simulator_variance + self._stated_variances(len(observed)) + least.square()
        return OutputCriterion(
            emulator,
            observed=observed,
            variances=variances,
            cutoff=observed.new_tensor(cutoff or _IMPLAUSIBILITY_CUTOFF),
            nth=torch.tensor(int(self.nth)),
        )

    def _stated_variances(self, size: int) -> Tensor:
        observation = for_each_summary("observation_variance", self.observation_variance, size)
        return observation + for_each_summary("model_variance", self.model_variance, size)


def _observed(problem: Problem) -> Tensor:
    return torch.from_numpy(np.atleast_2d(problem.observed_summaries))


def _sample(points: DesignPoints, first: int | None = None) -> Tensor:
    """Successful summaries (n, k), of ruled-out points too, so that all waves share one scale."""
    sample = points.sample(points.successes.nonzero()[:first, 0], _SCALE_ROWS)
    return sample.summaries[~sample.failed]


def _refuse_iid(name: str, problem: Problem) -> None:
    if problem.iid:
        raise ValueError(
            f"The {name} form states the errors of one observation, so it cannot use iid=True. "
            "Use lfi.history.Synthetic, or simulate whole data sets with a summary= of them."
        )
