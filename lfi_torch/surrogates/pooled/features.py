"""The inputs of the pooled density q(y_t | θ, t, the past), for one variable of a series.

The past enters through two sets of features. The lags are regressors of y_t's mean: recent values,
moving averages, and the innovations of a long autoregression. The context goes into the network
beside θ: the time, the recent level and volatility, and running totals. In a sample, which has
no past, both sets hold only the earlier variables of the same draw.
"""

import math
from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn.functional import pad

from lfi_torch._utils.numerics import slices
from lfi_torch.surrogates.pooled.network import Values
from lfi_torch.surrogates.pooled.time_effects import time_effects
from lfi_torch.surrogates.pooled.variables import Variable
from lfi_torch.surrogates.weighted import Fitted

_MOST_LAGS = 5  # that have coefficients of their own; the moving averages cover the rest
_LONG_ORDER = 25  # of the autoregression whose innovations stand for a moving average's shocks
_MEMORIES = 0.6, 0.9  # of the exponential moving averages: about 2.5 and 10 steps
_SOFT_LIMIT = 4.0  # in standard deviations; a context feature is squashed beyond it
_VALUE_WIDENING = 5  # of that limit for the values themselves, whose lags should act linearly
_STEPS_PER_LAG = 8  # a short series has few steps with a full past, so it gets fewer lags
_VOLATILITY_MEMORIES = 0.0, 0.6  # the last squared shock, and a short average, as in GARCH
_VOLATILITY_FLOOR = 0.02  # added to a squared shock, whose logarithm would have a long left tail
_LEAST_FOR_THE_FILTER = 10  # series; the filter is fitted to the best quarter, or to this many
_FILTER_RIDGE = 1e-4  # relative; the lags of a smooth series are nearly collinear


