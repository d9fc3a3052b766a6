"""Checks for misspecification, from the simulations at hand: can they produce the observation?

The first is an approximate posterior predictive check. The simulations nearest the posterior are
each moved to a posterior draw by a local linear regression, and serve as replicates of the data. A
summary fails if it lies well outside them, alone or, by its Mahalanobis distance, given the others.

The second is a nearest-neighbour outlier test. It compares the observation's distance from its
nearest simulations with theirs from their own neighbours. This finds summaries that can each be
matched, but not together.
"""

import numpy as np
from scipy.spatial import distance

from lfi_torch.posterior.report import Finding, listed
from lfi_torch.problem.arrays import Array
from lfi_torch.problem.distances import robust_spread

_LEAST_SIMULATIONS = 20  # with fewer, their range says little about what is possible
_MOST_SIMULATIONS = 20_000  # more are thinned, to bound the cost of the distances

# The replicates.
_DRAWS = 200  # of the posterior, that simulations may be moved to; bounds the cost likewise
_NEAREST_DRAWS = 10  # a mean distance to several favours the posterior's bulk over a stray draw
_LEAST_SCALE = 0.01  # of the simulations' sd, so that a very narrow parameter does not dominate
# The regression takes a third of the simulations, and at most `_MOST_NEAR`, so that it stays local.
# It always takes enough for its d slopes.
_MOST_NEAR = 200
_LEAST_NEAR, _NEAR_PER_PARAMETER = 25, 5

# The margin beyond the replicates' range, in widths of their central 80%. It grows with the log of
# the number of summaries, as each is another chance of a false alarm.
_MARGIN, _MARGIN_PER_LOG_SUMMARY = 0.5, 0.1
_MOST_OUTSIDE = 0.25  # of independent observed draws; a few outliers are not a misfit
_MOST_MAHALANOBIS = 1.5  # times the replicates' largest, which leaves room for heavy tails
_REPLICATES_PER_SUMMARY = 4  # with fewer, their covariance is too noisy to invert

# The outlier test.
_NEIGHBOURS = 5  # the distance to the fifth neighbour varies far less than that to the first
_MOST_ISOLATION = 5.0  # times that distance, for one summary: gaps vary widely by chance
_MOST_DIMENSIONS = 4  # the limit falls as 1 / √k up to this k, since distances concentrate

# A summary is named in the message if it is at least this share as extreme as the worst one.
_NAMED_CONFLICT, _NAMED_ISOLATION = 0.7, 0.6


