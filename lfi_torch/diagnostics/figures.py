"""Figures of the checks and of a run, from plain arrays. None needs a display."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from scipy import stats

from lfi_torch.posterior.checks import HeldOut
from lfi_torch.posterior.plots import histogram_bins
from lfi_torch.posterior.residuals import ResidualSeries, by_key
from lfi_torch.problem.arrays import Array

_MOST_SUMMARIES, _MOST_POINTS = 12, 5000  # more panels or points would be unreadable
_MOST_ROWS, _MOST_COLOURS = 8, 10  # likewise
_WIDE_RANGE = 100  # a ratio of values that calls for a log axis


def fit_figure(held_out: HeldOut) -> Figure:
    """Held-out predictions against the simulated values, for the worst-predicted outputs."""
    shown = _worst(np.abs(np.abs(held_out.ranks - 0.5).mean(0) - 0.25))
    figure, panels = _panels([held_out.labels[j] for j in shown], "simulated", "predicted")
    for axes, j in zip(panels, shown):
        values = held_out.values[:, j]
        low, middle, high = np.quantile(held_out.draws[..., j], [0.05, 0.5, 0.95], axis=0)
        missed = (values < low) | (values > high)
        axes.vlines(values, low, high, np.where(missed, "C3", "C0").tolist(), alpha=0.4, lw=1)
        axes.plot(values, middle, ".", color="0.2", markersize=3)
        axes.axline((middle[0], middle[0]), slope=1, color="0.5", linewidth=1)
    figure.suptitle("Held-out 90% intervals (red: missed)", fontsize=10)
    return figure


def order_figure(names: Sequence[str], theta: Array, failed: Array, draws: Array) -> Figure:
    """Each parameter of `theta` (n, d) in order of simulation, over the range of the `draws`."""
    figure, panels = _panels(names, "simulation", None)
    rows = np.arange(0, len(theta), math.ceil(len(theta) / _MOST_POINTS))
    for axes, values, drawn in zip(panels, theta.T, draws.T):
        axes.set_yscale(histogram_bins(values)[1])
        axes.axhspan(
            *np.quantile(drawn, [0.05, 0.95]), color="C0", alpha=0.2, label="posterior 90%"
        )
        for kept, style, label in ((~failed, "k.", "simulated"), (failed, "rx", "failed")):
            if len(some := rows[kept[rows]]):
                axes.plot(some + 1, values[some], style, markersize=3, label=label)
    return _with_legend(figure)


def progress_figure(
    names: Sequence[str], sizes: Sequence[int], draws: Sequence[Array], truth: Array | None
) -> Figure:
    """The intervals of each set of `draws` (n, d), against its number of simulations."""
    figure, panels = _panels(names, "simulations", None)
    levels = np.array([np.quantile(part, [0.05, 0.25, 0.5, 0.75, 0.95], axis=0) for part in draws])
    for i, axes in enumerate(panels):
        axes.set_yscale(histogram_bins(draws[0][:, i])[1])
        axes.vlines(sizes, levels[:, 0, i], levels[:, 4, i], "C0", lw=1, label="90%")
        axes.vlines(sizes, levels[:, 1, i], levels[:, 3, i], "C0", lw=4, label="50%")
        axes.plot(sizes, levels[:, 2, i], "k.-", linewidth=0.8, label="median")
        if truth is not None:
            axes.axhline(truth[i], color="C3", linewidth=1, label="truth")
    return _with_legend(figure)


def predictive_figure(replicates: Array, observed: Array, p_values: Array) -> Figure:
    """Histograms of `replicates` (n, k) beside the data, for the lowest `p_values` (k,)."""
    shown = _worst(-p_values)
    figure, panels = _panels([f"summary {j}, p = {p_values[j]:.2g}" for j in shown], None, None)
    for axes, j in zip(panels, shown):
        edges, scale = histogram_bins(replicates[:, j])
        axes.set(xscale=scale if observed[:, j].min() > 0 else "linear", yticks=[])
        axes.stairs(np.histogram(replicates[:, j], edges)[0], edges, fill=True, label="simulated")
        if len(observed) == 1:
            axes.axvline(observed[0, j], color="C3", label="observed")
        else:
            counts = np.histogram(observed[:, j], edges)[0] * len(replicates) / len(observed)
            axes.stairs(counts, edges, color="C3", label="observed")
    return _with_legend(figure)


def outputs_figure(
    observed: Array, outputs: Array, errors: Array, x: Array | None, labels: Sequence[str] | None
) -> Figure:
    """The data with error bars, over the band of the model's `outputs` (n, *output shape)."""
    observed, outputs, errors = map(_as_panels, (observed, outputs, errors))
    _, count, length = outputs.shape
    x = np.arange(length) if x is None else x
    if x.shape != (length,) or (labels is not None and len(labels) != count):
        raise ValueError(
            f"The figure has {count} panels of {length} values, so x needs {length} entries and "
            f"labels needs {count}."
        )
    figure, panels = _panels(
        labels or [f"variable {j}" if count > 1 else "" for j in range(count)], None, None
    )
    figure.set_size_inches(max(6.5, 1.4 * figure.get_figwidth()), 1.1 * figure.get_figheight())
    bands, bars = (
        np.quantile(outputs, [0.05, 0.5, 0.95], axis=0),
        np.quantile(errors, [0.16, 0.84], axis=0),
    )
    for j, axes in enumerate(panels):
        low, middle, high = bands[:, j]
        if length > 2:
            axes.fill_between(
                x, low, high, color="C0", alpha=0.35, lw=0, label="model, 90%", zorder=3
            )
        else:
            axes.vlines(x, low, high, "C0", alpha=0.35, lw=12, label="model, 90%")
        axes.plot(x, middle, "C0" if length > 2 else "C0_", lw=1, label="model, median", zorder=3)
        for number, draw in enumerate(observed[:_MOST_SUMMARIES, j]):
            label, size = None if number else "observed ± 1 sd", 3 if length < 200 else 1
            axes.errorbar(
                x,
                draw,
                np.nan_to_num(np.abs(bars[:, j])),
                fmt="ko",
                ms=size,
                lw=size / 4,
                label=label,
            )
    return _with_legend(figure)


