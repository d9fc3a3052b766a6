"""What surrogate methods share: a space-filling start, then acquisitions in scaled coordinates."""

import copy
import inspect
from abc import abstractmethod
from collections.abc import Callable
from typing import Any

import torch
from torch import Generator, Tensor

from lfi_torch._utils.numerics import one_thread
from lfi_torch._utils.randomness import seeded
from lfi_torch._utils.state import prefixed, under
from lfi_torch.methods._shared.failures import Failures
from lfi_torch.methods._shared.out_of_range import warn_if_unreached
from lfi_torch.posterior.density import DensityPosterior
from lfi_torch.posterior.result import Posterior
from lfi_torch.posterior.smc import LogLikelihood, Target
from lfi_torch.problem.arrays import Array
from lfi_torch.problem.problem import Problem
from lfi_torch.problem.simulations import Simulations
from lfi_torch.running.interface import Learner, Setting, TooFewSimulations
from lfi_torch.surrogates.base import Surrogate
from lfi_torch.surrogates.foreign import ForeignGP

MAX_SIMULATIONS = 10_000  # a GP surrogate is for expensive simulators, and too slow beyond this
_DESIGN, _ACQUISITION, _POSTERIOR = range(3)  # streams of the run's seed
_UNPLANNED_PER_PARAMETER = 40  # for each of d + 1: the budget assumed when a run has none
_NOMINAL_BUDGET = 5  # in initial designs; it measures the progress of a run that has no budget
_DISTINCT_CELLS = 1000  # along each scaled axis; points in one cell count as repeats


def build_surrogate(build: Callable[..., Any], dimension: int = 1) -> Surrogate:
    """Call a surrogate's constructor, or wrap that of a BoTorch GP, which needs the data."""
    try:
        inspect.signature(build).bind()
    except TypeError:
        return ForeignGP(build).check_constructor(dimension)
    surrogate = build()
    if not isinstance(surrogate, Surrogate):
        raise TypeError(f"surrogate must build an lfi.surrogates.Surrogate; got {surrogate!r}.")
    if surrogate.structure is not None:
        raise TypeError(
            f"surrogate={type(surrogate).__name__} models only one kind of output. Ask for it with "
            f"lfi.EmulatedLikelihood(structure={surrogate.structure!r})."
        )
    return surrogate


