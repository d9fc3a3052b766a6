"""Neural posterior estimation (NPE), in one round or with truncated proposals (TSNPE).

A conditional density q(θ | y) is fitted to the simulations by maximum likelihood:

    maximise  Σ_i log q(θ_i | y_i).

If θ was drawn from p̃, the best q is proportional to p̃(θ) p(y | θ), so it is the posterior only
where p̃ is proportional to the prior. Later rounds therefore draw from the prior truncated to a
region (see `truncation`), and the result is q(θ | observed) on that region and the prior's support.

Failed simulations are left out. That is exact here: the observation is a success, and the rows that
remain are draws of p(θ) P(success | θ) p(y | θ, success).

References: Papamakarios and Murray (2016), "Fast ε-free inference of simulation models with
Bayesian conditional density estimation", for NPE; Deistler, Gonçalves and Macke (2022),
arXiv:2210.04815, for TSNPE.
"""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import combinations

import torch
from scipy import stats
from torch import Generator, Tensor, nn

from lfi_torch._utils.arguments import checked_integer, constructor
from lfi_torch._utils.numerics import LOG_2PI, one_thread
from lfi_torch._utils.randomness import seeded, uniform
from lfi_torch.methods._shared.sequential import build_surrogate
from lfi_torch.methods._shared.truncation import (
    REGION_DRAWS,
    RegionSimulations,
    TruncatedLearner,
    TruncatedRegion,
)
from lfi_torch.posterior.density import DensityPosterior
from lfi_torch.posterior.result import Posterior
from lfi_torch.posterior.smc import Target
from lfi_torch.problem.arrays import Array
from lfi_torch.problem.prior import Prior
from lfi_torch.problem.problem import Problem
from lfi_torch.problem.simulations import Simulations
from lfi_torch.running.capabilities import Capabilities
from lfi_torch.running.interface import Learner, Method, Setting
from lfi_torch.summaries.learnt import check_embedding, embedded_summaries
from lfi_torch.surrogates.base import Surrogate
from lfi_torch.surrogates.neural.model import MDN

_BOUND_MARGIN = 1e-3  # the unit cube leaves out a little of the prior, so Φ maps onto a bit more
_NEAR_BOUND = 0.03  # a prior with 1% of its mass this near to each end has no tails, but bounds
# Of the summaries' range: further out a network is arbitrary, and may overflow.
_EXTRAPOLATION = 0.1
_MOST_TRIES = 20  # batches of rejection sampling, after which SMC is the quicker way
_TEST_ROWS = 10_000  # in each sample of the test of given parameters, to bound its cost
_FALSE_ALARMS = 1e-4  # of that test, over all projections: a refusal stops the run

MAX_SIMULATIONS = 1_000_000  # every round trains on all of its simulations, in memory
_PRIOR_PROBES = 4096  # draws; enough to place the prior's 1% and 99% quantiles
_SPARE_DIVISOR, _SPARE_DRAWS = 10, 100  # a tenth more draws, and a few, replace rejected ones


@dataclass(frozen=True, kw_only=True)
class NeuralPosterior(Method):
    """Neural posterior estimation (NPE): a network that maps summaries to a posterior.

    With several rounds it is truncated sequential NPE (Deistler et al. 2022, arXiv:2210.04815). It
    does not use the problem's distance. This class is the method, and its result is a
    `NetworkPosterior`.

    Args:
        surrogate: a constructor of the network: `lfi.surrogates.MDN` or `lfi.surrogates.MAF`.
        rounds: the number of equal parts in which the budget is spent. Each is drawn from the
            prior, truncated to the last round's posterior. The default is up to four, as the budget
            allows.
        embedding: a torch module, or a constructor of one, from outputs (n, ...) to features. It is
            first trained to predict the parameters, and its predictions become the summaries.

    Examples:
        >>> import lfi_torch as lfi
        >>> from scipy import stats
        >>> simulator = lfi.simulators.Batched(lambda theta, rng: rng.normal(theta, 0.1))
        >>> problem = lfi.Problem({"mu": stats.norm()}, simulator, observed=1.0)
        >>> method = lfi.NeuralPosterior(rounds=1)
        >>> posterior = lfi.infer(problem, method, budget=100, seed=0, progress=False)
        >>> round(posterior.sample(500, seed=0).mean().item())
        1
    """

    surrogate: Callable[[], Surrogate] = MDN
    rounds: int | None = None
    embedding: Callable[[], nn.Module] | nn.Module | None = None

    capabilities = Capabilities(iid=False, distance=False, most_simulations=MAX_SIMULATIONS)

    def __post_init__(self) -> None:
        constructor("surrogate", self.surrogate, "lfi.surrogates.MAF")
        if self.rounds is not None:
            checked_integer("rounds", self.rounds)

    def start(self, problem: Problem, setting: Setting) -> Learner:
        """Check the network and the embedding, and set up a run."""
        build_surrogate(self.surrogate)
        if self.embedding is not None:
            check_embedding(self.embedding, problem.summariser.shape)
        return _NeuralLearner(self, problem, setting)


