"""How many branches the data have, and which points lie on each.

A gradient cannot move a point across a gap, so this is settled before training, on a cheap model:
an overlapping mixture of sparse GPs (Lázaro-Gredilla et al. 2012, arXiv:1108.3372) with constant
shares π_c. EM runs from many starts at once. Its responsibilities are

    r_nc ∝ π_c t(y_n; m_c(x_n), v_c(x_n) + σ²_c(x_n)),

with t a Student density, and m and v from the other points alone, so that no point holds on to a
branch by its own pull. σ² is a local mean of squared residuals, or uneven noise would pass for
branches.

A mixture scores its leave-one-out log density less the entropy of r, as in the integrated
completed likelihood (Biernacki et al. 2000, doi:10.1109/34.865189). That favours branches with a
gap between them, and leaves skewed noise to the continuous latent.
"""

from functools import partial
from typing import NamedTuple

import torch
from torch import Generator, Tensor

from lfi_torch._utils.numerics import cluster_seeds, squared_distances
from lfi_torch.surrogates.deep.layers import cholesky, whitener
from lfi_torch.surrogates.deep.network import k_means
from lfi_torch.surrogates.gp.kriging import correlation

POINTS_PER_BRANCH = 15  # on average; fewer could be threaded by a curve of their own by chance
_CLEAR_GAIN = 6.0  # nats that each further branch must add, since the best of many starts flatters
_STRETCHES = 0.6, 1.0, 1.7  # factors on the lengthscales, which are only a guess
_STARTS, _ROUNDS, _STEPS = 4, 4, 8  # for each stretch; rounds of restarts; EM steps in a round
_INDUCING = 32  # enough to tell branches apart, if not to fit them closely
_DEGREES = 5  # of freedom: with normal tails, a few outliers would pass for a branch
_NEIGHBOURS, _POOLING = 20, 1.0  # a local noise is from so many points, and one with the mean
_FIRST_NOISE = 0.05  # of the variance of y: small enough to keep the starts apart
_LEAST_NOISE = 1e-4  # so that a branch of tied values has a finite density


class BranchFit(NamedTuple):
    """The best fit found with some number of branches."""

    score: float
    responsibilities: Tensor  # (branches, n)
    residuals: Tensor  # (n, k): from each point's own branch, in its standard deviations
    spreads: Tensor  # (branches,): the noise's standard deviation
    stretch: float

    @property
    def merit(self) -> float:
        """The score, less what the branches must earn."""
        return self.score - _CLEAR_GAIN * len(self.responsibilities)


