"""ROMC's stages within a hard budget, one batch of seeds at a time.

Each batch is stored when it ends, under a name that says what it depends on. A resumed run reads
back what it can, so a new threshold or more seeds repeats no work. The size of a batch comes from
the measured cost of the last one. A batch takes at most half of what looks affordable, in case it
costs more. The seeds are independent, so stopping after any batch leaves a smaller but fair sample.

Stored runs hold the names of the batches and of their arrays, so those must not change.
"""

import math
import sys
from bisect import bisect_right
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import NamedTuple

import numpy as np
import torch

from lfi_torch._utils.batched import from_arrays, join, take, to_arrays
from lfi_torch._utils.randomness import seeded
from lfi_torch.methods.romc.optimisation.objective import (
    BATCH_DRAW_STREAM,
    FINAL_DRAW_STREAM,
    SimulatorObjective,
)
from lfi_torch.methods.romc.optimisation.solutions import Optima, Solutions
from lfi_torch.methods.romc.options import ROMCOptions
from lfi_torch.methods.romc.regions import LineSearch, Regions, as_region_builder
from lfi_torch.methods.romc.result import OMCPosterior, ROMCPosterior, describe
from lfi_torch.methods.romc.sampling import (
    Draws,
    FittedSurrogates,
    accept_by_curvature,
    accept_by_objective,
    as_local_surrogate,
    draw,
    stack_draws,
)
from lfi_torch.methods.romc.stages import (
    MAX_STARTS,
    PILOT_SEEDS,
    accepted_optima,
    build_regions,
    choose_solver,
    choose_threshold,
    default_draws,
    enclose,
    gps_are_accurate,
    largest_batch,
    pilot_optima,
    solve_next,
)
from lfi_torch.posterior.result import Posterior
from lfi_torch.problem.arrays import Array
from lfi_torch.problem.problem import Problem
from lfi_torch.problem.simulations import Simulations
from lfi_torch.running.interface import BudgetSpent, Setting

_Arrays = dict[str, Array]

_PILOT_SEED_FRACTION = 0.15  # of the budget; the pilot seeds are costly, as they have many starts
_PREFERRED_PILOT_SEEDS = 4  # their starts are reduced until this many of them are affordable
_PILOT_SEED_RESERVE = 0.25  # of the budget, kept for the regions even if the pilot seeds overrun
_MIN_STARTS = 2  # until the pilot seeds show that one is enough; one cannot find a second minimum
_MAX_BATCH_GROWTH = 5  # so that max_time, which discards a batch, cannot take nearly all the seeds
_MIN_BATCH_DIVISOR = 50  # a batch that adds under 2% to the seeds is not worth its overhead
_BOX_COST_PER_PARAMETER = 2.5  # a first guess: one simulation on each of 2d rays, and a few more
_PILOT_BOXES = 4  # built only to measure their cost, so they are few
_PILOT_BOX_HEADROOM = 50  # they are skipped if they would take over 1/50 of the remaining budget
_PILOT_BOX_RESERVE = 0.9  # of the remaining budget, in case they cost far more than the guess
_FIRST_BOXES = 8  # the first batch of regions is small, since its cost is still uncertain,
_AMPLE_HEADROOM = 20  # unless the budget covers all of the regions this many times over
_MIN_AFFORDABLE_BOXES = 0.25  # of the optima; with fewer, none is simulated
_MIN_SAMPLED_DIVISOR = 8  # under 1/8 of the optima, simulated, are worse than all by curvature
_ADVICE_MARGIN = 1.2  # on the budget that a warning advises, since costs vary between seeds


class _RegionBatch(NamedTuple):
    """The regions of the seeds in `range(first, end)`, and the rounds of draws in them so far."""

    first: int
    end: int
    regions: Regions
    rounds: list[Draws]

    @property
    def drawn(self) -> int:
        return sum(draws.x.shape[1] for draws in self.rounds)


class _SolvingPlan(NamedTuple):
    """The next batch's seeds, the starts for each, and the simulations that it must leave."""

    seeds: int
    starts: int
    reserve: int


