"""Posterior predictive simulations."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import stats

from lfi_torch._utils.arguments import checked_integer
from lfi_torch._utils.randomness import next_seed, seeded
from lfi_torch.diagnostics.fixed import simulate_at
from lfi_torch.posterior.report import listed
from lfi_torch.posterior.result import Posterior
from lfi_torch.problem.arrays import Array
from lfi_torch.problem.problem import Problem
from lfi_torch.problem.simulations import Simulations

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_STREAM = 101  # apart from the noise of a run that has the same seed
_SIGNIFICANCE = 0.05  # shared among the summaries by Bonferroni's correction
_T_TEST_STRICTNESS = 10  # divides that level for the t test, as summaries may not be normal


@dataclass(frozen=True)
class Predictive:
    """The result of a posterior predictive check.

    Attributes:
        simulations: one at each posterior draw, failures included.
        observed: the observed summaries (m, k), with m = 1 unless the problem is i.i.d.
    """

    simulations: Simulations
    observed: Array

    @property
    def replicates(self) -> Array:
        """The summaries (n, k) of the simulations that succeeded."""
        return self.simulations.summaries[~self.simulations.failed].numpy()

    @property
    def p_values(self) -> Array:
        """Each summary's two-sided p-value (k,); for i.i.d. data, by Kolmogorov-Smirnov."""
        replicates = self.replicates
        if len(self.observed) > 1:
            return stats.ks_2samp(replicates, self.observed, method="asymp").pvalue
        tail = np.minimum(
            (replicates <= self.observed).sum(0), (replicates >= self.observed).sum(0)
        )
        return np.minimum(2 * (tail + 1) / (len(replicates) + 1), 1)

    def summary(self) -> str:
        """Which summaries the simulations seldom reach, in plain words."""
        n, p_values = len(self.replicates), self.p_values
        limit = _SIGNIFICANCE / len(p_values)
        faulty = p_values <= limit
        if len(self.observed) == 1 and n > 1:
            # Few replicates cannot give a rank that extreme, so a t test is tried as well.
            replicates, seen = self.replicates, self.observed[0]
            outside = (seen < replicates.min(0)) | (seen > replicates.max(0))
            margin = stats.t.isf(limit / _T_TEST_STRICTNESS, n - 1) * replicates.std(0, ddof=1)
            faulty |= outside & (np.abs(seen - replicates.mean(0)) > margin)
        off = np.flatnonzero(faulty).tolist()
        count = f"{n} predictive simulations; {len(self.simulations) - n} more failed."
        if not off:
            return f"{count} They cover the observation: the least p is {p_values.min():.2g}."
        named = listed([f"summary {j} (p = {p_values[j]:.2g})" for j in off])
        return f"{count} They seldom reach the observation in {named}. Check the model there."

    def plot(self) -> "Figure":
        """Each summary's replicates beside the observation; the 12 worst, if there are more."""
        from lfi_torch.diagnostics.figures import predictive_figure

        return predictive_figure(self.replicates, self.observed, self.p_values)

    def __repr__(self) -> str:
        return self.summary()


def predictive(
    problem: Problem, posterior: Posterior, *, budget: int, seed: int = 0, **options: Any
) -> Predictive:
    """A posterior predictive check: simulate at posterior draws, and compare with the data.

    Args:
        problem: the problem that `posterior` was fitted to.
        posterior: a result of `lfi.infer` or `lfi.load`.
        budget: the number of new simulations.
        seed: fixes the draws and the simulations.
        options: those of `lfi.infer`, such as `workers`, `timeout` and `directory`.

    Returns:
        The replicated summaries (n, k), with their `p_values`, `summary` and `plot`.

    Examples:
        >>> problem = lfi.Problem({"mu": stats.norm()}, lambda mu, rng: rng.normal(mu, 1), [0.5])
        >>> posterior = lfi.infer(problem, lfi.RejectionABC(), budget=500, seed=0, progress=False)
        >>> lfi.checks.predictive(problem, posterior, budget=50, progress=False).replicates.shape
        (50, 1)
    """
    if not isinstance(problem, Problem) or not isinstance(posterior, Posterior):
        raise TypeError("predictive takes the problem, and then its posterior from lfi.infer.")
    if posterior.names != problem.prior.names:
        raise ValueError(
            f"posterior has parameters {posterior.names}, but problem has {problem.prior.names}."
        )
    theta = posterior.sample(checked_integer("budget", budget), seed)
    table = simulate_at(problem, theta, next_seed(seeded(seed, _STREAM)), **options)
    if (measurement := problem.measurement) is not None:
        data = measurement(seed, 0, theta.numpy(), table.summaries.numpy())
        table = Simulations(theta, data, names=table.names, errors=table.errors)
    return Predictive(table, np.atleast_2d(problem.compared().observed_summaries))
