"""The results of OMC and ROMC: weighted draws, each of which belongs to a seed."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from lfi_torch._utils.arguments import checked_integer
from lfi_torch._utils.batched import which
from lfi_torch._utils.randomness import seeded
from lfi_torch.methods._shared.out_of_range import warn_if_unreached
from lfi_torch.methods.romc.optimisation.objective import SeedObjective, SimulatorObjective
from lfi_torch.methods.romc.optimisation.solutions import Optima, Solutions
from lfi_torch.methods.romc.optimisation.solvers import GaussNewton, Solver
from lfi_torch.methods.romc.optimisation.trust_region import trust_step
from lfi_torch.methods.romc.regions import Regions
from lfi_torch.methods.romc.sampling import Draws, InterpolatedLikelihood
from lfi_torch.posterior.checks import stability_finding, weights_finding
from lfi_torch.posterior.report import Finding
from lfi_torch.posterior.result import REFERENCE_DRAWS, bind
from lfi_torch.posterior.smc import resample
from lfi_torch.posterior.weighted import WeightedPosterior
from lfi_torch.problem.arrays import as_array
from lfi_torch.problem.problem import Problem
from lfi_torch.problem.simulations import Simulations
from lfi_torch.problem.simulators import Reparameterized
from lfi_torch.problem.tensors import OnTensors
from lfi_torch.running.interface import TooFewSimulations

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MAX_GRID_POINTS = 10**6  # each is tested against every box, so a larger grid would be too slow
_MAP_CANDIDATES = 256  # draws compared by `map`; the density is a step function with no gradient
_STABILITY_FRACTION = 0.8  # the stability check asks whether the last fifth of the seeds mattered
_BOUNDARY_STEP = 1e-4  # short, so that only an optimum on the prior's boundary steps outside


class _SeedPosterior(WeightedPosterior):
    """What the results of OMC and ROMC share.

    Attributes:
        threshold: ε, in the distance's units.
        distances: each seed's minimum distance (seeds,).
        spread: the scale (k,) of each summary in the default distance.
        draw_seeds: the seed (m,) of each of `draws`.
    """

    def __init__(
        self,
        objective: SeedObjective,
        solutions: Solutions,
        threshold: float,
        weighted: tuple[Tensor, Tensor, Tensor],
        simulations: Simulations,
    ) -> None:
        seeds, x, log_weights = (part.cpu() for part in weighted)
        super().__init__(objective.space.prior, objective.space.theta(x), log_weights, simulations)
        bind(self, objective.space.prior, objective.metric.observed.cpu().numpy())
        self.threshold = threshold
        self.distances = solutions.distances.cpu()
        self.spread = torch.tensor(objective.metric.spread)
        self.draw_seeds = seeds[log_weights.isfinite()]

    @property
    def seed_ess(self) -> float:
        """Kish's effective sample size of the seeds' total weights.

        It sets the Monte Carlo error, since the draws of one seed are strongly dependent.
        """
        return float(1 / self.draw_seeds.bincount(self.weights).square().sum())

    def jensen_shannon(self, log_reference: Callable[[Tensor], Any], points: int = 50) -> float:
        """The Jensen-Shannon distance to a reference: the root of the divergence, in nats.

        Args:
            log_reference: parameters (n, d) -> the log density (n,), up to a constant.
            points: the number on each axis of a grid over the prior.
        """
        ours, theirs = self._on_grid(log_reference, points)
        middle = (ours + theirs) / 2
        return math.sqrt(max(0, _divergence(ours, middle) + _divergence(theirs, middle)) / 2)

    def kl_divergence(self, log_reference: Callable[[Tensor], Any], points: int = 50) -> float:
        """KL(this ‖ reference) in nats, with the arguments of `jensen_shannon`."""
        return _divergence(*self._on_grid(log_reference, points))

    def plot_distances(self) -> "Figure":
        """The histogram of the seeds' minimum distances, with the threshold."""
        from lfi_torch.methods.romc.plots import distance_histogram

        return distance_histogram(self.distances.numpy(), self.threshold)

    def _sampler_finding(self) -> Finding:
        return weights_finding(self.seed_ess)

    def _stability_finding(self) -> Finding:
        # The first simulations give no posterior, but the first seeds are a smaller run.
        seeds = int(self.draw_seeds.max()) + 1
        sizes = max(int(_STABILITY_FRACTION * seeds), int(self.draw_seeds.min()) + 1), seeds
        if sizes[0] == seeds:
            words = "All of the draws come from one seed, so there is nothing to compare."
            return Finding("stability", None, words, "Raise the budget or the threshold.")
        every = self.weights.log()
        first = every.masked_fill(self.draw_seeds >= sizes[0], -torch.inf)
        before, after = (
            self._scaled(self.draws[resample(part.log_softmax(0), REFERENCE_DRAWS, seeded(0))])
            for part in (first, every)
        )
        finding = stability_finding(self._prior.scaled_names, before, after, sizes)
        counted = f"seeds at threshold {self.threshold:.4g}"
        return replace(finding, message=finding.message.replace("simulations", counted, 1))

    def _on_grid(
        self, log_reference: Callable[[Tensor], Any], points: int
    ) -> tuple[Tensor, Tensor]:
        """The probabilities (m,) of a grid's cells under this posterior and the reference."""
        prior = self._prior
        points = checked_integer("points", points, least=2)
        if points**prior.dimension > _MAX_GRID_POINTS or prior.discrete.any():
            raise ValueError(
                "Divergences need continuous parameters and a grid of at most "
                f"{_MAX_GRID_POINTS:,} points, and this has {points}^{prior.dimension}. Lower "
                "points, or compare draws."
            )
        axis = torch.linspace(0, 1, points, dtype=torch.float64)
        x = torch.cartesian_prod(*[axis] * prior.dimension).reshape(-1, prior.dimension)
        x = x[prior.scaled_log_prob(x).isfinite()]
        theta = prior.from_scaled(x)
        log_cells = prior.scaling.log_jacobian(x).sum(1)
        theirs = torch.from_numpy(as_array(log_reference(theta.clone()), "log_reference's result"))
        if (
            theirs.numel() != len(theta)
            or not theirs.logsumexp(list(range(theirs.ndim))).isfinite()
        ):
            raise ValueError(
                f"log_reference gets {tuple(theta.shape)} parameters and must return a log density "
                f"for each row, with no NaN and some finite; it gave shape {tuple(theirs.shape)}."
            )
        ours = self.log_prob(theta)
        if not ours.isfinite().any():
            raise ValueError(
                f"The posterior falls between the grid's {points} points: raise points."
            )
        return (ours + log_cells).softmax(0), (theirs.reshape(-1) + log_cells).softmax(0)


