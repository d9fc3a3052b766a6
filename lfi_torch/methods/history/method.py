"""History matching: waves of Gaussian process emulators that rule out implausible parameters.

One emulator cannot follow a log-likelihood over the whole prior. So each wave simulates a
space-filling design, fits an emulator with mean m and standard deviation σ, and rules out θ if

    m(θ) + 3 σ(θ) < max m − T.

`criteria` has this test and its classical counterpart. The next wave extends the design into the
region that is left (`region`), where the log-likelihood has a narrower range. The last emulator
gives the posterior (`result`).

Reference: Wilkinson (2014), "Accelerating ABC methods using Gaussian processes", arXiv:1401.1436.
"""

import copy
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from torch import Generator

from lfi_torch._utils.arguments import built, checked_integer, finite_number
from lfi_torch._utils.numerics import one_thread
from lfi_torch._utils.randomness import seeded
from lfi_torch._utils.state import prefixed, to_arrays, to_tensors, under
from lfi_torch.methods._shared.failures import Failures
from lfi_torch.methods._shared.out_of_range import warn_if_unreached
from lfi_torch.methods.history.criteria import Criterion, EmulatorFitter, LikelihoodCriterion
from lfi_torch.methods.history.design import next_design
from lfi_torch.methods.history.emulator import basis_size
from lfi_torch.methods.history.forms import Form, Synthetic
from lfi_torch.methods.history.hyperparameters import Hyperparameters, MaximumLikelihood
from lfi_torch.methods.history.points import DesignPoints
from lfi_torch.methods.history.region import PlausibleRegion
from lfi_torch.methods.history.result import HistoryPosterior
from lfi_torch.posterior.smc import LogLikelihood
from lfi_torch.problem.arrays import Array
from lfi_torch.problem.problem import Problem
from lfi_torch.problem.simulations import Simulations
from lfi_torch.running.capabilities import Capabilities
from lfi_torch.running.interface import Learner, Method, Setting, TooFewSimulations

MAX_POINTS = 5000  # in a whole run: each wave tests every point against the earlier emulators
_MOST_FITTED = 1000  # points in one emulator, whose cost grows as their cube
_MOST_WAVES = 6  # by default: each wave adds an emulator to every later test of a point
_UNPLANNED_REPEATS = 2  # with no budget to keep to, this many times the form's wanted repeats
_FAILURE_ROWS = 800  # the most that the classifier of failures is fitted to, to bound its cost
_LARGEST_PEAK_SD = 0.7  # in log L: beyond it, the likelihood is uncertain by a factor of 2
# A calibrated emulator has a coverage of 0.95. With this many points, one this low is seldom
# chance.
_LEAST_COVERAGE = 0.8
_POINTS_FOR_COVERAGE = 20
_FIT, _DESIGN, _FAILURES = range(3)  # streams of the run's seed
# Design points, roughly for each parameter. Fewer cannot support several waves, and beyond the most
# the budget is better spent on repeats.
_FEWEST_POINTS_EACH, _MOST_POINTS_EACH = 20, 100
# A wave has two points for each term of the emulator's mean, and some to spare for its kernel. The
# terms that count are capped, or a problem with many parameters could afford only one wave.
_MOST_TERMS_PER_PARAMETER, _SPARE_POINTS = 10, 16
_LONGEST_LAST_WAVE = 1.5  # in waves; a remainder under half a wave is too small to emulate


