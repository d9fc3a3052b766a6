"""The public pictures of a run: each checks its result, and hands arrays to `figures`."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from lfi_torch._utils.arguments import checked_integer
from lfi_torch.diagnostics.figures import (
    fit_figure,
    order_figure,
    outputs_figure,
    progress_figure,
    residuals_figure,
)
from lfi_torch.posterior.result import Posterior, checked_truth


def fit(posterior: Posterior) -> Figure:
    """The surrogate's predictions of held-out simulations near the observation.

    Args:
        posterior: a result of `EmulatedLikelihood` or `BOLFI`, and not a loaded one.
    """
    if posterior._held_out is None:
        raise ValueError(
            "plots.fit needs a result of EmulatedLikelihood or BOLFI that lfi.infer returned. A "
            "loaded run, or a result of another method, has no surrogate to draw."
        )
    return fit_figure(posterior._held_out)


def outputs(posterior: Posterior, x: Any = None, labels: Sequence[str] | None = None) -> Figure:
    """The data, with error bars of one sd, over the posterior's band of model outputs.

    It needs a problem with `noise=`, and spends no simulations. An output with two axes gets a
    panel for each place on the shorter one.

    Args:
        posterior: a result of the default method, for a problem with no `summary`.
        x: the horizontal position of each value in a panel, such as its time.
        labels: a title for each panel.
    """
    if posterior.simulations.experiments is not None:
        raise ValueError(
            "plots.outputs shows one data set. For a study, use lfi.plots.residuals(posterior), or "
            "plot posterior.predict(n, experiment=name)."
        )
    if (fitted := posterior._fitted_outputs()) is None:
        raise ValueError(
            "plots.outputs needs the result of lfi.infer with the default method, for a problem "
            "with noise= and no summary; on the command line, give the config, not the run's "
            "directory. For any other result, use lfi.checks.predictive(...).plot()."
        )
    return outputs_figure(*fitted, None if x is None else np.asarray(x), labels)


def residuals(posterior: Posterior) -> Figure:
    """The data's residuals against time and fitted value, beside each other, and by quantile.

    Each output has a row of panels. If the stated noise is right, they are independent and
    standard normal. Counts and censored values get randomised quantile residuals.

    Args:
        posterior: a result of the default method, for a problem with `noise=` and no `summary`.
    """
    if not (series := posterior._residual_series()):
        raise ValueError(
            "plots.residuals needs the result of lfi.infer with the default method, for a "
            "deterministic simulator with noise= and no summary. For any other result, use "
            "lfi.checks.predictive(...).plot()."
        )
    return residuals_figure(series)


def simulations(posterior: Posterior) -> Figure:
    """Each parameter's simulated values in order, with the failures and the posterior's range.

    Args:
        posterior: a result of any method, or a loaded run.

    Examples:
        >>> problem = lfi.Problem({"mu": stats.norm()}, lambda mu, rng: rng.normal(mu, 1), [0.5])
        >>> posterior = lfi.infer(problem, lfi.RejectionABC(), budget=500, seed=0, progress=False)
        >>> lfi.plots.simulations(posterior).savefig("simulations.png")
    """
    table, draws = posterior.simulations, posterior.reference_draws.numpy()
    return order_figure(posterior.names, table.theta.numpy(), table.failed.numpy(), draws)


def progress(posterior: Posterior, truth: Any = None, steps: int = 5) -> Figure:
    """The posterior's intervals as the simulations accumulate, to show whether it has converged.

    Args:
        posterior: a result that can be refitted to fewer simulations; see `Posterior.earlier`.
        truth: parameters to mark, as values (d,) or a dict by name.
        steps: the number of points in the budget. Each but the last costs a refit.
    """
    marked, total = checked_truth(truth, posterior.names), len(posterior.simulations)
    sizes = np.unique(
        np.linspace(0, total, checked_integer("steps", steps, least=2) + 1).astype(int)
    )
    stages = {n: posterior.earlier(n) for n in sizes[1:-1].tolist()} | {total: posterior}
    draws = {n: stage.reference_draws.numpy() for n, stage in stages.items() if stage is not None}
    if len(draws) < 2:
        raise ValueError(
            "This result cannot be refitted to fewer simulations, so it has no progress to draw. "
            "lfi.plots.simulations shows where they went."
        )
    return progress_figure(posterior.names, list(draws), list(draws.values()), marked)
