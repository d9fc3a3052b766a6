"""A study from a config: its two forms, and every command on it."""

import csv
import io
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import lfi_torch as lfi
from lfi_torch.cli.config import config_parser, parse_config
from lfi_torch.cli.problems import build_problem

TABLE = "id,dose,time,y\na,2,1,1.2\na,2,2,0.7\nb,5,1,3.1\nb,5,3,1.1\nb,5,4,0.6\n"
PRIOR = "prior:\n  k: lognorm(0.3, scale=0.5)\nprogress: false\nseed: 0\n"
BY = "observed: seen.csv\nby: id\ninputs: [dose]\n"
NOISY = BY + "noise: Normal(0.1)\n"
LISTED = """
experiments:
  "low, by mouth": {observed: [1.2, 0.7], inputs: {dose: 2, route: +oral}}
  high: {observed: [3.1, 1.9, 1.1], inputs: {dose: 5, route: iv}, noise: Normal(0.3)}
noise: Normal(0.1)
"""
MODEL = """
import numpy as np, pandas as pd
def decay(theta, rng, dose):
    times = np.arange(5.0)
    return pd.DataFrame({"Y": dose * np.exp(-theta[0] * times)}, pd.Index(times, name="time"))
"""


@pytest.fixture
def stated(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", [*sys.path])

    def build(options, table=TABLE, prior=PRIOR, simulator=False):
        Path("seen.csv").write_text(table)
        Path("job.yaml").write_text(prior + options)
        return build_problem(parse_config(config_parser("run", ""), ["job.yaml"]), simulator)

    return build


def rows_in(text):
    return list(csv.DictReader(io.StringIO(text)))


def data_of(problem):
    return {name: (own.observed.to_dict(), own.inputs) for name, own in problem.observed.items()}


@pytest.mark.parametrize(
    ("table", "options"),
    [
        (TABLE, ""),
        (TABLE, "index: time\ncolumns: [y]"),
        ("A title\n\n" + TABLE.replace(",", ";").replace(".", ","), ""),
        (
            "ID,Time,Dose,y\na,0,2,.\nb,0,5,NA\na,1,.,1.2\nb,1,,3.1\na,2,,.7\nb,3,,1.1\nb,4,,.6\n",
            "",
        ),
        (TABLE.replace("\n", ",f\n").replace("y,f", "y,sex").replace("0.7,f", "0.7,m"), ""),
        (pd.read_csv(io.StringIO(TABLE)).to_json(orient="records"), ""),
    ],
)
def test_a_long_table_is_split_by_experiment(stated, table, options):
    assert data_of(stated(BY + options, table)) == {
        "a": ({1: 1.2, 2: 0.7}, {"dose": 2}),
        "b": ({1: 3.1, 3: 1.1, 4: 0.6}, {"dose": 5}),
    }


def test_names_and_inputs_keep_their_meaning(stated):
    table = "site,dose,code,drug,t,y\n1.0,0.5,007,none,1,3\n1.0,2,010,a,1,4\n2.0,2,010,a,2,\n"
    problem = stated("observed: seen.csv\nby: [site, dose]\ninputs: [dose, code, drug]", table)
    assert problem.study.names == ["1, 0.5", "1, 2", "2, 2"]
    first = problem.observed["1, 0.5"]
    assert first.inputs == {"dose": 0.5, "code": "007", "drug": "none"}
    assert first.observed.to_dict() == {1: 3} and problem.observed["2, 2"].observed is None


def test_each_experiment_gets_its_own_rows_of_the_noise(stated):
    table = "id,dose,time,y,sd\na,2,1,<0.5,0.1\na,2,2,,\na,2,3,2,0.2\nb,5,1,3,0.4\nb,5,2,<LOD,0.8\n"
    problem = stated(BY + "noise: Normal(sd, below=0.5)", table)
    by_hand = {
        "a": (pd.Series([0.5, 2], [1, 3]), 2, [0.1, 0.2]),
        "b": (pd.Series([3, 0.5], [1, 2]), 5, [0.4, 0.8]),
    }
    for own, (name, (data, _, sd)) in zip(problem.study.problems, by_hand.items()):
        assert problem.observed[name].observed.to_dict() == data.to_dict()
        expected = lfi.Problem(own.prior, observed=data, noise=lfi.noise.Normal(sd, below=0.5))
        assert repr(own.noise) == repr(expected.noise)


def test_an_experiment_may_lack_a_key_of_the_noise(stated):
    table = "id,dose,time,kind,y\na,2,1,cells,3\na,2,1,sugar,0.4\nb,5,1,cells,7\nb,5,2,cells,9\n"
    problem = stated(BY + "noise: {cells: Poisson(), Sugar: Normal(0.1)}", table)
    assert [list(own.noise) for own in problem.observed.values()] == [["cells", "sugar"]] * 2


def test_a_column_may_be_measured_once(stated):
    table = "id,dose,time,cells,sugar\na,2,1,3,\na,2,2,4,0.4\nb,5,1,7,\n"
    values = stated(BY + "noise: {cells: Poisson(), sugar: Normal(0.1)}", table).observed_summaries
    assert values[~np.isnan(values)].tolist() == [3, 4, 0.4, 7]


def test_listed_experiments_have_their_own_files_and_noise(stated):
    more = "  c: {observed: seen.csv, columns: y, inputs: {dose: 1, route: iv}}\n"
    problem = stated(LISTED.replace("\nnoise", f"\n{more}noise"), "t,y,z\n1,5,0\n3,6,0\n")
    assert problem.observed_summaries.tolist() == [1.2, 0.7, 3.1, 1.9, 1.1, 5, 6]
    assert [repr(own.noise) for own in problem.study.problems][:2] == [
        "Normal(sd=0.1)",
        "Normal(sd=0.3)",
    ]
    assert problem.observed["c"].observed.index.tolist() == [1, 3]


def test_a_prior_may_vary(stated):
    prior = """prior:
  k: Varying(lognorm(0.3, scale=0.5), spread=halfnorm(scale=0.2), log=true)
  m: Varying(norm(0, 1))
  s: Varying(3, spread=0.5)
"""
    problem = stated(BY + "noise: Normal(0.1)", prior=prior)
    assert {*problem.prior.names} == {"k", "k.spread", *(f"{p}[{e}]" for p in "kms" for e in "ab")}
    draws = dict(zip(problem.prior.names, problem.prior.sample(4000, seed=0).T))
    scores = (draws["k[a]"] / draws["k"]).log() / draws["k.spread"]
    assert abs(scores.std() - 1) < 0.06 and abs(draws["s[b]"].std() - 0.5) < 0.03


@pytest.mark.parametrize(
    ("options", "table", "message"),
    [
        (BY, TABLE.replace("b,5,3", "b,6,3"), "'b' has 5 in line 6 and 6 in line 5"),
        (BY, TABLE.replace("a,2", "a,"), "'dose' needs one value .* 'a' has none"),
        (BY, TABLE.replace("b,5,3", "b,5O,3"), "line 5, column dose"),
        (BY, TABLE.replace("b,5,3", ",5,3"), "line 5 has no id"),
        (BY, TABLE.replace("0.6", "<0.6"), "line 6, column y.*below=0.6"),
        (BY, TABLE.replace("dose", "amount"), "no line names the columns"),
        ("observed: seen.csv\nby: id", TABLE, "'dose' does not change within any experiment"),
        ("observed: seen.csv\ninputs: dose", TABLE, "inputs needs by"),
        ("observed: [1, 2]\nby: id", TABLE, "observed is not a file"),
        (BY + "noise: {z: Poisson()}", TABLE, "noise has the key 'z'"),
        (BY + LISTED, TABLE, "both experiments and observed"),
        ("experiments: {a: {observed: [1], input: {}}}", TABLE, "experiment 'a' is"),
        ("experiments: {a: {observed: lost.csv}}", TABLE, "experiment 'a'.*lost.csv"),
        ("experiments: {a: {observed: [1], inputs: [dose]}}", TABLE, "'a'.*dict by name"),
        (LISTED.replace("dose: 5, ", ""), TABLE, "'high' lacks the input 'dose'"),
    ],
)
def test_a_faulty_study_is_refused(stated, options, table, message):
    with pytest.raises(ValueError, match=message):
        stated(options, table)


def test_varying_needs_experiments(stated):
    with pytest.raises(ValueError, match="k is Varying, but the config has no experiments"):
        stated("observed: [1]", prior="prior:\n  k: Varying(norm(0, 1))\n")


@pytest.mark.parametrize(
    ("arguments", "change", "message"),
    [
        ("{dose}", "iv", "never passes the input 'route'"),
        ("{dose} {route} {rout}", "iv", "'rout'.*the inputs are"),
        ("{dose} {route}", "[1, 2]", r"input 'route' of the experiment 'high' is \[1, 2\]"),
        ("{dose} {route}", "on", "only numbers and text"),
        ("{dose} {route:.2f}", "iv", "input 'route' .* does not fit"),
        ("{dose:.0f} {route}", "iv", None),
        ("{dose} {route:.1s}", "iv", "writes as +"),
    ],
)
def test_a_program_must_take_the_inputs(stated, arguments, change, message):
    options = LISTED.replace("iv", change) + f"command: echo {{k}} {arguments}"
    if message is None:
        options, message = options.replace("dose: 5", "dose: 5.5"), "writes as 6"
    with pytest.raises((TypeError, ValueError), match=message):
        stated(options, simulator=True)


def test_a_program_gets_the_inputs_in_its_arguments_and_template(stated):
    Path("in.txt").write_text("{route}")
    Path("model").write_text(
        "#!/bin/sh\ncase $(cat in.txt) in +oral) echo $1 $2;; iv) echo $1 $2 9;; esac\n"
    )
    Path("model").chmod(0o755)
    problem = stated(LISTED + "command: ./model {k} {dose}\ntemplate: in.txt", simulator=True)
    rng = np.random.default_rng(0)
    outputs = [problem.simulator.simulate(np.array([[0.5, 0, e]]), [], rng)[0] for e in (0, 1)]
    assert [np.asarray(own.output).tolist() for own in outputs] == [[0.5, 2], [0.5, 5, 9]]


@pytest.mark.parametrize("form", ["wide", "folder"])
def test_ask_and_tell_carry_the_experiment(stated, command, form):
    stated(LISTED)
    asked = rows_in(command("ask", "job.yaml", "-n", 6))
    assert list(asked[0]) == ["id", "seed", "k", "experiment", "dose", "route"]
    assert {tuple(row.values())[3:] for row in asked} == {
        ("low, by mouth", "2", "'+oral"),
        ("high", "5", "iv"),
    }
    assert rows_in(command("ask", "job.yaml", "--pending")) == asked
    outputs = [[float(r["k"]), float(r["dose"]), 7][: 2 + (r["route"] == "iv")] for r in asked]
    if form == "wide":
        table = pd.concat(
            [pd.DataFrame(asked), pd.DataFrame(map(pd.Series, outputs)).add_prefix("y")], axis=1
        )
        table.assign(experiment="high").to_csv("told", index=False)
        assert "the file says 'high'" in command("tell", "job.yaml", "told", status=1)
        table.to_csv("told", index=False)
    else:
        Path("told").mkdir()
        for row, output in zip(asked, outputs):
            Path(f"told/{row['id']}.out").write_text(" ".join(map(str, output)))
    command("tell", "job.yaml", "told")
    status = command("status", "job-run")
    assert "experiments: 2 (low, by mouth; high)\ninputs: dose, route\n" in status
    assert "finished: 6\nfailed: 0" in status
    command("recover", "job-run")
    done = lfi.load("job-run-recovered").simulations
    assert [values.tolist() for _, values in done.whole_outputs()] == outputs
    assert done.experiments == [row["experiment"] for row in asked]


def test_long_results_and_old_runs_have_each_experiments_times(stated, command):
    Path("old.csv").write_text(
        "id,k,time,y\na,0.4,2,20\na,0.4,1,10\nb,0.4,1,1\nb,0.4,3,3\nb,0.4,4,4\n"
    )
    stated(NOISY + "simulations: old.csv")
    asked = rows_in(command("ask", "job.yaml", "-n", 4))
    times = {"a": [1, 2], "b": [1, 3, 4]}
    told = [{**row, "time": t, "Y": 10 * t} for row in asked for t in times[row["experiment"]]]
    pd.DataFrame(told).to_csv("told.csv", index=False)
    command("tell", "job.yaml", "told.csv")
    done = lfi.load("job-run").simulations
    expected = [[10, 20], [1, 3, 4], *([10 * t for t in times[r["experiment"]]] for r in asked)]
    assert [values.tolist() for _, values in done.whole_outputs()] == expected


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
def test_a_study_runs_and_reports(stated, command):
    Path("decay_model.py").write_text(MODEL)
    stated(NOISY + "simulator: decay_model:decay\nbudget: 16")
    assert "k " in command("run", "job.yaml")
    assert "16 simulations" in command("summary", "job-run")
    command("plot", "job.yaml", "--residuals")
    assert "--experiment one of" in command("predict", "job.yaml", status=1)
    for choice, dose in (["--experiment", "b"], 5), (["--input", "dose=2"], 2):
        text = command("predict", "job.yaml", "-n", 50, "--no-noise", *choice)
        means = pd.read_csv(io.StringIO(text)).mean()
        assert means.index.astype(float).tolist() == [0, 1, 2, 3, 4]
        assert np.allclose(means, dose * np.exp(-0.5 * np.arange(5)), atol=0.2)
    assert "job" in command("compare", "job.yaml", "job-run")
