"""ROMC's stages, in order. Each returns a value that the next one takes.

1. `solve` minimises each seed's objective by multistart local optimisation. The first seeds are
   pilot seeds, with many starts from the prior. They show how many minima a seed has and where the
   good ones lie, and later seeds are warm-started at those minima.
2. `choose_threshold` takes ε as a quantile of the minimum distances, with a floor.
3. `build_regions` puts a box around each optimum that is within ε.
4. `fit_surrogates`, which is optional, fits a cheap model of the distance in each box.
5. `sample` draws weighted points from the boxes.

budget.py runs the same stages in batches, so as to fit them to a budget.

Reference:
    Gkolemis (2020), section 2.3, algorithms 1 to 4. arXiv:2011.03977
"""

import copy
import math
from typing import Any, NamedTuple

import torch
from torch import Generator, Tensor

from lfi_torch._utils.arguments import checked_integer, finite_number
from lfi_torch._utils.batched import (
    first_of_each,
    join,
    quadratic_form,
    repeat_each,
    take,
    which,
)
from lfi_torch._utils.randomness import seeded
from lfi_torch.methods.romc.optimisation.objective import (
    BATCH_DRAW_STREAM,
    FINAL_DRAW_STREAM,
    SOLVER_STREAM,
    SeedObjective,
    SimulatorObjective,
)
from lfi_torch.methods.romc.optimisation.solutions import EXACT_MATCH, NEGLIGIBLE, Optima, Solutions
from lfi_torch.methods.romc.optimisation.solvers import (
    BayesianOptimisation,
    GaussNewton,
    Solver,
    as_solver,
)
from lfi_torch.methods.romc.regions import (
    Boxes,
    LineSearch,
    RegionBuilder,
    Regions,
    as_region_builder,
)
from lfi_torch.methods.romc.result import ROMCPosterior
from lfi_torch.methods.romc.sampling import (
    AcceptanceFunction,
    FittedSurrogates,
    Quadratic,
    accept_by_objective,
    as_local_surrogate,
    draw,
)
from lfi_torch.running.interface import TooFewSimulations

PILOT_SEEDS = 24  # likely to include a kind of minimum that a tenth of the seeds have
MAX_STARTS = 8  # the cost of a seed is proportional to its starts
_MAX_WARM_STARTS = 64  # pilot optima that are kept, as all pairs of them are compared
_GOOD_OPTIMUM = 1.5  # times the median minimum; a worse optimum is unlikely to be accepted
_MULTIMODAL_FRACTION = 0.05  # one of 24 pilot seeds with a second minimum may be a stalled search
_MODES_QUANTILE = 0.9  # the starts cover the good minima of this fraction of the seeds
_SINGULAR = 1e-9  # a ratio of eigenvalues below which the curvature has a flat direction
_RIDGE_STARTS = 3  # on a ridge every start ends somewhere else, yet one box covers them all
_SAME_SEED_PREFERENCE = 1e3  # two optima of one pilot seed are known to be separate minima
_MAX_BATCH, _BATCH_ELEMENTS = 8192, 2**19  # these keep memory to a few hundred megabytes
_MIN_ROW_ELEMENTS = 16  # per parameter: what a seed needs however small its Jacobian is


def solve(
    objective: SimulatorObjective,
    seeds: int,
    solver: Any = None,
    *,
    starts: int | None = None,
    earlier: Solutions | None = None,
) -> Solutions:
    """Minimise the distance for each of the first `seeds` seeds.

    Args:
        objective: from `lfi.romc.objective`.
        seeds: the number of optimisation problems.
        solver: as for `lfi.ROMC`.
        starts: as for `lfi.ROMC`.
        earlier: the solutions of the first seeds, which are not solved again.

    Examples:
        >>> import lfi_torch as lfi
        >>> problem = lfi.tasks.gaussian_2d().problem
        >>> with lfi.romc.objective(problem, budget=1000, seed=0) as objective:
        ...     solutions = lfi.romc.solve(objective, 10, starts=1)
        >>> solutions.distances.shape
        torch.Size([10])
    """
    seeds = checked_integer("seeds", seeds)
    solver = choose_solver(objective, solver)
    starts = None if starts is None else checked_integer("starts", starts)
    found = earlier or solve_next(objective, solver, min(seeds, PILOT_SEEDS), starts, None)
    while len(found) < seeds:
        count = min(seeds - len(found), largest_batch(objective))
        found = Solutions.join([found, solve_next(objective, solver, count, starts, found)])
    return found


