"""One run of the default method on a study. Its points are rows (θ, inputs, experiment)."""

import copy
import math
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Generator, Tensor

from lfi_torch._utils.numerics import one_thread
from lfi_torch._utils.randomness import seeded
from lfi_torch.acquisition.tempered import TemperedPosterior
from lfi_torch.acquisition.uniform import Uniform
from lfi_torch.likelihoods.search import STRUCTURES
from lfi_torch.likelihoods.study import StudyProduct
from lfi_torch.methods.emulated.learner import EmulatingLearner
from lfi_torch.methods.emulated.result.findings import DETERMINISTIC
from lfi_torch.methods.emulated.study.fitting import StudyFitter
from lfi_torch.methods.emulated.study.hierarchical import HierarchicalPosterior
from lfi_torch.methods.emulated.study.joint import JointLikelihood
from lfi_torch.methods.emulated.study.posterior import StudyPosterior
from lfi_torch.posterior.report import listed
from lfi_torch.posterior.smc import LogLikelihood
from lfi_torch.problem.arrays import Array
from lfi_torch.problem.problem import Problem
from lfi_torch.problem.simulations import Simulations
from lfi_torch.running.interface import Setting, TooFewSimulations

_DESIGN_STREAM = 4  # of the run's random numbers, after those of the other learners
_MOST_ROUNDS, _MOST_HIERARCHY_ROUNDS = 12, 7  # each one samples the whole study's posterior


