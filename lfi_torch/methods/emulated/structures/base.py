"""What the default method needs from a model of the simulator, whatever its structure."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple

from torch import Generator, Tensor

from lfi_torch._utils.numerics import normal_quantiles
from lfi_torch.methods.emulated.structures.normalisation import Normalisation, sample_space
from lfi_torch.posterior.checks import HeldOut
from lfi_torch.posterior.smc import LogLikelihood
from lfi_torch.surrogates.inputs import InputWarp

HELD_OUT_DRAWS = 200  # of each held-out prediction, enough to rank a value among them
MOST_HELD_OUT = 8  # outputs or components whose held-out predictions are checked and drawn


class Data(NamedTuple):
    """The n successful simulations, and the m observed draws that they are compared with."""

    inputs: InputWarp
    x: Tensor  # (n, d), scaled
    raw_outputs: Tensor  # (n, all outputs), NaN where a run has no value
    raw_observed: Tensor  # (m, all outputs), NaN at the gaps
    columns: Tensor  # (k,): the outputs that were observed, and are neither constant nor copies
    outputs: Tensor  # (n, k): those columns, with discrete values dequantised
    observed: Tensor  # (m, k)
    device: str

    @property
    def counts(self) -> Tensor:
        """(n, k): `outputs` before they were dequantised."""
        return self.raw_outputs[:, self.columns]

    def sample_space(self) -> tuple[str, float]:
        """The kind of each observed column, and the total log width of their values' cells."""
        return sample_space(self.raw_outputs, self.raw_observed, self.columns)

    def in_place(self, values: Tensor) -> Tensor:
        """From (rows, k) to (rows, all outputs), with NaN for the outputs that are not modelled."""
        whole = values.new_full((len(values), self.raw_outputs.shape[1]), math.nan)
        return whole.index_copy(1, self.columns, values)


class DesignPart(NamedTuple):
    """Part of a round: candidates come from the prior times exp(`power` × `log_likelihood`).

    Attributes:
        share: of the round.
        greedy: the share of this part that is chosen to reduce the emulator's variance most.
            The rest is drawn at random.
    """

    log_likelihood: LogLikelihood
    power: float
    share: float
    greedy: float = 0.0


class MeanCovariance(NamedTuple):
    """An emulator's uncertainty at n points, for each of its q independent components."""

    covariance: Tensor  # (q, n, n), of the component's mean
    nugget: Tensor  # (q, n), the variance of a new simulation about that mean
    tolerance: Tensor  # (q, n), the variance of the observation about it


class Likelihood(ABC):
    """A fitted likelihood. Points `x` are scaled, of shape (n, d), and on the host.

    Attributes:
        structure: its kind, as `EmulatedLikelihood(structure=...)` names it.
        models: a description of each model in it -> that model's weight.
        notes: what was chosen, in plain words.
        of_outputs: whether it models the outputs themselves, and not a reduction of them.
        held_out_log_density: (simulations,), of each simulation's outputs in the user's units,
            from a fit that did not see it. It is NaN for simulations that the model left out.
    """

    structure: str
    models: dict[str, float]
    notes: list[str]
    held_out_log_density: Tensor
    of_outputs = True

    @abstractmethod
    def log_likelihood(self, x: Tensor) -> Tensor:
        """log L (n,), up to a constant, with the emulator's uncertainty integrated out."""

    @abstractmethod
    def design_parts(self, progress: float) -> list[DesignPart]:
        """Where the next round should go. What their shares leave continues the initial design.

        `progress` is the share of the budget that has been spent.
        """

    @abstractmethod
    def normalisation(self, best: Tensor) -> Normalisation:
        """What makes `log_likelihood` a log probability of the data.

        A likelihood that is raised to a power keeps its value at the point `best` (1, d).
        """

    @abstractmethod
    def draw_outputs(self, x: Tensor, generator: Generator) -> Tensor:
        """Draws (n, all outputs) at `x`, with the emulator's error. NaN where it has no model."""

    def polish(self, generator: Generator) -> None:  # noqa: B027
        """Turn a quick fit, good enough to place a round, into a fit for the posterior."""

    def mean_covariance(self, x: Tensor) -> MeanCovariance:
        """The emulator's uncertainty at `x`. Only a design with a greedy share needs it."""
        raise NotImplementedError

    def error_covariance(self, x: Tensor) -> Tensor | None:
        """The covariance (n, n) of the log-likelihood's error at posterior draws, if known."""
        return None

    def residuals(self, x: Tensor) -> Tensor | None:
        """The data's quantile residuals (m, all outputs) at one point (1, d), if known."""
        return None

    @abstractmethod
    def held_out(self, nearest: Callable[[Tensor], Tensor]) -> HeldOut:
        """Held-out predictions of some simulations. `nearest` picks their rows from points."""

    def of_learnt_summaries(self, source: str) -> None:
        """Say that the outputs which it was fitted to were themselves learnt from `source`."""
        self.structure, self.of_outputs = "learnt", False
        self.models = {f"learnt summaries, from {source}": 1.0}
        self.notes = [f"The summaries are regressions of the parameters on {source}.", *self.notes]


def normal_held_out(values: Tensor, mean: Tensor, variance: Tensor, labels: list[str]) -> HeldOut:
    """The record for a check of `values` (n, k), whose held-out predictions are normal."""
    draws = mean + variance.sqrt() * normal_quantiles(HELD_OUT_DRAWS, mean)[:, None, None]
    return HeldOut(values.numpy(), draws.numpy(), labels)
