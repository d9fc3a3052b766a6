"""Stores that were cut short, or had a bit flipped."""

import shutil
import sqlite3
import subprocess
import sys
from functools import partial
from pathlib import Path

import numpy as np
import pytest
from support import Counted, FromPrior, fragile, infer, same_simulations, square_problem

import lfi_torch as lfi
from lfi_torch.cli.recover import recover as command
from lfi_torch.running.job import Outcome
from lfi_torch.running.recovery import recover
from lfi_torch.running.store import Store

FORMATS = Path(__file__).parent / "formats"


class Unsynced(sqlite3.Connection):
    def execute(self, statement, *values):
        return super().execute(statement.replace("= FULL", "= OFF"), *values)


@pytest.fixture(autouse=True)
def no_waits_for_the_disk(monkeypatch):
    monkeypatch.setattr("sqlite3.connect", partial(sqlite3.connect, factory=Unsynced))


def run(directory, budget=60, simulator=fragile):
    return infer(
        square_problem(Counted(simulator)), FromPrior(), budget=budget, directory=directory
    )


def written(directory, data):
    directory.mkdir()
    (directory / "run.sqlite").write_bytes(data)
    return directory


def flipped(data, place, bit=0):
    return data[:place] + bytes([data[place] ^ 1 << bit]) + data[place + 1 :]


def rows(simulations):
    pairs = zip(simulations.theta.numpy(), simulations.summaries.numpy())
    return {
        (theta.tobytes(), values.tobytes(), simulations.errors.get(row))
        for row, (theta, values) in enumerate(pairs)
    }


def recovered(directory, data):
    """The rows that are saved from `data`, which must stay as it is."""
    source, destination = written(directory, data), directory.with_name(f"{directory.name}-new")
    saved = recover(source, destination)
    assert [path.read_bytes() for path in source.iterdir()] == [data]
    found = lfi.load(destination).simulations
    assert len(found) == saved.finished
    return rows(found), saved


def test_a_changed_simulation_is_named_and_alone_is_run_again(tmp_path, capsys):
    whole = run(tmp_path / "whole").simulations
    index = int((~whole.failed).nonzero()[20])
    data = (tmp_path / "whole" / "run.sqlite").read_bytes()
    damaged = flipped(data, data.index(whole.summaries[index].numpy().tobytes()))
    written(tmp_path / "run", damaged)
    for opening in (lfi.load, run):
        with pytest.raises(ValueError, match=f"simulation {index} has changed.*lfi recover"):
            opening(tmp_path / "run")
    assert (tmp_path / "run" / "run.sqlite").read_bytes() == damaged
    for name in ("run-recovered", "run-recovered-2"):
        command([str(tmp_path / "run")])
        assert f"59 simulations to {tmp_path / name}\n" in capsys.readouterr().out
    problem = square_problem(simulator := Counted(fragile))
    resumed = infer(problem, FromPrior(), budget=60, directory=tmp_path / "run-recovered")
    assert len(simulator.calls) == 1 and same_simulations(resumed.simulations, whole)


@pytest.mark.parametrize("budget", [3, 60])
def test_a_cut_store_keeps_each_simulation_whose_bytes_are_left(budget, tmp_path):
    whole = run(tmp_path / "whole", budget).simulations
    data = (tmp_path / "whole" / "run.sqlite").read_bytes()
    for length in [len(data) - 4096, len(data) - 1, *range(4096 * 8, len(data), 9000)]:
        found, saved = recovered(tmp_path / str(length), data[:length])
        left = data[: length - length % 4096]
        assert {row for row in rows(whole) if not row[2] and row[1] in left} <= found <= rows(whole)
        assert saved.resumes
        assert same_simulations(run(tmp_path / f"{length}-new", budget).simulations, whole)


@pytest.mark.slow
def test_no_flipped_bit_misleads_or_loses_more_than_a_page(tmp_path):
    whole = run(tmp_path / "whole", 100, lambda theta, rng: rng.normal(theta))
    data, rng = (tmp_path / "whole" / "run.sqlite").read_bytes(), np.random.default_rng(0)
    cell_counts, root = range(4100, len(data), 4096), data.index(b"resultsresults") + 14
    anywhere = rng.choice(np.flatnonzero(np.frombuffer(data, np.uint8)), 20)
    for number, place in enumerate([0, 16, 20, 31, 47, 63, 68, root, *cell_counts, *anywhere]):
        damaged = flipped(data, place, rng.integers(8))
        found, saved = recovered(tmp_path / str(number), damaged)
        assert found <= rows(whole.simulations) and len(found) >= 75 and saved.resumes
        try:
            loaded = lfi.load(tmp_path / str(number))
        except ValueError as error:
            assert "lfi recover" in str(error)
        else:
            assert rows(loaded.simulations) == rows(whole.simulations)
            assert loaded.reference_draws.equal(whole.reference_draws)


@pytest.mark.slow
def test_any_one_page_may_be_lost(tmp_path):
    whole = run(tmp_path / "whole", 100, lambda theta, rng: rng.normal(theta)).simulations
    data = (tmp_path / "whole" / "run.sqlite").read_bytes()
    for start in range(0, len(data), 4096):
        found, saved = recovered(
            tmp_path / str(start), data[:start] + bytes(4096) + data[start + 4096 :]
        )
        assert found <= rows(whole) and len(found) >= 75 and saved.resumes


