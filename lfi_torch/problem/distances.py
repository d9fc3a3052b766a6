"""Distances between summaries."""

from collections.abc import Callable

import numpy as np

from lfi_torch.problem.arrays import Array, as_array

Distance = Callable[[Array, Array], float]
_SD_OVER_MAD = 1.4826  # for normal data, the sd over the median absolute deviation


def euclidean(summaries: Array, observed: Array) -> float:
    """The unscaled Euclidean distance between two vectors of shape (k,)."""
    if hasattr(summaries, "detach"):  # a tensor stays one, so that vmap can follow
        return ((summaries - observed) ** 2).sum() ** 0.5
    return float(np.linalg.norm(np.subtract(summaries, observed)))


def robust_spread(summaries: Array) -> Array:
    """A scale (k,) for each column of `summaries` (n, k) that outliers do not move.

    It is the median absolute deviation, matched to a normal's standard deviation. Values that
    tie with the median are left out, so a count that is mostly zero still has a scale. A
    constant column has an infinite one, which drops it from distances.
    """
    deviations = np.abs(summaries - np.median(summaries, axis=0))
    rounding = np.maximum(
        1e-13 * np.median(np.abs(summaries), axis=0),
        1e-9 * np.quantile(deviations, 0.9, axis=0, method="lower"),
    )
    moved = [column[column > least] for column, least in zip(deviations.T, rounding)]
    return np.array(
        [_SD_OVER_MAD * np.median(column) if len(column) else np.inf for column in moved]
    )


def distances(summaries: Array, observed: Array, distance: Distance | None, spread: Array) -> Array:
    """The distance (n,) of each row of `summaries` (n, k) from `observed` (k,).

    Without a `distance` it is Euclidean, with each summary divided by its `spread` (k,). A
    distance of NaN, as from the logarithm of a count of zero, is infinitely far.
    """
    if distance is None:
        return np.hypot.reduce(np.abs(summaries - observed) / spread, axis=-1)
    if distance is euclidean:
        values = np.linalg.norm(summaries - observed, axis=-1)
        return np.where(np.isnan(values), np.inf, values)
    together = distance.together(summaries, observed) if hasattr(distance, "together") else None
    if together is not None and together.numel() == len(summaries):
        values = as_array(together, "The result of distance").reshape(-1)
        return np.where(np.isnan(values), np.inf, values)
    values = np.empty(len(summaries))
    for i, row in enumerate(summaries):
        value = as_array(distance(row.copy(), observed.copy()), "The result of distance")
        if value.size != 1:
            raise ValueError(f"distance must return one number; it gave shape {value.shape}.")
        values[i] = value.item()
    return np.where(np.isnan(values), np.inf, values)


def unreached_summaries(summaries: Array, observed: Array) -> list[int]:
    """The columns in which all of `observed` (m, k) lies well outside `summaries` (n, k)."""
    low, high = summaries.min(0), summaries.max(0)
    margin = np.maximum(0.5 * (high - low), 1e-6 * np.abs(high))
    return np.flatnonzero(((observed < low - margin) | (observed > high + margin)).all(0)).tolist()
