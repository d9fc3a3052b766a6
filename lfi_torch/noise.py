"""Measurement error, for `lfi.Problem(..., noise=)`.

Each argument is a number, an array shaped like the simulator's output, a parameter's name, or a
list of names with one for each output. A parameter that is named is inferred with the rest.
A dict gives each of an output's keys or columns its own model.
"""

from lfi_torch.problem.noise.base import IndependentNoise
from lfi_torch.problem.noise.counts import Binomial, NegativeBinomial, Poisson
from lfi_torch.problem.noise.gaussian import BoxCox, LogNormal, Normal
from lfi_torch.problem.noise.student import StudentT

__all__ = [
    "Binomial",
    "BoxCox",
    "IndependentNoise",
    "LogNormal",
    "NegativeBinomial",
    "Normal",
    "Poisson",
    "StudentT",
]
