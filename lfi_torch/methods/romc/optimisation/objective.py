"""ROMC's deterministic objective functions, and the pilot run that sets them up.

With its noise fixed by the seed i (common random numbers), the simulator's summaries are a
deterministic function fᵢ(x). The objective of that seed is the distance gᵢ(x) = h(fᵢ(x), y).
The solvers minimise its squared radius (see metric.py), through the Gauss-Newton model

    ‖W(fᵢ(x + δ) − y)‖² ≈ ‖r + Jδ‖²,   with r = W(fᵢ(x) − y) and J = W ∂fᵢ/∂x.

The Jacobian comes from autograd or from forward differences. In the second case, Broyden's
rank-one update replaces the differences for as long as the Jacobian predicts the steps well.

References:
    Gkolemis (2020), section 2.2.2. arXiv:2011.03977
    Nocedal and Wright (2006), Numerical Optimization, sections 10.3 (Gauss-Newton) and 11.1
    (Broyden's update). doi:10.1007/978-0-387-40065-5
"""

import copy
import sys
from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from lfi_torch._utils.batched import matvec, put, repeat_each, take, which
from lfi_torch._utils.randomness import seeded
from lfi_torch.methods.romc.optimisation.metric import Metric
from lfi_torch.methods.romc.optimisation.space import ParameterSpace
from lfi_torch.methods.romc.optimisation.trust_region import QuadraticModel, trust_step
from lfi_torch.problem.arrays import Array
from lfi_torch.problem.distances import robust_spread
from lfi_torch.problem.prior import Prior
from lfi_torch.problem.problem import Problem
from lfi_torch.problem.simulators import Reparameterized
from lfi_torch.running.interface import Evaluator, Setting, TooFewSimulations

# Each stage has its own stream of random numbers, so that resuming one does not disturb another.
PILOT_STREAM, SOLVER_STREAM, BATCH_DRAW_STREAM, FINAL_DRAW_STREAM = range(4)

# A Jacobian that mispredicts a step by more than this fraction is worth d more simulations.
_STALE_JACOBIAN = 0.02
_DISTANCE_STEP = 1e-7  # for differences of the user's distance; short, as that may have kinks
_SUFFICIENT_DECREASE = 0.99  # a least-squares step that gains under 1% has stalled


class Linearisation(NamedTuple):
    """The simulator's first-order expansion at n points.

    Attributes:
        x: the points (n, d).
        summaries: (n, k), NaN outside the prior and where the simulator fails.
        jacobians: ∂summaries/∂x (n, k, d).
        squared_radii: (n,), infinite where the summaries are NaN.
    """

    x: Tensor
    summaries: Tensor
    jacobians: Tensor
    squared_radii: Tensor


