"""The solvers, which minimise the objectives of many seeds in one batch.

`GaussNewton` is the trust-region Gauss-Newton (Levenberg-Marquardt) method. With whitened
residuals r and their Jacobian J, each step minimises ‖r + Jδ‖² subject to ‖δ‖ ≤ Δ. The radius Δ
grows while the actual reduction is a fair part of the predicted one, and shrinks otherwise.

`BayesianOptimisation` needs no derivatives. Each seed has a GP of its residuals (seed_gps.py) with
mean μ and total variance σ², and each step simulates at the minimum of the lower confidence bound

    ‖W μ(x)‖ − 2 σ(x).

That visits every place where the distance may be small, so it can find several regions. The
optima that it reports are those of the GP's mean.

References:
    Nocedal and Wright (2006), Numerical Optimization, chapters 4 and 10.
    doi:10.1007/978-0-387-40065-5
    Srinivas, Krause, Kakade and Seeger (2010), Gaussian process optimization in the bandit
    setting: no regret and experimental design. arXiv:0912.3995
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Generator, Tensor

from lfi_torch._utils.arguments import built, checked_integer
from lfi_torch._utils.batched import pick, put, repeat_each, take, which
from lfi_torch._utils.numerics import squared_distances
from lfi_torch._utils.randomness import normal
from lfi_torch.methods.romc.optimisation.objective import (
    Linearisation,
    SeedObjective,
    SimulatorObjective,
)
from lfi_torch.methods.romc.optimisation.seed_gps import GPObjective, SeedGPs, fit_seed_gps
from lfi_torch.methods.romc.optimisation.solutions import CONVERGED, Solutions
from lfi_torch.methods.romc.optimisation.trust_region import constrained_minimum

_TYPICAL_STEPS = 5  # a first guess for planning, which the measured cost then corrects
_MIN_REDUCTION = 1e-4  # a smaller predicted relative reduction is not worth a simulation
_MIN_RADIUS = 0.1  # of the finite-difference step, below which the Jacobian says nothing
_GOOD_RATIO = 0.25  # the usual least ratio of actual to predicted reduction for a trusted step
_RADIUS_GROWTH, _RADIUS_SHRINKAGE = 2, 3  # unequal, so that the radius cannot cycle
_RESTARTS = 16  # new starts after a failure; enough for a simulator that fails on most of the prior


class Solver(ABC):
    """Base class of the solvers, which minimise the distance for many seeds at once."""

    @abstractmethod
    def solve(
        self, objective: SimulatorObjective, seeds: Tensor, starts: Tensor, generator: Generator
    ) -> Tensor | Solutions:
        """The end points (n, m, d) of searches from `starts` (n, m, d), for `seeds` (n,).

        The searches should stop before `objective.remaining` runs out.
        """

    def cost(self, objective: SimulatorObjective, starts: int) -> int:
        """Estimate the simulations that one seed takes. The measured cost corrects later plans."""
        return _TYPICAL_STEPS * objective.linearisation_cost * starts


def as_solver(value: Any) -> Solver:
    """Check that `value` is a solver or a constructor of one, and return the solver."""
    return built("solver", value, Solver, "lfi.romc.GaussNewton")


class _GaussNewtonState(NamedTuple):
    """n searches: their seeds (n,), best points, trust radii (n,), and the active rows (m,)."""

    seeds: Tensor
    best: Linearisation
    radius: Tensor
    active: Tensor

    @property
    def squared_radii(self) -> Tensor:
        return self.best.squared_radii


@dataclass(frozen=True, kw_only=True)
class GaussNewton(Solver):
    """Trust-region Gauss-Newton, for simulators that are smooth once their noise is fixed.

    It uses autograd for a `Reparameterized` simulator, and finite differences for any other.

    Args:
        steps: the most trial points for one start.
        callbacks: Lightning callbacks. Each batch is one step. It logs `active`, the number of
            unfinished searches, and `median_square`, the median of their squared radii.
    """

    steps: int = 30
    callbacks: Sequence[Any] = ()

    def __post_init__(self) -> None:
        checked_integer("steps", self.steps)

    def solve(
        self, objective: SimulatorObjective, seeds: Tensor, starts: Tensor, generator: Generator
    ) -> Solutions:
        """The local minima found from `starts` (n, m, d), for `seeds` (n,)."""
        from lfi_torch.methods.romc.optimisation.lightning import iterate

        row_seeds = repeat_each(seeds, starts.shape[1])
        state = _gauss_newton_start(objective, row_seeds, starts.flatten(0, 1))
        for _ in range(_RESTARTS):  # a seed that fails at its start may succeed elsewhere
            failed = which(state.squared_radii == torch.inf)
            if len(failed) == 0 or not objective.affords(len(failed), objective.linearisation_cost):
                break
            x = objective.space.draw(len(failed), generator=generator)
            best = put(state.best, failed, objective.linearise(row_seeds[failed], x))
            state = state._replace(best=best, active=which(best.squared_radii < torch.inf))
        state = iterate(partial(_gauss_newton_step, objective), state, self.steps, self.callbacks)
        return Solutions.from_searches(objective, seeds, state.best)


def _gauss_newton_start(objective: SeedObjective, seeds: Tensor, x: Tensor) -> _GaussNewtonState:
    """Begin searches for `seeds` (n,) at `x` (n, d), with trust regions that span the unit cube."""
    best = objective.linearise(seeds, x)
    radius = torch.full_like(best.squared_radii, x.shape[1] ** 0.5)
    return _GaussNewtonState(seeds, best, radius, which(best.squared_radii < torch.inf))


def _gauss_newton_step(objective: SeedObjective, state: _GaussNewtonState) -> _GaussNewtonState:
    """Try one point for each active search. Searches that have converged leave the batch."""
    rows = state.active
    if len(rows) == 0:
        return state
    last = take(state.best, rows)
    model = objective.model(last)
    x = constrained_minimum(model, state.radius[rows], objective.space)
    predicted_reduction = -model.increase(x[:, None])[:, 0]
    kept = which(
        (predicted_reduction > _MIN_REDUCTION * last.squared_radii)
        & (state.radius[rows] > _MIN_RADIUS * objective.step)
        & (last.squared_radii > CONVERGED * objective.metric.scale)
    )
    if len(kept) == 0 or not objective.affords(len(kept), objective.linearisation_cost):
        return state._replace(active=rows[:0])
    rows = rows[kept]
    last = take(last, kept)
    trial = objective.linearise(state.seeds[rows], x[kept], last)
    ratio = (last.squared_radii - trial.squared_radii) / predicted_reduction[kept]
    length = (trial.x - last.x).square().sum(1).sqrt()
    grown = state.radius[rows].maximum(_RADIUS_GROWTH * length)
    radius = torch.where(ratio > _GOOD_RATIO, grown, length / _RADIUS_SHRINKAGE)
    improved = which(ratio > 0)
    best = put(state.best, rows[improved], take(trial, improved))
    return _GaussNewtonState(state.seeds, best, state.radius.index_copy(0, rows, radius), rows)


# Bayesian optimisation

# The default simulations for a seed are 8 + 5d: a design of 2d + 3, and somewhat more steps.
_BASE_EVALUATIONS, _EVALUATIONS_PER_PARAMETER = 8, 5
_EXPLORATION = 2.0  # the sds in the lower confidence bound, which make it about a 95% one
# Candidates for the acquisition: from the prior to explore, and near the best point to refine it.
_GLOBAL_CANDIDATES, _LOCAL_CANDIDATES = 32, 16
_LOCAL_SCALES = (-0.7, -2.5)  # log₁₀ of their sds, from 0.2 to 0.003, as no one scale suits all
_CANDIDATE_STEPS = 2  # Gauss-Newton steps refine the best candidates; the GP is too crude for more
_MIN_IMPROVEMENT = 0.05  # of a typical radius: a smaller possible gain is not worth a simulation
_SAME_POINT = 1e-12  # a squared separation below which a simulation would only be repeated
_EXCLUDED = 1e100  # finite, so that a useless candidate still beats one outside the prior
_REFIT_EVERY = 5  # steps between grid searches, each of which costs as much as 20 fits
# The last searches are on the GP's mean and cost no simulation, so they can be many and long.
_FINAL_STARTS, _FINAL_STEPS = 12, 15


class _BayesianState(NamedTuple):
    """s seeds' points (s, n, d), summaries (s, n, k), squared radii (s, n) and GPs."""

    x: Tensor
    summaries: Tensor
    values: Tensor
    gp: SeedGPs
    active: Tensor

    @property
    def squared_radii(self) -> Tensor:
        return self.values.amin(1)


