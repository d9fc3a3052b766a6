"""All that the driver knows of a method. The command line imports this, so it avoids torch."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import TYPE_CHECKING

from lfi_torch.problem.arrays import Array

if TYPE_CHECKING:
    from lfi_torch.posterior.result import Posterior
    from lfi_torch.problem.problem import Problem
    from lfi_torch.problem.simulations import Simulations


class TooFewSimulations(ValueError):
    """A posterior was asked for before enough simulations had succeeded."""


@dataclass(frozen=True)
class Setting:
    """The circumstances of a run."""

    seed: int
    given: int = 0  # rows passed as simulations=; they take the first ids
    budget: int | None = None  # new simulations allowed; None when the user asks by hand
    workers: int = 1
    device: str = "cpu"

    @property
    def total(self) -> int | None:
        """The rows that the finished run will hold."""
        return None if self.budget is None else self.given + self.budget


class Learner(ABC):
    """One run of a method.

    What it proposes depends only on its setting, its state and its arguments. The driver stores
    the state with each proposal, and that is all it takes to resume exactly.
    """

    @abstractmethod
    def batch_size(self, issued: int) -> int:
        """How many simulations to propose next, after `issued` rows (given ones included)."""

    @abstractmethod
    def propose(self, done: "Simulations", pending: Array, n: int) -> Array:
        """The next parameters (n, d), in the user's units, for any n of 1 or more.

        `done` holds the finished simulations in order of id, failures too, and `pending` (m, d)
        the parameters of the others.
        """

    @abstractmethod
    def posterior(self, done: "Simulations") -> "Posterior":
        """The posterior given `done`. It leaves the state as it was."""

    def state(self) -> dict[str, Array]:
        """Numeric arrays from which `restore` continues the run."""
        return {}

    def restore(self, state: dict[str, Array]) -> None:  # noqa: B027
        """Take up a state from `state`."""


class Method(ABC):
    """A method's options, as a frozen keyword-only dataclass. One object can serve many runs."""

    @abstractmethod
    def start(self, problem: "Problem", setting: Setting) -> Learner:
        """Begin a run, or refuse a problem or budget that the method cannot work with."""
