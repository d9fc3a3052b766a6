"""Programs that print reports, and the files that they need."""

import sys

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import lfi_torch as lfi
from lfi_torch.problem.readers import STDOUT, joined, readers_of
from lfi_torch.problem.templates import filled
from lfi_torch.running.provenance import simulator_digest
from lfi_torch.simulators import Command

REPORT = """MODEL v2.1, run of 3 "May
 step 1: residual = 0.5
 step 2: residual = 1.5D-02
 Peak = 3.5 m at day 12.
 Share: 12.5%

 RESULTS
   time   flow   depth
    (d)  (m3/s)    (-)
 ---------------------
      1    3.5     0.1
      2    2.7     0.2
   time   flow   depth
      4    1.2     NaN
 ---------------------
 Normal end after 3 steps
"""
LOG = '[info] start\n{"step": 1}\n{"fit": {"y": [3.5, 2.7], "rows": [{"v": 1}, {"v": 2}]}}\ndone\n'


@pytest.fixture
def read(tmp_path):
    def call(text, output=None):
        (tmp_path / STDOUT).write_text(text)
        return joined([reader(tmp_path) for reader in readers_of(output)])

    return call


@pytest.mark.parametrize(
    ("text", "output", "expected"),
    [
        (REPORT, {"pattern": "Peak ="}, [3.5]),
        (REPORT, {"pattern": "Share"}, [12.5]),
        (REPORT, {"pattern": "at day"}, [12]),
        (REPORT, {"pattern": r"Peak = (\S+) m at day (\d+)"}, [3.5, 12]),
        (REPORT, {"pattern": "residual"}, [0.5, 0.015]),
        (REPORT, {"pattern": "residual", "match": "last"}, [0.015]),
        (REPORT, {"columns": ["Flow"]}, [3.5, 2.7, 1.2]),
        (REPORT, {"columns": ["flow", 1]}, [[3.5, 1], [2.7, 2], [1.2, 4]]),
        (REPORT, [{"pattern": "Peak"}, {"columns": "flow"}], [3.5, 3.5, 2.7, 1.2]),
        ("Run 7\n1 3.5\n2 2.7\nFinished.\n", {"columns": 2}, [3.5, 2.7]),
        ("| t | y |\n|---|---|\n| 1 | 3.5 |\n| 2 | 2.7 |\n", {"columns": "y"}, [3.5, 2.7]),
        ("Seed 4\nValues\n3.5 2.7\nDone in 2 s", {"after": "Values", "before": "Done"}, [3.5, 2.7]),
        ("3,5\n2,7\n", {"decimal": ","}, [3.5, 2.7]),
        (LOG, {"json": "fit.y"}, [3.5, 2.7]),
        (LOG, {"json": "fit.y[-1]"}, [2.7]),
        (LOG, {"json": "fit.rows.v"}, [1, 2]),
        (LOG, {"json": "fit.rows", "columns": "v"}, [1, 2]),
        ("[1] 3.5 2.7\n[3] 1.2\n", None, [3.5, 2.7, 1.2]),
        ("     [,1] [,2]\n[1,] 1 3\n[2,] 2 4\n", None, [[1, 3], [2, 4]]),
        ("[3.5, 2.7]", None, [3.5, 2.7]),
        ("t y\n-----\n1 3.5\n2 2.7\n", None, [[1, 3.5], [2, 2.7]]),
        ("t;y\n1;3,5\n2;2,7\n", None, [[1, 3.5], [2, 2.7]]),
    ],
)
def test_numbers_are_picked(text, output, expected, read):
    assert read(text, output).tolist() == expected


def test_picked_numbers_keep_their_labels(read, tmp_path):
    flow = pd.Series([3.5, 2.7, 1.2], [1, 2, 4])
    row = r"^ +(?P<time>\d+) +(?P<flow>\S+)"
    for rule in ({"columns": "flow"}, {"pattern": row}):
        assert read(REPORT, rule | {"index": "time"}).equals(flow)
    assert read("species value\nhare 3\nlynx 4\n").to_dict() == {"hare": 3, "lynx": 4}
    np.save(tmp_path / "heads.npy", [1.0, 2.0])
    rules = [
        {"pattern": r"Peak = (?P<peak>\S+)"},
        {"file": "heads.npy", "name": "heads"},
        lambda folder: {"files": len(list(folder.iterdir()))},
    ]
    found = {name: np.ravel(part).tolist() for name, part in read(REPORT, rules).items()}
    assert found == {"peak": [3.5], "heads": [1, 2], "files": [2]}


