"""The emulator of principal components, with a surrogate of the user's choice for their values.

The scale and the components are those that `PrincipalComponentGP` finds. A general surrogate takes
no weights, so the fit is made local by giving it only the rows that count for at least a half.
"""

import copy
from typing import Any

import torch
from torch import Generator, Tensor

from lfi_torch.surrogates.base import Surrogate
from lfi_torch.surrogates.descent import Descent
from lfi_torch.surrogates.gaussian import GaussianSurrogate
from lfi_torch.surrogates.gp.principal import PrincipalComponentGP
from lfi_torch.surrogates.latent_gaussian import ALL, Latents
from lfi_torch.surrogates.validation import FOLDS
from lfi_torch.surrogates.weighted import NEAR_WEIGHT

_UNIT_CUBE = 8  # inputs of unit spread are divided by this, and then lie about as in a unit cube


class NamedComponentModel(PrincipalComponentGP):
    """`model` predicts the components. The other options are those of `PrincipalComponentGP`."""

    noise: Tensor  # (q,)
    left_out: Tensor  # (2, n, q)

    def __init__(self, model: Surrogate, **options: Any) -> None:
        super().__init__(**options)
        self.model = model
        self.descends = model.descends

    def latent(self, u: Tensor) -> tuple[Tensor, Tensor]:
        """The model's mean and variance (n, q) of the components at `u` (n, d)."""
        return _moments(self.model, _inputs(u), observation_noise=False)

    def latent_covariance(self, a: Tensor, b: Tensor, which: Latents = ALL) -> Tensor:
        """The model's own covariance; or else its variances, with the GP's correlations."""
        if isinstance(self.model, GaussianSurrogate):
            return self.model.covariance(_inputs(a), _inputs(b))[..., which, :, :]

        def factors(u: Tensor) -> Tensor:
            rows = u.reshape(-1, u.shape[-1])
            ratios = (self.latent(rows)[1] / self.gp.predict(rows)[1])[:, which]
            return ratios.sqrt().reshape(*u.shape[:-1], -1).mT

        return factors(a)[..., None] * self.gp.covariance(a, b, which) * factors(b)[..., None, :]

    def latent_held_out(self) -> tuple[Tensor, Tensor]:
        """The components' mean and variance (n, q) at the training rows, by cross-validation."""
        return self.left_out[0], self.left_out[1]

    def nugget(self, u: Tensor, mean: Tensor) -> Tensor:
        """The model's noise variance (n, q), averaged over its rows."""
        return self.noise.expand_as(mean)

    def load_state_dict(self, state_dict: Any, *args: Any, **kwargs: Any) -> Any:
        """Load a fitted state, the model's included."""
        self.model._start(state_dict["model.train_x"], state_dict["model.train_y"], Generator())
        return super().load_state_dict(state_dict, *args, **kwargs)

    def _train(self, x: Tensor, y: Tensor, generator: Generator, thorough: bool) -> None:
        super()._train(x, y, generator, thorough)
        near = self._near()
        self.model.fit(_inputs(x[near]), self.components[near], generator)
        with torch.no_grad():
            self._cross_validate(x, generator)

    def _descent(self, x: Tensor, y: Tensor, generator: Generator) -> Descent:
        super()._train(x, y, generator, thorough=False)
        near = self._near()
        descent = self.model._begin_descent(_inputs(x[near]), self.components[near], generator)
        self._cross_validate(x, generator)
        return descent

    def _prepare(self) -> None:
        self.model._prepare()

    def _near(self) -> Tensor:
        weights = self.train_weights
        return self.rows[weights[self.rows] >= NEAR_WEIGHT * weights.max()]

    def _cross_validate(self, x: Tensor, generator: Generator) -> None:
        near, model = self._near(), self.model
        left_out = torch.stack(self.latent(x))
        total = _moments(model, model.train_x, observation_noise=True)[1]
        for fold in range(FOLDS):
            held = torch.arange(len(near), device=x.device) % FOLDS == fold
            refit = copy.deepcopy(model).update(
                model.train_x[~held], model.train_y[~held], generator
            )
            predicted = _moments(refit, model.train_x[held], observation_noise=False)
            left_out = left_out.index_copy(1, near[held], torch.stack(predicted))
        noise = (total - self.latent(x[near])[1]).mean(0).clamp_min(self._least_nugget)
        self.keep(left_out=left_out, noise=noise)


def _inputs(u: Tensor) -> Tensor:
    return 0.5 + u / _UNIT_CUBE


def _moments(model: Surrogate, x: Tensor, observation_noise: bool) -> tuple[Tensor, Tensor]:
    found = model.posterior(x[:, None], observation_noise=observation_noise)
    mean, variance = found.mean[:, 0], found.variance[:, 0].clamp_min(1e-12)
    centre = model.transform.inverse(mean)  # to first order, under a transform of the model's own
    return centre, variance / model.transform.slope(centre).square()
