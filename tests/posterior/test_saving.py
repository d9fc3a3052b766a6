import pickle
import shutil
import threading
from pathlib import Path

import numpy as np
import pytest
import torch
from scipy import stats
from support import fragile, infer, same_simulations, square_problem

import lfi_torch as lfi

FIXTURE = Path(__file__).parents[1] / "running" / "formats" / "2" / "posterior.npz"


def quick(problem, **options):
    return infer(problem, lfi.RejectionABC(), budget=400, **options)


def test_a_saved_posterior_says_what_the_live_one_did(tmp_path):
    posterior = quick(square_problem(fragile))
    posterior.save(tmp_path / "new folder" / "result")
    loaded = lfi.load(tmp_path / "new folder" / "result")
    assert loaded.summary() == posterior.summary()
    assert torch.equal(loaded.reference_draws, posterior.reference_draws)
    assert same_simulations(loaded.simulations, posterior.simulations)
    assert loaded.simulations.errors == posterior.simulations.errors
    assert torch.equal(pickle.loads(pickle.dumps(loaded)).sample(9, 1), loaded.sample(9, 1))


def test_a_file_of_format_2_opens():
    loaded = lfi.load(FIXTURE)
    assert loaded.names == ["a"] and loaded.simulations.fixed == {"k": 2}
    assert loaded.reference_draws.mean() == pytest.approx(0.5, abs=0.05)


def test_a_strangers_file_executes_nothing(tmp_path):
    np.savez(tmp_path / "pickled.npz", facts=np.array([print], dtype=object))
    shutil.copy(__file__, tmp_path / "text")
    for name in ("pickled.npz", "text"):
        with pytest.raises(ValueError, match="was not written by posterior"):
            lfi.load(tmp_path / name)


def test_a_cut_or_changed_file_gets_one_message(tmp_path):
    quick(square_problem(fragile)).save(path := tmp_path / "posterior.npz")
    data, whole = path.read_bytes(), lfi.load(path)
    for length in [0, 3, len(data) // 2, len(data) - 1]:
        path.write_bytes(data[:length])
        with pytest.raises(ValueError, match="is damaged or cut short"):
            lfi.load(path)
    for place in [*range(0, 200, 3), *range(200, len(data), 4001), *range(-450, 0, 2)]:
        changed = bytearray(data)
        changed[place] ^= 1 << place % 7
        path.write_bytes(changed)
        try:
            loaded = lfi.load(path)
        except ValueError as error:
            assert "is damaged or cut short" in str(error)
        else:  # a date, or another byte that nothing reads
            assert torch.equal(loaded.reference_draws, whole.reference_draws)
            assert np.array_equal(loaded.observed_summaries, whole.observed_summaries)


def test_a_failed_save_leaves_the_old_file_whole(tmp_path, monkeypatch):
    def half_written(file, **arrays):
        file.write(b"PK")
        raise OSError("No space left on device")

    posterior = quick(square_problem())
    posterior.save(path := tmp_path / "posterior.npz")
    before = path.read_bytes()
    monkeypatch.setattr(np, "savez", half_written)
    with pytest.raises(OSError, match="No space"):
        posterior.save(path)
    assert list(tmp_path.iterdir()) == [path] and path.read_bytes() == before


def test_pickle_takes_lambdas_and_inverted_transforms_and_names_what_it_cannot(tmp_path):
    prior = lfi.Prior({"a": torch.distributions.Gumbel(0.0, 1.0)}, lambda a: a < 3)
    posterior = quick(lfi.Problem(prior, lambda a, rng: rng.normal(a), 1.0), directory=tmp_path)
    theta = posterior.sample(5, seed=0)
    assert torch.equal(
        pickle.loads(pickle.dumps(posterior)).log_prob(theta), posterior.log_prob(theta)
    )
    lock = threading.Lock()
    with pytest.raises(TypeError, match=r"use posterior\.save"):
        pickle.dumps(quick(square_problem(lambda theta, rng: lock and theta)))


def test_the_summary_tells_the_quantiles_of_a_julian_date_apart():
    prior = {"t0": stats.uniform(2459000, 0.1)}
    posterior = quick(lfi.Problem(prior, lambda t, rng: rng.normal(t, 0.003), 2459000.05))
    _, _, _, low, median, high = posterior.summary().splitlines()[1].split()
    assert 2459000.04 < float(low) < float(median) < float(high) < 2459000.06
