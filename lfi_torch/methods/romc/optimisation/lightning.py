"""A solver's iterations as a Lightning loop. Importing Lightning is slow, so import this lazily."""

from collections.abc import Callable, Sequence
from typing import Any, Protocol, TypeVar

import pytorch_lightning as pl
from torch import Tensor

from lfi_torch._utils.lightning import fit_quietly


class _SolverState(Protocol):
    """What the loop reads of a solver's state."""

    @property
    def active(self) -> Tensor:
        """The indices (m,) of the problems that are still being solved."""

    @property
    def squared_radii(self) -> Tensor:
        """Each problem's smallest squared radius (n,) so far."""


_State = TypeVar("_State", bound=_SolverState)


class _SolverLoop(pl.LightningModule):
    """Each batch is one `step` of every active problem. Callbacks find the result in `state`."""

    def __init__(self, step: Callable[[Any], Any], state: _SolverState, logged: bool) -> None:
        super().__init__()
        self.automatic_optimization = False
        self.step = step
        self.state = state
        self.logged = logged

    def training_step(self, _: int) -> None:
        self.state = self.step(self.state)
        if self.logged:  # logging takes longer than a small step
            self.log("active", float(len(self.state.active)), batch_size=1)
            self.log("median_square", float(self.state.squared_radii.median()), batch_size=1)
        if len(self.state.active) == 0:
            self.trainer.should_stop = True

    def configure_optimizers(self) -> None:
        return None


def iterate(
    step: Callable[[_State], _State], state: _State, steps: int, callbacks: Sequence[Any]
) -> _State:
    """Apply `step` at most `steps` times, until no problem is active or a callback stops it."""
    module = _SolverLoop(step, state, logged=bool(callbacks))
    fit_quietly(module, list(range(steps)), callbacks)
    return module.state  # type: ignore[return-value]
