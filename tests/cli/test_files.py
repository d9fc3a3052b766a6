"""A config's files reach the problem with their labels, and older configs mean what they did."""

import json
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
import xarray as xr
from scipy import stats

import lfi_torch as lfi
from lfi_torch.cli.config import config_parser, parse_config
from lfi_torch.cli.problems import build_problem
from lfi_torch.problem.printed import read_output

PRIOR = "prior: {a: 'uniform(0, 10)'}\nobserved: seen.csv\nprogress: false\n"
SERIES = "time,y\n1,3.5\n2,2.7\n4,1.2\n"
FINE = "0 9\n1 10\n2 20\n3 9\n4 40\n"
LONG = "species,time,value\nhare,1,3\nlynx,1,4\nhare,2,5\nlynx,2,6\n"


@pytest.fixture
def stated(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", [*sys.path])

    def build(table, options=""):
        Path("seen.csv").write_text(table)
        Path("job.yaml").write_text(f"{PRIOR}{options}\n")
        return build_problem(parse_config(config_parser("run", ""), ["job.yaml"]), simulator=False)

    return build


@pytest.mark.parametrize(
    ("table", "options", "output", "expected"),
    [
        (SERIES, "", [10, 20, 40], [10, 20, 40]),
        (SERIES, "", [[1, 10], [2, 20], [4, 40]], [10, 20, 40]),
        (SERIES, "", FINE, [10, 20, 40]),
        (SERIES, "", "t Y\n" + FINE, [10, 20, 40]),
        (SERIES, "", "TIME level\n" + FINE, [10, 20, 40]),
        (SERIES, "", "x y time\n0 40 4\n0 10 1\n0 20 2\n", [10, 20, 40]),
        (SERIES, "", '{"time": [4, 2, 1], "y": [40, 20, 10]}', [10, 20, 40]),
        (SERIES, "", {"time": [4, 2, 1], "y": [40, 20, 10]}, [10, 20, 40]),
        (SERIES, "", {"y": [10, 20, 40], "z": 3}, [10, 20, 40]),
        (SERIES, "", pd.Series([40, 5, 20, 10], [4, 3, 2, 1]), [10, 20, 40]),
        (SERIES, "columns: [y]", "time y\n" + FINE, [10, 20, 40]),
        (SERIES, "columns: [y]", "10 20 40", [10, 20, 40]),
        (SERIES, "align: interpolate", "time y\n0 0\n5 50\n", [10, 20, 40]),
        (SERIES, "align: position", "time y\n7 10\n2 20\n1 40\n", [10, 20, 40]),
        (SERIES, "index: []", "1 10\n2 20\n4 40", [1, 10, 2, 20, 4, 40]),
        (SERIES, "columns: [time, y]", "1 10\n2 20\n4 40", [1, 10, 2, 20, 4, 40]),
        (SERIES, "noise: Normal([0.1, 2])", "1 10\n2 20\n4 40", [10, 20, 40]),
        (SERIES, "summary: numpy:sum", "1 10\n2 20\n4 40", [77]),
        (SERIES.replace("time", "depth"), "index: depth", "depth y\n" + FINE, [10, 20, 40]),
        ("y\n3.5\n2.7\n", "columns: [y]", "time y\n1 10\n2 20\n", [10, 20]),
        ("y\n3.5\n2.7\n", "", "time y\n1 10\n2 20\n", [10, 20]),
        ("y\n3.5\n2.7\n", "columns: [y]\nsummary: numpy:sum", "time y\n1 10\n2 20\n", [30]),
        ("[3.5, 2.7]", "columns: [y]", "time y\n1 10\n2 20\n", [10, 20]),
        ('{"y": [3.5, 2.7]}', "", [10, 20], [10, 20]),
        ('{"y": [3.5, 2.7], "top": 4}', "", {"top": 9, "y": [10, 20]}, [10, 20, 9]),
        ("[[1, 2, 3], [4, 5, 6]]", "", "6 5 4\n3 2 1", [6, 5, 4, 3, 2, 1]),
        ("species,value\nhare,3\nlynx,4\n", "", {"lynx": 20, "Hare": 10}, [10, 20]),
        ("species,value\nhare,3\nlynx,4\n", "", "lynx hare\n20 10", [10, 20]),
        ("species,value\nhare,3\nlynx,4\n", "", "species n\nlynx 20\nhare 10", [10, 20]),
        ("species,value\nhare,3\nlynx,4\n", "", "y1 y2\n10 20", [10, 20]),
        ("species,value\nhare,3\nlynx,4\n", "", pd.Series({"p": 10, "q": 20}), [10, 20]),
        (LONG, "", "time lynx hare\n1 20 10\n2 40 30\n3 0 0", [10, 20, 30, 40]),
        (
            LONG,
            "",
            "species time value\nlynx 1 20\nlynx 2 40\nhare 1 10\nhare 2 30",
            [10, 20, 30, 40],
        ),
        (LONG, "columns: [value]", [10, 20, 30, 40], [10, 20, 30, 40]),
        ("time,y\n1,3\n1,4\n2,5\n", "", "time y\n" + FINE, [10, 10, 20]),
        ("time,y\n1,3\n1,4\n2,5\n", "", [10, 11, 20], [10, 11, 20]),
        (
            "date,n\n13/01/2020,3\n15/01/2020,4\n",
            "",
            "date,n\n2020-01-15,20\n2020-01-13,10",
            [10, 20],
        ),
        ("b,a\n1,2\n3,4\n", "", {"A": [20, 40], "B": [10, 30]}, [10, 20, 30, 40]),
        ("b,a\n1,2\n3,4\n", "", {"p": [10, 30], "q": [20, 40]}, None),
        ("b,a\n1,2\n3,4\n", "", "p q\n10 20\n30 40", [10, 20, 30, 40]),
        ("b,a\n1,2\n", "", "a c b\n20 0 10", [10, 20]),
        ("time,choice\n0.4,1\n0.7,0\n", "iid: true", {"choice": 1, "time": 2}, [2, 1]),
    ],
)
def test_outputs_are_matched_to_the_observed_file(table, options, output, expected, stated):
    problem = stated(table, options)
    output = read_output(output) if isinstance(output, str) else output
    if expected is None:
        with pytest.raises(ValueError, match="'b'"):
            problem.summariser(output)
    else:
        row, labels = problem.summariser(output), problem.summariser.aligner.labels
        assert row[labels.without_times[1]].tolist() == pytest.approx(expected)
        assert all((row[places] == times.values).all() for times, places in labels.time_columns)


@pytest.mark.parametrize("text", ["3 10\n1.5 20\n9 40", "y time\n10 3\n20 1.5\n40 9"])
def test_a_column_of_times_that_the_program_simulates_is_compared(text, stated):
    problem = stated(SERIES, "noise: Normal(1)")
    assert problem.observed_summaries.tolist() == [1, 3.5, 2, 2.7, 4, 1.2]
    assert problem.summariser(read_output(text)).tolist() == [3, 10, 1.5, 20, 9, 40]


@pytest.mark.parametrize("rows", [1, 3])
@pytest.mark.parametrize("kind", [np.array, pd.Series, torch.tensor])
def test_so_is_one_in_a_dict(rows, kind, stated):
    problem = stated("\n".join(SERIES.splitlines()[: rows + 1]))
    output = {"y": kind([10, 20, 40][:rows]), "time": kind([3, 1.5, 9][:rows])}
    assert problem.summariser(output).tolist() == [3, 10, 1.5, 20, 9, 40][: 2 * rows]
    for single in [{"y": 10, "time": 3}, read_output("y time\n10 3"), [3, 10]] * (rows == 1):
        assert problem.summariser(single).tolist() == [3, 10]


def test_decimal_commas_are_named_as_the_cause(stated):
    with pytest.raises(ValueError, match="decimal commas"):
        stated("y\n3.5\n2.7\n", "command: echo {a}").summariser(read_output("3,5\n2,7\n"))


def log_likelihood(problem, output):
    observed = torch.from_numpy(np.atleast_2d(problem.observed_summaries))
    values, places = output, problem.summariser.aligner.labels.without_times[1]
    output, theta = observed.clone(), torch.full((1, 1), 2.0, dtype=float)
    output[0, places] = torch.tensor(values, dtype=float)
    observed = torch.full_like(observed, torch.nan).index_copy(
        1, torch.tensor(places), observed[:, places]
    )
    return problem.noise.log_prob(observed, output, theta).item()


normal = stats.norm.logpdf


@pytest.mark.parametrize(
    ("table", "noise", "expected"),
    [
        ("y\n<0.5\n3\n", "Normal(a, below=0.5)", stats.norm.logcdf(0.5, 1, 2) + normal(3, 2, 2)),
        ("y\n<LOD\n3\n", "Normal(a, below=0.5)", stats.norm.logcdf(0.5, 1, 2) + normal(3, 2, 2)),
        (
            "t;y\n1;<0,5\n2;>3\n",
            "Normal(1, below=0.5, above=3)",
            stats.norm.logcdf([-0.5, -1]).sum(),
        ),
        ("y,lod\n<0.5,0.5\n<4,4\n", "Normal(1, below=lod)", stats.norm.logcdf([-0.5, 2]).sum()),
        ("t,y,sd\n1,2,1\n2,3,4\n", "Normal(sd)", normal(2, 1, 1) + normal(3, 2, 4)),
        ("y\n-1\n3\n", "Normal(1, below=-1)", stats.norm.logcdf(-2) + normal(1)),
        ("y\n2\n3\n", "Normal(1, relative=0.5)", normal(2, 1, 1.25**0.5) + normal(3, 2, 2**0.5)),
        ("y\n2\n3\n", "BoxCox(a, 1)", 2 * normal(1, 0, 2)),
        (
            "day,y\n1,2\n4,3\n",
            "Normal(1, correlation=0.5)",
            stats.multivariate_normal.logpdf([1, 1], cov=[[1, 0.125], [0.125, 1]]),
        ),
        (
            "n,c,sd\n3,<0.5,4\n",
            "\n  N: Poisson()\n  c: Normal(sd, below=0.5)",
            stats.poisson.logpmf(3, 1) + stats.norm.logcdf(0.5, 2, 4),
        ),
        (
            "kind,value,sd\nn,3,1\nc,<0.5,4\n",
            "{n: Poisson(), c: 'Normal(sd, below=0.5)'}",
            stats.poisson.logpmf(3, 1) + stats.norm.logcdf(0.5, 2, 4),
        ),
    ],
)
def test_noise_models_in_a_config(table, noise, expected, stated):
    assert log_likelihood(stated(table, f"noise: {noise}"), [1, 2]) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("table", "noise", "message"),
    [
        ("y\n3\n<0.5\n", "Normal(1)", "below=0.5"),
        ("y\n3\n>9\n", "Normal(1, below=0.5)", "no above="),
        ("y\n3\n<1\n", "Normal(1, below=0.5)", "'<1'.*has below=0.5"),
        ("n,c\n<1,2\n", "{n: Poisson(), c: 'Normal(1, below=1)'}", "column 'n'"),
        ("n,c\n1,2\n", "{n: Poisson(), d: Normal(1)}", "the key 'd'"),
    ],
)
def test_noise_that_does_not_fit_the_table_is_refused(table, noise, message, stated):
    with pytest.raises(ValueError, match=message):
        stated(table, f"noise: {noise}")


