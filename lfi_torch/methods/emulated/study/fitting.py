"""From a study's simulations to its likelihood: a term for the experiments that share an emulator.

As for one data set, stated noise is applied exactly if the simulator is deterministic. Otherwise a
structure is chosen for the noisy outputs. Experiments then share a density if they observed the
same entries through the same noise, and each density learns from the simulations of them all.
"""

import math
from collections.abc import Callable, Collection, Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Generator, Tensor

from lfi_torch.likelihoods.experiments import ExperimentsTerm
from lfi_torch.likelihoods.measured import PLACEHOLDER, MeasuredTerm
from lfi_torch.likelihoods.search import STRUCTURES, StructureSearch
from lfi_torch.likelihoods.study import Member, StudyProduct
from lfi_torch.likelihoods.term import Term
from lfi_torch.methods._shared.sequential import build_surrogate
from lfi_torch.methods.emulated.fitting import MOST_OWN_VARIANCE
from lfi_torch.methods.emulated.replicates import Replicates, find_replicates
from lfi_torch.methods.emulated.study.sharing import Share, Sharing
from lfi_torch.problem.measurement import measured
from lfi_torch.problem.simulations import Simulations
from lfi_torch.problem.study import Study
from lfi_torch.running.interface import Setting
from lfi_torch.surrogates.base import NUMERICAL_FAULTS, Surrogate
from lfi_torch.surrogates.neural.model import NeuralSurrogate

_MOST_PADDING, _MOST_PADDED = 8, 20_000  # as a factor on the entries, once there are so many


