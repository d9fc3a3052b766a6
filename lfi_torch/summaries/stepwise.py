"""Choose among families of features by stepwise discriminant analysis.

Features are regressed on b smooth functions of the parameters. If T is their total covariance and W
that of their residuals, n log(|T| / |W|) is Wilks' statistic, or 2n times their information about
the parameters. For p useless features it is about χ² with p b degrees of freedom. The family that
adds most above that level joins, given those that are in already, until none adds any.

A whole family is tried at once, since one that is nearly sufficient holds features whose signal is
too weak to stand out alone among hundreds. Single features are tried as well.
"""

import math
from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn.functional import pad

_ROWS_PER_TERM = 5  # that a regression needs, for each of its terms or features
_MOST_FEATURES, _FEATURES_PER_PARAMETER = 16, 2  # the larger of the two applies
_MARGIN = 3.0  # standard deviations of the χ², since many families are tried
_JITTER = 1e-4  # of a feature's variance, so that a near copy of another adds nothing
_LINEAR_RANGE = 3.0  # in sds of the heavier rows; a polynomial must not run wild beyond them


class Polynomial:
    """A constant and the terms of a quadratic in `u` (n, d), as far as `weights` (n,) can bear."""

    def __init__(self, u: Tensor, weights: Tensor) -> None:
        shares, d = weights / weights.sum(), u.shape[1]
        self._centre = shares @ u
        self._whitening = whitening((u - self._centre) * shares.sqrt()[:, None])
        affordable = _ROWS_PER_TERM * d * (d + 3) / 2 <= weights.sum()
        self._pairs = torch.triu_indices(d, d)[:, : None if affordable else 0]

    def __call__(self, u: Tensor) -> Tensor:
        """The terms (r, 1 + b) at `u` (r, d)."""
        z = _LINEAR_RANGE * ((u - self._centre) @ self._whitening / _LINEAR_RANGE).asinh()
        products = z[:, self._pairs[0]] * z[:, self._pairs[1]]
        return pad(torch.cat([z, products], 1), (1, 0), value=1.0)


def whitening(rows: Tensor) -> Tensor:
    """A matrix (p, p) that gives `rows` (n, p) orthonormal columns, as far as they have rank."""
    variances, axes = torch.linalg.eigh(rows.T @ rows)
    return axes / (variances.clamp_min(0) + 1e-9 * variances.mean() + 1e-300).sqrt()


def informative_features(
    families: Sequence[Tensor], design: Tensor, weights: Tensor, dimension: int
) -> Tensor:
    """The chosen columns (n + m, q) of the `families`, each (n + m, p). There is at least one.

    Args:
        design: (n, 1 + b), a constant and functions of the simulations' parameters.
        weights: (n,), how much each simulation counts.
        dimension: the number of parameters.
    """
    features, count, b = torch.cat(list(families), 1), float(weights.sum()), design.shape[1] - 1
    root, shares = weights.sqrt()[:, None], weights / count
    centred = root * (features[: len(design)] - shares @ features[: len(design)])
    centred = centred / centred.norm(dim=0).clamp_min(1e-300)
    basis = torch.linalg.qr(root * design).Q
    both = torch.stack([centred, centred - basis @ (basis.T @ centred)])
    moments = both.mT @ both + _JITTER * torch.eye(features.shape[1]).to(both)  # T and W
    groups = [g.tolist() for g in torch.arange(len(features.T)).split([len(f.T) for f in families])]
    most = min(max(_MOST_FEATURES, _FEATURES_PER_PARAMETER * dimension), count / _ROWS_PER_TERM)
    chosen: list[int] = []

    def gain(group: list[int]) -> float:
        total, within = moments[:, group][:, :, group].logdet().tolist()
        size = count - 1 - len(chosen) - (b + len(group) + 1) / 2  # Bartlett's correction
        freedom = len(group) * b
        return size * (total - within) - freedom - _MARGIN * math.sqrt(2 * freedom)

    while len(chosen) < max(most, 1):
        total, within = moments.diagonal(0, 1, 2)
        single = (total / within).index_fill(0, torch.tensor(chosen).long(), 0).argmax()
        rests = ([j for j in group if j not in chosen] for group in groups)
        options = [[int(single)], *(g for g in rests if 1 < len(g) <= most - len(chosen))]
        best = max(options, key=gain)
        if chosen and (best[0] in chosen or not gain(best) > 0):
            break
        chosen += best
        across = moments[:, best]
        moments = moments - across.mT @ torch.linalg.solve(across[:, :, best], across)
    return features[:, chosen]