def find_branches(x: Tensor, y: Tensor, most: int, generator: Generator) -> BranchFit:
    """The best mixture of up to `most` branches, for `x` (n, d) in lengthscales and `y` (n, k)."""
    stretches = x.new_tensor(_STRETCHES)[:, None, None]
    points = k_means(x, _INDUCING, generator) / stretches
    features = correlation(squared_distances(x / stretches, points), smooth=True) @ whitener(points)
    em = partial(_em, features, _neighbours(x), y)
    single = best = last = em(x.new_ones(1, 1, len(x)))
    for count in range(2, min(most, len(x) // POINTS_PER_BRANCH) + 1):
        # Two branches may fit three no better than one does, so that failure is not the end.
        if count > max(3, len(best.responsibilities) + 1):
            break
        last = em(_starts(single, last, generator))
        for _ in range(_ROUNDS - 1):
            last = em(_exchanges(last.responsibilities, x, generator))
        if last.merit > best.merit:
            best = last
    return best


def _neighbours(x: Tensor) -> Tensor:
    """Weights (n, n) whose columns pick out each point's nearest others."""
    distances = squared_distances(x, x).clamp_min(0)
    others = 1 - torch.eye(len(x), dtype=x.dtype, device=x.device)
    width = distances.sort(0).values[min(_NEIGHBOURS, len(x) - 1)].clamp_min(1e-12)
    return others * correlation(2 * distances / width, smooth=True)


def _em(features: Tensor, neighbours: Tensor, y: Tensor, starts: Tensor) -> BranchFit:
    """EM for each of `features` (stretches, n, m), from each of `starts` (starts, branches, n).

    Its tensors are (stretches, starts, branches, k or 1, n).
    """
    (n, k), m = y.shape, features.shape[-1]
    r = starts.expand(len(features), *starts.shape)[..., None, :]
    outer = (features[..., None] * features[..., None, :]).flatten(2)
    identity = torch.eye(m, dtype=y.dtype, device=y.device)
    noise = y.new_full([*r.shape[:3], k, n], _FIRST_NOISE)
    for _ in range(_STEPS):
        weights = (r / noise).flatten(1, 3)
        root = cholesky(identity + (weights @ outer).unflatten(-1, (m, m)))
        inverse = torch.linalg.solve_triangular(root, identity, upper=False)
        covariance = inverse.mT @ inverse
        moment = (r / noise * y.T).flatten(1, 3) @ features
        errors = y.T - ((covariance @ moment[..., None])[..., 0] @ features.mT).view_as(noise)
        variance = (covariance.flatten(2) @ outer.mT).view_as(noise)
        kept = (1 - r / noise * variance).clamp_min(1e-6)  # one less each point's leverage
        squares, freedom = r * errors.square(), r * kept
        pooled = (squares.sum(-1, True) + noise.mean(-1, True)) / (freedom.sum(-1, True) + 1)
        noise = (squares @ neighbours + _POOLING * pooled) / (freedom @ neighbours + _POOLING)
        noise = noise.clamp_min(_LEAST_NOISE)
        errors, variance = errors / kept, variance / kept + noise
        shares = (r.sum(-1, True) + 1) / (n + r.shape[2])
        tails = (_DEGREES + 1) * (errors.square() / (_DEGREES * variance)).log1p()
        joint = shares.log() - 0.5 * (tails + variance.log()).sum(3, True)
        r = joint.softmax(2)
    scores = (r * joint).sum((2, 3, 4)).nan_to_num(-torch.inf)  # log density less entropy
    stretch, start = divmod(int(scores.argmax()), len(starts))
    residuals = (r * errors / variance.sqrt())[stretch, start].sum(0).T
    r, spreads = r[stretch, start, :, 0], pooled[stretch, start].mean((1, 2)).sqrt()
    return BranchFit(float(scores.max()), r, residuals, spreads, _STRETCHES[stretch])


def _starts(single: BranchFit, last: BranchFit, generator: Generator) -> Tensor:
    """Responsibilities (starts, branches, n) with one more branch than `last` has."""
    r, residuals = last.responsibilities, single.residuals
    ranks = residuals[:, 0].argsort().argsort() * (len(r) + 1) // len(residuals)
    starts = [torch.nn.functional.one_hot(ranks, len(r) + 1).T.to(r)]
    above = last.residuals[:, 0] > 0
    for branch in range(len(r)):
        halves = torch.stack([r[branch] * above, r[branch] * ~above])
        starts.append(torch.cat([r[:branch], halves, r[branch + 1 :]]))
    starts += [cluster_seeds(residuals, len(r) + 1, generator, 5) for _ in range(_STARTS - 2)]
    return torch.stack(starts)


def _exchanges(r: Tensor, x: Tensor, generator: Generator) -> Tensor:
    """`r` (branches, n), and copies with two branches exchanged on one side of a plane.

    Where branches cross, EM often leaves them touching instead. So the planes go through points
    whose branch is in doubt.
    """
    starts, (count, n) = [r], r.shape
    for _ in range(_STARTS - 1):
        pair = torch.randperm(count, generator=generator)[:2].to(r.device)
        ambiguity = r[pair].prod(0) + 0.1 / n
        through = torch.multinomial(ambiguity.cpu(), 1, generator=generator)[0]
        axis = int(torch.randint(x.shape[1], (), generator=generator))
        exchanged = r.index_copy(0, pair, r[pair.flip(0)])
        starts.append(exchanged.where(x[:, axis] > x[int(through), axis], r))
    return torch.stack(starts)
