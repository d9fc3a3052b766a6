"""Likelihood-free inference from a few hundred simulations.

Names load on first use, so that worker processes and the command line start without torch.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from lfi_torch import acquisition, distances, simulators, surrogates, tasks
    from lfi_torch.inference import Run, infer, load
    from lfi_torch.methods.bolfi import BOLFI
    from lfi_torch.methods.emulated.method import EmulatedLikelihood
    from lfi_torch.posterior.result import Posterior
    from lfi_torch.problem.prior import Prior
    from lfi_torch.problem.problem import Problem
    from lfi_torch.problem.simulations import Simulations

__version__ = "0.1.0"

__all__ = [
    "BOLFI",
    "EmulatedLikelihood",
    "Posterior",
    "Prior",
    "Problem",
    "Run",
    "Simulations",
    "acquisition",
    "distances",
    "infer",
    "load",
    "simulators",
    "surrogates",
    "tasks",
]

_HOMES = {
    "BOLFI": "methods.bolfi",
    "EmulatedLikelihood": "methods.emulated.method",
    "Posterior": "posterior.result",
    "Prior": "problem.prior",
    "Problem": "problem.problem",
    "Run": "inference",
    "Simulations": "problem.simulations",
    "infer": "inference",
    "load": "inference",
}


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
    if name in __all__:
        return import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
