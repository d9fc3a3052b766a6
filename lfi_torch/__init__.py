"""Likelihood-free inference from a few hundred simulations.

Names load on first use, so that worker processes and the command line start without torch.
"""

from typing import TYPE_CHECKING

from lfi_torch._utils.lazy import lazy_names

if TYPE_CHECKING:
    from lfi_torch import (
        acquisition,
        avo,
        checks,
        distances,
        history,
        kernels,
        noise,
        plots,
        romc,
        simulators,
        surrogates,
        tasks,
    )
    from lfi_torch.inference import Run, infer, load
    from lfi_torch.methods.abc.rejection import RejectionABC
    from lfi_torch.methods.abc.smc import SMCABC
    from lfi_torch.methods.avo.method import AVO
    from lfi_torch.methods.bolfi.method import BOLFI
    from lfi_torch.methods.emulated.method import EmulatedLikelihood
    from lfi_torch.methods.history.method import HistoryMatching
    from lfi_torch.methods.kelfi.method import KELFI
    from lfi_torch.methods.neural_posterior import NeuralPosterior
    from lfi_torch.methods.romc.method import ROMC
    from lfi_torch.methods.synthetic.method import SyntheticLikelihood
    from lfi_torch.posterior.comparison import compare
    from lfi_torch.posterior.result import Posterior
    from lfi_torch.problem.experiments import Experiment, Varying
    from lfi_torch.problem.prior import Prior
    from lfi_torch.problem.problem import Problem
    from lfi_torch.problem.simulations import Simulations
    from lfi_torch.running.capabilities import Capabilities
    from lfi_torch.running.interface import Conductor, Learner, Method

__version__ = "0.1.0"

__all__ = [
    "AVO",
    "BOLFI",
    "KELFI",
    "ROMC",
    "SMCABC",
    "Capabilities",
    "Conductor",
    "EmulatedLikelihood",
    "Experiment",
    "HistoryMatching",
    "Learner",
    "Method",
    "NeuralPosterior",
    "Posterior",
    "Prior",
    "Problem",
    "RejectionABC",
    "Run",
    "Simulations",
    "SyntheticLikelihood",
    "Varying",
    "acquisition",
    "avo",
    "checks",
    "compare",
    "distances",
    "history",
    "infer",
    "kernels",
    "load",
    "noise",
    "plots",
    "romc",
    "simulators",
    "surrogates",
    "tasks",
]

__getattr__ = lazy_names(
    __name__,
    {
        "AVO": "methods.avo.method",
        "BOLFI": "methods.bolfi.method",
        "KELFI": "methods.kelfi.method",
        "ROMC": "methods.romc.method",
        "SMCABC": "methods.abc.smc",
        "Capabilities": "running.capabilities",
        "Conductor": "running.interface",
        "Learner": "running.interface",
        "Method": "running.interface",
        "EmulatedLikelihood": "methods.emulated.method",
        "HistoryMatching": "methods.history.method",
        "NeuralPosterior": "methods.neural_posterior",
        "Posterior": "posterior.result",
        "Experiment": "problem.experiments",
        "Varying": "problem.experiments",
        "Prior": "problem.prior",
        "Problem": "problem.problem",
        "RejectionABC": "methods.abc.rejection",
        "Run": "inference",
        "Simulations": "problem.simulations",
        "SyntheticLikelihood": "methods.synthetic.method",
        "acquisition": None,
        "avo": None,
        "checks": None,
        "compare": "posterior.comparison",
        "distances": None,
        "history": None,
        "infer": "inference",
        "kernels": None,
        "load": "inference",
        "noise": None,
        "plots": None,
        "romc": None,
        "simulators": None,
        "surrogates": None,
        "tasks": None,
    },
)


def __dir__() -> list[str]:
    return __all__
