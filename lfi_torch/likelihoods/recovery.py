"""Compare models of unlike things by how well each recovers the parameters of the simulations.

A held-out density rewards a good model of the noise, and summaries have none that could be set
beside that of the raw outputs. But any likelihood can be asked which of r simulated points gave
the output y_i:

    score_i = log L(θ_i; y_i) − log Σ_j L(θ_j; y_i)

That is the log posterior probability of the truth, if those points are the prior. It is a proper
scoring rule, so it falls with lost information, with bias and with overconfidence alike. Its mean
is the InfoNCE bound on the mutual information (van den Oord et al. 2018, arXiv:1807.03748).
"""

import math
from collections.abc import Sequence

import torch
from scipy import stats
from torch import Tensor
from torch.nn.functional import pad

from lfi_torch.likelihoods.locality import local_weights
from lfi_torch.summaries.learnt import ridge_summaries, standardised
from lfi_torch.summaries.stepwise import Polynomial, informative_features, whitening
from lfi_torch.surrogates.weighted import NEAR_WEIGHT

_MOST_COMPARED = 300  # simulations in a test, whose cost is quadratic in their number
_PASSES = 2  # of the regression, whose weights come from the pass before
_LEAST_SIGNAL = 1.1  # the sd of a combination of summaries that is kept, over that of its noise
_LEAST_WEIGHT = 1e-3  # so that learnt summaries cannot extrapolate freely
_WORST_SCORE = -3.0  # below that of a guess; the floor keeps any one simulation from deciding
_LEAST_LEAD = 0.15  # nats; summaries may gain up to this by being chosen on the same simulations
_LEAST_NOISE = 0.05  # of a feature, as a share of its spread; a polynomial is no more accurate
_GOOD_DRAWS = 0.75  # the quantile of a posterior's fits that stands for it, despite any tails
_TAIL = 0.9  # the quantile at which the simulations' own statistics are set beside a χ²


def recovery_scores(log_likelihoods: Tensor) -> Tensor:
    """Each simulation's score (r,) above a guess's, from log L(θ_j; y_i) in row i and column j."""
    table = log_likelihoods.nan_to_num(-1e300, 1e300, -1e300)
    return (table.log_softmax(1).diagonal() + math.log(len(table))).clamp_min(_WORST_SCORE)


def sure_lead(rival: Tensor, holder: Tensor) -> float:
    """The mean lead of the `rival` scores (r,) over the `holder`'s, less what chance can give."""
    leads = rival - holder
    return float(leads.mean()) - max(_LEAST_LEAD, float(leads.std()) / math.sqrt(len(leads)))


class LocalSummaries:
    """Learnt summaries near the data, and a quick likelihood of them: normal, about a polynomial.

    A regression of the parameters on all the features says roughly where the posterior is. Its
    predictions then compete with the families of features for a place among the summaries.

    Args:
        families: of features, each (n + m, p): of the simulations, and then of the observed draws.
        u: (n, d), the simulations' parameters, with about unit spread under the prior.

    Attributes:
        summaries: (n + m, q), whose noise is uncorrelated and has about unit variance.
        weights: (n,), which fall with the distance from the posterior.
        fits: (n,), the log-likelihood of the observed summaries' mean at each simulation.
    """

    def __init__(self, families: Sequence[Tensor], u: Tensor) -> None:
        (n, d), features, weights = u.shape, torch.cat(list(families), 1), torch.ones_like(u[:, 0])
        for _ in range(_PASSES):
            predictions = ridge_summaries(features, u, weights)
            self._fit(predictions, pad(u, (1, 0), value=1.0), weights.square())
            weights = local_weights(2 * (self.fits.max() - self.fits), d).clamp_min(_LEAST_WEIGHT)
        self.weights, self._polynomial = weights, Polynomial(u, weights)
        design = self._polynomial(u)
        families = [standardised(family, weights) for family in (*families, predictions)]
        self._features = torch.cat(families, 1)
        self._fit(informative_features(families, design, weights, d), design, weights)
        # Of many summaries, some combinations are all noise.
        shares = weights / weights.sum()
        centred = (self._whitened[:n] - shares @ self._whitened[:n]) * shares.sqrt()[:, None]
        _, sds, axes = torch.linalg.svd(centred, full_matrices=False)
        kept = axes[: max(d, int((sds > _LEAST_SIGNAL).sum()))].T
        self.summaries = self._whitened @ kept

    def cross_log_likelihoods(self, rows: Tensor) -> Tensor:
        """(r, r), as `recovery_scores` takes them. Each row's means come from the other rows."""
        own, design = self._whitened[rows], self._design[rows]
        means, influence = design @ self._slopes, (design @ self._solution[:, rows]).T
        errors = (own - means) / (1 - influence.diagonal()[:, None]).clamp_min(0.1)
        held_out = means - influence[..., None] * errors[:, None]
        return -0.5 * (own[:, None] - held_out).square().sum(2)

    def agreement(self, u: Tensor) -> float:
        """The p-value of a likelihood-ratio test that posterior draws `u` (r, d) fit the summaries.

        The nearer simulations' own ratios set the scale, in case the noise is not normal.
        """
        n, d = len(self.weights), u.shape[1]
        means = torch.cat([self._polynomial(u), self._design]) @ self._slopes
        misfits = (self._whitened[n:].mean(0) - means).square().sum(1)
        ratio = float(misfits[: len(u)].quantile(1 - _GOOD_DRAWS) - misfits.min())
        own = -2 * self.cross_log_likelihoods(self._near)
        usual = float((own.diagonal() - own.amin(1)).quantile(_TAIL)) / stats.chi2.ppf(_TAIL, d)
        return float(stats.chi2.sf(ratio / max(1.0, usual), d))

    def strangeness(self, u: Tensor) -> float:
        """The data's largest residual in any feature, over the largest of a nearer simulation.

        It is taken at the best of the posterior draws `u` (r, d). Most of the features are no
        part of the summaries, so they show what the likelihood has not seen.
        """
        own, observed = self._features.tensor_split([len(self.weights)])
        slopes = self._solution @ own
        errors = (own - self._design @ slopes)[self._near]
        sds = errors.square().mean(0).sqrt().clamp_min(_LEAST_NOISE)
        gaps = (observed.median(0).values - self._polynomial(u) @ slopes) / sds
        return float(gaps.abs().amax(1).min() / (errors / sds).abs().max().clamp_min(1))

    @property
    def _near(self) -> Tensor:
        return (self.weights >= NEAR_WEIGHT).nonzero()[:, 0][-_MOST_COMPARED:]

    def _fit(self, summaries: Tensor, design: Tensor, weights: Tensor) -> None:
        """Regress the `summaries` on the `design` (n, terms), and whiten them by their noise."""
        n, root = len(design), weights.sqrt()[:, None]
        self._design, self._solution = design, torch.linalg.pinv(root * design) * root.T
        errors = root * (summaries[:n] - design @ (self._solution @ summaries[:n]))
        freedom = (weights.sum() - design.shape[1]).clamp_min(1)
        self._whitened = summaries @ whitening(errors / freedom.sqrt())
        self._slopes = self._solution @ self._whitened[:n]
        self.fits = -0.5 * (self._whitened[n:].mean(0) - design @ self._slopes).square().sum(1)
