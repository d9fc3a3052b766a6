"""Pseudo-marginal MCMC: parallel Metropolis-Hastings chains on a noisy log-likelihood.

A chain keeps its current estimate of the likelihood until it moves. It therefore targets the prior
times the mean of that estimate. Proposals come from a Gaussian mixture fitted to the posterior.
They are either independent draws, which can cross between modes, or random-walk steps.

A warm-up finds that mixture and the chains' starts, by adaptive importance sampling with tempering.
Each of its rounds is drawn near π L^β, where β is as large as the estimates so far can support,
until β = 1.

Neither class calls a simulator: the caller estimates log L at `proposed`, and passes the estimates
to `update`. A stored run resumes by replaying these steps, so any change to a constant or to the
order of the random draws here would stop stored runs from resuming.

Reference: Andrieu and Roberts (2009), "The pseudo-marginal approach for efficient Monte Carlo
computations", doi:10.1214/07-AOS574.
"""

import torch
from torch import Generator, Tensor

from lfi_torch._utils.numerics import effective_sample_size
from lfi_torch._utils.randomness import uniform
from lfi_torch.methods._shared.importance import ImportanceProposals, fit_weighted
from lfi_torch.posterior.mixture import Mixture
from lfi_torch.posterior.smc import resample
from lfi_torch.problem.prior import Prior

MOST_WARM_UP_ROUNDS = 12  # noisy estimates may never support β = 1, and the chains need budget too
# β is chosen on a grid, eight to a decade. The draws already have importance weights, so their
# effective sample size is not monotone in β, as bisection would need.
_POWERS = torch.logspace(0, -18, 145, dtype=torch.float64)
_ROUND_OVER_ESS = 6  # β leaves an effective sample of a sixth of a round, so that it rises quickly
_WALK_SHARE = 1 / 3  # random-walk steps keep a chain moving where the mixture fits badly
_SHORTEST_WALK = 0.2  # steps shrink at random down to this factor, in case a component is too wide
_FIRST_REFIT = 32  # the mixture is refitted at this step and at each doubling, so adaptation fades
_STATES_PER_PARAMETER = 10  # distinct states that a refit needs


class WarmUp:
    """Tempered adaptive importance sampling, in rounds of `size` scaled points.

    Attributes:
        proposed: the points (size, dimension) that await their estimates, unless it has `ended`.
        x, values: all the points (n, dimension) with a finite estimate, and their log L (n,).
        power: the current β.
        log_weights: the log importance weights (n,) of `x` for π L^β.
    """

    def __init__(self, prior: Prior, size: int, generator: Generator) -> None:
        self.size = size
        self.generator = generator
        self.proposals = ImportanceProposals(prior)
        self.proposed = self.proposals.draw(size, generator)
        self.x = self.proposed[:0]
        self.values = self.log_weights = self.proposed[:0, 0]
        self.power = 0.0
        self.ended = False
        self._counts = [0]

    def update(self, values: Tensor) -> None:
        """Take the estimates of log L (size,) at `proposed`, choose β, and draw the next round."""
        self._counts[-1] += self.size
        usable = values.isfinite()
        self.x = torch.cat([self.x, self.proposed[usable]])
        self.values = torch.cat([self.values, values[usable]])
        dimension = self.x.shape[1]
        if len(self.x) >= dimension + 3:
            wanted = min(max(self.size / _ROUND_OVER_ESS, 2 * dimension + 4), len(self.x) / 2)
            tempered = _POWERS[:, None] * (self.values - self.values.max())
            options = self.proposals.log_weights(self.x, self._counts) + tempered
            best = effective_sample_size(options).clamp(max=wanted).argmax()  # the first of equals
            self.log_weights = options[best]
            self.power = float(_POWERS[best])
            rounds = len(self._counts)
            self.ended = rounds == MOST_WARM_UP_ROUNDS or (self.power == 1 and rounds > 1)
            if self.ended:
                return
            self.proposals.add(self.x, self.log_weights, self.generator)
            self._counts.append(0)
        self.proposed = self.proposals.draw(self.size, self.generator)


class PseudoMarginalChains:
    """`count` Metropolis-Hastings chains that step together, from the end of a warm-up.

    Attributes:
        proposed: those of the chains' proposals (m, dimension) that lie inside the prior.
        history: the chains' scaled states (count, dimension) after each step.
        moves: the number of proposals that have been accepted.
    """

    def __init__(self, warm_up: WarmUp, count: int) -> None:
        self.prior = warm_up.proposals.prior
        self.generator = warm_up.generator
        rows = resample(warm_up.log_weights, count, self.generator)
        self.x = warm_up.x[rows]
        self.log_posterior = warm_up.values[rows] + self.prior.scaled_log_prob(self.x)
        self.history: list[Tensor] = []
        self.moves = 0
        self._mixture = self._fitted(warm_up.x, warm_up.log_weights)
        self._propose()

    def update(self, values: Tensor) -> None:
        """Take the estimates of log L (m,) at `proposed`, accept or reject, and propose again."""
        new = self._log_prior.clone()
        new[new.isfinite()] += values
        log_ratio = new - self.log_posterior + self._log_proposal_ratio
        accepted = uniform(len(new), generator=self.generator).log() < log_ratio
        self.x = self._trial.where(accepted[:, None], self.x)
        self.log_posterior = new.where(accepted, self.log_posterior)
        self.history.append(self.x)
        self.moves += int(accepted.sum())
        steps = len(self.history)
        if steps >= _FIRST_REFIT and steps.bit_count() == 1:
            x, visits = torch.cat(self.history[steps // 4 :]).unique(dim=0, return_counts=True)
            if len(x) > _STATES_PER_PARAMETER * x.shape[1]:
                self._mixture = self._fitted(x, visits.double().log())
        self._propose()

    def _fitted(self, x: Tensor, log_weights: Tensor) -> Mixture:
        return fit_weighted(x, log_weights, self.generator).with_tails()

    def _propose(self) -> None:
        count = len(self.x)
        mixture = self._mixture
        generator = self.generator
        walks = uniform(count, generator=generator) < _WALK_SHARE
        stepped, _ = mixture.random_walk(self.x, _SHORTEST_WALK, generator)
        self._trial = stepped.where(walks[:, None], mixture.sample(count, generator))
        self._log_proposal_ratio = (
            mixture.log_prob(self.x) - mixture.log_prob(self._trial)
        ) * ~walks
        self._log_prior = self.prior.scaled_log_prob(self._trial)
        self.proposed = self._trial[self._log_prior.isfinite()]
