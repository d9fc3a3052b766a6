"""Rounds of simulations from the prior, truncated to ever smaller regions R_1 ⊇ R_2 ⊇ …

This is the scheme of truncated sequential neural posterior estimation (TSNPE). Every proposal is
the prior restricted to a region, so inside the last region R all of them are proportional to the
prior. The simulations that lie in R, from whichever round, are therefore draws of p(θ | θ ∈ R), and
a method that learns from them alone finds

    p(θ | y, θ ∈ R) = p(θ | y) / P(R | y)    on R.

That corrects for the proposal exactly, with no importance weights. The posterior mass outside R is
lost, so each region is a wide highest-density region of a Gaussian mixture fitted to the last
round's posterior.

Reference: Deistler, Gonçalves and Macke (2022), "Truncated proposals for scalable and hassle-free
simulation-based inference", arXiv:2210.04815.
"""

import copy
import math
from abc import abstractmethod
from dataclasses import dataclass

import numpy as np
import torch
from torch import Generator, Tensor

from lfi_torch._utils.numerics import one_thread
from lfi_torch._utils.randomness import seeded
from lfi_torch._utils.state import prefixed, to_arrays, to_tensors, under
from lfi_torch.methods._shared.failures import Failures
from lfi_torch.methods._shared.out_of_range import warn_if_unreached
from lfi_torch.posterior.density import DensityPosterior
from lfi_torch.posterior.mixture import Mixture, fit_mixture
from lfi_torch.posterior.result import Posterior
from lfi_torch.posterior.smc import Target, tempered_smc
from lfi_torch.problem.arrays import Array
from lfi_torch.problem.design import stratified_order
from lfi_torch.problem.prior import Prior
from lfi_torch.problem.problem import Problem
from lfi_torch.problem.simulations import Simulations
from lfi_torch.running.interface import Learner, Setting, TooFewSimulations
from lfi_torch.summaries.preparation import prepare
from lfi_torch.summaries.warps import apply_all, stabilising_warps

REGION_DRAWS = 2000  # enough to place the edge of a region that leaves out 0.1% of them
_DRAWS_PER_INDEPENDENT = 4  # they count for fewer, so that the mixture does not follow their noise
_MARGIN = 0.5  # in log density beyond the draws that a region must hold, as their tail is noisy
_UNPLANNED_ROUND = 250  # simulations in a round, if there is no budget to divide
_PARTICLES = 2048  # a power of two, which the stratified ordering halves evenly
_START_POINTS = 200  # known points of the region that start SMC, which uses no more than this
_DESIGN, _REGION, _POINTS, _POSTERIOR = range(4)  # streams of the run's seed
# A smaller round would give too poor a posterior to truncate the prior by.
_LEAST_ROUND, _LEAST_ROUND_PER_PARAMETER = 60, 20
_LEAST_SUCCESSES = 10  # plus two for each parameter, for a regression on θ


@dataclass(frozen=True)
class TruncatedRegion:
    """An intersection of highest-density regions of Gaussian mixtures, in scaled coordinates.

    Attributes:
        level_sets: for each truncation, a mixture and the least log density that is inside.
    """

    level_sets: tuple[tuple[Mixture, Tensor], ...] = ()

    def contains(self, x: Tensor) -> Tensor:
        """Whether each of the scaled points `x` (n, dimension) is inside: (n,)."""
        inside = torch.ones(len(x), dtype=torch.bool)
        for mixture, level in self.level_sets:
            inside &= mixture.log_prob(x) >= level
        return inside

    def log_indicator(self, x: Tensor) -> Tensor:
        """0 for each of `x` (n, dimension) that is inside, and -inf for the others: (n,)."""
        return self.contains(x).double().log()

    def truncated_to(
        self,
        draws: Tensor,
        share: float,
        prior: Prior,
        known: Tensor,
        least: int,
        generator: Generator,
    ) -> "TruncatedRegion":
        """The part of this region that holds a `share` of the `draws` (n, dimension).

        It also keeps at least `least` of the simulated points `known` (m, dimension), to learn
        from.
        """
        mixture = fit_mixture(
            draws, generator, effective_size=len(draws) / _DRAWS_PER_INDEPENDENT
        ).with_tails()
        level = mixture.log_prob(prior.snap(draws)).quantile(1 - share) - _MARGIN
        level = level.minimum(mixture.log_prob(known).topk(least).values[-1] - 1e-6)
        return TruncatedRegion((*self.level_sets, (mixture, level)))

    def design(self, prior: Prior, n: int, known: Tensor, generator: Generator) -> Tensor:
        """`n` space-filling scaled draws (n, dimension) of the prior within the region.

        The points `known` (m, dimension) lie in the region, and start the sampler.
        """
        if not self.level_sets:
            return prior.to_scaled(prior.design(n, generator))
        size = max(_PARTICLES, 1 << (n - 1).bit_length())
        centres = known[torch.randperm(len(known), generator=generator)[:_START_POINTS]]
        population = tempered_smc(Target(prior, self.log_indicator), generator, centres, _PARTICLES)
        x = population.x if size == _PARTICLES else population.draw(size, generator)
        x = x[torch.randperm(size, generator=generator)]
        return prior.snap(x[stratified_order(x)[:n]])

    def state(self) -> dict[str, Array]:
        """The level sets, for the store."""
        state: dict[str, Tensor] = {}
        for i, (mixture, level) in enumerate(self.level_sets):
            state |= prefixed(f"cut{i}.", vars(mixture) | {"level": level})
        return to_arrays(state)

    @classmethod
    def restored(cls, state: dict[str, Array]) -> "TruncatedRegion":
        """Rebuild a region from its `state`."""
        tensors = to_tensors(state)
        level_sets: list[tuple[Mixture, Tensor]] = []
        while part := under(f"cut{len(level_sets)}.", tensors):
            level = part.pop("level").reshape(())
            level_sets.append((Mixture(**part), level))
        return cls(tuple(level_sets))


