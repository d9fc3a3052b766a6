"""From a run's simulations to a likelihood: with the stated noise, or by a search of structures.

With `noise=`, the data are y = f(θ) + error, and the error's distribution is known. If f is
deterministic, or nearly so, `measured` emulates f and applies that distribution exactly.
Otherwise errors are drawn and added to the outputs, and `search` models the sum as it would any
random simulator's output.
"""

import math
from collections.abc import Callable, Collection
from dataclasses import replace
from functools import partial

import numpy as np
import torch
from torch import Generator, Tensor

from lfi_torch.likelihoods.measured import PLACEHOLDER, MeasuredTerm
from lfi_torch.likelihoods.product import Product
from lfi_torch.likelihoods.search import STRUCTURES, StructureSearch, other_length
from lfi_torch.likelihoods.term import Term
from lfi_torch.methods._shared.sequential import build_surrogate
from lfi_torch.methods.emulated.outputs import OutputEmulator, complete, random_outputs
from lfi_torch.methods.emulated.parts import parts_of, unthinned
from lfi_torch.methods.emulated.replicates import Replicates, find_replicates
from lfi_torch.posterior.unsupported import Unsupported
from lfi_torch.problem.measurement import measured as measured_entries
from lfi_torch.problem.noise.base import Noise
from lfi_torch.problem.problem import Problem
from lfi_torch.problem.samples import unpack
from lfi_torch.problem.simulations import Simulations
from lfi_torch.problem.whole_outputs import MOST_WRONG_SHAPES
from lfi_torch.running.interface import Setting
from lfi_torch.summaries.learnt import Embedding, check_embedding
from lfi_torch.surrogates.base import NUMERICAL_FAULTS, Surrogate
from lfi_torch.surrogates.gp.count_families import are_counts
from lfi_torch.surrogates.inputs import InputWarp
from lfi_torch.surrogates.neural.model import NeuralSurrogate

# The simulator's own variance, as a share of the stated noise's, that the nugget may stand for.
# Independent draws share the emulator's error but not the simulator's noise, so they allow little.
MOST_OWN_VARIANCE, _MOST_OWN_VARIANCE_IID = 0.5, 0.01