def test_a_run_that_compared_the_times_as_data_resumes(stated, command):
    bare = lfi.Problem({"a": stats.uniform(0, 10)}, None, [[1, 3.5], [2, 2.7], [4, 1.2]])
    with lfi.Run(bare.with_header(["time", "y"]), directory="job-run", budget=9) as run:
        run.tell(run.ask(1)[0], [[[1, 10], [2, 20], [4, 40]]])
    assert stated(SERIES).summariser.size == 6
    assert command("ask", "job.yaml").splitlines()[1].startswith("1,")
    command("ask", "job.yaml", "--directory=next", "--simulations=job-run")
    assert lfi.load("next").simulations.summaries.tolist() == [[1, 10, 2, 20, 4, 40]]


def at_the_observed_times():
    return lfi.load("job-run").simulations.aligned().summaries.tolist()


@pytest.mark.parametrize("name", ["long.csv", "wide.xlsx", "runs.npz", "runs.json", "runs.nc"])
def test_results_are_told_in_any_format(name, stated, command):
    stated(SERIES, "columns: [y]")
    command("ask", "job.yaml", "-n", 2)
    y, time = np.array([[40.0, 30, 20, 10], [4, 3, 2, 1]]), [4, 3, 2, 1]
    runs = xr.Dataset({"y": (("id", "time"), y)}, {"id": [1, 0], "time": time})
    {
        "long.csv": lambda: runs.to_dataframe().to_csv(name),
        "wide.xlsx": lambda: (
            pd.DataFrame(y[:, [3, 2, 0]], runs.indexes["id"]).add_prefix("y").to_excel(name)
        ),
        "runs.npz": lambda: np.savez(name, id=[1, 0], y=y, time=time),
        "runs.json": lambda: Path(name).write_text(
            json.dumps({"id": [1, 0], "y": y.tolist(), "time": time})
        ),
        "runs.nc": lambda: runs.to_netcdf(name, engine="h5netcdf"),
    }[name]()
    command("tell", "job.yaml", name)
    assert at_the_observed_times() == [[1, 2, 4], [10, 20, 40]]


