"""All that the driver knows of a method. The command line imports this, so it avoids torch."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import TYPE_CHECKING, ClassVar, Protocol

from lfi_torch.problem.arrays import Array
from lfi_torch.running.capabilities import Capabilities

if TYPE_CHECKING:
    from lfi_torch.posterior.result import Posterior
    from lfi_torch.problem.problem import Problem
    from lfi_torch.problem.simulations import Simulations


# Under a tolerance, a method plans a short run, and then always a little further than it has got.
_SHORT_RUN, _SHORT_RUN_PER_PARAMETER, _LOOKAHEAD = 100, 20, 1.25


class TooFewSimulations(ValueError):
    """A posterior was asked for before enough simulations had succeeded."""


class BudgetSpent(ValueError):
    """A conductor asked for more simulations than the budget has left."""


@dataclass(frozen=True)
class Setting:
    """The circumstances of a run."""

    seed: int
    given: int = 0  # rows passed as simulations=; they take the first ids
    budget: int | None = None  # new simulations allowed; None when the user asks by hand
    workers: int = 1
    device: str = "cpu"
    tolerance: float | None = None  # the error at which to stop early, in posterior sds

    @property
    def total(self) -> int | None:
        """The rows that the finished run will hold."""
        return None if self.budget is None else self.given + self.budget

    @property
    def described_budget(self) -> str:
        """The budget, and any given simulations, for an error message."""
        given = f" and {self.given:,} given simulations" if self.given else ""
        return f"budget={self.budget}{given}"

    def horizon(self, issued: int, dimension: int) -> int | None:
        """The rows to plan for after `issued`: `total`, or fewer if the run may stop early."""
        if self.tolerance is None:
            return self.total
        short = max(_SHORT_RUN, _SHORT_RUN_PER_PARAMETER * dimension, round(_LOOKAHEAD * issued))
        return short if self.total is None else min(short, self.total)


class Learner(ABC):
    """One run of a method.

    What it proposes depends only on its setting, its state and its arguments. The driver stores
    the state with each proposal, and that is all it takes to resume exactly.
    """

    @abstractmethod
    def batch_size(self, issued: int) -> int:
        """The most simulations to propose next, after `issued` rows (given ones included)."""

    @abstractmethod
    def propose(self, done: "Simulations", pending: Array, n: int) -> Array:
        """The next parameters (n, d), in the user's units, for any n of 1 or more.

        `done` holds the finished simulations in order of id, failures too, and `pending` (m, d)
        the parameters of the others. It may give fewer than n. None at all means that it needs
        the pending results first or, if there are none, that it has finished.
        """

    @abstractmethod
    def posterior(self, done: "Simulations") -> "Posterior":
        """The posterior given `done`. It leaves the state as it was."""

    def refit(self, done: "Simulations") -> "Posterior | None":
        """The posterior from the first part of a finished run; None if there can be none."""
        return None

    def state(self) -> dict[str, Array]:
        """Numeric arrays from which `restore` continues the run."""
        return {}

    def restore(self, state: dict[str, Array]) -> None:  # noqa: B027
        """Take up a state from `state`."""


class Evaluator(Protocol):
    """The simulator, behind the driver's workers, store and budget."""

    @property
    def remaining(self) -> int:
        """How many more simulations the budget allows."""

    def done(self) -> "Simulations":
        """All that the run holds, in order of id. It is a view: do not write to it."""

    def simulate(self, theta: Array) -> Array:
        """The summaries (n, k), NaN where failed, at `theta` (n, d) in the user's units."""

    def simulate_seeded(self, theta: Array, seeds: Array) -> Array:
        """As `simulate`, where rows with the same integer in `seeds` (n,) get the same noise.

        A resumed run that repeats such requests, from its last `keep` on, gets the stored results.
        Until then, `remaining` counts them as still to be run.
        """

    def differentiate(self, theta: Array, seeds: Array) -> tuple[Array, Array]:
        """As `simulate_seeded`, with the summaries' Jacobians (n, k, d) by autograd.

        They are NaN where autograd cannot follow, as for any simulator but a `Reparameterized` one.
        """

    def keep(self, name: str, arrays: dict[str, Array]) -> None:
        """Store the result of a stage, for a resumed run to `recall`."""

    def recall(self, name: str) -> dict[str, Array]:
        """What the store holds under `name`; empty if nothing, or if there is no store."""


Bench = Evaluator  # its older name


class Conductor(Learner):
    """A learner that owns its loop, as a Lightning trainer does, and asks for results as it goes.

    Its `state` is stored with each request. A resumed run finishes the last request, restores
    that state and calls `conduct` again, which finds the results in `evaluator.done()`.
    """

    @abstractmethod
    def conduct(self, evaluator: Evaluator) -> None:
        """Work until finished. When `max_time` is up, `evaluator.simulate` raises to end this."""

    def batch_size(self, issued: int) -> int:
        """Unused, since such a learner sizes its own requests."""
        return 1

    def propose(self, done: "Simulations", pending: Array, n: int) -> Array:
        """Refuse, since such a learner cannot hand its parameters out."""
        raise ValueError(
            "This method calls the simulator itself, so it cannot be asked for parameters. Use "
            "lfi.infer, or another method."
        )


class Method(ABC):
    """A method's options, as a frozen keyword-only dataclass. One object can serve many runs."""

    # Whether it models the problem's noise and gaps itself. Otherwise the driver draws the noise
    # onto each stored output and drops the gaps, and the method sees an ordinary problem.
    models_measurement: ClassVar[bool] = False
    # Whether it retraces its steps from the stored simulations, so that one which it has seen as
    # a success must never be set aside later.
    replays: ClassVar[bool] = False
    capabilities: ClassVar[Capabilities] = Capabilities()

    def takes_varying_length(self, problem: "Problem") -> bool:
        """Whether it takes this problem's outputs as samples, which may be of any length."""
        return False

    @abstractmethod
    def start(self, problem: "Problem", setting: Setting) -> Learner:
        """Begin a run, or refuse a problem or budget that the method cannot work with."""
