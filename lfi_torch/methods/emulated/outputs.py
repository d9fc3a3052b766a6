"""An emulator of whole outputs, of which the likelihood may have seen only a part."""

from collections.abc import Collection

import numpy as np
import torch
from torch import Generator, Tensor

from lfi_torch.likelihoods.locality import local_weights
from lfi_torch.likelihoods.measured import Blanks
from lfi_torch.likelihoods.search import STRUCTURES, StructureSearch, few_summaries
from lfi_torch.likelihoods.term import Term
from lfi_torch.problem.labels import Labels
from lfi_torch.problem.measurement import copied, varied_columns
from lfi_torch.problem.noise.base import Noise
from lfi_torch.problem.prior import Prior
from lfi_torch.problem.problem import Problem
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


def random_outputs(
    prior: Prior,
    theta: Tensor,
    outputs: Tensor,
    typical: int | None,
    shape: tuple[int, ...],
    device: str,
    generator: Generator,
    unused: Collection[int] = (),
) -> Term | None:
    """A model of all of a random simulator's `outputs` (n, k); None if they are constant.

    It is most accurate near the row `typical`. With none, each row is its own observation.
    """
    observed = outputs if typical is None else outputs[typical, None]
    if typical is None:
        theta = torch.cat([theta, torch.arange(len(theta))[:, None]], 1)
    options = device, True, generator, unused, typical is None
    search = StructureSearch(prior, theta, outputs, observed, shape, *options)
    few = few_summaries(outputs.shape[1], search.x.shape[1])
    left_out = ["learnt"] if few else ["learnt", "summaries"]
    return search.best([name for name in STRUCTURES if name not in left_out])


def whole_noise(problem: Problem, labels: Labels) -> Noise:
    """The `problem`'s noise, for every entry of an output with these `labels`."""
    assert problem.noise is not None
    alignment = problem.summariser.aligner(labels)
    # A gap that the output lacks has no place of its own, so it shares a neighbour's.
    placed = np.flatnonzero(~alignment.lacking)
    neighbours = placed[
        np.searchsorted(placed, range(len(alignment.left))).clip(max=len(placed) - 1)
    ]
    return problem.noise.on_outputs(problem.prior, labels, alignment.nearest[neighbours])


def with_labels_kept(draws: Tensor, problem: Problem, labels: Labels, outputs: Tensor) -> Tensor:
    """`draws` (n, k), exact in the columns that label the rows of all the `outputs` (m, k)."""
    values, own = outputs.numpy(), problem.summariser.aligner.labels
    columns = [places for _, places in labels.time_columns]
    fixed = copied(columns, values[0], values).all(0)
    if labels == own and len(observed := np.atleast_2d(problem.observed_summaries)[0]) == own.size:
        fixed |= copied(varied_columns(own, observed).values(), observed, values).all(0)
    return torch.where(torch.from_numpy(fixed), outputs[0], draws)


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
