"""The GP posterior of the mean discrepancy f, conditioned on simulations that are still pending.

A model is a weighted mixture of H Gaussian processes, with H = 1 unless its hyperparameters are
integrated out. A GP's posterior covariance does not depend on the observed values (Rasmussen and
Williams 2006, doi:10.7551/mitpress/3206.001.0001, section 2.2). So simulations at the pending
points P will lower it by e(x)ᵀ e(x′) whatever they return, where

    e(x) = L⁻¹ cov(P, x),    L Lᵀ = cov(P, P) + σ²I.

This is the kriging believer's update, and it needs no copy of the model.
"""

from typing import Any, NamedTuple

import torch
from botorch.models.gpytorch import GPyTorchModel
from linear_operator.utils.cholesky import psd_safe_cholesky
from torch import Tensor

from lfi_torch._utils.numerics import pieces
from lfi_torch.surrogates.foreign import cross_covariance
from lfi_torch.surrogates.gp.exact import ExactGP

_CACHE_ENTRIES = 2**17  # of a cross-covariance matrix: a larger one falls out of the CPU's cache
_BOTORCH_ROWS = 256  # GPyTorch forms the joint covariance of each call's points
_LEAST_CHUNK = 16  # rows; with fewer, the time goes on calls


class Predictions(NamedTuple):
    """The predictions of H Gaussian processes at n points.

    Attributes:
        x: the points (n, d).
        mean, variance: of f, each (H, n), given the finished simulations alone.
        features: the whitened covariance with the training points, if the model is an `ExactGP`.
        pending_features: e(x), of shape (H, n, m) for m pending points.
    """

    x: Tensor
    mean: Tensor
    variance: Tensor
    features: Tensor | None
    pending_features: Tensor

    @property
    def pending_reduction(self) -> Tensor:
        """The part (H, n) of the variance that the pending results will remove."""
        return self.pending_features.square().sum(2).minimum((1 - 1e-6) * self.variance)


def has_covariance(model: Any) -> bool:
    """Whether `model` is Gaussian, and can give the covariance of f between points."""
    gaussian = getattr(model, "gaussian", False)
    return isinstance(model, GPyTorchModel) or (gaussian and hasattr(model, "covariance"))


def training_inputs(model: Any) -> Tensor:
    """The points (n, d) that `model` was fitted to, as its `posterior` takes them."""
    if hasattr(model, "train_x"):
        return model.train_x
    # In eval mode, a BoTorch model's train_inputs have been through its input transform.
    transformed = getattr(model, "_has_transformed_inputs", False)
    return model._original_train_inputs if transformed else model.train_inputs[0]


class LookaheadGP:
    """A GP surrogate or a BoTorch GP, with the effect of pending simulations on its covariance.

    Attributes:
        log_weights: (H, 1), the log weight of each GP in the mixture.
        noise: (H, 1), each GP's noise variance σ².
    """

    def __init__(self, model: Any) -> None:
        self.model = model
        self._pending: tuple[Predictions, Tensor] | None = None
        if isinstance(model, ExactGP):
            self._regression, self.log_weights = model.mixture()
            self.noise = self._regression.noise[:, None] * model.y_scaling.scale.square()
        else:
            x = training_inputs(model)[:1]
            total = model.posterior(x, observation_noise=True).variance
            self.noise = (total - model.posterior(x).variance).detach()
            self.log_weights = torch.zeros_like(self.noise)

    def set_pending(self, pending: Tensor | None) -> None:
        """From now on, condition on pending simulations at `pending` (m, d)."""
        self._pending = None
        if pending is not None and len(pending):
            points = self.at(pending.detach())
            identity = torch.eye(len(pending), dtype=pending.dtype, device=pending.device)
            total = self.covariance(points, points).detach() + self.noise[..., None] * identity
            root = psd_safe_cholesky(total, max_tries=8)
            self._pending = points, torch.linalg.solve_triangular(root, identity, upper=False).mT

    def at(self, x: Tensor) -> Predictions:
        """The predictions at `x` (n, d), in the units of the model's `posterior`."""
        model = self.model
        features = None
        if isinstance(model, ExactGP):
            rows = max(_LEAST_CHUNK, _CACHE_ENTRIES // (len(self.noise) * len(model.train_x)))
            parts = [
                self._regression.predict_with_features(chunk)
                for chunk in pieces(model.x_scaling(x), rows)
            ]
            mean, variance, features = parts[0]
            if len(parts) > 1:
                mean, variance, features = (torch.cat(part, 1) for part in zip(*parts))
            mean, variance = model.y_scaling.inverse(mean), variance * model.y_scaling.scale**2
        else:
            posteriors = [model.posterior(chunk) for chunk in pieces(x, _BOTORCH_ROWS)]
            mean = torch.cat([posterior.mean for posterior in posteriors]).T
            variance = torch.cat([posterior.variance for posterior in posteriors]).T
        return self.updated(Predictions(x, mean, variance, features, mean[..., None][..., :0]))

    def updated(self, points: Predictions) -> Predictions:
        """Return `points` with e(x) computed for the simulations that are pending now."""
        if self._pending is None:
            return points._replace(pending_features=points.pending_features[..., :0])
        return points._replace(
            pending_features=self.covariance(points, self._pending[0]) @ self._pending[1]
        )

    def reductions(self, nodes: Predictions, candidates: Predictions) -> Tensor:
        """How far (H, nodes, candidates) each candidate's simulation lowers a node's variance."""
        covariance = self.covariance(nodes, candidates)
        if nodes.pending_features.shape[2]:
            covariance = covariance - nodes.pending_features @ candidates.pending_features.mT
        total = self.noise + candidates.variance - candidates.pending_reduction
        return covariance.square() / total[:, None]

    def own_reduction(self, points: Predictions) -> Tensor:
        """The diagonal (H, n) of `reductions(points, points)`."""
        remaining = points.variance - points.pending_reduction
        return remaining.square() / (self.noise + remaining)

    def covariance(self, a: Predictions, b: Predictions) -> Tensor:
        """The covariance (H, n, m) of f between `a` and `b`, given the finished simulations."""
        model = self.model
        if a.features is not None and b.features is not None:
            prior = self._regression.kernel(model.x_scaling(a.x), model.x_scaling(b.x))
            return (prior - a.features @ b.features.mT) * model.y_scaling.scale**2
        if hasattr(model, "covariance"):
            return model.covariance(a.x, b.x)
        return cross_covariance(model, a.x, b.x)[None]
