"""Tempered sequential Monte Carlo, in the prior's scaled coordinates.

The sampler is that of Del Moral, Doucet and Jasra (2006), doi:10.1111/j.1467-9868.2006.00553.x.

Particles follow q^(1 − β) π^β from β = 0 to 1, where π is the posterior. The initial distribution q
mixes the prior with small Gaussians at some centres, such as the best simulations, near which a
narrow mode may hide. Each rise in β is chosen to halve the effective sample size. The particles are
then resampled and moved by Metropolis-Hastings, with proposals from a Gaussian mixture fitted to
them. Independence proposals carry particles between modes, which corrects the modes' weights;
random-walk proposals explore within a mode.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Generator, Tensor

from lfi_torch._utils.numerics import LOG_2PI, in_chunks, squared_distances
from lfi_torch._utils.randomness import normal, uniform
from lfi_torch.posterior.mixture import Mixture, fit_mixture
from lfi_torch.problem.prior import Prior

LogLikelihood = Callable[[Tensor], Tensor]

_MAX_STAGES = 100  # each halves the effective sample size, so a real problem needs far fewer
_MAX_SWEEPS, _QUICK_SWEEPS = 40, 3  # of MCMC in a stage: at most, and for a quick run
_BISECTIONS = 16  # of 30 decades, which finds the rise in β to about 0.1%
_DRAW_CHUNK, _DENSITY_CHUNK = 50_000, 1000  # rows at a time, to bound the memory

# The initial distribution.
_MAX_CENTRES = 200  # the best ones; q's density costs time linear in their number
_NEIGHBOUR = 3  # a centre's Gaussian reaches about as far as this nearest other centre
_OVERSAMPLING, _QUICK_OVERSAMPLING = 4, 2  # first draws for each particle, to find narrow modes

# The share of particles that may be left unmoved. Later stages make up for an early one.
_UNMOVED_IN_STAGE, _UNMOVED_IN_QUICK_STAGE = 0.25, 0.5
_UNMOVED_IN_LAST_STAGE = 0.1
_UNMOVED_IN_DRAWS = 0.03  # the user's draws should seldom repeat

# The moves.
_WALK_PERIOD = 3  # every third sweep is a random walk, and the others are independence proposals
_SHORTEST_WALK = 0.1  # steps shrink at random down to this factor, in case a component is too wide
_FAR = 0.5  # a particle has moved once its squared steps sum to this, in component widths
# Among few chains, stopping as soon as they have moved would favour places that are easy to move
# to. They therefore take more sweeps before they may stop.
_MANY_CHAINS = 500
_LEAST_SWEEPS, _LEAST_SWEEPS_OF_FEW = 2, 9


class _Particles(NamedTuple):
    """Points (n, dimension), with their unnormalised log densities (n,) under q and π."""

    x: Tensor
    log_start: Tensor
    log_target: Tensor

    def take(self, rows: Tensor) -> "_Particles":
        return _Particles(*(part[rows] for part in self))


@dataclass(frozen=True)
class Target:
    """A posterior: `log_likelihood` maps scaled points (n, dimension) to values (n,)."""

    prior: Prior
    log_likelihood: LogLikelihood

    def times_likelihood(self, x: Tensor, log_prior: Tensor) -> Tensor:
        """Add the log-likelihood to `log_prior` (n,), evaluating it only inside the support."""
        total, inside = log_prior.clone(), log_prior.isfinite()
        if inside.any():
            with torch.no_grad():
                total[inside] += self.log_likelihood(self.prior.snap(x[inside]))
        return total.nan_to_num(-math.inf, -math.inf, -math.inf)

    def log_prob(self, x: Tensor) -> Tensor:
        """The unnormalised log density (n,) of scaled points `x` (n, dimension)."""
        return self.times_likelihood(x, self.prior.scaled_log_prob(x))


@dataclass(frozen=True)
class Population:
    """Equally weighted particles of a `target`, from which more draws can be made.

    Attributes:
        x: the particles (n, dimension), in scaled coordinates.
        log_prob: the target's unnormalised log density (n,) at each.
        proposal: the mixture that was fitted to them.
        converged: whether β reached 1, and most particles moved in the last stage.
    """

    target: Target
    x: Tensor
    log_prob: Tensor
    proposal: Mixture
    converged: bool

    def draw(self, n: int, generator: Generator) -> Tensor:
        """Draws (n, dimension): copies of the particles, moved until nearly all are new."""

        def evaluate(x: Tensor) -> _Particles:
            return _Particles(x, x.new_zeros(len(x)), self.target.log_prob(x))

        def move(rows: Tensor) -> Tensor:
            start = _Particles(self.x, torch.zeros_like(self.log_prob), self.log_prob).take(rows)
            return _move(start, evaluate, 1.0, self.proposal, generator, _UNMOVED_IN_DRAWS)[0].x

        rows = torch.randperm(max(n, len(self.x)), generator=generator)[:n] % len(self.x)
        return in_chunks(move, rows, _DRAW_CHUNK)


def tempered_smc(
    target: Target,
    generator: Generator,
    centres: Tensor | None = None,
    size: int = 2000,
    quick: bool = False,
) -> Population:
    """Carry `size` particles from the prior, and from near `centres` (m, dimension), to `target`.

    `quick` moves them less at each stage: enough to place simulations, not to report.
    """
    start = _Start(target, centres)
    oversampling = _QUICK_OVERSAMPLING if quick else _OVERSAMPLING
    particles = start.evaluate(start.sample(oversampling * size, generator))
    particles = particles.take(particles.log_target.isfinite())
    if len(particles.x) == 0:
        raise RuntimeError(
            "The likelihood is zero or NaN at all of its first draws from the prior, so there "
            "is no posterior to sample. Widen the prior or the threshold."
        )
    beta = 0.0
    for _ in range(_MAX_STAGES):
        log_ratio = particles.log_target - particles.log_start
        rise = largest_rise(log_ratio, 1 - beta, 0.5 * min(size, len(log_ratio)))
        beta = 1.0 if rise == 1 - beta else beta + rise
        particles = particles.take(resample(rise * log_ratio, size, generator))
        proposal = fit_mixture(particles.x, generator, quick=quick).with_tails()
        effort = _stage_effort(last=beta == 1, quick=quick)
        particles, mixed = _move(particles, start.evaluate, beta, proposal, generator, *effort)
        if beta == 1:
            break
    if not quick:
        proposal = fit_mixture(particles.x, generator).with_tails()
    return Population(target, particles.x, particles.log_target, proposal, beta == 1 and mixed)


def _stage_effort(last: bool, quick: bool) -> tuple[float, int]:
    """The share of particles that a stage may leave unmoved, and its most sweeps."""
    if last:
        return _UNMOVED_IN_LAST_STAGE, 2 * _QUICK_SWEEPS if quick else _MAX_SWEEPS
    return (_UNMOVED_IN_QUICK_STAGE, _QUICK_SWEEPS) if quick else (_UNMOVED_IN_STAGE, _MAX_SWEEPS)


class _Start:
    """The initial distribution q: half the prior, and half Gaussians at the best `centres`."""

    def __init__(self, target: Target, centres: Tensor | None) -> None:
        self.target = target
        self.prior = target.prior
        self.centres = torch.empty(0, self.prior.dimension, dtype=torch.float64)
        if centres is not None and len(centres := centres.unique(dim=0)) > 1:
            self.centres = centres[target.log_prob(centres).argsort(descending=True)[:_MAX_CENTRES]]
            gaps = (
                torch.cdist(self.centres, self.centres).sort(1).values[:, : 1 + _NEIGHBOUR].amax(1)
            )
            self.widths = gaps.clamp(1e-5, 1) / math.sqrt(self.prior.dimension)

    def sample(self, n: int, generator: Generator) -> Tensor:
        if len(self.centres) == 0:
            return self.prior.draw_scaled(n, generator)
        chosen = torch.arange(n // 2) % len(self.centres)
        noise = normal(n // 2, self.prior.dimension, generator=generator)
        near = self.centres[chosen] + self.widths[chosen, None] * noise
        return torch.cat([near, self.prior.draw_scaled(n // 2, generator)])

    def evaluate(self, x: Tensor) -> _Particles:
        log_start = log_prior = self.prior.scaled_log_prob(x)
        if len(self.centres):
            log_start = torch.logaddexp(log_prior, in_chunks(self._log_near, x, _DENSITY_CHUNK))
        return _Particles(x, log_start, self.target.times_likelihood(x, log_prior))

    def _log_near(self, x: Tensor) -> Tensor:
        """The log density (n,) of the Gaussians at the centres."""
        constant = self.prior.dimension * (self.widths.log() + LOG_2PI / 2)
        terms = -0.5 * squared_distances(x, self.centres) / self.widths.square() - constant
        # The floor keeps exp away from denormal numbers, which are slow.
        return terms.clamp_min(-300).logsumexp(1) - math.log(len(self.centres))


def largest_rise(log_ratio: Tensor, most: float, wanted: float) -> float:
    """The largest rise in β, up to `most`, that leaves an effective sample size of `wanted`."""

    def enough(rise: float) -> bool:
        return bool(1 / (rise * log_ratio).softmax(0).square().sum() >= wanted)

    if enough(most):
        return most
    low, high = most * 1e-30, most
    for _ in range(_BISECTIONS):
        middle = math.sqrt(low * high)
        low, high = (middle, high) if enough(middle) else (low, middle)
    return low


def resample(log_weights: Tensor, n: int, generator: Generator) -> Tensor:
    """Systematic resampling: the rows (n,) to keep."""
    positions = (torch.arange(n) + uniform(1, generator=generator)) / n
    totals = log_weights.softmax(0).cumsum(0)
    return torch.searchsorted(totals, positions).clamp(max=len(totals) - 1)


def _move(
    particles: _Particles,
    evaluate: Callable[[Tensor], _Particles],
    beta: float,
    proposal: Mixture,
    generator: Generator,
    unmoved: float,
    sweeps: int = _MAX_SWEEPS,
) -> tuple[_Particles, bool]:
    """Run Metropolis-Hastings sweeps at `beta`, until all but the share `unmoved` have moved far.

    Returns the particles, and whether most of them did move far.
    """
    n = len(particles.x)
    least_sweeps = _LEAST_SWEEPS if n >= _MANY_CHAINS else _LEAST_SWEEPS_OF_FEW
    travelled = torch.zeros(n, dtype=torch.float64)  # squared, in the components' own widths
    for sweep in range(1, sweeps + 1):
        if sweep % _WALK_PERIOD:
            new = evaluate(proposal.sample(n, generator))
            log_hastings = proposal.log_prob(particles.x) - proposal.log_prob(new.x)
            squared_step = torch.ones_like(travelled)
        else:
            stepped, scale = proposal.random_walk(particles.x, _SHORTEST_WALK, generator)
            new = evaluate(stepped)
            log_hastings = torch.zeros_like(scale)
            squared_step = scale.square()
        log_ratio = beta * (new.log_target - particles.log_target) + log_hastings
        log_ratio += (1 - beta) * (new.log_start - particles.log_start)
        accepted = uniform(n, generator=generator).log() < log_ratio
        particles = _Particles(
            new.x.where(accepted[:, None], particles.x),
            new.log_start.where(accepted, particles.log_start),
            new.log_target.where(accepted, particles.log_target),
        )
        travelled += accepted * squared_step
        stuck = float((travelled < _FAR).double().mean())
        if stuck <= unmoved and sweep >= least_sweeps:
            break
    return particles, stuck < 0.5
