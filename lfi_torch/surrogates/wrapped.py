"""Any surrogate, behind maps of its inputs and outputs, so that it works in the user's units."""

from functools import partial
from typing import Any, Self

from torch import Generator, Tensor

from lfi_torch.surrogates.base import Surrogate, checked_data
from lfi_torch.surrogates.descent import Descent, OwnSteps
from lfi_torch.surrogates.posteriors import mapped
from lfi_torch.surrogates.transforms import Transform

_UPDATES = 10  # under a Trainer, of a surrogate that has no finer steps


class Wrapped(Surrogate):
    """A surrogate of y given x, whose `model` sees `inputs(x)` and `outputs(y)`.

    Unlike under a surrogate's own `transform=`, the BoTorch posterior is in the units of y.
    """

    descends = True

    def __init__(
        self, model: Surrogate, inputs: Transform | None = None, outputs: Transform | None = None
    ) -> None:
        super().__init__()
        self.model = model
        self.x_scaling, self.y_scaling = inputs or Transform(), outputs or Transform()
        self.members = model.members

    def adopt(self, x: Tensor, y: Tensor) -> Self:
        """Take `x` (n, d) and `y` (n, k) as the data to which the model has been fitted already."""
        self.register_buffer("train_x", x)
        self.register_buffer("train_y", y)
        self.y_scaling.adapt(y)
        return self

    def _checked(self, x: Any, y: Any) -> tuple[Tensor, Tensor]:
        return checked_data(x, y, gaps=True)  # the model checks the columns that it is given

    def _build(self, x: Tensor, y: Tensor, generator: Generator) -> None:
        self.model._start(*self.model._checked(x, y), generator)

    def _train(self, x: Tensor, y: Tensor, generator: Generator, thorough: bool) -> None:
        (self.model.fit if thorough else self.model.update)(x, y, generator)

    def _descent(self, x: Tensor, y: Tensor, generator: Generator) -> Descent:
        model = self.model
        if model.descends:
            return model._begin_descent(*model._checked(x, y), generator)
        model.update(x, y, generator)

        def step(generator: Generator) -> bool:
            model.update(self.x_scaling(self.train_x), self.y_scaling(self.train_y), generator)
            return False

        def loss() -> Tensor:
            return -self.log_prob(self.train_y, self.train_x).mean()

        return OwnSteps(x, y, generator, _UPDATES, loss, step)

    def _prepare(self) -> None:
        self.model._prepare()

    def _log_prob(self, y: Tensor, x: Tensor) -> Tensor:
        return self.model.log_prob(y, x)

    def _sample(self, x: Tensor, n: int, generator: Generator) -> Tensor:
        return self.model.sample(x, n, generator)

    def _fixed_draws(self, x: Tensor) -> Tensor:
        return self.model.transform.inverse(self.model.fixed_draws(x))

    def _member_draws(self, x: Tensor) -> Tensor:
        return self.model.transform.inverse(self.model.member_draws(x))

    def _posterior(self, X: Tensor, observation_noise: bool) -> Any:
        def outputs(draws: Tensor) -> Tensor:
            return self.y_scaling.inverse(self.model.transform.inverse(draws))

        at = partial(self.model.posterior, observation_noise=observation_noise)
        return mapped(at, self.x_scaling(X), outputs, self.num_outputs)