@dataclass(frozen=True)
class RegionSimulations:
    """The simulations that lie in the region, prepared for a fit.

    Attributes:
        x: the scaled parameters (n, dimension) of the successes.
        y: their summaries (n, k), transformed and reduced.
        observed: the observed summaries (k,), treated in the same way.
        failed: the scaled parameters (m, dimension) of the failures.
        notes: what the preparation did, for the result's summary.
    """

    x: Tensor
    y: Tensor
    observed: Tensor
    failed: Tensor
    notes: list[str]


class TruncatedLearner(Learner):
    """One run in truncated rounds. A subclass fits the posterior, and sets these attributes.

    Attributes:
        name: the method's name, for messages.
        coverage: the share of the `covering_draws` that the next region holds.
        most_rounds: the largest default number of rounds.
        most_summaries: more summaries are reduced to this number, or to two for each parameter if
            that is larger.
    """

    name: str
    coverage: float
    most_rounds: int
    most_summaries: int

    def __init__(
        self, problem: Problem, setting: Setting, rounds: int | None, most_simulations: int
    ) -> None:
        self.problem = problem
        self.prior = problem.prior
        self.setting = setting
        self.rounds = rounds
        self.least = _LEAST_SUCCESSES + 2 * self.prior.dimension
        total = setting.total
        least = self.least * (rounds or 1)
        if total is not None and not least <= total <= most_simulations:
            given = f", with {setting.given:,} more in simulations=" if setting.given else ""
            raise ValueError(
                f"With this prior, {self.name} needs at least {self.least} simulations in each "
                f"round ({least} in all), and takes at most {most_simulations:,}. Got "
                f"budget={setting.budget}{given}."
            )
        self.size = _UNPLANNED_ROUND
        if total is not None:
            least_round = _LEAST_ROUND + _LEAST_ROUND_PER_PARAMETER * self.prior.dimension
            affordable = min(max(total // least_round, 1), self.most_rounds)
            self.size = math.ceil(total / (rounds or affordable))
        self.region = TruncatedRegion()
        self.round_start = 0
        self.truncated_at: list[int] = []  # the number of simulations issued at each truncation

    @abstractmethod
    def covering_draws(self, rows: RegionSimulations, generator: Generator) -> Tensor:
        """`REGION_DRAWS` scaled draws that cover the posterior. Too wide is safer than narrow."""

    @abstractmethod
    def result(self, rows: RegionSimulations, done: Simulations, generator: Generator) -> Posterior:
        """The method's posterior, fitted to `rows`."""

    def summaries(self, x: Tensor, outputs: Tensor, generator: Generator) -> tuple[Tensor, Tensor]:
        """The summaries (n, s) of `outputs` (n, k), and those (1, s) of the observation.

        A subclass may learn them from the scaled parameters `x` (n, dimension).
        """
        return outputs, torch.from_numpy(self.problem.observed_summaries)[None]

    def batch_size(self, issued: int) -> int:
        """The rest of the current round, or else a whole round."""
        left = self.round_start + self.size - issued
        return left if left > 0 else self.size

    @one_thread()
    def propose(self, done: Simulations, pending: Array, n: int) -> Array:
        """The next parameters (n, d). If a round has ended, the region is truncated first."""
        issued = len(done) + len(pending)
        seed = self.setting.seed
        known = self.prior.to_scaled(done.theta[self._in_region(done) & ~done.failed])
        more = self.rounds is None or len(self.region.level_sets) + 1 < self.rounds
        if more and issued >= self.round_start + self.size and len(known) >= self.least:
            generator = seeded(seed, _REGION, issued)
            rows = self._rows(done, generator)
            if rows.y.shape[1]:
                draws = self.covering_draws(rows, generator)
                self.region = self.region.truncated_to(
                    draws, self.coverage, self.prior, rows.x, self.least, generator
                )
                self.truncated_at.append(issued)
            self.round_start = issued
        if not self.region.level_sets:
            return self.prior.design(issued + n, seeded(seed, _DESIGN))[issued:].numpy()
        known = known[self.region.contains(known)]
        x = self.region.design(self.prior, n, known, seeded(seed, _POINTS, issued))
        return self.prior.from_scaled(x).numpy()

    @one_thread()
    def posterior(self, done: Simulations) -> Posterior:
        """The posterior from those of the simulations `done` that lie in the region."""
        inside = self._in_region(done)
        good = int((inside & ~done.failed).sum())
        if good < self.least:
            raise TooFewSimulations(
                f"{self.name} needs {self.least} successful simulations inside the prior for a "
                f"posterior, and has {good} of {len(done)}. Run more."
            )
        generator = seeded(self.setting.seed, _POSTERIOR, len(done))
        rows = self._rows(done, generator)
        if rows.y.shape[1]:
            posterior = self.result(rows, done, generator)
        else:
            posterior = self._without_summaries(done, generator)
        if self.region.level_sets:
            posterior.notes.append(
                f"It uses the {int(inside.sum())} simulations inside the region of round "
                f"{len(self.region.level_sets) + 1}."
            )
        posterior.notes += rows.notes
        warn_if_unreached(posterior, self.problem)
        return posterior

    def refit(self, done: Simulations) -> Posterior | None:
        """The posterior as it stood after the earlier simulations `done`; None if too few."""
        earlier = copy.copy(self)
        earlier.region = TruncatedRegion(
            self.region.level_sets[: sum(row < len(done) for row in self.truncated_at)]
        )
        try:
            return earlier.posterior(done)
        except TooFewSimulations:
            return None

    def state(self) -> dict[str, Array]:
        """The region and the rounds' starts, for the store."""
        return self.region.state() | {"starts": np.array([*self.truncated_at, self.round_start])}

    def restore(self, state: dict[str, Array]) -> None:
        """Continue from a stored `state`, unless it is empty."""
        if state:
            self.region = TruncatedRegion.restored(state)
            *self.truncated_at, self.round_start = state["starts"].tolist()

    def _without_summaries(self, done: Simulations, generator: Generator) -> Posterior:
        """The posterior if no summary varies: the prior in the region, times P(success | θ)."""
        log_success = Failures(self.prior, "cpu").log_success(done, generator, final=True)

        def log_likelihood(x: Tensor) -> Tensor:
            return self.region.log_indicator(x) + (log_success(x) if log_success else 0)

        posterior = DensityPosterior(Target(self.prior, log_likelihood), done)
        where = " in the last round's region" if self.region.level_sets else ""
        posterior.warn(f"Every summary is constant{where}, so the data say nothing there.")
        return posterior

    def _in_region(self, done: Simulations) -> Tensor:
        if len(done) == 0:
            return done.failed
        allowed = self.prior.log_prob(done.theta).isfinite()  # given rows may not be
        return allowed & self.region.contains(self.prior.to_scaled(done.theta))

    def _rows(self, done: Simulations, generator: Generator) -> RegionSimulations:
        inside = self._in_region(done)
        x = self.prior.to_scaled(done.theta)
        good = inside & ~done.failed
        failed = x[inside & done.failed]
        summaries, observed = self.summaries(x[good], done.summaries[good], generator)
        most = max(self.most_summaries, 2 * self.prior.dimension)
        data = prepare(x[good], summaries, observed, most, generator)
        y, observed = data.y, data.observed
        if y.shape[1]:
            mildest = stabilising_warps(y, data.steps, observed)
            y, observed = apply_all(mildest, y)[0], apply_all(mildest, observed)[0]
        return RegionSimulations(x[good], y, observed[0], failed, data.notes)