def residuals_figure(series: Sequence[ResidualSeries]) -> Figure:
    """A row for each key: residuals by time, by fitted value, by the one before, and by rank."""
    groups = by_key(series)
    if len(groups) > _MOST_ROWS:
        groups = [series]
    figure = Figure(figsize=(12, 2.4 * len(groups) + 0.6), layout="constrained")
    rows = figure.subplots(len(groups), 4, squeeze=False, sharey="row", width_ratios=[2, 1, 1, 1])
    names = list(dict.fromkeys(one.data_set or one.key for one in series))
    coloured = 1 < len(names) <= _MOST_COLOURS and len(series) > len(groups)
    for panels, group in zip(rows, groups):
        z = np.concatenate([one.residuals for one in group])
        size, alpha = (4, 0.9) if len(z) < 200 else (2.5, max(0.15, min(0.8, 500 / len(z))))
        for one in group:
            name = one.data_set or one.key
            colour = f"C{names.index(name)}" if coloured else "C0"
            style: dict[str, Any] = {"color": colour, "ms": size, "alpha": alpha, "mew": 0}
            order = one.times.argsort(kind="stable")
            own = one.residuals[order]
            width = 0.5 if len(group) <= _MOST_COLOURS else 0
            panels[0].plot(one.times[order], own, "o-", lw=width, label=name, **style)
            panels[1].plot(one.fitted, one.residuals, "o", **style)
            panels[2].plot(own[:-1], own[1:], "o", **style)
        expected = stats.norm.ppf((np.arange(len(z)) + 0.5) / len(z))
        panels[3].plot(expected, np.sort(z), "o", color="0.2", ms=size, mew=0)
        panels[3].axline((0, 0), slope=1, color="C3", lw=1)
        fitted = np.concatenate([one.fitted for one in group])
        if fitted.min() > 0 and fitted.max() > _WIDE_RANGE * fitted.min():
            panels[1].set_xscale("log")
        key = group[0].key if len(by_key(group)) == 1 else ""
        panels[0].set_ylabel(f"{key} residual".strip(), fontsize=10, parse_math=False)
        for axes, label in zip(
            panels, ["time", "fitted value", "residual before", "normal quantile"]
        ):
            axes.axhspan(-1.96, 1.96, color="0.93", zorder=0)
            axes.axhline(0, color="0.6", lw=0.8, zorder=1)
            axes.set_xlabel(label, fontsize=9)
            axes.tick_params(labelsize=8)
    if coloured:
        lines = {str(line.get_label()): line for axes in rows[:, 0] for line in axes.lines}
        shown = [name for name in names if name in lines]
        legend = figure.legend(
            [lines[name] for name in shown], shown, loc="outside upper center", ncols=5, fontsize=8
        )
        for text in legend.get_texts():
            text.set_parse_math(False)
    return figure


def _as_panels(values: Array) -> Array:
    """From (n, *output shape) to (n, panels, values in each)."""
    shape = [length for length in values.shape[1:] if length > 1]
    if len(shape) != 2 or min(shape) > _MOST_SUMMARIES:
        return values.reshape(len(values), 1, -1)
    values = values.reshape(len(values), *shape)
    return values if shape[0] < shape[1] else values.swapaxes(1, 2)


def calibration_figure(names: Sequence[str], ranks: Array) -> Figure:
    """Actual against nominal coverage, from `ranks` (data sets, d)."""
    figure, panels = _panels(names, "nominal level", "share of data sets")
    levels, n = np.linspace(0, 1, 101), len(ranks)
    for axes, column in zip(panels, ranks.T):
        low, high = np.divide(stats.binom.interval(0.95, n, levels), n)
        axes.fill_between(levels, low, high, color="0.85", label="chance (95%)")
        held = (np.abs(2 * column - 1) <= levels[:, None]).mean(1)
        axes.plot(levels, held, label="central interval holds")
        axes.plot(levels, (column <= levels[:, None]).mean(1), "--", label="truth below quantile")
    return _with_legend(figure)


def _panels(titles: Sequence[str], across: str | None, up: str | None) -> tuple[Figure, list[Axes]]:
    columns = min(len(titles), 4)
    rows = math.ceil(len(titles) / columns)
    figure = Figure(figsize=(max(5, 3 * columns), 2.4 * rows + 1), layout="constrained")
    panels = [figure.add_subplot(rows, columns, i + 1) for i in range(len(titles))]
    for axes, title in zip(panels, titles):
        axes.set_title(title, fontsize=10, parse_math=False)
        axes.xaxis.set_major_locator(MaxNLocator(4))
        axes.tick_params(labelsize=8)
    if across:
        figure.supxlabel(across, fontsize=10)
    if up:
        figure.supylabel(up, fontsize=10)
    return figure, panels


def _with_legend(figure: Figure) -> Figure:
    keys = figure.axes[0].get_legend_handles_labels()
    figure.legend(*keys, loc="outside upper center", ncols=4, fontsize=8, columnspacing=1)
    return figure


def _worst(scores: Array) -> list[int]:
    return sorted(np.argsort(-scores)[:_MOST_SUMMARIES].tolist())
