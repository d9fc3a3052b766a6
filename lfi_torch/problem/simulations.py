"""A table of finished simulations."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from lfi_torch.problem.arrays import as_array, require_finite


class Simulations:
    """Parameters and the summaries that they gave.

    Args:
        theta: (n, d), in the user's units. The columns of a dict or a pandas table are matched
            to the prior by name; those of an array by `names`, or else by position.
        summaries: (n, k). A row with NaN or infinity is a failed simulation.
        names: the d parameters' names.
        errors: row number -> why that simulation failed.

    Attributes:
        theta: float64 tensor (n, d).
        summaries: float64 tensor (n, k), NaN where failed.
        failed: bool tensor (n,).
    """

    def __init__(
        self,
        theta: Any,
        summaries: Any,
        *,
        names: Sequence[str] | None = None,
        errors: Mapping[int, str] | None = None,
    ) -> None:
        if isinstance(theta, Mapping) or hasattr(theta, "columns"):
            names = list(theta) if names is None else names
            theta = np.column_stack([as_array(theta[name], f"theta[{name!r}]") for name in names])
        self.theta, self.summaries = _table(theta, "theta"), _table(summaries, "summaries")
        require_finite(self.theta.numpy(), "theta", "Drop that row.")
        if len(self.theta) != len(self.summaries):
            raise ValueError(
                f"theta has {len(self.theta)} rows and summaries has {len(self.summaries)}: "
                "give one row of each for every simulation."
            )
        self.names = None if names is None else [str(name) for name in names]
        if self.names is not None and len(self.names) != self.theta.shape[1]:
            raise ValueError(
                f"names {self.names} do not fit theta's {self.theta.shape[1]} columns."
            )
        self.failed = ~self.summaries.isfinite().all(1)
        self.summaries[self.failed] = torch.nan
        self.errors = dict(errors or {})

    def __len__(self) -> int:
        return len(self.theta)

    def __repr__(self) -> str:
        return f"Simulations({len(self)} rows, {int(self.failed.sum())} failed)"

    def matched(self, names: Sequence[str], size: int) -> "Simulations":
        """These simulations with columns in the order of `names`, and `size` summaries."""
        own = list(names) if self.names is None else self.names
        if self.theta.shape[1] != len(own):
            raise ValueError(
                f"simulations has {self.theta.shape[1]} parameters, but the prior has {own}."
            )
        if sorted(own) != sorted(names):
            raise ValueError(
                f"simulations has parameters {own}, but the prior has {list(names)}. "
                "Name the columns as the prior does."
            )
        if self.summaries.shape[1] != size:
            raise ValueError(
                f"simulations has {self.summaries.shape[1]} summaries a row, but observed has "
                f"{size}. Summarise both in the same way."
            )
        theta = self.theta[:, [own.index(name) for name in names]]
        return Simulations(theta, self.summaries, names=names, errors=self.errors)


def _table(value: Any, name: str) -> Tensor:
    array = as_array(value, name)
    if array.ndim == 0:
        raise ValueError(f"{name} must have one row for each simulation; got a single number.")
    width = int(np.prod(array.shape[1:]))
    return torch.from_numpy(np.ascontiguousarray(array.reshape(len(array), width)))
