"""From the `noise=` that a user gave to a model of the observed entries."""

from typing import Any

from torch import Tensor

from lfi_torch.problem.labels import Labels
from lfi_torch.problem.noise.base import Noise
from lfi_torch.problem.noise.custom import CustomNoise
from lfi_torch.problem.prior import Prior


def bound_noise(
    noise: Any, prior: Prior, shape: tuple[int, ...], labels: Labels | None, observed: Tensor
) -> Noise:
    """`noise`, checked against the `observed` (m, k) draws, each of this `shape` and `labels`."""
    if isinstance(noise, type) or not (isinstance(noise, Noise) or callable(noise)):
        raise TypeError(
            "noise must be a model of the errors, such as lfi.noise.Normal(0.15) or "
            f"lfi.noise.Poisson(), or a function of (output, theta); got {noise!r}."
        )
    model: Noise = noise if isinstance(noise, Noise) else CustomNoise(noise)
    if labels is not None:
        model = model.in_order_of(labels)
    return model.bind(prior, shape, observed)
