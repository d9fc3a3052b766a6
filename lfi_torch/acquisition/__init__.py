"""Rules that choose the next simulation. Each is a BoTorch acquisition function, to maximise."""

from lfi_torch.acquisition.improvement import EI, PI
from lfi_torch.acquisition.lcb import LCB
from lfi_torch.acquisition.owen import owens_t
from lfi_torch.acquisition.tempered import TemperedPosterior
from lfi_torch.acquisition.uniform import Uniform
from lfi_torch.acquisition.variance import ExpDiffVar, ExpIntVar, MaxVar, RandMaxVar

__all__ = [
    "EI",
    "LCB",
    "PI",
    "ExpDiffVar",
    "ExpIntVar",
    "MaxVar",
    "RandMaxVar",
    "TemperedPosterior",
    "Uniform",
    "owens_t",
]
