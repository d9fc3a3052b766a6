"""The findings of `Posterior.check`, in plain words."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from textwrap import fill


@dataclass(frozen=True)
class Finding:
    """The result of one check.

    Attributes:
        name: "surrogate", "accuracy", "observation", "residuals", "stability", "edge",
            "information", "agreement", "sampler", "noise" or "method".
        passed: None if the check could not be made.
        message: what was found.
        advice: what to do about it; empty if nothing.
    """

    name: str
    passed: bool | None
    message: str
    advice: str = ""

    def __str__(self) -> str:
        return f"{self.message} {self.advice}".strip()


class Report:
    """Findings, to print, to loop over, or to look up by name. `passed` is the verdict."""

    def __init__(self, findings: Sequence[Finding]) -> None:
        self._findings = list(findings)

    @property
    def warnings(self) -> list[str]:
        """The message and the advice of each check that failed."""
        return [str(finding) for finding in self if finding.passed is False]

    @property
    def passed(self) -> bool:
        """Whether no check found a fault."""
        return not self.warnings

    def __iter__(self) -> Iterator[Finding]:
        return iter(self._findings)

    def __getitem__(self, name: str) -> Finding:
        return {finding.name: finding for finding in self}[name]

    def __repr__(self) -> str:
        labels = {True: "ok", False: "WARNING", None: "skipped"}
        return "\n".join(
            fill(str(f), 100, initial_indent=f"{labels[f.passed]:9}", subsequent_indent=" " * 9)
            for f in self
        )


def listed(items: Sequence[object], most: int = 8) -> str:
    """The `items` as text, with a count in place of all but the first `most`."""
    shown = ", ".join(map(str, items[:most]))
    return shown if len(items) <= most else f"{shown} and {len(items) - most} more"
