"""BOLFI: Bayesian optimisation for likelihood-free inference.

The method is that of Gutmann and Corander (2016, arXiv:1501.03291). A surrogate models the
discrepancy Δ between simulated and observed summaries, after an increasing transform, and an
acquisition function places the simulations. With μ and v the surrogate's predictive mean and
variance, noise included, the approximate likelihood is the ABC acceptance probability

    L(θ) = P(Δ < ε | θ) = Φ((ε − μ(θ)) / √v(θ)).

A deep GP gives P(Δ < ε | θ) from its own predictive mixture. For a network, or given a `quantile`,
μ and v are the quantile-conditioned moments, which gives eq. 25 of Aushev et al. (2022,
arXiv:2006.10571). Those moments and the automatic ε are in `acquisition.moments`.
"""

import copy
from collections.abc import Callable
from dataclasses import dataclass, field

import torch
from botorch.acquisition import AcquisitionFunction
from torch import Generator, Tensor

from lfi_torch._utils.arguments import checked_integer, constructor, finite_number
from lfi_torch._utils.numerics import one_thread
from lfi_torch.acquisition.acceptance import acceptance_of, require_epistemic_uncertainty
from lfi_torch.acquisition.belief import has_covariance
from lfi_torch.acquisition.builder import RuleBuilder
from lfi_torch.acquisition.lcb import LCB
from lfi_torch.acquisition.moments import QUANTILE, automatic_threshold, has_cdf
from lfi_torch.acquisition.optimiser import SearchSpace
from lfi_torch.acquisition.variance import ExpIntVar
from lfi_torch.methods._shared.sequential import MAX_SIMULATIONS, SequentialLearner, build_surrogate
from lfi_torch.methods.bolfi.discrepancy import Discrepancy
from lfi_torch.methods.bolfi.result import BOLFIPosterior, path_posteriors
from lfi_torch.problem.problem import Problem
from lfi_torch.problem.simulations import Simulations
from lfi_torch.running.capabilities import Capabilities
from lfi_torch.running.interface import Learner, Method, Setting
from lfi_torch.surrogates.base import Surrogate
from lfi_torch.surrogates.gp.exact import ExactGP
from lfi_torch.surrogates.transforms import SoftLog, Transform

_MAY_CHANGE = {"may_change": True}
_POINTS_TO_CONVERGE = 15  # times (d + 1); with fewer, a GP can be confidently wrong
_INITIAL_SHARE = 0.5  # of the budget goes to the design, since acquisition refines what it finds
_PROMISING_ONE_IN = 10  # the nearest tenth of the simulations seeds the search for candidates
_LEAST_PROMISING = 5  # so that a small design still seeds it in several places
_SPACING = 0.25  # between a batch's points, as a share of the spacing of a grid of equal size


@dataclass(frozen=True, kw_only=True)
class BOLFI(Method):
    """Bayesian optimisation of a distance, with a surrogate that then gives the likelihood.

    Args:
        surrogate: a constructor, such as `lfi.surrogates.DeepGP`, or one that takes `(train_X,
            train_Y)` and builds a BoTorch GP.
        acquisition: a constructor of an acquisition function, ours or BoTorch's. By default
            `ExpIntVar` for a GP or a deep GP, and `LCB` where the likelihood uses `quantile`.
        threshold: ε, in the distance's units. By default, the least predicted distance.
        threshold_quantile: in place of `threshold`, make ε this quantile of the distances so far.
        tolerance: stop early once more simulations could move no posterior mean or standard
            deviation by this many standard deviations.
        initial: space-filling simulations before the first acquisition, given ones included. By
            default, half of the budget.
        batch_size: acquisitions between updates of the surrogate. By default, one per worker.
        quantile: for a surrogate that is not Gaussian, the likelihood is a normal fitted to this
            lowest share of its predictions; by default 0.3. A deep GP does so only if it is given.
        transform: a constructor of the transform of the distances; None for the identity.

    Examples:
        >>> problem = lfi.Problem({"mu": stats.norm()}, lambda t, rng: rng.normal(t, 0.2), 0.5)
        >>> method = lfi.BOLFI(batch_size=5)
        >>> posterior = lfi.infer(problem, method, budget=30, seed=0, progress=False)
        >>> bool(0.1 < posterior.sample(500, seed=0).median() < 0.9)
        True
    """

    surrogate: Callable[[], Surrogate] = ExactGP
    acquisition: Callable[[Surrogate], AcquisitionFunction] | None = field(
        default=None, metadata=_MAY_CHANGE
    )
    threshold: float | None = None
    threshold_quantile: float | None = None
    tolerance: float | None = field(default=None, metadata=_MAY_CHANGE)
    initial: int | None = None
    batch_size: int | None = None
    quantile: float | None = field(default=None, metadata=_MAY_CHANGE)
    transform: Callable[[], Transform] | None = SoftLog

    capabilities = Capabilities(iid=False, most_simulations=MAX_SIMULATIONS)

    def __post_init__(self) -> None:
        constructor("surrogate", self.surrogate, "lfi.surrogates.DeepGP")
        if self.acquisition is not None:
            constructor("acquisition", self.acquisition, "lfi.acquisition.LCB")
        if self.transform is not None:
            constructor("transform", self.transform, "lfi.surrogates.SoftLog")
        if self.threshold is not None:
            finite_number("threshold", self.threshold)
        if (share := self.threshold_quantile) is not None:
            if not 0 <= finite_number("threshold_quantile", share) < 1:
                raise ValueError(f"threshold_quantile must lie in [0, 1); got {share}.")
            if self.threshold is not None:
                raise ValueError("Give threshold or threshold_quantile, not both.")
        if self.tolerance is not None:
            finite_number("tolerance", self.tolerance, above=0)
        if self.initial is not None:
            checked_integer("initial", self.initial, least=2)
        if self.batch_size is not None:
            checked_integer("batch_size", self.batch_size)
        if self.quantile is not None and finite_number("quantile", self.quantile, above=0) > 1:
            raise ValueError(f"quantile must be at most 1; got {self.quantile}.")

    def start(self, problem: Problem, setting: Setting) -> Learner:
        """Make the learner that holds the state of one run."""
        return _BOLFILearner(self, problem, setting)


