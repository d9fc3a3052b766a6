"""Bayesian synthetic likelihood: MCMC on a Gaussian likelihood that is estimated by simulation.

At each proposed θ the simulator runs n times, and

    L(θ) = P(success | θ) N(observed; mean, covariance)

is estimated from those runs alone (see `gaussian_likelihood`). Pseudo-marginal Metropolis-Hastings
accepts or rejects θ on that estimate (see `chains`). The chains step together, so that each step is
one batch of simulations.

References: Wood (2010), "Statistical inference for noisy nonlinear ecological dynamic systems",
doi:10.1038/nature09319; Price et al. (2018), "Bayesian synthetic likelihood",
doi:10.1080/10618600.2017.1302882.
"""

import math
from collections import deque
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from lfi_torch._utils.arguments import checked_integer
from lfi_torch._utils.numerics import one_thread, split_r_hat
from lfi_torch._utils.randomness import seeded
from lfi_torch.methods._shared import gaussian_likelihood
from lfi_torch.methods._shared.gaussian_likelihood import LEAST_REPEATS, GaussianLikelihood
from lfi_torch.methods._shared.out_of_range import warn_if_unreached
from lfi_torch.methods.synthetic.chains import PseudoMarginalChains, WarmUp
from lfi_torch.posterior.weighted import WeightedPosterior
from lfi_torch.problem.arrays import Array
from lfi_torch.problem.problem import Problem
from lfi_torch.problem.simulations import Simulations
from lfi_torch.running.capabilities import Capabilities
from lfi_torch.running.interface import Learner, Method, Setting, TooFewSimulations

_UNPLANNED_BUDGET = 300_000  # sizes the chains of a run that has no budget
_LEAST_STEPS = 8  # split R-hat needs a few steps in each half of a chain
_MOST_IDLE_STEPS = 10_000  # steps in a row that propose nothing inside the prior, before giving up
# The budget is split between repeats and points, which are counted for each parameter. The repeats
# are cut to leave `_FEWEST_POINTS`, rise to their wanted number only if that leaves
# `_ENOUGH_POINTS`, and take up any budget beyond `_MOST_POINTS`.
_FEWEST_POINTS = 100
_ENOUGH_POINTS = 1000
_MOST_POINTS = 5000
_FEWEST_CHAINS = 4  # R-hat compares chains
_MOST_CHAINS = 64  # more would only shorten each chain
# A round of the warm-up takes a twentieth of the points, and no more than a mixture's fit can use.
_POINTS_OVER_ROUND = 20
_LARGEST_ROUND_PER_PARAMETER = 300
# Little is discarded, since the warm-up starts the chains in the posterior.
_STEPS_OVER_BURN_IN = 10
# The limits for the warning that the chains have not mixed. They are loose, as chains are short.
_LEAST_ACCEPTANCE_RATE = 0.05
_LARGEST_R_HAT = 1.3


@dataclass(frozen=True, kw_only=True)
class SyntheticLikelihood(Method):
    """Synthetic likelihood: MCMC on a Gaussian likelihood that is simulated at every step.

    The method is that of Wood (2010, doi:10.1038/nature09319).

    Args:
        repeats: the number of simulations at each proposal. By default there are enough for the
            chains to keep moving.
        chains: the number of chains that step together. The default is 4 to 64, by the budget.
        shrinkage: how far the summaries' correlations are shrunk towards zero, from 0 to 1. By
            default there is none, unless the repeats are too few for the number of summaries.
        normalise: whether skewed summaries first get a Box-Cox transform, which makes them more
            nearly normal. False gives Wood's plain form.

    Examples:
        >>> import lfi_torch as lfi
        >>> from scipy import stats
        >>> simulator = lfi.simulators.Batched(lambda theta, rng: rng.normal(theta, 0.1))
        >>> problem = lfi.Problem({"mu": stats.uniform(-2, 4)}, simulator, observed=1.0)
        >>> method = lfi.SyntheticLikelihood(repeats=20, chains=16)
        >>> posterior = lfi.infer(problem, method, budget=15_000, seed=0, progress=False)
        >>> len(posterior.chains), round(posterior.chains.mean().item(), 1)
        (16, 1.0)
    """

    repeats: int | None = None
    chains: int | None = None
    shrinkage: float | None = None
    normalise: bool = True

    replays = True

    capabilities = Capabilities(distance=False, old_simulations=False)

    def __post_init__(self) -> None:
        if self.repeats is not None:
            checked_integer("repeats", self.repeats, least=LEAST_REPEATS)
        if self.chains is not None:
            checked_integer("chains", self.chains)
        gaussian_likelihood.check_options(self.shrinkage, self.normalise)

    def start(self, problem: Problem, setting: Setting) -> Learner:
        """Plan the repeats and the chains, and refuse a budget that is too small for them."""
        return _SyntheticLearner(self, problem, setting)