@dataclass(frozen=True, kw_only=True)
class HistoryMatching(Method):
    """History matching: rule out implausible parameters in waves of Gaussian process emulators.

    The method is that of Wilkinson (2014, arXiv:1401.1436).

    Args:
        form: what to emulate: `Synthetic`, `GeneralisedABC` or `Classical`, of `lfi.history`.
        waves: the number of equal parts in which the budget is spent. The default is up to 6.
        repeats: the number of simulations at each design point. By default the budget sets it.
        cutoff: how far below the best log-likelihood a parameter is implausible. The default is 10,
            or more beyond three parameters. In the classical form it is the largest implausibility
            that is kept, by default 3.
        hyperparameters: `MaximumLikelihood`, `Laplace` or `MCMC`, of `lfi.history`.
        squared_exponential: whether the emulators have the paper's squared-exponential covariance,
            in place of the Matérn 5/2.

    Examples:
        >>> import lfi_torch as lfi
        >>> from scipy import stats
        >>> simulator = lfi.simulators.Batched(lambda theta, rng: rng.normal(theta, 0.1))
        >>> problem = lfi.Problem({"mu": stats.uniform(-2, 4)}, simulator, observed=1.0)
        >>> method = lfi.HistoryMatching(waves=2, repeats=50)
        >>> posterior = lfi.infer(problem, method, budget=2000, seed=0, progress=False)
        >>> posterior.region.contains([[1.0], [-1.0]]).tolist()
        [True, False]
    """

    form: Form | Callable[[], Form] = Synthetic
    waves: int | None = None
    repeats: int | None = None
    cutoff: float | None = None
    hyperparameters: Hyperparameters | Callable[[], Hyperparameters] = MaximumLikelihood
    squared_exponential: bool = False

    capabilities = Capabilities(distance=False)

    def __post_init__(self) -> None:
        form = built("form", self.form, Form, "lfi.history.Classical(...)")
        hyperparameters = built(
            "hyperparameters", self.hyperparameters, Hyperparameters, "lfi.history.Laplace"
        )
        object.__setattr__(self, "form", form)
        object.__setattr__(self, "hyperparameters", hyperparameters)
        if self.waves is not None:
            checked_integer("waves", self.waves)
        if self.repeats is not None:
            checked_integer("repeats", self.repeats)
        if self.cutoff is not None:
            finite_number("cutoff", self.cutoff, above=0)
        if not isinstance(self.squared_exponential, bool):
            raise TypeError(
                f"squared_exponential must be True or False; got {self.squared_exponential!r}."
            )

    def start(self, problem: Problem, setting: Setting) -> Learner:
        """Plan the waves, and refuse a budget that is too small for them."""
        return _HistoryLearner(self, problem, setting)


