"""A study's simulations in files: those that it writes, and a user's own."""

import io

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import lfi_torch as lfi

PRIOR = {"k": stats.uniform(0, 1)}
WIDE = "k,experiment,dose,route,y1,y2,y3\n0.1,a,2,oral,1,2,\n0.2,b,5,iv,3,4,5\n0.3,b,5,iv,,,\n"
LONG = (
    "k,experiment,dose,route,time,y\n0.1,a,2,oral,2,2\n0.1,a,2,oral,1,1\n"
    "0.2,b,5,iv,1,3\n0.2,b,5,iv,3,4\n0.2,b,5,iv,4,5\n0.3,b,5,iv,1,\n"
)


def study(a, b):
    observed = {
        "a": lfi.Experiment(a, inputs={"dose": 2, "route": "oral"}),
        "b": lfi.Experiment(b, inputs={"dose": 5, "route": "iv"}),
    }
    return lfi.Problem(PRIOR, observed=observed, noise=lfi.noise.Normal(0.1))


def taken(problem, source):
    with lfi.Run(problem, simulations=source) as run:
        return run.simulations


def contents(table):
    outputs = [output and output[1].tolist() for output in table.whole_outputs()]
    return table.theta.tolist(), table.experiments, dict(table.inputs), outputs


@pytest.mark.parametrize("suffix", ["csv", "json", "xlsx", "parquet"])
@pytest.mark.parametrize("dropped", [[], ["experiment"], ["dose", "route"]])
@pytest.mark.parametrize("text", [WIDE, LONG], ids=["wide", "long"])
def test_a_users_table_names_the_experiments_or_their_inputs(tmp_path, text, dropped, suffix):
    frame, path = pd.read_csv(io.StringIO(text)).drop(columns=dropped), tmp_path / f"old.{suffix}"
    getattr(frame, f"to_{suffix.replace('xlsx', 'excel')}")(path)
    data = {"y": pd.Series([1.0, 2], [1, 2])}, {"y": pd.Series([1.0, 2, 3], [1, 3, 4])}
    done = taken(study(*data) if text is LONG else study([1, 2], [1, 2, 3]), path)
    assert contents(done) == (
        [[0.1], [0.2], [0.3]],
        ["a", "b", "b"],
        {"dose": [2, 5, 5], "route": ["oral", "iv", "iv"]},
        [[1, 2], [3, 4, 5], None],
    )


def test_arrays_name_them_too(tmp_path):
    outputs = [[1, 2, np.nan], [3, 4, 5]]
    np.savez(tmp_path / "old.npz", k=[0.1, 0.2], dose=[2.5, 5], route=["oral", "iv"], y=outputs)
    done = taken(study([1, 2], [1, 2, 3]), tmp_path / "old.npz")
    assert done.experiments == ["a", "b"] and done.inputs["dose"] == [2.5, 5]
    assert contents(done)[3] == [[1, 2], [3, 4, 5]]


def test_named_outputs_are_matched_by_name(tmp_path):
    (tmp_path / "old.csv").write_text("experiment,k,area,peak\na,0.1,1,2\nb,0.2,3,4\n")
    problem = study({"peak": 1, "area": 2}, {"area": 1})
    done = taken(problem, tmp_path / "old.csv")
    for number, expected in enumerate([[2, 1], [3]]):
        text, values = done.whole[number]
        labels = lfi.problem.labels.labels_in(text)
        assert problem.summariser.of_experiment(number, labels, values[None]).tolist() == [expected]


def test_from_csv_takes_the_columns_names(tmp_path):
    (path := tmp_path / "old.csv").write_text(LONG.replace("experiment", "subject"))
    table = lfi.Simulations.from_csv(path, ["k"], by="subject", inputs=["dose", "route"])
    assert table.experiments == ["a", "b", "b"] and table.failed.tolist() == [False, False, True]
    with pytest.raises(ValueError, match="no column 'age'"):
        lfi.Simulations.from_csv(path, ["k"], by="subject", inputs=["dose", "age"])


@pytest.mark.parametrize("odd", ["label", "error", "experiment", "summary_0"])
def test_a_written_study_reads_back_in_any_order(tmp_path, odd):
    doses = pd.DataFrame({"hour": [0, 1]})
    observed = {
        "007": lfi.Experiment(pd.Series([1.0, 2], [1, 2]), inputs={"dose": 0.1, odd: "1.50"}),
        "=a, b": lfi.Experiment([1, 2, 3], inputs={"dose": 5, odd: doses}),
    }
    problem, path = lfi.Problem(PRIOR | {"c": 3}, observed=observed), tmp_path / "runs.csv"
    with lfi.Run(problem, seed=0) as run:
        ids, theta = run.ask(6)
        outputs = [
            pd.Series(k * np.arange(1, 5), range(1, 5)) if name == "007" else [k, 1, 2]
            for name, k in zip(run.experiments(ids), theta[:, 0])
        ]
        run.tell(ids, [None, *outputs[1:]])
        done = run.simulations
    done.to_csv(path)
    written = pd.read_csv(path, dtype=str)
    assert list(written)[:2] == ["k", "experiment" + "_" * (odd == "experiment")]
    assert written["dose"].astype(float).tolist() == done.inputs["dose"]
    for table in lfi.Simulations.from_csv(path), taken(problem, path):
        assert contents(table) == contents(done) and table.failed.equal(done.failed)
    written[::-1].to_csv(path, index=False)
    back = lfi.Simulations.from_csv(path)
    assert contents(back)[3] == contents(done)[3][::-1]
    assert back.experiments == done.experiments[::-1]


def test_simulations_made_by_hand_keep_their_short_outputs(tmp_path):
    given = lfi.Simulations({"k": [0.1, 0.2]}, [[1, 2, np.nan], [3, 4, 5]], experiments=["a", "b"])
    given.to_csv(tmp_path / "runs.csv")
    for source in given, tmp_path / "runs.csv":
        assert contents(taken(study([1, 2], [1, 2, 3]), source))[3] == [[1, 2], [3, 4, 5]]


def test_a_run_is_known_by_its_values_however_they_are_spelt(tmp_path):
    (path := tmp_path / "old.csv").write_text(f"```\n{LONG.replace('0.2,', '0.20,', 1)}```\n")
    table = lfi.Simulations.from_csv(path, ["k"], by="experiment", inputs=["dose", "route"])
    assert contents(table)[3] == [[1, 2], [3, 4, 5], None]


def test_a_numbered_column_with_no_plain_number_is_not_dropped(tmp_path):
    (path := tmp_path / "old.csv").write_text("k,y1,y2\n0.1,1,(2.5)\n0.2,3,(4.5)\n")
    with pytest.raises(ValueError, match="line 2, column y2"):
        lfi.Simulations.from_csv(path, ["k"])
