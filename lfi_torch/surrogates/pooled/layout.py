"""How a flat output is read as steps of several variables."""

from typing import NamedTuple

from torch import Tensor


class Layout(NamedTuple):
    """Flat outputs as steps of so many `variables`, which are interleaved or come in `blocks`."""

    variables: int = 1
    blocks: bool = False

    def arrange(self, flat: Tensor) -> Tensor:
        """From (n, k) to (n, steps, variables)."""
        if self.blocks:
            return flat.reshape(len(flat), self.variables, -1).mT
        return flat.reshape(len(flat), -1, self.variables)

    def flatten(self, arranged: Tensor) -> Tensor:
        """From (n, steps, variables) back to (n, k)."""
        return (arranged.mT if self.blocks else arranged).flatten(1)
