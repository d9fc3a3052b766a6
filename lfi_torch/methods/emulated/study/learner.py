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
from lfi_torch.methods.emulated.replicates import next_replicate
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

_REPLICATE_STREAM, _DESIGN_STREAM = 3, 4  # of the run's random numbers
_MOST_ROUNDS, _MOST_HIERARCHY_ROUNDS = 12, 7  # each one samples the whole study's posterior
_LEAST_GAIN = 3.0  # in nats: a likelihood ratio of 20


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
        numbers, sharing = rows[:, -1].long(), self.fitter.sharing(done)
        broken, retried = sharing.broken, sharing.unproven[: len(rows) // 2]
        if retried and len(done) >= self.initial:  # to tell bad luck from inputs that cannot run
            numbers[-len(retried) :] = torch.tensor(retried)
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
        done = done if kept.all() else done.take(kept)
        if (fitted := super().log_success(done)) is None or len(self._with_data) == 1:
            return fitted
        # Each experiment counts the classifier's slopes again, so they must be real ones: in
        # two-fold cross-validation, it has to beat a constant chance.
        share, gain = 1 - done.failed.double().mean(), 0.0
        for half in (torch.arange(len(done)) % 2 == fold for fold in (0, 1)):
            held_out = done.take(half)
            if trained := super().log_success(done.take(~half)):
                with torch.no_grad():
                    chances = trained(self.prior.to_scaled(held_out.theta)).exp()
                ratios = torch.where(held_out.failed, (1 - chances) / (1 - share), chances / share)
                gain += float(ratios.clamp_min(1e-2).log().sum())
        return fitted if gain > _LEAST_GAIN else lambda x: 0 * x[:, 0] + share.log()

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
        unfitted = set(self._with_data) - {*left_out, *product.experiments.tolist()}
        for share in sharing.shares:  # their outputs are constant
            for e in unfitted.intersection(share.experiments):
                data, output = (
                    study.problems[e].observed_summaries,
                    sharing.outputs(e, share.ids[:1]),
                )
                if (
                    data.shape != output[0].shape
                    or (np.abs(data - output) > 1e-6 * np.abs(data)).any()
                ):
                    posterior.warn(
                        f"Every simulation of the experiment {study.names[e]!r} gives the same "
                        "output, which is not its data. Give it a noise=, or fix the model."
                    )
        posterior.warn_of_unsimulated_inputs()
        unstated = {study.groups[e]: e for e in self._with_data if study.problems[e].noise is None}
        if any(self.fitter.replicates(done, e).deterministic for e in unstated.values()):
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

    def _replicate(self, done: Simulations, issued: Tensor) -> Tensor:
        """One for each emulator. A control may be free of noise, so large inputs are repeated."""
        study, needed = self.study, self._emulators * self.least
        if not self._may_replicate(done, issued, needed):
            return issued[:0]
        inputs = done.theta[:, study.size : -1]
        own = (inputs == torch.from_numpy(study.roster.numbers)[done.theta[:, -1].long()]).all(1)
        sizes = (inputs.abs() / inputs.abs().amax(0)).nan_to_num().sum(1)
        order = sizes.argsort(descending=True, stable=True)
        generator = seeded(self.setting.seed, _REPLICATE_STREAM, len(issued))
        for e in {study.groups[e]: e for e in self._with_data}.values():
            usable = own & ~done.failed & self.fitter.in_group(done.theta, e)
            found = (
                next_replicate(
                    self.prior,
                    issued[self.fitter.in_group(issued, e)],
                    done.theta[order[usable[order]]],
                    self.fitter.replicates(done, e),
                    study.noise_columns,
                    generator,
                )
                if usable.any()
                else issued[:0]
            )
            if len(found):
                return found
        return issued[:0]
