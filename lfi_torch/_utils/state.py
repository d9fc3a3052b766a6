"""What methods carry between batches: flat dictionaries of tensors, and when they last fitted."""

from collections.abc import Mapping

import torch
from numpy import ndarray
from torch import Tensor

_REFIT_GROWTH = 1.2  # with geometric spacing, all the refits cost a few times the last one


def prefixed(prefix: str, state: Mapping[str, Tensor]) -> dict[str, Tensor]:
    """`state`, with `prefix` in front of every key."""
    return {prefix + key: value for key, value in state.items()}


def under(prefix: str, state: Mapping[str, Tensor]) -> dict[str, Tensor]:
    """The entries of `state` whose keys start with `prefix`, without it."""
    return {key.removeprefix(prefix): v for key, v in state.items() if key.startswith(prefix)}


def to_arrays(state: Mapping[str, Tensor]) -> dict[str, ndarray]:
    """The tensors of `state` as arrays on the host, which is what a store takes."""
    return {key: value.detach().cpu().numpy() for key, value in state.items()}


def to_tensors(state: Mapping[str, ndarray]) -> dict[str, Tensor]:
    """Copies of a stored state's arrays, as tensors."""
    return {key: torch.tensor(value) for key, value in state.items()}


def refit_is_due(size: int, size_at_last_fit: int) -> bool:
    """Hyperparameters are fitted afresh whenever the data have grown by a fifth."""
    return size >= _REFIT_GROWTH * size_at_last_fit