@pytest.mark.parametrize(
    ("text", "output", "message"),
    [
        (REPORT, None, "give output a pattern"),
        ("3.5 2.7\nError: diverged\n", None, "'Error:' is not a number"),
        ("t y\n1 3.5\n2 2.7\nError 5\n", None, "'Error' is not a number"),
        (REPORT, {"pattern": "Trough"}, "nothing matches 'Trough'"),
        (REPORT, {"columns": "speed"}, "no table with the columns"),
        ("t y\n1 3.5\n2 *****\n3 1\n", {"columns": "y"}, "line 3, column y"),
        ("Peak = 3,5", {"pattern": "Peak"}, "one number or two"),
        (LOG, {"json": "fit.z"}, "has no 'z'"),
        (LOG[:-20], {"json": "step"}, "cut short"),
        (REPORT, [{"pattern": "Peak"}, {"pattern": "Share", "name": "s"}], "Give each a name"),
        ("", {"regex": "a"}, r"the keys \['regex'\]"),
        ("", {"pattern": "(a"}, "not a regular expression"),
        ("", {"columns": [0]}, "from 1"),
    ],
)
def test_what_cannot_be_picked_is_refused(text, output, message, read):
    with pytest.raises(ValueError, match=message):
        read(text, output)


def test_formats_are_applied_and_other_braces_stay():
    values = {"k": 3.14159265, "n": 4.0, "a:b": 1.5, "site": "{k}"}
    text = '{k:10.4f}|{k:.2E}|{n:3d}|{k:6}|{a:b}|{site:<4}|{k: 1}|{"k":2}|{{k:3d}}'
    assert filled(text, values) == '    3.1416|3.14E+00|  4|3.1416|1.5|{k} |{k: 1}|{"k":2}|{k:3d}'
    with pytest.raises(ValueError, match="too wide"):
        filled("{k:5.4f}", values)


@settings(max_examples=50, deadline=None, derandomize=True)
@given(st.floats(-1e90, 1e90).filter(lambda value: abs(value) > 1e-90))
def test_a_width_alone_holds_as_many_digits_as_fit(value):
    text = filled("{k:13}", {"k": value})
    assert len(text) == 13 and "." in text and float(text) == pytest.approx(value, 1e-6, 0)


def test_a_format_that_cannot_hold_the_prior_is_noticed():
    prior = lfi.Prior({"k": stats.loguniform(1e-6, 1), "n": stats.randint(1, 9)})
    Command("echo {k:12.4e} {n:2d}").suited_to(prior, None)
    with pytest.warns(UserWarning, match="more digits"):
        Command("echo {k:10.4f} {n}").suited_to(prior, None)
    with pytest.raises(ValueError, match="whole number"):
        Command("echo {k:d} {n}").suited_to(prior, None)


def test_each_call_gets_its_own_copies_and_no_old_result(tmp_path):
    (tmp_path / "case/in").mkdir(parents=True)
    files = {"case/in/forcing.txt": "2", "case/out.txt": "99", "gain": "10", "k.tpl": "{k} {dose}"}
    for name, text in files.items():
        (tmp_path / name).write_text(text)
    script = (
        "import sys; k, dose = map(float, open('in/k.dat').read().split());"
        "y = k * dose * float(open('in/forcing.txt').read()) * float(open(sys.argv[1]).read());"
        "open('in/forcing.txt', 'w').write('0'); k > 0 and print(y, file=open('out.txt', 'w'))"
    )
    command = Command(
        [sys.executable, "-Sc", script, "gain"],
        template={"in/k.dat": "k.tpl"},
        copy=["case", "gain"],
        output="out.txt",
        base=tmp_path,
    )

    def call(k):
        return command.simulate(np.array([[k]]), ["k"], np.random.default_rng(0), dose=3)[0]

    assert call(1.0).tolist() == call(1.0).tolist() == [60] and command.arguments[-1] == "gain"
    with pytest.raises(RuntimeError, match="out.txt"):
        call(-1.0)
    digest = simulator_digest(command)
    (tmp_path / "case/in/forcing.txt").write_text("3")
    assert simulator_digest(command) != digest
    with pytest.raises(ValueError, match="outside the call's folder"):
        Command("echo", copy={"../gain": "gain"}, base=tmp_path)


def test_a_folder_is_copied_without_its_runs(tmp_path):
    (tmp_path / "job-run").mkdir()
    (tmp_path / "job-run/run.sqlite").touch()
    (tmp_path / "forcing.txt").write_text("4")
    command = Command("cat forcing.txt", copy=".", keep="calls", base=tmp_path)
    assert command.simulate(np.zeros((1, 0)), [], np.random.default_rng(0))[0].tolist() == [4]
    kept = {path.name for path in tmp_path.glob("calls/*/*")}
    assert kept == {"forcing.txt", "stdout.txt", "stderr.txt"}
