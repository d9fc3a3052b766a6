"""Operations on tensors, and named tuples of tensors, whose first axis is a shared batch axis.

ROMC keeps all of its optimisation problems in one batch, with one row for each.
"""

from collections.abc import Sequence
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor

_Batch = TypeVar("_Batch", bound=tuple)


def take(batch: _Batch, rows: Tensor) -> _Batch:
    """Select the `rows` (m,) of every field."""
    return type(batch)(*(column[rows] for column in batch))


def put(batch: _Batch, rows: Tensor, new: _Batch) -> _Batch:
    """Return a copy of `batch` in which the `rows` (m,) are the m rows of `new`."""
    return type(batch)(*(old.index_copy(0, rows, part) for old, part in zip(batch, new)))


def join(batches: Sequence[_Batch], dim: int = 0) -> _Batch:
    """Concatenate the batches along `dim`, field by field."""
    return type(batches[0])(*(torch.cat(columns, dim) for columns in zip(*batches)))


def which(mask: Tensor) -> Tensor:
    """The indices (m,) at which `mask` (n,) is true."""
    return mask.nonzero()[:, 0]


def repeat_each(values: Tensor, count: int) -> Tensor:
    """Repeat each of `values` (n,) `count` times in succession, giving (n * count,)."""
    return values[:, None].expand(-1, count).reshape(-1)


def pick(values: Tensor, indices: Tensor) -> Tensor:
    """From each row of `values` (n, m, ...), select the entries at its `indices` (n, j)."""
    return values[torch.arange(len(values), device=values.device)[:, None], indices]


def first_of_each(values: Tensor) -> Tensor:
    """Whether (n,) each of the sorted `values` (n,) is the first with its value."""
    return torch.cat([torch.ones_like(values[:1], dtype=torch.bool), values[1:] != values[:-1]])


def matvec(matrices: Tensor, vectors: Tensor) -> Tensor:
    """The products (..., m) of `matrices` (..., m, d) and `vectors` (..., d)."""
    return (matrices @ vectors[..., None])[..., 0]


def quadratic_form(matrices: Tensor, vectors: Tensor) -> Tensor:
    """vᵀAv (..., m) for `matrices` A (..., d, d) and their `vectors` v (..., m, d)."""
    return ((vectors @ matrices) * vectors).sum(-1)


def to_arrays(batch: Any) -> dict[str, np.ndarray]:
    """The fields as arrays named "Class.field". Stored runs depend on both of those names."""
    return {f"{type(batch).__name__}.{k}": v.cpu().numpy() for k, v in batch._asdict().items()}


def from_arrays(kind: Any, arrays: dict[str, np.ndarray], device: str) -> Any:
    """Rebuild a named tuple of the class `kind` from the result of `to_arrays`."""
    columns = (arrays[f"{kind.__name__}.{name}"] for name in kind._fields)
    return kind(*(torch.tensor(column).to(device) for column in columns))
