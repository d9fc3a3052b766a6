"""When a run that was given a tolerance looks at its posterior's error, and what it then says."""

import math

# Each look costs a full fit, so the number of simulations grows by this factor between two.
_GROWTH = 1.2
_FIRST_LOOK = 40  # simulations; with fewer, an estimate of the error is itself too noisy


def look_is_due(before: int, now: int) -> bool:
    """Whether a batch that took a run from `before` simulations to `now` ends in a look.

    It depends on the counts alone, so a resumed run looks when an unbroken one would have.
    """

    def looks(n: int) -> int:
        return -1 if n < _FIRST_LOOK else int(math.log(n / _FIRST_LOOK, _GROWTH))

    return looks(now) > looks(before)


def reached(error: float, tolerance: float, simulations: int) -> str:
    """The note on a posterior that is within its tolerance."""
    return (
        f"The estimated error, {error:.2g} sd, was within the tolerance of {tolerance:g} after "
        f"{simulations} simulations."
    )


def missed(error: float, tolerance: float) -> str:
    """The warning on a posterior that is not."""
    found = (
        f"the estimated error is {error:.2g} sd"
        if math.isfinite(error)
        else "the error is not known while the fit to the data is poor, or another check fails"
    )
    return (
        f"The tolerance of {tolerance:g} was not reached: {found}. Raise the budget; with "
        "directory=, the same call carries on from here."
    )
