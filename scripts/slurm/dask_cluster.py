"""Simulate on SLURM jobs through dask-jobqueue. Put your own problem and job sizes here.

Run it inside a small job of its own. Workers are replaced before their time limit.
"""

import argparse

from dask_jobqueue import SLURMCluster
from distributed import Client

import lfi_torch as lfi

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--jobs", type=int, default=20)
parser.add_argument("--show", action="store_true", help="print the workers' job script, and stop")

if __name__ == "__main__":
    options = parser.parse_args()
    with SLURMCluster(
        cores=1,
        memory="2GB",
        walltime="04:00:00",
        worker_extra_args=["--lifetime", "220m", "--lifetime-stagger", "5m"],
        scheduler_options={"dashboard_address": None}
        | ({"host": "127.0.0.1"} if options.show else {}),
    ) as cluster:
        if options.show:
            print(cluster.job_script())
        else:
            cluster.adapt(maximum_jobs=options.jobs)
            with Client(cluster) as client:
                posterior = lfi.infer(
                    lfi.tasks.te2().problem,
                    budget=400,
                    seed=0,
                    executor=client,
                    workers=options.jobs,
                    directory="dask-run",
                )
            print(posterior.summary())