class Fitter:
    """Fits `problem` under the user's options, which are those of `EmulatedLikelihood`.

    Attributes:
        exact_noise: whether the stated noise is applied exactly, if the simulator allows.
        observed: (m, k), the whole data with NaN at the gaps; or their summaries.
        noise_columns: the parameters that the noise names.
    """

    def __init__(
        self,
        problem: Problem,
        setting: Setting,
        surrogate: Callable[[], Surrogate] | None,
        structure: str | None,
        embedding: Embedding | None,
    ) -> None:
        self._problem = problem
        self._setting = setting
        self.device = setting.device
        self._surrogate = surrogate and partial(build_surrogate, surrogate, problem.prior.dimension)
        self._structure = structure
        self._embedding = embedding
        # A network estimates a density, which noise-free outputs do not have.
        network = self._surrogate is not None and isinstance(self._surrogate(), NeuralSurrogate)
        automatic = not network and structure is None and embedding is None
        self.exact_noise = problem.noise is not None and problem.summary is None and automatic
        self.noise_columns = [] if problem.noise is None else problem.noise.parameters
        compared = problem if problem.summary is None else problem.compared()
        self._summariser = compared.summariser
        self.observed = torch.from_numpy(np.atleast_2d(compared.observed_summaries))
        self.dimension, self.outputs = problem.prior.dimension, self.observed.shape[1]
        if not self.exact_noise:
            self._check_options()

    def replicates(self, done: Simulations) -> Replicates:
        """What the repeated simulations among those `done` show."""
        good = ~done.failed
        return find_replicates(done.theta[good], done.summaries[good], self.noise_columns)

    def compared(self, done: Simulations) -> tuple[Tensor, Tensor]:
        """The successes' parameters (n, d), and their outputs (n, k) as they would be observed."""
        theta, outputs = done.theta[~done.failed], done.summaries[~done.failed]
        return (theta, outputs) if self._problem.noise is None else self._with_noise(theta, outputs)

    def fit(
        self, done: Simulations, allowed: Collection[str], generator: Generator, final: bool
    ) -> Product | None:
        """The likelihood, of one of the `allowed` structures. None if every output is constant."""
        prior, shape = self._problem.prior, self._summariser.shape
        if self.exact_noise and (measured := self._if_exact(done, generator, final)) is not None:
            return Product(prior, [measured])
        theta, outputs = self.compared(done)
        lengths = None
        if self._summariser.varying_length:
            outputs, lengths = map(torch.from_numpy, unpack(outputs.numpy(), shape))
        search = StructureSearch(
            prior, theta, outputs, self.observed, shape, self.device, final, generator
        )
        if lengths is not None and (lengths != shape[0]).any():
            return self._of_any_length(done, search, lengths, allowed)
        return self._of_one_length(search, allowed)

    def _of_one_length(self, search: StructureSearch, allowed: Collection[str]) -> Product | None:
        shape, parts = parts_of(self._summariser)
        search = replace(search, shape=shape, parts=parts)
        term = self._chosen(search, allowed if self._structure is None else [self._structure])
        return None if term is None else Product(search.prior, [term])

    def _of_any_length(
        self, done: Simulations, search: StructureSearch, lengths: Tensor, allowed: Collection[str]
    ) -> Product | None:
        """The likelihood of outputs whose `lengths` (n,) are not all the observed one."""
        shape, stated = search.shape, self._structure == "independent"
        if stated or (self._structure is None and search.passes_for_a_sample()):
            return Product(search.prior, search.of_samples(lengths))
        usual = lengths == lengths.mode().values
        if usual.double().mean() < 1 - MOST_WRONG_SHAPES:
            outputs, observed = unthinned(done, self._summariser, self.observed)
            shape = outputs.shape[1] * shape[0] // self.outputs, *shape[1:]
            search = replace(search, outputs=outputs, observed=observed, shape=shape)
            return None if (term := search.learnt(None)) is None else Product(search.prior, [term])
        if (length := int(lengths[usual][0])) != shape[0]:
            raise other_length(length, shape)
        search = replace(search, theta=search.theta[usual], outputs=search.outputs[usual])
        if (likelihood := self._of_one_length(search, allowed)) is not None:
            likelihood.notes.append(
                f"{int((~usual).sum())} outputs of other lengths were left out."
            )
        return likelihood

    def fit_outputs(
        self, stored: Simulations, fits: Tensor, exact: bool, generator: Generator
    ) -> Term | OutputEmulator | None:
        """A model of all the `stored` outputs, for prediction.

        Unlike the likelihood, it covers what was not observed, reduces nothing and adds no noise.

        Args:
            fits: the log posterior (m,) at the successes, near the best of which it is accurate.
            exact: whether the likelihood found the simulator to have no noise of its own.
        """
        problem, prior, done = self._problem, self._problem.prior, stored.aligned()
        if self._summariser.varying_length and done.summaries[~done.failed].isnan().any():
            raise Unsupported(
                "The outputs vary in length, and only summaries of them were emulated. Run the "
                "simulator at posterior.sample(n) instead."
            )
        rows, outputs = complete(stored)
        theta, fits, replicates = (
            stored.theta[rows],
            fits[rows[~stored.failed]],
            self.replicates(done),
        )
        if exact or (
            replicates.deterministic and (problem.noise is not None or stored is not done)
        ):
            if stored is done and rows.equal(~done.failed):
                return self._measured(done, generator, final=True)
            inputs = InputWarp(prior, replicates.unused).to(self.device)
            misfits = 2 * (fits.max() - fits).nan_to_num(math.inf)
            return OutputEmulator(inputs, theta.to(self.device), outputs.to(self.device), misfits)
        shape = (
            problem.summariser.shape if stored is done or not stored.labels else stored.labels.shape
        )
        typical = int(fits.argmax())
        return random_outputs(prior, theta, outputs, typical, shape, self.device, generator)

    def _chosen(self, search: StructureSearch, allowed: Collection[str]) -> Term | None:
        if self._surrogate is not None:
            return search.with_surrogate(self._surrogate())
        if self._embedding is not None or list(allowed) == ["learnt"]:
            return search.learnt(self._embedding)
        try:
            return search.best(allowed)
        except NUMERICAL_FAULTS:
            if self._structure is not None or len({*allowed} - {"learnt"}) > 1:
                raise
            return search.best(STRUCTURES)  # the run settled on that structure; the user did not

    def _check_options(self) -> None:
        self._problem.compared()  # which refuses i.i.d. draws whose gaps differ
        if self._embedding is not None:
            check_embedding(self._embedding, self._summariser.shape)
        if self._structure in ("series", "independent") and self._problem.iid:
            raise ValueError(
                f"structure={self._structure!r} models one whole data set, so it cannot go with "
                "iid=True. Leave one of them out."
            )
        if self._structure == "counts" and not are_counts(self.observed):
            raise ValueError("structure='counts' needs observed to be integers from zero up.")

    def _if_exact(self, done: Simulations, generator: Generator, final: bool) -> Term | None:
        """The term under the exact noise; None if the simulator is too random for it."""
        theta, outputs = done.theta[~done.failed], done.summaries[~done.failed]
        noise = self._problem.noise
        assert noise is not None
        replicates = self.replicates(done)
        gaps = self.observed.isnan()
        # No other structure takes i.i.d. draws whose gaps differ.
        has_fallback = bool((gaps == gaps[0]).all())
        if has_fallback and replicates.deterministic is False:
            limit = MOST_OWN_VARIANCE if len(self.observed) == 1 else _MOST_OWN_VARIANCE_IID
            if self._own_variance(noise, theta, outputs, replicates.pairs) > limit:
                return None
        measured = self._measured(done, generator, final)
        # With no replicates, as in a table of old runs, only a large nugget shows randomness.
        untested = final and has_fallback and replicates.deterministic is None
        large_nugget = measured.nugget.sum() > MOST_OWN_VARIANCE * outputs.shape[1]
        return None if untested and large_nugget else measured

    def _measured(self, done: Simulations, generator: Generator, final: bool) -> MeasuredTerm:
        problem = self._problem
        assert problem.noise is not None
        observed, outputs = np.atleast_2d(problem.observed_summaries), done.summaries[~done.failed]
        if not getattr(problem.noise, "is_joint", False):  # which can leave nothing out
            observed = measured_entries(
                problem.summariser.aligner.labels, observed, outputs.numpy()
            )
        return MeasuredTerm(
            problem.prior,
            problem.noise,
            torch.from_numpy(observed),
            done.theta[~done.failed],
            outputs,
            generator=generator,
            unused=self.replicates(done).unused,
            device=self.device,
            final=final,
            named=self._surrogate if self.exact_noise else None,
        )

    def _own_variance(self, noise: Noise, theta: Tensor, outputs: Tensor, pairs: Tensor) -> Tensor:
        """The variance within replicate `pairs` (p, 2), as a mean share of the stated noise's."""
        first, second = (outputs[rows].nan_to_num(PLACEHOLDER) for rows in pairs.T)
        _, precision = noise.score(self.observed, (first + second) / 2, theta[pairs[:, 0]])
        return ((first - second).square() / 2 * precision)[:, ~self.observed[0].isnan()].mean()

    def _with_noise(self, theta: Tensor, outputs: Tensor) -> tuple[Tensor, Tensor]:
        """The outputs with the problem's noise drawn onto them, less any that then fail."""
        measurement = self._problem.measurement
        assert measurement is not None
        noisy = torch.from_numpy(measurement(self._setting.seed, 0, theta.numpy(), outputs.numpy()))
        whole = noisy.new_full((len(noisy), len(measurement.compared)), math.nan)
        whole[:, measurement.compared] = noisy
        good = ~noisy[:, 0].isnan()
        return theta[good], whole[good]
