"""Which experiments can share an emulator, and which simulations it learns from.

Experiments share one if their non-numeric inputs are equal, and if most of their simulations have
values wherever any of them has data.
"""

from typing import NamedTuple

import numpy as np

from lfi_torch.problem.arrays import Array
from lfi_torch.problem.labels import Labels, labels_in
from lfi_torch.problem.matching import OutputMismatch
from lfi_torch.problem.simulations import Simulations
from lfi_torch.problem.study import Study

_LEAST_COVERING = 0.75  # the share of the simulations that must cover all the experiments' data
_LEAST_FAILURES, _BY_CHANCE = 3, 1e-3  # for an experiment that has only failed to be given up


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
        unproven: the others that have had simulations, but no success yet.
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
        self.unproven: list[int] = np.flatnonzero(
            (failures == runs) & (runs > 0) & ~suspect
        ).tolist()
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
        masks = np.zeros((len(experiments), len(ids)), bool)
        for text in dict.fromkeys(texts):
            rows = np.flatnonzero(texts == text)
            values = np.array([self._whole[i][1] for i in ids[rows].tolist()])
            owners, labels = set(self._owners[ids[rows]].tolist()), labels_in(text)
            for mask, e in zip(masks, experiments):
                # Other experiments' outputs stand in only if they plainly have this one's labels.
                if (doubts := self._doubts(e, labels)) is not None and (e in owners or not doubts):
                    mask[rows] = summariser.usable(e, labels, values)
                    self.doubts += [
                        f"In the experiment {self._study.names[e]!r}: {d}" for d in doubts
                    ]
        served = masks.any(1)
        covering = len(ids) > 0 and masks[served].all(0).mean() >= _LEAST_COVERING
        alike: dict[bytes, list[int]] = {}
        for row in np.flatnonzero(served).tolist():
            alike.setdefault(b"" if covering else masks[row].tobytes(), []).append(row)
        for own in alike.values():
            self.shares.append(Share([experiments[row] for row in own], ids[masks[own].all(0)]))

    def _doubts(self, experiment: int, labels: Labels) -> tuple[str, ...] | None:
        """Those on aligning outputs with these labels; None if that cannot be done at all."""
        try:
            problem = self._study.problems[experiment]
            return tuple(problem.summariser.aligner(labels).doubts)
        except OutputMismatch:
            return None
