"""Labels that do not line up. Most outputs spell their own labels, so the right row is known."""

import datetime
import json
import pickle
from collections import Counter, namedtuple

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import lfi_torch as lfi
from lfi_torch.problem.alignment import align
from lfi_torch.problem.command import read_output
from lfi_torch.problem.labels import Labels, labelled, labelled_like, labels_in

PRIOR = {"k": stats.uniform(0, 1), "sigma": stats.uniform(0.1, 1)}
DAYS = pd.date_range("2024-01-01", periods=8)


def problem(observed, **options):
    return lfi.Problem(PRIOR, None, observed, **options)


def compared(output, observed, **options):
    """The output's values beside the observed ones, and the doubts, which survive JSON."""
    summariser = problem(observed, **options).summariser
    row, whole = summariser.read(output)
    return row.tolist(), summariser.doubts([whole[0]] if whole else [])


def own(index):
    """A Series whose values are its labels."""
    return pd.Series(np.array(index, float), index)


def long(species, times, **more):
    values = [100 * (name == "lynx") + time for name, time in zip(species, times)]
    return pd.DataFrame({"species": species, "time": times, "value": values, **more})


GRID = np.arange(0, 5.0)
WIDE = pd.DataFrame({"hare": GRID, "lynx": 100 + GRID}, pd.Index(GRID, name="time"))
LONG = long(["hare"] * 5 + ["lynx"] * 5, [*GRID, *GRID])
FORMS = {
    "wide": WIDE,
    "transposed": WIDE.T,
    "time column": WIDE.reset_index(),
    "polars": pl.DataFrame({"lynx": 100 + GRID, "time": GRID, "hare": GRID}),
    "pyarrow": pa.table({"lynx": 100 + GRID, "time": GRID, "hare": GRID}),
    "dict of Series": dict(WIDE.items()),
    "dict of arrays": {"time": GRID, "lynx": 100 + GRID, "hare": GRID},
    "long": LONG.sample(frac=1, random_state=0),
    "levels": LONG.set_index(["time", "species"])["value"],
    "DataArray": xr.DataArray(WIDE.rename_axis(columns="species")).T,
    "Dataset": WIDE.to_xarray(),
    "printed": read_output("time LYNX hare\n" + "\n".join(f"{t} {100 + t} {t}" for t in GRID)),
}
SEEN = {
    "ragged": lambda t: {"lynx": own(t) + 100, "hare": own(t[:1]), "fox": pd.Series(dtype=float)},
    "wide": lambda t: pd.DataFrame({"lynx": own(t) + 100, "hare": own(t)}),
    "one column": lambda t: pd.DataFrame({"time": t, "lynx": np.add(t, 100)}),
    "long": lambda t: long(["lynx", "hare", "lynx"], [t[1], t[0], t[0]]),
    "named Series": lambda t: (own(t) + 100).rename("lynx"),
}


@pytest.mark.parametrize("seen", SEEN)
@pytest.mark.parametrize("form", FORMS)
def test_any_part_of_an_output_is_found_in_any_form(form, seen):
    for times, how in [([3.0, 1.0], None), ([2.25, 0.5], "interpolate")]:
        observed = SEEN[seen](times)
        row, doubts = compared(FORMS[form], observed, align=how)
        assert row == pytest.approx(problem(observed).observed_summaries) and not doubts


@pytest.mark.parametrize("form", sorted(FORMS.keys() - {"printed"}))
def test_labels_and_containers_can_be_rebuilt(form):
    labels, values = labelled(FORMS[form], "output")
    assert labels_in(labels.text) == labels == pickle.loads(pickle.dumps(labels))
    changed, data = values.copy().ravel(), labels.without_times[1]
    changed[data] *= 2
    again, doubled = labelled(labelled_like(FORMS[form], changed), "output")
    assert again == labels and np.array_equal(doubled.ravel(), changed)
    series = {tuple(values.ravel()[places[times.argsort()]]) for places, times in labels.series()}
    assert series == {tuple(GRID), tuple(100 + GRID)} or form in ("transposed", "DataArray")


