"""Random simulators whose raw outputs are no plain series or sample, each with an exact likelihood.

`FORMS` gives the form in which a user would hand over a flat output.
"""

import numpy as np
from problems import Benchmark, _box, _independent
from scipy import signal, stats

_YEARS = np.arange(1900, 1980)
_DOSES = np.random.default_rng(5).uniform(0, 2, 120)
_GRID = 12, 18
_WINDOW, _MOST_EVENTS = 100.0, 800
_EDGES = np.linspace(0, 4, 15)


def _runaway(theta, rng):
    """An ARMA(1, 1) series, whose prior lies largely outside the stationary region."""
    shocks = theta[:, 3:] * rng.normal(size=(len(theta), 150))
    return np.array(
        [
            signal.lfilter([1], [1, -memory], level + signal.lfilter([1, echo], [1], own))
            for (level, memory, echo, _), own in zip(theta, shocks)
        ]
    )


def _runaway_log_likelihood(theta, observed):
    (level, memory, echo, sd), shock, total = theta.T, 0.0, 0.0
    for before, value in zip(np.append(0, observed), observed):
        shock = value - level - memory * before - echo * shock
        total = total - 0.5 * (shock / sd) ** 2 - np.log(sd)
    return total


def _terrain(theta, rng):
    """A field with edges, and with a correlation of its own along each axis."""
    down, across, sd = theta.T[..., None]
    field = rng.normal(size=(len(theta), *_GRID))
    for lines, kept in ((field, down), (field.swapaxes(1, 2), across)):
        for i in range(1, lines.shape[1]):
            lines[:, i] = kept * lines[:, i - 1] + np.sqrt(1 - kept**2) * lines[:, i]
    return sd * field.reshape(len(theta), -1)


def _terrain_log_likelihood(theta, observed):
    down, across, sd = theta.T[..., None, None]
    z, total = observed.reshape(_GRID) / sd, -observed.size * np.log(theta[:, 2])
    for lines, kept in ((z, down), (z.swapaxes(1, 2), across)):
        lines[:, 1:] = (lines[:, 1:] - kept * lines[:, :-1]) / np.sqrt(1 - kept**2)
        total = total - lines[0, 1:].size * 0.5 * np.log(1 - kept[:, 0, 0] ** 2)
    return total - 0.5 * (z**2).sum((1, 2))


def _assay_laws(theta):
    base, potency, spread = theta.T[..., None]
    growth = np.exp(base - potency * _DOSES)
    return stats.poisson(3 * growth), stats.lognorm(spread, scale=np.sqrt(growth))


def _assay_log_likelihood(theta, observed):
    colonies, weights = _assay_laws(theta)
    return (colonies.logpmf(observed[:120]) + weights.logpdf(observed[120:])).sum(1)


def _intervals(theta):
    return stats.gamma(theta[:, 1:], scale=1 / theta.prod(1, keepdims=True))


def _spikes(theta, rng):
    """The times of a renewal process, padded with NaN."""
    times = _intervals(theta).rvs((len(theta), _MOST_EVENTS), random_state=rng).cumsum(1)
    return np.where(times < _WINDOW, times, np.nan)


def _spikes_log_likelihood(theta, observed):
    times, law = observed[~np.isnan(observed)], _intervals(theta)
    return law.logpdf(np.diff(times, prepend=0)).sum(1) + law.logsf(_WINDOW - times[-1])[:, 0]


def _shares(theta):
    below = stats.weibull_min.cdf(_EDGES, theta[:, :1], scale=theta[:, 1:])
    return np.diff(below, append=1).clip(1e-300)


def _survey_laws(theta):
    level, spread, trend = theta.T[..., None]
    visits = stats.poisson(np.exp(level + trend * np.linspace(-1, 1, 30)))
    return visits, stats.gumbel_r(level + np.zeros(70), spread)


def _survey_log_likelihood(theta, observed):
    visits, sizes = _survey_laws(theta)
    return visits.logpmf(observed[:30]).sum(1) + sizes.logpdf(observed[30:]).sum(1)


def _side_by_side(laws):
    return lambda theta, rng: np.hstack(
        [np.reshape(law.rvs(random_state=rng), (len(theta), -1)) for law in laws(theta)]
    )


AWKWARD = {
    "runaway": Benchmark(
        _box(level=(-2, 2), memory=(-1.3, 1.3), echo=(-0.9, 0.9), sd=(0.1, 2)),
        _runaway,
        _runaway_log_likelihood,
    ),
    "terrain": Benchmark(
        _box(down=(0, 0.9), across=(0, 0.9), sd=(0.5, 3)), _terrain, _terrain_log_likelihood
    ),
    "assay": Benchmark(
        _box(base=(-1, 2), potency=(0, 2), spread=(0.2, 1)),
        _side_by_side(_assay_laws),
        _assay_log_likelihood,
    ),
    "spikes": Benchmark(_box(rate=(0.5, 3), shape=(0.5, 5)), _spikes, _spikes_log_likelihood),
    "dam": _independent(
        _box(year=(1915, 1965), drop=(0.5, 3), calm=(0.4, 1.2)),
        lambda year, drop, calm: stats.norm(
            np.where(year > _YEARS, 10, 10 - drop), np.where(year > _YEARS, 1, calm)
        ),
    ),
    "histogram": Benchmark(
        _box(shape=(1, 4), scale=(0.8, 2.5)),
        lambda theta, rng: rng.multinomial(300, _shares(theta)) * 1.0,
        lambda theta, observed: np.log(_shares(theta)) @ observed,
    ),
    "survey": Benchmark(
        _box(level=(0, 3), spread=(0.3, 2), trend=(-1, 1)),
        _side_by_side(_survey_laws),
        _survey_log_likelihood,
    ),
}
FORMS = {
    "terrain": lambda y: y.reshape(_GRID),
    "assay": lambda y: {"colonies": y[:120], "weight": y[120:], "dose": _DOSES},
    "spikes": lambda y: y[~np.isnan(y)],
    "survey": lambda y: {"visits": y[:30], "sizes": y[30:]},
}
