"""The templates' shell logic, with stand-ins for SLURM's own commands. See also test_real_slurm."""

import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest

import lfi_torch as lfi

pytestmark = pytest.mark.slow
TEMPLATES = Path(__file__).parents[2] / "scripts" / "slurm"
CONFIG = (
    "prior:\n  a: uniform(0, 1)\n  b: uniform(0, 1)\nobserved: [0.3, 0.6]\nbudget: 16\nseed: 0\n"
)
SBATCH = """
if [ "$1" = --parsable ]; then
    echo "$@" >> arrays
    count=${2#--array=1-}
    while [[ $1 == --* ]]; do shift; done
    for task in $(seq 2 "$count"); do SLURM_ARRAY_TASK_ID=$task bash "$@"; done  # task 1 is lost
    echo "41;cluster"
else
    echo "$1" >> dependencies
fi
"""


def environment(folder, **commands):
    for name, body in commands.items():
        (folder / name).write_text(f"#!/usr/bin/env bash\n{body}")
        (folder / name).chmod(0o755)
    path = os.pathsep.join([str(folder), str(Path(sys.executable).parent), os.environ["PATH"]])
    return os.environ | {"PATH": path, "SLURM_JOB_ID": "7"}


def test_the_array_asks_runs_tells_and_ends_with_the_budget(tmp_path, program):
    (tmp_path / "job.yaml").write_text(CONFIG)
    (tmp_path / "job-array").mkdir()
    (tmp_path / "job-array" / "0.out").write_text("5 5")  # from an earlier run
    env = environment(tmp_path, sbatch=SBATCH, squeue='[ "$3" != %l ] || echo 10:00')
    options = {"cwd": tmp_path, "env": env | {"SLURM_JOB_ACCOUNT": "lab"}, "text": True}
    command = ["bash", TEMPLATES / "array.sbatch", "job.yaml", "16", program]
    printed = [subprocess.check_output(command, **options) for _ in range(2)]
    assert (tmp_path / "dependencies").read_text() == "--dependency=afterany:41\n"
    assert "--account=lab --time=10:00" in (tmp_path / "arrays").read_text()
    assert "16 simulations" in printed[-1]
    done = lfi.load(tmp_path / "job-run").simulations
    assert done.failed[0] and (done.summaries - done.theta)[~done.failed].abs().max() <= 0.1


def test_the_gpu_job_stops_and_requeues_at_its_warning(tmp_path):
    (tmp_path / "job.yaml").write_text(CONFIG + "command: ./slow {a} {b}\n")
    env = environment(
        tmp_path,
        scontrol='echo "$@" > requeued',
        slow=f'touch {tmp_path}/began; sleep 0.3; echo "$@"',
    )
    command = ["bash", TEMPLATES / "gpu.sbatch", "job.yaml", "--device", "cpu"]
    job = subprocess.Popen(command, cwd=tmp_path, env=env)
    for _ in range(1200):
        if (tmp_path / "began").exists():
            break
        time.sleep(0.1)
    job.send_signal(signal.SIGUSR1)
    assert job.wait(60) == 0 and (tmp_path / "requeued").read_text() == "requeue 7\n"
    assert len(lfi.load(tmp_path / "job-run").simulations) < 16


def test_dask_jobqueue_writes_a_valid_job_script():
    script = subprocess.check_output(
        [sys.executable, TEMPLATES / "dask_cluster.py", "--show"], text=True
    )
    assert "#SBATCH -t 04:00:00" in script and "dask_worker" in script
    subprocess.run(["bash", "-n"], input=script, text=True, check=True)


def test_a_task_of_a_study_gets_its_text_as_it_was(tmp_path):
    (tmp_path / "job-array").mkdir()
    row = '7,11,-0.5,"low, ""by"" mouth",,\'+oral & $HOME *,\'a'
    (tmp_path / "job-array" / "points.csv").write_text(f"header\n{row}\n")
    env = environment(tmp_path, model="printf '%s|' \"$@\"") | {"SLURM_ARRAY_TASK_ID": "1"}
    command = ["bash", TEMPLATES / "array.sbatch", "job.yaml", "1", "./model"]
    subprocess.run(command, cwd=tmp_path, env=env, check=True)
    given = (tmp_path / "job-array" / "7.out").read_text()
    assert given == '11|-0.5|low, "by" mouth||+oral & $HOME *|\'a|'
