"""Surrogate models of p(y | x), learnt from a few simulations, with their own uncertainty."""

from typing import TYPE_CHECKING

from lfi_torch._utils.lazy import lazy_names
from lfi_torch.surrogates.base import Surrogate
from lfi_torch.surrogates.deep.model import DeepGP
from lfi_torch.surrogates.deep.sghmc import SGHMC
from lfi_torch.surrogates.deep.variational import IWVI
from lfi_torch.surrogates.gaussian import GaussianSurrogate
from lfi_torch.surrogates.gp.bayesian import BayesianGP
from lfi_torch.surrogates.gp.counts import CountGP
from lfi_torch.surrogates.gp.exact import ExactGP
from lfi_torch.surrogates.gp.flexible import FlexibleGP
from lfi_torch.surrogates.gp.hyperparameters import CCD, NUTS
from lfi_torch.surrogates.gp.latent import LatentGP
from lfi_torch.surrogates.gp.noisy import NoisyComponentGP
from lfi_torch.surrogates.gp.principal import PrincipalComponentGP
from lfi_torch.surrogates.neural.model import MAF, MDN
from lfi_torch.surrogates.neural.settings import Training
from lfi_torch.surrogates.pooled.density import PooledDensity
from lfi_torch.surrogates.transforms import SoftLog

if TYPE_CHECKING:
    from lfi_torch.surrogates.lightning import SurrogateModule

__all__ = [
    "CCD",
    "IWVI",
    "MAF",
    "MDN",
    "NUTS",
    "SGHMC",
    "BayesianGP",
    "CountGP",
    "DeepGP",
    "ExactGP",
    "FlexibleGP",
    "GaussianSurrogate",
    "LatentGP",
    "NoisyComponentGP",
    "PooledDensity",
    "PrincipalComponentGP",
    "SoftLog",
    "Surrogate",
    "SurrogateModule",
    "Training",
]

# It loads Lightning, which takes seconds.
__getattr__ = lazy_names("lfi_torch.surrogates", {"SurrogateModule": "lightning"})
