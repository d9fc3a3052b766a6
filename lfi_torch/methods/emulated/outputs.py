"""An emulator of whole outputs, of which the likelihood may have seen only a part."""

import torch
from torch import Generator, Tensor

from lfi_torch.likelihoods.locality import local_weights
from lfi_torch.likelihoods.measured import Blanks
from lfi_torch.problem.simulations import Simulations
from lfi_torch.surrogates.base import Surrogate
from lfi_torch.surrogates.gp.principal import PrincipalComponentGP
from lfi_torch.surrogates.inputs import InputWarp
from lfi_torch.surrogates.transforms import Scale, possible_scales
from lfi_torch.surrogates.wrapped import Wrapped

_NEAR_SHARE = 0.4  # of the simulations, which count fully, as they do for the likelihood
_UNITS_PER_SD = 100  # how finely each output's range near the posterior is resolved
_LEAST_SHARE = 1e-4  # of an output's sd over all the simulations, as a floor for its unit


def complete(done: Simulations) -> tuple[Tensor, Tensor]:
    """A mask (n,) of the successes with every output that most have, and those rows (m, k).

    So one run that stopped early does not cost the others their last outputs. The outputs that
    most runs lack are NaN throughout.
    """
    missing = ~done.summaries.isfinite()
    shares = missing[~done.failed].double().mean(0)
    for most in (0.5, 0.25, 0.1, 0.0):
        rows = ~done.failed & ~missing[:, shares <= most].any(1)
        if 2 * rows.sum() >= (~done.failed).sum():
            break
    return rows, done.summaries[rows].masked_fill(shares > most, torch.nan)


class OutputEmulator:
    """Emulates noise-free `outputs` (n, k) at `theta` (n, d), each to its own precision.

    The stated noise cannot set that precision, since it says nothing of unobserved quantities.

    Args:
        misfits: (n,), each simulation's χ² above the least, which says how much it counts.
    """

    def __init__(self, inputs: InputWarp, theta: Tensor, outputs: Tensor, misfits: Tensor) -> None:
        self._blanks = Blanks(outputs.isnan().any(0).cpu())
        self._data, filled = (theta, outputs), self._blanks(outputs.cpu()).to(theta)
        weights = local_weights(misfits, inputs.size, _NEAR_SHARE)
        near = (weights >= 0.5).to(theta.device)
        sizes = filled[near].std(0).clamp_min(1e-300)

        def fitted(scale: Scale) -> tuple[float, PrincipalComponentGP]:
            values = scale.to(filled)(filled)
            unit = (values[near].std(0) / _UNITS_PER_SD).maximum(_LEAST_SHARE * values.std(0))
            gp = PrincipalComponentGP(scale=scale, unit=unit.where(unit > 0, 1e-12), inputs=inputs)
            gp.fit(theta, filled, None, weights)
            errors = (gp.decoded(gp.latent_held_out()[0]) - filled)[near] / sizes
            return float(errors.abs().nan_to_num(1).clamp(max=1).mean()), gp

        self._gp = min(map(fitted, possible_scales(filled)), key=lambda fit: fit[0])[1]

    def emulator(self) -> Surrogate:
        """The surrogate, with NaN for any outputs that the simulator left empty."""
        if not self._blanks.empty.any():
            return self._gp
        blanks = Blanks(self._blanks.empty).to(self._data[0].device)
        return Wrapped(self._gp, outputs=blanks).adopt(*self._data)

    def draw_outputs(self, theta: Tensor, generator: Generator) -> Tensor:
        """Outputs (n, k) at `theta`, with the surrogate's error."""
        return self._blanks.inverse(self._gp.sample(theta, 1, generator)[0].cpu())