def _divergence(p: Tensor, q: Tensor) -> float:
    return float((torch.xlogy(p, p) - torch.xlogy(p, q)).sum())


class OMCPosterior(_SeedPosterior):
    """The result of `ROMC(omc=True)`, in which each accepted optimum is one weighted draw.

    Its weight is p(θ) / √det(JᵀJ), for the Jacobian J of the summaries.

    Attributes:
        threshold: ε, in the distance's units.
        distances: each seed's minimum distance (seeds,).
        spread: the scale (k,) of each summary in the default distance.
        draw_seeds: the seed (m,) of each of `draws`.
    """

    def __init__(
        self,
        objective: SeedObjective,
        solutions: Solutions,
        optima: Optima,
        threshold: float,
        simulations: Simulations,
    ) -> None:
        log_det = torch.linalg.eigvalsh(optima.curvature).clamp_min(1e-300).log().sum(1)
        log_weights = objective.space.log_prior(optima.x) - log_det / 2
        # An optimum held back by the prior's boundary stands for one outside, with no weight.
        radius = torch.full_like(log_det, _BOUNDARY_STEP)
        fixed = torch.zeros_like(optima.x, dtype=torch.bool)
        onward = optima.x + trust_step(optima.gradient, optima.curvature, radius, fixed)
        if (inside := objective.space.inside(onward)).any():
            log_weights = log_weights.masked_fill(~inside, -torch.inf)
        weighted = optima.seeds, optima.x, log_weights
        super().__init__(objective, solutions, threshold, weighted, simulations)