def test_old_simulations_in_a_long_table_on_a_finer_grid(stated, command):
    stated(SERIES, "simulations: old.csv\ncolumns: [y]")
    rows = [f"{run},{run},{time},{run * time}\n" for run in (1, 2) for time in range(5, 0, -1)]
    Path("old.csv").write_text("run,a,time,value\n" + "".join(rows))
    command("ask", "job.yaml")
    assert at_the_observed_times() == [[1, 2, 4], [2, 4, 8]]


MODEL = """#!/bin/sh
echo "Decay model"; echo "time level"; echo "----------"
awk -v start=$(cat forcing.txt) '{for (t = 0; t <= 8; t += 0.5) print t, start * exp(-$1 * t)}' $1
echo "Normal end"
"""


@pytest.mark.slow
def test_the_manuals_program_that_prints_a_report(stated, command):
    page = Path(lfi.__file__).parents[1] / "docs" / "files-and-programs.md"
    Path("job.yaml").write_text(page.read_text().split("```yaml\n")[1].split("```")[0])
    files = {"model": MODEL, "forcing.txt": "5", "model.tpl": "{k:10.6f}\n"}
    files["levels.csv"] = "time,level\n0.5,4.3\n1,3.7\n2,2.7\n4,1.5\n8,0.45\n"
    for name, text in files.items():
        Path(name).write_text(text)
    Path("model").chmod(0o755)
    command("run", "job.yaml", "--budget=25", "--seed=0", "--progress=false")
    assert lfi.load("job-run").reference_draws[:, 0].median() == pytest.approx(0.303, abs=0.01)
    assert command("predict", "job.yaml", "-n", 1).startswith("0.0,0.5,1.0,")