class _HistoryLearner(Learner):
    """One run. The current wave cycles through `design`, from simulation `first` to `end`."""

    def __init__(self, method: HistoryMatching, problem: Problem, setting: Setting) -> None:
        assert isinstance(method.form, Form)
        self.method = method
        self.form = method.form
        self.problem = problem
        self.prior = problem.prior
        self.setting = setting
        self.least_points = 2 * self.prior.dimension + 6  # a linear mean, with as many to spare
        self.repeats, self.wave_rows = self._plan()
        self.region = PlausibleRegion(self.prior, setting.seed)
        self.design = torch.empty(0, len(self.prior.names), dtype=torch.float64)
        self.first = self.end = setting.given
        self.used = torch.empty(0, dtype=torch.long)  # indices in the Sobol sequence
        self.withdrawn = 0  # the number of waves that a later wave has replaced
        self.fitted_rows = 0  # the length of the table at the last fit

    def _plan(self) -> tuple[int, int]:
        """The repeats at a point, and the simulations in a wave."""
        method = self.method
        d = self.prior.dimension
        budget = self.setting.budget
        least, wanted = self.form.repeats(self.problem)
        # The repeats are set so that the number of design points lies between these two.
        most_points = min(_MOST_POINTS_EACH * (d + 2), _MOST_FITTED)
        fewest_points = _FEWEST_POINTS_EACH * (d + 1)
        if not budget:  # by hand, or with given simulations alone
            budget = most_points * (method.repeats or _UNPLANNED_REPEATS * wanted)
        repeats = int(
            method.repeats
            or max(least, min(wanted, budget // fewest_points), -(-budget // most_points))
        )
        self.form.check(self.problem, repeats)
        points = budget // repeats
        terms = min(basis_size(d), _MOST_TERMS_PER_PARAMETER * d)
        affordable = points // (2 * terms + _SPARE_POINTS)
        waves = int(method.waves or min(max(affordable, 1), _MOST_WAVES))
        needed = waves * self.least_points * repeats
        if self.setting.total == 0 or (budget < needed and not self.setting.given):
            raise ValueError(
                f"budget={self.setting.budget} is too small: HistoryMatching needs at least "
                f"{self.least_points} points of {repeats} repeats in each of {waves} waves, or "
                f"{needed:,} simulations. lfi.EmulatedLikelihood() needs fewer."
            )
        if points > MAX_POINTS:
            raise ValueError(
                f"budget={budget} at repeats={repeats} makes {points:,} design points, and the "
                f"limit is {MAX_POINTS:,}. Raise repeats, or leave it out."
            )
        return repeats, -(-budget // waves)

    def state(self) -> dict[str, Array]:
        places = torch.tensor([self.first, self.end, self.fitted_rows, self.withdrawn])
        state = {"design": self.design, "used": self.used, "places": places}
        for number, criterion in enumerate(self.region.criteria):
            state |= prefixed(f"{number}.", criterion.state())
        return to_arrays(state)

    @one_thread()
    def restore(self, state: dict[str, Array]) -> None:
        if not state:
            return
        tensors = to_tensors(state)
        self.design = tensors["design"]
        self.used = tensors["used"]
        self.first, self.end, self.fitted_rows, self.withdrawn = tensors["places"].tolist()
        while part := under(f"{len(self.region.criteria)}.", tensors):
            criterion = self.form.criterion.restored(part, self.setting.device)
            if criterion.emulator.rbf != self.method.squared_exponential:
                raise ValueError(  # some stores do not list this option
                    f"The stored run has squared_exponential={criterion.emulator.rbf}. Use that, "
                    "or another directory."
                )
            self.region = self.region.without(criterion)

    def batch_size(self, issued: int) -> int:
        return self.end - issued if issued < self.end else self._next_rows(issued)

    def _next_rows(self, issued: int) -> int:
        """The next wave's size, with any remainder that is too small for a wave of its own."""
        left = -1 if self.setting.total is None else self.setting.total - issued
        return left if 0 < left < _LONGEST_LAST_WAVE * self.wave_rows else self.wave_rows

    @one_thread()
    def propose(self, done: Simulations, pending: Array, n: int) -> Array:
        issued = len(done) + len(pending)
        parts = [self.design[:0]]
        goal = issued + n
        while issued < goal and (issued < self.end or self._begin_wave(done, issued)):
            # Points take turns, so that a run's first rows do not all fail at one bad point.
            turns = torch.arange(issued, min(goal, self.end)) - self.first
            parts.append(self.design[turns % len(self.design)])
            issued += len(turns)
        return torch.cat(parts).numpy()

    def _begin_wave(self, done: Simulations, issued: int) -> bool:
        """Learn from the last wave if most of it is in, and design the next wave.

        Returns False if the region is empty.
        """
        points = DesignPoints(done)
        region = self.region
        withdrawn = 0
        if issued == self.setting.given:
            self._check_given(points)
        fresh = len(done) - self.fitted_rows
        if fresh > issued - len(done):
            region, withdrawn = self._learn(points, len(done))
        if region.empty:
            return False
        if region is not self.region:
            self.region = region
            self.fitted_rows = len(done)
            self.withdrawn += withdrawn
        rows = self._next_rows(issued)
        generator = seeded(self.setting.seed, _DESIGN, issued)
        count = max(1, rows // self.repeats)
        self.design, self.used = next_design(self.region, points, count, self.used, generator)
        self.first, self.end = issued, issued + rows
        return True

    def _check_given(self, points: DesignPoints) -> None:
        least = self.form.repeats(self.problem)[0]
        if len(points) and points.runs.max() < least:
            raise ValueError(
                f"This form of HistoryMatching needs at least {least} repeats of a θ, and "
                f"simulations= has at most {int(points.runs.max())}. Leave them out, or use "
                "form=lfi.history.Classical or lfi.EmulatedLikelihood(), which take single runs."
            )

    def _learn(self, points: DesignPoints, rows: int) -> tuple[PlausibleRegion, int]:
        """The region after one more wave, and the number of earlier waves that were withdrawn.

        A coarse emulator can rule out part of a sharp peak. That shows when a later emulator, with
        points up to the boundary, is sure of high values beyond it. The faulty waves are then
        replaced by fits to all the points.
        """
        generator = seeded(self.setting.seed, _FIT, rows)
        if (criterion := self._fit(self.region, points, generator)) is None:
            return self.region, 0
        region = self.region.latest_containing(criterion.certainly_plausible(generator))
        if (withdrawn := len(self.region.criteria) - len(region.criteria)) == 0:
            return region.without(criterion), 0
        for _ in range(2):  # broadly, then within what that leaves
            if (again := self._fit(region, points, generator)) is not None:
                region = region.without(again)
        return region, withdrawn

    def _fit(
        self, region: PlausibleRegion, points: DesignPoints, generator: Generator
    ) -> Criterion | None:
        """A criterion from the design points in `region`; None if there are too few of them."""
        least = self.form.repeats(self.problem)[0]
        usable = (points.successes >= max(1, least - 1)).nonzero()[:, 0][-MAX_POINTS:]
        chosen = usable[region.contains(points.theta[usable])][-_MOST_FITTED:]
        # Discrete parameters may leave only a few distinct points, each of them visited many times.
        visits = (points.runs[chosen] // self.repeats).clamp_min(1)
        if visits.sum() < self.least_points - self.prior.dimension:
            return None
        assert isinstance(self.method.hyperparameters, Hyperparameters)
        rbf = self.method.squared_exponential
        fitter = EmulatorFitter(
            self.method.hyperparameters, self.setting.device, generator, rbf=rbf
        )
        criterion = self.form.fit(self.problem, points, chosen, self.method.cutoff, fitter)
        if criterion is not None:
            criterion.constants["rows"] = points.runs.sum()  # so that `refit` can leave it out
        return criterion

    @one_thread()
    def posterior(self, done: Simulations) -> HistoryPosterior:
        points = DesignPoints(done)
        region = self.region
        withdrawn = 0
        if len(done) == self.setting.given:
            self._check_given(points)
        if len(done) > self.fitted_rows:
            region, withdrawn = self._learn(points, len(done))
        if region.parent is None:
            raise TooFewSimulations(
                f"HistoryMatching has too few design points with enough successful repeats for an "
                f"emulator, after {len(done)} simulations at {len(points)} points. Run more."
            )
        posterior = HistoryPosterior(region, self._log_success(points, region.parent), done)
        self._describe(posterior, points)
        if withdrawn := withdrawn + self.withdrawn:
            posterior.notes.append(
                f"{withdrawn} earlier emulators were replaced, as one had ruled out a likely place."
            )
        return posterior

    def refit(self, done: Simulations) -> HistoryPosterior | None:
        earlier = copy.copy(self)
        while earlier.fitted_rows > len(done) and earlier.region.parent is not None:
            earlier.region = earlier.region.parent
            kept = earlier.region.criteria
            earlier.fitted_rows = int(kept[-1].constants["rows"]) if kept else 0
        try:
            return earlier.posterior(done)
        except TooFewSimulations:
            return None

    def _log_success(self, points: DesignPoints, region: PlausibleRegion) -> LogLikelihood | None:
        """The log probability that simulations succeed, as a function; None if none failed."""
        if (points.successes == points.runs).all():
            return None
        sample = points.sample(region.contains(points.theta).nonzero()[:, 0], _FAILURE_ROWS)
        device = self.setting.device
        generator = seeded(self.setting.seed, _FAILURES)
        log_success = Failures(self.prior, device).log_success(sample, generator, final=True)
        if log_success is None:
            return None
        observations = len(np.atleast_2d(self.problem.observed_summaries))
        return lambda x: observations * log_success(x.to(device)).cpu()

    def _describe(self, posterior: HistoryPosterior, points: DesignPoints) -> None:
        """Add a note on each wave to `posterior`, and any warnings."""
        posterior.notes.append(
            f"HistoryMatching, {type(self.form).__name__} form, at {len(points)} design points."
        )
        for number, wave in enumerate(posterior.waves, 1):
            posterior.notes.append(
                f"Wave {number}: {len(wave.theta)} points{', log(-log L)' * wave.transformed}, "
                f"{100 * wave.region.share:.3g}% of the prior left, {wave.coverage:.0%} of "
                "leave-one-out errors within 2 sd."
            )
        last = posterior.waves[-1]
        far = False
        if posterior.region.empty:
            posterior.warn(
                f"Wave {len(posterior.waves)} left the region empty: within the stated errors, no "
                "parameters reproduce the observation. Check the model, the prior and the "
                "variances. The draws are only the nearest misses."
            )
        if last.coverage < _LEAST_COVERAGE and len(last.theta) >= _POINTS_FOR_COVERAGE:
            posterior.warn(
                f"Only {last.coverage:.0%} of the last emulator's leave-one-out errors are within "
                "2 sd, so it understates its uncertainty. Raise repeats, or the budget."
            )
        if isinstance(criterion := posterior.region.criteria[-1], LikelihoodCriterion):
            if (peak_sd := criterion.peak_sd) > _LARGEST_PEAK_SD:
                posterior.warn(
                    f"The log-likelihood is known only to within {peak_sd:.2g} near its peak, so "
                    "the posterior is imprecise. Raise the budget."
                )
            x = criterion.emulator.data.x.cpu()
            best = x[criterion.emulator.mean(x)[0].argmax()]
            nearest = (self.prior.to_scaled(points.theta) - best).norm(dim=1).argmin()
            far = self.form.is_far(self.problem, points.summaries(nearest[None])[0])
        warn_if_unreached(posterior, self.problem, far)