class _DensityEstimate:
    """q(x | observed) in the prior's scaled coordinates, fitted to `rows`.

    A coordinate whose prior is bounded at both ends is modelled through the probit transform Φ⁻¹. A
    posterior that piles up at a bound then becomes a smooth bump.
    """

    def __init__(
        self,
        surrogate: Surrogate,
        prior: Prior,
        rows: RegionSimulations,
        device: str,
        generator: Generator,
    ) -> None:
        ends = prior.draw_scaled(_PRIOR_PROBES, seeded(0)).quantile(
            rows.x.new_tensor([0.01, 0.99]), dim=0
        )
        self.bounded = (ends[0] < _NEAR_BOUND) & (ends[1] > 1 - _NEAR_BOUND)
        self.device = device
        theta = prior.from_scaled(rows.x)
        # Integers are dequantised by only ±¼, so that the network's tails miss the next integer.
        offsets = (uniform(*theta.shape, generator=generator) - 0.5) / 2
        values = self._unbounded(prior.to_scaled(theta, offsets))[0]
        self.surrogate = surrogate.fit(rows.y.to(device), values.to(device), generator)
        low, high = rows.y.aminmax(dim=0)
        limits = low.lerp(high, -_EXTRAPOLATION), low.lerp(high, 1 + _EXTRAPOLATION)
        self.observed = rows.observed.clamp(*limits).to(device)

    def log_prob(self, x: Tensor) -> Tensor:
        values, log_jacobian = self._unbounded(x)
        return self.surrogate.log_prob(values.to(self.device), self.observed).cpu() + log_jacobian

    def sample(self, n: int, generator: Generator) -> Tensor:
        values = self.surrogate.sample(self.observed, n, generator).cpu()
        x_bounded = torch.special.ndtr(values) * (1 + 2 * _BOUND_MARGIN) - _BOUND_MARGIN
        return x_bounded.where(self.bounded, values)

    def _unbounded(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The network's values (n, dimension) at `x`, and log |Jacobian| (n,) up to a constant."""
        levels = ((x + _BOUND_MARGIN) / (1 + 2 * _BOUND_MARGIN)).clamp(1e-4, 1 - 1e-4)
        z = torch.special.ndtri(levels)
        return z.where(self.bounded, x), (self.bounded * (z.square() + LOG_2PI) / 2).sum(1)


class NetworkPosterior(DensityPosterior):
    """The result of `NeuralPosterior`: the network's density, within the prior and the region.

    Attributes:
        surrogate: the fitted network.
    """

    def __init__(
        self, estimate: _DensityEstimate, prior: Prior, region: TruncatedRegion, done: Simulations
    ) -> None:
        def log_ratio(x: Tensor) -> Tensor:
            log_prior = prior.sloped_log_prob(x)
            return estimate.log_prob(x) - log_prior + region.log_indicator(x.detach())

        super().__init__(Target(prior, log_ratio), done)
        self.surrogate = estimate.surrogate
        self._estimate = estimate
        self._region = region

    @one_thread()
    def sample(self, n: int, seed: int | None = None) -> Tensor:
        """Draws (n, d) from the network, less those outside the prior or the last region."""
        return self._target.prior.from_scaled(
            self.scaled_draws(checked_integer("n", n), seeded(seed))
        )

    def scaled_draws(self, n: int, generator: Generator) -> Tensor:
        """Draws (n, dimension), in the prior's scaled coordinates."""
        prior = self._target.prior
        kept = []
        for _ in range(_MOST_TRIES):
            x = self._estimate.sample(n + n // _SPARE_DIVISOR + _SPARE_DRAWS, generator)
            kept.append(
                x[prior.scaled_log_prob(x).isfinite() & self._region.contains(prior.snap(x))]
            )
            if sum(map(len, kept)) >= n:
                return torch.cat(kept)[:n]
        return self._population.draw(n, generator)  # the same density, by a slower way


class _NeuralLearner(TruncatedLearner):
    name = "NeuralPosterior"
    most_rounds = 4  # each round trains a network afresh
    most_summaries = 12  # a network on few simulations overfits more
    coverage = 0.999  # a network's posterior may be too narrow, and what is cut off is lost

    def __init__(self, method: NeuralPosterior, problem: Problem, setting: Setting) -> None:
        super().__init__(problem, setting, method.rounds, MAX_SIMULATIONS)
        self.method = method
        self._checked = False

    def propose(self, done: Simulations, pending: Array, n: int) -> Array:
        self._check_given(done)
        return super().propose(done, pending, n)

    def posterior(self, done: Simulations) -> Posterior:
        self._check_given(done)
        return super().posterior(done)

    def summaries(self, x: Tensor, outputs: Tensor, generator: Generator) -> tuple[Tensor, Tensor]:
        outputs, observed = super().summaries(x, outputs, generator)
        if self.method.embedding is None:
            return outputs, observed
        both = torch.cat([outputs, observed]).view(-1, *self.problem.summariser.shape)
        learnt = embedded_summaries(
            self.method.embedding, both, x, torch.ones_like(x[:, 0]), generator
        )
        return learnt[:-1], learnt[-1:]

    def covering_draws(self, rows: RegionSimulations, generator: Generator) -> Tensor:
        posterior = self.result(
            rows, Simulations(self.prior.from_scaled(rows.x), rows.y), generator
        )
        return posterior.scaled_draws(REGION_DRAWS, generator)

    def result(
        self, rows: RegionSimulations, done: Simulations, generator: Generator
    ) -> NetworkPosterior:
        network = build_surrogate(self.method.surrogate)
        estimate = _DensityEstimate(network, self.prior, rows, self.setting.device, generator)
        posterior = NetworkPosterior(estimate, self.prior, self.region, done)
        posterior.notes.append(f"Neural posterior, by {type(network).__name__}.")
        return posterior

    def _check_given(self, done: Simulations) -> None:
        if not self._checked and not follows_prior(done.theta[: self.setting.given], self.prior):
            raise ValueError(
                "NeuralPosterior needs simulations= that were drawn from the prior, and these were "
                "not: it would mistake their design for the prior. Use "
                "lfi.EmulatedLikelihood(surrogate=lfi.surrogates.MAF), which takes any design."
            )
        self._checked = True


def follows_prior(theta: Tensor, prior: Prior) -> bool:
    """Whether the rows of `theta` (n, d) that the prior allows pass for draws from it.

    Kolmogorov-Smirnov tests compare each coordinate, and the sum and difference of each pair.
    """
    if len(theta) == 0 or not (allowed := prior.log_prob(theta).isfinite()).any():
        return True
    samples = theta[allowed][:_TEST_ROWS], prior.draw(_TEST_ROWS, seeded(0))
    pairs = list(combinations(range(prior.dimension), 2))
    projections = []
    for x in map(prior.to_scaled, samples):
        mixed = [x[:, i, None] + sign * x[:, j, None] for i, j in pairs for sign in (1, -1)]
        projections.append(torch.cat([x, *mixed], 1).round(decimals=9).numpy())
    p_values = stats.ks_2samp(*projections, method="asymp").pvalue
    return not (p_values * len(p_values) < _FALSE_ALARMS).any()
