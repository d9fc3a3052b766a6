"""Simulation-based calibration (Talts et al. 2018, arXiv:1804.06788).

If θ is drawn from the prior and data from the simulator at θ, then θ is one more draw from the
exact posterior of those data. So its rank among a right method's draws is uniform, and an interval
that holds 90% of the draws holds θ 90% of the time.
"""

import copy
import os
import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from scipy import stats
from tqdm.auto import tqdm

from lfi_torch._utils.arguments import checked_integer, finite_number
from lfi_torch._utils.randomness import next_seed, seeded, uniform
from lfi_torch.diagnostics.fixed import simulate_at
from lfi_torch.inference import checked_method, infer
from lfi_torch.problem.arrays import Array
from lfi_torch.problem.problem import Problem
from lfi_torch.running.interface import Method, Setting

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_TRUTHS, _RUNS = 102, 103  # streams of the seed
_DRAWS = 1000  # of each posterior; the ranks then have a resolution of 0.001
_SIGNIFICANCE = 0.05  # shared among the parameters by Bonferroni's correction


@dataclass(frozen=True)
class Calibration:
    """The result of simulation-based calibration.

    Attributes:
        names: the d parameters' names.
        ranks: (data sets, d), the share of each posterior that lies below the truth.
        failed: how many more data sets were asked for, at which the simulator failed.
    """

    names: list[str]
    ranks: Array
    failed: int = 0

    def coverage(self, level: float = 0.9) -> Array:
        """How often (d,) the central interval with this share of the draws held the truth."""
        if finite_number("level", level, above=0) >= 1:
            raise ValueError(f"level must lie between 0 and 1, as in 0.9; got {level}.")
        return (np.abs(self.ranks - 0.5) <= level / 2).mean(0)

    @property
    def p_values(self) -> Array:
        """For each parameter (d,), of its ranks being uniform, in their place and their spread."""
        tests = (
            stats.ks_1samp(r, stats.uniform.cdf) for r in (self.ranks, abs(2 * self.ranks - 1))
        )
        return np.minimum(2 * np.minimum(*(test.pvalue for test in tests)), 1)

    def summary(self) -> str:
        """Each parameter's coverage, and what a fault in its ranks suggests."""
        width = max(map(len, self.names))
        limit = _SIGNIFICANCE / len(self.names)
        lines = [f"{'':{width}}  50% holds  90% holds        p"]
        columns = self.coverage(0.5), self.coverage(0.9), self.p_values, self.ranks.T
        for name, half, most, p, ranks in zip(self.names, *columns):
            verdict = "no sign of a fault" if p >= limit else _fault(ranks)
            lines.append(f"{name:{width}}  {half:9.0%}  {most:9.0%}  {p:7.2g}  {verdict}")
        lines.append(f"{len(self.ranks)} data sets; the simulator failed at {self.failed} more.")
        return "\n".join(lines)

    def plot(self) -> "Figure":
        """Actual against nominal coverage, and the ranks, each with the range that chance gives."""
        from lfi_torch.diagnostics.figures import calibration_figure

        return calibration_figure(self.names, self.ranks)

    def __repr__(self) -> str:
        return self.summary()


