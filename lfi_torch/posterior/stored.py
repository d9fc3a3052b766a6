"""A posterior that is only its stored draws."""

from collections.abc import Callable, Sequence
from functools import cached_property
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from lfi_torch._utils.arguments import checked_integer
from lfi_torch._utils.randomness import seeded
from lfi_torch.posterior.evidence import EvidenceRecord
from lfi_torch.posterior.report import Finding
from lfi_torch.posterior.result import Posterior
from lfi_torch.posterior.saving import read_archive
from lfi_torch.posterior.unsupported import Unsupported
from lfi_torch.problem.arrays import Array
from lfi_torch.problem.labels import Labels
from lfi_torch.problem.simulations import Simulations


class StoredPosterior(Posterior):
    """What `lfi.load` gives. A run that has not reached a posterior has simulations alone."""

    def __init__(
        self,
        names: Sequence[str],
        simulations: Simulations,
        arrays: dict[str, Array],
        read_output: Callable[[int], Array | None],
    ) -> None:
        super().__init__(names, simulations)
        self._arrays, self._read_output = arrays, read_output
        self._evidence_fields: dict[str, Any] = {}

    @classmethod
    def from_file(cls, path: Path) -> "StoredPosterior":
        """What `Posterior.save` wrote."""
        facts, arrays = read_archive(path)
        table = Simulations.sharing(
            *(arrays[name] for name in ("theta", "summaries", "failed")),
            names=facts.get("parameters", facts["names"]),
            errors=dict(facts["errors"]),
            fixed=facts["fixed"],
            labels=Labels.from_json(facts.get("labels")),
        )
        table.annotate(facts)
        posterior = cls(facts["names"], table, arrays, lambda row: None)
        posterior.notes, posterior.warnings = facts["notes"], facts["warnings"]
        posterior.observed_summaries = arrays.get("observed")
        posterior._evidence_fields = facts.get("evidence", {})
        posterior._findings = [Finding(**finding) for finding in facts["findings"]]
        return posterior

    @cached_property
    def reference_draws(self) -> Tensor:
        """The stored draws (4000, d)."""
        return self._stored("draws")

    def sample(self, n: int, seed: int | None = None) -> Tensor:
        """`n` of the stored draws (n, d). They repeat once all have been used."""
        draws, n = self.reference_draws, checked_integer("n", n)
        return draws[torch.randperm(max(n, len(draws)), generator=seeded(seed))[:n] % len(draws)]

    def log_prob(self, theta: Any) -> Tensor:
        """Refuse, since no density is stored."""
        raise self._unsupported("a density")

    def map(self) -> Tensor:
        """The stored parameters (d,) of highest density."""
        return self._stored("map")

    def output(self, row: int) -> Array:
        """The raw output of the simulation in that row of `simulations`."""
        output = self._read_output(checked_integer("row", row, least=0))
        if output is None:
            raise ValueError(
                f"No output is kept for row {row}. Runs keep them with keep_outputs=True."
            )
        return output

    def _unsupported(self, what: str, otherwise: str = "") -> Unsupported:
        return Unsupported(
            f"A loaded run holds draws, not {what}. For that, call lfi.infer again with the same "
            "problem, budget and directory, which repeats no simulation; on the command line, "
            "give the run's config."
        )

    @cached_property
    def _evidence(self) -> EvidenceRecord:
        if not self._evidence_fields:
            raise self._unsupported("an evidence")
        if "refusal" in self._evidence_fields:
            raise Unsupported(self._evidence_fields["refusal"])
        return EvidenceRecord.from_json(self._evidence_fields)

    def _repr_html_(self) -> str | None:
        return super()._repr_html_() if "draws" in self._arrays else None

    def _stored(self, name: str) -> Tensor:
        if name not in self._arrays:
            raise ValueError(
                f"This run has {len(self.simulations)} simulations but no posterior yet. Resume "
                "it, or use its .simulations."
            )
        return torch.from_numpy(self._arrays[name].copy())
