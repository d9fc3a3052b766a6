"""The figure of a hierarchy: the population first, and then each experiment's own values."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from lfi_torch.posterior.plots import corner, histogram_bins
from lfi_torch.problem.arrays import Array

_MOST_LABELLED = 40  # experiments; of more, only the extremes are named


def population_figure(
    names: Sequence[str],
    draws: Array,
    varying: Mapping[str, Sequence[str]],
    truth: Array | None = None,
    prior_draws: Array | None = None,
) -> Figure:
    """A corner plot of the shared parameters, over a caterpillar plot of each varying one.

    Args:
        draws: (n, d), with the shared parameters first, and then each varying one.
        varying: each varying parameter's name -> the experiments' names.
        truth: (d,), NaN where it is not known.
        prior_draws: (m, shared parameters).
    """
    count = len(next(iter(varying.values())))
    shared = len(names) - count * len(varying)
    side = max(4.0, 1.5 * shared + 1) if shared else 0.0
    height = 1.3 + 0.17 * min(max(count, 8), _MOST_LABELLED)
    figure = Figure(
        figsize=(max(side, 2.6 * len(varying) + 1), side + height), layout="constrained"
    )
    lower: Any = figure
    if shared:
        upper, lower = lower.subfigures(2, 1, height_ratios=[side, height])
        marked = None if truth is None or np.isnan(truth[:shared]).any() else truth[:shared]
        corner(draws[:, :shared], names[:shared], marked, None, prior_draws, upper)
    for j, (axes, (name, experiments)) in enumerate(
        zip(lower.subplots(1, len(varying), squeeze=False)[0], varying.items())
    ):
        columns = slice(shared + j * count, shared + (j + 1) * count)
        low, median, high = np.quantile(draws[:, columns], [0.05, 0.5, 0.95], axis=0)
        order, few = median.argsort(), count <= _MOST_LABELLED
        rows = order.argsort()
        axes.hlines(rows, low, high, color="C0", linewidth=1.5 if few else 0.6)
        axes.plot(median, rows, "o", color="C0" if few else "k", markersize=4 if few else 1)
        if name in names[:shared]:
            axes.axvspan(
                *np.quantile(draws[:, names.index(name)], [0.05, 0.95]), color="0.9", zorder=0
            )
        if truth is not None:
            axes.plot(truth[columns], rows, "x", color="C3", markersize=5 if few else 2)
        shown = np.arange(count) if few else np.array([0, count - 1])
        axes.set_yticks(shown, [experiments[e] for e in order[shown]], parse_math=False, fontsize=8)
        axes.set_xscale(histogram_bins(np.concatenate([low, high]))[1])
        axes.set_xlabel(name, parse_math=False)
    words = "Each experiment's median and 90% interval"
    lower.suptitle(words + ", over the population median's" * any(n in names for n in varying))
    return figure
