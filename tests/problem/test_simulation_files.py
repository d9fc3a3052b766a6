import json

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats

import lfi_torch as lfi
from lfi_torch.problem import simulation_files
from lfi_torch.problem.simulation_files import holds_a_result, read_table

A, TIMES = np.array([0.25, 0.5, 0.5]), [1, 2, 4]
Y = np.array([[1.0, 2, 3], [4, 5, 6], [7, 8, 9]])
WIDE = pd.DataFrame({"y2": Y[:, 1], "a": A, "y1": Y[:, 0], "y3": Y[:, 2]})
LONG = pd.DataFrame(
    {"run": np.repeat([7, 8, 9], 3), "a": A.repeat(3), "time": TIMES * 3, "value": Y.ravel()}
).iloc[[2, 4, 0, 8, 1, 3, 5, 7, 6]]
DATASET = xr.Dataset({"a": ("run", A), "y": (("time", "run"), Y.T)}, {"time": TIMES})
WRITERS = {
    "wide.xlsx": lambda path: WIDE.to_excel(path),
    "wide.parquet": lambda path: WIDE.to_parquet(path),
    "wide.json": lambda path: WIDE.to_json(path, orient="records"),
    "wide.npz": lambda path: np.savez(path, **WIDE),
    "bare.npy": lambda path: np.save(path, np.column_stack([A, Y])),
    "theta.npz": lambda path: np.savez(path, theta=A[:, None], x=Y),
    "named.npz": lambda path: np.savez(path, a=A, y=Y, time=TIMES, seed=[5, 6, 7]),
    "lists.json": lambda path: path.write_text(
        json.dumps([{"a": a, "y": y} for a, y in zip(A, Y.tolist())])
    ),
    "lists.parquet": lambda path: pd.DataFrame({"a": A, "y": list(Y)}).to_parquet(path),
    "times.csv": lambda path: pd.DataFrame(Y, pd.Index(A, name="a"), TIMES).to_csv(path),
    "long.csv": lambda path: LONG.to_csv(path, index=False),
    "long.xlsx": lambda path: LONG.to_excel(path, index=False),
    "long.parquet": lambda path: LONG.set_index(["run", "time"]).to_parquet(path),
    "runs.nc": lambda path: DATASET.to_netcdf(path, engine="h5netcdf"),
}


def matched(path, observed, **options):
    problem = lfi.Problem({"a": stats.uniform()}, None, observed, **options)
    with lfi.Run(problem, simulations=path, budget=20) as run:
        return run._driver.simulations()


@pytest.mark.parametrize("name", WRITERS)
def test_old_simulations_in_every_format(name, tmp_path):
    WRITERS[name](path := tmp_path / name)
    assert not holds_a_result(path)
    table = lfi.Simulations.from_csv(path, ["a"])
    assert table.theta[:, 0].tolist() == A.tolist() and table.summaries.tolist() == Y.tolist()


@pytest.mark.parametrize("name", ["times.csv", "long.csv", "named.npz", "runs.nc"])
def test_they_are_matched_by_their_times(name, tmp_path):
    WRITERS[name](path := tmp_path / name)
    table = matched(path, pd.Series([0.0, 0, 0], [4, 1, 2]))
    assert table.summaries.tolist() == Y[:, [2, 0, 1]].tolist()


def test_a_long_table_of_names_with_a_run_cut_short(tmp_path):
    (path := tmp_path / "old.csv").write_text(
        "a,species,value\n0.1,hare,1\n0.1,lynx,2\n0.2,lynx,4\n0.2,hare,3\n0.3,hare,5\n"
    )
    table = matched(path, {"lynx": 0, "hare": 0})
    assert table.summaries[:2].tolist() == [[2, 1], [4, 3]] and table.failed[2]


def test_replicates_of_a_wide_table_are_not_a_long_one(tmp_path):
    rows = [f"{a},2020-01-0{day},{day}\n" for day, a in enumerate([1, 1, 2, 2, 3, 3], 1)]
    (path := tmp_path / "old.csv").write_text("a,date,y\n" + "".join(rows))
    assert read_table(path, ["a"], None).summaries.ravel().tolist() == [1, 2, 3, 4, 5, 6]


def test_a_long_table_is_limited_by_its_runs_and_refused_if_they_are_mixed(tmp_path):
    rows = [f"{a},{time},1\n" for a in range(3) for time in range(200)]
    (path := tmp_path / "old.csv").write_text("a,time,y\n" + "".join(rows))
    assert read_table(path, ["a"], None, most=3).summaries.shape == (3, 200)
    LONG.drop(columns="run").to_csv(path, index=False)
    with pytest.raises(ValueError, match="a column called run"):
        read_table(path, ["a"], None)


@pytest.mark.parametrize(
    "names", [["summary_0", "b"], ["Summary_1", "summary_notes"], ["summary_rate", "Error"]]
)
def test_awkward_names_read_back(names, tmp_path):
    lfi.Simulations([[1, 2], [3, 4]], [[5, 6], [7, 8]], names=names).to_csv(tmp_path / "t.csv")
    for given in (None, names):
        table = lfi.Simulations.from_csv(tmp_path / "t.csv", given)
        assert table.names == names and table.theta.tolist() == [[1, 2], [3, 4]]
        assert table.summaries.tolist() == [[5, 6], [7, 8]]


def test_a_failed_write_keeps_the_old_file(tmp_path, monkeypatch):
    def fill_the_disk(file, *_):
        file.write("a,summ")
        raise OSError("No space left on device")

    (path := tmp_path / "t.csv").write_text("old")
    monkeypatch.setattr(simulation_files, "write_table", fill_the_disk)
    with pytest.raises(OSError, match="No space"):
        lfi.Simulations([[1]], [[2]]).to_csv(path)
    assert path.read_text() == "old" and list(tmp_path.iterdir()) == [path]
