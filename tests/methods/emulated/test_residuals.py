"""The check and the plot of the residuals, from made-up series."""

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import signal, stats

import lfi_torch as lfi
from lfi_torch.diagnostics.figures import residuals_figure
from lfi_torch.methods.emulated.result.residual_patterns import pattern_finding
from lfi_torch.noise import BoxCox, Normal, Poisson
from lfi_torch.posterior.residuals import ResidualSeries, residual_series
from lfi_torch.problem.labels import Labels
from lfi_torch.problem.noise.binding import bound_noise

NORMAL = Normal(1)


def made(z, noise=NORMAL, data_set="", key=""):
    times = np.arange(len(z), dtype=float)
    return ResidualSeries(data_set, key, z, 2 + np.sin(times / 10), times, noise)


def carried_over(rng, length, rho):
    z = signal.lfilter([np.sqrt(1 - rho**2)], [1, -rho], rng.normal(size=length + 50))
    return z[50:]


@pytest.mark.parametrize(("count", "length"), [(1, 10), (1, 150), (12, 11)])
def test_right_residuals_seldom_fail(count, length):
    rng = np.random.default_rng(0)
    sets = (
        [made(z, data_set=str(i)) for i, z in enumerate(rng.normal(size=(count, length)))]
        for _ in range(100)
    )
    assert sum(not pattern_finding(series).passed for series in sets) <= 4


def test_a_correlation_of_one_half_is_caught_in_any_row_order():
    rng, caught = np.random.default_rng(0), 0
    for _ in range(100):
        one, order = made(carried_over(rng, 150, 0.5)), rng.permutation(150)
        shuffled = ResidualSeries(
            "", "", one.residuals[order], one.fitted[order], one.times[order], NORMAL
        )
        caught += "correlation=" in pattern_finding([shuffled]).advice
    assert caught >= 97


def test_short_series_are_pooled_and_the_worst_is_named():
    rng = np.random.default_rng(0)
    weak = [made(carried_over(rng, 5, 0.4), data_set=f"subject {i}") for i in range(200)]
    assert "Neighbouring" in pattern_finding(weak).message
    right = [made(rng.normal(size=20), data_set=f"subject {i}", key="'conc'") for i in range(50)]
    right[7].residuals[3] = 8
    finding = pattern_finding(right)
    assert "outliers" in finding.message and "'conc' in subject 7" in finding.message
    assert "StudentT" in finding.advice


@pytest.mark.parametrize(
    ("noise", "power", "words"),
    [
        (NORMAL, 1, "relative="),
        (BoxCox(1, 0.5), 1, "Lower"),
        (BoxCox(1, 0.5), -1, "Raise"),
        (Poisson(), 1, "NegativeBinomial"),
    ],
)
def test_the_advice_for_an_uneven_spread_suits_the_noise(noise, power, words):
    one = made(np.random.default_rng(0).normal(size=300), noise)
    one.residuals[:] *= (one.fitted / 2) ** power
    assert words in pattern_finding([one]).advice


def test_data_with_no_noise_and_negligible_patterns_pass():
    assert pattern_finding([made(0.1 * np.sin(np.arange(300) / 30))]).passed
    assert pattern_finding([made(np.zeros(50))]).passed
    assert pattern_finding([made(carried_over(np.random.default_rng(0), 10_000, 0.08))]).passed
    assert pattern_finding([made(np.array([1.0, 2.0]))]) is None


def test_each_key_is_a_series_with_its_own_times_and_noise():
    data = {"n": pd.Series([1.0, np.nan, 4], [0.0, 1, 5]), "y": pd.Series([0.5, 3.0], [2.0, 7])}
    labels, prior = Labels.of(data, "observed"), lfi.Prior({"a": stats.norm()})
    observed = torch.from_numpy(np.concatenate(list(data.values())))[None]
    noise = bound_noise({"n": Poisson(), "y": Normal(0.5)}, prior, (5,), labels, observed)
    output = torch.full((1, 5), 2.0).double()
    counts, levels = residual_series(noise, observed, output, output[:, :1], (5,), labels, "site")
    assert (counts.name, counts.times.tolist()) == ("'n' in site", [0, 5])
    assert isinstance(counts.noise, Poisson)
    low, high = stats.norm.ppf(stats.poisson(2).cdf([[0, 3], [1, 4]]))
    assert ((low < counts.residuals) & (counts.residuals < high)).all()
    assert levels.residuals.tolist() == [-3, 2]


@pytest.mark.slow
@pytest.mark.parametrize("count", [1, 3, 200])
def test_the_plot_has_a_row_for_each_key_and_shows_every_residual(count, tmp_path):
    rng = np.random.default_rng(0)
    series = [
        made(rng.normal(size=6), data_set=f"_a$^{i}$", key=key)
        for i in range(count)
        for key in ("$_^$", "b")
    ]
    figure = residuals_figure(series)
    figure.savefig(tmp_path / "residuals.png", dpi=30)
    assert len(figure.axes) == 8
    assert len(figure.axes[3].lines[0].get_ydata()) == 6 * count
    assert len(figure.legends) == (count == 3)
