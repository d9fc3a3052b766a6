"""A surrogate's fit as a Lightning module. Importing Lightning is slow, so import this lazily."""

from collections.abc import Iterator, Mapping
from typing import Any

import pytorch_lightning as pl
import torch
from torch import Tensor

from lfi_torch._utils.arguments import checked_integer
from lfi_torch._utils.randomness import seeded
from lfi_torch.surrogates.base import Surrogate
from lfi_torch.surrogates.descent import Processes


class SurrogateModule(pl.LightningModule):
    """Trains a surrogate, such as `DeepGP` or `posterior.emulator`, in place under your Trainer.

    A training step is one step of the surrogate's optimiser on its own loss, which is logged as
    `train_loss`. The fit ends when it has converged, unless the Trainer ends it first. The module
    holds the data, so call `trainer.fit(module)`. To resume, build it with the same arguments.

    Args:
        surrogate: new, or fitted, in which case training starts from that fit.
        x: inputs (n, d).
        y: outputs (n, k).
        validation: held-out `(x, y)`. Minus their mean log density is logged as `val_loss`.
        steps_per_epoch: steps between validations and checkpoints.
        seed: for the initial state, the batches and the draws.
    """

    def __init__(
        self,
        surrogate: Surrogate,
        x: Any,
        y: Any,
        *,
        validation: tuple[Any, Any] | None = None,
        steps_per_epoch: int = 100,
        seed: int = 0,
    ) -> None:
        super().__init__()
        if not isinstance(surrogate, Surrogate):
            raise TypeError(f"surrogate must be built, as in MDN(); got {surrogate!r}.")
        if not surrogate.descends:
            raise TypeError(
                f"This {type(surrogate).__name__} is not fitted by gradient steps alone, so a "
                "Trainer cannot train it. Call its fit(x, y), or use DeepGP with IWVI, MAF, MDN "
                "or ExactGP."
            )
        self.steps_per_epoch = checked_integer("steps_per_epoch", steps_per_epoch)
        x, y = surrogate._checked(x, y)
        self._validation = None if validation is None else surrogate._checked(*validation)
        if self._validation and [t.shape[1] for t in self._validation] != [x.shape[1], y.shape[1]]:
            raise ValueError("validation must be a pair (x, y) with the columns of x and y.")
        self.surrogate, self.descent = surrogate, surrogate._begin_descent(x, y, seeded(seed))

    def setup(self, stage: str) -> None:
        """Turn on the gradients of the weights that are trained."""
        if stage == "fit":  # DDP reads which parameters have gradients before the optimiser is made
            self.descent.enable_gradients(self.descent.optimiser())

    def configure_optimizers(self) -> torch.optim.Optimizer:
        """The optimiser that the surrogate's own `fit` uses."""
        return self.descent.optimiser()

    def train_dataloader(self) -> Any:
        """An empty batch for each step of an epoch."""
        return _Repeated((), self.steps_per_epoch)  # a step picks its own rows

    def val_dataloader(self) -> Any:
        """The validation pair as one batch, if there is one."""
        return [] if self._validation is None else _Repeated(self._validation, 1)

    def on_train_start(self) -> None:
        """Tell the fit which processes share it, and stop if it has finished."""
        self.descent.processes = Processes(self.global_rank, self.trainer.world_size, self._mean)
        self.trainer.should_stop |= self.descent.finished

    def training_step(self, batch: Any) -> Tensor:
        """The surrogate's own loss, logged as `train_loss`."""
        loss = self.descent.loss()
        self.log("train_loss", loss.detach(), prog_bar=True, batch_size=1)
        return loss

    def on_before_optimizer_step(self, optimizer: torch.optim.Optimizer) -> None:
        """Apply the surrogate's schedule of step sizes."""
        self.descent.before_step(optimizer)

    def optimizer_step(self, *args: Any, **kwargs: Any) -> None:
        """Step, and stop the Trainer once the fit has converged."""
        # Not in on_train_batch_end, which comes after a callback may have saved a checkpoint.
        super().optimizer_step(*args, **kwargs)
        self.descent.count_step()
        self.trainer.should_stop |= self.descent.finished

    def on_validation_start(self) -> None:
        """Make the surrogate predict from its present weights."""
        self.surrogate._prepare()

    def validation_step(self, batch: tuple[Tensor, Tensor]) -> None:
        """Log the mean negative log predictive density as `val_loss`."""
        x, y = batch
        loss = -self.surrogate.log_prob(y, x).mean()
        self.log("val_loss", loss, prog_bar=True, batch_size=len(x), sync_dist=True)

    def on_fit_end(self) -> None:
        """Leave the surrogate ready to predict."""
        self.descent.processes = Processes()
        self.zero_grad()
        self.requires_grad_(False)
        self.surrogate._prepare()

    def load_state_dict(self, state_dict: Mapping[str, Any], *args: Any, **kwargs: Any) -> Any:
        """Take up a checkpoint's `state_dict`, after which the surrogate predicts from it."""
        result = super().load_state_dict(state_dict, *args, **kwargs)
        self.surrogate._prepare()
        return result

    def _mean(self, value: Tensor) -> Tensor:
        return self.trainer.strategy.reduce(value.clone(), reduce_op="mean")


class _Repeated:
    """Unlike a DataLoader, it is not divided among the processes."""

    def __init__(self, batch: Any, count: int) -> None:
        self.batch, self.count = batch, count

    def __len__(self) -> int:
        return self.count

    def __iter__(self) -> Iterator[Any]:
        return iter([self.batch] * self.count)
