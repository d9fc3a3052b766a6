"""When failures show that the problem is misstated, so that the run should stop."""

import warnings

from lfi_torch.problem.whole_outputs import MOST_WRONG_SHAPES
from lfi_torch.running.job import NOT_FINITE, WRONG_SHAPE, Outcome, mismatch_at
from lfi_torch.running.table import SimulationTable

# Failures before a first success that end the run. NaN is more often a property of a region.
_MOST_ERRORS, _MOST_NOT_FINITE = 10, 20


class FirstSuccess:
    """Waits for one among the run's own simulations, which follow the `given` rows."""

    def __init__(self, table: SimulationTable, given: int, give_up_after: int | None) -> None:
        self._table, self._given, self._give_up_after = table, given, give_up_after
        self.seen = table.finished - given > len(self._errors())
        self._warned = False

    def note(self, outcome: Outcome) -> None:
        """Count a recorded `outcome`, and stop the run if wrong shapes are the rule."""
        self.seen |= len(outcome.errors) < len(outcome.summaries)
        if (message := outcome.wrong_shape) is None:
            return
        wrong = sum(error.startswith(WRONG_SHAPE) for error in self._errors())
        index = min(i for i, error in outcome.errors.items() if error.startswith(WRONG_SHAPE))
        if wrong > MOST_WRONG_SHAPES * (self._table.finished - self._given):
            raise mismatch_at(message, index, self._table.theta[index])
        if not self._warned:
            self._warned, words = True, f"Simulation {index} is recorded as a failure. {message}"
            warnings.warn(words, RuntimeWarning, stacklevel=2)

    def overdue(self) -> bool:
        """Whether so many simulations have failed, with no success, that the run should stop."""
        if self.seen:
            return False
        errors = self._errors()
        if self._give_up_after is not None:
            return len(errors) >= self._give_up_after
        raised = sum(error != NOT_FINITE for error in errors)
        return raised >= _MOST_ERRORS or len(errors) >= _MOST_NOT_FINITE

    def complaint(self) -> str:
        """The message with which it then stops."""
        errors = self._errors()
        return (
            f"All of the first {len(errors)} simulations failed. Fix the simulator, narrow the "
            f"prior to where it works, or raise give_up_after. "
            f"The first failure:\n{errors[0]}"
        )

    def _errors(self) -> list[str]:
        errors = self._table.errors.copy()  # other threads may be adding to it
        return [errors[index] for index in sorted(errors) if index >= self._given]
