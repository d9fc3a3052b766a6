import os
import signal
import time

import pytest
from distributed import Client, LocalCluster
from support import FromPrior, infer, same_simulations, square_problem

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def client():
    options = {
        "host": "127.0.0.1",
        "dashboard_address": None,
        "worker_dashboard_address": "127.0.0.1:0",
    }
    cluster = LocalCluster(
        n_workers=2, threads_per_worker=1, scheduler_kwargs={"allowed_failures": 1}, **options
    )
    with cluster, Client(cluster) as client:
        yield client


def test_a_worker_killed_in_mid_run_loses_nothing(client, tmp_path):
    def simulate(theta, rng):
        marker = tmp_path / "killed"
        if len(list(tmp_path.glob("done-*"))) >= 10 and not marker.exists():
            marker.touch(exist_ok=False)
            os.kill(os.getpid(), signal.SIGKILL)
        time.sleep(0.02)
        (tmp_path / f"done-{theta[0]}").touch(exist_ok=False)  # a repeat would fail
        return theta + 0.1 * rng.normal(size=2)

    posterior = infer(square_problem(simulate), FromPrior(batch_size=1), budget=25, executor=client)
    assert (tmp_path / "killed").exists()
    unbroken = infer(square_problem(), FromPrior(batch_size=1), budget=25)
    assert same_simulations(posterior.simulations, unbroken.simulations)


def test_a_simulation_that_kills_every_worker_is_a_failure(client):
    client.wait_for_workers(2)
    problem = square_problem(lambda theta, rng: os._exit(1) if theta[0] < 0.2 else theta)
    done = infer(problem, FromPrior(batch_size=1), budget=8, executor=client).simulations
    assert done.failed.any() and done.failed.tolist() == (done.theta[:, 0] < 0.2).tolist()


def test_timeout_holds_on_dask(client):
    problem = square_problem(lambda theta, rng: time.sleep(3600) if theta[0] > 0.8 else theta)
    done = infer(problem, FromPrior(), budget=8, executor=client, timeout=1).simulations
    assert done.failed.any() and done.failed.tolist() == (done.theta[:, 0] > 0.8).tolist()
