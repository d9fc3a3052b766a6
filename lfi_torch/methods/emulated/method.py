"""The emulated likelihood: an emulator of the simulator's outputs y gives

    L(θ) = p(y = observed | θ, simulations).

L is the emulator's predictive density, so its uncertainty widens the posterior. There is no
distance and no threshold. The nearest relatives are GP synthetic likelihood (Meeds and Welling
2014, arXiv:1401.2838) and Bayesian calibration (Kennedy and O'Hagan 2001,
doi:10.1111/1467-9868.00294).

A run starts with a space-filling design, and then repeats two steps:

1. `fitting` fits L, as a product of the terms in `lfi_torch.likelihoods`. A problem with `noise=`
   has its noise-free outputs emulated. For any other, several models of the noisy outputs, called
   structures, are compared by cross-validation.
2. An acquisition function of L chooses the next simulations.

Every round's fit starts afresh, so a poor fit is not inherited. A last, more thorough fit gives
the posterior, in `result`. "Scaled" points x are parameters θ after `Prior.to_scaled`.
"""

from collections.abc import Callable
from dataclasses import dataclass, field

import torch
from botorch.acquisition import AcquisitionFunction
from torch import nn

from lfi_torch._utils.arguments import checked_integer, constructor
from lfi_torch.likelihoods.screening import LEAST_DRAWS, looks_like_a_sample, looks_like_events
from lfi_torch.likelihoods.search import STRUCTURES
from lfi_torch.methods._shared.sequential import MAX_SIMULATIONS
from lfi_torch.methods.emulated.learner import EmulatingLearner
from lfi_torch.methods.emulated.study.learner import StudyLearner
from lfi_torch.problem.problem import Problem
from lfi_torch.running.capabilities import Capabilities
from lfi_torch.running.interface import Learner, Method, Setting
from lfi_torch.summaries.learnt import check_embedding
from lfi_torch.surrogates.base import Surrogate

MAX_DRAWS = 2000  # observed i.i.d. draws; the likelihood's cost is linear in their number


@dataclass(frozen=True, kw_only=True)
class EmulatedLikelihood(Method):
    """The likelihood from an emulator of the outputs. It does not use the problem's distance.

    Args:
        surrogate: a constructor, such as `lfi.surrogates.DeepGP`, to model the summaries with; or,
            under `noise=`, the principal components of the noise-free outputs. By default several
            models are tried, and compared by held-out density near the posterior.
        acquisition: a constructor of an acquisition function, ours or BoTorch's. Its model has one
            output, minus the log-likelihood. By default `lfi.acquisition.TemperedPosterior`.
        initial: space-filling simulations before the first round, given ones included. By
            default a quarter of the budget, or fewer if the problem has `noise`.
        batch_size: simulations in a round. By default the rest of the budget makes 4 to 20 rounds.
        structure: "smooth", "counts", "independent", "series", "learnt" or "summaries", to state
            how the outputs are to be modelled. By default it is found from the simulations.
        embedding: a torch module, or a constructor of one, from outputs (n, ...) to features. It
            is trained to predict the parameters, and its predictions become the summaries.

    Examples:
        >>> problem = lfi.Problem({"mu": stats.norm()}, lambda mu, rng: rng.normal(mu, 0.1), 0.5)
        >>> method = lfi.EmulatedLikelihood(initial=15)
        >>> posterior = lfi.infer(problem, method, budget=19, seed=0, progress=False)
        >>> abs(posterior.map().item() - 0.5) < 0.1
        True
    """

    surrogate: Callable[[], Surrogate] | None = None
    acquisition: Callable[[Surrogate], AcquisitionFunction] | None = field(
        default=None, metadata={"may_change": True}
    )
    initial: int | None = None
    batch_size: int | None = None
    structure: str | None = None
    embedding: Callable[[], nn.Module] | nn.Module | None = None

    models_measurement = True

    capabilities = Capabilities(
        distance=False, tolerance=True, studies=True, most_simulations=MAX_SIMULATIONS
    )

    def __post_init__(self) -> None:
        if self.surrogate is not None:
            constructor("surrogate", self.surrogate, "lfi.surrogates.DeepGP")
        if self.acquisition is not None:
            constructor("acquisition", self.acquisition, "lfi.acquisition.Uniform")
        if self.initial is not None:
            checked_integer("initial", self.initial, least=2)
        if self.batch_size is not None:
            checked_integer("batch_size", self.batch_size)
        if self.structure not in (None, *STRUCTURES):
            raise ValueError(
                f"structure must be one of {STRUCTURES}, or None; got {self.structure!r}."
            )
        if self.embedding is not None:
            check_embedding(self.embedding)
        if self.surrogate is not None and (
            self.structure not in (None, "summaries") or self.embedding is not None
        ):
            raise ValueError(
                "surrogate models the summaries itself: leave out structure and embedding."
            )
        if self.embedding is not None and self.structure not in (None, "learnt"):
            raise ValueError("embedding gives learnt summaries: leave out structure.")

    def takes_varying_length(self, problem: Problem) -> bool:
        """Whether the output is a sample or events: as stated, or as the observation suggests."""
        if problem.study is not None:  # some of many samples look ordered by chance
            each = [own for own in problem.study.problems if own is not None]
            plain = all(
                own.noise is own.summary is None and not own.summariser.timed for own in each
            )
            return plain and 2 * sum(self._may_vary(own, events=False) for own in each) > len(each)
        return self._may_vary(problem, events=True)

    def _may_vary(self, problem: Problem, events: bool) -> bool:
        shape = problem.summariser.shape
        raw_output = problem.summary is None and problem.noise is None and not problem.iid
        vector_or_table = len(shape) in (1, 2)
        if not raw_output or problem.summariser.gaps is not None or not vector_or_table:
            return False
        summariser = problem.summariser
        keyed = summariser.labels is not None and summariser.labels.parts is not None
        events = events and not (summariser.timed or keyed) and self.embedding is None
        if self.structure == "independent" or (events and self.structure == "learnt"):
            return shape[0] > LEAST_DRAWS
        automatic = (self.structure, self.surrogate, self.embedding) == (None, None, None)
        rows = torch.from_numpy(problem.observed_summaries).view(shape[0], -1)
        return automatic and (looks_like_a_sample(rows) or (events and looks_like_events(rows)))

    def start(self, problem: Problem, setting: Setting) -> Learner:
        """Begin a run, or refuse a surrogate or an observation that the method cannot use."""
        if problem.iid and len(problem.observed_summaries) > MAX_DRAWS:
            raise ValueError(
                f"observed has {len(problem.observed_summaries):,} draws, and EmulatedLikelihood "
                f"takes at most {MAX_DRAWS:,}. Simulate whole data sets, with a summary= of them."
            )
        return (EmulatingLearner if problem.study is None else StudyLearner)(self, problem, setting)