@dataclass(frozen=True, kw_only=True)
class BayesianOptimisation(Solver):
    """Bayesian optimisation, for non-smooth simulators and integer parameters.

    Each seed's GP then takes the place of the simulator when its regions are built.

    Args:
        evaluations: the simulations for each seed. The default is 8 + 5d for d parameters.
        callbacks: Lightning callbacks, as for `GaussNewton`.
    """

    evaluations: int | None = None
    callbacks: Sequence[Any] = ()

    def __post_init__(self) -> None:
        if self.evaluations is not None:
            checked_integer("evaluations", self.evaluations, least=4)

    def cost(self, objective: SimulatorObjective, starts: int) -> int:
        """The simulations that one seed takes, whatever the number of starts."""
        default = _BASE_EVALUATIONS + _EVALUATIONS_PER_PARAMETER * objective.space.dimension
        return self.evaluations or default

    def solve(
        self, objective: SimulatorObjective, seeds: Tensor, starts: Tensor, generator: Generator
    ) -> Solutions:
        """The GPs and their minima for `seeds` (s,). `starts` (s, m, d) join the initial design."""
        from lfi_torch.methods.romc.optimisation.lightning import iterate

        space, metric = objective.space, objective.metric
        s, _, d = starts.shape
        total = self.cost(objective, 1)
        initial = min(2 * d + 3, total // 2)  # twice the trend's d + 1 terms, and one more
        starts = starts[:, : initial // 2]
        from_prior = space.draw(s, initial - starts.shape[1], generator=generator)
        x = space.snap(torch.cat([starts, from_prior], 1))
        summaries = objective.summaries(repeat_each(seeds, initial), x.flatten(0, 1))
        summaries = summaries.reshape(s, initial, -1)
        gp = fit_seed_gps(metric, seeds, x, summaries)
        state = _BayesianState(x, summaries, metric.squared_radii(summaries), gp, seeds)
        step = partial(_bayesian_step, objective, total, generator)
        state = iterate(step, state, total - initial, self.callbacks)
        return _gp_solutions(objective, state, total)


def _bayesian_step(
    objective: SeedObjective, total: int, generator: Generator, state: _BayesianState
) -> _BayesianState:
    """Make one more of each seed's `total` simulations. The last of them does not explore."""
    seeds = state.gp.emulators.seeds
    left = total - state.x.shape[1] - 1
    new = _acquire(objective, state, _EXPLORATION if left else 0.0, generator)
    found = objective.summaries(seeds, new)[:, None]
    x = torch.cat([state.x, new[:, None]], 1)
    summaries = torch.cat([state.summaries, found], 1)
    values = torch.cat([state.values, objective.metric.squared_radii(found)], 1)
    last = state.gp if left % _REFIT_EVERY else None
    gp = fit_seed_gps(objective.metric, seeds, x, summaries, last)
    return _BayesianState(x, summaries, values, gp, state.active)


def _acquire(
    objective: SeedObjective, state: _BayesianState, exploration: float, generator: Generator
) -> Tensor:
    """Each seed's next point (s, d): the best of some candidates by the lower confidence bound."""
    space, metric = objective.space, objective.metric
    s, _, d = state.x.shape

    def scores(points: Tensor) -> tuple[Tensor, Tensor]:
        """The lower bounds (s, m), and minus the variances (s, m). Lower is better in both."""
        mean, variance = state.gp.predict(points)
        bound = metric.whiten(mean).square().sum(2).sqrt() - exploration * variance.sqrt()
        gaps, nearest = squared_distances(points, state.x).min(2)
        useless = state.gp.emulators.failed.gather(1, nearest) | (gaps < _SAME_POINT)
        penalty = (_EXCLUDED * useless.to(bound)).masked_fill(~space.inside(points), torch.inf)
        return penalty + bound, penalty - variance

    best = pick(state.x, state.values.argmin(1, True))
    scales = torch.logspace(*_LOCAL_SCALES, _LOCAL_CANDIDATES, dtype=best.dtype).to(best)[:, None]
    near = best + scales * normal(s, _LOCAL_CANDIDATES, d, generator=generator, like=best)
    far = space.draw(s, _GLOBAL_CANDIDATES, generator=generator)
    candidates = space.snap(torch.cat([far, space.clamp(near)], 1))
    bounds, certainty = scores(candidates)
    starts = torch.cat([best, pick(candidates, bounds.argmin(1, True))], 1)
    refined = _minimise_gp_mean(objective, state.gp, starts, _CANDIDATE_STEPS).x
    refined = space.snap(refined.reshape(starts.shape))
    lowest, chosen = torch.cat([bounds, scores(refined)[0]], 1).min(1, True)
    # With nothing left to gain, uncertainty sampling improves the GP for building the regions.
    converged = state.squared_radii[:, None].sqrt() - lowest < _MIN_IMPROVEMENT * metric.scale**0.5
    chosen = certainty.argmin(1, True).where(converged & (exploration > 0), chosen)
    return pick(torch.cat([candidates, refined], 1), chosen)[:, 0]


def _minimise_gp_mean(
    objective: SeedObjective, gp: SeedGPs, starts: Tensor, steps: int
) -> Linearisation:
    """The s * m end points of Gauss-Newton searches on the GPs' means, from `starts` (s, m, d)."""
    mean = GPObjective(objective, gp.emulators)
    seeds = repeat_each(gp.emulators.seeds, starts.shape[1])
    state = _gauss_newton_start(mean, seeds, starts.flatten(0, 1))
    for _ in range(steps):
        state = _gauss_newton_step(mean, state)
    return state.best


def _gp_solutions(objective: SeedObjective, state: _BayesianState, total: int) -> Solutions:
    """The local minima of each GP's mean, with their standard errors and the GPs."""
    gp = state.gp
    seeds = gp.emulators.seeds
    # The best points crowd together, so the starts after the first are farthest-point samples.
    best = state.values.argmin(1, True)
    starts = pick(state.x, best)
    for _ in range(_FINAL_STARTS - 1):
        farthest = squared_distances(state.x, starts).amin(2).argmax(1, True)
        starts = torch.cat([starts, pick(state.x, farthest)], 1)
    ends = _minimise_gp_mean(objective, gp, starts, _FINAL_STEPS)
    all_failed = repeat_each(state.squared_radii == torch.inf, _FINAL_STARTS)
    ends = ends._replace(squared_radii=ends.squared_radii.masked_fill(all_failed, torch.inf))
    optima = Solutions.from_searches(objective, seeds, ends).optima
    rows = optima.seeds - seeds[0]
    own = gp.of_rows(rows)
    variance = own.predict(optima.x[:, None])[1][:, 0] + own.nugget * own.variance
    optima = optima._replace(error=(variance / state.summaries.shape[2]).sqrt())
    distances = objective.metric.distances(pick(state.summaries, best)[:, 0])
    # A callback may have stopped this batch early, so pad its GPs to the size of other batches'.
    missing = total - state.x.shape[1]
    x, weights, failed = (
        torch.cat([part, part.new_zeros(len(part), missing, *part.shape[2:])], 1)
        for part in (gp.emulators.x, gp.emulators.weights, gp.emulators.failed)
    )
    return Solutions(distances, optima, gp.emulators._replace(x=x, weights=weights, failed=failed))