class _BOLFILearner(SequentialLearner):
    """One run of BOLFI: the initial design, then batches chosen one point at a time."""

    def __init__(self, method: BOLFI, problem: Problem, setting: Setting) -> None:
        super().__init__("BOLFI", problem, setting, method.initial, initial_share=_INITIAL_SHARE)
        surrogate = build_surrogate(method.surrogate, self.prior.dimension)
        transform = (method.transform or Transform)()
        if method.tolerance is not None:
            require_epistemic_uncertainty(surrogate, "tolerance")
        uses_cdf = method.quantile is None and has_cdf(surrogate)
        rule = method.acquisition or (ExpIntVar if uses_cdf or has_covariance(surrogate) else LCB)
        self.method = method
        self.rules = RuleBuilder(rule, surrogate)
        choose_transform = method.transform is SoftLog and (uses_cdf or method.surrogate is ExactGP)
        self.model = Discrepancy(
            surrogate, transform, problem, setting.device, self.initial, choose_transform
        )

    def acquisition_size(self, issued: int) -> int:
        return self.method.batch_size or self.setting.workers

    def acquire(self, done: Simulations, pending: Tensor, n: int, generator: Generator) -> Tensor:
        x, summaries = self.successes(done)
        if not self.model.surrogate.fitted and _all_equal(self.model.distances(summaries)):
            # Equal distances say nothing of where to look, so continue the design.
            return self.prior.to_scaled(self.design(len(done) + len(pending), n))
        values = self.model.learn(x, summaries, generator, final=False)
        level = self._level(self.model, values)
        device = self.setting.device
        if self._has_converged(done, level, generator):
            return pending[:0]
        promising = x[values.argsort()[: max(_LEAST_PROMISING, len(x) // _PROMISING_ONE_IN)]]
        spacing = _SPACING * len(x) ** (-1 / self.prior.dimension)
        log_success = self.failures.log_success(done, generator)
        search = SearchSpace(
            self.prior, promising, pending, spacing, generator, device, log_success
        )
        issued = len(done) + len(pending)
        return self.rules.choose(
            self.model.surrogate,
            n,
            search,
            step=issued - self.initial + 1,
            progress=self.progress(issued),
            quantile=self.method.quantile or QUANTILE,
            threshold=level,
        )

    @one_thread()
    def posterior(self, done: Simulations) -> BOLFIPosterior:
        self.require_enough(done)
        model = copy.deepcopy(self.model, {id(self.problem): self.problem})
        values = model.learn(*self.successes(done), self.final_generator(done), final=True)
        level = self._level(model, values)
        quantile = self.method.quantile
        posterior = BOLFIPosterior(self.target(_flat, done), done, model, values, level, quantile)
        posterior.notes.append(
            f"BOLFI with {type(model.surrogate).__name__} and {self.rules.name}, at a threshold "
            f"of {posterior.threshold:.3g}."
        )
        self.add_warnings(posterior)
        return posterior

    def model_state(self) -> dict[str, Tensor]:
        return self.model.state_dict() if self.model.surrogate.fitted else {}

    def restore_model(self, state: dict[str, Tensor]) -> None:
        self.model.restore(state)

    def _level(self, model: Discrepancy, distances: Tensor) -> float:
        """ε, in the surrogate's units."""
        if self.method.threshold is not None:
            return model.to_surrogate_units(self.method.threshold)
        if self.method.threshold_quantile is not None:
            chosen = distances[distances.isfinite()].quantile(self.method.threshold_quantile)
            return model.to_surrogate_units(float(chosen))
        return float(automatic_threshold(model.surrogate, self.method.quantile))

    def _has_converged(self, done: Simulations, level: float, generator: Generator) -> bool:
        # Only a full fit to enough points is trusted: any other can understate its uncertainty.
        surrogate = self.model.surrogate
        size = len(self.model.surrogate.train_x)
        few = size < _POINTS_TO_CONVERGE * (self.prior.dimension + 1)
        if self.method.tolerance is None or few or self.model.fitted_size < size:
            return False
        acceptance = acceptance_of(surrogate, level, self.method.quantile)
        paths = path_posteriors(acceptance, self.target(_flat, done), surrogate.train_x, generator)
        return paths.error < self.method.tolerance


def _all_equal(distances: Tensor) -> bool:
    return bool(distances[0].isfinite() and (distances == distances[0]).all())


def _flat(x: Tensor) -> Tensor:
    return torch.zeros_like(x[:, 0])
