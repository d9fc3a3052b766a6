"""What turns a density of the modelled columns into a probability of the data as they were given.

`preparation` drops constant and redundant outputs, and spreads discrete values over their cells.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from lfi_torch.posterior.evidence import CONSTANT, DENSITY, INTEGER, POINT_MASS, REDUNDANT
from lfi_torch.posterior.unsupported import Unsupported
from lfi_torch.summaries.preparation import cell_widths, lattice_step


class Normalisation(NamedTuple):
    """How a fitted log-likelihood relates to the log probability of the data, in the user's units.

    Attributes:
        offset: what must be added to it.
        variance: of that sum's error near the posterior, apart from the emulated means' error.
        kinds: a letter from `posterior.evidence` for each column of the data.
    """

    offset: float
    variance: float
    kinds: str


def sample_space(outputs: Tensor, observed: Tensor, modelled: Tensor) -> tuple[str, float]:
    """The kind of each observed column, and the total log width of the observed values' cells.

    Args:
        outputs: (n, k), of the simulations.
        observed: (m, k), with NaN at the gaps.
        modelled: (c,), the columns that the likelihood covers.
    """
    kinds, log_cells, covered = [], 0.0, set(modelled.tolist())
    for j in (~observed.isnan().all(0)).nonzero()[:, 0].tolist():
        column, seen = outputs[:, j], observed[:, j]
        step = lattice_step(column)
        if j not in covered:
            constant = bool((column == column[0]).all())
            if constant and not torch.allclose(seen, column[0], 1e-6, 0):
                raise Unsupported(
                    f"Output {j} is {column[0]:g} in every simulation, but was observed as "
                    f"{seen[0]:g}, so its probability cannot be estimated. Leave it out with a "
                    "summary=, or give the problem a noise=."
                )
            kinds.append(CONSTANT if constant else REDUNDANT)
            continue
        widths = cell_widths(seen, column, step)
        integers = torch.equal(column, column.round())
        if integers and not torch.equal(seen, seen.round()):
            raise Unsupported(
                f"Output {j} is an integer in every simulation, but not in observed, so the model "
                "cannot produce the data. Give the problem a noise=."
            )
        kinds.append(INTEGER if integers else POINT_MASS if (widths > 0).any() else DENSITY)
        log_cells += float(widths[widths > 0].log().sum())
    return "".join(kinds), log_cells