@settings(max_examples=40, deadline=None, derandomize=True)
@given(
    st.lists(st.tuples(st.sampled_from("ab"), st.integers(0, 5)), min_size=2, max_size=8),
    st.permutations(range(12)),
    st.sampled_from(["float32", "text", "dates", "zones", "durations"]),
    st.sampled_from(["levels", "swapped", "pandas", "polars", "pyarrow"]),
)
def test_no_shuffle_type_zone_level_order_or_library_changes_what_is_compared(
    rows, order, kind, holder
):
    """The posterior sees an output only through this row."""
    steps = np.arange(6)
    hours = pd.date_range("2024-03-31", periods=6, freq="h", tz="UTC")  # the clocks change
    ours, theirs = {
        "float32": (pd.Index(np.float32(30.1 + 0.1 * steps)), pd.Index(30.1 + 0.1 * steps)),
        "text": (DAYS[:6].strftime("%Y-%m-%d"), DAYS[:6]),
        "dates": (pd.Index(DAYS[:6].date), DAYS[:6].as_unit("ms")),
        "zones": (hours.tz_convert("Europe/Berlin"), hours),
        "durations": (pd.to_timedelta(steps, "D").as_unit("s"), pd.to_timedelta(24 * steps, "h")),
    }[kind]
    sites, at = zip(*rows)
    expected = [10 * (site == "b") + step for site, step in rows]
    index = pd.MultiIndex.from_arrays([sites, ours[list(at)]])
    table = {
        "time": theirs[[*steps, *steps]],
        "y": [*steps, *(10 + steps)],
        "site": [*"aaaaaabbbbbb"],
    }
    output = pd.DataFrame(table).iloc[order]
    output = {
        "levels": lambda: output.set_index(["site", "time"])["y"],
        "swapped": lambda: output.set_index(["time", "site"])["y"],
        "pandas": lambda: output,
        "polars": lambda: pl.from_pandas(output),
        "pyarrow": lambda: pa.Table.from_pandas(output, preserve_index=False),
    }[holder]()
    observed = Labels.of(pd.Series(expected, index), "observed")
    labels, values = labelled(output, "output", observed)
    alignment = align(labels_in(observed.text), labels_in(labels.text))
    assert alignment(values.ravel()).tolist() == expected and not alignment.doubts


@settings(max_examples=30, deadline=None, derandomize=True)
@given(st.lists(st.floats(0, 9), min_size=1, max_size=6), st.permutations(range(10)))
def test_interpolation_is_numpys(times, order):
    grid = np.arange(10.0) ** 2 / 9
    output, observed = pd.Series(np.sin(grid), grid).iloc[order], pd.Series(0.0, times)
    alignment = align(Labels.of(observed, "observed"), Labels.of(output, "output"), "interpolate")
    expected = np.interp(times, grid, np.sin(grid))
    assert alignment(output.to_numpy()) == pytest.approx(expected, abs=1e-5)


@pytest.mark.parametrize(
    ("ours", "theirs", "words"),
    [
        ([0.5, 1, 2, 4, 8], [0, 2, 4, 6, 8], "lacks [0.5, 1.0]"),
        (DAYS, DAYS - pd.Timedelta(days=2), "lacks [2024-01-07, 2024-01-08]"),
        (DAYS.tz_localize("Europe/Berlin"), DAYS, "time zone"),
        ([0, 90, 180, 270], [-180, -90, 0, 90], "lacks [180, 270]"),
        (DAYS[:2], [7, 14], "lacks [2024-01-01, 2024-01-02]"),
        (pd.Index([0, 1, 2], name="day"), [1, 2, 3], "lacks [0]"),
        ([2459000.1, 2459000.2], [2459000.11, 2459000.21], "lacks [2459000.1, 2459000.2]"),
    ],
)
def test_times_that_differ_go_by_position_only_with_a_doubt(ours, theirs, words):
    values = list(range(len(ours)))
    output, observed = pd.Series(values, theirs), pd.Series(1.0, ours)
    row, (doubt,) = compared(output, observed)
    assert row == values and words in doubt and "align=" in doubt
    assert compared(output, observed, align="position") == (values, [])
    for how in ["labels"] + ["interpolate"] * bool(ours[0] != 0.5):
        with pytest.raises(ValueError, match="align="):
            compared(output, observed, align=how)


def test_default_labels_go_by_position_and_row_numbers_are_only_a_guess():
    assert compared(pd.Series([5, 6]), own([3, 1])) == ([5, 6], [])
    assert compared(own([3, 1]), pd.Series([5, 6])) == ([3, 1], [])
    assert compared(own(np.arange(9)), own([3, 1])) == ([3, 1], [])
    row, (doubt,) = compared(pd.Series(np.arange(9)), own([3, 1]))
    assert row == [3, 1] and "align='labels'" in doubt
    assert compared(pd.Series(np.arange(9)), own([3, 1]), align="labels") == ([3, 1], [])
    for output, observed in [(np.arange(9), own([3, 1])), (own(GRID), pd.Series([3, 1]))]:
        with pytest.raises(ValueError, match="returned shape"):
            compared(output, observed)