class SeedObjective(ABC):
    """The distance from the observation, as a function of an integer seed and the parameters.

    Points `x` are in the prior's scaled coordinates, in which nearly all of its mass lies in the
    unit cube. `space.theta(x)` gives them in the user's units. Nothing is simulated outside the
    prior: there, as where the simulator fails, the distance is infinite.

    Attributes:
        space: the prior's support.
        metric: the distance, and its form as a squared radius.
        step: the step of finite differences.
        autograd: whether the Jacobians come from autograd.
        cut_short: how many searches `affords` has stopped.
    """

    autograd = False

    def __init__(self, space: ParameterSpace, metric: Metric, step: float) -> None:
        self.space = space
        self.metric = metric
        self.step = step
        self.cut_short = 0

    def __call__(self, seeds: Tensor, x: Tensor) -> Tensor:
        """The distances (n,) for `seeds` (n,) at `x` (n, d)."""
        return self.metric.distances(self.summaries(seeds, x))

    @property
    def remaining(self) -> int:
        """How many more points may be evaluated."""
        return sys.maxsize

    def affords(self, searches: int, cost: int = 1) -> bool:
        """Whether `searches` searches may each evaluate `cost` points; if not, count them."""
        enough = searches * cost <= self.remaining
        self.cut_short += 0 if enough else searches
        return enough

    @property
    def linearisation_cost(self) -> int:
        """The most points that `linearise` evaluates for each row."""
        return 1 if self.autograd else 1 + self.space.dimension

    price = linearisation_cost  # an alias, which users' solvers may read

    @abstractmethod
    def evaluate(self, seeds: Tensor, x: Tensor) -> Tensor:
        """The summaries (n, k) for `seeds` (n,) at points `x` (n, d) inside the prior."""

    def summaries(self, seeds: Tensor, x: Tensor) -> Tensor:
        """The summaries (n, k) for `seeds` (n,) at `x` (n, d); NaN outside the prior."""
        rows = which(self.space.inside(x))
        result = x.new_full((len(x), len(self.metric.observed)), torch.nan)
        if len(rows) == 0:
            return result
        return result.index_copy(0, rows, self.evaluate(seeds[rows], x[rows]))

    def linearise(
        self, seeds: Tensor, x: Tensor, last: Linearisation | None = None
    ) -> Linearisation:
        """Linearise the simulator for `seeds` (n,) at `x` (n, d), by forward differences.

        Given each search's `last` point, its Jacobian gets Broyden's update instead. It is then
        differenced again only if it mispredicted the step and the step was an improvement.
        """
        summaries = self.summaries(seeds, x)
        squared_radii = self.metric.squared_radii(summaries)
        if last is None:
            jacobians = x.new_zeros(*summaries.shape, x.shape[1])
            stale = squared_radii < torch.inf
        else:
            moved = x - last.x
            predicted = matvec(last.jacobians, moved)
            error = summaries - last.summaries - predicted
            squared_error, squared_change = (
                self.metric.whiten(part).square().sum(1) for part in (error, predicted)
            )
            improved = squared_radii < last.squared_radii
            stale = (squared_error > _STALE_JACOBIAN**2 * squared_change) & improved
            along = moved / moved.square().sum(1, True)
            jacobians = last.jacobians + (error[..., None] * along[:, None]).nan_to_num(0, 0, 0)
        found = Linearisation(x, summaries, jacobians, squared_radii)
        if len(rows := which(stale)) == 0:
            return found
        return put(found, rows, self._finite_differences(seeds[rows], take(found, rows)))

    def model(self, linear: Linearisation) -> QuadraticModel:
        """The Gauss-Newton models of the squared radius around the n points of `linear`."""
        columns = self.metric.whiten(linear.jacobians.mT)
        residuals = self.metric.whiten(linear.summaries - self.metric.observed).nan_to_num(0, 0, 0)
        gradient = matvec(columns, residuals)
        model = QuadraticModel(linear.x, linear.squared_radii, gradient, columns @ columns.mT)
        return model if self.metric.quadratic else self._with_true_gradient(model, linear)

    def _finite_differences(self, seeds: Tensor, linear: Linearisation) -> Linearisation:
        n, d = linear.x.shape
        x = linear.x[:, None]
        steps = self.step * torch.eye(d, dtype=x.dtype).to(x)
        signs = 2 * self.space.inside(x + steps).to(x)[..., None] - 1  # backwards at a boundary
        moved = self.summaries(repeat_each(seeds, d), (x + signs * steps).reshape(-1, d))
        slopes = (moved.reshape(n, d, -1) - linear.summaries[:, None]) * signs / self.step
        return linear._replace(jacobians=slopes.mT.nan_to_num(0, 0, 0))

    def _with_true_gradient(self, model: QuadraticModel, linear: Linearisation) -> QuadraticModel:
        """Use the gradient of the user's distance, except where least squares predicts more gain.

        Least squares finds an exact match under any distance. Where there is none, its minimum
        differs from that of a distance which is not quadratic.
        """
        steps = _DISTANCE_STEP * linear.jacobians.mT
        up, down = (
            self.metric.squared_radii(linear.summaries[:, None] + sign * steps) for sign in (1, -1)
        )
        true_gradient = ((up - down) / (4 * _DISTANCE_STEP)).nan_to_num(0, 0, 0)  # halved
        radius = torch.ones_like(model.value)
        fixed = torch.zeros_like(linear.x, dtype=torch.bool)

        def after_step(gradient: Tensor) -> Tensor:
            step = trust_step(gradient, model.curvature, radius, fixed)
            change = matvec(linear.jacobians, step)
            return self.metric.squared_radii(linear.summaries + change)

        least_squares = after_step(model.gradient)
        gains = least_squares < _SUFFICIENT_DECREASE * model.value
        keep = gains & (least_squares <= after_step(true_gradient))
        return model._replace(gradient=model.gradient.where(keep[:, None], true_gradient))


