"""Whole outputs of a study's experiments, from emulators that are fitted when first needed."""

import warnings
from collections import Counter
from collections.abc import Sequence
from itertools import compress

import numpy as np
import torch
from torch import Generator, Tensor

from lfi_torch._utils.randomness import seeded, uniform
from lfi_torch.likelihoods.measured import PLACEHOLDER, MeasuredTerm
from lfi_torch.likelihoods.study import Member, StudyProduct
from lfi_torch.likelihoods.term import Term
from lfi_torch.methods.emulated.outputs import (
    OutputEmulator,
    complete,
    random_outputs,
    whole_noise,
    with_labels_kept,
)
from lfi_torch.methods.emulated.study.fitting import StudyFitter
from lfi_torch.posterior.unsupported import Unsupported
from lfi_torch.problem.labels import Labels, labels_in
from lfi_torch.problem.simulations import Simulations
from lfi_torch.surrogates.base import Surrogate
from lfi_torch.surrogates.inputs import InputWarp


class Predictor:
    """Predicts the outputs that the `product`'s terms were fitted to, given the rows `done`."""

    def __init__(self, product: StudyProduct, done: Simulations, fitter: StudyFitter) -> None:
        self._product, self._study, self._done, self._fitter = product, product.study, done, fitter
        self._models: dict[bytes, tuple[Labels, Term | OutputEmulator]] = {}

    def emulator(self) -> Surrogate:
        """The one emulator of whole outputs, which takes θ and the numeric inputs."""
        members = self._product.members
        if len({member.ids.numpy().tobytes() for member in members}) > 1:
            raise Unsupported(
                "The experiments were emulated apart, so there is no one emulator. Use "
                "posterior.predict(n, experiment=name)."
            )
        return self._model(members[0])[1].emulator()

    def draws(
        self, number: int, own: Tensor, inputs: Sequence[float], noisy: bool, generator: Generator
    ) -> Tensor:
        """Outputs (n, *shape) at the parameters `own` (n, d) and these numeric `inputs`.

        The experiment of this `number` gives the other inputs, and the noise.
        """
        member = self._member(number)
        labels, model = self._model(member)
        rows = torch.cat([own, own.new_tensor(inputs).expand(len(own), -1)], 1)
        outputs = model.draw_outputs(rows, generator)
        problem = self._study.problems[number] or self._study.problems[member.experiments[0]]
        if noisy and problem.noise is not None:
            noise = whole_noise(problem, labels)
            low, high = (torch.as_tensor(bound, dtype=outputs.dtype) for bound in noise.support)
            levels = uniform(*outputs.shape, generator=generator).clamp_min(1e-16)
            drawn = noise.sample(levels, outputs.nan_to_num(PLACEHOLDER).clamp(low, high), own)
            outputs = drawn.where(~outputs.isnan(), torch.nan)
        if labels.time_columns:
            whole = (self._done.whole[i] for i in member.ids.tolist())
            stored = np.array([values for text, values in whole if labels_in(text) == labels])
            outputs = with_labels_kept(outputs, problem, labels, torch.from_numpy(stored))
        return outputs.reshape(len(own), *labels.shape)

    def labels(self, number: int) -> Labels:
        """Those of the `draws` for the experiment of this `number`."""
        return self._model(self._member(number))[0]

    def is_beyond(self, number: int, inputs: Sequence[float], margin: float) -> bool:
        """Whether `inputs` lie outside the simulated ones, by this share of their range."""
        simulated = self._done.theta[self._member(number).ids, self._study.size : -1].numpy()
        low, high = simulated.min(0), simulated.max(0)
        slack = margin * (high - low) + 1e-9 * np.abs(high)
        return bool(((inputs < low - slack) | (inputs > high + slack)).any())

    def warn_if_beyond(self, number: int, inputs: Sequence[float], margin: float) -> None:
        """Warn that a prediction for such `inputs` is an extrapolation."""
        if self.is_beyond(number, inputs, margin):
            named = dict(zip(self._study.roster.numeric, inputs))
            words = f"The inputs {named} lie outside those that were simulated, so the prediction "
            warnings.warn(words + "is an extrapolation.", RuntimeWarning, stacklevel=4)

    def _member(self, number: int) -> Member:
        """The experiment's own member; or, if it has no data, one with its other inputs."""
        groups, members = self._study.groups, self._product.members
        own = [member for member in members if number in member.experiments]
        own = own or [m for m in members if groups[m.experiments[0]] == groups[number]]
        if not own:
            raise Unsupported(
                f"No simulation has the inputs of {self._study.names[number]!r}, so nothing can "
                "predict it."
            )
        return own[0]

    def _model(self, member: Member) -> tuple[Labels, Term | OutputEmulator]:
        if (key := member.ids.numpy().tobytes() + self._text(member).encode()) not in self._models:
            self._models[key] = self._fitted(member)
        return self._models[key]

    def _text(self, member: Member) -> str:
        """That of the commonest labels, among the outputs of the member's own experiments."""
        texts = [self._done.whole[i][0] for i in member.ids.tolist()]
        own = torch.isin(self._done.theta[member.ids, -1], member.experiments).tolist()
        return Counter(list(compress(texts, own)) or texts).most_common(1)[0][0]

    def _fitted(self, member: Member) -> tuple[Labels, Term | OutputEmulator]:
        done, fitter, prior = self._done, self._fitter, self._study.row_prior
        texts, text = [done.whole[i][0] for i in member.ids.tolist()], self._text(member)
        if texts.count(text) < fitter.least:
            raise Unsupported(
                "The outputs' labels differ from run to run, so there is no whole output to "
                "predict. Have the simulator return the same times in every run."
            )
        alike = torch.tensor([other == text for other in texts])
        ids = member.ids[alike]
        values = np.array([done.whole[i][1] for i in ids.tolist()])
        table = Simulations.sharing(
            done.theta[ids].numpy(), values, np.zeros(len(ids), bool), names=[], errors={}
        )
        rows, outputs = complete(table)
        theta, fits, labels = table.theta[rows], member.term.fits[alike][rows], labels_in(text)
        measured = isinstance(member.term, MeasuredTerm)
        others = fitter.replicates(done, int(member.experiments[0])).unused if measured else ()
        unused = fitter.unused(theta, member.experiments.tolist(), others)
        theta, device = theta[:, :-1], fitter.device
        if measured:
            inputs, misfits = InputWarp(prior, unused).to(device), 2 * (fits.max() - fits)
            return labels, OutputEmulator(inputs, theta.to(device), outputs.to(device), misfits)
        # The experiments' posteriors may lie far apart, so all the simulations count alike.
        model = random_outputs(prior, theta, outputs, None, labels.shape, device, seeded(0), unused)
        if model is None:
            raise Unsupported("Every output is constant, so there is nothing to emulate.")
        return labels, model
