"""A likelihood p(x) = exp(−Δ(x)) whose logarithm is a GP, as an uncertain quantity.

If Δ has the mean m and the variance v, then Var p = exp(v − 2m) (exp v − 1). Simulations that lower
v by τ² are expected to lower Var p by exp(v − 2m) (exp τ² − 1) (Järvenpää et al. 2021,
arXiv:1905.01252). So the rules in `variance` apply as they do to an acceptance probability.
"""

from torch import Tensor

from lfi_torch.acquisition.acceptance import GPLikelihood
from lfi_torch.acquisition.belief import Predictions


class LogNormalLikelihood(GPLikelihood):
    """p, for a Gaussian `model` of Δ."""

    def log_variance(self, points: Predictions) -> Tensor:
        """log Var p (n,), once the pending simulations finish."""
        return _log_reduction(points, points.variance[..., None])[:, 0]

    def log_reductions(self, nodes: Predictions, candidates: Predictions) -> Tensor:
        """The log expected reduction (nodes, candidates) in Var p."""
        return _log_reduction(nodes, self.gp.reductions(nodes, candidates))

    def log_own_reduction(self, points: Predictions) -> Tensor:
        """The log expected reduction (n,) by a simulation at the same point."""
        return _log_reduction(points, self.gp.own_reduction(points)[..., None])[:, 0]


def _log_reduction(points: Predictions, more: Tensor) -> Tensor:
    """The log reduction (n, m) when τ² grows by `more` (1, n, m) beyond its pending value."""
    mean, variance, pending = (
        part[0, :, None] for part in (points.mean, points.variance, points.pending_reduction)
    )
    more = more[0].minimum(variance - pending).clamp_min(1e-150)
    return variance - 2 * mean + pending + more + (-(-more).expm1()).log()