class SimulatorObjective(SeedObjective):
    """The objective that runs the simulator. Every point is stored, and counts in the budget.

    Attributes:
        seed: the seed of the whole run.
        smooth: whether the summaries have useful derivatives once the noise is fixed.
        reserve: the simulations that `remaining` holds back for later stages.
    """

    def __init__(
        self,
        evaluator: Evaluator,
        space: ParameterSpace,
        metric: Metric,
        *,
        seed: int,
        step: float,
        autograd: bool,
        smooth: bool,
    ) -> None:
        super().__init__(space, metric, step)
        self.evaluator = evaluator
        self.seed = seed
        self.autograd = autograd
        self.smooth = smooth
        self.reserve = 0

    @property
    def rough(self) -> bool:
        """An alias for `not smooth`, which users' solvers may read."""
        return not self.smooth

    @property
    def remaining(self) -> int:
        """How many more points may be simulated without using the reserve."""
        return max(0, self.evaluator.remaining - self.reserve)

    def with_reserve(self, reserve: int) -> "SimulatorObjective":
        """A copy for one stage, which holds back `reserve` and counts its own `cut_short`."""
        limited = copy.copy(self)
        limited.reserve = reserve
        limited.cut_short = 0
        return limited

    def evaluate(self, seeds: Tensor, x: Tensor) -> Tensor:
        """Simulate the summaries (n, k) for `seeds` (n,) at `x` (n, d)."""
        summaries = self.evaluator.simulate_seeded(self.space.theta(x).numpy(), seeds.cpu().numpy())
        return torch.from_numpy(summaries).to(x.device)

    def linearise(
        self, seeds: Tensor, x: Tensor, last: Linearisation | None = None
    ) -> Linearisation:
        """Linearise the simulator for `seeds` (n,) at `x` (n, d), by autograd if it can be."""
        if not self.autograd:
            return super().linearise(seeds, x, last)
        k = len(self.metric.observed)
        summaries = x.new_full((len(x), k), torch.nan)
        jacobians = x.new_zeros(len(x), k, x.shape[1])
        if len(rows := which(self.space.inside(x))):
            theta = self.space.theta(x[rows]).numpy()
            arrays = self.evaluator.differentiate(theta, seeds[rows].cpu().numpy())
            values, slopes = (torch.from_numpy(array).to(x.device) for array in arrays)
            slopes = slopes.nan_to_num(0, 0, 0) @ self.space.theta_jacobian(x[rows])
            summaries = summaries.index_copy(0, rows, values)
            jacobians = jacobians.index_copy(0, rows, slopes)
        return Linearisation(x, summaries, jacobians, self.metric.squared_radii(summaries))


# The pilot run: the summaries' scales, and whether the simulator is repeatable and smooth

MIN_PILOT_COST = 20  # the smallest pilot run: 8 prior draws, and 6 more simulations at 2 of them
_PILOT_DIVISOR = 25  # the prior draws take 4% of the budget, leaving nearly all for the seeds
_MIN_PILOT_DRAWS, _MAX_PILOT_DRAWS = 8, 512  # more draws would hardly improve a spread
_PILOT_ATTEMPTS = 32  # rounds of draws, which serve a simulator that succeeds 2% of the time
_MIN_SUCCESSES = 3  # fewer give no spread
_MAX_TESTED = 16  # draws at which the simulator is tested; enough for a majority vote
_TEST_COST = 6  # simulations at each: one repeat, one long move and two for each step size
_MIN_TESTED = 2  # the budget for testing this many is kept back from further rounds of draws
# A repeated simulation may differ by rounding, in single precision too.
_RELATIVE_ROUNDING, _SPREAD_ROUNDING = 1e-6, 1e-5
# Finite-difference steps. The coarse one serves outputs with few digits, and large counts.
_COARSE_STEP, _FINE_STEP = 2e-3, 1e-5
# The largest ratio of the second difference to the first at which each step is accepted. The fine
# step must be clearly linear, or it would measure rounding noise.
_MAX_NONLINEARITY = {_COARSE_STEP: 0.3, _FINE_STEP: 0.01}
_AUTOGRAD_TOLERANCE = 0.1  # allows for the differences' error, but not for a detached term


