"""Whether the residuals look like the stated noise: its memory, its spread and its tails.

Each test is made of all the series together, of each key, and of each series, with Bonferroni's
correction. A pattern must also be strong enough to matter, since many data show any small one.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy import special, stats

from lfi_torch.posterior.report import Finding, listed
from lfi_torch.posterior.residuals import ResidualSeries, by_key
from lfi_torch.problem.arrays import Array
from lfi_torch.problem.noise.base import Noise
from lfi_torch.problem.noise.counts import Binomial, NegativeBinomial, Poisson
from lfi_torch.problem.noise.gaussian import GaussianNoise
from lfi_torch.problem.noise.student import StudentT

_FALSE_ALARMS = 0.005  # the significance level of each of the three tests
_LEAST_VALUES = 8  # fewer show no pattern
_LEAST_FOR_KURTOSIS = 20  # for its test's normal approximation
# Residuals much smaller than the stated noise, as of made-up data with none, are no fault.
_LEAST_SCALE = 0.85
_FAR = 3.0  # in sds; a residual is cut to this, so that an outlier is not taken for another pattern
_PROBE_CORRELATION = 0.5  # at the usual step in time; pairs are weighted as if it were the truth
_LEAST_CORRELATION = 0.15  # which makes a posterior about 15% too narrow
_LEAST_SPREAD_RATIO = 1.3  # between the upper and the lower half of the fitted values
_NAMING_LEVEL = 0.05  # once a test has failed, series with a lower p-value are named
_MOST_NAMED = 4


class _Result(NamedTuple):
    p_value: float = 1.0
    size: float = 0.0  # a correlation, a ratio of spreads, or the largest residual
    matters: bool = False


class _Fault(NamedTuple):
    size: float
    where: str
    noise: Noise


Series = Sequence[ResidualSeries]


def pattern_finding(series: Series) -> Finding | None:
    """The check named "residuals"; None if there are too few of them."""
    if sum(len(one.residuals) for one in series) < _LEAST_VALUES:
        return None
    messages, advice = [], []
    if fault := _search(series, _autocorrelation):
        messages.append(
            f"Neighbouring residuals have a correlation of {fault.size:.2f}{fault.where}."
        )
        advice.append(_for_autocorrelation(fault.noise))
    if fault := _search(series, _spread):
        trend = "grows" if fault.size > 1 else "shrinks"
        messages.append(
            f"The residuals' spread {trend} with the signal: it is {fault.size:.2g} times as large "
            f"at the higher fitted values as at the lower{fault.where}."
        )
        advice.append(_for_spread(fault.noise, fault.size > 1))
    elif fault := _search(series, _tails):  # an uneven spread makes heavy tails too
        messages.append(f"The residuals have outliers, of up to {fault.size:.1f} sd{fault.where}.")
        advice.append(for_outliers(fault.noise))
    if not messages:
        words = "The residuals show no autocorrelation, trend in their spread, or outliers."
        return Finding("residuals", True, words)
    return Finding(
        "residuals",
        False,
        " ".join([*messages, "The posterior may then be too narrow, or misplaced."]),
        " ".join(dict.fromkeys(advice))
        + " See lfi.plots.residuals(posterior). posterior.condition(observed, noise=...) tries "
        "another noise with no new simulations.",
    )


def for_outliers(noise: Noise) -> str:
    """The advice for residuals that are too large for this `noise`, here and there."""
    if isinstance(noise, Poisson):
        return "For counts that vary more than Poisson's, use lfi.noise.NegativeBinomial."
    if isinstance(noise, NegativeBinomial):
        return "Give NegativeBinomial a smaller size, or make its size a parameter."
    if isinstance(noise, Binomial):
        return "For trials that are not independent, give the shares a StudentT or Normal noise."
    if isinstance(noise, StudentT):
        return "For outliers, give StudentT a smaller df, or make its df a parameter."
    return "For outliers, use lfi.noise.StudentT, or mask those that are mistakes."


def _for_autocorrelation(noise: Noise) -> str:
    if noise.has("correlation"):
        fix = "Raise correlation=, or let it name a parameter with a wide prior"
    elif isinstance(noise, GaussianNoise):
        fix = "Give the noise correlation='rho', with a prior such as stats.uniform(0, 1)"
    else:
        fix = "Use Normal, LogNormal or BoxCox, which take correlation="
    return f"{fix}; or improve the model, if it misses a feature of the data."


def _for_spread(noise: Noise, grows: bool) -> str:
    if isinstance(noise, Poisson | NegativeBinomial | Binomial):
        return for_outliers(noise) if grows else "Try a BoxCox noise, whose power is a parameter."
    if noise.has("power"):
        return f"{'Lower' if grows else 'Raise'} BoxCox's power, or make it a parameter."
    if grows:
        return "Use Normal(sd, relative=...), LogNormal or BoxCox, with parameters as arguments."
    return "Give the errors a constant part, with Normal(sd, relative=...), or use BoxCox."


def _search(series: Series, test: Callable[[Series], _Result]) -> _Fault | None:
    """The most significant pattern that matters, if any is beyond chance."""
    keys = by_key(series)
    groupings: dict[int, Sequence[Series]] = {1: [series], len(keys): keys}
    groupings[len(series)] = [[one] for one in series]  # groupings of one size are the same
    found = [
        (result.p_value * count * len(groupings), result, group)
        for count, groups in groupings.items()
        for group in groups
        if sum(len(one.residuals) for one in group) >= _LEAST_VALUES
        and (result := test(group)).matters
    ]
    p_value, result, group = min(found, key=lambda item: item[0], default=(1, _Result(), []))
    if p_value > _FALSE_ALARMS:
        return None
    each = np.array([test([one]).p_value for one in group])
    order = each.argsort(kind="stable")
    worst = [group[i] for i in order if each[i] < _NAMING_LEVEL]
    names = listed(list(dict.fromkeys(one.name for one in worst)), _MOST_NAMED)
    where = ""
    if len(group) == 1 and group[0].name != "the data":
        where = f", in {group[0].name}"
    elif len(group) > 1 and worst:
        where = f", most clearly in {names}"
    elif len(keys) > 1 and len(by_key(group)) == 1:
        where = f", in {group[0].key}"
    return _Fault(result.size, where, group[order[0]].noise)


def _scale(z: Array) -> float:
    """The residuals' root mean square, with little regard to outliers."""
    cut = _FAR * max(1.0, np.median(np.abs(z)) / special.ndtri(0.75))
    return max(_LEAST_SCALE, math.sqrt(np.mean(z.clip(-cut, cut) ** 2)))


