"""Bayesian optimisation for likelihood-free inference (Gutmann and Corander 2016).

A surrogate models the discrepancy Δ between simulated and observed summaries, after an
increasing transform, and an acquisition rule places simulations where Δ may be small. Then

    L(θ) = P(Δ < ε | θ) = Φ((ε − μ(θ)) / √v(θ)),

with v including the noise. For a deep GP, μ and v are the quantile-conditioned moments, which
gives eq. 25 of Aushev et al. (2022). Unless it is given, ε is the least μ, which is a median.
For a deep GP it is the least μ + 3 √v, a little above the median. The paper's least μ lies deep
in the lower tail, where it makes the posterior too narrow and drops modes.
"""

import copy
import inspect
import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from botorch.acquisition import AcquisitionFunction
from torch import Generator, Tensor

from lfi_torch.acquisition.lcb import LCB
from lfi_torch.acquisition.moments import discrepancy_moments
from lfi_torch.acquisition.optimiser import candidate_pool, clear_of, maximise
from lfi_torch.acquisition.success import SuccessWeighted
from lfi_torch.arguments import constructor, finite_number, whole_number
from lfi_torch.methods.sequential import SequentialLearner, build_surrogate
from lfi_torch.methods.state import under
from lfi_torch.numerics import in_chunks, one_thread
from lfi_torch.posterior.density import DensityPosterior
from lfi_torch.posterior.smc import LogLikelihood
from lfi_torch.problem.distances import distances, robust_spread
from lfi_torch.problem.problem import Problem
from lfi_torch.problem.simulations import Simulations
from lfi_torch.running.interface import Learner, Method, Setting
from lfi_torch.surrogates.base import Surrogate
from lfi_torch.surrogates.exact import ExactGP
from lfi_torch.surrogates.transforms import SoftLog, Transform

_GROWTH_BETWEEN_FITS = 1.2
_TAIL_WIDTHS = 3.0
_FLATTENING = 0.15


@dataclass(frozen=True, kw_only=True)
class BOLFI(Method):
    """Bayesian optimisation of a distance, with a surrogate that then gives the likelihood.

    Args:
        surrogate: a constructor, such as `lfi.surrogates.DeepGP`.
        acquisition: a constructor of a BoTorch acquisition function. It gets the surrogate, and
            whichever of `step`, `quantile` and `X_pending` it takes.
        threshold: ε, in the distance's units. By default, the least predicted distance.
        initial: space-filling simulations before the first acquisition, given ones included. By
            default, half of the budget.
        batch_size: acquisitions between updates of the surrogate. By default, one a worker.
        quantile: the lowest share of a deep GP's predictions that counts.
        transform: a constructor of the map applied to distances; None for no map.
    """

    surrogate: Callable[[], Surrogate] = ExactGP
    acquisition: Callable[[Surrogate], AcquisitionFunction] = LCB
    threshold: float | None = None
    initial: int | None = None
    batch_size: int | None = None
    quantile: float = 0.3
    transform: Callable[[], Transform] | None = SoftLog

    def __post_init__(self) -> None:
        constructor("surrogate", self.surrogate, "lfi.surrogates.DeepGP")
        constructor("acquisition", self.acquisition, "lfi.acquisition.LCB")
        if self.transform is not None:
            constructor("transform", self.transform, "lfi.surrogates.SoftLog")
        if self.threshold is not None:
            finite_number("threshold", self.threshold)
        if self.initial is not None:
            whole_number("initial", self.initial, least=2)
        if self.batch_size is not None:
            whole_number("batch_size", self.batch_size)
        if finite_number("quantile", self.quantile, above=0) > 1:
            raise ValueError(f"quantile must be at most 1; got {self.quantile}.")

    def start(self, problem: Problem, setting: Setting) -> Learner:
        if problem.iid:
            raise ValueError(
                "BOLFI compares one simulation with one observation, so it cannot use iid=True. "
                "Use lfi.EmulatedLikelihood(), or simulate whole data sets with a summary= of them."
            )
        return _BOLFILearner(self, problem, setting)


class BOLFIPosterior(DensityPosterior):
    """BOLFI's result.

    Attributes:
        threshold: ε, in the distance's units.
        distances: of each simulation (n,), NaN where it failed.
        surrogate: the fitted model of the transformed distance, on the prior's scaled coordinates.
    """

    threshold: float
    distances: Tensor
    surrogate: Surrogate


class _Discrepancy(torch.nn.Module):
    """The surrogate, with the scales that turn summaries into its targets."""

    spread: Tensor
    ceiling: Tensor
    fitted_size: Tensor

    def __init__(self, method: BOLFI, problem: Problem, device: str) -> None:
        super().__init__()
        self.problem, self.device = problem, device
        self.surrogate = build_surrogate(method.surrogate)
        self.transform = (method.transform or Transform)()
        self.register_buffer("spread", torch.full([problem.summariser.size], torch.inf).double())
        self.register_buffer("ceiling", torch.tensor(torch.inf).double())
        self.register_buffer("fitted_size", torch.tensor(0))

    def distances(self, summaries: Tensor) -> Tensor:
        observed, distance = self.problem.observed_summaries, self.problem.distance
        return torch.from_numpy(
            distances(summaries.numpy(), observed, distance, self.spread.numpy())
        )

    def learn(self, x: Tensor, summaries: Tensor, generator: Generator, final: bool) -> Tensor:
        """Bring the surrogate up to date, and return the distances (n,)."""
        # A scale is fixed when first seen, so that a threshold keeps its meaning.
        if self.spread.isinf().any():
            found = torch.from_numpy(robust_spread(summaries.numpy()))
            self.spread = found.where(self.spread.isinf(), self.spread)
        raw = self.distances(summaries)
        finite = raw[raw.isfinite()]
        if len(finite) == 0:
            raise ValueError("distance is NaN or infinite for every simulation so far: mend it.")
        values = raw.clamp(finite.min(), finite.max())
        if not self.surrogate.fitted:
            self.transform.adapt(values[:, None])
            # How far the farthest are does not matter, and a few wild ones would swamp the fit.
            low, high = self.transform(values).quantile(values.new_tensor([0.1, 0.85]))
            self.ceiling = (high + (high - low) / 2).where(high > low, torch.inf)
        targets = self.transform(values[:, None]).clamp(max=self.ceiling)
        thorough = final or len(x) >= _GROWTH_BETWEEN_FITS * int(self.fitted_size)
        learn = self.surrogate.fit if thorough else self.surrogate.update
        learn(x.to(self.device), targets.to(self.device), generator)
        if thorough:
            self.fitted_size = torch.tensor(len(x))
        return raw

    def restore(self, state: dict[str, Tensor]) -> None:
        self.spread, self.ceiling = state["spread"], state["ceiling"]
        self.fitted_size = state["fitted_size"]
        self.transform.adapt(torch.ones(1, 1, dtype=torch.float64))
        self.transform.load_state_dict(under("transform.", state))
        inner = under("surrogate.", state)
        self.surrogate.load_state_dict({k: v.to(self.device) for k, v in inner.items()})


