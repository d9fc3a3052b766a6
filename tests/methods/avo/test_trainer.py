"""AVO under a user's own Trainer, and the scripts that run one."""

import csv
import json
import os
import pickle
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import pytorch_lightning as pl
import torch
from scipy import stats
from support import Counted, infer, run_quick_experiment, same_simulations

import lfi_torch as lfi

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore")]
ROOT = Path(__file__).parents[3]
METHOD = lfi.AVO(batch_size=16, refine=0.5)
TWO_RANKS = """
import os, sys, lfi_torch as lfi

lfi.AVO(discriminator=lfi.avo.ConvNet)
assert "lightning" not in " ".join(sys.modules), "Building the method must not load Lightning."

import torch, torch._dynamo, pytorch_lightning as pl
from lightning_fabric.plugins.environments.lightning import find_free_network_port

# The ranks start from outside Lightning, as under srun. A fork spares the second one the imports.
os.environ["MASTER_PORT"] = str(find_free_network_port())
child = os.fork()
os.environ["LOCAL_RANK"] = "0" if child else "1"

class Halt(pl.Callback):
    def on_train_batch_end(self, trainer, module, *_):
        # Rank 0 alone stores a further round, as when a job is killed between the two.
        if module.game.rounds == 9:
            if trainer.global_rank == 0:
                data = trainer.datamodule
                data.simulate(module.game.draw(data.budget, data.ranks).theta)
            trainer.should_stop = True

problem, results = lfi.tasks.carl(observations=2000).problem, {}
fits = ("whole", None, []), ("cut", "run", [Halt()]), ("rest", "run", [])
for name, directory, callbacks in fits:
    module = lfi.avo.AVOModule(problem, lfi.AVO(batch_size=32))
    trainer = pl.Trainer(
        accelerator="cpu", devices=2, strategy="ddp", max_epochs=-1, callbacks=callbacks,
        logger=False, enable_checkpointing=False, enable_progress_bar=False,
    )
    trainer.fit(module, lfi.avo.AVODataModule(problem, 1401, directory=directory))
    done = module.posterior().simulations
    results[name] = module.get_extra_state(), done.theta, done.summaries, module.proposal.mode()
torch.save(results, f"{trainer.global_rank}.pt")
if child:
    assert os.waitpid(child, 0)[1] == 0
"""


def counts(stop_at=None):
    base = lfi.tasks.poisson(observations=2000).problem
    counted = Counted(base.simulator, stop_at)
    simulator = lfi.simulators.Batched(counted)
    return lfi.Problem(base.prior, simulator, base.observed, iid=True), counted


def trainer(**options):
    quiet = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False}
    return pl.Trainer(**({"accelerator": "cpu", "max_epochs": -1} | quiet | options))


def test_callbacks_loggers_and_checkpoints(tmp_path):
    problem, counted = counts()
    saver = pl.callbacks.ModelCheckpoint(tmp_path, monitor="simulations", mode="max")
    logger = pl.loggers.CSVLogger(tmp_path)
    options = {"enable_checkpointing": True, "callbacks": [saver], "log_every_n_steps": 1}
    module = lfi.avo.AVOModule(problem, METHOD)
    trainer(logger=logger, max_epochs=1, **options).fit(
        module, lfi.avo.AVODataModule(problem, 1200)
    )
    with open(Path(logger.log_dir) / "metrics.csv") as file:
        logged = [float(row["mode/log_rate"]) for row in csv.DictReader(file)]
    assert logged == pytest.approx(module.posterior().history.mode[:, 0].tolist())
    assert len(logged) == len(counted.calls) == 25

    resumed = lfi.avo.AVOModule(problem, METHOD)
    data = lfi.avo.AVODataModule(problem, 1200)
    trainer(**options).fit(resumed, data, ckpt_path=saver.best_model_path)
    assert sum(map(len, counted.calls)) == 1200 and len(data.simulations) == 800
    assert resumed.proposal.mode().item() == pytest.approx(np.log(7), abs=0.1)
    loaded = lfi.avo.AVOModule.load_from_checkpoint(
        saver.best_model_path, problem=problem, method=METHOD
    )
    assert loaded.posterior().map().equal(resumed.posterior().map())


@pytest.mark.own_seed
def test_an_interrupted_fit_resumes_from_its_directory_to_what_infer_gives(tmp_path):
    expected = infer(counts()[0], METHOD, budget=600)
    for stop_at in (12, None):
        problem, counted = counts(stop_at)
        module = lfi.avo.AVOModule(problem, METHOD)
        data = lfi.avo.AVODataModule(problem, 600, directory=tmp_path)
        try:
            trainer().fit(module, data)
        except SystemExit:  # Lightning's answer to Ctrl-C
            assert stop_at
    assert sum(map(len, counted.calls)) == 600 - 12 * 16
    assert torch.allclose(data.simulations.theta, expected.simulations.theta, atol=1e-4)
    assert same_simulations(lfi.load(tmp_path).simulations, data.simulations)
    assert lfi.load(tmp_path).map().equal(module.proposal.mode())


