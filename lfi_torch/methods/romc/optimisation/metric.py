"""The problem's distance, rewritten as a squared Mahalanobis radius.

Gauss-Newton steps and bounding boxes need a function that is quadratic near its minimum, but the
user's distance h(s, y) may be a norm, its square, its logarithm or something else. So h is
evaluated around the observed summaries y, at no cost in simulations, to find a whitening matrix W
and an increasing function φ such that

    φ(h(s, y)) ≈ ‖W(s − y)‖.

The *squared radius* of the summaries s is r² = φ(h(s, y))². As φ is increasing, h ≤ ε exactly
when r² ≤ φ(ε)², the *squared threshold*. The approximation is exact if h is an increasing function
of a Mahalanobis norm. Otherwise it affects the searches, but not which points are accepted.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from lfi_torch.problem.arrays import Array
from lfi_torch.problem.distances import distances, euclidean
from lfi_torch.problem.problem import Problem

# W is fitted to the contour at this many spreads from y: close, where the accepted points lie.
_CONTOUR_RADIUS = 0.01
_AXES_AT_ONCE = 256  # limits memory, as each axis takes a row of k summaries
_MAX_CORRELATED = 32  # W is diagonal for more summaries, as a full one takes k² bisections
_MIN_EIGENVALUE = 1e-12  # keeps the root real when the distance is far from a norm
_LOG_MULTIPLE_RANGE = 32.0  # the contour is sought between e⁻³² and e³² steps from y
_CONTOUR_BISECTIONS = 28  # locate it to a relative error of about 2e-7
_TABLE_RADII = (1e-7, 1e9, 2000)  # φ's knots: from, to and how many, so that they are 2% apart
_TEST_POINTS = 24  # random offsets of up to one spread, at which the approximation is tested
_TEST_TOLERANCE = 1e-3  # above the error of interpolating between φ's knots


class Metric:
    """Converts between summaries, the user's distance and the squared radius.

    Attributes:
        observed: the observed summaries (k,).
        spread: the robust spread (k,) of each summary under the prior.
        quadratic: whether the squared radius is exactly ‖W(s − y)‖².
        scale: a typical squared radius under the prior, to which tolerances are relative.
    """

    def __init__(self, problem: Problem, spread: Array, device: str) -> None:
        self.spread = spread
        self.device = device
        self.quadratic = True
        self._distance = problem.distance
        self._y = problem.observed_summaries
        # The knots of φ, as (distances, radii). None stands for the identity.
        self._table: tuple[Array, Array] | None = None
        finite_spread = np.where(np.isfinite(spread), spread, 0)
        if self._distance is None:
            whitener = 1 / spread
        elif self._distance is euclidean:
            whitener = np.ones_like(spread)
        else:
            units = np.where(finite_spread > 0, finite_spread, np.abs(self._y) + 1)
            whitener, half_axes = self._fit_whitener(units)
            self._table = self._tabulate_radii(whitener, half_axes)
            self.quadratic = self._is_quadratic(whitener, half_axes, self._table)
        self.scale = float(np.square(whitener * finite_spread).sum())
        self.observed = torch.tensor(self._y).to(device)
        self._whitener = torch.tensor(whitener).to(device)

    def whiten(self, differences: Tensor) -> Tensor:
        """Multiply `differences` (..., k) between summaries by W."""
        return _whiten(self._whitener, differences)

    def distances(self, summaries: Tensor) -> Tensor:
        """The user's distances (...) of `summaries` (..., k); infinite for a failed simulation."""
        if self._table is None:
            return self.squared_radii(summaries).sqrt()
        rows = summaries.cpu().reshape(-1, len(self._y)).numpy()
        values = np.full(len(rows), np.inf)
        if (finite := np.isfinite(rows).all(1)).any():
            values[finite] = self._users_distances(rows[finite])
        return torch.from_numpy(values).reshape(summaries.shape[:-1]).to(self.device)

    def squared_radii(self, summaries: Tensor) -> Tensor:
        """The squared radii (...) of `summaries` (..., k); infinite for a failed simulation."""
        if not self.quadratic:
            return self.to_squared_radii(self.distances(summaries))
        squared_radii = self.whiten(summaries - self.observed).square().sum(-1)
        return squared_radii.nan_to_num(torch.inf, torch.inf)

    def to_squared_radii(self, distances: Tensor) -> Tensor:
        """Convert the user's `distances` (...) to squared radii (...)."""
        if self._table is None:
            return distances.square()
        radii = _interpolate(distances.cpu().numpy(), *self._table)
        return torch.as_tensor(radii).to(distances.device).square()

    def squared_threshold(self, threshold: float) -> float:
        """Convert a threshold on the user's distance to one on the squared radius."""
        return float(self.to_squared_radii(torch.tensor(threshold, dtype=torch.float64)))

    def threshold(self, squared_threshold: float) -> float:
        """Convert a threshold on the squared radius to one on the user's distance."""
        if self._table is None:
            return squared_threshold**0.5
        return float(_interpolate(np.sqrt(squared_threshold), self._table[1], self._table[0]))

    def _users_distances(self, summaries: Array) -> Array:
        with np.errstate(all="ignore"):
            return distances(summaries, self._y, self._distance, self.spread)

    def _fit_whitener(self, units: Array) -> tuple[Array, Array]:
        """W, as (k,) if diagonal or else (k, k), and the half-axes (k,) of the fitted contour."""
        k = len(units)
        at_observed = self._users_distances(self._y[None])[0]

        def on_each_axis(function: Callable[[Array], Array]) -> Array:
            firsts = range(0, k, _AXES_AT_ONCE)
            blocks = (np.eye(min(_AXES_AT_ONCE, k - first), k, first) for first in firsts)
            return np.concatenate([function(block * _CONTOUR_RADIUS * units) for block in blocks])

        values = on_each_axis(lambda steps: self._users_distances(self._y + steps))
        risen = values[(values > at_observed) & np.isfinite(values)]
        if len(risen) == 0:
            raise ValueError(
                "distance does not grow as the summaries leave the observed ones, so ROMC cannot "
                "minimise it. Use one that does, such as lfi.distances.euclidean."
            )
        contour = float(np.quantile(risen, 0.5, method="lower"))
        multiples = on_each_axis(lambda steps: self._multiples_to_contour(steps, contour))
        half_axes = multiples * _CONTOUR_RADIUS * units
        whitener = _CONTOUR_RADIUS / half_axes
        # A summary that the distance ignores has an infinite half-axis, and is not varied again.
        half_axes = np.where(np.isfinite(half_axes), half_axes, 0)
        if 1 < k <= _MAX_CORRELATED:
            # The polarisation identity gives each off-diagonal entry of WᵀW from two diagonals.
            i, j = np.triu_indices(k, 1)
            unit = np.diag(half_axes)
            along, across = (
                self._multiples_to_contour(unit[i] + sign * unit[j], contour) for sign in (1, -1)
            )
            correlations = np.eye(k)
            correlations[i, j] = correlations[j, i] = (along**-2 - across**-2) / 4
            eigenvalues, vectors = np.linalg.eigh(correlations)
            whitener = (vectors * np.sqrt(eigenvalues.clip(_MIN_EIGENVALUE))) @ vectors.T * whitener
        return whitener, half_axes

    def _tabulate_radii(self, whitener: Array, half_axes: Array) -> tuple[Array, Array]:
        """The knots of φ: the distances and the radii along one ray from the observation."""
        at_observed = self._users_distances(self._y[None])[0]
        ray = np.geomspace(*_TABLE_RADII)[:, None] * half_axes
        values = self._users_distances(self._y + ray)
        rising = np.isfinite(values) & (values > np.maximum.accumulate([at_observed, *values[:-1]]))
        radii = np.linalg.norm(_whiten(whitener, ray[rising]), axis=-1)
        origin = [at_observed] if np.isfinite(at_observed) else []  # a log distance is −inf at y
        return np.append(origin, values[rising]), np.append([0.0] * len(origin), radii)

    def _is_quadratic(self, whitener: Array, half_axes: Array, table: tuple[Array, Array]) -> bool:
        offsets = np.random.default_rng(0).normal(size=(_TEST_POINTS, len(half_axes))) * half_axes
        offsets *= np.geomspace(1, 1 / _CONTOUR_RADIUS, _TEST_POINTS)[:, None]
        found = _interpolate(self._users_distances(self._y + offsets), *table)
        expected = np.linalg.norm(_whiten(whitener, offsets), axis=-1)
        return bool(np.allclose(found, expected, rtol=_TEST_TOLERANCE, atol=0))

    def _multiples_to_contour(self, steps: Array, contour: float) -> Array:
        """The multiples (n,) of `steps` (n, k) at which the distance equals `contour`, or inf."""
        high = np.full(len(steps), _LOG_MULTIPLE_RANGE)
        low = -high
        for _ in range(_CONTOUR_BISECTIONS):
            middle = (low + high) / 2
            beyond = self._users_distances(self._y + np.exp(middle)[:, None] * steps) >= contour
            low, high = np.where(beyond, low, middle), np.where(beyond, middle, high)
        return np.where(high < _LOG_MULTIPLE_RANGE, np.exp(high), np.inf)


def _whiten(whitener: Any, differences: Any) -> Any:
    return differences * whitener if whitener.ndim == 1 else differences @ whitener.T


def _interpolate(x: Array, knots: Array, values: Array) -> Array:
    """Interpolate linearly, and continue with the average slope beyond the last knot."""
    slope = (values[-1] - values[0]) / (knots[-1] - knots[0]) if len(knots) > 1 else 1.0
    return np.interp(x, knots, values) + slope * np.maximum(x - knots[-1], 0)
