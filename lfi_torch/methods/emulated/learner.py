"""One run of the default method: its initial design, its rounds and its last fit."""

import math
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Generator, Tensor

from lfi_torch._utils.numerics import one_thread
from lfi_torch._utils.randomness import seeded
from lfi_torch.likelihoods.search import STRUCTURES, few_summaries
from lfi_torch.methods._shared.out_of_range import warn_if_unreached
from lfi_torch.methods._shared.sequential import SequentialLearner
from lfi_torch.methods.emulated.design import Designer
from lfi_torch.methods.emulated.fitting import Fitter
from lfi_torch.methods.emulated.replicates import nearest_first, next_replicate
from lfi_torch.methods.emulated.result.findings import DETERMINISTIC
from lfi_torch.methods.emulated.result.posterior import EmulatedPosterior
from lfi_torch.posterior.smc import Target
from lfi_torch.problem.arrays import Array
from lfi_torch.problem.problem import Problem
from lfi_torch.problem.simulations import Simulations
from lfi_torch.running.interface import Setting

_INITIAL_SHARE = 0.25  # of the budget; the initial design must find the posterior, not resolve it
_REPLICATE_STREAM = 3  # of the run's random numbers, after the streams in `sequential`
_LEAST_SPARE_RUNS = 8  # beyond the fewest that a fit needs, for replicates to be worth their cost
_STORED_STRUCTURES = (*STRUCTURES, "measured")  # a stored run holds an index into this list

# The rest of the budget is split into rounds. A structure that is quick to fit can afford more.
_FEW_ROUNDS, _MANY_ROUNDS = 4, 9
_SLOW_STRUCTURES = "summaries", "series", "independent", "learnt"
_LEAST_ROUND = 5  # simulations; fewer would change a noisy fit too little to repay refitting
_ROUNDS_TO_SETTLE = 2  # wins in a row, after which slow rivals are left out until the final fit

# Noise-free runs are so informative that a few for each parameter start the search.
_NOISE_FREE_INITIAL, _NOISE_FREE_INITIAL_PER_PARAMETER = 14, 3
_NOISE_FREE_ENLARGEMENT = 1.3  # of the usual initial design, so that a small budget comes closer
_NOISE_FREE_ROUNDS = 12  # each noise-free run can move the fit, so rounds are many and small
_LEAST_NOISE_FREE_ROUND, _MOST_NOISE_FREE_ROUND = 4, 8  # simulations in such a round
_ISSUED_PER_NEW_RUN = 10  # in a long run, a round adds a tenth, which bounds the number of fits