class StudyLearner(EmulatingLearner):
    """The rounds of one data set, with the experiment among the things that they choose."""

    fitter: StudyFitter

    def __init__(self, method: Any, problem: Problem, setting: Setting) -> None:
        assert problem.study is not None
        self.study, self._stated = problem.study, problem
        rule = getattr(method.acquisition, "func", method.acquisition)
        if rule not in (None, TemperedPosterior, Uniform):
            raise TypeError(
                f"acquisition={getattr(rule, '__name__', rule)} reads the likelihood of a single "
                "data set, so it cannot choose between experiments. For a study, leave it out, or "
                "use lfi.acquisition.Uniform."
            )
        in_rows = copy.copy(problem)
        in_rows.prior = self.study.row_prior
        self._with_data = [e for e, own in enumerate(self.study.problems) if own is not None]
        self._emulators = len(set(self.study.groups[self._with_data].tolist()))
        super().__init__(method, in_rows, setting)
        needed = self._emulators * self.fitter.least
        if setting.total is not None and setting.total < needed:
            raise ValueError(
                f"The experiments differ in inputs that are not numbers, so they need "
                f"{self._emulators} emulators and at least {needed} simulations; got "
                f"{setting.described_budget}. Raise it, or state those inputs as numbers."
            )
        if method.initial is None:
            most = (setting.total or math.inf) / 2
            self.initial = max(self.initial, needed, int(min(2 * needed, most)))

    def _new_fitter(self, method: Any, problem: Problem, setting: Setting) -> StudyFitter:
        return StudyFitter(
            self.study, setting, method.surrogate, method.structure, method.embedding
        )

    def acquisition_size(self, issued: int) -> int:
        """As for one data set, but with fewer and larger rounds."""
        size = super().acquisition_size(issued)
        if self.method.batch_size:
            return size
        left = (self.setting.horizon(issued, self.dimension) or issued) - self.initial
        rounds = _MOST_ROUNDS if self.study.hierarchy is None else _MOST_HIERARCHY_ROUNDS
        return max(size, math.ceil(left / rounds))

    def design(self, first: int, n: int, experiments: Sequence[int] | None = None) -> Tensor:
        """Space-filling rows, which take the emulators and `experiments` in turn."""
        study, generator = self.study, seeded(self.setting.seed, _DESIGN_STREAM)
        own = study.own.design(max(first + n, 1), generator)[first : first + n]
        chosen = np.array(self._with_data if experiments is None else experiments)
        groups = [chosen[study.groups[chosen] == g] for g in np.unique(study.groups[chosen])]
        numbers = []
        for turn, group in (divmod(i, len(groups)) for i in range(first, first + n)):
            # A new order in each cycle, so that no experiment gets a stripe of the Sobol sequence.
            cycle, place = divmod(turn, len(groups[group]))
            order = np.random.default_rng([self.setting.seed, cycle, group]).permutation(
                groups[group]
            )
            numbers.append(order[place])
        return study.rows(own, torch.tensor(numbers, dtype=torch.long))

    def propose(self, done: Simulations, pending: Array, n: int) -> Array:
        """The next rows, each with exactly its experiment's inputs."""
        rows = torch.from_numpy(super().propose(done, pending, n))
        numbers, broken = rows[:, -1].long(), self.fitter.sharing(done).broken
        wanted = torch.tensor([e for e in self._with_data if e not in broken] or self._with_data)
        in_turn = wanted[(len(done) + torch.arange(len(rows))) % len(wanted)]
        numbers = numbers.where(torch.isin(numbers, wanted), in_turn)
        return self.study.rows(rows[:, : self.study.size], numbers).numpy()

    def acquire(self, done: Simulations, pending: Tensor, n: int, generator: Generator) -> Tensor:
        """A round, once every experiment has an emulator; until then, more of the design."""
        if lacking := self.fitter.sharing(done).lacking:
            return self.prior.to_scaled(self.design(len(done) + len(pending), n, lacking))
        return super().acquire(done, pending, n, generator)

    def log_success(self, done: Simulations) -> LogLikelihood | None:
        """The chance of success of a row. The runs of a broken experiment say nothing of θ."""
        kept = ~torch.isin(done.theta[:, -1], torch.tensor(self.fitter.sharing(done).broken))
        return super().log_success(done if kept.all() else done.take(kept))

    @one_thread()
    def posterior(self, done: Simulations) -> StudyPosterior:
        """The posterior of all the study's parameters."""
        self.require_enough(done)
        study, sharing = self.study, self.fitter.sharing(done)
        owners = done.theta[:, -1].long()
        left_out = [
            e
            for e in (*sharing.broken, *sharing.lacking)
            if (own := done.failed[owners == e]).all() and len(own)
        ]
        if waiting := [study.names[e] for e in sharing.lacking if e not in left_out]:
            raise TooFewSimulations(
                f"The experiments {listed(waiting)} cannot share the others' emulator, since their "
                f"inputs or the labels of their outputs differ. Each needs {self.fitter.least} "
                "successful simulations. Run more, or have the simulator return the same times for "
                "all the experiments."
            )
        product = self.fitter.fit(done, STRUCTURES, self.final_generator(done), final=True)
        if product is None:
            raise ValueError("Every output is constant, so the data say nothing of the parameters.")
        kind = StudyPosterior if study.hierarchy is None else HierarchicalPosterior
        restart = partial(self.method.start, setting=self.setting)
        posterior = kind(
            self._joint(product, done), done, self._stated, restart, self._refit, self.fitter
        )
        for e in left_out:
            first = min(row for row in done.errors if owners[row] == e)
            posterior.warn(
                f"All {int((owners == e).sum())} simulations of the experiment {study.names[e]!r} "
                "failed, so its data are left out of this posterior. The first failure: "
                f"{done.errors[first].strip().splitlines()[-1]}"
            )
        for doubt in (sharing.doubts + sharing.doubts_on_columns())[:3]:
            posterior.warn(doubt)
        posterior.warn_of_unsimulated_inputs()
        unstated = any(own is not None and own.noise is None for own in study.problems)
        if unstated and self.fitter.replicates(done).deterministic:
            posterior.warn(DETERMINISTIC)
        return posterior

    def refit(self, done: Simulations) -> StudyPosterior | None:
        """The posterior from part of a run; None if that leaves an experiment with too little."""
        try:
            return self.posterior(done)
        except TooFewSimulations:
            return None

    def _joint(self, product: StudyProduct, done: Simulations) -> JointLikelihood:
        return JointLikelihood(product, self.target(product.log_likelihood, done).log_likelihood)

    def _refit(self, structures: Sequence[str], done: Simulations) -> JointLikelihood | None:
        """The likelihood from part of the run, by a fit like a round's."""
        allowed = [name for name in STRUCTURES if name in structures] or STRUCTURES
        product = self.fitter.fit(
            done, allowed, self.final_generator(done), "summaries" in structures
        )
        return None if product is None else self._joint(product, done)

    def _worth_repeating(self, done: Simulations) -> Tensor:
        numbers = torch.from_numpy(self.study.roster.numbers)[done.theta[:, -1].long()]
        own = (done.theta[:, self.study.size : -1] == numbers).all(1)  # and no other study's inputs
        return done.theta[own & ~done.failed]
