import importlib
import pkgutil
import re
from pathlib import Path

import pytest
from support import run_quick_experiment


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::RuntimeWarning")  # the quick size is too small to be accurate
@pytest.mark.parametrize(("script", "word"), [("ricker", "5,000"), ("abc_baselines", "SMCABC")])
def test_the_quick_experiment_prints_its_table(script, word, tmp_path, capsys):
    run_quick_experiment(script, tmp_path)
    assert f"| {word} |" in capsys.readouterr().out


def last_row(printed):
    """The first number in each cell, or its text, by its column's name."""
    header, _, *rows = (re.split(r" ?\| ?", line)[1:-1] for line in printed.strip().splitlines())
    numbers = [re.match(r"[\d.]+", cell) for cell in rows[-1]]
    return dict(zip(header, (float(n[0]) if n else cell for n, cell in zip(numbers, rows[-1]))))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_averaging_over_hyperparameters_is_compared_on_every_problem(tmp_path, capsys):
    run_quick_experiment("bayesian_gp", tmp_path)
    row = last_row(capsys.readouterr().out)
    assert (row["acquisitions"], row["pairs"]) == (1, 4) and 0 < row["MAP's TV"] < 1
    assert 0.5 < row["TV ratio"] < 2 and row["variance ratio"] != 1 and row["CCD's coverage"] > 0.3


@pytest.mark.slow
def test_the_ablation_switches_a_special_case_off(tmp_path, capsys):
    run_quick_experiment("ablation", tmp_path, "--only", "local weights")
    row = last_row(capsys.readouterr().out)
    assert (row["repeated"], row["runs"]) == ("fit", 2) and row["ratio of errors"] != 1


def test_every_switch_of_the_ablation_replaces_something_that_exists(monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parent.parent / "experiments")
    for switch in importlib.import_module("ablation").SWITCHES.values():
        for name, value in switch.replacements.items():
            assert pkgutil.resolve_name(f"lfi_torch.{name}") != value