class StudyFitter:
    """Fits the `study` under the user's options, which are those of `EmulatedLikelihood`.

    Attributes:
        exact_noise: whether the stated noise is applied exactly, if the simulator allows.
        least: the fewest simulations that an emulator needs.
    """

    def __init__(
        self,
        study: Study,
        setting: Setting,
        surrogate: Callable[[], Surrogate] | None,
        structure: str | None,
        embedding: Any,
    ) -> None:
        self.study, self._seed, self.device = study, setting.seed, setting.device
        dimension = study.own.dimension + int((np.ptp(study.known_inputs, axis=0) > 0).sum())
        self.dimension, self.least = dimension, dimension + 4
        self.outputs = max(p.summariser.size for p in study.problems if p is not None)
        self.noise_columns = study.noise_columns
        self._surrogate = surrogate and partial(build_surrogate, surrogate, dimension)
        self._structure, self._embedding = structure, embedding
        network = self._surrogate is not None and isinstance(self._surrogate(), NeuralSurrogate)
        stated = all(p.noise and p.summary is None for p in study.problems if p is not None)
        self.exact_noise = stated and not network and structure is None and embedding is None

    def sharing(self, done: Simulations) -> Sharing:
        """Which experiments share which of the simulations `done`."""
        return Sharing(self.study, done, self.least)

    def replicates(self, done: Simulations, experiment: int) -> Replicates:
        """What the repeats show, among the simulations with an `experiment`'s other inputs."""
        rows = self.in_group(done.theta, experiment) & ~done.failed
        outputs = self.study.presented(done).summaries[rows]
        found = find_replicates(done.theta[rows], outputs, self.study.noise_columns)
        return replace(found, pairs=rows.nonzero()[:, 0][found.pairs])

    def in_group(self, rows: Tensor, experiment: int) -> Tensor:
        """Which `rows` (n,) have the same non-numeric inputs as the `experiment`."""
        groups = torch.from_numpy(self.study.groups)
        return groups[rows[:, -1].long()] == groups[experiment]

    def fit(
        self, done: Simulations, allowed: Collection[str], generator: Generator, final: bool
    ) -> StudyProduct | None:
        """The likelihood of all the experiments that have an emulator; None if none has."""
        sharing, members = self.sharing(done), []
        for share in (part for whole in sharing.shares for part in self._alike_in_size(whole)):
            replicates = self.replicates(done, share.experiments[0])
            exact = self.exact_noise and not self._is_too_random(done, sharing, replicates)
            theta = done.theta[share.ids]
            if exact:
                term = self._measured(sharing, share, theta, replicates, generator, final)
                # With no replicates, as in a table of old runs, a large nugget shows randomness.
                most = MOST_OWN_VARIANCE * term.data.outputs.shape[1]
                if not (final and replicates.deterministic is None and term.nugget.sum() > most):
                    members.append(_member(term, share))
                    continue
            members += self._random(sharing, share, theta, allowed, generator, final)
        return StudyProduct(self.study, members) if members else None

    def unused(
        self, theta: Tensor, experiments: list[int], others: Collection[int] = ()
    ) -> list[int]:
        """The `others`, and the columns of the rows `theta` that are no inputs of an emulator."""
        study = self.study
        inputs = np.vstack([theta[:, study.size : -1], study.roster.numbers[experiments]])
        constant = np.flatnonzero(np.ptp(inputs, axis=0) <= 1e-12 * np.abs(inputs).max(0))
        return [*others, *(study.size + constant).tolist(), theta.shape[1] - 1]

    def _alike_in_size(self, share: Share) -> list[Share]:
        """A term pads its experiments to the longest, so very uneven ones get terms by size."""
        sizes = np.array([self.study.problems[e].summariser.size for e in share.experiments])
        if len(sizes) * sizes.max() <= max(_MOST_PADDING * sizes.sum(), _MOST_PADDED):
            return [share]
        classes, experiments = np.log(sizes) // np.log(_MOST_PADDING), np.array(share.experiments)
        return [Share(experiments[classes == c].tolist(), share.ids) for c in np.unique(classes)]

    def _measured(
        self,
        sharing: Sharing,
        share: Share,
        theta: Tensor,
        replicates: Replicates,
        generator: Generator,
        final: bool,
    ) -> MeasuredTerm:
        problems = [self.study.problems[e] for e in share.experiments]
        parts = [sharing.outputs(e, share.ids) for e in share.experiments]
        observed = [
            torch.from_numpy(measured(p.summariser.aligner.labels, p.observed_summaries[None], own))
            for p, own in zip(problems, parts)
        ]
        outputs = np.hstack(parts)
        runs = self._numbered(theta, share.experiments), torch.from_numpy(outputs)
        options: dict[str, Any] = {"generator": generator, "final": final, "named": self._surrogate}
        options |= {"unused": self.unused(theta, share.experiments, replicates.unused)}
        prior, noises = self.study.row_prior, [problem.noise for problem in problems]
        if len(problems) == 1:
            return MeasuredTerm(prior, noises[0], observed[0], *runs, device=self.device, **options)
        return ExperimentsTerm(prior, noises, observed, *runs, device=self.device, **options)

    def _random(
        self,
        sharing: Sharing,
        share: Share,
        theta: Tensor,
        allowed: Collection[str],
        generator: Generator,
        final: bool,
    ) -> Iterator[Member]:
        study = self.study
        for experiments in self._observed_alike(sharing, share):
            problems = [study.problems[e] for e in experiments]
            outputs, first = sharing.outputs(experiments[0], share.ids), problems[0]
            compared = first if first.summary is None else first.compared()
            if first.noise is not None:
                noisy = first.measurement(self._seed, 0, theta[:, : study.size].numpy(), outputs)
                outputs = np.full((len(noisy), len(first.measurement.compared)), math.nan)
                outputs[:, first.measurement.compared] = noisy
            data = [(p if p.summary is None else p.compared()).observed_summaries for p in problems]
            width = max(outputs.shape[1], *map(len, data))
            lengths = np.array([(~np.isnan(row)).sum() for row in [*outputs, *data]])
            table = torch.from_numpy(np.array([_padded(row, width) for row in [*outputs, *data]]))
            good = np.flatnonzero(~np.isnan(outputs).all(1))
            search = StructureSearch(
                study.row_prior,
                self._numbered(theta[good], experiments),
                table[good],
                table[len(outputs) :],
                compared.summariser.shape,
                self.device,
                final,
                generator,
                self.unused(theta, experiments),
                separate=True,
            )
            if study.summariser.varying_length and (lengths != width).any():
                other = int(lengths[lengths != lengths[-1]].max(initial=0)) // math.prod(
                    search.shape[1:]
                )
                term: Term | None = search.of_sample(self._structure is not None, other)
            else:
                term = self._chosen(search, allowed)
            if term is not None:
                yield _member(term, Share(experiments, share.ids[good]))

    def _chosen(self, search: StructureSearch, allowed: Collection[str]) -> Term | None:
        if self._surrogate is not None:
            return search.with_surrogate(self._surrogate())
        if self._embedding is not None or self._structure == "learnt":
            return search.learnt(self._embedding)
        if self._structure is not None:
            return search.best([self._structure])
        try:
            return search.best([name for name in allowed if name != "learnt"])
        except NUMERICAL_FAULTS:
            if len(allowed) > 1:
                raise
            return self._chosen(search, STRUCTURES)

    def _observed_alike(self, sharing: Sharing, share: Share) -> list[list[int]]:
        """The share's experiments, by the entries that they observed and by their noise."""
        study, labels = self.study, sharing.labels(share)
        alike: dict[tuple[int, ...], list[int]] = {}
        for e in share.experiments:
            problem, key = study.problems[e], [id(study.experiments[study.names[e]].noise)]
            if not study.summariser.varying_length:
                alignment = problem.summariser.aligner(labels)
                parts = alignment.left, alignment.right, alignment.share
                key += [] if alignment.stated is None else [hash(alignment.stated.tobytes())]
                key += [hash(p.tobytes()) for p in (*parts, np.isnan(problem.observed_summaries))]
            alike.setdefault(tuple(key), []).append(e)
        return list(alike.values())

    def _numbered(self, theta: Tensor, experiments: list[int]) -> Tensor:
        """Rows whose last column counts among `experiments`. Others' rows go to the nearest one."""
        study, numbers = self.study, torch.tensor(experiments)
        inputs = torch.from_numpy(study.roster.numbers)
        spans = inputs.amax(0) - inputs.amin(0) + 1e-300
        gaps = ((theta[:, None, study.size : -1] - inputs[numbers]) / spans).abs().sum(2)
        in_turn = (torch.arange(len(theta))[:, None] + torch.arange(len(numbers))) % len(numbers)
        gaps = (gaps + 1e-9 * in_turn).where(theta[:, -1:] != numbers, -1)
        return torch.cat([theta[:, :-1], gaps.argmin(1, True)], 1)

    def _is_too_random(self, done: Simulations, sharing: Sharing, replicates: Replicates) -> bool:
        """Whether replicates differ by more than a nugget beside the stated noise can stand for."""
        if replicates.deterministic is not False:
            return False
        shares = []
        for pair in replicates.pairs:
            experiment = int(done.theta[pair[0], -1])
            if (problem := self.study.problems[experiment]) is None:
                continue
            both = torch.from_numpy(sharing.outputs(experiment, pair.numpy())).nan_to_num(
                PLACEHOLDER
            )
            observed = torch.from_numpy(problem.observed_summaries[None])
            _, precision = problem.noise.score(observed, both.mean(0, True), done.theta[pair[:1]])
            shares.append(float((both.var(0) * precision)[~observed.isnan()].mean()))
        return not shares or float(np.mean(shares)) > MOST_OWN_VARIANCE


def _member(term: Term, share: Share) -> Member:
    return Member(term, torch.tensor(share.experiments), torch.from_numpy(share.ids))


def _padded(row: Any, width: int) -> Any:
    return np.pad(row, (0, width - len(row)), constant_values=math.nan)
