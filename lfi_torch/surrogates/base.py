"""The interface that every surrogate shares, and the scaling of its data."""

import warnings
from abc import abstractmethod
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, Self

import torch
from botorch.models.model import Model
from botorch.posteriors import Posterior
from linear_operator.utils.errors import NanError, NotPSDError
from torch import Generator, Tensor

from lfi_torch._utils.arguments import checked_integer, constructor
from lfi_torch._utils.numerics import one_thread
from lfi_torch._utils.randomness import seeded
from lfi_torch.surrogates.descent import Descent
from lfi_torch.surrogates.posteriors import transformed
from lfi_torch.surrogates.transforms import Standardise, Transform

NUMERICAL_FAULTS = FloatingPointError, NanError, NotPSDError, torch.linalg.LinAlgError


class Surrogate(Model):
    """A model of p(y | x), built without data and then fitted. It is also a BoTorch model.

    A subclass sees standardised data only. It fills in the methods that start with an underscore.

    Args:
        transform: a constructor, such as `SoftLog`, for a map of the outputs. `log_prob` and
            `sample` are in the units of y. `posterior` and `fixed_draws` are in the transformed
            ones, which are in the same order.
    """

    gaussian = False  # whether predictions are normal, so that closed forms hold
    members = 1  # plausible models whose disagreement `member_draws` shows
    descends = False  # whether `_descent` gives its fit as steps, for a Trainer to take
    structure: str | None = None  # the only kind of output that it models, if it is not general
    train_x: Tensor
    train_y: Tensor

    def __init__(self, *, transform: Callable[[], Transform] | None = None) -> None:
        super().__init__()
        if transform is not None:
            constructor("transform", transform, "lfi.surrogates.SoftLog")
        self.transform = (transform or Transform)()
        self.x_scaling: Any = Standardise()
        self.y_scaling: Any = Standardise()

    @property
    def fitted(self) -> bool:
        """Whether the surrogate has been given data."""
        return "train_x" in self._buffers

    @property
    def num_outputs(self) -> int:
        """The number of outputs, k."""
        self._require_fit()
        return self.train_y.shape[1]

    @property
    def batch_shape(self) -> torch.Size:
        """BoTorch's batch shape, which is empty: a surrogate is a single model."""
        return torch.Size()

    def fit(self, x: Any, y: Any, generator: Generator | None = None) -> Self:
        """Learn from `x` (n, d) and `y` (n, k) until converged, starting from the last fit."""
        return self._learn(x, y, generator, thorough=True)

    def update(self, x: Any, y: Any, generator: Generator | None = None) -> Self:
        """As `fit`, but quick: for when few of the rows are new."""
        return self._learn(x, y, generator, thorough=False)

    def log_prob(self, y: Tensor, x: Tensor) -> Tensor:
        """The predictive log density (...) of `y` (..., k) at `x` (..., d). They broadcast."""
        self._require_fit()
        y, x = y.to(self.train_y), x.to(self.train_x)
        log_prob = self._log_prob(self.y_scaling(self.transform(y)), self.x_scaling(x))
        return log_prob + self._log_slope(y).sum(-1)

    def sample(self, x: Tensor, n: int = 1, generator: Generator | None = None) -> Tensor:
        """Predictive draws (n, ..., k), independent for each row of `x` (..., d)."""
        self._require_fit()
        x = self.x_scaling(x.to(self.train_x))
        draws = self._sample(x, checked_integer("n", n), generator or seeded(None))
        return self.transform.inverse(self.y_scaling.inverse(draws))

    def fixed_draws(self, x: Tensor) -> Tensor:
        """Predictive draws (..., draws, k) from fixed base samples, so smooth in `x` (..., d)."""
        self._require_fit()
        return self.y_scaling.inverse(self._fixed_draws(self.x_scaling(x)))

    def member_draws(self, x: Tensor) -> Tensor:
        """As `fixed_draws`, but one set (..., members, draws, k) for each plausible model."""
        self._require_fit()
        return self.y_scaling.inverse(self._member_draws(self.x_scaling(x)))

    def posterior(
        self,
        X: Tensor,
        output_indices: list[int] | None = None,
        observation_noise: bool | Tensor = False,
        posterior_transform: Any = None,
    ) -> Any:
        """BoTorch's posterior, with draws (..., q, k), at `X` (..., q, d)."""
        self._require_fit()
        if not isinstance(observation_noise, bool):
            raise ValueError("Give observation_noise as a bool.")
        at = partial(self._posterior, observation_noise=observation_noise)
        return transformed(at, X.to(self.train_x), output_indices, posterior_transform)

    def load_state_dict(self, state_dict: Mapping[str, Any], *args: Any, **kwargs: Any) -> Any:
        """Load a fitted state. A surrogate with the same options needs no fit first."""
        self._start(state_dict["train_x"].clone(), state_dict["train_y"].clone(), seeded(0))
        result = super().load_state_dict(state_dict, *args, **kwargs)
        self._prepare()
        return result

    def _apply(self, *args: Any, **kwargs: Any) -> Self:
        """torch's hook for `to`. The caches of `_prepare` must follow the buffers."""
        before = self.train_x if self.fitted else None
        super()._apply(*args, **kwargs)
        if before is not None and before is not self.train_x:
            self._prepare()
        return self

    @abstractmethod
    def _build(self, x: Tensor, y: Tensor, generator: Generator) -> None:
        """Make the parameters and buffers, in their initial state."""

    @abstractmethod
    def _train(self, x: Tensor, y: Tensor, generator: Generator, thorough: bool) -> None:
        """Improve the parameters: by a full refit if `thorough`, or else by a quick update."""

    def _descent(self, x: Tensor, y: Tensor, generator: Generator) -> Descent:
        """The steps of a full fit, if the surrogate `descends`."""
        raise NotImplementedError

    def _prepare(self) -> None:
        """Cache whatever predictions need, from the parameters and the data."""

    @abstractmethod
    def _log_prob(self, y: Tensor, x: Tensor) -> Tensor: ...

    @abstractmethod
    def _sample(self, x: Tensor, n: int, generator: Generator) -> Tensor: ...

    @abstractmethod
    def _fixed_draws(self, x: Tensor) -> Tensor: ...

    def _member_draws(self, x: Tensor) -> Tensor:
        return self._fixed_draws(x).unsqueeze(-3)

    @abstractmethod
    def _posterior(self, X: Tensor, observation_noise: bool) -> Posterior:
        """Unlike the other hooks, this takes and gives values that are not standardised."""

    def _log_slope(self, y: Tensor) -> Tensor:
        return self.transform.log_slope(y) + self.y_scaling.log_slope(y)

    def _standardised_data(self) -> tuple[Tensor, Tensor]:
        return self.x_scaling(self.train_x), self.y_scaling(self.transform(self.train_y))

    def _checked(self, x: Any, y: Any) -> tuple[Tensor, Tensor]:
        return checked_data(x, y)

    @one_thread()
    def _learn(self, x: Any, y: Any, generator: Generator | None, thorough: bool) -> Self:
        x, y = self._checked(x, y)
        generator = generator or seeded(0)
        last_good = {k: v.clone() for k, v in self.state_dict().items()} if self.fitted else None
        thorough |= self._take_data(x, y, generator)
        try:
            self.requires_grad_(True)
            with torch.enable_grad():
                self._train(*self._standardised_data(), generator, thorough)
            self.requires_grad_(False)
            self._prepare()
        except NUMERICAL_FAULTS as error:
            if last_good is None:
                raise
            message = f"{type(self).__name__} keeps its last good fit, as this one failed: {error}"
            warnings.warn(message, RuntimeWarning, stacklevel=3)
            self.load_state_dict(last_good)
        return self

    @one_thread()
    def _begin_descent(self, x: Tensor, y: Tensor, generator: Generator) -> Descent:
        """All of a fit that comes before its steps. The surrogate then predicts from its start."""
        self._take_data(x, y, generator)
        descent = self._descent(*self._standardised_data(), generator)
        self.requires_grad_(False)
        self._prepare()
        return descent

    def _take_data(self, x: Tensor, y: Tensor, generator: Generator) -> bool:
        """Store the data, and return whether the parameters had to be initialised again."""
        if self._can_continue(x, y):
            self.train_x, self.train_y = x, y
            return False
        self._start(x, y, generator)
        return True

    def _can_continue(self, x: Tensor, y: Tensor) -> bool:
        return (
            self.fitted
            and (x.shape[1], y.shape[1]) == (self.train_x.shape[1], self.num_outputs)
            and self.x_scaling.suits(x)
            and self.y_scaling.suits(self.transform(y))
        )

    def _start(self, x: Tensor, y: Tensor, generator: Generator) -> None:
        self.register_buffer("train_x", x)
        self.register_buffer("train_y", y)
        self.transform.adapt(y)
        self.x_scaling.adapt(x)
        self.y_scaling.adapt(self.transform(y))
        self._build(*self._standardised_data(), generator)
        self.requires_grad_(False)

    def _require_fit(self) -> None:
        if not self.fitted:
            raise ValueError(f"This {type(self).__name__} has no data yet: call fit(x, y) first.")


def checked_data(x: Any, y: Any, gaps: bool = False) -> tuple[Tensor, Tensor]:
    """Copies of `x` (n, d) and `y` (n, k) in double precision. NaN in `y` needs `gaps`."""
    x, y = (torch.as_tensor(part, dtype=torch.float64).detach().clone() for part in (x, y))
    y = y[:, None] if y.ndim == 1 else y
    if x.ndim != 2 or y.ndim != 2 or not 2 <= len(x) == len(y):
        raise ValueError(
            "fit needs x (n, d) and y (n, k), with n at least 2; "
            f"got {tuple(x.shape)} and {tuple(y.shape)}."
        )
    if not (x.isfinite().all() and (y.isfinite() | (y.isnan() & gaps)).all()):
        raise ValueError("x and y must be finite: drop the rows of failed simulations.")
    return x, y
