"""How a study is stated, and what is refused before any simulation."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import xarray as xr
from scipy import interpolate, stats
from support import infer

import lfi_torch as lfi

PRIOR, NOISE = {"k": stats.lognorm(0.5)}, lfi.noise.Normal(0.1)
TABLE = {
    "id": ["b", "b", "a", "a", "c"],
    "t": [1.0, 2.0, 1.0, 4.0, 1.0],
    "dose": [5.0, None, 9.0, 9.0, 1.0],
    "y": [3.0, 2.0, None, 1.0, None],
    "note": ["ok", "", "late", "", "withdrew"],
}


def never(theta, rng, dose):
    raise AssertionError("a simulation was run")


def two(first=None, second=None, observed=(1.0, 2.0)):
    inputs = {"dose": 1} if first is None else first, {"dose": 2} if second is None else second
    return {name: lfi.Experiment(observed, inputs=own) for name, own in zip("ab", inputs)}


@pytest.mark.parametrize("kind", [dict, pd.DataFrame, pl.DataFrame, pa.table])
def test_a_long_table_gives_an_experiment_for_each_subject(kind):
    found = lfi.Experiment.from_table(kind(TABLE), by="id", index="t", inputs=["dose"])
    assert {name: one.inputs["dose"] for name, one in found.items()} == {"b": 5, "a": 9, "c": 1}
    data = [{key: part.to_dict() for key, part in one.observed.items()} for one in found.values()]
    assert data == [{"y": {1: 3, 2: 2}}, {"y": {4: 1}}, {"y": {}}]


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"dose": [5, 6, 9, 9, 1]}, "'dose' must have one value in each experiment, but 'b'"),
        ({"y": [3, "<0.5", 2, 1, 1]}, "Row 1 of the column 'y' holds '<0.5'"),
        ({"id": ["b", None, "a", "a", "c"]}, "Row 1 of the table has no 'id'"),
        ({"y": list("vwxyz")}, "no column of numbers"),
    ],
)
def test_a_faulty_table_is_refused_with_its_place(change, words):
    with pytest.raises(ValueError, match=words):
        lfi.Experiment.from_table(TABLE | change, by="id", index="t", inputs=["dose"])


def test_an_empty_cell_keeps_its_row_where_there_are_no_times():
    [found] = lfi.Experiment.from_table({"id": [1] * 3, "y": [1, None, 3]}, by="id").values()
    assert found.observed["y"].tolist() == [1, None, 3]


@pytest.mark.parametrize(
    "make",
    [
        lambda k: interpolate.interp1d([0, 1], [0, k]),
        lambda k: lambda t: k * t,
        lambda k: xr.DataArray(np.where(np.arange(5000) == 2500, k, 0)),
        lambda k: pd.Timestamp(2020, 1, k),
        lambda k: pd.DataFrame({"hour": [0, 12], "amount": [1, k]}),
    ],
)
def test_inputs_that_are_objects_are_compared_by_what_they_hold(make):
    observed = {i: lfi.Experiment(1.0, inputs={"dose": make(k)}) for i, k in enumerate([1, 2, 1])}
    study = lfi.Problem(PRIOR, never, observed, noise=NOISE).study
    assert study.groups.tolist() == [0, 1, 0]
    assert [study.roster.placed(None, {"dose": make(k)}) for k in (2, 3)] == [([], 1), None]


def varying(prior, **options):
    return {"k": lfi.Varying(prior, **options)}


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"observed": two({"dose": 1, "age": 3}, {"dose": 2, "age": 4})}, "age"),
        ({"observed": two({}, {})}, "dose"),
        ({"observed": two(second={})}, "'b' lacks the input 'dose'"),
        ({"observed": two(second={"dose": np.nan})}, "'dose' of the experiment 'b' is nan"),
        ({"observed": two({"k": 1}, {"k": 2})}, "'k' names both"),
        ({"observed": two() | {"c": [1.0, 2.0]}}, r"observed\['c'\] is no lfi.Experiment"),
        ({"observed": two(observed=None)}, "No experiment has any data"),
        ({"observed": dict.fromkeys(range(2001), two()["a"])}, "the limit is 2,000"),
        ({"observed": two(observed={"y": 1.0}), "noise": {"x": NOISE}}, "'a'.*'y'.*'x'"),
        ({"observed": two(observed=[1, -2]), "noise": lfi.noise.BoxCox(1, 0.5)}, "'a'.*-2"),
        ({"iid": True}, "iid=True cannot go with experiments"),
        ({"prior": varying(stats.norm()), "observed": [1.0]}, "'k'.* needs experiments"),
        ({"prior": varying(stats.norm(), spread=1, log=True)}, "'k' must be positive"),
        ({"prior": varying(stats.norm(), spread=stats.norm())}, "'k.spread' must be positive"),
        ({"prior": varying(stats.norm([0, 0]))}, "a single number"),
    ],
)
def test_a_misstated_study_is_refused_by_name(changes, words):
    stated = {"prior": PRIOR, "simulator": never, "observed": two(), "noise": NOISE} | changes
    with pytest.raises((TypeError, ValueError), match=words):
        lfi.Problem(**stated)


def other_methods():
    kinds = (getattr(lfi, name) for name in lfi.__all__ if name[0].isupper())
    kinds = [kind for kind in kinds if issubclass(kind, lfi.Method) and kind is not lfi.Method]
    return [kind for kind in kinds if kind is not lfi.EmulatedLikelihood]


@pytest.mark.parametrize("kind", other_methods())
def test_every_other_method_refuses_a_study(kind):
    with pytest.raises(ValueError, match=f"{kind.__name__} .* cannot take a study"):
        infer(lfi.Problem(PRIOR, never, two(), noise=NOISE), kind(), budget=500)


def test_a_rule_that_cannot_choose_the_experiment_is_refused():
    method = lfi.EmulatedLikelihood(acquisition=lfi.acquisition.ExpIntVar)
    with pytest.raises(TypeError, match="cannot choose between experiments"):
        infer(lfi.Problem(PRIOR, never, two(), noise=NOISE), method, budget=50)


def test_a_budget_too_small_for_separate_emulators_is_refused():
    observed = two({"dose": "oral"}, {"dose": "injected"})
    with pytest.raises(ValueError, match="2 emulators and at least 10 simulations"):
        infer(lfi.Problem(PRIOR, never, observed, noise=NOISE), budget=9)


def test_a_noise_key_that_no_output_has_stops_the_first_simulation():
    noise = {"y": NOISE, "z": NOISE}
    problem = lfi.Problem(PRIOR, lambda t, rng, dose: {"y": 1}, two(observed={"y": 1}), noise=noise)
    with pytest.raises(ValueError, match=r"noise has the keys \['z'\]") as caught:
        infer(problem, budget=50)
    assert len(caught.value.simulations) == 0