def test_position_ignores_the_rows_labels_and_still_matches_columns():
    observed = pd.DataFrame({"lynx": GRID, "hare": GRID}, GRID[::-1] + 0.5)
    assert compared(WIDE, observed, align="position")[0][:4] == [100, 0, 101, 1]
    assert compared({"a": 1, "b": 2}, {"x": 0, "y": 0}, align="position") == ([1, 2], [])
    with pytest.raises(ValueError, match="align must be one of"):
        problem([1], align="nearest")


def test_latitudes_in_single_precision_and_replicates():
    north = np.array([30.1, 10.1, -10.1, -30.1])
    observed = xr.DataArray(north, {"lat": np.float32(north)})
    assert compared(xr.DataArray(north[::-1], {"lat": north[::-1]}), observed) == (list(north), [])
    assert compared(own([1, 2, 4]), own([1, 1, 2, 2, 4, 4])) == ([1, 1, 2, 2, 4, 4], [])
    assert compared({"a": 1, "b": 2}, pd.Series(0, [*"baab"])) == ([2, 1, 1, 2], [])
    repeats = pd.DataFrame({"replicate": [*"xyxy"], "time": [1, 1, 2, 2], "y": 0})
    assert compared(own(GRID), repeats) == ([1, 1, 1, 1, 2, 2, 2, 2], [])


@pytest.mark.parametrize(
    ("output", "observed", "words"),
    [
        (pd.Series({("B", 1): 0}), pd.Series({("A", 1): 0}), r"lacks \[\('A', 1\)\]"),
        (own(GRID), long(["hare", "lynx"], [1, 1]), "repeated labels"),
        (LONG.drop(columns="time")[::-1], LONG.drop(columns="time"), "set_index"),
        (WIDE, {"fox": own([1.0])}, r"lacks \['fox'\]"),
        (WIDE, pd.DataFrame({"time": [1, 2, 3], "hare": ["1", "2", "<0.5"]}), "real numbers"),
    ],
)
def test_what_cannot_be_matched_is_refused(output, observed, words):
    with pytest.raises((ValueError, TypeError), match=words):
        compared(output, observed)


def test_the_output_may_lack_the_label_of_a_gap_and_hold_anything_unobserved():
    observed = {"hare": pd.Series([1, np.nan], [1.0, 99.0])}
    output = {"status": "converged", "hare": own(GRID).mask(GRID > 2)}
    row, doubts = compared(output, observed, skip_missing=True)
    assert np.array_equal(row, [1, np.nan], equal_nan=True) and not doubts


def test_a_column_of_dates_only_labels_the_rows_and_one_of_times_is_kept():
    assert problem(pd.DataFrame({"date": DAYS, "y": 1.0})).summariser.size == 8
    assert problem(pd.DataFrame({"time": np.linspace(0, 1, 8), "y": 1.0})).summariser.size == 16
    events = pd.DataFrame({"time": np.sqrt([2, 3, 7]), "T": [1, 2, 3]})
    assert compared(events + 1, events) == ((events + 1).to_numpy().ravel().tolist(), [])
    assert compared(WIDE.reset_index(), np.zeros((5, 3)))[0][:3] == [0, 0, 100]
    assert compared(WIDE.reset_index().to_numpy(), WIDE.reset_index())[0][:3] == [0, 0, 100]


@pytest.mark.parametrize(
    "kind", [dict, lambda **parts: xr.Dataset({k: ("x", v) for k, v in parts.items()})]
)
def test_a_summary_sees_the_gaps_inside_a_dict_or_a_dataset(kind):
    def summary(data):
        return np.nanmean(data["u"])

    observed, output = kind(u=[np.nan, 5.0], v=[1.0, 1]), kind(v=[0.0, 0], u=[0.0, 5])
    assert compared(output, observed, summary=summary, skip_missing=True) == ([5], [])


def test_a_summary_gets_the_observed_part_but_all_of_a_sample_or_of_another_series():
    def mean(data):
        return data.mean()

    assert compared(own(GRID), own([1.0, 4.0]), summary=mean)[0] == [2.5]
    assert compared(own(GRID), own([0.5, 1.0]), summary=mean, align="interpolate")[0] == [0.75]
    for observed in [own([0.5, 1.0]), pd.Series([1, 2]), pd.Series([1, 2], [7, 9])]:
        assert compared(own(GRID), observed, summary=mean) == ([2], [])
    assert compared(pd.Series(GRID), pd.Series([1, 2], [0, 3]), summary=mean) == ([2], [])
    first = compared(FORMS["polars"], WIDE[::-1], summary=lambda d: d.iloc[0])
    assert first == ([4, 104], [])
    counts = pd.Series([0, 1, 1, 2, 2, 2]).value_counts()
    assert compared(counts, pd.Series([0, 0, 1]).value_counts(), summary=lambda d: d.iloc[0])[
        0
    ] == [3]
    output = namedtuple("Output", "cases deaths")
    assert compared(output(8, 2), output(1, 1), summary=lambda d: d.deaths)[0] == [2]


