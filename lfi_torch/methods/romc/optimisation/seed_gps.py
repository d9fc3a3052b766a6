"""Gaussian process regression with one small GP for each seed, all in one batch.

A seed's GP models its residuals fᵢ(x) − y, which are far closer to linear than their distance is.
The k summaries are independent and share the kernel

    ρ(‖x − x′‖ / ℓ) + c (1 + (x − ½)ᵀ(x′ − ½)) + ν [x = x′],

in which ρ is the Matérn 5/2 correlation and the second term is a linear trend. Each summary has
its own signal variance, which is profiled out. The length scale ℓ and the nugget ν maximise the
profile marginal likelihood on a grid. The nugget absorbs the jumps of a non-smooth simulator.
`surrogates.gp.kriging` has the algebra.
"""

from itertools import product
from typing import NamedTuple

import torch
from torch import Tensor

from lfi_torch._utils.numerics import pieces, squared_distances
from lfi_torch.methods.romc.optimisation.metric import Metric
from lfi_torch.methods.romc.optimisation.objective import SeedObjective
from lfi_torch.surrogates.gp.kriging import Kriging, Predictor, correlation

_TREND_VARIANCE = 10.0  # c; large, so that a linear simulator is fitted by the trend alone
_LENGTH_SCALES = (0.06, 0.15, 0.4, 1.2)  # times √d; a few points cannot resolve a finer grid
_NUGGETS = (1e-8, 1e-5, 1e-3, 0.02, 0.3)  # from interpolation to heavy smoothing
_WINSOR_LIMIT = 30.0  # in spreads: a larger residual would swamp those near the observation
_FAILURE_NUGGET = 1e12  # removes a failed simulation from its GP without changing any shape
_GP_STEP = 1e-4  # for finite differences of the mean; far below the shortest length scale
_GP_CHUNK = 2**21  # tensor elements at a time, to limit memory


class Emulators(NamedTuple):
    """The posterior means of the GPs of s consecutive seeds, each with n training points.

    Attributes:
        seeds: (s,).
        x: the training points (s, n, d).
        weights: K⁻¹ times the residuals (s, n, k).
        length: the length scales (s,).
        failed: which simulations (s, n) failed.
    """

    seeds: Tensor
    x: Tensor
    weights: Tensor
    length: Tensor
    failed: Tensor


class SeedGPs(NamedTuple):
    """The GPs of s seeds, with what their predictive variances need.

    Attributes:
        emulators: the posterior means.
        predictor: the conditioned processes, with unit signal variance.
        nugget: ν (s,).
        variance: the signal variances (s,), summed over the whitened summaries.
    """

    emulators: Emulators
    predictor: Predictor
    nugget: Tensor
    variance: Tensor

    def of_rows(self, rows: Tensor) -> "SeedGPs":
        """The GPs at these places among the s seeds."""
        emulators = Emulators(*(part[rows] for part in self.emulators))
        predictor = Predictor(emulators.weights, self.predictor.whitener[rows])
        return SeedGPs(emulators, predictor, self.nugget[rows], self.variance[rows])

    def predict(self, points: Tensor) -> tuple[Tensor, Tensor]:
        """The mean residuals (s, m, k) at `points` (s, m, d), and their variance (s, m).

        The variance is summed over the whitened summaries, and leaves out the nugget.
        """
        gp = self.emulators
        cross = _kernel(points, gp.x, gp.length)
        prior = 1 + _TREND_VARIANCE * (1 + (points - 0.5).square().sum(2))
        variance = self.predictor.factors(cross).variance(prior, least=0)
        return self.predictor.mean(cross), variance * self.variance[:, None]


def fit_seed_gps(
    metric: Metric, seeds: Tensor, x: Tensor, summaries: Tensor, last: SeedGPs | None = None
) -> SeedGPs:
    """Fit a GP for each of `seeds` (s,) to its `summaries` (s, n, k) at `x` (s, n, d).

    If `last` is given, its length scales and nuggets are kept.
    """
    failed = summaries[..., 0].isnan()
    residuals = (summaries - metric.observed).nan_to_num(0)
    typical = residuals.abs().median(1, True).values
    limit = _WINSOR_LIMIT * torch.tensor(metric.spread).to(x) + typical
    y = residuals.maximum(-limit).minimum(limit)
    successes = (~failed).sum(1).clamp_min(1).to(x)
    if last is None:
        length, nugget = _grid_search(x, y, failed, successes)
    else:
        length, nugget = last.emulators.length, last.nugget
    predictor = _condition(_kernel(x, x, length), nugget, failed, y).predictor()
    variance = metric.whiten(predictor.whitener.mT @ y).square().sum((1, 2)) / successes
    emulators = Emulators(seeds, x, predictor.weights, length, failed)
    return SeedGPs(emulators, predictor, nugget, variance)


def _grid_search(x: Tensor, y: Tensor, failed: Tensor, successes: Tensor) -> tuple[Tensor, Tensor]:
    """The length scales (s,) and nuggets (s,) of greatest profile marginal likelihood."""
    lengths = [x.shape[2] ** 0.5 * length for length in _LENGTH_SCALES]
    varies = (y.abs().amax(1) > 0).to(x)
    deviances = []
    for length in lengths:
        gram = _kernel(x, x, torch.full_like(successes, length))
        for nugget in _NUGGETS:
            kriging = _condition(gram, torch.full_like(successes, nugget), failed, y)
            misfit = kriging.white_residuals.square().sum(1) + 1e-300
            log_det = kriging.log_determinant.where(kriging.succeeded, torch.inf)[:, None]
            deviances.append((varies * (successes[:, None] * misfit.log() + log_det)).sum(1))
    best = torch.stack(deviances, 1).nan_to_num(torch.inf).argmin(1)
    chosen = torch.tensor(list(product(lengths, _NUGGETS)), dtype=x.dtype).to(x)[best]
    return chosen[:, 0], chosen[:, 1]


def _kernel(a: Tensor, b: Tensor, length: Tensor) -> Tensor:
    """The kernel (s, m, n) between `a` (s, m, d) and `b` (s, n, d), without the nugget."""
    matern = correlation(squared_distances(a, b) / length[:, None, None].square(), smooth=False)
    return matern + _TREND_VARIANCE * (1 + (a - 0.5) @ (b - 0.5).mT)


def _condition(gram: Tensor, nugget: Tensor, failed: Tensor, y: Tensor) -> Kriging:
    diagonal = nugget[:, None] + _FAILURE_NUGGET * failed.to(gram)
    identity = torch.eye(gram.shape[1], dtype=gram.dtype).to(gram)
    return Kriging(gram + identity * diagonal[:, None], y)


class GPObjective(SeedObjective):
    """The objective with the GPs' means in place of the simulator. It uses none of the budget."""

    def __init__(self, objective: SeedObjective, emulators: Emulators) -> None:
        super().__init__(objective.space, objective.metric, _GP_STEP)
        self.emulators = emulators

    def evaluate(self, seeds: Tensor, x: Tensor) -> Tensor:
        """Predict the summaries (n, k) for `seeds` (n,) at `x` (n, d)."""
        gp = self.emulators
        size = max(1, _GP_CHUNK // (gp.x.shape[1] * max(gp.x.shape[2], gp.weights.shape[2])))
        means = []
        for rows, points in zip(pieces(seeds - gp.seeds[0], size), pieces(x, size)):
            cross = _kernel(points[:, None], gp.x[rows], gp.length[rows])
            means.append((cross @ gp.weights[rows])[:, 0])
        return torch.cat(means) + self.metric.observed