class ROMCPosterior(_SeedPosterior):
    """The result of `ROMC`: the accepted draws with their importance weights.

    None of its methods runs the simulator. Between the draws, acceptance is interpolated.

    Attributes:
        threshold: ε, in the distance's units.
        distances: each seed's minimum distance (seeds,).
        spread: the scale (k,) of each summary in the default distance.
        draw_seeds: the seed (m,) of each of `draws`.
        regions: the boxes and their optima, in the prior's scaled coordinates.
        evidence: the probability that a simulation from the prior is within the threshold. This
            is the marginal likelihood of ABC, not divided by the volume of the ε-ball.
    """

    def __init__(
        self,
        objective: SeedObjective,
        solutions: Solutions,
        regions: Regions,
        draws: Draws,
        seeds: int,
        simulations: Simulations,
    ) -> None:
        count = draws.x.shape[1]
        kept = which((draws.excess <= 0).reshape(-1))
        if len(kept) == 0:
            raise TooFewSimulations(
                f"None of the {draws.excess.numel()} draws in {len(regions)} regions came within "
                f"threshold={regions.threshold:g}. Raise the threshold or the budget. With a "
                "directory=, no seed is solved again."
            )
        self._rows = kept.div(count, rounding_mode="floor")  # each accepted draw's region
        self._x = draws.x.flatten(0, 1)[kept]
        log_weights = draws.log_ratio.reshape(-1)[kept]
        weighted = regions.optima.seeds[self._rows], self._x, log_weights
        super().__init__(objective, solutions, regions.threshold, weighted, simulations)
        self._log_evidence = float(log_weights.cpu().logsumexp(0)) - math.log(count * seeds)
        self.regions = regions
        self.evidence = math.exp(self._log_evidence)
        squared_threshold = objective.metric.squared_threshold(regions.threshold)
        self._likelihood = InterpolatedLikelihood(
            objective.space, regions, draws, squared_threshold, seeds
        )

    def sample(self, n: int, seed: int | None = None) -> Tensor:
        """Resample n draws (n, d), and jitter each within its region to separate duplicates."""
        n = checked_integer("n", n)
        generator = seeded(seed)
        space = self._likelihood.space
        chosen = resample(self.weights.log(), n, generator)[torch.randperm(n, generator=generator)]
        chosen = chosen.to(space.device)
        return space.theta(self._likelihood.jitter(self._rows[chosen], self._x[chosen], generator))

    def log_prob(self, theta: Any) -> Tensor:
        """The unnormalised log density (...) at `theta` (..., d).

        The density is the prior times the fraction of the seeds that accept `theta`.
        """
        theta = self._prior.as_theta(theta)
        rows = theta.reshape(-1, len(self.names))
        log_prob = self._prior.log_prob(rows)
        if (inside := log_prob.isfinite()).any():
            log_prob[inside] += self._likelihood(self._prior.to_scaled(rows[inside])).log()
        return log_prob.reshape(theta.shape[:-1])

    def density(self, theta: Any, normalised: bool = True) -> Tensor:
        """The density (...) at `theta` (..., d). If `normalised`, it is divided by `evidence`."""
        return (self.log_prob(theta) - normalised * self._log_evidence).exp()

    def map(self) -> Tensor:
        """An approximate posterior mode (d,): the draw of highest density in a sample."""
        candidates = self.reference_draws[:_MAP_CANDIDATES]
        return candidates[self.log_prob(candidates).argmax()].clone()

    def plot_region(self, seed: int | None = None) -> "Figure":
        """Plot the boxes, optima and draws of one seed: by default, the first that has a box."""
        from lfi_torch.methods.romc.plots import seed_regions

        seeds = self.regions.optima.seeds.cpu()
        seed = int(seeds[0]) if seed is None else checked_integer("seed", seed, least=0)
        if len(rows := which(seeds == seed)) == 0:
            examples = seeds.unique()[:10].tolist()
            raise ValueError(f"Seed {seed} has no region. The first seeds with one are {examples}.")
        return seed_regions(self._prior, self.regions, self._likelihood.draws, rows, seed)


# The notes and warnings of a finished run

_MIN_EFFECTIVE_SEEDS = 10  # with fewer, the error of a mean is over 0.3 posterior sds


def describe(
    posterior: OMCPosterior | ROMCPosterior,
    objective: SimulatorObjective,
    problem: Problem,
    solver: Solver,
) -> None:
    """Add notes on the run's choices to `posterior`, and warnings about its accuracy."""
    how = type(solver).__name__
    if isinstance(solver, GaussNewton):
        how += " with autograd" if objective.autograd else " with finite differences"
        if isinstance(problem.simulator, Reparameterized) and not objective.autograd:
            how += ", as autograd cannot follow the simulator or the summary"
    if not objective.smooth:
        how += ". The simulator is not smooth, or has integer parameters"
    within = int((posterior.distances <= posterior.threshold).sum())
    posterior.notes += [
        f"Solver: {how}.",
        f"Threshold {posterior.threshold:.4g}, which {within} of {len(posterior.distances)} seeds "
        f"reached. Effective size: {posterior.ess:.0f} draws, {posterior.seed_ess:.0f} seeds.",
    ]
    observed = problem.observed_summaries
    examples = {"summary": [problem.observed], "distance": [observed, observed]}
    for name, arguments in examples.items():
        function = getattr(problem, name)
        if isinstance(function, OnTensors) and not function.vectorises(*arguments):
            posterior.notes.append(
                f"vmap cannot follow {name}, so it ran once for each simulation."
            )
    if posterior.seed_ess < _MIN_EFFECTIVE_SEEDS:
        posterior.warn(
            "The posterior has a large Monte Carlo error: its effective number of seeds is "
            f"{posterior.seed_ess:.1f}. Raise the budget, the seeds or the threshold"
            + (", or leave out omc." if isinstance(posterior, OMCPosterior) else ".")
        )
    warn_if_unreached(posterior, problem)