def test_a_tally_reaches_the_summary_whole_and_is_never_matched_by_position_in_silence():
    for tally in [Counter, lambda draws: pd.Series(draws).value_counts().sort_index()]:
        assert compared(tally([1, 2, 7]), tally([1, 2, 2]), summary=len)[0] == [3]
    with pytest.raises(ValueError, match=r"lacks \[2\]"):
        compared(Counter([0, 1]), Counter([1, 2]))
    assert compared(*(pd.Series(draws).value_counts() for draws in ([0, 0, 1], [0, 0, 2])))[1]


def test_a_table_keeps_its_dates_as_data_if_the_noise_counts_them():
    table = WIDE.set_axis(DAYS[:5]).reset_index()
    assert problem(table, noise=lfi.noise.Normal([1, 2, 3])).summariser.size == 15
    assert problem(table, noise=lfi.noise.Normal([1, 2])).summariser.size == 10
    noise = {"hare": lfi.noise.Normal(1), "linx": lfi.noise.Normal(1)}
    with pytest.raises(ValueError, match=r"noise has the keys \['linx'\]"):
        compared(WIDE, WIDE[["hare"]], noise=noise)


def test_a_nameless_data_array_stands_for_the_one_value_of_a_dict_or_a_dataset():
    output = xr.DataArray(GRID, {"time": GRID})
    assert compared(output, {"y": GRID}) == (list(GRID), [])
    assert compared(output, output[::-2].to_dataset(name="y")) == ([4, 2, 0], [])


def test_the_labels_that_an_earlier_release_pickled_still_match():
    old = Labels.__new__(Labels)
    vars(old).update(shape=(2, 2), axes=((3.0, 1.0), ("lynx", "hare")), dimensions=None, parts=None)
    found = align(Labels.of(WIDE.loc[[1, 3]], "observed"), pickle.loads(pickle.dumps(old)))
    assert found.left.tolist() == [3, 2, 1, 0] and not found.doubts


def test_a_censored_value_is_compared_at_its_limit():
    noise = lfi.noise.Normal(1, below=2)
    assert problem([0, 5], noise=noise).compared().observed_summaries.tolist() == [2, 5]
    assert problem([0, 5], summary=np.sum, noise=noise).compared().observed_summaries == 7


def test_a_noisy_dataset_reaches_the_summary_whose_errors_are_shown():
    def measured(summary):
        stated = problem(FORMS["Dataset"], summary=summary, noise=lfi.noise.Normal(1e-6))
        return stated.measurement(
            0, 0, np.ones((12, 2)), np.tile(stated.observed_summaries + 1, (12, 1))
        )

    assert measured(lambda d: d.lynx.sel(time=2)) == pytest.approx(103)
    with pytest.warns(RuntimeWarning, match="KeyError"), pytest.raises(KeyError, match="typo"):
        measured(lambda d: d["typo" if d.lynx[0] > 100 else "lynx"])


def test_durations_have_one_unit_and_nat_and_na_are_gaps():
    observed = pd.Series(pd.to_timedelta([1, None], "D").as_unit("s"))
    for output in [np.array([48, 1], "m8[h]"), [datetime.timedelta(2), datetime.timedelta(1)]]:
        assert compared(output, observed)[0][0] == 2 * 86_400
    assert np.array_equal(problem(observed).observed_summaries, [86_400, np.nan], equal_nan=True)
    noise = lfi.noise.Normal(pd.Series([0.5, pd.NA], dtype="Float64"))
    assert problem(pd.Series([1, np.nan]), noise=noise, skip_missing=True).summariser.gaps[1]


def test_the_labels_that_format_2_stored_as_text_still_match():
    def stored(*labels):
        axes = [{"labels": labels, "kind": "other"}]
        fields = {"shape": [len(labels)], "axes": axes, "dimensions": None, "parts": None}
        return Labels.from_json(json.loads(json.dumps(fields)))

    for index, labels in [
        (DAYS[:2], stored("2024-01-02", "2024-01-01")),
        ([0.1, 7], stored("7", "0.10000000149")),
        (pd.to_timedelta([1, 2], "D"), stored("2 days", "1 days")),
        (pd.MultiIndex.from_tuples([("a", 1), ("b", 1)]), stored("b, 1", "a, 1")),
    ]:
        assert align(Labels.of(pd.Series(0, index), "observed"), labels).left.tolist() == [1, 0]