class EmulatingLearner(SequentialLearner):
    """One run of the method.

    Attributes:
        structure: the structure that the last round chose.
        streak: the number of rounds in a row that have chosen it.
    """

    def __init__(self, method: Any, problem: Problem, setting: Setting) -> None:
        self.method, self.fitter = method, self._new_fitter(method, problem, setting)
        options = method.initial, _INITIAL_SHARE, self.fitter.dimension
        super().__init__("EmulatedLikelihood", problem, setting, *options)
        self.designer = Designer(method.acquisition, self.prior)
        if self.fitter.exact_noise and method.initial is None:
            enough = _NOISE_FREE_INITIAL + _NOISE_FREE_INITIAL_PER_PARAMETER * self.dimension
            affordable = round(_NOISE_FREE_ENLARGEMENT * self.initial)
            self.initial = max(self.least, min(affordable, enough))
        self.structure = "measured" if self.fitter.exact_noise else "summaries"
        self.streak = 0

    def _new_fitter(self, method: Any, problem: Problem, setting: Setting) -> Any:
        return Fitter(problem, setting, method.surrogate, method.structure, method.embedding)

    def model_state(self) -> dict[str, Tensor]:
        """The structure that won the last round, and for how many rounds it has won."""
        return {"winner": torch.tensor([_STORED_STRUCTURES.index(self.structure), self.streak])}

    def restore_model(self, state: dict[str, Tensor]) -> None:
        """Take up a `model_state`."""
        index, self.streak = state["winner"].tolist()
        self.structure = _STORED_STRUCTURES[index]

    def acquisition_size(self, issued: int) -> int:
        """The number of simulations in the next round, after `issued` in all."""
        if self.method.batch_size:
            return self.method.batch_size
        horizon = self.setting.horizon(issued, self.dimension) or 0
        for_rounds = horizon - max(self.initial, self.setting.given)
        if self.structure == "measured":
            size = min(for_rounds // _NOISE_FREE_ROUNDS, _MOST_NOISE_FREE_ROUND)
            return max(_LEAST_NOISE_FREE_ROUND, size, issued // _ISSUED_PER_NEW_RUN)
        return max(_LEAST_ROUND, math.ceil(for_rounds / self._round_count()))

    def propose(self, done: Simulations, pending: Array, n: int) -> Array:
        """The next points. The first is a replicate, while the simulator may be deterministic."""
        replicate = self._replicate(done, issued=torch.cat([done.theta, torch.from_numpy(pending)]))
        if len(replicate) == n:
            return replicate.numpy()
        others = super().propose(done, np.vstack([pending, replicate]), n - len(replicate))
        return np.vstack([replicate, others])

    def acquire(self, done: Simulations, pending: Tensor, n: int, generator: Generator) -> Tensor:
        """Fit the likelihood, and have the acquisition function choose the round."""
        likelihood = self.fitter.fit(done, self._contenders(), generator, final=False)
        issued = len(done) + len(pending)
        if likelihood is None:
            return self.prior.to_scaled(self.design(issued, n))
        structure = likelihood.main.structure
        self.structure, self.streak = structure, 1 + self.streak * (structure == self.structure)
        return self.designer.choose(
            likelihood,
            n,
            pending,
            generator,
            log_success=self.log_success(done),
            step=issued - self.initial + 1,
            progress=self.progress(issued),
        )

    @one_thread()
    def posterior(self, done: Simulations) -> EmulatedPosterior:
        """The posterior from a final fit of every structure."""
        self.require_enough(done)
        likelihood = self.fitter.fit(done, STRUCTURES, self.final_generator(done), final=True)
        target = self.target(_flat if likelihood is None else likelihood.log_likelihood, done)
        restart = partial(self.method.start, setting=self.setting)
        posterior = EmulatedPosterior(
            target, done, self.problem, likelihood, restart, self._quick_refit, self.fitter
        )
        if likelihood is None:
            posterior.warn("Every summary is constant, so the data say nothing of the parameters.")
        elif self.problem.noise is None and self.fitter.replicates(done).deterministic:
            posterior.warn(DETERMINISTIC)
        elif self.problem.noise is None and likelihood.main.structure in ("summaries", "smooth"):
            warn_if_unreached(posterior, self.problem)
        return posterior

    def _round_count(self) -> int:
        """The number of rounds that a random simulator's budget is split into."""
        few_outputs = few_summaries(self.fitter.outputs, self.dimension)
        # Before the first round, "summaries" is a guess, and a likely one only for few outputs.
        if self.structure in _SLOW_STRUCTURES and (few_outputs or self.streak > 0):
            return _FEW_ROUNDS if few_outputs else _FEW_ROUNDS + 1
        return _MANY_ROUNDS

    def _replicate(self, done: Simulations, issued: Tensor) -> Tensor:
        """The parameters (1, d) of a replicate to run after those `issued`; or none, (0, d)."""
        if not self._may_replicate(done, issued, self.least):
            return issued[:0]
        return next_replicate(
            self.prior,
            issued,
            candidates=nearest_first(done, self.problem.observed_summaries),
            replicates=self.fitter.replicates(done),
            noise_columns=self.fitter.noise_columns,
            generator=seeded(self.setting.seed, _REPLICATE_STREAM, len(issued)),
        )

    def _may_replicate(self, done: Simulations, issued: Tensor, needed: int) -> bool:
        """Whether the initial design is out, and the budget has room beyond the `needed` runs."""
        affordable = (self.setting.total or math.inf) >= needed + _LEAST_SPARE_RUNS
        return (
            affordable and len(issued) >= self.initial and int((~done.failed).sum()) >= self.least
        )

    def _contenders(self) -> Sequence[str]:
        """The structures to fit for the next round."""
        if self.streak < _ROUNDS_TO_SETTLE or self.structure == "summaries":
            return STRUCTURES
        if self.structure in _SLOW_STRUCTURES:  # learnt summaries gain most from more simulations
            rivals = ["learnt"] * (self.structure != "learnt" and self.problem.study is None)
            return [self.structure, *rivals]
        return [name for name in STRUCTURES if name not in _SLOW_STRUCTURES]

    def _quick_refit(self, structure: str, done: Simulations) -> Target | None:
        """The posterior of this structure from part of the run, by a fit like a round's."""
        if (~done.failed).sum() < self.least:
            return None
        allowed = [structure] if structure in STRUCTURES else STRUCTURES
        # A round's fit of a few summaries is deliberately broad, so they get the final fit.
        final = structure == "summaries"
        likelihood = self.fitter.fit(done, allowed, self.final_generator(done), final)
        return self.target(_flat if likelihood is None else likelihood.log_likelihood, done)


def _flat(x: Tensor) -> Tensor:
    return x.new_zeros(len(x))