class Features(Fitted):
    """Builds `Values` for variable number `index` of outputs (n, T, V).

    Each variable is conditioned on the ones before it in its step and, if the outputs are
    `serial`, on the past of all of them.
    """

    whitening: Tensor  # a filter of the series; the identity, unless the series is long
    gapped: Tensor
    totals: Tensor  # (V,)
    effects: Tensor  # (T, count)
    mean: Tensor  # of the context
    sd: Tensor

    def __init__(self, index: int, serial: bool) -> None:
        super().__init__()
        self.index, self.serial = index, serial

    def fit(
        self, variables: Sequence[Variable], u: Tensor, y: Tensor, weights: Tensor, modelled: Tensor
    ) -> None:
        """Adapt to the outputs `y` at the standardised inputs `u` (n, d), under `weights` (n,)."""
        z = _standardised(variables, y)[..., self.index]
        long = self.serial and y.shape[1] >= 2 * _LONG_ORDER
        self.keep(
            whitening=_whitening_filter(z, weights) if long else y.new_ones(1),
            gapped=y.isnan().any(),
            totals=y.nan_to_num().abs().sum(1).median(0).values.clamp_min(1e-300),
            effects=y.new_zeros(y.shape[1], 0),
        )
        if self.serial:
            lags = self._features(variables, y)[1]
            self.effects = time_effects(u, z.where(modelled, math.nan), lags, weights)
        context = self._features(variables, y)[0]
        shares = weights / weights.sum() / context.shape[1]
        mean = torch.einsum("n,nrc->c", shares, context)
        self.keep(mean=mean, sd=torch.einsum("n,nrc->c", shares, (context - mean).square()).sqrt())

    def forward(self, variables: Sequence[Variable], y: Tensor, modelled: Tensor) -> Values:
        """This variable's values in `y`, of which only the `modelled` steps (T,) are present."""
        context, lags = self._features(variables, y)
        varied = self.sd > 1e-9
        context = (context - self.mean)[..., varied] / self.sd[varied]
        own = y[..., self.index]
        parts = *variables[self.index].intervals(own.nan_to_num()), ~own.isnan() & modelled
        shape = len(y), context.shape[1], -1
        return Values(_squashed(context), lags, *(part.reshape(shape) for part in parts))

    def _features(self, variables: Sequence[Variable], y: Tensor) -> tuple[Tensor, Tensor]:
        """The context (n, r, c) and the lags (n, r, l). r is T, or 1 if there are no features."""
        n = len(y)
        if not self.serial and self.index == 0:
            return y.new_zeros(n, 1, 0), y.new_zeros(n, 1, 0)
        z = _standardised(variables, y)
        current = z[..., : self.index].nan_to_num()
        if not self.serial:
            return current, current
        past, waits = _carried_forward(z)
        shared = [current, self.effects.expand(n, -1, -1)]
        return (
            torch.cat([self._context(variables, y, past, waits), *shared], 2),
            torch.cat([self._lags(past), *shared], 2),
        )

    def _context(
        self, variables: Sequence[Variable], y: Tensor, past: Tensor, waits: Tensor
    ) -> Tensor:
        """The network's inputs (n, T, c), from the outputs and their last values (n, T, V)."""
        own, others = self._own_and_others(past)
        time = torch.arange(y.shape[1]).to(y).expand(len(y), -1)
        short_mean, long_mean = (_moving_average(own, memory) for memory in _MEMORIES)
        squared_shocks = (own - _delayed(long_mean, 1)).square()
        volatilities = [
            (_moving_average(squared_shocks, memory) + _VOLATILITY_FLOOR).log()
            for memory in _VOLATILITY_MEMORIES
        ]
        features = [time, (-time).exp(), own, _delayed(own, 1), short_mean, *others, *volatilities]
        # A running total can be a hidden state, as the cases so far are in an epidemic.
        totals = _delayed(y.nan_to_num().cumsum(1), 1) / self.totals
        features += [
            totals[..., j]
            for j, variable in enumerate(variables)
            if variable.choice or variable.cell or j == self.index
        ]
        if self.gapped:
            features.append(waits[..., self.index].log())
        return torch.stack(features, 2)

    def _lags(self, past: Tensor) -> Tensor:
        """The regressors (n, T, l) of the mean, from each variable's last value (n, T, V)."""
        own, others = self._own_and_others(past)
        depth = min(_MOST_LAGS, max(2, past.shape[1] // _STEPS_PER_LAG))
        lags = [_delayed(own, lag) for lag in range(depth)]
        lags += [_moving_average(own, _MEMORIES[-1]), *others]
        lags += [_delayed(other, 1) for other in others]
        if len(self.whitening) > 1:
            # The innovations of a long autoregression, and those filtered again, span the scores
            # of an ARMA model (Hannan and Rissanen 1982). Plain lags would need far more weights.
            once = _filtered(self.whitening, own)
            twice = _filtered(self.whitening, once)
            lags += [_filtered(-self.whitening[1:], own)]
            lags += [_delayed(series, lag) for series in (once, twice) for lag in (0, 1)]
        return torch.stack(lags, 2)

    def _own_and_others(self, values: Tensor) -> tuple[Tensor, list[Tensor]]:
        columns = slices(values, 2)
        own = columns.pop(self.index)
        return own, columns


def _standardised(variables: Sequence[Variable], y: Tensor) -> Tensor:
    z = torch.stack([variable.standardised(y[..., j]) for j, variable in enumerate(variables)], 2)
    return _VALUE_WIDENING * _squashed(z / _VALUE_WIDENING)


def _squashed(z: Tensor) -> Tensor:
    """`z`, growing only logarithmically beyond the soft limit."""
    excess = (z.abs() - _SOFT_LIMIT).clamp_min(0)
    return z - z.sign() * (excess - excess.log1p())


def _delayed(series: Tensor, lag: int) -> Tensor:
    """`series` (n, T, ...), `lag` steps later, with zeros at the start."""
    return torch.cat([torch.zeros_like(series[:, :lag]), series[:, : series.shape[1] - lag]], 1)


def _carried_forward(z: Tensor) -> tuple[Tensor, Tensor]:
    """Each variable's last value (n, T, V) before each step, and how many steps ago that was."""
    time = torch.arange(z.shape[1], device=z.device)[:, None].expand_as(z)
    latest = (time + 1).where(~z.isnan(), 0).cummax(1).values
    latest = _delayed(latest, 1)
    padded = torch.cat([torch.zeros_like(z[:, :1]), z.nan_to_num()], 1)
    return padded.gather(1, latest), (time + 1 - latest).to(z)


def _moving_average(series: Tensor, memory: float) -> Tensor:
    """The exponentially weighted mean (n, T) of `series` up to each step."""
    weights = memory ** torch.arange(series.shape[1]).to(series)
    return _filtered(weights, series) / weights.cumsum(0)


def _filtered(coefficients: Tensor, series: Tensor) -> Tensor:
    """Σ_l coefficients_l series_(t − l), of shape (n, T), by the fast Fourier transform."""
    size = 1 << (series.shape[1] + len(coefficients)).bit_length()
    spectrum = torch.fft.rfft(series, size) * torch.fft.rfft(coefficients, size)
    return torch.fft.irfft(spectrum, size)[:, : series.shape[1]]


def _whitening_filter(z: Tensor, weights: Tensor) -> Tensor:
    """(1, −π₁, −π₂, …) of a long autoregression, fitted to the best series in `z` (n, T)."""
    z = z[weights.argsort(descending=True)[: max(len(z) // 4, _LEAST_FOR_THE_FILTER)]]
    windows = (
        (z - z.nanmean(1, True)).nan_to_num().unfold(1, _LONG_ORDER + 1, 1).flatten(0, 1).flip(1)
    )
    moments = windows.T @ windows
    ridge = (_FILTER_RIDGE * moments[0, 0] + 1e-12) * torch.eye(_LONG_ORDER).to(z)
    return pad(-torch.linalg.solve(moments[1:, 1:] + ridge, moments[1:, 0]), (1, 0), value=1.0)