class SequentialLearner(Learner):
    """A space-filling initial design, and then batches that a subclass acquires."""

    def __init__(
        self,
        name: str,
        problem: Problem,
        setting: Setting,
        initial: int | None,
        initial_share: float,
        dimension: int | None = None,
    ) -> None:
        self.name, self.problem, self.prior, self.setting = name, problem, problem.prior, setting
        self.dimension = dimension or self.prior.dimension  # of the surrogate's inputs
        self.least = self.dimension + 4
        total = setting.total
        if total is not None and not self.least <= total <= MAX_SIMULATIONS:
            raise ValueError(
                f"With this prior, {name} needs at least {self.least} and takes at most "
                f"{MAX_SIMULATIONS:,} simulations; got {setting.described_budget}."
            )
        if initial is not None and total is not None and initial > total:
            raise ValueError(f"initial={initial} is more than budget={setting.budget}: lower it.")
        assumed = _UNPLANNED_PER_PARAMETER * (self.dimension + 1)
        planned = setting.horizon(0, self.dimension) or assumed
        self.initial = initial or max(self.least, round(initial_share * planned))
        self.failures = Failures(self.prior, setting.device)

    @abstractmethod
    def acquisition_size(self, issued: int) -> int:
        """The next batch's size, once the initial design is out."""

    @abstractmethod
    def acquire(self, done: Simulations, pending: Tensor, n: int, generator: Generator) -> Tensor:
        """The next `n` scaled points, given the scaled `pending` ones; or none, to finish."""

    def model_state(self) -> dict[str, Tensor]:
        """What the method carries from one fit to the next."""
        return {}

    def restore_model(self, state: dict[str, Tensor]) -> None:
        """Take up a `model_state` that was not empty."""

    def state(self) -> dict[str, Array]:
        """The subclass's model and the failure classifier, as arrays."""
        state = prefixed("model.", self.model_state()) | prefixed(
            "failures.", self.failures.state()
        )
        return {key: value.detach().cpu().numpy() for key, value in state.items()}

    def restore(self, state: dict[str, Array]) -> None:
        """Take up a `state`."""
        tensors = {key: torch.from_numpy(value.copy()) for key, value in state.items()}
        if model := under("model.", tensors):
            self.restore_model(model)
        if failures := under("failures.", tensors):
            self.failures.restore(failures)

    def batch_size(self, issued: int) -> int:
        """The rest of the initial design, and after that the subclass's batch size."""
        return self.initial - issued if issued < self.initial else self.acquisition_size(issued)

    @one_thread()
    def propose(self, done: Simulations, pending: Array, n: int) -> Array:
        """The next parameters (n, d): from the design, until there is enough to fit a model."""
        issued = len(done) + len(pending)
        # Repeats of one point teach a surrogate nothing about the others.
        places = len((_DISTINCT_CELLS * self.successes(done)[0]).round().unique(dim=0))
        ready = int((~done.failed).sum()) >= self.least and places > self.dimension
        designed = min(n, max(0, self.initial - issued)) if ready else n
        theta = self.design(issued, designed)
        if designed < n:
            awaited = self.prior.to_scaled(torch.cat([torch.from_numpy(pending), theta]))
            generator = seeded(self.setting.seed, _ACQUISITION, issued)
            x = self.acquire(done, awaited, n - designed, generator)
            if len(x) == 0:
                return theta.numpy()
            acquired = self.prior.from_scaled(x)
            # Rounding can carry a point at the support's very edge outside it.
            outside = self.prior.log_prob(acquired).isinf()
            acquired[outside] = self.design(issued + designed, int(outside.sum()))
            theta = torch.cat([theta, acquired])
        return theta.numpy()

    def design(self, first: int, n: int) -> Tensor:
        """`n` points (n, d) of the run's space-filling sequence, from number `first` on."""
        if n == 0:
            return torch.empty(0, len(self.prior.names), dtype=torch.float64)
        return self.prior.design(first + n, seeded(self.setting.seed, _DESIGN))[first:]

    def successes(self, done: Simulations) -> tuple[Tensor, Tensor]:
        """The scaled parameters and the summaries of the simulations that did not fail."""
        return self.prior.to_scaled(done.theta[~done.failed]), done.summaries[~done.failed]

    def final_generator(self, done: Simulations) -> Generator:
        """The random stream of the posterior from these simulations."""
        return seeded(self.setting.seed, _POSTERIOR, len(done))

    def target(self, log_likelihood: LogLikelihood, done: Simulations) -> Target:
        """The posterior, given the log-likelihood among simulations that succeed."""
        if (log_success := self.log_success(done)) is None:
            return Target(self.prior, log_likelihood)
        return Target(self.prior, lambda x: log_likelihood(x) + log_success(x))

    def log_success(self, done: Simulations) -> LogLikelihood | None:
        """From scaled points on the host to their log chance of success; None if none failed."""
        fitted = copy.copy(self.failures).log_success(done, self.final_generator(done), final=True)
        device = self.setting.device
        return None if fitted is None else lambda x: fitted(x.to(device)).cpu()

    def progress(self, issued: int) -> float:
        """The share of the budget that `issued` simulations have spent."""
        horizon = self.setting.horizon(issued, self.dimension)
        return issued / (horizon or _NOMINAL_BUDGET * self.initial)

    def refit(self, done: Simulations) -> Posterior | None:
        """The posterior from part of a run; None if too few of its simulations succeeded."""
        return self.posterior(done) if (~done.failed).sum() >= self.least else None

    def require_enough(self, done: Simulations) -> None:
        """Refuse to make a posterior from too few successful simulations."""
        good = int((~done.failed).sum())
        if good < self.least:
            raise TooFewSimulations(
                f"{self.name} needs {self.least} successful simulations for a posterior, and has "
                f"{good} of {len(done)}. Run more."
            )

    def add_warnings(self, posterior: DensityPosterior) -> None:
        """Warn if no simulation came close to the observation."""
        warn_if_unreached(posterior, self.problem)
