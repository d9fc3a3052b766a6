"""Checks of a posterior's draws that spend no simulations.

Each limit is set so that a sound problem seldom reaches it.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from scipy import stats
from torch import Tensor

from lfi_torch.posterior.report import Finding, listed
from lfi_torch.problem.arrays import Array
from lfi_torch.problem.prior import Prior

_MOST_MOVEMENT = 0.6  # sds; the worst of many marginals moves by about half that by chance
_LEAST_EFFECTIVE_DRAWS = 30  # with fewer, the mean's Monte Carlo error exceeds 0.18 sd
_MOST_SAMPLER_GAP = 0.4  # sds between two runs of the sampler; the smaller one has 500 particles
_LEAST_INFORMATION = 0.1  # Kuiper's distance between a marginal and its prior
_MANY_PARAMETERS = 8  # of so many, as in a field, some are expected to stay at their priors

# The surrogate's check. A fault must be both significant and large enough to matter.
_NOMINAL_COVERAGE = 0.9  # of the intervals that are tested; the messages quote it
_FALSE_ALARM = 0.004  # of each of the two tests, over all outputs: under 1% in all
_LEAST_COVERAGE = 0.75  # reached by normal predictions whose sd is 0.7 of the truth
_MOST_KUIPER = 0.25  # some range of ranks then holds a quarter of the points too many

# The check of the prior's edges, in scaled coordinates.
_JUST_BEYOND, _EDGE_PROBES = 0.002, 200  # where, and at how many draws, the support is tested
_FAR_TAIL = 0.001  # of the prior; a sound problem's posterior median seldom lies there
# Quantiles of the distance from a bound, over its median. For the 10% and 90% quantiles, an
# exponential has 0.15 and 3.3, and a half-normal has 0.19 and 2.4.
_MOST_LOWER_RATIO, _LEAST_UPPER_RATIO = 0.2, 2.95
_MOST_MEDIAN_RATIO = 0.25  # to the prior's median distance; the prior itself may pile up there


class HeldOut(NamedTuple):
    """Held-out predictions of some simulations near the posterior.

    Attributes:
        values: (n, k), what the simulations gave.
        draws: (s, n, k), predictive draws of each, from a fit that did not see it.
        labels: a name for each of the k columns.
    """

    values: Array
    draws: Array
    labels: list[str]

    @property
    def ranks(self) -> Array:
        """Each value's rank (n, k) among its draws: uniform on (0, 1) if those are calibrated."""
        return ((self.draws < self.values).sum(0) + 0.5) / (len(self.draws) + 1)


def movement(before: Array, after: Array) -> Array:
    """Each parameter's Wasserstein distance (d,), in the later draws' standard deviations."""
    gaps = np.array([stats.wasserstein_distance(a, b) for a, b in zip(before.T, after.T)])
    return gaps / np.maximum(after.std(0), 1e-3 * before.std(0) + 1e-300)


def surrogate_finding(held_out: HeldOut) -> Finding:
    """Test that held-out ranks are uniform: by their 90% coverage, and by Kuiper's statistic."""
    ranks = held_out.ranks
    n, k = ranks.shape
    inside = np.abs(ranks - 0.5) < _NOMINAL_COVERAGE / 2
    level = _FALSE_ALARM / k
    significant = stats.binom.cdf(inside.sum(0), n, _NOMINAL_COVERAGE) < level
    narrow = significant & (inside.mean(0) < _LEAST_COVERAGE)
    # Kuiper's V has a tail of about c exp(−2 n V²), where c is near 20 e at such small levels.
    critical_value = np.sqrt((np.log(20 / level) + 1) / (2 * n))
    kuiper = np.array([_kuiper(column) for column in ranks.T])
    misshapen = kuiper > max(_MOST_KUIPER, critical_value)
    if not (narrow | misshapen).any():
        return Finding(
            "surrogate",
            True,
            f"The surrogate predicts {n} held-out simulations near the observation: its 90% "
            f"intervals hold {inside.mean():.0%}.",
        )
    faulty = np.flatnonzero(narrow | misshapen)
    fault = "are too narrow" if narrow.any() else "have the wrong shape"
    return Finding(
        "surrogate",
        False,
        f"The surrogate's predictions of {listed([held_out.labels[j] for j in faulty])} {fault} "
        f"on held-out simulations near the observation (its 90% intervals hold "
        f"{inside[:, faulty].mean():.0%}).",
        "Look at lfi.plots.fit(posterior). Add simulations, use summaries that vary smoothly, or "
        "use a more flexible surrogate; lfi.EmulatedLikelihood() tries several.",
    )


def stability_finding(
    names: Sequence[str], before: Array, after: Array, sizes: tuple[int, int]
) -> Finding:
    """Compare scaled draws (n, d) from `before` and `after` the last simulations."""
    return movement_finding(names, movement(before, after), sizes)


def movement_finding(names: Sequence[str], moved: Array, sizes: tuple[int, int]) -> Finding:
    """Judge how far (d,) the last simulations `moved` each parameter, in sds."""
    name = names[int(moved.argmax())]
    words = (
        f"between {sizes[0]} and {sizes[1]} simulations, the posterior of {name} "
        f"moved by {moved.max():.2f} sd"
    )
    if moved.max() <= _MOST_MOVEMENT:
        return Finding("stability", True, f"The answer has settled: {words}, the most of any.")
    return Finding(
        "stability",
        False,
        f"The answer is still moving: {words}.",
        "Raise the budget. With directory=, the same call carries on from here.",
    )