def calibration(
    problem: Problem,
    method: Method | None = None,
    *,
    budget: int,
    datasets: int = 100,
    seed: int = 0,
    directory: str | os.PathLike[str] | None = None,
    progress: bool = True,
    **options: Any,
) -> Calibration:
    """Simulation-based calibration: run `method` on data simulated from the prior.

    If the posteriors are right, the true parameters' ranks among their draws are uniform (Talts et
    al. 2018, arXiv:1804.06788).

    Args:
        problem: gives the prior, the simulator, and the shape of the data.
        method: by default `lfi.EmulatedLikelihood()`.
        budget: for each data set, so that about `datasets` × `budget` simulations are run.
        datasets: how many data sets to simulate.
        seed: fixes the data sets and the runs.
        directory: gets a folder for each run. The same call resumes.
        progress: whether to show a progress bar.
        options: those of `lfi.infer`, such as `workers` and `timeout`.

    Returns:
        The ranks (datasets, d), with their `coverage`, `summary` and `plot`.

    Examples:
        >>> problem = lfi.Problem({"mu": stats.norm()}, lambda mu, rng: rng.normal(mu, 1), [0.5])
        >>> result = lfi.checks.calibration(
        ...     problem, lfi.RejectionABC(), budget=500, datasets=4, progress=False
        ... )
        >>> result.ranks.shape
        (4, 1)
    """
    if not isinstance(problem, Problem):
        raise TypeError(f"problem must be an lfi.Problem; got {problem!r}.")
    datasets, prior = checked_integer("datasets", datasets, least=2), problem.prior
    if "simulations" not in options:  # a method that refuses should do so before any simulation
        chosen = checked_method(problem, method)
        seen = problem if chosen.models_measurement else problem.compared()
        chosen.start(seen, Setting(seed, 0, checked_integer("budget", budget)))

    def inside(name: str) -> dict[str, Any]:
        folder = None if directory is None else Path(directory) / name
        return {"directory": folder, "progress": False}

    generator, each = seeded(seed, _TRUTHS), len(np.atleast_2d(problem.observed_summaries))
    truths = prior.draw(datasets, generator)
    running = {key: options[key] for key in options.keys() & {"workers", "executor", "timeout"}}
    theta = truths.repeat_interleave(each, 0)
    data = simulate_at(problem, theta, next_seed(generator), **running, **inside("data"))
    summaries, ranks = data.summaries.view(datasets, each, -1), []
    for number in tqdm(range(datasets), unit="data set", disable=not progress):
        if data.failed.view(datasets, each)[number].any():  # a real observation is a success too
            continue
        own = seeded(seed, _RUNS, number)
        pretend = _with_simulated_data(problem, summaries[number], truths[number], own)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", RuntimeWarning)  # the ranks are the verdict
            run = options | inside(f"run-{number}")
            draws = infer(pretend, method, budget=budget, seed=next_seed(own), **run)
            gaps = draws.sample(_DRAWS, seed=0) - truths[number]
        # Ties, as between integers, are broken at random.
        ties = uniform(gaps.shape[1], generator=own) * (1 + (gaps == 0).sum(0))
        ranks.append(((gaps < 0).sum(0) + ties) / (_DRAWS + 1))
    if not ranks:
        raise ValueError(
            "Every data set had a failed simulation. Narrow the prior to where it works."
        )
    return Calibration(prior.names, torch.stack(ranks).numpy(), datasets - len(ranks))


def _with_simulated_data(
    problem: Problem, outputs: torch.Tensor, truth: torch.Tensor, generator: torch.Generator
) -> Problem:
    """`problem`, observed as the stored `outputs` (m, k) with its own noise and gaps."""
    draws = slice(None) if problem.iid else 0
    gaps = np.isnan(problem.observed_summaries)
    if problem.noise is None and not gaps.any():
        pretend = copy.copy(problem)
        pretend.observed_summaries = outputs.numpy()[draws]
        return pretend
    if problem.noise is not None:
        levels = uniform(*outputs.shape, generator=generator).clamp_min(1e-16)
        outputs = problem.noise.sample(levels, outputs.nan_to_num(), truth.expand(len(outputs), -1))
    return problem.with_values(np.where(gaps, np.nan, outputs.numpy()[draws]))


def _fault(ranks: Array) -> str:
    shift, spread = ranks.mean() - 0.5, np.abs(ranks - 0.5).mean() - 0.25
    if abs(shift) > 2 * abs(spread):
        return f"the posterior lies too {'low' if shift > 0 else 'high'}"
    return f"the posterior is too {'narrow' if spread > 0 else 'wide'}"
