"""Figures of posterior draws. They are made without pyplot, so they need no display."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator, NullFormatter

from lfi_torch.problem.arrays import Array


def corner(
    draws: Array,
    names: Sequence[str],
    truth: Array | None = None,
    paths: tuple[Array, Array] | None = None,
    prior_draws: Array | None = None,
    figure: Any = None,
) -> Any:
    """Each parameter's histogram, and below it each pair's, from `draws` (n, d).

    `paths` holds points (m, d) and other posteriors' weights (paths, m) on them, for 95% bands.
    It returns a new figure, or draws on the given `figure`.
    """
    d = len(names)
    side = max(4.0, 1.5 * d + 1)
    figure = figure or Figure(figsize=(side, side), layout="constrained")
    grid = figure.add_gridspec(d, d)
    bins, scales = zip(*(histogram_bins(column) for column in draws.T))
    shown = [np.append(b, [] if truth is None else truth[i]) for i, b in enumerate(bins)]
    whole = (draws == draws.round()).all(0)
    for row, column in np.argwhere(np.tri(d)).tolist():
        axes = figure.add_subplot(grid[row, column], xscale=scales[column])
        if row == column:
            heights = np.histogram(draws[:, row], bins[row])[0]
            axes.stairs(heights, bins[row], color="C0", fill=paths is None, linewidth=1.5)
            if paths is not None:
                low, high = heights * _band(paths[0][:, row], paths[1], bins[row])
                axes.stairs(high, bins[row], baseline=low, fill=True, color="C0", alpha=0.3)
            if prior_draws is not None:
                usual = np.histogram(prior_draws[:, row], bins[row])[0] / len(prior_draws)
                axes.stairs(len(draws) * usual, bins[row], baseline=None, color="0.2", ls="--")
            axes.set_yticks([])
            axes.spines[["left", "top", "right"]].set_visible(False)
        else:
            pair = draws[:, column], draws[:, row]
            axes.hist2d(*pair, bins=[bins[column], bins[row]], cmap="Blues", rasterized=True)
            axes.set(yscale=scales[row], ylim=(shown[row].min(), shown[row].max()))
            _label(axes, "y", names[row] if column == 0 else None, whole[row])
        axes.set_xlim(shown[column].min(), shown[column].max())
        _label(axes, "x", names[column] if row == d - 1 else None, whole[column])
        if truth is not None:
            axes.axvline(truth[column], color="C3", linewidth=1)
            if row != column:
                axes.axhline(truth[row], color="C3", linewidth=1)
    keys: list[Artist] = [Patch(color="C0", label="posterior")]
    keys += [Patch(color="C0", alpha=0.3, label="95% band")] * (paths is not None)
    keys += [Line2D([], [], color="0.2", ls="--", label="prior")] * (prior_draws is not None)
    keys += [Line2D([], [], color="C3", label="truth")] * (truth is not None)
    place: Any = "outside upper center" if d == 1 else "upper right"
    figure.legend(handles=keys, loc=place, ncols=4 if d == 1 else 1, fontsize=8 + d // 2)
    return figure


def _band(values: Array, weights: Array, edges: Array) -> Array:
    """The 2.5% and 97.5% points (2, bins) of the paths' mass in each bin, over its mean."""
    # A ratio shares the points' sampling noise above and below, and a kernel fills empty bins.
    places = np.interp(values, edges, np.arange(len(edges))) - 0.5
    gaps = np.square(places[:, None] - np.arange(len(edges) - 1))
    masses = weights @ np.exp(-2 * (gaps - gaps.min(0)))
    return np.quantile(masses, [0.025, 0.975], axis=0) / np.maximum(masses.mean(0), 1e-300)


def histogram_bins(values: Array) -> tuple[Array, str]:
    """Edges that suit `values` (n,), and the scale of their axis."""
    low, high = np.quantile(values, [0.001, 0.999], method="nearest")
    if low == high or (np.all(values == values.round()) and high - low <= 60):
        return np.arange(low - 0.5, high + 1), "linear"
    count = int(np.clip(2 * np.sqrt(len(values)), 5, 40)) + 1
    if low > 0 and high > 100 * low and np.median(values) < high / 10:
        return np.geomspace(low, high, count), "log"
    return np.linspace(low, high, count), "linear"


def _label(axes: Axes, which: str, name: str | None, whole: bool) -> None:
    axis = axes.xaxis if which == "x" else axes.yaxis
    if axis.get_scale() == "linear":
        axis.set_major_locator(MaxNLocator(4, prune="both", integer=whole, min_n_ticks=2 - whole))
    axis.set_minor_formatter(NullFormatter())
    if name is None:
        axis.set_major_formatter(NullFormatter())
    else:
        axis.set_label_text(name, parse_math=False)
        axis.set_tick_params(labelsize=8, labelrotation=45 if which == "x" else 0)


def comparison_figure(
    names: Sequence[str], log_bayes_factors: Array, errors: Array, probabilities: Array
) -> Figure:
    """Two panels, with a row for each model. The arrays are (models,)."""
    figure = Figure(figsize=(7, 1.3 + 0.45 * len(names)), layout="constrained")
    left, right = figure.subplots(1, 2, sharey=True)
    rows, known = np.arange(len(names)), np.isfinite(log_bayes_factors)
    left.axvline(0, color="0.8", zorder=0)
    left.errorbar(log_bayes_factors[known], rows[known], xerr=2 * errors[known], fmt="o", capsize=4)
    left.set_yticks(rows, [str(name) for name in names], parse_math=False)
    left.set(xlabel="log Bayes factor, ± 2 errors", ylim=(len(names) - 0.5, -0.5))
    right.bar_label(right.barh(rows, probabilities, 0.6), fmt="%.3g", padding=3)
    right.set(xlabel="probability", xlim=(0, 1.25), xticks=[0, 0.5, 1])
    return figure
