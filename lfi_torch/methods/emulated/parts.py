"""How stored outputs are read: the parts of a dict, and outputs whose length varies."""

import numpy as np
import torch
from torch import Tensor

from lfi_torch.problem.alignment import align
from lfi_torch.problem.labels import labels_in
from lfi_torch.problem.samples import unpack
from lfi_torch.problem.simulations import Simulations
from lfi_torch.problem.summaries import Summariser
from lfi_torch.surrogates.pooled.layout import MOST_VARIABLES

_LONGEST = 4  # times the observed length; a longer output is too unlike the data to need its end


def parts_of(summariser: Summariser) -> tuple[tuple[int, ...], list[Tensor]]:
    """The shape in which to read an output, and the flat places of each of its parts.

    A dict's vectors of one length are the columns of a table. An array has no parts.
    """
    labels = summariser.labels
    if labels is None or labels.parts is None:
        return summariser.shape, []
    columns: dict[int, list[Tensor]] = {}
    parts = []
    for own, places in labels.by_key().values():
        if len(own.shape) == 1 and own.size > MOST_VARIABLES:
            columns.setdefault(own.size, []).append(torch.from_numpy(places))
        else:
            parts.append(torch.from_numpy(places).view(own.shape or (1,)))
    for group in columns.values():
        parts += [torch.stack(group).squeeze(0)] if len(group) <= MOST_VARIABLES else group
    return tuple(parts[0].shape) if len(parts) == 1 else summariser.shape, parts


def unthinned(done: Simulations, summariser: Summariser, observed: Tensor) -> tuple[Tensor, Tensor]:
    """The successes' outputs (n, k) and `observed` (1, k), padded with NaN to one length."""
    rows, shape, own = (~done.failed).nonzero()[:, 0], summariser.shape, summariser.aligner.labels
    draws, lengths = unpack(done.summaries[rows].numpy(), shape)
    step = summariser.size // shape[0]
    length = max(shape[0], min(int(lengths.max()), _LONGEST * shape[0]))
    table = np.full((len(rows) + 1, length * step), np.nan)
    table[:, : summariser.size] = np.vstack([draws, observed.numpy()])
    for place, row in enumerate(rows.tolist()):
        if row in done.whole and done.whole[row][1].size:
            labels, values = labels_in(done.whole[row][0]), done.whole[row][1]
            alignment = align(own.with_rows(labels.shape[0]), labels.plain, summariser.align)
            values = alignment(values[None])[0, : length * step]
            table[place, : len(values)] = values
    thinned = (~np.isnan(table[:-1])).sum(1) < np.minimum(lengths, length) * step
    if (thinned & (lengths <= _LONGEST * shape[0])).any():
        raise ValueError(
            "These simulations vary in length, and were kept only in part, as a CSV file keeps "
            "them. Their order matters, so resume the run in its directory, or give simulations= "
            "the posterior's own."
        )
    return torch.from_numpy(table[:-1]), torch.from_numpy(table[-1:])
