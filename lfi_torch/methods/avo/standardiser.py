"""The map from data in any units to inputs that a network can learn from.

Each entry is centred on its observed median and divided by its median absolute deviation (MAD). An
asinh transform then compresses heavy tails, so a simulation a million deviations away still shows
in which direction the data lie. Short vectors are also whitened (ZCA).
"""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

_LINEAR_RANGE = 3.0  # in deviations: the asinh leaves normal data nearly unchanged
# The map is estimated from a subsample: few enough values to be quick, and rows enough for medians.
_MOST_VALUES = 1_000_000
_FEWEST_ROWS = 2000
_LONGEST_DECORRELATED = 63  # just under an 8 × 8 image, whose pixels must stay apart
_ROWS_PER_DECORRELATED_ENTRY = 10  # with fewer, the correlation matrix is too noisy to invert
_NORMAL_MEDIAN_DEVIATION = 0.6745  # the MAD of a standard normal
_QUANTILES = 32  # over all entries, since each adds a feature to the refinement
_TIE_WIDTH = 1e-3  # in deviations, so that a rounding error cannot flip an indicator
_LEAST_RELATIVE_SPREAD = 1e-3  # of a constant entry, so that a rounding error is no difference
_LEAST_EIGENVALUE = 1e-4  # limits how far decorrelation magnifies a nearly redundant entry


class RobustStandardiser:
    """Maps summaries (n, k) to network inputs (n, *shape), by the scales of `observed` (m, k).

    Attributes:
        centre, spread: each entry's median and scaled MAD (k,).
        constant: which entries (k,) never vary in the observations.
    """

    def __init__(self, observed: Tensor, shape: Sequence[int]) -> None:
        self.shape = tuple(shape) or (1,)
        k = observed.shape[1]
        sample = observed[:: max(1, len(observed) // max(_FEWEST_ROWS, _MOST_VALUES // k))]
        self.centre = sample.median(0).values
        # Leaving out ties gives counts and sparse images the size of a typical departure.
        deviations = (sample - self.centre).abs()
        typical = deviations.where(deviations > 0, torch.nan).nanmedian(0).values
        self.constant = typical.isnan()
        self.spread = typical.nan_to_num(1.0) / _NORMAL_MEDIAN_DEVIATION
        self.quantiles = _quantiles(sample, _QUANTILES // k)
        self.decorrelation: Tensor | None = None
        if 1 < k <= min(_LONGEST_DECORRELATED, len(sample) // _ROWS_PER_DECORRELATED_ENTRY):
            self.decorrelation = _decorrelation(_compressed((sample - self.centre) / self.spread))

    def __call__(self, summaries: Tensor) -> Tensor:
        values = _compressed((summaries - self.centre) / self.spread)
        if self.decorrelation is not None:
            values = _compressed(values @ self.decorrelation)
        return values.reshape(-1, *self.shape)

    def quantile_indicators(self, summaries: Tensor) -> Tensor:
        """Whether each entry of `summaries` (n, k) is below (−1) or above (1) each quantile.

        The result is (n, c), with 0 at a tie. These features let the refinement tell a point mass,
        such as exact zeros, from the values beside it, which a smooth network cannot.
        """
        deviations = (summaries[:, None] - self.quantiles) / (_TIE_WIDTH * self.spread)
        return deviations.clamp(-1, 1)[..., ~self.constant].flatten(1)

    def scale_constants(self, simulated: Tensor, average: Callable[[Tensor], Tensor]) -> None:
        """Take the scales of the `constant` entries from `simulated` (n, k), over all ranks."""
        deviations = average((simulated - self.centre).abs().nanmean(0).nan_to_num(0.0))
        deviations = deviations.maximum(_LEAST_RELATIVE_SPREAD * self.centre.abs())
        self.spread = deviations.where(self.constant & (deviations > 0), self.spread)


def _quantiles(sample: Tensor, count: int) -> Tensor:
    """Quantiles (count, k) of `sample` (m, k).

    Every second quantile is of the distinct values, or a point mass could take them all.
    """
    quantiles = sample.new_empty(count, sample.shape[1])
    levels = (torch.arange(count) + 0.5) / count
    for column, values in enumerate(sample.T if count else []):
        for first, pool in enumerate([values.sort().values, values.unique()]):
            quantiles[first::2, column] = pool[(levels[first::2] * len(pool)).long()]
    return quantiles


def _compressed(values: Tensor) -> Tensor:
    return _LINEAR_RANGE * (values.clamp(-1e100, 1e100) / _LINEAR_RANGE).asinh()


def _decorrelation(values: Tensor) -> Tensor:
    """The inverse square root of the correlation matrix, which keeps each entry in its place."""
    correlation = values.T.corrcoef().nan_to_num(0.0).fill_diagonal_(1.0)
    variances, axes = torch.linalg.eigh(correlation)
    return axes / variances.clamp_min(_LEAST_EIGENVALUE).sqrt() @ axes.T
