"""Generic features of raw outputs, from which summaries are learnt.

Each family is nearly sufficient for some common kind of model: quantiles for a sample, least
squares on lags for a series, the log spectrum and variogram for a field (as Whittle's likelihood
shows), least squares on covariates for a table, and the gaps and counts of events. Sizes enter by
their logarithms, whose noise is steady. NaN is a gap, or the padding of a short output.
"""

import math
from collections.abc import Iterator, Sequence

import torch
from scipy import fft
from scipy.stats import rankdata
from torch import Tensor

from lfi_torch.surrogates.pooled.layout import MOST_VARIABLES

_LEVELS = 0.0, 0.02, 0.1, 0.25, 0.5, 0.75, 0.9, 0.98, 1.0  # of the quantiles, denser in the tails
_LAGS = 1, 2, 3, 5, 8, 13  # of the autocorrelations, spaced so as to cover long memories too
_ORDERS = 1, 2, 5  # of the autoregressions
_STEPS_PER_COEFFICIENT = 6  # that a regression within one output needs
_BANDS = 8  # of the spectrum, and of the series itself
_COMPONENTS = 20  # principal components, which catch what the other features miss
_LEAST_LENGTH = 4  # of a part that has features; a shorter one's values serve as they are
_LEAST_SIDE = 5  # of a table that may also be a field
_NEIGHBOURS = 1, 2, 4, 8  # an event's distance to these later ones shows clustering at each scale
_SCALE_LEVELS = 0.1, 0.3, 0.5, 0.7, 0.9  # the quantiles of those distances that serve as scales
_SKEWED = 1.0  # the mean skewness beyond which a positive field is taken on the log scale
_TINY = 1e-300


def generic_features(parts: Sequence[Tensor]) -> list[Tensor]:
    """Families of features, each (n, p), of outputs that have these `parts`, each (n, ...).

    A part is a vector, a table of shape (n, rows, variables), or a field.
    """
    features = [feature for part in parts for feature in _of_part(part)]
    flat = torch.cat([part.flatten(1) for part in parts], 1)
    scores = _normal_scores(flat[:, ~flat.isnan().any(0)])
    features += (scores @ torch.linalg.svd(scores, False).Vh[:_COMPONENTS].T).split(_BANDS, 1)
    return [family for family in features if family.numel()]


def _of_part(part: Tensor) -> Iterator[Tensor]:
    part = part.reshape(len(part), *[size for size in part.shape[1:] if size > 1] or [1])
    if part[0].numel() < _LEAST_LENGTH:
        yield part.flatten(1)
    elif part.ndim == 2:
        yield from _of_table(part[..., None])
    else:
        if is_table := part.ndim == 3 and part.shape[2] <= MOST_VARIABLES:
            yield from _of_table(part)
        if not is_table or min(part.shape[1:]) >= _LEAST_SIDE:
            yield from _of_field(part)


def _of_table(table: Tensor) -> Iterator[Tensor]:
    """For `table` (n, T, V). A column that is the same in every output is a covariate."""
    fixed = ((table == table[0]) | table.isnan()).all(0).all(0)
    covariates, variables = table[:1, :, fixed], table[..., ~fixed]
    lengths = (~table.isnan()).any(2).sum(1).to(table)
    yield lengths.log1p()[:, None]
    columns = []
    for y in variables.unbind(2):
        yield from _of_distribution(y)
        if not (y.diff(dim=1) < 0).any():
            yield from _of_events(y)
            y = y.diff(dim=1, prepend=y[:, :1] * math.nan)
            y = (y + _floor(y)).log()
            yield from _of_distribution(y)
        columns.append(y)
        yield from _of_series(y[:, None])
        yield _joined(*(band.nanmean(1) for band in y.tensor_split(min(_BANDS, y.shape[1]), 1)))
        yield from _of_covariates(y, covariates)
    for j, own in enumerate(columns):
        if j:
            yield _least_squares(own, torch.stack(columns[:j], 2))
        if len(columns) > 1:
            yield _least_squares(own[:, 1:], torch.stack(columns, 2)[:, :-1])


