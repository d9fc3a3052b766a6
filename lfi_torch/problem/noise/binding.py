"""From the `noise=` that a user gave to a model of the observed entries."""

from collections.abc import Collection, Hashable, Iterable, Mapping
from contextlib import suppress
from typing import Any

import numpy as np
import torch
from torch import Tensor

from lfi_torch.problem.labels import Labels
from lfi_torch.problem.noise.base import Noise
from lfi_torch.problem.noise.custom import CustomNoise
from lfi_torch.problem.noise.joined import Joined, Part
from lfi_torch.problem.noise.serial import Timeline
from lfi_torch.problem.prior import Prior

_MOST_SHOWN = 8  # keys in a message


def bound_noise(
    noise: Any, prior: Prior, shape: tuple[int, ...], labels: Labels | None, observed: Tensor
) -> Noise:
    """`noise`, checked against the `observed` (m, k) draws, each of this `shape` and `labels`."""
    _check_type(noise, "noise")
    if labels is None or not labels.time_columns:
        return _bound(noise, prior, shape, labels, observed)
    # The noise covers the columns of times if it can, since they may have been measured.
    times = np.concatenate([places for _, places in labels.time_columns])
    if not isinstance(noise, Mapping) or any(t.name in noise for t, _ in labels.time_columns):
        with suppress(TypeError, ValueError):
            bound = _bound(noise, prior, shape, labels, observed)
            low, high = (np.broadcast_to(end, labels.size)[times] for end in bound.support)
            values, recorded = (
                v.numpy()[:, times] for v in (observed, bound.as_recorded(observed))
            )
            if (
                isinstance(noise, Mapping)
                or ((values >= low) & (values <= high) & (values == recorded)).all()
            ):
                return bound
    if isinstance(noise, Mapping) and not labels.times:  # they are inside its parts
        return _bound(noise, prior, shape, labels, observed)
    rest, places = labels.without_times
    bound = _bound(noise, prior, rest.shape, rest, observed[:, places])
    return BesideTimes(bound, places, labels.size)


def _bound(
    noise: Any, prior: Prior, shape: tuple[int, ...], labels: Labels | None, observed: Tensor
) -> Noise:
    if isinstance(noise, Mapping):
        return ByKey(noise, prior, labels.indexed if labels and labels.times else labels, observed)
    if not observed.shape[1]:
        return Joined([], 0)
    model: Noise = noise if isinstance(noise, Noise) else CustomNoise(noise)
    if labels is not None:
        model = model.in_order_of(labels)
        model = model.along(Timeline.of(labels)) if model.has("correlation") else model
    return model.bind(prior, shape, observed)


class BesideTimes(Joined):
    """A bound `noise` for the entries at these `places`. The others are `times`, and have none."""

    def __init__(self, noise: Noise, places: Any, size: int) -> None:
        super().__init__([Part(torch.as_tensor(places), noise)], size)
        self._noise, self._places, self.keys = noise, places, noise.keys
        self.times = np.delete(np.arange(size), places)

    def on_outputs(self, prior: Prior, labels: Labels, places: Any) -> Noise:
        """That noise on all of an output but its times."""
        rest, kept = labels.without_times
        within = np.searchsorted(kept, np.asarray(places)[self._places]).clip(max=len(kept) - 1)
        return BesideTimes(self._noise.on_outputs(prior, rest, within), kept, labels.size)

    def __repr__(self) -> str:
        return repr(self._noise)


class ByKey(Joined):
    """The noise that a dict gives to each of the data's keys or columns.

    Attributes:
        keys: all those of the dict. The data may lack some, but the output should not.
    """

    def __init__(
        self, given: Mapping[Hashable, Any], prior: Prior, labels: Labels | None, observed: Tensor
    ) -> None:
        own = {} if labels is None else labels.by_key(given)
        if not own and observed.shape[1]:
            raise TypeError(
                f"noise is a dict with the keys {_shown(given)}, but observed has no keys or "
                "columns to match them to. Give observed as a dict or a table, or one noise model."
            )
        self.keys, self._given = tuple(given), dict(given)
        self._by_key: dict[Hashable, Part] = {}
        unmatched = [name for name in given if _match(name, own) is None]
        for key, (part, places) in own.items():
            data = observed[:, places]
            if (name := _match(key, given)) is not None:
                self._by_key[name] = Part(
                    torch.as_tensor(places), self._bound(name, prior, part, data)
                )
            elif not data.isnan().all():
                typos = f" Its keys {_shown(unmatched)} match no data: is one a typo?"
                raise ValueError(
                    f"observed has values for {key!r}, but noise has no such key."
                    + (typos if unmatched else " Add a noise model for it.")
                )
        super().__init__(list(self._by_key.values()), observed.shape[1])

    def on_outputs(self, prior: Prior, labels: Labels, places: Any) -> Noise:
        """Each of the output's keys gets its own noise, if the dict has one for it."""
        places, parts = torch.as_tensor(places).long(), []
        observed = {name: part for name, part in self._by_key.items() if len(part.places)}
        for key, (part, own) in labels.indexed.by_key(self._given).items():
            entries = torch.as_tensor(own)
            within = torch.full((labels.size,), -1).index_copy(0, entries, torch.arange(len(own)))
            name = _match(key, self._given)
            if name in observed and (found := within[places[observed[name].places]]).min() >= 0:
                parts.append(Part(entries, observed.pop(name).noise.on_outputs(prior, part, found)))
            elif name is not None:
                gaps = torch.full((1, len(own)), torch.nan, dtype=torch.float64)
                parts.append(Part(entries, self._bound(name, prior, part, gaps)))
        # Data that were matched by position keep their noise, whatever the output calls them.
        parts += [Part(places[own], noise) for own, noise in observed.values()]
        return Joined(parts, labels.size)

    def _bound(self, name: Hashable, prior: Prior, labels: Labels, observed: Tensor) -> Noise:
        try:
            return bound_noise(self._given[name], prior, labels.shape, labels, observed)
        except (TypeError, ValueError) as error:
            kind = TypeError if isinstance(error, TypeError) else ValueError
            raise kind(f"noise[{name!r}]: {error}") from error

    def __repr__(self) -> str:
        shown = (f"{name!r}: {part.noise!r}" for name, part in self._by_key.items())
        return f"{{{', '.join(shown)}}}"


def _check_type(noise: Any, name: str) -> None:
    if isinstance(noise, Mapping) and noise:
        for key, value in noise.items():
            _check_type(value, f"{name}[{key!r}]")
    elif isinstance(noise, type) or not (isinstance(noise, Noise) or callable(noise)):
        raise TypeError(
            f"{name} must be a model of the errors, such as lfi.noise.Normal(0.15) or "
            f"lfi.noise.Poisson(), a function of (output, theta), or a dict of those; "
            f"got {noise!r}."
        )


def _match(key: Hashable, keys: Collection[Hashable]) -> Hashable | None:
    """The one of `keys` that is `key`, or that is written as it is."""
    return key if key in keys else next((other for other in keys if str(other) == str(key)), None)


def _shown(keys: Iterable[Hashable]) -> str:
    texts = list(map(repr, keys))
    return ", ".join(texts[:_MOST_SHOWN]) + (", ..." if len(texts) > _MOST_SHOWN else "")
