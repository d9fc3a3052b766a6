"""K-fold cross-validation of a fitted surrogate."""

import copy

import torch
from torch import Generator, Tensor

from lfi_torch._utils.numerics import one_thread
from lfi_torch.surrogates.base import Surrogate

FOLDS = 3  # each costs an update of the surrogate
_DRAWS = 199  # a value then has one of 200 ranks among its draws


@one_thread()
def held_out_draws(model: Surrogate, rows: Tensor, generator: Generator) -> Tensor:
    """Predictive draws (s, len(rows), k) of those training rows, each from a refit without it."""
    x, y = model.train_x, model.train_y
    draws = torch.empty(_DRAWS, len(rows), y.shape[1], dtype=y.dtype)
    for fold in range(min(FOLDS, len(rows))):
        hidden = rows[fold::FOLDS]
        kept = (~torch.isin(torch.arange(len(x)), hidden)).nonzero()[:, 0].to(x.device)
        refit = copy.deepcopy(model).update(x[kept], y[kept], generator)
        draws[:, fold::FOLDS] = refit.sample(x[hidden.to(x.device)], _DRAWS, generator).cpu()
    return draws
