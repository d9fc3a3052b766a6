"""Choose a round of simulations from the tempered posterior, p(θ) L(θ)^β.

Some points are stratified draws from it. The rest are chosen greedily, each to lower the emulator's
variance most on average over the posterior (integrated variance reduction; Cohn, Ghahramani and
Jordan 1996, arXiv:cs/9603104).
"""

from collections.abc import Callable

import torch
from torch import Generator, Tensor

from lfi_torch.acquisition.rounds import most_informative
from lfi_torch.methods.emulated.structures.base import DesignPart, Likelihood
from lfi_torch.posterior.smc import LogLikelihood, Target, tempered_smc
from lfi_torch.problem.design import stratified_order

_PARTICLES = 512  # of the tempered posterior: a round needs its extent, not its details
_CANDIDATES = 300  # for the greedy choice, whose cost is quadratic in their number
_MOST_GREEDY = _CANDIDATES // 3  # so that even the last greedy point is a real choice
_SHARPENING = 3.0  # variance is averaged under this multiple of β, so nearer the true posterior


def choose_points(
    likelihood: Likelihood,
    part: DesignPart,
    *,
    n: int,
    greedy: int,
    target_of: Callable[[LogLikelihood], Target],
    simulated: Tensor,
    taken: Tensor,
    generator: Generator,
) -> Tensor:
    """`n` scaled points (n, d), of which `greedy` reduce the emulator's variance most.

    Args:
        target_of: multiplies a likelihood by the prior and by the chance of success.
        simulated: the successful simulations' points, near which the sampler starts.
        taken: the points that are running, or are already in this round.
    """
    tempered = target_of(lambda x: part.power * part.log_likelihood(x))
    size = max(_PARTICLES, 2 << n.bit_length())  # a power of two, and over twice n
    x = tempered_smc(tempered, generator, simulated, size, quick=True).x
    x = x[torch.randperm(size, generator=generator)]
    x = tempered.prior.snap(x[stratified_order(x)])
    greedy = min(greedy, n, _MOST_GREEDY)
    random = x[: n - greedy]
    if greedy == 0:
        return random
    candidates = x[n - greedy :][:_CANDIDATES]
    taken = torch.cat([taken, random])[-_CANDIDATES:]
    best = _reduce_variance(likelihood, part, tempered, candidates, taken, count=greedy)
    return torch.cat([random, best])


def _reduce_variance(
    likelihood: Likelihood,
    part: DesignPart,
    tempered: Target,
    candidates: Tensor,
    taken: Tensor,
    count: int,
) -> Tensor:
    """The `count` best `candidates` (c, d), drawn from `tempered`, given those `taken`."""
    with torch.no_grad():
        log_likelihood = part.log_likelihood(candidates)
        # The target's likelihood is the tempered likelihood times the chance of success.
        success = (tempered.log_likelihood(candidates) - part.power * log_likelihood).exp()
        covariance, nugget, tolerance = likelihood.mean_covariance(torch.cat([taken, candidates]))
    extra_power = min(1.0, _SHARPENING * part.power) - part.power
    importance_weights = (extra_power * log_likelihood).softmax(0)
    zeros = taken.new_zeros(len(taken))
    rows = most_informative(
        covariance,
        nugget,
        weights=torch.cat([zeros, importance_weights]).to(covariance.device),
        success=torch.cat([zeros, success]).to(covariance.device),
        taken=len(taken),
        n=count,
        observation_noise=tolerance,
    )
    return candidates[rows.cpu() - len(taken)]
