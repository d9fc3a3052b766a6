"""How a neural surrogate is trained."""

from dataclasses import dataclass

import torch
from torch import Tensor

from lfi_torch._utils.arguments import checked_integer, finite_number

_GOLDEN = (5**0.5 - 1) / 2  # its multiples modulo 1 spread evenly, however many are taken


class _Part:
    """Config files give a dataclass its `class_path`, as for other parts, only if it has a base."""


@dataclass(frozen=True, kw_only=True)
class Training(_Part):
    """Training settings for a `MAF` or an `MDN`: Adam, with early stopping.

    Args:
        learning_rate: Adam's step size.
        batch_size: the most rows in one step.
        epochs: the most passes through the data. By default only early stopping ends a fit.
        weight_decay: the coefficient λ of the penalty ½ λ |weights|² on the mean loss. By default
            it falls as 1 / rows.
        validation: the share of the rows that each member holds out. With 0 there is no early
            stopping, and all the `epochs` are run.
        patience: checks in a row without progress on those rows that end the fit, or three times
            as many on a plateau, where the loss has not risen. Checks are 20 steps apart.
    """

    learning_rate: float = 0.02
    batch_size: int = 64
    epochs: int | None = None
    weight_decay: float | None = None
    validation: float = 0.2
    patience: int = 4

    def __post_init__(self) -> None:
        checked_integer("batch_size", self.batch_size)
        checked_integer("patience", self.patience)
        if finite_number("learning_rate", self.learning_rate, above=0) > 1:
            raise ValueError(f"learning_rate must be at most 1; got {self.learning_rate}.")
        if self.weight_decay is not None and finite_number("weight_decay", self.weight_decay) < 0:
            raise ValueError(f"weight_decay must be at least 0; got {self.weight_decay}.")
        if not 0 <= finite_number("validation", self.validation) <= 0.5:
            raise ValueError(f"validation is a share, from 0 to 0.5; got {self.validation}.")
        if self.epochs is not None:
            checked_integer("epochs", self.epochs)
        elif self.validation == 0:
            raise ValueError("validation=0 turns early stopping off, so give epochs= too.")

    def held_out(self, members: int, n: int) -> Tensor:
        """Which rows (members, n) each member validates on.

        A row keeps its role as rows are added, so a refit never validates on a row it trained on.
        The golden ratio has no period that a space-filling design could share.
        """
        offsets = torch.arange(members).double()[:, None] / members
        held_out = (_GOLDEN * torch.arange(n).double() + offsets) % 1 < self.validation
        return held_out & ~held_out.all(1, keepdim=True)
