"""The data's quantile residuals under a stated noise, series by series.

They are taken at one draw from the posterior, and not at the best fit. If the model holds, they
are then independent standard normal values, however many parameters were fitted (Johnson 2007,
doi:10.1214/07-BA229).
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from torch import Tensor

from lfi_torch._utils.randomness import seeded, uniform
from lfi_torch.problem.arrays import Array
from lfi_torch.problem.labels import Labels
from lfi_torch.problem.noise.base import Noise
from lfi_torch.problem.noise.custom import CustomNoise
from lfi_torch.problem.noise.joined import parts_of


@dataclass(frozen=True)
class ResidualSeries:
    """One series of t observed values, in any order.

    Attributes:
        data_set: the name of its experiment or draw; empty if there is only one.
        key: the name of its output; empty if there is only one. Series with one key share units.
        residuals: (t,).
        fitted: (t,), the model's values, in the data's units.
        times: (t,).
        noise: the model that was stated for it, which decides the advice.
    """

    data_set: str
    key: str
    residuals: Array
    fitted: Array
    times: Array
    noise: Noise

    @property
    def name(self) -> str:
        """What a message calls it."""
        return " in ".join(filter(None, [self.key, self.data_set])) or "the data"


def residual_series(
    noise: Noise,
    observed: Tensor,
    output: Tensor,
    theta: Tensor,
    shape: tuple[int, ...],
    labels: Labels | None,
    data_set: str = "",
    seed: int = 0,
) -> list[ResidualSeries]:
    """The series in the `observed` draws (m, k), at one `output` (1, k) and its `theta` (1, d).

    Args:
        seed: for the residuals of counts and censored values. Give each data set its own.
    """
    levels = uniform(*observed.shape, generator=seeded(seed))
    residuals = noise.residuals(observed, output, theta, levels).numpy()
    fitted = noise.centre(output, theta)[0].numpy()
    models = np.full(observed.shape[1], None)
    for entries, part in parts_of(noise, len(models)):
        if not (isinstance(part, CustomNoise) and part.is_joint):  # whose residuals are dependent
            models[entries.numpy()] = part
    usable, found = ~np.isnan(residuals) & (models != None), []  # noqa: E711
    for key, places, times in _series(shape, labels):
        for draw, seen in enumerate(usable[:, places]):
            if len(own := places[seen]):
                name = data_set or (f"draw {draw}" if len(observed) > 1 else "")
                values = residuals[draw, own], fitted[own], times[seen]
                found.append(ResidualSeries(name, key, *values, models[own[0]]))
    return found


def by_key(series: Sequence[ResidualSeries]) -> list[Sequence[ResidualSeries]]:
    """The `series`, in a group for each key."""
    groups: dict[str, list[ResidualSeries]] = {}
    for one in series:
        groups.setdefault(one.key, []).append(one)
    return list(groups.values())


def _series(shape: tuple[int, ...], labels: Labels | None) -> Iterator[tuple[str, Array, Array]]:
    """Each series' key, flat places and times."""
    size = int(np.prod(shape))
    if not size:
        return
    if labels is None or not labels.present:
        table = np.arange(size).reshape(shape[0] if shape else 1, -1)
        by_row = len(shape) == 2 and shape[1] > shape[0]  # the longer axis is likelier to be time
        table, word = (table, "row") if by_row else (table.T, "column")
        for number, places in enumerate(table):
            name = f"{word} {number}" if len(table) > 1 else ""
            yield name, places, np.arange(len(places), dtype=float)
        return
    keys = np.full(size, "", object)
    for key, (_, places) in labels.by_key().items():
        keys[places] = repr(str(key))
    for places, times in labels.series():
        own = keys[places]
        yield (own[0] if (own == own[0]).all() else ""), places, times
