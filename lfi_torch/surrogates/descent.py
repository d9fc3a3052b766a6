"""A surrogate's fit by gradient descent, cut into steps that any loop can take.

`Descent.run` is the plain loop that `fit` uses, and `lightning.SurrogateModule` takes the same
steps under a Trainer. A step's random numbers depend only on the seed and the step's number, so a
fit that is resumed from its `state_dict` equals an unbroken one.
"""

import math
from abc import abstractmethod
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Generator, Tensor, nn

from lfi_torch._utils.numerics import end_step
from lfi_torch._utils.randomness import next_seed, seeded

_MOST_STALLS = 4  # by then the rates are a sixteenth of the first, and little moves


class Processes(NamedTuple):
    """This process's place among those that share a fit. `mean` averages a tensor over them."""

    rank: int = 0
    size: int = 1
    mean: Callable[[Tensor], Tensor] = lambda value: value

    def share(self, rows: Tensor) -> Tensor:
        """This process's part of the last axis of `rows`."""
        return rows if self.size == 1 else rows[..., self.rank :: self.size]


class Descent(nn.Module):
    """A loss, its optimiser, and what is done around each step, for `x` (n, d) and `y` (n, k).

    Attributes:
        progress: the numbers that a resumed fit needs, besides the parameters and buffers.
    """

    x: Tensor
    y: Tensor

    def __init__(self, x: Tensor, y: Tensor, generator: Generator, most_steps: int) -> None:
        super().__init__()
        self.register_buffer("x", x, persistent=False)
        self.register_buffer("y", y, persistent=False)
        self.most_steps = most_steps
        self.processes = Processes()
        self.progress: dict[str, Any] = {"seed": next_seed(generator), "steps": 0, "done": False}

    @property
    def steps(self) -> int:
        """The number of steps taken so far."""
        return self.progress["steps"]

    @property
    def finished(self) -> bool:
        """Whether the fit has converged or has used all of its steps."""
        return self.progress["done"] or self.steps >= self.most_steps

    @abstractmethod
    def optimiser(self) -> torch.optim.Optimizer:
        """A new optimiser of the parameters that this fit trains."""

    @abstractmethod
    def loss(self) -> Tensor:
        """The next step's loss. Its mean over the processes is that of the whole batch."""

    def before_step(self, optimiser: torch.optim.Optimizer) -> None:
        """Adjust the gradients or the step sizes."""

    @abstractmethod
    def after_step(self) -> None:
        """Finish the step that `steps` now counts, and set `progress["done"]` on convergence."""

    def count_step(self) -> None:
        """Count the optimiser's last step, and call `after_step`."""
        self.progress["steps"] += 1
        with torch.no_grad():
            self.after_step()
        end_step(self.x)

    def enable_gradients(self, optimiser: torch.optim.Optimizer) -> None:
        """Turn gradients on for `optimiser`'s parameters alone."""
        self.requires_grad_(False)
        for group in optimiser.param_groups:
            for parameter in group["params"]:
                parameter.requires_grad_(True)

    def run(self) -> int:
        """Take all the remaining steps, and return how many have been taken."""
        optimiser = self.optimiser()
        self.enable_gradients(optimiser)
        while not self.finished:
            optimiser.zero_grad()
            self.loss().backward()
            self.before_step(optimiser)
            optimiser.step()
            self.count_step()
        optimiser.zero_grad()
        return self.steps

    def adam(self, parameters: Any, rate: float, **options: Any) -> torch.optim.Adam:
        """Adam with step size `rate`, and settings that suit short fits."""
        # Fits are short, so the squared gradients are remembered for 100 steps and not 1,000.
        fused = self.x.device.type in ("cpu", "cuda")
        return torch.optim.Adam(parameters, rate, betas=(0.9, 0.99), fused=fused, **options)

    def get_extra_state(self) -> dict[str, Any]:
        """`progress`, for torch to put in the `state_dict`."""
        return dict(self.progress)

    def set_extra_state(self, state: dict[str, Any]) -> None:
        """Restore `progress` from a `state_dict`."""
        self.progress = dict(state)


class OwnSteps(Descent):
    """A fit whose steps are not those of a torch optimiser, such as Newton's method or EM.

    Each process takes the whole step. The optimiser moves nothing: it only lets a Trainer count.

    Args:
        loss: gives the present loss.
        step: takes one step with the given random numbers, and says whether the fit has converged.
    """

    def __init__(
        self,
        x: Tensor,
        y: Tensor,
        generator: Generator,
        most_steps: int,
        loss: Callable[[], Tensor],
        step: Callable[[Generator], bool],
    ) -> None:
        super().__init__(x, y, generator, most_steps)
        self._loss, self._step = loss, step
        self.placeholder = nn.Parameter(x.new_zeros(()))

    def optimiser(self) -> torch.optim.Optimizer:
        """An optimiser of the placeholder alone."""
        return torch.optim.SGD([self.placeholder], lr=0.0)

    def loss(self) -> Tensor:
        """The surrogate's own loss, before the step."""
        return self._loss().detach() + self.placeholder

    def after_step(self) -> None:
        """Take the surrogate's own step."""
        self.progress["done"] = self._step(seeded(self.progress["seed"], self.steps))


class AnnealedDescent(Descent):
    """Halves its step sizes whenever the loss stalls, and ends when it has stalled a few times.

    Args:
        tolerance: the least fall in the mean loss, from one window of steps to the next, that is
            not a stall. With None nothing is.
        window: steps over which the loss is averaged before it is judged.
    """

    window_total: Tensor

    def __init__(
        self,
        x: Tensor,
        y: Tensor,
        generator: Generator,
        most_steps: int,
        tolerance: float | None,
        window: int,
    ) -> None:
        super().__init__(x, y, generator, most_steps)
        self.tolerance = tolerance
        self.window = window
        self.register_buffer("window_total", x.new_zeros(()))
        self.progress |= {"lowest": math.inf, "stalls": 0}

    @property
    def annealing(self) -> float:
        """The factor on the step sizes."""
        return 0.5 ** self.progress["stalls"]

    def record(self, loss: Tensor) -> None:
        """Note the last step's `loss`. Only a window's last step waits for the device."""
        self.window_total = self.window_total + self.processes.mean(loss)
        if self.steps % self.window:
            return
        mean = float(self.window_total) / self.window
        self.window_total = torch.zeros_like(loss)
        if not math.isfinite(mean):
            raise FloatingPointError(
                f"The loss became {mean} by step {self.steps}: a Cholesky factorisation failed, "
                "or training diverged. Lower the step sizes."
            )
        if self.tolerance is not None and mean > self.progress["lowest"] - self.tolerance:
            self.progress["stalls"] += 1
        self.progress["lowest"] = min(self.progress["lowest"], mean)
        self.progress["done"] = self.progress["stalls"] >= _MOST_STALLS
