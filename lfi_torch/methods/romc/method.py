"""Robust optimisation Monte Carlo (ROMC).

With its noise fixed by the seed i, the simulator is a deterministic function of θ, and so is its
distance gᵢ(θ) from the observation. Over n seeds, the ABC posterior at the threshold ε is about

    p(θ | y) ∝ p(θ) (1/n) Σᵢ 1[gᵢ(θ) ≤ ε].

ROMC minimises each gᵢ, and puts a bounding box with a proposal density q around every minimum
below ε. It then samples by importance: a draw from the box has the weight

    1[gᵢ(θ) ≤ ε] p(θ) / q(θ).

Plain optimisation Monte Carlo (OMC) keeps only the minimum, with the weight p(θ) / √det(JᵀJ) for
the Jacobian J of the summaries. That weight is unbounded where the simulator is flat.

References:
    Ikonomov and Gutmann (2020), Robust optimisation Monte Carlo. arXiv:1904.00670
    Gkolemis (2020), Extending the statistical software package Engine for Likelihood-Free
    Inference. MSc thesis, called "the thesis" in this package. arXiv:2011.03977
    Meeds and Welling (2015), Optimization Monte Carlo: efficient and embarrassingly parallel
    likelihood-free inference.
"""

from dataclasses import dataclass

from lfi_torch.methods.romc.budget import BudgetedStages
from lfi_torch.methods.romc.optimisation.objective import MIN_PILOT_COST, open_objective
from lfi_torch.methods.romc.optimisation.solvers import GaussNewton, as_solver
from lfi_torch.methods.romc.options import ROMCOptions
from lfi_torch.posterior.result import Posterior
from lfi_torch.problem.distances import euclidean
from lfi_torch.problem.problem import Problem
from lfi_torch.problem.simulations import Simulations
from lfi_torch.problem.simulators import Reparameterized
from lfi_torch.running.capabilities import Capabilities
from lfi_torch.running.interface import Conductor, Evaluator, Learner, Setting, TooFewSimulations

# The least budget after the pilot run, in finite-difference Jacobians: two seeds, from two starts
# each, with five steps for each start.
_MIN_LINEARISATIONS = 20
_TYPICAL_OVER_LEAST = 10  # a seed's usual cost, as a multiple of that of a linear simulator


@dataclass(frozen=True, kw_only=True)
class ROMC(ROMCOptions):
    """Robust optimisation Monte Carlo, for simulators whose noise a seed can fix.

    It solves one optimisation problem for each noise seed, all in one batch, and samples by
    importance around the optima. A stored run can continue with other `seeds`, `threshold`,
    `quantile`, `draws` or `omc`, and solves no seed twice.

    Args:
        seeds: the number of optimisation problems. By default, as many as the budget allows.
        threshold: ε, in the distance's units. By default it is chosen from the minimum distances.
        quantile: the least fraction of the seeds that an automatic threshold accepts. By default
            it falls as seeds are added.
        draws: the draws in each region. By default 16 to 200, or fewer if the budget is short.
        starts: the starting points for each seed. By default, as many as the first seeds need.
        solver: a constructor of a `lfi.romc.Solver`. The default is `lfi.romc.GaussNewton` for a
            smooth simulator, and `lfi.romc.BayesianOptimisation` for any other.
        regions: a constructor of a `lfi.romc.RegionBuilder`, which builds the bounding boxes.
        surrogate: a constructor of a local surrogate, such as `lfi.romc.Quadratic`, which accepts
            or rejects the draws in place of the simulator.
        omc: whether to stop at the optima, as plain OMC does.

    Examples:
        >>> import lfi_torch as lfi
        >>> problem = lfi.tasks.gaussian_2d().problem
        >>> method = lfi.ROMC(seeds=30, threshold=0.4, draws=10)
        >>> posterior = lfi.infer(problem, method, budget=5000, seed=0, progress=False)
        >>> posterior.distances.shape, posterior.sample(100, seed=0).shape
        (torch.Size([30]), torch.Size([100, 2]))
    """

    capabilities = Capabilities(iid=False, noise=False, old_simulations=False, ask_and_tell=False)

    def start(self, problem: Problem, setting: Setting) -> Learner:
        """Begin a run, or refuse options that do not suit the problem or the budget."""
        non_negative = problem.distance is None or problem.distance is euclidean
        if non_negative and self.threshold is not None and self.threshold < 0:
            raise ValueError(f"threshold must not be negative; got {self.threshold}.")
        solver = self.solver and as_solver(self.solver)
        if problem.prior.discrete.any() and (self.omc or isinstance(solver, GaussNewton)):
            raise ValueError(
                "GaussNewton and omc=True need derivatives, which integer parameters do not have. "
                "Leave those options out."
            )
        self._require_budget(problem, setting.budget)
        return _ROMCConductor(self, problem, setting)

    def _require_budget(self, problem: Problem, budget: int | None) -> None:
        d = problem.prior.dimension
        # At best a seed takes one linearisation and one step, and then two points in its region.
        solving = 2 if isinstance(problem.simulator, Reparameterized) else d + 2
        per_seed = solving if self.omc else solving + 2
        least = MIN_PILOT_COST + max(_MIN_LINEARISATIONS * (d + 1), (self.seeds or 0) * per_seed)
        if budget is not None and budget < least:
            asked = "ROMC" if self.seeds is None else f"seeds={self.seeds}"
            raise ValueError(
                f"budget={budget} is too small for {asked}, which needs at least {least:,} "
                f"simulations here, and usually about {_TYPICAL_OVER_LEAST * per_seed} for each "
                "seed. Raise the budget"
                + (
                    "."
                    if self.seeds is None
                    else ", or leave out seeds to use as many as it allows."
                )
            )


class _ROMCConductor(Conductor):
    """Connects the driver to a `BudgetedStages`, which needs the simulator to be built."""

    def __init__(self, options: ROMCOptions, problem: Problem, setting: Setting) -> None:
        self.options = options
        self.problem = problem
        self.setting = setting
        self.stages: BudgetedStages | None = None

    def conduct(self, evaluator: Evaluator) -> None:
        objective = open_objective(self.problem, evaluator, self.setting)
        self.stages = BudgetedStages(self.options, objective, self.setting)
        self.stages.run()

    def posterior(self, done: Simulations) -> Posterior:
        if self.stages is None or self.stages.solutions is None:
            raise TooFewSimulations(
                "ROMC has not finished solving any seed. Run it with lfi.infer, and give it more "
                "time or a larger budget."
            )
        return self.stages.posterior(self.stages.solutions, self.problem, done)
