"""Kernel embedding likelihood-free inference (KELFI).

Each simulation has an ABC kernel value, or match, κ_j = N(observed; y_j, ε²), which is 0 if it
failed. A conditional kernel mean embedding, with lengthscale β and regularisation λ, smooths the
matches over θ into the kernel-means likelihood q(observed | θ): see `kernel_means`. The
hyperparameters (ε, β, λ) maximise the marginal likelihood

    q(observed) = ∫ q(observed | θ) p(θ) dθ,

and kernel herding draws from the embedding of the posterior. Three things are added to the paper's
method, and options turn each of them off:

- The marginal likelihood is nearly flat in ε and β, and its peaks are mostly chance. So the
  hyperparameters have log-normal priors, centred on the usual rules for kernel smoothers.
- The kernels are anisotropic, with shapes from the simulations near the observation.
- Simulations come in rounds, from the prior truncated to ever smaller regions: see `truncation`.

Reference: Hsu and Ramos (2019), "Bayesian learning of conditional kernel mean embeddings for
automatic likelihood-free inference", arXiv:1903.00863.
"""

import math
from dataclasses import dataclass

import torch
from torch import Generator, Tensor

from lfi_torch._utils.arguments import checked_integer, finite_number
from lfi_torch._utils.bfgs import minimise
from lfi_torch._utils.numerics import in_chunks, one_thread
from lfi_torch._utils.randomness import seeded, uniform
from lfi_torch.methods._shared.truncation import (
    REGION_DRAWS,
    RegionSimulations,
    TruncatedLearner,
    TruncatedRegion,
)
from lfi_torch.methods.kelfi.kernel_means import KernelMeans, herd, kernel_sum
from lfi_torch.posterior.density import DensityPosterior
from lfi_torch.posterior.smc import Target
from lfi_torch.problem.prior import Prior
from lfi_torch.problem.problem import Problem
from lfi_torch.problem.simulations import Simulations
from lfi_torch.running.capabilities import Capabilities
from lfi_torch.running.interface import Learner, Method, Setting

_HYPERPARAMETERS = "tolerance", "lengthscale", "regularisation"
# The priors' standard deviations on the log scale. The rule for λ is the least reliable.
_HYPERPRIOR_WIDTHS = 0.4, 0.4, 1.0
_LARGEST_LOG_CHANGE = math.log(100)  # under gradients, so that a flat direction cannot run away
_MOST_EVALUATIONS = 25  # of BFGS, which has three variables and a nearly flat objective
_TOLERANCE = 1e-3  # in the log marginal likelihood: far below its noise
_CANDIDATES = 100  # random values in the user's ranges; each costs one factorisation
_MOST_NEGATIVE = 0.5  # of q's positive mass: with more negative mass, q is no density to herd from
_NODES = 2048  # space-filling prior draws for the integrals over θ
# Herding is sequential, so it runs in parallel groups. Each chooses its draws from a pool of
# candidates that is a few times larger.
_HERDED_DRAWS = 250
_POOL = 1000

Choice = float | tuple[float, float] | None

MAX_SIMULATIONS = 20_000  # each evaluation of q's weights passes over all of them
_POOLS_AT_ONCE = 64  # bounds the memory of herding


@dataclass(frozen=True, kw_only=True)
class KELFI(Method):
    """Kernel embedding likelihood-free inference: a kernel-means likelihood, and herded draws.

    The method is that of Hsu and Ramos (2019, arXiv:1903.00863). It does not use the problem's
    distance. Each of the first three options is a number to fix it, a range (low, high) in which
    100 random values are tried, or None to learn it by gradients.

    Args:
        tolerance: ε, in standard deviations of the summaries.
        lengthscale: β, in standard deviations of the parameters.
        regularisation: λ, the penalty of the kernel ridge regression.
        initial: the (ε, β, λ) that the gradients start from. There is then no hyperprior.
        shaped: whether the kernels are stretched to fit the simulations, or are isotropic.
        rounds: the number of equal parts in which the budget is spent. Each is drawn from the
            prior, truncated to the last round's posterior. The default is up to six, as the budget
            allows.

    Examples:
        >>> import lfi_torch as lfi
        >>> from scipy import stats
        >>> simulator = lfi.simulators.Batched(lambda theta, rng: rng.normal(theta, 0.1))
        >>> problem = lfi.Problem({"mu": stats.uniform(-2, 4)}, simulator, observed=1.0)
        >>> posterior = lfi.infer(problem, lfi.KELFI(rounds=1), budget=100, seed=0, progress=False)
        >>> round(posterior.sample(250, seed=0).mean().item())
        1
    """

    tolerance: Choice = None
    lengthscale: Choice = None
    regularisation: Choice = None
    initial: tuple[float, float, float] | None = None
    shaped: bool = True
    rounds: int | None = None

    capabilities = Capabilities(iid=False, distance=False, most_simulations=MAX_SIMULATIONS)

    def __post_init__(self) -> None:
        for name in _HYPERPARAMETERS:
            if isinstance(choice := getattr(self, name), tuple | list):
                object.__setattr__(self, name, ends := _positives(name, choice, 2))
                if ends[0] > ends[1]:
                    raise ValueError(f"{name} must be a range (low, high); got {choice}.")
            elif choice is not None:
                finite_number(name, choice, above=0)
        if self.initial is not None:
            object.__setattr__(self, "initial", _positives("initial", self.initial, 3))
        if self.rounds is not None:
            checked_integer("rounds", self.rounds)

    def start(self, problem: Problem, setting: Setting) -> Learner:
        """Check the budget, and set up a run."""
        return _KELFILearner(self, problem, setting)


