"""Small problems, each with the one trait that some special case of the default method is for.

Without them, an ablation would find no use for a special case only because nothing called on it.
"""

import numpy as np
from problems import Benchmark, _box, _cube, _independent
from realistic_problems import _autoregressive, _measured
from scipy import stats

_X = np.linspace(0, 1, 20)
_WAITS = np.random.default_rng(3).lognormal(0, 1, 40)


def _correlated(prior, mean, covariance):
    """Normal outputs with `mean(*columns)` (n, k) and a fixed `covariance`."""
    errors = stats.multivariate_normal(cov=covariance)
    return Benchmark(
        prior,
        lambda theta, rng: mean(*theta.T[..., None]) + errors.rvs(len(theta), random_state=rng),
        lambda theta, observed: errors.logpdf(observed - mean(*theta.T[..., None])),
    )


def _turning_law(theta, first):
    return stats.norm(
        theta[:, 1] + np.tanh(theta[:, 1]) * (first - theta[:, 0]), 1 / np.cosh(theta[:, 1])
    )


def _turning(theta, rng):
    first = rng.normal(theta[:, 0])
    return np.column_stack([first, _turning_law(theta, first).rvs(random_state=rng)])


def _uneven(columns, past):
    memory, spread = columns
    kept = memory ** _WAITS[past.shape[1] - 1]
    return stats.norm(kept * past[:, -1], spread * np.sqrt(1 - kept**2))


def _long_memory(columns, past):
    return stats.norm(columns[0] * past[:, -13] if past.shape[1] >= 13 else 0, columns[1])


SPECIAL = {
    "correlated_pair": _correlated(
        _cube(2, 2), lambda a, b: np.hstack([a + b**3 / 4, b]), [[0.09, 0.085], [0.085, 0.09]]
    ),
    "turning_correlation": Benchmark(
        _cube(3, 2),
        _turning,
        lambda t, y: stats.norm.logpdf(y[0], t[:, 0]) + _turning_law(t, y[0]).logpdf(y[1]),
    ),
    "common_factor": _correlated(
        _cube(1, 2), lambda a, b: a + np.sin(7 * _X**2 + b), 0.01 * np.eye(20) + 0.09
    ),
    "batch_effect": _correlated(
        _cube(3, 2), lambda a, b: np.hstack([a + 0 * _X, b + 0 * _X]), np.eye(40) + 0.2
    ),
    "widening_noise": _independent(
        _box(phase=(0, 3)) | {"sd": stats.loguniform(0.01, 1)},
        lambda phase, sd: stats.norm(np.sin(40 * _X**2 + phase), sd),
    ),
    "outlying_curve": _independent(
        _cube(1, 2), lambda a, b: stats.t(2, a * _X + np.sin(5 * _X + b), 0.2)
    ),
    "narrow": _independent(
        _cube(1, 2), lambda a, b: stats.norm(np.hstack([np.exp(2 * a), b + a * b / 2]), 2e-3)
    ),
    "uneven_steps": _autoregressive(_box(memory=(0.1, 0.9), spread=(0.5, 2)), 40, 0, _uneven),
    "long_memory": _autoregressive(_box(memory=(-0.8, 0.8), spread=(0.5, 2)), 113, 0, _long_memory),
}

SPECIAL_MEASURED = {
    "growth": _measured(
        {"start": stats.loguniform(0.1, 10), "rate": stats.uniform(1, 7)},
        lambda t: t[:, :1] * np.exp(t[:, 1:] * _X),
        "Normal",
        2.0,
    ),
    "swinging": _measured(
        _box(size=(0.5, 3), growth=(-1.5, 1.5), frequency=(1, 3)),
        lambda t: t[:, :1] * np.exp(5 * _X * t[:, 1:2]) * np.cos(5 * _X * t[:, 2:]),
        "StudentT",
        0.05,
        3,
    ),
    "jump": _measured(
        _box(place=(0, 1), size=(1, 10)),
        lambda t: t[:, 1:] * np.where((abs(t[:, :1] - 0.55) < 0.15) & [False, True], 3, 1),
        "Normal",
        0.2,
    ),
    "ramp": _measured(
        _box(slope=(1, 20), onset=(0, 5)),
        lambda t: t[:, :1] * np.maximum(np.arange(8) - t[:, 1:], 0),
        "Poisson",
    ),
}