def choose_solver(objective: SimulatorObjective, solver: Any) -> Solver:
    """The user's `solver`, or else the one that suits the smoothness of the simulator."""
    if solver is None:
        return GaussNewton() if objective.smooth else BayesianOptimisation()
    return as_solver(solver)


def largest_batch(objective: SeedObjective) -> int:
    """The most seeds to work on at once."""
    d, k = objective.space.dimension, len(objective.metric.observed)
    return max(1, min(_MAX_BATCH, _BATCH_ELEMENTS // (d * max(k, d * d, _MIN_ROW_ELEMENTS))))


def solve_next(
    objective: SimulatorObjective,
    solver: Solver,
    count: int,
    starts: int | None,
    earlier: Solutions | None,
) -> Solutions:
    """Solve one batch: the `count` seeds that follow those in `earlier`."""
    space = objective.space
    first = len(earlier or ())
    seeds = torch.arange(first, first + count).to(space.device)
    generator = seeded(objective.seed, SOLVER_STREAM, first)
    if earlier is None or len(earlier.optima.x) == 0:
        # Consecutive points of a space-filling design are spread out too, and miss fewer minima.
        design = space.prior.design(count * (starts or MAX_STARTS), generator)
        x = space.prior.to_scaled(design).reshape(count, -1, space.dimension).to(space.device)
    else:
        pilot = pilot_optima(objective, earlier)
        x = _warm_starts(pilot, count, generator, starts or pilot.starts).to(space.device)
        if x.shape[1] > 2:  # one start is random, for minima that the pilot seeds missed
            x = torch.cat([x[:, :-1], space.draw(count, 1, generator=generator)], 1)
    ends = solver.solve(objective, seeds, x, generator)
    if isinstance(ends, Solutions):
        return ends
    if not isinstance(ends, Tensor) or ends.shape != x.shape:
        raise ValueError(
            f"A solver must return a tensor shaped like its starts, {tuple(x.shape)}; "
            f"{type(solver).__name__} gave {getattr(ends, 'shape', type(ends).__name__)}."
        )
    linear = objective.linearise(repeat_each(seeds, x.shape[1]), ends.detach().to(x).flatten(0, 1))
    return Solutions.from_searches(objective, seeds, linear)


class _PilotOptima(NamedTuple):
    """The pilot seeds' good optima `x` (m, d) and `seeds` (m,), and the starts a seed needs."""

    seeds: Tensor
    x: Tensor
    starts: int


def pilot_optima(objective: SimulatorObjective, solutions: Solutions) -> _PilotOptima:
    """Find from the pilot seeds where later seeds should start, and how many times."""
    optima = solutions.optima
    seeds, x, value = (column[: PILOT_SEEDS * MAX_STARTS].cpu() for column in optima[:3])
    pilot = seeds < seeds[0] + PILOT_SEEDS
    seeds, x, value = seeds[pilot], x[pilot], value[pilot]
    best = first_of_each(seeds)
    good = value <= _GOOD_OPTIMUM * value[best].median() + EXACT_MATCH * objective.metric.scale
    minima, modes = (part.unique(return_counts=True)[1].double() for part in (seeds, seeds[good]))
    starts = 1
    if (minima > 1).double().mean() >= _MULTIMODAL_FRACTION:
        starts += int(modes.quantile(_MODES_QUANTILE).ceil())
    eigenvalues = torch.linalg.eigvalsh(optima.curvature[:_MAX_WARM_STARTS].cpu())
    if x.shape[1] > 1 and (eigenvalues[:, 0] <= _SINGULAR * eigenvalues[:, -1]).all():
        starts = min(starts, _RIDGE_STARTS)
    kept = which(good)[:_MAX_WARM_STARTS]
    return _PilotOptima(seeds[kept], x[kept], min(starts, MAX_STARTS))


def _warm_starts(pilot: _PilotOptima, count: int, generator: Generator, starts: int) -> Tensor:
    """Starts (count, starts, d) by farthest-point sampling, from one pilot seed's optima first."""
    gaps = (pilot.x[:, None] - pilot.x).square().sum(2)
    same_seed = pilot.seeds[:, None] == pilot.seeds
    # Favour seeds whose optima are far apart: close ones, as on a plateau, are not separate modes.
    weights = (gaps * same_seed).sum(1).square() + 1e-12
    chosen = [torch.multinomial(weights, count, True, generator=generator)]
    nearest = gaps[chosen[0]]
    preference = 1 + _SAME_SEED_PREFERENCE * same_seed[chosen[0]]
    for _ in range(starts - 1):
        chosen.append((nearest * preference).argmax(1))
        nearest = nearest.minimum(gaps[chosen[-1]])
    return pilot.x[torch.stack(chosen, 1)]


# Choosing the threshold

_MAX_QUANTILE = 0.9  # even a few seeds include outliers, which would set too large a threshold
_MIN_MATCHES = 15  # fewer exact matches than this are too few for a posterior of their own
_MIN_MATCH_FRACTION = 0.25  # of the quantile's seeds: dropping the rest at most doubles the error
_TIE_TOLERANCE = 1e-3  # optima this near the quantile count as within it
_STRICTLY_ABOVE = 1 + 1e-9  # an optimum must be strictly within the threshold to get a region
_DETERMINISTIC_FLOOR = 1e-6  # of `Metric.scale`: gives a region some width when all seeds agree
_MAX_CENTRES, _MAX_NEIGHBOURS = 100, 2000  # subsamples that are ample for a median spacing


def choose_threshold(
    objective: SeedObjective, solutions: Solutions, quantile: float | None = None
) -> float:
    """Choose ε, in the distance's units, as a quantile of the seeds' minimum distances.

    If many seeds can reproduce the observation exactly, that quantile is zero and the regions
    would be points. So ε has a floor, at which the regions of neighbouring seeds overlap.

    Args:
        objective: from `lfi.romc.objective`.
        solutions: from `solve`.
        quantile: the fraction of the seeds to accept. The default for n seeds is 2 / ∛n, up to
            0.9: a quarter of 500 seeds, and an eighth of 4,000.

    Examples:
        >>> import lfi_torch as lfi
        >>> problem = lfi.tasks.gaussian_2d().problem
        >>> with lfi.romc.objective(problem, budget=1000, seed=0) as objective:
        ...     solutions = lfi.romc.solve(objective, 10, starts=1)
        ...     threshold = lfi.romc.choose_threshold(objective, solutions, quantile=0.5)
        >>> int((solutions.distances <= threshold).sum()) >= 5
        True
    """
    metric, optima = objective.metric, solutions.optima
    minima = metric.to_squared_radii(solutions.distances).cpu()
    minima = minima[minima.isfinite()].sort().values
    if len(minima) == 0 or len(optima.x) == 0:
        raise TooFewSimulations(
            f"No simulation of any of {len(solutions)} seeds had a finite distance. Check the "
            "distance, narrow the prior to where the simulator works, or raise the budget."
        )
    if quantile is not None:
        kept = math.ceil(checked_quantile(quantile) * len(minima))
    else:
        kept = math.ceil(min(_MAX_QUANTILE, 2 * len(minima) ** (-1 / 3)) * len(minima))
        matches = int((minima <= EXACT_MATCH * metric.scale).sum())
        if matches >= max(_MIN_MATCHES, _MIN_MATCH_FRACTION * kept):
            kept = min(kept, matches)  # accepting a few more seeds would widen every region
    at_quantile = float(minima[kept - 1])
    cutoff = max(at_quantile, float(optima.value.min())) * (1 + _TIE_TOLERANCE)
    accepted = take(optima, which(optima.value <= cutoff + EXACT_MATCH * metric.scale))
    floor = _overlap_floor(accepted, len(metric.observed))
    if floor < NEGLIGIBLE * metric.scale:
        floor = _DETERMINISTIC_FLOOR * metric.scale
    return metric.threshold(max(at_quantile * _STRICTLY_ABOVE, float(minima[0]) + floor))


def checked_quantile(quantile: float) -> float:
    """Return `quantile` as a float, or raise an error unless it is in (0, 1]."""
    if finite_number("quantile", quantile, above=0) > 1:
        raise ValueError(f"quantile must be at most 1; got {quantile}.")
    return float(quantile)


def _overlap_floor(optima: Optima, summaries: int) -> float:
    """The increase in the squared radius at which a region holds about √n / 2 of the n optima.

    That is the bandwidth of a nearest-neighbour density estimate. In many dimensions it would be
    too wide, so the regions may add at most a fraction √(2d/n) to the posterior's variance, which
    is about the Monte Carlo error of a covariance matrix in d dimensions.
    """
    n = len(optima.x)
    d = min(optima.x.shape[1], summaries)
    seeds, x = optima.seeds[:_MAX_NEIGHBOURS].cpu(), optima.x[:_MAX_NEIGHBOURS].cpu()
    apart = x - x[:_MAX_CENTRES, None]
    gaps = quadratic_form(optima.curvature[:_MAX_CENTRES].cpu(), apart)
    gaps = gaps.masked_fill(seeds == seeds[:_MAX_CENTRES, None], torch.nan)
    if gaps.isnan().all():
        return 0.0
    neighbours = min(0.5, max(0.5 / n**0.5, 2 / n))  # at least two optima, and at most half
    overlapping = gaps.nanquantile(neighbours, dim=1).median()
    # Two optima are 2d variances apart, and a ball's variance is its squared radius over d + 2.
    widest = min(0.5, (2 * d / n) ** 0.5) * (d + 2) / (2 * d) * gaps.nanmedian()
    return float(overlapping.minimum(widest))


# Building the regions

_ORTHONORMAL_TOLERANCE = 1e-5  # passes axes that were computed in single precision


def build_regions(
    objective: SeedObjective, solutions: Solutions, threshold: float, builder: Any = LineSearch
) -> Regions:
    """Build a bounding box around each separate optimum that is within the threshold.

    Args:
        objective: from `lfi.romc.objective`.
        solutions: from `solve`.
        threshold: ε, in the distance's units.
        builder: a constructor of a `RegionBuilder`.

    Examples:
        >>> import lfi_torch as lfi
        >>> problem = lfi.tasks.gaussian_2d().problem
        >>> with lfi.romc.objective(problem, budget=1000, seed=0) as objective:
        ...     solutions = lfi.romc.solve(objective, 10, starts=1)
        ...     regions = lfi.romc.build_regions(objective, solutions, threshold=0.4)
        >>> regions.boxes.axes.shape == (len(regions), 2, 2)
        True
    """
    threshold = finite_number("threshold", threshold)
    builder = as_region_builder("builder", builder)
    optima = accepted_optima(objective, solutions, threshold)
    size = largest_batch(objective)
    parts = [optima.of_seeds(first, first + size) for first in range(0, len(solutions), size)]
    searched = solutions.cheapest_objective(objective)
    return Regions.join([enclose(searched, builder, p, threshold) for p in parts if len(p.x)])


def accepted_optima(objective: SeedObjective, solutions: Solutions, threshold: float) -> Optima:
    """The optima that are within `threshold`. It is an error if there are none."""
    optima = solutions.optima.within(objective.metric.squared_threshold(threshold))
    if len(optima.x) == 0:
        distances = solutions.distances.cpu()
        raise TooFewSimulations(
            f"None of {len(solutions)} seeds comes within threshold={threshold:g}: their least "
            f"distance is {distances.min():.4g}, and their median {distances.median():.4g}. Raise "
            "the threshold, or leave it out. With a directory=, no seed is solved again."
        )
    return optima


def enclose(
    objective: SeedObjective, builder: RegionBuilder, optima: Optima, threshold: float
) -> Regions:
    """Cover the optima greedily: each seed's best uncovered optimum gets a box, until none is left.

    A box may contain another optimum by chance, with only part of that optimum's region. So an
    optimum counts as covered only if the quadratic model of the box's own optimum accepts it too.
    """
    cutoffs = optima.squared_thresholds(objective.metric.squared_threshold(threshold))
    uncovered = torch.arange(len(optima.x), device=optima.x.device)
    chosen = []
    parts = []
    while len(uncovered):
        best = first_of_each(optima.seeds[uncovered])
        rows = uncovered[which(best)]
        boxes = builder.build(objective, take(optima, rows), threshold)
        boxes = _checked_boxes(builder, boxes, optima.x[rows])
        chosen.append(rows)
        parts.append(boxes)
        box = best.long().cumsum(0) - 1  # the new box of each uncovered optimum's seed
        x = optima.x[uncovered]
        contained = take(boxes, box).contain(x[:, None])[:, 0]
        connected = take(optima.model, rows[box]).at(x) <= cutoffs[rows[box]]
        uncovered = uncovered[which(~((contained & connected) | best))]
    rows, order = torch.cat(chosen).sort()
    return Regions(threshold, take(optima, rows), take(join(parts), order))


def _checked_boxes(builder: RegionBuilder, boxes: Any, x: Tensor) -> Boxes:
    n, d = x.shape
    shapes = [(n, d), (n, d, d), (n, d), (n, d), (n, d)]
    name = type(builder).__name__
    if not isinstance(boxes, Boxes) or [getattr(part, "shape", None) for part in boxes] != shapes:
        raise ValueError(
            f"{name}.build must return lfi.romc.Boxes of tensors with shapes {shapes}."
        )
    boxes = Boxes(*(part.to(x) for part in boxes))
    skew = (boxes.axes.mT @ boxes.axes - torch.eye(d, dtype=x.dtype).to(x)).abs().max()
    widths = boxes.upper - boxes.lower
    finite = ((widths > 0) & (widths < torch.inf)).all()
    if not (skew < _ORTHONORMAL_TOLERANCE and finite and boxes.taper.min() >= 0):
        raise ValueError(
            f"{name}.build must give orthonormal axes, finite limits with lower < upper, and no "
            "negative taper."
        )
    return boxes


# Fitting surrogates, and sampling

# The seeds set the Monte Carlo error, so more draws in all, or in one region, would gain little.
_TOTAL_DRAWS, _MAX_DRAWS = 40_000, 200
_MIN_DRAWS = 16  # in a region, for the density to have something to interpolate
_MAX_GP_ERROR = 0.1  # of the threshold, so that only draws near the boundary are misclassified
_GP_ERROR_QUANTILE = 0.75  # of the optima, so that a few poor GPs do not decide for all


def fit_surrogates(
    objective: SimulatorObjective, regions: Regions, surrogate: Any = Quadratic
) -> FittedSurrogates:
    """Simulate in each region and fit a local surrogate, with which `sample` need not simulate.

    Args:
        objective: from `lfi.romc.objective`.
        regions: from `build_regions`.
        surrogate: a constructor of a `LocalSurrogate`.

    Examples:
        >>> import lfi_torch as lfi
        >>> problem = lfi.tasks.gaussian_2d().problem
        >>> with lfi.romc.objective(problem, budget=1000, seed=0) as objective:
        ...     solutions = lfi.romc.solve(objective, 10, starts=1)
        ...     regions = lfi.romc.build_regions(objective, solutions, threshold=0.4)
        ...     surrogates = lfi.romc.fit_surrogates(objective, regions)
        ...     before = objective.remaining
        ...     posterior = lfi.romc.sample(objective, solutions, regions, 200, surrogates)
        ...     print(before - objective.remaining, "simulations")
        0 simulations
    """
    model = as_local_surrogate(surrogate)
    count = checked_integer("points", model.points(objective.space.dimension))
    acceptance = accept_by_objective(objective, regions)
    generator = seeded(objective.seed, BATCH_DRAW_STREAM)
    training = draw(objective.space, regions, count, acceptance, generator)
    return FittedSurrogates(model, regions, training)


def sample(
    objective: SimulatorObjective,
    solutions: Solutions,
    regions: Regions,
    draws: int | None = None,
    surrogates: FittedSurrogates | None = None,
) -> ROMCPosterior:
    """Draw weighted points from the regions, and return them as the posterior.

    Each draw is simulated, unless `surrogates` or accurate GPs from Bayesian optimisation can
    decide whether it is accepted.

    Args:
        objective: from `lfi.romc.objective`.
        solutions: from `solve`.
        regions: from `build_regions`.
        draws: the number in each region. The default is 16 to 200, for about 40,000 in all.
        surrogates: from `fit_surrogates`.

    Examples:
        >>> import lfi_torch as lfi
        >>> problem = lfi.tasks.gaussian_2d().problem
        >>> with lfi.romc.objective(problem, budget=1000, seed=0) as objective:
        ...     solutions = lfi.romc.solve(objective, 10, starts=1)
        ...     regions = lfi.romc.build_regions(objective, solutions, threshold=0.4)
        ...     posterior = lfi.romc.sample(objective, solutions, regions, draws=20)
        >>> posterior.sample(100, seed=0).shape
        torch.Size([100, 2])
    """
    count = default_draws(len(regions)) if draws is None else checked_integer("draws", draws)
    acceptance: AcceptanceFunction
    if surrogates is not None:
        if surrogates.regions is not regions:
            raise ValueError(
                "surrogates were fitted to other regions. Call fit_surrogates with these regions."
            )
        acceptance = surrogates
    elif gps_are_accurate(objective, solutions, regions.optima, regions.threshold):
        acceptance = accept_by_objective(solutions.cheapest_objective(objective), regions)
    else:
        acceptance = accept_by_objective(objective, regions)
    generator = seeded(objective.seed, FINAL_DRAW_STREAM)
    points = draw(objective.space, regions, count, acceptance, generator)
    simulations = copy.deepcopy(objective.evaluator.done())
    return ROMCPosterior(objective, solutions, regions, points, len(solutions), simulations)


def default_draws(regions: int) -> int:
    """The default number of draws in each of so many `regions`."""
    return min(max(math.ceil(_TOTAL_DRAWS / regions), _MIN_DRAWS), _MAX_DRAWS)


def gps_are_accurate(
    objective: SeedObjective, solutions: Solutions, optima: Optima, threshold: float
) -> bool:
    """Whether the seeds' GPs can accept or reject draws in place of the simulator.

    They cannot if a simulation failed or a parameter is discrete, as they would smooth that away.
    """
    gp, metric = solutions.emulators, objective.metric
    if gp is None or gp.failed.any() or objective.space.prior.discrete.any() or not len(optima.x):
        return False
    error = float(optima.error.cpu().quantile(_GP_ERROR_QUANTILE)) * len(metric.observed) ** 0.5
    return error <= _MAX_GP_ERROR * metric.squared_threshold(threshold) ** 0.5