class _BOLFILearner(SequentialLearner):
    def __init__(self, method: BOLFI, problem: Problem, setting: Setting) -> None:
        super().__init__("BOLFI", problem, setting, method.initial, initial_share=0.5)
        self.method = method
        self.model = _Discrepancy(method, problem, setting.device)

    def acquisition_size(self, issued: int) -> int:
        return self.method.batch_size or self.setting.workers

    def acquire(self, done: Simulations, pending: Tensor, n: int, generator: Generator) -> Tensor:
        x, summaries = self.successes(done)
        values = self.model.learn(x, summaries, generator, final=False)
        promising = x[values.argsort()[: max(5, len(x) // 10)]]
        spacing = 0.25 * len(x) ** (-1 / self.prior.dimension)
        log_success = self.failures.log_success(done, generator)
        for _ in range(n):
            rule = self._rule(max(1, len(done) + len(pending) - self.initial + 1), pending)
            pool = candidate_pool(self.prior, promising, generator)
            if log_success is not None:
                rule = SuccessWeighted(rule, log_success, pool.to(self.setting.device))
            best = maximise(rule, self.prior, pool, pending, spacing, self.setting.device)
            if not self.model.surrogate.gaussian and ((x - best).norm(dim=1) < spacing).sum() >= 3:
                # Quantile-conditioned moments hold the noise, so no number of visits wears a
                # peak down. A crowded one gives way to a draw that may reach the other modes.
                pool = pool[clear_of(pool, pending, spacing)]
                log_weights = _FLATTENING * self._likelihood(self.model, promising)[0](pool)
                if log_success is not None:
                    log_weights += log_success(pool.to(self.setting.device)).cpu()
                best = pool[torch.multinomial(log_weights.softmax(0), 1, generator=generator)[0]]
            pending = torch.cat([pending, best[None]])
        return pending[-n:]

    @one_thread()
    def posterior(self, done: Simulations) -> BOLFIPosterior:
        self.require_enough(done)
        model, generator = (
            copy.deepcopy(self.model, {id(self.problem): self.problem}),
            self.final_generator(done),
        )
        x, summaries = self.successes(done)
        values = model.learn(x, summaries, generator, final=True)

        log_likelihood, level = self._likelihood(model, x)
        posterior = BOLFIPosterior(self.target(log_likelihood, done), done)
        posterior.surrogate = model.surrogate
        posterior.threshold = float(model.transform.inverse(level[None]))
        posterior.distances = torch.full([len(done)], math.nan, dtype=torch.float64)
        posterior.distances[~done.failed] = values
        name = type(model.surrogate).__name__
        posterior.notes.append(f"BOLFI with {name}, at a threshold of {posterior.threshold:.3g}.")
        self.add_warnings(posterior)
        return posterior

    def _likelihood(self, model: _Discrepancy, x: Tensor) -> tuple[LogLikelihood, Tensor]:
        """log L on the host, and the transformed ε, which is sought among the points `x`."""

        def moments(x: Tensor) -> Tensor:
            x, quantile = x.to(self.setting.device), self.method.quantile
            mean, variance = discrepancy_moments(
                model.surrogate, x, quantile, observation_noise=True
            )
            return torch.stack([mean, variance.sqrt()], 1).cpu()

        if self.method.threshold is None:
            mean, spread = in_chunks(moments, x, 4096).T
            level = (mean if model.surrogate.gaussian else mean + _TAIL_WIDTHS * spread).min()
        else:
            level = model.transform(x.new_tensor([self.method.threshold]))[0]

        def log_likelihood(x: Tensor) -> Tensor:
            mean, spread = in_chunks(moments, x, 4096).T
            return torch.special.log_ndtr((level - mean) / spread)

        return log_likelihood, level

    def model_state(self) -> dict[str, Tensor]:
        return self.model.state_dict() if self.model.surrogate.fitted else {}

    def restore_model(self, state: dict[str, Tensor]) -> None:
        self.model.restore(state)

    def _rule(self, step: int, pending: Tensor) -> AcquisitionFunction:
        offered = {
            "step": step,
            "quantile": self.method.quantile,
            "X_pending": pending.to(self.setting.device),
        }
        taken = inspect.signature(self.method.acquisition).parameters
        fixed = getattr(self.method.acquisition, "keywords", {})
        options = {
            key: value for key, value in offered.items() if key in taken and key not in fixed
        }
        return self.method.acquisition(self.model.surrogate, **options)