def _of_field(field: Tensor) -> Iterator[Tensor]:
    """For `field` (n, ...): its values, each axis as a series, and its spectrum in rings."""
    n, axes = len(field), tuple(range(1, field.ndim))
    yield from _of_distribution(field.flatten(1))
    if not (field < 0).any() and _standardised(field.flatten(1)).pow(3).nanmean() > _SKEWED:
        field = (field + _floor(field)).log()
    for axis in axes:
        lines = field.movedim(axis, -1).reshape(n, -1, field.shape[axis])
        yield from _of_series(lines)
        yield _log(_variance(lines.nanmean(1)))[:, None]
    centred = (field - field.nanmean(axes, True)).nan_to_num()
    # Cosines suit a field with edges, and complex waves one that wraps around.
    cosines = torch.from_numpy(fft.dctn(centred.numpy(), axes=axes, norm="ortho"))
    waves = torch.fft.fftn(centred, dim=axes, norm="ortho").abs()
    sizes = field.shape[1:]
    for amplitudes, frequencies in (
        (cosines, [torch.arange(size) / size for size in sizes]),
        (waves, [2 * torch.fft.fftfreq(size) for size in sizes]),
    ):
        radii = torch.stack(torch.meshgrid(*frequencies, indexing="ij")).norm(dim=0).flatten()
        yield _in_bands(amplitudes.flatten(1).square()[:, radii.argsort()[1:]])
    inner = (slice(None), *[slice(1, -1)] * len(axes))
    if min(sizes) > 2:  # the pseudo-likelihood of a Markov random field (Besag 1975)
        neighbours = torch.stack([field.roll(s, axis) for axis in axes for s in (-1, 1)]).sum(0)
        yield _least_squares(field[inner].flatten(1), neighbours[inner].reshape(n, -1, 1))


def _of_distribution(y: Tensor) -> Iterator[Tensor]:
    """For the values `y` (n, T), in any order."""
    quantiles = y.nanquantile(y.new_tensor(_LEVELS), dim=1).T
    z = _standardised(y)
    yield from (_joined(y.nanmean(1), _log(_variance(y))), quantiles, _log(quantiles.diff(dim=1)))
    yield _joined(z.abs().nanmean(1), z.pow(3).nanmean(1).asinh(), _log(z.pow(4).nanmean(1)))
    if not (y < 0).any():
        logs = (y + _floor(y)).log()
        yield _joined(_log(y.nanmean(1)), logs.nanmean(1), _log(_variance(logs)))
        yield (y == 0).to(y).mean(1, True)


def _of_series(y: Tensor) -> Iterator[Tensor]:
    """For `y` (n, r, T): r series in each output, which are pooled."""
    steps, z = y.shape[2], _standardised(y.flatten(1)).view_as(y)
    sizes = _standardised(z.abs().sqrt().flatten(1)).view_as(y)
    if lags := [lag for lag in _LAGS if lag < steps / 2]:
        for s in (z, sizes):
            yield _joined(*((s[..., k:] * s[..., :-k]).nanmean((1, 2)) for k in lags))
        yield _log(_joined(*((y[..., k:] - y[..., :-k]).square().nanmean((1, 2)) for k in lags)))
    for order in _ORDERS:
        if steps > 2 * order and y[0].numel() >= _STEPS_PER_COEFFICIENT * (order + 1):
            windows = y.unfold(2, order + 1, 1).flatten(1, 2)
            yield _least_squares(windows[..., -1], windows[..., :-1])
    if steps > 2:
        changes = y.diff(dim=2).flatten(1)
        yield changes.nanquantile(y.new_tensor(_LEVELS[1:-1]), dim=1).T
        yield _log(changes.abs().nanmean(1, True))
        centred = (y - y.nanmean(2, True)).nan_to_num()
        power = torch.from_numpy(fft.dct(centred.numpy())).square().sum(1)[:, 1:]
        yield _in_bands(power / (~y.isnan()).sum((1, 2))[:, None])


