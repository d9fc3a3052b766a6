"""Measurement error, for `lfi.Problem(..., noise=)`.

Each argument is a number, an array shaped like the simulator's output, a parameter's name, or a
list of names with one for each output. A parameter that is named is inferred with the rest.
"""

from lfi_torch.problem.noise.base import IndependentNoise
from lfi_torch.problem.noise.gaussian import LogNormal, Normal
from lfi_torch.problem.noise.independent import Binomial, NegativeBinomial, Poisson, StudentT

__all__ = [
    "Binomial",
    "IndependentNoise",
    "LogNormal",
    "NegativeBinomial",
    "Normal",
    "Poisson",
    "StudentT",
]
