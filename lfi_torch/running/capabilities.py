"""What a method can work with. It declares that, and the driver checks it before simulating."""

import warnings
from dataclasses import dataclass
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from lfi_torch.problem.problem import Problem

NOISE_IS_NOT_SEEDED = (
    "This method fixes all the randomness of a simulation by a seed, so it cannot use noise=. Add "
    "the measurement error inside the simulator, or use lfi.EmulatedLikelihood()."
)


@dataclass(frozen=True, kw_only=True)
class Capabilities:
    """The parts of a problem, and of a run, that a method takes.

    Attributes:
        iid: an observation that lists independent draws.
        noise: a measurement error, stated as `noise=`.
        distance: a `distance=`. A method that ignores one gives a warning.
        old_simulations: rows that are passed as `simulations=`.
        ask_and_tell: simulations that the user runs, through `lfi.Run`.
        tolerance: stopping at a `tolerance=`, for which it must estimate its own error.
        studies: several experiments, as a dict of `lfi.Experiment`.
        most_simulations: the most that one run may hold; None if there is no limit.
    """

    iid: bool = True
    noise: bool = True
    distance: bool = True
    old_simulations: bool = True
    ask_and_tell: bool = True
    tolerance: bool = False
    studies: bool = False
    most_simulations: int | None = None

    def check(self, name: str, problem: "Problem", given: int, tolerance: float | None) -> None:
        """Refuse a run that the method called `name` cannot make, with `given` old simulations."""
        if problem.study is not None and not self.studies:
            raise ValueError(
                f"{name} compares each simulation with one data set, so it cannot take a study of "
                "lfi.Experiment. Use lfi.EmulatedLikelihood(), or have the simulator run all the "
                "experiments and return their outputs together."
            )
        if problem.iid and not self.iid:
            raise ValueError(
                f"{name} compares one simulation with one observation, so it cannot use iid=True. "
                "Use lfi.EmulatedLikelihood(), or simulate whole data sets with a summary= of them."
            )
        if problem.noise is not None and not self.noise:
            raise ValueError(NOISE_IS_NOT_SEEDED)
        if given and not self.old_simulations:
            raise ValueError(
                f"{name} learns only from simulations that it chose itself, so it cannot use "
                "simulations=. Leave them out, or use lfi.EmulatedLikelihood(). To carry on from "
                "an earlier run of this method, give its directory=."
            )
        if tolerance is not None and not self.tolerance:
            raise ValueError(
                f"{name} cannot estimate its own error, so it cannot stop at a tolerance. Leave "
                "tolerance out, or use lfi.EmulatedLikelihood()."
            )
        if problem.distance is not None and not self.distance:
            warnings.warn(
                f"{name} does not use the problem's distance. The methods that do are BOLFI, ROMC, "
                "RejectionABC and SMCABC.",
                UserWarning,
                stacklevel=4,
            )

    def check_request(self, name: str, total: int) -> None:
        """Refuse a call of `ask` that would bring the run to `total` simulations."""
        if not self.ask_and_tell:
            raise ValueError(
                f"{name} calls the simulator itself, so it cannot be asked for parameters. Use "
                "lfi.infer, or another method."
            )
        if self.most_simulations is not None and total > self.most_simulations:
            raise ValueError(
                f"That would make {total:,} simulations, and {name} takes at most "
                f"{self.most_simulations:,}. Ask for fewer, or use a method for cheap simulators, "
                "such as lfi.SMCABC()."
            )