def _of_events(times: Tensor) -> Iterator[Tensor]:
    """For sorted `times` (n, T): how many have a later event close by, and how many have none."""
    for step in (step for step in _NEIGHBOURS if step < times.shape[1]):
        gaps = times[:, step:] - times[:, :-step]
        scales = gaps.nanquantile(gaps.new_tensor(_SCALE_LEVELS), dim=1).nanmedian(1).values
        close = (-gaps[..., None] / scales.clamp_min(_TINY)).exp()
        yield from (close.nanmean(1), (1 - close).nansum(1).log1p())


def _of_covariates(y: Tensor, covariates: Tensor) -> Iterator[Tensor]:
    """Regressions of `y` (n, T) and of its spread on `covariates` (1, T, c) and their squares."""
    if not covariates.shape[2]:
        return
    x = _standardised(covariates[0].T).T[None].nan_to_num()
    for design in (x, torch.cat([x, x.square()], 2)):
        for target in [y] if (y <= 0).any() else [y, y.log()]:
            fit = _least_squares(target, design)
            errors = target - fit[:, :1] - (design * fit[:, None, 1:-1]).sum(2)
            yield from (fit, _least_squares(_standardised(errors).abs(), design)[:, :-1])


def _least_squares(y: Tensor, x: Tensor) -> Tensor:
    """The intercept, slopes and log error variance (n, c + 2) of `y` (n, T) on `x` (n, T, c)."""
    both = torch.cat([x.expand(len(y), -1, -1), y[..., None]], 2)
    both = both.where(~both.isnan().any(2, True), math.nan)
    means, sds = both.nanmean(1), _variance(both).sqrt() + _TINY
    z = ((both - means[:, None]) / sds[:, None]).nan_to_num(0, 0, 0)
    moments = z.mT @ z
    ridge = 1e-9 * z.shape[1] * torch.eye(x.shape[2]).to(y)
    slopes = torch.linalg.solve(moments[:, :-1, :-1] + ridge, moments[:, :-1, -1])
    slopes = slopes * sds[:, -1:] / sds[:, :-1]
    intercept = means[:, -1:] - (slopes * means[:, :-1]).sum(1, True)
    errors = both[..., -1] - (both[..., :-1] * slopes[:, None]).sum(2)
    return _joined(intercept, slopes, _log(_variance(errors)))


def _in_bands(power: Tensor) -> Tensor:
    """The log mean of `power` (n, frequencies) in bands that widen with the frequency."""
    edges = (power.shape[1] * torch.linspace(0, 1, _BANDS + 1)[1:-1].pow(2.5)).long().unique()
    edges = edges[edges > 1]
    return _log(_joined(*(band.mean(1) for band in power.tensor_split(edges, 1))))


def _joined(*features: Tensor) -> Tensor:
    return torch.column_stack(features)


def _variance(y: Tensor) -> Tensor:
    return (y - y.nanmean(1, True)).square().nanmean(1)


def _standardised(y: Tensor) -> Tensor:
    return (y - y.nanmean(1, True)) / (_variance(y).sqrt()[:, None] + _TINY)


def _log(sizes: Tensor) -> Tensor:
    return (sizes + _floor(sizes)).log()


def _floor(sizes: Tensor) -> Tensor | float:
    """What to add to `sizes`, so that the logarithm of a zero is near those of the others."""
    return sizes[sizes > 0].min() / 2 if (sizes == 0).any() and (sizes > 0).any() else _TINY


def _normal_scores(values: Tensor) -> Tensor:
    """Each column's ranks, with ties averaged, on a standard normal scale."""
    ranks = torch.from_numpy(rankdata(values.numpy(), axis=0))
    return torch.special.ndtri((ranks - 0.5) / len(values))