class BudgetedStages:
    """Runs the stages as far as the budget allows, and gives a posterior from wherever they stop.

    Attributes:
        solutions: the seeds solved so far; None before the first batch ends.
        batches: the regions built so far, with their draws.
        box_cost: the current estimate of the simulations that building one box takes.
        cut_short: the number of searches that stopped for lack of budget.
    """

    def __init__(
        self, options: ROMCOptions, objective: SimulatorObjective, setting: Setting
    ) -> None:
        self.options = options
        self.objective = objective
        self.setting = setting
        self.evaluator = objective.evaluator
        self.solver = choose_solver(objective, options.solver)
        self.builder = as_region_builder("regions", options.regions)
        self.solutions: Solutions | None = None
        self.batches: list[_RegionBatch] = []
        self.box_cost = _BOX_COST_PER_PARAMETER * objective.space.dimension
        self.cut_short = 0

    def run(self) -> None:
        """Solve the seeds, build their regions and simulate draws in them."""
        # A user's part may overrun its plan. The batches before that one still give a result.
        with suppress(BudgetSpent):
            self._solve()
        if self.solutions is None or self.options.omc:
            return
        threshold = self._threshold(self.solutions)
        optima = accepted_optima(self.objective, self.solutions, threshold)
        with suppress(BudgetSpent):
            self._build(self.solutions, optima, threshold)
        if self.batches and not self._accepts_by_gps(self.solutions, optima, threshold):
            with suppress(BudgetSpent):
                self._draw(threshold)

    def _run_and_store(
        self, name: str, work: Callable[[SimulatorObjective], _Arrays], reserve: int = 0
    ) -> _Arrays:
        """Do `work` on an objective that holds back `reserve`, and store its result and cost."""
        before = self.evaluator.remaining
        objective = self.objective.with_reserve(reserve)
        arrays = work(objective)
        arrays["cost"] = np.array(before - self.evaluator.remaining)
        arrays["denied"] = np.array(objective.cut_short)
        self.evaluator.keep(name, arrays)
        return arrays

    def _threshold(self, solutions: Solutions) -> float:
        if self.options.threshold is not None:
            return self.options.threshold
        return choose_threshold(self.objective, solutions, self.options.quantile)

    def _optima_within_threshold(self, solutions: Solutions, threshold: float) -> Optima:
        return solutions.optima.within(self.objective.metric.squared_threshold(threshold))

    def _accepts_by_gps(self, solutions: Solutions, optima: Optima, threshold: float) -> bool:
        accurate = gps_are_accurate(self.objective, solutions, optima, threshold)
        return accurate and self.options.surrogate is None

    def _region_costs(self, solutions: Solutions) -> tuple[float, int]:
        """The simulations to plan for one region: to build its box, and for its draws."""
        building = self.box_cost if solutions.emulators is None else 0
        if self.options.surrogate is not None:
            return building, as_local_surrogate(self.options.surrogate).points(
                self.objective.space.dimension
            )
        if self.options.draws is None:
            return building, self._min_draws()
        if self.options.seeds is None:
            return building, self.options.draws
        # If the user fixed both seeds and draws and the budget is short, reduce the draws first.
        return building, min(self._min_draws(), self.options.draws)

    def _min_draws(self) -> int:
        """The minimum number of draws in a region.

        It is higher for a non-smooth simulator, and for boxes that took more than two simulations
        on each of their 2d rays, since both tend to have low acceptance rates.
        """
        d = self.objective.space.dimension
        return max(2 + d if self.objective.smooth else 8 + 5 * d, int(self.box_cost) - 4 * d)

    # Solving

    def _solve(self) -> None:
        cost_ratio = 1.0  # of the last batch's actual cost to the solver's estimate
        while True:
            first = len(self.solutions or ())
            name = f"solutions/{first}"
            if not (arrays := self.evaluator.recall(name)):
                if self.solutions is None:
                    plan = self._plan_pilot_seeds()
                else:
                    plan = self._plan_more_seeds(self.solutions, cost_ratio)
                if plan.seeds == 0:
                    break
                arrays = self._run_and_store(name, partial(self._solve_batch, plan), plan.reserve)
            part = Solutions.from_arrays(arrays, self.setting.device)
            self.solutions = Solutions.join([self.solutions, part]) if self.solutions else part
            cost_ratio = float(arrays["cost"] / arrays["planned"])
            self.cut_short += int(arrays["denied"])
            if first == 0:
                self._measure_box_cost(part)
        if self.options.seeds is not None and first > self.options.seeds:
            raise ValueError(
                f"seeds={self.options.seeds}, but the stored run has solved {first}. Ask for at "
                "least that many, or use a new directory."
            )

    def _solve_batch(self, plan: _SolvingPlan, objective: SimulatorObjective) -> _Arrays:
        found = solve_next(objective, self.solver, plan.seeds, plan.starts, self.solutions)
        planned = plan.seeds * self.solver.cost(objective, plan.starts)
        return found.arrays() | {"planned": np.array(planned)}

    def _seeds_wanted(self, solved: int) -> float:
        return min((self.options.seeds or math.inf) - solved, largest_batch(self.objective))

    def _plan_pilot_seeds(self) -> _SolvingPlan:
        allowance = _PILOT_SEED_FRACTION * self.evaluator.remaining
        if (starts := self.options.starts) is None:
            affordable = allowance / _PREFERRED_PILOT_SEEDS / self.solver.cost(self.objective, 1)
            starts = int(np.clip(affordable, _MIN_STARTS, MAX_STARTS))
        # A threshold needs two seeds to compare.
        seeds = np.clip(allowance // self.solver.cost(self.objective, starts), 2, PILOT_SEEDS)
        reserve = int(_PILOT_SEED_RESERVE * self.evaluator.remaining)
        return _SolvingPlan(int(min(seeds, self._seeds_wanted(0))), starts, reserve)

    def _plan_more_seeds(self, solutions: Solutions, cost_ratio: float) -> _SolvingPlan:
        """Plan a batch that leaves enough for the regions and draws of all the seeds."""
        solved = len(solutions)
        starts = self.options.starts
        later_cost = 0.0  # of an average seed's regions and draws
        if len(solutions.optima.x):
            starts = starts or pilot_optima(self.objective, solutions).starts
            optima = self._optima_within_threshold(solutions, self._threshold(solutions))
            if not self.options.omc:
                later_cost = sum(self._region_costs(solutions)) * len(optima.x) / solved
        starts = starts or _MIN_STARTS
        solving_cost = max(cost_ratio * self.solver.cost(self.objective, starts), starts)
        affordable = int(
            (self.evaluator.remaining - later_cost * solved) / (solving_cost + later_cost)
        )
        wanted = self._seeds_wanted(solved)
        if affordable < min(wanted, max(1, solved // _MIN_BATCH_DIVISOR)):
            return _SolvingPlan(0, starts, 0)
        seeds = int(max(0, min(wanted, (affordable + 1) // 2, _MAX_BATCH_GROWTH * solved)))
        return _SolvingPlan(seeds, starts, int(later_cost * (solved + seeds) / 2))

    def _measure_box_cost(self, solutions: Solutions) -> None:
        """Build a few pilot boxes, so that the seeds can be planned to leave enough for boxes."""

        def build(objective: SimulatorObjective) -> _Arrays:
            enclose(objective, self.builder, optima, threshold)
            return {"count": np.array(len(optima.x))}

        needed = self.options.seeds is None and not self.options.omc
        if not needed or solutions.emulators is not None or len(solutions.optima.x) == 0:
            return
        name = "rehearsal"
        if not (arrays := self.evaluator.recall(name)):
            threshold = self._threshold(solutions)
            within = self._optima_within_threshold(solutions, threshold)
            optima = take(within, torch.arange(len(within.x))[:_PILOT_BOXES].to(within.x.device))
            remaining = self.evaluator.remaining
            if len(optima.x) == 0 or remaining < _PILOT_BOX_HEADROOM * _PILOT_BOXES * self.box_cost:
                return
            arrays = self._run_and_store(name, build, int(_PILOT_BOX_RESERVE * remaining))
        self.box_cost = float(arrays["cost"] / arrays["count"])

    # Building regions

    def _build(self, solutions: Solutions, optima: Optima, threshold: float) -> None:
        def build(part: Optima, end: int, objective: SimulatorObjective) -> _Arrays:
            searched = solutions.cheapest_objective(objective)
            regions = enclose(searched, self.builder, part, threshold)
            return regions.arrays() | {"end": np.array(end)}

        seeds = optima.seeds.cpu().numpy()
        first = 0
        spent = 0
        while (done := int(np.searchsorted(seeds, first))) < len(seeds):
            name = f"regions/{threshold!r}/{first}"
            if not (arrays := self.evaluator.recall(name)):
                if (count := self._plan_regions(solutions, optima, threshold)) == 0:
                    return
                end = int(seeds[min(done + count, len(seeds)) - 1]) + 1
                part = optima.of_seeds(first, end)
                _, draws = self._region_costs(solutions)
                reserve = draws * (self._regions_built() + len(part.x)) // 2
                arrays = self._run_and_store(name, partial(build, part, end), reserve)
            regions = Regions.from_arrays(threshold, arrays, self.setting.device)
            self.batches.append(_RegionBatch(first, int(arrays["end"]), regions, []))
            first = int(arrays["end"])
            spent += int(arrays["cost"])
            self.cut_short += int(arrays["denied"])
            self.box_cost = spent / int(np.searchsorted(seeds, first))

    def _plan_regions(self, solutions: Solutions, optima: Optima, threshold: float) -> int:
        """How many more of `optima` to enclose, leaving enough for the draws in every region."""
        building, draws = self._region_costs(solutions)
        unclaimed = self.evaluator.remaining - draws * self._regions_built()
        affordable = int(unclaimed / (building + draws))
        if self._accepts_by_gps(solutions, optima, threshold):
            affordable = sys.maxsize
        if affordable < (1 if self.batches else _MIN_AFFORDABLE_BOXES * len(optima.x)):
            return 0
        count = min((affordable + 1) // 2, largest_batch(self.objective))
        if not self.batches and affordable < _AMPLE_HEADROOM * len(optima.x):
            return min(count, _FIRST_BOXES)
        return count

    def _regions_built(self) -> int:
        return sum(len(batch.regions) for batch in self.batches)

    # Drawing

    def _draw(self, threshold: float) -> None:
        """Bring every region up to the largest common number of draws that is affordable."""

        def next_round(batch: _RegionBatch) -> str:
            return f"draws/{threshold!r}/{batch.first}/{batch.drawn}"

        def cost(count: int) -> int:
            return sum(len(batch.regions) * max(0, count - batch.drawn) for batch in self.batches)

        def plan(objective: SimulatorObjective) -> _Arrays:
            counts = range(1, self._draws_wanted() + 1)
            return {"count": np.array(bisect_right(counts, objective.remaining, key=cost))}

        for batch in self.batches:
            while arrays := self.evaluator.recall(next_round(batch)):
                batch.rounds.append(from_arrays(Draws, arrays, self.setting.device))
        # The plan is stored too. Draws outside the prior cost nothing, so planning again part-way
        # through would give a resumed run another count.
        end = self.batches[-1].end
        name = f"plan/{threshold!r}/{end}/{self.setting.budget}/{self.options.draws}"
        count = int((self.evaluator.recall(name) or self._run_and_store(name, plan))["count"])
        for batch in self.batches:
            if batch.drawn < count:
                work = partial(self._draw_round, batch, count)
                arrays = self._run_and_store(next_round(batch), work)
                batch.rounds.append(from_arrays(Draws, arrays, self.setting.device))

    def _draws_wanted(self) -> int:
        if self.options.surrogate is not None:
            return as_local_surrogate(self.options.surrogate).points(self.objective.space.dimension)
        return self.options.draws or max(default_draws(self._regions_built()), self._min_draws())

    def _draw_round(
        self, batch: _RegionBatch, count: int, objective: SimulatorObjective
    ) -> _Arrays:
        generator = seeded(self.setting.seed, BATCH_DRAW_STREAM, batch.first, batch.drawn)
        acceptance = accept_by_objective(objective, batch.regions)
        draws = draw(objective.space, batch.regions, count - batch.drawn, acceptance, generator)
        return to_arrays(draws)

    # The result

    def posterior(self, solutions: Solutions, problem: Problem, done: Simulations) -> Posterior:
        """The posterior from `solutions` and the batches so far. This does not simulate."""
        threshold = self._threshold(solutions)
        optima = accepted_optima(self.objective, solutions, threshold)
        posterior: OMCPosterior | ROMCPosterior
        if self.options.omc:
            posterior = OMCPosterior(self.objective, solutions, optima, threshold, done)
            used = len(solutions)
            posterior.notes.append(f"Plain OMC on {len(optima.x)} optima.")
        else:
            posterior, used = self._romc_posterior(solutions, optima, threshold, done)
        describe(posterior, self.objective, problem, self.solver)
        if self.cut_short:
            posterior.notes.append(f"The budget cut short {self.cut_short} searches.")
        if self.options.seeds is not None and used < self.options.seeds:
            needed = math.ceil(_ADVICE_MARGIN * len(done) * self.options.seeds / used)
            posterior.warn(
                f"The budget or the time allowed only {used} of seeds={self.options.seeds}. All of "
                f"them need a budget of about {needed:,}. A run with a directory= can be continued."
            )
        return posterior

    def _romc_posterior(
        self, solutions: Solutions, optima: Optima, threshold: float, done: Simulations
    ) -> tuple[ROMCPosterior, int]:
        """The posterior, and the number of seeds that it rests on."""
        objective = self.objective
        by_gps = self._accepts_by_gps(solutions, optima, threshold)
        batches = [batch for batch in self.batches if batch.rounds or by_gps]
        needed_seed = int(optima.seeds[(len(optima.x) - 1) // _MIN_SAMPLED_DIVISOR])
        if batches and batches[-1].end <= needed_seed:
            batches = []
        if batches:
            regions = Regions.join([batch.regions for batch in batches])
        else:
            regions = build_regions(objective, solutions, threshold, LineSearch(steps=0))
        draws, source = self._final_draws(solutions, regions, batches, by_gps)
        # Seeds after the last accepted one count in the evidence, if none of them was left out.
        complete = not batches or batches[-1].end > int(optima.seeds[-1])
        used = len(solutions) if complete else batches[-1].end
        posterior = ROMCPosterior(objective, solutions, regions, draws, used, done)
        count = draws.x.shape[1]
        posterior.notes.append(
            f"{used} seeds gave {len(regions)} regions. Of {count} draws in each, tested by the "
            f"{source}, {len(posterior.draws)} were accepted in all."
        )
        if count < (self.options.draws or 0):
            posterior.warn(f"The budget allowed only {count} of draws={self.options.draws}.")
        if not batches:
            posterior.warn(
                "The budget or the time ran out before the regions could be simulated, so they "
                "rest on the curvature at the optima alone. A run with a directory= can be "
                "continued."
            )
        return posterior, used

    def _final_draws(
        self, solutions: Solutions, regions: Regions, batches: list[_RegionBatch], by_gps: bool
    ) -> tuple[Draws, str]:
        """The posterior's draws, and the name of what accepted or rejected them."""
        objective = self.objective
        if not batches:
            source = "curvature"
            squared_threshold = objective.metric.squared_threshold(regions.threshold)
            acceptance = accept_by_curvature(regions, squared_threshold)
        elif by_gps:
            source = "GPs"
            acceptance = accept_by_objective(solutions.cheapest_objective(objective), regions)
        else:
            simulated = stack_draws([join(batch.rounds, dim=1) for batch in batches])
            if self.options.surrogate is None:
                return simulated, "simulator"
            source = "local surrogates"
            acceptance = FittedSurrogates(
                as_local_surrogate(self.options.surrogate), regions, simulated
            )
        count = self.options.draws or default_draws(len(regions))
        generator = seeded(self.setting.seed, FINAL_DRAW_STREAM)
        return draw(objective.space, regions, count, acceptance, generator), source