def open_objective(problem: Problem, evaluator: Evaluator, setting: Setting) -> SimulatorObjective:
    """Set up the objective from a pilot run, or from the stored findings of one."""
    # "survey" and "rough" are the names that stored runs hold.
    if not (found := evaluator.recall("survey")):
        found = _pilot_run(problem, evaluator, setting.seed)
        evaluator.keep("survey", found)
    return SimulatorObjective(
        evaluator,
        ParameterSpace(problem.prior, setting.device),
        Metric(problem, found["spread"], setting.device),
        seed=setting.seed,
        step=float(found["step"]),
        autograd=bool(found["autograd"]),
        smooth=not found["rough"],
    )


def _pilot_run(problem: Problem, evaluator: Evaluator, seed: int) -> dict[str, Array]:
    size = min(max(evaluator.remaining // _PILOT_DIVISOR, _MIN_PILOT_DRAWS), _MAX_PILOT_DRAWS)
    seeds, theta, summaries = _successful_draws(problem, evaluator, seed, size)
    spread = robust_spread(summaries)
    if not np.isfinite(spread).any():
        raise ValueError(
            f"All of {len(seeds)} simulations from the prior gave the same summaries, so there is "
            "nothing to minimise. Check the simulator and summary, or raise the budget."
        )
    # Repeating fewer rows, in reverse order, also shows whether a row depends on the others.
    tested = min(len(seeds) - 1, size // 4, _MAX_TESTED, evaluator.remaining // _TEST_COST)
    rows = np.arange(tested)[::-1]
    jacobians = None
    if isinstance(problem.simulator, Reparameterized):
        again, jacobians = evaluator.differentiate(theta[rows], seeds[rows])
        if not np.isfinite(again).any():  # the simulator cannot be run under autograd
            jacobians = None
            rows = rows[: evaluator.remaining // _TEST_COST]
    if jacobians is None:
        again = evaluator.simulate_seeded(theta[rows], seeds[rows])
    _require_repeatable(problem, theta[rows], summaries[rows], again, spread)
    step = None
    autograd = False
    if not problem.prior.discrete.any():
        x = problem.prior.to_scaled(torch.from_numpy(theta))
        test = _SmoothnessTest(
            problem.prior,
            evaluator,
            seeds[rows],
            x[rows.copy()],
            x[rows + 1],
            summaries[rows],
            spread,
        )
        step = test.finest_step()
        autograd = step is not None and jacobians is not None and test.confirms(jacobians, step)
    found = {
        "spread": spread,
        "step": step or _COARSE_STEP,
        "autograd": autograd,
        "rough": not step,
    }
    return {name: np.asarray(value) for name, value in found.items()}


def _successful_draws(
    problem: Problem, evaluator: Evaluator, seed: int, size: int
) -> tuple[Array, Array, Array]:
    """The seeds, parameters and summaries of at least `size` / 2 successes, budget permitting."""
    theta = np.empty((0, len(problem.prior.names)))
    summaries = np.empty((0, problem.summariser.size))
    for attempt in range(_PILOT_ATTEMPTS):
        new = problem.prior.design(size, seeded(seed, PILOT_STREAM, attempt)).numpy()
        summaries = np.vstack(
            [summaries, evaluator.simulate_seeded(new, len(theta) + np.arange(size))]
        )
        theta = np.vstack([theta, new])
        seeds = np.flatnonzero(np.isfinite(summaries[:, 0]))
        if 2 * len(seeds) >= size or evaluator.remaining <= size + _MIN_TESTED * _TEST_COST:
            break
    if len(seeds) < _MIN_SUCCESSES:
        raise TooFewSimulations(
            f"Only {len(seeds)} of {len(summaries)} simulations from the prior succeeded, which is "
            "too few for ROMC to start. Raise the budget, or narrow the prior."
        )
    return seeds, theta[seeds], summaries[seeds]


def _require_repeatable(
    problem: Problem, theta: Array, first: Array, again: Array, spread: Array
) -> None:
    finite_spread = np.where(np.isfinite(spread), spread, 0)
    rounding = _RELATIVE_ROUNDING * np.abs(first) + _SPREAD_ROUNDING * finite_spread
    differs = np.abs(again - first) > rounding  # a failure, such as a timeout, proves nothing
    if differs.any():
        row, column = np.argwhere(differs)[0]
        fix = "Take every random number from rng (or from a Command's {seed})"
        if isinstance(problem.simulator, Reparameterized):
            fix = (
                "Take all randomness from u and make row i of the output depend only on row i of "
                "theta and u"
            )
        raise ValueError(
            f"ROMC needs a seed to fix the simulator's output, but the same seed gave summary "
            f"{column} as {first[row, column]:.9g} and then {again[row, column]:.9g}, at theta = "
            f"{theta[row].tolist()}. {fix}, or use another method."
        )


class _SmoothnessTest:
    """Finite differences from the points `x` (n, d) towards `ends` (n, d), with the noise fixed."""

    def __init__(
        self,
        prior: Prior,
        evaluator: Evaluator,
        seeds: Array,
        x: Tensor,
        ends: Tensor,
        summaries: Array,
        spread: Array,
    ) -> None:
        self.prior = prior
        self.evaluator = evaluator
        self.seeds = seeds
        self.x = x
        self.summaries = summaries
        self.spread = spread
        self.lengths = (ends - x).norm(dim=1, keepdim=True)
        self.directions = (ends - x) / self.lengths
        self.changes: dict[float, Array] = {}

    def finest_step(self) -> float | None:
        """The smallest step over which the summaries are nearly linear; None if there is none."""
        varies = (np.abs(self._change(self.lengths)) > 0).any(0)
        finest = None
        for step, tolerance in _MAX_NONLINEARITY.items():
            first = self.changes[step] = self._change(step)
            second = self._change(2 * step) - 2 * first
            piecewise_constant = varies & ~(np.abs(first) > 0).any(0)
            if piecewise_constant.any() or not _mostly_small(second, first, tolerance):
                break
            finest = step
        return finest

    def confirms(self, jacobians: Array, step: float) -> bool:
        """Whether autograd's `jacobians` (n, k, parameters) predict the changes over `step`."""
        moved = self._theta(step) - self._theta(0.0)
        predicted = (jacobians @ moved[..., None])[..., 0] / self.spread
        error = np.nan_to_num(predicted, nan=np.inf, posinf=np.inf) - self.changes[step]
        return _mostly_small(error, self.changes[step], _AUTOGRAD_TOLERANCE)

    def _theta(self, length: Tensor | float) -> Array:
        return self.prior.from_scaled(self.x + length * self.directions).numpy()

    def _change(self, length: Tensor | float) -> Array:
        """The change (n, k) of the summaries, in spreads, over a move of `length`."""
        theta = self._theta(length)
        inside = self.prior.log_prob(theta).isfinite().numpy()
        summaries = np.full_like(self.summaries, np.nan)
        summaries[inside] = self.evaluator.simulate_seeded(theta[inside], self.seeds[inside])
        return (summaries - self.summaries) / self.spread


def _mostly_small(errors: Array, changes: Array, tolerance: float) -> bool:
    """Whether `errors` (n, k) are under `tolerance` times `changes` in two thirds of the rows.

    Rows that failed (NaN) or lie on a plateau (both zero) are not counted.
    """
    sizes = np.abs(errors).sum(1)
    limits = tolerance * np.abs(changes).sum(1)
    return bool(2 * np.sum(sizes > limits) <= np.sum(sizes < limits))
