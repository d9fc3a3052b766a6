"""A process that runs one block at a time, and can be ended, with its children, on its own.

Each worker is a loky executor of one process. In a shared pool, one crash or timeout would take
the other workers' simulations with it.
"""

import os
import pickle
import shutil
import signal
import tempfile
import threading
import time
from concurrent.futures import CancelledError
from contextlib import suppress
from dataclasses import replace

from loky import BrokenProcessPool, ProcessPoolExecutor

from lfi_torch.problem.arrays import Array
from lfi_torch.problem.command import SCRATCH_VARIABLE
from lfi_torch.running.job import STOP_SIGNALS, FixedNoise, Job, Outcome

_START_SECONDS = 600  # generous, as a worker may import large libraries from a slow disk
_CANNOT_START = (
    "A worker process could not start, or could not load the simulator. Check that its module "
    "imports in a new interpreter."
)
_installed: list[Job | Exception] = []  # in the worker's process


class Worker:
    """One process that runs `job`, with a `timeout` in seconds and a limit on its `threads`."""

    def __init__(self, job: Job, timeout: float | None, threads: int | None = None) -> None:
        self.job, self.timeout = job, timeout
        limits = ["OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"] if threads else []
        self._environment = (
            {} if set(limits) & set(os.environ) else dict.fromkeys(limits, str(threads))
        )
        self._executor: ProcessPoolExecutor | None = None
        self._pid: int | None = None
        self._lock, self._closed = threading.Lock(), False

    def __call__(self, first: int, theta: Array, noise: FixedNoise | None = None) -> Outcome:
        shape = len(theta), self.job.summariser.size
        executor = self._ready()  # starting up and importing do not count towards the timeout
        try:
            return executor.submit(_run_installed, first, theta, noise).result(self.timeout)
        except TimeoutError:
            self._end()
            return Outcome.failure(first, shape, f"Timeout: no result after {self.timeout:g} s.")
        except BrokenProcessPool as error:
            self._end()
            codes = [line for line in str(error).splitlines() if "exit codes" in line]
            detail = codes[0][codes[0].index("The exit codes") :] if codes else str(error)
            death = Outcome.failure(first, shape, f"The worker process died. {detail}", True)
            return replace(death, interrupted=any(s.name in detail for s in STOP_SIGNALS))

    def close(self) -> None:
        """End the process and its children, for good."""
        self._closed = True
        self._end()

    def _ready(self) -> ProcessPoolExecutor:
        for _ in range(3):  # a worker may be killed while it is idle or starting
            with self._lock:
                if self._closed:
                    raise CancelledError
                if self._executor is None:
                    self._scratch = tempfile.mkdtemp(prefix="lfi-")
                    environment = self._environment | {SCRATCH_VARIABLE: self._scratch}
                    # loky replaces a process whose memory has grown, and each needs the job.
                    arguments = os.getpid(), pickle.dumps(self.job)
                    self._executor = ProcessPoolExecutor(
                        1, initializer=_start, initargs=arguments, env=environment
                    )
                executor = self._executor
            try:
                self._pid = executor.submit(_process_id).result(_START_SECONDS)
                return executor
            except BrokenProcessPool as error:
                self._end()
                cause = error
        raise RuntimeError(f"{_CANNOT_START} {cause.__cause__ or cause}")

    def _end(self) -> None:
        with self._lock:
            executor, self._executor = self._executor, None
            if executor is None:
                return
            executor.shutdown(kill_workers=True)
            if self._pid is not None and hasattr(os, "killpg"):
                with suppress(ProcessLookupError, PermissionError):  # children that it left behind
                    os.killpg(self._pid, signal.SIGKILL)
            self._pid = None
            shutil.rmtree(self._scratch, ignore_errors=True)


def run_isolated(
    job: Job, timeout: float | None, first: int, theta: Array, noise: FixedNoise | None = None
) -> Outcome:
    """Run one block in a process of its own: a user's executor has no way to end a task."""
    import multiprocessing

    # Dask's workers are daemons, which may not have children. Ours end with their parent.
    multiprocessing.current_process().daemon = False
    worker = Worker(job, timeout)
    try:
        return worker(first, theta, noise)
    finally:
        worker.close()


def _start(parent: int, job: bytes) -> None:
    _detach(parent)
    try:
        _installed.append(pickle.loads(job))
    except Exception as error:  # raised here, it would be reported only as a dead worker
        _installed.append(error)


def _detach(parent: int) -> None:
    """Lead a process group, so that Ctrl-C reaches the driver alone and one kill ends all."""
    if hasattr(os, "setsid"):
        os.setsid()
        threading.Thread(target=_die_with, args=(parent,), daemon=True).start()


def _die_with(parent: int) -> None:
    while os.getppid() == parent:
        time.sleep(0.2)
    shutil.rmtree(os.environ[SCRATCH_VARIABLE], ignore_errors=True)
    os.killpg(0, signal.SIGKILL)


def _installed_job() -> Job:
    if isinstance(job := _installed[0], Exception):
        raise RuntimeError(f"{_CANNOT_START} {job!r}") from job
    return job


def _process_id() -> int:
    _installed_job()
    return os.getpid()


def _run_installed(first: int, theta: Array, noise: FixedNoise | None = None) -> Outcome:
    return _installed_job()(first, theta, noise)