class SyntheticPosterior(WeightedPosterior):
    """The result of `SyntheticLikelihood`: the chains' states, weighted by their visits.

    A run that ends in its warm-up has chains of no steps, and NaN for their diagnostics.

    Attributes:
        chains: the states (chains, steps, d) in the user's units, without the first tenth of the
            steps.
        acceptance_rate: the share of proposals that were accepted.
        r_hat: each parameter's split R-hat (d,).
        repeats: the number of simulations at each proposal.
    """

    chains: Tensor
    acceptance_rate: float
    r_hat: Tensor
    repeats: int


def _plan(method: SyntheticLikelihood, problem: Problem, budget: int) -> tuple[int, int, int]:
    """The repeats, the number of chains, and the points in each round of the warm-up."""
    dimension, size = problem.prior.dimension, problem.summariser.size
    observations = len(np.atleast_2d(problem.observed_summaries))
    # This many repeats keep the standard error of log L near 1, at which the chains mix well.
    wanted = max(20 + 3 * size + size**2 // 2, 10 * observations * size)
    # From 2k + 6 repeats the covariance may do without shrinkage; more observations need more.
    least_useful = 2 * size + 6 + 10 * (observations - 1)
    affordable = max(
        min(least_useful, budget // (_FEWEST_POINTS * dimension)),
        budget // (_ENOUGH_POINTS * dimension),
    )
    default = max(min(wanted, affordable), budget // (_MOST_POINTS * dimension), LEAST_REPEATS)
    least_unshrunk = size + gaussian_likelihood.SPARE_REPEATS
    repeats = int(method.repeats or max(default, least_unshrunk * (method.shrinkage == 0)))
    gaussian_likelihood.check_repeats(size, repeats, method.shrinkage)
    points = budget // repeats
    least = 4 * (dimension + 2)  # in a round of the warm-up, enough to fit a covariance
    if points < 2 * least:
        raise ValueError(
            f"budget={budget} is too small: SyntheticLikelihood needs at least {2 * least} points "
            f"of {repeats} repeats, or {2 * least * repeats:,} simulations, and far more to be "
            "accurate. lfi.EmulatedLikelihood() needs fewer."
        )
    if (method.chains or 0) * 2 * _LEAST_STEPS > points:
        raise ValueError(
            f"chains={method.chains} of {repeats} repeats leaves budget={budget} under "
            f"{2 * _LEAST_STEPS} steps. Lower either, or raise the budget."
        )
    chains = int(
        method.chains or min(max(round(math.sqrt(points) / 2), _FEWEST_CHAINS), _MOST_CHAINS)
    )
    return (
        repeats,
        chains,
        max(least, min(points // _POINTS_OVER_ROUND, _LARGEST_ROUND_PER_PARAMETER * dimension)),
    )


class _SyntheticLearner(Learner):
    """One run. It stores only its plan, and resumes by replaying the stored simulations."""

    def __init__(self, method: SyntheticLikelihood, problem: Problem, setting: Setting) -> None:
        self.method = method
        self.problem = problem
        self.prior = problem.prior
        self.setting = setting
        budget = _UNPLANNED_BUDGET if setting.budget is None else setting.budget
        self._begin(*_plan(method, problem, budget))

    def _begin(self, repeats: int, chains: int, round_size: int) -> None:
        self.repeats = repeats
        self.chain_count = chains
        self.warm_up = WarmUp(self.prior, round_size, seeded(self.setting.seed))
        self.sampler: WarmUp | PseudoMarginalChains = self.warm_up
        self.plain: GaussianLikelihood | None = None
        self.estimator: GaussianLikelihood | None = None
        self._warm_up_runs: list[Tensor] = []  # the summaries behind `warm_up.values`
        self.first = 0  # the id of the current step's first row
        self._points = self._proposed()
        self._best: deque[Tensor] = deque(maxlen=_LEAST_STEPS)  # recent steps' best summaries

    def state(self) -> dict[str, Array]:
        return {"plan": np.array([self.repeats, self.chain_count, self.warm_up.size])}

    def restore(self, state: dict[str, Array]) -> None:
        if state:
            self._begin(*state["plan"].tolist())

    def batch_size(self, issued: int) -> int:
        return self.repeats * max(self.chain_count, self.warm_up.size)

    @one_thread()
    def propose(self, done: Simulations, pending: Array, n: int) -> Array:
        self._replay(done)
        start = len(done) + len(pending) - self.first
        rows = torch.arange(start, max(start, min(start + n, self.repeats * len(self._points))))
        # Points take turns, so that a run's first rows do not all fail at one bad point.
        return self._points[rows % len(self._points)].numpy()

    def _proposed(self) -> Tensor:
        """The current step's parameters. A step that left the prior altogether costs nothing."""
        for _ in range(_MOST_IDLE_STEPS):
            theta = self.prior.from_scaled(self.sampler.proposed)
            self._inside = self.prior.log_prob(theta).isfinite()
            if self._inside.any():
                return theta[self._inside]
            self.sampler.update(theta.new_full([len(theta)], -torch.inf))
        raise RuntimeError(f"{_MOST_IDLE_STEPS} steps in a row proposed nothing inside the prior.")

    def _replay(self, done: Simulations) -> None:
        """Take every step whose results are all in. No later row is issued before then."""
        while len(done) >= (end := self.first + self.repeats * len(self._points)):
            stored = self.prior.to_scaled(done.theta[self.first :][: len(self._points)])
            if not torch.allclose(stored, self.prior.to_scaled(self._points), atol=1e-6):
                raise ValueError(
                    "These chains cannot be replayed from their stored simulations, which other "
                    "versions of the libraries may have made. lfi.load still reads the run."
                )
            summaries = done.summaries[self.first : end].unflatten(0, (self.repeats, -1))
            values = summaries.new_full([len(self._inside)], -torch.inf)
            values[self._inside] = self._estimates(summaries.transpose(0, 1))
            self.sampler.update(values)
            if self.sampler is self.warm_up and self.warm_up.ended:
                self.sampler = PseudoMarginalChains(self.warm_up, self.chain_count)
            self.first = end
            self._points = self._proposed()

    def _estimates(self, summaries: Tensor) -> Tensor:
        """log L (p,) from `summaries` (p, repeats, k)."""
        if self.plain is None:
            successes = summaries[~summaries[..., 0].isnan()]
            if len(successes) < self.repeats:
                return summaries.new_full([len(summaries)], -torch.inf)
            self.plain = GaussianLikelihood(
                self.problem, successes, self.repeats, self.method.shrinkage
            )
            self.estimator = self.plain
        if self.method.normalise and self.sampler is self.warm_up:
            values = self._with_new_transforms(self.plain, summaries)
        else:
            values = self._log_likelihood(summaries)
        if values.max().isfinite():
            self._best.append(summaries[values.argmax()].clone())
        return values

    def _with_new_transforms(self, plain: GaussianLikelihood, summaries: Tensor) -> Tensor:
        """Refit the Box-Cox transforms, and estimate log L (p,) from `summaries` (p, repeats, k).

        The transforms change only during the warm-up, so that the chains have one fixed target.
        """
        before = self.estimator
        self.estimator = plain.normalised([*self._warm_up_runs, summaries])
        if self._warm_up_runs and self.estimator is not before:
            # A chain that started from another estimator's higher value would be stuck there.
            self.warm_up.values = torch.cat(list(map(self._log_likelihood, self._warm_up_runs)))
        values = self._log_likelihood(summaries)
        if values.isfinite().any():
            self._warm_up_runs.append(summaries[values.isfinite()])
        return values

    def _log_likelihood(self, summaries: Tensor) -> Tensor:
        assert self.estimator is not None
        observations = len(np.atleast_2d(self.problem.observed_summaries))
        log_success = (~summaries[..., 0].isnan()).double().mean(1).log()
        return self.estimator.at_each(summaries) + observations * log_success

    @one_thread()
    def posterior(self, done: Simulations) -> SyntheticPosterior:
        self._replay(done)
        if len(self.warm_up.log_weights) == 0:
            raise TooFewSimulations(
                f"SyntheticLikelihood has likelihoods at {len(self.warm_up.x)} points after "
                f"{len(done)} simulations, which is too few for a posterior. Run more; if most "
                "simulations fail, raise repeats."
            )
        if (
            isinstance(self.sampler, PseudoMarginalChains)
            and len(self.sampler.history) >= _LEAST_STEPS
        ):
            posterior = self._from_chains(self.sampler, done)
        else:
            posterior = self._from_warm_up(done)
        posterior.repeats = self.repeats
        assert self.estimator is not None
        far = isinstance(self.sampler, PseudoMarginalChains) and sum(
            map(self.estimator.is_far, self._best)
        )
        warn_if_unreached(posterior, self.problem, far > len(self._best) / 2)
        return posterior

    def refit(self, done: Simulations) -> SyntheticPosterior | None:
        replay = _SyntheticLearner(self.method, self.problem, self.setting)
        replay.restore(self.state())
        try:
            return replay.posterior(done)
        except TooFewSimulations:
            return None

    def _from_chains(self, chains: PseudoMarginalChains, done: Simulations) -> SyntheticPosterior:
        steps = len(chains.history)
        theta = self.prior.from_scaled(
            torch.stack(chains.history[steps // _STEPS_OVER_BURN_IN :], 1)
        )
        draws, visits = theta.flatten(0, 1).unique(dim=0, return_counts=True)
        posterior = SyntheticPosterior(self.prior, draws, visits.double().log(), done)
        posterior.chains = theta
        posterior.r_hat = split_r_hat(theta).nan_to_num(1, math.inf)
        posterior.acceptance_rate = rate = chains.moves / (steps * self.chain_count)
        posterior.notes.append(
            f"SyntheticLikelihood: {self.chain_count} chains of {steps} steps, with {self.repeats} "
            f"repeats at each; {rate:.0%} accepted."
        )
        if rate < _LEAST_ACCEPTANCE_RATE or posterior.r_hat.max() > _LARGEST_R_HAT:
            posterior.warn(
                f"The chains have not mixed: R-hat is up to {posterior.r_hat.max():.2f}, and "
                f"{rate:.0%} of proposals were accepted. Raise the budget or repeats."
            )
        return posterior

    def _from_warm_up(self, done: Simulations) -> SyntheticPosterior:
        theta = self.prior.from_scaled(self.warm_up.x)
        posterior = SyntheticPosterior(self.prior, theta, self.warm_up.log_weights, done)
        posterior.chains = theta.new_empty(self.chain_count, 0, theta.shape[1])
        posterior.acceptance_rate = math.nan
        posterior.r_hat = torch.full_like(theta[0], math.nan)
        posterior.warn(
            "The run ended before the chains were under way. These draws are the warm-up's, with "
            f"the likelihood raised to the power {self.warm_up.power:.2g}. Raise the budget."
        )
        return posterior