def _autocorrelation(series: Series) -> _Result:
    """Of neighbours in time. A negative one is left alone, as it only widens the posterior."""
    scale = _scale(np.concatenate([one.residuals for one in series]))
    products, steps = [], []
    for one in series:
        dated = np.isfinite(one.times)
        times, which, counts = np.unique(one.times[dated], return_inverse=True, return_counts=True)
        totals = np.bincount(which, (one.residuals[dated] / scale).clip(-_FAR, _FAR), len(times))
        z = totals / np.sqrt(counts)  # replicates count as one
        products.append(z[1:] * z[:-1])
        steps.append(np.diff(times) / np.median(np.diff(times)) if len(z) > 1 else z[:0])
    weights = _PROBE_CORRELATION ** np.concatenate(steps)
    if not len(weights):
        return _Result()
    total = weights @ np.concatenate(products)
    size = min(total / weights.sum(), 1.0)
    return _Result(special.ndtr(-total / np.linalg.norm(weights)), size, size > _LEAST_CORRELATION)


def _spread(series: Series) -> _Result:
    """The residuals' sizes against the fitted values' ranks, after Glejser (1969)."""
    sizes, ranks = [], []
    for group in by_key(series):
        z = np.concatenate([one.residuals for one in group])
        own = np.abs(z / _scale(z)).clip(max=_FAR)
        fitted = np.concatenate([one.fitted for one in group])
        sizes.append(own)
        ranks.append((stats.rankdata(fitted) - 0.5) / len(z) - 0.5)
    size, rank = np.concatenate(sizes), np.concatenate(ranks)
    if not ((rank > 0).any() and (rank < 0).any()):
        return _Result()
    half_normal_sd = math.sqrt(1 - 2 / math.pi)
    statistic = rank @ size / (np.linalg.norm(rank) * max(size.std(), half_normal_sd))
    ratio = (size[rank > 0].mean() + 1e-9) / (size[rank < 0].mean() + 1e-9)
    matters = math.copysign(1, statistic) * math.log(ratio) > math.log(_LEAST_SPREAD_RATIO)
    return _Result(2 * special.ndtr(-abs(statistic)), ratio, matters)


def _tails(series: Series) -> _Result:
    """The largest residual, beside the others; and the kurtosis, which no fitted sd can hide."""
    z = np.concatenate([one.residuals for one in series])
    largest = float(np.abs(z).max())
    relative = largest / max(1.0, _scale(z)) if len(z) >= _LEAST_VALUES else largest
    p_value = 2 * len(z) * special.ndtr(-relative)
    if len(z) >= _LEAST_FOR_KURTOSIS and relative > _FAR and np.ptp(z) > 1:
        p_value = min(p_value, stats.kurtosistest(z, alternative="greater").pvalue)
    return _Result(min(2 * p_value, 1.0), largest, relative > _FAR)