def _positives(name: str, values: object, count: int) -> tuple[float, ...]:
    if not isinstance(values, tuple | list) or len(values) != count:
        raise TypeError(f"{name} must be a tuple of {count} numbers; got {values!r}.")
    return tuple(finite_number(f"Each of {name}", value, above=0) for value in values)


class KernelPosterior(DensityPosterior):
    """The result of `KELFI`. Its density is the positive part of the kernel-means posterior.

    Attributes:
        tolerance: ε.
        lengthscale: β.
        regularisation: λ.
    """

    def __init__(
        self,
        model: KernelMeans,
        hyperparameters: Tensor,
        prior: Prior,
        region: TruncatedRegion,
        done: Simulations,
    ) -> None:
        self.tolerance, self.lengthscale, self.regularisation = hyperparameters.tolist()
        self._model = model
        likelihood = model.likelihood(hyperparameters)

        def log_likelihood(x: Tensor) -> Tensor:
            return likelihood(x).clamp_min(1e-30).log() + region.log_indicator(x.detach())

        super().__init__(Target(prior, log_likelihood), done)
        values = likelihood(model.nodes)
        # The negative part's mass at each node, with the positive part's as the unit.
        deficits = -values[values < 0] / values.clamp_min(0).sum()
        if not deficits.sum() < _MOST_NEGATIVE:
            self.warn("The kernel-means likelihood is largely negative: raise regularisation.")
            deficits = torch.zeros_like(deficits)
        self._negative = model.nodes[values < 0], deficits

    @one_thread()
    def sample(self, n: int, seed: int | None = None) -> Tensor:
        """Herded draws (n, d), in random order. They are more even than independent ones."""
        n = checked_integer("n", n)
        generator = seeded(seed)
        pools = self._population.draw(_POOL * math.ceil(n / _HERDED_DRAWS), generator)
        pools = pools.reshape(-1, _POOL, pools.shape[1])
        x = in_chunks(self._herded, pools, _POOLS_AT_ONCE).flatten(0, 1)
        return self._target.prior.from_scaled(x[torch.randperm(len(x), generator=generator)[:n]])

    def _herded(self, pools: Tensor) -> Tensor:
        """Herd draws from each of `pools` (b, c, dimension), which sample q's positive part."""
        nodes, deficits = self._negative
        whitened, nodes = (self._model.whitened(x) / self.lengthscale for x in (pools, nodes))
        weights = torch.cat([deficits.new_full([_POOL], 1 / _POOL), -deficits])
        weights = weights / weights.sum()
        embedding = torch.stack([kernel_sum(u, torch.cat([u, nodes]), weights) for u in whitened])
        return pools.take_along_dim(herd(whitened, embedding, _HERDED_DRAWS)[..., None], 1)


class _KELFILearner(TruncatedLearner):
    name = "KELFI"
    most_rounds = 6  # rounds are cheap, and each lets the kernels narrow
    most_summaries = 3  # a kernel smoother's error grows quickly with their number
    coverage = 0.97  # both kernels have widened the draws already

    def __init__(self, method: KELFI, problem: Problem, setting: Setting) -> None:
        super().__init__(problem, setting, method.rounds, MAX_SIMULATIONS)
        self.method = method

    def covering_draws(self, rows: RegionSimulations, generator: Generator) -> Tensor:
        return self._model(rows, generator).smoothed_matches(REGION_DRAWS, generator)

    def result(
        self, rows: RegionSimulations, done: Simulations, generator: Generator
    ) -> KernelPosterior:
        model = self._model(rows, generator)
        hyperparameters = learn_hyperparameters(model, self.method, generator)
        posterior = KernelPosterior(model, hyperparameters, self.prior, self.region, done)
        posterior.notes.append(
            "KELFI, with tolerance {:.3g}, lengthscale {:.3g} and regularisation {:.3g}.".format(
                *hyperparameters.tolist()
            )
        )
        return posterior

    def _model(self, rows: RegionSimulations, generator: Generator) -> KernelMeans:
        nodes = self.region.design(self.prior, _NODES, rows.x, generator)
        return KernelMeans(rows, nodes, self.method.shaped, self.setting.device)


def learn_hyperparameters(model: KernelMeans, method: KELFI, generator: Generator) -> Tensor:
    """Choose (ε, β, λ) (3,): by random search within any ranges, then by BFGS in the rest."""
    choices = [getattr(method, name) for name in _HYPERPARAMETERS]
    starts = method.initial or model.rule_of_thumb.tolist()
    ends = [start if choice is None else choice for choice, start in zip(choices, starts)]
    low, high = model.rule_of_thumb.new_tensor(
        [e if isinstance(e, tuple) else (e, e) for e in ends]
    ).T
    best = low
    if (low < high).any():
        candidates = low.lerp(high, uniform(_CANDIDATES, 3, generator=generator))
        values = torch.stack([model.log_marginal(candidate) for candidate in candidates])
        best = candidates[values.nan_to_num(-math.inf).argmax()]
    free = best.new_tensor([choice is None for choice in choices])
    precision = (method.initial is None) / best.new_tensor(_HYPERPRIOR_WIDTHS).square()

    def moved(step: Tensor) -> Tensor:
        return best * (free * _LARGEST_LOG_CHANGE * (step / _LARGEST_LOG_CHANGE).tanh()).exp()

    @torch.enable_grad()
    def objective(steps: Tensor, _: Tensor) -> tuple[Tensor, Tensor]:
        steps = steps.clone().requires_grad_()
        loss = 0.5 * steps.square() @ precision - model.log_marginal(moved(steps[0]))
        return loss.detach(), torch.autograd.grad(loss, steps)[0]

    if not free.any():
        return best
    return moved(
        minimise(
            objective, best.new_zeros(1, 3), evaluations=_MOST_EVALUATIONS, tolerance=_TOLERANCE
        )[0][0]
    )