def pressed_edges(prior: Prior, draws: Array, prior_draws: Array) -> list[tuple[str, str]]:
    """The parameters, each with "lower" or "upper", whose likelihood peaks beyond that edge."""
    x = prior.to_scaled(torch.from_numpy(draws))
    prior_x = prior.to_scaled(torch.from_numpy(prior_draws))
    return [
        (name, word)
        for column, name in enumerate(prior.scaled_names)
        if not (prior.discrete[prior.names.index(name)] or name in prior.periodic)
        for edge, word in ((0, "lower"), (1, "upper"))
        if _is_pressed(prior, x, prior_x, column, edge)
    ]


def edge_finding(prior: Prior, draws: Array, prior_draws: Array) -> Finding:
    """Test whether the likelihood seems to peak well outside the prior, from draws (n, d)."""
    return pressed_finding(pressed_edges(prior, draws, prior_draws))


def pressed_finding(edges: Sequence[tuple[str, str]]) -> Finding:
    """The check that fails if there are any such `edges`."""
    pressed = [f"{name} ({word})" for name, word in edges]
    if not pressed:
        return Finding("edge", True, "No parameter is pressed against the edge of its prior.")
    return Finding(
        "edge",
        False,
        f"The posterior is pressed against the edge of the prior in {listed(pressed)}.",
        "Widen the prior, unless that limit is a real one.",
    )


def information_finding(names: Sequence[str], draws: Array, prior_draws: Array) -> Finding:
    """Compare each parameter's marginal in `draws` (n, d) with the prior's."""
    gaps = [_two_sample_kuiper(*pair) for pair in zip(draws.T, prior_draws.T)]
    uninformed = [name for name, gap in zip(names, gaps) if gap < _LEAST_INFORMATION]
    if not uninformed:
        return Finding("information", True, "The data inform every parameter.")
    if len(names) >= _MANY_PARAMETERS and len(uninformed) < len(names):
        informed = len(names) - len(uninformed)
        words = f"The data inform {informed} parameters, but hardly {listed(uninformed)}."
        return Finding("information", True, words)
    return Finding(
        "information",
        False,
        f"The data say next to nothing of {listed(uninformed)}: taken alone, the posterior is "
        "the prior.",
        "Add a summary that responds to it, or fix it at a number in the prior. The corner plot "
        "shows whether a combination of parameters is informed.",
    )


def sampler_finding(converged: bool, draws: Array, repeated: Array) -> Finding:
    """Compare the `draws` (n, d) of one run of the sampler with those of a `repeated` run."""
    gap = movement(repeated, draws).max()
    words = f"a second, independent run agrees to {gap:.2f} sd"
    if converged and gap < _MOST_SAMPLER_GAP:
        return Finding("sampler", True, f"The sampler converged: {words}.")
    return Finding(
        "sampler",
        False,
        f"The sampler may not have converged: {words if converged else 'it mixed poorly'}.",
        "The posterior may be very thin or have many modes. Narrow the prior, or choose "
        "parameters that are less correlated.",
    )


def weights_finding(effective: float) -> Finding:
    """Test the `effective` sample size of weighted draws."""
    words = f"The weighted draws are worth {effective:.0f} independent ones."
    if effective >= _LEAST_EFFECTIVE_DRAWS:
        return Finding("sampler", True, words)
    return Finding("sampler", False, words, "That is too few: raise the budget or the threshold.")


def _is_pressed(prior: Prior, x: Tensor, prior_x: Tensor, column: int, edge: int) -> bool:
    """Whether the scaled draws `x` pile up in `column` at the `edge`, 0 or 1, of the unit cube.

    At an unbounded end, their median must lie in the prior's far tail. At a bound, their distance
    from it must look exponential, as it does for a normal cut off two sds before its peak. A normal
    that peaks at the bound passes.
    """
    inwards = 1 - 2 * edge
    distance, prior_distance = ((part[:, column] - edge) * inwards for part in (x, prior_x))
    beyond = x[:_EDGE_PROBES].clone()
    beyond[:, column] = edge - inwards * _JUST_BEYOND
    if prior.scaled_log_prob(beyond).isfinite().any():
        return bool(distance.median() < prior_distance.quantile(_FAR_TAIL))
    distance = distance - distance.min().clamp(max=0)
    lower, median, upper = distance.quantile(distance.new_tensor([0.1, 0.5, 0.9]))
    exponential = lower < _MOST_LOWER_RATIO * median and upper > _LEAST_UPPER_RATIO * median
    return bool(exponential and median < _MOST_MEDIAN_RATIO * prior_distance.median())


def _kuiper(ranks: Array) -> float:
    """Kuiper's statistic: the largest excess of `ranks` (n,) over uniformity, in any interval."""
    gaps = np.sort(ranks) - np.arange(len(ranks)) / len(ranks)
    return float(np.ptp(gaps))


def _two_sample_kuiper(a: Array, b: Array) -> float:
    """Kuiper's distance between two samples, which sees a change of width as well as a shift."""
    points = np.union1d(a, b)
    gaps = np.subtract(*(np.searchsorted(np.sort(v), points, "right") / len(v) for v in (a, b)))
    return float(max(gaps.max(), 0) - min(gaps.min(), 0))