def test_the_modules_can_be_sent_to_spawned_ranks():
    problem = counts()[0]
    pair = lfi.avo.AVOModule(problem, METHOD), lfi.avo.AVODataModule(problem, 500)
    pairs = pair, pickle.loads(pickle.dumps(pair))
    for module, data in pairs:
        trainer(max_steps=6, precision="64-true").fit(module, data)
    first, second = (module.posterior().history.mode for module, _ in pairs)
    assert len(first) == 3 and first.equal(second)


def test_a_torch_simulator_runs_on_the_trainers_device(lazy_backend):
    devices = []

    def simulate(theta, u):
        devices.append(theta.device.type)
        return theta + u

    simulator = lfi.simulators.Reparameterized(simulate, lambda n, g: torch.rand(n, 1, generator=g))
    problem = lfi.Problem({"a": stats.uniform()}, simulator, np.eye(20, 1), iid=True)
    data = lfi.avo.AVODataModule(problem, 500)
    data.trainer = SimpleNamespace(strategy=SimpleNamespace(root_device=torch.device("lazy")))
    data.open(lfi.avo.AVOModule(problem).game, data.ranks)
    assert data.simulate(torch.full((4, 1), 0.5, dtype=torch.float64)).isfinite().all()
    data.teardown("fit")
    assert devices[-1] == "lazy"


def test_misuse_is_refused(tmp_path):
    (problem, counted), other = counts(), lfi.tasks.poisson(1.0, 2000).problem
    (tmp_path / "rank-0-of-2").mkdir()
    for options, data, message in [
        ({}, [torch.zeros(1)], "AVODataModule"),
        ({}, lfi.avo.AVODataModule(other, 500), "different problems"),
        ({}, lfi.avo.AVODataModule(problem, 500, directory=tmp_path), "on 2 ranks, not 1"),
        ({"precision": "bf16-mixed"}, lfi.avo.AVODataModule(problem, 500), "too coarse"),
    ]:
        with pytest.raises((TypeError, ValueError), match=message):
            trainer(**options).fit(lfi.avo.AVOModule(problem), data)
    assert not counted.calls


def test_two_ranks_simulate_apart_agree_and_resume(tmp_path):
    (tmp_path / "ranks.py").write_text(TWO_RANKS)
    subprocess.run([sys.executable, "ranks.py"], cwd=tmp_path, check=True, timeout=1200)
    first, second = (torch.load(tmp_path / f"{rank}.pt") for rank in range(2))
    state, theta, summaries, mode = first["whole"]
    assert len(theta) == len(second["whole"][1]) == 700
    assert not np.isin(theta, second["whole"][1]).any()
    assert not np.isin(summaries[:, 4], second["whole"][2][:, 4]).any()
    assert mode.tolist() == pytest.approx([1, -1], abs=0.5)
    for other in (second["whole"], first["rest"], second["rest"]):
        assert all(value.equal(other[0][name]) for name, value in state.items())
    assert first["rest"][2].equal(summaries)


def test_the_job_template_runs_the_training_script(tmp_path):
    (tmp_path / "srun").write_text('#!/usr/bin/env bash\nshift  # srun\'s own option\nexec "$@"\n')
    (tmp_path / "srun").chmod(0o755)
    path = os.pathsep.join([str(tmp_path), str(Path(sys.executable).parent), os.environ["PATH"]])
    scripts = ROOT / "scripts"
    printed = subprocess.check_output(
        ["bash", scripts / "slurm" / "avo_gpu.sbatch", scripts / "train_avo.yaml"]
        + ["--trainer.accelerator=cpu", "--data.budget=1500", "--model.method.batch_size=32"]
        + ['--model.arguments={"truth": [-1, 0], "observations": 2000}'],
        cwd=tmp_path,
        env=os.environ | {"PATH": path, "TRAIN_AVO": str(scripts / "train_avo.py")},
        text=True,
    )
    folder = tmp_path / "output" / "avo"
    assert "not a Bayesian posterior" in printed and (folder / "data.png").exists()
    assert json.loads((folder / "mode.json").read_text())["alpha"] == pytest.approx(-1, abs=0.3)
    assert len(lfi.load(folder / "run").simulations) == 1500


def test_the_experiment_runs(tmp_path, capsys):
    run_quick_experiment("avo", tmp_path)
    printed = capsys.readouterr().out
    assert "| weinberg | MLE |" in printed and (tmp_path / "avo-quick" / "entropy.png").exists()


def test_another_jobs_requeue_checkpoint_is_refused(tmp_path, monkeypatch):
    def fit(job, **options):
        monkeypatch.setenv("SLURM_JOB_ID", job)
        problem, fitter = counts()[0], trainer(max_steps=3)
        module = lfi.avo.AVOModule(problem, METHOD)
        fitter.fit(module, lfi.avo.AVODataModule(problem, 1200), **options)
        return fitter

    fit("7").save_checkpoint(path := tmp_path / "hpc_ckpt_1.ckpt")
    assert Path(fit("7", ckpt_path=path).ckpt_path) == path
    with pytest.raises(ValueError, match="left by SLURM job 7"):
        fit("8", ckpt_path=path)