def test_with_no_facts_left_it_loads_and_says_why_it_cannot_resume(tmp_path):
    whole = run(tmp_path / "whole").simulations
    data = (tmp_path / "whole" / "run.sqlite").read_bytes().replace(b"quantiles", b"quantileZ")
    found, saved = recovered(tmp_path / "run", data)
    assert found == rows(whole) and not saved.resumes
    with pytest.raises(ValueError, match="cannot be resumed.*simulations="):
        run(tmp_path / "run-new")


def test_ids_close_up_where_parameters_and_result_are_both_lost(tmp_path):
    whole = run(tmp_path / "whole").simulations
    data = (tmp_path / "whole" / "run.sqlite").read_bytes()
    found, saved = recovered(
        tmp_path / "run", data.replace(whole.theta[7].numpy().tobytes(), bytes(16))
    )
    assert found < rows(whole) and (saved.finished, saved.pending) == (59, 0)
    assert len(run(tmp_path / "run-new").simulations) == 60


def test_one_row_of_a_large_block_is_lost_alone(tmp_path):
    problem = square_problem(lfi.simulators.Batched(lambda theta, rng: rng.normal(theta)))
    method = FromPrior(batch_size=20_000)
    whole = infer(problem, method, budget=20_000, directory=tmp_path / "whole").simulations
    data = (tmp_path / "whole" / "run.sqlite").read_bytes()
    place = data.index(whole.summaries[12_345].numpy().tobytes())
    found, _ = recovered(tmp_path / "run", flipped(flipped(data, place + 7, 7), place + 15, 7))
    assert len(found) == 19_999 and found < rows(whole)
    with pytest.raises(ValueError, match="simulation 12345 has changed"):
        lfi.load(tmp_path / "run")


def test_whole_outputs_are_checked_and_outlive_one_copy_of_their_labels(tmp_path):
    texts = ['{"time": "fine"}'] * 3 + ['{"time": "none"}']
    whole = {i: (text, np.r_[np.pi * (i + 1), np.nan, 1][: 3 - i]) for i, text in enumerate(texts)}
    with Store(tmp_path / "whole", write=True) as store, store.transaction():
        store.create()
        store.put_batch(0, np.eye(4))
        store.put_outcome(Outcome(0, np.ones((4, 1)), {}, whole=whole), np.eye(4))
    data = (tmp_path / "whole" / "run.sqlite").read_bytes()
    for place in (data.index(b"fine"), data.index(whole[1][1].tobytes())):
        data = flipped(data, place)
    with Store(written(tmp_path / "run", data), write=False) as store:
        pytest.raises(ValueError, list, store.outcomes()).match("labels .* have changed")
    recover(tmp_path / "run", tmp_path / "new")
    with Store(tmp_path / "new", write=False) as store:
        found = {i: pair for outcome in store.outcomes() for i, pair in outcome.whole.items()}
    np.testing.assert_equal(found, {i: whole[i] for i in (0, 2, 3)})


@pytest.mark.parametrize("version", ["1", "2"])
def test_earlier_formats_are_recovered_too(version, tmp_path):
    data = (FORMATS / version / "run.sqlite").read_bytes()
    whole = rows(lfi.load(written(tmp_path / "whole", data)).simulations)
    for name, damaged in {"cut": data[:-4096], "header": bytes(4096) + data[4096:]}.items():
        found, saved = recovered(tmp_path / name, damaged)
        assert found == whole and saved.resumes and not saved.checked


def test_nothing_is_overwritten_and_nothing_is_made_of_nothing(tmp_path):
    shutil.copytree(FORMATS / "1", tmp_path / "run")
    with pytest.raises(ValueError, match="already in use"):
        recover(tmp_path / "run", tmp_path / "run")
    for name, data in {"empty": b"", "text": b"\rnotes " * 9000}.items():
        with pytest.raises(ValueError, match="no intact simulation"):
            recover(written(tmp_path / name, data), tmp_path / "new")
    assert not (tmp_path / "new").exists()


KILLED_UPGRADE = """
import os, sys
from pathlib import Path
from lfi_torch.running.recovery import Store

assert "torch" not in sys.modules
store = Store(Path(sys.argv[1]), write=True)
store._connection.execute("PRAGMA cache_size = 1")  # so that the file itself is half rewritten
store._connection.set_trace_callback(lambda sql: "DROP TABLE earlier_out" in sql and os._exit(9))
store.upgrade()
"""


def test_an_upgrade_that_is_killed_spoils_nothing(tmp_path):
    data = (FORMATS / "2" / "run.sqlite").read_bytes()
    before = lfi.load(path := written(tmp_path / "run", data))
    assert (path / "run.sqlite").read_bytes() == data
    assert subprocess.run([sys.executable, "-c", KILLED_UPGRADE, path]).returncode == 9
    assert (path / "run.sqlite").read_bytes() != data
    assert recover(path, tmp_path / "new").finished == 14
    assert rows(lfi.load(path).simulations) == rows(before.simulations)
    assert (path / "run.sqlite").read_bytes() == data
    with Store(path, write=True) as store:
        store.upgrade()
    with Store(path, write=False) as store:
        assert store.version == 3
    after = lfi.load(path)
    assert (
        rows(after.simulations) == rows(before.simulations) and after.summary() == before.summary()
    )