def observation_finding(
    x: Array, summaries: Array, observed: Array, draws: Array, numbers: Array | None = None
) -> Finding:
    """Test whether the simulator can produce the observation near the posterior.

    Args:
        x: the scaled parameters (n, d) of the successful simulations.
        summaries: their summaries (n, k).
        observed: the observed summaries (m, k).
        draws: scaled posterior draws (s, d).
        numbers: the summaries' places (k,) in the user's output, if that has gaps.
    """
    numbers = np.arange(observed.shape[1]) if numbers is None else numbers
    if len(x) < _LEAST_SIMULATIONS:
        words = "There are too few simulations to tell whether they can match the observation."
        return Finding("observation", None, words)
    stride = -(-len(x) // _MOST_SIMULATIONS)
    x, summaries = x[::stride], summaries[::stride]
    replicated = replicates(x, summaries, draws)
    low, lower, upper, high = np.quantile(replicated, [0, 0.1, 0.9, 1], axis=0)
    widths = _MARGIN + _MARGIN_PER_LOG_SUMMARY * np.log(len(low))
    integer = (summaries == summaries.round()).all(0)
    # A count that was constant nearby may still differ by one.
    margin = widths * (upper - lower) + integer + 1e-6 * np.abs(high)
    outside = (observed < low - margin) | (observed > high + margin)
    faulty = np.flatnonzero(outside.mean(0) > _MOST_OUTSIDE).tolist()
    if not faulty and len(observed) == 1:
        faulty = _conflicting(replicated, observed[0], integer) or _isolating(
            summaries, observed[0]
        )
    if not faulty:
        return Finding("observation", True, "Simulations near the posterior match the observation.")
    details = [
        f"summary {numbers[j]} (observed {np.median(observed[:, j]):.3g}; simulated "
        f"{lower[j]:.3g} to {upper[j]:.3g})"
        for j in faulty
    ]
    return Finding(
        "observation",
        False,
        f"The simulator seems unable to produce the observation: see {listed(details, 4)}.",
        "The posterior of a wrong model can mislead. Check the units, fix the model or add noise "
        "to it, or drop that summary.",
    )


def replicates(x: Array, summaries: Array, draws: Array) -> Array:
    """Approximate posterior predictive summaries (m, k), for posterior `draws` (s, d)."""
    scale = draws.std(0) + _LEAST_SCALE * x.std(0) + 1e-300
    x, draws = x / scale, draws[:_DRAWS] / scale
    distances = distance.cdist(x, draws)
    least = _LEAST_NEAR + _NEAR_PER_PARAMETER * x.shape[1]
    count = min(len(x), max(least, min(len(x) // 3, _MOST_NEAR)))
    near = np.argsort(np.sort(distances, 1)[:, :_NEAREST_DRAWS].mean(1))[:count]
    x, summaries = x[near], summaries[near]
    nearest_draws = draws[distances[near].argmin(1)]
    design = np.column_stack([np.ones(count), x - x.mean(0)])
    coefficients = np.linalg.lstsq(design, summaries, rcond=None)[0]
    residuals = summaries - design @ coefficients
    fitted = coefficients[0] + (nearest_draws - x.mean(0)) @ coefficients[1:]
    inflation = np.sqrt(count / max(count - design.shape[1], 1))  # for the degrees of freedom
    return fitted + inflation * residuals


def _conflicting(replicated: Array, observed: Array, integer: Array) -> list[int]:
    """The summaries that are most surprising given the others; none if the whole is typical."""
    varied = np.flatnonzero(replicated.std(0) > 0)
    if not 1 < len(varied) <= len(replicated) / _REPLICATES_PER_SUMMARY:
        return []
    scale = replicated.std(0)[varied]
    points = (np.vstack([replicated, observed]) - replicated.mean(0))[:, varied] / scale
    ridge = np.diag(1e-6 + integer[varied] / (4 * scale**2))  # an integer gets an sd of ½
    precision = np.linalg.inv(np.cov(points[:-1].T) + ridge)
    scores = points @ precision
    mahalanobis = np.sqrt((scores * points).sum(1))  # the observation's is the last
    if mahalanobis[-1] <= _MOST_MAHALANOBIS * mahalanobis[:-1].max():
        return []
    conditional_z = np.abs(scores[-1]) / np.sqrt(precision.diagonal())
    return varied[conditional_z >= _NAMED_CONFLICT * conditional_z.max()].tolist()


def _isolating(summaries: Array, observed: Array) -> list[int]:
    """The summaries that most set the observation apart; none if it has close neighbours."""
    spread = robust_spread(summaries)
    points = np.unique((summaries - observed) / spread, axis=0)
    lengths = np.linalg.norm(points, axis=1)
    if len(points) < _LEAST_SIMULATIONS:
        return []
    nearest = lengths.argsort()[: 2 * _NEIGHBOURS]
    spacing = np.sort(distance.cdist(points[nearest], points), 1)[:, _NEIGHBOURS].mean()
    if lengths.min() <= _MOST_ISOLATION * spacing / np.sqrt(min(points.shape[1], _MOST_DIMENSIONS)):
        return []
    offsets = np.abs(points[nearest].mean(0))
    return np.flatnonzero(offsets >= _NAMED_ISOLATION * offsets.max()).tolist()
