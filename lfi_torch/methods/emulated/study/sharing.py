"""Which experiments can share an emulator, and which simulations it learns from.

Experiments share one if their non-numeric inputs are equal, their outputs have the same labels, and
the simulations of each cover the data of all.
"""

from collections import Counter
from typing import NamedTuple

import numpy as np

from lfi_torch.problem.arrays import Array
from lfi_torch.problem.labels import Labels, labels_in
from lfi_torch.problem.matching import OutputMismatch
from lfi_torch.problem.simulations import Simulations
from lfi_torch.problem.study import Study

_LEAST_COVERING = 0.75  # the share of the simulations that must cover all the experiments' data
_LEAST_FAILURES, _BY_CHANCE = 4, 1e-3  # for an experiment that has only failed to be given up


class Share(NamedTuple):
    """Some `experiments`, and the `ids` (n,) of the simulations that inform them all."""

    experiments: list[int]
    ids: Array


class Sharing:
    """How the `study`'s experiments divide, given the simulations `done`.

    Attributes:
        shares: those that have at least `least` simulations.
        lacking: the experiments with data that need more simulations of their own first.
        broken: the experiments whose simulations have all failed, more often than chance explains.
        doubts: warnings that some data may have been set beside the wrong outputs.
    """

    def __init__(self, study: Study, done: Simulations, least: int) -> None:
        self._study, self._whole = study, done.whole
        self._owners, failed = done.theta[:, -1].long().numpy(), done.failed.numpy()
        count = len(study.names)
        failures, runs = (
            np.bincount(own, minlength=count) for own in (self._owners[failed], self._owners)
        )
        elsewhere = (failures.sum() - failures + 1) / (runs.sum() - runs + 2)
        suspect = (failures == runs) & (runs >= _LEAST_FAILURES) & (elsewhere**runs < _BY_CHANCE)
        self.broken: list[int] = np.flatnonzero(suspect).tolist()
        self.shares: list[Share] = []
        self.doubts: list[str] = []
        wanted = [e for e in range(count) if study.problems[e] is not None and not suspect[e]]
        for group in np.unique(study.groups[wanted]):
            ids = np.flatnonzero(~failed & (study.groups[self._owners] == group))
            self._divide([e for e in wanted if study.groups[e] == group], ids)
        self.shares = [share for share in self.shares if len(share.ids) >= least]
        served = {e for share in self.shares for e in share.experiments}
        self.lacking = [e for e in wanted if e not in served]

    def outputs(self, experiment: int, ids: Array) -> Array:
        """The simulations' values (n, k) at an experiment's entries. NaN pads a short sample."""
        texts, summariser = [self._whole[i][0] for i in ids.tolist()], self._study.summariser
        parts = {}
        for text in dict.fromkeys(texts):
            rows = [row for row, own in enumerate(texts) if own == text]
            values = np.array([self._whole[i][1] for i in ids[rows].tolist()])
            parts[text] = rows, summariser.of_experiment(experiment, labels_in(text), values)
        table = np.full((len(ids), max(part.shape[1] for _, part in parts.values())), np.nan)
        for rows, part in parts.values():
            table[rows, : part.shape[1]] = part
        return table

    def doubts_on_columns(self) -> list[str]:
        """Warnings about columns of the outputs that look like unmatched labels."""
        study = self._study
        return [
            f"In the experiment {study.names[e]!r}: {doubt}"
            for share in self.shares
            for e in share.experiments
            if study.problems[e].summariser.labels is not None
            for doubt in study.problems[e].doubts_on_columns(self.outputs(e, share.ids))
        ]

    def labels(self, share: Share) -> Labels:
        """Those of a share's outputs."""
        return labels_in(self._whole[int(share.ids[0])][0])

    def _divide(self, experiments: list[int], ids: Array) -> None:
        """Divide the `experiments` of one group, whose successful simulations are `ids` (n,)."""
        summariser = self._study.summariser
        if summariser.varying_length:  # samples of any length inform each other
            self.shares.append(Share(experiments, ids))
            return
        texts = np.array([self._whole[i][0] for i in ids.tolist()], object)
        forms: dict[str, list[int]] = {}
        for e in experiments:
            own = Counter(texts[self._owners[ids] == e])
            text = (own or Counter(texts)).most_common(1)[0][0] if len(ids) else None
            doubts = None if text is None else self._doubts(e, text)
            # Other experiments' outputs stand in only if they plainly have this one's labels.
            if text is not None and doubts is not None and (own or not doubts):
                forms.setdefault(text, []).append(e)
                self.doubts += [f"In the experiment {self._study.names[e]!r}: {d}" for d in doubts]
        for text, members in forms.items():
            own_ids = ids[texts == text]
            values = np.array([self._whole[i][1] for i in own_ids.tolist()])
            masks = np.array([summariser.usable(e, labels_in(text), values) for e in members])
            covering = masks.all(0).mean() >= _LEAST_COVERING
            kinds = np.unique(masks & ~covering, axis=0, return_inverse=True)[1].reshape(-1)
            for kind in np.unique(kinds):
                chosen = [e for e, own_kind in zip(members, kinds) if own_kind == kind]
                self.shares.append(Share(chosen, own_ids[masks[kinds == kind].all(0)]))

    def _doubts(self, experiment: int, text: str) -> tuple[str, ...] | None:
        """Those on aligning outputs with these labels; None if that cannot be done at all."""
        try:
            problem = self._study.problems[experiment]
            return tuple(problem.summariser.aligner(labels_in(text)).doubts)
        except OutputMismatch:
            return None
